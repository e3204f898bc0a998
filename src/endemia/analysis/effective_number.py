"""The effective reproduction number along a run."""

import numpy as np

from endemia.errors import InputError
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.systems.steady.next_generation import effective_numbers
from endemia.systems.trajectory import Trajectory

_MOST_DERIVATIVES = 1_000_000  # held at once


def rt(run: Trajectory) -> Array:
    """The effective reproduction number: how many people one case infects, if conditions stayed as they are.

    Parameters
    ----------
    run
        From `simulate`, for a model without continuous age, space or clocks.

    Returns
    -------
    numpy.ndarray
        One value for each output time.

    Notes
    -----
    It is the spectral radius of F V^-1 with flows per head, so it is R0 S/N in the SIR model, and 1 at every endemic
    equilibrium.

    Examples
    --------
    >>> run = endemia.simulate(endemia.load("sir"), range(100))
    >>> is_falling = endemia.rt(run) < 1
    """
    return rt_at_every(run, 1)


def rt_at_every(run: Trajectory, stride: int) -> Array:
    """At `run.times[::stride]`."""
    model = run.model
    if not infection(model).infected.any():
        raise InputError("E214", "this model has no infected states, so it has no Rt", "Add a line such as: infected I")
    system, times, states = system_of(model), run.times[::stride], run.states.T[::stride]
    changing = {
        at: run.solution.along(part.name)[::stride]
        for at, part in enumerate(system.parameters)
        if dynamics_of(model).scope[part.name].varies
    }
    found, step = [], max(_MOST_DERIVATIVES // (len(system.rates) * len(system.states) + len(system.parameters)), 1)
    for some in (slice(first, first + step) for first in range(0, len(times), step)):
        parameters = np.tile(system.parameter_values, (len(times[some]), 1))
        for at, values in changing.items():
            parameters[:, at] = values[some]
        found.append(effective_numbers(model, times[some], states[some], parameters))
    return np.concatenate(found)
