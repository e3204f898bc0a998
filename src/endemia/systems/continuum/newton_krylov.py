"""Steady states on a mesh by the Newton-Krylov method. They may be growing as a whole, at the rate `growth`.

Integrals make the Jacobian dense, but only by a part of nearly low rank. So GMRES, preconditioned by the sparse rest,
needs a few iterations whatever the mesh. `strength` multiplies every new infection: 0 leaves them out, and 1 is the
model itself. Rates are frozen at the start.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import LinearOperator, gmres, splu

from endemia.errors import ComputationError, InputError
from endemia.numerics.newton import AT_ROOT, Outcome, Step, newton
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import NEGLIGIBLE, NO_GROWTH
from endemia.results import Array, Mask
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.rates import COMPLEX_STEP, Channels, Rates, product

_SMOOTH, _MOST_NODES = 1e-7, 12_000  # the error is then near 1e-10 in totals, and 1e-8 of its peak in a profile
Size = Callable[[Array, Any], Any]  # of the infection, from the densities and the strength


class SteadyEquations(ABC):
    def __init__(self, equations: Equations, mesh: Mesh) -> None:
        self.equations, self.mesh, self.rates = equations, mesh, Rates(equations, mesh)
        self.time = equations.system.start_time

    def _local(self, densities: Array, growth: Any, strength: Any) -> Array:
        amounts = self.rates.flows.amounts(self.time, densities)
        # Those in a clock's last row were there at the start, and are long gone.
        leaving = (densities.T * self._fading).T
        return np.asarray(self.rates.local(amounts, densities, strength) - growth * densities - leaving)

    @cached_property
    def _fading(self) -> Array:
        found = np.zeros(len(self.equations.rows))
        for block in (block for block in self.equations.blocks.values() if block.times):
            found[block.first] = np.abs(block.moving).max()
        return found

    def _local_jacobian(self, densities: Array, growth: float, strength: float) -> Array:
        jacobian = np.nan_to_num(self.rates.jacobian(self.time, densities, strength), posinf=0, neginf=0)
        return np.asarray(jacobian - np.diag(growth + self._fading)[..., None])

    @abstractmethod
    def residual(self, densities: Array, growth: Any, strength: Any) -> Array:
        """Zero at a steady state."""

    @abstractmethod
    def near_jacobian(self, densities: Array, growth: float, strength: float) -> Any:
        """The sparse part of the residual's Jacobian, in the order of `densities.T.ravel()`."""

    def inertia(self, changes: Array) -> Array:
        """What rates of change in time add to the residual."""
        return changes

    def total(self, densities: Array) -> Any:
        return densities.sum(axis=0) @ self.mesh.weights

    def incidence(self, densities: Array) -> Array:
        """New infections at each node, other than at birth."""
        flows = self.rates.flows
        return np.asarray(flows.amounts(self.time, densities)[flows.is_new].sum(axis=0))

    @cached_property
    def age_events(self) -> list[tuple[int, Channels]]:
        """The moves at each edge of the mesh that has any. Edge 0 is birth."""
        return [(int(np.abs(self.mesh.edges - age).argmin()), moves) for age, moves in self.rates.age_events]

    def passing(self, densities: Array) -> list[Array]:
        """The amounts of the moves at each of those edges."""
        order = self.mesh.order
        return [moves.amounts(self.time, densities)[..., max(edge * order - 1, 0)] for edge, moves in self.age_events]


def _blocks(jacobian: Array) -> Any:
    """Rows by rows by nodes, as a block-diagonal matrix."""
    row, column, at = np.nonzero(jacobian)
    size = jacobian.shape[0] * jacobian.shape[2]
    places = (at * len(jacobian) + row, at * len(jacobian) + column)
    return sparse.csr_array((jacobian[row, column, at], places), shape=(size, size))


@lru_cache(2)
def _stencils(mesh: Mesh, count: int) -> tuple[Any, Any]:
    """The differences and integrals within panels, for so many rows. Continuation keeps to one mesh."""
    rows = sparse.eye_array(count)
    handing_on = sparse.kron(sparse.eye_array(len(mesh.widths), k=-1), np.eye(mesh.order)[[-1] * mesh.order])
    steps = sparse.kron(sparse.eye_array(len(mesh.nodes)) - handing_on, rows, "csr")
    steps.eliminate_zeros()
    return steps, sparse.kron(sparse.kron(sparse.diags_array(mesh.widths), mesh.rule.partial), rows, "csr")


