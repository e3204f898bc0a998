"""Runs in which a population dies out while rates divide by its size.

Its shares stay meaningful long after S * I has underflowed, and at last S * I / N is 0 / 0. So such a run is made again
with the population's decline slowed: each of its states x loses x (N'/N) e / (N + e) of its change, for a tiny e. That
leaves the shares as they were, and N no longer falls far below e. Its true size is N exp(-e / N).
"""

from dataclasses import dataclass, replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir import graph
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import ABSORBING
from endemia.kernels.problem import Problem
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.results import Array, Mask
from endemia.structure.conservation import conservation
from endemia.structure.dynamics import Dynamics, dynamics_of
from endemia.structure.populations import populations

TINY = 1e-140  # the product of two such numbers is about to underflow
_HELD_AT = 1e-30  # of the whole population at the start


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
            has_births = bool((gains > 0).any()) and not conservation(system).conserves(1.0 * own)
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


def slowed(dynamics: Dynamics, problem: Problem, groups: list[Mask]) -> Problem:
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


def restore(dynamics: Dynamics, stages: Array, groups: list[Mask]) -> list[Diagnostic]:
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
