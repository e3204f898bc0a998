"""Maximum likelihood: multi-start optimisation of a log density, and the covariance that its curvature implies."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from endemia.inference.density import LEAST_STEP_LIMIT, Density, Information, ParameterTransform, Workspace
from endemia.numerics.trust_region import minimise
from endemia.progress import Progress
from endemia.results import Array, Mask
from endemia.workers import Workers

TOLERANCE, SAME_COST = 1e-10, 0.01  # absolute, in the log density
_RIVAL_COST = 5  # more than any 95% interval allows
_PER_ROUND, _MOST_ROUNDS = 8, 8
_SCREENED = 128  # points for each start; a sixteenth of that if the model is slow to run
# With the columns at unit length, a singular value below this is the integrator's error and not information.
_FLAT = 1e-7


def maximise(
    density: Density, starts: int | None, seed: int = 0, workers: Workers | None = None, tolerance: float = TOLERANCE
) -> "Optimum":
    """With priors in the density, this is the posterior's mode. With one start, only its own guesses are tried."""
    return Optimum.of(density, multi_start(density, starts, seed, workers, tolerance))


@dataclass(frozen=True)
class Searches:
    """Where some local searches ended."""

    points: Array
    costs: Array
    converged: Mask
    is_fresh: Mask  # False if it set out from another's end, and so is no evidence for that

    @staticmethod
    def joined(parts: Iterable["Searches"]) -> "Searches":
        rows = [(part.points, part.costs, part.converged, part.is_fresh) for part in parts]
        return Searches(*map(np.concatenate, zip(*rows, strict=True)))

    @property
    def best(self) -> int:
        """The first of the best, so that on a ridge the estimates stay near the user's own guess."""
        return int((self.costs <= self.costs.min() + 1e-4).argmax()) if len(self.costs) > 1 else 0

    @property
    def starts(self) -> int:
        return int(self.is_fresh.sum())

    @property
    def agreeing(self) -> int:
        """The starts that reached the best. If only a search from one of their ends did, that one counts."""
        return max(int((self.costs[self.is_fresh] <= self.costs.min() + SAME_COST).sum()), 1)

    def as_followers(self) -> "Searches":
        return replace(self, is_fresh=np.zeros_like(self.is_fresh))

    def record(self) -> dict[str, int | bool]:
        return {"starts": self.starts, "agreeing": self.agreeing, "converged": bool(self.converged[self.best])}


@dataclass(frozen=True)
class LocalSearch:
    """Fisher scoring in a trust region. It can be sent to another machine."""

    density: Density
    step_limit: int | None = None  # of each run of the model
    tolerance: float = TOLERANCE
    max_steps: int = 400

    def __call__(self, starts: Array, pinned: Mask | None = None, replicated: Workspace | None = None) -> Searches:
        """From each row of points. What is `pinned` stays as it starts, and `replicated` gives each its own data."""
        transform, work = self.density.transform, replicated or self.density.workspace(len(starts), True)

        def objective(points: Array, going: list[int]) -> tuple[Array, Array, Array]:
            if replicated:
                work.replicates[: len(going)] = going
            return self.density.derivatives(points, self.step_limit, work)

        is_held = False if pinned is None else pinned
        low, high = np.where(is_held, starts, transform.low), np.where(is_held, starts, transform.high)
        points, costs, converged = minimise(objective, starts, low, high, self.tolerance, self.max_steps)
        return Searches(points, costs, converged, np.ones(len(starts), dtype=bool))

    def profile_step(self, points: Array, previous: Array, pinned: Mask, moves: Array) -> Searches:
        """Each pinned estimate is moved, and the rest are refitted. `previous` shows the way that the others go.

        A ridge may be straight in the values or in their logarithms, so both are tried for a first guess.
        """
        transform = self.density.transform
        targets = transform.clipped(points + moves[:, None] * pinned)
        guesses = [targets]
        for there, back in ((np.asarray, np.asarray), (transform.values, transform.points)):
            last, wanted = there(points) - there(previous), there(targets) - there(points)
            with np.errstate(all="ignore"):
                ratio = np.nan_to_num(wanted[pinned] / last[pinned], posinf=0, neginf=0)
            guesses.append(np.where(pinned, targets, transform.clipped(back(there(points) + ratio[:, None] * last))))
        costs = self.density.costs(transform.values(np.vstack(guesses)), self.step_limit).reshape(3, -1)
        return self(np.array(guesses)[costs.argmin(axis=0), range(len(points))], pinned)


