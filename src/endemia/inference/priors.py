"""A model's priors as SciPy distributions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from endemia.errors import InputError
from endemia.ir.graph import in_order
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.statements import Prior
from endemia.model.system import system_of
from endemia.results import Array

_FORMS = {
    "normal": "normal(MEAN, SD)",
    "lognormal": "lognormal(MEDIAN, SD of the logarithm)",
    "uniform": "uniform(LOW, HIGH)",
    "gamma": "gamma(SHAPE, RATE)",
    "beta": "beta(A, B)",
    "exponential": "exponential(RATE)",
}


def priors_of(model: Model, names: Sequence[str], limits: Array) -> list[Any]:
    """One for each name. With none declared, a value is uniform between its bounds."""
    from scipy import stats

    declared, found = {prior.name: prior for prior in model.priors}, []
    for name, (low, high) in zip(names, limits.tolist(), strict=True):
        if name in declared:
            found.append(_distribution(model, declared[name], names, low, high))
        elif math.isfinite(high - low):
            found.append(stats.uniform(low, high - low))
        else:
            hint = f"Give it finite bounds, or add a line such as: prior {name} ~ lognormal(1, 0.5)"
            raise InputError("E305", f"a Bayesian fit needs a prior for '{name}'", hint)
    return found


def _distribution(model: Model, prior: Prior, names: Sequence[str], low: float, high: float) -> Any:
    from scipy import stats

    setup = system_of(model).setup(names)
    args = [lower(arg, setup, model) for arg in prior.args]
    if any(part.op == "parameter" for part in in_order(args)):
        hint = "Write it with numbers, and parameters that are not estimated."
        raise InputError("E305", f"the prior of '{prior.name}' depends on an estimate", hint, prior.span)
    a, b = (*map(float, evaluate(args, {})), math.nan)[:2]
    forms = {
        "normal": lambda: stats.norm(a, b),
        "lognormal": lambda: stats.lognorm(b, scale=a),
        "uniform": lambda: stats.uniform(a, b - a),
        "gamma": lambda: stats.gamma(a, scale=1 / b if b else 0),
        "beta": lambda: stats.beta(a, b),
        "exponential": lambda: stats.expon(scale=1 / a if a else 0),
    }
    with np.errstate(all="ignore"):
        law = forms[prior.distribution]()
        share = law.cdf(high) - law.cdf(low)
    if not share > 1e-6:
        fault = "has arguments out of range" if math.isnan(share) else "lies outside its bounds"
        hint = f"Write {_FORMS[prior.distribution]}, and check the bounds."
        raise InputError("E305", f"the prior of '{prior.name}' {fault}", hint, prior.span)
    return law


def prior_quantiles(laws: Sequence[Any], limits: Array, levels: Array) -> Array:
    """Of the priors as cut at the bounds. The last axis of `levels` is the estimates, or is of length 1."""
    levels = np.broadcast_to(levels, (*levels.shape[:-1], len(laws)))
    ends = [law.cdf(bounds) for law, bounds in zip(laws, limits, strict=True)]
    columns = [laws[at].ppf(low + (high - low) * levels[..., at]) for at, (low, high) in enumerate(ends)]
    return np.stack(columns, axis=-1)
