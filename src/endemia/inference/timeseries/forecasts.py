"""Forecasts: what the fitted model expects of each series, prediction intervals, and tests on held-out rows."""

import datetime
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from endemia.inference.families import centre, log_probability, random_values
from endemia.inference.intervals import Band, Intervals
from endemia.inference.timeseries.likelihood import TimeSeriesLikelihood
from endemia.results import Array
from endemia.systems.integration.times import output_times

_AT_ONCE = 200


@dataclass(frozen=True)
class Forecast(Band):
    """The limits of the expected value, and the wider ones within which 95% of single observations should fall."""

    series: str
    prediction_low: Array
    prediction_high: Array
    dates: tuple[datetime.date, ...]  # if the data had them
    intervals: Array  # the start and the end of what each value covers


@dataclass(frozen=True)
class Validation:
    """How well one series was forecast in the rows that were held out."""

    series: str
    count: int
    rmse: float
    mean_error: float  # measured minus expected
    covered: int  # by the 95% prediction interval
    log_score: float  # the mean log predictive density: higher is better


class Expectations:
    """At the rows' times, or at other `times` in any order."""

    def __init__(self, likelihood: TimeSeriesLikelihood, intervals: Intervals, times: ArrayLike | None = None) -> None:
        self._intervals, self._likelihood, self._series = intervals, likelihood, likelihood.series
        self._are_rows, self.times = times is None, likelihood.data.times
        if times is not None:
            self.times = np.array(times, dtype=float, ndmin=1)
            output_times(likelihood.model, np.sort(self.times))
        both = self._found(intervals.values[None], True)[0].reshape(len(intervals.values), len(self.times), 2, -1, 2)
        self._values, self._sensitivities = both[0, :, 0], np.moveaxis(both[:, :, 1], 0, -1)

    def _found(self, values: Array, with_sensitivities: bool) -> Array:
        likelihood, count = self._likelihood, len(self.times)
        differenced = [k for k, part in enumerate(self._series) if part.totalled is not None]
        wanted = [self.times, *map(self._earlier, differenced), *[likelihood.data.times] * likelihood.skips_gaps]
        rising, back = np.unique(np.concatenate(wanted), return_inverse=True)
        prediction = likelihood.prediction(len(values), with_sensitivities, None if self._are_rows else rising)
        prediction.values[:] = values
        prediction.run(len(values))
        if with_sensitivities and (error := next(filter(None, prediction.batch.errors.values()), None)):
            raise error
        if self._are_rows:
            likelihood.increases(prediction.found)
            return prediction.found
        found = prediction.found[:, :, back[:count]]
        for block, k in enumerate(differenced, 1):
            own = slice(2 * k, None, 2 * len(self._series))
            found[..., own] -= prediction.found[:, :, back[block * count :][:count]][..., own]
        return found

    def _earlier(self, series: int) -> Array:
        """The times whose own intervals end where those of `times` begin."""
        data = self._likelihood.data
        part, opens = data.reporting[series], data.clock.places(data.intervals(series, self.times)[:, 0])
        opens = opens - part.shift
        if part.labels == "end":
            return data.clock.times(opens)
        row = np.minimum(np.searchsorted(part.closes, opens), len(part.places) - 1)
        labels = np.where(part.closes[row] == opens, part.places[row], part.lead.after(part.step.after(opens, -1)))
        return data.clock.times(labels)

    def _arguments(self, values: Array) -> Array:
        """A row for each set of values, of times by series by the two arguments."""
        pieces = [self._found(values[first : first + _AT_ONCE], False) for first in range(0, len(values), _AT_ONCE)]
        return np.concatenate(pieces).reshape(len(values), -1)

    def _centres(self, values: Array) -> Array:
        first, second = self._arguments(values).reshape(len(values), *self._values.shape).transpose(3, 2, 0, 1)
        return np.hstack([centre(part.distribution, first[k], second[k]) for k, part in enumerate(self._series)])

    @cached_property
    def bands(self) -> list[Band]:
        sensitivities = [
            (self._sensitivities[:, k] * self._values[:, k, ::-1, None]).sum(axis=1)
            if series.distribution == "binomial"
            else self._sensitivities[:, k, 0]
            for k, series in enumerate(self._series)
        ]
        limits = self._intervals.of(self._centres, np.vstack(sensitivities))
        values, lows, highs = np.reshape([limits.value, limits.low, limits.high], (3, len(self._series), -1))
        floors = np.where((values >= 0).all(axis=1, keepdims=True), 0, -np.inf)
        return [Band(self.times, *rows) for rows in zip(values, np.maximum(lows, floors), highs, strict=True)]

    @cached_property
    def _samples(self) -> Array:
        """Plausible arguments, with the shared standard deviation and its own uncertainty filled in."""
        optimum, random = self._intervals.optimum, np.random.default_rng(0)
        sensitivities = self._sensitivities.reshape(-1, self._sensitivities.shape[-1])
        found = self._intervals.samples(self._arguments, sensitivities, random)
        found = found.reshape(len(found), *self._values.shape)
        deviations = self._likelihood.fitted(optimum.values).arguments[0, :, 1]
        for k, series in enumerate(self._series):
            if series.is_pooled and optimum.degrees_of_freedom:
                chi_squared = random.chisquare(optimum.degrees_of_freedom, (len(found), 1))
                found[..., k, 1] = deviations[k] * np.sqrt(self._likelihood.count / chi_squared)
            elif series.distribution != "binomial":  # a dispersion that is all but free, as for counts that are Poisson
                found[..., k, 1] = np.where(found[..., k, 1] > 0, found[..., k, 1], self._values[:, k, 1])
        return found

    @cached_property
    def forecasts(self) -> list[Forecast]:
        random, found = np.random.default_rng(1), []
        data, rows = self._likelihood.data, None if self._are_rows else self.times
        dates = data.clock.dates(data.clock.places(self.times))
        for k, (series, band) in enumerate(zip(self._series, self.bands, strict=True)):
            values = random_values(series.distribution, self._samples[..., k, 0], self._samples[..., k, 1], random)
            is_missing = np.isnan(values)
            ends = np.quantile(np.where(is_missing, band.value, values), [0.025, 0.975], axis=0, method="inverted_cdf")
            low, high = np.where(is_missing.mean(axis=0) < 0.025, ends, np.nan)
            low = low if (series.values < 0).any() or (band.value < 0).any() else np.maximum(low, 0)
            spans = data.intervals(k, rows)
            found.append(Forecast(self.times, band.value, band.low, band.high, series.name, low, high, dates, spans))
        return found

    def validation(self) -> list[Validation]:
        from scipy.special import logsumexp

        likelihood, found = self._likelihood, []
        for k, (series, forecast) in enumerate(zip(likelihood.series, self.forecasts, strict=True)):
            if not (rows := ~np.isnan(series.values) & ~likelihood.present[k]).any():
                continue
            measured, arguments = series.values[rows], self._samples[:, rows, k]
            errors = measured - forecast.value[rows]
            covered = (forecast.prediction_low[rows] <= measured) & (measured <= forecast.prediction_high[rows])
            densities = log_probability(series.distribution, measured, arguments[..., 0], arguments[..., 1])
            score = logsumexp(np.where(np.isnan(densities), -np.inf, densities), axis=0) - math.log(len(densities))
            rmse, mean = math.sqrt(np.mean(errors**2)), float(errors.mean())
            found.append(Validation(series.name, len(errors), rmse, mean, int(covered.sum()), float(score.mean())))
        return found
