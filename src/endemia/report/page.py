"""The HTML report of an analysis, in one file that needs no network. A figure that would show nothing is None."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from endemia import presentation, prose
from endemia.analysis.equilibria import phase_view
from endemia.analysis.reproduction_number import ReproductionNumber, rt_at_every
from endemia.errors import InputError
from endemia.inference.timeseries.result import Fit
from endemia.language.writer import event_text, observation_text, to_text
from endemia.model.definition import Model
from endemia.model.strata_summary import as_written, tabulated, totals
from endemia.model.system import system_of
from endemia.plots import canvas, stability, time_series
from endemia.plots.age_and_space import density_map
from endemia.plots.sweeps import elasticity_bars
from endemia.report import findings, fit
from endemia.report.analysis import Analysis
from endemia.report.equations import Equations, derivation, equilibrium_formulas, values_of
from endemia.report.notebook import flow_picture
from endemia.report.templating import Picture, pictured, template
from endemia.report.typesetting import symbol
from endemia.structure.proportions import proportions
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.trajectory import axis_label, states_figure

_THINNING = 6  # of the times at which Rt is worked out for a large model


@presentation.page.register
def _page(analysis: Analysis) -> str:
    model, point = analysis.model, system_of(analysis.model.at_a_point)
    filters: dict[str, Callable[..., Any]] = {
        "duration": lambda value: prose.duration(value, model.time_unit),
        "moment": lambda value: prose.moment(value, model.time_unit),
        "symbol": lambda name: symbol(name).html(),
        "file_name": lambda name: Path(name).name,
        "event": event_text,
        "waves": findings.waves_text,
        "observation": observation_text,
        "tabulated": partial(tabulated, model),
        "totals": totals,
    }
    of_the_run = (time_course, infected_density, long_run, effective_number, phase_portrait)
    others = (elasticities, steady_profile, stability_chart, bifurcation, ensemble_fans, fits)
    return template("report.html", **filters).render(
        figures={draw.__name__: draw for draw in (*of_the_run, *others)},
        findings=findings,
        formulas={"derivation": derivation, "equilibrium": equilibrium_formulas, "values_of": values_of},
        fit_text=fit,
        flow_picture=flow_picture,
        analysis=analysis,
        model=model,
        r0=analysis.r0,
        fit=analysis.fit,
        system=dynamical_system(model),
        start=point.start_time,
        is_large=point.is_large,
        warnings=list(dict.fromkeys([*analysis.warnings, *analysis.attempted_run[1]])),
        equations=Equations(model),
        written=as_written(model)[0],
        text=to_text(model),
        rescaled=_rescaled_text(model),
    )


def _rescaled_text(model: Model) -> str | None:
    if system_of(model.at_a_point).start_state.max() <= 1 or model.stratification:
        return None
    try:
        return to_text(proportions(model))
    except InputError:
        return None


def elasticities(r0: ReproductionNumber) -> Picture | None:
    found = {name: value for name, value in r0.elasticities.items() if value}
    caption = "Elasticities: which parameters matter most to R0. Those that are zero or have no effect are left out."
    return pictured(lambda ax: elasticity_bars(ax, found), caption, height=0.8 + 0.27 * len(found)) if found else None


def long_run(analysis: Analysis) -> Picture | None:
    reached, model = findings.attractor_of(analysis), analysis.equilibria.model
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
        spectra = {name: point.eigenvalues for name, point in points.items()}
        are_multipliers = bool(analysis.equilibria.attractor)
        caption = (
            "The multipliers. A state is stable if all lie inside the circle. Any larger than 2 is drawn at 2."
            if are_multipliers
            else "The rightmost eigenvalues or roots. A state is stable if all lie left of the line."
        )
        draw = partial(stability.eigenvalue_plane, spectra=spectra, are_multipliers=are_multipliers)
        return pictured(draw, caption, width=6.4, height=3.4) if any(map(len, spectra.values())) else None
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


def time_course(analysis: Analysis) -> Picture | None:
    if (run := analysis.run) is None:
        return None
    caption = "The course from the model's starting values."
    if run.error is not None:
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
    caption = "The density of the infected as time passes."
    return pictured(lambda ax: density_map(ax, times, places[shown], values[:, shown], labels), caption)


def effective_number(analysis: Analysis) -> Picture | None:
    if (run := analysis.run) is None or analysis.r0.effective_at_start is None:
        return None
    stride = _THINNING if system_of(run.model).is_large else 1
    times, values = run.times[::stride], rt_at_every(run, stride)
    if not np.isfinite(values).all() or not values.any():
        return None
    drawing = canvas.figure(height=2.2)
    band = analysis.fit.rt(times) if analysis.fit else None
    limits = (band.low, band.high) if band else None
    ax = time_series.band(drawing.add_subplot(), times, values, limits, run.model.time_unit, colour=1)
    ax.axhline(1, color=canvas.INK, linewidth=0.8, linestyle="--")
    ax.set_ylabel("$R_t$")
    ax.margins(x=0)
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
