"""Profile-likelihood intervals: the range of a number over all the values that fit about as well as the best."""

import math
import warnings
from dataclasses import replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.inference.intervals import Derived, Intervals, Limits, evenly
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.multistart import SAME_COST
from endemia.progress import Progress
from endemia.prose import listed
from endemia.results import Array, Mask

_ROUNDS = 60
_FAR = 7  # on the search's scale: about a thousandfold
_MOST_DIRECTIONS = 40


class Profiled(Intervals):
    """`better` is a point that beats the optimum, if one turned up."""

    method = "profile"

    def __init__(self, optimum: Optimum) -> None:
        super().__init__(optimum)
        self.better: Array | None = None
        self._level = math.sqrt(2 * optimum.threshold)
        size, space = len(self.values), optimum.space
        self._errors = np.minimum(optimum.uncertainty.standard_error(np.diag(1 / space.stretch(optimum.point))), 1)
        self._pinned = np.tile(np.eye(size, dtype=bool), (2, 1))
        self._inside = [optimum.point[None]]
        with Progress() as progress:
            ends, is_open = self._ends(progress)
        reached = space.values(ends)[self._pinned]
        self._low, self._high = np.where(is_open, space.limits.T.ravel(), reached).reshape(2, size)
        self._is_open = is_open
        # One estimate's profile can get further along a ridge than another's own did.
        inside = space.values(np.vstack(self._inside))
        self._low, self._high = np.minimum(self._low, inside.min(axis=0)), np.maximum(self._high, inside.max(axis=0))

    def _heights(self, costs: Array) -> Array:
        """The signed root of the deviance, which is close to linear in the distance."""
        return np.asarray(np.sqrt(2 * np.maximum(costs - self.optimum.cost, 0)))

    def _ends(self, progress: Progress) -> tuple[Array, Mask]:
        """Each estimate is walked down and up, with the others refitted, until the fit is just too poor."""
        optimum, space, pinned = self.optimum, self.optimum.space, self._pinned
        signs = np.repeat([-1, 1], len(self.values))
        room = np.concatenate([optimum.point - space.low, space.high - optimum.point])
        bracket = _Bracket(self._level, room, self._level * np.tile(self._errors, 2))
        inner, previous = np.tile(optimum.point, (2, len(pinned), 1))
        for done in range(_ROUNDS):
            if not (going := np.flatnonzero(bracket.is_going)).size:
                break
            progress(f"Profiles: {len(pinned) - len(going)} of {len(pinned)} ends found, after {done} rounds")
            moves = (bracket.trial - bracket.near) * signs
            ends = optimum.descend.onward(inner[going], previous[going], pinned[going], moves[going])
            if ends.costs.min() < optimum.cost - SAME_COST:
                self.better = ends.points[ends.costs.argmin()]
            fits = bracket.update(going, self._heights(ends.costs))
            previous[going[fits]], inner[going[fits]] = inner[going[fits]], ends.points[fits]
            self._inside.append(ends.points[fits])
        # If the fit never got too poor, and the bound or runs that fail came first, nothing limits the estimate.
        is_open = ~bracket.is_found & np.isinf(bracket.far_height)
        # That is no finding if it stopped near the optimum, where the model is meant to work.
        is_blocked = is_open & np.isfinite(bracket.far) & (bracket.near < _FAR) & (bracket.far < room - 1e-6)
        for stopped, why in (
            (is_blocked, "the model cannot be run further out"),
            (bracket.is_going, "it was not reached"),
        ):
            names = np.tile(optimum.objective.names, 2)[stopped]
            if ends_of := [
                f"the {'upper' if sign > 0 else 'lower'} limit of {name}"
                for name, sign in zip(names, signs[stopped], strict=True)
            ]:
                message = f"The profile leaves {listed(ends_of)} undecided, because {why}. Try --intervals bootstrap."
                self.warnings += (Diagnostic(Code.PROFILE_UNDECIDED, message),)
        return inner, is_open

    def of_estimates(self) -> Limits:
        wald = Intervals.of_estimates(self)
        # A value that is free at the optimum may still be limited further off.
        error = np.where(np.isinf(wald.error), (self._high - self._low) / (2 * self._level), wald.error)
        return replace(wald, error=error, low=self._low, high=self._high)

    def of(self, quantity: Derived, slopes: Array | None = None, is_slow: bool = False) -> Limits:
        """The range over points on the edge of the region; each extreme of a few numbers is then refined."""
        wald, optimum, space = super().of(quantity, slopes), self.optimum, self.optimum.space
        usable = np.flatnonzero(np.isfinite(wald.error) & (wald.error > 0))
        chosen = usable[evenly(len(usable), _MOST_DIRECTIONS)]
        directions = wald.slopes[chosen] @ optimum.uncertainty.covariance / wald.error[chosen, None]
        points = np.unique(np.vstack([*self._inside, self._edge(np.vstack([directions, -directions]))]), axis=0)
        numbers = quantity(space.values(points))
        ends = []
        for sign in (-1, 1):
            signed = np.where(np.isnan(numbers), -np.inf, sign * numbers)
            best = signed.max(axis=0)
            for at in usable.tolist() if slopes is None and len(wald.value) <= _MOST_DIRECTIONS else ():
                start = points[signed[:, at].argmax()]
                best[at] = max(best[at], self._furthest(quantity, at, sign / wald.error[at], start) * wald.error[at])
            ends.append(np.where(np.isinf(wald.error), np.nan, sign * best))
        # At the edge of the search, a number that is still rising has no upper limit.
        is_far = (np.abs(points - optimum.point) > 12).any(axis=1)
        is_endless = self._is_open.any() and (np.where(is_far[:, None], numbers, 0) > 100 * np.abs(wald.value)).any(0)
        return replace(wald, low=ends[0], high=np.where(is_endless & (slopes is None), np.inf, ends[1]))

    def _edge(self, directions: Array) -> Array:
        """Where lines from the optimum leave the region, which may be straight in the values or in their logarithms."""
        optimum, space, count = self.optimum, self.optimum.space, 2 * len(directions)

        def along(distances: Array) -> Array:
            plain, logged = distances.reshape(2, -1, 1) * directions
            points = [space.points(optimum.values + plain), optimum.point + logged / space.stretch(optimum.point)]
            return np.asarray(np.clip(np.vstack(points), space.low, space.high))

        bracket = _Bracket(self._level, np.full(count, 50.0), np.full(count, self._level))
        for _ in range(_ROUNDS):
            if not (going := np.flatnonzero(bracket.is_going)).size:
                break
            costs = optimum.objective.costs(space.values(along(bracket.trial)[going]), optimum.descend.patience)
            bracket.update(going, self._heights(costs))
        return along(bracket.near)

    def _furthest(self, quantity: Derived, at: int, weight: float, start: Array) -> float:
        """The most that `weight` times one number can be within the region."""
        from scipy.optimize import minimize

        optimum, space, unit = self.optimum, self.optimum.space, np.maximum(self._errors, 1e-9)
        best = -math.inf

        def value(x: Array) -> tuple[float, Array]:
            steps = np.diag(np.where(x * unit + 1e-6 > space.high, -1e-6, 1e-6))
            numbers = weight * quantity(space.values(np.vstack([x * unit, x * unit + steps])))[:, at]
            nonlocal best
            if room(x) > -1e-4 and math.isfinite(numbers[0]):
                best = max(best, float(numbers[0]))
            numbers = np.nan_to_num(numbers, posinf=0, neginf=0)
            return -numbers[0], -(numbers[1:] - numbers[0]) / np.diag(steps) * unit

        def room(x: Array) -> float:
            cost = optimum.objective.costs(space.values(x * unit)[None], optimum.descend.patience)[0]
            return max(optimum.cost + optimum.threshold - float(cost), -1e6)

        def room_slopes(x: Array) -> Array:
            gradient = optimum.objective.at(space.values(x * unit)).table[0, 1 : 1 + len(x)]
            return np.asarray(-np.nan_to_num(gradient) * space.stretch(x * unit) * unit)

        bounds = np.column_stack([np.maximum(space.low, start - 2), np.minimum(space.high, start + 2)]) / unit[:, None]
        constraint = {"type": "ineq", "fun": room, "jac": room_slopes}
        with warnings.catch_warnings(action="ignore"):
            options = {"maxiter": 20, "ftol": 1e-5}
            minimize(value, start / unit, jac=True, bounds=bounds, constraints=constraint, options=options)
        return best


