"""The times of a table's rows, and the columns that hold them: numbers, dates, weeks, months, quarters or seasons."""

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
    System,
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
from endemia.io.tables.cells import folded, is_missing, is_number, number_in
from endemia.io.tables.table import Table

_T = TypeVar("_T")
_NOT_A_DATE = "is not a date", "Write year-month-day: 1978-01-22."
_SPREADSHEET_ZERO = datetime.date(1899, 12, 30)
_PART_OF_YEAR = re.compile(r"(q|qtr|quarter|t|h|s)? ?0?([1-4]|i{1,3}|iv)", re.I)
CYCLES = {"weeks": 52, "months": 12}  # how many there are in most years
_NAME_THE_PERIOD = "Call that column week, month, quarter or half, whichever it holds; or give the periods as dates."
_TIME_WORDS = "time|date|hour|day|week|month|quarter|year"
_YEARS = "(mmwr |cdc |iso |epi )?year|jahr|année|año"
_WEEKS = "(mmwr |cdc |iso |epi )?week|woche|kw|semaine|semana"
_MONTHS, _DAYS = "month|monat|mois|mes", "day|tag|jour"
_QUARTERS, _HALVES = "(calendar )?(quarter|qtr|q|quartal|trimestre)( no| number)?", "half( ?year)?|semest(er|re)"
# Headers that run these words together, such as weekstartdate, are read as if they had spaces.
_JOINED = re.compile(
    "mmwr|cdc|iso|epi|year|quarter|month|week|wk|period|date|day|start(?:ing)?|beginning|beginn?|commencing|from|to|"
    "end(?:ing|ed)?|wochen|monats|anfang"
)
_UNITS = {
    "hours": "hours?|hrs?",
    "days": "days?|tage?|jours?|d[ií]as?",
    "weeks": "weeks?|wks?|wochen?|kw|semaines?|semanas?",
    "months": "months?|monate?|mois|mes(es)?",
    "years": "years?|yrs?|jahre?|années?|años?",
}
_STARTS = (
    r"start(s|ing)?|begin(s|ning)?|commencing|from|first day|w/c|^week of$|beginn|anfang|d[ée]but|inicio|^semaine du$"
)
_ENDS = r"end(s|ed|ing)?|to|until|last day|w/e"
_OF_WEEKS = re.compile(r"(year|epi|iso|mmwr|cdc|calendar|[-/ ])*week")
_OF_MONTHS = re.compile(r"(year|calendar|[-/ ])*month|yyyy[-/]?mm")
_YEAR_AND_WEEK = re.compile(r"((?:19|20)\d\d)[-/_]?([0-5]\d)")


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
    if is_surely_time(table.rows[0][at]):
        return _dates(table, at, name)
    if is_partial(table.rows[0][at]):
        hint = "Write a plain number, or a date with its year in full: 2020-01-20, Jan 2020 or 2020-W03."
        raise table.refusal(0, at, "is neither a number nor a whole date", hint)
    numbers, header = table.numbers(at), table.header[at]
    is_called_date = folded(header).startswith("dat") or "date" in folded(header).split()
    if is_called_date or end_named(header) or unit_named(header) in CYCLES:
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
    months = months_in_part(table, at)
    last = 12 // months if months else CYCLES["months" if _has_months(table, columns) else "weeks"]
    for above, below in pairwise(table.rows):
        before, after = (number_in(cells[at].lstrip("QqHh"), ".") or 0 for cells in (above, below))
        if above[year] == below[year] and before >= last > 2 and after == 1:
            mend = "give each row its calendar year" if months else f'use --time "{table.header[at]}"'
            message = f"'{table.header[at]}' goes from {above[at]} to 1 within the year {above[year]}, so the rows are"
            message += f" sorted. If that is a season which runs into the next year, {mend}."
            table.warn(Code.TIME_UNIT_IN_DOUBT, message)
            return


def _has_months(table: Table, columns: tuple[int, ...]) -> bool:
    is_month = unit_named(table.header[columns[-1]]) == "months" or month_in(table.rows[0][columns[-1]]) > 0
    return len(columns) == 3 or (len(columns) == 2 and is_month)


