"""Where the searches of a PEtab problem start."""

import numpy as np

from endemia.inference.space import Space
from endemia.results import Array, Mask


class Box(Space):
    """PEtab's bounds are meant to be searched throughout, on each parameter's own scale.

    Its nominal values are often a local optimum already, to which starts nearby would all return.
    """

    @staticmethod
    def of(guess: Array, limits: Array, is_logged: Mask) -> "Box":
        near = Space.around(guess, limits)
        is_logged = is_logged & (limits[:, 0] > 0) & np.isfinite(limits[:, 1])
        scale = np.where(is_logged, limits[:, 0], near.scale)
        low, high = np.where(is_logged, np.arcsinh(limits.T / scale), [near.low, near.high])
        return Box(near.start, limits, scale, low, high)

    def scattered(self, centre: Array, count: int, random: np.random.Generator) -> Array:
        near = super().scattered(centre, count, random)
        if not np.array_equal(centre, self.points(self.start)):  # about the best so far
            return near
        return np.where(np.isfinite(self.limits).all(axis=1), random.uniform(self.low, self.high, near.shape), near)
