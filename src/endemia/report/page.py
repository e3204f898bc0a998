"""The HTML report of an analysis: one file that needs no network."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from endemia import presentation, prose
from endemia.errors import InputError
from endemia.language.writer import event_text, observation_text, to_text
from endemia.model.definition import Model
from endemia.model.strata_summary import as_written, tabulated, totals
from endemia.model.system import system_of
from endemia.report import figures, findings, fit, formulas, interpretation, strata
from endemia.report.analysis import Analysis
from endemia.report.equations import Equations
from endemia.report.flow_diagram import flow_picture
from endemia.report.templating import template
from endemia.report.typesetting import symbol
from endemia.structure.proportions import proportions
from endemia.systems.kinds import dynamical_system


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
    return template("report.html", **filters).render(
        figures=figures,
        findings=findings,
        formulas=formulas,
        reading=interpretation,
        strata=strata,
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