def _months(table: Table, columns: tuple[int, ...], name: str) -> Timeline:
    """From a year, a month and perhaps a day."""
    dates = []
    for year, month, *day in ([whole(cells[at]) for at in columns] for cells in table.rows):
        parts = [year, str(month_in(month) or month).zfill(2), *day]
        dates.append(date_in("-".join(parts), "dmy") if len(year) == 4 else None)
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
    likeliest = [order for order in ORDERS if counts[order] == max(counts.values())]
    orders = [order for order in ORDERS if order == table.choices.dates] or likeliest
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
    gap = max((b - a for a, b in pairwise(sorted(own))), default=366)
    for others, rival in _rivals(table, columns):
        apart = max(abs(a - b) for a, b in zip(own, _days(rival.times), strict=True))
        if _is_period(table, columns, line):
            agrees = not _is_period(table, others, rival) or apart < gap
        else:
            agrees = apart <= (rival.firsts is not None)  # ISO and CDC weeks end a day apart
        if not agrees:
            taken, other = (",".join(table.header[at] for at in part) for part in (columns, others))
            message = f"The time is taken from '{taken}', but '{other}' puts the rows at other dates."
            remedy = Hint("Say which is meant: ", Flag("time", other), " or ", Flag("time", taken), ".")
            table.warn(Code.TIME_COLUMN_IN_DOUBT, message, remedy)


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
    for others in filter(used.isdisjoint, found):
        try:
            line = timeline(quiet, others, needs_days=False)
        except InputError:
            continue
        if len(set(_days(line.times))) == len(table.rows):
            yield others, line


def time_columns(table: Table, named: str | None) -> tuple[int, ...]:
    """One column, or a year with a week, a month, or a month and a day. By default the first that holds times."""
    if named is not None:
        return columns_named(table, named)
    sample = table.every_row[:20]
    seasons = [at for at in range(len(table.header)) if has_seasons(table, at)]
    parts = calendar_columns(table)
    timely = (at for at in range(len(table.header)) if any(looks_like_time(row[at]) for row in sample))
    first = next((at for at in timely if at not in seasons), 0)
    if seasons and seasons[0] <= first and not parts[1:]:
        # Beside weeks or dates, a season only groups the rows.
        is_finer = names_quarters(table.header[first]) or unit_named(table.header[first])
        if not is_finer and not any(is_surely_time(row[first]) for row in sample):
            return (seasons[0],)
    if parts and names_quarters(table.header[first]):
        first = parts[0]
    if first not in parts:
        return (first,)
    if first == parts[0] and any(is_surely_time(row[parts[-1]]) for row in sample):
        return (parts[-1],)
    return (first,) if any(is_surely_time(row[first]) for row in sample) else parts


def columns_named(table: Table, named: str) -> tuple[int, ...]:
    """One column, or up to three with commas between."""
    names = [named] if folded(named) in map(folded, table.header) else named.split(",", 2)
    columns = [table.position(name.strip()) for name in names]
    units = {at: unit_named(table.header[at]) for at in columns}
    if None in units.values():  # the year comes first
        return tuple(sorted(columns, key=lambda at: units[at] != "years"))
    return tuple(sorted(columns, key=lambda at: -list(_UNITS).index(str(units[at]))))


def calendar_columns(table: Table) -> tuple[int, ...]:
    """The column called year, if there is one, and those that divide it most finely."""
    years, weeks, months, days = (
        [at for at, name in enumerate(table.header) if re.fullmatch(known, _words(name))][:1]
        for known in (_YEARS, _WEEKS, _MONTHS, _DAYS)
    )
    others = (at for at in range(len(table.header)) if at not in years and months_in_part(table, at))
    finer = weeks or (months and months + days) or list(others)[:1]
    return (*years, *finer) if years else ()


def require_plainly_time(table: Table, columns: tuple[int, ...]) -> None:
    """A first column of serial numbers or populations must not pass for the time while another has a better claim."""

    def has_dates(at: int) -> bool:
        return all(is_surely_time(row[at]) for row in table.rows[:5])

    name = table.header[columns[0]]
    is_named = folded(name) == "t" or re.search(_TIME_WORDS, folded(name))
    if len(columns) > 1 or is_named or has_seasons(table, columns[0]) or has_dates(columns[0]):
        return
    for at, other in enumerate(table.header):
        if has_dates(at) or re.fullmatch(f"({_TIME_WORDS})s?", folded(other)):
            message = f"in {table.name}, the time could be '{name}' or '{other}'"
            raise InputError("E303", message, Hint("Say which, as in: ", Flag("time", other)))


