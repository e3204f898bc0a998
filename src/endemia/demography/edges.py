"""Age bands given in two columns: where each starts, and where it ends or how wide it is."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise, permutations

from endemia.demography import sheets
from endemia.io.tables.numbers import MARKS, is_missing, number_in
from endemia.io.tables.table import Table, folded

_UPPER = re.compile(r"(age ?)?(u|ub|up|upr|upper|hi|high|max|maximum|to|end|until)( ?(age|limit|bound|edge))*")
_WIDTH = re.compile(r"(age ?)?((group|grp|band|class|interval) ?)?(width|span)|(age )?interval( length)?")
_CENTRE = re.compile(r"mid|mean|median|cent(re|er)|av(era)?g")
_OPEN = re.compile(r"\+|inf(inity)?|∞|ω|plus|over|older|above|more|open|max", re.I)
_VERY_OLD = 99  # years: a last band that reaches this far stands for everyone older


def is_width(name: str) -> bool:
    return bool(_WIDTH.fullmatch(_bare(name)))


def _bare(name: str) -> str:
    return folded(re.sub(r"\(.*\)|[.\-]|[ _](years|yrs|months)$", " ", name))


def _value(cell: str) -> float | None:
    """Infinite for the end of an open band."""
    found = next((value for mark in MARKS if (value := number_in(cell, mark)) is not None), None)
    if found is None:
        return math.inf if is_missing(cell) or _OPEN.search(cell) else None
    return found if found >= 0 else math.inf


def _band(table: Table, cells: tuple[str, ...], low: int, high: int) -> tuple[float, float] | None:
    start, end = _value(cells[low].rstrip("+")), _value(cells[high])
    if start is None or end is None or math.isinf(start):
        return None
    return start, end + start * is_width(table.header[high])


def _bands(table: Table, low: int, high: int) -> list[tuple[float, float]]:
    """In order, each once. There are none unless the two columns could be edges."""
    is_other_unit = sheets.age_unit(table, high)[0] not in ("year", sheets.age_unit(table, low)[0])
    if is_other_unit or _CENTRE.search(folded(f"{table.header[low]} {table.header[high]}")):
        return []
    found, others = set(), 0
    for cells in {(cells[low], cells[high]): cells for cells in table.rows}.values():
        if not sheets.is_number(cells[low].rstrip("+")):
            others += 1
        elif (band := _band(table, cells, low, high)) is None or band[1] < band[0]:
            return []
        else:
            found.add(band)
    return sorted(found) if 2 * sum(math.isfinite(end) for _, end in found) >= len(found) > others / 4 else []


def _are_one_to_one(bands: list[tuple[float, float]]) -> bool:
    return all(len(set(edges)) == len(bands) for edges in zip(*bands, strict=True))


def _are_edges(table: Table, low: int, high: int) -> bool:
    bands, name = _bands(table, low, high), table.header[high]
    is_age, is_end = sheets.names_age(name), bool(_UPPER.fullmatch(_bare(name))) or is_width(name)
    if bands and is_age and is_end and (_bare(table.header[low]) != "age" or _are_one_to_one(bands)):
        return True
    is_named = is_age or is_end
    # Row numbers run one ahead of single ages, too.
    if len(bands) < 3 - is_named or max(end - start for start, end in bands[:-1]) <= (not is_named):
        return False
    if is_age and sheets.age_unit(table, low) != sheets.age_unit(table, high):
        return False
    gaps = [round(start - end, 9) for (_, end), (start, _) in pairwise(bands)]
    meeting = sum(gap == 1 or 0 <= gap <= 0.1 for gap in gaps)
    return meeting == len(gaps) or (is_named and min(gaps) >= 0 and 2 * meeting > len(gaps))


def edge_columns(table: Table, at: int, but: Collection[int] = ()) -> tuple[int, int] | None:
    """The lower and the upper, if the ages in `at` are one of them: each band ends where the next one starts.

    Two other columns serve if `at` holds only a point for each of their bands.
    """
    others = [other for other in range(len(table.header)) if other != at and other not in but]
    for low, high in permutations((other for other in others if sheets.names_age(table.header[other])), 2):
        if _are_edges(table, low, high):
            ages = {cells[at] for cells in table.rows if sheets.is_number(cells[at])}
            return (low, high) if len(ages) == len(_bands(table, low, high)) else None
    pairs = [(at, other) for other in others] + [(other, at) for other in others if table.header[other]]
    return next((pair for pair in pairs if _are_edges(table, *pair)), None)


def possible_edges(table: Table, at: int) -> tuple[int, int] | None:
    """Two columns of ages that may be edges, though the bands would overlap or leave gaps."""
    for other, name in enumerate(table.header):
        if other != at and sheets.names_age(name) and sheets.age_unit(table, at) == sheets.age_unit(table, other):
            for pair in ((at, other), (other, at)):
                bands = _bands(table, *pair)
                if any(start < end for start, end in bands) and _are_one_to_one(bands):
                    return pair
    return None


def labels_between(table: Table, low: int, high: int, open_from: float = math.inf) -> list[str]:
    """Such as 5-9. The last band is open if it reaches `open_from`."""
    bands = []
    for row, cells in enumerate(table.rows):
        if (band := _band(table, cells, low, high)) is None or band[1] < band[0]:
            raise table.refusal(row, low, f"does not start a band that ends at '{cells[high]}'", sheets.AGE_HINT)
        bands.append(band)
    last, dash = max(bands)[0], "-<" if is_width(table.header[high]) else "-"
    return [
        f"{start:.9g}+" if math.isinf(end) or (start == last and end >= open_from) else f"{start:.9g}{dash}{end:.9g}"
        for start, end in bands
    ]


def with_bands(table: Table, pair: tuple[int, int] | None) -> Table:
    """With each band's label in place of its lower edge."""
    if pair is None:
        return table
    low, high = pair
    table.note(f"The age bands are from '{table.header[low]}' and '{table.header[high]}'.")
    labels = labels_between(table, low, high, _VERY_OLD)
    rows = tuple((*cells[:low], label, *cells[low + 1 :]) for cells, label in zip(table.rows, labels, strict=True))
    return replace(table, rows=rows)
