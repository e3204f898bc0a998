"""Tables by age or group: the sheet, the header, the column of ages or the two edges of the bands, and the rows."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, permutations
from pathlib import Path

from endemia.demography.age_bands import AGE_HINT
from endemia.diagnostics import Code
from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.age_labels import age_bounds, band_edges, is_age, without_sex
from endemia.io.tables.cells import MARKS, folded, is_missing, is_number, is_total, is_units, number_in
from endemia.io.tables.grids import Grid, Source, only_sheet
from endemia.io.tables.reading import MOST_TITLES, Where, candidates, selected, table_under
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.prose import listed, some_of
from endemia.units import DAYS_IN

_AGE = re.compile(r"\b[aâ]ges?\b|^age|^x$|^alter|^edad|^idade")
_COUNTED = re.compile(r"^(pop(ulation)?|total)[ _]*(?=\d|age)", re.I)  # pop_0_4
_WEIGHT = re.compile(r"weight|wgh?t|\bwt|wts?\b|^[sp]?w$|gewicht|poids|pond[eé]ra|\bpeso|expansion")
_IN_A_YEAR = {unit: float(DAYS_IN["years"] / DAYS_IN[f"{unit}s"]) for unit in ("month", "week", "day")}
_UPPER = re.compile(r"(age ?)?(u|ub|up|upr|upper|hi|high|max|maximum|to|end|until)( ?(age|limit|bound|edge))*")
_WIDTH = re.compile(r"(age ?)?((group|grp|band|class|interval) ?)?(width|span)|(age )?interval( length)?")
_CENTRE = re.compile(r"mid|mean|median|cent(re|er)|av(era)?g")
_OPEN = re.compile(r"\+|inf(inity)?|∞|ω|plus|over|older|above|more|open|max", re.I)
_VERY_OLD = 99  # years: a last band that reaches this far stands for everyone older


def find_table(
    source: Source,
    is_known: Callable[[str], bool],
    columns: Iterable[str | None],
    where: Where | None,
    choices: Choices,
) -> Table:
    """The header is the row that heads the ages and has the most names that are known, or that the user has given."""
    given = {folded(name) for name in (*columns, *(where or ())) if name}

    def is_age_name(cell: str) -> bool:
        return names_age(cell) and not (is_known(cell) or is_age(cell) or is_total(cell))

    def heads_ages(rows: Sequence[Sequence[str]], row: int) -> bool:
        above = rows[row - 1] if row else ()
        for at, cell in enumerate(rows[row]):
            if is_age_name(cell or "".join(above[at : at + 1])):
                under = ("".join(cells[at : at + 1]) for cells in rows[row + 1 : row + 5])
                values = (one for one in under if not (is_missing(one) or is_total(one) or is_units([one])))
                if is_age(next(values, "")):
                    return True
        return False

    def claim(grid: Grid, row: int) -> tuple[bool, int, int]:
        cells = grid.rows[row]
        if (filled := sum(map(bool, cells))) < 2:
            return False, 0, 0
        known = [folded(one) in given or (is_known(one) and not _recurs(grid, row, at)) for at, one in enumerate(cells)]
        has_ages_across = all(sum(map(bool, above)) < filled for above in grid.rows[:row]) and bool(_age_cells(cells))
        return heads_ages(grid.rows, row), sum(known) + any(map(is_age_name, cells)) + 2 * has_ages_across, filled

    def header(grid: Grid) -> tuple[int, int]:
        scores = [claim(grid, row) for row in range(min(len(grid.rows), MOST_TITLES))]
        return (scores.index(max(scores)), max(scores)[1]) if scores else (0, 0)

    def score(grid: Grid) -> int:
        top, names = header(grid)
        least = 1 if grid.rows and _age_cells(grid.rows[top]) else 2
        return names * (sum(any(map(is_number, cells)) for cells in grid.rows[top + 1 : top + 6]) >= least)

    # A sheet of notes may have a small table too, but with far fewer of the names.
    scores = {grid: score(grid) for grid in candidates(source, given, where, choices)}
    grid = sheet_among(list(scores), lambda grid: 2 * scores[grid] >= max(scores.values()) > 0)
    table = table_under(grid, header(grid)[0], choices)
    return replace(table, name=title_of(table.name))


def _recurs(grid: Grid, row: int, at: int) -> bool:
    """A cell that other rows have too is a value of a long table, not a name."""
    cells = grid.rows[row]
    others = (other for other in grid.rows[: 4 * MOST_TITLES] if other != cells and any(map(is_number, other)))
    return any(other[at : at + 1] == cells[at : at + 1] for other in others)


def sheet_among(sheets: Sequence[Grid], holds_data: Callable[[Grid], bool]) -> Grid:
    filled = sorted((grid for grid in sheets if grid.rows), key=lambda grid: grid.is_hidden)
    return only_sheet([grid for grid in sheets if holds_data(grid)] or filled[:1] or sheets[:1])


def title_of(name: str) -> str:
    """A file's name without its folders."""
    file, bracket, sheet = name.partition("[") if name.endswith("]") else (name, "", "")
    return Path(file).name + bracket + sheet


