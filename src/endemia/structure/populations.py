"""Who can become whom."""

import numpy as np

from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.digraphs import strong_components
from endemia.results import Mask


@per_model
def transfers(model: Model) -> Mask:
    """Whether a flow leads from state i to state j."""
    edges = np.zeros((len(model.states),) * 2, dtype=bool)
    for source, target in system_of(model).ends:
        if source is not None and target is not None:
            edges[source, target] = True
    return edges


@per_model
def populations(model: Model) -> list[tuple[int, ...]]:
    """The sets of states between which individuals move: people, mosquitoes, the water."""
    return strong_components(transfers(model) | transfers(model).T)


@per_model
def inert(model: Model) -> Mask:
    """The states on which no rate depends: tallies, and ends of the road such as the dead."""
    system = system_of(model)
    used = set(system.nodes)
    return np.array([state not in used for state in system.states])


def counts_only(model: Model) -> Mask:
    """The inert states that nobody moves into from another."""
    return np.asarray(inert(model) & ~transfers(model).any(axis=0))


def people_per_unit(model: Model) -> float | None:
    """None for a model in fractions that does not say of how many."""
    system = system_of(model)
    if model.population is not None:
        return system.value_of(model.population)
    has_head_count = any(len(group) > 1 and system.start_state[list(group)].max() > 2 for group in populations(model))
    return 1.0 if has_head_count else None
