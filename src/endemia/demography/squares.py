"""A square of numbers in a file, with or without labels."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from endemia.demography import sheets
from endemia.demography.bands import POPULATION
from endemia.demography.edges import edge_columns, with_bands
from endemia.demography.labels import age_bounds
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, Span
from endemia.io.tables.grids import Grid, Source, grids
from endemia.io.tables.headings import is_units, scale_in
from endemia.io.tables.table import Choices, Table, folded
from endemia.results import Array

_LAYOUT = "It needs a row and a column for each group. Labels above and to the left are optional."


@dataclass(frozen=True)
class Square:
    name: str
    labels: tuple[str, ...] | None
    matrix: Array
    populations: Array | None = None  # from a column beside it
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def read_square(source: Source, choices: Choices) -> Square:
    found = list(grids(source, choices.sheet, choices.encoding))
    grid = sheets.sheet_among(found, lambda grid: len(_numeric_rows(grid)) > 1)
    name = sheets.title_of(grid.name)
    header, rows, lines = _block(grid, name)
    names = header or tuple(f"column {at + 1}" for at in range(len(rows[0])))
    table = Table(name, names, rows, lines, grid.separator, choices, rows, list(grid.notes))
    for line, cells in zip(grid.lines, grid.rows, strict=True):
        if line < lines[0] and is_units(cells) and len(scaled := [cell for cell in cells if scale_in(cell) != 1]) > 1:
            message = f"Line {line} of {name} gives the unit '{scaled[0]}', but the numbers are used as written."
            table.warn(Code.SCALED_COLUMN, f"{message} Each should be the contacts of one person.")
    beside = [at for at, cell in enumerate(names) if header and POPULATION.fullmatch(folded(cell))]
    totals = [at for at, cell in enumerate(names) if at and sheets.is_total(cell)]
    used = _without_remarks(table, [at for at in range(len(names)) if at not in beside + totals])
    if len(used) == len(rows) + 2 and sheets.names_age(names[used[0]]):
        pair = edge_columns(table, used[0], [at for at in range(len(names)) if at != used[1]])
        if pair:
            table, used = with_bands(table, pair), [pair[0], *used[2:]]
            rows = table.rows
    counter = next((at for at in used if not names[at] and _counts_rows([cells[at] for cells in rows])), None)
    if counter is not None and (used[0] == counter or len(used) == len(rows) + 1):
        used = [counter, *(at for at in used if at != counter and any(sheets.is_number(cells[at]) for cells in rows))]
    first = [cells[used[0]].removesuffix(".0") if used[0] == counter else cells[used[0]] for cells in rows]
    has_labels = used[0] == counter or (
        len(used) == len(rows) + 1 and (_are_labels(first) or list(names[1 : len(used)]) == first)
    )
    columns = used[has_labels:]
    if not 1 < len(columns) == len(rows) or not any(sheets.is_number(cells[columns[0]]) for cells in rows):
        count = sum(any(sheets.is_number(cells[at]) for cells in rows) for at in columns)
        raise InputError("E314", f"{name} has {len(rows)} rows and {count} columns of numbers", _LAYOUT)
    if has_labels and header and _only_numbers_rows(first, [names[at] for at in columns]):
        has_labels = False
        table.note("The rows are only numbered, and are taken to be in the order of the columns.")
    labels = tuple(map(str, first)) if has_labels else tuple(str(names[at]) for at in columns) if header else None
    if labels and len(set(map(folded, labels))) < len(labels):
        raise InputError("E314", f"{name} has two groups with the same label", "Give each group its own.")
    if has_labels and header:
        columns = _matched(table, first, columns)
    numbers = np.array([_column(table, at) for at in (*columns, *beside[:1])]).T
    if beside:
        table.note(f"The column '{names[beside[0]]}' holds the populations, and is not part of the matrix.")
    of_each_column = set(map(table.decimal_comma_note, range(len(names))))
    notes = [note for note in table.notes if note not in of_each_column]
    notes += ["A comma is the decimal mark."] * (len(notes) < len(table.notes))
    people = numbers[:, -1] if beside else None
    return Square(name, labels, numbers[:, : len(rows)], people, tuple(notes), tuple(table.warnings))


def _counts_rows(cells: list[str]) -> bool:
    whole = [cell.removesuffix(".0") for cell in cells]
    return any(whole == [str(start + at) for at in range(len(cells))] for start in (0, 1))


def _only_numbers_rows(first: list[str], names: list[str]) -> bool:
    """Whether the first column counts the rows, as R's and pandas' does, and the header has the real labels."""
    if not _counts_rows(first) or _counts_rows(names) or not all(names):
        return False
    if bounds := age_bounds(names):
        return [low for low, _ in bounds] != list(map(float, first))
    return not any(re.search(r"\d", name) for name in names)  # V1, V2 ... only count the columns


def _without_remarks(table: Table, used: list[int]) -> list[int]:
    """The column whose cells are the header's labels comes first, and other columns of text are dropped."""
    cells = {at: [row[at] for row in table.rows] for at in used}
    labels = next((at for at in used if set(cells[at]) <= set(table.header) and all(cells[at])), None)
    if labels is None or any(map(sheets.is_number, cells[labels])):
        return used
    return [labels, *(at for at in used if table.header[at] in cells[labels] or any(map(sheets.is_number, cells[at])))]


