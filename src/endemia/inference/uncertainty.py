"""Standard errors from the Jacobian of a least-squares fit, and how they carry over to other quantities."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.results import Array

# With the columns at unit length, a singular value below this is the integrator's error and not information.
_FLAT = 1e-7


@dataclass(frozen=True)
class Uncertainty:
    covariance: Array  # within the directions that the data determine
    flat: Array  # rows: directions in which the fit does not change, in units of `scale`
    scale: Array
    quantile: float  # standard errors to each side of a 95% interval

    @staticmethod
    def of(jacobian: Array, variance: float, freedom: int | None) -> "Uncertainty":
        """`freedom` is None where the variance was given and not estimated."""
        from scipy.special import ndtri, stdtrit

        lengths = np.linalg.norm(jacobian, axis=0)
        scale = 1 / np.where(lengths > 0, lengths, 1)
        _, strengths, directions = np.linalg.svd(jacobian * scale, full_matrices=False)
        firm = strengths > _FLAT
        spread = directions[firm] / strengths[firm, None] * scale
        quantile = ndtri(0.975) if freedom is None else stdtrit(freedom, 0.975)
        return Uncertainty(variance * spread.T @ spread, directions[~firm], scale, float(quantile))

    def standard_error(self, gradient: Array) -> Array:
        """Of quantities with these gradients (the delta method). Infinite for one that the data leave free."""
        scaled = gradient * self.scale
        with np.errstate(invalid="ignore"):
            free = np.linalg.norm(scaled @ self.flat.T, axis=-1) > 1e-4 * np.linalg.norm(scaled, axis=-1)
            variance = np.einsum("...i,ij,...j->...", gradient, self.covariance, gradient)
        return np.where(free, math.inf, np.sqrt(np.maximum(variance, 0)))


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. Both measures of spread are None if the data say nothing about it."""

    estimate: float
    standard_error: float | None
    interval: tuple[float, float] | None
    identifiable: bool
    at_bound: bool = False

    @staticmethod
    def of(
        value: float, error: float, quantile: float, bounds: tuple[float, float], at_bound: bool = False
    ) -> "Estimate":
        if not math.isfinite(error):
            return Estimate(value, None, None, False, at_bound)
        (low, high), reach = bounds, quantile * error
        # Undetermined: not even its order of magnitude is known, and the interval is no small part of its range.
        is_vague = low >= 0 and reach > abs(value) and (math.isinf(high) or 4 * reach > high - low)
        return Estimate(value, error, (max(value - reach, low), min(value + reach, high)), not is_vague, at_bound)
