"""Bootstrap intervals: data are made up from the fitted model, and fitted again."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.inference.families import drawn, standardised
from endemia.inference.intervals import Drawn
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.multistart import Descent, Ends
from endemia.progress import Progress
from endemia.results import Array
from endemia.workers import Workers

DRAWS = 1000
_PER_PIECE = 50
_REACH, _GRID = 5, 101  # for a spread: in its logarithm, and in points


def bootstrapped(optimum: Optimum, draws: int, seed: int, workers: Workers) -> Drawn:
    objective, space = optimum.objective, optimum.space
    errors = [
        standardised(series.distribution, objective.measured[k], *optimum.found[:, k].T)[objective.present[k]]
        for k, series in enumerate(objective.series)
    ]
    task = _Refit(optimum.descend, optimum.point, optimum.found, errors, seed)
    pieces = [(first, min(_PER_PIECE, draws - first)) for first in range(0, draws, _PER_PIECE)]
    found: list[Ends] = []
    with Progress() as progress:
        for ends in workers.each(task, pieces):
            found.append(ends)
            progress(f"Bootstrap: {min(len(found) * _PER_PIECE, draws):,} of {draws:,} refits")
    ends = Ends.joined(found)
    is_good, problems = np.isfinite(ends.costs), []
    if is_good.sum() < 0.5 * draws:
        hint = "Use --intervals profile, which needs no made-up data."
        raise ComputationError("E405", "most of the bootstrap's refits could not be run", hint)
    if (bad := int((~is_good | ~ends.is_settled).sum())) > 0.02 * draws:
        message = f"{bad} of {draws} bootstrap refits failed or did not settle, so the intervals are only rough."
        problems.append(Diagnostic(Code.REFITS_FAILED, message))
    # Made-up data have exactly the fitted scatter. Stretched so, a linear model gets Student's intervals.
    stretch = optimum.uncertainty.quantile / 1.959963984540054 * math.sqrt(optimum.inflation)
    points = np.clip(optimum.point + stretch * (ends.points[is_good] - optimum.point), space.low, space.high)
    for at in np.flatnonzero(optimum.is_spread).tolist():
        points[:, at] = _for_a_spread(optimum, at, ends.points[is_good, at])
    return Drawn(optimum, space.values(points), "bootstrap", problems)


def _for_a_spread(optimum: Optimum, at: int, draws: Array) -> Array:
    """A fitted scatter is too small and each refit's smaller again, so percentiles would double the bias.

    The draws are reflected about the estimate instead, on the scale where the information is the same everywhere.
    That is exact for a standard deviation, but fails where many draws have run into a bound.
    """
    space, estimate, size = optimum.space, optimum.point[at], len(optimum.point)
    low, high = max(space.low[at], estimate - _REACH), min(space.high[at], estimate + _REACH)
    if np.mean((draws <= low + 1e-6) | (draws >= high - 1e-6)) > 0.02:
        return _bias_corrected(draws, estimate)
    points = np.tile(optimum.point, (_GRID, 1))
    points[:, at] = grid = np.linspace(low, high, _GRID)
    scores = optimum.objective.scores(_GRID, True)
    scores.prediction.values[:] = space.values(points)
    scores.run(_GRID)
    information = np.nan_to_num(scores.table[:_GRID, 1 + size + at * (size + 1)], posinf=0)
    density = np.sqrt(information) * space.stretch(points)[:, at]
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
    descend: Descent
    point: Array
    found: Array
    errors: list[Array]
    seed: int

    def __call__(self, piece: tuple[int, int]) -> Ends:
        (first, count), objective = piece, self.descend.objective
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(first,)))
        measured = np.full((count, *objective.measured.shape), np.nan)
        for k, (series, rows, errors) in enumerate(zip(objective.series, objective.present, self.errors, strict=True)):
            centre, spread = np.broadcast_to(self.found[rows, k].T[:, None], (2, count, rows.sum()))
            if series.is_pooled and len(errors):
                # Least squares supposes no shape for the errors, so they are drawn from the residuals themselves.
                noise = spread * random.choice(errors, centre.shape) * random.choice([-1, 1], centre.shape)
                values = centre * np.exp(noise) if series.distribution == "lognormal" else centre + noise
            else:
                values = drawn(series.distribution, centre, spread, random)
            measured[:, k, rows] = values
        return self.descend(np.tile(self.point, (count, 1)), measured=measured)
