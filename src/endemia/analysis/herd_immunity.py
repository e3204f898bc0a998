"""The share of hosts that must be immune, found by lowering their susceptibility until R0 = 1.

1 - 1/R0 is wrong whenever part of the cycle is not scaled with them: vectors, or infected births.
"""

import numpy as np

from endemia.analysis.next_generation import Generations, by_infected
from endemia.model.definition import Model
from endemia.model.infection import infection
from endemia.model.populations import populations
from endemia.results import Array, Mask


def vectors(model: Model, generations: Generations, by_contact: Array) -> Mask:
    """Which infected states are vectors'. A vector is a short-lived partner that cannot infect its own kind."""
    infected = np.flatnonzero(infection(model).infected)
    groups = [np.isin(infected, group) for group in populations(model)]
    groups = [group for group in groups if by_contact[group].any()]
    passes_on = np.zeros_like(by_contact)
    passes_on[np.ix_(generations.active, generations.active)] = generations.within(by_contact) @ generations.durations
    stays = np.zeros(len(infected))
    stays[generations.active] = generations.durations.sum(axis=0)
    found = np.zeros(len(infected), dtype=bool)
    for group in sorted(groups, key=lambda group: stays[group].max()):
        kin = group | found
        if not passes_on[np.ix_(kin, kin)].any() and passes_on[:, group].any():
            found = kin
    return found


def herd_immunity(model: Model, slopes: Array) -> tuple[float | None, tuple[str, ...]]:
    """The threshold, which is None if even full immunity is not enough, and the infected states of any vectors."""
    generations = Generations.of(model, slopes)
    by_contact = by_infected(model, slopes, infection(model).by_contact)
    spared = vectors(model, generations, by_contact)
    names = tuple(np.array(model.state_names)[infection(model).infected][spared].tolist())

    def spreads(immune: float) -> bool:
        return generations.radius(generations.F - immune * by_contact * ~spared[:, None]) > 1

    if not spreads(0):
        return 0.0, names
    if np.array_equal(generations.F, by_contact * ~spared[:, None]):
        return 1 - 1 / generations.radius(), names
    if spreads(1):
        return None, names
    low, high = 0.0, 1.0
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (middle, high) if spreads(middle) else (low, middle)
    return high, names
