"""Dates and weeks as people write them. A week or a month stands for its last day."""

import calendar
import datetime
import re
from collections.abc import Iterable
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


def _month(word: str) -> int:
    """Zero if it is none."""
    return next(
        (at for at, name in enumerate(_MONTHS.split(), 1) if len(word) > 2 and name.startswith(word.lower())), 0
    )


def date_in(cell: str, order: Order, as_start: bool = False) -> datetime.date | None:
    """The time of day is dropped. `order` matters only where the year comes last and the month is a number.

    With `as_start`, a month stands for its first day.
    """
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _CLOCK.sub("", cell))
    parts = re.split(r"[-/.,\s]+", text.strip(" ."))
    numbers = [int(part) for part in parts if part.isascii() and part.isdigit() and len(part) <= 4]
    named = [_month(part) for part in parts if part.isalpha()]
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


def is_partial(cell: str) -> bool:
    """Jan-20 may be a month or a day, and 'Week 3' has no year."""
    found = re.fullmatch(r"([a-z]+)[-/. ]*\d{1,3}|\d\d?[-/. ]+([a-z]+)", cell.lower())
    word = found[1] or found[2] if found else ""
    return bool(_month(word)) or word in ("day", "week", "wk", "month", "year")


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
