"""Steady states by Newton's method, and the linear problems about them.

Integrals make the Jacobian dense, but only by a part of nearly low rank. So GMRES, preconditioned by the sparse rest,
needs a few iterations whatever the mesh.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres, splu

from endemia.errors import ComputationError, InputError
from endemia.numerics.newton import AT_ROOT, Outcome, Step, newton
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import NEGLIGIBLE
from endemia.results import Array, Mask
from endemia.systems.continuum.balance import AlongAge, Balance
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.plan import STEP

_SMOOTH, _MOST_NODES = 1e-7, 12_000  # the error is then near 1e-10 in totals, and 1e-8 of its peak in a profile


class NoSteadyState(ComputationError):
    """With `is_certain` there is none. Without, the search failed."""

    reason: str
    is_certain: bool

    @staticmethod
    def because(reason: str, is_certain: bool = False) -> "NoSteadyState":
        error = NoSteadyState("E250", f"no steady state was found: {reason}", "'simulate' shows what happens instead.")
        error.reason, error.is_certain = reason, is_certain
        return error

    def __reduce__(self) -> tuple[Any, ...]:
        return NoSteadyState.because, (self.reason, self.is_certain)


@dataclass(frozen=True, eq=False)
class Steady:
    balance: Balance
    densities: Array
    growth: float = 0.0
    strength: float = 1.0
    total: float | None = None  # if it is given, it is held, and the growth is solved for

    def slope(self, direction: Array, **changes: float) -> Array:
        """The residual's Jacobian times a direction, or several along a middle axis."""
        at = replace(self, **changes) if changes else self  # type: ignore[arg-type]
        base = at.densities if direction.ndim == 2 else at.densities[:, None]
        return np.asarray(at.balance.residual(base + 1j * STEP * direction, at.growth, at.strength).imag / STEP)

    def near_inverse(self, rows: Mask | None = None) -> Callable[[Array], Array]:
        matrix = self.balance.near_jacobian(self.densities, self.growth, self.strength).tocsr()
        if rows is not None:
            kept = np.tile(rows, self.densities.shape[1])
            matrix = matrix[kept][:, kept]
        try:
            factors = splu(matrix.tocsc(), permc_spec="NATURAL")
        except RuntimeError:
            raise NoSteadyState.because("its equations are singular") from None
        return lambda values: factors.solve(values.T.ravel()).reshape(values.T.shape).T

    def on(self, mesh: Mesh) -> "Steady":
        balance = type(self.balance)(self.balance.equations, mesh)
        return replace(self, balance=balance, densities=self.balance.mesh.interpolated(self.densities, mesh.nodes))

    @property
    def states(self) -> Array:
        return np.asarray(self.balance.equations.folding @ self.densities)


def restaged(densities: Array, old: Equations, new: Equations) -> Array:
    """For the same states with other stages in their clocks."""
    parts = []
    for before, after in zip(old.blocks.values(), new.blocks.values(), strict=True):
        rows = densities[before.rows]
        if before.clock and after.clock:
            moved = before.clock.interpolated(rows[:-2].T / before.clock.weights, after.clock.nodes)
            rows = np.vstack([(moved * after.clock.weights).T, rows[-2:]])
        if len(rows) != len(after.rows):
            raise InputError("E244", "the shape of a stay cannot change at the start", "Leave it out after 'with'.")
        parts.append(rows)
    return np.vstack(parts)


def krylov(apply: Callable[[Array], Array], right: Array, rtol: float) -> Array:
    operator = LinearOperator((right.size,) * 2, lambda flat: apply(flat.reshape(right.shape)).ravel(), dtype=float)
    return np.asarray(gmres(operator, right.ravel(), rtol=rtol, restart=80, maxiter=2)[0]).reshape(right.shape)


def relaxed(state: Steady, sweeps: int, rows: Mask) -> Steady:
    """Each sweep solves with the integrals as they were, which mends a poor guess without overshooting."""
    for _ in range(sweeps):
        residual = state.balance.residual(state.densities, state.growth, state.strength)
        densities = state.densities.copy()
        densities[rows] -= state.near_inverse(rows)(np.nan_to_num(residual[rows]))
        scale = state.total / (state.balance.total(densities) or state.total) if state.total else 1.0
        state = replace(state, densities=densities * scale)
    return state


