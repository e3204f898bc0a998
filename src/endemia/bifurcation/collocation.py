"""Collocation for a limit cycle, with or without delays (Engelborghs and others 2001), in logarithms of states."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, ZERO, node, replaced, select
from endemia.kernels.pointwise import pointwise
from endemia.model.system import TRACE
from endemia.numerics.eigenvalues import Spectrum, largest_first
from endemia.numerics.newton import Step, newton
from endemia.numerics.radau_mesh import PeriodicMesh
from endemia.progress import spend
from endemia.results import Array
from endemia.structure.dynamics import START
from endemia.systems.families.equilibria import EquilibriumFamily
from endemia.systems.steady.characteristic_roots import steady_point


class PeriodicEquations:
    """The unknown functions are the moving states, and then what each delay records.

    Each conserved quantity would make the problem singular, so it gets a condition on its mean and a slack: a term in
    the equations that is zero at a solution.
    """

    def __init__(self, family: EquilibriumFamily, u: Array) -> None:
        domain, dynamics = family.domain, family.families.dynamics
        self._domain, self._dynamics = domain, dynamics
        point, hazards, _ = steady_point(domain.model, family.state(u), family.setting(u))
        exposures = [fixed.exposure for fixed in dynamics.fixed_sojourns if fixed.exposure is not None]
        self._people = np.flatnonzero(dynamics.spread(family.support)).tolist()
        moving, size = self._people + exposures, len(dynamics.states)
        self.differential, self.delays = len(moving), len(dynamics.delays)
        logs = {dynamics.states[at]: graph.state(f"#log {at}") for at in self._people}
        drifts = {dynamics.states[at]: graph.state(f"#drift {at}") for at in exposures}
        setup = dict(zip((TIME, *dynamics.states, *dynamics.parameters), dynamics.setup(domain.free), strict=True))
        values = {part: setup[part] for part in (TIME, *dynamics.parameters)} | {START: graph.constant(-math.inf)}
        lags = replaced([delay.lag for delay in dynamics.delays], values)
        values |= {state: graph.constant(TRACE) for state in dynamics.states if state not in drifts}
        values |= {state: node("exp", log) for state, log in logs.items()}
        is_logged = [
            delay.recorded not in drifts and point[size + at] > 1e-50 for at, delay in enumerate(dynamics.delays)
        ]
        for delay, lag, logged in zip(dynamics.delays, lags, is_logged, strict=True):
            values[delay.value] = (
                node("exp", delay.value) if logged else delay.value - drifts.get(delay.recorded, ZERO) * lag
            )
        changes = {at: dynamics.derivatives[at] / dynamics.states[at] for at in self._people}
        changes |= {at: dynamics.derivatives[at] - drifts[dynamics.states[at]] for at in exposures}
        slacks, means = list(drifts.values()), list(drifts)
        starts = [setup[state] for state in dynamics.system.states]
        neutral = [ZERO] * len(exposures)
        for weights, at_start in zip(family.totals[0] @ dynamics.fold, family.totals[1], strict=True):
            if weights[self._people].any():
                slacks.append(graph.state(f"#slack {len(slacks)}"))
                means.append(
                    (graph.weighted(weights, dynamics.states) - graph.weighted(at_start, starts)) / domain.system.size
                )
                changes |= {at: changes[at] + slacks[-1] * float(weights[at]) for at in self._people}
                neutral.append(ZERO)
        for fixed in (fixed for fixed in dynamics.fixed_sojourns if fixed.sojourn.state in self._people):
            at, hazard, length = fixed.sojourn.state, fixed.hazard, fixed.sojourn.length
            neutral.append(hazard)
            if fixed.exposure is None:
                mean_time = select(node("above", hazard), -node("expm1", -(hazard * length)) / hazard, length)
                slacks.append(graph.state(f"#slack {len(slacks)}"))
                means.append((dynamics.states[at] - dynamics.inflow(at) * mean_time) / domain.system.size)
                changes[at] += slacks[-1]
        recorded = [
            node("log", d.recorded) if logged else d.recorded
            for d, logged in zip(dynamics.delays, is_logged, strict=True)
        ]
        outputs = replaced([*(changes[at] for at in moving), *recorded, *means], values)
        inputs = (*logs.values(), *drifts, *(delay.value for delay in dynamics.delays), *slacks, *domain.varied)
        self.slacks, self._sizes = len(slacks), (len(outputs), len(inputs))
        self._compiled = pointwise(
            (*outputs, *jacobian(outputs, inputs), *replaced(neutral, values)), inputs, domain.others
        )
        self._lags = pointwise((*lags, *jacobian(lags, domain.varied)), domain.varied, domain.others)
        delayed = [
            math.log(x) if logged else x * (d.recorded not in drifts)
            for x, d, logged in zip(point[size:], dynamics.delays, is_logged, strict=True)
        ]
        self.rest = np.array([*np.log(point[self._people]), *[0] * len(exposures), *delayed])
        self.rest_slacks = np.zeros(len(slacks))
        self.rest_slacks[: len(exposures)] = [
            hazards[fixed.sojourn.state] for fixed in dynamics.fixed_sojourns if fixed.exposure is not None
        ]

    def at(self, moving: Array, delayed: Array, slacks: Array, position: float) -> tuple[Array, Array, Array]:
        """At rows of points: the outputs, their jacobians, and the rate at which each spurious mode decays.

        The outputs are the rates of change, the recorded values, and what must be zero on average. The jacobians are in
        the moving states, the delayed values, the slacks and the position.
        """
        (axis,), (outputs, inputs) = self._domain.axes, self._sizes
        shared = np.tile([*slacks, axis.value(position)], (len(moving), 1))
        found = self._compiled(0, np.hstack([moving, delayed, shared]), self._domain.other_values)
        jacobians = found[:, outputs : outputs * (inputs + 1)].reshape(-1, outputs, inputs)
        jacobians[..., -1] *= axis.derivative(position)
        return found[:, :outputs], jacobians, found[:, outputs * (inputs + 1) :]

    def lags(self, position: float) -> tuple[Array, Array]:
        (axis,) = self._domain.axes
        found = self._lags(0, np.array([axis.value(position)]), self._domain.other_values)
        return found[: self.delays], found[self.delays :] * axis.derivative(position)

    def states(self, functions: Array) -> Array:
        """Rows of the model's own states."""
        return np.asarray(np.exp(functions[:, : len(self._people)]) @ self._dynamics.fold[:, self._people].T)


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
    """The equations at the nodes, and their Jacobian."""

    def __init__(self, equations: PeriodicEquations, orbit: Orbit) -> None:
        mesh, functions, period = orbit.mesh, orbit.functions, orbit.period
        (nodes, width), moving = functions.shape, equations.differential
        self._period, self._size = period, functions.size
        lags, lag_derivatives = equations.lags(orbit.position)
        stencils = [mesh.stencil(mesh.times - lag / period) for lag in lags]
        delayed, rising = np.zeros((2, nodes, len(lags)))
        for at, (used, weights, gradients) in enumerate(stencils):
            known = functions[used % nodes, moving + at]
            delayed[:, at], rising[:, at] = (weights * known).sum(axis=1), (gradients * known).sum(axis=1)
        values, gradients, decays = equations.at(functions[:, :moving], delayed, orbit.scalars[:-2], orbit.position)
        self._decays = mesh.weights @ decays
        factor = np.where(np.arange(values.shape[1]) < moving, period, 1)
        values, gradients = values * factor, gradients * factor[:, None]
        by_delay = gradients[..., moving:width] * rising[:, None] / period
        by_period = by_delay @ lags + values * (np.arange(values.shape[1]) < moving)
        by_scalars = np.dstack([gradients[..., width:-1], gradients[..., -1] - by_delay @ lag_derivatives, by_period])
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
        gradients = gradients * np.where(is_mean, mesh.weights[:, None], -1)[..., None]
        recorded = width * node + np.arange(moving, width)
        blocks = [
            (width * node + own, width * mesh.own[0][..., None] + own, mesh.own[2][..., None]),
            (recorded, recorded, np.ones(1)),
            (rows, width * node + own, gradients[..., :moving]),
            *(
                (rows, width * used[:, None] + moving + at, gradients[..., moving + at, None] * weights[:, None])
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
