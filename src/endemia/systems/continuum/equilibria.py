"""Steady states in continuous age or space, or with clocks: the numbers that sum each up, and its stability."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from endemia.diagnostics import Code, Diagnostic
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.eigenvalues import Stability
from endemia.numerics.radau_mesh import Mesh, edges_with
from endemia.numerics.tolerances import AT_THRESHOLD, EQUAL, ROUNDING
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.interpretation import interpretation
from endemia.systems.continuum.disease_free import age_mesh, oldest_age, uninfected
from endemia.systems.continuum.equations import Equations, continuum_cautions, equations_of, start_cautions
from endemia.systems.continuum.newton_krylov import (
    AlongAge,
    InPlace,
    MeshState,
    NoSteadyState,
    SteadyEquations,
    is_growing,
    relaxed,
    restaged,
    solved,
    solved_adaptively,
)
from endemia.systems.continuum.next_generation import NO_INFECTION, invasion_of, is_imported, next_generation
from endemia.systems.continuum.rates import Outputs, profile_of
from endemia.systems.equilibrium import Densities, Equilibria, Equilibrium, Linearisation

_MOST_UNKNOWNS, _SHOWN, _AGREEMENT = 1600, 8, 3e-3
_FIRST, _STEP, _STRONGEST = 1e-8, math.log(2.5), 6.0


@per_model
def steady_profiles(model: Model) -> Equilibria:
    equations, states, undecided = equations_of(model), list[MeshState](), None
    warnings = [*continuum_cautions(model), *interpretation(model).warnings, *start_cautions(model)]
    try:
        free = uninfected(model)
        if is_imported(free):
            states.append(imposed_state(model))
        else:
            states.append(replace(free, strength=1.0))
            if not equations.structure.new_infections.any():
                message = f"{NO_INFECTION[0].upper()}{NO_INFECTION[1:]}."
                warnings.append(Diagnostic(Code.NO_INFECTION_IN_CONTINUUM, message))
            elif equations.can_persist and (number := next_generation(model).value) is not None and number < math.inf:
                states += endemic_states(model)
                warnings += other_strains(model, states[1:])
                if stopped := branch(model).stopped:
                    undecided = f"the search for endemic states stopped early: {stopped}"
                elif len(states) == 1 and number > 1:
                    undecided = "R0 is above 1, yet no endemic steady state was found"
    except NoSteadyState as error:
        failure = f"steady state was not found: {error.reason}"
        if error.is_certain:
            warnings.append(Diagnostic(Code.NO_STEADY_PROFILE, f"{'An endemic' if states else 'A'} {failure}."))
        else:
            undecided = f"{'an endemic' if states else 'a'} {failure}"
    if undecided:
        message = f"Which steady states there are is undecided, because {undecided}."
        warnings.append(Diagnostic(Code.STEADY_STATE_UNDECIDED, message))
    lasting = [state for state in states if not is_growing(state) or scales_freely(state)]
    if len(lasting) < len(states):
        message = "With infection the population keeps changing in size, and so do its shares: none is steady."
        warnings.append(Diagnostic(Code.NO_STEADY_PROFILE, message))
    return Equilibria(model, tuple(map(described, lasting)), False, (), tuple(warnings), undecided=undecided)


def other_strains(model: Model, endemic: list[MeshState]) -> list[Diagnostic]:
    found, infected = list[Diagnostic](), equations_of(model).structure.infected
    for state in endemic[-1:]:
        peaks = np.abs(state.states).max(axis=1)
        if absent := np.array(model.state_names)[infected & (peaks < ROUNDING * peaks.max())].tolist():
            message = f"Only the infection with the greatest R0 was followed: states with {listed(absent)} were not."
            found.append(Diagnostic(Code.ONE_STRAIN_FOLLOWED, message))
    return found


def scales_freely(state: MeshState) -> bool:
    """Whether twice as many people have twice the flows, as they must if shares are to stay steady while they grow."""
    once, twice = (state.balance.residual(factor * state.densities, state.growth, state.strength) for factor in (1, 2))
    return bool((np.abs(twice - 2 * once).max(axis=1) <= EQUAL * np.abs(state.densities).max(axis=1) + 1e-300).all())


def described(state: MeshState) -> Equilibrium:
    state = state if is_growing(state) else replace(state, growth=0.0)
    balance, densities = state.balance, state.densities
    equations, rates, mesh = balance.equations, balance.rates, balance.mesh
    model, outputs = equations.model, Outputs(rates)
    flows = rates.flows.counting @ rates.flows.amounts(balance.time, densities) @ mesh.weights
    cases = balance.incidence(densities) * mesh.weights
    lived, entering = cases @ mesh.nodes, [0.0]
    for (edge, moves), amounts in zip(balance.age_events, balance.passing(densities), strict=True):
        flows = flows + moves.counting @ amounts
        lived += amounts[moves.is_new].sum() * mesh.edges[edge]
        inflow = amounts[[channel.flow.source is None for channel in moves.channels]].sum()
        entering = [*entering, inflow] if edge else [inflow]
    *named, incidence = flows.tolist()
    has_age = equations.continuum.kind == "age"
    is_closed = not any(entering[1:]) and all(flow.source for flow in model.flows)
    years = densities.sum(axis=0) * np.exp(state.growth * mesh.nodes) @ mesh.weights
    susceptible = balance.total(densities[equations.susceptible])
    totals = dict(zip(outputs.names, outputs(balance.time, densities).tolist(), strict=True))
    amounts_in_all = {name: totals.pop(name) for name in model.state_names}
    named_totals = totals | dict(zip(model.flow_names, named, strict=False))
    found = Densities(profile_of(rates, densities), named_totals, densities, state.total)
    is_endemic = bool(densities[equations.infected].any() or balance.incidence(densities).any())
    return Equilibrium(
        model,
        "endemic" if is_endemic else "disease-free",
        amounts_in_all,
        partial(_linearised, found, state.growth, is_endemic),
        densities=found,
        growth_rate=state.growth,
        incidence=incidence,
        force_of_infection=float(cases.sum() / susceptible) if susceptible else None,
        births=float(entering[0]) if has_age else None,
        life_expectancy=float(years / entering[0]) if has_age and is_closed and equations.low == 0 else None,
        mean_age_at_infection=float(lived / incidence) if has_age and incidence else None,
    )


def solver_state(point: Equilibrium) -> MeshState:
    """The solver's own form, which does not pickle."""
    assert point.densities is not None
    return _taken_up(point.densities, point.growth_rate)