def solved(
    state: Steady, size: Callable[[Array, Any], Any] | None = None, tolerance: float = 1e-11, rows: Mask | None = None
) -> Steady:
    """With `size`, the strength is solved for too, so that size(densities, strength) is 0. Only `rows` may change."""
    balance, shape = state.balance, state.densities.shape
    span = float(np.ptp(balance.mesh.edges))
    moving = np.ones(shape[0], dtype=bool) if rows is None else rows

    def state_at(point: Array) -> Steady:
        return replace(state, densities=point[:-2].reshape(shape), growth=float(point[-2]), strength=float(point[-1]))

    def step_at(point: Array) -> Step | None:
        here = state_at(point)
        peaks = balance.equations.folding.T @ np.abs(here.states).max(axis=1)
        scale = np.where(peaks > NEGLIGIBLE * peaks.max(), peaks, peaks.max() or 1.0)[moving, None]
        inverse = here.near_inverse(rows)

        def moved(step: Array) -> Array:
            densities = here.densities.astype(step.dtype)
            densities[moving] += scale * step[:-2].reshape(len(scale), -1)
            return np.append(densities, [here.growth + step[-2] / span, here.strength * np.exp(step[-1])])

        def errors(step: Array) -> Array:
            after = moved(step)
            densities, growth, strength = after[:-2].reshape(shape), after[-2], after[-1]
            residual = balance.residual(densities, growth, strength)[moving]
            total = step[-2] if state.total is None else balance.total(densities) / state.total - 1
            others = np.array([total, step[-1] if size is None else size(densities, strength)])
            if np.iscomplexobj(step):
                residual, others = residual.imag / STEP, others.imag / STEP
            return np.append(inverse(residual) / scale, others)

        now = errors(np.zeros(len(radius)))
        if not np.isfinite(now).all():
            return None
        if np.abs(now).max() < tolerance / 1000:
            return AT_ROOT
        step = krylov(lambda way: errors(1j * STEP * way), -now, 1e-7)
        is_last = np.abs(step).max() < tolerance**0.75 and np.abs(now).max() < tolerance**0.5
        return Step(step, is_last, moved, lambda step: float(np.linalg.norm(errors(step) if step.any() else now)))

    radius = np.append(np.full(moving.sum() * shape[1], math.inf), [2, 2])  # only growth and strength are held back
    found = newton(step_at, np.append(state.densities, [state.growth, state.strength]), 40, radius=radius)
    if found.outcome == Outcome.UNDEFINED:
        raise NoSteadyState.because("a rate is not a finite number")
    if not found.converged:
        raise NoSteadyState.because("Newton's method does not converge")
    return state_at(found.point)


def resolved(state: Steady, solve: Callable[[Steady], tuple[Steady, Array]]) -> Steady:
    """Splits panels of age until the curves that `solve` gives are smooth on each."""
    while True:
        state, curves = solve(state)
        mesh = state.balance.mesh
        if not isinstance(state.balance, AlongAge):
            return state
        peaks = np.abs(curves).max(axis=1)
        if not (rough := mesh.rough(curves[peaks >= NEGLIGIBLE * peaks.max()], _SMOOTH)).any():
            return state
        if len(mesh.nodes) > _MOST_NODES:
            raise NoSteadyState.because(f"the profile over age is too rough for {_MOST_NODES:,} points")
        # A rate that jumps leaves a thin layer just after it.
        state = state.on(mesh.split(rough, (0.15, 0.45)))


def settled(state: Steady, rows: Mask | None = None) -> Steady:
    def solve(guess: Steady) -> tuple[Steady, Array]:
        found = solved(guess, rows=rows)
        peaks = found.balance.equations.folding.T @ np.abs(found.states).max(axis=1)
        found = replace(found, densities=found.densities * (peaks >= NEGLIGIBLE * peaks.max())[:, None])
        return found, found.states

    return resolved(state, solve)


def is_growing(state: Steady) -> bool:
    return not math.isclose(state.growth * np.ptp(state.balance.mesh.edges), 0, abs_tol=1e-8)
