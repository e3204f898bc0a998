"""The negative log-likelihood of the data, for many sets of values at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from endemia.errors import InputError
from endemia.inference.costing import Costing, patience_after
from endemia.inference.families import terms
from endemia.inference.sensitivities import Prediction, Predictor, Windows
from endemia.inference.timeseries.data import Data, is_running_total, observed
from endemia.inference.timeseries.observation_intervals import uncovered_gaps
from endemia.inference.timeseries.rows import SAME_GAP
from endemia.ir.expression import Number, names_in
from endemia.kernels.jit import address
from endemia.kernels.scoring import scorer
from endemia.model.definition import Model
from endemia.model.statements import Observation
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.forcing import require_covered
from endemia.systems.integration.times import output_times

_AT_ONCE = 256


class Objective(Costing["Scores"]):
    """The last `held_out` rows are left out of it."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        observations: Sequence[Observation],
        data: Data,
        held_out: int = 0,
        by_increases: bool = False,
    ) -> None:
        super().__init__(_AT_ONCE)
        self.model, self.names, self.observations, self.data = model, tuple(names), tuple(observations), data
        self.held_out, self._by_increases = held_out, by_increases
        self.series = [observed(*pair, data, by_increases) for pair in zip(observations, data.measured, strict=True)]
        formulas = [arg for part in observations for arg in (*part.args, Number(1))[:2]]
        self.predictor = Predictor(model, names, formulas, list(data.columns))
        self.measured = np.array([series.values for series in self.series])
        self.measured[:, len(data.times) - held_out :] = np.nan
        self.present = ~np.isnan(self.measured)
        self.count = int(self.present.sum())
        self.terms = tuple(terms(series.distribution, series.is_pooled) for series in self.series)
        self.pooled = self.present & np.array([[series.is_pooled] for series in self.series])
        sizes = np.where([[series.distribution == "lognormal"] for series in self.series], 1, self.measured)
        # Residuals below a billionth of the data are the integrator's error.
        self.pool = np.array([self.pooled.sum(), max(1e-18 * np.sum(sizes[self.pooled] ** 2), 1e-200)])
        self._check()

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.model, self.names, self.observations, self.data, self.held_out, self._by_increases)

    @cached_property
    def by_increases(self) -> "Objective | None":
        """The same with independent errors, if least squares is being used on a running total."""
        if not any(series.is_summed for series in self.series) or self.count <= len(self.names) + len(self.series):
            return None
        return Objective(self.model, self.names, self.observations, self.data, self.held_out, by_increases=True)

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
                    hint += (
                        " If a row's time starts its interval, add --labels start; if it is within, --labels middle."
                    )
                raise InputError("E303", message, hint)
            if self.model.is_discrete:
                output_times(self.model, np.unique(np.maximum(spans[present] if present.any() else start, start)))
        for name in (name for observation in self.observations for name in names_in(observation.measured)):
            if name.name in self.names and name.name in self.model.parameter_names:
                message = f"'{name.name}' is estimated, so it cannot stand left of '~'"
                hint = "Move it to the model's side; put a column's name in quotes."
                raise InputError("E304", message, hint, name.span)

    def prediction(self, size: int, with_slopes: bool, times: Array | None = None) -> Prediction:
        """At the rows, or at other rising times."""
        data = self.data
        at = data.times if times is None else times
        windows = Windows(np.array([self._spans(series, times) for series in range(len(self.series))]))
        known = np.empty((len(at), len(data.columns)))
        for k, column in enumerate(data.columns.values()):
            known[:, k] = np.interp(at, data.times[~np.isnan(column)], column[~np.isnan(column)])
        return Prediction(self.predictor, windows, known, size, with_slopes)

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
        return any(is_running_total(line.measured) and len(uncovered_gaps(part)) for line, part in pairs)

    def _new_scores(self, size: int, with_slopes: bool) -> "Scores":
        return Scores(self, size, with_slopes)

    def at(self, values: Array) -> "Scores":
        """With slopes, at one set of values. It holds until this thread's next call."""
        scores = self.scores(1, True)
        scores.prediction.values[0] = values
        scores.run(1)
        return scores

    def patience_near(self, values: Array) -> int | None:
        scores = Scores(self, 1, True)
        scores.prediction.values[0] = values
        scores.run(1)
        return patience_after([scores.prediction.batch])

    def increases(self, found: Array) -> None:
        """Turn running totals at the rows into their increases, in place."""
        for k, series in enumerate(self.series):
            if (rows := series.totalled) is not None:
                totals = found[..., 2 * k :: 2 * len(self.series)]
                totals[..., rows[1:], :] = np.diff(totals[..., rows, :], axis=-2)


class Scores:
    """A row of `table` is the cost, its gradient and the information matrix at that row of `prediction.values`."""

    def __init__(self, objective: Objective, size: int, with_slopes: bool) -> None:
        self._objective, self.prediction = objective, objective.prediction(size, with_slopes)
        count = len(objective.names) * with_slopes
        self.table, self.which = np.empty((size + 2, 1 + count + count**2)), np.zeros(size)
        self._score = scorer(objective.terms, count)
        self._has_totals = any(series.totalled is not None for series in objective.series)
        self._found, self._own = address(self.prediction.found), address(objective.measured)
        self._rest = *map(address, (self.which, objective.pool, self.table)), len(objective.data.times)

    def run(self, count: int, patience: int | None = None, measured: Array | None = None) -> None:
        """With `measured`, each set of values has other data: those at its position in `which`."""
        self.prediction.run(count, patience)
        if self._has_totals:
            self._objective.increases(self.prediction.found[:count])
        data, stride = (self._own, 0) if measured is None else (address(measured), measured[0].size)
        self._score.call(self._found, data, *self._rest, stride, count)
