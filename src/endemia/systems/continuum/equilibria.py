"""Steady states in continuous age or space, or with clocks: the numbers that sum each up, and its stability."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Code, Diagnostic
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.eigenvalues import Stability
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import AT_THRESHOLD, EQUAL, ROUNDING
from endemia.prose import listed
from endemia.results import Array
from endemia.systems.continuum.disease_free import age_mesh, uninfected
from endemia.systems.continuum.endemic_branch import branch, endemic_states, imposed_state
from endemia.systems.continuum.equations import Equations, equations_of, steady_cautions
from endemia.systems.continuum.newton_krylov import (
    AlongAge,
    InPlace,
    MeshState,
    NoSteadyState,
    SteadyEquations,
    is_growing,
    restaged,
    solved,
)
from endemia.systems.continuum.next_generation import NO_INFECTION, is_imported, next_generation
from endemia.systems.continuum.rates import Outputs, profile_of
from endemia.systems.equilibrium import Densities, Equilibria, Equilibrium, Linearisation

_MOST_UNKNOWNS, _SHOWN, _AGREEMENT = 1600, 8, 3e-3


@per_model
def steady_profiles(model: Model) -> Equilibria:
    equations, warnings, states = equations_of(model), list(steady_cautions(model)), list[MeshState]()
    undecided = None
    try:
        free = uninfected(model)
        if is_imported(free):
            states.append(imposed_state(model))
        else:
            states.append(replace(free, strength=1.0))
            if not equations.structure.new_infections.any():
                warnings.append(
                    Diagnostic(Code.NO_INFECTION_IN_CONTINUUM, f"{NO_INFECTION[0].upper()}{NO_INFECTION[1:]}.")
                )
            elif equations.can_persist and (number := next_generation(model).value) is not None and number < math.inf:
                states += endemic_states(model)
                warnings += other_strains(model, states[1:])
                if stopped := branch(model).stopped:
                    undecided = f"the search for endemic states stopped early: {stopped}"
                elif len(states) == 1 and number > 1:
                    undecided = "R0 is above 1, yet no endemic steady state was found"
    except NoSteadyState as error:
        message = f"{'an endemic' if states else 'a'} steady state was not found: {error.reason}"
        if error.is_certain:
            warnings.append(Diagnostic(Code.NO_STEADY_PROFILE, f"{message[0].upper()}{message[1:]}."))
        else:
            undecided = message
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
    jacobian = np.concatenate(
        [state.jacobian_times(part) for part in np.array_split(directions, 8, axis=1) if part.size], axis=1
    )
    rates = -jacobian @ np.linalg.inv(balance.inertia(np.eye(nodes)))
    values = np.linalg.eigvals(rates.swapaxes(0, 1).reshape(rows * nodes, -1)).astype(complex)
    if state.total is not None:  # the same shares at another size are as steady
        values = np.delete(values, np.abs(values).argmin())
    if isinstance(balance, InPlace):
        values = values[~np.isclose(values, -balance.holding_rate, 1e-7, 0)]
    return np.asarray(values[np.lexsort((-values.imag, -values.real))])