class _Bracket:
    """Many searches for the distance at which a rising height reaches a level, by interpolation."""

    def __init__(self, level: float, room: Array, first: Array) -> None:
        self._level, self._room = level, room
        self.near, self.near_height = np.zeros(len(room)), np.zeros(len(room))
        self.far, self.far_height = np.full(len(room), np.inf), np.full(len(room), np.inf)
        self.trial, self.is_found = np.minimum(np.minimum(first, 2), room), np.zeros(len(room), dtype=bool)

    @property
    def is_going(self) -> Mask:
        is_closed = self.far - self.near < np.where(np.isinf(self.far_height), 0.05, 1e-5) * self.near
        return np.asarray(~self.is_found & ~is_closed & (self.near < self._room - 1e-9))

    def update(self, going: Array, heights: Array) -> Mask:
        """Takes the heights at the trials, and says which are within the level."""
        self.is_found[going] = np.abs(heights - self._level) < 1e-4
        fits = (heights < self._level) | self.is_found[going]
        self.near[going[fits]], self.near_height[going[fits]] = self.trial[going[fits]], heights[fits]
        self.far[going[~fits]], self.far_height[going[~fits]] = self.trial[going[~fits]], heights[~fits]
        # A refit that started too far off may have missed the ridge, so a wild height is tried again from nearer.
        is_doubted = (self.far_height > 4 * self._level) & (self.near_height < 0.7 * self._level)
        is_doubted &= np.isin(range(len(self.near)), going[fits]) & np.isfinite(self.far_height)
        is_doubted &= self.far < 1.3 * self.near
        self.far[is_doubted] = self.far_height[is_doubted] = np.inf
        with np.errstate(all="ignore"):
            share = (self._level - self.near_height) / (self.far_height - self.near_height)
            share = np.where(self.far_height > 4 * self._level, 0.4, np.clip(share, 0.02, 0.98))
            onward = np.fmin(1.01 * self.near * self._level / self.near_height, self.near + np.minimum(self.near, 1.5))
            trial = np.where(np.isinf(self.far), onward, self.near + share * (self.far - self.near))
        self.trial = np.minimum(trial, self._room)
        return np.asarray(fits)
