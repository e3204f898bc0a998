"""Candidate equilibria from either solver, polished, verified and listed once each."""

import numpy as np

from endemia.numerics.eigenvalues import spectrum
from endemia.results import Array
from endemia.structure.conservation import Conservation
from endemia.structure.infection import infection
from endemia.structure.populations import populations
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.newton_search import searched_equilibria
from endemia.systems.steady.vector_field import VectorField


def locate(field: VectorField, kept: Conservation, exactly: bool = True) -> tuple[list[tuple[Array, bool]], bool]:
    """Each equilibrium with whether it is isolated, and whether the list is proven complete."""
    system = field.system
    infected = infection(system.model).infected
    totals = kept.totals @ system.start_state
    exact = None
    if exactly and not system.is_large:
        from endemia.systems.steady.elimination import exact_equilibria

        exact = exact_equilibria(system, kept)
    free = disease_free(system.model).state if infected.any() else None
    points = _verified(field, kept, exact or [])
    if not (complete := exact is not None and len(points) == len(exact)):
        found = _verified(field, kept, searched_equilibria(field, kept))
        points += [point for point in found if not _is_a_trace(field, kept, point, free)]
        if free is not None and not any(point[infected].any() for point in points):
            found = _verified(field, kept, _invaded(field, free))
            points += [point for point in found if point[infected].any() and not _is_a_trace(field, kept, point, free)]
    # Where rates divide by the population, its extinction is no root of their numerators.
    if not totals.any() and _is_feasible(field, kept, nobody := np.zeros(len(infected))):
        points.append(nobody)
    points.sort(key=lambda point: -np.count_nonzero(point))
    if free is not None and _is_feasible(field, kept, free):
        points.insert(0, free)
    listed: list[tuple[Array, bool]] = []
    for point in points:
        if any(_same(field, kept, point, other) for other, _ in listed):
            continue
        lines = [
            other for other, is_isolated in listed if not is_isolated and other[infected].any() == point[infected].any()
        ]
        may_be_on_a_line = any(((point > 0) <= (line > 0))[infected].all() for line in lines)
        if not (may_be_on_a_line and _is_singular(field, kept, point)):
            listed.append((point, not _has_neighbours(field, kept, point)))
    return sorted(listed, key=lambda pair: float(pair[0][infected].sum())), complete


def _verified(field: VectorField, kept: Conservation, candidates: list[Array]) -> list[Array]:
    totals = kept.totals @ field.system.start_state
    polished = [field.settle(point, point > 0, kept, totals) for point in candidates]
    return [point for point in polished if point is not None and _is_feasible(field, kept, point)]


def _invaded(field: VectorField, free: Array) -> list[Array]:
    """Starts beside an unstable disease-free state. An endemic state very near it is easy for the search to miss."""
    system, matrix = field.system, field.jacobian(free)
    structure = infection(system.model)
    if not (structure.is_replenished and np.isfinite(matrix).all()):
        return []
    growth = np.linalg.eigvals(matrix[np.ix_(structure.infected, structure.infected)]).real.max()
    if growth <= 0:
        return []
    # The shape that an introduction takes in all states, by one step of inverse iteration.
    shape = np.linalg.lstsq(1.001 * growth * np.eye(len(free)) - matrix, 1.0 * structure.infected)[0]
    shape = np.where(np.abs(shape) > 1e-14 * np.abs(shape).max(), shape, 0) / max(np.abs(shape).max(), 1e-300)
    return [np.abs(free + share * free.sum() * shape) for share in (1e-1, 1e-3, 1e-5)]


def _is_a_trace(field: VectorField, kept: Conservation, point: Array, free: Array | None) -> bool:
    """At R0 = 1, Newton's method creeps towards the disease-free state, and rounding error stops it just short."""
    if free is None or np.abs(point - free)[~kept.tallies].max() > 1e-6 * free.sum():
        return False
    return field.is_at_rest((point + free) / 2, ~kept.tallies)


def _is_feasible(field: VectorField, kept: Conservation, point: Array) -> bool:
    return bool((point >= 0).all()) and field.is_at_rest(point, ~kept.tallies)


def _same(field: VectorField, kept: Conservation, first: Array, second: Array) -> bool:
    def agree(rtol: float) -> bool:
        return bool(np.isclose(first, second, rtol=rtol, atol=1e-14 * np.abs(first).max())[~kept.tallies].all())

    # Near a bifurcation, rounding error leaves an equilibrium less sharply placed.
    return agree(1e-6) or (agree(1e-2) and field.is_at_rest((first + second) / 2, ~kept.tallies))


def _is_singular(field: VectorField, kept: Conservation, point: Array) -> bool:
    matrix = kept.reduced(field.jacobian(point))
    if not (matrix.size and np.isfinite(matrix).all()):
        return False
    if (spectrum(matrix, kept.reduced_bound(field.gross_jacobian(point))) == 0).any():
        return True
    # Beside a second small eigenvalue, as near R0 = 1, rounding moves a zero one far more than it moves the rank.
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-200)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def _has_neighbours(field: VectorField, kept: Conservation, point: Array) -> bool:
    """Whether Newton's method, started nearby, stops nearby but elsewhere. A bifurcation point is singular too."""
    if not _is_singular(field, kept, point):
        return False
    model = field.system.model
    infected = infection(model).infected
    moving = ~kept.tallies & (~infected | point[infected].any())
    scale = np.zeros(len(point))
    for group in map(list, populations(model)):
        scale[group] = point[group].sum() or field.system.size
    random = np.random.default_rng(0)
    for _ in range(8):
        nearby = point + 1e-2 * np.where(point > 0, point, scale) * random.random(len(point)) * moving
        other = field.settle(nearby, moving, kept, kept.totals @ point)
        if other is not None and _is_feasible(field, kept, other) and _is_singular(field, kept, other):
            distance = np.abs((other - point) / np.where(point > 0, point, scale)).max()
            if 1e-4 < distance < 0.2:
                return True
    return False
