"""The binomial likelihood of a survey: its peak, and how well it fits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from endemia.demography.survival import gauss
from endemia.errors import ComputationError
from endemia.inference.serology.catalytic import MESH, Catalytic
from endemia.inference.serology.survey import Survey
from endemia.results import Array

_MOST_GROUPS = 40  # in the test of fit; more would lose power


@dataclass(frozen=True, eq=False)
class Likelihood:
    model: Catalytic
    survey: Survey

    @cached_property
    def _averaging(self) -> tuple[Array, Array, Array]:
        """Ages, the row that each belongs to, and its weight within that row."""
        ages, weights = [], []
        for low, high in zip(self.survey.lower, self.survey.upper, strict=True):
            edges = np.unique(np.clip([low, high, *MESH[::3], *self.model.shape.kinks], low, high))
            nodes, widths = gauss(edges) if high > low else (edges, np.ones(1))
            ages.append(nodes.ravel())
            weights.append(widths.ravel() / widths.sum())
        return np.concatenate(ages), np.repeat(np.arange(len(ages)), list(map(len, ages))), np.concatenate(weights)

    @cached_property
    def box(self) -> Array:
        """Three rows: the parameters' scales, least values and greatest values."""
        return np.array([(item.scale, item.low, item.high) for item in self.model.parameters]).T

    def negative(self, values: Array) -> Array:
        """Each row's expected share of negative tests."""
        ages, rows, weights = self._averaging
        return np.clip(np.bincount(rows, weights * self.model.negative(values, ages)), 1e-250, 1 - 1e-13)

    def residuals(self, values: Array) -> Array:
        """Their squares add up to the deviance."""
        n, y, q = self.survey.tested, self.survey.positive, self.negative(values)
        parts = special.kl_div(y, n * (1 - q)) + special.kl_div(n - y, n * q)
        return np.asarray(np.sign(y - n * (1 - q)) * np.sqrt(2 * np.maximum(parts, 0)))

    def deviance(self, values: Array) -> float:
        return float(np.sum(self.residuals(values) ** 2))

    def log_likelihood(self, values: Array) -> float:
        n, y, q = self.survey.tested, self.survey.positive, self.negative(values)
        ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return float(np.sum(ways + y * np.log1p(-q) + (n - y) * np.log(q)))

    def best(self) -> Array:
        scale, low, high = self.box
        share = self.survey.positive.sum() / self.survey.tested.sum()
        mean_age = np.average(self.survey.lower + self.survey.upper, weights=self.survey.tested) / 2
        fits = [
            optimize.least_squares(
                lambda x: self.residuals(x * scale),
                np.clip(start, low, high) / scale,
                jac="3-point",
                bounds=(low / scale, high / scale),
                ftol=1e-14,
                xtol=1e-12,
                gtol=1e-10,
                max_nfev=300,
            )
            for start in self.model.starts(-math.log1p(-share) / mean_age)
        ]
        found = min(fits, key=lambda fit: fit.cost)
        # Gauss-Newton crawls where residuals are large, and only nears a bound.
        polished = optimize.minimize(
            lambda x: self.deviance(x * scale),
            found.x,
            method="L-BFGS-B",
            jac="3-point",
            bounds=list(zip(low / scale, high / scale, strict=True)),
            options={"ftol": 1e-14, "gtol": 1e-7},
        )
        if found.status <= 0 and polished.status == 1:
            raise ComputationError("E405", "the fit does not converge", "Try a shape with fewer parameters.")
        values = np.asarray((polished.x if polished.fun < 2 * found.cost else found.x) * scale)
        return np.where(np.abs(values - low) < 1e-9 * scale, low, values)

    def information(self, values: Array) -> Array:
        """Fisher's expected information, for the parameters over their scales."""
        scale, q = self.box[0], self.negative(values)
        slopes = optimize.approx_fprime(values / scale, lambda x: self.negative(x * scale), 1e-7).reshape(len(q), -1)
        return np.asarray(slopes.T * (self.survey.tested / np.maximum(q * (1 - q), 1e-12)) @ slopes)

    def misfit(self, values: Array, least: int = 5, estimated: int | None = None) -> tuple[float, int, float | None]:
        """Pearson's statistic, its degrees of freedom and its p-value.

        Neighbouring rows are pooled until they expect five of each result: with fewer it is not chi-squared. Where
        that leaves nothing to test, one of each will do. `estimated` counts the parameters, if not the values.
        """
        n, q = self.survey.tested, self.negative(values)
        groups, pool = list[Array](), np.zeros(4)
        for row in np.column_stack([self.survey.positive, n * (1 - q), n * q, n * q * (1 - q)]):
            pool = pool + row
            if min(pool[1:3]) >= least and pool[1:3].sum() >= n.sum() / _MOST_GROUPS:
                groups, pool = [*groups, pool], np.zeros(4)
        seen, expected, _, variance = np.array([*groups[:-1], sum(groups[-1:], pool)]).T
        statistic, freedom = float(np.sum((seen - expected) ** 2 / variance)), len(seen) - (estimated or len(values))
        if freedom < 1 < least:
            return self.misfit(values, 1, estimated)
        return statistic, max(freedom, 0), float(special.chdtrc(freedom, statistic)) if freedom > 0 else None
