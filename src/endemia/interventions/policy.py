"""`policy`: an outcome in the steady state against a control, and the range in which the control does harm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from endemia.analysis.long_run import EndemicStates, LongRun
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.evaluation.evaluate import evaluate
from endemia.evaluation.job import Quantity
from endemia.evaluation.samples import OWN_VALUES
from endemia.extras import Axes, pd
from endemia.model.definition import Model
from endemia.model.strata import tidy_name
from endemia.presentation import Topic
from endemia.progress import Progress
from endemia.prose import number
from endemia.results import Array, Result, fields_of
from endemia.structure.infection import infection
from endemia.systems.families.family import ParameterRange, Vary, one_range
from endemia.systems.kinds import dynamical_system

_NOTICEABLE = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class Policy(Result):
    """The baseline is the outcome at the lower end of the range. More of the outcome is taken to be worse."""

    topic = Topic.INTERVENTIONS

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
        """The values of the control, the outcomes, and their ratios to the baseline."""
        return {self.axis.name: self.values, self.outcome: self.outcomes, f"{self.outcome} ratio": self.ratios}

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        found = fields_of(self, "outcome values outcomes ratios harmful worst worst_ratio break_even warnings")
        return {"parameter": self.axis.name, "long_run": "endemic"} | found

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.columns()).set_index(self.axis.name)

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.sweeps import harm_curve

        points = {end: self.outcomes[0] for ends in self.harmful for end in ends}
        points |= dict(zip(self.values, self.outcomes, strict=True))
        points |= {} if self.worst is None else {self.worst: self.worst_outcome}
        values, outcomes = np.array(sorted(points.items())).T
        return harm_curve(ax, values, outcomes, (self.axis.name, self.outcome))


def policy(model: Model, vary: Vary, outcome: str, points: int = 21) -> Policy:
    """An outcome in the endemic state as one control varies, and the range in which the control makes it worse.

    The baseline is the outcome at the lower end. The ends of harm, and the worst value, are found by Brent's methods.

    Args:
        model: One with a steady state after its last event: it needs births or waning, and no seasons or pulses.
        vary: `{name: (low, high)}` for one parameter, or its name alone for its declared bounds.
        outcome: A state, a `let` name, or a named flow, of which the rate is taken. A name without its strata is their
            sum.
        points: The number of evenly spaced values, from 3 to 1,000. Harm that lies wholly between two of them is
            missed.

    Returns:
        Policy: The outcome at each value, the `harmful` ranges, the `worst` value and the one at which harm ends.

    Example:
        >>> result = endemia.policy(endemia.load("vertical-transmission"), {"beta": (0.3, 0.4)}, "I", points=3)
        >>> bool(result.ratios[-1] > 1)
        True
    """
    from scipy.optimize import minimize_scalar

    if not 3 <= points <= 1000:
        raise InputError("E011", f"cannot use {points} points", "Give from 3 to 1,000.")
    axis, endemic_states, outcome = one_range(model, vary), EndemicStates(model), tidy_name(outcome)
    system = dynamical_system(model.with_values(**{axis.name: axis.value(0.5)}))
    if not system.can_persist and infection(system.skeleton).infected.any():
        hint = "Give it births or waning immunity. For the size of one outbreak, use 'sweep' or 'compare'."
        raise InputError("E247", "this epidemic uses up its susceptibles, so it has no endemic steady state", hint)
    asked = [Quantity(outcome, "equilibrium", (outcome,))]

    def steady_state(changed: Model) -> LongRun:
        return LongRun.at(endemic_states({axis.name: changed.values[axis.name]}), "endemic")

    with Progress() as progress:

        @cache
        def at(position: float) -> float:
            where = f"{axis.name} = {number(axis.value(position))}"
            progress(f"The steady state at {where}")
            changed = model.with_values(**{axis.name: axis.value(position)})
            found = evaluate(changed, OWN_VALUES, asked, long_run=steady_state, is_detailed=True).values[outcome][0]
            if not np.isfinite(found):
                hint = "If it is a running total, name the flow into it instead. If it is 0 / 0, narrow the range."
                raise InputError("E247", f"'{outcome}' has no steady value at {where}", hint)
            return float(found)

        positions = np.linspace(0, 1, points)
        outcomes = np.array([at(position) for position in positions])
        noticed = outcomes[0] + _NOTICEABLE * np.abs(outcomes).max()
        above = outcomes > noticed
        worst, ends = None, []
        if above.any():
            top = int(outcomes.argmax())
            around = positions[max(top - 1, 0)], positions[min(top + 1, points - 1)]
            peak = float(minimize_scalar(lambda position: -at(position), bounds=around, options={"xatol": 1e-6}).x)
            worst = max(peak, positions[top], key=at)
        for (left, right), (was, becomes) in zip(pairwise(positions), pairwise(above), strict=True):
            if was != becomes:
                ends.append(_end_of_harm(at, *((right, left) if was else (left, right)), noticed))
    values = [axis.value(position) for position in [*ends, *[1.0] * (len(ends) % 2)]]
    return Policy(
        axis,
        outcome,
        np.array([float(f"{axis.value(position):.15g}") for position in positions]),
        outcomes,
        tuple(zip(values[::2], values[1::2], strict=True)),
        None if worst is None else axis.value(worst),
        None if worst is None else at(worst),
        tuple(endemic_states.warnings),
    )


def _end_of_harm(at: Callable[[float], float], harmless: float, harmful: float, noticed: float) -> float:
    from scipy.optimize import brentq

    if at(harmless) < at(0):
        return float(brentq(lambda position: at(position) - at(0), harmless, harmful, xtol=1e-10))
    # The outcome may stay level, as it does at zero below a threshold, or fall before it rises.
    beside = harmless + 1e-3 * (harmful - harmless)
    if at(beside) > noticed:
        return harmless
    return float(brentq(lambda position: at(position) - noticed, beside, harmful, xtol=1e-6))
