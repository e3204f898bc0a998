"""Equilibria by Newton's method from those at nearby values: a proof of the whole list is too slow for a hand."""

from typing import Literal

import numpy as np

from endemia.analysis.equilibria import ON_A_SWITCH, Equilibria, Equilibrium
from endemia.analysis.reproduction_number import r0
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.conservation import Conservation, conservation
from endemia.structure.forcing import is_forced
from endemia.structure.infection import infection
from endemia.systems.steady.newton_search import searched_equilibria
from endemia.systems.steady.vector_field import VectorField
from endemia.systems.steady.verdicts import linear_verdict


def followed(model: Model, before: Equilibria) -> Equilibria | None:
    """Each is an equilibrium of `model`, but new ones may be missed. None where this way does not apply."""
    if model.is_discrete or is_forced(model) or not infection(model).is_replenished:
        return None
    if any(not point.is_isolated or point.cycle_length or point.type.endswith(ON_A_SWITCH) for point in before):
        return None
    field, kept, number = VectorField(system_of(model)), conservation(system_of(model)), r0(model)
    seeds = [number.disease_free] if number.disease_free else []
    seeds += [point.state for point in before]
    states = _settled(field, kept, [np.nan_to_num(list(seed.values())) for seed in seeds])
    infected = infection(model).infected
    if (number.value or 0) > 1 and not any(state[infected].any() for state in states):
        states = _settled(field, kept, [*states, *searched_equilibria(field, kept)])
    found = []
    for state in sorted(states, key=lambda state: state[infected].sum()):
        matrix = kept.reduced(field.jacobian(state))
        if not (state.any() and np.isfinite(matrix).all()):
            return None
        values, verdict = linear_verdict(model, kept, state, matrix)
        if (values == 0).any():  # perhaps a line of equilibria
            return None
        growing = [
            tally and not field.is_at_rest(state, one)
            for tally, one in zip(kept.tallies, np.eye(len(state), dtype=bool), strict=True)
        ]
        amounts = dict(zip(model.state_names, np.where(growing, np.nan, state).tolist(), strict=True))
        kind: Literal["disease-free", "endemic"] = "endemic" if state[infected].any() else "disease-free"
        found.append(
            Equilibrium(model, kind, amounts, verdict.stable, verdict.type, values, verdict.period, verdict.damping)
        )
    return Equilibria(model, tuple(found), False, ())


def _settled(field: VectorField, kept: Conservation, seeds: list[Array]) -> list[Array]:
    system, counted, found = field.system, ~kept.tallies, list[Array]()
    infected, noise = infection(system.model).infected, 1e-14 * system.size
    for seed in seeds:
        state = field.settle(seed, counted & ((seed > 0) | ~infected), kept, kept.totals @ system.start_state)
        if state is None or (state < 0).any() or not field.is_at_rest(state, counted):
            continue
        if not any(np.allclose(state[counted], other[counted], 1e-6, noise) for other in found):
            found.append(state)
    return found
