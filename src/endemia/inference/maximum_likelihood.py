"""The best values, and how sharply the likelihood falls away from them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from endemia.errors import ComputationError
from endemia.inference.families import size_curvature
from endemia.inference.multistart import Descent, Ends
from endemia.inference.space import Space
from endemia.inference.timeseries.likelihood import Objective
from endemia.inference.uncertainty import Uncertainty
from endemia.kernels.pointwise import pointwise
from endemia.kernels.scoring import FIRST, MEASURED, SECOND
from endemia.results import Array, Mask


@dataclass(frozen=True, eq=False)
class Optimum:
    objective: Objective
    space: Space
    ends: Ends
    point: Array
    values: Array
    cost: float
    found: Array  # rows by series by the two arguments, with any shared standard deviation filled in
    jacobian: Array  # its square is the information
    rss: float  # NaN unless it is least squares
    is_spread: Mask  # the estimates that only say how scattered the data are
    freedom: int | None  # None if that scatter is known
    uncertainty: Uncertainty

    @property
    def at_bound(self) -> Mask:
        return np.asarray((self.values[:, None] == self.space.limits).any(axis=1))

    @property
    def inflation(self) -> float:
        """Of variances, because a scatter that is estimated from the fit's own residuals comes out too small."""
        return 1.0 if self.freedom is None else self.objective.count / self.freedom

    @property
    def threshold(self) -> float:
        """How far the log-likelihood falls at the ends of a 95% interval. It is exact for a linear model."""
        return self._fall(self.uncertainty.quantile)

    def _fall(self, quantile: float) -> float:
        square = quantile**2
        return square / 2 if self.freedom is None else self.objective.count / 2 * math.log1p(square / self.freedom)

    @cached_property
    def reaches(self) -> Array:
        """Half the width of each Wald interval."""
        return self.uncertainty.quantile * self.uncertainty.standard_error(np.eye(len(self.values)))

    @cached_property
    def walked(self) -> Array:
        """Values within the 99% region, with each estimate moved up to 3000-fold each way and the others refitted."""
        from scipy.special import ndtri, stdtrit

        space, size = self.space, len(self.values)
        worst = self.cost + self._fall(ndtri(0.995) if self.freedom is None else stdtrit(self.freedom, 0.995))
        # A spread is left out, since counts that are nearly Poisson would pass for a ridge.
        pinned = np.tile(np.eye(size, dtype=bool)[~self.is_spread], (2, 1))
        signs = np.repeat([1, -1], len(pinned) // 2)
        points = previous = np.tile(self.point, (len(pinned), 1))
        descend, reached = replace(self.descend, tolerance=1e-3, most_steps=60), [self.point[None]]
        # In short steps at first, since a ridge can be narrow and curved.
        for length in (0.1, 0.3, 0.7, 1.2, 1.7, 2, 2):
            if not len(points):
                break
            ends = descend.onward(points, previous, pinned, length * signs)
            points, previous, signs, pinned = (
                part[ends.costs <= worst] for part in (ends.points, points, signs, pinned)
            )
            reached.append(points)
        return space.values(np.vstack(reached))

    @cached_property
    def rivals(self) -> Array:
        """Values that fit about as well, far outside the Wald intervals: at other optima, or out on a plateau."""
        if len(self.ends.costs) == 1:
            return np.empty((0, len(self.values)))
        others = self.space.values(self.ends.points[self.ends.costs <= self.cost + self.threshold])
        return np.vstack(
            [
                found[(np.abs(found - self.values) > times * self.reaches + 1e-6 * np.abs(self.values)).any(axis=1)]
                for found, times in ((others, 2), (self.walked, 5))
            ]
        )

    @cached_property
    def descend(self) -> Descent:
        """For searches nearby."""
        return Descent(self.objective, self.space, self.objective.patience_near(self.values), 1e-6, 200)


def optimum(objective: Objective, space: Space, ends: Ends, point: Array | None = None) -> Optimum:
    """At the best of the ends, unless another point is given."""
    point = ends.points[ends.best] if point is None else point
    values = space.values(point)
    scores = objective.at(values)
    if not math.isfinite(scores.table[0, 0]):
        hint = "Look for a logarithm of zero or an argument out of its range, or start from other values with --set."
        cause = next(filter(None, scores.prediction.batch.errors.values()), None)
        raise cause or ComputationError("E405", "the data have no finite likelihood at any values tried", hint)
    size, series, cost = len(values), len(objective.series), float(scores.table[0, 0])
    both = scores.prediction.found[0].reshape(size, -1, 2, series, 2)
    found, slopes = both[0, :, 0].copy(), both[:, :, 1]
    blocks, rss = _roots(objective, found, slopes)
    is_spread = np.zeros(size, dtype=bool)
    if math.isnan(rss):
        moves = (slopes[:, objective.present.T] != 0).any(axis=1)
        is_spread = moves[:, 1] & ~moves[:, 0]
        for k, part in enumerate(objective.series):
            is_spread &= part.distribution != "binomial" or ~slopes[:, objective.present[k], k, 1].any(axis=1)
    freedom = objective.count - size + int(is_spread.sum()) if objective.pool[0] or is_spread.any() else None
    jacobian = np.vstack(blocks)
    uncertainty = Uncertainty.of(jacobian, 1.0 if freedom is None else objective.count / freedom, freedom)
    return Optimum(objective, space, ends, point, values, cost, found, jacobian, rss, is_spread, freedom, uncertainty)


def _roots(objective: Objective, found: Array, slopes: Array) -> tuple[list[Array], float]:
    """The rows of the Jacobian, and the sum of squares. It fills in the shared standard deviation."""
    blocks, squares = [], 0.0
    for k, (series, terms) in enumerate(zip(objective.series, objective.terms, strict=True)):
        rows = objective.present[k]
        points = np.column_stack([objective.measured[k, rows], found[rows, k]])
        values = pointwise((terms.cost, *chain(*terms.roots)), (MEASURED, FIRST, SECOND), ())(0, points, np.empty(0))
        if series.distribution == "negbin":
            exact, rough = size_curvature(*points.T).sum(), values[:, -1] @ values[:, -1]
            values[:, -1] *= math.sqrt(exact / rough) if exact > 0 < rough else 1
        squares += 2 * values[:, 0].sum() * series.is_pooled
        roots = values[:, 1:].reshape(len(points), len(terms.roots), 2)
        blocks.append(np.einsum("rka,pra->rkp", roots, slopes[:, rows, k]).reshape(-1, len(slopes)))
    for k, series in enumerate(objective.series):
        if series.is_pooled:
            found[:, k, 1] = deviation = math.sqrt((squares + objective.pool[1]) / max(objective.pool[0], 1))
            blocks[k] /= deviation
    return blocks, float(squares) if objective.pool[0] == objective.count else math.nan