def both_ends(table: Table, columns: tuple[int, ...]) -> tuple[int, int] | None:
    """The columns of each row's start and end, if the time is one of such a pair: start_date and end_date."""
    if len(columns) == 2 and is_surely_time(table.rows[0][columns[0]]):
        return columns[0], columns[1]
    if len(columns) > 1 or not end_named(table.header[columns[0]]):
        return None

    def stem(at: int) -> list[str]:
        return re.sub(rf"\b({_STARTS}|{_ENDS})\b", "", _words(table.header[at])).split()

    alike = [at for at in range(len(table.header)) if stem(at) == stem(columns[0])]
    starts, ends = ([at for at in alike if end_named(table.header[at]) == end] for end in ("start", "end"))
    return (starts[0], ends[0]) if len(starts) == len(ends) == 1 else None


def week_spelt_out(name: str, cell: str) -> str:
    """In a column of weeks, 2020-05 is no month and 202005 no number. Nor is it one in a column of months."""
    found = _YEAR_AND_WEEK.fullmatch(cell)
    if found and _OF_MONTHS.fullmatch(folded(name)):
        return f"{found[1]}-{found[2]}"
    return f"{found[1]}-W{found[2]}" if found and _OF_WEEKS.fullmatch(folded(name)) else cell


def with_weeks_spelt_out(table: Table) -> Table:
    if not any(_OF_WEEKS.fullmatch(folded(name)) or _OF_MONTHS.fullmatch(folded(name)) for name in table.header):
        return table
    rows = tuple(tuple(map(week_spelt_out, table.header, cells)) for cells in table.rows)
    return replace(table, rows=rows, every_row=rows)


def looks_like_time(cell: str) -> bool:
    return is_number(cell) or is_partial(cell) or is_surely_time(cell)


def is_surely_time(cell: str) -> bool:
    return bool(week_in(cell)) or days_in(cell) is not None or any(date_in(cell, order) for order in ORDERS)


def names_quarters(name: str) -> bool:
    return bool(re.fullmatch(_QUARTERS, _words(name)))


def has_seasons(table: Table, at: int) -> bool:
    """2011-12 alone may be a month, but not under 2010-11."""
    name, cells = table.header[at], {row[at] for row in table.every_row if row[at][:1].isdigit()}
    if not cells or not all(map(season_in, cells)):
        return False
    may_be_months = all(date_in(cell, "dmy") for cell in cells)
    is_named = bool(table.choices.season_start or re.search("season|saison", folded(name)))
    return is_named or not may_be_months or (len(cells) > 1 and not _OF_MONTHS.fullmatch(folded(name)))


def unit_named(name: str) -> str | None:
    """The unit of time in a header such as 'Week no.', 'time (days)' or 'day of year', but not '4-week period'."""
    words = re.split(r" (?:since|after|post) ", _words(name))[0]
    for word in () if re.search(r"\d|\b(two|four|bi|half|period)\b", words) else words.split():
        for unit, spellings in _UNITS.items():
            if re.fullmatch(f"(abs|epi|iso|mmwr|melde|kalender)?({spellings})(num|number|no|nr)?", word):
                return unit
    return None


def end_named(name: str) -> str | None:
    """'start' or 'end', if a header says which end of a period it holds. 'Days since start' does not."""
    words = re.split(r"(?<=\w) (?:since|after|from|to|until) (?=\w)", _words(name))[0]
    found = [end for end, sign in (("start", _STARTS), ("end", _ENDS)) if re.search(rf"\b({sign})\b", words)]
    return found[0] if len(found) == 1 else None


def months_in_part(table: Table, at: int) -> int:
    """3 for a column of quarters and 6 for one of half-years, by its header or its cells. Otherwise 0."""
    cells = {row[at].upper() for row in table.every_row if any(map(str.isdigit, row[at]))}
    if len(cells) > 1 and cells <= {"Q1", "Q2", "Q3", "Q4"}:
        return 3
    name = table.header[at]
    if len(name) == 1 and not cells <= {*"1234"}:  # Q is also those in quarantine
        return 0
    return 3 if names_quarters(name) else 6 if re.fullmatch(_HALVES, _words(name)) or cells == {"H1", "H2"} else 0


def systems_named(table: Table, columns: tuple[int, ...]) -> list[System]:
    """'Epi week' names neither: it is the CDC's in the Americas, and ISO's in much of the world."""
    words = " ".join(_words(table.header[at]) for at in columns).split()
    return [system for system in SYSTEMS if system in words or (system == "cdc" and "mmwr" in words)]


def _words(name: str) -> str:
    words = folded(re.sub(r"(?<=[a-z])(?=[A-Z])|[-.()\[\]]", " ", name)).split()
    return " ".join(
        word if _JOINED.sub("", word) or word in ("weekend", "weekday", "today") else " ".join(_JOINED.findall(word))
        for word in words
    )
