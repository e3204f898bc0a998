"""The share of hosts that must be immune, found by lowering their susceptibility until R0 = 1.

1 - 1/R0 is wrong whenever part of the cycle is not scaled with them: vectors, or infected births.
"""

import numpy as np

from endemia.results import Array
from endemia.systems.steady.next_generation import NextGenerationMatrix


def herd_immunity(generations: NextGenerationMatrix, removable: Array) -> float | None:
    """`removable` is the part of F that their immunity takes away. None if even full immunity is not enough."""

    def excess(immune: float) -> float:
        return generations.radius(generations.F - immune * removable) - 1

    if excess(0) <= 0:
        return 0.0
    if np.array_equal(generations.F, removable):
        return 1 - 1 / generations.radius()
    if excess(1) > 0:
        return None
    from scipy.optimize import brentq

    return float(brentq(excess, 0, 1, xtol=1e-16, rtol=1e-15))


def stops_growth(generations: NextGenerationMatrix, removable: Array, threshold: float) -> bool:
    """The check: a little less immunity lets the first cases grow, and a little more does not."""
    V, step = generations.within(generations.V), 1e-4 * min(threshold, 1 - threshold)
    below, above = (
        np.linalg.eigvals(generations.within(generations.F - immune * removable) - V).real.max()
        for immune in (threshold - step, threshold + step)
    )
    noise = 1e-12 * np.abs(V).max()
    return bool(below > -noise and above < noise)
