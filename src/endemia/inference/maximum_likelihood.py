"""Maximum likelihood: the optimum of a log density, and the covariance that its curvature implies."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from endemia.inference.density import Density, Information, ParameterTransform
from endemia.inference.multistart import TOLERANCE, LocalSearch, Searches, multi_start
from endemia.progress import Progress
from endemia.results import Array, Mask
from endemia.workers import Workers

# With the columns at unit length, a singular value below this is the integrator's error and not information.
_FLAT = 1e-7


def maximise(
    density: Density, starts: int | None, seed: int = 0, workers: Workers | None = None, tolerance: float = TOLERANCE
) -> "Optimum":
    """With priors in the density, this is the posterior's mode. With one start, only its own guesses are tried."""
    return Optimum.of(density, multi_start(density, starts, seed, workers, tolerance))


@cache
def quantile(level: float, degrees_of_freedom: int | None = None) -> float:
    """Student's, or the normal distribution's where the dispersion is known."""
    from scipy.special import ndtri, stdtrit

    return float(ndtri(level) if degrees_of_freedom is None else stdtrit(degrees_of_freedom, level))


@dataclass(frozen=True)
class Covariance:
    """The inverse of the Fisher information, within the directions that the data determine."""

    root: Array
    flat: Array  # rows: directions in which the fit does not change, in units of `scale`
    scale: Array

    @staticmethod
    def of(information_root: Array, inflation: float) -> "Covariance":
        lengths = np.sqrt(np.square(information_root).sum(axis=0))
        scale = 1 / np.where(lengths > 0, lengths, 1)
        rows = information_root * scale
        if (missing := len(scale) - len(rows)) > 0:
            rows = np.pad(rows, [(0, missing), (0, 0)])
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        firm = int(np.count_nonzero(strengths > _FLAT))
        root = math.sqrt(inflation) * (directions[:firm] / strengths[:firm, None] * scale)
        return Covariance(root, directions[firm:], scale)

    @property
    def matrix(self) -> Array:
        return np.asarray(self.root.T @ self.root)

    def deviations(self, count: int, random: np.random.Generator) -> Array:
        return np.asarray(random.standard_normal((count, len(self.root))) @ self.root)

    def standard_error(self, gradients: Array) -> Array:
        """Of quantities with these gradients (the delta method). Infinite for one that the data leave free."""
        with np.errstate(invalid="ignore"):
            error: Array = np.sqrt(np.square(gradients @ self.root.T).sum(axis=-1))
            if len(self.flat):
                scaled = gradients * self.scale
                is_free = np.linalg.norm(scaled @ self.flat.T, axis=-1) > 1e-4 * np.linalg.norm(scaled, axis=-1)
                return np.where(is_free, math.inf, error)
        return error


@dataclass(frozen=True, eq=False)
class Optimum:
    density: Density
    searches: Searches
    point: Array
    values: Array
    information: Information
    degrees_of_freedom: int | None  # of the residuals; None if their dispersion is known
    # Of variances, because a dispersion that is estimated from the fit's own residuals comes out too small.
    inflation: float
    covariance: Covariance
    standard_errors: Array

    @staticmethod
    def of(density: Density, searches: Searches, point: Array | None = None) -> "Optimum":
        """At the best end of the searches, unless another point is given."""
        point = searches.points[searches.best] if point is None else point
        values = density.transform.values(point)
        information, degrees, inflation = density.information(values), None, 1.0
        if (dispersions := int(np.count_nonzero(information.is_dispersion))) or information.has_pooled_variance:
            degrees = max(density.count - len(values) + dispersions, 1)
            inflation = density.count / degrees
        covariance = Covariance.of(information.root, inflation)
        errors = covariance.standard_error(np.eye(len(values)))
        return Optimum(density, searches, point, values, information, degrees, inflation, covariance, errors)

    def with_searches(self, more: Searches) -> "Optimum":
        return Optimum.of(self.density, Searches.joined([self.searches, more]))

    @property
    def transform(self) -> ParameterTransform:
        return self.density.transform

    @property
    def cost(self) -> float:
        return self.information.cost

    @property
    def is_dispersion(self) -> Mask:
        return self.information.is_dispersion

    @property
    def quantile(self) -> float:
        """Standard errors to each side of a 95% interval."""
        return quantile(0.975, self.degrees_of_freedom)

    @property
    def half_widths(self) -> Array:
        """Of the Wald intervals."""
        return self.quantile * self.standard_errors

    def likelihood_drop(self, level: float = 0.975) -> float:
        """How far the log-likelihood falls at that upper limit of an interval. It is exact for a linear model."""
        degrees = self.degrees_of_freedom
        square = quantile(level, degrees) ** 2
        return square / 2 if degrees is None else self.density.count / 2 * math.log1p(square / degrees)

    @cached_property
    def nearby(self) -> LocalSearch:
        return LocalSearch(self.density, self.density.step_limit_near(self.values), 1e-6, 200)

    @cached_property
    def ridge(self) -> Array:
        """Values within the 99% region, with each estimate moved up to 3000-fold each way and the others refitted."""
        worst = self.cost + self.likelihood_drop(0.995)
        # A dispersion is left out, since counts that are nearly Poisson would pass for a ridge.
        pinned = np.tile(np.eye(len(self.values), dtype=bool)[~self.is_dispersion], (2, 1))
        signs = np.repeat([1, -1], len(pinned) // 2)
        points = previous = np.tile(self.point, (len(pinned), 1))
        search, reached = replace(self.nearby, tolerance=1e-3, max_steps=60), [self.point[None]]
        with Progress() as progress:
            # In short steps at first, since a ridge can be narrow and curved.
            for length in (0.1, 0.3, 0.7, 1.2, 1.7, 2, 2):
                if not len(points):
                    break
                progress("Checking what the data determine")
                ends = search.profile_step(points, previous, pinned, length * signs)
                fits = ends.costs <= worst
                points, previous, signs, pinned = ends.points[fits], points[fits], signs[fits], pinned[fits]
                reached.append(points)
        return self.transform.values(np.vstack(reached))

    @cached_property
    def rivals(self) -> Array:
        """Values that fit about as well, far outside the Wald intervals: at other optima, or out on a plateau."""
        if len(self.searches.costs) == 1:
            return np.empty((0, len(self.values)))
        others = self.transform.values(self.searches.points[self.searches.costs <= self.cost + self.likelihood_drop()])
        rounding = 1e-6 * np.abs(self.values)
        return np.vstack(
            [
                found[(np.abs(found - self.values) > times * self.half_widths + rounding).any(axis=1)]
                for found, times in ((others, 2), (self.ridge, 5))
            ]
        )
