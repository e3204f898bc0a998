"""The table within a file: its header, of one row or several, under titles and above footnotes."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.cells import folded, is_missing, is_units, is_wordy, number_in
from endemia.io.tables.grids import Grid, Source, grids, only_sheet, uneven
from endemia.io.tables.selection import Where, selected
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.io.tables.time_columns import looks_like_time, time_columns, with_weeks_spelt_out
from endemia.prose import listed

MOST_TITLES = 60  # rows above a header


def read_table(
    source: Source,
    wanted: Collection[str],
    time: str | None = None,
    where: Where | None = None,
    choices: Choices | None = None,
) -> tuple[Table, tuple[int, ...]]:
    """The table, and the columns of its times. The names that are `wanted` show which row is the header."""
    choices = choices or Choices()
    names = {folded(name) for name in (*wanted, *(where or ()), *(time or "").split(","))} - {""}
    scores = {grid: _header(grid, names)[1] for grid in candidates(source, names, where, choices)}
    best = [grid for grid, score in scores.items() if score == max(scores.values())]
    grid = only_sheet([grid for grid in best if grid.rows] or best[:1])
    table = with_weeks_spelt_out(table_under(grid, _header(grid, names)[0], choices))
    columns = time_columns(table, time)
    return selected(_without_margins(table, columns), where or {}), columns


def candidates(source: Source, names: Iterable[str], where: Where | None, choices: Choices) -> Iterator[Grid]:
    """The sheets that might hold a table with those columns and rows."""
    return grids(source, choices.sheet, choices.encoding, [*names, *map(str, (where or {}).values())])


def table_under(grid: Grid, top: int, choices: Choices) -> Table:
    """The table whose header is the row at `top`."""
    if len(grid.rows) < top + 2:
        raise InputError("E300", f"{grid.name} has no rows of data", "It needs a header row, then rows of numbers.")
    if grid.separator == " " and top and len(grid.rows[top - 1]) == 1 and _is_data(grid.rows[top]):
        raise uneven(grid.span(top - 1), len(grid.rows[top]))
    grid = _with_one_header(grid, top)
    header, body = grid.rows[top], list(zip(grid.lines[top + 1 :], grid.rows[top + 1 :], strict=True))
    for row, (_, cells) in enumerate(body, top + 1):
        if any(cells[len(header) :]) and any(map(looks_like_time, cells[:2])):
            message = f"this row has {len(cells)} cells, but the header has {len(header)}"
            hint = "Give every column a name. A number with a comma in it needs quotes, or another separator."
            raise InputError("E300", message, hint, grid.span(row))
    padded = [(line, (*cells, *[""] * len(header))[: len(header)]) for line, cells in body if cells != header]
    # Spreadsheets can save empty columns beside a table.
    used = [at for at, name in enumerate(header) if name or any(cells[at] for _, cells in padded)]
    rows = tuple(tuple(cells[at] for at in used) for _, cells in padded)
    lines, units = tuple(line for line, _ in padded), tuple[str, ...]()
    notes = [*grid.notes, *[f"The header is on line {grid.lines[top]}."] * bool(top)]
    if count := _rows_of_units(rows):
        notes.append(f"Units are on line{'s' * (count > 1)} {listed(map(str, lines[:count]))}.")
        units = tuple(" ".join(filter(None, cells)) for cells in zip(*rows[:count], strict=True))
        rows, lines = rows[count:], lines[count:]
    if (
        not header[used[0]]
        and [row[0] for row in rows] in ([str(at + first) for at in range(len(rows))] for first in (0, 1))
        and len(used) > 2
    ):
        used, units, rows = used[1:], units[1:], tuple(row[1:] for row in rows)  # R's and pandas' row numbers
    names, titles = tuple(header[at] for at in used), tuple(cell for cells in grid.rows[:top] for cell in cells if cell)
    return Table(grid.name, names, rows, lines, grid.separator, choices, rows, notes, units=units, titles=titles)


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
            hint = Hint(
                "Keep one row for each time. If this is not the column of times, name that with ", Flag("time"), "."
            )
            if labels:
                flags = [Flag("where", f"{table.header[at]}={alike[0][at]}") for at in labels]
                hint = Hint("Choose one series, as in:", *(part for flag in flags for part in (" ", flag)))
            raise InputError("E303", "this time is in the table twice", hint, table.span(second, columns[-1]))
    return order


def _header(grid: Grid, names: set[str]) -> tuple[int, int]:
    """Its position, and how many of the names it has. Failing any, it is the first of the fullest rows."""
    top = grid.rows[:MOST_TITLES]
    known = [(*cells, *(_names_at(grid, at)[0] if is_wordy(cells) else ())) for at, cells in enumerate(top)]
    scores = [
        (len(names & set(map(folded, own))), sum(map(bool, cells))) for own, cells in zip(known, top, strict=True)
    ]
    at = scores.index(max(scores)) if scores else 0
    return at, scores[at][0] if scores else 0


def _names_at(grid: Grid, top: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A header completed from its neighbours, as in 'Males qx'; and the row below, if that is part of it."""
    header, below = grid.rows[top], grid.rows[top + 1] if top + 2 < len(grid.rows) else ()
    if is_wordy(below) and (names := _with_names_below(header, below)):
        return names, below
    above = grid.rows[top - 1] if top else ()
    is_heading = sum(map(bool, above)) > 1 and not above[0].endswith(":")
    return _with_headings_above(header, above) if is_heading else header, ()


def _with_one_header(grid: Grid, top: int) -> Grid:
    names, below = _names_at(grid, top)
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


def _is_data(cells: tuple[str, ...]) -> bool:
    """Numbers, but not the rising ages or years that may head columns."""
    values = [value for cell in cells[1:] if (value := number_in(cell, ".")) is not None]
    return len(values) == len(cells) - 1 and (
        looks_like_time(cells[0]) or not all(one < next_ for one, next_ in pairwise(values))
    )


def _rows_of_units(rows: tuple[tuple[str, ...], ...]) -> int:
    """How many lie between the header and the numbers. A person's row with no age and an N for negative is not one."""
    count = 0
    for row, cells in enumerate(rows[:-1][:3]):
        if not is_wordy(cells) or any(map(looks_like_time, cells)):
            break
        under = [
            below[at] for below in rows[row + 1 : row + 6] for at, unit in enumerate(cells) if not is_missing(unit)
        ]
        if is_units(cells) and not is_wordy(under):
            count = row + 1
    return count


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
        hint = Hint("It needs a column of numbers, dates or weeks. Name that column with ", Flag("time"), ".")
        raise InputError("E300", f"{table.name} has no rows with a time in '{table.header[columns[0]]}'", hint)
    if dropped := [*table.lines[:first], *table.lines[last:]]:
        table.note(f"Left out, as having no time: line{'s' * (len(dropped) > 1)} {listed(map(str, dropped))}.")
    return replace(table, rows=table.rows[first:last], lines=table.lines[first:last], every_row=table.rows[first:last])