def _taken_up(densities: Densities, growth: float) -> MeshState:
    equations = equations_of(densities.profile.model)
    balance = (AlongAge if equations.continuum.kind == "age" else InPlace)(equations, densities.profile.mesh)
    return MeshState(balance, densities.rows, growth, 1.0, densities.total)


def _linearised(densities: Densities, growth: float, is_endemic: bool) -> Linearisation:
    """Of a disease-free state, only the eigenvalue of invasion."""
    first = next_generation(densities.profile.model)
    if is_endemic or first.value is None:
        return spectrum_at(_taken_up(densities, growth))
    rates = [] if (rate := first.growth_rate()) is None else [rate - growth]
    return linearisation(None if abs(first.value - 1) < AT_THRESHOLD else first.value < 1, rates, "R0 is 1")


def force_by_age(point: Equilibrium) -> Array:
    """On the susceptible at each node, even where hardly any are left."""
    state = solver_state(point)
    densities, rows = state.densities.copy(), state.balance.equations.susceptible
    densities[rows] = np.maximum(densities[rows], 1e-30 * densities.max())
    return np.asarray(state.balance.incidence(densities) / densities[rows].sum(axis=0))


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
        states = (solved(guess, None if size is None else of_size(guess.balance, size), 1e-8) for guess in guesses)
        coarse, fine = map(_eigenvalues, states)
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
    parts = [state.jacobian_times(part) for part in np.array_split(directions, 8, axis=1) if part.size]
    rates = -np.concatenate(parts, axis=1) @ np.linalg.inv(balance.inertia(np.eye(nodes)))
    values = np.linalg.eigvals(rates.swapaxes(0, 1).reshape(rows * nodes, -1)).astype(complex)
    if state.total is not None:  # the same shares at another size are as steady
        values = np.delete(values, np.abs(values).argmin())
    if isinstance(balance, InPlace):
        values = values[~np.isclose(values, -balance.holding_rate, 1e-7, 0)]
    return np.asarray(values[np.lexsort((-values.imag, -values.real))])


@dataclass(frozen=True, eq=False)
class _Point:
    size: float  # the logarithm of the strength times the infected share: roughly, of the force of infection
    state: MeshState


class Branch:
    """The endemic branch that leaves the disease-free state as transmission is scaled up, on a coarse mesh.

    It is followed by the size of the infection and not by the strength of transmission, so it passes through
    saddle-node points. The model's endemic states are where the strength is 1.
    """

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

    def at(self, size: float, near: _Point) -> _Point:
        guess = near.state
        if guess.strength * self._first.number < 1.3:  # so few are infected that their number follows the size
            guess = replace(guess, densities=guess.densities * np.exp((size - near.size) * self._rows)[:, None])
        return _Point(size, solved(guess, lambda *values: self._size(*values) - size, 1e-7))

    @cached_property
    def points(self) -> list[_Point]:
        first, found = self._first, list[_Point]()
        if not 0 < first.number < math.inf:
            return found
        seed = first.cases * _FIRST * self._everyone / first.free.balance.total(first.cases)
        state = replace(first.free, densities=first.free.densities + seed, strength=1 / first.number)
        point, step = _Point(self._size(state.densities, state.strength), state), 0.0
        for _ in range(120):
            try:
                ahead = self.at(point.size + step, point)
                if ahead.state.states.min() < -0.02 * ahead.state.states.max():
                    raise NoSteadyState.because("a state turns negative")
            except NoSteadyState as error:
                if (step := step / 2) < 0.05:
                    self.stopped = "" if point.state.strength > 1.5 else error.reason
                    break
                continue
            found.append(point := ahead)
            if point.state.strength > _STRONGEST * max(1 / first.number, 0.5):
                break
            change = abs(point.state.strength * first.number - 1)
            step = max(_STEP, min(math.log(0.02 / max(change, 1e-12)), 4.0))
        return found

    @cached_property
    def weakest(self) -> _Point | None:
        """Where the least strength sustains the infection: the start, unless the branch bends backwards."""
        points = self.points
        at = min(range(len(points)), key=lambda at: points[at].state.strength, default=0)
        if not 0 < at < len(points) - 1 or points[at].state.strength > points[0].state.strength * (1 - 1e-6):
            return points[0] if points else None
        near, ends = points[at], (points[at - 1].size, points[at + 1].size)
        found = minimize_scalar(lambda size: self.at(size, near).state.strength, bounds=ends, options={"xatol": 1e-4})
        return self.at(float(found.x), near)

    def crossings(self) -> Iterator[MeshState]:
        def excess(size: float, near: _Point) -> float:
            return math.log(self.at(size, near).state.strength)

        points = sorted({*self.points, *filter(None, [self.weakest])}, key=lambda point: point.size)
        for one, other in pairwise(points):
            if (one.state.strength < 1) != (other.state.strength < 1):
                yield self.at(brentq(excess, one.size, other.size, (one,), xtol=1e-4), one).state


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
