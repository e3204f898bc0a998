"""95% intervals for the estimates and for what follows from them: Wald's, the bootstrap and profile likelihood."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.inference.maximum_likelihood import SAME_COST, LocalSearch, Optimum, Searches, quantile
from endemia.progress import Progress
from endemia.prose import listed
from endemia.results import Array, Mask
from endemia.workers import Workers

# Rows of values to rows of numbers, with NaN for one that does not exist there.
Quantity: TypeAlias = Callable[[Array], Array]
_SAMPLES = 4000
DRAWS, _PER_PIECE = 1000, 50  # refits of the bootstrap
_SPAN, _GRID = 5, 101  # for a dispersion: in its logarithm, and in points
# The rest are for profiles.
_TOLERANCE = 1e-4  # of the end of an interval, in standard errors
_NEAR_ENOUGH = 1e-3  # the same, for a search that is out of steps
_ROUNDS = 60
_FAR = 7  # on the transformed scale: about a thousandfold
_MOST_DIRECTIONS = 40
_MOST_STEPS, _RESTARTS = 20, 5  # of the search for the extreme of a derived number
_REACH = 2  # of each such search, on the transformed scale
_LEAST_CURVATURE = 0.25  # keeps a step in a flat direction finite
_MOST_TAKEOVERS = 3


def evenly(length: int, most: int) -> NDArray[np.int_]:
    """At most that many positions, from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).astype(int)


@dataclass(frozen=True)
class Limits:
    """An error is infinite, and the limits are NaN, for a number that the data leave free."""

    value: Array
    error: Array
    low: Array
    high: Array
    gradients: Array  # numbers by estimates
    is_decided: bool = True  # or else some interval is only known to be at least so wide


@dataclass(frozen=True)
class Band:
    """A curve with its pointwise 95% confidence limits, which are NaN where the data do not determine it."""

    times: Array
    value: Array
    low: Array
    high: Array


class Intervals:
    """Wald intervals, carried to other numbers by the delta method."""

    method = "wald"

    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.values = optimum, optimum.values
        self.reference = optimum  # by which to judge what the data determine
        self.better: Array | None = None  # a point that beats the optimum, if one turned up
        self.warnings: tuple[Diagnostic, ...] = ()

    @property
    def covariance(self) -> Array:
        return self.optimum.covariance.matrix

    def of_estimates(self) -> Limits:
        optimum = self.optimum
        found = self._wald(self.values, optimum.standard_errors, np.eye(len(self.values)))
        if optimum.is_dispersion.any():
            # A dispersion's likelihood is far more nearly symmetric in its logarithm.
            logged = optimum.is_dispersion & (found.value > 0)
            factor = np.exp(np.minimum((found.high - found.value) / np.where(logged, found.value, np.inf), 500))
            low, high = np.where(logged, [found.value / factor, found.value * factor], [found.low, found.high])
            return replace(found, low=low, high=high)
        return found

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        """`gradients` saves finding them by differences."""
        if gradients is None:
            value, gradients = self.optimum.transform.differences(quantity, self.values)
        else:
            value = quantity(self.values[None])[0]
        return self._wald(value, self.optimum.covariance.standard_error(gradients), gradients)

    def _wald(self, value: Array, error: Array, gradients: Array) -> Limits:
        half_width = np.where(np.isfinite(error), self.optimum.quantile * error, np.nan)
        return Limits(value, error, value - half_width, value + half_width, gradients)

    def samples(self, quantity: Quantity, gradients: Array, random: np.random.Generator) -> Array:
        """Rows of plausible numbers. Here they are linear in the estimates, or their logarithms are."""
        optimum, value = self.optimum, quantity(self.values[None])[0]
        steps = random.standard_normal((_SAMPLES, len(optimum.covariance.root))) @ optimum.covariance.root
        if optimum.degrees_of_freedom is not None:
            steps *= np.sqrt(optimum.degrees_of_freedom / random.chisquare(optimum.degrees_of_freedom, (_SAMPLES, 1)))
        changes, error = steps @ gradients.T, optimum.covariance.standard_error(gradients)
        with np.errstate(all="ignore"):
            is_logged = (value > 0) & (error < value)
            found = np.where(is_logged, value * np.exp(changes / value), value + changes)
        return np.where(np.isfinite(error), found, np.nan)


