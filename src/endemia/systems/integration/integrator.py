"""The ODE integrator: one run on the Taylor kernel, with a stiff solver wherever a series is the wrong tool."""

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.errors import clash
from endemia.ir.graph import Node
from endemia.kernels.lanes import Lanes
from endemia.kernels.pointwise import pointwise
from endemia.kernels.problem import Guard, Problem, Slot, Status
from endemia.kernels.taylor_stepper import SMALLEST
from endemia.numerics.tolerances import EQUAL, ROUNDING
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import Dynamics, Setting
from endemia.systems.integration import failures
from endemia.systems.integration.sliding import approach_speeds, sliding, sliding_candidates, with_sliding_watched
from endemia.systems.integration.stiff import StiffSolver, fastest_decay

# The kernel comes back about every 10 ms, so that Ctrl-C works and progress can be judged.
_WORK_PER_CALL = 1_500_000
_CALLS_WORTH_AVOIDING = 20
_MAX_CALLS = 3000
_MAX_SLIDING_CHANGES = 100_000
# The last terms of a series overstate one step's error, but errors add up over many steps.
LOCAL_SHARE = 0.1


class Integrator:
    """The problem's first states are those of `dynamics`. Further ones, such as sensitivities, may take either sign."""

    def __init__(
        self, dynamics: Dynamics, problem: Problem, times: Array, setting: Setting, rtol: float, span: float
    ) -> None:
        self.dynamics, self.rtol, self._problem = dynamics, rtol, problem
        self.methods = ["iteration" if problem.is_map else "Taylor series"]
        self.warnings: list[Diagnostic] = []
        self.lanes = Lanes(with_sliding_watched(problem), times)
        self.lanes.begin(
            setting.time, setting.state[:, None], setting.parameters[:, None], rtol * LOCAL_SHARE, span / 1000
        )
        own = setting.state[: len(dynamics.states)]
        size = np.abs(own[: len(dynamics.stages)]).sum() or 1
        # What leaves after a delay matches what entered only to within the tolerance.
        slack = (max(100 * rtol, ROUNDING) if problem.delays else ROUNDING) * size
        self.lanes.floors[: len(own), 0] = np.where((own >= 0) & dynamics.has_floor, -slack, -np.inf)
        self.slides: tuple[Node, ...] = ()
        self._steps = max(_WORK_PER_CALL // (problem.work + 200 * len(problem.delays)), 20)
        self._is_stiff = False
        self._stiff_steps = 32
        self._calls = self._sliding_changes = 0

    @property
    def time(self) -> float:
        return float(self.lanes.slots[Slot.TIME, 0])

    @property
    def state(self) -> Array:
        """A view: writing to it changes the run."""
        return self.lanes.states[:, 0]

    @property
    def parameters(self) -> Array:
        return self.lanes.parameters[:, 0]

    @property
    def outputs(self) -> Array:
        """States and counts by times. Rounding error below zero is removed."""
        outputs: Array = self.lanes.outputs[0]
        for row in np.flatnonzero(self.lanes.floors[:, 0] > -np.inf):
            np.maximum(outputs[row], 0, out=outputs[row])
        return outputs

    def run_to(self, stop: float) -> bool:
        """Go on to `stop`, or until a watched condition changes. Says whether it arrived."""
        lanes, own = self.lanes, len(self._problem.watched)
        while True:
            lanes.aim(stop)
            before, seen = self.time, lanes.watched[:, 0].copy()
            if self._is_stiff:
                self._use_stiff_solver(None)
            else:
                lanes.advance(self._steps)
            status = lanes.slots[Slot.STATUS, 0]
            if status == Status.RUNNING:
                self._check_stiffness(before, stop)
            elif status not in (Status.ARRIVED, Status.TRIGGERED):
                failures.raise_if_the_model_is_at_fault(self.dynamics, lanes)
                # No series exists here, as for I^0.9 at I = 0. Step past the place without one, further each time.
                self._stiff_steps *= 2
                self._use_stiff_solver(self._stiff_steps)
                status = lanes.slots[Slot.STATUS, 0]
            if status == Status.ARRIVED:
                return True
            if status == Status.TRIGGERED:
                changed = lanes.watched[:, 0] != seen
                if len(changed) > own:
                    self._update_sliding(changed)
                if changed[:own].any():
                    return False

    def leave_slides(self) -> None:
        """To be called when the state has been moved from outside."""
        if self.slides:
            self._slide_along(())
        self.lanes.watched[len(self._problem.watched) :] = np.nan

    def _update_sliding(self, changed: Array) -> None:
        def holds(slides: tuple[Node, ...], switch: Node) -> bool:
            both = approach_speeds(sliding(self._problem, slides), switch)
            return bool((self._now(both) > 0).all())

        free = sliding_candidates(sliding(self._problem, self.slides))
        slides: tuple[Node, ...] = ()
        for switch in self.slides:
            slides += (switch,) * holds(slides, switch)
        for switch, has_flipped in zip(free, changed[len(changed) - len(free) :], strict=True):
            if has_flipped and abs(self._now(switch.args)[0]) <= self._boundary_width(switch):
                slides += (switch,) * holds(slides, switch)
        if slides != self.slides:
            self._slide_along(slides)
        self._sliding_changes += 1
        if self._sliding_changes > _MAX_SLIDING_CHANGES:
            raise failures.too_many_steps(self.dynamics, self.time)

    def _now(self, outputs: tuple[Node, ...]) -> Array:
        problem = self._problem
        compiled = pointwise(outputs, (*problem.states, *(delay.value for delay in problem.delays)), problem.parameters)
        return compiled(self.time, np.concatenate([self.state, self.lanes.delayed[:, 0]]), self.parameters)

    def _boundary_width(self, switch: Node) -> float:
        """The gap within which a switch is on its boundary. A gap can also jump across it."""
        sizes = (Guard(switch.args[0], switch).rounding, *approach_speeds(sliding(self._problem, self.slides), switch))
        size, *speeds = np.abs(self._now(sizes))
        return float(EQUAL * (size + sum(speeds) * (abs(self.time) + self.lanes.slots[Slot.SCALE, 0])))

    def _slide_along(self, slides: tuple[Node, ...]) -> None:
        self.slides = slides
        self.lanes.change_to(with_sliding_watched(sliding(self._problem, slides)))
        np.maximum(self.state, self.lanes.lowest, out=self.state)

    def _check_stiffness(self, before: float, stop: float) -> None:
        self._calls += 1
        covered = self.time - before
        if covered * _CALLS_WORTH_AVOIDING > stop - self.time:
            return
        # At calls 1, 2, 4 and so on: the test costs more than a call.
        if self._calls & (self._calls - 1) == 0 and not (self._problem.delays or self._problem.is_map):
            # A state that has underflowed only rattles, and its rate of loss would hold the steps down.
            self.state[(np.abs(self.state) < SMALLEST) & (self.lanes.lowest == 0)] = 0
            self._is_stiff = fastest_decay(self.lanes) * covered / self._steps > 2
        if self._calls > _MAX_CALLS or (self._calls > 30 and covered * 100 * _MAX_CALLS < stop - self.time):
            raise failures.too_many_steps(self.dynamics, self.time)

    def _use_stiff_solver(self, steps: int | None) -> None:
        if self._problem.delays:
            failures.raise_if_not_finite_ahead(
                self.dynamics, self.lanes, 1e-6 * (self.lanes.slots[Slot.STOP, 0] - self.time)
            )
            rough = f"a rate that is not smooth, as at {moment(self.time, self.dynamics.model.time_unit, 6)}"
            raise clash(
                "a delay", rough, "Look for a root or a fractional power of an empty state, and start it above 0."
            )
        if "LSODA" not in self.methods:
            self.methods.append("LSODA")
        solver = StiffSolver(self.dynamics, self.lanes, self.rtol)
        solver.advance(steps)
        self.rtol = max(self.rtol, solver.rtol)
        self.warnings += [warning for warning in solver.warnings if warning not in self.warnings]
