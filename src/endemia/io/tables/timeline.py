"""The times of a table's rows: numbers, dates, epidemiological weeks, months, quarters or seasons."""

import datetime
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import TypeVar

from endemia.diagnostics import Code
from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.calendars import (
    ORDERS,
    SYSTEMS,
    date_in,
    days_in,
    is_partial,
    month_in,
    month_start,
    season_in,
    systems_for,
    week_end,
    week_in,
)
from endemia.io.tables.cells import folded, is_missing, number_in
from endemia.io.tables.table import Table
from endemia.io.tables.time_columns import (
    both_ends,
    calendar_columns,
    end_named,
    has_seasons,
    is_surely_time,
    months_in_part,
    systems_named,
    unit_named,
)

_T = TypeVar("_T")
_NOT_A_DATE = "is not a date", "Write year-month-day: 1978-01-22."
_SPREADSHEET_ZERO = datetime.date(1899, 12, 30)
_PART_OF_YEAR = re.compile(r"(q|qtr|quarter|t|h|s)? ?0?([1-4]|i{1,3}|iv)", re.I)
CYCLES = {"weeks": 52, "months": 12}  # how many there are in most years
_NAME_THE_PERIOD = "Call that column week, month, quarter or half, whichever it holds; or give the periods as dates."


@dataclass(frozen=True)
class Timeline:
    times: list[float] | list[datetime.date]  # for each row
    description: str
    unit: str | None = None  # of numbers, if the header or the cells name it
    firsts: list[datetime.date] | None = None  # if each time names a longer period, the day on which that begins
    wraps: bool = False  # whether the numbers began again at New Year, and were counted on


def timeline(table: Table, columns: tuple[int, ...], needs_days: bool = True) -> Timeline:
    """Without `needs_days`, only the gaps between weeks matter, and not the days on which they fall."""
    at = columns[-1]
    for row, cells in enumerate(table.rows):
        if any(is_missing(cells[column]) for column in columns):
            raise InputError("E303", "this row has no time", "Fill it in, or remove the row.", table.span(row, at))
    name = " and ".join(f"'{table.header[column]}'" for column in columns)
    if len(columns) > 1 and is_surely_time(table.rows[0][columns[0]]):
        return timeline(table, columns[-1:], needs_days)
    if len(columns) == 2:
        _warn_of_seasons(table, columns)
    if len(columns) == 1 and has_seasons(table, at):
        return _seasons(table, at, name)
    if len(columns) == 2 and (months := months_in_part(table, at)):
        return _parts_of_years(table, columns, name, months)
    if len(columns) == 2 and unit_named(table.header[at]) == "days":
        return _days_of_years(table, columns, name)
    if _has_months(table, columns):
        return _months(table, columns, name)
    if len(columns) > 1 or week_in(table.rows[0][at]):
        return _weeks(table, columns, name, needs_days)
    if days_in(table.rows[0][at]) is not None:
        days = _each(table, at, map(days_in, table.column(at)), "is not a duration", "Write it like the first: 7 days.")
        return Timeline(days, f"{name}, as durations", "days")
    if any(date_in(table.rows[0][at], order) for order in ORDERS):
        return _dates(table, at, name)
    if is_partial(table.rows[0][at]):
        hint = "Write a plain number, or a date with its year in full: 2020-01-20, Jan 2020 or 2020-W03."
        raise table.refusal(0, at, "is neither a number nor a whole date", hint)
    numbers = table.numbers(at)
    header = table.header[at]
    if (
        folded(header).startswith("dat")
        or "date" in folded(header).split()
        or end_named(header)
        or unit_named(header) in CYCLES
    ):
        if ((numbers > 10_000) & (numbers < 80_000) & (numbers % 1 == 0)).all():
            dates = [_SPREADSHEET_ZERO + datetime.timedelta(serial) for serial in numbers.tolist()]
            return Timeline(dates, f"{name}, as a spreadsheet's day numbers")
        packed = [date_in(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cells[at]), "dmy") for cells in table.rows]
        if packed[0]:
            return Timeline(_each(table, at, packed, *_NOT_A_DATE), f"{name}, as dates")
    unit = unit_named(table.units[at] if table.units else "") or unit_named(table.header[at])
    if counted_on := _unwrapped(numbers.tolist(), unit):
        return Timeline(counted_on, f"{name}, counted on past New Year", unit or "weeks", wraps=True)
    return Timeline(numbers.tolist(), name, unit)


