"""The log density that every problem supplies and every method takes, and the parameter transform that it is on.

A problem (time series, PEtab, a serosurvey) subclasses `LogDensity` and `Workspace`. A method (maximum likelihood,
profile likelihood, the bootstrap, MCMC) uses only what is declared here. Throughout, `values` are the estimates as the
model has them, `points` are the same on the transformed scale, and a `cost` is minus the log density, up to a constant.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from endemia.errors import ComputationError, EndemiaError, InputError
from endemia.numerics.trust_region import ON_BOUND
from endemia.results import Array, Mask
from endemia.systems.integration.runs import Batch

_LINEAR_BELOW = 1e-3  # of the first guess
_FURTHEST = 1e9  # times the first guess
_DIFFERENCE_STEP = 1e-5
# In the integrator's steps. A set of values that takes far longer to run than a sensible one is not worth following.
LEAST_STEP_LIMIT, _STEP_LIMIT_FACTOR = 2000, 30
_MOST_WORKSPACES = 8  # that a thread keeps


@dataclass(frozen=True)
class ParameterTransform:
    """A value is scale * sinh(point): a logarithm for a positive value, yet one that can reach zero and either sign."""

    guess: Array  # the first values, within the limits
    limits: Array  # values by low and high
    scale: Array
    low: Array  # this and the next are points, and are finite
    high: Array
    # Whether random starts fill the bounds, since the guess may be a local optimum to which those nearby would return.
    fills_bounds: bool = False

    @classmethod
    def with_scale(
        cls, guess: Array, limits: Array, scale: Array, furthest: Array | float = _FURTHEST
    ) -> "ParameterTransform":
        """It is linear for values below `scale`, and logarithmic above. `furthest` stands in for an infinite limit."""
        ends = np.arcsinh(np.where(np.isinf(limits.T), np.sign(limits.T) * furthest, limits.T) / scale)
        return cls(guess, limits, scale, *ends)

    @classmethod
    def around(cls, guess: Array, limits: Array) -> "ParameterTransform":
        """With a scale that suits the guess."""
        low, high = limits.T
        guess = np.clip(guess, low, high)
        unit = np.where(guess != 0, np.abs(guess), np.where(np.isfinite(high - low), (high - low) / 10, 1.0))
        scale = np.where((low < 0) & (high > 0), unit, _LINEAR_BELOW * unit)
        # On a bound such as 0, a model can be too degenerate to say which way is better.
        guess = np.where(guess == low, low + 1e-3 * unit, np.where(guess == high, high - 1e-3 * unit, guess))
        return cls.with_scale(guess.clip(low, high), limits, scale, _FURTHEST * unit)

    def logarithmic(self, chosen: Mask) -> "ParameterTransform":
        """With those values on a logarithmic scale all the way between their bounds, if the bounds allow one."""
        chosen = chosen & (self.limits[:, 0] > 0) & np.isfinite(self.limits[:, 1])
        scale = np.where(chosen, self.limits[:, 0], self.scale)
        low, high = np.where(chosen, np.arcsinh(self.limits.T / scale), [self.low, self.high])
        return replace(self, scale=scale, low=low, high=high)

    def within(self, limits: Array) -> "ParameterTransform":
        """The same scale, with these limits as well."""
        low, high = np.clip(self.points(limits.T), self.low, self.high)
        limits = np.clip(limits, self.limits[:, :1], self.limits[:, 1:])
        return replace(self, guess=np.clip(self.guess, *limits.T), limits=limits, low=low, high=high)

    def points(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self.scale))

    def values(self, points: Array) -> Array:
        """A point on a bound gives exactly that bound."""
        values = self.scale * np.sinh(points)
        for side, is_there in enumerate((points <= self.low + 2 * ON_BOUND, points >= self.high - 2 * ON_BOUND)):
            if is_there.any():
                values = np.where(is_there & np.isfinite(self.limits[:, side]), self.limits[:, side], values)
        return np.asarray(values)

    def jacobian(self, points: Array) -> Array:
        """How fast each value changes with its point."""
        return np.asarray(self.scale * np.cosh(points))

    def clipped(self, points: Array) -> Array:
        return np.asarray(np.clip(points, self.low, self.high))

    def contains(self, points: Array) -> Mask:
        return np.asarray(((points > self.low) & (points < self.high)).all(axis=-1))

    def random_points(self, centre: Array, count: int, random: np.random.Generator) -> Array:
        """From near the centre to a thousand times off, and anywhere within finite bounds."""
        shape = count, len(centre)
        reach = np.exp(random.uniform(math.log(0.2), math.log(7), (count, 1)))
        near = centre + reach * random.uniform(-1, 1, shape)
        # Reflected at the bounds, since clipping would pile the points up on them.
        width = self.high - self.low
        near = self.high - np.abs((near - self.low) % (2 * width) - width)
        is_bounded = np.isfinite(self.limits).all(axis=1)
        low, high = np.where(is_bounded, self.limits.T, 0)
        anywhere = self.points(random.uniform(low, high, shape))
        found = np.where(is_bounded & (random.random(shape) < reach / 4), anywhere, near)
        if self.fills_bounds and np.array_equal(centre, self.points(self.guess)):
            return np.where(is_bounded, random.uniform(self.low, self.high, shape), found)
        return found

    def differences(
        self, function: Callable[[Array], Array], values: Array, step: float = _DIFFERENCE_STEP
    ) -> tuple[Array, Array]:
        """A function of rows of values at one set, and its Jacobian by central differences that keep to the bounds."""
        steps, size = np.diag(step * np.maximum(np.abs(values), self.scale)), len(values)
        above, below = np.minimum(values + steps, self.limits[:, 1]), np.maximum(values - steps, self.limits[:, 0])
        found = function(np.vstack([values, above, below]))
        with np.errstate(invalid="ignore"):
            return found[0], (found[1 : 1 + size] - found[1 + size :]).T / np.diag(above - below)


class Workspace(ABC):
    """Memory in which a log density is evaluated at the rows of `values`. One thread may use it at a time.

    `run` fills a row of `table`, of which `cost`, `gradient` and `curvature` are views. The curvature is the Fisher
    information, or something like it that is better to step by. A cost is infinite where the model cannot be run.
    """

    def __init__(self, values: Array, with_gradient: bool) -> None:
        # Compiled code has two rows to spare.
        rows, size = len(values) + 2, values.shape[1] * with_gradient
        self.values, self.table = values, np.zeros((rows, 1 + size + size * size))
        self.cost, self.gradient = self.table[:, 0], self.table[:, 1 : 1 + size]
        self.curvature = self.table[:, 1 + size :].reshape(rows, size, size)
        self.replicates = np.zeros(len(values))  # if there are several sets of data, that of each row

    @abstractmethod
    def run(self, count: int, step_limit: int | None = None) -> None:
        """For the first `count` rows. With a limit, a run of the model that takes more steps counts as failed."""

    @property
    def batches(self) -> Sequence[Batch]:
        """The runs of the model that it has made."""
        return ()

    @property
    def failure(self) -> EndemiaError | None:
        """Why one of the last runs failed, if that is known."""
        return next((error for batch in self.batches for error in batch.errors.values() if error), None)


@dataclass(frozen=True)
class Information:
    """What the data say about the estimates, at one set of values."""

    cost: float
    root: Array  # root.T @ root is the Fisher information
    is_dispersion: Mask  # the estimates that only say how dispersed the data are
    has_pooled_variance: bool = False  # whether a variance was estimated besides, as in least squares


W = TypeVar("W", bound=Workspace, covariant=True)


class LogDensity(ABC, Generic[W]):
    """A log-likelihood or log posterior of the estimates `names`, from `count` observations. It can be pickled."""

    batch_size = 256  # the most sets of values that are worth evaluating together
    is_quick = True  # whether thousands of evaluations cost little, as they do on the SIMD lanes
    hint = "Look for a logarithm of zero or an argument out of its range, or start from other values with --set."

    def __init__(self, names: Sequence[str], transform: ParameterTransform, count: int) -> None:
        self.names, self.transform, self.count = tuple(names), transform, count
        self._kept = threading.local()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _kept=threading.local())

    @abstractmethod
    def new_workspace(self, size: int, with_gradient: bool) -> W: ...

    @abstractmethod
    def information(self, values: Array) -> Information:
        """It raises an error where the density is not finite."""

    @property
    def guesses(self) -> Array:
        """Rows of values from which every search starts, whatever others it tries."""
        return self.transform.guess[None]

    def replicated(self, values: Array, count: int, random: np.random.Generator) -> Workspace:
        """A workspace with gradients, for that many sets of data that are drawn from the model at these values."""
        raise InputError("E013", "this kind of problem has no bootstrap", "Use --intervals profile.")

    def workspace(self, size: int, with_gradient: bool) -> W:
        """For at least that many sets of values. It is this thread's own, and is kept for the next call."""
        size = 1 << (size - 1).bit_length()
        kept: dict[str, W] = vars(self._kept)
        if (key := f"{size} {with_gradient}") not in kept:
            if len(kept) > _MOST_WORKSPACES:
                kept.clear()
            kept[key] = self.new_workspace(size, with_gradient)
        return kept[key]

    def costs(self, values: Array, step_limit: int | None = None) -> Array:
        """For each row of values."""
        work, found = self.workspace(min(len(values), self.batch_size), False), np.empty(len(values))
        for first in range(0, len(values), self.batch_size):
            part = values[first : first + self.batch_size]
            work.values[: len(part)] = part
            work.run(len(part), step_limit)
            found[first : first + len(part)] = work.cost[: len(part)]
        return found

    def derivatives(
        self, points: Array, step_limit: int | None = None, work: Workspace | None = None
    ) -> tuple[Array, Array, Array]:
        """For each row of points: the cost, and its gradient and curvature on the transformed scale."""
        count, scale = len(points), self.transform.scale[None]
        work = work or self.workspace(count, True)
        np.multiply(scale, np.sinh(points), out=work.values[:count])
        work.run(count, step_limit)
        jacobian = scale * np.cosh(points)
        curvature = work.curvature[:count] * jacobian[:, :, None] * jacobian[:, None]
        return work.cost[:count].copy(), work.gradient[:count] * jacobian, curvature

    def log_density(self, points: Array, step_limit: int | None = None) -> Array:
        """Of the points themselves, with the transform's Jacobian, as a sampler needs it."""
        found, is_inside = np.full(len(points), -np.inf), self.transform.contains(points)
        if len(inside := points[is_inside]):
            costs = self.costs(self.transform.scale * np.sinh(inside), step_limit)
            found[is_inside] = np.log(np.cosh(inside)).sum(axis=1) - costs
        return found

    def log_density_and_gradient(self, points: Array, step_limit: int | None = None) -> tuple[Array, Array]:
        """The same, for a sampler that follows gradients."""
        inside = self.transform.clipped(points)
        costs, gradients, _ = self.derivatives(inside, step_limit)
        found = np.log(np.cosh(inside)).sum(axis=1) - costs
        return np.where(self.transform.contains(points), found, -np.inf), np.tanh(inside) - gradients

    def step_limit_near(self, values: Array) -> int | None:
        """From a run at sensible values. None if that was stiff or rough, so that every run must be seen through."""
        work = self.new_workspace(1, True)
        work.values[0] = values
        work.run(1)
        most = max((batch.most_steps for batch in work.batches), default=0)
        is_rough = any(batch.needed_help for batch in work.batches)
        return None if is_rough else LEAST_STEP_LIMIT + _STEP_LIMIT_FACTOR * most

    def finite_cost(self, work: Workspace, values: Array) -> float:
        """Runs the workspace at one set of values, and says why if that has no density."""
        work.values[0] = values
        work.run(1)
        if not math.isfinite(cost := float(work.cost[0])):
            message = "the data have no finite likelihood at any values tried"
            raise work.failure or ComputationError("E405", message, self.hint)
        return cost


Density: TypeAlias = LogDensity[Workspace]  # of any problem, as the methods take it
