"""A limit cycle as a boundary-value problem, with or without delays (Engelborghs and others 2001)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from endemia.bifurcation.periodic_equations import PeriodicEquations
from endemia.numerics.eigenvalues import Spectrum, largest_first
from endemia.numerics.newton import Step, newton
from endemia.numerics.radau_mesh import PeriodicMesh
from endemia.progress import spend
from endemia.results import Array


@dataclass(frozen=True)
class Orbit:
    """A solution, or a direction in which solutions change."""

    mesh: PeriodicMesh
    functions: Array  # nodes by unknown functions
    scalars: Array  # the slacks, the position, and the logarithm of the period

    @property
    def position(self) -> float:
        return float(self.scalars[-2])

    @property
    def period(self) -> float:
        return math.exp(min(self.scalars[-1], 700))

    @property
    def swing(self) -> Array:
        return np.asarray(self.functions - self.mesh.weights @ self.functions)

    @property
    def amplitude(self) -> float:
        return math.sqrt((self.mesh.weights @ self.swing**2).max())

    @property
    def flat(self) -> Array:
        return np.concatenate([self.functions.ravel(), self.scalars])

    def moved(self, step: Array) -> "Orbit":
        count = self.functions.size
        return Orbit(
            self.mesh, self.functions + step[:count].reshape(self.functions.shape), self.scalars + step[count:]
        )

    def on(self, mesh: PeriodicMesh) -> "Orbit":
        return Orbit(mesh, self.mesh.values(self.functions, mesh.times), self.scalars)


class Linearised:
    """The equations at the nodes, and their slopes."""

    def __init__(self, equations: PeriodicEquations, orbit: Orbit) -> None:
        mesh, functions, period = orbit.mesh, orbit.functions, orbit.period
        (nodes, width), moving = functions.shape, equations.differential
        self._period, self._size = period, functions.size
        lags, lag_slopes = equations.lags(orbit.position)
        stencils = [mesh.stencil(mesh.times - lag / period) for lag in lags]
        delayed, rising = np.zeros((2, nodes, len(lags)))
        for at, (used, weights, slopes) in enumerate(stencils):
            known = functions[used % nodes, moving + at]
            delayed[:, at], rising[:, at] = (weights * known).sum(axis=1), (slopes * known).sum(axis=1)
        values, slopes, decays = equations.at(functions[:, :moving], delayed, orbit.scalars[:-2], orbit.position)
        self._decays = mesh.weights @ decays
        factor = np.where(np.arange(values.shape[1]) < moving, period, 1)
        values, slopes = values * factor, slopes * factor[:, None]
        by_delay = slopes[..., moving:width] * rising[:, None] / period
        by_period = by_delay @ lags + values * (np.arange(values.shape[1]) < moving)
        by_scalars = np.dstack([slopes[..., width:-1], slopes[..., -1] - by_delay @ lag_slopes, by_period])
        left = np.hstack([mesh.derivatives(functions[:, :moving]), functions[:, moving:]])
        self.residual = np.concatenate([(left - values[:, :width]).ravel(), mesh.weights @ values[:, width:]])
        self._border = np.vstack(
            [
                -by_scalars[:, :width].reshape(self._size, -1),
                np.einsum("t,tmq->mq", mesh.weights, by_scalars[:, width:]),
            ]
        )
        node, own = np.arange(nodes)[:, None, None], np.arange(moving)
        is_mean = np.arange(values.shape[1]) >= width
        rows = (
            np.where(is_mean, self._size - width, width * np.arange(nodes)[:, None])[..., None]
            + np.arange(values.shape[1])[:, None]
        )
        slopes = slopes * np.where(is_mean, mesh.weights[:, None], -1)[..., None]
        recorded = width * node + np.arange(moving, width)
        blocks = [
            (width * node + own, width * mesh.own[0][..., None] + own, mesh.own[2][..., None]),
            (recorded, recorded, np.ones(1)),
            (rows, width * node + own, slopes[..., :moving]),
            *(
                (rows, width * used[:, None] + moving + at, slopes[..., moving + at, None] * weights[:, None])
                for at, (used, weights, _) in enumerate(stencils)
            ),
        ]
        entries = [
            np.concatenate(parts)
            for parts in zip(*([part.ravel() for part in np.broadcast_arrays(*block)] for block in blocks), strict=True)
        ]
        self._rows, self._columns, self._values = (part[entries[2] != 0] for part in entries)

    def solver(self, conditions: Array) -> Any:
        """With two more rows, for the phase and the step."""
        inner = sparse.coo_array(
            (self._values, (self._rows, self._columns % self._size)), (len(self._border), self._size)
        )
        whole = sparse.vstack(
            [sparse.hstack([inner, sparse.coo_array(self._border)]), sparse.coo_array(conditions)], format="csc"
        )
        return splu(whole, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve

    def multipliers(self) -> tuple[Spectrum, float]:
        """The largest Floquet multipliers but the trivial ones, and how far those are from their known values."""
        inside, size = self._rows < self._size, self._size
        rows, columns, values = (part[inside] for part in (self._rows, self._columns, self._values))
        now = columns >= 0
        present = splu(sparse.csc_array((values[now], (rows[now], columns[now])), (size, size)))
        # The state is all that later periods can still read.
        read = np.unique(columns[~now])
        past = np.unique([column for turn in range(1 - read[0] // size) for column in read + turn * size if column < 0])
        drive = sparse.csr_array((values[~now], (rows[~now], np.searchsorted(past, columns[~now]))), (size, len(past)))
        is_fresh = past + size >= 0

        def one_period(states: Array) -> Array:
            following = np.empty_like(states)
            following[is_fresh] = -present.solve(drive @ states)[past[is_fresh] + size]
            following[~is_fresh] = states[np.searchsorted(past, past[~is_fresh] + size)]
            return following

        known = [1.0, *np.exp(-self._decays * self._period)]
        try:
            if len(past) < 60:
                found = list(np.linalg.eigvals(one_period(np.eye(len(past)))))
            else:
                operator = LinearOperator((len(past),) * 2, one_period, dtype=float)
                found = list(
                    eigs(
                        operator, len(known) + 4, v0=np.cos(np.arange(len(past))), tol=1e-10, return_eigenvectors=False
                    )
                )
        except (ArpackError, np.linalg.LinAlgError):
            return np.empty(0, dtype=complex), math.inf
        error = 0.0
        for value in known:
            nearest = min(found, key=lambda z: abs(z - value), default=math.inf)
            if value == 1 or abs(nearest - value) < 1e-2:
                found.remove(nearest)
                error = max(error, float(abs(nearest - value)))
        return largest_first(found), error


def solved(equations: PeriodicEquations, guess: Orbit, normal: Array) -> tuple[Orbit, Array, Linearised] | None:
    """Newton's method in the plane through the guess, and in phase with it. Also gives the way on."""
    mesh = guess.mesh
    phase = np.append((mesh.weights[:, None] * mesh.derivatives(guess.functions)).ravel(), 0 * guess.scalars)
    conditions = np.array([phase / np.abs(phase).max(), normal])
    latest: list[tuple[Array, Linearised]] = []

    def step_at(offset: Array) -> Step | None:
        spend(1000 + 8 * guess.functions.size)
        linear = Linearised(equations, guess.moved(offset))
        if not np.isfinite(linear.residual).all():
            return None
        wanted = np.zeros((len(normal), 2))
        wanted[:-2, 0], wanted[-1, 1] = -linear.residual, 1
        try:
            step, onward = linear.solver(conditions)(wanted).T
        except RuntimeError:  # singular
            return None
        latest[:] = [(onward, linear)]
        return Step(step) if np.abs(step[-2:]).max() <= 1 else None

    found = newton(step_at, np.zeros(len(normal)), 8, 1e-6, max_growth=2)
    return (guess.moved(found.point), *latest[0]) if found.converged else None
