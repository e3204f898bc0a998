"""The figures of an analysis's page, each with its caption. One that would show nothing is None."""

import math
from collections.abc import Mapping

import numpy as np

from endemia.analysis.equilibria import phase_view
from endemia.analysis.reproduction_number import ReproductionNumber, rt_at_every
from endemia.inference.timeseries.result import Fit
from endemia.model.system import system_of
from endemia.numerics.eigenvalues import Spectrum
from endemia.plots import canvas, stability, time_series
from endemia.plots.age_and_space import density_map
from endemia.plots.sweeps import elasticity_bars
from endemia.report.analysis import Analysis
from endemia.report.findings import attractor_of
from endemia.report.templating import Picture, pictured
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.trajectory import axis_label, states_figure

_THINNING = 6  # of the times at which Rt is worked out for a large model


def elasticities(r0: ReproductionNumber) -> Picture | None:
    found = {name: value for name, value in r0.elasticities.items() if value}
    caption = "Elasticities: which parameters matter most to R0. Those that are zero or have no effect are left out."
    return pictured(lambda ax: elasticity_bars(ax, found), caption, height=0.8 + 0.27 * len(found)) if found else None


def long_run(analysis: Analysis) -> Picture | None:
    reached, model = attractor_of(analysis), analysis.equilibria.model
    if reached is None or reached.kind not in ("cycle", "irregular"):
        return None
    poincare, periods = PoincareMap(model), max(3 * reached.periods, 6) if reached.periods else 40
    states = poincare.dynamics.folded(poincare.orbit(reached.state, periods, samples=100).T)
    drawing = states_figure(model, poincare.times(periods, 100) - poincare.setting.time, states)
    return Picture(drawing, "What the model settles into, once the start is forgotten. Time counts from phase 0.")


def bifurcation(analysis: Analysis) -> Picture | None:
    if (found := analysis.diagram) is None:
        return None
    caption = f"The long-run states as {found.axis.name} changes, with all else as in the model."
    caption += " Limit cycles are shown by their highest and lowest points." * bool(found.cycles)
    return pictured(found.plot, caption, height=4)


def ensemble_fans(analysis: Analysis) -> Picture | None:
    caption = (
        "The median (thick line), the middle half and the middle 95% of the runs at each time, and four single runs."
    )
    return Picture(analysis.ensemble.figure(), caption) if analysis.ensemble else None


def stability_chart(analysis: Analysis) -> Picture | None:
    points = {f"{at}: {point.kind}": point for at, point in enumerate(analysis.equilibria, 1)}
    if not dynamical_system(analysis.model).has_phase_plane:
        return _spectra(
            {name: point.eigenvalues for name, point in points.items()}, bool(analysis.equilibria.attractor)
        )
    if not (tests := {name: point.routh_hurwitz for name, point in points.items() if point.routh_hurwitz}):
        return None
    if len(next(iter(tests.values())).coefficients) == 2:
        plot, places = stability.trace_determinant, {name: (one.trace, one.determinant) for name, one in tests.items()}
        caption = (
            "Each equilibrium by the trace and determinant of its Jacobian. Those in the green quarter are stable."
        )
    else:
        plot = stability.cubic_conditions
        places = {name: (math.prod(one.coefficients[:2]), one.coefficients[2]) for name, one in tests.items()}
        caption = (
            "The Routh-Hurwitz conditions, on scales that are logarithmic away from zero. An equilibrium in the "
            "green wedge is stable if its trace is negative."
        )
    return pictured(lambda ax: plot(ax, places), caption, width=5.6)


def _spectra(spectra: Mapping[str, Spectrum], are_multipliers: bool) -> Picture | None:
    if not any(map(len, spectra.values())):
        return None
    caption = "The rightmost eigenvalues or roots. A state is stable if all lie left of the line."
    if are_multipliers:
        caption = "The multipliers. A state is stable if all lie inside the circle. Any larger than 2 is drawn at 2."
    return pictured(lambda ax: stability.eigenvalue_plane(ax, spectra, are_multipliers), caption, width=6.4, height=3.4)


def time_course(analysis: Analysis) -> Picture | None:
    if (run := analysis.run) is None:
        return None
    if run.error is None:
        return Picture(run.figure(), "The course from the model's starting values.")
    caption = f"The totals, from the model's starting values, with an error near {run.error:.0e} of their peaks."
    return Picture(run.figure(), caption)


