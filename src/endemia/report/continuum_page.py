"""The HTML report on a model with a continuum: one file that needs no network."""

import base64
from collections.abc import Callable
from importlib.metadata import version

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from endemia import prose
from endemia.continuum.equations import equations_of
from endemia.continuum.equilibria import SteadyProfile
from endemia.continuum.profile import axis_label
from endemia.continuum.run import ContinuumRun
from endemia.language.writer import to_text
from endemia.plots import canvas
from endemia.plots.densities import density_map
from endemia.report import continuum_findings
from endemia.report.continuum import ContinuumAnalysis


def page(analysis: ContinuumAnalysis) -> str:
    environment = Environment(loader=PackageLoader("endemia.report"), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"number": prose.number, "complex_number": prose.complex_number}
    model, run = analysis.model, analysis.run
    has_extent = equations_of(model).continuum.extent is not None
    return environment.get_template("continuum.html").render(
        analysis=analysis,
        model=model,
        words=continuum_findings,
        warnings=list(dict.fromkeys([*analysis.warnings, *(run.warnings if run else ())])),
        elasticities=_drawn(analysis.r0.plot) if analysis.r0.elasticities else None,
        states=[
            (point, _drawn(point.profile.plot) if has_extent and isinstance(point, SteadyProfile) else None)
            for point in analysis.equilibria
        ],
        course=run and _source(run.figure()),
        spread=run and has_extent and _spread(run),
        text=to_text(model),
        version=version("endemia"),
    )


def _source(drawing: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(canvas.image(drawing, "svg")).decode()


def _drawn(plot: Callable[[Axes], object]) -> str:
    plot((drawing := canvas.figure()).add_subplot())
    return _source(drawing)


def _spread(run: ContinuumRun) -> str | None:
    model = run.model
    if not (names := np.array(model.state_names)[equations_of(model).structure.infected].tolist()):
        return None
    times, values = run.densities(*names)
    last = int(np.flatnonzero(values.max(axis=0) >= 0.01 * values.max()).max())
    shown = slice(0, last + 2 if equations_of(model).continuum.kind == "age" else None)
    labels = (f"Time ({model.time_unit})" if model.time_unit else "Time", axis_label(model), "Infected")
    return _drawn(lambda ax: density_map(ax, times, run.mesh.nodes[shown], values[:, shown], labels))
