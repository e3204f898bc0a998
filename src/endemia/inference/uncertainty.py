"""Standard errors from the Jacobian of a fit, and how they carry over to other quantities."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.prose import number
from endemia.results import Array

# With the columns at unit length, a singular value below this is the integrator's error and not information.
_FLAT = 1e-7


@dataclass(frozen=True)
class Uncertainty:
    root: Array  # of the covariance, within the directions that the data determine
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
        return Uncertainty(math.sqrt(variance) * spread, directions[~firm], scale, float(quantile))

    @property
    def covariance(self) -> Array:
        return np.asarray(self.root.T @ self.root)

    def deviations(self, count: int, random: np.random.Generator) -> Array:
        return np.asarray(random.standard_normal((count, len(self.root))) @ self.root)

    def standard_error(self, gradient: Array) -> Array:
        """Of quantities with these gradients (the delta method). Infinite for one that the data leave free."""
        scaled = gradient * self.scale
        with np.errstate(invalid="ignore"):
            error: Array = np.sqrt(np.square(gradient @ self.root.T).sum(axis=-1))
            if len(self.flat):
                is_free = np.linalg.norm(scaled @ self.flat.T, axis=-1) > 1e-4 * np.linalg.norm(scaled, axis=-1)
                return np.where(is_free, math.inf, error)
        return error


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. Both measures of spread are None if the data say nothing about it."""

    estimate: float
    standard_error: float | None
    interval: tuple[float, float] | None
    identifiable: bool
    at_bound: bool = False

    interval_method: str = "wald"

    def __str__(self) -> str:
        if self.standard_error is None or self.interval is None:
            return f"{number(self.estimate)} (not determined by these data)"
        notes = [f"95% interval {number(self.interval[0])} to {number(self.interval[1])}"]
        notes += ["on its bound"] * self.at_bound + ["not determined by these data"] * (not self.identifiable)
        error = self.standard_error
        if 1e-7 <= error < min(3 * abs(self.estimate), 1e10):
            places = max(2 - math.floor(math.log10(error)), 0)
            return f"{self.estimate:,.{places}f} ± {error:,.{places}f} ({'; '.join(notes)})"
        return (
            f"{number(self.estimate, 6 if error < abs(self.estimate) else 4)} ± {number(error, 3)} ({'; '.join(notes)})"
        )