class Percentiles(Intervals):
    """Quantiles over draws of the estimates. A posterior's draws also cover what the data leave free."""

    def __init__(self, optimum: Optimum, draws: Array, method: str, warnings: Sequence[Diagnostic] = ()) -> None:
        super().__init__(optimum)
        self.draws, self.method, self.warnings = draws, method, tuple(warnings)
        if method == "posterior":
            self.values = np.median(draws, axis=0)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.draws.T))

    def of_estimates(self) -> Limits:
        return self._over(super().of_estimates(), self.draws)

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        draws = self.draws[evenly(len(self.draws), 200 if is_slow else 2000)]
        return self._over(super().of(quantity, gradients), quantity(draws))

    def _over(self, wald: Limits, numbers: Array) -> Limits:
        is_missing = np.isnan(numbers)
        is_known = (is_missing.mean(axis=0) < 0.025) & (~np.isinf(wald.error) | (self.method == "posterior"))
        numbers = np.clip(np.where(is_missing, wald.value, numbers), -1e150, 1e150)
        low, high = np.where(is_known, np.quantile(numbers, [0.025, 0.975], axis=0), np.nan)
        error = np.where(is_known, numbers.std(axis=0, ddof=1), np.inf)
        return replace(wald, error=error, low=low, high=np.where(high > 1e100, np.inf, high))

    def samples(self, quantity: Quantity, gradients: Array, random: np.random.Generator) -> Array:
        numbers = quantity(self.draws[evenly(len(self.draws), 2000)])
        is_free = np.isinf(self.optimum.covariance.standard_error(gradients)) & (self.method != "posterior")
        return np.tile(np.where(is_free, np.nan, numbers), (math.ceil(_SAMPLES / len(numbers)), 1))


class Widened(Intervals):
    """Wald intervals that are too narrow, each widened to take in that of another fit, whose errors are independent."""

    def __init__(self, optimum: Optimum, other: Intervals) -> None:
        super().__init__(optimum)
        self._other, self.reference, self.method, self.warnings = other, other.optimum, other.method, other.warnings
        self.better = other.better

    def of_estimates(self) -> Limits:
        return self._joined(super().of_estimates(), self._other.of_estimates())

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        return self._joined(super().of(quantity, gradients), self._other.of(quantity, None, is_slow))

    @staticmethod
    def _joined(own: Limits, other: Limits) -> Limits:
        low, high = np.minimum(own.low, other.low), np.maximum(own.high, other.high)
        return replace(own, low=low, high=high, gradients=other.gradients, is_decided=other.is_decided)


def bootstrapped(optimum: Optimum, draws: int, seed: int, workers: Workers) -> Percentiles:
    """The parametric bootstrap: data are simulated from the fitted model, and fitted again."""
    transform, task = optimum.transform, partial(_refit, optimum.nearby, optimum.point, seed)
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


def _refit(search: LocalSearch, point: Array, seed: int, piece: tuple[int, int]) -> Searches:
    (first, count), density = piece, search.density
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first,)))
    replicated = density.replicated(density.transform.values(point), count, random)
    return search(np.tile(point, (count, 1)), replicated=replicated)


