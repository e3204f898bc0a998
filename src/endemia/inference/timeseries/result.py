"""The result of a fit to time series, with what follows from it; its saving; and the ranking of fits by AIC."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia import presentation
from endemia.analysis.reproduction_number import r0
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.extras import Axes, pd
from endemia.files import write_atomically
from endemia.inference import estimates
from endemia.inference.bayesian import Chains, as_arviz
from endemia.inference.estimates import Combination, Derived, Estimate
from endemia.inference.intervals import Band, Intervals, Widened
from endemia.inference.timeseries import checks
from endemia.inference.timeseries.data import Data
from endemia.inference.timeseries.forecasts import Expectations, Forecast, Validation
from endemia.inference.timeseries.likelihood import Fitted, TimeSeriesLikelihood
from endemia.io.tables.settings import OF_A_FILE, OF_A_SERIES
from endemia.language.scanning import model_settings
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.formula_parser import as_bound
from endemia.model.initial_conditions import reset_parameters
from endemia.model.statements import Observation, Parameter
from endemia.model.system import system_of
from endemia.results import Array, Result, plain
from endemia.structure.infection import infection
from endemia.structure.restarting import resumed
from endemia.systems.integration.times import grid_times


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A model fitted to time series. What follows from the estimates is worked out when it is first asked for."""

    topic = presentation.Topic.FITS

    likelihood: TimeSeriesLikelihood
    parameters: dict[str, Estimate]
    intervals: Intervals
    forecast_until: float | None = None

    @cached_property
    def model(self) -> Model:
        """At the estimates, ready for any other function."""
        return self.likelihood.model.with_values(**{name: part.estimate for name, part in self.parameters.items()})

    @cached_property
    def end(self) -> Model:
        """The fitted model, starting where the last row that was fitted ends, in the state that it has then."""
        row, series = -1 - self.likelihood.held_out, range(len(self.observations))
        time = max(float(self.data.intervals(at)[row, 1]) for at in series)
        run = simulate(self.model, [time], rtol=1e-12)
        names = [*self.model.state_names, *reset_parameters(self.model)]
        return resumed(self.model, time, {name: run.solution.along(name)[0] for name in names})

    @cached_property
    def _fitted(self) -> Fitted:
        return self.likelihood.fitted(self.intervals.optimum.values)

    @property
    def data(self) -> Data:
        return self.likelihood.data

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self.likelihood.observations

    @property
    def measured_count(self) -> int:
        return self.likelihood.count

    @property
    def rss(self) -> float:
        """NaN unless the fit is by least squares."""
        return self._fitted.rss

    @property
    def interval_method(self) -> str:
        return self.intervals.method

    @property
    def gradient_method(self) -> str:
        return "forward sensitivities" if self.likelihood.predictor.is_exact else "central differences"

    @property
    def covariance(self) -> Array:
        """In the order of `parameters`, with NaN for those that the data say nothing about."""
        known = np.array([part.standard_error is not None for part in self.parameters.values()])
        return np.where(known & known[:, None], self.intervals.covariance, np.nan)

    @cached_property
    def log_likelihood(self) -> float:
        """At its maximum."""
        return sum(part.log_likelihood for part in self._fitted.observations)

    @property
    def estimated_count(self) -> int:
        """With any shared standard deviation."""
        return len(self.parameters) + bool(self.likelihood.pool[0])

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
        return estimates.combinations(self.intervals.reference, vague)

    @cached_property
    def residual_checks(self) -> list[checks.ResidualCheck]:
        return checks.residual_checks(self.likelihood, self._fitted, self.intervals.optimum)

    @cached_property
    def validation(self) -> list[Validation]:
        return Expectations(self.likelihood, self.intervals).validation() if self.likelihood.held_out else []

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:  # type: ignore[override]
        found = list(self.data.warnings)
        found += checks.estimate_warnings(self.likelihood, self.intervals, self.parameters, self.combinations)
        found += self.intervals.warnings
        for parts in zip(self.likelihood.series, self._fitted.observations, self.residual_checks, strict=True):
            found += checks.series_warnings(*parts, isinstance(self.intervals, Widened))
        found += [*checks.validation_warnings(self.validation), *self._thresholds.warnings, *self._endemic.warnings]
        return tuple(dict.fromkeys([*found, *(r0(self.model).warnings if self.r0 else ())]))

    def _derived(self, what: str, count: int, find: Callable[..., Derived]) -> Derived:
        """The fit stands even if what follows from it cannot be worked out."""
        try:
            if not infection(self.model).infected.any():
                return Derived([None] * count)
            return find(self.model, self.intervals, self.parameters.values())
        except EndemiaError as error:
            return Derived([None] * count, (estimates.undecided(what, error),))

    @cached_property
    def _thresholds(self) -> Derived:
        return self._derived("R0", 2, estimates.thresholds)

    @cached_property
    def _endemic(self) -> Derived:
        return self._derived("The endemic state", len(self.model.states) + 1, estimates.endemic_state)

    @property
    def lacks_finite_r0(self) -> bool:
        """Whether the model has infected states, and its R0 is known to be infinite or undefined."""
        return not (self.r0 or self._thresholds.warnings) and bool(infection(self.model).infected.any())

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
        observed = zip(self.likelihood.series, self._fitted.observations, strict=True)
        measured = {series.name: part.measured for series, part in observed}
        if isinstance(self.intervals, Chains):
            return as_arviz(self.likelihood.names, self.intervals.chains, observed_data=measured)
        return None

    def rt(self, times: ArrayLike) -> Band:
        """The effective reproduction number along the fitted run, with its pointwise 95% interval.

        Args:
            times: Rising times on the model's clock.
        """
        return estimates.effective_number(self.model, self.intervals, times)

    def expected(self, times: ArrayLike | None = None) -> list[Band]:
        """What the fitted model expects of each observed series, with its pointwise 95% interval.

        Args:
            times: On the model's clock, in any order; by default, the rows'. A count is over the interval that each
                labels.
        """
        return Expectations(self.likelihood, self.intervals, times).bands

    def forecast(self, times: ArrayLike) -> list[Forecast]:
        """Like `expected`, with 95% prediction intervals for single observations too.

        A prediction interval holds 95% of 4000 observations, each drawn at other plausible estimates.

        Args:
            times: On the model's clock, in any order.
        """
        return Expectations(self.likelihood, self.intervals, times).forecasts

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
        likelihood, reporting = self.likelihood, self.data.reporting
        is_by_row = likelihood.predictor.uses_intervals or any(part.totalled is not None for part in likelihood.series)
        since = first if is_by_row or self.data.columns or first - start > last - first else start
        grid = self.expected(grid_times(self.model, last, max(400, 2 * len(self.data.times)), since))
        for at, (part, series) in enumerate(zip(reporting, likelihood.series, strict=True)):
            if (part.kind == "count" or series.totalled is not None) and not part.is_even:
                band, kept = self.expected()[at], ~np.isnan(series.values)
                grid[at] = Band(band.times[kept], band.value[kept], band.low[kept], band.high[kept])
        return grid

    def versus(self, others: Mapping[str, "Fit"]) -> "Ranking":
        """This fit and others, ranked by AIC.

        Args:
            others: Fits to the same measured values, by the names to show. This one goes by its model's title.
        """
        name = self.model.title or "this model"
        while name in others:
            name += " (this fit)"
        fits = {name: self, **others}
        likelihoods = [fit.likelihood for fit in fits.values()]
        values = [np.sort(part.measured[part.present]) for part in likelihoods]
        if any(len(own) != len(values[0]) or not np.allclose(own, values[0], 1e-12, 0) for own in values):
            hint = "Observe the same columns and rows in each, with the same formula left of '~'."
            raise InputError("E304", "AIC cannot compare fits to different values", hint)
        aics = np.array([fit.aic for fit in fits.values()])
        weights = np.exp((aics.min() - aics) / 2)
        ranks = [
            Rank(name, fit.estimated_count, fit.log_likelihood, fit.aic, fit.aicc, fit.aic - aics.min(), weight)
            for (name, fit), weight in zip(fits.items(), (weights / weights.sum()).tolist(), strict=True)
        ]
        warnings: tuple[Diagnostic, ...] = ()
        if len({sum(series.is_count for series in part.series) for part in likelihoods}) > 1:
            mix = "These fits mix probabilities of counts with densities"
            warnings = (Diagnostic(Code.MIXED_LIKELIHOODS, f"{mix}, which compare well only if the counts are large."),)
        return Ranking(tuple(sorted(ranks, key=lambda rank: rank.aic)), warnings)

    def save(self, path: str | os.PathLike[str], at_end: bool = False) -> None:
        """Write the fitted model, for any other command.

        Args:
            path: Its name must end in `.epi`.
            at_end: Whether to write `end`, which starts where the data end, in place of `model`.
        """
        if (path := Path(path)).suffix.lower() != ".epi":
            raise InputError("E012", f"a model cannot be saved as {path}", "End its name in .epi.")
        # Without its data file, so that `analyse` takes the estimates as they are. It keeps how the table was read.
        model, limits = self.end if at_end else self.model, self.intervals.optimum.transform.limits
        bounds = dict(zip(self.parameters, limits.tolist(), strict=True))

        def noted(part: Any) -> Any:
            if part.name not in self.parameters or (at_end and part.name in model.state_names):
                return part
            if isinstance(part, Parameter) and bounds[part.name] != list(system_of(model).bounds(part.name)):
                part = replace(part, bounds=(as_bound(bounds[part.name][0]), as_bound(bounds[part.name][1])))
            own = re.sub(r"(; )?fitted: .*", "", part.note)
            return replace(part, note="; ".join(filter(None, [own, f"fitted: {self.parameters[part.name]}"])))

        is_own = self.observations == self.likelihood.model.observations
        lines, flags = model.observations if is_own else self.observations, dict(self.data.settings)
        # Flags about the layout were for that file alone, but those about the counts are part of what was fitted.
        reading = dict(model.reading)
        reading |= {name: value for name, value in flags.items() if name in (*OF_A_SERIES, *reading)}
        origin = f"Fitted to {self.measured_count} values from {Path(self.data.name).name}."
        origin += " It starts where those data end." * at_end + " Commands take the estimates as exact."
        saved = replace(
            model,
            description=f"{re.sub(r' ?Fitted to [0-9]+ values from .*', '', model.description)} {origin}".strip(),
            parameters=tuple(map(noted, model.parameters)),
            states=tuple(map(noted, model.states)),
            observations=tuple(
                replace(line, reading=tuple(pair for pair in line.reading if pair[0] not in flags)) for line in lines
            ),
            estimate=() if at_end else tuple(self.parameters),
            data=None,
            where=(),
            reading=model_settings({name: value for name, value in reading.items() if name not in OF_A_FILE}),
        )
        write_atomically(path, to_text(saved, path.absolute().parent))

    def to_dict(self) -> dict[str, Any]:
        """What `endemia fit --json` prints."""
        return presentation.record(self)

    def to_pandas(self) -> "pd.DataFrame":
        rows = {
            name: (one.estimate, one.standard_error, *(one.interval or (None, None)), one.identifiable, one.at_bound)
            for name, one in self.parameters.items()
        }
        columns = ["estimate", "standard_error", "low", "high", "identifiable", "at_bound"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")

    def plot(self, ax: Axes | None = None, series: Iterable[int] | None = None) -> Axes:
        """Draw the data, the fitted curves with their bands, and any forecast; against dates, if the data had them.

        Args:
            ax: By default, those of a new figure.
            series: The positions of the `observe` lines to draw; by default, all.
        """
        from endemia.plots import time_series

        along, times, bands, held_out = self.data.on_axis, self.data.times, self.curves(), self.likelihood.held_out
        unit = self.model.time_unit
        for at in range(len(bands)) if series is None else series:
            observed, band = self.likelihood.series[at], bands[at]
            ax = time_series.band(ax, along(band.times), band.value, (band.low, band.high), unit, colour=at)
            time_series.points(ax, along(times), observed.values, observed.name, colour=at)
            for ahead in self.forecasts[at : at + 1]:
                limits = (ahead.low, ahead.high), (ahead.prediction_low, ahead.prediction_high)
                time_series.forecast(ax, along(ahead.times), ahead.value, limits, colour=at)
        assert ax is not None
        if held_out:
            time_series.divider(ax, along(times[-1 - held_out :][:2].mean(keepdims=True))[0], "held out")
        return ax


@dataclass(frozen=True)
class Rank:
    name: str
    estimated: int
    log_likelihood: float
    aic: float
    aicc: float
    difference: float  # of its AIC from the best
    weight: float


@dataclass(frozen=True, repr=False)
class Ranking(Result):
    """Fits to the same data, by Akaike's information criterion. The best is first."""

    topic = presentation.Topic.FITS

    ranks: tuple[Rank, ...]
    warnings: tuple[Diagnostic, ...] = ()

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(plain(self.ranks)).set_index("name")

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.sweeps import ranked_bars

        return ranked_bars(ax, {rank.name: rank.difference for rank in self.ranks}, "AIC above the best")
