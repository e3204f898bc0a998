"""When each row of a table is: its place, any period that it names, and the rows that are left out."""

import contextlib
import datetime
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from endemia import limits
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.inference.clocks import Clock, Step, month_numbers
from endemia.io.tables.calendars import dates_of_years, frequency
from endemia.io.tables.reading import rising_order
from endemia.io.tables.selection import Where, selected
from endemia.io.tables.table import Table
from endemia.io.tables.time_columns import both_ends, columns_named, names_quarters
from endemia.io.tables.timeline import CYCLES, Timeline, timeline, warn_of_rivals, with_year
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.results import Array
from endemia.units import DAYS_IN

# Months differ in length, and times such as 1944.019 are rounded: gaps this close to each other are the same gap.
SAME_GAP = 0.12


def commonest(gaps: Array) -> float:
    ordered = np.sort(gaps)
    ends = np.searchsorted(ordered, ordered * (1 + SAME_GAP), "right")
    first = int((ends - np.arange(len(ordered))).argmax())
    return float(ordered[first : ends[first]].mean())


def _as_places(times: list[float] | list[datetime.date]) -> Array:
    return np.array([one.toordinal() if isinstance(one, datetime.date) else one for one in times], dtype=float)


def _do_touch(first: Array, last: Array) -> bool:
    return bool(2 * np.sum(first[1:] == last[:-1]) > len(first) - 1)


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
                self.table.note(
                    f"Only '{self.header}' is used for the intervals, since in its partner {error.message}."
                )
                return None
            if len({isinstance(line.times[0], datetime.date) for line in lines}) > 1:
                return None
            first, last = (
                _as_places(times)[self._order] for times in (lines[0].firsts or lines[0].times, lines[1].times)
            )
        elif self.line.firsts and not self.period:
            first, last = _as_places(self.line.firsts)[self._order], self.places
        else:
            return None
        if (first > last).any():
            hint = "Mend the row, or say what a count covers with --interval."
            raise self.refusal(int((first > last).argmax()), "this row ends before it starts", hint)
        # Days 1 to 7 and 8 to 14 include both ends; 0 to 7 and 7 to 14 do not.
        if (first % 1).any() or (last % 1).any() or _do_touch(first, last):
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
        months = month_numbers(places) if self.clock.is_dated else None
        gaps = np.diff(places if months is None else months)
        size = commonest(gaps[gaps <= gaps.min() * (1 + SAME_GAP)] if least else gaps)
        return Step(size) if months is None else Step.of_months(round(size))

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
        gap = commonest(np.diff(places)) if len(places) > 1 else 1
        if clock.scale != 1 and not self._time_unit and clock.unit and clock.model_unit:
            is_converted = clock.scale > 1 and gap >= (1 - SAME_GAP) * clock.scale
            if is_converted or (clock.scale < 1 and gap < 0.5 and DAYS_IN[clock.unit] <= 1):
                yield Diagnostic(
                    Code.TIME_UNIT_IN_DOUBT,
                    f"'{self.header}' is read as {clock.unit}, so its rows are {clock.length_text(Step(gap))} apart. "
                    f"If it is in {clock.model_unit}, as the model is, add --time-unit {clock.model_unit}.",
                )
        if not self.line.unit and clock.unit not in ("years", None) and self._may_be_decimal_years:
            yield Diagnostic(
                Code.TIME_UNIT_IN_DOUBT,
                f"'{self.header}' is read as {clock.unit}, but looks like decimal years. If it is, add --time-unit "
                f"years; if not, --time-unit {clock.unit}.",
            )
        if names_quarters(self.header) and not self._time_unit and clock.unit:
            yield Diagnostic(
                Code.TIME_UNIT_IN_DOUBT,
                f"'{self.header}' is read as {clock.unit}, the model's unit. If it counts quarters, number them from 1 "
                "to 4 beside a column called year, or write them like 2020-Q1.",
            )
        cycle = CYCLES.get(self.line.unit or "", 0)
        may_be_of_the_year = not self.line.wraps and cycle / 6 < places[0] <= places[-1] <= cycle + 1
        if cycle and places[0] == 1 and cycle <= places[-1] <= cycle + 1 and np.diff(places).max() > cycle / 6 + gap:
            yield Diagnostic(
                Code.TIME_UNIT_IN_DOUBT,
                f"'{self.header}' is read as the two ends of one year. If the rows are one season, put them in the "
                "order of time, with the 1 after New Year.",
            )
        if isinstance(model.start, datetime.date):
            later = places[0] + 1 - model.start.timetuple().tm_yday / 365 * cycle
            if may_be_of_the_year and not self._time_unit and 0 < later < min(places[0] / 2, cycle / 4):
                yield Diagnostic(
                    Code.TIME_UNIT_IN_DOUBT,
                    f"'{self.header}' is read as {clock.unit} since {model.start}. If they are {clock.unit} of the "
                    f"year, add a column called year; if not, say so with --time-unit {clock.unit}.",
                )
        is_late = places[0] > 10 * (places[-1] - places[0]) or (may_be_of_the_year and places[0] > 4 * gap)
        if is_late and model.start is None and not self.needs_start:
            yield Diagnostic(
                Code.EARLY_START,
                f"The model starts at 0, long before the first row at {clock.text(places[0])}. If that is not "
                "meant, move the start with a 'start' line or --start.",
            )
