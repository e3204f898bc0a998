"""What a user can say about a table of observations, by flags, by arguments or in the model."""

import codecs
import datetime
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.calendars import ORDERS, SYSTEMS, month_in
from endemia.io.tables.cells import MARKS
from endemia.prose import listed
from endemia.units import DAYS_IN

# Pairs of a flag's name, with _ for -, and its value as text.
Settings: TypeAlias = tuple[tuple[str, str], ...]
Given: TypeAlias = str | float | datetime.timedelta | None
OF_A_SERIES = "interval", "labels", "absent", "zero"
OF_A_TABLE = "sheet", "encoding", "time", "time_unit", "decimal", "dates", "weeks", "season_start", *OF_A_SERIES
OF_A_FILE = "sheet", "encoding"  # another file in its place need not share these
PREVIOUS, PREVIOUS_VALUE = "previous", "previous-value"
_ALLOWED: dict[str, tuple[str, ...]] = {
    "labels": ("start", "middle", "end"),
    "absent": ("zero", "missing"),
    "time_unit": tuple(DAYS_IN),
    "decimal": MARKS,
    "dates": ORDERS,
    "weeks": SYSTEMS,
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
LENGTH = rf"(?:({_NUMBER})(?:\s*/\s*({_NUMBER}))?)?\s*(?:(hour|day|week|month|year)s?\b)?"


@dataclass(frozen=True)
class Choices:
    """What a file may leave open."""

    sheet: str | None = None
    decimal: str | None = None
    dates: str | None = None
    weeks: str | None = None
    encoding: str | None = field(default=None, kw_only=True)
    season_start: int | None = field(default=None, kw_only=True)  # a month

    def __post_init__(self) -> None:
        settings_of({"decimal": self.decimal, "dates": self.dates, "weeks": self.weeks})  # for its refusals
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            hint = "Name one such as cp1250 (Central European), cp1251 (Cyrillic), cp1252 (Western) or shift_jis."
            raise InputError("E013", f"there is no encoding '{self.encoding}'", hint) from None


@dataclass(frozen=True)
class Length:
    amount: float
    unit: str | None  # None for the model's own


def length_in(text: str) -> Length | None:
    """From 7, 1/52, '2 weeks' or 'month'. None unless it is finite and positive."""
    found = re.fullmatch(LENGTH, text.strip().lower())
    if not found or not found[0] or float(found[2] or 1) == 0:
        return None
    amount = float(found[1] or 1) / float(found[2] or 1)
    return Length(amount, found[3] and found[3] + "s") if 0 < amount < math.inf else None


def settings_of(given: Mapping[str, Given]) -> Settings:
    """Checked, as text, in a fixed order, and without those that are None."""
    return tuple((name, _checked(name, given[name])) for name in OF_A_TABLE if given.get(name) is not None)


def choices_of(settings: Mapping[str, str]) -> Choices:
    layout, month = map(settings.get, ("sheet", "decimal", "dates", "weeks")), settings.get("season_start")
    return Choices(*layout, encoding=settings.get("encoding"), season_start=_month(month) if month else None)


def _month(text: str) -> int:
    """Zero if it is none."""
    return int(text) if re.fullmatch("0?[1-9]|1[0-2]", text) else month_in(text)


def _checked(name: str, value: Given) -> str:
    text = f"{value / datetime.timedelta(1):.15g} days" if isinstance(value, datetime.timedelta) else str(value)
    if name == "time_unit":
        text = text.removesuffix("s") + "s"
    if name in _ALLOWED and text not in _ALLOWED[name]:
        hint = f"Choose {listed(map(repr, _ALLOWED[name]), 'or')}."
    elif name == "season_start" and not _month(text):
        hint = "Give a month, by its English name or as 1 to 12."
    elif name == "interval" and text in ("wald", "profile", "bootstrap"):
        hint = f"That is what a count covers. For confidence intervals, write --intervals {text}."
    elif name == "interval" and text not in (PREVIOUS, PREVIOUS_VALUE) and not length_in(text):
        hint = f'Give {PREVIOUS}, {PREVIOUS_VALUE}, or a positive length such as 7 or "1 week".'
    else:
        return " ".join(text.split()) if name == "interval" else text.strip()
    raise InputError("E013", Hint("cannot use ", Flag(name.replace("_", "-")), f" {value}"), hint)
