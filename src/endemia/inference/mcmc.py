"""Draws from the posterior, by emcee. Half of its walkers move at once, which fills the SIMD lanes."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.extras import needed
from endemia.inference.intervals import Drawn
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.priors import prior_quantiles
from endemia.progress import Progress
from endemia.prose import listed, percent
from endemia.results import Array, Mask

_GOOD_R_HAT, _GOOD_SAMPLE = 1.01, 400
_FIRST_STEPS, _MOST_STEPS = 1000, 16_000
_MOST_FAILED = 0.01
_MOST_KEPT = 1000  # of each walker's steps


class Posterior(Drawn):
    def __init__(self, optimum: Optimum, chains: Array, laws: Sequence[Any], checks: Array, failed: float) -> None:
        """`chains` is walkers by steps by estimates, and `checks` is R-hat and the effective sample size of each.

        `failed` is the share of the proposals at which the model could not be run.
        """
        names = optimum.objective.names
        self.chains = chains
        ranges = prior_quantiles(laws, optimum.space.limits, np.array([[0.025], [0.975]])).T.tolist()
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

    def to_arviz(self) -> Any:
        objective = self.optimum.objective
        observed = {
            series.name: row[~np.isnan(row)] for series, row in zip(objective.series, objective.measured, strict=True)
        }
        return _as_arviz(objective.names, self.chains, observed_data=observed)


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


def sampled(optimum: Optimum, laws: Sequence[Any], steps: int | None, seed: int) -> Posterior:
    """The first half of the steps is dropped. Unless `steps` is given, they are doubled until the checks are good."""
    emcee, space, names = needed("emcee", "bayes", "a Bayesian fit"), optimum.space, optimum.objective.names
    tally = np.zeros(2)
    density, random = partial(_log_density, optimum, laws, tally=tally), np.random.default_rng(seed)
    walkers = max(32, 4 * len(names))
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1), 0.05), (emcee.moves.StretchMove(), 0.15)]
    sampler = emcee.EnsembleSampler(walkers, len(names), density, moves=moves, vectorize=True)
    generator = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(_first_walkers(optimum, laws, walkers, random), random_state=generator)
    total, history = 2 * (steps or _FIRST_STEPS), list[Array]()
    with Progress() as progress:
        while True:
            more = total - len(history)
            for moved in sampler.sample(state, iterations=more, store=False, skip_initial_state_check=True):
                history.append((state := moved).coords.copy())
                progress(f"Sampling: step {len(history):,} of {total:,}")
            kept = history[total // 2 :: math.ceil(total / 2 / _MOST_KEPT)]
            chains = space.values(np.stack(kept, axis=1))
            checks = _checks(names, chains)
            if steps or total >= 2 * _MOST_STEPS or not _is_poor(checks).any():
                return Posterior(optimum, chains, laws, checks, tally[0] / max(tally[1], 1))
            total *= 2


def _log_density(optimum: Optimum, laws: Sequence[Any], points: Array, tally: Array | None = None) -> Array:
    """A shared standard deviation has the prior 1/sd. Integrating it out gives the same cost as maximising over it.

    `tally` counts the points within the priors that have no likelihood, and all of those within.
    """
    space = optimum.space
    is_inside = ((points > space.low) & (points < space.high)).all(axis=1)
    points = np.clip(points, space.low, space.high)
    values = space.scale * np.sinh(points)
    with np.errstate(all="ignore"):
        found = sum(
            (law.logpdf(column) for law, column in zip(laws, values.T, strict=True)),
            np.log(np.cosh(points)).sum(axis=1),
        )
    is_inside &= np.isfinite(found)
    # The sizes stay the same from call to call, so that the memory is reused.
    costs = optimum.objective.costs(np.where(is_inside[:, None], values, optimum.values), optimum.descend.patience)
    if tally is not None:
        tally += np.sum(is_inside & ~np.isfinite(costs)), is_inside.sum()
    return np.where(is_inside, found - costs, -np.inf)


def _first_walkers(optimum: Optimum, laws: Sequence[Any], count: int, random: np.random.Generator) -> Array:
    """Around the posterior's mode, which is sought from the best fit and from the best of some draws of the prior."""
    from scipy.optimize import minimize

    space, size, density = optimum.space, len(laws), partial(_log_density, optimum, laws)
    drawn = space.points(prior_quantiles(laws, space.limits, random.uniform(0.001, 0.999, (512, size))))
    low, high = space.points(prior_quantiles(laws, space.limits, np.array([[1e-9], [1 - 1e-9]])))
    low, high = np.maximum(low, space.low + 1e-6), np.minimum(high, space.high - 1e-6)

    def descent(point: Array) -> tuple[float, Array]:
        found = np.maximum(density(np.vstack([point, point + 1e-7 * np.eye(size)])), -1e30)
        return -found[0], (found[0] - found[1:]) / 1e-7

    starts = np.clip(optimum.point, low, high), drawn[density(drawn).argmax()]
    modes = [minimize(descent, start, jac=True, bounds=np.column_stack([low, high])) for start in starts]
    mode = min(modes, key=lambda found: found.fun).x
    stretch, table = space.stretch(mode), optimum.objective.at(space.values(mode)).table[0]
    information = np.nan_to_num(table[1 + size :].reshape(size, size)) * stretch * stretch[:, None]
    precisions, axes = np.linalg.eigh(information + np.diag(1 / drawn.var(axis=0)))
    steps = random.standard_normal((count, size)) / np.sqrt(np.maximum(precisions, 1e-2)) @ axes.T
    # A walker that starts far down a slope can stay there for the whole run, so each is drawn in until it is plausible.
    peak = density(mode[None])[0]
    for _ in range(60):
        steps[~(density(mode + steps) > peak - 2 * size - 4)] *= -0.7
    return np.asarray(mode + steps)
