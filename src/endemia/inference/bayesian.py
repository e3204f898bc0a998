"""Bayesian inference: priors, the posterior (a log density with priors added), and draws from it by MCMC."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.extras import needed
from endemia.inference.density import Density, Information, LogDensity, Workspace
from endemia.inference.intervals import Percentiles
from endemia.inference.maximum_likelihood import Optimum
from endemia.ir.graph import in_order
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.system import system_of
from endemia.progress import Progress
from endemia.prose import listed, percent
from endemia.results import Array, Mask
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
_GOOD_R_HAT, _GOOD_SAMPLE = 1.01, 400
_FIRST_STEPS, _MOST_STEPS = 1000, 16_000
_MOST_FAILED = 0.01
_MOST_KEPT = 1000  # of each walker's steps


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
        if (line := declared.get(name)) is None:
            if not math.isfinite(high - low):
                hint = f"Give it finite bounds, or add a line such as: prior {name} ~ lognormal(1, 0.5)"
                raise InputError("E305", f"a Bayesian fit needs a prior for '{name}'", hint)
            found.append(Prior("uniform", low, high))
            continue
        args = [lower(arg, system_of(model).setup(names), model) for arg in line.args]
        if any(part.op == "parameter" for part in in_order(args)):
            hint = "Write it with numbers, and parameters that are not estimated."
            raise InputError("E305", f"the prior of '{name}' depends on an estimate", hint, line.span)
        a, b = (*map(float, evaluate(args, {})), math.nan)[:2]
        prior = Prior(line.distribution, a, b)
        with np.errstate(all="ignore"):
            share = prior.distribution.cdf(high) - prior.distribution.cdf(low)
        if not share > 1e-6:
            fault = "has arguments out of range" if math.isnan(share) else "lies outside its bounds"
            hint = f"Write {_FORMS[line.distribution]}, and check the bounds."
            raise InputError("E305", f"the prior of '{name}' {fault}", hint, line.span)
        found.append(prior)
    return found


def sample_posterior(optimum: Optimum, priors: Sequence[Prior], steps: int | None, seed: int) -> "Chains":
    """By emcee, half of whose walkers move at once, which fills the SIMD lanes.

    The first half of the steps is dropped. Unless `steps` is given, they are doubled until the checks are good.
    """
    emcee, transform, names = needed("emcee", "bayes", "a Bayesian fit"), optimum.transform, optimum.density.names
    posterior, random = Posterior(optimum.density, priors), np.random.default_rng(seed)
    tally = np.zeros(2)  # the proposals within the priors that have no likelihood, and all of those within

    def density(points: Array) -> Array:
        found = posterior.log_density(points, optimum.nearby.step_limit)
        is_inside = posterior.transform.contains(points)
        tally[:] += np.sum(is_inside & ~np.isfinite(found)), is_inside.sum()
        return found

    walkers = max(32, 4 * len(names))
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1), 0.05), (emcee.moves.StretchMove(), 0.15)]
    sampler = emcee.EnsembleSampler(walkers, len(names), density, moves=moves, vectorize=True)
    generator = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(_first_walkers(optimum, posterior, walkers, random), random_state=generator)
    total, history = 2 * (steps or _FIRST_STEPS), list[Array]()
    with Progress() as progress:
        while True:
            more = total - len(history)
            for moved in sampler.sample(state, iterations=more, store=False, skip_initial_state_check=True):
                history.append((state := moved).coords.copy())
                progress(f"Sampling: step {len(history):,} of {total:,}")
            kept = history[total // 2 :: math.ceil(total / 2 / _MOST_KEPT)]
            chains = transform.values(np.stack(kept, axis=1))
            checks = _checks(names, chains)
            if steps or total >= 2 * _MOST_STEPS or not _is_poor(checks).any():
                return Chains(optimum, posterior, chains, checks, tally[0] / max(tally[1], 1))
            total *= 2


class Chains(Percentiles):
    """Credible intervals, with the diagnostics of convergence."""

    def __init__(self, optimum: Optimum, posterior: Posterior, chains: Array, checks: Array, failed: float) -> None:
        """`chains` is walkers by steps by estimates, and `checks` is R-hat and the effective sample size of each.

        `failed` is the share of the proposals at which the model could not be run.
        """
        names, self.chains = optimum.density.names, chains
        ranges = posterior.prior_quantiles(np.array([[0.025], [0.975]])).T.tolist()
        self.diagnostics = {
            name: {"r_hat": r_hat, "effective_sample_size": size, "prior_interval": ends}
            for name, (r_hat, size), ends in zip(names, checks.tolist(), ranges, strict=True)
        }
        problems = []
        if (is_poor := _is_poor(checks)).any():
            message = (
                f"The sampler has not converged for {listed(np.array(names)[is_poor])} (R-hat up to "
                f"{checks[:, 0].max():.3f}, effective sample size down to {checks[:, 1].min():.0f}), so do not trust "
                "the intervals. Ask for more steps with --draws, narrow the priors, or estimate fewer values."
            )
            problems.append(Diagnostic(Code.SAMPLER_NOT_CONVERGED, message))
        if failed > _MOST_FAILED:
            message = (
                f"The model could not be run, or had no likelihood, at {percent(failed)} of the sampler's proposals, "
                "so the posterior leaves out such values. Narrow the priors or the bounds to where it has a meaning."
            )
            problems.append(Diagnostic(Code.PROPOSALS_FAILED, message))
        super().__init__(optimum, chains.transpose(1, 0, 2).reshape(-1, len(names)), "posterior", problems)


def as_arviz(names: Sequence[str], chains: Array, **others: dict[str, Array]) -> Any:
    arviz = needed("arviz", "bayes", "a Bayesian fit")
    groups = {"posterior": dict(zip(names, np.moveaxis(chains, -1, 0), strict=True)), **others}
    with warnings.catch_warnings(action="ignore"):
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _checks(names: Sequence[str], chains: Array) -> Array:
    arviz, data = needed("arviz", "bayes", "a Bayesian fit"), as_arviz(names, chains)
    with warnings.catch_warnings(action="ignore"):
        tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))  # the default differs between ArviZ 0 and 1
        tables = arviz.rhat(data), arviz.ess(data, method="bulk"), tail
    found = np.array([[float(table[name]) for table in tables] for name in names])
    return np.column_stack([found[:, 0], found[:, 1:].min(axis=1)])


def _is_poor(checks: Array) -> Mask:
    return ~((checks[:, 0] <= _GOOD_R_HAT) & (checks[:, 1] >= _GOOD_SAMPLE))


def _first_walkers(optimum: Optimum, posterior: Posterior, count: int, random: np.random.Generator) -> Array:
    """Around the posterior's mode, which is sought from the best fit and from the best of some draws of the prior."""
    from scipy.optimize import minimize

    transform, size, step_limit = optimum.transform, len(optimum.point), optimum.nearby.step_limit
    density = partial(posterior.log_density, step_limit=step_limit)
    drawn = transform.points(posterior.prior_quantiles(random.uniform(0.001, 0.999, (512, size))))
    low, high = transform.points(posterior.prior_quantiles(np.array([[1e-9], [1 - 1e-9]])))
    low, high = np.maximum(low, transform.low + 1e-6), np.minimum(high, transform.high - 1e-6)

    def descent(point: Array) -> tuple[float, Array]:
        # A seed's draws hang on every digit of the mode, and L-BFGS's last digits on the priors' constant factors.
        points = np.vstack([point, point + 1e-7 * np.eye(size)])
        values, found = transform.scale * np.sinh(points), np.log(np.cosh(points)).sum(axis=1)
        with np.errstate(all="ignore"):
            for prior, column in zip(posterior.priors, values.T, strict=True):
                found = found + prior.distribution.logpdf(column)
            found = np.fmax(found - optimum.density.costs(values, step_limit), -1e30)
        return -found[0], (found[0] - found[1:]) / 1e-7

    starts = np.clip(optimum.point, low, high), drawn[density(drawn).argmax()]
    modes = [minimize(descent, start, jac=True, bounds=np.column_stack([low, high])) for start in starts]
    mode = min(modes, key=lambda found: found.fun).x
    information = np.nan_to_num(optimum.density.derivatives(mode[None])[2][0]).T
    precisions, axes = np.linalg.eigh(information + np.diag(1 / drawn.var(axis=0)))
    steps = random.standard_normal((count, size)) / np.sqrt(np.maximum(precisions, 1e-2)) @ axes.T
    # A walker that starts far down a slope can stay there for the whole run, so each is drawn in until it is plausible.
    peak = density(mode[None])[0]
    for _ in range(60):
        steps[~(density(mode + steps) > peak - 2 * size - 4)] *= -0.7
    return np.asarray(mode + steps)
