"""The table within a file: under its titles, above its footnotes, on whichever sheet."""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from typing import Any

from endemia.errors import InputError, Span
from endemia.prose import listed
from endemia.tables.grids import Grid, Source, grids
from endemia.tables.numbers import is_missing
from endemia.tables.selecting import Where, selected
from endemia.tables.table import Choices, Table, folded
from endemia.tables.timeline import looks_like_time, time_columns, with_weeks_spelt_out

_MOST_TITLES = 60  # rows


def read_table(
    source: Source,
    wanted: Collection[str],
    time: str | None = None,
    where: Where | None = None,
    choices: Choices | None = None,
) -> tuple[Table, tuple[int, ...]]:
    """The table, and the columns of its times. The names that are `wanted` show which row is the header."""
    choices, names = (
        choices or Choices(),
        {folded(name) for name in (*wanted, *(where or ()), *(time or "").split(","))} - {""},
    )
    sheets = [(grid, *_header(grid, names)) for grid in grids(source, choices.sheet)]
    best = [sheet for sheet in sheets if sheet[2] == max(score for *_, score in sheets)]
    if len(best := [sheet for sheet in best if sheet[0].rows] or best[:1]) > 1:
        titles = listed(repr(grid.name.rpartition("[")[2][:-1]) for grid, *_ in best)
        raise InputError("E300", f"the data could be on any of the sheets {titles}", "Choose one with --sheet NAME.")
    table = with_weeks_spelt_out(table_under(*best[0][:2], choices))
    columns = time_columns(table, time)
    return selected(_without_margins(table, columns), where or {}), columns


def _header(grid: Grid, names: set[str]) -> tuple[int, int]:
    """Its position, and how many of the names it has. Failing any, it is the first of the fullest rows."""
    top = grid.rows[:_MOST_TITLES]
    scores = [(len(names & set(map(folded, cells))), sum(map(bool, cells))) for cells in top]
    at = scores.index(max(scores)) if scores else 0
    return at, scores[at][0] if scores else 0


def table_under(grid: Grid, top: int, choices: Choices) -> Table:
    """The table whose header is the row at `top`."""
    if len(grid.rows) < top + 2:
        raise InputError("E300", f"{grid.name} has no rows of data", "It needs a header row, then rows of numbers.")
    header, body = grid.rows[top], list(zip(grid.lines[top + 1 :], grid.rows[top + 1 :], strict=True))
    for line, cells in body:
        if any(cells[len(header) :]) and any(map(looks_like_time, cells[:2])):
            text = (grid.separator or ",").join(cells)
            hint = "Give every column a name. A number with a comma in it needs quotes, or another separator."
            raise InputError(
                "E300",
                f"this row has {len(cells)} cells, but the header has {len(header)}",
                hint,
                Span(grid.name, line, 1, len(text), text),
            )
    padded = [(line, (*cells, *[""] * len(header))[: len(header)]) for line, cells in body if cells != header]
    # Spreadsheets can save empty columns beside a table.
    used = [at for at, name in enumerate(header) if name or any(cells[at] for _, cells in padded)]
    rows = tuple(tuple(cells[at] for at in used) for _, cells in padded)
    if (
        not header[used[0]]
        and [row[0] for row in rows] in ([str(at + first) for at in range(len(rows))] for first in (0, 1))
        and len(used) > 2
    ):
        used, rows = used[1:], tuple(row[1:] for row in rows)  # the row numbers that R and pandas write
    notes = [f"The header is on line {grid.lines[top]}."] * bool(top)
    return Table(
        grid.name,
        tuple(header[at] for at in used),
        rows,
        tuple(line for line, _ in padded),
        grid.separator,
        choices,
        rows,
        notes,
    )


def _without_margins(table: Table, columns: tuple[int, ...]) -> Table:
    """Without units under the header, and totals or footnotes at the end. A mistyped time stays, to be refused."""

    def is_text(cells: tuple[str, ...]) -> bool:
        filled = [cell for cell in cells if not is_missing(cell)]
        is_remark = any(" " in cell and any(map(str.isalpha, cell)) for cell in filled)
        return not any(map(looks_like_time, filled)) and (is_remark or not any(cell[0].isdigit() for cell in filled))

    def is_total(cells: tuple[str, ...]) -> bool:
        labels = [cell for cell in cells[: columns[-1] + 1] if cell]
        return not any(c.isdigit() for at in columns for c in cells[at]) and any(
            cell[0].isalpha() and not is_missing(cell) for cell in labels[-1:]
        )

    first, last = 0, len(table.rows)
    while first < last and is_text(table.rows[first]):
        first += 1
    while first < last and (is_text(table.rows[last - 1]) or is_total(table.rows[last - 1])):
        last -= 1
    if first == last:
        hint = "It needs a column of numbers, dates or weeks. Name that column with --time."
        raise InputError("E300", f"{table.name} has no rows with a time in '{table.header[columns[0]]}'", hint)
    if dropped := [*table.lines[:first], *table.lines[last:]]:
        table.note(f"Left out, as having no time: line{'s' * (len(dropped) > 1)} {listed(map(str, dropped))}.")
    return replace(table, rows=table.rows[first:last], lines=table.lines[first:last], every_row=table.rows[first:last])


def rising_order(table: Table, columns: tuple[int, ...], times: list[Any]) -> list[int]:
    """The rows in order of time, each time only once."""
    order = sorted(range(len(times)), key=times.__getitem__)
    for first, second in pairwise(order):
        if times[first] == times[second]:
            alike = [table.rows[row] for row in order if times[row] == times[first]]
            labels = [
                at
                for at, cell in enumerate(alike[0])
                if len({cells[at] for cells in alike}) > 1 and not looks_like_time(cell) and not is_missing(cell)
            ]
            hint = "Keep one row for each time. If this is not the column of times, name that with --time."
            if labels:
                hint = "Choose one series, as in: " + " ".join(
                    f'--where "{table.header[at]}={alike[0][at]}"' for at in labels
                )
            raise InputError("E303", "this time is in the table twice", hint, table.span(second, columns[-1]))
    return order
