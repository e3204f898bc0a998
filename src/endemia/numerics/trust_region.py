"""Trust-region minimisation within bounds, from many starts in lockstep.

SciPy's solvers own their loop, so each start would run the model by itself, and they spend longer on a step than a
small model takes to run. Here every search proposes a point, and all the points are evaluated in one call.

A step calls LAPACK directly and is otherwise in Python's floats. On matrices this small, the fixed cost of NumPy's
calls makes a step over the whole batch four times as dear for a single start, which is the case that must be quick.
"""

import math
from collections.abc import Callable
from functools import cache
from operator import sub
from types import ModuleType
from typing import TypeAlias

import numpy as np

from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array, Mask

# From rows of points, and the searches that they belong to, to the costs, gradients and positive semidefinite Hessians.
Objective: TypeAlias = Callable[[Array, list[int]], tuple[Array, Array, Array]]
# Minus a step within the radius, its gain to first order and its damping; and the gain of the undamped step.
_Step: TypeAlias = tuple[list[float], float, float, float]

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
            hessians = hessians * inflation + damping
            found = enumerate(zip(going, costs.tolist(), strict=True))
            going = [at for k, (at, cost) in found if searches[at].step(cost, gradients[k], hessians[k], tolerance)]
    converged = np.ones(len(searches), dtype=bool)
    converged[going] = False
    return np.array([one.point for one in searches]), np.array([one.cost for one in searches]), converged


@cache
def _regularisation(size: int) -> tuple[Array, Array]:
    """A factor and a term that make a semidefinite matrix definite, in spite of rounding."""
    identity = np.eye(size)[None]  # shaped as a batch of one, since NumPy is quickest when it need not broadcast
    return 1 + ROUNDING * identity, _LEAST_DAMPING * identity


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
        self._clearance = 0.0  # no bound is nearer than this
        self._landmark, self._steps_since = math.inf, 0  # the cost when it last made headway

    def step(self, cost: float, gradient: Array, hessian: Array, tolerance: float) -> bool:
        """Takes what was found at the trial point, and chooses the next. False if the search has converged."""
        gain, predicted = self.cost - cost, self._predicted
        if gain > -ROUNDING:
            self.point, self.cost, self._gradient, self._hessian = self.trial, cost, gradient, hessian
            self._clearance -= self._length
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
        if self._clearance <= self._radius:
            self._clearance = min(*map(sub, self.point, self._low), *map(sub, self._high, self.point)) - ON_BOUND
        if self._clearance <= 0:
            back, descent, damping, possible = self._step_on_bounds()
        else:
            back, descent, damping, possible = self._damped_step(self._gradient, self._hessian)
        length, self.trial = math.hypot(*back), [*map(sub, self.point, back)]
        share = self._stop_at_first_bound(back) if length > self._clearance else 1
        self._length = share * length
        self._predicted = share * descent - share * share * (descent - damping * length * length) / 2
        return possible

    def _stop_at_first_bound(self, back: list[float]) -> float:
        """Returns the share of the step that is left."""
        point, low, high = self.point, self._low, self._high
        if not (crossed := [i for i, x in enumerate(self.trial) if not low[i] <= x <= high[i] and back[i]]):
            return 1
        room = min(abs(((low if back[i] > 0 else high)[i] - point[i]) / back[i]) for i in crossed)
        share = min(max(room, ROUNDING) * (1 + ROUNDING), 1)
        self.trial = np.clip(np.subtract(point, share * np.array(back)), low, high).tolist()
        return share

    def _step_on_bounds(self) -> _Step:
        """The active set is the coordinates that the gradient, or then the step, would push through their bounds."""
        sides = [(i, 1) for i, x in enumerate(self.point) if x <= self._low[i] + ON_BOUND]
        sides += [(i, -1) for i, x in enumerate(self.point) if x >= self._high[i] - ON_BOUND]
        gradient, hessian = self._gradient.copy(), self._hessian.copy()
        blocked = [i for i, side in sides if side * gradient[i] > 0]
        while True:
            for i in blocked:
                gradient[i] = hessian[i] = hessian[:, i] = 0
                hessian[i, i] = 1
            step = self._damped_step(gradient, hessian)
            if not (blocked := [i for i, side in sides if side * step[0][i] > 0]):
                return step

    def _damped_step(self, gradient: Array, hessian: Array) -> _Step:
        _, solution, has_failed = _lapack().dposv(hessian, gradient)
        back, descent = solution.tolist(), float(gradient.dot(solution))
        if has_failed or not descent < math.inf:  # the derivatives have overflowed
            return [0.0] * len(back), 0, 0, 0
        length = math.hypot(*back)
        possible = (descent + _LEAST_DAMPING * length * length) / 2
        if length <= self._radius:
            return back, descent, _LEAST_DAMPING, possible
        damping, least = self._damping(gradient, hessian), _regularisation(len(back))[1][0]
        solution = _lapack().dposv(hessian + (damping / _LEAST_DAMPING - 1) * least, gradient)[1]
        return solution.tolist(), float(gradient.dot(solution)), damping, possible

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
