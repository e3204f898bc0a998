"""Piecewise polynomials, held as their values at the Radau points of each panel (Hairer and Wanner 1996, IV.5)."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array, Mask

# A panel's last point is its end. Rates are taken just inside, so that one that jumps there belongs to the panel.
_INSIDE = 1e-11
DEGREE, _MIN_PANELS, _MAX_PANELS = 4, 24, 240  # of a periodic mesh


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

    @property
    def _points(self) -> Array:
        return np.asarray(self.edges[:-1, None] + self.widths[:, None] * self.rule.points)

    @cached_property
    def nodes(self) -> Array:
        last = self.edges[1:] - np.minimum(_INSIDE * np.abs(self.edges[1:]), self.widths / 1000)
        return np.asarray(np.minimum(self._points, last[:, None]).ravel())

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


class PeriodicMesh(Mesh):
    """For collocation on [0, 1]. Functions are continuous and periodic, with a row for each of the `times`.

    So a panel's polynomial also passes through the last point before it. Radau's points damp a stiff mode, where
    Gauss's would give it a multiplier near 1.
    """

    def __init__(self, edges: Array | None = None) -> None:
        super().__init__(np.linspace(0, 1, _MIN_PANELS + 1) if edges is None else edges, DEGREE)
        self.times = self._points.ravel()
        # From a panel's values to the coefficients of its polynomial.
        self._powers = np.linalg.inv(np.vander(np.append(0, self.rule.points), increasing=True))
        panels = np.repeat(np.arange(len(self.widths)), DEGREE)
        self.own = self._stencil(panels, np.tile(self.rule.points, len(self.widths)), 0 * panels)

    def _stencil(self, panels: Array, offsets: Array, turns: Array) -> tuple[Array, Array, Array]:
        powers = np.vander(offsets, DEGREE + 1, increasing=True)
        derivatives = (powers[:, :-1] * np.arange(1, DEGREE + 1)) @ self._powers[1:] / self.widths[panels, None]
        indices = (turns * len(self.times) + panels * DEGREE - 1)[:, None] + np.arange(DEGREE + 1)
        return indices, powers @ self._powers, derivatives

    def stencil(self, times: Array) -> tuple[Array, Array, Array]:
        """For each time, the points that give the value and the derivative there, and their weights in each.

        A point's number is negative if it is in an earlier period.
        """
        turns = np.ceil(times).astype(int) - 1
        panels = (np.searchsorted(self.edges, times - turns) - 1).clip(0, len(self.widths) - 1)
        return self._stencil(panels, (times - turns - self.edges[panels]) / self.widths[panels], turns)

    def values(self, functions: Array, times: Array) -> Array:
        indices, weights, _ = self.stencil(times)
        return np.asarray(np.einsum("tn,tnf->tf", weights, functions[indices % len(self.times)]))

    def derivatives(self, functions: Array) -> Array:
        return np.asarray(np.einsum("tn,tnf->tf", self.own[2], functions[self.own[0]]))

    def adapted(self, functions: Array) -> tuple["PeriodicMesh", bool]:
        """One that equidistributes the error (de Boor 1973), and whether it has enough panels."""
        by_panel = functions[self.own[0][::DEGREE]]
        highest = np.einsum("n,inf->if", self._powers[-1], by_panel) / self.widths[:, None] ** DEGREE
        jumps = np.abs(highest - np.roll(highest, 1, axis=0)).max(axis=1) / (self.widths + np.roll(self.widths, 1))
        density = ((jumps + np.roll(jumps, -1)) * math.factorial(DEGREE)) ** (1 / (DEGREE + 1))
        reach = np.append(0, np.cumsum((density + 0.2 * density @ self.widths + 1e-9) * self.widths))
        wanted = math.ceil(reach[-1] / 0.45)
        shares = np.linspace(0, reach[-1], min(max(wanted, _MIN_PANELS), _MAX_PANELS) + 1)
        return PeriodicMesh(np.interp(shares, reach, self.edges)), wanted <= 2 * _MAX_PANELS


def edges_with(marks: ArrayLike, filling: Array) -> Array:
    """Every mark between the ends of `filling`, and those of `filling` that would not leave a sliver beside one."""
    marks = np.asarray(marks, dtype=float)
    marks = np.union1d(marks[(marks > filling[0]) & (marks < filling[-1])], filling[[0, -1]])
    marks = marks[np.append(np.diff(marks) > ROUNDING * np.ptp(filling), True)]
    marks[0] = filling[0]
    gaps = np.abs(filling[:, None] - marks).min(axis=1)
    return np.union1d(marks, filling[gaps > 0.4 * np.gradient(filling)])
