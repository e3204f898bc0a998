"""The HTML report of an analysis: one file that needs no network."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from endemia import presentation, prose
from endemia.errors import InputError
from endemia.language.writer import event_text, observation_text, to_text
from endemia.model.definition import Model
from endemia.model.strata_summary import as_written, outlined, shortened, tabulated, totals
from endemia.model.system import system_of
from endemia.report import figures, fit, formulas, strata
from endemia.report.analysis import Analysis
from endemia.report.equations import Equations
from endemia.report.findings import (
    attractor_name,
    attractor_of,
    infectious_text,
    is_of_an_operator,
    profile_lines,
    scope,
    waves_text,
)
from endemia.report.flow_diagram import flow_picture
from endemia.report.interpretation import burden_lines, immunity_lines, reading_lines
from endemia.report.templating import template
from endemia.report.typesetting import symbol
from endemia.structure.proportions import proportions
from endemia.systems.kinds import dynamical_system


@presentation.page.register
def _page(analysis: Analysis) -> str:
    filters: dict[str, Callable[..., Any]] = {
        "duration": lambda value: prose.duration(value, analysis.model.time_unit),
        "moment": lambda value: prose.moment(value, analysis.model.time_unit),
        "symbol": lambda name: symbol(name).html(),
        "file_name": lambda name: Path(name).name,
        "event": event_text,
        "attractor_name": lambda reached: attractor_name(reached, analysis.model.time_unit),
        "waves": waves_text,
        "observation": observation_text,
        "infectious": infectious_text,
        "shortened": partial(shortened, analysis.model),
        "outlined": partial(outlined, analysis.model),
        "tabulated": partial(tabulated, analysis.model),
        "totals": totals,
        "burdens": lambda point: list(burden_lines(point)),
        "profile_lines": lambda point: list(profile_lines(point)),
    }
    return template("report.html", **filters).render(
        analysis=analysis,
        model=analysis.model,
        r0=analysis.r0,
        fit=analysis.fit,
        start=system_of(analysis.model.at_a_point).start_time,
        system=dynamical_system(analysis.model),
        is_large=system_of(analysis.model.at_a_point).is_large,
        is_of_an_operator=is_of_an_operator(analysis.r0),
        scope=scope(analysis),
        warnings=list(dict.fromkeys([*analysis.warnings, *analysis.attempted_run[1]])),
        equations=Equations(analysis.model),
        flow_picture=flow_picture,
        formulas=formulas,
        figures=figures,
        strata=strata,
        written=as_written(analysis.model)[0],
        telling=fit,
        text=to_text(analysis.model),
        rescaled=_rescaled_text(analysis.model),
        attractor=attractor_of(analysis),
        reading=list(reading_lines(analysis.model)),
        immunities=list(immunity_lines(analysis.r0)),
    )


def _rescaled_text(model: Model) -> str | None:
    if system_of(model.at_a_point).start_state.max() <= 1 or model.stratification:
        return None
    try:
        return to_text(proportions(model))
    except InputError:
        return None