def _numeric_rows(grid: Grid) -> list[int]:
    """Those with numbers in most cells, among the widest such rows."""
    counts = {at: sum(map(sheets.is_number, cells)) for at, cells in enumerate(grid.rows)}
    most = max(counts.values(), default=0)
    return [at for at, count in counts.items() if 2 * count >= most > 0 and (count > 1 or most < 3)]


def _block(grid: Grid, name: str) -> tuple[tuple[str, ...] | None, tuple[tuple[str, ...], ...], tuple[int, ...]]:
    """The header if there is one, the rows, and their lines: without titles, totals, footnotes or empty columns."""
    found = [at for at in _numeric_rows(grid) if not sheets.is_total(next(filter(None, grid.rows[at])))]
    width = Counter(len(grid.rows[at]) for at in found).most_common(1)[0][0] if found else 0
    while found and sum(map(bool, grid.rows[found[0]])) < sum(map(bool, grid.rows[found[-1]])) - 1:
        found.pop(0)  # a title with a number in it
    if len(found) < 2:
        raise InputError("E314", f"{name} has no square of numbers", _LAYOUT)
    for at in found[1:]:
        if any(grid.rows[at][width:]):
            text = (grid.separator or ",").join(grid.rows[at])
            span = Span(name, grid.lines[at], 1, len(text), text)
            raise InputError("E314", "this row is longer than the others", "A comma in a cell needs quotes.", span)
    used = [c for c in range(width) if any(grid.rows[at][c : c + 1] not in ((), ("",)) for at in found)]

    def padded(cells: tuple[str, ...]) -> tuple[str, ...]:
        return tuple((*cells, *[""] * width)[at] for at in used)

    def cut(cells: tuple[str, ...]) -> tuple[str, ...]:
        """R's write.table leaves the corner out of a header."""
        return padded(("", *cells) if len(cells) == width - 1 and all(cells) else cells)

    above = [cut(cells) for cells in grid.rows[: found[0]] if sum(map(bool, cells)) >= max(2, len(used) - 1)]
    # A row of units may lie between the header and the numbers.
    header = next((cells for cells in reversed(above) if len(set(cells[1:])) == len(cells) - 1), None)
    top = cut(grid.rows[found[0]])
    has_corner = not sheets.is_number(top[0]) and [grid.rows[at][used[0]] for at in found[1:]] == [*top[1 : len(found)]]
    is_above_numbers = len(found) == len(used) and not sheets.is_number(top[0]) and _are_labels(list(top[1:]))
    has_corner |= is_above_numbers and all(sheets.is_number(grid.rows[at][used[0]]) for at in found[1:])
    if has_corner or (header is None and len(found) == len(used) + 1 and _are_labels(list(top))):
        header, found = top, found[1:]
    return header, tuple(padded(grid.rows[at]) for at in found), tuple(grid.lines[at] for at in found)


def _are_labels(cells: list[str]) -> bool:
    """Words, or whole numbers that rise from 0 or 1."""
    if not all(map(sheets.is_number, cells)):
        return all(cells)
    numbers = [int(cell) if cell.isdecimal() else -1 for cell in cells]
    return numbers[0] in (0, 1) and numbers == sorted(set(numbers))


def _matched(table: Table, labels: list[str], columns: list[int]) -> list[int]:
    """The columns in the order of the rows."""
    names = [table.header[at] for at in columns]
    for down, across in ((age_bounds(labels), age_bounds(names)), ([*map(folded, labels)], [*map(folded, names)])):
        if down and across and set(down) == set(across) and len(set(down)) == len(down):
            if down != across:
                table.note("The columns were put in the order of the rows.")
            return [columns[across.index(key)] for key in down]  # type: ignore[arg-type]
    if set(map(folded, labels)) & set(map(folded, names)):
        odd = sheets.some_of(label for label in (*labels, *names) if (label in labels) != (label in names))
        hint = "Label the rows and the columns alike."
        raise InputError("E314", f"in {table.name}, only a row or only a column is labelled {odd}", hint)
    table.note("The columns are labelled otherwise than the rows, and are taken to be in the same order.")
    return columns


def _column(table: Table, at: int) -> Array:
    values = table.numbers(at)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise table.refusal(row, at, "is missing or negative", "Give every cell a number; write 0 for no contacts.")
    return values