def names_age(name: str) -> bool:
    return bool(_AGE.search(folded(name)))


def names_weight(name: str) -> bool:
    return bool(_WEIGHT.search(folded(name))) and not re.search(r"body|birth|\b(kg|g|lbs?)\b|weighted", folded(name))


def age_column(table: Table, but: Collection[int] = ()) -> int | None:
    """The first that is called an age and holds ages, or failing that the first that holds bands."""
    columns = [at for at in range(len(table.header)) if at not in but]
    called = [at for at in columns if names_age(table.header[at])]
    top = table.rows[:200]
    holding = [at for at in columns if 2 * sum(is_age(cells[at]) for cells in top) >= len(top)]
    banded = [at for at in holding if any(is_age(cells[at]) and not is_number(cells[at]) for cells in top)]
    return next(iter([at for at in called if at in holding] or banded or called), None)


def age_unit(table: Table, at: int) -> tuple[str, float]:
    """That of the column's heading, and how many there are in a year."""
    name = folded(table.heading(at))
    found = [(unit, count) for unit, count in _IN_A_YEAR.items() if re.search(rf"(?<!birth){unit}s?\b", name)]
    return found[0] if found and "year" not in name else ("year", 1)


def with_ages_down(table: Table, value: str, columns: Iterable[str | None]) -> Table:
    """A table with a column for each age becomes one with a row for each. Its numbers are then called `value`."""
    totals = [at for at, name in enumerate(table.header) if is_total(name)]
    labels, down = _age_cells(table.header), age_column(table, totals)
    if not labels or {folded(name) for name in columns if name} & {folded(table.header[at]) for at in labels}:
        return table
    if down is not None and down not in labels and any(map(is_age, table.column(down))):
        return table
    kept = [at for at in range(len(table.header)) if at not in labels and at not in totals]
    filled = [row for row, cells in enumerate(table.rows) if any(cells[at] for at in labels)]
    rows = tuple(
        (*(table.rows[row][at] for at in kept), sex, label, table.rows[row][age])
        for row in filled
        for age, (sex, label) in labels.items()
    )
    names = [name if name and not names_age(name) else "row" for name in (table.header[at] for at in kept)]
    unit = "".join(table.units[min(labels) : min(labels) + 1])
    table.note("The ages run across the columns.")
    return replace(
        table,
        header=(*names, "sex" if labels[min(labels)][0] else "", "age", value),
        rows=rows,
        every_row=rows,
        lines=tuple(table.lines[row] for row in filled for _ in labels),
        units=(*[""] * (len(kept) + 2), unit),
    )


def _age_cells(cells: Sequence[str]) -> dict[int, tuple[str, str]]:
    """The sex, if any, and the age of each cell, if they could head columns: they rise, from 0 if they are numbers."""
    split = {at: without_sex(_COUNTED.sub("", cell)) for at, cell in enumerate(cells)}
    found = {at: (sex, label) for at, (sex, label) in split.items() if is_age(label)}
    if [folded(cells[at]).replace(" ", "") for at in found] in (["age1", "age2"], ["age0", "age1"]):
        return {}  # the edges of bands
    if len({bool(sex) for sex, _ in found.values()}) > 1:
        found = {at: (sex or "both", label) for at, (sex, label) in found.items()}
    for sex in {sex for sex, _ in found.values()}:
        lows = [low for low, _ in age_bounds(label for one, label in found.values() if one == sex) or []]
        if len(lows) < 2 or any(one >= other for one, other in pairwise(lows)):
            return {}
        if 2 * sum(is_number(cells[at]) for at in found) >= len(found):
            others = [cell for at, cell in enumerate(cells) if at not in found]
            if len(lows) < 3 or lows[0] or any(low % 1 for low in lows) or any(map(is_number, others)):
                return {}
    return found


