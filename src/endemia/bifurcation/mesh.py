"""Periodic functions on [0, 1] as piecewise polynomials, given by their values at Radau points."""

import math

import numpy as np

from endemia.results import Array

DEGREE = 4
_FEWEST, _MOST = 24, 240
# Radau's points damp a stiff mode, where Gauss's would give it a multiplier near 1.
_NODES = np.append(0, (1 + np.polynomial.legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real) / 2)
_BASIS = np.linalg.inv(np.vander(_NODES, increasing=True))
_WEIGHTS = np.linalg.solve(np.vander(_NODES[1:], increasing=True).T, 1 / np.arange(1, DEGREE + 1))


class Mesh:
    def __init__(self, edges: Array | None = None) -> None:
        self.edges = np.linspace(0, 1, _FEWEST + 1) if edges is None else edges
        self.widths = np.diff(self.edges)
        self.times = (self.edges[:-1, None] + self.widths[:, None] * _NODES[1:]).ravel()
        self.weights = np.outer(self.widths, _WEIGHTS).ravel()
        intervals = np.repeat(np.arange(len(self.widths)), DEGREE)
        self.own = self._stencil(intervals, np.tile(_NODES[1:], len(self.widths)), 0 * intervals)

    def _stencil(self, intervals: Array, offsets: Array, turns: Array) -> tuple[Array, Array, Array]:
        powers = np.vander(offsets, DEGREE + 1, increasing=True)
        slopes = (powers[:, :-1] * np.arange(1, DEGREE + 1)) @ _BASIS[1:] / self.widths[intervals, None]
        nodes = (turns * len(self.times) + intervals * DEGREE - 1)[:, None] + np.arange(DEGREE + 1)
        return nodes, powers @ _BASIS, slopes

    def stencil(self, times: Array) -> tuple[Array, Array, Array]:
        """For each time, the nodes that give the value and the slope there, and their weights in each.

        A node's number is negative if it is in an earlier period.
        """
        turns = np.ceil(times).astype(int) - 1
        intervals = (np.searchsorted(self.edges, times - turns) - 1).clip(0, len(self.widths) - 1)
        return self._stencil(intervals, (times - turns - self.edges[intervals]) / self.widths[intervals], turns)

    def values(self, functions: Array, times: Array) -> Array:
        nodes, weights, _ = self.stencil(times)
        return np.asarray(np.einsum("tn,tnf->tf", weights, functions[nodes % len(self.times)]))

    def slopes(self, functions: Array) -> Array:
        return np.asarray(np.einsum("tn,tnf->tf", self.own[2], functions[self.own[0]]))

    def adapted(self, functions: Array) -> tuple["Mesh", bool]:
        """One that spreads the error evenly (de Boor 1973), and whether it has enough intervals."""
        highest = np.einsum("n,inf->if", _BASIS[-1], functions[self.own[0][::DEGREE]]) / self.widths[:, None] ** DEGREE
        jumps = np.abs(highest - np.roll(highest, 1, axis=0)).max(axis=1) / (self.widths + np.roll(self.widths, 1))
        density = ((jumps + np.roll(jumps, -1)) * math.factorial(DEGREE)) ** (1 / (DEGREE + 1))
        reach = np.append(0, np.cumsum((density + 0.2 * density @ self.widths + 1e-9) * self.widths))
        wanted = math.ceil(reach[-1] / 0.45)
        edges = np.interp(np.linspace(0, reach[-1], min(max(wanted, _FEWEST), _MOST) + 1), reach, self.edges)
        return Mesh(edges), wanted <= 2 * _MOST
