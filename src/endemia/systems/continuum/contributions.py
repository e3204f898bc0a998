"""What each member of a group does for R0, in a model with a continuum."""

import numpy as np

from endemia.model.definition import Model
from endemia.results import Array
from endemia.systems.continuum.generations import Generation, invasion, invasion_of
from endemia.systems.continuum.plan import STEP
from endemia.systems.continuum.steady import Steady
from endemia.systems.steady.contributions import Contribution, by_member

_NUDGE = 1e-4


def contributions(model: Model) -> dict[str, dict[str, Contribution]]:
    first = invasion(model)
    free, generation = first.free, Generation(first.free)
    equations = free.balance.equations
    states = equations.folding[equations.structure.infected]
    cases = states @ _new_cases(free, first.cases)
    importance, caused = np.zeros((2, len(states)))
    is_entry = cases > 1e-12 * cases.max()
    for at in np.flatnonzero(is_entry):
        low, high = (invasion_of(free, weights=1 + way * _NUDGE * states[at]).number for way in (-1, 1))
        importance[at] = (high - low) / (2 * _NUDGE * first.number)
        own = generation.whole(generation.offspring(first.cases[generation.rows], states[at]))
        caused[at] = (states @ _new_cases(free, own)).sum() / cases[at]
    return by_member(model.at_a_point, is_entry, importance, cases / cases.sum(), caused)


def _new_cases(free: Steady, infected: Array) -> Array:
    """Into each row, from these few infected, over all ages or places."""
    balance, flows, stepped = free.balance, free.balance.rates.flows, free.densities + 1j * STEP * infected
    found = flows.matrix @ (flows.is_new * (flows.amounts(balance.time, stepped) @ balance.mesh.weights))
    for (_, gate), amounts in zip(balance.gates, balance.passing(stepped), strict=True):
        found = found + gate.matrix @ (gate.is_new * amounts)
    return np.asarray(found.imag / STEP)
