"""Priors, and the posterior: a log density with priors added."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from endemia.errors import EndemiaError, InputError
from endemia.inference.density import Density, Information, LogDensity, Workspace
from endemia.ir.graph import in_order
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.statements import Prior as PriorLine
from endemia.model.system import system_of
from endemia.results import Array
from endemia.systems.integration.runs import Batch

_FORMS = {
    "normal": "normal(MEAN, SD)",
    "lognormal": "lognormal(MEDIAN, SD of the logarithm)",
    "uniform": "uniform(LOW, HIGH)",
    "gamma": "gamma(SHAPE, RATE)",
    "beta": "beta(A, B)",
    "exponential": "exponential(RATE)",
}
_POSITIVE, _REAL = (0.0, math.inf), (-math.inf, math.inf)


class _Kernel(NamedTuple):
    """A density x^power (1 - x)^other_power exp(-rate x), times a curve in x or in its logarithm."""

    support: tuple[float, float]
    power: float = 0.0
    other_power: float = 0.0
    rate: float = 0.0
    curve: str | None = None  # normal, laplace or cauchy
    location: float = 0.0
    scale: float = 1.0
    is_logged: bool = False


@dataclass(frozen=True)
class Prior:
    """The families of `_FORMS`, with those arguments; and laplace, cauchy, loglaplace, loguniform and rayleigh."""

    family: str
    a: float
    b: float = math.nan
    is_of_logarithm: bool = False  # a lognormal or loglaplace that is taken as the density of the logarithm

    @cached_property
    def _kernel(self) -> _Kernel:
        a, b = self.a, self.b
        match self.family:
            case "uniform" | "loguniform":
                return _Kernel((a, b), power=-(self.family == "loguniform"))
            case "gamma":
                return _Kernel(_POSITIVE, power=a - 1, rate=b)
            case "exponential":
                return _Kernel(_POSITIVE, rate=a)
            case "beta":
                return _Kernel((0, 1), power=a - 1, other_power=b - 1)
            case "rayleigh":
                return _Kernel(_POSITIVE, power=1, curve="normal", scale=a)
            case "lognormal" | "loglaplace":
                curve, power = self.family.removeprefix("log"), self.is_of_logarithm - 1
                return _Kernel(_POSITIVE, power, curve=curve, location=math.log(a), scale=b, is_logged=True)
        return _Kernel(_REAL, curve=self.family, location=a, scale=b)

    @property
    def support(self) -> tuple[float, float]:
        return self._kernel.support

    @cached_property
    def distribution(self) -> Any:
        """SciPy's, for quantiles. Its density has no derivatives, is slow, and for some families underflows."""
        from scipy import stats

        a, b = self.a, self.b
        return {
            "normal": lambda: stats.norm(a, b),
            "lognormal": lambda: stats.lognorm(b, scale=a),
            "uniform": lambda: stats.uniform(a, b - a),
            "gamma": lambda: stats.gamma(a, scale=1 / b if b else 0),
            "beta": lambda: stats.beta(a, b),
            "exponential": lambda: stats.expon(scale=1 / a if a else 0),
            "laplace": lambda: stats.laplace(a, b),
            "cauchy": lambda: stats.cauchy(a, b),
            "loglaplace": lambda: stats.loglaplace(1 / b, scale=a),
            "loguniform": lambda: stats.loguniform(a, b),
            "rayleigh": lambda: stats.rayleigh(scale=a),
        }[self.family]()

    def derivatives(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Within the support: the cost, its gradient, a curvature to step by, and the information."""
        kernel = self._kernel
        cost, gradient, information = kernel.rate * x, np.full_like(x, kernel.rate), np.zeros_like(x)
        for power, base, sign in ((kernel.power, x, 1), (kernel.other_power, 1 - x, -1)):
            if power:
                cost, gradient = cost - power * np.log(base), gradient - sign * power / base
                information = information + max(power, 0) / base**2
        if kernel.curve is None:
            return cost, gradient, information, information
        z = ((np.log(x) if kernel.is_logged else x) - kernel.location) / kernel.scale
        dz = (1 / x if kernel.is_logged else 1) / kernel.scale
        # The derivative of the curve's cost is z times this weight.
        if kernel.curve == "laplace":
            own, pull, weight, sharpness = np.abs(z), np.sign(z), 1 / np.maximum(np.abs(z), 1e-8), 1.0
        elif kernel.curve == "cauchy":
            own, pull, weight, sharpness = np.log1p(z**2), 2 * z / (1 + z**2), 2 / (1 + z**2), 0.5
        else:
            own, pull, weight, sharpness = z**2 / 2, z, np.ones_like(z), 1.0
        return cost + own, gradient + pull * dz, information + weight * dz**2, information + sharpness * dz**2


class Posterior(LogDensity[Workspace]):
    """A likelihood times a prior for each estimate. Its bounds are narrowed to the priors' supports."""

    def __init__(self, likelihood: Density, priors: Sequence[Prior]) -> None:
        transform = likelihood.transform.within(np.array([prior.support for prior in priors]))
        super().__init__(likelihood.names, transform, likelihood.count)
        self.likelihood, self.priors = likelihood, tuple(priors)
        self.batch_size, self.is_quick = likelihood.batch_size, likelihood.is_quick
        self.informative = {at: prior for at, prior in enumerate(priors) if prior.family != "uniform"}

    def new_workspace(self, size: int, with_gradient: bool) -> Workspace:
        return _WithPriors(self.likelihood.new_workspace(size, with_gradient), with_gradient, self.informative)

    def information(self, values: Array) -> Information:
        found, rows = self.likelihood.information(values), np.zeros((len(self.informative), len(values)))
        cost = self.finite_cost(self.workspace(1, False), values) if self.informative else found.cost
        for row, (at, prior) in zip(rows, self.informative.items(), strict=True):
            row[at] = math.sqrt(prior.derivatives(values[at : at + 1])[3][0])
        return replace(found, cost=cost, root=np.vstack([found.root, rows]))

    def prior_quantiles(self, levels: Array) -> Array:
        """Of the priors as cut at the bounds. The last axis of `levels` is the estimates, or is of length 1."""
        levels, columns = np.broadcast_to(levels, (*levels.shape[:-1], len(self.priors))), []
        for at, prior in enumerate(self.priors):
            low, high = prior.distribution.cdf(self.likelihood.transform.limits[at])
            columns.append(prior.distribution.ppf(low + (high - low) * levels[..., at]))
        return np.stack(columns, axis=-1)


class _WithPriors(Workspace):
    def __init__(self, likelihood: Workspace, with_gradient: bool, priors: dict[int, Prior]) -> None:
        super().__init__(likelihood.values, with_gradient)
        self._likelihood, self._priors, self._with_gradient = likelihood, priors, with_gradient

    def run(self, count: int, step_limit: int | None = None) -> None:
        self._likelihood.run(count, step_limit)
        self.table[:count] = self._likelihood.table[:count]
        with np.errstate(all="ignore"):
            for at, prior in self._priors.items():
                cost, gradient, curvature, _ = prior.derivatives(self.values[:count, at])
                self.cost[:count] += cost
                if self._with_gradient:
                    self.gradient[:count, at] += gradient
                    self.curvature[:count, at, at] += curvature
        self.cost[:count][~np.isfinite(self.table[:count]).all(axis=1)] = np.inf

    @property
    def batches(self) -> Sequence[Batch]:
        return self._likelihood.batches

    @property
    def failure(self) -> EndemiaError | None:
        return self._likelihood.failure


def priors_of(model: Model, names: Sequence[str], limits: Array) -> list[Prior]:
    """From a model's `prior` lines, one for each name. With none declared, a value is uniform between its bounds."""
    declared, found = {line.name: line for line in model.priors}, []
    for name, (low, high) in zip(names, limits.tolist(), strict=True):
        if name in declared:
            found.append(_declared(model, declared[name], names, low, high))
        elif math.isfinite(high - low):
            found.append(Prior("uniform", low, high))
        else:
            hint = f"Give it finite bounds, or add a line such as: prior {name} ~ lognormal(1, 0.5)"
            raise InputError("E305", f"a Bayesian fit needs a prior for '{name}'", hint)
    return found


def _declared(model: Model, line: PriorLine, names: Sequence[str], low: float, high: float) -> Prior:
    setup = system_of(model).setup(names)
    args = [lower(arg, setup, model) for arg in line.args]
    if any(part.op == "parameter" for part in in_order(args)):
        hint = "Write it with numbers, and parameters that are not estimated."
        raise InputError("E305", f"the prior of '{line.name}' depends on an estimate", hint, line.span)
    a, b = (*map(float, evaluate(args, {})), math.nan)[:2]
    prior = Prior(line.distribution, a, b)
    with np.errstate(all="ignore"):
        share = prior.distribution.cdf(high) - prior.distribution.cdf(low)
    if not share > 1e-6:
        fault = "has arguments out of range" if math.isnan(share) else "lies outside its bounds"
        hint = f"Write {_FORMS[line.distribution]}, and check the bounds."
        raise InputError("E305", f"the prior of '{line.name}' {fault}", hint, line.span)
    return prior