def steady_profile(point: Equilibrium) -> Picture | None:
    return pictured(point.profile.plot, "The steady profile.") if point.profile and point.profile.has_extent else None


def infected_density(analysis: Analysis) -> Picture | None:
    model, run, infected = analysis.model, analysis.run, analysis.r0.infected
    if run is None or not infected or not dynamical_system(model).has_profiles:
        return None
    times, places, values = run.solution.densities(infected)
    last = int(np.flatnonzero(values.max(axis=0) >= 0.01 * values.max()).max())
    shown = slice(None if analysis.wave else last + 2)  # the ground that a wave has yet to cover is of interest
    labels = (canvas.time_label(model.time_unit), axis_label(model), "Infected")
    return pictured(
        lambda ax: density_map(ax, times, places[shown], values[:, shown], labels),
        "The density of the infected as time passes.",
    )


def effective_number(analysis: Analysis) -> Picture | None:
    if (run := analysis.run) is None or analysis.r0.effective_at_start is None:
        return None
    stride = _THINNING if system_of(run.model).is_large else 1
    times, values = run.times[::stride], rt_at_every(run, stride)
    if not np.isfinite(values).all() or not values.any():
        return None
    drawing = canvas.figure(height=2.2)
    band = analysis.fit.rt(times) if analysis.fit else None
    ax = time_series.band(
        drawing.add_subplot(), times, values, (band.low, band.high) if band else None, run.model.time_unit, colour=1
    )
    time_series.threshold_line(ax, 1, "$R_t$")
    caption = (
        "The effective reproduction number along the run: how many one case would infect if conditions stayed as "
        "they are."
    )
    return Picture(drawing, caption + " The band is its 95% confidence interval." * (band is not None))


def phase_portrait(analysis: Analysis) -> Picture | None:
    model = analysis.model
    if (run := analysis.run) is None or not dynamical_system(model).has_phase_plane:
        return None
    if (model.stratification and len(model.states) > 2) or analysis.equilibria.in_proportions:
        return None
    steady = np.array([list(point.state.values()) for point in analysis.equilibria]).reshape(-1, len(model.states))
    endemic = steady[[point.kind == "endemic" for point in analysis.equilibria]]
    view = phase_view(model, np.vstack([run.states.T, endemic if len(endemic) and len(model.states) > 2 else steady]))
    if view is None:
        return None
    shown, drawing = list(view.shown), canvas.figure(height=3.9 if len(view.shown) == 2 else 2.6)
    names = [model.state_names[at] for at in shown]
    marks = [(state[shown].tolist(), point.stable) for state, point in zip(steady, analysis.equilibria, strict=True)]
    if len(shown) == 2:
        stability.phase_plane(drawing.add_subplot(), names, view.grids, view.changes, run.states[shown], marks)
        caption = (
            f"The run in the plane of {names[0]} and {names[1]}. On a dashed line (a nullcline) one of the two stands "
            "still."
        )
    else:
        stability.phase_line(drawing.add_subplot(), names[0], view.grids[0], view.changes[0], marks)
        caption = f"How fast {names[0]} changes at each of its values. It stands still where the curve meets zero."
    rough = " Arrows and nullclines take the other states to be at rest, so the run need not follow them exactly."
    return Picture(drawing, caption + rough * (not view.is_exact))


def fits(fit: Fit) -> list[Picture]:
    pictures = []
    for at, check in enumerate(fit.residual_checks):
        drawing = canvas.figure(height=4.2)
        top, bottom = drawing.subplots(2, 1, sharex=True, height_ratios=(3, 1))
        fit.plot(top, [at]).set_xlabel("")
        time_series.residuals(bottom, fit.data.on_axis(fit.data.times), check.residuals, fit.model.time_unit, colour=at)
        caption = (
            f"The data for {check.series} (circles), and the fitted curve with its 95% band, which is for the curve "
            "and not for single values. "
            + "The dashed line is the forecast, and its outer band is for single values. " * bool(fit.forecasts)
            + "Below, data minus fit, in standard deviations."
        )
        pictures.append(Picture(drawing, caption))
    return pictures
