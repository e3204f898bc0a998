"""The equations of a steady state, which may be growing as a whole at the rate `growth`.

`strength` multiplies every new infection: 0 leaves them out, and 1 is the model itself. Rates are frozen at the start.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.rates import Channels, Rates, product


class Balance(ABC):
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

    def _slopes(self, densities: Array, growth: float, strength: float) -> Array:
        slopes = np.nan_to_num(self.rates.slopes(self.time, densities, strength), posinf=0, neginf=0)
        return np.asarray(slopes - np.diag(growth + self._fading)[..., None])

    @abstractmethod
    def residual(self, densities: Array, growth: Any, strength: Any) -> Array:
        """Zero at a steady state."""

    @abstractmethod
    def near_jacobian(self, densities: Array, growth: float, strength: float) -> Any:
        """The sparse part of the residual's Jacobian, in the order of `densities.T.ravel()`."""

    @abstractmethod
    def inertia(self, changes: Array) -> Array:
        """What rates of change in time add to the residual."""

    def total(self, densities: Array) -> Any:
        return densities.sum(axis=0) @ self.mesh.weights

    def incidence(self, densities: Array) -> Array:
        """New infections at each node, other than at birth."""
        flows = self.rates.flows
        return np.asarray(flows.amounts(self.time, densities)[flows.is_new].sum(axis=0))

    @cached_property
    def gates(self) -> list[tuple[int, Channels]]:
        """The moves at each edge of the mesh that has any. Edge 0 is birth."""
        return [(int(np.abs(self.mesh.edges - age).argmin()), gate) for age, gate in self.rates.gates]

    def passing(self, densities: Array) -> list[Array]:
        """The amounts of each gate's moves."""
        order = self.mesh.order
        return [gate.amounts(self.time, densities)[..., max(edge * order - 1, 0)] for edge, gate in self.gates]


def _blocks(slopes: Array) -> Any:
    """Rows by rows by nodes, as a block-diagonal matrix."""
    row, column, at = np.nonzero(slopes)
    size = slopes.shape[0] * slopes.shape[2]
    places = (at * len(slopes) + row, at * len(slopes) + column)
    return sparse.csr_array((slopes[row, column, at], places), shape=(size, size))


class AlongAge(Balance):
    """Radau collocation from birth onwards: each value is its panel's first, plus the integral of the rates."""

    def inertia(self, changes: Array) -> Array:
        mesh = self.mesh
        return np.asarray((mesh.by_panel(changes) @ mesh.rule.partial.T * mesh.widths[:, None]).reshape(changes.shape))

    def residual(self, densities: Array, growth: Any, strength: Any) -> Array:
        ends = self.mesh.by_panel(densities)[..., -1]
        firsts = np.zeros(ends.shape, np.result_type(ends, strength))
        firsts[..., 1:] = ends[..., :-1]
        for (edge, gate), amounts in zip(self.gates, self.passing(densities), strict=True):
            firsts[..., edge] += gate.changes(amounts, strength)
        gained = self.inertia(self._local(densities, growth, strength))
        return np.asarray(densities - np.repeat(firsts, self.mesh.order, axis=-1) - gained)

    @cached_property
    def _stencils(self) -> tuple[Any, Any]:
        mesh, rows = self.mesh, sparse.eye_array(len(self.equations.rows))
        handing_on = sparse.kron(sparse.eye_array(len(mesh.widths), k=-1), np.eye(mesh.order)[[-1] * mesh.order])
        steps = sparse.kron(sparse.eye_array(len(mesh.nodes)) - handing_on, rows, "csr")
        steps.eliminate_zeros()
        return steps, sparse.kron(sparse.kron(sparse.diags_array(mesh.widths), mesh.rule.partial), rows, "csr")

    def near_jacobian(self, densities: Array, growth: float, strength: float) -> Any:
        steps, integrating = self._stencils
        return steps - integrating @ _blocks(self._slopes(densities, growth, strength))


class InPlace(Balance):
    """In equal cells of space, or in the one cell of a model that has only clocks.

    A conserved total leaves a line of steady states. Its own equation, which says nothing, is made to hold it.
    More is conserved without the disease, as S and R each are in a closed epidemic. With a `healthy` state, it is
    those totals that are held, at its values.
    """

    def __init__(self, equations: Equations, mesh: Mesh, healthy: Array | None = None) -> None:
        super().__init__(equations, mesh)
        self._healthy = healthy

    def inertia(self, changes: Array) -> Array:
        return changes

    @cached_property
    def _conserved(self) -> tuple[Array, Array, float]:
        """What undoes a change in the totals that are kept as a whole, or in each cell; and a typical rate."""
        rates, folding = self.rates, self.equations.folding
        shape = (folding.shape[1], 3 * len(folding) + 3, len(self.mesh.nodes))
        samples = np.random.default_rng(0).uniform(0.05, 0.1, shape) * (rates.start.max() or 1) / folding.shape[1]
        if self._healthy is not None:
            samples *= ~self.equations.infected[:, None, None]
            samples[:, 0] = self._healthy
        elif self._fading.any():
            # Hardly anybody is left where a clock's hazard is huge, and it would drown every other rate.
            leaving = np.abs(np.nan_to_num(np.diagonal(rates.slopes(self.time, samples[:, 0])))).max(axis=0)
            samples /= np.maximum(leaving / self._fading.max(), 1)[:, None, None]
        amounts = np.nan_to_num(rates.flows.amounts(self.time, samples))
        moves = folding @ rates.flows.matrix * (~rates.flows.is_new | (self._healthy is None))
        changes = product(moves, amounts)
        changes[np.abs(changes) < 1e-13 * product(np.abs(moves), np.abs(amounts))] = 0  # rounding error
        changes = changes.reshape(len(folding), -1).T
        speed = float(np.abs(changes).max() / (samples.max() or 1)) or 1.0
        square = np.linalg.qr(changes, mode="r")
        spreading = np.diag(folding @ rates.diffusion > 0) * (np.abs(square).max() or 1)
        whole, local = (null_space(matrix, 1e-11) for matrix in (square, np.vstack([square, spreading])))
        # The infected rows keep their own equations, which R0 is taken from.
        free = ~self.equations.infected & (self._fading == 0)
        whole, local = (np.linalg.pinv(kept * free, 1e-9) @ kept for kept in (whole.T @ folding, local.T @ folding))
        return whole * free[:, None], local * free[:, None], speed

    def residual(self, densities: Array, growth: Any, strength: Any) -> Array:
        whole, local, speed = self._conserved
        start = self.rates.start if self._healthy is None else self._healthy
        moved = densities - (start if densities.ndim == 2 else start[:, None])
        mean = moved.mean(axis=-1, keepdims=True)
        held = product(whole, mean) + product(local, moved - mean)
        return np.asarray(speed * held - self._local(densities, growth, strength) - self.rates.spreading(densities))

    @property
    def holding_rate(self) -> float:
        return self._conserved[2]

    def near_jacobian(self, densities: Array, growth: float, strength: float) -> Any:
        _, local, speed = self._conserved
        steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(self.mesh.nodes), len(self.mesh.nodes)))
        steps = steps.tocsr()[:-1] / self.mesh.widths[0]
        # The slight decay keeps it invertible where a total is held only as a whole.
        held = speed * (local + 1e-6 * np.eye(len(densities)))
        slopes = self._slopes(densities, growth, strength) - held[..., None]
        return sparse.kron(steps.T @ steps, sparse.diags_array(self.rates.diffusion)) - _blocks(slopes)
