"""From a table's own times to the model's. A place is a number in the table's unit, or a date's ordinal."""

import datetime
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from endemia.errors import InputError
from endemia.io.tables.settings import Length
from endemia.ir.expression import Number
from endemia.model.definition import Model
from endemia.prose import number
from endemia.results import Array
from endemia.units import DAYS_IN

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTH = float(DAYS_IN["months"])


def _days(places: Array) -> Array:
    return (np.floor(places) - _EPOCH).astype("int64").astype("datetime64[D]")


def _places(dates: Array) -> Array:
    return np.asarray(dates.astype("datetime64[D]").astype(float) + _EPOCH)


@dataclass(frozen=True)
class Step:
    """A distance between places. One of whole calendar months has their mean length as its `size`."""

    size: float
    months: int = 0

    @classmethod
    def of_months(cls, months: int) -> "Step":
        return cls(months * _MONTH, months)

    def after(self, places: Array, count: ArrayLike = 1) -> Array:
        """A month after the last day of one is the last day of the next."""
        if not self.months:
            return np.asarray(places + self.size * np.asarray(count))
        month = _days(places).astype("datetime64[M]")
        later = month + self.months * np.asarray(count)
        last = _places(later + 1) - 1
        is_last = places == _places(month + 1) - 1
        return np.where(is_last, last, np.minimum(places - _places(month) + _places(later), last))


@dataclass(frozen=True)
class HalfStep(Step):
    """From the opening of an interval of this size to the date in its middle, and back."""

    def after(self, places: Array, count: ArrayLike = 1) -> Array:
        """`count` is 1 or -1. Months, quarters and years open with a month, whichever day is called their middle."""
        moved = np.asarray(places + (self.size + 1) // 2 * np.asarray(count))
        if not self.months or np.all(np.asarray(count) > 0):
            return moved
        within = places if self.months == 1 else moved + _MONTH / 2
        return _places(_days(within).astype("datetime64[M]")) - 1


def month_numbers(places: Array) -> Array | None:
    """Of dates that all fall on the same day of a month, or all on the last. Otherwise None."""
    months = _days(places).astype("datetime64[M]")
    is_monthly = any(np.ptp(places - _places(edge)) == 0 for edge in (months, months + 1))
    return months.astype(float) if is_monthly else None


@dataclass(frozen=True)
class Clock:
    unit: str | None  # of places
    model_unit: str | None
    is_dated: bool = False
    origin: int | None = 0  # the place of time 0, or None if dates are decimal years

    @classmethod
    def for_dates(cls, model: Model) -> "Clock":
        """Until the model has a start, only lengths mean anything."""
        if isinstance(model.start, datetime.date):
            return cls("days", model.time_unit, True, model.start.toordinal())
        return cls("days", model.time_unit, True, None if isinstance(model.start, Number) else 0)

    @cached_property
    def scale(self) -> Fraction:
        """The model's time in one unit of places."""
        return DAYS_IN[self.unit] / DAYS_IN[self.model_unit] if self.unit and self.model_unit else Fraction(1)

    def times(self, places: Array) -> Array:
        if self.origin is not None:
            return np.asarray((places - self.origin) * self.scale.numerator / self.scale.denominator)
        year = _days(places).astype("datetime64[Y]")
        return np.asarray(year.astype(float) + 1970 + (places - _places(year)) / (_places(year + 1) - _places(year)))

    def places(self, times: Array) -> Array:
        if self.origin is not None:
            found = times * self.scale.denominator / self.scale.numerator + self.origin
        else:
            year = (np.floor(times) - 1970).astype("int64").astype("datetime64[Y]")
            found = _places(year) + times % 1 * (_places(year + 1) - _places(year))
        return np.asarray(np.where(self.is_dated & (np.abs(found - np.round(found)) < 1e-7), np.round(found), found))

    def dates(self, places: Array) -> tuple[datetime.date, ...]:
        """The nearest day to each, or nothing if the table had no dates."""
        ordinals = np.clip(np.round(places), 1, datetime.date.max.toordinal()).astype(int).tolist()
        return tuple(map(datetime.date.fromordinal, ordinals)) if self.is_dated else ()

    def step(self, length: Length) -> Step:
        unit = length.unit or self.model_unit
        if unit and not self.unit:
            hint = f"Say what the model counts time in, for example: time {unit}"
            raise InputError("E204", f"an interval in {unit} needs the model to have a unit of time", hint)
        if not (unit and self.unit):
            return Step(length.amount)
        if self.is_dated and length.amount * DAYS_IN[unit] > 1000 * DAYS_IN["years"]:
            raise InputError("E013", "this interval is too long for a table of dates", "Give one under 1000 years.")
        months = length.amount * {"months": 1, "years": 12}.get(unit, 0)
        if self.is_dated and months >= 1 and abs(months - round(months)) < 1e-9:
            return Step.of_months(round(months))
        ratio = DAYS_IN[unit] / DAYS_IN[self.unit]
        return Step(length.amount * ratio.numerator / ratio.denominator)

    def length_text(self, step: Step) -> str:
        size, unit = step.size, self.unit or "time units"
        if step.months:
            size, unit = (step.months, "months") if step.months % 12 else (step.months // 12, "years")
        elif self.unit and size % 1 and abs((days := size * DAYS_IN[self.unit]) - round(days)) < 1e-3 * days:
            size, unit = round(days), "days"
        return f"{number(size)} {unit.removesuffix('s') if size == 1 else unit}"

    def text(self, place: float) -> str:
        return str(self.dates(np.array([place]))[0]) if self.is_dated else f"{place + 0.0:.10g}"
