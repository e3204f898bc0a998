"""How the force of infection may change with age."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from endemia.demography.age_bands import band_labels
from endemia.errors import InputError, suggest
from endemia.prose import listed
from endemia.results import Array

SHAPES = ("constant", "piecewise", "polynomial", "farrington")
HIGHEST = 30.0  # a year: no survey can tell a faster rate from an infinite one
_HIGHEST_DEGREE = 4


@dataclass(frozen=True)
class Parameter:
    name: str
    scale: float  # a typical size
    low: float = 0.0
    high: float = HIGHEST


class Shape(ABC):
    name: str
    formula: str
    kinks: tuple[float, ...] = ()

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def force(self, values: Array, ages: Array) -> Array: ...

    @abstractmethod
    def cumulative(self, values: Array, ages: Array) -> Array:
        """The integral of the force from birth."""

    @abstractmethod
    def starts(self, constant: float) -> list[list[float]]:
        """Where to start a search, given the best constant force."""


@dataclass(frozen=True)
class Piecewise(Shape):
    """With no kinks, it is constant."""

    kinks: tuple[float, ...] = ()
    name: str = "constant"
    formula: str = "the same force at every age"

    @property
    def parameters(self) -> list[Parameter]:
        labels = band_labels((0, *self.kinks, math.inf))
        return [Parameter(f"force {label}" if self.kinks else "force", 0.1) for label in labels]

    def force(self, values: Array, ages: Array) -> Array:
        return np.asarray(values[np.searchsorted(self.kinks, ages, "right")])

    def cumulative(self, values: Array, ages: Array) -> Array:
        edges = np.array([0, *self.kinks])
        at = np.searchsorted(self.kinks, ages, "right")
        return np.asarray(np.append(0, np.cumsum(values[:-1] * np.diff(edges)))[at] + values[at] * (ages - edges[at]))

    def starts(self, constant: float) -> list[list[float]]:
        return [[constant] * (len(self.kinks) + 1)]


@dataclass(frozen=True)
class Polynomial(Shape):
    """Beyond the survey's oldest age the force stays as it is there, since a polynomial runs wild."""

    degree: int = 1
    oldest: float = 100.0
    name = "polynomial"

    def __post_init__(self) -> None:
        terms = ("b1", "2 b2 a", *(f"{power} b{power} a^{power - 1}" for power in range(3, self.degree + 2)))
        object.__setattr__(self, "formula", f"force(a) = {' + '.join(terms)}")
        object.__setattr__(self, "kinks", (self.oldest,))

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter(f"b{p}", self.oldest**-p, -math.inf, math.inf) for p in range(1, self.degree + 2)]

    def force(self, values: Array, ages: Array) -> Array:
        return np.asarray(np.polyval((values * np.arange(1, len(values) + 1))[::-1], np.minimum(ages, self.oldest)))

    def cumulative(self, values: Array, ages: Array) -> Array:
        within = np.minimum(ages, self.oldest)
        return np.asarray(within * np.polyval(values[::-1], within) + self.force(values, within) * (ages - within))

    def starts(self, constant: float) -> list[list[float]]:
        return [[constant, *[0.0] * self.degree]]


@dataclass(frozen=True)
class Farrington(Shape):
    """Zero at birth, with a peak in childhood and then a level."""

    name = "farrington"
    formula = "force(a) = (alpha a - gamma) exp(-beta a) + gamma"

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("alpha", 0.05), Parameter("beta", 0.2), Parameter("gamma", 0.05)]

    def force(self, values: Array, ages: Array) -> Array:
        alpha, beta, gamma = values
        return np.asarray(alpha * ages * np.exp(-beta * ages) - gamma * np.expm1(-beta * ages))

    def cumulative(self, values: Array, ages: Array) -> Array:
        from scipy.special import exprel, gammainc

        alpha, beta, gamma = values
        # The textbook form divides a difference by beta squared, and loses every digit as beta nears 0.
        x = np.maximum(beta * ages, 1e-100)
        return np.asarray(alpha * ages**2 * gammainc(2, x) / x**2 + gamma * ages * (1 - exprel(-x)))

    def starts(self, constant: float) -> list[list[float]]:
        """The likelihood can have several peaks."""
        return [[2 * constant * beta, beta, constant * level] for beta, level in product((0.03, 0.2, 1), (0.1, 1))]


def shape_of(name: str | None, breaks: Sequence[float] | None, degree: int | None, oldest: float) -> Shape:
    """`oldest` is the survey's greatest age."""
    name = (name or ("piecewise" if breaks else "constant" if degree is None else "polynomial")).casefold()
    if name not in SHAPES:
        raise InputError("E013", f"cannot use --shape {name}", suggest(name, SHAPES, f"Choose {listed(SHAPES, 'or')}."))
    for flag, is_given, owner in (("breaks", bool(breaks), "piecewise"), ("degree", degree is not None, "polynomial")):
        if is_given and name != owner:
            raise InputError("E013", f"--{flag} is for --shape {owner}", "Change the shape, or leave it out.")
    if name == "polynomial":
        if degree not in (None, *range(1, _HIGHEST_DEGREE + 1)):
            raise InputError(
                "E013", f"cannot use --degree {degree}", f"Give 1 to {_HIGHEST_DEGREE}; 1 is a straight line."
            )
        return Polynomial(degree or 1, oldest)
    if name == "piecewise":
        kinks = tuple(float(age) for age in breaks or () if age not in (0, math.inf))
        if not kinks or not all(low < high for low, high in pairwise((0, *kinks, oldest))):
            hint = f"Give rising ages below the survey's oldest, {oldest:g}, as in: --breaks 5,15"
            raise InputError("E013", "a piecewise force needs the ages at which it changes", hint)
        return Piecewise(kinks, name, "a constant force within each band of ages")
    return Farrington() if name == "farrington" else Piecewise()
