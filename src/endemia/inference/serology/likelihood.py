"""The binomial likelihood of a serosurvey, as a log density; and the goodness of fit."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from endemia.demography.survival import gauss
from endemia.inference.density import ParameterTransform
from endemia.inference.families import (
    KNOWN_TRIALS,
    ObservationLikelihood,
    Observations,
    ObservationWorkspace,
    log_probability,
)
from endemia.inference.serology.catalytic import MESH, Catalytic
from endemia.inference.serology.survey import Survey
from endemia.prose import number
from endemia.results import Array

_MOST_GROUPS = 40  # in the test of fit; more would lose power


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

    def goodness(self, values: Array) -> "Goodness":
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
        for at, row in enumerate(values if self.gradient.size else ()):
            shares[at], sensitivities[1, at] = likelihood.transform.differences(
                negative, row, likelihood.difference_step
            )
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
        limits, scale = (
            np.array([(one.low, one.high) for one in parameters]),
            np.array([one.scale for one in parameters]),
        )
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


def _pearson(
    tested: Array, positive: Array, q: Array, estimated: int, least: int = 5
) -> tuple[float, int, float | None]:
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
    statistic, degrees = float(np.sum((seen - expected) ** 2 / variance)), len(seen) - estimated
    if degrees < 1 < least:
        return _pearson(tested, positive, q, estimated, 1)
    return statistic, max(degrees, 0), float(special.chdtrc(degrees, statistic)) if degrees > 0 else None