def with_year(table: Table, at: int, line: Timeline, start: datetime.date) -> Timeline:
    """Weeks or months that wrap, in the season that begins at or next after `start`."""
    numbers, unit = [int(one) for one in table.numbers(at)], str(line.unit)
    order = sorted(range(len(numbers)), key=line.times.__getitem__)
    first_end = datetime.date(start.year, 1, 7) + datetime.timedelta(numbers[order[0]] * 365 / CYCLES[unit])
    year = start.year + (first_end < start)
    years = accumulate((numbers[b] < numbers[a] for a, b in pairwise(order)), initial=year)
    rows = tuple((str(own), str(numbers[row])) for row, own in sorted(zip(order, years, strict=True)))
    header = " ".join([*systems_named(table, (at,)), "year"]), unit
    found = timeline(replace(table, header=header, rows=rows, every_row=rows), (0, 1))
    return replace(found, description=f"'{table.header[at]}', from {year} on past New Year")


def whole(cell: str) -> str:
    """A year, month or week that was saved as 3.0 is 3."""
    value = number_in(cell, ".")
    return str(int(value)) if value is not None and value % 1 == 0 else cell


def _each(table: Table, at: int, read: Iterable[_T | None], fault: str, hint: str) -> list[_T]:
    """What was read from each row. The first that could not be read is refused."""
    if None in (found := list(read)):
        raise table.refusal(found.index(None), at, fault, hint)
    return [one for one in found if one is not None]


def _unwrapped(numbers: list[float], unit: str | None) -> list[float] | None:
    """51, 52, 1, 2 are 51 to 54, whichever way up the table is."""
    cycle = CYCLES.get(unit or "weeks", 0)
    if len(numbers) < 3 or not all(1 <= one <= cycle + (cycle == 52) and one % 1 == 0 for one in numbers):
        return None
    for direction in (1, -1):
        rows = numbers[::direction]
        steps = [b - a + max(cycle, a) * (b < a) for a, b in pairwise(rows)]
        wraps = [step for step, (a, b) in zip(steps, pairwise(rows), strict=True) if b < a]
        if len(set(rows)) < len(rows):
            # Whole years, one under another, may as well be those of two places.
            is_wrapped = set(steps) == {1} and (rows[0] > 1 or rows[-1] < cycle)
        else:
            # Sorting would leave a hole in the middle; counting on must not leave a larger one.
            is_wrapped = len(wraps) == 1 and rows[-1] < rows[0] and wraps[0] <= (rows[0] - rows[-1] if unit else 1)
        if is_wrapped:
            return list(accumulate(steps, initial=rows[0]))[::direction]
    return None


def _warn_of_seasons(table: Table, columns: tuple[int, ...]) -> None:
    year, at = columns
    last = CYCLES["months" if _has_months(table, columns) else "weeks"]
    if months := months_in_part(table, at):
        last = 12 // months
    for above, below in pairwise(table.rows):
        before, after = (number_in(cells[at].lstrip("QqHh"), ".") or 0 for cells in (above, below))
        if above[year] == below[year] and before >= last > 2 and after == 1:
            mend = "give each row its calendar year" if months else f'use --time "{table.header[at]}"'
            table.warn(
                Code.TIME_UNIT_IN_DOUBT,
                f"'{table.header[at]}' goes from {above[at]} to 1 within the year {above[year]}, so the rows are "
                f"sorted. If that is a season which runs into the next year, {mend}.",
            )
            return


