"""The catalytic model of antibodies by age: the R0 that it implies, and its binomial likelihood for a serosurvey."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from endemia.demography.age_bands import band_labels
from endemia.demography.contacts import Contacts, dominant_eigenvalue
from endemia.demography.survival import Mortality, gauss
from endemia.errors import InputError, suggest
from endemia.inference.density import ParameterTransform
from endemia.inference.families import (
    KNOWN_TRIALS,
    ObservationLikelihood,
    Observations,
    ObservationWorkspace,
    log_probability,
)
from endemia.inference.serology.survey import Survey
from endemia.prose import listed, number, some_of
from endemia.results import Array

Setting: TypeAlias = float | Literal["fit"]

# Finer in infancy, where maternal antibodies fade.
MESH = np.concatenate([[0], np.geomspace(1 / 256, 4, 16), np.arange(5, 20), np.arange(20, 152, 2)])
SHAPES = ("constant", "piecewise", "polynomial", "farrington")
HIGHEST = 30.0  # a year: no survey can tell a faster rate from an infinite one
_HIGHEST_DEGREE = 4
_MOST_GROUPS = 40  # in the test of fit; more would lose power
# Where transmission is u(a) v(a'), R0 is the integral of force v N over that of force v X. Each of these takes v to be
# a power of the force; the entry is that power plus 1. The first is the default: where the force is highest in the
# young it gives the largest R0, and too low a coverage is the worse mistake.
MIXING = {"uniform": 0, "susceptibility": 1, "proportionate": 2}
MEANINGS = {
    "uniform": "every susceptible person counts alike, whatever their age (the usual R0 = N / X)",
    "susceptibility": "ages differ only in how easily they are infected",
    "proportionate": "ages that are infected faster also infect others faster (proportionate mixing)",
    "contacts": "transmission is proportional to the contact matrix",
}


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

    degree: int
    oldest: float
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
        alpha, beta, gamma = values
        # The textbook form divides a difference by beta squared, and loses every digit as beta nears 0.
        x = np.maximum(beta * ages, 1e-100)
        return np.asarray(alpha * ages**2 * special.gammainc(2, x) / x**2 + gamma * ages * (1 - special.exprel(-x)))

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
            hint = f"Give 1 to {_HIGHEST_DEGREE}; 1 is a straight line."
            raise InputError("E013", f"cannot use --degree {degree}", hint)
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
    """The force changes only with age. Values are the shape's, then `maternal` and `seroreversion` if fitted."""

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


@dataclass(frozen=True, eq=False)
class Community:
    """People of all ages, among whom the infection is steady and lasts a short time."""

    model: Catalytic
    mortality: Mortality
    growth: float = 0.0
    contacts: Contacts | None = None

    def __post_init__(self) -> None:
        if self.contacts and (self.contacts.edges is None or self.contacts.edges[0] > 0):
            message = f"the contact groups {some_of(self.contacts.labels)} are not age bands from birth"
            raise InputError("E313", message, "Label them like 0-4, 5-14 and 15+; `endemia contacts --ages` does that.")

    @cached_property
    def _people(self) -> tuple[Array, Array]:
        bands = (self.contacts.edges or ()) if self.contacts else ()
        return self.mortality.people(self.growth, [*MESH[:17], *self.model.shape.kinks, *bands])

    def first_infections(self, values: Array) -> tuple[Array, Array]:
        """Ages, and the yearly cases that each stands for."""
        ages, people = self._people
        return ages, people * self._force(values) * self.model.susceptible(values, ages, first_time=True)

    def mean_age(self, values: Array) -> float:
        """At first infection, among those who live to be infected."""
        ages, cases = self.first_infections(values)
        return float(cases @ ages / cases.sum())

    def _force(self, values: Array) -> Array:
        # The floor gives a force of zero the limit of a small one.
        return np.maximum(self.model.force(values, self._people[0]), 1e-30)

    def r0(self, mixing: str) -> Callable[[Array], float]:
        """In the steady state each case causes one more, so R0 is the factor by which immunity has cut transmission."""
        if mixing == "contacts":
            return lambda values: dominant_eigenvalue(self._mixing[1]) * self.transmission(values)

        def separable(values: Array) -> float:
            ages, people = self._people
            weights = people * self._force(values) ** MIXING[mixing]
            return float(weights.sum() / max(weights @ self.model.susceptible(values, ages), 1e-300))

        return separable

    @cached_property
    def _mixing(self) -> tuple[Array, Array]:
        """Each age's contact band, the last holding everyone older; and the matrix of the bands that people reach."""
        assert self.contacts and self.contacts.edges
        bands = np.searchsorted(self.contacts.edges[1:-1], self._people[0])
        return bands, self.contacts.matrix[: bands.max() + 1, : bands.max() + 1]

    def transmission(self, values: Array) -> float:
        """The factor q for which q times the contact matrix is the next-generation matrix."""
        (ages, people), (bands, matrix) = self._people, self._mixing
        shares = np.bincount(bands, people * self.model.susceptible(values, ages)) / np.bincount(bands, people)
        radius = dominant_eigenvalue(shares[:, None] * matrix)
        return 1 / radius if radius else math.inf


@dataclass(frozen=True)
class Goodness:
    """How well a serosurvey is fitted, on one row for each age or band. `p_value` is None if there is no test."""

    log_likelihood: float
    deviance: float
    rows: int
    parameters: int
    pearson: float  # on pooled rows
    pearson_degrees_of_freedom: int
    p_value: float | None

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)

    @property
    def degrees_of_freedom(self) -> int:
        return self.rows - self.parameters

    @property
    def p_text(self) -> str:
        return "< 0.0001" if (self.p_value or 0) < 1e-4 else f"= {number(self.p_value or 0, 2)}"


