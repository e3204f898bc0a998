"""Everything that Endemia can say about a model, in one result."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from endemia import presentation
from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import ReproductionNumber, r0
from endemia.analysis.simulation import horizon
from endemia.analysis.well_posedness import WellPosedness, well_posedness
from endemia.bifurcation.diagram import Diagram, default_diagram
from endemia.bifurcation.thresholds import Threshold, bounded_thresholds
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.extras import Axes, pd
from endemia.files import write_atomically
from endemia.inference.timeseries.fitting import fit
from endemia.inference.timeseries.result import Fit
from endemia.io.tables.grids import Source
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.results import Result
from endemia.stochastic.ensemble import Ensemble, ensemble
from endemia.structure.interpretation import interpretation
from endemia.structure.proportions import proportions
from endemia.systems.equilibrium import Equilibria
from endemia.systems.integration.times import grid_times, output_times
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import Outbreak, Wave
from endemia.systems.trajectory import Trajectory

_STOCHASTIC_STEPS = 300


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """If there was a fit, `model` and all else are at the estimates. What a model does not have is None."""

    topic = presentation.Topic.WHOLE_ANALYSIS
    model: Model
    r0: ReproductionNumber
    equilibria: Equilibria
    outbreak: Outbreak | None
    wave: Wave | None
    well_posed: WellPosedness | None
    fit: Fit | None
    ensemble: Ensemble | None
    until: float | None  # the end of the run
    earlier_run: Trajectory | None
    is_run_deferred: bool
    warnings: tuple[Diagnostic, ...]

    @cached_property
    def attempted_run(self) -> tuple[Trajectory | None, list[Diagnostic]]:
        """The run, with any warnings that came too late for `warnings`."""
        if not self.is_run_deferred or self.until is None:
            return self.earlier_run, []
        try:
            run = dynamical_system(self.model).overview(self.until)
        except ComputationError as error:
            return None, [_run_failed(error)]
        return run, list(run.warnings)

    @property
    def run(self) -> Trajectory | None:
        """None if the model could not be run. In continuous age it is made only when it is asked for."""
        return self.attempted_run[0]

    @cached_property
    def findings(self) -> list[str]:
        """The conclusions, in plain words."""
        return presentation.findings(self)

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

    def to_dict(self) -> dict[str, Any]:
        """What `endemia analyse --json` prints."""
        return presentation.record(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the full report.

        Args:
            path: The HTML file. It holds its own figures, and needs no network.
        """
        write_atomically(Path(path), presentation.page(self))

    def to_pandas(self) -> "pd.DataFrame":
        return self.equilibria.to_pandas()

    def plot(self, ax: Axes | None = None) -> Axes:
        return (self.fit or self.earlier_run or self.equilibria).plot(ax)


def analyse(
    model: Model,
    data: "Source | None" = None,
    *,
    until: float | None = None,
    as_proportions: bool = False,
    stochastic: bool | Mapping[str, Any] = False,
    **fitting: Any,
) -> Analysis:
    """R0, the equilibria and their stability, thresholds and the time course, for any kind of model.

    The parts are those of `r0`, `equilibria`, `threshold`, `bifurcate` and `simulate`. The thresholds and the
    bifurcation diagram are worked out when first asked for, within a budget of work.

    Args:
        model: The model. If it has `data` and `estimate` lines, it is fitted first.
        data: A table to fit the model to first: the name of a CSV or Excel file, or a DataFrame.
        until: The time at which the run ends. By default it is long enough to show what the model does.
        as_proportions: Whether to rescale the model to shares of its population first.
        stochastic: True adds stochastic runs. So does a mapping of arguments for `ensemble`, such as `{"runs": 50,
            "seed": 1}`.
        **fitting: Any other arguments of `fit`, such as `estimate` and `observe`.

    Returns:
        Analysis: With `r0`, `equilibria`, `outbreak`, `wave`, `thresholds`, `diagram`, `run`, `fit` and `findings`.
        `to_dict()` gives the JSON, and `report(path)` writes the HTML page.

    Example:
        >>> analysis = endemia.analyse(endemia.load("sir"))
        >>> round(analysis.r0.value, 6)
        2.5
    """
    fitted = None
    inspect.signature(fit).bind(model, **fitting)  # a misspelt argument is an error even if there is no fit
    if data is not None or fitting.get("estimate") or fitting.get("observe") or (model.data and model.estimate):
        fitted = fit(model, data, **fitting)
        model = fitted.model
    if as_proportions or stochastic:
        system_of(model)  # both need compartments, and it refuses any other model before work is done
    if as_proportions:
        model = proportions(model)
    system, number, points = dynamical_system(model), r0(model), equilibria(model)
    posed = well_posedness(model) if system.has_kernels else None
    # A run of whole profiles takes seconds, and only the speed of a wave is measured in it.
    is_deferred = system.has_profiles and system.wave(None) is None
    outbreak, run, failures = None, None, []
    try:
        if (outbreak := system.outbreak()) and outbreak.undecided:
            message = f"The size of the outbreak is undecided, because {outbreak.undecided}."
            failures.append(Diagnostic(Code.OUTBREAK_UNDECIDED, message))
        if until is None:
            until = max([horizon(model), *(fitted.data.times[-1:] if fitted else ())])
        if is_deferred:
            until = float(output_times(model, [until])[0])  # an end before the start is refused now
        else:
            run = system.overview(until)
    except ComputationError as error:
        failures.append(_run_failed(error))
    wave, runs = system.wave(run), None
    if stochastic and until is not None:
        times = grid_times(model, until, _STOCHASTIC_STEPS + 1)
        runs = ensemble(model, times, **({} if stochastic is True else stochastic))
    parts = (fitted, number, points, posed, run, wave, runs)
    warnings = [
        *(warning for part in parts if part is not None for warning in part.warnings),
        *_stability_warnings(number, points),
        *(interpretation(model).prevalence_warnings if any(point.burden for point in points) else ()),
        *failures,
    ]
    said = tuple(dict.fromkeys(warnings))
    return Analysis(model, number, points, outbreak, wave, posed, fitted, runs, until, run, is_deferred, said)


def _run_failed(error: ComputationError) -> Diagnostic:
    return Diagnostic(Code.RUN_FAILED, f"The model could not be run: {error.message}. {error.hint}")


def is_subthreshold_endemic(number: ReproductionNumber, points: Equilibria) -> bool:
    """Whether an endemic state is stable although R0 is below 1."""
    return number.value is not None and number.value < 1 and any(point.stable for point in points.endemic)


def _stability_warnings(number: ReproductionNumber, points: Equilibria) -> list[Diagnostic]:
    found = []
    for point in (point for point in points if point.undecided):
        message = (
            f"The stability of the {point.kind} state is undecided, because {point.undecided}. 'simulate' shows "
            "whether a run settles on it."
        )
        found.append(Diagnostic(Code.STABILITY_UNDECIDED, message))
    if points.is_bistable:
        outcome = "where it ends up depends on its start"
        if is_subthreshold_endemic(number, points):
            outcome = "R0 below 1 does not end an established infection"
        message = f"The model is bistable: more than one state is stable, so {outcome}."
        if gone := next((point.died_out for point in points if point.stable and point.died_out), ()):
            message += f" In one of them, {' + '.join(shortened(points.model, gone))} has died out."
        found.append(Diagnostic(Code.BISTABLE, message))
    if points.oscillates:
        message = "The model can keep oscillating by itself, so its steady state need not describe the long run."
        found.append(Diagnostic(Code.OSCILLATES, message))
    return found
