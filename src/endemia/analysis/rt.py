"""The effective reproduction number along a run."""

import numpy as np

from endemia.analysis.next_generation import Generations
from endemia.errors import InputError
from endemia.kernels.pointwise import pointwise
from endemia.model.definition import Model
from endemia.model.derivatives import jacobian
from endemia.model.dynamics import dynamics_of
from endemia.model.graph import TIME
from endemia.model.infection import infection
from endemia.model.system import system_of
from endemia.results import Array
from endemia.simulation.trajectory import Trajectory

# Stands in for nobody: too few to change a rate per head, yet enough to step off a 0/0.
_TRACE = 1e-30


def rt(run: Trajectory) -> Array:
    """How many people one case infects, at each output time, if conditions stayed as they are then."""
    if not infection(run.model).infected.any():
        raise InputError("E214", "this model has no infected states, so it has no Rt", "Add a line such as: infected I")
    dynamics = dynamics_of(run.model)
    parameters = [dynamics.along(name, run.times, run.stages) for name in run.model.parameter_names]
    return effective_numbers(run.model, run.times, run.states.T, np.reshape(parameters, (-1, len(run.times))).T)


def effective_numbers(model: Model, times: Array, states: Array, parameters: Array) -> Array:
    """The radius of F V^-1, with flows per head in place of slopes.

    Slopes would count the effect of I on N, or of crowding, a second time. Per head, Rt is R0 S/N in the SIR model,
    and is exactly 1 at every endemic equilibrium.
    """
    system, infected = system_of(model), infection(model).infected
    sick = [state for state, is_infected in zip(system.states, infected, strict=True) if is_infected]
    compiled = pointwise(system.rates + jacobian(system.rates, sick), (TIME, *system.states, *system.parameters), ())
    flows = len(system.rates)

    def rates_and_slopes(points: Array) -> tuple[Array, Array]:
        values = compiled(0, np.column_stack([times, points, parameters]), np.empty(0))
        return values[:, :flows], values[:, flows:].reshape(len(points), flows, len(sick))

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
    return Generations.of(model, slopes).radii()
