"""Endemic states, from the branch that leaves the disease-free state as transmission is scaled up.

The branch is followed by the size of the infection and not by the strength of transmission, so it passes through
folds. The model's endemic states are where the strength is 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh, edges_with
from endemia.results import Array
from endemia.systems.continuum.disease_free import age_mesh, oldest_age, uninfected
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.newton_krylov import (
    AlongAge,
    MeshState,
    NoSteadyState,
    relaxed,
    solved,
    solved_adaptively,
)
from endemia.systems.continuum.next_generation import invasion_of

_FIRST, _STEP, _STRONGEST = 1e-8, math.log(2.5), 6.0


@dataclass(frozen=True, eq=False)
class Point:
    size: float  # the logarithm of the strength times the infected share: roughly, of the force of infection
    state: MeshState


class Branch:
    """On a coarse mesh."""

    def __init__(self, free: MeshState) -> None:
        equations = free.balance.equations
        self._rows = equations.infected
        if isinstance(free.balance, AlongAge):
            mesh = age_mesh(equations, free.balance.mesh.edges[-1], order=6, is_exact=False)
            free = solved(free.on(mesh), rows=~self._rows)
        self._first, self.stopped = invasion_of(free), ""
        self._everyone = float(free.balance.total(free.densities)) or 1.0

    def _size(self, densities: Array, strength: Any) -> Any:
        return np.log(strength * self._first.free.balance.total(densities[self._rows]) / self._everyone)

    def at(self, size: float, near: Point) -> Point:
        guess = near.state
        if guess.strength * self._first.number < 1.3:  # so few are infected that their number follows the size
            guess = replace(guess, densities=guess.densities * np.exp((size - near.size) * self._rows)[:, None])
        return Point(size, solved(guess, lambda *values: self._size(*values) - size, 1e-7))

    @cached_property
    def points(self) -> list[Point]:
        return list(self._followed())

    def _followed(self) -> Iterator[Point]:
        first = self._first
        if not 0 < first.number < math.inf:
            return
        seed = first.cases * _FIRST * self._everyone / first.free.balance.total(first.cases)
        state = replace(first.free, densities=first.free.densities + seed, strength=1 / first.number)
        point, step = Point(self._size(state.densities, state.strength), state), 0.0
        for _ in range(120):
            try:
                ahead = self.at(point.size + step, point)
                if ahead.state.states.min() < -0.02 * ahead.state.states.max():
                    raise NoSteadyState.because("a state turns negative")
            except NoSteadyState as error:
                if (step := step / 2) < 0.05:
                    self.stopped = "" if point.state.strength > 1.5 else error.reason
                    return
                continue
            yield (point := ahead)
            if point.state.strength > _STRONGEST * max(1 / first.number, 0.5):
                return
            change = abs(point.state.strength * first.number - 1)
            step = max(_STEP, min(math.log(0.02 / max(change, 1e-12)), 4.0))

    @cached_property
    def weakest(self) -> Point | None:
        """Where the least strength sustains the infection: the start, unless the branch bends backwards."""
        points = self.points
        at = min(range(len(points)), key=lambda at: points[at].state.strength, default=0)
        if not 0 < at < len(points) - 1 or points[at].state.strength > points[0].state.strength * (1 - 1e-6):
            return points[0] if points else None
        ends = points[at - 1].size, points[at + 1].size
        found = minimize_scalar(
            lambda size: self.at(size, points[at]).state.strength, bounds=ends, options={"xatol": 1e-4}
        )
        return self.at(float(found.x), points[at])

    def crossings(self) -> Iterator[MeshState]:
        points = sorted({*self.points, *filter(None, [self.weakest])}, key=lambda point: point.size)
        for one, other in pairwise(points):
            if (one.state.strength < 1) != (other.state.strength < 1):

                def excess(size: float, near: Point = one) -> float:
                    return math.log(self.at(size, near).state.strength)

                yield self.at(brentq(excess, one.size, other.size, xtol=1e-4), one).state


@per_model
def branch(model: Model) -> Branch:
    return Branch(uninfected(model))


def endemic_states(model: Model) -> list[MeshState]:
    mesh = uninfected(model).balance.mesh
    return [solved_adaptively(replace(state.on(mesh), strength=1.0)) for state in branch(model).crossings()]


def followed(model: Model, near: MeshState) -> MeshState | None:
    """The endemic state that Newton's method reaches from that of a model with nearly the same values, if any."""
    equations, mesh, total = equations_of(model), near.balance.mesh, near.total
    if isinstance(near.balance, AlongAge) and total is None:
        own = age_mesh(equations, oldest_age(equations))
    else:
        own, total = uninfected(model).balance.mesh, uninfected(model).total
    if len(equations.rows) != len(near.densities) or (mesh.edges[[0, -1]] != own.edges[[0, -1]]).any():
        return None
    mesh = Mesh(edges_with(own.edges, mesh.edges), own.order) if own.order > 1 else own
    densities = near.balance.mesh.interpolated(near.densities, mesh.nodes)
    try:
        found = solved_adaptively(MeshState(type(near.balance)(equations, mesh), densities, near.growth, 1.0, total))
    except NoSteadyState:
        return None
    infected = found.balance.total(found.densities[equations.infected])
    is_endemic = infected > 1e-4 * near.balance.total(near.densities[equations.infected])
    return found if is_endemic and found.states.min() > -1e-7 * found.states.max() else None


def imposed_state(model: Model) -> MeshState:
    """Where infection comes from outside, so that there is no disease-free state to branch from."""
    state = replace(uninfected(model), strength=1.0)
    # Newton's method alone could reach a root with negative cases, close to nobody being infected.
    for _ in range(40):
        before, state = state, relaxed(state, 2, np.ones(len(state.densities), dtype=bool))
        if (np.abs(state.states - before.states).max(axis=1) <= 0.02 * np.abs(state.states).max(axis=1)).all():
            break
    state = solved_adaptively(state)
    if (state.states.min(axis=1) < -1e-6 * np.abs(state.states).max(axis=1)).any():
        raise NoSteadyState.because("the only one in reach has a negative state")
    return state