class SurveyLikelihood(ObservationLikelihood):
    """Of any model of the share that tests negative, which is the share that keeps its digits at old ages."""

    is_quick = False
    difference_step = 1e-5
    hint = "Try a shape with fewer parameters."

    def __init__(self, survey: Survey, names: Sequence[str], transform: ParameterTransform) -> None:
        super().__init__(names, transform, len(survey.tested))
        self.survey = survey

    @abstractmethod
    def negative(self, values: Array) -> Array:
        """Each row's expected share of negative tests, at one set of values."""

    def new_workspace(self, size: int, with_gradient: bool) -> ObservationWorkspace:
        return _Surveyed(self, size, with_gradient)

    def deviance(self, values: Array) -> float:
        n, y, q = self.survey.tested, self.survey.positive, self.negative(values)
        return 2 * float(np.maximum(special.kl_div(y, n * (1 - q)) + special.kl_div(n - y, n * q), 0).sum())

    def goodness(self, values: Array) -> Goodness:
        n, y, q = self.survey.tested, self.survey.positive, self.negative(values)
        log_likelihood = float(log_probability(KNOWN_TRIALS, n - y, n, q).sum())
        return Goodness(log_likelihood, self.deviance(values), len(n), len(values), *_pearson(n, y, q, len(values)))


class _Surveyed(ObservationWorkspace):
    def __init__(self, likelihood: SurveyLikelihood, size: int, with_gradient: bool) -> None:
        super().__init__(np.zeros((size, len(likelihood.names))), with_gradient)
        self._likelihood = likelihood

    def observe(self, values: Array, step_limit: int | None) -> list[Observations]:
        likelihood, survey = self._likelihood, self._likelihood.survey
        negative = partial(np.apply_along_axis, likelihood.negative, 1)
        sensitivities = np.zeros((2, len(values), len(survey.tested), self.gradient.shape[1]))
        shares = np.empty(sensitivities.shape[1:3]) if self.gradient.size else negative(values)
        differences = partial(likelihood.transform.differences, negative)
        for at, row in enumerate(values if self.gradient.size else ()):
            shares[at], sensitivities[1, at] = differences(row, likelihood.difference_step)
        trials = np.broadcast_to(survey.tested, shares.shape)
        return [Observations(KNOWN_TRIALS, survey.tested - survey.positive, trials, shares, sensitivities)]


class BandAverages:
    """Quadrature over each row's band of ages, which splits at the `kinks` of the force of infection."""

    def __init__(self, survey: Survey, kinks: Sequence[float]) -> None:
        ages, weights = [], []
        for low, high in zip(survey.lower, survey.upper, strict=True):
            edges = np.unique(np.clip([low, high, *MESH[::3], *kinks], low, high))
            nodes, widths = gauss(edges) if high > low else (edges, np.ones(1))
            ages.append(nodes.ravel())
            weights.append(widths.ravel() / widths.sum())
        self._ages, self._weights = np.concatenate(ages), np.concatenate(weights)
        self._rows = np.repeat(np.arange(len(ages)), list(map(len, ages)))

    def negative(self, model: Catalytic, values: Array) -> Array:
        return np.clip(np.bincount(self._rows, self._weights * model.negative(values, self._ages)), 1e-250, 1 - 1e-13)


class CatalyticLikelihood(SurveyLikelihood):
    """The estimates are those of a catalytic model."""

    def __init__(self, model: Catalytic, survey: Survey) -> None:
        self.model, self._averages, parameters = model, BandAverages(survey, model.shape.kinks), model.parameters
        limits = np.array([(one.low, one.high) for one in parameters])
        scale = np.array([one.scale for one in parameters])
        share = survey.positive.sum() / survey.tested.sum()
        mean_age = np.average(survey.lower + survey.upper, weights=survey.tested) / 2
        self._guesses = np.clip(model.starts(-math.log1p(-share) / mean_age), *limits.T)
        transform = ParameterTransform.with_scale(self._guesses[0], limits, scale)
        super().__init__(survey, [one.name for one in parameters], transform)

    @property
    def guesses(self) -> Array:
        return np.asarray(self._guesses)

    def negative(self, values: Array) -> Array:
        return self._averages.negative(self.model, values)


def _pearson(tested: Array, positive: Array, q: Array, fitted: int, least: int = 5) -> tuple[float, int, float | None]:
    """Pearson's statistic, its degrees of freedom and its p-value, where a share `q` is expected to be negative.

    Neighbouring rows are pooled until they expect five of each result: with fewer it is not chi-squared. Where that
    leaves nothing to test, one of each will do.
    """
    groups, pool = list[Array](), np.zeros(4)
    for row in np.column_stack([positive, tested * (1 - q), tested * q, tested * q * (1 - q)]):
        pool = pool + row
        if min(pool[1:3]) >= least and pool[1:3].sum() >= tested.sum() / _MOST_GROUPS:
            groups, pool = [*groups, pool], np.zeros(4)
    seen, expected, _, variance = np.array([*groups[:-1], sum(groups[-1:], pool)]).T
    statistic, degrees = float(np.sum((seen - expected) ** 2 / variance)), len(seen) - fitted
    if degrees < 1 < least:
        return _pearson(tested, positive, q, fitted, 1)
    return statistic, max(degrees, 0), float(special.chdtrc(degrees, statistic)) if degrees > 0 else None
