"""The coordinates in which values are searched for and sampled."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.results import Array, Mask

_LINEAR_BELOW = 1e-3  # of the first guess
_FURTHEST = 1e9  # times the first guess


@dataclass(frozen=True)
class Space:
    """A value is scale * sinh(point): a logarithm for a positive value, yet one that can reach zero and either sign."""

    start: Array  # the first guess, within the limits
    limits: Array  # values by low and high
    scale: Array
    low: Array  # this and the next are points, and are finite
    high: Array

    @staticmethod
    def around(guess: Array, limits: Array) -> "Space":
        low, high = limits.T
        start = np.clip(guess, low, high)
        unit = np.where(start != 0, np.abs(start), np.where(np.isfinite(high - low), (high - low) / 10, 1.0))
        scale = np.where((low < 0) & (high > 0), unit, _LINEAR_BELOW * unit)
        # On a bound such as 0, a model can be too degenerate to say which way is better.
        start = np.where(start == low, low + 1e-3 * unit, np.where(start == high, high - 1e-3 * unit, start))
        ends = np.arcsinh(np.where(np.isinf(limits.T), np.sign(limits.T) * _FURTHEST * unit, limits.T) / scale)
        return Space(start.clip(low, high), limits, scale, *ends)

    def points(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self.scale))

    def values(self, points: Array) -> Array:
        """A point on a bound gives exactly that bound."""
        values = self.scale * np.sinh(points)
        for side, is_there in enumerate(self.sides(points)):
            values = np.where(is_there & np.isfinite(self.limits[:, side]), self.limits[:, side], values)
        return np.asarray(values)

    def sides(self, points: Array) -> tuple[Mask, Mask]:
        return points <= self.low + 2e-9, points >= self.high - 2e-9

    def stretch(self, points: Array) -> Array:
        """How fast each value changes with its point."""
        return np.asarray(self.scale * np.cosh(points))

    def scattered(self, centre: Array, count: int, random: np.random.Generator) -> Array:
        """Points from near the centre to a thousand times off, and anywhere within finite bounds."""
        shape = count, len(centre)
        reach = np.exp(random.uniform(math.log(0.2), math.log(7), (count, 1)))
        near = centre + reach * random.uniform(-1, 1, shape)
        # Reflected at the bounds, since clipping would pile the points up on them.
        width = self.high - self.low
        near = self.high - np.abs((near - self.low) % (2 * width) - width)
        is_bounded = np.isfinite(self.limits).all(axis=1)
        low, high = np.where(is_bounded, self.limits.T, 0)
        anywhere = self.points(random.uniform(low, high, shape))
        return np.where(is_bounded & (random.random(shape) < reach / 4), anywhere, near)
