"""Everything that Endemia can say about a model with a continuum, in one result."""

import inspect
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import ReproductionNumber, r0
from endemia.analysis.simulation import horizon, simulate
from endemia.bifurcation.thresholds import Threshold, threshold
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError
from endemia.files import write_atomically
from endemia.inference.timeseries.fitting import fit
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.report.interpretation import reading_record
from endemia.results import Result, fields_of, plain
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.travelling_waves import linear_wave, wave_of
from endemia.systems.equilibrium import Equilibria
from endemia.systems.integration.times import grid_times, output_times
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import Outbreak, Wave
from endemia.systems.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FOR_A_PICTURE = 2e-3  # the error that a run aims at
_MOST_THRESHOLDS = 4


@dataclass(frozen=True, repr=False, eq=False)
class ContinuumAnalysis(Result):
    """`wave` is None unless the model is in space."""

    model: Model
    r0: ReproductionNumber
    equilibria: Equilibria
    wave: Wave | None
    outbreak: Outbreak | None
    until: float
    warnings: tuple[Diagnostic, ...]
    earlier_run: Trajectory | None = None

    @cached_property
    def attempted_run(self) -> tuple[Trajectory | None, list[Diagnostic]]:
        """With its warnings. In age it is only made when it is asked for, as nothing else needs it."""
        return (self.earlier_run, []) if self.earlier_run else _run(self.model, self.until)

    @property
    def run(self) -> Trajectory | None:
        """None if the model cannot be run."""
        return self.attempted_run[0]

    @cached_property
    def _thresholds(self) -> dict[str, Threshold | str]:
        found, system = dict[str, Threshold | str](), system_of(self.model.at_a_point)
        bounded = [
            one.name for one in self.model.parameters if one.bounds and np.isfinite(system.bounds(one.name)).all()
        ]
        for name in bounded if self.r0.status == "finite" else ():
            try:
                is_sought = len(found) < _MOST_THRESHOLDS
                found[name] = (
                    threshold(self.model, name) if is_sought else f"only {_MOST_THRESHOLDS} are sought unasked"
                )
            except EndemiaError as error:
                found[name] = error.message
        return found

    @property
    def thresholds(self) -> dict[str, Threshold]:
        """Of each parameter that has finite declared bounds and moves R0 across 1."""
        return {name: one for name, one in self._thresholds.items() if isinstance(one, Threshold) and one.crossings}

    @property
    def undecided_thresholds(self) -> dict[str, str]:
        """The reason, for each other such parameter whose threshold failed or was not sought."""
        others = {name: one for name, one in self._thresholds.items() if name not in self.thresholds}
        reasons = {name: one if isinstance(one, str) else one.undecided for name, one in others.items()}
        return {name: reason for name, reason in reasons.items() if reason}

    @cached_property
    def findings(self) -> list[str]:
        from endemia.report.continuum_findings import findings

        return findings(self)

    def summary(self) -> str:
        from endemia.report.continuum_findings import summary

        return summary(self)

    def to_dict(self) -> dict[str, Any]:
        evidence = "value status infected new_infections disease_free assumptions"
        consequences = "growth_rate doubling_time herd_immunity contributions"
        return {
            "model": fields_of(self.model, "title time_unit values groups"),
            "interpretation": reading_record(self.model),
            "r0": fields_of(self.r0, f"{evidence} {consequences}")
            | {"formula": self.r0.formula_text, "reason": self.r0.reason or None},
            "equilibria": [
                point.to_dict() if point.densities else fields_of(point, "kind state stable eigenvalues period")
                for point in self.equilibria
            ],
            "equilibria_complete": False,
            "equilibria_undecided": getattr(self.equilibria, "undecided", None),
            "outbreak": plain(self.outbreak),
            "wave": plain(self.wave),
            "thresholds": [one.brief_dict() for one in self.thresholds.values()],
            "fit": None,
            **fields_of(self, "undecided_thresholds findings warnings"),
        }

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from endemia.report.continuum_page import page

        write_atomically(Path(path), page(self))

    def to_pandas(self) -> "pd.DataFrame":
        return self.equilibria.to_pandas()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        has_age = equations_of(self.model).continuum.kind == "age"
        return (self.equilibria if has_age else self.run or self.equilibria).plot(ax)


def _run(
    model: Model, until: float, rtol: float = _FOR_A_PICTURE, count: int = 301
) -> tuple[Trajectory | None, list[Diagnostic]]:
    try:
        run = simulate(model, grid_times(model, until, count), rtol)
    except ComputationError as error:
        return None, [Diagnostic(Code.RUN_FAILED, f"The model could not be run: {error.message}. {error.hint}")]
    return run, list(run.warnings)


def analyse(
    model: Model,
    data: Any = None,
    *,
    until: float | None = None,
    as_proportions: bool = False,
    stochastic: Any = False,
    **fitting: Any,
) -> ContinuumAnalysis:
    inspect.signature(fit).bind(model, **fitting)
    if (
        data is not None
        or as_proportions
        or stochastic
        or fitting.get("estimate")
        or fitting.get("observe")
        or model.data
    ):
        system_of(model)  # refuses
    equations, number, points = equations_of(model), r0(model), equilibria(model)
    end = horizon(model) if until is None else float(output_times(model, [until])[0])
    run, wave, outbreak, warnings = None, None, None, list[Diagnostic]()
    if equations.continuum.kind == "space":
        run, warnings = _run(model, end)
        wave = wave_of(run) if run else linear_wave(model)
        warnings += wave.warnings
    elif equations.continuum.kind == "clock":
        run, warnings = _run(model, end, 1e-4, 1201)
        outbreak = dynamical_system(model).outbreak() if run else None
    warnings += [
        Diagnostic(
            Code.STABILITY_UNDECIDED,
            f"The stability of the {point.kind} state is undecided, because {point.undecided}. 'simulate' shows "
            "whether a run settles on it.",
        )
        for point in points
        if point.densities and point.stable is None
    ]
    said = tuple(dict.fromkeys([*number.warnings, *points.warnings, *warnings]))
    return ContinuumAnalysis(model, number, points, wave, outbreak, end, said, run)
