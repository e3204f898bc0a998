"""Headers that take more than one row, and the units that a heading or a row under it gives."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from endemia.io.tables.grids import Grid

_AMOUNT = r"100k|10{0,2}(?:[,. ]?000)+|100"
_PER = re.compile(rf"(?:\b(?:per|pro|pour|por)[ _]?|(?<!\d)/ ?)({_AMOUNT})(?![\d.,]?\d)")
_SCALES = {
    r"%|per ?cent|\bpct\b": 1e-2,
    r"‰|per (thousand|mille)": 1e-3,
    r"per million": 1e-6,
    r"\bthousands\b|\(thousand\)|^thousand$": 1e3,
    r"(?:\bx|×|\bin) ?1[,. ]?000\b(?![,. ]?\d)|(?:^|[(\['’ ])1?,?000'?s\b|['’(]000\b": 1e3,
    r"\bmillions\b|\(million\)|^million$": 1e6,
}
_PLAIN_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(year|yr|month|week|day|hour)s?|n|no\.?|#|numbers?|counts?|people|persons|cases|date"
)


def scale_in(heading: str) -> float:
    """What one of its numbers stands for: 0.01 under '%', 1000 under 'thousands'."""
    text = re.sub(r"\d\d ?%", "", heading.casefold().replace("_", " "))  # 95% names an interval
    if found := _PER.search(text):
        return 1 / int(re.sub(r"\D", "", found[1].replace("k", "000")))
    return next((scale for words, scale in _SCALES.items() if re.search(words, text)), 1.0)


def is_wordy(cells: Sequence[str]) -> bool:
    """Whether no cell of a row could be a number, an age or a time."""
    return not any(re.match(r"\W{0,2}\d|\w{1,9}\W*\d+$", cell) and scale_in(cell) == 1 for cell in cells)


def is_units(cells: Sequence[str]) -> bool:
    return is_wordy(cells) and any(scale_in(cell) != 1 or _PLAIN_UNIT.fullmatch(cell.casefold()) for cell in cells)


def names_at(grid: Grid, top: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A header completed from its neighbours, as in 'Males qx'; and the row below, if that is part of it."""
    header, below = grid.rows[top], grid.rows[top + 1] if top + 2 < len(grid.rows) else ()
    if is_wordy(below) and (names := _with_names_below(header, below)):
        return names, below
    above = grid.rows[top - 1] if top else ()
    is_heading = sum(map(bool, above)) > 1 and not above[0].endswith(":")
    return _with_headings_above(header, above) if is_heading else header, ()


def with_one_header(grid: Grid, top: int) -> Grid:
    names, below = names_at(grid, top)
    kept = [at for at, cells in enumerate(grid.rows) if at <= top or cells != below]
    rows = tuple(names if grid.rows[at] == grid.rows[top] else grid.rows[at] for at in kept)
    return replace(grid, rows=rows, lines=tuple(grid.lines[at] for at in kept))


def _with_headings_above(header: tuple[str, ...], above: tuple[str, ...]) -> tuple[str, ...]:
    counts, heading, names = Counter(header), "", []
    for name, over in zip(header, (*above, *[""] * len(header)), strict=False):
        heading = over or heading
        names.append(over if not name else f"{heading} {name}".strip() if counts[name] > 1 else name)
    return tuple(names)


def _with_names_below(header: tuple[str, ...], below: tuple[str, ...]) -> tuple[str, ...] | None:
    """None unless some heading has several names under it."""
    width = max(len(header), len(below))
    header, below = ((*cells, *[""] * width)[:width] for cells in (header, below))
    headings = list(header)
    for at in range(1, width):
        headings[at] = header[at] or (headings[at - 1] if below[at] and below[at - 1] else "")
    spanning = {one for one in headings if one and len({below[at] for at in range(width) if headings[at] == one}) > 1}
    if not spanning:
        return None
    return tuple(
        f"{heading} {name}".strip() if heading in spanning or not heading or is_units([name]) else heading
        for heading, name in zip(headings, below, strict=True)
    )
