"""The catalytic model: who has antibodies at each age, under a force of infection that changes only with age."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Literal, TypeAlias

import numpy as np

from endemia.demography.age_bands import band_labels
from endemia.demography.survival import gauss
from endemia.errors import InputError, suggest
from endemia.prose import listed
from endemia.results import Array

Setting: TypeAlias = float | Literal["fit"]

# Finer in infancy, where maternal antibodies fade.
MESH = np.concatenate([[0], np.geomspace(1 / 256, 4, 16), np.arange(5, 20), np.arange(20, 152, 2)])
SHAPES = ("constant", "piecewise", "polynomial", "farrington")
HIGHEST = 30.0  # a year: no survey can tell a faster rate from an infinite one
_HIGHEST_DEGREE = 4


@dataclass(frozen=True)
class Parameter:
    name: str
    scale: float  # a typical size
    low: float = 0.0
    high: float = HIGHEST


_FITTED = {"maternal": Parameter("maternal", 0.5, 0.0, 10.0), "seroreversion": Parameter("seroreversion", 0.02)}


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


@dataclass(frozen=True)
class Catalytic:
    """Its values are the shape's, then those of `maternal` and `seroreversion` if they are fitted."""

    shape: Shape
    maternal: Setting = 0.0  # the mean years for which newborns are protected
    seroreversion: Setting = 0.0  # the yearly rate at which the infected lose antibodies and immunity
    sensitivity: float = 1.0
    specificity: float = 1.0

    def __post_init__(self) -> None:
        for name, parameter in _FITTED.items():
            value = getattr(self, name)
            if value != "fit" and (isinstance(value, str) or not 0 <= value <= parameter.high):
                unit = "years" if name == "maternal" else "a year"
                hint = f"Give a number from 0 to {parameter.high:g} {unit}, or 'fit'."
                raise InputError("E011", f"cannot use --{name} {value}", hint)
        if not (self.sensitivity <= 1 and self.specificity <= 1 and self.sensitivity + self.specificity > 1):
            message = f"cannot use a sensitivity of {self.sensitivity:g} with a specificity of {self.specificity:g}"
            raise InputError("E011", message, "Give shares, such as 0.95, that add up to more than 1.")

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.shape.parameters, *(item for name, item in _FITTED.items() if getattr(self, name) == "fit")]

    def starts(self, constant: float) -> list[list[float]]:
        extra = [item.scale for name, item in _FITTED.items() if getattr(self, name) == "fit"]
        # With waning, a strong force and a plateau can rival a weak force.
        factors = (1, 4) if self.seroreversion else (1,)
        return [[*start, *extra] for factor in factors for start in self.shape.starts(factor * constant)]

    def split(self, values: Array) -> tuple[Array, float, float]:
        """The shape's values, the years of maternal protection and the rate of seroreversion."""
        rest = list(values)
        reversion = rest.pop() if self.seroreversion == "fit" else self.seroreversion
        maternal = rest.pop() if self.maternal == "fit" else self.maternal
        return np.array(rest), float(maternal), float(reversion)

    def protection(self, values: Array) -> float:
        """The mean years of maternal protection."""
        return self.split(values)[1]

    def force(self, values: Array, ages: Array) -> Array:
        return self.shape.force(self.split(values)[0], ages)

    def susceptible(self, values: Array, ages: Array, first_time: bool = False) -> Array:
        """The share without antibodies; with `first_time`, only those who have never been infected.

        With M = exp(-a / maternal), it solves S' = M / maternal + reversion (1 - M - S) - force S.
        """
        own, maternal, reversion = self.split(values)
        reversion = 0.0 if first_time else reversion

        def spent(ages: Array) -> Array:
            # A polynomial's trial values can make it very negative.
            return np.maximum(self.shape.cumulative(own, ages), -50) + reversion * ages

        if not (maternal > 1e-9 or reversion):
            return np.asarray(np.exp(-spent(ages)))
        fading = maternal * np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12, 18, 27])
        mesh = np.concatenate([MESH, fading, self.shape.kinks])
        edges = np.unique(np.concatenate([[0], mesh[mesh < ages.max(initial=0)], ages.ravel()]))
        nodes, weights = gauss(edges)
        protected = np.exp(-nodes / maternal) if maternal > 1e-9 else np.zeros_like(nodes)
        inflow = protected / max(maternal, 1e-9) + reversion * (1 - protected)
        # What enters in each step and is left at its end is summed in logarithms, which cannot overflow.
        at_edges = spent(edges)
        left = (weights * inflow * np.exp(np.minimum(spent(nodes) - at_edges[1:, None], 50))).sum(axis=1)
        with np.errstate(divide="ignore"):
            logs = np.log(np.append(0.0 if maternal > 1e-9 else 1.0, left)) + at_edges
        return np.asarray(np.exp(np.logaddexp.accumulate(logs) - at_edges)[np.searchsorted(edges, ages)])

    def negative(self, values: Array, ages: Array) -> Array:
        """The share that tests negative."""
        return 1 - self.sensitivity + (self.sensitivity + self.specificity - 1) * self.susceptible(values, ages)
