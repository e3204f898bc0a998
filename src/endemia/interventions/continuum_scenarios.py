"""Scenarios of a model with a continuum, side by side."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from endemia.analysis.horizon import horizon
from endemia.analysis.long_run import LongRun, Sense, endemic
from endemia.analysis.simulation import simulate
from endemia.errors import InputError
from endemia.interventions.scenarios import (
    BASELINE,
    Comparison,
    Counts,
    Moment,
    Outcome,
    Scenarios,
    counted,
    outcome_of,
    scenario_models,
    scenario_warnings,
    window_of,
)
from endemia.model.definition import Model
from endemia.prose import number
from endemia.results import Array
from endemia.structure.interpretation import interpretation
from endemia.systems.continuum.equations import equations_of
from endemia.systems.integration.times import grid_times
from endemia.systems.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class LifeOutcome(Outcome):
    life_expectancy: float | None = None  # at birth, in the steady state
    life_gained: float | None = None


@dataclass(frozen=True, repr=False, eq=False)
class ContinuumComparison(Comparison):
    """The long run is the steady state with most infection, in a model with age or with clocks that has births."""

    long_run: ClassVar[Sense] = "endemic"

    def summary(self) -> str:
        lives: Any = self.outcomes
        if any(one.life_gained is None for one in lives):
            return super().summary()
        gains = (
            f"  {one.name}: {number(one.life_expectancy)}, a gain of {number(one.life_gained, 3)}" for one in lives[1:]
        )
        unit = self.runs[0].model.time_unit
        heading = f"Life expectancy{f' ({unit})' * bool(unit)}"
        return "\n".join([super().summary(), heading, f"  {BASELINE}: {number(lives[0].life_expectancy)}", *gains])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.time_series import time_course

        runs: Any = self.runs
        times = runs[0].times
        series = {
            one.name: run.cases_in(interpretation(run.model).hosts)[0, 1:] / np.diff(times)
            for one, run in zip(self.outcomes, runs, strict=True)
        }
        ax = time_course(ax, (times[1:] + times[:-1]) / 2, series, runs[0].model.time_unit)
        ax.set_ylabel("Cases per unit of time")
        return ax


def compare(
    model: Model, scenarios: Scenarios, until: Moment | None = None, *, since: Moment | None = None
) -> Comparison:
    models = scenario_models(model, scenarios)
    for name, other in models.items():
        if not equations_of(other).structure.new_infections.any():
            raise InputError("E214", f"'{name}' has no infections to compare", "Add a line such as: infected I")
    window = window_of(model, since, until, lambda: horizon(model))
    times = grid_times(model, window[-1], 201)
    times = np.sort(np.append(times[~np.isclose(times, window[0], 1e-12, 0)], window[0]))
    runs = {name: simulate(one, times) for name, one in models.items()}
    cases = {name: _cases(run, window) for name, run in runs.items()}
    ends = {name: _long_run(one) for name, one in models.items()}
    lives = {name: end.point.life_expectancy if end.point else None for name, end in ends.items()}
    outcomes, warnings = [], {}
    for name, one in models.items():
        point = ends[name].point
        usual = outcome_of(
            name, one, ends[name], cases[name], cases[BASELINE], point.mean_age_at_infection if point else None
        )
        gain = own - first if (own := lives[name]) and (first := lives[BASELINE]) else None
        outcomes.append(LifeOutcome(**vars(usual), life_expectancy=lives[name], life_gained=gain))
        warnings[name] = [*runs[name].warnings, *ends[name].search_warnings, *ends[name].warnings]
    shown: Any = tuple(runs.values())
    return ContinuumComparison(
        float(times[-1]), tuple(outcomes), shown, scenario_warnings(models, warnings), since=float(window[0])
    )


def _cases(run: Trajectory, window: Array) -> Counts:
    is_before = run.times <= window[0]
    ends = np.array([is_before, ~is_before])
    return counted(run.model, window, lambda populations: run.cases_in(*populations) @ ends.T)


def _long_run(model: Model) -> LongRun:
    equations, nothing = equations_of(model), np.full(len(model.states), np.nan)
    lasts = equations.continuum.kind == "age" or equations.can_persist
    return endemic(model) if lasts else LongRun("endemic", nothing, nothing)
