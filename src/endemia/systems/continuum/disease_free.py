"""The steady population with nobody infected, and the meshes that suit it."""

import math
from dataclasses import replace

import numpy as np

from endemia.errors import InputError
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.digraphs import reached
from endemia.numerics.radau_mesh import Mesh, edges_with
from endemia.numerics.roots import secant
from endemia.numerics.tolerances import DIED_OUT, EQUAL, NO_GROWTH
from endemia.prose import number
from endemia.results import Array, Mask
from endemia.structure.flow_graph import populations, transfers
from endemia.systems.continuum.equations import Equations, equations_of
from endemia.systems.continuum.newton_krylov import (
    AlongAge,
    InPlace,
    MeshState,
    NoSteadyState,
    is_growing,
    relaxed,
    solved,
    solved_adaptively,
)

ORDER, CELLS = 8, 1000
_NOBODY = 1e-15  # of the greatest density


def age_mesh(equations: Equations, top: float, panels: int = 24, order: int = ORDER, is_exact: bool = True) -> Mesh:
    """Finer in childhood. Unless `is_exact`, it ignores the small jumps in a life table."""
    marks = equations.marks(top, with_outputs=is_exact)
    if equations.mortality and is_exact:
        marks = np.append(marks, np.array(equations.mortality.kinks) * equations.year)
    places = np.linspace(0, 1, panels + 1) ** (3 if equations.is_endless else 1.5)
    return Mesh(edges_with(marks, np.append(equations.low + (top - equations.low) * places[:-1], top)), order)


def _guess(equations: Equations, mesh: Mesh) -> MeshState:
    """One cohort followed through its life."""
    balance, rows = AlongAge(equations, mesh), ~equations.infected
    everyone = np.outer(rows, np.ones(len(mesh.nodes)))
    start = float(balance.total(balance.rates.start))
    everyone *= (start or 1.0) / (balance.total(everyone) or 1.0)
    once, twice = (sum(balance.passing(factor * everyone)[:1], np.zeros(1)) for factor in (1, 2))
    if not balance.age_events or balance.age_events[0][0] or not np.any(once):
        example = f"at age {equations.low:g}: -> S : 1000"
        raise NoSteadyState.because(f"nobody is born. Births are written like '{example}'", True)
    are_given = np.allclose(once.sum(), twice.sum(), EQUAL, 0)
    return relaxed(MeshState(balance, everyone, strength=0.0, total=None if are_given else start or 1.0), 3, rows)


def last_age(mesh: Mesh, densities: Array, share: float) -> float | None:
    """Beyond which there is less than that share of the greatest density, if the mesh goes so far."""
    people = np.abs(mesh.by_panel(densities.sum(axis=0))).max(axis=1)
    count = int(np.flatnonzero(people > share * people.max()).max(initial=0)) + 1
    return float(mesh.edges[count]) if count < len(people) else None


def oldest_age(equations: Equations, share: float = _NOBODY) -> float:
    """Where ages have no end: that which hardly anybody reaches."""
    if not equations.is_endless:
        return equations.high
    for doublings in range(12):
        mesh = age_mesh(equations, equations.low + 128 * equations.year * 2**doublings, 60, is_exact=False)
        if (age := last_age(mesh, _guess(equations, mesh).densities, share)) is not None:
            return age
    raise InputError("E245", "ages have no end, but people do not die out", "Add deaths, or end the ages: age 0 to 100")


def _returned(balance: InPlace) -> Array:
    """The start, with everyone who is infected or recovered made susceptible again."""
    equations, densities = balance.equations, balance.rates.start.copy()
    point, structure = equations.model.at_a_point, equations.structure
    past = reached(transfers(point) & ~structure.susceptible, structure.infected)
    firsts = np.array([block.first for block in equations.blocks.values()])
    for group in (np.isin(range(len(past)), group) for group in populations(point)):
        if (takers := firsts[group & structure.susceptible]).size:
            shares = densities[takers] + 1e-300
            densities[takers] += shares / shares.sum(axis=0) * densities[firsts[group & past]].sum(axis=0)
            densities[firsts[group & past]] = 0
    densities[firsts[structure.infected]] = 0
    return densities


def _approached(state: MeshState, rows: Mask) -> MeshState:
    """By ever longer implicit steps in time. Newton's method alone can take a small population to the root at zero."""
    balance, folding = state.balance, state.balance.equations.folding[:, rows]
    assert isinstance(balance, InPlace)
    own, doubled = (replace(state, densities=k * state.densities).jacobian_times(state.densities)[rows] for k in (1, 2))
    if np.abs(own - doubled).max() <= EQUAL * np.abs(own).max():  # linear, so there is one root
        return state
    pace, peaks = balance.holding_rate, np.zeros(len(folding))
    for _ in range(200):
        residual = balance.residual(state.densities, 0.0, 0.0)[rows]
        step = replace(state, growth=pace).near_inverse(rows)(np.nan_to_num(residual))
        sizes = np.abs(state.states).max(axis=1)
        peaks = np.maximum(peaks, sizes)
        if (np.abs(folding @ step).max(axis=1) > 0.5 * sizes + 1e-3 * peaks)[peaks > 0].any():
            pace *= 3
            continue
        densities = state.densities.copy()
        densities[rows] -= step
        state, pace = replace(state, densities=densities), pace / 2
        if pace < 1e-6 * balance.holding_rate:
            break
    return state


@per_model
def uninfected(model: Model) -> MeshState:
    """The steady state without new infections."""
    equations = equations_of(model)
    rows = ~equations.infected
    if equations.continuum.kind != "age":
        cells = CELLS if equations.continuum.extent else 1
        balance = InPlace(equations, Mesh(np.linspace(equations.low, equations.high, cells + 1), 1))
        healthy = _returned(balance)
        state = MeshState(InPlace(equations, balance.mesh, healthy), healthy, strength=0.0)
        state = solved(_approached(state, rows), rows=rows) if rows.any() else state
        for group in map(list, populations(equations.model.at_a_point)):
            before, after = ((equations.folding @ part)[group].sum() for part in (healthy, state.densities))
            if before and after < DIED_OUT * before and equations.structure.susceptible[group].any():
                raise NoSteadyState.because("without the disease, a population dies out or grows without limit", True)
        return replace(state, balance=balance)
    state = solved(_guess(equations, age_mesh(equations, oldest_age(equations))), rows=rows)
    if state.total is not None:
        state = _sized(state, state.total)
    state = solved_adaptively(state, rows)
    if equations.is_endless and last_age(state.balance.mesh, state.densities, 1e-9) is None:
        raise NoSteadyState.because("the population shrinks about as fast as its oldest members die", True)
    return state


def _sized(state: MeshState, total: float) -> MeshState:
    """Births depend on the people. Unless growth is the same at any size, the size must be one that stops it."""
    rows, other, span = ~state.balance.equations.infected, state, np.ptp(state.balance.mesh.edges)

    def growth_at(log_factor: float) -> float:
        nonlocal other
        size = total * math.exp(log_factor)
        other = solved(replace(other, densities=other.densities * size / (other.total or 1), total=size), rows=rows)
        return other.growth

    if not is_growing(replace(state, growth=growth_at(math.log(1.1)) - state.growth)):
        return state
    if secant(growth_at, (0.0, state.growth), math.log(1.1), 60, residual=NO_GROWTH / span, radius=1).converged:
        return solved(replace(other, growth=0.0, total=None), rows=rows)
    raise NoSteadyState.because(f"the population keeps changing, by about {number(other.growth)} for each person", True)
