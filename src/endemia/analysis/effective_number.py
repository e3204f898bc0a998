"""The effective reproduction number along a run."""

import numpy as np

from endemia.errors import InputError
from endemia.ir.graph import TIME
from endemia.model.definition import Model
from endemia.model.sojourn_exits import exits_per_head
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.systems.integration.trajectory import Trajectory
from endemia.systems.steady.next_generation import NextGenerationMatrix
from endemia.systems.steady.vector_field import VectorField

# Stands in for nobody: too few to change a rate per head, yet enough to step off a 0/0.
_TRACE = 1e-30
_MOST_SLOPES = 1_000_000  # held at once


def rt(run: Trajectory) -> Array:
    """How many people one case infects, at each output time, if conditions stayed as they are then."""
    if not infection(run.model).infected.any():
        raise InputError("E214", "this model has no infected states, so it has no Rt", "Add a line such as: infected I")
    model, dynamics = run.model, dynamics_of(run.model)
    system = system_of(model)
    changing = {
        at: dynamics.along(part.name, run.times, run.stages)
        for at, part in enumerate(system.parameters)
        if dynamics.scope[part.name].varies
    }
    found, step = [], max(_MOST_SLOPES // (len(system.rates) * len(system.states) + len(system.parameters)), 1)
    for some in (slice(first, first + step) for first in range(0, len(run.times), step)):
        parameters = np.tile(system.parameter_values, (len(run.times[some]), 1))
        for at, values in changing.items():
            parameters[:, at] = values[some]
        found.append(effective_numbers(model, run.times[some], run.states.T[some], parameters))
    return np.concatenate(found)


def effective_numbers(model: Model, times: Array, states: Array, parameters: Array) -> Array:
    """The radius of F V^-1, with flows per head in place of slopes.

    Slopes would count the effect of I on N, or of crowding, a second time. Per head, Rt is R0 S/N in the SIR model,
    and is exactly 1 at every endemic equilibrium.
    """
    system, infected = system_of(model), infection(model).infected
    flows, field = len(system.rates), VectorField(system)

    def rates_and_slopes(points: Array) -> tuple[Array, Array]:
        rates, slopes = field.flows_with(times, points, parameters)
        return rates, slopes[..., infected]

    present = np.where(infected, np.maximum(states, _TRACE * system.size), states)
    rates, local = rates_and_slopes(present)
    imported, first = rates_and_slopes(np.where(infected, 0, states))
    heads = present[:, None, infected]
    with np.errstate(all="ignore"):
        # Each flow is shared among the states that cause it, as their first few cases would share it.
        shares = np.where((np.abs(first).sum(axis=2, keepdims=True) > 0) & np.isfinite(first), first, np.abs(local))
        for flow, (source, _) in enumerate(system.ends):
            if source is not None and infected[source]:
                shares[:, flow] = (np.arange(len(infected)) == source)[infected]
        caused = rates - np.nan_to_num(imported)
        per_head = np.nan_to_num(shares * (caused[..., None] / (shares * heads).sum(axis=2, keepdims=True)))
    slopes = np.zeros((len(times), flows, len(infected)))
    # Beside imports, the few cases' own part is lost in rounding; their slope is then the same thing.
    slopes[..., infected] = np.where((np.abs(caused) < 1e-7 * np.abs(imported))[..., None], first, per_head)
    for sojourn in (sojourn for sojourn in system.coupled if infected[list(sojourn.rows)].any()):
        inputs = dict(zip((TIME, *system.states, *system.parameters), [times, *present.T, *parameters.T], strict=True))
        exits = [stay.flow for stay in sojourn.stays]
        slopes[np.ix_(range(len(times)), exits, list(sojourn.rows))] = exits_per_head(system, sojourn, inputs)
    return NextGenerationMatrix.of(model, slopes).radii()
