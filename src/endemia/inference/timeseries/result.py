"""A fitted model, with its uncertainty carried through to what follows from it."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.reproduction_number import r0
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Diagnostic
from endemia.errors import EndemiaError
from endemia.inference import derived
from endemia.inference.diagnosis import fit_warnings
from endemia.inference.families import log_density
from endemia.inference.intervals import Intervals
from endemia.inference.mcmc import Posterior
from endemia.inference.ranking import Ranking, ranking
from endemia.inference.ridges import Combination, combinations
from endemia.inference.saving import save
from endemia.inference.telling import fit_record, fit_summary
from endemia.inference.timeseries.checks import ResidualCheck, residual_checks
from endemia.inference.timeseries.data import Data
from endemia.inference.timeseries.forecasts import Band, Expectations, Forecast, Validation
from endemia.inference.timeseries.likelihood import Objective
from endemia.inference.uncertainty import Estimate
from endemia.model.definition import Model
from endemia.model.initial_conditions import reset_parameters
from endemia.model.statements import Observation
from endemia.model.system import system_of
from endemia.results import Array, Result
from endemia.structure.infection import infection
from endemia.structure.restarting import resumed
from endemia.systems.integration.times import grid_times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class _Derived(NamedTuple):
    estimates: list[Estimate | None]
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """What follows from the estimates is worked out when it is first asked for."""

    parameters: dict[str, Estimate]
    intervals: Intervals
    forecast_until: float | None = None

    @property
    def _objective(self) -> Objective:
        return self.intervals.optimum.objective

    @cached_property
    def model(self) -> Model:
        """At the estimates, ready for any other function."""
        return self._objective.model.with_values(**{name: part.estimate for name, part in self.parameters.items()})

    @cached_property
    def end(self) -> Model:
        """The fitted model, starting where the last row that was fitted ends, in the state that it has then."""
        row, series = -1 - self._objective.held_out, range(len(self.observations))
        time = max(float(self.data.intervals(at)[row, 1]) for at in series)
        run = simulate(self.model, [time], rtol=1e-12)
        names = [*self.model.state_names, *reset_parameters(self.model)]
        return resumed(self.model, time, {name: run.solution.along(name)[0] for name in names})

    @property
    def data(self) -> Data:
        return self._objective.data

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self._objective.observations

    @property
    def measured_count(self) -> int:
        return self._objective.count

    @property
    def rss(self) -> float:
        """NaN unless the fit is by least squares."""
        return self.intervals.optimum.rss

    @property
    def interval_method(self) -> str:
        return self.intervals.method

    @property
    def gradient_method(self) -> str:
        return "forward sensitivities" if self._objective.predictor.is_exact else "central differences"

    @property
    def covariance(self) -> Array:
        """In the order of `parameters`, with NaN for those that the data say nothing about."""
        known = np.array([part.standard_error is not None for part in self.parameters.values()])
        return np.where(known & known[:, None], self.intervals.covariance, np.nan)

    @cached_property
    def log_likelihood(self) -> float:
        """At its maximum."""
        objective, found = self._objective, self.intervals.optimum.found
        parts = zip(objective.series, objective.measured, objective.present, found.transpose(1, 0, 2), strict=True)
        return float(sum(log_density(part.distribution, y[rows], *args[rows].T).sum() for part, y, rows, args in parts))

    @property
    def estimated_count(self) -> int:
        """With any shared standard deviation."""
        return len(self.parameters) + bool(self._objective.pool[0])

    @property
    def aic(self) -> float:
        return 2 * (self.estimated_count - self.log_likelihood)

    @property
    def aicc(self) -> float:
        """Corrected for a small sample."""
        size, room = self.estimated_count, self.measured_count - self.estimated_count - 1
        return self.aic + 2 * size * (size + 1) / room if room > 0 else math.inf

    @cached_property
    def combinations(self) -> tuple[Combination, ...]:
        """What the data do determine, of estimates that are not `identifiable`."""
        vague = np.array([not part.identifiable for part in self.parameters.values()])
        return combinations(self.intervals.judge, vague)

    @cached_property
    def residual_checks(self) -> list[ResidualCheck]:
        return residual_checks(self.intervals.optimum)

    @cached_property
    def validation(self) -> list[Validation]:
        return Expectations(self.intervals).validation() if self._objective.held_out else []

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:  # type: ignore[override]
        found = [*fit_warnings(self), *self._thresholds.warnings, *self._endemic.warnings]
        return tuple(dict.fromkeys([*found, *(r0(self.model).warnings if self.r0 else ())]))

    def _derived(self, what: str, count: int, find: Callable[..., list[Estimate | None]]) -> _Derived:
        """The fit stands even if what follows from it cannot be worked out."""
        try:
            if not infection(self.model).infected.any():
                return _Derived([None] * count)
            return _Derived(find(self.model, self.intervals, self.parameters.values()))
        except EndemiaError as error:
            return _Derived([None] * count, (derived.undecided(what, error),))

    @cached_property
    def _thresholds(self) -> _Derived:
        return self._derived("R0", 2, derived.thresholds)

    @cached_property
    def _endemic(self) -> _Derived:
        return self._derived("The endemic state", len(self.model.states) + 1, derived.endemic_state)

    @property
    def why_no_r0(self) -> str | None:
        """Of a model with infected states whose R0 is infinite or undefined."""
        if self.r0 or self._thresholds.warnings or not infection(self.model).infected.any():
            return None
        return f"R0 is {r0(self.model).status}: {r0(self.model).reason}."

    @property
    def r0(self) -> Estimate | None:
        """None if the fitted model has no finite R0. It has no interval if the data do not determine it."""
        return self._thresholds.estimates[0]

    @property
    def critical_coverage(self) -> Estimate | None:
        return self._thresholds.estimates[1]

    @property
    def equilibrium(self) -> dict[str, Estimate]:
        """The endemic state, if there is one."""
        return {name: part for name, part in zip(self.model.state_names, self._endemic.estimates, strict=False) if part}

    @property
    def period(self) -> Estimate | None:
        """Of the waves near the endemic state."""
        return self._endemic.estimates[-1]

    @property
    def posterior(self) -> Any:
        """ArviZ data for a Bayesian fit, and otherwise None."""
        return self.intervals.to_arviz() if isinstance(self.intervals, Posterior) else None

    def rt(self, times: ArrayLike) -> Band:
        return derived.effective_number(self.model, self.intervals, times)

    def expected(self, times: ArrayLike | None = None) -> list[Band]:
        """What the fitted model expects of each observed series, at the rows' times or at others."""
        return Expectations(self.intervals, times).bands

    def forecast(self, times: ArrayLike) -> list[Forecast]:
        """Like `expected`, with prediction intervals for single observations too."""
        return Expectations(self.intervals, times).forecasts

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """At each reporting interval after the last row, up to `forecast_until`."""
        if self.forecast_until is None:
            return []
        data, found = self.data, []
        for at, part in enumerate(data.reporting):
            # Each series goes on from its own last value, if its intervals are longer than the rows are apart.
            has_value = ~np.isnan(data.measured[at])
            is_sparse = part.kind != "value" and part.step.size > 1.5 * np.diff(data.places).min(initial=np.inf)
            last = data.places[has_value][-1] if is_sparse and has_value.any() else data.places[-1]
            until = data.clock.places(np.array([self.forecast_until]))[0]
            ahead = part.ahead(last, math.ceil((until - last) / part.step.size) + 2)
            ahead = ahead[: np.searchsorted(ahead, until - 0.01 * part.step.size) + 1]
            found.append(tuple(data.clock.times(ahead).tolist()))
        made = {times: self.forecast(times) for times in set(found)}
        return [made[times][at] for at, times in enumerate(found)]

    def curves(self) -> list[Band]:
        """The expectations on a fine grid, for drawing; at the rows, if their intervals differ in length."""
        (first, last), start = self.data.times[[0, -1]], system_of(self.model).start_time
        objective, reporting = self._objective, self.data.reporting
        is_by_row = objective.predictor.uses_intervals or any(part.totalled is not None for part in objective.series)
        since = first if is_by_row or self.data.columns or first - start > last - first else start
        grid = self.expected(grid_times(self.model, last, max(400, 2 * len(self.data.times)), since))
        for at, (part, series) in enumerate(zip(reporting, objective.series, strict=True)):
            if (part.kind == "count" or series.totalled is not None) and not part.is_even:
                band, kept = self.expected()[at], ~np.isnan(series.values)
                grid[at] = Band(band.times[kept], band.value[kept], band.low[kept], band.high[kept])
        return grid

    def versus(self, others: Mapping[str, "Fit"]) -> "Ranking":
        """This fit and others to the same data, ranked by AIC."""
        name = self.model.title or "this model"
        while name in others:
            name += " (this fit)"
        return ranking({name: self, **others})

    def save(self, path: str | os.PathLike[str], at_end: bool = False) -> None:
        """Write `model`, or `end`, as a `.epi` file."""
        save(self, Path(path), at_end)

    def summary(self) -> str:
        return fit_summary(self)

    def to_dict(self) -> dict[str, Any]:
        """What `endemia fit --json` prints."""
        return fit_record(self)

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {
            name: (
                part.estimate,
                part.standard_error,
                *(part.interval or (None, None)),
                part.identifiable,
                part.at_bound,
            )
            for name, part in self.parameters.items()
        }
        columns = ["estimate", "standard_error", "low", "high", "identifiable", "at_bound"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.inference.drawing import draw

        return draw(self, ax, range(len(self.observations)))
