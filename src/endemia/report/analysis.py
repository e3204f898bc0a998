"""Everything that Endemia can say about a model, in one result."""

import inspect
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import ReproductionNumber, r0
from endemia.analysis.simulation import simulate, telling_duration
from endemia.analysis.well_posedness import WellPosedness, well_posedness
from endemia.bifurcation.bifurcate import default_diagram
from endemia.bifurcation.diagram import Diagram
from endemia.bifurcation.thresholds import Threshold, bounded_thresholds
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.files import write_atomically
from endemia.inference.timeseries.fitting import fit
from endemia.inference.timeseries.result import Fit
from endemia.io.tables.grids import Source
from endemia.model.continuum import or_on_a_continuum
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.results import Result
from endemia.stochastic.result import Ensemble
from endemia.stochastic.running import ensemble
from endemia.structure.interpretation import interpretation
from endemia.structure.proportions import proportions
from endemia.systems.equilibrium import Equilibria
from endemia.systems.integration.outbreak import outbreak
from endemia.systems.integration.times import even_times, grid_times
from endemia.systems.protocol import Outbreak
from endemia.systems.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_STEPS, _STOCHASTIC_STEPS = 1200, 300


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """If there was a fit, `model` and all else are at the estimates. `run` is None if the model could not be run."""

    model: Model
    r0: ReproductionNumber
    equilibria: Equilibria
    outbreak: Outbreak | None
    well_posed: WellPosedness
    run: Trajectory | None
    fit: Fit | None
    ensemble: Ensemble | None = None
    warnings: tuple[Diagnostic, ...] = field(default=())

    @cached_property
    def findings(self) -> list[str]:
        """The conclusions, in plain words."""
        from endemia.report.findings import findings

        return findings(self)

    @cached_property
    def _thresholds(self) -> dict[str, Threshold | str]:
        return bounded_thresholds(self.model)

    @property
    def thresholds(self) -> dict[str, Threshold | None]:
        """Of each parameter that has finite declared bounds; None for one in `undecided_thresholds`."""
        return {name: None if isinstance(one, str) else one for name, one in self._thresholds.items()}

    @property
    def undecided_thresholds(self) -> dict[str, str]:
        """The reason, for each whose threshold failed, ran out of budget or was not sought."""
        return {name: one for name, one in self._thresholds.items() if isinstance(one, str)}

    @cached_property
    def _diagram(self) -> Diagram | str | None:
        return default_diagram(self.model)

    @property
    def diagram(self) -> Diagram | None:
        """In the parameter that matters most to R0. None if it is not sought, or `undecided_diagram` says why."""
        return None if isinstance(self._diagram, str) else self._diagram

    @property
    def undecided_diagram(self) -> str | None:
        return self._diagram if isinstance(self._diagram, str) else None

    def summary(self) -> str:
        from endemia.report.terminal import analysis_summary

        return analysis_summary(self)

    def to_dict(self) -> dict[str, Any]:
        """What `endemia analyse --json` prints."""
        from endemia.report.records import analysis_record

        return analysis_record(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from endemia.report.page import page

        write_atomically(Path(path), page(self))

    def to_pandas(self) -> "pd.DataFrame":
        return self.equilibria.to_pandas()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        return (self.fit or self.run or self.equilibria).plot(ax)


@or_on_a_continuum("report.continuum")
def analyse(
    model: Model,
    data: "Source | None" = None,
    *,
    until: float | None = None,
    as_proportions: bool = False,
    stochastic: bool | Mapping[str, Any] = False,
    **fitting: Any,
) -> Analysis:
    """R0, equilibria and the time course. With data, the model is fitted first, by `fit` and its arguments.

    `stochastic` adds runs with chance. It is True, or a mapping of arguments for `ensemble`.
    """
    fitted = None
    inspect.signature(fit).bind(model, **fitting)  # a misspelt argument is an error even if there is no fit
    if data is not None or fitting.get("estimate") or fitting.get("observe") or (model.data and model.estimate):
        fitted = fit(model, data, **fitting)
        model = fitted.model
    if as_proportions:
        model = proportions(model)
    number, points, posed = r0(model), equilibria(model), well_posedness(model)
    start = system_of(model).start_time
    epidemic, run, failures = None, None, []
    try:
        epidemic = outbreak(model)
        if epidemic and epidemic.undecided:
            message = f"The size of the outbreak is undecided, because {epidemic.undecided}."
            failures.append(Diagnostic(Code.OUTBREAK_UNDECIDED, message))
        if until is None:
            until = max(
                [start + telling_duration(model, points, epidemic), *(fitted.data.times[-1:] if fitted else ())]
            )
        step = (until - start) / _STEPS
        run = simulate(model, even_times(model, until, math.ceil(step) if model.is_discrete else step))
    except ComputationError as error:
        failures.append(Diagnostic(Code.RUN_FAILED, f"The model could not be run: {error.message}. {error.hint}"))
    runs = None
    if stochastic and until is not None:
        runs = ensemble(
            model, grid_times(model, until, _STOCHASTIC_STEPS + 1), **({} if stochastic is True else stochastic)
        )
    parts = (fitted, number, points, posed, run, runs)
    warnings = [
        *(warning for part in parts if part is not None for warning in part.warnings),
        *_regime_warnings(number, points),
        *(interpretation(model).prevalence_warnings if any(point.burden for point in points) else ()),
        *failures,
    ]
    return Analysis(model, number, points, epidemic, posed, run, fitted, runs, tuple(dict.fromkeys(warnings)))


def outlasts_the_threshold(number: ReproductionNumber, points: Equilibria) -> bool:
    """Whether an endemic state is stable although R0 is below 1."""
    return number.value is not None and number.value < 1 and any(point.stable for point in points.endemic)


def _regime_warnings(number: ReproductionNumber, points: Equilibria) -> list[Diagnostic]:
    found = []
    if points.is_bistable:
        outcome = (
            "R0 below 1 does not end an established infection"
            if outlasts_the_threshold(number, points)
            else "where it ends up depends on its start"
        )
        message = f"The model is bistable: more than one state is stable, so {outcome}."
        if gone := next((point.died_out for point in points if point.stable and point.died_out), ()):
            message += f" In one of them, {' + '.join(shortened(points.model, gone))} has died out."
        found.append(Diagnostic(Code.BISTABLE, message))
    if points.oscillates:
        message = "The model can keep oscillating by itself, so its steady state need not describe the long run."
        found.append(Diagnostic(Code.OSCILLATES, message))
    return found
