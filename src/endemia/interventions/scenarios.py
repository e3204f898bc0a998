"""`compare`: scenarios of intervention side by side, with the cases that each averts."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, TypeAlias

import numpy as np

from endemia.analysis.long_run import Sense, reached
from endemia.analysis.reproduction_number import r0
from endemia.analysis.simulation import horizon
from endemia.bifurcation.diagram import shown_states
from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError
from endemia.evaluation.evaluate import evaluate
from endemia.evaluation.job import Evaluation, Quantity
from endemia.evaluation.quantities import cases
from endemia.evaluation.samples import OWN_VALUES
from endemia.extras import Axes, pd
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.system import system_of
from endemia.numerics.tolerances import DEFAULT_RTOL, ROUNDING
from endemia.presentation import Topic
from endemia.results import Array, Result, plain
from endemia.structure.interpretation import interpretation
from endemia.structure.restarting import changes_after_start
from endemia.systems.integration.times import grid_times, output_times, time_on_the_clock, window_times
from endemia.systems.kinds import dynamical_system
from endemia.systems.trajectory import Trajectory

BASELINE = "baseline"
Scenarios: TypeAlias = Mapping[str, Mapping[str, Formula] | Model]
Moment: TypeAlias = Formula | datetime.date
_OUTPUTS, _OUTPUTS_ON_A_MESH = 601, 201  # of each run


@dataclass(frozen=True)
class PopulationOutcome:
    """As in `Outcome`, for one population."""

    states: tuple[str, ...]
    role: str
    infectious: float | None
    prevalence: float | None
    cases: float
    cases_averted: float | None  # None if the baseline has no such population


@dataclass(frozen=True)
class Outcome:
    """Cases are counted over the comparison's window, and R0 is at the start. The rest is for the long run.

    All but `populations` is about the hosts. What does not exist is None, and so is all of the long run if `undecided`
    says why it was not found.
    """

    name: str
    r0: float | None
    infectious: float | None  # in the model's units; a mean if it keeps oscillating, infinite if it keeps growing
    prevalence: float | None  # as a share of the hosts
    cases: float
    cases_averted: float
    share_averted: float | None
    age_at_infection: float | None
    period: float | None  # of the waves that lead to a steady state, or of a cycle
    _: KW_ONLY
    undecided: str | None = None
    populations: tuple[PopulationOutcome, ...] = ()
    life_expectancy: float | None = None  # at birth, in continuous age
    life_gained: float | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """`comparison["name"]` is that scenario's `Outcome`. The first is the baseline.

    Cases are counted from `since` to `until`. `long_run` is "reached" for the state that a run ends up in after its
    last event, and "endemic" for the steady state with most infection.
    """

    topic = Topic.INTERVENTIONS

    until: float
    outcomes: tuple[Outcome, ...]
    runs: tuple[Trajectory, ...]
    warnings: tuple[Diagnostic, ...] = ()
    _: KW_ONLY
    since: float = 0.0
    long_run: Sense = "reached"

    def __getitem__(self, name: str) -> Outcome:
        return {outcome.name: outcome for outcome in self.outcomes}[name]

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        about = {"from": self.since, "until": self.until, "long_run": self.long_run}
        return about | {"scenarios": plain(self.outcomes), **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        table = pd.DataFrame(map(asdict, self.outcomes)).drop(columns=["undecided", "populations"])
        return table.set_index("name").astype(float)

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.time_series import time_course

        times, model = self.runs[0].times, self.runs[0].model
        if dynamical_system(model).has_kernels:
            label = " + ".join(shown_states(model))
            curves = [sum((run[name] for name in shown_states(run.model)), np.zeros(1)) for run in self.runs]
        else:  # an infection that is imposed from outside has cases, but nobody infectious
            curves = [run.cases_in(interpretation(run.model).hosts)[0, 1:] / np.diff(times) for run in self.runs]
            label, times = "Cases per unit of time", (times[1:] + times[:-1]) / 2
        series = {outcome.name: curve for outcome, curve in zip(self.outcomes, curves, strict=True)}
        ax = time_course(ax, times, series, model.time_unit)
        ax.set_ylabel(label)
        return ax


def compare(
    model: Model, scenarios: Scenarios, until: Moment | None = None, *, since: Moment | None = None
) -> Comparison:
    """Scenarios beside a baseline: R0 at the start, cases over a window, and the long run.

    The long run is the state that a run reaches after its last event. With continuous age, space or a clock, it is the
    steady state with most infection.

    Args:
        model: The baseline.
        scenarios: For each name, some changed parameters or initial conditions; or a whole model, with the baseline's
            start, unit of time and kind of structure.
        until: When the count of cases ends: a time on the model's clock, a formula such as "10 years", or a date. By
            default it is late enough to show what the model does.
        since: When the count begins, given likewise; by default the start.

    Returns:
        Comparison: `result[name]` is that scenario's `Outcome`, and `result["baseline"]` that of `model`.

    Example:
        >>> result = endemia.compare(endemia.load("sir"), {"distancing": {"beta": 0.3}})
        >>> round(result["distancing"].r0, 2), result["distancing"].cases_averted > 0
        (1.5, True)
    """
    models = _scenario_models(model, scenarios)
    window = _window(model, models.values(), since, until)
    first, last = window.tolist()
    times = grid_times(model, last, _OUTPUTS if dynamical_system(model).has_kernels else _OUTPUTS_ON_A_MESH)
    times = np.sort(np.append(times[~np.isclose(times, first, ROUNDING, 0)], first))
    found = {
        name: evaluate(
            one, OWN_VALUES, _quantities(one), times, rtol=DEFAULT_RTOL, since=first, long_run=reached, is_detailed=True
        )
        for name, one in models.items()
    }
    outcomes = tuple(_outcome(name, one, found[name], found[BASELINE]) for name, one in models.items())
    runs, sense = tuple(one.runs[0] for one in found.values()), found[BASELINE].long_runs[0].sense
    return Comparison(last, outcomes, runs, _warnings(models, found), since=first, long_run=sense)


def _scenario_models(model: Model, scenarios: Scenarios) -> dict[str, Model]:
    """The baseline first."""
    if not isinstance(scenarios, Mapping) or not scenarios or BASELINE in scenarios:
        hint = 'Give each a name other than "baseline", and its values: --scenario "half: p=0.5"'
        raise InputError("E014", "there must be at least one scenario beside the baseline", hint)
    models = {BASELINE: model} | {
        name: given if isinstance(given, Model) else model.with_values(**given) for name, given in scenarios.items()
    }
    for name, other in models.items():
        if _frame(other) != _frame(model):
            message = f"'{name}' has another start, unit of time or kind of structure"
            raise InputError("E014", message, "Give all scenarios the baseline's.")
    for name, other in models.items():
        if not (interpretation(other).infected or interpretation(other).new_infections):
            raise InputError("E214", f"'{name}' has no infected states to compare", "Add a line such as: infected I")
    return models


def _frame(model: Model) -> tuple[object, ...]:
    """Delays, steps and seasons can differ between scenarios, but not what the states are densities over."""
    system = dynamical_system(model)
    return system_of(model.at_a_point).start_time, model.time_unit, system.has_kernels or type(system)


def _window(model: Model, scenarios: Iterable[Model], since: Moment | None, until: Moment | None) -> Array:
    """The times between which cases are counted. By default it takes in every scenario's outbreak and events."""
    start = system_of(model.at_a_point).start_time
    first = start if since is None else time_on_the_clock(model, since, "--from")
    if until is None:
        shown = (m for m in scenarios if m is model or dynamical_system(m).outbreak() or changes_after_start(m))
        last = end if (end := max(map(horizon, shown))) > first else first + end - start
    else:
        last = time_on_the_clock(model, until, "--until")
    return np.append(start, output_times(model, [last])) if since is None else window_times(model, first, last)


