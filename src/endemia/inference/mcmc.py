"""MCMC: draws from the posterior, by emcee. Half of its walkers move at once, which fills the SIMD lanes."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.extras import needed
from endemia.inference.intervals import Percentiles
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.priors import Posterior, Prior
from endemia.progress import Progress
from endemia.prose import listed, percent
from endemia.results import Array, Mask

_GOOD_R_HAT, _GOOD_SAMPLE = 1.01, 400
_FIRST_STEPS, _MOST_STEPS = 1000, 16_000
_MOST_FAILED = 0.01
_MOST_KEPT = 1000  # of each walker's steps


def sample_posterior(optimum: Optimum, priors: Sequence[Prior], steps: int | None, seed: int) -> "Chains":
    """The first half of the steps is dropped. Unless `steps` is given, they are doubled until the checks are good."""
    emcee, transform, names = needed("emcee", "bayes", "a Bayesian fit"), optimum.transform, optimum.density.names
    posterior, random = Posterior(optimum.density, priors), np.random.default_rng(seed)
    tally = np.zeros(2)  # the proposals within the priors that have no likelihood, and all of those within

    def density(points: Array) -> Array:
        found, is_inside = (
            posterior.log_density(points, optimum.nearby.step_limit),
            posterior.transform.contains(points),
        )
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
        names = optimum.density.names
        self.chains = chains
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

    def to_arviz(self, observed: dict[str, Array]) -> Any:
        return _as_arviz(self.optimum.density.names, self.chains, observed_data=observed)


def _as_arviz(names: Sequence[str], chains: Array, **others: dict[str, Array]) -> Any:
    arviz = needed("arviz", "bayes", "a Bayesian fit")
    groups = {"posterior": dict(zip(names, np.moveaxis(chains, -1, 0), strict=True)), **others}
    with warnings.catch_warnings(action="ignore"):
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _checks(names: Sequence[str], chains: Array) -> Array:
    arviz, data = needed("arviz", "bayes", "a Bayesian fit"), _as_arviz(names, chains)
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
