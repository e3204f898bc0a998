"""Survival curves and hazards, and integrals over age."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.numerics.roots import first_true_each
from endemia.results import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Panels end where the cumulative hazard reaches these, so they suit a wait of days and a life of decades alike.
_LEVELS = np.concatenate([np.geomspace(1e-12, 0.1, 23), np.arange(1, 16) / 4, np.arange(4, 41, 1.5)])


def gauss(edges: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights between neighbouring edges, along one more axis."""
    half = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + half * (1 + _NODES), half * _WEIGHTS


@dataclass(frozen=True)
class Mortality(ABC):
    """A distribution of lifetimes, in years."""

    notes: tuple[str, ...] = field(default=(), kw_only=True, compare=False)
    warnings: tuple[Diagnostic, ...] = field(default=(), kw_only=True, compare=False)

    @abstractmethod
    def _hazard(self, ages: Array) -> Array: ...

    @abstractmethod
    def _cumulative(self, ages: Array) -> Array: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """What it is, in a few words."""

    @property
    def oldest(self) -> float:
        """The age beyond which nobody is alive."""
        return math.inf

    @property
    def kinks(self) -> tuple[float, ...]:
        """The ages at which the hazard jumps."""
        return ()

    def hazard(self, ages: ArrayLike) -> Array:
        """Deaths per person a year. It stays finite at `oldest`, where those still alive die at once."""
        with np.errstate(over="ignore", divide="ignore"):
            return self._hazard(checked_ages(ages))

    def cumulative_hazard(self, ages: ArrayLike) -> Array:
        ages = checked_ages(ages)
        with np.errstate(over="ignore", divide="ignore"):
            return np.where(ages < self.oldest, self._cumulative(ages), np.inf)

    def survival(self, ages: ArrayLike) -> Array:
        """The share of newborns who live beyond each age."""
        return np.asarray(np.exp(-self.cumulative_hazard(ages)))

    def age_at(self, levels: ArrayLike) -> Array:
        """Where the cumulative hazard reaches each level. Bisection copes with jumps and flat stretches."""
        levels = np.asarray(levels, dtype=float)
        low, high = np.full(levels.shape, -60.0), np.full(levels.shape, 60.0)
        high = first_true_each(lambda logs: self.cumulative_hazard(np.exp(logs)) >= levels, low, high, 60)
        return np.asarray(np.minimum(np.exp(high), self.oldest))

    @cached_property
    def _edges(self) -> Array:
        levels = self.age_at(_LEVELS)
        return np.unique(np.minimum([0, *levels, *self.kinks], levels[-1]))

    def panels(self, cuts: ArrayLike = ()) -> Array:
        """Edges between which survival is smooth, as far as it matters, cut also at `cuts`."""
        return np.unique(np.concatenate([self._edges, np.clip(np.asarray(cuts, dtype=float), 0, self._edges[-1])]))

    def deaths(self, cuts: ArrayLike = ()) -> tuple[Array, Array]:
        """Ages, and probabilities with which to average over the age at death."""
        edges = self.panels(cuts)
        ages, weights = gauss(edges)
        alive = self.survival(np.append(edges[:-1], np.nextafter(edges[-1], 0)))
        density = weights * np.nan_to_num(self.hazard(ages), posinf=0) * self.survival(ages) + 1e-300
        # Scaled to each panel's exact probability, which tames a density that is infinite at an end.
        density *= -np.diff(alive)[:, None] / density.sum(axis=1, keepdims=True)
        return np.append(ages, edges[-1]), np.append(density, alive[-1])

    def residual_life(self, ages: ArrayLike) -> Array:
        """The years still to live, on average, at each age; NaN where nobody is alive."""
        starts = checked_ages(ages)
        found = np.full(starts.shape, np.nan)
        for at, start in np.ndenumerate(starts):
            if math.isfinite(spent := float(self.cumulative_hazard(start))):
                ends = self.age_at(spent + _LEVELS) if start else self._edges
                nodes, weights = gauss(np.unique(np.clip([start, *ends, *self.kinks], start, max(start, ends[-1]))))
                found[at] = (weights * np.exp(spent - self.cumulative_hazard(nodes))).sum()
        return found

    @cached_property
    def life_expectancy(self) -> float:
        return float(self.residual_life(0))

    def people(self, growth: float = 0.0, cuts: ArrayLike = ()) -> tuple[Array, Array]:
        """Ages, and the people that each stands for in a stable population with one birth a year."""
        if not abs(growth) < 1:
            raise InputError("E011", f"cannot use a growth rate of {growth:g}", "Give it per year: 0.02 for 2%.")
        # A shrinking population has more of the old than survival alone suggests.
        end = float(self.age_at(600)) if growth < 0 else self._edges[-1]
        even = np.linspace(0, self._edges[-1], 41)
        far = np.geomspace(self._edges[-1], end, 60)
        edges = np.unique(np.clip(np.concatenate([self._edges, even, far, np.asarray(cuts, dtype=float)]), 0, end))
        ages, weights = (part.ravel() for part in gauss(edges))
        logs = -growth * ages - self.cumulative_hazard(ages)
        if growth < 0 and end < self.oldest and logs[-1] > logs.max() - 25:
            message = f"no stable population shrinks at {-growth:g} a year with this mortality"
            raise InputError("E312", message, "It cannot shrink faster than its oldest members die.")
        return ages, weights * np.exp(logs)


def checked_ages(ages: ArrayLike) -> Array:
    found = np.asarray(ages, dtype=float)
    if not (found >= 0).all():
        raise InputError("E011", "an age is negative or missing", "Give ages in years, from 0.")
    return found


@dataclass(frozen=True)
class Tabulated(Mortality):
    """A hazard of `rates[i]` from `ages[i]` to the next age. The last rate holds until `end`."""

    ages: tuple[float, ...]
    rates: tuple[float, ...]
    end: float = math.inf
    name: str = field(default="a life table", compare=False)
    published: float | None = field(default=None, compare=False)  # the table's own life expectancy at birth

    @property
    def description(self) -> str:
        return self.name

    @property
    def oldest(self) -> float:
        return self.end

    @property
    def kinks(self) -> tuple[float, ...]:
        return self.ages

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(np.array(self.rates)[np.searchsorted(self.ages, ages, "right") - 1])

    def _cumulative(self, ages: Array) -> Array:
        at_edges = np.concatenate([[0], np.cumsum(np.diff(self.ages) * self.rates[:-1])])
        return np.asarray(np.interp(ages, self.ages, at_edges) + self.rates[-1] * np.maximum(ages - self.ages[-1], 0))