class AlongAge(SteadyEquations):
    """Radau collocation from birth onwards: each value is its panel's first, plus the integral of the rates."""

    def inertia(self, changes: Array) -> Array:
        mesh = self.mesh
        return np.asarray((mesh.by_panel(changes) @ mesh.rule.partial.T * mesh.widths[:, None]).reshape(changes.shape))

    def residual(self, densities: Array, growth: Any, strength: Any) -> Array:
        ends = self.mesh.by_panel(densities)[..., -1]
        firsts = np.zeros(ends.shape, np.result_type(ends, strength))
        firsts[..., 1:] = ends[..., :-1]
        for (edge, moves), amounts in zip(self.age_events, self.passing(densities), strict=True):
            firsts[..., edge] += moves.changes(amounts, strength)
        gained = self.inertia(self._local(densities, growth, strength))
        return np.asarray(densities - np.repeat(firsts, self.mesh.order, axis=-1) - gained)

    def near_jacobian(self, densities: Array, growth: float, strength: float) -> Any:
        steps, integrating = _stencils(self.mesh, len(self.equations.rows))
        return steps - integrating @ _blocks(self._local_jacobian(densities, growth, strength))


class InPlace(SteadyEquations):
    """In equal cells of space, or in the one cell of a model that has only clocks.

    A conserved total leaves a line of steady states. Its own equation, which says nothing, is made to hold it.
    More is conserved without the disease, as S and R each are in a closed epidemic. With a `healthy` state, it is
    those totals that are held, at its values.
    """

    def __init__(self, equations: Equations, mesh: Mesh, healthy: Array | None = None) -> None:
        super().__init__(equations, mesh)
        self._healthy = healthy

    @cached_property
    def _conserved(self) -> tuple[Array, Array, float]:
        """What undoes a change in the totals that are conserved as a whole, or in each cell; and a typical rate."""
        rates, folding = self.rates, self.equations.folding
        shape = (folding.shape[1], 3 * len(folding) + 3, len(self.mesh.nodes))
        samples = np.random.default_rng(0).uniform(0.05, 0.1, shape) * (rates.start.max() or 1) / folding.shape[1]
        if self._healthy is not None:
            samples *= ~self.equations.infected[:, None, None]
            samples[:, 0] = self._healthy
        elif self._fading.any():
            # Hardly anybody is left where a clock's hazard is huge, and it would drown every other rate.
            leaving = np.abs(np.nan_to_num(np.diagonal(rates.jacobian(self.time, samples[:, 0])))).max(axis=0)
            samples /= np.maximum(leaving / self._fading.max(), 1)[:, None, None]
        amounts = np.nan_to_num(rates.flows.amounts(self.time, samples))
        moves = folding @ rates.flows.matrix * (~rates.flows.is_new | (self._healthy is None))
        changes = product(moves, amounts)
        changes[np.abs(changes) < NEGLIGIBLE * product(np.abs(moves), np.abs(amounts))] = 0  # rounding error
        changes = changes.reshape(len(folding), -1).T
        speed = float(np.abs(changes).max() / (samples.max() or 1)) or 1.0
        square = np.linalg.qr(changes, mode="r")
        diffusing = np.diag(folding @ rates.diffusion > 0) * (np.abs(square).max() or 1)
        whole, local = (null_space(matrix, 1e-11) for matrix in (square, np.vstack([square, diffusing])))
        # The infected rows keep their own equations, which R0 is taken from.
        free = ~self.equations.infected & (self._fading == 0)
        whole, local = (np.linalg.pinv(laws * free, 1e-9) @ laws for laws in (whole.T @ folding, local.T @ folding))
        return whole * free[:, None], local * free[:, None], speed

    def residual(self, densities: Array, growth: Any, strength: Any) -> Array:
        whole, local, speed = self._conserved
        start = self.rates.start if self._healthy is None else self._healthy
        moved = densities - (start if densities.ndim == 2 else start[:, None])
        mean = moved.mean(axis=-1, keepdims=True)
        held = product(whole, mean) + product(local, moved - mean)
        return np.asarray(speed * held - self._local(densities, growth, strength) - self.rates.diffusing(densities))

    @property
    def holding_rate(self) -> float:
        return self._conserved[2]

    def near_jacobian(self, densities: Array, growth: float, strength: float) -> Any:
        _, local, speed = self._conserved
        steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(self.mesh.nodes), len(self.mesh.nodes)))
        steps = steps.tocsr()[:-1] / self.mesh.widths[0]
        # The slight decay keeps it invertible where a total is held only as a whole.
        held = speed * (local + 1e-6 * np.eye(len(densities)))
        jacobian = self._local_jacobian(densities, growth, strength) - held[..., None]
        return sparse.kron(steps.T @ steps, sparse.diags_array(self.rates.diffusion)) - _blocks(jacobian)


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
class MeshState:
    balance: SteadyEquations
    densities: Array
    growth: float = 0.0
    strength: float = 1.0
    total: float | None = None  # if it is given, it is held, and the growth is solved for

    def jacobian_times(self, direction: Array, **changes: float) -> Array:
        """The residual's Jacobian times a direction, or several along a middle axis."""
        at = replace(self, **changes) if changes else self  # type: ignore[arg-type]
        base = at.densities if direction.ndim == 2 else at.densities[:, None]
        stepped = base + 1j * COMPLEX_STEP * direction
        return np.asarray(at.balance.residual(stepped, at.growth, at.strength).imag / COMPLEX_STEP)

    def near_inverse(self, rows: Mask | None = None) -> Callable[[Array], Array]:
        matrix = self.balance.near_jacobian(self.densities, self.growth, self.strength).tocsr()
        if rows is not None:
            chosen = np.tile(rows, self.densities.shape[1])
            matrix = matrix[chosen][:, chosen]
        try:
            factors = splu(matrix.tocsc(), permc_spec="NATURAL")
        except RuntimeError:
            raise NoSteadyState.because("its equations are singular") from None
        return lambda values: factors.solve(values.T.ravel()).reshape(values.T.shape).T

    def on(self, mesh: Mesh) -> "MeshState":
        balance = type(self.balance)(self.balance.equations, mesh)
        return replace(self, balance=balance, densities=self.balance.mesh.interpolated(self.densities, mesh.nodes))

    @property
    def states(self) -> Array:
        return np.asarray(self.balance.equations.folding @ self.densities)

    @property
    def peaks(self) -> Array:
        """For each row, the greatest density of its state."""
        return np.asarray(self.balance.equations.folding.T @ np.abs(self.states).max(axis=1))


