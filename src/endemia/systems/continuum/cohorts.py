"""A run in age, along the characteristics: cohorts of equal width grow older, and never mix.

It is an escalator boxcar train (de Roos 1988), of second order. At birth, at the last age and wherever a rate jumps or
people move, a cohort is in two parts for one step: those who have yet to pass, whose density is held, and those who
have passed, whose number is. So people cross steadily, where a shift at each step would force the epidemic.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from endemia.errors import InputError
from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.marching import MOST_STOPS, March
from endemia.systems.continuum.rates import Rates


class Cohorts(March):
    def __init__(self, fixed: Rates, densities: Array, rtol: float) -> None:
        equations, cells = fixed.equations, fixed.mesh
        self.width, last = float(cells.widths[0]), len(cells.widths)

        def nearest(ages: Any) -> Any:
            edges = np.round((ages - equations.low) / self.width).astype(int).clip(1, last - 1)
            return cells.edges[edges * (ages > equations.low)]

        self._marks, self._cells = np.union1d(cells.edges[[0, -1]], nearest(equations.marks(cells.edges[-1]))), cells
        # Where the cohorts are in the middle of a step. Rates that change smoothly with age are taken there.
        mesh = Mesh(np.union1d(cells.nodes, self._marks), 1)
        edges = np.searchsorted(mesh.edges, self._marks)
        self._passed, self._waiting = edges[:-1], edges[1:] - 1
        self._before, self._after = (
            np.setdiff1d(range(len(mesh.nodes)), part) for part in (self._passed, self._waiting)
        )
        self._steps, self._share = 0, 0.0
        self._held = np.ones(len(mesh.nodes))  # from a density to its value
        rates = Rates(equations, mesh, np.ones(len(mesh.nodes)))
        self._gates = [(int(np.searchsorted(mesh.edges, nearest(np.array(age)))), gate) for age, gate in rates.gates]
        self._shape, self._counts = (len(densities), len(mesh.nodes)), len(rates.flows.counting)
        super().__init__(rates, fixed, self._values(densities, np.zeros(self._counts)), rtol)

    def _values(self, cohorts: Array, counts: Array) -> Array:
        rows = np.zeros(self._shape)
        rows[:, self._before] = cohorts
        return np.append(rows, counts)

    def _parts(self, values: Array) -> tuple[Array, Array]:
        size = len(values) - self._counts
        return values[:size].reshape(self._shape), values[size:]

    def unpacked(self, time: float, values: Array) -> tuple[Array, Array]:
        self._share = share = min(max((time - self.start) / self.width - self._steps, 0.0), 1.0)
        self._held[self._passed] = max(share, 1e-9)
        assert self.rates.filling is not None
        self.rates.filling[self._passed], self.rates.filling[self._waiting] = 2 * share, 2 * (1 - share)
        rows, counts = self._parts(values)
        return rows / self._held, counts

    def packed(self, changes: Array, counted: Array) -> Array:
        return np.concatenate([(changes * self._held).ravel(), counted @ self.rates.weights])

    def transport(self, time: float, densities: Array) -> Array:
        values = np.zeros(len(self.values))
        rows, counts = self._parts(values)
        rows[:, self._passed[1:]] = densities[:, self._waiting[:-1]]
        reaching = densities
        for edge, gate in self._gates:
            amounts = gate.amounts(time, reaching)[:, max(edge - 1, 0)]
            rows[:, edge] += gate.matrix @ amounts
            counts += gate.counting @ amounts
            if edge:  # a later age may be as near to this edge
                reaching = reaching.copy()
                reaching[:, edge - 1] = rows[:, edge]
        rows[:, self._passed] /= self.width
        return values

    def solver(self, slopes: Any, end: float, peaks: Array) -> Any:
        atol = self.rtol * np.append(np.repeat(peaks, self._shape[1]), [peaks.max() * self.width] * self._counts)
        first = min(self.step or math.inf, end - self.time)
        return RK45(slopes, self.time, self.values, end, rtol=self.rtol, atol=atol, first_step=first)

    def pauses(self, end: float) -> Array:
        if (count := math.floor((end - self.start) / self.width + 1e-9)) > MOST_STOPS:
            raise InputError("E246", "this run is too long for the steps of age", "End it sooner.")
        return np.minimum(self.start + self.width * np.arange(1, count + 1), end)

    def pause(self) -> None:
        rows, counts = self._parts(self.values)
        self.values, self._steps = self._values(rows[:, self._after], counts), self._steps + 1

    def in_cells(self, densities: Array) -> Array:
        return np.asarray((1 - self._share) * densities[:, self._before] + self._share * densities[:, self._after])

    def snapshot(self, densities: Array) -> tuple[Mesh, Array]:
        if not 1e-6 < self._share < 1 - 1e-6:
            return self._cells, densities[:, self._before if self._share < 0.5 else self._after]
        return Mesh(np.union1d(self._cells.edges[:-1] + self._share * self.width, self._marks), 1), densities
