"""An outcome in the steady state against a control, and the range in which the control does harm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from endemia.analysis.long_run import EndemicStates
from endemia.bifurcation.continuum_thresholds import one_axis
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError, suggest
from endemia.model.definition import Model
from endemia.model.strata import by_base, tidy_name
from endemia.progress import Progress
from endemia.prose import listed, number, wrapped
from endemia.results import Array, Result, fields_of
from endemia.structure.forcing import averaged
from endemia.structure.infection import infection
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.families.parameter_ranges import ParameterRange, Vary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NOTICEABLE = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class Policy(Result):
    """The baseline is the outcome at the lower end of the range. More of the outcome is taken to be worse."""

    axis: ParameterRange
    outcome: str
    values: Array
    outcomes: Array
    harmful: tuple[tuple[float, float], ...]  # the ranges in which the outcome is above the baseline
    worst: float | None  # where it is greatest, if that is above the baseline
    worst_outcome: float | None
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def ratios(self) -> Array:
        return np.asarray(self.outcomes / (self.outcomes[0] or np.nan))

    @property
    def worst_ratio(self) -> float | None:
        return float(self.worst_outcome / self.outcomes[0]) if self.worst_outcome and self.outcomes[0] else None

    @property
    def break_even(self) -> float | None:
        """Above which there is no more harm."""
        return self.harmful[-1][1] if self.harmful and self.harmful[-1][1] < self.axis.high else None

    def columns(self) -> dict[str, Array]:
        return {self.axis.name: self.values, self.outcome: self.outcomes, f"{self.outcome} ratio": self.ratios}

    def summary(self) -> str:
        name, first = self.axis.name, f"{number(self.outcomes[0])} at {self.axis.name} = {number(self.axis.low)}"
        lines = [f"It is {first}, and {number(self.outcomes[-1])} at {name} = {number(self.axis.high)}."]
        if self.worst is None or self.worst_outcome is None:
            lines.append(f"No value of {name} in between makes it greater than at the start.")
        else:
            ranges = listed(f"from {number(low)} to {number(high)}" for low, high in self.harmful)
            times = f", {number(self.worst_ratio, 3)} times as much" if self.worst_ratio else ""
            lines.append(f"It is greater than at the start with {name} {ranges}.")
            lines.append(f"It is greatest at {name} = {number(self.worst)}: {number(self.worst_outcome)}{times}.")
        return "\n".join([f"{self.outcome} in the steady state", *(wrapped(line, "  ") for line in lines)])

    def to_dict(self) -> dict[str, Any]:
        found = fields_of(self, "outcome values outcomes ratios harmful worst worst_ratio break_even warnings")
        return {"parameter": self.axis.name, "long_run": "endemic"} | found

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index(self.axis.name)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.sweeps import harm_curve

        points = {end: self.outcomes[0] for ends in self.harmful for end in ends}
        points |= dict(zip(self.values, self.outcomes, strict=True))
        points |= {} if self.worst is None else {self.worst: self.worst_outcome}
        values, outcomes = np.array(sorted(points.items())).T
        return harm_curve(ax, values, outcomes, (self.axis.name, self.outcome))


def _outputs(point: Equilibrium) -> dict[str, float]:
    return point.state | point.outputs


def _total(outputs: dict[str, float], outcome: str) -> float:
    """A name without its members stands for their sum."""
    bases = by_base(outputs)
    if outcome not in outputs and outcome not in bases:
        hint = f"Choose {listed(bases, 'or')}, or name another total with 'let'."
        raise InputError("E201", f"the steady state has no total '{outcome}'", suggest(outcome, bases | outputs, hint))
    return sum(outputs[name] for name in bases.get(outcome, [outcome]))


def _require_lasting(model: Model) -> None:
    if model.continuum is not None and model.continuum.kind == "age":
        return
    structure = infection(model.at_a_point if model.continuum else averaged(model))
    if structure.infected.any() and not structure.is_replenished:
        hint = "Give it births or waning immunity. For the size of one outbreak, use 'sweep' or 'compare'."
        raise InputError("E247", "this epidemic uses up its susceptibles, so it has no endemic steady state", hint)


def _end_of_harm(at: Callable[[float], float], harmless: float, harmful: float, noticed: float) -> float:
    if at(harmless) < at(0):
        return float(brentq(lambda place: at(place) - at(0), harmless, harmful, xtol=1e-10))
    # The outcome may stay level, as it does at zero below a threshold, or fall before it rises.
    beside = harmless + 1e-3 * (harmful - harmless)
    if at(beside) > noticed:
        return harmless
    return float(brentq(lambda place: at(place) - noticed, beside, harmful, xtol=1e-6))


def policy(model: Model, vary: Vary, outcome: str, points: int = 21) -> Policy:
    """A state, a `let` or a named flow in the endemic state after the last event, as one parameter varies."""
    if not 3 <= points <= 1000:
        raise InputError("E011", f"cannot use {points} points", "Give from 3 to 1,000.")
    axis, settling, outcome = one_axis(model, vary), EndemicStates(model), tidy_name(outcome)
    _require_lasting(model.with_values(**{axis.name: axis.value(0.5)}))
    with Progress() as progress:

        @cache
        def at(place: float) -> float:
            where = f"{axis.name} = {number(axis.value(place))}"
            progress(f"The steady state at {where}")
            if not np.isfinite(found := _total(_outputs(settling({axis.name: axis.value(place)})), outcome)):
                hint = "If it is a running total, name the flow into it instead. If it is 0 / 0, narrow the range."
                raise InputError("E247", f"'{outcome}' has no steady value at {where}", hint)
            return found

        places = np.linspace(0, 1, points)
        outcomes = np.array([at(place) for place in places])
        noticed = outcomes[0] + _NOTICEABLE * np.abs(outcomes).max()
        above = outcomes > noticed
        worst, ends = None, []
        if above.any():
            top = int(outcomes.argmax())
            around = places[max(top - 1, 0)], places[min(top + 1, points - 1)]
            peak = float(minimize_scalar(lambda place: -at(place), bounds=around, options={"xatol": 1e-6}).x)
            worst = max(peak, places[top], key=at)
        for (left, right), (was, becomes) in zip(pairwise(places), pairwise(above), strict=True):
            if was != becomes:
                ends.append(_end_of_harm(at, *((right, left) if was else (left, right)), noticed))
    values = [axis.value(place) for place in [*ends, *[1.0] * (len(ends) % 2)]]
    return Policy(
        axis,
        outcome,
        np.array([float(f"{axis.value(place):.15g}") for place in places]),
        outcomes,
        tuple(zip(values[::2], values[1::2], strict=True)),
        None if worst is None else axis.value(worst),
        None if worst is None else at(worst),
        tuple(settling.warnings),
    )
