"""Columns set apart by spaces, as the Human Mortality Database, R and many older programs write them."""

import re
from collections import Counter

from endemia.errors import InputError, Span

# Cells between wide gaps, which may hold single spaces; or between any gaps. Either may be quoted.
_CELLS = (re.compile(r'"[^"]*"|\S+(?: (?!")\S+)*'), re.compile(r'"[^"]*"|\S+'))
_NUMERIC = re.compile(r"\W{0,2}\d\S*")
_RULE = re.compile(r"\s*([-=_]{3,}\s*)+")


def _layout(lines: list[str]) -> tuple[int, int, re.Pattern[str]]:
    """How many lines have the commonest number of cells, that number, and how they are cut."""
    found = []
    for cells in _CELLS:
        counts = Counter(count for line in lines if (count := len(cells.findall(line))) > 1)
        width, agreeing = counts.most_common(1)[0] if counts else (0, 0)
        found.append((agreeing, width, cells))
    return max(found, key=lambda one: one[0])


def are_spaced(lines: list[str], separator: str, agreeing: int) -> bool:
    """Whether spaces do better than a separator which cuts that many lines into equally many cells."""
    count, width, cells = _layout(lines)
    if count < 2 or count <= agreeing:
        return False
    if agreeing < 2 or 2 * agreeing <= count:
        regular = [line for line in lines if len(cells.findall(line)) == width]
        return 2 * sum(any(map(_NUMERIC.fullmatch, cells.findall(line))) for line in regular) >= count
    # The commas may all be within numbers.
    return separator == "," and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines)


def spaced_rows(text: str, name: str) -> list[tuple[int, list[str]]]:
    """With their line numbers. A title or a footnote is one cell."""
    lines = ["" if _RULE.fullmatch(line) else re.sub(r"^#\s*", "", line) for line in text.split("\n")]
    _, width, usual = _layout(lines[:5000])
    rows = [
        next((cells for way in (usual, *_CELLS) if len(cells := way.findall(line)) == width), None) for line in lines
    ]
    first = next(at for at, cells in enumerate(rows) if cells)
    above = max((at for at in range(first) if lines[at].strip()), default=None)
    # R leaves the corner out of a header. But a number such as 1 000 also makes a row one cell longer.
    is_counted = all(cells[0].isdecimal() for cells in rows if cells)
    if above is not None and width > 2 and (lines[above][0] in ' \t"' or not is_counted):
        rows[above] = next(
            (["", *names] for way in _CELLS if len(names := way.findall(lines[above])) == width - 1), None
        )
    for at, line in enumerate(lines):
        words = line.split()
        is_data = 2 * sum(bool(_NUMERIC.fullmatch(word)) for word in words) > len(words) - 2 * (len(words) > 4)
        if rows[at] is None and is_data and (at > first or (at == above and at > 0 and _NUMERIC.fullmatch(words[0]))):
            raise uneven(Span(name, at + 1, 1, len(line), line), width)
    return [(at + 1, [cell.strip('"') for cell in cells or [lines[at]]]) for at, cells in enumerate(rows)]


def uneven(span: Span, width: int) -> InputError:
    message = f"spaces set the columns apart, and this line does not have {width} cells as the others do"
    hint = "Write NA for a missing value, and put quotes round a cell with a space in it. Or save the table as CSV."
    return InputError("E300", message, hint, span)