def without_margins(table: Table, at: int, is_label: Callable[[str], bool] = is_age) -> Table:
    """Without units, totals and footnotes. A mistyped label is refused, so that no data vanish."""
    fits = {cell: is_label(cell) for cell in set(table.column(at))}
    kept = [row for row, cells in enumerate(table.rows) if fits[cells[at]]]
    # A last row of totals may add up the ages too. A category called Total would be on other rows as well.
    last = table.rows[kept[-1]] if len(kept) > 2 else ()
    if any(is_total(cell) and table.column(column).count(cell) == 1 for column, cell in enumerate(last)):
        kept.pop()
    for row, cells in enumerate(table.rows):
        if fits[cells[at]] or any(map(is_total, cells[: at + 1])):
            continue
        is_inside = bool(kept) and kept[0] < row < kept[-1] and sum(map(bool, cells)) > 1
        if is_inside or any(map(is_number, cells)):
            raise table.refusal(row, at, "is not an age" if not is_missing(cells[at]) else "is missing", AGE_HINT)
    if not kept:
        raise InputError("E300", f"{table.name} has no rows with an age in '{table.header[at]}'", AGE_HINT)
    if dropped := sorted(set(table.lines) - {table.lines[row] for row in kept}):
        shown = listed(map(str, dropped[:8])) + ", and more" * (len(dropped) > 8)
        table.note(f"Left out, as totals or remarks: line{'s' * (len(dropped) > 1)} {shown}.")
    table = table.with_rows(kept)
    return replace(table, every_row=table.rows)


def rows_by_age(table: Table, at: int, pair: tuple[int, int] | None, where: Where | None) -> Table:
    """The chosen rows, with an age or a band's label in `at`. `pair` are the columns of the edges, if there are two."""
    table = selected(without_margins(table, at), where or {})
    if (unit := age_unit(table, at)[0]) != "year" and all(map(is_number, table.column(at))):
        message = f"'{table.heading(at)}' is used as years: every age, time and rate that follows is really in {unit}s."
        table.warn(Code.AGES_NOT_IN_YEARS, message)
    return with_bands(table, pair)


def bounds_in(table: Table, at: int) -> list[tuple[float, float]]:
    """Where each row's age or band starts and ends. There are none unless all are ages."""
    return age_bounds(table.column(at)) or []


def in_order_of_age(table: Table, at: int, values: Sequence[int]) -> Table:
    bounds = bounds_in(table, at)
    refuse_repeats(table, at, [low for low, _ in bounds], values)
    return table.with_rows(sorted(range(len(bounds)), key=bounds.__getitem__))


def edges_in(table: Table, at: int) -> tuple[float, ...]:
    if (edges := band_edges(table.column(at))) is not None:
        return edges
    bounds = bounds_in(table, at)
    row = next((row for row, (one, other) in enumerate(pairwise(bounds), 1) if one[1] not in (one[0], other[0])), 0)
    hint = "Each band must start where the one before ends. Look for a row that is missing or overlaps another."
    raise table.refusal(row, at, f"does not follow '{table.rows[row - 1][at]}'", hint, "E310")


def refuse_repeats(table: Table, at: int, keys: Sequence[object], values: Sequence[int]) -> None:
    counts = Counter(keys)
    if alike := next(([row for row, key in enumerate(keys) if key == k] for k in counts if counts[k] > 1), None):
        hint = Hint("Keep one row for each, or choose rows with ", Flag("where"), ".")
        if flags := choice_of_rows(table, alike, [at, *values]):
            hint = Hint("Choose one series, as in: ", flags)
        raise table.refusal(alike[1], at, f"is in the table {len(alike)} times", hint, "E310")