def _has_months(table: Table, columns: tuple[int, ...]) -> bool:
    second = columns[-1] if len(columns) == 2 else None
    is_month = second is not None and (unit_named(table.header[second]) == "months" or month_in(table.rows[0][second]))
    return len(columns) == 3 or bool(is_month)


def _month_of(cells: tuple[str, ...], columns: tuple[int, ...]) -> datetime.date | None:
    """From a year, a month and perhaps a day."""
    year, month, *day = (whole(cells[at]) for at in columns)
    parts = [year, str(month_in(month) or month).zfill(2), *day]
    return date_in("-".join(parts), "dmy") if len(year) == 4 else None


def _months(table: Table, columns: tuple[int, ...], name: str) -> Timeline:
    dates = (_month_of(cells, columns) for cells in table.rows)
    hint = "Write the year in full, and the month as 1 to 12 or by its English name."
    lasts = _each(table, columns[-1], dates, "makes no date with the rest of its row", hint)
    if len(columns) == 3:
        return Timeline(lasts, f"{name}, as dates")
    return Timeline(lasts, f"{name}, as months, each at its last day", firsts=[date.replace(day=1) for date in lasts])


def _periods(firsts: list[datetime.date], months: int, description: str) -> Timeline:
    lasts = [month_start(first.year, first.month - 1 + months) - datetime.timedelta(1) for first in firsts]
    return Timeline(lasts, f"{description}, each at its last day", firsts=firsts)


def _year(table: Table, row: int, at: int) -> int:
    if not re.fullmatch(r"[1-8]\d{3}", year := whole(table.rows[row][at]), re.ASCII):
        raise table.refusal(row, at, "is not a year", "Write each row's calendar year in full, as in 2020.")
    return int(year)


def _parts_of_years(table: Table, columns: tuple[int, ...], name: str, months: int) -> Timeline:
    firsts, noun = [], "quarter" if months == 3 else "half-year"
    for row, cells in enumerate(table.rows):
        found = _PART_OF_YEAR.fullmatch(whole(cells[columns[1]]))
        part = ["1", "2", "3", "4", "i", "ii", "iii", "iv"].index(found[2].lower()) % 4 if found else 12
        if part * months >= 12:
            raise table.refusal(row, columns[1], f"is not a {noun}", f"Number them from 1 to {12 // months}.")
        firsts.append(month_start(_year(table, row, columns[0]), part * months))
    return _periods(firsts, months, f"{name}, as {noun}s of the calendar year")


def _days_of_years(table: Table, columns: tuple[int, ...], name: str) -> Timeline:
    dates = []
    for row, day in enumerate(table.numbers(columns[1]).tolist()):
        first = month_start(_year(table, row, columns[0]), 0)
        if day not in range(1, (month_start(first.year, 12) - first).days + 1):
            raise table.refusal(row, columns[1], "is not a day of its year", "Number the days from 1 January.")
        dates.append(first + datetime.timedelta(day - 1))
    return Timeline(dates, f"{name}, as days of the year")


def _seasons(table: Table, at: int, name: str) -> Timeline:
    years = _each(table, at, map(season_in, table.column(at)), "is not a season", "Write it like the others: 2019-20.")
    if not (month := table.choices.season_start):
        hint = Hint("Say in which month its twelve months begin, as in: ", Flag("season-start", "July"))
        raise table.refusal(0, at, "is a season that runs from one year into the next", hint, "E303")
    return _periods([month_start(year, month - 1) for year in years], 12, f"{name}, as seasons")


def _either(words: str, flag: str, values: tuple[str, str]) -> Hint:
    return Hint(words, Flag(flag, values[0]), ", or ", Flag(flag, values[1]))


