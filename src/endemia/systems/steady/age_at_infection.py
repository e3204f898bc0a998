"""The mean age at first infection at an endemic equilibrium."""

from dataclasses import dataclass

import numpy as np

from endemia.numerics.digraphs import reaches
from endemia.results import Array
from endemia.structure.flow_graph import populations
from endemia.structure.infection import infection
from endemia.systems.steady.vector_field import VectorField


@dataclass(frozen=True)
class AgeAtInfection:
    susceptible: tuple[str, ...]
    ignoring_death: float  # the mean wait: A = 1/lambda in the SIR model
    of_the_infected: float  # of those who live to be infected: A* = 1/(lambda + mu)


def ages_at_infection(field: VectorField, state: Array) -> tuple[AgeAtInfection, ...]:
    """One for each host population with births. A newborn moves through the uninfected states as a Markov chain."""
    system, size = field.system, len(state)
    structure = infection(system.model)
    births, deaths, force, moves = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((size, size))
    for flow, (rate, (source, target)) in enumerate(zip(field.flows_from_inside(state)[0], system.ends, strict=True)):
        if source is None or structure.predation[flow]:
            births[target] += rate
        if source is not None and state[source] > 0 and not structure.infected[source]:
            if flow in structure.taken_from:
                force[source] += rate / state[source]
            elif target is None or structure.predation[flow]:
                deaths[source] += rate / state[source]
            else:
                moves[source, target] += rate / state[source]
    found = []
    for group in populations(system.model):
        at_risk = reaches(moves > 0)[:, force > 0].any(axis=1) & ~structure.infected & np.isin(range(size), group)
        if births[at_risk].sum() > 0 and (births[at_risk] >= 0).all():
            ages = []
            for dying in (0, deaths):
                leaving = (np.diag(force + dying + moves.sum(axis=1)) - moves)[np.ix_(at_risk, at_risk)]
                chance = np.linalg.solve(leaving, force[at_risk])
                ages.append(float(births[at_risk] @ np.linalg.solve(leaving, chance) / (births[at_risk] @ chance)))
            found.append(
                AgeAtInfection(tuple(np.array(system.model.state_names)[at_risk & (force > 0)].tolist()), *ages)
            )
    return tuple(found)
