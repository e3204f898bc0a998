"""The rows of a long table that are wanted."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from endemia.errors import InputError, suggest
from endemia.prose import listed
from endemia.tables.calendars import date_in, week_in
from endemia.tables.grids import tidied
from endemia.tables.numbers import number_in
from endemia.tables.table import Table, folded
from endemia.tables.timeline import timeline, week_spelt_out

# For each column, a value or a range: "LOW:HIGH", or a pair. Either end may be left empty.
Where: TypeAlias = Mapping[str, Any]


def selected(table: Table, where: Where) -> Table:
    """Values are matched before ranges, so that only the rows which are left need be readable."""
    wanted = {
        column: ":".join("" if end is None else str(end) for end in given)
        if isinstance(given, tuple)
        else tidied(str(given))
        for column, given in where.items()
    }
    for column, text in sorted(wanted.items(), key=lambda item: ":" in item[1]):
        at = table.position(column)
        text = ":".join(week_spelt_out(table.header[at], end) for end in text.split(":"))
        keeps = _equal(table, at, text)
        if not any(keeps) and text.count(":") == 1:
            keeps = _within(table, at, *map(str.strip, text.split(":")))
        if not any(keeps):
            there = list(dict.fromkeys(cells[at] for cells in table.rows))
            hint = suggest(
                text,
                there,
                (
                    "The rows that are left have "
                    f"{listed(map(repr, map(str, there[:12])))}{', and more' * (len(there) > 12)}."
                ),
            )
            raise InputError("E300", f"no row of {table.name} has {column} = {text}", hint)
        rows, lines = (
            tuple(item for item, keep in zip(items, keeps, strict=True) if keep) for items in (table.rows, table.lines)
        )
        table = replace(table, rows=rows, lines=lines)  # type: ignore[arg-type]
    return table


def _equal(table: Table, at: int, text: str) -> list[bool]:
    """As written, in any letter case, or else as a number: 1 is also 01."""
    folds: list[Callable[[str], object]] = [str, folded, lambda cell: number_in(cell, ".")]
    matches = ([fold(cells[at]) == key for cells in table.rows] for fold in folds if (key := fold(text)) is not None)
    return next(filter(any, matches), [False] * len(table.rows))


def _within(table: Table, at: int, low: str, high: str) -> list[bool]:
    values: list[Any]
    least: Any
    most: Any
    if week_in(low or high):
        least, most, values = week_in(low), week_in(high), [week_in(cells[at]) for cells in table.rows]
    elif number_in(low or high, ".") is not None:
        least, most, values = number_in(low, "."), number_in(high, "."), table.numbers(at).tolist()
    else:
        least = date_in(low, "dmy", as_start=True) if low[:4].isdigit() else None
        most, values = date_in(high, "dmy") if high[:4].isdigit() else None, timeline(table, (at,)).times
    with contextlib.suppress(TypeError):
        return [(not low or least <= value) and (not high or value <= most) for value in values]
    hint = "Give two numbers, two dates like 2020-03-01, or two weeks like 2020-W05, as the column holds."
    raise InputError("E013", f"cannot use the range {low}:{high} on '{table.header[at]}'", hint)
