"""When the events with `at` and `every` act."""

import math
from collections.abc import Sequence

from endemia.errors import InputError, clash
from endemia.ir.graph import ZERO
from endemia.structure.dynamics import Dynamics, Setting
from endemia.structure.events import Jump

MOST_EVENTS, MOST_AT_ONCE = 1_000_000, 1000


def rounding(*times: float) -> float:
    """Times this close are the same time: 3 * 0.1 is not 0.3."""
    return 1e-14 * max(map(abs, times))


def _steps(length: float, jump: Jump) -> int:
    if abs(length - round(length)) > 1e-9:
        hint = "Give it a time that is a whole number of steps after the start."
        raise clash("'next'", "an event between two steps", hint, jump.event.span)
    return round(length)


class Timetable:
    """With `is_cyclic`, each `every` has always been running, and the start is just after any that falls on it."""

    def __init__(self, dynamics: Dynamics, jumps: Sequence[Jump], setting: Setting, is_cyclic: bool = False) -> None:
        self._jumps, self._start = jumps, setting.time
        self._firsts, self._periods, self._done = [math.inf] * len(jumps), [0.0] * len(jumps), [0] * len(jumps)
        for at, jump in enumerate(jumps):
            if jump.condition is None:
                first, period = dynamics.constants([jump.first or ZERO, jump.period or ZERO], setting).tolist()
                first = self._start + period if jump.first is None else first
                if dynamics.model.is_discrete:
                    first, period = self._start + _steps(first - self._start, jump), _steps(period, jump)
                late = self._start - first + rounding(self._start, first, period) * (1 if is_cyclic else -1)
                if period and (late > 0 or is_cyclic):
                    self._done[at] = math.ceil(late / period)
                self._firsts[at], self._periods[at] = first if period or late <= 0 else math.inf, period

    def _time_of(self, at: int) -> float:
        return self._firsts[at] + self._done[at] * self._periods[at]

    @property
    def next_time(self) -> float:
        return min(map(self._time_of, range(len(self._jumps))), default=math.inf)

    def take(self, time: float) -> set[int]:
        """The events that are due, which are then struck off."""
        due = {at for at in range(len(self._jumps)) if self._time_of(at) <= time + rounding(time, self._start)}
        for at in due:
            self._done[at] += 1
            if not self._periods[at]:
                self._firsts[at] = math.inf
        return due

    def check_count(self, stop: float) -> None:
        for at, period in enumerate(self._periods):
            if period and (stop - self._time_of(at)) / period > MOST_EVENTS:
                event = self._jumps[at].event
                message = f"the event '{event.label}' would act more than {MOST_EVENTS:,} times"
                raise InputError("E010", message, "Write it as a flow, or ask for a shorter run.", event.span)
