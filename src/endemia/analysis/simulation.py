"""Deterministic simulation of any kind of model."""

from dataclasses import replace

from numpy.typing import ArrayLike

from endemia.model.definition import Model
from endemia.numerics.tolerances import check_rtol
from endemia.systems.integration.times import output_times
from endemia.systems.kinds import dynamical_system
from endemia.systems.profile import Profile
from endemia.systems.trajectory import RTOL, Trajectory, no_profile


def simulate(model: Model, times: ArrayLike, rtol: float = RTOL) -> Trajectory:
    """Run a model from its initial conditions.

    Parameters
    ----------
    model
        The model, with its values and its start.
    times
        The output times, rising, and none before the start.
    rtol
        The error allowed in each state, relative to that state. In continuous age or space, and with clocks, it is a
        share of each output's peak, and the default stands for 1e-4, or 1e-3 in space.

    Returns
    -------
    Trajectory
        `run[name]` is a state, a `let`, or a named flow's count since the previous output time.

    Notes
    -----
    Compiled Taylor series are used, and LSODA where the equations are stiff. Cells in age or space are halved until
    the outputs stop changing.

    Examples
    --------
    >>> run = endemia.simulate(endemia.load("sir"), range(100))
    >>> peak = run["I"].max()
    """
    system, wanted = dynamical_system(model), output_times(model, times)
    check_rtol(rtol)
    return system.simulate(wanted, rtol)


def profile(model: Model, time: float | None = None) -> Profile:
    """The densities over age or space at that time of a run, or by default in the steady state with most infection."""
    if not (system := dynamical_system(model)).has_profiles:
        raise no_profile()
    if time is not None:
        return simulate(model, [time]).profile()
    found = (points := system.steady_states()).last.profile
    assert found is not None
    return replace(found, warnings=points.warnings)
