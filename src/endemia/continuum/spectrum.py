"""The stability of a steady state, from the eigenvalues of its discretised equations.

A mesh has eigenvalues of its own, so only those on which two meshes agree are believed.
"""

from dataclasses import dataclass, field

import numpy as np

from endemia.continuum.balance import AlongAge, InPlace
from endemia.continuum.mesh import Mesh
from endemia.continuum.population import age_mesh
from endemia.continuum.steady import NoSteadyState, Steady, solved
from endemia.results import Array

_MOST_UNKNOWNS, _SHOWN, _AGREEMENT = 1600, 8, 3e-3


@dataclass(frozen=True, eq=False)
class Verdict:
    stable: bool | None = None
    eigenvalues: Array = field(default_factory=lambda: np.empty(0, dtype=complex))  # least stable first


def verdict_on(state: Steady) -> Verdict:
    try:
        if len(state.balance.mesh.nodes) == 1:
            return _of_clocks(state)
        meshes = _meshes(state)
        if len(meshes[1].nodes) * len(state.densities) > _MOST_UNKNOWNS:
            return Verdict()
        coarse, fine = (_eigenvalues(solved(state.on(mesh), tolerance=1e-8)) for mesh in meshes)
    except NoSteadyState:
        return Verdict()
    # A mesh's own eigenvalues crowd together, so that some have a neighbour on the other mesh by chance.
    spacing = np.sort(np.abs(fine[:, None] - fine), axis=1)[:, 1]
    believed = fine[np.abs(fine[:, None] - coarse).min(axis=1) < np.minimum(_AGREEMENT * np.abs(fine), 0.02 * spacing)]
    if (believed.real > 0).any() and (coarse.real > 0).any():
        return Verdict(False, believed[:_SHOWN])
    return Verdict(True if max(coarse[0].real, fine[0].real) < 0 else None, believed[:_SHOWN])


def _meshes(state: Steady) -> list[Mesh]:
    equations, top = state.balance.equations, state.balance.mesh.edges[-1]
    if isinstance(state.balance, AlongAge):
        tops = {6: 0.83 * top + 0.17 * equations.low if equations.is_endless else top, 8: top}
        return [age_mesh(equations, end, 20, order, is_exact=False) for order, end in tops.items()]
    return [Mesh(np.linspace(equations.low, top, cells + 1), 1) for cells in (100, 150)]


def _of_clocks(state: Steady) -> Verdict:
    values, blocks = _eigenvalues(state), state.balance.equations.blocks.values()
    widest = max(block.clock.widths.max() for block in blocks if block.clock)
    return Verdict(bool((values.real < 0).all()), values[np.abs(values) * widest < 3][:_SHOWN])


def _eigenvalues(state: Steady) -> Array:
    balance, (rows, nodes) = state.balance, state.densities.shape
    directions = np.eye(rows * nodes).reshape(-1, rows, nodes).swapaxes(0, 1)
    slopes = np.concatenate([state.slope(part) for part in np.array_split(directions, 8, axis=1) if part.size], axis=1)
    rates = -slopes @ np.linalg.inv(balance.inertia(np.eye(nodes)))
    values = np.linalg.eigvals(rates.swapaxes(0, 1).reshape(rows * nodes, -1)).astype(complex)
    if state.total is not None:  # the same shares at another size are as steady
        values = np.delete(values, np.abs(values).argmin())
    if isinstance(balance, InPlace):
        values = values[~np.isclose(values, -balance.holding_rate, 1e-7, 0)]
    return np.asarray(values[np.lexsort((-values.imag, -values.real))])
