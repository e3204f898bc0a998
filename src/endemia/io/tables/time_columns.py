"""Which columns of a table hold the time, and what their headings say of it."""

import re
from dataclasses import replace

from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.calendars import (
    ORDERS,
    SYSTEMS,
    System,
    date_in,
    days_in,
    is_partial,
    season_in,
    week_in,
)
from endemia.io.tables.cells import folded, is_number
from endemia.io.tables.table import Table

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
_YEAR_AND_WEEK = re.compile(r"((?:19|20)\d\d)[-/_]?([0-5]\d)")


def time_columns(table: Table, named: str | None) -> tuple[int, ...]:
    """One column, or a year with a week, a month, or a month and a day. By default the first that holds times."""
    if named is not None:
        return columns_named(table, named)
    sample = table.every_row[:20]
    seasons = [at for at in range(len(table.header)) if has_seasons(table, at)]
    parts = calendar_columns(table)
    timely = [
        at for at in range(len(table.header)) if at not in seasons and any(looks_like_time(row[at]) for row in sample)
    ]
    first = timely[0] if timely else 0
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
    units = [unit_named(table.header[at]) for at in columns]
    if None not in units:  # the year comes first
        columns.sort(key=lambda at: -list(_UNITS).index(str(unit_named(table.header[at]))))
    else:
        columns.sort(key=lambda at: unit_named(table.header[at]) != "years")
    return tuple(columns)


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
    if has_seasons(table, columns[0]):
        return
    if len(columns) > 1 or folded(name) == "t" or re.search(_TIME_WORDS, folded(name)) or has_dates(columns[0]):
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
    if found and _names_months(name):
        return f"{found[1]}-{found[2]}"
    return f"{found[1]}-W{found[2]}" if found and _names_weeks(name) else cell


def with_weeks_spelt_out(table: Table) -> Table:
    if not any(_names_weeks(name) or _names_months(name) for name in table.header):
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
    return is_named or not may_be_months or (len(cells) > 1 and not _names_months(name))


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
    words = set(" ".join(_words(table.header[at]) for at in columns).split())
    signs = {"iso": {"iso"}, "cdc": {"cdc", "mmwr"}}
    return [system for system in SYSTEMS if words & signs[system]]


def _names_weeks(name: str) -> bool:
    return bool(re.fullmatch(r"(year|epi|iso|mmwr|cdc|calendar|[-/ ])*week", folded(name)))


def _names_months(name: str) -> bool:
    return bool(re.fullmatch(r"(year|calendar|[-/ ])*month|yyyy[-/]?mm", folded(name)))


def _words(name: str) -> str:
    words = folded(re.sub(r"(?<=[a-z])(?=[A-Z])|[-.()\[\]]", " ", name)).split()
    return " ".join(
        word if _JOINED.sub("", word) or word in ("weekend", "weekday", "today") else " ".join(_JOINED.findall(word))
        for word in words
    )
