"""Reading a contact matrix: the square of numbers in a file, its groups, their populations and its convention."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from endemia.demography.age_bands import Populations, band_labels, checked_edges
from endemia.demography.contacts import (
    Contacts,
    checked_matrix,
    checked_sizes,
    dominant_eigenvalue,
    reciprocity_warnings,
)
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import Flag, Hint, InputError
from endemia.io.populations import POPULATION, read_populations
from endemia.io.tables.age_labels import age_bounds, band_edges
from endemia.io.tables.age_tables import edge_columns, names_age, sheet_among, title_of, with_bands
from endemia.io.tables.cells import folded, is_number, is_total, is_units, scale_in
from endemia.io.tables.grids import Grid, Source, grids
from endemia.io.tables.reading import GivenWhere
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.prose import listed, some_of
from endemia.results import Array

_LAYOUT = "It needs a row and a column for each group. Labels above and to the left are optional."
_CONVENTIONS = ("per-person", "per-pair", "total")
_FEWEST_YEARS = 50  # fewer groups numbered 0, 1, 2 ... are not single years of age
_FEWEST_CONTACTS = 0.01  # a person; a symmetric matrix with less is per pair


@dataclass(frozen=True)
class _Square:
    name: str
    labels: tuple[str, ...] | None
    matrix: Array
    populations: Array | None = None  # from a column beside it
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def contacts(
    source: Any,
    populations: Any = None,
    *,
    edges: Iterable[float] | None = None,
    balance: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    column: str | None = None,
    where: GivenWhere | None = None,
    ages: Iterable[float] | None = None,
    convention: str | None = None,
    transpose: bool = False,
    encoding: str | None = None,
) -> Contacts:
    """Read and check a contact matrix, in which row i holds the contacts of one person of group i.

    Args:
        source: A square of numbers. Labels above and to the left are optional, and so is a column called population.
        populations: The people in each group: a table in any age bands, or numbers by label or in the order of the
            rows.
        edges: Regroup to the bands between these ages. The last may be infinite.
        balance: Make the matrix reciprocal, after any regrouping.
        sheet: The matrix's sheet, in a workbook.
        decimal, encoding: The decimal mark, and the code page of a file that is not in Unicode. They serve for both
            files.
        column: The column of the table of populations.
        where: Its rows, as in {"year": 2019}.
        ages: Where the matrix's own bands start, if its labels do not say.
        convention: What the entries are. By default per person, unless they are symmetric and tiny.
        transpose: Swap rows and columns.

    Returns:
        Contacts: With `matrix`, `labels` and `dominant_eigenvalue`. Given populations, it warns if the matrix looks
        transposed or is far from reciprocal.

    Example:
        >>> endemia.contacts([[8, 6], [2, 9]], [250, 750]).reciprocity_gap
        0.0
    """
    if _is_table(source):
        read = _read_square(source, Choices(sheet, decimal, encoding=encoding))
    else:
        read = _Square("the matrix", None, checked_matrix(source))
    if populations is not None and not _is_table(populations) and not isinstance(populations, Populations):
        read, populations = _with_sizes(read, populations), None
    read, own_edges = _labelled(replace(read, matrix=read.matrix.T) if transpose else read, ages)
    notes = [*read.notes, *["Rows and columns were swapped."] * transpose]
    if _is_table(populations):
        populations = read_populations(populations, column, where, decimal=decimal, encoding=encoding)
    elif column or where:
        hint = Hint("Add ", Flag("population", "FILE"), ".")
        raise InputError("E013", "a column and rows can be chosen only among populations", hint)
    labels, census, doubts = read.labels or (), None, []
    sizes: Array | list[float] | None = read.populations
    if isinstance(populations, Populations):
        census, doubts = populations if own_edges and populations.edges else None, list(populations.warnings)
        sizes, said = _people_in(labels, own_edges, populations)
        notes += said
    people = None if sizes is None else checked_sizes(sizes, len(labels))
    matrix, warnings = _per_person(read, people, convention)
    if people is not None:
        warnings += reciprocity_warnings(matrix, people, read.name)
    if math.isclose(dominant_eigenvalue(matrix), 1, rel_tol=1e-4):
        notes.append("It is scaled to a dominant eigenvalue of 1, so its entries are relative, not contacts a day.")
    found = Contacts(read.name, labels, own_edges, matrix, people, tuple(notes), (*doubts, *warnings), census)
    found = found if edges is None else found.regrouped(edges)
    return found.balanced() if balance else found


def _is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "itertuples")


def _labelled(read: _Square, ages: Iterable[float] | None) -> tuple[_Square, tuple[float, ...] | None]:
    """With labels, in order of age if they are ages; and the edges of its bands."""
    count = len(read.matrix)
    if ages is not None:
        edges = tuple(ages)
        edges = checked_edges((*edges, math.inf) if len(edges) == count and math.inf not in edges else edges)
        if len(edges) != count + 1:
            raise InputError("E313", f"{read.name} has {count} groups", f"Give {count} ages: where each band starts.")
        return replace(read, labels=band_labels(edges)), edges
    if read.labels is None:
        note = f"It has no labels, so the groups are numbered from 1 to {count}."
        return replace(read, labels=tuple(str(at + 1) for at in range(count)), notes=(*read.notes, note)), None
    if (bounds := age_bounds(read.labels)) is None:
        return read, None
    order = sorted(range(count), key=bounds.__getitem__)
    labels = tuple(read.labels[at] for at in order)
    found = band_edges(labels)
    is_numbering = found and (found[0] > 0 or (found[-2] == count - 1 and count < _FEWEST_YEARS))
    if found is None or (is_numbering and all(map(is_number, labels))):
        note = "Its labels do not mark out age bands with no gaps, so are taken as names."
        return replace(read, notes=(*read.notes, note)), None
    people = None if read.populations is None else read.populations[order]
    notes = (*read.notes, *["The bands were put in order of age."] * (labels != read.labels))
    matrix = read.matrix[np.ix_(order, order)]
    return replace(read, labels=labels, matrix=matrix, populations=people, notes=notes), found


def _with_sizes(read: _Square, sizes: Any) -> _Square:
    """By label, from a mapping or a pandas Series that has the labels; otherwise in the order of the rows."""
    if hasattr(sizes, "items") and read.labels:
        by_label = {folded(str(label)): size for label, size in sizes.items()}
        if by_label.keys() == set(map(folded, read.labels)):
            sizes = [by_label[folded(label)] for label in read.labels]
    return replace(read, populations=checked_sizes(sizes, len(read.matrix)))


def _people_in(
    labels: tuple[str, ...], edges: tuple[float, ...] | None, given: Populations
) -> tuple[list[float], list[str]]:
    """The size of each group, and notes on how it was found."""
    if edges and given.edges:
        found = given.regrouped((*edges[:-1], math.inf))
        older = [f"The last band, {labels[-1]}, counts everyone older too."] * (given.edges[-1] > edges[-1])
        return list(found.numbers), [*found.notes, *older]
    by_label = dict(zip(map(folded, given.labels), given.numbers, strict=True))
    if all(folded(label) in by_label for label in labels):
        return [by_label[folded(label)] for label in labels], list(given.notes)
    if all(map(is_number, labels)) and len(labels) == len(given.numbers):
        return list(given.numbers), [*given.notes, f"The groups are taken to be {some_of(given.labels)}."]
    message = f"the matrix is for {some_of(labels)}, but the populations for {some_of(given.labels)}"
    hint = Hint("Label both alike, or give the age at which each band starts with ", Flag("ages"), ".")
    raise InputError("E314", message, hint)


def _per_person(read: _Square, people: Array | None, convention: str | None) -> tuple[Array, list[Diagnostic]]:
    """The matrix as contacts of one person, and warnings."""
    matrix, warnings = read.matrix.copy(), list(read.warnings)
    if convention not in (None, *_CONVENTIONS):
        raise InputError("E013", f"cannot use --convention {convention}", f"Choose {listed(_CONVENTIONS, 'or')}.")
    if not matrix.any():
        raise InputError("E314", f"{read.name} has no contacts", "Every entry is 0.")
    is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-4, atol=0)
    if convention is None and is_symmetric and matrix.sum(axis=1).max() < _FEWEST_CONTACTS:
        convention = "per-pair"
        message = f"{read.name} is symmetric with tiny entries, so it is taken to be per pair of people: each column "
        message += "was multiplied by its population."
        remedy = "To use it as it stands, give --convention per-person."
        warnings.append(Diagnostic(Code.CONTACTS_PER_PAIR, message, remedy))
    if convention in (None, "per-person"):
        return matrix, warnings
    if people is None:
        ways = Flag("population", "FILE"), ", or say ", Flag("convention"), " per-person."
        hint = Hint("Give the size of each group with ", *ways)
        raise InputError("E314", f"{read.name} holds {convention} contacts, not those of one person", hint)
    return matrix * people if convention == "per-pair" else matrix / people[:, None], warnings


def _read_square(source: Source, choices: Choices) -> _Square:
    found = list(grids(source, choices.sheet, choices.encoding))
    grid = sheet_among(found, lambda grid: len(_numeric_rows(grid)) > 1)
    name = title_of(grid.name)
    header, rows, lines = _block(grid, name)
    names = header or tuple(f"column {at + 1}" for at in range(len(rows[0])))
    table = Table(name, names, rows, lines, grid.separator, choices, rows, list(grid.notes))
    for line, cells in zip(grid.lines, grid.rows, strict=True):
        if line < lines[0] and is_units(cells) and len(scaled := [cell for cell in cells if scale_in(cell) != 1]) > 1:
            message = f"Line {line} of {name} gives the unit '{scaled[0]}', but the numbers are used as written."
            table.warn(Code.SCALED_COLUMN, f"{message} Each should be the contacts of one person.")
    beside = [at for at, cell in enumerate(names) if header and POPULATION.fullmatch(folded(cell))]
    totals = [at for at, cell in enumerate(names) if at and is_total(cell)]
    used = _without_remarks(table, [at for at in range(len(names)) if at not in beside + totals])
    may_have_edges = len(used) == len(rows) + 2 and names_age(names[used[0]])
    if may_have_edges and (pair := edge_columns(table, used[0], [at for at in range(len(names)) if at != used[1]])):
        table, used = with_bands(table, pair), [pair[0], *used[2:]]
        rows = table.rows
    counter = next((at for at in used if not names[at] and _counts_rows([cells[at] for cells in rows])), None)
    if counter is not None and (used[0] == counter or len(used) == len(rows) + 1):
        used = [counter, *(at for at in used if at != counter and any(is_number(cells[at]) for cells in rows))]
    first = [cells[used[0]].removesuffix(".0") if used[0] == counter else cells[used[0]] for cells in rows]
    has_spare_column = len(used) == len(rows) + 1
    has_labels = used[0] == counter or (has_spare_column and (_are_labels(first) or [*names[1 : len(used)]] == first))
    columns = used[has_labels:]
    if not 1 < len(columns) == len(rows) or not any(is_number(cells[columns[0]]) for cells in rows):
        count = sum(any(is_number(cells[at]) for cells in rows) for at in columns)
        raise InputError("E314", f"{name} has {len(rows)} rows and {count} columns of numbers", _LAYOUT)
    if has_labels and header and _only_numbers_rows(first, [names[at] for at in columns]):
        has_labels = False
        table.note("The rows are only numbered, and are taken to be in the order of the columns.")
    labels = tuple(map(str, first)) if has_labels else tuple(str(names[at]) for at in columns) if header else None
    if labels and len(set(map(folded, labels))) < len(labels):
        raise InputError("E314", f"{name} has two groups with the same label", "Give each group its own.")
    if has_labels and header:
        columns = _matched(table, first, columns)
    read = []
    for at in (*columns, *beside[:1]):
        read.append(values := table.numbers(at))
        table.refuse(~(values >= 0), at, "is missing or negative", "Give every cell a number; write 0 for no contacts.")
    if beside:
        table.note(f"The column '{names[beside[0]]}' holds the populations, and is not part of the matrix.")
    of_each_column = set(map(table.decimal_comma_note, range(len(names))))
    notes = [note for note in table.notes if note not in of_each_column]
    notes += ["A comma is the decimal mark."] * (len(notes) < len(table.notes))
    people = read.pop() if beside else None
    return _Square(name, labels, np.array(read).T, people, tuple(notes), tuple(table.warnings))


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
    cells = {at: table.column(at) for at in used}
    labels = next((at for at in used if set(cells[at]) <= set(table.header) and all(cells[at])), None)
    if labels is None or any(map(is_number, cells[labels])):
        return used
    return [labels, *(at for at in used if table.header[at] in cells[labels] or any(map(is_number, cells[at])))]


def _numeric_rows(grid: Grid) -> list[int]:
    """Those with numbers in most cells, among the widest such rows."""
    counts = {at: sum(map(is_number, cells)) for at, cells in enumerate(grid.rows)}
    most = max(counts.values(), default=0)
    return [at for at, count in counts.items() if 2 * count >= most > 0 and (count > 1 or most < 3)]


def _block(grid: Grid, name: str) -> tuple[tuple[str, ...] | None, tuple[tuple[str, ...], ...], tuple[int, ...]]:
    """The header if there is one, the rows, and their lines: without titles, totals, footnotes or empty columns."""
    found = [at for at in _numeric_rows(grid) if not is_total(next(filter(None, grid.rows[at])))]
    width = Counter(len(grid.rows[at]) for at in found).most_common(1)[0][0] if found else 0
    while found and sum(map(bool, grid.rows[found[0]])) < sum(map(bool, grid.rows[found[-1]])) - 1:
        found.pop(0)  # a title with a number in it
    if len(found) < 2:
        raise InputError("E314", f"{name} has no square of numbers", _LAYOUT)
    for at in found[1:]:
        if any(grid.rows[at][width:]):
            span = replace(grid.span(at), file=name)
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
    has_corner = not is_number(top[0]) and [grid.rows[at][used[0]] for at in found[1:]] == [*top[1 : len(found)]]
    is_above_numbers = len(found) == len(used) and not is_number(top[0]) and _are_labels(list(top[1:]))
    has_corner |= is_above_numbers and all(is_number(grid.rows[at][used[0]]) for at in found[1:])
    if has_corner or (header is None and len(found) == len(used) + 1 and _are_labels(list(top))):
        header, found = top, found[1:]
    return header, tuple(padded(grid.rows[at]) for at in found), tuple(grid.lines[at] for at in found)


def _are_labels(cells: list[str]) -> bool:
    """Words, or whole numbers that rise from 0 or 1."""
    if not all(map(is_number, cells)):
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
        odd = some_of(label for label in (*labels, *names) if (label in labels) != (label in names))
        hint = "Label the rows and the columns alike."
        raise InputError("E314", f"in {table.name}, only a row or only a column is labelled {odd}", hint)
    table.note("The columns are labelled otherwise than the rows, and are taken to be in the same order.")
    return columns