def _for_a_dispersion(optimum: Optimum, at: int, draws: Array) -> Array:
    """A fitted dispersion is too small and each refit's smaller again, so percentiles would double the bias.

    The draws are reflected about the estimate instead, on the scale where the information is the same everywhere.
    That is exact for a standard deviation, but where many draws have run into a bound, Efron's correction is used.
    """
    from scipy.special import ndtr, ndtri

    transform, estimate = optimum.transform, optimum.point[at]
    low, high = max(transform.low[at], estimate - _SPAN), min(transform.high[at], estimate + _SPAN)
    if np.mean((draws <= low + 1e-6) | (draws >= high - 1e-6)) > 0.02:
        levels = (draws.argsort().argsort() + 0.5) / len(draws)
        below = (np.mean(draws < estimate - 1e-6) + np.mean(draws <= estimate + 1e-6)) / 2
        return np.asarray(np.quantile(draws, ndtr(ndtri(levels) + 2 * ndtri(np.clip(below, 0.1, 0.9)))))
    points = np.tile(optimum.point, (_GRID, 1))
    points[:, at] = grid = np.linspace(low, high, _GRID)
    density = np.sqrt(np.nan_to_num(optimum.density.derivatives(points)[2][:, at, at], posinf=0))
    even = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.asarray(np.interp(2 * np.interp(estimate, grid, even) - np.interp(draws, grid, even), even, grid))


@dataclass(frozen=True)
class Ranges:
    """The least and the greatest of some numbers, within the likelihood region."""

    low: Array
    high: Array
    highest_at: Array  # a point for each number
    is_decided: Mask  # False where the range is only known to be at least so wide
    points: Array  # all that were looked at


def profiled(optimum: Optimum, tolerance: float = _TOLERANCE) -> "ProfileLikelihood":
    """A profile can stumble on a better fit, which then takes over."""
    found = ProfileLikelihood(optimum, tolerance)
    for _ in range(_MOST_TAKEOVERS):
        if found.better is None:
            break
        further = LocalSearch(optimum.density)(found.better[None]).as_followers()
        found = ProfileLikelihood(found.optimum.with_searches(further), tolerance)
    return found


