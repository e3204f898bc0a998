"""The stability of a steady state, from the eigenvalues of its discretised equations.

A mesh has eigenvalues of its own, so only those on which two meshes agree are believed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.numerics.eigenvalues import Stability
from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.disease_free import age_mesh
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.newton_krylov import (
    AlongAge,
    InPlace,
    MeshState,
    NoSteadyState,
    SteadyEquations,
    restaged,
    solved,
)
from endemia.systems.equilibrium import Linearisation

_MOST_UNKNOWNS, _SHOWN, _AGREEMENT = 1600, 8, 3e-3


def linearisation(stable: bool | None, eigenvalues: ArrayLike, reason: str) -> Linearisation:
    """`reason` is why the stability is undecided, if it is."""
    values = np.asarray(eigenvalues, dtype=complex)
    period = next((2 * math.pi / value.imag for value in values if value.imag > 0), None)
    name = {True: "stable", False: "unstable", None: "stability undecided"}[stable]
    return Linearisation(values, Stability(stable, name, period, None), reason if stable is None else None)


def spectrum_at(state: MeshState, size: float | None = None) -> Linearisation:
    """With the `size` of the infection held, a coarser mesh cannot slip off the branch at a bifurcation point."""
    try:
        guesses = _twice(state)
        if guesses[1].densities.size > _MOST_UNKNOWNS:
            return linearisation(None, [], f"it has more than {_MOST_UNKNOWNS:,} unknowns")
        coarse, fine = (
            _eigenvalues(solved(guess, None if size is None else of_size(guess.balance, size), 1e-8))
            for guess in guesses
        )
    except NoSteadyState as error:
        return linearisation(None, [], f"on a coarser mesh, {error.reason}")
    # A mesh's own eigenvalues crowd together, so that some have a neighbour on the other mesh by chance.
    spacing = np.sort(np.abs(fine[:, None] - fine), axis=1)[:, 1]
    believed = fine[np.abs(fine[:, None] - coarse).min(axis=1) < np.minimum(_AGREEMENT * np.abs(fine), 0.02 * spacing)]
    is_unstable = (believed.real > 0).any() and (coarse.real > 0).any()
    stable = False if is_unstable else True if max(coarse[0].real, fine[0].real) < 0 else None
    return linearisation(stable, believed[:_SHOWN], "the eigenvalues on two meshes do not settle it")


def of_size(balance: SteadyEquations, size: float) -> Callable[[Array, Any], Any]:
    """The condition that the logarithm of the strength times the total infected is `size`.

    The strength keeps it rising with transmission where that total no longer can.
    """
    return lambda densities, strength: np.log(strength * balance.total(densities[balance.equations.infected])) - size


def _twice(state: MeshState) -> list[MeshState]:
    """On two meshes that are coarse enough for dense matrices."""
    equations, mesh = state.balance.equations, state.balance.mesh
    top = mesh.edges[-1]
    if isinstance(state.balance, AlongAge):
        # Where ages have no end, the cut makes eigenvalues too.
        tops = {6: 0.83 * top + 0.17 * equations.low if equations.is_endless else top, 8: top}
        return [state.on(age_mesh(equations, end, 20, order, is_exact=False)) for order, end in tops.items()]
    if equations.continuum.extent:
        return [state.on(Mesh(np.linspace(equations.low, top, cells + 1), 1)) for cells in (100, 150)]
    finer = Equations(equations.model, halvings=1)
    return [state, replace(state, balance=InPlace(finer, mesh), densities=restaged(state.densities, equations, finer))]


def _eigenvalues(state: MeshState) -> Array:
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
