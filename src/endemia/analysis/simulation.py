"""Deterministic simulation of any kind of model, and the horizon: how long a run must be to show what it does."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.equilibria import equilibria
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import DEFAULT_RTOL, check_rtol
from endemia.structure.forcing import last_covered
from endemia.structure.infection import infection
from endemia.systems.equilibrium import Equilibria
from endemia.systems.integration.outbreak import last_landmark, own_time_scales, quick_time
from endemia.systems.integration.times import grid_times, output_times
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import Outbreak
from endemia.systems.trajectory import Profile, Trajectory, no_profile


def simulate(model: Model, times: ArrayLike, rtol: float = DEFAULT_RTOL) -> Trajectory:
    """Run a model from its initial conditions.

    Compiled Taylor series are used, and LSODA where the equations are stiff. Cells in age or space are halved until
    the outputs stop changing.

    Args:
        model: The model, with its values and its start.
        times: The output times, rising, and none before the start.
        rtol: The error allowed in each state, relative to that state. In continuous age or space, and with clocks, it
            is a share of each output's peak, and the default stands for 1e-4, or 1e-3 in space.

    Returns:
        Trajectory: `run[name]` is a state, a `let`, or a named flow's count since the previous output time.

    Example:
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


def horizon(model: Model) -> float:
    """The time at which a run has shown what the model does."""
    system = dynamical_system(model)
    if (own := system.horizon()) is not None:
        return own
    return system_of(model).start_time + overview_length(model, equilibria(model), system.outbreak())


def overview_length(model: Model, points: Equilibria, outbreak: Outbreak | None) -> float:
    duration, covered = _duration(model, points, outbreak), last_covered(model) - system_of(model).start_time
    if (outbreak is None or outbreak.undecided) and math.isfinite(covered):
        duration = covered
    return max(math.floor(min(duration, covered)), 1) if dynamical_system(model).has_steps else min(duration, covered)


def _duration(model: Model, points: Equilibria, outbreak: Outbreak | None) -> float:
    system = system_of(model)
    at_least = 1.3 * (last_landmark(model) - system.start_time)
    if outbreak is not None:
        return max(_until_it_is_over(model, outbreak), at_least)
    if points.attractor:
        step = points.attractor.period
        return max(step * (80 if dynamical_system(model).has_steps and step == 1 else 20), at_least)
    likely = [point for point in points if point.stable] or points.endemic or list(points)
    rates = likely[-1].eigenvalues if likely else np.empty(0)
    if likely and (period := likely[-1].period):
        return max(min(8 * period, max(2 * period, 6 / max(abs(rates[rates.imag > 0][0].real), 1e-300))), at_least)
    speeds = np.abs(rates[rates != 0])
    if infection(model).infected.any():  # a stage that is over at once says nothing of how long to look
        speeds = speeds[speeds * own_time_scales(model)[0] < 1e3]
    return float(max(min(12 / speeds.min(), 300 / speeds.max()) if len(speeds) else 20 * quick_time(system), at_least))


def _until_it_is_over(model: Model, outbreak: Outbreak) -> float:
    system, infectious = system_of(model), np.isin(model.state_names, outbreak.infectious)
    duration = max(4 * own_time_scales(model)[0], 2 * ((outbreak.peak_time or system.start_time) - system.start_time))
    if outbreak.undecided:
        return max(duration, 200 * own_time_scales(model)[0])
    final = np.nan_to_num(list(outbreak.final_state.values()))[infectious].sum()
    for _ in range(30):
        end = min(system.start_time + duration, last_covered(model))
        run = simulate(model, grid_times(model, end, 200), rtol=1e-6)
        going = np.abs(run.states[infectious].sum(axis=0) - final) > 0.004 * outbreak.peak
        if not going[-1]:
            return float(run.times[np.flatnonzero(going).max(initial=len(going) // 2)] - system.start_time) * 1.05
        duration *= 2
    return duration