def _dates(table: Table, at: int, name: str) -> Timeline:
    cells = {row[at] for row in table.every_row}
    counts = {order: sum(date_in(cell, order) is not None for cell in cells) for order in ORDERS}
    orders = [order for order in ORDERS if order == table.choices.dates] or [
        o for o in ORDERS if counts[o] == max(counts.values())
    ]
    readings = [[date_in(row[at], order) for row in table.rows] for order in orders]
    dates = _each(table, at, readings[0], *_NOT_A_DATE)
    # Nobody who puts the month first writes a date with points.
    if readings[0] != readings[-1] and table.rows[0][at].count(".") < 2:
        row = next(row for row, (first, second) in enumerate(zip(*readings, strict=True)) if first != second)
        raise table.refusal(row, at, "could have the day or the month first", _either("Say which: ", "dates", ORDERS))
    matters = any(date_in(row[at], "dmy") != date_in(row[at], "mdy") for row in table.rows)
    order = {"dmy": ", with the day first", "mdy": ", with the month first"}[orders[0]] * matters
    if not table.choices.dates and _may_start_with_year(table.column(at), dates):
        hint = _either("Write the year in full, as in 2020-03-04. If it does come last, say ", "dates", ORDERS)
        raise table.refusal(0, at, "could have the year first or last", hint)
    firsts = [date_in(row[at], orders[0], as_start=True) or last for row, last in zip(table.rows, dates, strict=True)]
    if firsts != dates:
        return Timeline(dates, f"{name}, as periods, each at its last day", firsts=firsts)
    return Timeline(dates, f"{name}, as dates{order}")


def _may_start_with_year(cells: list[str], dates: list[datetime.date]) -> bool:
    """20-03-01, 20-03-02 ... are more likely days in a row than the 20th of March in every year."""
    other = [date_in(f"20{cell}", "dmy") if re.fullmatch(r"\d\d([-/.]\d\d){2}", cell) else None for cell in cells]
    days = [day for day in other if day]
    return len(days) == len(cells) and 10 * (max(days) - min(days)) < max(dates) - min(dates)


def _week_of(cells: tuple[str, ...], columns: tuple[int, ...]) -> tuple[int, int] | None:
    return week_in("-W".join(whole(cells[column]).lstrip("Ww") for column in columns))


def _weeks(table: Table, columns: tuple[int, ...], name: str, needs_days: bool) -> Timeline:
    at, weeks = columns[-1], [_week_of(cells, columns) for cells in table.rows]
    every = {week for cells in table.every_row if (week := _week_of(cells, columns))}
    named = [s for s in systems_named(table, columns) if all(week_end(*week, s) for week in every)]
    given = [s for s in SYSTEMS if s == table.choices.weeks]
    systems = given or named or systems_for(every) or ["iso"]
    is_unnamed = len(columns) == 2 and unit_named(table.header[at]) != "weeks" and table.rows[0][at][0] not in "Ww"
    if is_doubtful := is_unnamed and not any(week > 27 for _, week in every):
        message = f"'{table.header[at]}' is read as weeks of the year, but neither its name nor its numbers say so."
        table.warn(Code.TIME_UNIT_IN_DOUBT, f"{message} {_NAME_THE_PERIOD}")
    readings = [[week and week_end(*week, system) for week in weeks] for system in systems]
    hint = "Write weeks like 2020-W05. Only some years have a week 53, and not the same ones in ISO and CDC weeks."
    first = _each(table, at, readings[0], f"is no {systems[0].upper()} week", _NAME_THE_PERIOD if is_doubtful else hint)
    second = [date for date in readings[-1] if date]
    has_same_gaps = [b - a for a, b in pairwise(first)] == [b - a for a, b in pairwise(second)]
    if first != second and (needs_days or not has_same_gaps):
        if is_doubtful:
            raise table.refusal(0, at, "may not be a week", _NAME_THE_PERIOD, "E303")
        fault = f"ends on {first[0]} as an ISO week, but on {second[0]} as a CDC week"
        raise table.refusal(0, at, fault, _either("Say which they are: ", "weeks", SYSTEMS), "E303")
    description = f"{name}, as {systems[0].upper()} weeks, each at its last day"
    return Timeline(first, description, firsts=[last - datetime.timedelta(6) for last in first])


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
