"""The distributions that an observation can have."""

import math
from functools import cache, partial, reduce

import numpy as np

from endemia.ir.derivatives import jacobian
from endemia.ir.graph import ONE, ZERO, Node, constant, larger, node, select
from endemia.ir.interpreter import evaluate
from endemia.kernels.scoring import FIRST, MEASURED, SECOND, Terms
from endemia.results import Array

NOTHING = 1e-250  # stands in for a mean or a chance of zero, so that a search can still tell bad from worse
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
def terms(distribution: str, is_pooled: bool) -> Terms:
    """Without what depends on the measured value alone. An argument out of its range makes the cost NaN."""
    y, a, b, root = MEASURED, FIRST, SECOND, partial(node, "sqrt")
    mean = _floored(a)
    if distribution in ("normal", "lognormal"):
        is_logged, spread = distribution == "lognormal", ONE if is_pooled else b
        error = (_log(y / a) if is_logged else y - a) / spread
        cost = error * error * 0.5 + (ZERO if is_pooled else _log(b))
        roots = [(ONE / (spread * a if is_logged else spread), ZERO)]
        roots += [] if is_pooled else [(ZERO, constant(math.sqrt(2)) / b)]
    elif distribution == "poisson":
        cost, roots = mean - y * _log(mean), [(_unless_nothing(a, ONE / root(a)), ZERO)]
    elif distribution == "negbin":
        cost = (b + y) * _log1p(mean / b) - y * _log(mean) - _rising(y, b)
        # For the size, as if the count were normal. That guides a search; its standard error uses `size_curvature`.
        roots = [(_unless_nothing(a, ONE / root(a + a * a / b)), ZERO), (ZERO, mean / (b * (b + mean) * math.sqrt(2)))]
    else:
        chance, other = _floored(b), _floored(ONE - b)
        cost = -(_rising(y, a - y + 1) + y * _log((a - y + 1) * chance) + (a - y) * _log(other))
        cost = select(node("kink", b - (1 + 1e-9)), _log(ONE - b), cost)
        variance = a * b * (ONE - b)
        roots = [(b / root(variance), a / root(variance)), (b * b / (variance * math.sqrt(2)), ZERO)]
        roots = [(_unless_nothing(variance, first), _unless_nothing(variance, second)) for first, second in roots]
    return Terms(cost, jacobian([cost], [a, b]), tuple(roots), is_pooled)


def size_curvature(measured: Array, mean: Array, size: Array) -> Array:
    """The observed information about a negative binomial's size."""
    second = jacobian(terms("negbin", False).slopes[1:], [SECOND])
    return np.asarray(evaluate(second, {MEASURED: measured, FIRST: mean, SECOND: size})[0])


def log_density(distribution: str, measured: Array, first: Array, second: Array) -> Array:
    """In full, so that it can be compared between distributions."""
    from scipy.special import gammaln

    (cost,) = evaluate([terms(distribution, False).cost], {MEASURED: measured, FIRST: first, SECOND: second})
    if distribution in ("normal", "lognormal"):
        return np.asarray(-cost - math.log(2 * math.pi) / 2 - (np.log(measured) if distribution == "lognormal" else 0))
    return np.asarray(-cost - gammaln(measured + 1))


def centre(distribution: str, first: Array, second: Array) -> Array:
    """The mean, or for a lognormal the median."""
    return first * second if distribution == "binomial" else first


def standardised(distribution: str, measured: Array, first: Array, second: Array) -> Array:
    """Pearson residuals: in standard deviations from what is expected."""
    with np.errstate(all="ignore"):
        mean = centre(distribution, first, second)
        variance = {
            "poisson": mean,
            "negbin": mean + mean**2 / second,
            "binomial": mean * (1 - second),
        }.get(distribution, second**2)
        errors = np.log(measured / first) if distribution == "lognormal" else measured - mean
        return np.asarray(errors / np.sqrt(np.maximum(variance, NOTHING)))


def drawn(distribution: str, first: Array, second: Array, random: np.random.Generator) -> Array:
    """NaN where an argument is."""
    is_known = np.isfinite(first) & np.isfinite(second)
    a, b = (np.where(is_known, part, 1) for part in (first, second))
    if distribution in ("normal", "lognormal"):
        noise = b * random.standard_normal(a.shape)
        values = a * np.exp(noise) if distribution == "lognormal" else a + noise
    elif distribution == "binomial":
        values = random.binomial(np.round(np.clip(a, 0, 1e18)).astype(np.int64), np.clip(b, 0, 1))
    else:
        size = np.clip(b, 1e-12, 1e15)
        scatter = random.gamma(size, 1 / size) if distribution == "negbin" else 1
        values = random.poisson(np.clip(a * scatter, 0, 1e18))
    return np.where(is_known, values, np.nan)