class ProfileLikelihood(Intervals):
    """The range of a number over all the values that fit about as well as the best.

    `is_decided` says for each estimate whether both ends of its interval were found.
    """

    method = "profile"

    def __init__(self, optimum: Optimum, tolerance: float = _TOLERANCE) -> None:
        super().__init__(optimum)
        self._tolerance, self._search = tolerance, replace(optimum.nearby, tolerance=tolerance / 100)
        self.is_decided = np.ones(len(self.values), dtype=bool)
        self._level = math.sqrt(2 * optimum.likelihood_drop())
        size, transform = len(self.values), optimum.transform
        self._errors = np.minimum(optimum.covariance.standard_error(np.diag(1 / transform.jacobian(optimum.point))), 1)
        self._pinned = np.tile(np.eye(size, dtype=bool), (2, 1))
        self._inside = [optimum.point[None]]
        with Progress() as progress:
            ends, self._is_open = self._ends(progress)
        reached = transform.values(ends)[self._pinned]
        self._low, self._high = np.where(self._is_open, transform.limits.T.ravel(), reached).reshape(2, size)

    def _heights(self, costs: Array) -> Array:
        """The signed root of the deviance, which is close to linear in the distance."""
        return np.asarray(np.sqrt(2 * np.maximum(costs - self.optimum.cost, 0)))

    def _ends(self, progress: Progress) -> tuple[Array, Mask]:
        """Each estimate is walked down and up, with the others refitted, until the fit is just too poor."""
        optimum, transform, pinned = self.optimum, self.optimum.transform, self._pinned
        signs = np.repeat([-1, 1], len(self.values))
        room = np.concatenate([optimum.point - transform.low, transform.high - optimum.point])
        bracket = _Bracket(self._level, self._tolerance, room, self._level * np.tile(self._errors, 2))
        inner, previous = np.tile(optimum.point, (2, len(pinned), 1))
        for done in range(_ROUNDS):
            if not (going := np.flatnonzero(bracket.is_going)).size:
                break
            progress(f"Profiles: {len(pinned) - len(going)} of {len(pinned)} ends found, after {done} rounds")
            moves = (bracket.trial - bracket.near) * signs
            ends = self._search.profile_step(inner[going], previous[going], pinned[going], moves[going])
            if ends.costs.min() < optimum.cost - SAME_COST:
                self.better = ends.points[ends.costs.argmin()]
            fits = bracket.update(going, self._heights(ends.costs))
            previous[going[fits]], inner[going[fits]] = inner[going[fits]], ends.points[fits]
            self._inside.append(ends.points[fits])
        # If the fit never got too poor, and the bound or runs that fail came first, nothing limits the estimate.
        is_open = ~bracket.is_found & np.isinf(bracket.far_height)
        # That is no finding if it stopped near the optimum, where the model is meant to work.
        is_blocked = is_open & np.isfinite(bracket.far) & (bracket.near < _FAR) & (bracket.far < room - 1e-6)
        labels = [f"the {side} limit of {name}" for side in ("lower", "upper") for name in optimum.density.names]
        for stopped, why in (
            (is_blocked, "the model cannot be run further out"),
            (bracket.is_going & ~(bracket.far < (1 + _NEAR_ENOUGH) * bracket.near), "it was not reached"),
        ):
            self.is_decided &= ~stopped.reshape(2, -1).any(axis=0)
            if ends_of := [label for label, is_stopped in zip(labels, stopped, strict=True) if is_stopped]:
                message = f"The profile leaves {listed(ends_of)} undecided, because {why}. Try --intervals bootstrap."
                self.warnings += (Diagnostic(Code.PROFILE_UNDECIDED, message),)
        return inner, is_open

    def of_estimates(self) -> Limits:
        # Another search can get further along a ridge than an estimate's own profile did.
        wald, inside = super().of_estimates(), self.optimum.transform.values(np.vstack(self._inside))
        low, high = np.minimum(self._low, inside.min(axis=0)), np.maximum(self._high, inside.max(axis=0))
        # A value that is free at the optimum may still be limited further off.
        error = np.where(np.isinf(wald.error), (high - low) / (2 * self._level), wald.error)
        return replace(wald, error=error, low=low, high=high)

    def of(self, quantity: Quantity, gradients: Array | None = None, is_slow: bool = False) -> Limits:
        """For a curve, which comes with its gradients, or for many numbers, the extremes are not refined."""
        wald = super().of(quantity, gradients)
        is_refined = gradients is None and len(wald.value) <= _MOST_DIRECTIONS
        found = self._ranges(quantity, wald, np.flatnonzero(np.isfinite(wald.error) & is_refined).tolist())
        low, high = np.where(np.isinf(wald.error), np.nan, [found.low, found.high])
        if gradients is None and self._is_open.any():
            # At the edge of the search, a number that is still rising has no upper limit.
            is_far = (np.abs(found.highest_at - self.optimum.point) > 12).any(axis=1)
            high = np.where(is_far & (found.high > 100 * np.abs(wald.value)), np.inf, high)
        return replace(wald, low=low, high=high, is_decided=bool(found.is_decided.all()))

    def ranges(self, quantity: Quantity) -> Ranges:
        """Of every number, even one that the curvature leaves free. What it finds of the region serves later calls."""
        wald = super().of(quantity)
        found = self._ranges(quantity, wald, range(len(wald.value)))
        self._inside = [found.points]
        return found

    def _ranges(self, quantity: Quantity, wald: Limits, refined: Iterable[int]) -> Ranges:
        """Over the estimates' own profiles and other points on the edge of the region, and then by a search."""
        transform, is_usable = self.optimum.transform, np.isfinite(wald.error) & (wald.error > 0)
        chosen = np.flatnonzero(is_usable)[evenly(int(is_usable.sum()), _MOST_DIRECTIONS)]
        directions = wald.gradients[chosen] @ self.optimum.covariance.matrix / wald.error[chosen, None]
        points = np.unique(np.vstack([*self._inside, self._edge(np.vstack([directions, -directions]))]), axis=0)
        numbers = quantity(transform.values(points))
        is_decided, searched = np.ones_like(is_usable), dict[tuple[int, int], int]()
        # Twice, since in a region that is not convex the search for a later number may get further.
        for at, sign in 2 * [*product(refined, (-1, 1))]:
            rises = np.nan_to_num(sign * (numbers[:, at] - wald.value[at]), nan=0, posinf=math.inf)
            if (at, sign) in searched and rises.max() <= (1 + _NEAR_ENOUGH) * rises[: searched[at, sign]].max():
                continue
            # Beside a bound, none of the points so far need lie on this side of the estimate.
            if 0 < (unit := max(rises.max(), 1e-3 * np.fmin(wald.error[at], np.ptp(rises)))) < math.inf:
                place, has_converged = self._extreme(quantity, at, sign * self._level / unit, points[rises.argmax()])
                points = np.vstack([points, place])
                numbers = np.vstack([numbers, quantity(transform.values(place[None]))])
                is_decided[at], searched[at, sign] = is_decided[at] and has_converged, len(points)
        lowest, highest = np.where(np.isnan(numbers), -np.inf, [-numbers, numbers])
        return Ranges(-lowest.max(axis=0), highest.max(axis=0), points[highest.argmax(axis=0)], is_decided, points)

    def _edge(self, directions: Array) -> Array:
        """Where lines from the optimum leave the region, which may be straight in the values or in their logarithms."""
        optimum, transform, count = self.optimum, self.optimum.transform, 2 * len(directions)

        def along(distances: Array) -> Array:
            plain, logged = distances.reshape(2, -1, 1) * directions
            in_values = transform.points(optimum.values + plain)
            return transform.clipped(np.vstack([in_values, optimum.point + logged / transform.jacobian(optimum.point)]))

        bracket = _Bracket(self._level, self._tolerance, np.full(count, 50.0), np.full(count, self._level))
        for _ in range(_ROUNDS):
            if not (going := np.flatnonzero(bracket.is_going)).size:
                break
            costs = optimum.density.costs(transform.values(along(bracket.trial)[going]), self._search.step_limit)
            bracket.update(going, self._heights(costs))
        return along(bracket.near)

    def _extreme(self, quantity: Quantity, at: int, weight: float, start: Array) -> tuple[Array, bool]:
        """The point in the region at which `weight` times one number is greatest, and whether that has converged."""
        best, reached = (-math.inf, start), -math.inf

        def objective(point: Array, is_inside: bool) -> tuple[float, Array]:
            nonlocal best
            steps = np.diag(np.where(point + 1e-6 > self.optimum.transform.high, -1e-6, 1e-6))
            numbers = weight * quantity(self.optimum.transform.values(np.vstack([point, point + steps])))[:, at]
            if is_inside and best[0] < numbers[0] < math.inf:
                best = float(numbers[0]), point
            numbers = np.nan_to_num(numbers, posinf=0, neginf=0)
            return numbers[0], (numbers[1:] - numbers[0]) / np.diag(steps)

        for _ in range(1 + _RESTARTS):
            start, most, is_finished = self._climb(objective, start)
            # Out of steps, it may be creeping along a ridge, or only circling the end.
            if is_finished or abs(most - reached) <= _NEAR_ENOUGH:
                return best[1], True
            start, reached = best[1] if math.isnan(most) else start, most
        return best[1], False

    def _climb(
        self, objective: Callable[[Array, bool], tuple[float, Array]], start: Array
    ) -> tuple[Array, float, bool]:
        """Up the objective by SLSQP: where it got to, how high (NaN if it left the region), and if that is the top."""
        from scipy.optimize import LinearConstraint, minimize

        density, transform, step_limit = self.optimum.density, self.optimum.transform, self._search.step_limit
        worst_cost = self.optimum.cost + self.optimum.likelihood_drop()
        # Along these axes the region is nearly a sphere, as SLSQP first supposes.
        sizes, directions = np.linalg.eigh(np.nan_to_num(density.derivatives(start[None], step_limit)[2][0]))
        axes = directions / np.sqrt(np.maximum(sizes, 0) + _LEAST_CURVATURE)

        def point(z: ArrayLike) -> Array:
            return transform.clipped(start + axes @ z)

        @lru_cache(maxsize=1)
        def room(*z: float) -> float:
            return max(worst_cost - float(density.costs(transform.values(point(z))[None], step_limit)[0]), -1e6)

        def room_gradient(z: Array) -> Array:
            return np.asarray(-np.nan_to_num(density.derivatives(point(z)[None], step_limit)[1][0]) @ axes)

        # Its first step is as long as the gradient, and should be about the sphere's radius.
        uphill = objective(start, False)[1]
        is_free = np.where(uphill > 0, transform.high - start, start - transform.low) > 1e-6
        steepness = max(float(np.linalg.norm(uphill * is_free @ axes)), 0.01)

        def descent(z: Array) -> tuple[float, Array]:
            value, gradient = objective(point(z), room(*z) > -self._tolerance)
            return -value / steepness, -gradient @ axes / steepness

        bounds = LinearConstraint(axes, *np.clip([transform.low - start, transform.high - start], -_REACH, _REACH))
        constraints = [{"type": "ineq", "fun": lambda z: room(*z), "jac": room_gradient}, bounds]
        options = {"maxiter": _MOST_STEPS, "ftol": self._tolerance / 10 / steepness}
        with warnings.catch_warnings(action="ignore"):
            found = minimize(descent, np.zeros(len(start)), jac=True, constraints=constraints, options=options)
        moved = np.nan_to_num(found.x)
        if room(*moved) < -0.1:
            return start, math.nan, False
        return point(moved), -found.fun * steepness, found.success and np.abs(axes @ moved).max() < 0.999 * _REACH


