"""Which column of a table is the time, and the numbers or dates in it."""

import datetime
import re
from dataclasses import dataclass, replace
from itertools import pairwise

from endemia.errors import InputError
from endemia.tables import calendars
from endemia.tables.calendars import ORDERS, date_in, week_in
from endemia.tables.numbers import MARKS, is_missing, number_in
from endemia.tables.table import Table, folded

_SPREADSHEET_ZERO = datetime.date(1899, 12, 30)
_TIME_WORDS = "time|date|hour|day|week|month|year"
_YEARS, _WEEKS = {"year", "mmwr year", "iso year", "epi year"}, {"week", "mmwr week", "iso week", "epi week", "epiweek"}
_YEAR_AND_WEEK = re.compile(r"((?:19|20)\d\d)[-/_]?([0-5]\d)")


def _names_weeks(name: str) -> bool:
    return bool(re.fullmatch(r"(year|epi|iso|mmwr|calendar|[-/ ])*week", folded(name)))


def week_spelt_out(name: str, cell: str) -> str:
    """In a column of weeks, 2020-05 is no month and 202005 no number."""
    found = _YEAR_AND_WEEK.fullmatch(cell)
    return f"{found[1]}-W{found[2]}" if found and _names_weeks(name) else cell


def with_weeks_spelt_out(table: Table) -> Table:
    if not any(map(_names_weeks, table.header)):
        return table
    rows = tuple(tuple(map(week_spelt_out, table.header, cells)) for cells in table.rows)
    return replace(table, rows=rows, every_row=rows)


def looks_like_time(cell: str) -> bool:
    is_number = any(number_in(cell, mark) is not None for mark in MARKS)
    return (
        is_number or bool(week_in(cell)) or calendars.is_partial(cell) or any(date_in(cell, order) for order in ORDERS)
    )


def time_columns(table: Table, named: str | None) -> tuple[int, ...]:
    """One column, or a year and a week. By default it is the first that holds times."""
    if named is not None:
        names = [named] if "," not in named or named in table.header else named.split(",", 1)
        return tuple(table.position(name.strip()) for name in names)
    sample = table.every_row[:20]
    first = next(
        (at for at in range(len(table.header)) if any(looks_like_time(row[at]) for row in sample)),
        0,
    )
    years, weeks = ([at for at, name in enumerate(table.header) if folded(name) in known] for known in (_YEARS, _WEEKS))
    if years and weeks and first == years[0] and any(week_in(row[weeks[0]]) for row in sample):
        return (weeks[0],)
    return (years[0], weeks[0]) if years and weeks and first in (years[0], weeks[0]) else (first,)


def require_plainly_time(table: Table, columns: tuple[int, ...]) -> None:
    """A first column of serial numbers or populations must not pass for the time while another has a better claim."""

    def has_dates(at: int) -> bool:
        return all(week_in(row[at]) or any(date_in(row[at], order) for order in ORDERS) for row in table.rows[:5])

    name = table.header[columns[0]]
    if len(columns) == 2 or folded(name) == "t" or re.search(_TIME_WORDS, folded(name)) or has_dates(columns[0]):
        return
    for at, other in enumerate(table.header):
        if has_dates(at) or re.fullmatch(f"({_TIME_WORDS})s?", folded(other)):
            message = f"in {table.name}, the time could be '{name}' or '{other}'"
            raise InputError("E303", message, f'Say which, as in: --time "{other}"')


@dataclass(frozen=True)
class Timeline:
    times: list[float] | list[datetime.date]  # for each row
    description: str


