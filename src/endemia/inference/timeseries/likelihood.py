"""The likelihood of time series, as a log density: a model's `observe` lines, compiled for many values at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from endemia.errors import InputError
from endemia.inference.density import Information, LogDensity, ParameterTransform, Workspace
from endemia.inference.families import Observations, information_in, random_values, standardised, terms
from endemia.inference.sensitivities import Prediction, Predictor, Windows
from endemia.inference.timeseries.data import Data, is_running_total, observed
from endemia.inference.timeseries.rows import SAME_GAP
from endemia.ir.expression import Number, names_in
from endemia.kernels.jit import address
from endemia.kernels.scoring import scorer
from endemia.model.definition import Model
from endemia.model.statements import Observation
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.forcing import require_covered
from endemia.systems.integration.runs import Batch
from endemia.systems.integration.times import output_times
from endemia.systems.kinds import dynamical_system

Bounds: TypeAlias = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Fitted:
    """The data beside the model, at one set of values."""

    cost: float
    arguments: Array  # rows by series by the two arguments, with any shared standard deviation filled in
    observations: list[Observations]  # for each series, in the rows that are fitted
    rss: float  # NaN unless it is least squares


class TimeSeriesLikelihood(LogDensity["_Scores"]):
    """The last `held_out` rows are left out of it."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        observations: Sequence[Observation],
        data: Data,
        bounds: Bounds | None = None,
        held_out: int = 0,
        by_increases: bool = False,
    ) -> None:
        self.model, self.observations, self.data, self.held_out = model, tuple(observations), data, held_out
        bounds = dict(bounds or {})
        self._definition, self._by_increases = (model, tuple(names), observations, data, bounds, held_out), by_increases
        self.series = [observed(*pair, data, by_increases) for pair in zip(observations, data.measured, strict=True)]
        formulas = [arg for part in observations for arg in (*part.args, Number(1))[:2]]
        self.predictor = Predictor(model, names, formulas, list(data.columns))
        self.measured = np.array([series.values for series in self.series])
        self.measured[:, len(data.times) - held_out :] = np.nan
        self.present = ~np.isnan(self.measured)
        limits = np.array([bounds.get(name) or system_of(model).bounds(name) for name in names], dtype=float)
        transform = ParameterTransform.around(np.array([model.values[name] for name in names]), limits.reshape(-1, 2))
        super().__init__(names, transform, int(self.present.sum()))
        self.is_quick = self.predictor.is_on_lanes
        self.terms = tuple(terms(series.distribution, series.is_pooled) for series in self.series)
        pooled = self.present & np.array([[series.is_pooled] for series in self.series])
        sizes = np.where([[series.distribution == "lognormal"] for series in self.series], 1, self.measured)
        # Residuals below a billionth of the data are the integrator's error.
        self.pool = np.array([pooled.sum(), max(1e-18 * np.sum(sizes[pooled] ** 2), 1e-200)])
        self._check()

    def __reduce__(self) -> tuple[Any, ...]:
        return TimeSeriesLikelihood, (*self._definition, self._by_increases)

    @cached_property
    def by_increases(self) -> "TimeSeriesLikelihood | None":
        """The same with independent errors, if least squares is being used on a running total."""
        if not any(series.is_summed for series in self.series) or self.count <= len(self.names) + len(self.series):
            return None
        return TimeSeriesLikelihood(*self._definition, by_increases=True)

    def _check(self) -> None:
        data, start = self.data, system_of(self.model).start_time
        if self.count <= len(self.names):
            message = f"{self.count} measured values are too few to estimate {len(self.names)} and their errors"
            raise InputError("E304", message, "Estimate fewer values, or give more data.")
        output_times(self.model, data.times)
        for at, (part, present) in enumerate(zip(data.reporting, self.present, strict=True)):
            spans = data.intervals(at)
            require_covered(self.model, start, float(spans.max()))
            first, last = spans[present.argmax()]
            if part.kind == "count" and present.any() and first < start - SAME_GAP * (last - first):
                opens, closes, begins = map(data.clock.text, data.clock.places(np.array([first, last, start])))
                message = f"the first count's interval is from {opens} to {closes}, but the model starts at {begins}"
                hint = "Start the model earlier, with a 'start' line or --start."
                if part.labels == "end":
                    hint += " If a row's time starts its interval, add --labels start;"
                    hint += " if it is within, --labels middle."
                raise InputError("E303", message, hint)
            if dynamical_system(self.model).has_steps:
                output_times(self.model, np.unique(np.maximum(spans[present] if present.any() else start, start)))
        for name in (name for observation in self.observations for name in names_in(observation.measured)):
            if name.name in self.names and name.name in self.model.parameter_names:
                message = f"'{name.name}' is estimated, so it cannot stand left of '~'"
                hint = "Move it to the model's side; put a column's name in quotes."
                raise InputError("E304", message, hint, name.span)

    def new_workspace(self, size: int, with_gradient: bool) -> "_Scores":
        return _Scores(self, size, with_gradient)

    def information(self, values: Array) -> Information:
        fitted = self.fitted(values)
        return information_in(fitted.observations, fitted.cost)

    def fitted(self, values: Array) -> Fitted:
        """At one set of values."""
        work = self.workspace(1, True)
        cost = self.finite_cost(work, values)
        both = work.prediction.found[0].reshape(len(values), -1, 2, len(self.series), 2)
        arguments, sensitivities = both[0, :, 0].copy(), both[:, :, 1].transpose(2, 3, 1, 0)
        pooled, squares = [k for k, series in enumerate(self.series) if series.is_pooled], 0.0
        for k in pooled:
            measured, expected = self.measured[k, self.present[k]], arguments[self.present[k], k, 0]
            errors = np.log(measured / expected) if self.series[k].distribution == "lognormal" else measured - expected
            squares += float(errors @ errors)
        for k in pooled:
            arguments[:, k, 1] = math.sqrt((squares + self.pool[1]) / max(self.pool[0], 1))
        observations = []
        for k, (series, rows) in enumerate(zip(self.series, self.present, strict=True)):
            (first, second), own = arguments[rows, k].T[:, None], sensitivities[k][:, None, rows]
            measured = self.measured[k, rows]
            observations.append(Observations(series.distribution, measured, first, second, own, series.is_pooled))
        return Fitted(cost, arguments, observations, squares if self.pool[0] == self.count else math.nan)

    def replicated(self, values: Array, count: int, random: np.random.Generator) -> Workspace:
        measured = np.full((count, *self.measured.shape), np.nan)
        for k, part in enumerate(self.fitted(values).observations):
            first, second = np.broadcast_to([part.first, part.second], (2, count, len(part.measured)))
            if part.is_pooled and len(part.measured):
                # Least squares supposes no shape for the errors, so they are drawn from the residuals themselves.
                errors = standardised(part.family, part.measured, first[0], second[0])
                noise = second * random.choice(errors, first.shape) * random.choice([-1, 1], first.shape)
                drawn = first * np.exp(noise) if part.family == "lognormal" else first + noise
            else:
                drawn = random_values(part.family, first, second, random)
            measured[:, k, self.present[k]] = drawn
        return _Scores(self, count, True, measured)

    def prediction(self, size: int, with_sensitivities: bool, times: Array | None = None) -> Prediction:
        """At the rows, or at other rising times."""
        data = self.data
        at = data.times if times is None else times
        windows = Windows(np.array([self._spans(series, times) for series in range(len(self.series))]))
        known = np.empty((len(at), len(data.columns)))
        for k, column in enumerate(data.columns.values()):
            known[:, k] = np.interp(at, data.times[~np.isnan(column)], column[~np.isnan(column)])
        return Prediction(self.predictor, windows, known, size, with_sensitivities)

    def _spans(self, series: int, times: Array | None) -> Array:
        """A total that the table gives is from the model's start. A total of its counts is over their intervals."""
        opens, closes = self.data.intervals(series, times).T
        since = np.append(-np.inf, closes[:-1])
        if is_running_total(self.observations[series].measured):
            rows = self.data.intervals(series)
            row = np.minimum(np.searchsorted(rows[:, 1], closes), len(rows) - 1)
            since = np.maximum(since, np.where(closes <= rows[-1, 1], rows[row, 0], rows[0, 0]))
        return np.column_stack([opens, np.minimum(since, closes), closes])

    @property
    def skips_gaps(self) -> bool:
        """Whether a total of the table's own counts has gaps, which only a run through all the rows leaves out."""
        pairs = zip(self.observations, self.data.reporting, strict=True)
        return any(is_running_total(line.measured) and len(part.gaps) for line, part in pairs)

    def increases(self, found: Array) -> None:
        """Turn running totals at the rows into their increases, in place."""
        for k, series in enumerate(self.series):
            if (rows := series.totalled) is not None:
                totals = found[..., 2 * k :: 2 * len(self.series)]
                totals[..., rows[1:], :] = np.diff(totals[..., rows, :], axis=-2)


class _Scores(Workspace):
    """With `drawn` data, each row of values is scored against the set at its place in `self.replicates`."""

    def __init__(
        self, likelihood: TimeSeriesLikelihood, size: int, with_gradient: bool, drawn: Array | None = None
    ) -> None:
        self._likelihood, self.prediction = likelihood, likelihood.prediction(size, with_gradient)
        super().__init__(self.prediction.values, with_gradient)
        self._score = scorer(likelihood.terms, self.gradient.shape[1])
        self._has_totals = any(series.totalled is not None for series in likelihood.series)
        self._measured, stride = (likelihood.measured, 0) if drawn is None else (drawn, drawn[0].size)
        arrays = self.prediction.found, self._measured, self.replicates, likelihood.pool, self.table
        self._arguments = *map(address, arrays), len(likelihood.data.times), stride

    def run(self, count: int, step_limit: int | None = None) -> None:
        self.prediction.run(count, step_limit)
        if self._has_totals:
            self._likelihood.increases(self.prediction.found[:count])
        self._score.call(*self._arguments, count)

    @property
    def batches(self) -> Sequence[Batch]:
        return [self.prediction.batch]
