"""Roots of a function of one number, and the point at which a condition begins to hold."""

import math
from collections.abc import Callable

import numpy as np

from endemia.numerics.newton import AT_ROOT, NewtonResult, Step, newton
from endemia.results import Array, Mask


def secant(
    function: Callable[[float], float],
    first: tuple[float, float],
    second: float,
    max_steps: int,
    tolerance: float = 0.0,
    residual: float = 0.0,
    radius: float = math.inf,
) -> NewtonResult:
    """Newton's method with the derivative from the last two points. `first` is a point and its value.

    It stops at a step under `tolerance` or at a value within `residual` of zero, and gives up at a value of NaN.
    """
    before = first

    def step_at(point: Array) -> Step:
        nonlocal before
        value = function(float(point[0]))
        (last, last_value), before = before, (float(point[0]), value)
        return AT_ROOT if abs(value) <= residual else Step(value * (point - last) / (last_value - value))

    return newton(step_at, np.array([second]), max_steps, tolerance, radius)


def root_in(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """By Brent's method. Raises ValueError if the ends have one sign, or a value is NaN.

    A few secant steps are tried first. They settle most smooth cases, and importing SciPy's optimisers would make a
    first analysis a sixth slower.
    """
    known: dict[float, float] = {}

    def value_at(x: float) -> float:
        if x not in known and low <= x <= high:
            known[x] = float(function(x))
        return known.get(x, math.nan)

    ends = value_at(low), value_at(high)
    if min(ends) < 0 < max(ends) and secant(value_at, (low, ends[0]), high, 10, tolerance).converged:
        last = next(reversed(known))
        if abs(known[last]) < 1e-6 * min(map(abs, ends)):  # beside a jump the steps are short too, but not the values
            return last
    from scipy.optimize import brentq

    return float(brentq(value_at, low, high, xtol=tolerance, maxiter=200))


def first_true(holds: Callable[[float], bool], low: float, high: float) -> float:
    """A point at which it holds, within rounding error of where it begins to. It is taken to hold at `high`."""
    from scipy.optimize import bisect

    found = [high]

    def side(x: float) -> int:
        if low < x < high and holds(x):
            found.append(x)
        return 1 if x == found[-1] else -1

    if low < high:
        bisect(side, low, high, xtol=1e-300, maxiter=1100)  # its own answer may be on either side
    return found[-1]


def first_true_each(holds: Callable[[Array], Mask], low: Array, high: Array, halvings: int) -> Array:
    """The same for many conditions at once, by bisection. SciPy's `elementwise.find_root` takes 30 times as long."""
    for _ in range(halvings):
        is_past = holds(middle := (low + high) / 2)
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return high
