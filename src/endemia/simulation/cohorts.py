"""People who enter a fixed stay all at once, at the start or by an event, and so leave it all at once."""

import math
from collections import deque
from dataclasses import dataclass

from endemia.model.dynamics import Dynamics, Setting, Wait
from endemia.model.graph import ZERO
from endemia.results import Array


@dataclass(frozen=True)
class _Cohort:
    size: float
    entry: float
    exposure: float  # at entry


class Cohorts:
    """Those of one fixed stay. The methods that take a state change it in place."""

    def __init__(self, dynamics: Dynamics, wait: Wait, setting: Setting) -> None:
        self.wait, self._start = wait, setting.time
        hazard = wait.hazard if wait.exposure is None else ZERO
        self._length, self._hazard = dynamics.constants([wait.stay.length, hazard], setting).tolist()
        self._waiting: deque[_Cohort] = deque()
        self._rounds = 0
        name = dynamics.model.state_names[wait.stay.state]
        # Where delay() spells out the exit, nothing says when those whom an event moves will leave.
        is_moved = any(name in event.states for event in dynamics.model.events)
        self._is_recounted = wait.stay.is_declared or not (is_moved or hazard.varies)

    def _exposure(self, time: float, state: Array) -> float:
        return self._hazard * (time - self._start) if self.wait.exposure is None else float(state[self.wait.exposure])

    def _left(self, cohort: _Cohort, time: float, state: Array) -> float:
        return cohort.size * math.exp(cohort.exposure - self._exposure(time, state))

    def admit(self, size: float, time: float, state: Array) -> None:
        if size:
            self._waiting.append(_Cohort(size, time, self._exposure(time, state)))

    @property
    def _next_recount(self) -> float:
        return self._start + (self._rounds + 1) * self._length if self._is_recounted else math.inf

    @property
    def _next_exit(self) -> float:
        return self._waiting[0].entry + self._length if self._waiting and self.wait.stay.is_declared else math.inf

    @property
    def next_time(self) -> float:
        return min(self._next_recount, self._next_exit)

    def release(self, time: float, slack: float, state: Array) -> float:
        """Take out those who are due, and say how many they are."""
        own, leaving = self.wait.stay.state, 0.0
        while self._next_exit <= time + slack:
            leaving += self._left(self._waiting.popleft(), time, state)
        state[own] = max(state[own] - leaving, 0) if leaving else state[own]
        if self._next_recount <= time + slack:
            self._rounds += 1
            state[own] = state[self.wait.recent] + sum(self._left(cohort, time, state) for cohort in self._waiting)
            state[self.wait.recent] = 0
        return leaving
