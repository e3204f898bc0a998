"""Survival curves and integrals over age: from a life table, a law of mortality or a SciPy distribution."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError, suggest
from endemia.numerics.roots import first_true_each
from endemia.prose import listed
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


@dataclass(frozen=True)
class Law(Mortality):
    title: ClassVar[str]
    may_be_zero: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def parameters(cls) -> list[str]:
        return [item.name for item in fields(cls) if not item.kw_only]

    def __post_init__(self) -> None:
        for name in self.parameters():
            value = getattr(self, name)
            if not (0 < value < 1e9 or (value == 0 and name in self.may_be_zero)):
                hint = "Give a positive number. Times are in years, and rates are per year."
                raise InputError("E312", f"{self.title} mortality cannot have {name} = {value:g}", hint)

    @property
    def description(self) -> str:
        values = listed(f"{name} = {getattr(self, name):g}" for name in self.parameters())
        return f"{self.title} mortality with {values}"


@dataclass(frozen=True)
class TypeI(Law):
    """Everyone dies at the same age."""

    title = "type I"
    lifespan: float

    @property
    def oldest(self) -> float:
        return self.lifespan

    def _hazard(self, ages: Array) -> Array:
        return np.zeros_like(ages)

    _cumulative = _hazard


@dataclass(frozen=True)
class TypeII(Law):
    """The same hazard at every age."""

    title = "type II"
    lifespan: float

    def _hazard(self, ages: Array) -> Array:
        return np.full_like(ages, 1 / self.lifespan)

    def _cumulative(self, ages: Array) -> Array:
        return ages / self.lifespan


@dataclass(frozen=True)
class GompertzMakeham(Law):
    """The hazard is a exp(b age) + c."""

    title = "Gompertz-Makeham"
    may_be_zero = ("c",)
    a: float
    b: float
    c: float

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(self.a * np.exp(self.b * ages) + self.c)

    def _cumulative(self, ages: Array) -> Array:
        return np.asarray(self.a / self.b * np.expm1(self.b * ages) + (self.c and self.c * ages))


@dataclass(frozen=True)
class Siler(Law):
    """The hazard is a1 exp(-b1 age) + a2 + a3 exp(b3 age): infancy, accident and old age."""

    title = "Siler"
    may_be_zero = ("a1", "a2")
    a1: float
    b1: float
    a2: float
    a3: float
    b3: float

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(self.a1 * np.exp(-self.b1 * ages) + GompertzMakeham(self.a3, self.b3, self.a2)._hazard(ages))

    def _cumulative(self, ages: Array) -> Array:
        later = GompertzMakeham(self.a3, self.b3, self.a2)._cumulative(ages)
        return np.asarray(later - self.a1 / self.b1 * np.expm1(-self.b1 * ages))


@dataclass(frozen=True)
class Weibull(Law):
    """Survival is exp(-(age / scale)^shape)."""

    title = "Weibull"
    shape: float
    scale: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape < 0.2:
            message = f"a Weibull shape of {self.shape:g} gives too heavy a tail to integrate"
            raise InputError("E312", message, "Give a shape of 0.2 or more.")

    def _hazard(self, ages: Array) -> Array:
        return np.asarray(self.shape / self.scale * (ages / self.scale) ** (self.shape - 1))

    def _cumulative(self, ages: Array) -> Array:
        return np.asarray((ages / self.scale) ** self.shape)


LAWS: dict[str, type[Law]] = {
    "type1": TypeI,
    "type2": TypeII,
    "gompertz-makeham": GompertzMakeham,
    "siler": Siler,
    "weibull": Weibull,
}


def law_called(name: str) -> type[Law] | None:
    def bare(text: str) -> str:
        return "".join(filter(str.isalnum, text.casefold()))

    return next((kind for key, kind in LAWS.items() if bare(name) in (bare(key), bare(kind.title))), None)


def named_law(name: str, **values: float) -> Law:
    if (kind := law_called(name)) is None:
        hint = suggest(name, LAWS, f"Choose {listed(LAWS, 'or')}.")
        raise InputError("E312", f"there is no law of mortality called '{name}'", hint)
    if set(values) != set(names := kind.parameters()):
        hint = "Give " + " ".join(f"--set {name}=VALUE" for name in names)
        raise InputError("E312", f"{kind.title} mortality takes {listed(names)}, and was given {listed(values)}", hint)
    for name in (name for name in names if not isinstance(values[name], Real)):
        raise InputError("E312", f"{kind.title} mortality cannot have {name} = {values[name]!r}", "Give a number.")
    return kind(**values)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Distributed(Mortality):
    """A frozen continuous distribution of scipy.stats."""

    distribution: Any
    role: str = field(default="lifetime", compare=False)

    def __post_init__(self) -> None:
        hint = "Give a number of years, or a frozen continuous distribution such as scipy.stats.gamma(2, scale=3)."
        if not all(hasattr(self.distribution, name) for name in ("dist", "logpdf", "logsf")):
            raise InputError("E312", f"the {self.role} cannot be a {type(self.distribution).__name__}", hint)
        if not hasattr(self.distribution.dist, "pdf") or not self.distribution.support()[0] >= 0:
            raise InputError("E312", f"the {self.role} must be continuous, and never negative", hint)
        if not abs(self.life_expectancy / self.distribution.mean() - 1) < 1e-5:
            message = f"the {self.role} has no mean, or too heavy a tail to integrate"
            raise InputError("E312", message, "Use a distribution with an upper limit.")

    @property
    def description(self) -> str:
        return f"a {self.distribution.dist.name} distribution with mean {self.life_expectancy:.4g}"

    @property
    def oldest(self) -> float:
        return float(self.distribution.support()[1])

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple(float(end) for end in self.distribution.support() if math.isfinite(end))

    def _hazard(self, ages: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.exp(self.distribution.logpdf(ages) - self.distribution.logsf(ages)))

    def _cumulative(self, ages: Array) -> Array:
        return -np.asarray(self.distribution.logsf(ages))


def as_mortality(given: Any, role: str = "lifetime") -> Mortality:
    """From a Mortality, a result that has one, a SciPy distribution, or a number of years that is the same for all."""
    given = getattr(given, "mortality", given)
    if isinstance(given, Mortality):
        return given
    if isinstance(given, int | float | np.number):
        if not 0 < given < math.inf:
            raise InputError("E312", f"the {role} cannot be {given:g}", "Give a positive number of years.")
        return TypeI(float(given))
    return Distributed(given, role)
