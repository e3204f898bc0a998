"""Observation families: the distributions that a measured value can have, given two arguments from the model.

A family is written once, as graphs. Time series compile them (`kernels.scoring`); other problems use `Observations`.
Besides those of the model language there are `laplace` and `loglaplace`, and `binomial of known trials`.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import chain

import numpy as np

from endemia.inference.density import Information, LogDensity, Workspace
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import ONE, ZERO, Node, constant, larger, node, select
from endemia.ir.interpreter import evaluate
from endemia.kernels.scoring import FIRST, MEASURED, SECOND, Terms
from endemia.results import Array

NOTHING = 1e-250  # stands in for a mean or a probability of zero, so that a search can still tell bad from worse
KNOWN_TRIALS = "binomial of known trials"
_BINOMIAL, _OF_LOGARITHMS = ("binomial", KNOWN_TRIALS), ("lognormal", "loglaplace")
_SHIFT = 8  # Stirling's series is accurate to 1e-11 from there


def _log(x: Node) -> Node:
    return node("log", x)


def _log1p(x: Node) -> Node:
    series = x * (ONE - x * (constant(1 / 2) - x * (constant(1 / 3) - x * (constant(1 / 4) - x / 5))))
    return select(node("kink", x - 1e-3), _log(x + 1), series)


def _rising(y: Node, k: Node) -> Node:
    """log(gamma(k + y) / (gamma(k) k^y)), in a form that keeps its digits as k grows without limit."""

    def remainder(z: Node) -> Node:
        w = ONE / (z * z)
        return (constant(1 / 12) - w * (constant(1 / 360) - w * (constant(1 / 1260) - w / 1680))) / z

    z, skipped = k + _SHIFT, reduce(Node.__mul__, (y / (k + at) + 1 for at in range(_SHIFT)))
    return (z + y - 0.5) * _log1p(y / z) - y + y * _log(z / k) + remainder(z + y) - remainder(z) - _log(skipped)


def _floored(value: Node) -> Node:
    """In this order NaN stays NaN, so that a run which failed is not scored as one with no cases."""
    return larger(constant(NOTHING), value)


def _unless_nothing(value: Node, then: Node) -> Node:
    return select(node("kink", value - NOTHING), then, ZERO)


@cache
def terms(family: str, is_pooled: bool = False) -> Terms:
    """Without what depends on the data alone. An argument out of its range makes the cost NaN."""
    y, a, b, root = MEASURED, FIRST, SECOND, partial(node, "sqrt")
    mean, step_roots = _floored(a), None
    if family in ("normal", "laplace", *_OF_LOGARITHMS):
        is_logged, scale = family in _OF_LOGARITHMS, ONE if is_pooled else b
        error, sharpness = (_log(y / a) if is_logged else y - a) / scale, ONE / (scale * a if is_logged else scale)
        if family.endswith("normal"):
            cost = error * error * 0.5 + (ZERO if is_pooled else _log(b))
            roots = [(sharpness, ZERO), *[(ZERO, constant(math.sqrt(2)) / b)] * (not is_pooled)]
        else:
            size = larger(error, -error)
            cost, roots = size + _log(b), [(sharpness, ZERO), (ZERO, ONE / b)]
            # By reweighting, since an absolute error has no curvature of its own.
            step_roots = [(sharpness / root(larger(constant(1e-8), size)), ZERO), roots[1]]
    elif family == "poisson":
        cost, roots = mean - y * _log(mean), [(_unless_nothing(a, ONE / root(a)), ZERO)]
    elif family == "negbin":
        cost = (b + y) * _log1p(mean / b) - y * _log(mean) - _rising(y, b)
        # For the size, as if the count were normal. That guides a search; its standard error uses `_size_curvature`.
        roots = [(_unless_nothing(a, ONE / root(a + a * a / b)), ZERO), (ZERO, mean / (b * (b + mean) * math.sqrt(2)))]
    else:
        success, failure, variance = _floored(b), _floored(ONE - b), a * b * (ONE - b)
        if family == KNOWN_TRIALS:
            cost, roots = -(y * _log(success) + (a - y) * _log(failure)), [(ZERO, a / root(variance))]
        else:
            cost = -(_rising(y, a - y + 1) + y * _log((a - y + 1) * success) + (a - y) * _log(failure))
            cost = select(node("kink", b - (1 + 1e-9)), _log(ONE - b), cost)
            roots = [(b / root(variance), a / root(variance)), (b * b / (variance * math.sqrt(2)), ZERO)]
        roots = [(_unless_nothing(variance, first), _unless_nothing(variance, second)) for first, second in roots]
    return Terms(cost, jacobian([cost], [a, b]), tuple(step_roots or roots), tuple(roots), is_pooled)


def log_probability(family: str, measured: Array, first: Array, second: Array) -> Array:
    """Of each value: its log density or mass in full, so that it can be compared between families."""
    (cost,) = evaluate([terms(family).cost], {MEASURED: measured, FIRST: first, SECOND: second})
    if family.endswith(("normal", "laplace")):
        width = math.log(2 * math.pi) / 2 if family.endswith("normal") else math.log(2)
        return np.asarray(-cost - width - (np.log(measured) if family in _OF_LOGARITHMS else 0))
    from scipy.special import gammaln

    orders = gammaln(first + 1) - gammaln(first - measured + 1) if family == KNOWN_TRIALS else 0
    return np.asarray(orders - cost - gammaln(measured + 1))


def centre(family: str, first: Array, second: Array) -> Array:
    """The mean, or for a lognormal the median."""
    return first * second if family in _BINOMIAL else first


def standardised(family: str, measured: Array, first: Array, second: Array) -> Array:
    """Pearson residuals: in standard deviations from what is expected, or for Laplace's in its scale."""
    with np.errstate(all="ignore"):
        mean = centre(family, first, second)
        variances = {"poisson": mean, "negbin": mean + mean**2 / second}
        variance = mean * (1 - second) if family in _BINOMIAL else variances.get(family, second**2)
        errors = np.log(measured / first) if family in _OF_LOGARITHMS else measured - mean
        return np.asarray(errors / np.sqrt(np.maximum(variance, NOTHING)))


