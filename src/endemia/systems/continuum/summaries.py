"""The numbers that sum up a steady profile."""

from dataclasses import dataclass

import numpy as np

from endemia.results import Array
from endemia.systems.continuum.outputs import Outputs
from endemia.systems.continuum.steady import Steady


@dataclass(frozen=True, eq=False)
class Summary:
    """What does not exist is None. In a growing population, totals are for its size at the start."""

    state: dict[str, float]
    outputs: dict[str, float]  # the `let` names that have one value or a total, and each named flow's total rate
    growth_rate: float  # of the population
    incidence: float  # new infections in a unit of time
    force_of_infection: float | None  # the mean over the susceptible
    births: float | None
    life_expectancy: float | None  # at birth, with the disease
    mean_age_at_infection: float | None


def summary_of(state: Steady) -> Summary:
    balance, densities = state.balance, state.densities
    equations, rates, mesh = balance.equations, balance.rates, balance.mesh
    model, outputs = equations.model, Outputs(rates)
    flows = rates.flows.counting @ rates.flows.amounts(balance.time, densities) @ mesh.weights
    cases = balance.incidence(densities) * mesh.weights
    lived, entering = cases @ mesh.nodes, [0.0]
    for (edge, gate), amounts in zip(balance.gates, balance.passing(densities), strict=True):
        flows = flows + gate.counting @ amounts
        lived += amounts[gate.is_new].sum() * mesh.edges[edge]
        inflow = amounts[[channel.flow.source is None for channel in gate.channels]].sum()
        entering = [*entering, inflow] if edge else [inflow]
    *named, incidence = flows.tolist()
    has_age = equations.continuum.kind == "age"
    is_closed = not any(entering[1:]) and all(flow.source for flow in model.flows)
    years = densities.sum(axis=0) * np.exp(state.growth * mesh.nodes) @ mesh.weights
    susceptible = balance.total(densities[equations.susceptible])
    totals = dict(zip(outputs.names, outputs(balance.time, densities).tolist(), strict=True))
    return Summary(
        {name: totals.pop(name) for name in model.state_names},
        totals | dict(zip(model.flow_names, named, strict=False)),
        state.growth,
        incidence,
        float(cases.sum() / susceptible) if susceptible else None,
        float(entering[0]) if has_age else None,
        float(years / entering[0]) if has_age and is_closed and equations.low == 0 else None,
        float(lived / incidence) if has_age and incidence else None,
    )


def force_by_age(state: Steady) -> Array:
    """On the susceptible at each node, even where hardly any are left."""
    densities, rows = state.densities.copy(), state.balance.equations.susceptible
    densities[rows] = np.maximum(densities[rows], 1e-30 * densities.max())
    return np.asarray(state.balance.incidence(densities) / densities[rows].sum(axis=0))
