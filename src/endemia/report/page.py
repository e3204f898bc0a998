"""The HTML report: one file that needs no network."""

import base64
from functools import partial
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from endemia import prose
from endemia.errors import InputError
from endemia.inference import telling
from endemia.language.writer import event_text, observation_text, to_text
from endemia.model.compact import as_written, outlined, shortened, tabulated, totals
from endemia.model.definition import Model
from endemia.model.dynamics import dynamics_of
from endemia.model.proportions import proportions
from endemia.model.system import system_of
from endemia.plots.canvas import image
from endemia.report import figures, formulas, groups
from endemia.report.analysis import Analysis
from endemia.report.figures import Picture
from endemia.report.findings import infectious_text, rhythm, waves_text
from endemia.report.typesetting import Typeset, rate_of, symbol


def page(analysis: Analysis) -> str:
    from importlib.metadata import version

    environment = Environment(
        loader=PackageLoader("endemia.report"),
        autoescape=True,
        undefined=StrictUndefined,
    )
    environment.filters |= {
        "number": prose.number,
        "percent": prose.percent,
        "listed": prose.listed,
        "complex_number": prose.complex_number,
        "duration": lambda value: prose.duration(value, analysis.model.time_unit),
        "moment": lambda value: prose.moment(value, analysis.model.time_unit),
        "math": _mathml,
        "symbol": lambda name: _mathml(symbol(name)),
        "source": _data_address,
        "file_name": lambda name: Path(name).name,
        "rate": rate_of,
        "event": event_text,
        "rhythm": lambda reached: rhythm(reached, analysis.model.time_unit),
        "waves": waves_text,
        "observation": observation_text,
        "infectious": infectious_text,
        "shortened": partial(shortened, analysis.model),
        "outlined": partial(outlined, analysis.model),
        "tabulated": partial(tabulated, analysis.model),
        "totals": totals,
    }
    return environment.get_template("report.html").render(
        analysis=analysis,
        model=analysis.model,
        r0=analysis.r0,
        fit=analysis.fit,
        values=analysis.model.values,
        start=system_of(analysis.model).start_time,
        dynamics=dynamics_of(analysis.model),
        formulas=formulas,
        figures=figures,
        groups=groups,
        written=as_written(analysis.model)[0],
        telling=telling,
        text=to_text(analysis.model),
        rescaled=_rescaled_text(analysis.model),
        version=version("endemia"),
    )


def _mathml(formula: Typeset, display: bool = False) -> Markup:
    return Markup('<math displaystyle="{}">{}</math>').format(str(display).lower(), Markup(formula.mathml))


def _data_address(picture: Picture) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(image(picture.drawing, "svg")).decode()


def _rescaled_text(model: Model) -> str | None:
    if system_of(model).start_state.max() <= 1 or model.grouping:
        return None
    try:
        return to_text(proportions(model))
    except InputError:
        return None
