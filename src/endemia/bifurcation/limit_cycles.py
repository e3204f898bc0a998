"""Continuation of the limit cycles that are born at Hopf points, with their Floquet multipliers.

Each is found by collocation, with or without delays (Engelborghs and others 2001), in logarithms of states.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from endemia.bifurcation.branches import BranchSearch, DetectedPoint
from endemia.diagnostics import Code
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, ZERO, node, replaced, select
from endemia.kernels.pointwise import pointwise
from endemia.model.system import TRACE
from endemia.numerics.eigenvalues import Spectrum, largest_first
from endemia.numerics.newton import Step, newton
from endemia.numerics.radau_mesh import PeriodicMesh
from endemia.progress import OutOfBudget, Progress, spend
from endemia.results import Array
from endemia.structure.dynamics import START
from endemia.systems.families.compartmental import EquilibriumFamily
from endemia.systems.steady.characteristic_roots import steady_point

_FIRST_AMPLITUDE = 0.01  # in the logarithm of the state that swings most
_LONGEST_PERIOD = 60  # times the one at birth
_MAX_STEPS = 400


@dataclass(frozen=True, eq=False)
class LimitCycles:
    """Those born at one Hopf point. `amplitude` is from the lowest to the highest of the sum that is drawn."""

    born_at: float
    values: Array
    period: Array
    amplitude: Array
    lowest: dict[str, Array]
    highest: dict[str, Array]
    stable: tuple[bool | None, ...]
    folds: tuple[float, ...]
    end: str
    envelope: Array = field(repr=False)  # the lowest and the highest of the sum


@dataclass(frozen=True)
class _Cycle:
    position: float
    period: float
    states: Array  # rows, all round it
    stable: bool | None


def follow_limit_cycles(
    search: BranchSearch,
    hopfs: list[DetectedPoint],
    shown: tuple[str, ...],
    has_cycles: bool,
    progress: Progress,
    invasions: list[float],
) -> list[LimitCycles]:
    """Even without `has_cycles`, it settles each point's criticality.

    At the positions `invasions`, a disease-free cycle is invaded.
    """
    domain, found, reached = search.domain, [], set()
    for branch in [_CycleBranch(hopf) for hopf in sorted(hopfs, key=lambda hopf: hopf.position)]:
        if not has_cycles or branch.hopf in reached:
            continue
        why = "no step beyond them converged"
        try:
            branch.follow(lambda positions: progress(f"Limit cycles, at {domain.describe(positions)}"))
        except OutOfBudget as error:  # the rest of the diagram stands
            why = error.message
        cycles = [_at_birth(branch.hopf), *branch.cycles]
        last = cycles[-1]
        is_at_invasion = branch.hopf.family.is_endemic and any(abs(last.position - at) < 1e-3 for at in invasions)
        if branch.end == "hopf":
            nearest = min(
                hopfs, key=lambda one: abs(one.position - last.position) + abs(_at_birth(one).period / last.period - 1)
            )
            if abs(nearest.position - last.position) < 0.01:
                reached.add(nearest)
                cycles.append(_at_birth(nearest))
        elif branch.end == "lost" and is_at_invasion:
            branch.end = "joins"
        elif branch.end == "lost":
            where = domain.describe(np.array([last.position]))
            search.warn(Code.BRANCH_LOST, f"The limit cycles were lost at {where}: {why}.")
        found.append(_described(branch, cycles, shown))
    return found


def _at_birth(hopf: DetectedPoint) -> _Cycle:
    return _Cycle(hopf.position, 2 * math.pi / hopf.root.imag, hopf.family.phases(hopf.point.u), None)


def _described(branch: "_CycleBranch", cycles: list[_Cycle], shown: tuple[str, ...]) -> LimitCycles:
    (axis,), names = branch.hopf.family.domain.axes, branch.hopf.family.domain.model.state_names
    sums = [cycle.states[:, np.isin(names, shown)].sum(axis=1) for cycle in cycles]
    envelope = np.array([[level.min(), level.max()] for level in sums])
    lowest = dict(zip(names, np.array([cycle.states.min(axis=0) for cycle in cycles]).T, strict=True))
    highest = dict(zip(names, np.array([cycle.states.max(axis=0) for cycle in cycles]).T, strict=True))
    values = np.array([axis.value(round(cycle.position, 14)) for cycle in cycles])
    periods, stable = np.array([cycle.period for cycle in cycles]), tuple(cycle.stable for cycle in cycles)
    folds, amplitudes = tuple(map(axis.value, branch.folds)), np.ptp(envelope, axis=1)
    return LimitCycles(
        float(values[0]), values, periods, amplitudes, lowest, highest, stable, folds, branch.end, envelope
    )


class _PeriodicEquations:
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
                excess = graph.weighted(weights, dynamics.states) - graph.weighted(at_start, starts)
                means.append(excess / domain.system.size)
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
        self._sizes = len(outputs), len(inputs)
        everything = (*outputs, *jacobian(outputs, inputs), *replaced(neutral, values))
        self._compiled = pointwise(everything, inputs, domain.others)
        self._lags = pointwise((*lags, *jacobian(lags, domain.varied)), domain.varied, domain.others)
        delayed = [
            math.log(x) if logged else x * (d.recorded not in drifts)
            for x, d, logged in zip(point[size:], dynamics.delays, is_logged, strict=True)
        ]
        self.rest = np.array([*np.log(point[self._people]), *[0] * len(exposures), *delayed])
        drifting = [hazards[fixed.sojourn.state] for fixed in dynamics.fixed_sojourns if fixed.exposure is not None]
        self.rest_slacks = np.append(drifting, np.zeros(len(slacks) - len(exposures)))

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

    def moved(self, step: Array) -> "Orbit":
        functions, scalars = np.split(step, [self.functions.size])
        return Orbit(self.mesh, self.functions + functions.reshape(self.functions.shape), self.scalars + scalars)


class _Linearised:
    """The equations at the nodes, and their Jacobian."""

    def __init__(self, equations: _PeriodicEquations, orbit: Orbit) -> None:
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
        outputs = np.arange(values.shape[1])
        factor, is_mean = np.where(outputs < moving, period, 1), outputs >= width
        values, gradients = values * factor, gradients * factor[:, None]
        by_delay = gradients[..., moving:width] * rising[:, None] / period
        by_period = by_delay @ lags + values * (outputs < moving)
        by_scalars = np.dstack([gradients[..., width:-1], gradients[..., -1] - by_delay @ lag_derivatives, by_period])
        left = np.hstack([mesh.derivatives(functions[:, :moving]), functions[:, moving:]])
        self.residual = np.concatenate([(left - values[:, :width]).ravel(), mesh.weights @ values[:, width:]])
        by_means = np.einsum("t,tmq->mq", mesh.weights, by_scalars[:, width:])
        self._border = np.vstack([-by_scalars[:, :width].reshape(self._size, -1), by_means])
        node, own = np.arange(nodes)[:, None, None], np.arange(moving)
        rows = np.where(is_mean, self._size - width, width * np.arange(nodes)[:, None])[..., None] + outputs[:, None]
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
        flattened = ([part.ravel() for part in np.broadcast_arrays(*block)] for block in blocks)
        entries = [np.concatenate(parts) for parts in zip(*flattened, strict=True)]
        self._rows, self._columns, self._values = (part[entries[2] != 0] for part in entries)

    def solve(self, conditions: Array, wanted: Array) -> Array:
        """With two more rows, for the phase and the step."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        shape = len(self._border), self._size
        inner = sparse.coo_array((self._values, (self._rows, self._columns % self._size)), shape)
        bordered = sparse.hstack([inner, sparse.coo_array(self._border)])
        whole = sparse.vstack([bordered, sparse.coo_array(conditions)], format="csc")
        return np.asarray(splu(whole, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve(wanted))

    def multipliers(self) -> tuple[Spectrum, float]:
        """The largest Floquet multipliers but the trivial ones, and how far those are from their known values."""
        from scipy import sparse
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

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
                start = np.cos(np.arange(len(past)))
                found = list(eigs(operator, len(known) + 4, v0=start, tol=1e-10, return_eigenvectors=False))
        except (ArpackError, np.linalg.LinAlgError):
            return np.empty(0, dtype=complex), math.inf
        error = 0.0
        for value in known:
            nearest = min(found, key=lambda z: abs(z - value), default=math.inf)
            if value == 1 or abs(nearest - value) < 1e-2:
                found.remove(nearest)
                error = max(error, float(abs(nearest - value)))
        return largest_first(found), error


def _solved(equations: _PeriodicEquations, guess: Orbit, normal: Array) -> tuple[Orbit, Array, _Linearised] | None:
    """Newton's method in the plane through the guess, and in phase with it. Also gives the way on."""
    mesh = guess.mesh
    phase = np.append((mesh.weights[:, None] * mesh.derivatives(guess.functions)).ravel(), 0 * guess.scalars)
    conditions = np.array([phase / np.abs(phase).max(), normal])
    latest: list[tuple[Array, _Linearised]] = []

    def step_at(offset: Array) -> Step | None:
        spend(1000 + 8 * guess.functions.size)
        linear = _Linearised(equations, guess.moved(offset))
        if not np.isfinite(linear.residual).all():
            return None
        wanted = np.zeros((len(normal), 2))
        wanted[:-2, 0], wanted[-1, 1] = -linear.residual, 1
        try:
            step, onward = linear.solve(conditions, wanted).T
        except RuntimeError:  # singular
            return None
        latest[:] = [(onward, linear)]
        return Step(step) if np.abs(step[-2:]).max() <= 1 else None

    found = newton(step_at, np.zeros(len(normal)), 8, 1e-6, max_growth=2)
    return (guess.moved(found.point), *latest[0]) if found.converged else None


class _CycleBranch:
    def __init__(self, hopf: DetectedPoint) -> None:
        assert isinstance(hopf.family, EquilibriumFamily)
        self.hopf, self._equations = hopf, _PeriodicEquations(hopf.family, hopf.point.u)
        self.cycles: list[_Cycle] = []
        self.folds: list[float] = []
        self.end: Literal["edge", "hopf", "endless period", "joins", "lost"] = "lost"
        self._birth_period = 2 * math.pi / hopf.root.imag
        self._first = self._born()
        if self._first is not None:
            onward = self._unit(*self._first[:2])[-2]
            # A centre's cycles neither grow nor shrink, and all lie at one value.
            hopf.is_supercritical = bool((onward > 0) == hopf.rises) if abs(onward) > 1e-9 else None

    def _born(self) -> tuple[Orbit, Array, _Linearised] | None:
        equations, position, frequency = self._equations, self.hopf.position, self.hopf.root.imag
        moving, width = equations.differential, len(equations.rest)
        at_rest = equations.rest[None]
        jacobian = equations.at(at_rest[:, :moving], at_rest[:, moving:], equations.rest_slacks, position)[1]
        turns = np.append(np.ones(moving), np.exp(-1j * frequency * equations.lags(position)[0]))
        own = np.append(np.full(moving, 1j * frequency), np.ones(width - moving))
        vector = np.linalg.svd(np.diag(own) - jacobian[0, :width, :width] * turns)[2][-1].conj()
        mesh = PeriodicMesh()
        wave = (np.exp(2j * np.pi * mesh.times)[:, None] * vector / np.abs(vector).max()).real
        scalars = np.array([*equations.rest_slacks, position, math.log(self._birth_period)])
        normal = np.append((mesh.weights[:, None] * wave).ravel(), 0 * scalars)
        for amplitude in _FIRST_AMPLITUDE * np.array([1, 0.1, 0.01]):
            found = _solved(equations, Orbit(mesh, equations.rest + amplitude * wave, scalars), normal)
            if found and abs(found[0].position - position) < 1e-3:
                return found
        return None

    @staticmethod
    def _metric(orbit: Orbit) -> Array:
        """Large cycles are measured relative to their size."""
        weights = np.repeat(orbit.mesh.weights, orbit.functions.shape[1]) / orbit.functions.shape[1]
        return np.concatenate([weights / max(1, orbit.amplitude) ** 2, np.zeros(len(orbit.scalars) - 2), [4, 1]])

    def _unit(self, orbit: Orbit, direction: Array) -> Array:
        return np.asarray(direction / math.sqrt(self._metric(orbit) @ direction**2))

    def _record(self, orbit: Orbit, linear: _Linearised) -> None:
        values, error = linear.multipliers()
        margin = np.abs(values).max(initial=0) - 1
        stable = bool(margin < 0) if abs(margin) > 3 * error + 1e-9 else None
        edges = orbit.mesh.edges
        times = np.interp(np.linspace(0, len(edges) - 1, 30 * len(edges)), np.arange(len(edges)), edges)
        states = self._equations.states(orbit.mesh.values(orbit.functions, times))
        self.cycles.append(_Cycle(orbit.position, orbit.period, states, stable))

    def follow(self, tick: Callable[[Array], None]) -> None:
        if self._first is None or not 0 < self._first[0].position < 1:
            self.end = "lost" if self._first is None else "edge"
            return
        (orbit, onward, linear), length = self._first, 0.02
        self._record(orbit, linear)
        while len(self.cycles) < _MAX_STEPS and length > 1e-6:
            tick(np.array([orbit.position]))
            onward = self._unit(orbit, onward)
            room = ((onward[-2] > 0) - orbit.position) / onward[-2] if onward[-2] else math.inf
            length = min(length, 0.15, 0.025 / max(abs(onward[-2]), 1e-9), room)
            guess, normal = orbit.moved(length * onward), self._metric(orbit) * onward
            if length == room:
                normal = np.eye(1, len(onward), len(onward) - 2)[0] * np.sign(onward[-2])
            found = _solved(self._equations, guess, normal) if self._keeps_shape(orbit, guess) else None
            turn = self._metric(orbit) @ (onward * self._unit(orbit, found[1])) if found else 0
            is_inside = found is not None and abs(found[0].position - 0.5) <= 0.5 + 1e-9
            if found is None or not is_inside or turn < 0.9 or not self._keeps_shape(orbit, found[0]):
                length /= 2
                continue
            self._note_fold(orbit, onward, found[0], self._unit(orbit, found[1]), length)
            is_shrinking, (orbit, onward, linear) = found[0].amplitude < orbit.amplitude, found
            self._record(orbit, linear)
            if length == room or orbit.period > _LONGEST_PERIOD * self._birth_period:
                self.end = "edge" if length == room else "endless period"
                return
            if is_shrinking and orbit.amplitude < 2 * _FIRST_AMPLITUDE:
                self.end = "hopf"
                return
            mesh, is_enough = orbit.mesh.adapted(orbit.functions)
            if not is_enough:
                return
            functions, scalars = np.split(onward, [orbit.functions.size])
            onward = np.append(orbit.mesh.values(functions.reshape(orbit.functions.shape), mesh.times), scalars)
            orbit = Orbit(mesh, orbit.mesh.values(orbit.functions, mesh.times), orbit.scalars)
            length *= 1.6 if turn > 0.98 else 1

    @staticmethod
    def _keeps_shape(before: Orbit, after: Orbit) -> bool:
        """A step must not reach the equilibrium, or pass through it to the same cycles half a turn later."""
        weights = before.mesh.weights
        return bool((weights @ (before.swing * after.swing)).sum() > 0.3 * (weights @ before.swing**2).sum())

    def _note_fold(self, before: Orbit, onward: Array, after: Orbit, beyond: Array, length: float) -> None:
        from scipy.optimize import brentq

        if onward[-2] * beyond[-2] >= 0 or max(abs(onward[-2]), abs(beyond[-2])) < 1e-5:
            return
        positions = [max((before.position, after.position), key=lambda position: position * onward[-2])]

        def slope(step: float) -> float:
            found = _solved(self._equations, before.moved(step * onward), self._metric(before) * onward)
            positions.append(found[0].position if found else positions[-1])
            return float(found[1][-2]) if found else 0.0

        with contextlib.suppress(ValueError):  # the new mesh has moved the fold out of this step
            brentq(slope, 0, length, xtol=1e-4 * length)
        self.folds.append(max(positions, key=lambda position: position * onward[-2]))
