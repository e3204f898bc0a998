"""One observed series: its values as they are fitted, checked against what its distribution allows."""

from dataclasses import dataclass, replace

import numpy as np

from endemia.errors import InputError
from endemia.inference.data import Data, is_running_total, name_of
from endemia.ir.expression import Text, walk
from endemia.model.parts import Observation
from endemia.prose import number
from endemia.results import Array, Mask


@dataclass(frozen=True)
class Observed:
    observation: Observation
    values: Array  # by rows; NaN where missing
    # For a running total that is fitted by its increases: the rows that have a total.
    totalled: Array | None = None

    @property
    def distribution(self) -> str:
        return self.observation.distribution

    @property
    def is_pooled(self) -> bool:
        """Whether it has the standard deviation that is shared and unknown, as in least squares."""
        return self.distribution in ("normal", "lognormal") and len(self.observation.args) == 1

    @property
    def is_count(self) -> bool:
        return self.distribution in ("poisson", "negbin", "binomial")

    @property
    def is_summed(self) -> bool:
        """Whether it is a running total that is fitted as if its errors were independent."""
        return self.totalled is None and self.distribution == "normal" and is_running_total(self.observation.args[0])

    @property
    def name(self) -> str:
        text = name_of(self.observation)
        return text if self.totalled is None else f"increase in {text}"


def observed(observation: Observation, measured: Array, data: Data, by_increases: bool) -> Observed:
    """A running total of counts is always fitted by its increases; others are if `by_increases`."""
    values = measured.copy()
    for part in (part for arg in observation.args for part in walk(arg) if isinstance(part, Text)):
        if (is_missing := np.isnan(data.columns[part.text])).all():
            hint = "Fill it in, or leave out the 'observe' line that uses it."
            raise InputError("E302", f"the column '{part.text}' has no values", hint, part.span)
        values[is_missing] = np.nan
    series = Observed(observation, values)
    if series.distribution == "lognormal":
        hint = "Use normal(), or negbin() for counts, or leave that value empty."
        _refuse(series, data, values <= 0, "a lognormal observation must be positive, but {} is {}", hint)
    if series.is_count:
        _refuse(series, data, values < 0, "a count cannot be negative, but {} is {}", "Mend it, or leave it empty.")
    if series.distribution == "binomial" and isinstance(trials := observation.args[0], Text):
        message = "{} is {}, which is more than the number of trials"
        _refuse(series, data, values > data.columns[trials.text], message, "Write binomial(TRIALS, CHANCE).")
    if not series.is_count and not series.is_pooled and isinstance(spread := observation.args[1], Text):
        message = "{} is {}, with a standard deviation that is not positive"
        is_bad = (data.columns[spread.text] <= 0) & ~np.isnan(values)
        _refuse(series, data, is_bad, message, "Mend it, or leave it empty to skip the row.")
    is_differenced = series.distribution in ("poisson", "negbin") or (by_increases and series.is_summed)
    if not (is_differenced and is_running_total(observation.args[0])):
        return series
    rows = np.flatnonzero(~np.isnan(values))
    values[rows[1:]] = np.diff(values[rows])
    # A table's first total may hold cases from before the model's start, so it only serves as the base.
    values[rows[:1]] = values[rows[:1]] if is_running_total(observation.measured) else np.nan
    series = replace(series, totalled=rows)
    hint = "A total cannot fall. If it was revised, leave the values that were too high empty."
    _refuse(series, data, (values < 0) & series.is_count, "the {} is {}", hint)
    return series


def _refuse(series: Observed, data: Data, is_bad: Mask, message: str, hint: str) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        raise data.refusal(row, message.format(series.name, number(series.values[row], 8)), hint)
