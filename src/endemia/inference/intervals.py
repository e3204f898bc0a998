"""95% intervals for the estimates and for what follows from them: Wald's, percentiles of draws, the bootstrap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.inference.maximum_likelihood import LocalSearch, Optimum, Searches, quantile
from endemia.progress import Progress
from endemia.results import Array
from endemia.workers import Workers

# Rows of values to rows of numbers, with NaN for one that does not exist there.
Quantity: TypeAlias = Callable[[Array], Array]
_SAMPLES = 4000
DRAWS, _PER_PIECE = 1000, 50  # refits of the bootstrap
_REACH, _GRID = 5, 101  # for a dispersion: in its logarithm, and in points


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
    gradients: Array  # numbers by estimates
    is_decided: bool = True  # or else some interval is only known to be at least so wide


@dataclass(frozen=True)
class Band:
    """A curve with its pointwise 95% confidence limits, which are NaN where the data do not determine it."""

    times: Array
    value: Array
    low: Array
    high: Array


class Intervals:
    """Wald intervals, carried to other numbers by the delta method."""

    method = "wald"

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.values = optimum, optimum.values
        self.reference = optimum  # by which to judge what the data determine
        self.better: Array | None = None  # a point that beats the optimum, if one turned up
        self.warnings: tuple[Diagnostic, ...] = ()

    @property
    def covariance(self) -> Array:
        return self.optimum.covariance.matrix

    def of_estimates(self) -> Limits:
        optimum = self.optimum
        found = self._wald(self.values, optimum.standard_errors, np.eye(len(self.values)))
        if optimum.is_dispersion.any():
            # A dispersion's likelihood is far more nearly symmetric in its logarithm.
            logged = optimum.is_dispersion & (found.value > 0)
            factor = np.exp(np.minimum((found.high - found.value) / np.where(logged, found.value, np.inf), 500))
            low, high = np.where(logged, [found.value / factor, found.value * factor], [found.low, found.high])
            return replace(found, low=low, high=high)
        return found

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        """`gradients` saves finding them by differences."""
        if gradients is None:
            value, gradients = self.optimum.transform.differences(quantity, self.values)
        else:
            value = quantity(self.values[None])[0]
        return self._wald(value, self.optimum.covariance.standard_error(gradients), gradients)

    def _wald(self, value: Array, error: Array, gradients: Array) -> Limits:
        half_width = np.where(np.isfinite(error), self.optimum.quantile * error, np.nan)
        return Limits(value, error, value - half_width, value + half_width, gradients)

    def samples(self, quantity: Quantity, gradients: Array, random: np.random.Generator) -> Array:
        """Rows of plausible numbers. Here they are linear in the estimates, or their logarithms are."""
        optimum, value = self.optimum, quantity(self.values[None])[0]
        steps = random.standard_normal((_SAMPLES, len(optimum.covariance.root))) @ optimum.covariance.root
        if optimum.degrees_of_freedom is not None:
            steps *= np.sqrt(optimum.degrees_of_freedom / random.chisquare(optimum.degrees_of_freedom, (_SAMPLES, 1)))
        changes, error = steps @ gradients.T, optimum.covariance.standard_error(gradients)
        with np.errstate(all="ignore"):
            is_logged = (value > 0) & (error < value)
            found = np.where(is_logged, value * np.exp(changes / value), value + changes)
        return np.where(np.isfinite(error), found, np.nan)


class Percentiles(Intervals):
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

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        draws = self.draws[evenly(len(self.draws), 200 if is_slow else 2000)]
        return self._over(super().of(quantity, gradients), quantity(draws))

    def _over(self, wald: Limits, numbers: Array) -> Limits:
        is_missing = np.isnan(numbers)
        is_known = (is_missing.mean(axis=0) < 0.025) & (~np.isinf(wald.error) | (self.method == "posterior"))
        numbers = np.clip(np.where(is_missing, wald.value, numbers), -1e150, 1e150)
        low, high = np.where(is_known, np.quantile(numbers, [0.025, 0.975], axis=0), np.nan)
        error = np.where(is_known, numbers.std(axis=0, ddof=1), np.inf)
        return replace(wald, error=error, low=low, high=np.where(high > 1e100, np.inf, high))

    def samples(self, quantity: Quantity, gradients: Array, random: np.random.Generator) -> Array:
        numbers = quantity(self.draws[evenly(len(self.draws), 2000)])
        is_free = np.isinf(self.optimum.covariance.standard_error(gradients)) & (self.method != "posterior")
        return np.tile(np.where(is_free, np.nan, numbers), (math.ceil(_SAMPLES / len(numbers)), 1))


class Widened(Intervals):
    """Wald intervals that are too narrow, each widened to take in that of another fit, whose errors are independent."""

    def __init__(self, optimum: Optimum, other: Intervals) -> None:
        super().__init__(optimum)
        self._other, self.reference, self.method, self.warnings = other, other.optimum, other.method, other.warnings
        self.better = other.better

    def of_estimates(self) -> Limits:
        return self._joined(super().of_estimates(), self._other.of_estimates())

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        return self._joined(super().of(quantity, gradients), self._other.of(quantity, None, is_slow))

    @staticmethod
    def _joined(own: Limits, other: Limits) -> Limits:
        low, high = np.minimum(own.low, other.low), np.maximum(own.high, other.high)
        return replace(own, low=low, high=high, gradients=other.gradients, is_decided=other.is_decided)


def bootstrapped(optimum: Optimum, draws: int, seed: int, workers: Workers) -> Percentiles:
    """The parametric bootstrap: data are simulated from the fitted model, and fitted again."""
    transform, task = optimum.transform, partial(_refit, optimum.nearby, optimum.point, seed)
    pieces = [(first, min(_PER_PIECE, draws - first)) for first in range(0, draws, _PER_PIECE)]
    found: list[Searches] = []
    with Progress() as progress:
        for ends in workers.each(task, pieces):
            found.append(ends)
            progress(f"Bootstrap: {min(len(found) * _PER_PIECE, draws):,} of {draws:,} refits")
    ends = Searches.joined(found)
    is_good, problems = np.isfinite(ends.costs), []
    if is_good.sum() < 0.5 * draws:
        hint = "Use --intervals profile, which needs no made-up data."
        raise ComputationError("E405", "most of the bootstrap's refits could not be run", hint)
    if (bad := int((~is_good | ~ends.converged).sum())) > 0.02 * draws:
        message = f"{bad} of {draws} bootstrap refits failed or did not settle, so the intervals are only rough."
        problems.append(Diagnostic(Code.REFITS_FAILED, message))
    # Simulated data have exactly the fitted dispersion. Stretched so, a linear model gets Student's intervals.
    stretch = optimum.quantile / quantile(0.975) * math.sqrt(optimum.inflation)
    points = transform.clipped(optimum.point + stretch * (ends.points[is_good] - optimum.point))
    for at in np.flatnonzero(optimum.is_dispersion).tolist():
        points[:, at] = _for_a_dispersion(optimum, at, ends.points[is_good, at])
    return Percentiles(optimum, transform.values(points), "bootstrap", problems)


def _refit(search: LocalSearch, point: Array, seed: int, piece: tuple[int, int]) -> Searches:
    (first, count), density = piece, search.density
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first,)))
    replicated = density.replicated(density.transform.values(point), count, random)
    return search(np.tile(point, (count, 1)), replicated=replicated)


def _for_a_dispersion(optimum: Optimum, at: int, draws: Array) -> Array:
    """A fitted dispersion is too small and each refit's smaller again, so percentiles would double the bias.

    The draws are reflected about the estimate instead, on the scale where the information is the same everywhere.
    That is exact for a standard deviation, but where many draws have run into a bound, Efron's correction is used.
    """
    from scipy.special import ndtr, ndtri

    transform, estimate = optimum.transform, optimum.point[at]
    low, high = max(transform.low[at], estimate - _REACH), min(transform.high[at], estimate + _REACH)
    if np.mean((draws <= low + 1e-6) | (draws >= high - 1e-6)) > 0.02:
        levels = (draws.argsort().argsort() + 0.5) / len(draws)
        below = (np.mean(draws < estimate - 1e-6) + np.mean(draws <= estimate + 1e-6)) / 2
        return np.asarray(np.quantile(draws, ndtr(ndtri(levels) + 2 * ndtri(np.clip(below, 0.1, 0.9)))))
    points = np.tile(optimum.point, (_GRID, 1))
    points[:, at] = grid = np.linspace(low, high, _GRID)
    density = np.sqrt(np.nan_to_num(optimum.density.derivatives(points)[2][:, at, at], posinf=0))
    even = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.asarray(np.interp(2 * np.interp(estimate, grid, even) - np.interp(draws, grid, even), even, grid))
