"""The table within a file: its header under any titles, its rows above any footnotes, and those that `where` keeps."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import compress, count, pairwise
from typing import Any, TypeAlias

from endemia.errors import Flag, Hint, InputError, suggest
from endemia.io.tables.calendars import date_in, month_in, season_in, week_in
from endemia.io.tables.cells import folded, is_missing, is_units, is_wordy, number_in, tidied
from endemia.io.tables.grids import Grid, Source, grids, only_sheet, uneven
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.io.tables.timeline import (
    CYCLES,
    columns_named,
    has_seasons,
    looks_like_time,
    time_columns,
    timeline,
    unit_named,
    week_spelt_out,
    whole,
    with_weeks_spelt_out,
)
from endemia.prose import listed

MOST_TITLES = 60  # rows above a header
# For each column, a value or a range: "LOW:HIGH", or a pair. Either end may be left empty.
Where: TypeAlias = Mapping[str, Any]
# The same, or as the command line has it: "COLUMN=VALUE", or a list of such.
GivenWhere: TypeAlias = Where | str | Iterable[str | tuple[str, Any]]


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
    header, below = _names_at(grid, top)
    # The header may come again, as at the top of each page.
    repeats = (grid.rows[top], header, below)
    body = {row: cells for row, cells in enumerate(grid.rows) if row > top and cells not in repeats}
    for row, cells in body.items():
        if any(cells[len(header) :]) and any(map(looks_like_time, cells[:2])):
            message = f"this row has {len(cells)} cells, but the header has {len(header)}"
            hint = "Give every column a name. A number with a comma in it needs quotes, or another separator."
            raise InputError("E300", message, hint, grid.span(row))
    padded = [(*cells, *[""] * len(header))[: len(header)] for cells in body.values()]
    # Spreadsheets can save empty columns beside a table.
    used = [at for at, name in enumerate(header) if name or any(cells[at] for cells in padded)]
    rows = tuple(tuple(cells[at] for at in used) for cells in padded)
    lines, units = tuple(grid.lines[row] for row in body), tuple[str, ...]()
    notes = [*grid.notes, *[f"The header is on line {grid.lines[top]}."] * bool(top)]
    if count := _rows_of_units(rows):
        notes.append(f"Units are on line{'s' * (count > 1)} {listed(map(str, lines[:count]))}.")
        units = tuple(" ".join(filter(None, cells)) for cells in zip(*rows[:count], strict=True))
        rows, lines = rows[count:], lines[count:]
    numberings = ([str(at + first) for at in range(len(rows))] for first in (0, 1))
    if not header[used[0]] and len(used) > 2 and [row[0] for row in rows] in numberings:
        used, units, rows = used[1:], units[1:], tuple(row[1:] for row in rows)  # R's and pandas' row numbers
    above = (header if cells == grid.rows[top] else cells for cells in grid.rows[:top])
    names, titles = tuple(header[at] for at in used), tuple(cell for cells in above for cell in cells if cell)
    return Table(grid.name, names, rows, lines, grid.separator, choices, rows, notes, units=units, titles=titles)


def rising_order(table: Table, columns: tuple[int, ...], times: list[Any]) -> list[int]:
    """The rows in order of time, each time only once."""
    order = sorted(range(len(times)), key=times.__getitem__)
    for first, second in pairwise(order):
        if times[first] == times[second]:
            alike = [table.rows[row] for row in order if times[row] == times[first]]
            labels = [at for at, cell in enumerate(alike[0]) if not looks_like_time(cell) and not is_missing(cell)]
            advice = "Keep one row for each time. If this is not the column of times, name that with "
            hint = Hint(advice, Flag("time"), ".")
            if labels := [at for at in labels if len({cells[at] for cells in alike}) > 1]:
                flags = [Flag("where", f"{table.header[at]}={alike[0][at]}") for at in labels]
                hint = Hint("Choose one series, as in:", *(part for flag in flags for part in (" ", flag)))
            raise InputError("E303", "this time is in the table twice", hint, table.span(second, columns[-1]))
    return order


def _header(grid: Grid, names: set[str]) -> tuple[int, int]:
    """Its position, and how many of the names it has. Failing any, it is the first of the fullest rows."""
    scores = []
    for at, cells in enumerate(grid.rows[:MOST_TITLES]):
        completed = _names_at(grid, at)[0] if is_wordy(cells) else ()
        scores.append((len(names & set(map(folded, (*cells, *completed)))), sum(map(bool, cells))))
    return (scores.index(max(scores)), max(scores)[0]) if scores else (0, 0)


def _names_at(grid: Grid, top: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A header completed from its neighbours, as in 'Males qx'; and the row below, if that is part of it."""
    header, below = grid.rows[top], grid.rows[top + 1] if top + 2 < len(grid.rows) else ()
    if is_wordy(below) and (names := _with_names_below(header, below)):
        return names, below
    above = grid.rows[top - 1] if top else ()
    if sum(map(bool, above)) < 2 or above[0].endswith(":"):
        return header, ()
    counts, heading, completed = Counter(header), "", []
    for name, over in zip(header, (*above, *[""] * len(header)), strict=False):
        heading = over or heading
        completed.append(over if not name else f"{heading} {name}".strip() if counts[name] > 1 else name)
    return tuple(completed), ()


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
    is_rising = all(one < next_ for one, next_ in pairwise(values))
    return len(values) == len(cells) - 1 and (looks_like_time(cells[0]) or not is_rising)


