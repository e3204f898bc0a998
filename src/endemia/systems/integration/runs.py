"""Whole runs, singly or as a batch on the SIMD lanes, and what is done where their numbers sink towards underflow.

Where a population dies out while rates divide by its size, its shares stay meaningful long after S * I has underflowed,
and at last S * I / N is 0 / 0. So such a run is made again with the population's decline slowed: each of its states x
loses x (N'/N) e / (N + e) of its change, for a tiny e. That leaves the shares as they were, and N no longer falls far
below e. Its true size is N exp(-e / N).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from endemia import limits
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError, InputError
from endemia.ir import graph
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import ABSORBING
from endemia.kernels.jit import address, vector_width
from endemia.kernels.lanes import BatchSlot, batch_kernel, kernel_for
from endemia.kernels.problem import Problem
from endemia.kernels.steppers import SMALLEST
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.numerics.tolerances import COARSE_RTOL, DEFAULT_RTOL
from endemia.prose import listed, moment
from endemia.results import Array, Mask
from endemia.structure.cautions import cautions
from endemia.structure.conservation import conservation_laws
from endemia.structure.dynamics import Dynamics, Setting, dynamics_of
from endemia.structure.flow_graph import people_per_unit, populations
from endemia.structure.forcing import require_covered
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population
from endemia.systems.integration.events import EventIntegrator
from endemia.systems.integration.integrator import LOCAL_SHARE, with_sliding_watched
from endemia.systems.integration.program import Program, program_of, whole_program
from endemia.systems.integration.times import grid_times
from endemia.systems.trajectory import Solution, Trajectory, output_names

_TINY = 1e-140  # the product of two such numbers is about to underflow
_HELD_AT = 1e-30  # of the whole population at the start
_GRID_POINTS = 4001
_MAX_TROUGHS = 4  # each costs a run
_FADED = 1e-100  # what was this small before it became zero was lost to underflow
# In steps times nodes. Beyond the first, a run is better off where stiffness is noticed; the second lets Ctrl-C in.
_LONGEST_RUN, _BETWEEN_PAUSES = 5_000_000, 5_000_000


def solve(model: Model, times: Array, rtol: float = DEFAULT_RTOL) -> Trajectory:
    dynamics = dynamics_of(model)
    if (count := len(times) * len(output_names(model))) > limits.OUTPUT_NUMBERS:
        message = f"the run would have {count:,} numbers, and the limit is {limits.OUTPUT_NUMBERS:,}"
        raise InputError("E010", message, "Ask for fewer times, or a longer step.")
    program = whole_program(model)
    run = integrate(dynamics, program, times, dynamics.setting(), rtol)
    outputs, size, width = run.outputs, len(dynamics.states), program.problem.width
    shown = dict(zip(program.lets, outputs[width:], strict=True))
    stages, counts = outputs[:size], outputs[size:width]
    solution = CompartmentalSolution(model, times, rtol, stages, counts, shown, tuple(run.warnings))
    return Trajectory(model, times, solution, tuple(run.methods), rtol)


@dataclass(frozen=True, eq=False)
class CompartmentalSolution(Solution):
    model: Model
    times: Array
    rtol: float
    stages: Array  # the solver's states by times: see `Dynamics`
    counts: Array  # named flows by times
    shown: dict[str, Array]  # the `let` names that cannot be worked out from the states afterwards
    solver_warnings: tuple[Diagnostic, ...]

    @cached_property
    def states(self) -> Array:
        return dynamics_of(self.model).folded(self.stages)

    @property
    def names(self) -> tuple[str, ...]:
        return output_names(self.model)

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:
        troughs = _trough_warnings(self.model, self.times, self.states)
        return (*cautions(self.model), *self.solver_warnings, *self._gaps(), *troughs)

    def _gaps(self) -> list[Diagnostic]:
        """A `let` that no flow uses can lose its value without stopping the run."""
        dynamics = dynamics_of(self.model)
        used = set(in_order(dynamics.derivatives))
        spare = (let.name for let in self.model.lets if dynamics.scope[let.name] not in used)
        firsts = {name: self.times[lost.argmax()] for name in spare if (lost := ~np.isfinite(self.output(name))).any()}
        places = [f"{name} (first at {moment(time, self.model.time_unit, 6)})" for name, time in firsts.items()]
        cause = "Look for a division by zero, or the root or logarithm of a negative number."
        message = f"Not every value is a finite number in {listed(places, most=6)}. {cause}"
        return [Diagnostic(Code.OUTPUT_NOT_FINITE, message)] if places else []

    def output(self, name: str) -> Array:
        model = self.model
        if name in model.state_names:
            return np.asarray(self.states[model.state_names.index(name)])
        if name in model.flow_names:
            return np.asarray(self.counts[model.flow_names.index(name)])
        return self.shown[name] if name in self.shown else self.along(name)

    def along(self, name: str) -> Array:
        return dynamics_of(self.model).along(name, self.times, self.stages)

    def cases_in(self, populations: Sequence[Population]) -> Array:
        """By a second run, since a flow is counted only if it has a name."""
        dynamics = dynamics_of(self.model)
        program = program_of(dynamics, [np.flatnonzero(one.cases).tolist() for one in populations])
        return integrate(dynamics, program, self.times, dynamics.setting(), self.rtol).outputs[-len(populations) :]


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
        self._kernel, self._is_sliding = None, len(problem.watched) > bool(peaked)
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

    def _on_lanes(self, count: int, max_steps: int | None) -> list[int]:
        """Returns the runs that are left to do singly."""
        assert self._kernel is not None
        shared, steps = self._shared, self._max_steps if max_steps is None else min(max_steps, self._max_steps)
        shared[: BatchSlot.MAX_STEPS] = 0
        while shared[BatchSlot.NEXT] < count:
            self._kernel.call(*self._arguments, count, steps)
        left = np.flatnonzero(self._arrived[:count] == 0).tolist() if shared[BatchSlot.UNFINISHED] else []
        size = len(self._dynamics.states)
        starts, ends = self.settings[:count, 1 : 1 + size], self.outputs[:count, :size, -1]
        is_plain = max_steps is None and not self._peaked and len(self._program.problem.states) == size
        if not is_plain or not (ends < _TINY).any():
            return left
        is_suspect = np.zeros(count, dtype=bool)  # a population's dying out may have spoilt others
        for divisor in _divisors(self._dynamics.model):
            is_tiny = ends[:, divisor.states] < _TINY
            is_suspect |= is_tiny.any(axis=1) if divisor.has_births else is_tiny.all(axis=1)
        suspects = np.flatnonzero(is_suspect).tolist()
        return sorted({*left, *(at for at in suspects if _dying(self._dynamics, starts[at], ends[at], False))})

    def _singly(self, at: int) -> None:
        row, size = self.settings[at], len(self._program.problem.states)
        if not np.isfinite(row).all():
            self.errors[at] = None
            return
        setting = Setting(float(row[0]), row[1 : 1 + size], row[1 + size :])
        times = np.maximum(self._times, row[0])
        try:
            if self._peaked:
                run = EventIntegrator(self._dynamics, self._program, times, setting, self._rtol)
                self.peaks[at] = run.peak_until(float(times[-1]), list(self._peaked))
            else:
                run = integrate(self._dynamics, self._program, times, setting, self._rtol)
        except EndemiaError as error:
            self.errors[at] = error
        else:
            self.outputs[at] = run.outputs
            self.needed_help |= "LSODA" in run.methods or (self._kernel is not None and not self._is_sliding)


def integrate(dynamics: Dynamics, program: Program, times: Array, setting: Setting, rtol: float) -> EventIntegrator:
    """A finished run. One in which a population dies out is made again, in a form that is safe from underflow."""
    stop = float(times[-1])
    run, failure = EventIntegrator(dynamics, program, times, setting, rtol), None
    try:
        run.finish(stop)
    except ComputationError as error:
        failure = error
    size = len(dynamics.states)
    is_suspect = len(run.state) == size and (failure or run.state.min(initial=1) < _TINY)
    is_rough = bool(failure or run.warnings)
    if is_suspect and (groups := _dying(dynamics, setting.state, run.state, is_rough)):
        program = replace(program, problem=_slowed(dynamics, program.problem, groups))
        again = EventIntegrator(dynamics, program, times, setting, rtol)
        try:
            again.finish(stop)
        except ComputationError as error:
            # A population that an event or a steady flow empties has no shares, and its first run stands.
            if failure is None and all(run.state[group].any() for group in groups):
                failure = error
        else:
            again.warnings += _restore(dynamics, again.lanes.outputs[0, :size], groups)
            return again
    if failure:
        raise failure
    return run


class _Divisor(NamedTuple):
    """Those states of one population that rates are divided by."""

    states: Mask  # among those of `Dynamics`
    has_births: bool


@per_model
def _divisors(model: Model) -> list[_Divisor]:
    """Those that nothing keeps from dying out: no conserved total, and no steady inflow."""
    system, dynamics = system_of(model).uncoupled, dynamics_of(model)
    below = [part.args[1] for part in in_order(system.rates) if part.op == "div" and part.args[1].has_state]
    if not below or dynamics.delays:
        return []
    nobody = np.zeros(len(system.states))
    vanishing = set(in_order(part for part, value in zip(below, system.at(below, nobody), strict=True) if value == 0))
    is_below = np.array([state in vanishing for state in system.states])
    steady = np.nan_to_num(system.at(system.rates, nobody, arithmetic=ABSORBING)) > 0
    found = []
    for group in populations(model):
        own = is_below & np.isin(range(len(is_below)), group)
        gains = system.stoichiometry[own].sum(axis=0)
        if system.start_state[own].any() and not (gains[steady] > 0).any():
            has_births = bool((gains > 0).any()) and not conservation_laws(system).conserves(1.0 * own)
            found.append(_Divisor(dynamics.spread(own), has_births))
    return found


def _dying(dynamics: Dynamics, start: Array, end: Array, is_rough: bool) -> list[Mask]:
    """The divisors that may have spoilt a run, which `is_rough` if it failed or lost accuracy.

    One with births can grow back once underflow has ended its infection.
    """
    smallest = _HELD_AT ** (0.5 if is_rough else 3) * dynamics.system.size
    return [
        one.states
        for one in _divisors(dynamics.model)
        if start[one.states].any()
        if end[one.states].sum() < smallest or (one.has_births and (end < _TINY)[one.states & (start > 0)].any())
    ]


def _slowed(dynamics: Dynamics, problem: Problem, groups: list[Mask]) -> Problem:
    changes, least = list(problem.derivatives), graph.constant(_HELD_AT * dynamics.system.size)
    for group in groups:
        own = np.flatnonzero(group).tolist()
        size: Node = graph.total(problem.states[at] for at in own)
        change: Node = graph.total(problem.derivatives[at] for at in own)
        for at in own:
            if problem.is_map:  # the next size is raised by e, in the same shares
                changes[at] += problem.derivatives[at] / change * least
            else:
                changes[at] -= problem.states[at] / size * (change / (size + least)) * least
    return replace(problem, derivatives=tuple(changes))


def _restore(dynamics: Dynamics, stages: Array, groups: list[Mask]) -> list[Diagnostic]:
    """Give the outputs of a slowed run, states by times, their true sizes."""
    least, model, found = _HELD_AT * dynamics.system.size, dynamics.model, []
    for group in groups:
        size = stages[group].sum(axis=0)
        with np.errstate(all="ignore"):
            stages[group] *= size > 1e6 * least if model.is_discrete else np.exp(-least / np.abs(size))
        if (size < 1e6 * least).any():
            names = " + ".join(shortened(model, np.array(model.state_names)[dynamics.folded(1.0 * group) > 0]))
            message = f"{names} dies out. Values below {1e6 * least:.0e} are not followed to their full accuracy."
            found.append(Diagnostic(Code.SMALL_VALUES_INEXACT, message))
    return found


def _trough_warnings(model: Model, times: Array, states: Array) -> list[Diagnostic]:
    """About infection that sinks to numbers which mean nothing for a real population, or for floats."""
    structure, system = infection(model), system_of(model)
    if not structure.infected.any() or times[-1] == system.start_time:
        return []

    def infected_at(grid: Array) -> Array:
        dynamics = dynamics_of(model)
        run = integrate(dynamics, whole_program(model), grid, dynamics.setting(), COARSE_RTOL)
        return np.asarray(dynamics.spread(structure.infected) @ run.outputs[: len(dynamics.states)])

    # A trough can lie between two outputs, so few outputs are not taken as the whole story.
    is_dense = len(times) >= _GRID_POINTS // 8 and times[0] == system.start_time
    grid = times if is_dense else grid_times(model, times[-1], _GRID_POINTS)
    infected = states[structure.infected].sum(axis=0) if is_dense else infected_at(grid)
    names = " + ".join(shortened(model, np.array(model.state_names)[structure.infected]))
    found: list[Diagnostic] = []

    def finer(at: int) -> tuple[Array, Array]:
        between = grid_times(model, grid[at + 1], 200, grid[at])
        return between, infected_at(between)

    def is_ended(after: int) -> bool:
        """Whether the model itself ends this trough's infection, as an event or the end of a fixed sojourn can."""
        trough = infected[after + 1 :]
        trough = trough[: np.argmax(np.append(trough, np.inf) > infected[after])]
        if trough.all():
            return False
        last = after + int(np.argmin(trough != 0))
        return bool(infected[last] > _FADED and (values := finer(last)[1])[values > 0].min(initial=1) > _FADED)

    if per_unit := people_per_unit(model):
        heads = infected * per_unit
        falls = np.flatnonzero((heads[:-1] >= 1) & (heads[1:] < 1)).tolist()
        fall = next((at for at in falls[:_MAX_TROUGHS] if not is_ended(at)), None)
        if fall is not None and (structure.is_replenished or (np.diff(heads[fall + 1 :]) > 0).any()):
            between, values = finer(fall)
            when = moment(between[np.argmax(values * per_unit < 1)], model.time_unit, 3)
            message = (
                f"{names} is below one individual from {when}. A real infection would probably die out there, so any "
                "later wave supposes that it is brought back."
            )
            found.append(Diagnostic(Code.BELOW_ONE_INDIVIDUAL, message))
    losses = np.flatnonzero((infected[:-1] >= 1e10 * SMALLEST) & (infected[1:] < 1e10 * SMALLEST)).tolist()
    lost = next((at for at in losses[:_MAX_TROUGHS] if structure.is_replenished and not is_ended(at)), None)
    if lost is not None:
        message = (
            f"{names} falls below {1e10 * SMALLEST:.0e} by {moment(grid[lost + 1], model.time_unit)}, too small for "
            f"floating-point numbers. From there on it is in effect zero, and any later wave is lost."
        )
        found.append(Diagnostic(Code.UNDERFLOW, message))
    return found
