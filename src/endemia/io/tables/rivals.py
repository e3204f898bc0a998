"""Other columns that could be a table's time, such as a date of onset beside the date of a report."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from endemia.diagnostics import Code
from endemia.errors import InputError
from endemia.io.tables.hints import Flag, Hint
from endemia.io.tables.table import Table
from endemia.io.tables.timeline import Timeline, both_ends, calendar_columns, end_named, is_surely_time, timeline


def warn_of_rivals(table: Table, columns: tuple[int, ...], line: Timeline) -> None:
    """For a time that nobody named. A column that says which period it is for outranks a plain date."""
    if not (own := _days(line.times)):
        return
    is_period = _is_period(table, columns, line)
    for others, rival in _rivals(table, columns):
        theirs = _days(rival.times)
        if is_period:
            gap = max((b - a for a, b in pairwise(sorted(own))), default=366)
            agrees = not _is_period(table, others, rival) or all(
                abs(a - b) < gap for a, b in zip(own, theirs, strict=True)
            )
        else:
            slack = rival.firsts is not None  # ISO and CDC weeks end a day apart
            agrees = all(abs(a - b) <= slack for a, b in zip(own, theirs, strict=True))
        if not agrees:
            taken, other = (",".join(table.header[at] for at in part) for part in (columns, others))
            table.warn(
                Code.TIME_COLUMN_IN_DOUBT,
                f"The time is taken from '{taken}', but '{other}' puts the rows at other dates.",
                Hint("Say which is meant: ", Flag("time", other), " or ", Flag("time", taken), "."),
            )


def _days(times: list[float] | list[datetime.date]) -> list[int]:
    return [time.toordinal() for time in times if isinstance(time, datetime.date)]


def _is_period(table: Table, columns: tuple[int, ...], line: Timeline) -> bool:
    return bool(line.firsts or end_named(table.header[columns[-1]]))


def _rivals(table: Table, columns: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Timeline]]:
    """Those that give each row a date of its own, which the date of a download does not."""
    used = {*columns, *(both_ends(table, columns) or ())}
    quiet = replace(table, notes=[], warnings=[])
    found: list[tuple[int, ...]] = [(at,) for at, cell in enumerate(table.rows[0]) if is_surely_time(cell)]
    if len(parts := calendar_columns(table)) > 1:
        found.append(parts)
    for others in found:
        if used.isdisjoint(others):
            try:
                line = timeline(quiet, others, needs_days=False)
            except InputError:
                continue
            if len(set(_days(line.times))) == len(table.rows):
                yield others, line
