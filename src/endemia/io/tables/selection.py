"""The rows of a long table that `where` selects: by value, or by a range of numbers, dates or weeks."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import compress, count
from typing import Any, TypeAlias

from endemia.errors import InputError, suggest
from endemia.io.tables.calendars import date_in, month_in, season_in, week_in
from endemia.io.tables.cells import folded, number_in, tidied
from endemia.io.tables.table import Table
from endemia.io.tables.time_columns import columns_named, has_seasons, time_columns, unit_named, week_spelt_out
from endemia.io.tables.timeline import CYCLES, timeline, whole
from endemia.prose import listed

# For each column, a value or a range: "LOW:HIGH", or a pair. Either end may be left empty.
Where: TypeAlias = Mapping[str, Any]
# The same, or as the command line has it: "COLUMN=VALUE", or a list of such.
GivenWhere: TypeAlias = Where | str | Iterable[str | tuple[str, Any]]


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
            raise InputError(
                "E013", f"where names '{pair[0]}' twice", "Give a column one value, or one range LOW:HIGH."
            )
        found[pair[0]] = pair[1]
    return found


def selected(table: Table, where: Where) -> Table:
    """Values are matched before ranges, so that only the rows which are left need be readable."""
    wanted = {
        column: ":".join("" if end is None else str(end) for end in given)
        if isinstance(given, tuple)
        else tidied(str(given))
        for column, given in where.items()
    }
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
    if season_in(low or high) and has_seasons(table, at):
        least, most, values = season_in(low), season_in(high), [season_in(cells[at]) for cells in table.rows]
    elif week_in(low or high):
        least, most, values = week_in(low), week_in(high), [week_in(cells[at]) for cells in table.rows]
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
