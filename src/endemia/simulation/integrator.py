"""One run on the Taylor kernel, with SciPy taking over wherever a series is the wrong tool."""

import numpy as np

from endemia.kernels.lanes import Lanes
from endemia.kernels.problem import Problem
from endemia.kernels.stepper import Slot, Status
from endemia.model.system import System
from endemia.results import Array
from endemia.simulation import failures

# The kernel comes back about every 10 ms, so that Ctrl-C works and progress can be judged.
_WORK_PER_CALL = 1_500_000
_CALLS_WORTH_AVOIDING = 20
_MOST_CALLS = 3000
# The last terms of a series overstate one step's error, but errors add up over many steps.
_LOCAL_SHARE = 0.1


class Integrator:
    """The problem's first states are the system's. Any further ones, such as sensitivities, may take either sign."""

    def __init__(
        self,
        system: System,
        problem: Problem,
        times: Array,
        start: float,
        state: Array,
        parameters: Array,
        rtol: float,
        span: float,
    ) -> None:
        self.system, self.rtol = system, rtol
        self.methods = ["Taylor series"]
        self.warnings: list[str] = []
        self.lanes = Lanes(problem, times)
        self.lanes.begin(start, state[:, None], parameters[:, None], rtol * _LOCAL_SHARE, span / 1000)
        own = state[: len(system.states)]
        self.lanes.floors[: len(own), 0] = np.where(own >= 0, -1e-12 * (np.abs(own).sum() or 1), -np.inf)
        self._is_stiff = False
        self._detour = 32
        self._calls = 0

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
        lanes = self.lanes
        steps = max(_WORK_PER_CALL // (len(lanes.problem.nodes) + 20), 20)
        while True:
            lanes.aim(stop)
            before = self.time
            if self._is_stiff:
                self._hand_over(None)
            else:
                lanes.advance(steps)
            status = lanes.slots[Slot.STATUS, 0]
            if status == Status.RUNNING:
                self._review_progress(before, stop, steps)
            elif status not in (Status.ARRIVED, Status.TRIGGERED):
                failures.raise_if_the_model_is_at_fault(self.system, lanes)
                # No series exists here, as for I^0.9 at I = 0. Step past the place without one, further each time.
                self._detour *= 2
                self._hand_over(self._detour)
                status = lanes.slots[Slot.STATUS, 0]
            if status in (Status.ARRIVED, Status.TRIGGERED):
                return bool(status == Status.ARRIVED)

    def _review_progress(self, before: float, stop: float, steps: int) -> None:
        from endemia.simulation.stiff import fastest_decay

        self._calls += 1
        covered = self.time - before
        if covered * _CALLS_WORTH_AVOIDING > stop - self.time:
            return
        if self._calls & (self._calls - 1) == 0:  # at calls 1, 2, 4 and so on: the test costs more than a call
            self._is_stiff = fastest_decay(self.lanes) * covered / steps > 2
        if self._calls > _MOST_CALLS or (self._calls > 30 and covered * 100 * _MOST_CALLS < stop - self.time):
            raise failures.too_many_steps(self.system, self.time)

    def _hand_over(self, steps: int | None) -> None:
        from endemia.simulation.stiff import StiffSolver

        if "LSODA" not in self.methods:
            self.methods.append("LSODA")
        solver = StiffSolver(self.system, self.lanes, self.rtol)
        solver.advance(steps)
        self.warnings += [warning for warning in solver.warnings if warning not in self.warnings]


def integrate(
    system: System, problem: Problem, times: Array, start: float, state: Array, parameters: Array, rtol: float
) -> Integrator:
    """A finished run."""
    run = Integrator(system, problem, times, start, state, parameters, rtol, float(times[-1]) - start or 1.0)
    run.run_to(float(times[-1]))
    return run


def plain_problem(system: System, counted: bool = False) -> Problem:
    counts = tuple(map(system.named_rate, system.model.flow_names)) if counted else ()
    return Problem(system.states, system.derivatives, system.parameters, counts)