def multi_start(
    density: Density, starts: int | None, seed: int, workers: Workers | None, tolerance: float = TOLERANCE
) -> Searches:
    """The density's own guesses come first. Unless `starts` is given, it goes on until it finds little new."""
    transform, guesses = density.transform, density.transform.points(density.guesses)
    if starts == 1:
        return LocalSearch(density, None, tolerance)(guesses)
    search, guess = LocalSearch(density, density.step_limit_near(transform.guess), tolerance), guesses[0]
    is_quick, random = density.is_quick and search.step_limit is not None, np.random.default_rng(seed)
    count = (starts or (_PER_ROUND if is_quick else _PER_ROUND // 2)) - 1
    found, centres = list[Searches](), [guess]
    with Progress() as progress:
        for done in range(1 if starts else _MOST_ROUNDS if is_quick else 2):
            screened = (count + 1) * _SCREENED // len(centres)
            clouds = [transform.random_points(centre, screened, random) for centre in centres]
            if count >= _PER_ROUND:
                # With starts to spare, each lot is a shell, so that a plateau near the guess cannot win them all.
                clouds = [cloud[np.abs(cloud - guess).max(axis=1).argsort()[::-1]] for cloud in clouds]
            chosen = [_screened(search, cloud, (count + 1) // len(centres), progress) for cloud in clouds]
            points = np.vstack(chosen if done else [guesses, chosen[0][:count]])
            for part in (workers or Workers(1, None)).each(search, np.array_split(points, math.ceil(len(points) / 4))):
                found.append(part)
                ends = Searches.joined(found)
                progress(f"Fitting: {ends.starts} starts so far, of which {ends.agreeing} reached the best fit")
            # The share of optima that were found only once estimates the probability that the next start finds another.
            costs = ends.costs[np.isfinite(ends.costs)]
            once = (np.abs(costs - costs[:, None]) <= SAME_COST).sum(axis=1) == 1
            if len(costs) and ends.agreeing >= 3 and once.sum() <= 0.2 * len(costs):
                break
            centres = [guess, ends.points[ends.best]]
    return ends if starts else Searches.joined([ends, *_exchanged(search, ends, 8 if is_quick else 2)])


def _exchanged(search: LocalSearch, ends: Searches, most: int) -> list[Searches]:
    """New optima that fit as well, from the best with two of its values exchanged.

    Stages in a row can often change places, such as the latent and the infectious. Screening seldom finds that twin,
    since it favours the places near the optimum that it already has.
    """
    transform, best = search.density.transform, ends.points[ends.best]
    pairs = np.array([*combinations(range(len(best)), 2)], dtype=int).reshape(-1, 2)
    values, rows = np.tile(transform.values(best), (len(pairs), 1)), np.arange(len(pairs))[:, None]
    values[rows, pairs] = values[rows, pairs[:, ::-1]]
    values = values[((values >= transform.limits[:, 0]) & (values <= transform.limits[:, 1])).all(axis=1)]
    if not len(values):
        return []
    likeliest = search.density.costs(values, search.step_limit).argsort(kind="stable")[:most]
    found = replace(search, max_steps=100)(transform.clipped(transform.points(values[likeliest])))
    is_new = (found.costs < ends.costs.min() + _RIVAL_COST) & (np.abs(found.points - best).max(axis=1) > 0.01)
    # A short search that is still under way is finished before it counts.
    return [search(found.points[is_new]).as_followers()] if is_new.any() else []


def _screened(search: LocalSearch, points: Array, count: int, progress: Progress) -> Array:
    """The best of each of `count` lots, which differ more than the best overall would."""
    density, chosen = search.density, []
    for lot in np.array_split(points, count):
        progress("Fitting: screening places to start from")
        values, costs, few = density.transform.values(lot), np.full(len(lot), np.inf), len(lot) // 16
        if density.is_quick:
            # A bad guess can make a model stiff. The places where it is not are still quick to screen.
            costs = density.costs(values, search.step_limit or LEAST_STEP_LIMIT)
        if not density.is_quick or search.step_limit is None:
            costs[:few] = density.costs(values[:few], search.step_limit)
        chosen.append(lot[costs.argmin()])
    return np.array(chosen)


@cache
def quantile(level: float, degrees_of_freedom: int | None = None) -> float:
    """Student's, or the normal distribution's where the dispersion is known."""
    from scipy.special import ndtri, stdtrit

    return float(ndtri(level) if degrees_of_freedom is None else stdtrit(degrees_of_freedom, level))


@dataclass(frozen=True)
class Covariance:
    """The inverse of the Fisher information, within the directions that the data determine."""

    root: Array
    flat: Array  # rows: directions in which the fit does not change, in units of `scale`
    scale: Array

    @staticmethod
    def of(information_root: Array, inflation: float) -> "Covariance":
        lengths = np.sqrt(np.square(information_root).sum(axis=0))
        scale = 1 / np.where(lengths > 0, lengths, 1)
        rows = information_root * scale
        if (missing := len(scale) - len(rows)) > 0:
            rows = np.pad(rows, [(0, missing), (0, 0)])
        _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
        firm = int(np.count_nonzero(strengths > _FLAT))
        root = math.sqrt(inflation) * (directions[:firm] / strengths[:firm, None] * scale)
        return Covariance(root, directions[firm:], scale)

    @property
    def matrix(self) -> Array:
        return np.asarray(self.root.T @ self.root)

    def standard_error(self, gradients: Array) -> Array:
        """Of quantities with these gradients (the delta method). Infinite for one that the data leave free."""
        with np.errstate(invalid="ignore"):
            error: Array = np.sqrt(np.square(gradients @ self.root.T).sum(axis=-1))
            if len(self.flat):
                scaled = gradients * self.scale
                is_free = np.linalg.norm(scaled @ self.flat.T, axis=-1) > 1e-4 * np.linalg.norm(scaled, axis=-1)
                return np.where(is_free, math.inf, error)
        return error


@dataclass(frozen=True, eq=False)
class Optimum:
    density: Density
    searches: Searches
    point: Array
    values: Array
    information: Information
    degrees_of_freedom: int | None  # of the residuals; None if their dispersion is known
    # Of variances, because a dispersion that is estimated from the fit's own residuals comes out too small.
    inflation: float
    covariance: Covariance
    standard_errors: Array

    @staticmethod
    def of(density: Density, searches: Searches, point: Array | None = None) -> "Optimum":
        """At the best end of the searches, unless another point is given."""
        point = searches.points[searches.best] if point is None else point
        values = density.transform.values(point)
        information, degrees, inflation = density.information(values), None, 1.0
        if (dispersions := int(np.count_nonzero(information.is_dispersion))) or information.has_pooled_variance:
            degrees = max(density.count - len(values) + dispersions, 1)
            inflation = density.count / degrees
        covariance = Covariance.of(information.root, inflation)
        errors = covariance.standard_error(np.eye(len(values)))
        return Optimum(density, searches, point, values, information, degrees, inflation, covariance, errors)

    def with_searches(self, more: Searches) -> "Optimum":
        return Optimum.of(self.density, Searches.joined([self.searches, more]))

    @property
    def transform(self) -> ParameterTransform:
        return self.density.transform

    @property
    def cost(self) -> float:
        return self.information.cost

    @property
    def is_dispersion(self) -> Mask:
        return self.information.is_dispersion

    @property
    def quantile(self) -> float:
        """Standard errors to each side of a 95% interval."""
        return quantile(0.975, self.degrees_of_freedom)

    @property
    def half_widths(self) -> Array:
        """Of the Wald intervals."""
        return self.quantile * self.standard_errors

    def likelihood_drop(self, level: float = 0.975) -> float:
        """How far the log-likelihood falls at that upper limit of an interval. It is exact for a linear model."""
        degrees = self.degrees_of_freedom
        square = quantile(level, degrees) ** 2
        return square / 2 if degrees is None else self.density.count / 2 * math.log1p(square / degrees)

    @cached_property
    def nearby(self) -> LocalSearch:
        return LocalSearch(self.density, self.density.step_limit_near(self.values), 1e-6, 200)

    @cached_property
    def ridge(self) -> Array:
        """Values within the 99% region, with each estimate moved up to 3000-fold each way and the others refitted."""
        worst = self.cost + self.likelihood_drop(0.995)
        # A dispersion is left out, since counts that are nearly Poisson would pass for a ridge.
        pinned = np.tile(np.eye(len(self.values), dtype=bool)[~self.is_dispersion], (2, 1))
        signs = np.repeat([1, -1], len(pinned) // 2)
        points = previous = np.tile(self.point, (len(pinned), 1))
        search, reached = replace(self.nearby, tolerance=1e-3, max_steps=60), [self.point[None]]
        with Progress() as progress:
            # In short steps at first, since a ridge can be narrow and curved.
            for length in (0.1, 0.3, 0.7, 1.2, 1.7, 2, 2):
                if not len(points):
                    break
                progress("Checking what the data determine")
                ends = search.profile_step(points, previous, pinned, length * signs)
                fits = ends.costs <= worst
                points, previous, signs, pinned = ends.points[fits], points[fits], signs[fits], pinned[fits]
                reached.append(points)
        return self.transform.values(np.vstack(reached))

    @cached_property
    def rivals(self) -> Array:
        """Values that fit about as well, far outside the Wald intervals: at other optima, or out on a plateau."""
        if len(self.searches.costs) == 1:
            return np.empty((0, len(self.values)))
        others = self.transform.values(self.searches.points[self.searches.costs <= self.cost + self.likelihood_drop()])
        rounding = 1e-6 * np.abs(self.values)
        far = [
            found[(np.abs(found - self.values) > times * self.half_widths + rounding).any(axis=1)]
            for found, times in ((others, 2), (self.ridge, 5))
        ]
        return np.vstack(far)
