"""95% intervals for the estimates and for anything that follows from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from endemia.diagnostics import Diagnostic
from endemia.inference.maximum_likelihood import Optimum
from endemia.results import Array

# Rows of values to rows of numbers, with NaN for one that does not exist there.
Derived: TypeAlias = Callable[[Array], Array]
_NUDGE = 1e-5
_SCATTER = 4000


def evenly(length: int, most: int) -> NDArray[np.int_]:
    """At most that many positions, from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).astype(int)


@dataclass(frozen=True)
class Limits:
    """An error is infinite, and the limits are NaN, for a number that the data leave free."""

    value: Array
    error: Array
    low: Array
    high: Array
    slopes: Array  # numbers by estimates


class Intervals:
    """Wald intervals, carried to other numbers by the delta method."""

    method = "wald"

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.values = optimum, optimum.values
        self.judge = optimum  # of what the data determine
        self.warnings: tuple[Diagnostic, ...] = ()

    @property
    def covariance(self) -> Array:
        return self.optimum.uncertainty.covariance

    def of_estimates(self) -> Limits:
        optimum = self.optimum
        found = self._wald(self.values, np.eye(len(self.values)))
        if optimum.is_spread.any():
            # A spread's likelihood is far more nearly symmetric in its logarithm.
            logged = optimum.is_spread & (found.value > 0)
            factor = np.exp(np.minimum((found.high - found.value) / np.where(logged, found.value, np.inf), 500))
            low, high = np.where(logged, [found.value / factor, found.value * factor], [found.low, found.high])
            return replace(found, low=low, high=high)
        return found

    def of(self, quantity: Derived, slopes: Array | None = None, is_slow: bool = False) -> Limits:
        """`slopes` saves finding them by differences."""
        if slopes is not None:
            return self._wald(quantity(self.values[None])[0], slopes)
        values, (low, high) = self.values, self.optimum.space.limits.T
        steps = np.diag(_NUDGE * np.maximum(np.abs(values), self.optimum.space.scale))
        above, below = np.minimum(values + steps, high), np.maximum(values - steps, low)
        found, size = quantity(np.vstack([values, above, below])), len(values)
        with np.errstate(invalid="ignore"):
            return self._wald(found[0], (found[1 : 1 + size] - found[1 + size :]).T / np.diag(above - below))

    def _wald(self, value: Array, slopes: Array) -> Limits:
        uncertainty = self.optimum.uncertainty
        error = uncertainty.standard_error(slopes)
        reach = np.where(np.isfinite(error), uncertainty.quantile * error, np.nan)
        return Limits(value, error, value - reach, value + reach, slopes)

    def scatter(self, quantity: Derived, slopes: Array, random: np.random.Generator) -> Array:
        """Rows of plausible numbers. Here they are linear in the estimates, or their logarithms are."""
        optimum, value = self.optimum, quantity(self.values[None])[0]
        steps = optimum.uncertainty.deviations(_SCATTER, random)
        if optimum.freedom is not None:
            steps *= np.sqrt(optimum.freedom / random.chisquare(optimum.freedom, (_SCATTER, 1)))
        changes, error = steps @ slopes.T, optimum.uncertainty.standard_error(slopes)
        with np.errstate(all="ignore"):
            is_logged = (value > 0) & (error < value)
            scattered = np.where(is_logged, value * np.exp(changes / value), value + changes)
        return np.where(np.isfinite(error), scattered, np.nan)


class Drawn(Intervals):
    """Quantiles over draws of the estimates. A posterior's draws also cover what the data leave free."""

    def __init__(self, optimum: Optimum, draws: Array, method: str, warnings: Sequence[Diagnostic] = ()) -> None:
        super().__init__(optimum)
        self.draws, self.method, self.warnings = draws, method, tuple(warnings)
        if method == "posterior":
            self.values = np.median(draws, axis=0)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.draws.T))

    def of_estimates(self) -> Limits:
        return self._over(super().of_estimates(), self.draws)

    def of(self, quantity: Derived, slopes: Array | None = None, is_slow: bool = False) -> Limits:
        return self._over(super().of(quantity, slopes), quantity(self._some(200 if is_slow else 2000)))

    def _some(self, count: int) -> Array:
        return self.draws[evenly(len(self.draws), count)]

    def _over(self, wald: Limits, numbers: Array) -> Limits:
        is_missing = np.isnan(numbers)
        is_known = (is_missing.mean(axis=0) < 0.025) & (~np.isinf(wald.error) | (self.method == "posterior"))
        numbers = np.clip(np.where(is_missing, wald.value, numbers), -1e150, 1e150)
        low, high = np.where(is_known, np.quantile(numbers, [0.025, 0.975], axis=0), np.nan)
        error = np.where(is_known, numbers.std(axis=0, ddof=1), np.inf)
        return replace(wald, error=error, low=low, high=np.where(high > 1e100, np.inf, high))

    def scatter(self, quantity: Derived, slopes: Array, random: np.random.Generator) -> Array:
        numbers = quantity(self._some(2000))
        is_free = np.isinf(self.optimum.uncertainty.standard_error(slopes)) & (self.method != "posterior")
        return np.tile(np.where(is_free, np.nan, numbers), (math.ceil(_SCATTER / len(numbers)), 1))


class Widened(Intervals):
    """For least squares on a running total. Each interval takes in that of the fit to the total's increases."""

    def __init__(self, optimum: Optimum, honest: Intervals) -> None:
        super().__init__(optimum)
        self._honest, self.judge, self.method, self.warnings = honest, honest.optimum, honest.method, honest.warnings

    def of_estimates(self) -> Limits:
        return self._joined(super().of_estimates(), self._honest.of_estimates())

    def of(self, quantity: Derived, slopes: Array | None = None, is_slow: bool = False) -> Limits:
        return self._joined(super().of(quantity, slopes), self._honest.of(quantity, None, is_slow))

    @staticmethod
    def _joined(own: Limits, honest: Limits) -> Limits:
        low, high = np.minimum(own.low, honest.low), np.maximum(own.high, honest.high)
        return replace(own, low=low, high=high, slopes=honest.slopes)