def _quantities(model: Model) -> list[Quantity]:
    """Each is labelled by its name and, for one population, that population's states."""
    found = [Quantity(name, name) for name in ("r0", "age_at_infection", "period", "life_expectancy")]
    for states in [(), *(one.states for one in interpretation(model).affected)]:
        found += [Quantity(_label(name, states), name, states[:1]) for name in ("infectious", "prevalence")]
        found.append(cases(_label("cases", states), *states[:1]))
    return found


def _label(name: str, states: tuple[str, ...]) -> str:
    return " ".join([name, *states])


def _number(found: Evaluation, name: str, states: tuple[str, ...] = ()) -> float | None:
    (value,) = found.values.get(_label(name, states), [math.nan])
    return None if math.isnan(value) else float(value)


def _outcome(name: str, model: Model, own: Evaluation, baseline: Evaluation) -> Outcome:
    reading = interpretation(model)

    def burden(states: tuple[str, ...]) -> tuple[float | None, float | None, float]:
        count, share = (_number(own, key, states) if reading.infected else None for key in ("infectious", "prevalence"))
        return count, share, float(own.values[_label("cases", states)][0])

    def averted(states: tuple[str, ...]) -> float | None:
        return None if (before := _number(baseline, "cases", states)) is None else before - burden(states)[2]

    infectious, prevalence, count = burden(())
    before = float(baseline.values["cases"][0])
    life, life_before = _number(own, "life_expectancy"), _number(baseline, "life_expectancy")
    gain = None
    if life and life_before:
        gain = 0.0 if math.isclose(life, life_before, rel_tol=ROUNDING) else life - life_before
    return Outcome(
        name,
        _number(own, "r0"),
        infectious,
        prevalence,
        count,
        before - count,
        (before - count) / before if before else None,
        _number(own, "age_at_infection"),
        _number(own, "period"),
        undecided=own.long_runs[0].undecided,
        populations=tuple(
            PopulationOutcome(one.states, one.role, *burden(one.states), averted(one.states))
            for one in reading.affected
        ),
        life_expectancy=life,
        life_gained=gain,
    )


def _warnings(models: Mapping[str, Model], evaluations: Mapping[str, Evaluation]) -> tuple[Diagnostic, ...]:
    """Those of each model's R0 and interpretation, then each scenario's own with its name."""
    found = [warning for one in models.values() for warning in (*r0(one).warnings, *interpretation(one).warnings)]
    found += [warning for one in models.values() for warning in interpretation(one).prevalence_warnings]
    for name, evaluation in evaluations.items():
        run, end = evaluation.runs[0], evaluation.long_runs[0]
        own = (*end.search_warnings, *end.warnings, *run.warnings)
        found += [warning.reworded(f"In '{name}': {warning}") for warning in own if warning not in found]
    return tuple(dict.fromkeys(found))
