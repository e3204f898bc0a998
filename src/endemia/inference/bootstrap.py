"""The parametric bootstrap: data are simulated from the fitted model, and fitted again."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.inference.intervals import Percentiles
from endemia.inference.maximum_likelihood import Optimum, quantile
from endemia.inference.multistart import LocalSearch, Searches
from endemia.progress import Progress
from endemia.results import Array
from endemia.workers import Workers

DRAWS = 1000
_PER_PIECE = 50
_REACH, _GRID = 5, 101  # for a dispersion: in its logarithm, and in points


def bootstrapped(optimum: Optimum, draws: int, seed: int, workers: Workers) -> Percentiles:
    transform, task = optimum.transform, _Refit(optimum.nearby, optimum.point, seed)
    pieces = [(first, min(_PER_PIECE, draws - first)) for first in range(0, draws, _PER_PIECE)]
    found: list[Searches] = []
    with Progress() as progress:
        for ends in workers.each(task, pieces):
            found.append(ends)
            progress(f"Bootstrap: {min(len(found) * _PER_PIECE, draws):,} of {draws:,} refits")
    ends = Searches.joined(found)
    is_good, problems = np.isfinite(ends.costs), []
    if is_good.sum() < 0.5 * draws:
        hint = "Use --intervals profile, which needs no made-up data."
        raise ComputationError("E405", "most of the bootstrap's refits could not be run", hint)
    if (bad := int((~is_good | ~ends.converged).sum())) > 0.02 * draws:
        message = f"{bad} of {draws} bootstrap refits failed or did not settle, so the intervals are only rough."
        problems.append(Diagnostic(Code.REFITS_FAILED, message))
    # Simulated data have exactly the fitted dispersion. Stretched so, a linear model gets Student's intervals.
    stretch = optimum.quantile / quantile(0.975) * math.sqrt(optimum.inflation)
    points = transform.clipped(optimum.point + stretch * (ends.points[is_good] - optimum.point))
    for at in np.flatnonzero(optimum.is_dispersion).tolist():
        points[:, at] = _for_a_dispersion(optimum, at, ends.points[is_good, at])
    return Percentiles(optimum, transform.values(points), "bootstrap", problems)


def _for_a_dispersion(optimum: Optimum, at: int, draws: Array) -> Array:
    """A fitted dispersion is too small and each refit's smaller again, so percentiles would double the bias.

    The draws are reflected about the estimate instead, on the scale where the information is the same everywhere.
    That is exact for a standard deviation, but fails where many draws have run into a bound.
    """
    transform, estimate = optimum.transform, optimum.point[at]
    low, high = max(transform.low[at], estimate - _REACH), min(transform.high[at], estimate + _REACH)
    if np.mean((draws <= low + 1e-6) | (draws >= high - 1e-6)) > 0.02:
        return _bias_corrected(draws, estimate)
    points = np.tile(optimum.point, (_GRID, 1))
    points[:, at] = grid = np.linspace(low, high, _GRID)
    density = np.sqrt(np.nan_to_num(optimum.density.derivatives(points)[2][:, at, at], posinf=0))
    even = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.asarray(np.interp(2 * np.interp(estimate, grid, even) - np.interp(draws, grid, even), even, grid))


def _bias_corrected(draws: Array, estimate: float) -> Array:
    """Efron's correction."""
    from scipy.special import ndtr, ndtri

    levels = (draws.argsort().argsort() + 0.5) / len(draws)
    below = (np.mean(draws < estimate - 1e-6) + np.mean(draws <= estimate + 1e-6)) / 2
    return np.asarray(np.quantile(draws, ndtr(ndtri(levels) + 2 * ndtri(np.clip(below, 0.1, 0.9)))))


@dataclass(frozen=True)
class _Refit:
    search: LocalSearch
    point: Array
    seed: int

    def __call__(self, piece: tuple[int, int]) -> Searches:
        (first, count), density = piece, self.search.density
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(first,)))
        replicated = density.replicated(density.transform.values(self.point), count, random)
        return self.search(np.tile(self.point, (count, 1)), replicated=replicated)