def timeline(table: Table, columns: tuple[int, ...], needs_days: bool = True) -> Timeline:
    """Without `needs_days`, only the gaps between weeks matter, and not the days on which they fall."""
    at = columns[-1]
    for row, cells in enumerate(table.rows):
        if any(is_missing(cells[column]) for column in columns):
            raise InputError("E303", "this row has no time", "Fill it in, or remove the row.", table.span(row, at))
    name = " and ".join(f"'{table.header[column]}'" for column in columns)
    if len(columns) == 2 or week_in(table.rows[0][at]):
        return _weeks(table, columns, name, needs_days)
    if any(date_in(table.rows[0][at], order) for order in ORDERS):
        return _dates(table, at, name)
    if calendars.is_partial(table.rows[0][at]):
        hint = "Write a plain number, or a date with its year in full: 2020-01-20, Jan 2020 or 2020-W03."
        raise table.refusal(0, at, "is neither a number nor a whole date", hint)
    numbers = table.numbers(at)
    if folded(table.header[at]).startswith("dat") or "date" in folded(table.header[at]).split():
        if ((numbers > 10_000) & (numbers < 80_000) & (numbers % 1 == 0)).all():
            days = [_SPREADSHEET_ZERO + datetime.timedelta(serial) for serial in numbers.tolist()]
            return Timeline(days, f"{name}, as a spreadsheet's day numbers")
        packed = [date_in(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cells[at]), "dmy") for cells in table.rows]
        if packed[0] and None in packed:
            raise table.refusal(packed.index(None), at, "is not a date", "Write year-month-day: 1978-01-22.")
        if packed[0]:
            return Timeline([date for date in packed if date], f"{name}, as dates")
    return Timeline(numbers.tolist(), name)


def _dates(table: Table, at: int, name: str) -> Timeline:
    cells = {row[at] for row in table.every_row}
    counts = {order: sum(date_in(cell, order) is not None for cell in cells) for order in ORDERS}
    orders = [order for order in ORDERS if order == table.choices.dates] or [
        o for o in ORDERS if counts[o] == max(counts.values())
    ]
    readings = [[date_in(row[at], order) for row in table.rows] for order in orders]
    if None in readings[0]:
        raise table.refusal(readings[0].index(None), at, "is not a date", "Write year-month-day: 1978-01-22.")
    # Nobody who puts the month first writes a date with points.
    if readings[0] != readings[-1] and table.rows[0][at].count(".") < 2:
        row = next(row for row, (first, second) in enumerate(zip(*readings, strict=True)) if first != second)
        raise table.refusal(row, at, "could have the day or the month first", "Say which: --dates dmy, or --dates mdy")
    matters = any(date_in(row[at], "dmy") != date_in(row[at], "mdy") for row in table.rows)
    order = {"dmy": ", with the day first", "mdy": ", with the month first"}[orders[0]] * matters
    dates = [date for date in readings[0] if date]
    if not table.choices.dates and _may_start_with_year([row[at] for row in table.rows], dates):
        hint = "Write the year in full, as in 2020-03-04. If it does come last, say --dates dmy or --dates mdy."
        raise table.refusal(0, at, "could have the year first or last", hint)
    return Timeline(dates, f"{name}, as dates{order}")


def _may_start_with_year(cells: list[str], dates: list[datetime.date]) -> bool:
    """20-03-01, 20-03-02 ... are more likely days in a row than the 20th of March in every year."""
    other = [date_in(f"20{cell}", "dmy") if re.fullmatch(r"\d\d([-/.]\d\d){2}", cell) else None for cell in cells]
    days = [day for day in other if day]
    return len(days) == len(cells) and 10 * (max(days) - min(days)) < max(dates) - min(dates)


def week_of(cells: tuple[str, ...], columns: tuple[int, ...]) -> tuple[int, int] | None:
    return week_in("-W".join(cells[column].lstrip("Ww") for column in columns))


def _weeks(table: Table, columns: tuple[int, ...], name: str, needs_days: bool) -> Timeline:
    at, weeks = columns[-1], [week_of(cells, columns) for cells in table.rows]
    every = (week for cells in table.every_row if (week := week_of(cells, columns)))
    systems = [s for s in calendars.SYSTEMS if s == table.choices.weeks] or calendars.systems_for(every) or ["iso"]
    readings = [[week and calendars.week_end(*week, system) for week in weeks] for system in systems]
    if None in readings[0]:
        hint = "Write weeks like 2020-W05. Only some years have a week 53, and not the same ones in ISO and CDC weeks."
        raise table.refusal(readings[0].index(None), at, f"is no {systems[0].upper()} week", hint)
    first, second = ([date for date in reading if date] for reading in (readings[0], readings[-1]))
    has_same_gaps = [b - a for a, b in pairwise(first)] == [b - a for a, b in pairwise(second)]
    if first != second and (needs_days or not has_same_gaps):
        fault = f"ends on {first[0]} as an ISO week, but on {second[0]} as a CDC week"
        raise table.refusal(0, at, fault, "Say which they are: --weeks iso, or --weeks cdc", "E303")
    return Timeline(first, f"{name}, as {systems[0].upper()} weeks, each at its last day")
