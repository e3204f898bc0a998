"""Newton's method, damped or with a line search, from one start or from a batch of them.

The caller supplies the step, so the linear algebra can be dense, sparse or a Krylov method. What is common is here:
how much of a step is taken, when to stop, and why it stopped.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from endemia.results import Array, Mask

Rows: TypeAlias = NDArray[np.intp]

_MAX_HALVINGS = 6  # of a line search, after which the step is taken as it is


class Outcome(IntEnum):
    CONVERGED = 0
    UNDEFINED = 1  # there is no step: the equations are singular or not finite, or the point is out of bounds
    DIVERGED = 2  # a step was far longer than the one before
    EXHAUSTED = 3  # the steps allowed were not enough


@dataclass(frozen=True)
class Step:
    """What the linearised equations say at a point, or at each row of a batch."""

    full: Array  # minus the residual divided by the Jacobian, in units in which its largest entry is its size
    is_last: bool | Mask = False  # whether the caller's own test, as of the residual, is met
    move: Callable[[Array], Array] | None = None  # from a step to the next point, if that is not their sum
    merit: Callable[[Array], float | Array] | None = None  # for a line search: the residual's norm after a step


AT_ROOT = Step(np.zeros(1), is_last=True)  # for a point that is known to be a root before any step is worked out


@dataclass(frozen=True)
class NewtonResult:
    """Of a batch, each part has a row for each start."""

    point: Array  # the last one reached, which is a root only if it converged
    outcome: NDArray[np.int_]

    @property
    def converged(self) -> Mask:
        return np.asarray(self.outcome == Outcome.CONVERGED)


def newton(
    step_at: Callable[[Array], Step | None],
    start: Array,
    max_steps: int,
    tolerance: float = 0.0,
    radius: float | Array = math.inf,
    max_growth: float = math.inf,
) -> NewtonResult:
    """Steps from `start` until one is shorter than `tolerance` or is marked as the last. That one is taken too.

    A step is shortened until no entry exceeds `radius`. It gives up if a step is None or not finite, or is over
    `max_growth` times the one before.
    """
    return newton_batch(lambda point, _: step_at(point), start, max_steps, tolerance, radius, max_growth)


def newton_batch(
    step_at: Callable[[Array, Rows], Step | None],
    starts: Array,
    max_steps: int,
    tolerance: float = 0.0,
    radius: float | Array = math.inf,
    max_growth: float = math.inf,
) -> NewtonResult:
    """The same from each row of `starts`. `step_at` is given the points that are still going, and their rows."""
    points = np.array(starts, np.result_type(starts, float))
    outcomes = np.full(starts.shape[:-1], int(Outcome.EXHAUSTED))
    rows = np.arange(outcomes.size)  # of the starts that are still going
    here, limit = points.copy(), np.array(math.inf)
    with np.errstate(all="ignore"):
        for _ in range(max_steps if len(rows) else 0):
            going = rows if starts.ndim > 1 else ...
            step = step_at(here, rows) or Step(np.array([math.nan]))
            size = np.abs(step.full).max(axis=-1, initial=0)
            is_sound = size < limit
            is_going = is_sound & ~((size < tolerance) | step.is_last)
            taken = _shortened(step, radius, is_going)
            moved = step.move(taken) if step.move else here + taken
            limit = np.fmin(max_growth * size, math.inf)  # no limit for infinity times zero
            if is_going.all():
                points[going] = here = moved
            else:
                points[going] = np.where(is_sound[..., None], moved, here)
                failure = np.where(np.isfinite(size), int(Outcome.DIVERGED), int(Outcome.UNDEFINED))
                success = np.where(is_going, int(Outcome.EXHAUSTED), int(Outcome.CONVERGED))
                outcomes[going] = np.where(is_sound, success, failure)
                if not is_going.any():
                    break
                here, rows, limit = moved[is_going], rows[is_going], limit[is_going]
    return NewtonResult(points, outcomes)


def _shortened(step: Step, radius: float | Array, is_searching: Mask) -> Array:
    """To within the radius, and then by halves until the merit falls."""
    taken: Array = step.full / (np.abs(step.full) / radius).max(axis=-1, keepdims=True, initial=1)
    if step.merit and is_searching.any():
        before = step.merit(np.zeros_like(taken))
        for _ in range(_MAX_HALVINGS):
            if not (is_searching := is_searching & ~np.less(step.merit(taken), before)).any():
                break
            taken = np.where(is_searching[..., None], taken / 2, taken)
    return taken


def least_squares_step(jacobian: Array, residual: Array, rcond: float) -> Array:
    """The shortest step that best cancels the residual, for redundant equations or a line of roots. NaN if none."""
    if not (np.isfinite(jacobian).all() and np.isfinite(residual).all()):
        return np.full(jacobian.shape[1], math.nan)
    return np.asarray(np.linalg.lstsq(jacobian, -residual, rcond=rcond)[0])


def equilibrated(jacobian: Array, residual: Array) -> tuple[Array, Array]:
    """With each equation scaled so that its largest derivative is 1."""
    weight = 1 / np.maximum(np.abs(jacobian).max(axis=1, initial=0), 1e-200)
    return jacobian * weight[:, None], residual * weight


def solve_each(matrices: Array, rights: Array) -> Array:
    """A batch of linear systems, each with columns on its right. Zero for one that is singular."""
    is_regular = np.linalg.slogdet(matrices)[0] != 0
    found = np.zeros(rights.shape, np.result_type(matrices, rights))
    found[is_regular] = np.linalg.solve(matrices[is_regular], rights[is_regular])
    return found
