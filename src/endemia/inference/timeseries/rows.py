"""The times of a table's rows: dates and units, any period that a row names, and the rows that are left out.

A place is a time as the table counts it: a number in the table's unit, or a date's ordinal. `Clock` turns places into
the model's times.
"""

import contextlib
import datetime
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from endemia import limits
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.io.tables.calendars import dates_of_years, frequency
from endemia.io.tables.reading import Where, rising_order, selected
from endemia.io.tables.settings import Length
from endemia.io.tables.table import Table
from endemia.io.tables.timeline import (
    CYCLES,
    Timeline,
    both_ends,
    columns_named,
    names_quarters,
    timeline,
    warn_of_rivals,
    with_year,
)
from endemia.ir.expression import Number
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import WHOLE_NUMBER
from endemia.prose import number
from endemia.results import Array
from endemia.units import DAYS_IN

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTH = float(DAYS_IN["months"])
# Months differ in length, and times such as 1944.019 are rounded: gaps this close to each other are the same gap.
SAME_GAP = 0.12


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
        if self.is_dated and months >= 1 and abs(months - round(months)) < WHOLE_NUMBER:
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


def _commonest(gaps: Array) -> float:
    ordered = np.sort(gaps)
    ends = np.searchsorted(ordered, ordered * (1 + SAME_GAP), "right")
    first = int((ends - np.arange(len(ordered))).argmax())
    return float(ordered[first : ends[first]].mean())


def _as_places(times: list[float] | list[datetime.date]) -> Array:
    return np.array([one.toordinal() if isinstance(one, datetime.date) else one for one in times], dtype=float)


