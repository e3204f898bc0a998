"""Dates and weeks as people write them. A week, a month or a quarter stands for its last day."""

import calendar
import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

Order: TypeAlias = Literal["dmy", "mdy"]
System: TypeAlias = Literal["iso", "cdc"]

ORDERS: tuple[Order, Order] = ("dmy", "mdy")
SYSTEMS: tuple[System, System] = ("iso", "cdc")
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(r"[ T]\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]M)?(Z|[-+]\d\d:?\d\d)?$", re.I)
_WEEK = re.compile(
    r"(?P<year>\d{4})[-/ ]?(?:W|KW|week) ?(?P<week>\d\d?)|(?:W|KW|week) ?(?P<first>\d\d?)[-/, ]+(?P<then>\d{4})", re.I
)
_QUARTER = re.compile(r"(?P<year>\d{4})[-/ ]?Q(?P<quarter>[1-4])|Q(?P<first>[1-4])[-/ ]?(?P<then>\d{4})", re.I)
_DAYS = re.compile(r"(\d{4}-\d\d-\d\d)\s*(?:/|to|–)\s*(\d{4}-\d\d-\d\d)")  # as ISO 8601 and pandas write a period
_SEASON = re.compile(r"(\d{4}) ?[-/–] ?(\d\d|\d{4})")
_DURATION = re.compile(r"(-?\d+(?:\.\d+)?) days?(?:,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?")


def month_in(word: str) -> int:
    """Zero if it is none."""
    found = (at for at, name in enumerate(_MONTHS.split(), 1) if name.startswith(word.lower()))
    return next(found, 0) if len(word) > 2 else 0


def date_in(cell: str, order: Order, as_start: bool = False) -> datetime.date | None:
    """The time of day is dropped. `order` matters only where the year comes last and the month is a number.

    With `as_start`, a month, a quarter or a range of days stands for its first day.
    """
    if days := _DAYS.fullmatch(cell):
        return date_in(days[1 if as_start else 2], order)
    if quarter := _QUARTER.fullmatch(cell):
        month = 3 * int(quarter["quarter"] or quarter["first"]) - 2 * as_start
        return date_in(f"{quarter['year'] or quarter['then']}-{month:02}", order, as_start)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _CLOCK.sub("", cell))
    parts = re.split(r"[-/.,\s]+", text.strip(" ."))
    numbers = [int(part) for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    named = [month_in(part) for part in parts if part.isalpha()]
    if len(numbers) + len(named) != len(parts) or len(named) > 1 or not numbers:
        return None
    starts_with_year = len(parts[0]) == 4 and parts[0].isdigit()
    if len(parts) == 2 and max(numbers) > 999 and (named or re.fullmatch(r"\d{4}[-/]\d\d|\d\d/\d{4}", text)):
        year, month = max(numbers), named[0] if named else min(numbers)
        if not 1 <= month <= 12:
            return None
        return datetime.date(year, month, 1 if as_start else calendar.monthrange(year, month)[1])
    if len(parts) != 3 or not (starts_with_year or len(parts[2]) in (2, 4)) or (not named and " " in text.strip()):
        return None
    year, rest = (numbers[0], numbers[1:]) if starts_with_year else (numbers[-1], numbers[:-1])
    month, day = (named[0], rest[0]) if named else rest if starts_with_year or order == "mdy" else rest[::-1]
    try:
        return datetime.date(year if year > 99 else year + (1900 if year > 49 else 2000), month, day)
    except ValueError:
        return None


def days_in(cell: str) -> float | None:
    """Of a duration as pandas and R write one: '7 days', or '1 days 12:00:00'."""
    found = _DURATION.fullmatch(cell)
    return found and sum(float(part or 0) / per for part, per in zip(found.groups(), (1, 24, 1440, 86400), strict=True))


def frequency(years: Sequence[float]) -> int | None:
    """The periods in a year, if decimal years fall on the bounds of quarters, months or the like, however rounded."""
    if any(year % 1 for year in years):
        for count in (2, 3, 4, 6, 12, 13, 24, 26, 52, 365):
            if all(abs(year * count - round(year * count)) <= min(0.0051 * count, 0.07) for year in years):
                return count
    return None


def month_start(year: int, months: int) -> datetime.date:
    """So many months after New Year."""
    return datetime.date(year + months // 12, months % 12 + 1, 1)


def dates_of_years(years: Sequence[float]) -> list[datetime.date]:
    """The nearest days. But twelfths of a year are the calendar's months, so 2011.25 is 1 April."""
    if (count := frequency(years)) and 12 % count == 0:
        return [month_start(0, round(year * 12)) for year in years]
    days = (round(year % 1 * (365 + calendar.isleap(int(year)))) for year in years)
    return [datetime.date(int(year), 1, 1) + datetime.timedelta(day) for year, day in zip(years, days, strict=True)]


def season_in(cell: str) -> int | None:
    """The first year of 2000-01, 2000/01 or 2000-2001."""
    found = _SEASON.fullmatch(cell)
    return int(found[1]) if found and found[1] > "1000" and str(int(found[1]) + 1).endswith(found[2]) else None


def is_partial(cell: str) -> bool:
    """Jan-20 may be a month or a day, and 'Week 3' has no year."""
    found = re.fullmatch(r"([a-z]+)[-/. ]*\d{1,3}|\d\d?[-/. ]+([a-z]+)", cell.lower())
    word = found[1] or found[2] if found else ""
    return bool(month_in(word)) or word in ("day", "week", "wk", "month", "year")


def week_in(cell: str) -> tuple[int, int] | None:
    found = _WEEK.fullmatch(cell)
    return (int(found["year"] or found["then"]), int(found["week"] or found["first"])) if found else None


def week_end(year: int, week: int, system: System) -> datetime.date | None:
    import epiweeks

    try:
        end: datetime.date = epiweeks.Week(year, week, system).enddate()
    except ValueError:
        return None
    return end


def systems_for(weeks: Iterable[tuple[int, int]]) -> list[System]:
    """Those that have all these weeks. Of two, one that leaves no week 53 unreported between a week 52 and a week 1."""
    known = set(weeks)
    possible = [system for system in SYSTEMS if all(week_end(*week, system) for week in known)]
    skipped = [year for year, week in known if week == 52 and (year + 1, 1) in known and (year, 53) not in known]
    return [system for system in possible if not any(week_end(year, 53, system) for year in skipped)] or possible
