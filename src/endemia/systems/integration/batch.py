"""Many runs of one program, each from its own setting: side by side on the SIMD lanes wherever that is possible."""

import numpy as np

from endemia.errors import EndemiaError
from endemia.kernels.jit import address, vector_width
from endemia.kernels.lanes import BatchSlot, batch_kernel, kernel_for
from endemia.results import Array
from endemia.structure.dynamics import Dynamics, Setting
from endemia.structure.forcing import require_covered
from endemia.systems.integration.events import EventIntegrator
from endemia.systems.integration.integrator import LOCAL_SHARE
from endemia.systems.integration.program import Program
from endemia.systems.integration.single_run import TINY, divisors, dying, integrate
from endemia.systems.integration.sliding import with_sliding_watched

# In steps times nodes. Beyond the first, a run is better off where stiffness is noticed; the second lets Ctrl-C in.
_LONGEST_RUN, _BETWEEN_PAUSES = 5_000_000, 5_000_000


def fits_on_lanes(dynamics: Dynamics, program: Program) -> bool:
    """Events, fixed sojourns and histories need Python between steps."""
    has_history = dynamics.system.sojourn_times and dynamics.model.histories
    return not (program.jumps or dynamics.fixed_sojourns or program.problem.delays or has_history)


class Batch:
    """Memory for `size` runs. Fill the rows of `settings` with the start time, the states and the parameters.

    `start` is the start of every run, or None if they differ. One thread may use it at a time.

    With `peaked`, a row of `peaks` is the largest sum of those states and its time. The program's last watched
    condition must then be whether that sum rises.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        program: Program,
        times: Array,
        rtol: float,
        size: int,
        start: float | None,
        peaked: tuple[int, ...] = (),
    ) -> None:
        self._dynamics, self._program, self._times, self._rtol = dynamics, program, times, rtol
        problem = with_sliding_watched(program.problem)
        lanes = 1 if problem.is_map or problem.is_wide else vector_width()
        self.settings = np.zeros((size, 1 + len(problem.states) + len(problem.parameters)))
        self.outputs = np.empty((size + lanes, problem.columns, len(times)))
        self.peaks, self._peaked = np.empty((size + lanes, 2)), peaked
        self.errors: dict[int, EndemiaError | None] = {}  # of the runs that failed; None if the cause was not sought
        self.needed_help = False  # whether a run that the lanes could not finish was finished singly
        self._shared = np.zeros(len(BatchSlot) + len(problem.states))
        self._kernel = None
        if start is not None and fits_on_lanes(dynamics, program) and not (peaked and len(problem.watched) > 1):
            require_covered(dynamics.model, start, float(times[-1]))
            stepper, work = kernel_for(problem, lanes), problem.work
            self._shared[BatchSlot.STOP : len(BatchSlot)] = times[-1], rtol * LOCAL_SHARE, _BETWEEN_PAUSES // work + 1
            self._shared[len(BatchSlot) :][: len(dynamics.states)] = dynamics.has_floor
            self._arrived, self._max_steps = np.empty(size), max(_LONGEST_RUN // work, 2000)
            self._memory = stepper.memory(), np.append(np.maximum(times, start), np.inf)
            arrays = *self._memory, self.outputs, self.settings, self._arrived, self._shared, self.peaks
            self._kernel, self._arguments = batch_kernel(stepper, peaked), (*map(address, arrays), len(times))

    @property
    def most_steps(self) -> int:
        """Of any run that has finished on the lanes."""
        return int(self._shared[BatchSlot.MAX_STEPS])

    def run(self, count: int, max_steps: int | None = None) -> None:
        """Fill `outputs` for the first `count` settings, with NaN for those that fail.

        With `max_steps`, a run that takes more steps than that on the lanes fails; without, it is tried singly.
        """
        self.errors = {}
        left = list(range(count)) if self._kernel is None else self._on_lanes(count, max_steps)
        for at in left:
            self.outputs[at] = self.peaks[at] = np.nan
            if max_steps is None or self._kernel is None or self._is_sliding:
                self._singly(at)
            else:
                self.errors[at] = None

    @property
    def _is_sliding(self) -> bool:
        return len(with_sliding_watched(self._program.problem).watched) > bool(self._peaked)

    def _on_lanes(self, count: int, max_steps: int | None) -> list[int]:
        assert self._kernel is not None
        shared, steps = self._shared, self._max_steps if max_steps is None else min(max_steps, self._max_steps)
        shared[: BatchSlot.MAX_STEPS] = 0
        while True:
            self._kernel.call(*self._arguments, count, steps)
            if shared[BatchSlot.NEXT] >= count:
                break
        left = np.flatnonzero(self._arrived[:count] == 0).tolist() if shared[BatchSlot.UNFINISHED] else []
        size = len(self._dynamics.states)
        if max_steps is None and not self._peaked and len(self._program.problem.states) == size:
            left = sorted({*left, *self._dying(self.settings[:count, 1 : 1 + size], self.outputs[:count, :size, -1])})
        return left

    def _dying(self, starts: Array, ends: Array) -> list[int]:
        """The runs that a population's dying out may have spoilt."""
        if not (ends < TINY).any():
            return []
        is_suspect = np.zeros(len(ends), dtype=bool)
        for divisor in divisors(self._dynamics.model):
            is_tiny = ends[:, divisor.states] < TINY
            is_suspect |= is_tiny.any(axis=1) if divisor.has_births else is_tiny.all(axis=1)
        return [at for at in np.flatnonzero(is_suspect).tolist() if dying(self._dynamics, starts[at], ends[at], False)]

    def _singly(self, at: int) -> None:
        row, size = self.settings[at], len(self._program.problem.states)
        if not np.isfinite(row).all():
            self.errors[at] = None
            return
        setting = Setting(float(row[0]), row[1 : 1 + size], row[1 + size :])
        times = np.maximum(self._times, row[0])
        try:
            if self._peaked:
                run = self._past_turns(at, times, setting)
            else:
                run = integrate(self._dynamics, self._program, times, setting, self._rtol)
        except EndemiaError as error:
            self.errors[at] = error
        else:
            self.outputs[at] = run.outputs
            self.needed_help |= "LSODA" in run.methods or (self._kernel is not None and not self._is_sliding)

    def _past_turns(self, at: int, times: Array, setting: Setting) -> EventIntegrator:
        stop, chosen = float(times[-1]), list(self._peaked)
        run = EventIntegrator(self._dynamics, self._program, times, setting, self._rtol, stop - setting.time or 1.0)
        peak = run.state[chosen].sum(), run.time
        for _ in run.halts(stop):
            if (height := run.state[chosen].sum()) > peak[0]:
                peak = height, run.time
        self.peaks[at] = peak
        return run
