"""Sets of values from a table: a column for each name, and a row for each set."""

import os
from dataclasses import replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, suggest
from endemia.io.tables.cells import folded, is_missing
from endemia.io.tables.grids import Source, grids, only_sheet
from endemia.io.tables.reading import table_under
from endemia.io.tables.settings import Choices
from endemia.model.definition import Model
from endemia.prose import listed
from endemia.results import Array

_MOST_TITLES = 60  # rows
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def _meant(heading: str, known: tuple[str, ...]) -> str | None:
    """Letter case and spaces are overlooked, where that leaves no doubt."""
    alike = [name for name in known if folded(name.replace(" ", "")) == folded(heading.replace(" ", ""))]
    return heading if heading in known else alike[0] if len(alike) == 1 else None


def _matched(
    header: list[str], known: tuple[str, ...], source: str
) -> tuple[tuple[str, ...], list[int], tuple[Diagnostic, ...]]:
    """The names, their columns, and a note on the other columns."""
    meant = [_meant(heading, known) for heading in header]
    names = tuple(name for name in meant if name)
    if not names:
        hint = f"Head each column with a name such as {listed(known[:5], 'or')}."
        raise InputError("E301", f"no column of {source} is a parameter or a state", hint)
    for name in names:
        if names.count(name) > 1:
            raise InputError("E301", f"{source} has {names.count(name)} columns for '{name}'", "Keep one.")
    notes = tuple(
        Diagnostic(
            Code.COLUMN_NOT_VARIED,
            f"The column '{heading}' is left out: it is not a parameter or a state. "
            f"{suggest(heading, known, '')}".strip(),
        )
        for heading, name in zip(header, meant, strict=True)
        if not name and heading
    )
    return names, [at for at, name in enumerate(meant) if name], notes


def sets_in(model: Model, source: Source, choices: Choices) -> tuple[tuple[str, ...], Array, tuple[Diagnostic, ...]]:
    """The names, the sets by names, and what was decided in reading them."""
    elements = model.parameter_names + model.state_names
    known = tuple(dict.fromkeys([*(name.partition("[")[0] for name in elements), *elements]))
    # Numbers need not be read as text, which is slow for a million.
    if not isinstance(source, str | os.PathLike) and len(source):
        names, columns, notes = _matched(list(map(str, source.columns)), known, "the table")
        if all(source.dtypes.iloc[at].kind in "fiu" for at in columns):
            return names, np.ascontiguousarray(source.iloc[:, columns].to_numpy(float, na_value=np.nan)), notes
    scores = {
        grid: [sum(bool(_meant(cell, known)) for cell in cells) for cells in grid.rows[:_MOST_TITLES]] or [0]
        for grid in grids(source, choices.sheet, choices.encoding, known)
    }
    tops = {grid.name: found.index(max(found)) for grid, found in scores.items() if any(found)}
    grid = only_sheet([grid for grid in scores if grid.name in tops] or list(scores)[:1])
    table = table_under(grid, tops.get(grid.name, 0), choices)
    names, columns, notes = _matched(list(table.header), known, table.name)
    last = len(table.rows)
    while last > 1 and _is_footnote(table.rows[last - 1], columns):
        last -= 1
    if last < len(table.rows):
        notes += (
            Diagnostic(Code.ROWS_NOT_SETS, f"Left out as totals or footnotes: the lines from {table.lines[last]} on."),
        )
    table = replace(table, rows=table.rows[:last], lines=table.lines[:last], every_row=table.rows[:last])
    values = np.column_stack([table.numbers(at) for at in columns])
    for row, at in np.argwhere(np.isnan(values))[:1].tolist():
        raise table.refusal(row, columns[at], "is a missing value", "Give every set a number in every column.")
    return names, values, (*(Diagnostic(Code.TABLE_AS_READ, note) for note in table.notes), *table.warnings, *notes)


def _is_footnote(cells: tuple[str, ...], columns: list[int]) -> bool:
    is_remark = " " in cells[0] and any(map(str.isalpha, cells[0])) and not cells[0][0].isdigit()
    return any(folded(cell).strip(":") in _TOTALS for cell in cells) or (
        is_remark and all(is_missing(cells[at]) or cells[at][0].isalpha() for at in columns if at)
    )
