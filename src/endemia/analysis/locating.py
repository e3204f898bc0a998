"""Candidate equilibria from either solver, polished, verified and listed once each."""

import numpy as np

from endemia.analysis.disease_free import disease_free
from endemia.analysis.field import Field
from endemia.analysis.search import searched_equilibria
from endemia.analysis.stability import spectrum
from endemia.model.conservation import Conservation
from endemia.model.infection import infection
from endemia.model.populations import populations
from endemia.results import Array


def locate(field: Field, kept: Conservation, exactly: bool = True) -> tuple[list[tuple[Array, bool]], bool]:
    """Each equilibrium with whether it is isolated, and whether the list is proven complete."""
    system = field.system
    infected = infection(system.model).infected
    totals = kept.totals @ system.start_state
    exact = None
    if exactly and not system.is_large:
        from endemia.analysis.exact_equilibria import exact_equilibria

        exact = exact_equilibria(system, kept)
    polished = [
        field.settle(point, point > 0, kept, totals)
        for point in (searched_equilibria(field, kept) if exact is None else exact)
    ]
    points = [point for point in polished if point is not None and _is_feasible(field, kept, point)]
    complete = exact is not None and len(points) == len(exact)
    # Where rates divide by the population, its extinction is no root of their numerators.
    if not totals.any() and _is_feasible(field, kept, nobody := np.zeros(len(infected))):
        points.append(nobody)
    points.sort(key=lambda point: -np.count_nonzero(point))
    free = disease_free(system.model).state if infected.any() else None
    if free is not None and _is_feasible(field, kept, free):
        points.insert(0, free)
    listed: list[tuple[Array, bool]] = []
    for point in points:
        if any(_same(point, other, kept) for other, _ in listed):
            continue
        lines = [
            other for other, is_isolated in listed if not is_isolated and other[infected].any() == point[infected].any()
        ]
        may_be_on_a_line = any(((point > 0) <= (line > 0))[infected].all() for line in lines)
        if not (may_be_on_a_line and _is_singular(field, kept, point)):
            listed.append((point, not _has_neighbours(field, kept, point)))
    return sorted(listed, key=lambda pair: float(pair[0][infected].sum())), complete


def _is_feasible(field: Field, kept: Conservation, point: Array) -> bool:
    return bool((point >= 0).all()) and field.is_at_rest(point, ~kept.tallies)


def _same(first: Array, second: Array, kept: Conservation) -> bool:
    noise = 1e-14 * np.abs(first).max()
    return bool(np.isclose(first, second, rtol=1e-6, atol=noise)[~kept.tallies].all())


def _is_singular(field: Field, kept: Conservation, point: Array) -> bool:
    matrix = kept.reduced(field.jacobian(point))
    if not (matrix.size and np.isfinite(matrix).all()):
        return False
    if (spectrum(matrix) == 0).any():
        return True
    # Beside a second small eigenvalue, as near R0 = 1, rounding moves a zero one far more than it moves the rank.
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-200)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def _has_neighbours(field: Field, kept: Conservation, point: Array) -> bool:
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
