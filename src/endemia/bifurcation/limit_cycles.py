"""Continuation of the limit cycles that are born at Hopf points, with their Floquet multipliers."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from endemia.bifurcation.bifurcation_points import DetectedPoint
from endemia.bifurcation.branches import BranchSearch
from endemia.bifurcation.collocation import Linearised, Orbit, PeriodicEquations, solved
from endemia.bifurcation.diagram import LimitCycles
from endemia.diagnostics import Code
from endemia.numerics.radau_mesh import PeriodicMesh
from endemia.progress import OutOfBudget, Progress
from endemia.results import Array
from endemia.systems.families.equilibria import EquilibriumFamily

_FIRST_AMPLITUDE = 0.01  # in the logarithm of the state that swings most
_LONGEST_PERIOD = 60  # times the one at birth
_MAX_STEPS = 400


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
            search.warn(
                Code.BRANCH_LOST, f"The limit cycles were lost at {domain.describe(np.array([last.position]))}: {why}."
            )
        found.append(_described(branch, cycles, shown))
    return found


def _at_birth(hopf: DetectedPoint) -> _Cycle:
    return _Cycle(hopf.position, 2 * math.pi / hopf.root.imag, hopf.family.phases(hopf.point.u), None)


def _described(branch: "_CycleBranch", cycles: list[_Cycle], shown: tuple[str, ...]) -> LimitCycles:
    (axis,), names = branch.hopf.family.domain.axes, branch.hopf.family.domain.model.state_names
    sums = [cycle.states[:, np.isin(names, shown)].sum(axis=1) for cycle in cycles]
    envelope = np.array([[level.min(), level.max()] for level in sums])
    lowest, highest = (
        dict(zip(names, np.array([pick(cycle.states, axis=0) for cycle in cycles]).T, strict=True))
        for pick in (np.min, np.max)
    )
    values = np.array([axis.value(round(cycle.position, 14)) for cycle in cycles])
    periods, stable = np.array([cycle.period for cycle in cycles]), tuple(cycle.stable for cycle in cycles)
    folds, amplitudes = tuple(map(axis.value, branch.folds)), np.ptp(envelope, axis=1)
    return LimitCycles(
        float(values[0]), values, periods, amplitudes, lowest, highest, stable, folds, branch.end, envelope
    )


class _CycleBranch:
    def __init__(self, hopf: DetectedPoint) -> None:
        assert isinstance(hopf.family, EquilibriumFamily)
        self.hopf, self._equations = hopf, PeriodicEquations(hopf.family, hopf.point.u)
        self.cycles: list[_Cycle] = []
        self.folds: list[float] = []
        self.end: Literal["edge", "hopf", "endless period", "joins", "lost"] = "lost"
        self._birth_period = 2 * math.pi / hopf.root.imag
        self._first = self._born()
        if self._first is not None:
            onward = self._unit(*self._first[:2])[-2]
            # A centre's cycles neither grow nor shrink, and all lie at one value.
            hopf.is_supercritical = bool((onward > 0) == hopf.rises) if abs(onward) > 1e-9 else None

    def _born(self) -> tuple[Orbit, Array, Linearised] | None:
        equations, position, frequency = self._equations, self.hopf.position, self.hopf.root.imag
        moving, width = equations.differential, len(equations.rest)
        jacobian = equations.at(
            equations.rest[None, :moving], equations.rest[None, moving:], equations.rest_slacks, position
        )[1]
        turns = np.append(np.ones(moving), np.exp(-1j * frequency * equations.lags(position)[0]))
        own = np.append(np.full(moving, 1j * frequency), np.ones(width - moving))
        vector = np.linalg.svd(np.diag(own) - jacobian[0, :width, :width] * turns)[2][-1].conj()
        mesh = PeriodicMesh()
        wave = (np.exp(2j * np.pi * mesh.times)[:, None] * vector / np.abs(vector).max()).real
        scalars = np.array([*equations.rest_slacks, position, math.log(self._birth_period)])
        normal = np.append((mesh.weights[:, None] * wave).ravel(), 0 * scalars)
        for amplitude in _FIRST_AMPLITUDE * np.array([1, 0.1, 0.01]):
            found = solved(equations, Orbit(mesh, equations.rest + amplitude * wave, scalars), normal)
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

    def _record(self, orbit: Orbit, linear: Linearised) -> None:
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
            found = solved(self._equations, guess, normal) if self._keeps_shape(orbit, guess) else None
            turn = self._metric(orbit) @ (onward * self._unit(orbit, found[1])) if found else 0
            if (
                found is None
                or turn < 0.9
                or not self._keeps_shape(orbit, found[0])
                or abs(found[0].position - 0.5) > 0.5 + 1e-9
            ):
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
            direction = replace(
                orbit,
                functions=onward[: orbit.functions.size].reshape(orbit.functions.shape),
                scalars=onward[orbit.functions.size :],
            )
            orbit, onward, length = orbit.on(mesh), direction.on(mesh).flat, length * (1.6 if turn > 0.98 else 1)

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
            found = solved(self._equations, before.moved(step * onward), self._metric(before) * onward)
            positions.append(found[0].position if found else positions[-1])
            return float(found[1][-2]) if found else 0.0

        with contextlib.suppress(ValueError):  # the new mesh has moved the fold out of this step
            brentq(slope, 0, length, xtol=1e-4 * length)
        self.folds.append(max(positions, key=lambda position: position * onward[-2]))