def _rows_of_units(rows: tuple[tuple[str, ...], ...]) -> int:
    """How many lie between the header and the numbers. A person's row with no age and an N for negative is not one."""
    count = 0
    for row, cells in enumerate(rows[:-1][:3]):
        if not is_wordy(cells) or any(map(looks_like_time, cells)):
            break
        filled = [at for at, unit in enumerate(cells) if not is_missing(unit)]
        under = [below[at] for below in rows[row + 1 : row + 6] for at in filled]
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
        is_named = any(cell[0].isalpha() and not is_missing(cell) for cell in labels[-1:])
        return is_named and not any(c.isdigit() for at in columns for c in cells[at])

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


def where_of(given: GivenWhere | None) -> dict[str, Any]:
    """From any of the forms that a caller may use."""
    if given is None:
        return {}
    if hasattr(given, "items"):
        return dict(given.items())
    found = {}
    for choice in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        pair = [part.strip() for part in choice.split("=", 1)] if isinstance(choice, str) else choice
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not isinstance(pair[0], str) or "" in pair:
            hint = 'Write "COLUMN=VALUE", a list of such, or a mapping such as {"region": "North"}.'
            raise InputError("E013", f"cannot read where={choice!r}", hint)
        if pair[0] in found:
            hint = "Give a column one value, or one range LOW:HIGH."
            raise InputError("E013", f"where names '{pair[0]}' twice", hint)
        found[pair[0]] = pair[1]
    return found


def selected(table: Table, where: Where) -> Table:
    """Values are matched before ranges, so that only the rows which are left need be readable."""
    wanted = {column: tidied(str(given)) for column, given in where.items()}
    for column, given in where.items():
        if isinstance(given, tuple):
            wanted[column] = ":".join("" if end is None else str(end) for end in given)
    choices = []
    for column, text in sorted(wanted.items(), key=lambda item: ":" in item[1]):
        columns = columns_named(table, column)
        at = columns[-1]
        text = ":".join(week_spelt_out(table.header[at], end) for end in text.split(":"))
        keeps = _equal(table, at, text) if len(columns) == 1 else _in_period(table, columns, text)
        if any(keeps):
            choices += [(at, text)] * (len(columns) == 1)
        elif text.count(":") == 1 and len(columns) == 1:
            keeps = _within(table, at, *map(str.strip, text.split(":")))
        if not any(keeps):
            there = list(dict.fromkeys(",".join(cells[one] for one in columns) for cells in table.rows))
            shown = listed(map(repr, map(str, there[:12]))) + ", and more" * (len(there) > 12)
            hint = suggest(text, there, f"The rows that are left have {shown}.")
            raise InputError("E300", f"no row of {table.name} has {column} = {text}", hint)
        table = table.with_rows(compress(count(), keeps))
    for at, text in choices:
        table = _with_spellings_resolved(table, at, text)
    return table


