"""The HTML report on a model with a continuum: one file that needs no network."""

import numpy as np

from endemia.language.writer import to_text
from endemia.plots.age_and_space import density_map
from endemia.report import continuum_findings, figures
from endemia.report.continuum import ContinuumAnalysis
from endemia.report.strata import contribution_rows
from endemia.report.templating import Picture, pictured, template
from endemia.systems.continuum.equations import equations_of
from endemia.systems.profile import axis_label
from endemia.systems.trajectory import Trajectory


def page(analysis: ContinuumAnalysis) -> str:
    model, run = analysis.model, analysis.run
    has_extent = equations_of(model).continuum.extent is not None
    return template("continuum.html").render(
        analysis=analysis,
        model=model,
        words=continuum_findings,
        warnings=list(dict.fromkeys([*analysis.warnings, *analysis.attempted_run[1]])),
        elasticities=figures.elasticities(analysis.r0),
        contributions=contribution_rows(analysis.r0),
        states=[
            (
                point,
                pictured(point.profile.plot, "The steady profile.") if has_extent and point.profile else None,
            )
            for point in analysis.equilibria
        ],
        course=run and _course(run),
        spread=run and has_extent and _spread(run),
        text=to_text(model),
    )


def _course(run: Trajectory) -> Picture:
    return Picture(
        run.figure(),
        f"The totals, from the model's starting values, with an error near {run.error:.0e} of their peaks.",
    )


def _spread(run: Trajectory) -> Picture | None:
    model = run.model
    if not (names := np.array(model.state_names)[equations_of(model).structure.infected].tolist()):
        return None
    times, nodes, values = run.solution.densities(names)
    last = int(np.flatnonzero(values.max(axis=0) >= 0.01 * values.max()).max())
    shown = slice(0, last + 2 if equations_of(model).continuum.kind == "age" else None)
    labels = (f"Time ({model.time_unit})" if model.time_unit else "Time", axis_label(model), "Infected")
    return pictured(
        lambda ax: density_map(ax, times, nodes[shown], values[:, shown], labels),
        "The density of the infected as time passes.",
    )
