"""Scenarios of a model with a continuum, side by side."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.bifurcation.scenarios import BASELINE, Comparison, Outcome, Scenarios, scenario_models
from endemia.continuum.equations import equations_of
from endemia.continuum.equilibria import SteadyProfile, steady_profiles
from endemia.continuum.horizon import telling_end
from endemia.continuum.reproduction import r0
from endemia.continuum.run import ContinuumRun, simulate
from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.prose import number
from endemia.simulation.times import output_times, survey_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class LifeOutcome(Outcome):
    life_expectancy: float | None = None  # at birth, in the steady state
    life_gained: float | None = None


@dataclass(frozen=True, repr=False, eq=False)
class ContinuumComparison(Comparison):
    """The long run is the steady state with most infection, in a model with age or with clocks that has births."""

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
        from endemia.plots.curves import time_course

        runs: Any = self.runs
        times = runs[0].times
        series = {one.name: run.cases[1:] / np.diff(times) for one, run in zip(self.outcomes, runs, strict=True)}
        ax = time_course(ax, (times[1:] + times[:-1]) / 2, series, runs[0].model.time_unit)
        ax.set_ylabel("New infections per unit of time")
        return ax


def compare(model: Model, scenarios: Scenarios, until: float | None = None) -> Comparison:
    models = scenario_models(model, scenarios)
    for name, other in models.items():
        if not equations_of(other).structure.new_infections.any():
            raise InputError("E214", f"'{name}' has no infections to compare", "Add a line such as: infected I")
    times = survey_times(model, telling_end(model) if until is None else float(output_times(model, [until])[0]), 201)
    runs = {name: simulate(one, times) for name, one in models.items()}
    outcomes = tuple(_outcome(name, run, runs[BASELINE]) for name, run in runs.items())
    warnings = [warning for one in models.values() for warning in r0(one).warnings]
    for name, run in runs.items():
        point = _long_run(run.model)
        said = [*run.warnings, *(steady_profiles(run.model).warnings if point else ())]
        said += ["The steady state is unstable, so the run does not settle on it."] * bool(
            point and point.stable is False
        )
        warnings += [f"In '{name}': {warning}" for warning in said if warning not in warnings]
    shown: Any = tuple(runs.values())
    return ContinuumComparison(float(times[-1]), outcomes, shown, tuple(dict.fromkeys(warnings)))


def _long_run(model: Model) -> SteadyProfile | None:
    equations = equations_of(model)
    lasts = equations.continuum.kind == "age" or equations.can_persist
    return next(reversed(steady_profiles(model).found), None) if lasts else None


def _outcome(name: str, run: ContinuumRun, baseline: ContinuumRun) -> LifeOutcome:
    point, usual = _long_run(run.model), _long_run(baseline.model)
    cases, averted = float(run.cases.sum()), float(baseline.cases.sum() - run.cases.sum())
    infectious = prevalence = None
    if point is not None and (shown := equations_of(run.model).structure.infectious).any():
        totals = np.array(list(point.state.values()))
        infectious, prevalence = float(totals[shown].sum()), float(totals[shown].sum() / totals.sum())
    life, usual_life = (one.life_expectancy if one else None for one in (point, usual))
    return LifeOutcome(
        name,
        r0(run.model).value,
        infectious,
        prevalence,
        cases,
        averted,
        averted / baseline.cases.sum() if baseline.cases.any() else None,
        point.mean_age_at_infection if point else None,
        point.period if point else None,
        life,
        life - usual_life if life and usual_life else None,
    )