def random_values(family: str, first: Array, second: Array, random: np.random.Generator) -> Array:
    """From a family of the model language. NaN where an argument is."""
    is_known = np.isfinite(first) & np.isfinite(second)
    a, b = (np.where(is_known, part, 1) for part in (first, second))
    if family in ("normal", "lognormal"):
        noise = b * random.standard_normal(a.shape)
        values = a * np.exp(noise) if family == "lognormal" else a + noise
    elif family == "binomial":
        values = random.binomial(np.round(np.clip(a, 0, 1e18)).astype(np.int64), np.clip(b, 0, 1))
    else:
        size = np.clip(b, 1e-12, 1e15)
        factor = random.gamma(size, 1 / size) if family == "negbin" else 1
        values = random.poisson(np.clip(a * factor, 0, 1e18))
    return np.where(is_known, values, np.nan)


@dataclass(frozen=True)
class Observations:
    """Independent measured values of one family, beside the arguments that each set of values gives it."""

    family: str
    measured: Array  # by rows
    first: Array  # this and the next are sets by rows
    second: Array
    sensitivities: Array  # the two arguments by sets by rows by estimates
    is_pooled: bool = False

    def _evaluated(self, graphs: Sequence[Node]) -> Array:
        found = np.empty((len(graphs), *self.first.shape))
        inputs = {MEASURED: self.measured, FIRST: self.first, SECOND: self.second}
        for row, value in zip(found, evaluate(graphs, inputs), strict=True):
            row[:] = value
        return found

    def _chained(self, weights: Array) -> Array:
        """From pairs of weights on the arguments to weights on the estimates: sets by rows by pairs by estimates."""
        pairs = weights.reshape(len(weights) // 2, 2, *self.first.shape)
        return np.asarray(np.einsum("kasr,asrp->srkp", pairs, self.sensitivities))

    @property
    def log_likelihood(self) -> float:
        """At the first set of values."""
        with np.errstate(all="ignore"):
            return float(log_probability(self.family, self.measured, self.first[0], self.second[0]).sum())

    def add_to(self, work: Workspace) -> None:
        """Its part of the cost of each set, and of any gradient and curvature."""
        own, count, size = terms(self.family), len(self.first), work.gradient.shape[1]
        found = self._evaluated([own.cost, *own.gradient, *chain(*own.roots)] if size else [own.cost])
        work.cost[:count] += found[0].sum(axis=1)
        if size:
            rows = self._chained(found[1:])
            root = rows[:, :, 1:].reshape(count, -1, size)
            work.gradient[:count] += rows[:, :, 0].sum(axis=1)
            work.curvature[:count] += root.transpose(0, 2, 1) @ root

    def information_root(self) -> Array:
        """At the first set of values. If it is pooled, `second` must hold the standard deviation that is shared."""
        weights = self._evaluated([*chain(*terms(self.family, self.is_pooled).information_roots)])
        if self.family == "negbin":
            exact, rough = self._evaluated(_size_curvature())[0, 0].sum(), weights[-1, 0] @ weights[-1, 0]
            weights[-1] *= math.sqrt(exact / rough) if exact > 0 < rough else 1
        root = self._chained(weights / self.second if self.is_pooled else weights)[0]
        return np.reshape(root, (-1, root.shape[-1]))


@cache
def _size_curvature() -> tuple[Node, ...]:
    """The observed information about a negative binomial's size."""
    return jacobian(terms("negbin").gradient[1:], [SECOND])


def information_in(parts: Sequence[Observations], cost: float) -> Information:
    """At the first set of values."""
    root = np.concatenate([part.information_root() for part in parts])
    is_dispersion = np.zeros(root.shape[1], dtype=bool)
    if not all(part.is_pooled for part in parts):
        moves = np.array([(part.sensitivities[:, 0] != 0).any(axis=1) for part in parts])
        is_binomial = np.array([part.family in _BINOMIAL for part in parts])
        is_dispersion = moves[:, 1].any(axis=0) & ~moves[:, 0].any(axis=0) & ~moves[is_binomial, 1].any(axis=0)
    return Information(cost, root, is_dispersion, any(part.is_pooled and len(part.measured) for part in parts))


class ObservationWorkspace(Workspace):
    """For a problem that works out its observations' arguments in NumPy. `observations` are those of the last run."""

    observations: Sequence[Observations] = ()

    @abstractmethod
    def observe(self, values: Array, step_limit: int | None) -> Sequence[Observations]: ...

    def run(self, count: int, step_limit: int | None = None) -> None:
        self.table[:count] = 0
        with np.errstate(all="ignore"):
            self.observations = self.observe(self.values[:count], step_limit)
            for part in self.observations:
                part.add_to(self)
        self.cost[:count][~np.isfinite(self.table[:count]).all(axis=1)] = np.inf


class ObservationLikelihood(LogDensity[ObservationWorkspace]):
    def information(self, values: Array) -> Information:
        work = self.workspace(1, True)
        cost = self.finite_cost(work, values)
        return information_in(work.observations, cost)
