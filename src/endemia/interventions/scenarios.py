"""Scenarios side by side."""

import datetime
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.horizon import telling_duration
from endemia.analysis.long_run import SENSES, LongRun, Sense, reached
from endemia.analysis.reproduction_number import r0
from endemia.analysis.simulation import simulate
from endemia.bifurcation.bifurcate import shown_states
from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError
from endemia.model.continuum import or_on_a_continuum
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.prose import listed, moment, number, percent
from endemia.results import Array, Result, plain
from endemia.structure.dynamics import dynamics_of
from endemia.structure.interpretation import Population, interpretation
from endemia.structure.restarting import changes_after_start
from endemia.systems.integration.outbreak import outbreak
from endemia.systems.integration.program import program_of
from endemia.systems.integration.single_run import integrate
from endemia.systems.integration.times import grid_times, output_times, over_window, time_on_the_clock, window_times
from endemia.systems.trajectory import RTOL, Trajectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

BASELINE = "baseline"
Scenarios: TypeAlias = Mapping[str, Mapping[str, Formula] | Model]
Moment: TypeAlias = Formula | datetime.date
_OF_THE_LONG_RUN = "infectious", "prevalence", "age_at_infection", "period"
_MOST_POPULATIONS = 6  # that the text lists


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


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """`comparison["name"]` is that scenario's `Outcome`. The first is the baseline.

    Cases are counted from `since` to `until`. `long_run` is "reached" for the state that a run ends up in after its
    last event, and "endemic" for the steady state with most infection.
    """

    until: float
    outcomes: tuple[Outcome, ...]
    runs: tuple[Trajectory, ...]
    warnings: tuple[Diagnostic, ...] = field(default=())
    since: float = field(default=0.0, kw_only=True)
    long_run: ClassVar[Sense] = "reached"

    def __getitem__(self, name: str) -> Outcome:
        return {outcome.name: outcome for outcome in self.outcomes}[name]

    def summary(self) -> str:
        model = self.runs[0].model
        unit, is_whole = model.time_unit, self.since == self.runs[0].times[0]
        in_units = f" ({unit})" if unit else ""
        window = "by" if is_whole else f"from {moment(self.since, unit, 6)} to"
        labels = {
            "r0": "R0",
            "infectious": "Infectious in the long run",
            "prevalence": "Prevalence",
            "cases": f"Cases {window} {moment(self.until, unit, 4 if is_whole else 6)}",
            "cases_averted": "Cases averted",
            "share_averted": "Share averted",
            "age_at_infection": f"Age at infection{in_units}",
            "period": f"Period{in_units}",
        }
        rows = [["", *(outcome.name for outcome in self.outcomes)]]
        rows += [[f"  {label}", *(_cell(one, one, key) for one in self.outcomes)] for key, label in labels.items()]
        each = [{part.states: part for part in outcome.populations} for outcome in self.outcomes]
        for states, first in each[0].items() if 1 < len(each[0]) <= _MOST_POPULATIONS else ():
            rows.append([f"  {first.role.capitalize()}: {listed(shortened(model, states), most=5)}", *[""] * len(each)])
            for key in ("infectious", "prevalence", "cases", "cases_averted"):
                cells = (_cell(one, parts.get(states), key) for one, parts in zip(self.outcomes, each, strict=True))
                rows.append([f"    {labels[key]}", *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
        sense = f"  The long run is {SENSES[self.long_run]}, after the last event. R0 is at the start."
        return "\n".join(["Scenarios", *lines, sense])

    def to_dict(self) -> dict[str, Any]:
        about = {"from": self.since, "until": self.until, "long_run": self.long_run}
        return about | {"scenarios": plain(self.outcomes), **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        table = pd.DataFrame(map(asdict, self.outcomes)).drop(columns=["undecided", "populations"])
        return table.set_index("name").astype(float)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.time_series import time_course

        series = {
            outcome.name: sum((run[name] for name in shown_states(run.model)), np.zeros(1))
            for outcome, run in zip(self.outcomes, self.runs, strict=True)
        }
        ax = time_course(ax, self.runs[0].times, series, self.runs[0].model.time_unit)
        ax.set_ylabel(" + ".join(shown_states(self.runs[0].model)))
        return ax


def _cell(outcome: Outcome, part: Outcome | PopulationOutcome | None, key: str) -> str:
    if (value := getattr(part, key, None)) is None:
        return "undecided" if outcome.undecided and key in _OF_THE_LONG_RUN else "none"
    return (
        percent(value)
        if key == "share_averted"
        else "no limit"
        if key == "infectious" and math.isinf(value)
        else number(value)
    )


def scenario_models(model: Model, scenarios: Scenarios) -> dict[str, Model]:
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
    return models


def _frame(model: Model) -> tuple[object, ...]:
    start = system_of(model.at_a_point if model.continuum else model).start_time
    return start, model.time_unit, model.continuum and model.continuum.kind


def window_of(model: Model, since: Moment | None, until: Moment | None, usual_end: Callable[[], float]) -> Array:
    """The times between which cases are counted. By default it is as long as a run that shows what the model does."""
    start = system_of(model.at_a_point).start_time
    first = start if since is None else time_on_the_clock(model, since, "--from")
    last = None if until is None else time_on_the_clock(model, until, "--until")
    if last is None:
        last = end if (end := usual_end()) > first else first + end - start
    return np.append(start, output_times(model, [last])) if since is None else window_times(model, first, last)


Counts: TypeAlias = dict[tuple[str, ...], float]  # cases, by the states of each population; the hosts' under ()


def counted(model: Model, window: Array, cases_in: Callable[[list[Population]], Iterable[Array]]) -> Counts:
    """`cases_in` gives each population's counts at the two ends of the window."""
    reading, start = interpretation(model), system_of(model.at_a_point).start_time
    totals = (
        float(over_window("total", row, window, True, start)) for row in cases_in([reading.hosts, *reading.affected])
    )
    return dict(zip([(), *(one.states for one in reading.affected)], totals, strict=True))


def outcome_of(name: str, model: Model, run: LongRun, cases: Counts, baseline: Counts, age: float | None) -> Outcome:
    reading, averted = interpretation(model), baseline[()] - cases[()]

    is_known = bool(reading.infected) and not np.isnan(run.state).all()

    def lasting(population: Population) -> tuple[float | None, float | None]:
        share, count = run.prevalence(model, population) if is_known else (math.nan, math.nan)
        return None if math.isnan(count) else count, None if math.isnan(share) else share

    populations = tuple(
        PopulationOutcome(
            one.states,
            one.role,
            *lasting(one),
            cases[one.states],
            baseline[one.states] - cases[one.states] if one.states in baseline else None,
        )
        for one in reading.affected
    )
    infectious, prevalence = lasting(reading.hosts)
    return Outcome(
        name,
        r0(model).value,
        infectious,
        prevalence,
        cases[()],
        averted,
        averted / baseline[()] if baseline[()] else None,
        age,
        run.period,
        undecided=run.undecided,
        populations=populations,
    )


def scenario_warnings(models: Mapping[str, Model], own: Mapping[str, Iterable[Diagnostic]]) -> tuple[Diagnostic, ...]:
    """Those of each model's R0 and interpretation, then each scenario's own with its name."""
    found = [warning for one in models.values() for warning in (*r0(one).warnings, *interpretation(one).warnings)]
    found += [warning for one in models.values() for warning in interpretation(one).prevalence_warnings]
    for name, warnings in own.items():
        found += [warning.reworded(f"In '{name}': {warning}") for warning in warnings if warning not in found]
    return tuple(dict.fromkeys(found))


@or_on_a_continuum("interventions.continuum_scenarios")
def compare(
    model: Model, scenarios: Scenarios, until: Moment | None = None, *, since: Moment | None = None
) -> Comparison:
    """Scenarios beside `model`, the baseline: R0 at the start, cases over a window, and the long run.

    `scenarios` maps each name to some changed values, or to a whole model with the same start and unit of time. Cases
    are counted from `since`, by default the start, up to `until`, by default a time that shows what the model does.
    Each is a time on the model's clock, a formula such as "10 years", or a date.
    """
    models = scenario_models(model, scenarios)
    for name, other in models.items():
        if not r0(other).infected:
            raise InputError("E214", f"'{name}' has no infected states to compare", "Add a line such as: infected I")

    def usual_end() -> float:
        telling = [one for one in models.values() if one is model or outbreak(one) or changes_after_start(one)]
        return system_of(model).start_time + max(
            telling_duration(one, equilibria(one), outbreak(one)) for one in telling
        )

    window = window_of(model, since, until, usual_end)
    cases = {name: _cases(one, window) for name, one in models.items()}
    runs = {name: simulate(one, grid_times(model, window[-1], 601)) for name, one in models.items()}
    ends = {name: reached(one) for name, one in models.items()}
    outcomes = tuple(
        outcome_of(name, one, ends[name], cases[name], cases[BASELINE], _age_at_infection(one, ends[name]))
        for name, one in models.items()
    )
    warnings = scenario_warnings(models, {name: (*ends[name].warnings, *runs[name].warnings) for name in models})
    return Comparison(float(window[-1]), outcomes, tuple(runs.values()), warnings, since=float(window[0]))


def _cases(model: Model, window: Array) -> Counts:
    dynamics = dynamics_of(model)

    def cases_in(populations: list[Population]) -> Array:
        program = program_of(dynamics, [np.flatnonzero(one.cases).tolist() for one in populations])
        return integrate(dynamics, program, window, dynamics.setting(), RTOL).outputs[-len(populations) :]

    return counted(model, window, cases_in)


def _age_at_infection(model: Model, run: LongRun) -> float | None:
    hosts = interpretation(model).hosts.states
    ages = [one for one in run.point.ages if one.susceptible[0] in hosts] if run.point else []
    return ages[0].of_the_infected if len(ages) == 1 else None