def _equal(table: Table, at: int, text: str) -> list[bool]:
    """In any letter case, or else as a number: 1 is also 01."""
    folds: list[Callable[[str], object]] = [folded, lambda cell: number_in(cell, ".")]
    matches = ([fold(cells[at]) == key for cells in table.rows] for fold in folds if (key := fold(text)) is not None)
    return next(filter(any, matches), [False] * len(table.rows))


def _with_spellings_resolved(table: Table, at: int, text: str) -> Table:
    """North and NORTH are one place. But if a and A each have a row for the same time or age, they are two."""
    spellings = list(dict.fromkeys(table.column(at)))
    if len(spellings) == 1:
        return table
    keys = time_columns(table, None)
    exact, others = (
        {tuple(cells[key] for key in keys) for cells in table.rows if (cells[at] == text) is is_exact}
        for is_exact in (True, False)
    )
    shown = listed(map(repr, map(str, spellings)))
    if 2 * len(exact & others) > len(others):
        table.note(f"In '{table.header[at]}', {shown} have rows side by side, so only {text!r} is kept.")
        return table.with_rows(row for row, cell in enumerate(table.column(at)) if cell == text)
    table.note(f"In '{table.header[at]}', {shown} are taken to be the same.")
    return table


def _in_period(table: Table, columns: tuple[int, ...], text: str) -> list[bool]:
    """For a time that is spread over columns, as in YEAR,WEEK=2013-W40:2014-W06."""

    def key(parts: Iterable[str]) -> tuple[int, ...]:
        words = re.findall(r"[0-9]+|[a-z]{3,}", " ".join(parts), re.I)
        return tuple(month_in(word) or int(word) for word in words if word.isdigit() or month_in(word))

    ends = [key([end]) for end in text.split(":")]
    is_usable = all(1 <= len(end) <= len(columns) and end[0] > 999 for end in ends if end)
    if len(ends) > 2 or not is_usable or sum(map(bool, ends)) < sum(map(bool, map(str.strip, text.split(":")))):
        hint = "Give the year first, as in 2013-W40:2014-W06 or 2018-03:2019-02."
        raise InputError("E013", f"cannot use {text} on '{','.join(table.header[at] for at in columns)}'", hint)
    low, high = ends[0], ends[-1]
    keys = (key(whole(cells[at]) for at in columns) for cells in table.rows)
    return [low <= found and found[: len(high)] <= high for found in keys]


def _within(table: Table, at: int, low: str, high: str) -> list[bool]:
    values: list[Any]
    least: Any
    most: Any
    read = season_in if season_in(low or high) and has_seasons(table, at) else week_in
    if read(low or high):
        least, most, values = read(low), read(high), list(map(read, table.column(at)))
    elif number_in(low or high, ".") is not None:
        least, most, values = number_in(low, "."), number_in(high, "."), table.numbers(at).tolist()
        if unit_named(table.header[at]) in CYCLES and None not in (least, most) and 53 >= least > most:  # over New Year
            return [value >= least or value <= most for value in values]
    else:
        least = date_in(low, "dmy", as_start=True) if low[:4].isdigit() else None
        most, values = date_in(high, "dmy") if high[:4].isdigit() else None, timeline(table, (at,)).times
    with contextlib.suppress(TypeError):
        return [(not low or least <= value) and (not high or value <= most) for value in values]
    hint = "Give two numbers, two dates like 2020-03-01, or two weeks like 2020-W05, as the column holds."
    raise InputError("E013", f"cannot use the range {low}:{high} on '{table.header[at]}'", hint)
