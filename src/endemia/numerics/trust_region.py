"""Trust-region minimisation within bounds, from many starts in lockstep.

SciPy's solvers own their loop, so each start would run the model by itself, and they spend longer on a step than a
small model takes to run. Here every search proposes a point, and all the points are evaluated in one call.

A step calls LAPACK directly and is otherwise in Python's floats. On matrices this small, the fixed cost of NumPy's
calls makes a step over the whole batch four times as dear for a single start, which is the case that must be quick.
"""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import TypeAlias

import numpy as np

from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array, Mask

# From rows of points, and the searches that they belong to, to the costs, gradients and positive semidefinite Hessians.
Objective: TypeAlias = Callable[[Array, list[int]], tuple[Array, Array, Array]]

ON_BOUND = 1e-9  # absolute
_LARGEST_RADIUS, _SHORTEST_STEP = 4.0, 1e-13
_STALL_STEPS, _STALL_GAIN = 25, 1e-5
# Damping that keeps rounding error from pushing a search along a direction in which the cost does not change.
_LEAST_DAMPING = 1e-6
_DAMPING_HALVINGS = 9  # a step need only be roughly as long as the radius


def minimise(
    objective: Objective, starts: Array, low: Array, high: Array, tolerance: float, max_steps: int
) -> tuple[Array, Array, Mask]:
    """The point and the cost at which each search ended, and whether it converged.

    `starts`, `low` and `high` have a row for each search; a coordinate whose bounds are equal stays where it is. A
    search converges when a full Newton step would gain less than `tolerance`, or when it can gain no more. A cost that
    is infinite marks a point to keep away from. The steps are Levenberg and Marquardt's, on an active set.
    """
    searches = list(map(_Search, starts.tolist(), low.tolist(), high.tolist()))
    going, (inflation, damping) = list(range(len(searches))), _regularisation(starts.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(max_steps):
            if not going:
                break
            costs, gradients, hessians = objective(np.array([searches[at].trial for at in going]), going)
            found = zip(going, costs.tolist(), gradients, hessians * inflation + damping, strict=True)
            going = [
                at for at, cost, gradient, hessian in found if searches[at].step(cost, gradient, hessian, tolerance)
            ]
    converged = np.ones(len(searches), dtype=bool)
    converged[going] = False
    return np.array([one.point for one in searches]), np.array([one.cost for one in searches]), converged


@cache
def _regularisation(size: int) -> tuple[Array, Array]:
    """A factor and a term that make a semidefinite matrix definite, in spite of rounding."""
    return 1 + ROUNDING * np.eye(size), _LEAST_DAMPING * np.eye(size)


@cache
def _lapack() -> ModuleType:
    from scipy.linalg import lapack

    module: ModuleType = lapack
    return module


class _Search:
    _gradient: Array
    _hessian: Array

    def __init__(self, start: list[float], low: list[float], high: list[float]) -> None:
        self.point, self.trial, self.cost = start, start, math.inf
        self._low, self._high = low, high
        self._radius, self._length, self._predicted = 1.0, 0.0, 0.0  # the last two are of the step to the trial
        self._landmark, self._steps_since = math.inf, 0  # the cost when it last made headway

    def step(self, cost: float, gradient: Array, hessian: Array, tolerance: float) -> bool:
        """Takes what was found at the trial point, and chooses the next. False if the search has converged."""
        gain, predicted = self.cost - cost, self._predicted
        if gain > -ROUNDING:
            self.point, self.cost, self._gradient, self._hessian = self.trial, cost, gradient, hessian
        elif self.cost == math.inf or (predicted < 1e-8 and gain > -1e-6):  # the loss is only noise
            return False
        if not gain > 0.2 * predicted - ROUNDING:
            self._radius = 0.3 * self._length
        elif gain > 0.6 * predicted:
            self._radius = min(max(self._radius, 2 * self._length), _LARGEST_RADIUS)
        self._steps_since += 1
        if self.cost < self._landmark - max(tolerance, _STALL_GAIN):
            self._landmark, self._steps_since = self.cost, 0
        if self._steps_since > _STALL_STEPS or self._radius < _SHORTEST_STEP:
            return False
        return self._propose() >= tolerance and self._length >= _SHORTEST_STEP

    def _propose(self) -> float:
        """Chooses the trial point. Returns what a full Newton step in the free coordinates would gain."""
        point, low, high = self.point, self._low, self._high
        on_bound = [i for i, x in enumerate(point) if not low[i] + ON_BOUND < x < high[i] - ON_BOUND]
        active = [i for i in on_bound if self._is_blocked(i, -self._gradient[i])]
        while True:
            step, descent, damping, possible = self._constrained_step(active)
            if not (blocked := [i for i in on_bound if self._is_blocked(i, step[i])]):
                break
            active += blocked
        length, share = math.hypot(*step), 1.0
        self.trial = [x + move for x, move in zip(point, step, strict=True)]
        if crossed := [i for i, x in enumerate(self.trial) if not low[i] <= x <= high[i] and step[i]]:
            # It stops at the first bound that it meets.
            room = min(abs(((high if step[i] > 0 else low)[i] - point[i]) / step[i]) for i in crossed)
            share = min(max(room, ROUNDING) * (1 + ROUNDING), 1)
            self.trial = np.clip(np.add(point, share * np.array(step)), low, high).tolist()
        self._length = share * length
        self._predicted = share * descent - share**2 * (descent - damping * length * length) / 2
        return possible

    def _is_blocked(self, i: int, direction: float) -> bool:
        if direction < 0:
            return self.point[i] <= self._low[i] + ON_BOUND
        return direction > 0 and self.point[i] >= self._high[i] - ON_BOUND

    def _constrained_step(self, active: list[int]) -> tuple[list[float], float, float, float]:
        """The step within the radius, its gain to first order and its damping; and the gain of the undamped step."""
        gradient, hessian, lapack = self._gradient, self._hessian, _lapack()
        if active:
            gradient, hessian = gradient.copy(), hessian.copy()
            for i in active:
                gradient[i] = hessian[i] = hessian[:, i] = 0
                hessian[i, i] = 1
        _, solution, has_failed = lapack.dposv(hessian, gradient)
        step, descent = [-x for x in solution.tolist()], float(gradient.dot(solution))
        if has_failed or not math.isfinite(descent):  # the derivatives have overflowed
            return [0.0] * len(step), 0, 0, 0
        length = math.hypot(*step)
        possible = (descent + _LEAST_DAMPING * length * length) / 2
        if length <= self._radius:
            return step, descent, _LEAST_DAMPING, possible
        damping = self._damping(gradient, hessian)
        solution = lapack.dposv(hessian + (damping / _LEAST_DAMPING - 1) * _regularisation(len(step))[1], gradient)[1]
        return [-x for x in solution.tolist()], float(gradient.dot(solution)), damping, possible

    def _damping(self, gradient: Array, hessian: Array) -> float:
        """The least with which the step fits the radius. Along the Hessian's eigenvectors, a trial needs no solving."""
        eigenvalues, eigenvectors, _ = _lapack().dsyev(hessian)
        curvatures = [max(value - _LEAST_DAMPING, 0) for value in eigenvalues.tolist()]
        parts = list(zip(gradient.dot(eigenvectors).tolist(), curvatures, strict=True))
        low, high = _LEAST_DAMPING, max(math.hypot(*self._gradient.tolist()) / self._radius, _LEAST_DAMPING)
        for _ in range(_DAMPING_HALVINGS):
            middle = math.sqrt(low * high)
            if math.hypot(*[part / (curvature + middle) for part, curvature in parts]) <= self._radius:
                high = middle
            else:
                low = middle
        return high