def choice_of_rows(table: Table, alike: Sequence[int], but: Sequence[int]) -> Hint | None:
    """The --where flags that would tell apart rows of the same age, if any would."""
    rows = [table.rows[row] for row in alike]
    others = [at for at in range(len(table.header)) if at not in but and not is_missing(rows[-1][at])]
    differing = [at for at in others if len({cells[at] for cells in rows}) > 1]
    # A column that names a series has few values, each on many rows.
    naming = [at for at in differing if len(set(table.column(at))) <= len(rows)]
    if not naming:
        return None
    flags = [part for at in naming for part in (Flag("where", f"{table.header[at]}={rows[-1][at]}"), " ")]
    return Hint(*flags, f"(there are {some_of(cells[naming[0]] for cells in rows)})")


def edge_columns(table: Table, at: int, but: Collection[int] = ()) -> tuple[int, int] | None:
    """The lower and the upper, if the ages in `at` are one of them: each band ends where the next one starts.

    Two other columns serve if `at` holds only a point for each of their bands.
    """
    others = [other for other in range(len(table.header)) if other != at and other not in but]
    for low, high in permutations((other for other in others if names_age(table.header[other])), 2):
        if _are_edges(table, low, high):
            ages = {cells[at] for cells in table.rows if is_number(cells[at])}
            return (low, high) if len(ages) == len(_bands(table, low, high)) else None
    pairs = [(at, other) for other in others] + [(other, at) for other in others if table.header[other]]
    return next((pair for pair in pairs if _are_edges(table, *pair)), None)


def possible_edges(table: Table, at: int) -> tuple[int, int] | None:
    """Two columns of ages that may be edges, though the bands would overlap or leave gaps."""
    for other, name in enumerate(table.header):
        if other != at and names_age(name) and age_unit(table, at) == age_unit(table, other):
            for pair in ((at, other), (other, at)):
                bands = _bands(table, *pair)
                if any(start < end for start, end in bands) and _are_one_to_one(bands):
                    return pair
    return None


def with_bands(table: Table, pair: tuple[int, int] | None) -> Table:
    """With each band's label in place of its lower edge."""
    if pair is None:
        return table
    low, high = pair
    table.note(f"The age bands are from '{table.header[low]}' and '{table.header[high]}'.")
    labels = labels_between(table, low, high, _VERY_OLD)
    rows = tuple((*cells[:low], label, *cells[low + 1 :]) for cells, label in zip(table.rows, labels, strict=True))
    return replace(table, rows=rows)


def labels_between(table: Table, low: int, high: int, open_from: float = math.inf) -> list[str]:
    """Such as 5-9. The last band is open if it reaches `open_from`."""
    bands = []
    for row, cells in enumerate(table.rows):
        if (band := _band(table, cells, low, high)) is None or band[1] < band[0]:
            raise table.refusal(row, low, f"does not start a band that ends at '{cells[high]}'", AGE_HINT)
        bands.append(band)
    last, dash = max(bands)[0], "-<" if is_width(table.header[high]) else "-"
    return [
        f"{start:.9g}+" if math.isinf(end) or (start == last and end >= open_from) else f"{start:.9g}{dash}{end:.9g}"
        for start, end in bands
    ]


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
    is_other_unit = age_unit(table, high)[0] not in ("year", age_unit(table, low)[0])
    if is_other_unit or _CENTRE.search(folded(f"{table.header[low]} {table.header[high]}")):
        return []
    found, others = set(), 0
    for cells in {(cells[low], cells[high]): cells for cells in table.rows}.values():
        if not is_number(cells[low].rstrip("+")):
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
    is_age, is_end = names_age(name), bool(_UPPER.fullmatch(_bare(name))) or is_width(name)
    if bands and is_age and is_end and (_bare(table.header[low]) != "age" or _are_one_to_one(bands)):
        return True
    is_named = is_age or is_end
    # Row numbers run one ahead of single ages, too.
    if len(bands) < 3 - is_named or max(end - start for start, end in bands[:-1]) <= (not is_named):
        return False
    if is_age and age_unit(table, low) != age_unit(table, high):
        return False
    gaps = [round(start - end, 9) for (_, end), (start, _) in pairwise(bands)]
    meeting = sum(gap == 1 or 0 <= gap <= 0.1 for gap in gaps)
    return meeting == len(gaps) or (is_named and min(gaps) >= 0 and 2 * meeting > len(gaps))
