"""The next-generation matrix F V^-1 (van den Driessche and Watmough 2002), at the disease-free state or any other."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, clash
from endemia.ir.graph import TIME
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.sojourn_exits import exits_per_head
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.numerics.digraphs import reached, reaches, strong_components
from endemia.numerics.eigenvalues import spectrum
from endemia.numerics.tolerances import AT_THRESHOLD, EQUAL, NEGLIGIBLE, ROUNDING
from endemia.prose import listed, number
from endemia.results import Array, Mask
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population
from endemia.systems.next_generation import CHECK_THE_READING, Contribution, NextGeneration, by_member
from endemia.systems.steady.characteristic_roots import require_conserved_totals
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.vector_field import VectorField

if TYPE_CHECKING:
    from endemia.symbolic.closed_forms import Derivation

# Stands in for nobody: too few to change a rate per head, yet enough to step off a 0/0.
_TRACE = 1e-30
G = TypeVar("G", bound=NextGeneration)
UNBOUNDED = "the first cases infect at an unbounded rate each"
BACKWARDS = (
    f"a flow through the infected states runs backwards there, so F and V mean nothing. {CHECK_THE_READING}, and "
    "write gains and losses as separate flows"
)


def by_infected(model: Model, jacobian: Array, flows: Mask) -> Array:
    """What the chosen flows add to each infected state, per head of each infected state."""
    infected = infection(model).infected
    changes = system_of(model).stoichiometry[infected]
    used = flows & changes.any(axis=0)
    with np.errstate(invalid="ignore"):
        return np.asarray(changes[:, used] @ jacobian[..., used, :][..., infected] + 0.0)


@dataclass(frozen=True)
class NextGenerationMatrix:
    F: Array  # new infections
    V: Array  # all other movement out of (positive) and into (negative) infected states

    @staticmethod
    def of(model: Model, jacobian: Array) -> "NextGenerationMatrix":
        new = infection(model).new_infections
        return NextGenerationMatrix(by_infected(model, jacobian, new), 0.0 - by_infected(model, jacobian, ~new))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.F).all() and np.isfinite(self.V).all())

    @cached_property
    def active(self) -> Mask:
        """The states between being infected and infecting. Others, such as a dead end, may make V singular."""
        leads = reaches(self.V.T != 0)
        return np.asarray(leads[self.F.any(axis=1)].any(axis=0) & leads[:, self.F.any(axis=0)].any(axis=1))

    def within(self, matrix: Array) -> Array:
        return matrix[np.ix_(self.active, self.active)]

    @cached_property
    def infection_ends(self) -> bool:
        return bool((spectrum(self.within(self.V), np.abs(self.within(self.V))).real > 0).all())

    @cached_property
    def durations(self) -> Array:
        """V^-1 over the active states: the time spent in state i by somebody who enters state j."""
        return np.linalg.inv(self.within(self.V))

    def radius(self, F: Array | None = None) -> float:
        """The spectral radius of F V^-1, or of another F with the same V."""
        if not self.is_finite:
            return math.inf if np.isinf(self.F).any() else math.nan
        if not self.infection_ends:
            return math.inf
        new = self.within(self.F if F is None else F)
        entered = new.any(axis=1)
        return float(np.abs(spectrum(new[entered] @ self.durations[:, entered])).max(initial=0))

    def shares(self) -> tuple[Array, Array]:
        """For each infected state: its share of the new cases in the first generations, and of R0.

        The second is the elasticity of R0 in infection of that state. Both are NaN where two separate cycles tie.
        """
        cases, importance = np.zeros((2, len(self.F)))
        K = self.within(self.F) @ self.durations
        (values, rights), (others, lefts) = np.linalg.eig(K), np.linalg.eig(K.T)
        right, left = np.abs(rights[:, values.real.argmax()]), np.abs(lefts[:, others.real.argmax()])
        if np.isclose(values, values.real.max(), rtol=EQUAL, atol=0).sum() > 1:
            return cases + np.nan, importance + np.nan
        cases[self.active], importance[self.active] = right / right.sum(), left * right / (left @ right)
        return cases, importance

    def radii(self) -> Array:
        """Like `radius`, where F and V are finite and are stacks of matrices."""
        active = NextGenerationMatrix(np.abs(self.F).max(axis=0), np.abs(self.V).max(axis=0)).active
        F, V = (matrices[:, active][:, :, active] for matrices in (self.F, self.V))
        if not active.any():
            return np.zeros(len(F))
        ends = np.linalg.eigvals(V).real.min(axis=1) > ROUNDING * np.abs(V).max(axis=(1, 2))
        for at in np.flatnonzero(~ends):  # a very fast stage can hide a slow way out
            ends[at] = (spectrum(V[at], np.abs(V[at])).real > 0).all()
        radii = np.where(F.any(axis=(1, 2)), math.inf, 0.0)
        radii[ends] = np.abs(np.linalg.eigvals(np.linalg.solve(V[ends], F[ends]))).max(axis=1)
        return radii

    @property
    def growth_rate(self) -> float:
        # A state that nobody leaves and that infects nobody would add a zero which says nothing about the infection.
        counted = self.F.any(axis=0) | self.V.any(axis=0)
        own = np.ix_(counted, counted)
        rates = spectrum((self.F - self.V)[own], (np.abs(self.F) + np.abs(self.V))[own])
        return float(rates[0].real) if len(rates) else 0.0


def contributions(model: Model, generations: NextGenerationMatrix) -> dict[str, dict[str, Contribution]]:
    """For the groups in which infection happens."""
    if not generations.is_finite or not generations.infection_ends or not generations.active.any():
        return {}
    cases, importance = generations.shares()
    caused = np.zeros(len(cases))
    caused[generations.active] = generations.F[:, generations.active].sum(axis=0) @ generations.durations
    return by_member(model, np.asarray(generations.F.any(axis=1)), importance, cases, caused)


@dataclass(frozen=True, repr=False, eq=False)
class AtASteadyState(NextGeneration):
    rate: float | None = None

    @cached_property
    def _matrix(self) -> NextGenerationMatrix:
        return NextGenerationMatrix.of(self.model, _disease_free_jacobian(self.model))

    def _removable(self, protected: Population) -> Array:
        """The part of F that their immunity takes away."""
        return by_infected(self.model, _disease_free_jacobian(self.model), protected.by_contact)

    def growth_rate(self) -> float | None:
        return self.rate

    def herd_immunity(self, protected: Population) -> float | None:
        """1 - 1/R0 is wrong whenever part of the cycle is not scaled with them: vectors, or infected births."""
        matrix, removable = self._matrix, self._removable(protected)
        if matrix.radius() <= 1 or np.array_equal(matrix.F, removable):
            return 1 - 1 / max(matrix.radius(), 1)
        if matrix.radius(matrix.F - removable) > 1:
            return None
        from scipy.optimize import brentq

        return float(brentq(lambda x: matrix.radius(matrix.F - x * removable) - 1, 0, 1, xtol=1e-16, rtol=1e-15))

    def stops_growth(self, protected: Population, threshold: float) -> bool:
        """A little less immunity lets the first cases grow, and a little more does not."""
        if dynamics_of(self.model).has_memory:
            return True
        F, V, removable = map(self._matrix.within, (self._matrix.F, self._matrix.V, self._removable(protected)))
        step, noise = 1e-4 * min(threshold, 1 - threshold), ROUNDING * np.abs(V).max()
        below, above = (np.linalg.eigvals(F - (threshold + by) * removable - V).real.max() for by in (-step, step))
        return bool(below > -noise and above < noise)

    def type_number(self, infected: Mask) -> float:
        F, V = self._matrix.F, self._matrix.V
        own = F * infected[infection(self.model).infected, None]
        return math.inf if self._matrix.radius(F - own) >= 1 else NextGenerationMatrix(own, V - (F - own)).radius()

    def contributions(self) -> dict[str, dict[str, Contribution]]:
        return contributions(self.model, self._matrix)

    def radius_at(self, changes: Mapping[str, float]) -> float:
        model, system = self.model, system_of(self.model)
        # With the original's structure: a nudge that breaks an exact balance must not remove the disease-free state.
        try:
            nearby = system_of(model.with_values(**changes)) if system.sojourn_times else system.changed(changes)
            field = VectorField(nearby)
        except InputError:  # the shape of an Erlang sojourn time must be whole
            return math.nan
        state = disease_free(model).followed_to(nearby)
        return math.nan if state is None else NextGenerationMatrix.of(model, field.flows_from_inside(state)[1]).radius()

    def radius_of_first(self, flows: int) -> float | None:
        if system_of(self.model).sojourn_times:
            return None
        is_counted = np.arange(len(self.model.flows)) < flows
        return NextGenerationMatrix.of(self.model, _disease_free_jacobian(self.model) * is_counted[:, None]).radius()

    def derivation(self, value: float | None) -> "Derivation | None":
        if self.F is None or self.V is None or system_of(self.model).is_large:
            return None
        from endemia.symbolic.closed_forms import Neighbourhood, derive

        system, free = system_of(self.model), disease_free(self.model)
        assert free.state is not None
        return derive(Neighbourhood(system, free.state, free.empty, free.laws, free.returning), self.F, self.V, value)


def at_a_steady_state(model: Model, growth_rate: Callable[[NextGenerationMatrix], float]) -> NextGeneration:
    require_conserved_totals(model)
    system = system_of(model)
    if any(infection(model).new_infections[list(linked.transfers)].any() for linked in system.coupled):
        raise clash("R0", "infection as a move between strata during a stay", "Give the infected a state of their own.")
    if (free := disease_free(model)).state is None:
        return NextGeneration(model, reason=free.why_none)
    sojourns = "Each stay enters V as the constant rate at which as many get through it, and stay as long."
    if system.coupled:
        sojourns += " Where people move during a stay, the inverse of V holds their exact time in each stratum."
    result = AtASteadyState(
        model,
        disease_free=dict(zip(model.state_names, free.state.tolist(), strict=True)),
        assumptions=(sojourns,) * bool(system.sojourn_times),
        size_assumption=size_assumption(model) if len(free.laws.totals) else None,
    )
    return checked_outside(_judged(result, growth_rate), model, _disease_free_jacobian(model))


def _judged(result: AtASteadyState, growth_rate: Callable[[NextGenerationMatrix], float]) -> AtASteadyState:
    model, matrix = result.model, result._matrix
    value = matrix.radius()
    if not matrix.is_finite:
        if math.isinf(value):
            return result.infinite(UNBOUNDED)
        return replace(result, reason="the rates have no finite slope at the disease-free state")
    growth = growth_rate(matrix)
    result = replace(result, F=matrix.F, V=matrix.V, rate=growth)
    if runs_backwards(model, matrix):
        return replace(result, reason=BACKWARDS)
    if model.is_discrete and (np.diag(matrix.V) > 1 + ROUNDING).any():
        reason = "more leave an infected state in one step than are in it, so F and V mean nothing"
        return replace(result, reason=reason)
    if math.isinf(value):
        names = listed(np.array(model.state_names)[infection(model).infected][matrix.active])
        return result.infinite(f"infection in {names} never ends (V has no positive inverse)")
    if (growth > 0) != (value > 1) and abs(value - 1) > AT_THRESHOLD:
        return result.refuted(f"the matrices give {number(value)}, but infection grows at the rate {number(growth)}")
    return replace(result, status="finite", value=value)


@per_model
def _disease_free_jacobian(model: Model) -> Array:
    state = disease_free(model).state
    assert state is not None
    return VectorField(system_of(model)).flows_from_inside(state)[1]


def checked_outside(result: G, shape: Model, flow_jacobian: Array) -> G:
    """F and V see only the states that were taken as infected. The whole Jacobian shows whether those are all."""
    if result.status != "finite":
        return result
    system, infected, free = system_of(shape), infection(shape).infected, disease_free(shape)
    jacobian = system.stoichiometry @ np.nan_to_num(flow_jacobian, posinf=0, neginf=0)
    leads = (NEGLIGIBLE * np.abs(jacobian).max() < jacobian.T) & free.empty & free.empty[:, None]
    names = np.array(shape.state_names)
    if (missed := reached(leads, infected) & reached(leads.T, infected) & ~infected).any():
        through = listed(shortened(shape, names[missed]))
        return result.refuted(f"infection also passes through {through}, which is not taken as infected")
    absent = free.empty & ~infected
    rates = spectrum(jacobian[np.ix_(absent, absent)])
    if not shape.infected and result.cycle_length is None and len(rates) and rates[0].real > 0:
        blocks = [list(block) for block in strong_components(leads & absent) if absent[block[0]]]
        growing = [at for block in blocks if spectrum(jacobian[np.ix_(block, block)])[0].real > 0 for at in block]
        message = (
            f"R0 is taken where {listed(shortened(shape, names[growing]))} is absent, as at the start, though a few "
            "there would multiply. To take it where they have settled, give them a starting value."
        )
        return replace(result, warnings=(*result.warnings, Diagnostic(Code.INVADABLE, message)))
    return result


def size_assumption(model: Model) -> str:
    taken = "everyone who starts infected or recovered is returned to the susceptible state"
    if infection(model).is_replenished:
        return f"The population keeps its starting size, and {taken}."
    return f"Of the many disease-free states, R0 is for the one in which {taken}."


def runs_backwards(model: Model, generations: NextGenerationMatrix) -> bool:
    F, V = generations.F, generations.V.copy()
    for linked in system_of(model).coupled:  # the exit from one stratum weighs the others with either sign
        V[:, np.isin(np.flatnonzero(infection(model).infected), list(linked.rows))] = 0
    is_negative = (-NEGLIGIBLE * np.abs(F).max() > F).any()
    return bool(is_negative or (V - np.diag(np.diag(V)) > NEGLIGIBLE * np.abs(V).max()).any())


def invasion_numbers(field: VectorField, state: Array) -> dict[str, float]:
    """For each strain that is absent from an endemic state, how many cases one of it would cause there."""
    model, structure = field.system.model, infection(field.system.model)
    absent = state[structure.infected] == 0
    if not absent.any():
        return {}
    # To a strain, superinfection of the residents is new infection too.
    changes, residents = field.system.stoichiometry, structure.infected & (state > 0)
    takes_over = (changes[residents] < 0).any(axis=0) & (changes[state == 0] > 0).any(axis=0)
    new, jacobian = structure.new_infections | takes_over, field.flows_from_inside(state)[1]
    F, V = by_infected(model, jacobian, new), -by_infected(model, jacobian, ~new)
    names, found = np.array(model.state_names)[structure.infected], {}
    for block in map(list, strong_components(((F != 0) | (V != 0)) & absent & absent[:, None])):
        own = np.ix_(block, block)
        if absent[block[0]] and F[own].any():
            found[" + ".join(shortened(model, names[block]))] = NextGenerationMatrix(F[own], V[own]).radius()
    return found


def effective_numbers(model: Model, times: Array, states: Array, parameters: Array) -> Array:
    """The radius of F V^-1, with flows per head in place of derivatives.

    Derivatives would count the effect of I on N, or of crowding, twice. Per head, Rt is R0 S/N in the SIR model,
    and is exactly 1 at every endemic equilibrium.
    """
    system, infected = system_of(model), infection(model).infected
    present, field = np.where(infected, np.maximum(states, _TRACE * system.size), states), VectorField(system)
    rates, local = field.flows_with(times, present, parameters)
    imported, first = field.flows_with(times, np.where(infected, 0, states), parameters)
    local, first, heads = local[..., infected], first[..., infected], present[:, None, infected]
    with np.errstate(all="ignore"):
        # Each flow is shared among the states that cause it, as their first few cases would share it.
        shares = np.where((np.abs(first).sum(axis=2, keepdims=True) > 0) & np.isfinite(first), first, np.abs(local))
        for flow, (source, _) in enumerate(system.ends):
            if source is not None and infected[source]:
                shares[:, flow] = (np.arange(len(infected)) == source)[infected]
        caused = rates - np.nan_to_num(imported)
        per_head = np.nan_to_num(shares * (caused[..., None] / (shares * heads).sum(axis=2, keepdims=True)))
    jacobian = np.zeros((len(times), len(system.rates), len(infected)))
    # Beside imports, the few cases' own part is lost in rounding; their derivative is then the same thing.
    jacobian[..., infected] = np.where((np.abs(caused) < 1e-7 * np.abs(imported))[..., None], first, per_head)
    for linked in (linked for linked in system.coupled if infected[list(linked.rows)].any()):
        inputs = dict(zip((TIME, *system.states, *system.parameters), [times, *present.T, *parameters.T], strict=True))
        exits = [sojourn.flow for sojourn in linked.times]
        jacobian[np.ix_(range(len(times)), exits, list(linked.rows))] = exits_per_head(system, linked, inputs)
    return NextGenerationMatrix.of(model, jacobian).radii()
