"""A whole run, and what is done where its numbers sink towards underflow.

Where a population dies out while rates divide by its size, its shares stay meaningful long after S * I has underflowed,
and at last S * I / N is 0 / 0. So such a run is made again with the population's decline slowed: each of its states x
loses x (N'/N) e / (N + e) of its change, for a tiny e. That leaves the shares as they were, and N no longer falls far
below e. Its true size is N exp(-e / N).
"""

from dataclasses import dataclass, replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.ir import graph
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import ABSORBING
from endemia.kernels.problem import Problem
from endemia.kernels.taylor_stepper import SMALLEST
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.numerics.tolerances import COARSE_RTOL
from endemia.prose import moment
from endemia.results import Array, Mask
from endemia.structure.conservation import conservation_laws
from endemia.structure.dynamics import Dynamics, Setting, dynamics_of
from endemia.structure.flow_graph import people_per_unit, populations
from endemia.structure.infection import infection
from endemia.systems.integration.events import EventIntegrator
from endemia.systems.integration.program import Program, whole_program
from endemia.systems.integration.times import grid_times

TINY = 1e-140  # the product of two such numbers is about to underflow
_HELD_AT = 1e-30  # of the whole population at the start
_GRID_POINTS = 4001
_MAX_TROUGHS = 4  # each costs a run
_FADED = 1e-100  # what was this small before it became zero was lost to underflow


def integrate(dynamics: Dynamics, program: Program, times: Array, setting: Setting, rtol: float) -> EventIntegrator:
    """A finished run. One in which a population dies out is made again, in a form that is safe from underflow."""
    stop = float(times[-1])
    run, failure = EventIntegrator(dynamics, program, times, setting, rtol, stop - setting.time or 1.0), None
    try:
        run.finish(stop)
    except ComputationError as error:
        failure = error
    size = len(dynamics.states)
    is_suspect = len(run.state) == size and (failure or run.state.min(initial=1) < TINY)
    is_rough = bool(failure or run.warnings)
    if is_suspect and (groups := dying(dynamics, setting.state, run.state, is_rough)):
        program = replace(program, problem=_slowed(dynamics, program.problem, groups))
        again = EventIntegrator(dynamics, program, times, setting, rtol, stop - setting.time or 1.0)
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


@dataclass(frozen=True)
class Divisor:
    """Those states of one population that rates are divided by."""

    states: Mask  # among those of `Dynamics`
    has_births: bool


@per_model
def divisors(model: Model) -> list[Divisor]:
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
            found.append(Divisor(dynamics.spread(own), has_births))
    return found


def dying(dynamics: Dynamics, start: Array, end: Array, is_rough: bool) -> list[Mask]:
    """The divisors that may have spoilt a run, which `is_rough` if it failed or lost accuracy.

    One with births can grow back once underflow has ended its infection.
    """
    smallest = _HELD_AT ** (0.5 if is_rough else 3) * dynamics.system.size
    return [
        one.states
        for one in divisors(dynamics.model)
        if start[one.states].any()
        if end[one.states].sum() < smallest or (one.has_births and (end < TINY)[one.states & (start > 0)].any())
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


def trough_warnings(model: Model, times: Array, states: Array) -> list[Diagnostic]:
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
