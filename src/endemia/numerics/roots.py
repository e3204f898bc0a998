"""A root within a bracket. SciPy has this, but importing its optimisers takes a quarter of a first analysis."""

import math
from collections.abc import Callable

_MOST_STEPS = 200


def root_in(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Chandrupatla's method (1997). Raises ValueError if the ends have one sign, or a value is NaN."""
    a, b, share = high, low, 0.5
    fb, fa = float(function(b)), float(function(a))
    if fa == 0 or fb == 0:
        return b if fb == 0 else a
    if not (fa < 0 < fb or fb < 0 < fa):
        raise ValueError("no change of sign")
    for _ in range(_MOST_STEPS):
        x = a + share * (b - a)
        if math.isnan(fx := float(function(x))):
            raise ValueError("no value")
        # a is the newest point, b is across the root from it, and c has just been dropped.
        (b, fb), (c, fc) = ((b, fb), (a, fa)) if (fx > 0) == (fa > 0) else ((a, fa), (b, fb))
        a, fa = x, fx
        margin = tolerance / 2 + 4e-16 * abs(a)
        if fa == 0 or abs(b - a) < 2 * margin:
            break
        along, rise, share = (a - b) / (c - b), (fa - fb) / (fc - fb), 0.5
        if rise * rise < along and (1 - rise) * (1 - rise) < 1 - along:  # the inverse parabola is monotone
            share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        share = min(max(share, least := margin / abs(b - a)), 1 - least)
    return a if abs(fa) < abs(fb) else b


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
