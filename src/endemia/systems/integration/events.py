"""Event handling: a run that stops for timed and state-dependent events, and for the ends of fixed sojourns."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.ir.graph import ZERO
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.kernels.problem import Problem, Slot
from endemia.model.sojourn_times import transfers_of
from endemia.model.statements import Flow
from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array
from endemia.structure.dynamics import Dynamics, Setting
from endemia.structure.events import Jump
from endemia.structure.forcing import require_covered
from endemia.structure.histories import start_with_history
from endemia.systems.integration import failures
from endemia.systems.integration.cohorts import JointCohorts, cohorts_of
from endemia.systems.integration.integrator import Integrator
from endemia.systems.integration.program import MAX_AT_ONCE, MAX_EVENTS, Program, Schedule, time_slack


@lru_cache(maxsize=128)
def _compiled(problem: Problem, jump: Jump) -> Pointwise:
    return pointwise((jump.amount, jump.available or ZERO, *jump.after), problem.states, problem.parameters)


class EventIntegrator(Integrator):
    """`span` is roughly how long it will run. For `is_cyclic`, see `Schedule`."""

    def __init__(
        self,
        dynamics: Dynamics,
        program: Program,
        times: Array,
        setting: Setting,
        rtol: float,
        span: float,
        is_cyclic: bool = False,
    ) -> None:
        others: dict[int, float] = {}
        warnings: list[Diagnostic] = []
        if dynamics.system.sojourn_times and not is_cyclic:
            setting, others, warnings = start_with_history(dynamics, setting)
        super().__init__(dynamics, program.problem, times, setting, rtol, span)
        self.warnings += warnings
        self._program, self._start, self._is_cyclic = program, setting.time, is_cyclic
        self._schedule = Schedule(dynamics, program.jumps, setting, is_cyclic)
        self._cohorts = cohorts_of(dynamics, setting, self.state)
        self._fixed_sojourns = list(dict.fromkeys(self._cohorts.values()))
        for at, size in others.items():
            self._cohorts[at].admit(at, size, self.time, self.state)
        self._conditional = [at for at, jump in enumerate(program.jumps) if jump.condition]
        self._last_fired, self._in_a_row, self._fired = self.time, 0, 0
        self._were_true = self._conditions()

    def finish(self, stop: float) -> None:
        for _ in self.halts(stop):
            pass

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

    def _conditions(self) -> Array:
        if not self._conditional:
            return np.empty(0)
        problem = self._program.problem
        return pointwise(problem.watched[: len(self._conditional)], problem.states, problem.parameters)(
            self.time, self.state, self.parameters
        )

    def _newly_true(self) -> set[int]:
        if not self._conditional:
            return set()
        before, self._were_true = self._were_true, self._conditions()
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