class _Bracket:
    """Many searches for the distance at which a rising height reaches a level, by interpolation.

    SciPy's would not do: a height is a refit that starts from the last one inside, and may have to be tried again.
    """

    def __init__(self, level: float, tolerance: float, room: Array, first: Array) -> None:
        self._level, self._tolerance, self._room, self._rounds = level, tolerance, room, 0
        self.near, self.near_height = np.zeros(len(room)), np.zeros(len(room))
        self.far, self.far_height = np.full(len(room), np.inf), np.full(len(room), np.inf)
        self.trial, self.is_found = np.minimum(np.minimum(first, 2), room), np.zeros(len(room), dtype=bool)

    @property
    def is_going(self) -> Mask:
        is_closed = self.far - self.near < np.where(np.isinf(self.far_height), 0.05, self._tolerance / 10) * self.near
        return np.asarray(~self.is_found & ~is_closed & (self.near < self._room - 1e-9))

    def update(self, going: Array, heights: Array) -> Mask:
        """Takes the heights at the trials, and says which are within the level."""
        self.is_found[going] = np.abs(heights - self._level) < self._tolerance
        fits = (heights < self._level) | self.is_found[going]
        self.near[going[fits]], self.near_height[going[fits]] = self.trial[going[fits]], heights[fits]
        self.far[going[~fits]], self.far_height[going[~fits]] = self.trial[going[~fits]], heights[~fits]
        # A refit that started too far off may have missed the ridge, so a wild height is tried again from nearer.
        is_doubted = (self.far_height > 4 * self._level) & (self.near_height < 0.7 * self._level)
        is_doubted &= np.isin(range(len(self.near)), going[fits]) & np.isfinite(self.far_height)
        is_doubted &= self.far < 1.3 * self.near
        self.far[is_doubted] = self.far_height[is_doubted] = np.inf
        # On a plateau just below the level, the height says little about how far to go.
        self._rounds += 1
        overshoot = 1.01 if self._rounds < _ROUNDS // 4 else 1.3
        with np.errstate(all="ignore"):
            share = (self._level - self.near_height) / (self.far_height - self.near_height)
            share = np.where(self.far_height > 4 * self._level, 0.4, np.clip(share, 0.02, 0.98))
            extrapolated = overshoot * self.near * self._level / self.near_height
            onward = np.fmin(extrapolated, self.near + np.minimum(self.near, 1.5))
            trial = np.where(np.isinf(self.far), onward, self.near + share * (self.far - self.near))
        self.trial = np.minimum(trial, self._room)
        return np.asarray(fits)