def is_growing(state: MeshState) -> bool:
    return not math.isclose(state.growth * np.ptp(state.balance.mesh.edges), 0, abs_tol=NO_GROWTH)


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


def relaxed(state: MeshState, sweeps: int, rows: Mask) -> MeshState:
    """Each sweep solves with the integrals as they were, which mends a poor guess without overshooting."""
    for _ in range(sweeps):
        residual = state.balance.residual(state.densities, state.growth, state.strength)
        densities = state.densities.copy()
        densities[rows] -= state.near_inverse(rows)(np.nan_to_num(residual[rows]))
        scale = state.total / (state.balance.total(densities) or state.total) if state.total else 1.0
        state = replace(state, densities=densities * scale)
    return state


def solved(state: MeshState, size: Size | None = None, tolerance: float = 1e-11, rows: Mask | None = None) -> MeshState:
    """With `size`, the strength is solved for too, so that size(densities, strength) is 0. Only `rows` may change."""
    balance, shape = state.balance, state.densities.shape
    span = float(np.ptp(balance.mesh.edges))
    moving = np.ones(shape[0], dtype=bool) if rows is None else rows

    def state_at(point: Array) -> MeshState:
        return replace(state, densities=point[:-2].reshape(shape), growth=float(point[-2]), strength=float(point[-1]))

    def step_at(point: Array) -> Step | None:
        here = state_at(point)
        peaks, inverse = here.peaks, here.near_inverse(rows)
        scale = np.where(peaks > NEGLIGIBLE * peaks.max(), peaks, peaks.max() or 1.0)[moving, None]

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
                residual, others = residual.imag / COMPLEX_STEP, others.imag / COMPLEX_STEP
            return np.append(inverse(residual) / scale, others)

        now = errors(np.zeros(len(radius)))
        if not np.isfinite(now).all():
            return None
        if np.abs(now).max() < tolerance / 1000:
            return AT_ROOT
        step = krylov(lambda way: errors(1j * COMPLEX_STEP * way), -now, 1e-7)
        is_last = np.abs(step).max() < tolerance**0.75 and np.abs(now).max() < tolerance**0.5
        return Step(step, is_last, moved, lambda step: float(np.linalg.norm(errors(step) if step.any() else now)))

    radius = np.append(np.full(moving.sum() * shape[1], math.inf), [2, 2])  # only growth and strength are held back
    found = newton(step_at, np.append(state.densities, [state.growth, state.strength]), 40, radius=radius)
    if found.outcome == Outcome.UNDEFINED:
        raise NoSteadyState.because("a rate is not a finite number")
    if not found.converged:
        raise NoSteadyState.because("Newton's method does not converge")
    return state_at(found.point)


def refined(state: MeshState, solve: Callable[[MeshState], tuple[MeshState, Array]]) -> MeshState:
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


def solved_adaptively(state: MeshState, rows: Mask | None = None) -> MeshState:
    def solve(guess: MeshState) -> tuple[MeshState, Array]:
        found = solved(guess, rows=rows)
        found = replace(found, densities=found.densities * (found.peaks >= NEGLIGIBLE * found.peaks.max())[:, None])
        return found, found.states

    return refined(state, solve)
