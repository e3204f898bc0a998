"""Cohorts in a fixed sojourn: people who enter it all at once, at the start or by an event, leave all at once."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from endemia.ir.graph import ZERO
from endemia.model.sojourn_times import dense
from endemia.results import Array
from endemia.structure.dynamics import LIFT, MOST_EXPOSURE, Dynamics, FixedSojourn, LinkedFixedSojourn, Setting


@dataclass(frozen=True)
class _Cohort:
    size: float
    entry: float
    exposure: float  # at entry


class Cohorts:
    """Those of one fixed sojourn. The methods that take a state change it in place."""

    def __init__(self, dynamics: Dynamics, fixed: FixedSojourn, setting: Setting) -> None:
        self._fixed, self._start = fixed, setting.time
        hazard = fixed.hazard if fixed.exposure is None else ZERO
        self._length, self._hazard = dynamics.constants([fixed.sojourn.length, hazard], setting).tolist()
        self._waiting: deque[_Cohort] = deque()
        self._rounds = 0
        name = dynamics.model.state_names[fixed.sojourn.state]
        # Where delay() spells out the exit, nothing says when those whom an event moves will leave.
        is_moved = any(name in event.states for event in dynamics.model.events)
        self._is_recounted = fixed.sojourn.is_declared or not (is_moved or hazard.varies)

    def _exposure(self, time: float, state: Array) -> float:
        return (
            self._hazard * (time - self._start) if self._fixed.exposure is None else float(state[self._fixed.exposure])
        )

    def _left(self, cohort: _Cohort, time: float, state: Array) -> float:
        return cohort.size * math.exp(cohort.exposure - self._exposure(time, state))

    def admit(self, stratum: int, size: float, time: float, state: Array) -> None:
        if size:
            self._waiting.append(_Cohort(size, time, self._exposure(time, state)))

    @property
    def _next_recount(self) -> float:
        return self._start + (self._rounds + 1) * self._length if self._is_recounted else math.inf

    @property
    def _next_exit(self) -> float:
        return self._waiting[0].entry + self._length if self._waiting and self._fixed.sojourn.is_declared else math.inf

    @property
    def next_time(self) -> float:
        return min(self._next_recount, self._next_exit)

    def is_due(self, time: float, state: Array) -> bool:
        return self.next_time <= time

    def release(self, time: float, slack: float, state: Array) -> list[tuple[int, float]]:
        """Take out those who are due. Returns the flow by which they leave, and how many they are."""
        own, leaving = self._fixed.sojourn.state, 0.0
        while self._next_exit <= time + slack:
            leaving += self._left(self._waiting.popleft(), time, state)
        state[own] = max(state[own] - leaving, 0) if leaving else state[own]
        if self._next_recount <= time + slack:
            self._rounds += 1
            state[own] = state[self._fixed.recent] + sum(self._left(cohort, time, state) for cohort in self._waiting)
            state[self._fixed.recent] = 0
        return [(self._fixed.sojourn.flow, leaving)]


class _Products:
    """A queue of matrices that knows their product, the newest on the left, at a cost that does not grow with it."""

    def __init__(self, size: int) -> None:
        self._one = self._of_newer = np.eye(size)
        self._newer: list[Array] = []
        self._of_older: list[Array] = []  # the last is of them all, and each before it of one fewer

    def append(self, matrix: Array) -> None:
        self._newer.append(matrix)
        self._of_newer = matrix @ self._of_newer

    def drop_oldest(self) -> None:
        if not self._of_older:
            self._of_older = list(accumulate(reversed(self._newer), np.matmul))
            self._newer, self._of_newer = [], self._one
        self._of_older.pop()

    @property
    def product(self) -> Array:
        return self._of_newer @ self._of_older[-1] if self._of_older else self._of_newer


class JointCohorts:
    """The same for a fixed sojourn during which people move between strata. It keeps up its matrices too.

    Time is cut into spells, each with its transition matrix. A sojourn's length after each cut, the product of those
    since then is exactly `through`.
    """

    def __init__(self, dynamics: Dynamics, joint: LinkedFixedSojourn, setting: Setting, state: Array) -> None:
        self._joint, self._own = joint, list(joint.linked.rows)
        recent, positions = {fixed.sojourn.state: fixed.recent for fixed in dynamics.fixed_sojourns}, dynamics.positions
        self._recent = [recent[own] for own in self._own]
        self._length = float(dynamics.constants([joint.length], setting)[0])
        self._start, self._cut, self._rounds = setting.time, setting.time, 0
        self._entries, self._sizes = deque[float](), np.zeros((len(self._own), 0))  # of the cohorts, at the last cut
        self._rebuilds, self._spells = deque[float](), _Products(len(self._own))
        self._generator = None if joint.lately else dynamics.matrix(joint.generator, setting)
        self._through, self._lately, self._exposures = (
            [positions[part] for part in parts if part in positions]
            for parts in (joint.through.values(), joint.lately.values(), joint.exposures)
        )
        self._paths = tuple(np.transpose(joint.linked.paths))
        if joint.lately:
            state[self._through] = LIFT
            self._spells.append(np.eye(len(self._own)))  # for the first rebuilding to drop
            self._begin_spell(setting.time, state)

    def _since_cut(self, time: float, state: Array) -> Array:
        if self._generator is None:
            return np.maximum(dense(self._joint.lately, state[self._lately] - LIFT, len(self._own)), 0)
        from scipy.linalg import expm

        return np.asarray(np.maximum(expm(self._generator * (time - self._cut)), 0))

    def _begin_spell(self, time: float, state: Array) -> None:
        state[self._lately], state[self._exposures] = np.eye(len(self._own))[self._paths] + LIFT, 0
        self._rebuilds.append(time + self._length)

    def cut(self, time: float, state: Array) -> None:
        """To be called after any event that takes people from one of its strata."""
        spell = self._since_cut(time, state)
        self._sizes, self._cut = spell @ self._sizes, time
        if self._generator is None:
            self._spells.append(spell)
            self._begin_spell(time, state)

    def admit(self, stratum: int, size: float, time: float, state: Array) -> None:
        if not size:
            return
        if not self._entries or self._entries[-1] != time:
            self.cut(time, state)
            self._entries.append(time)
            self._sizes = np.column_stack([self._sizes, np.zeros(len(self._own))])
        self._sizes[self._joint.linked.rows[stratum], -1] += size

    @property
    def _next_recount(self) -> float:
        return self._start + (self._rounds + 1) * self._length

    @property
    def next_time(self) -> float:
        next_exit = self._entries[0] + self._length if self._entries else math.inf
        return min(self._next_recount, next_exit, self._rebuilds[0] if self._rebuilds else math.inf)

    def is_due(self, time: float, state: Array) -> bool:
        return self.next_time <= time or self._is_spent(state)

    def _is_spent(self, state: Array) -> bool:
        return bool((state[self._exposures] > 0.9 * MOST_EXPOSURE).any())

    def release(self, time: float, slack: float, state: Array) -> list[tuple[int, float]]:
        if self._is_spent(state):
            self.cut(time, state)
        spell, leaving = self._since_cut(time, state), np.zeros(len(self._own))
        while self._rebuilds and self._rebuilds[0] <= time + slack:
            self._rebuilds.popleft()
            self._spells.drop_oldest()
            state[self._through] = (spell @ self._spells.product)[self._paths] + LIFT
        while self._entries and self._entries[0] + self._length <= time + slack:
            self._entries.popleft()
            leaving, self._sizes = leaving + spell @ self._sizes[:, 0], self._sizes[:, 1:]
        state[self._own] = np.where(leaving, np.maximum(state[self._own] - leaving, 0), state[self._own])
        if self._next_recount <= time + slack:
            self._rounds += 1
            state[self._own] = state[self._recent] + spell @ self._sizes.sum(axis=1)
            state[self._recent] = 0
        return [(own.flow, size) for own, size in zip(self._joint.linked.times, leaving.tolist(), strict=True)]


def cohorts_of(dynamics: Dynamics, setting: Setting, state: Array) -> dict[int, Cohorts | JointCohorts]:
    """By state. The strata of one sojourn share theirs."""
    found: dict[int, Cohorts | JointCohorts] = {}
    for joint in dynamics.linked_fixed_sojourns:
        found |= dict.fromkeys(joint.linked.rows, JointCohorts(dynamics, joint, setting, state))
    alone = (fixed for fixed in dynamics.fixed_sojourns if fixed.sojourn.state not in found)
    return found | {fixed.sojourn.state: Cohorts(dynamics, fixed, setting) for fixed in alone}
