"""Reproduction numbers for one host or one strain."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.numerics.digraphs import strong_components
from endemia.results import Array, Mask
from endemia.structure.forcing import averaged
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.periodic.next_generation import Invasion, disease_free_map, free_cycle
from endemia.systems.steady.next_generation import NextGenerationMatrix, by_infected
from endemia.systems.steady.vector_field import VectorField

MOST_HOSTS = 20


@dataclass(frozen=True)
class TypeNumber:
    """Cases in one host from one case in it, by any way through the others (Roberts and Heesterbeek 2003)."""

    host: tuple[str, ...]  # its infected states
    value: float  # infinite if the others sustain the infection alone
    coverage: float | None  # the share of that host to protect; None if all would not be enough


def type_numbers(model: Model, generations: NextGenerationMatrix | None) -> tuple[TypeNumber, ...]:
    """One for each host, if there are a few. Without `generations`, they are taken on the disease-free cycle."""
    shape = averaged(model) if generations is None else model
    structure, found = infection(shape), []
    arrivals = (system_of(shape).stoichiometry > 0) & structure.new_infections
    hosts = [structure.infected & one.members for one in interpretation(model).populations]
    hosts = [host for host in hosts if arrivals[host].any()]
    for host in hosts if 1 < len(hosts) <= MOST_HOSTS else ():
        if generations is not None:
            value = _type_number(generations, host[structure.infected])
        else:
            cycle = free_cycle(model).cycle
            assert cycle is not None
            value = Invasion(disease_free_map(model), cycle).number(arrivals[host, : len(model.flows)].sum(axis=0) > 0)
        names = tuple(np.array(model.state_names)[host].tolist())
        found.append(TypeNumber(names, value, None if math.isinf(value) else 1 - 1 / max(value, 1)))
    return tuple(found)


def _type_number(generations: NextGenerationMatrix, host: Mask) -> float:
    own = generations.F * host[:, None]
    if generations.radius(generations.F - own) >= 1:
        return math.inf
    return NextGenerationMatrix(own, generations.V - (generations.F - own)).radius()


def invasion_numbers(field: VectorField, state: Array) -> dict[str, float]:
    """For each strain that is absent from an endemic state, how many cases one of it would cause there."""
    model, structure = field.system.model, infection(field.system.model)
    absent = state[structure.infected] == 0
    if not absent.any():
        return {}
    # To a strain, superinfection of the residents is new infection too.
    takes_over = [
        a is not None and b is not None and structure.infected[a] and state[a] > 0 == state[b]
        for a, b in field.system.ends
    ]
    new, slopes = structure.new_infections | np.array(takes_over), field.flows_from_inside(state)[1]
    F, V = by_infected(model, slopes, new), -by_infected(model, slopes, ~new)
    names, found = np.array(model.state_names)[structure.infected], {}
    for block in map(list, strong_components(((F != 0) | (V != 0)) & absent & absent[:, None])):
        own = np.ix_(block, block)
        if absent[block[0]] and F[own].any():
            found[" + ".join(shortened(model, names[block]))] = NextGenerationMatrix(F[own], V[own]).radius()
    return found
