"""Event handling: a run that stops for timed and state-dependent events, and for the ends of fixed sojourns.

People who enter a fixed sojourn all at once, at the start or by an event, are a cohort, and leave all at once.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate, chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.ir.graph import ZERO
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.kernels.problem import Problem, Slot
from endemia.model.sojourn_times import dense, transfers_of
from endemia.model.statements import Flow
from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array
from endemia.structure.dynamics import LIFT, MOST_EXPOSURE, Dynamics, FixedSojourn, LinkedFixedSojourn, Setting
from endemia.structure.events import Jump
from endemia.structure.forcing import require_covered
from endemia.structure.histories import start_with_history
from endemia.systems.integration import failures
from endemia.systems.integration.integrator import Integrator
from endemia.systems.integration.program import MAX_AT_ONCE, MAX_EVENTS, Program, Schedule, time_slack


@lru_cache(maxsize=128)
def _compiled(problem: Problem, jump: Jump) -> Pointwise:
    return pointwise((jump.amount, jump.available or ZERO, *jump.after), problem.states, problem.parameters)


class EventIntegrator(Integrator):
    """`span` is roughly how long it will run: by default, to the last time. For `is_cyclic`, see `Schedule`."""

    def __init__(
        self,
        dynamics: Dynamics,
        program: Program,
        times: Array,
        setting: Setting,
        rtol: float,
        span: float | None = None,
        is_cyclic: bool = False,
    ) -> None:
        span = (float(times[-1]) - setting.time or 1.0) if span is None else span
        others, warnings = dict[int, float](), list[Diagnostic]()
        if dynamics.system.sojourn_times and not is_cyclic:
            setting, others, warnings = start_with_history(dynamics, setting)
        super().__init__(dynamics, program.problem, times, setting, rtol, span)
        self.warnings += warnings
        self._program, self._start, self._is_cyclic = program, setting.time, is_cyclic
        self._schedule = Schedule(dynamics, program.jumps, setting, is_cyclic)
        self._cohorts: dict[int, Cohorts | JointCohorts] = {}  # by state; the strata of one sojourn share theirs
        for joint in dynamics.linked_fixed_sojourns:
            self._cohorts |= dict.fromkeys(joint.linked.rows, JointCohorts(dynamics, joint, setting, self.state))
        for fixed in dynamics.fixed_sojourns:
            if fixed.sojourn.state not in self._cohorts:
                self._cohorts[fixed.sojourn.state] = Cohorts(dynamics, fixed, setting)
        self._fixed_sojourns = list(dict.fromkeys(self._cohorts.values()))
        for at, size in others.items():
            self._cohorts[at].admit(at, size, self.time, self.state)
        self._conditional = [at for at, jump in enumerate(program.jumps) if jump.condition]
        self._last_fired, self._in_a_row, self._fired = self.time, 0, 0
        self._were_true: Array = np.ones(len(self._conditional))
        self._newly_true()  # one that holds from the start does not act

    def finish(self, stop: float) -> None:
        for _ in self.halts(stop):
            pass

    def peak_until(self, stop: float, chosen: list[int]) -> tuple[float, float]:
        """The largest sum of those states on the way to `stop`, and its time. It must watch whether that sum rises."""
        first = float(self.state[chosen].sum()), self.time
        later = ((float(self.state[chosen].sum()), self.time) for _ in self.halts(stop))
        return max(chain([first], later), key=itemgetter(0))

    def halts(self, stop: float) -> Iterator[None]:
        """Run to `stop`, yielding there, where a watched condition changes, and before and after each jump."""
        if not self._is_cyclic:
            require_covered(self.dynamics.model, self._start, stop)
        self._schedule.check_count(stop)
        slack = time_slack(stop, self._start)
        while True:
            due = min([self._schedule.next_time, *(cohorts.next_time for cohorts in self._fixed_sojourns)])
            arrived = self.run_to(max(due if due <= stop + slack else stop, self.time))
            yield
            if (self._program.jumps or self._cohorts) and self._act():
                yield
            elif arrived and self.time >= stop - 0.5 * self._program.problem.is_map:
                return

    def _newly_true(self) -> set[int]:
        """The events whose conditions have come true since it last looked."""
        if not self._conditional:
            return set()
        problem, before = self._program.problem, self._were_true
        conditions = pointwise(problem.watched[: len(self._conditional)], problem.states, problem.parameters)
        self._were_true = conditions(self.time, self.state, self.parameters)
        return {self._conditional[at] for at in np.flatnonzero(self._were_true > before)}

    def _act(self) -> bool:
        """End the sojourns that are due, then do the events in file order. Says whether there was any."""
        time, slack = self.time, time_slack(self.time, self._start)
        ending = [cohorts for cohorts in self._fixed_sojourns if cohorts.is_due(time + slack, self.state)]
        pending = self._schedule.take(time) | self._newly_true()
        if not ending and not pending:
            return False
        self._reopen_outputs(time - slack)
        moves = [move for cohorts in ending for move in cohorts.release(time, slack, self.state)]
        for flow, amount in moves:
            target = self.dynamics.system.ends[flow][1]
            if amount and target is not None:
                self.state[target] += amount
            self._note_move(flow, target, amount)
        while pending := pending | self._newly_true():
            self._jump(first := min(pending))
            pending.remove(first)
        if self._program.jumps or any(amount for _, amount in moves):
            self.leave_slides()
        if self._conditional:
            self.lanes.watched[: len(self._conditional), 0] = self._were_true
        return True

    def _reopen_outputs(self, since: float) -> None:
        """An output at the time of an event follows it, so one that is already written is written again."""
        lanes, counts = self.lanes, slice(len(self.state), self.lanes.problem.width)
        while (last := int(lanes.slots[Slot.NEXT_OUTPUT, 0]) - 1) >= 0 and lanes.times[last] >= since:
            lanes.values[counts, 0] += lanes.outputs[0, counts, last]
            lanes.slots[Slot.NEXT_OUTPUT] = last

    def _note_move(self, flow: int, target: int | None, amount: float) -> None:
        if not amount:
            return
        if target in self._cohorts:
            self._cohorts[target].admit(target, amount, self.time, self.state)
        for row, counted in enumerate(self._program.tallied, len(self.state)):
            self.lanes.values[row, 0] += amount * (flow in counted)

    def _jump(self, at: int) -> None:
        model, jump, floors = self.dynamics.model, self._program.jumps[at], self.lanes.floors[:, 0]
        is_again = self.time - self._last_fired <= 1e4 * time_slack(self.time, self._start)
        self._last_fired, self._in_a_row = self.time, (self._in_a_row + 1) * is_again
        self._fired += jump.condition is not None
        if self._in_a_row > MAX_AT_ONCE + len(model.events) or self._fired > MAX_EVENTS:
            raise failures.endless_events(self.dynamics, jump.event, self.time)
        values = _compiled(self._program.problem, jump)(self.time, self.state, self.parameters)
        amount, after, action = float(values[0]), values[2:], jump.event.action
        is_backwards = isinstance(action, Flow) and amount < -ROUNDING * self.dynamics.system.size
        is_too_much = jump.available is not None and amount > values[1] + ROUNDING * self.dynamics.system.size
        if is_backwards or is_too_much or not np.isfinite(amount) or (after < floors).any():
            raise failures.bad_event(self.dynamics, jump.event, amount, self.time)
        self.state[:] = np.maximum(after, self.lanes.lowest)
        if isinstance(action, Flow):
            source, target = (None if end is None else model.state_names.index(end) for end in jump.event.states)
            if source is not None and isinstance(left := self._cohorts.get(source), JointCohorts):
                left.cut(self.time, self.state)
            begins = not (self._cohorts and action in transfers_of(model))
            self._note_move(len(model.flows) + at, target if begins else None, amount)


class _Cohort(NamedTuple):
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
        row = self._fixed.exposure
        return self._hazard * (time - self._start) if row is None else float(state[row])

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