class Rows:
    """In order of time. `table` has them in that order too."""

    def __init__(
        self, model: Model, table: Table, columns: tuple[int, ...], where: Where, time_unit: str | None
    ) -> None:
        self.model, self.columns, self._where, self._time_unit = model, columns, where, time_unit
        self._given = table
        self.line = line = self._timeline(table, columns)
        self._order = order = rising_order(table, columns, line.times)
        rows, lines = tuple(table.rows[row] for row in order), tuple(table.lines[row] for row in order)
        self.table, self.places = replace(table, rows=rows, lines=lines), _as_places(line.times)[order]
        self.header = table.header[columns[-1]]
        if not isinstance(first := line.times[0], datetime.date):
            self.clock = Clock(line.unit or model.time_unit, model.time_unit)
        elif model.time_unit is None:
            hint = "Add a line such as: time days"
            raise InputError("E204", f"{table.name} has dates, but the model has no unit of time", hint)
        else:
            if model.start is not None:
                model.time_of(first, table.span(0, columns[0]))  # for its refusal of a start that is no date
            self.clock = Clock.for_dates(model)
        self.needs_start = model.start is None and (self.clock.is_dated or line.wraps)

    def _timeline(self, table: Table, columns: tuple[int, ...]) -> Timeline:
        """Calendar years, and weeks that wrap, are dates for a model whose clock is not theirs."""
        model, line = self.model, timeline(table, columns, needs_days=self.model.start is not None)
        if isinstance(line.times[0], datetime.date):
            return line
        if self._time_unit and model.time_unit is None:
            hint = "Say what the model counts time in, for example: time days"
            raise InputError("E204", "--time-unit needs the model to have a unit of time", hint)
        line, numbers = replace(line, unit=self._time_unit or line.unit), _as_places(line.times)
        is_dated = isinstance(model.start, datetime.date)
        if line.wraps and isinstance(model.start, datetime.date) and line.unit in CYCLES:
            return with_year(table, columns[-1], line, model.start)
        is_calendar = line.unit == "years" and 1000 <= numbers.min() <= numbers.max() < 9000
        if not is_calendar or not (is_dated or model.time_unit not in ("years", None)):
            return line
        firsts = dates_of_years(numbers.tolist())
        if (numbers % 1).any():
            return Timeline(firsts, f"{line.description}, as decimal years", "years")
        lasts = [first.replace(month=12, day=31) for first in firsts]
        return Timeline(lasts, f"{line.description}, as calendar years, each at its last day", firsts=firsts)

    @cached_property
    def start(self) -> float | None:
        """The place of the model's start, unless that is yet to be chosen."""
        return None if self.needs_start else float(self.clock.places(np.array([system_of(self.model).start_time]))[0])

    @cached_property
    def period(self) -> Step | None:
        """The week, month, quarter or year that every row names."""
        if self.line.firsts is None:
            return None
        opens = _as_places(self.line.firsts)[self._order] - 1
        steps = [*map(Step.of_months, (1, 3, 12)), Step(self.places[0] - opens[0])]
        return next((step for step in steps if (step.after(opens) == self.places).all()), None)

    @cached_property
    def suggested(self) -> Step | None:
        """The period that a label suggests: its own, or one unit of a column of whole weeks, months or years."""
        is_numbered = self.line.unit in ("weeks", "months", "years") and not (self.places % 1).any()
        return self.period or (Step(1) if is_numbered and not self.clock.is_dated else None)

    @cached_property
    def ends(self) -> tuple[Array, Array] | None:
        """Where each row opens and closes, if the table gives both."""
        if pair := both_ends(self._given, self.columns):
            try:
                lines = [self._timeline(self._given, (at,)) for at in pair]
            except InputError as error:
                if len(self.columns) == 2:
                    raise
                note = f"Only '{self.header}' is used for the intervals, since in its partner {error.message}."
                self.table.note(note)
                return None
            if len({isinstance(line.times[0], datetime.date) for line in lines}) > 1:
                return None
            first = _as_places(lines[0].firsts or lines[0].times)[self._order]
            last = _as_places(lines[1].times)[self._order]
        elif self.line.firsts and not self.period:
            first, last = _as_places(self.line.firsts)[self._order], self.places
        else:
            return None
        if (first > last).any():
            hint = "Mend the row, or say what a count covers with --interval."
            raise self.refusal(int((first > last).argmax()), "this row ends before it starts", hint)
        # Days 1 to 7 and 8 to 14 include both ends; 0 to 7 and 7 to 14 do not.
        do_touch = 2 * np.sum(first[1:] == last[:-1]) > len(first) - 1
        if (first % 1).any() or (last % 1).any() or do_touch:
            return first, last
        return (first, last + 1) if self.are_calendar_years else (first - 1, last)

    @cached_property
    def shares_days(self) -> bool:
        """Whether each row ends on the date on which the next starts, so that only one of the two can have that day."""
        pair = both_ends(self._given, self.columns)
        if not (self.clock.is_dated and pair and self.ends is not None):
            return False
        line = self._timeline(self._given, pair[:1])
        return bool((_as_places(line.firsts or line.times)[self._order] == self.ends[0]).all())

    @cached_property
    def are_decimal_years(self) -> bool:
        """Whether they divide the calendar's years evenly, as 2011.0 and 2011.25 do."""
        if self.clock.is_dated:
            return self.line.unit == "years" and bool(frequency(self.table.as_written(self.columns[0]).tolist()))
        return self.clock.unit in ("years", None) and self._may_be_decimal_years

    @property
    def _may_be_decimal_years(self) -> bool:
        return 1500 <= self.places[0] <= self.places[-1] < 2200 and bool(frequency(self.places.tolist()))

    def warn_of_rivals(self) -> None:
        """Numbers that count from the model's start date are dates too."""
        line, start = self.line, self.model.start
        if not self.clock.is_dated and isinstance(start, datetime.date) and self.clock.unit:
            days = _as_places(line.times) * float(DAYS_IN[self.clock.unit]) + start.toordinal()
            line = Timeline(list(Clock("days", None, is_dated=True).dates(days)), line.description)
        warn_of_rivals(self._given, self.columns, line)

    @property
    def are_calendar_years(self) -> bool:
        return self.clock.unit == "years" and self.places[0] >= 1000 and not (self.places % 1).any()

    def spacing(self, places: Array, least: bool = False) -> Step:
        """The commonest gap between two or more places, or the least."""
        is_monthly = False
        if self.clock.is_dated:
            # If the dates all fall on the same day of a month, or all on the last.
            months = _days(places).astype("datetime64[M]")
            is_monthly = any(np.ptp(places - _places(edge)) == 0 for edge in (months, months + 1))
        gaps = np.diff(months.astype(float) if is_monthly else places)
        size = _commonest(gaps[gaps <= gaps.min() * (1 + SAME_GAP)] if least else gaps)
        return Step.of_months(round(size)) if is_monthly else Step(size)

    def _others(self, by_time: bool) -> Array:
        """The places of the rows that only the filters on the time would keep, or only the other filters."""
        every = self._given.every_row
        whole = replace(self._given, rows=every, lines=(0,) * len(every), notes=[], warnings=[])
        where = {name: value for name, value in self._where.items() if self._is_time(name) is by_time}
        # A row that was filtered out need not be readable, and then says nothing about those that are kept.
        with contextlib.suppress(InputError):
            rows = tuple({tuple(row[at] for at in self.columns): row for row in selected(whole, where).rows}.values())
            line = self._timeline(replace(whole, rows=rows, lines=whole.lines[: len(rows)]), self.columns)
            places = np.unique(_as_places(line.times))
            if np.isin(self.places, places).all():
                return places
        return self.places

    def _is_time(self, name: str) -> bool:
        return set(columns_named(self.table, name)) <= set(self.columns)

    def neighbour(self, is_later: bool) -> float | None:
        """The row before the first, or after the last, if a range of times has cut it off."""
        if not any(map(self._is_time, self._where)):
            return None
        others = self._others(by_time=False)
        beyond = others[others > self.places[-1]][:1] if is_later else others[others < self.places[0]][-1:]
        return float(beyond[0]) if len(beyond) else None

    def filled(self, step: Step) -> Array:
        """With the absent rows: those between, and any that the file has for other series in a range that is chosen."""
        places, chosen = self.places, [value for name, value in self._where.items() if self._is_time(name)]
        counts = np.round(np.diff(places) / step.size).astype(int)
        if (is_odd := np.abs(step.after(places[:-1], counts) - places[1:]) > SAME_GAP * step.size).any():
            message = f"this row is not a whole number of intervals of {self.clock.length_text(step)} after the last"
            hint = "--absent zero needs rows on an even grid. Give its step with --interval LENGTH."
            raise self.refusal(int(is_odd.argmax()) + 1, message, hint)
        before = after = 0
        if chosen:
            ranges = [value if isinstance(value, tuple) else str(value).split(":") for value in chosen]
            low, high = (any(ends[side] not in (None, "") for ends in ranges) for side in (0, -1))
            first, last = self._others(by_time=True)[[0, -1]]
            before = low * math.floor((places[0] - first) / step.size + SAME_GAP)
            after = high * math.floor((last - places[-1]) / step.size + SAME_GAP)
        if counts.sum() + before + after > limits.OUTPUT_ROWS:
            hint = "Give a longer --interval, or choose fewer rows with --where."
            raise InputError("E303", f"--absent zero would make more than {limits.OUTPUT_ROWS:,} rows", hint)
        added = [step.after(places[at], np.arange(1, counts[at])) for at in np.flatnonzero(counts > 1)]
        added += [step.after(places[0], -np.arange(1, before + 1)), step.after(places[-1], np.arange(1, after + 1))]
        return np.unique(np.concatenate([places, *added]))

    def refusal(self, row: int, message: str, hint: str) -> InputError:
        return InputError("E303", message, hint, self.table.span(row, self.columns[-1]))

    def doubts(self) -> Iterator[Diagnostic]:
        """About the unit of the times, and what they count from."""
        model, clock, places = self.model, self.clock, self.places
        if clock.is_dated:
            return
        in_doubt = partial(Diagnostic, Code.TIME_UNIT_IN_DOUBT)
        gap = _commonest(np.diff(places)) if len(places) > 1 else 1
        if clock.scale != 1 and not self._time_unit and clock.unit and clock.model_unit:
            is_converted = clock.scale > 1 and gap >= (1 - SAME_GAP) * clock.scale
            if is_converted or (clock.scale < 1 and gap < 0.5 and DAYS_IN[clock.unit] <= 1):
                yield in_doubt(
                    f"'{self.header}' is read as {clock.unit}, so its rows are {clock.length_text(Step(gap))} apart. "
                    f"If it is in {clock.model_unit}, as the model is, add --time-unit {clock.model_unit}."
                )
        if not self.line.unit and clock.unit not in ("years", None) and self._may_be_decimal_years:
            yield in_doubt(
                f"'{self.header}' is read as {clock.unit}, but looks like decimal years. If it is, add --time-unit "
                f"years; if not, --time-unit {clock.unit}."
            )
        if names_quarters(self.header) and not self._time_unit and clock.unit:
            yield in_doubt(
                f"'{self.header}' is read as {clock.unit}, the model's unit. If it counts quarters, number them from 1 "
                "to 4 beside a column called year, or write them like 2020-Q1."
            )
        cycle = CYCLES.get(self.line.unit or "", 0)
        may_be_of_the_year = not self.line.wraps and cycle / 6 < places[0] <= places[-1] <= cycle + 1
        if cycle and places[0] == 1 and cycle <= places[-1] <= cycle + 1 and np.diff(places).max() > cycle / 6 + gap:
            yield in_doubt(
                f"'{self.header}' is read as the two ends of one year. If the rows are one season, put them in the "
                "order of time, with the 1 after New Year."
            )
        if isinstance(model.start, datetime.date):
            later = places[0] + 1 - model.start.timetuple().tm_yday / 365 * cycle
            if may_be_of_the_year and not self._time_unit and 0 < later < min(places[0] / 2, cycle / 4):
                yield in_doubt(
                    f"'{self.header}' is read as {clock.unit} since {model.start}. If they are {clock.unit} of the "
                    f"year, add a column called year; if not, say so with --time-unit {clock.unit}."
                )
        is_late = places[0] > 10 * (places[-1] - places[0]) or (may_be_of_the_year and places[0] > 4 * gap)
        if is_late and model.start is None and not self.needs_start:
            yield Diagnostic(
                Code.EARLY_START,
                f"The model starts at 0, long before the first row at {clock.text(places[0])}. If that is not "
                "meant, move the start with a 'start' line or --start.",
            )
