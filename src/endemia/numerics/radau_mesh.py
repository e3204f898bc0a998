"""Piecewise polynomials, held as their values at the Radau points of each panel (Hairer and Wanner 1996, IV.5)."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from endemia.results import Array, Mask

# A panel's last point is its end. Rates are taken just inside, so that one that jumps there belongs to the panel.
_INSIDE = 1e-11


@dataclass(frozen=True)
class Rule:
    """On [0, 1]."""

    points: Array
    weights: Array
    partial: Array  # from values to their integrals up to each point
    modes: Array  # from values to Legendre coefficients

    def basis(self, places: Array) -> Array:
        """What each value adds at the places, along one more axis."""
        return np.asarray(legendre.legvander(2 * places - 1, len(self.points) - 1) @ self.modes)


@cache
def rule(order: int) -> Rule:
    """With one point it is the midpoint rule, for cells."""
    roots = np.append(legendre.legroots([*[0] * (order - 1), -1, 1]).real[:-1], 1.0 if order > 1 else 0.0)
    modes = np.linalg.inv(legendre.legvander(roots, order - 1))
    partial = legendre.legvander(roots, order) @ legendre.legint(modes, lbnd=-1) / 2
    return Rule((roots + 1) / 2, modes[0], partial, modes)


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Array
    order: int

    @property
    def rule(self) -> Rule:
        return rule(self.order)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def nodes(self) -> Array:
        exact = self.edges[:-1, None] + self.widths[:, None] * self.rule.points
        last = self.edges[1:] - np.minimum(_INSIDE * np.abs(self.edges[1:]), self.widths / 1000)
        return np.asarray(np.minimum(exact, last[:, None]).ravel())

    @cached_property
    def weights(self) -> Array:
        return np.asarray(np.outer(self.widths, self.rule.weights).ravel())

    def by_panel(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, self.order)

    def interpolated(self, values: Array, places: ArrayLike) -> Array:
        """At an edge, the value just after it."""
        places = np.asarray(places, dtype=float)
        panel = np.searchsorted(self.edges[1:-1], places, "right")
        within = np.clip((places - self.edges[panel]) / self.widths[panel], 0, 1)
        return np.asarray((self.by_panel(values)[..., panel, :] * self.rule.basis(within)).sum(axis=-1))

    def rough(self, values: Array, tolerance: float) -> Mask:
        """The panels on which the two highest coefficients of some row matter, beside that row's greatest value."""
        tails = np.abs(self.by_panel(values) @ self.rule.modes[-2:].T).max(axis=-1)
        is_rough = (tails > tolerance * np.abs(values).max(axis=-1, keepdims=True)).any(axis=0)
        return np.asarray(is_rough & (self.widths > 1e-9 * np.ptp(self.edges)))

    def split(self, panels: Mask, at: tuple[float, ...] = (0.5,)) -> "Mesh":
        cuts = self.edges[:-1][panels, None] + self.widths[panels, None] * np.array(at)
        return Mesh(np.union1d(self.edges, cuts), self.order)


def edges_with(marks: ArrayLike, filling: Array) -> Array:
    """Every mark between the ends of `filling`, and those of `filling` that would not leave a sliver beside one."""
    marks = np.asarray(marks, dtype=float)
    marks = np.union1d(marks[(marks > filling[0]) & (marks < filling[-1])], filling[[0, -1]])
    marks = marks[np.append(np.diff(marks) > 1e-12 * np.ptp(filling), True)]
    marks[0] = filling[0]
    gaps = np.abs(filling[:, None] - marks).min(axis=1)
    return np.union1d(marks, filling[gaps > 0.4 * np.gradient(filling)])
