"""The next-generation operator (Diekmann, Heesterbeek and Metz 1990), applied without being written out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.tolerances import ROUNDING
from endemia.prose import number
from endemia.results import Array
from endemia.structure.interpretation import Population
from endemia.systems.continuum.disease_free import uninfected
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.newton_krylov import InPlace, MeshState, NoSteadyState, is_growing, krylov, refined
from endemia.systems.continuum.rates import COMPLEX_STEP
from endemia.systems.next_generation import Contribution, NextGeneration, by_member

UNBOUNDED = 1e7
NO_INFECTION = "no infection was found in this model; if it has one, add an 'infected' or a 'new infections' line"
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Invasion:
    free: MeshState
    number: float
    cases: Array  # the infected rows of a late generation, summed over its time; the other rows are 0


class Generation:
    """From the infected rows of one generation to those of the next."""

    def __init__(self, free: MeshState) -> None:
        self._free, self.rows = free, free.balance.equations.infected.copy()
        self.is_endless = False  # whether some cases go on infecting for ever
        if isinstance(free.balance, InPlace):
            # A row that nobody leaves, such as a clock's last, would make the equations singular.
            each = np.eye(len(self.rows))[:, self.rows, None] * np.ones(free.densities.shape[1])
            changes = (free.jacobian_times(each, growth=0.0, strength=strength) for strength in (0.0, 1.0))
            leaves, infects = (part[self.rows].any(axis=(0, 2)) for part in changes)
            self.is_endless = bool((infects & ~leaves).any()) and not free.growth
            self.rows[self.rows] = leaves | infects
        self._inverse = free.near_inverse(self.rows)

    def whole(self, infected: Array) -> Array:
        densities = np.zeros(self._free.densities.shape)
        densities[self.rows] = infected.reshape(densities[self.rows].shape)
        return densities

    def offspring(self, infected: Array, weights: Array | None = None) -> Array:
        """`weights` multiplies the new infections into each row."""
        free, rows, inverse, whole = self._free, self.rows, self._inverse, self.whole
        new = free.jacobian_times(whole(infected)) - free.jacobian_times(whole(infected), strength=1.0)
        new = (new if weights is None else new * weights[:, None])[rows]
        return krylov(lambda guess: inverse(free.jacobian_times(whole(guess))[rows]), inverse(new), 1e-12).ravel()


def invasion_of(free: MeshState, discount: float = 0.0, weights: Array | None = None) -> Invasion:
    """Each case's offspring count for exp(-discount * their delay), times the weight of the row that they enter."""
    free = replace(free, growth=free.growth + discount, strength=0.0)
    generation = Generation(free)
    whole, offspring = generation.whole, partial(generation.offspring, weights=weights)
    anywhere = np.ones(free.densities[generation.rows].shape)
    if generation.is_endless or not anywhere.size:
        return Invasion(free, math.inf if generation.is_endless else 0.0, whole(anywhere))
    first = offspring(anywhere)
    second = offspring(first / np.abs(first).max()) if first.any() else first
    if not np.isfinite(second).all() or np.abs(second).max() < 1e-12 or np.abs(second).max() > UNBOUNDED**2:
        return Invasion(free, 0.0 if np.abs(second).max() < 1e-12 else math.inf, whole(np.nan_to_num(first)))
    operator = LinearOperator((first.size,) * 2, offspring, dtype=float)
    try:
        if first.size < 16:
            values, vectors = np.linalg.eig(operator @ np.eye(first.size))
        else:
            values, vectors = eigs(operator, 1, which="LR", v0=first, ncv=8, tol=1e-11, maxiter=300)
    except ArpackError:
        raise NoSteadyState.because("the next-generation operator has no clear dominant eigenvalue") from None
    vector = vectors[:, values.real.argmax()]
    return Invasion(free, float(values.real.max()), whole((vector / vector[np.abs(vector).argmax()]).real))


@per_model
def invasion(model: Model) -> Invasion:
    found = []

    def solve(free: MeshState) -> tuple[MeshState, Array]:
        found.append(invasion_of(free))
        return free, equations_of(model).folding @ found[-1].cases

    refined(uninfected(model), solve)
    return found[-1]


def is_imported(free: MeshState) -> bool:
    """Whether people are infected though nobody is infectious."""
    balance = free.balance
    rows = balance.equations.infected
    without, including = (balance.residual(free.densities, free.growth, strength) for strength in (0.0, 1.0))
    return bool(without[rows].any() or (without != including).any())


@per_model
def _growth_rate_of(model: Model) -> float | None:
    """Of the infected: the discount at which each case leaves one (the Euler-Lotka equation)."""
    first = invasion(model)

    def excess(discount: float) -> float:
        found = invasion_of(first.free, discount)
        # Past the rate at which infection ends, the sum over a case's life has no meaning.
        return math.log(found.number) if 0 < found.number < math.inf and found.cases.min() > -0.5 else math.nan

    if not 0 < first.number < math.inf:
        return None
    near, near_excess = 0.0, math.log(first.number)
    step = math.copysign(1e-3 / np.ptp(first.free.balance.mesh.edges), near_excess)
    for _ in range(40):
        try:
            far_excess = excess(near + step)
        except NoSteadyState:
            far_excess = math.nan
        if math.isnan(far_excess) or (far_excess - near_excess) * step >= 0:
            step /= 2
        elif far_excess * near_excess <= 0:
            return float(brentq(excess, near, near + step, xtol=1e-14, rtol=1e-10)) + first.free.growth
        else:
            near, step, near_excess = near + step, 1.2 * step * far_excess / (near_excess - far_excess), far_excess
    return None


def _new_cases(free: MeshState, infected: Array) -> Array:
    """Into each row, from these few infected, over all ages or places."""
    balance, flows, stepped = free.balance, free.balance.rates.flows, free.densities + 1j * COMPLEX_STEP * infected
    found = flows.matrix @ (flows.is_new * (flows.amounts(balance.time, stepped) @ balance.mesh.weights))
    for (_, moves), amounts in zip(balance.age_events, balance.passing(stepped), strict=True):
        found = found + moves.matrix @ (moves.is_new * amounts)
    return np.asarray(found.imag / COMPLEX_STEP)


@dataclass(frozen=True, repr=False, eq=False)
class OnAMesh(NextGeneration):
    step, digits, can_target = _NUDGE, 5, False

    def growth_rate(self) -> float | None:
        return _growth_rate_of(self.model) if self.status == "finite" else None

    def herd_immunity(self, protected: Population) -> float | None:
        """If it is evenly spread, and all infection is by contact in one host."""
        equations = equations_of(self.model)
        is_one_host = len({one.flow.source for one in equations.channels if one.is_new}) == 1
        is_all_by_contact = not any(one.is_new for moves in equations.age_events.values() for one in moves)
        return max(0.0, 1 - 1 / max(self.value or 0, 1)) if is_one_host and is_all_by_contact else None

    def contributions(self) -> dict[str, dict[str, Contribution]]:
        first = invasion(self.model)
        free, generation = first.free, Generation(first.free)
        equations = free.balance.equations
        states = equations.folding[equations.structure.infected]
        cases = states @ _new_cases(free, first.cases)
        importance, caused = np.zeros((2, len(states)))
        is_entry = cases > ROUNDING * cases.max()
        for at in np.flatnonzero(is_entry):
            low, high = (invasion_of(free, weights=1 + way * _NUDGE * states[at]).number for way in (-1, 1))
            importance[at] = (high - low) / (2 * _NUDGE * first.number)
            own = generation.whole(generation.offspring(first.cases[generation.rows], states[at]))
            caused[at] = (states @ _new_cases(free, own)).sum() / cases[at]
        return by_member(self.model.at_a_point, is_entry, importance, cases / cases.sum(), caused)

    def radius_at(self, changes: Mapping[str, float]) -> float:
        changed = {name: value for name, value in changes.items() if value != self.model.values[name]}
        try:
            found = next_generation(self.model.with_values(**changed)).value
        except EndemiaError:
            return math.nan
        return math.nan if found is None else found


@per_model
def next_generation(model: Model) -> NextGeneration:
    equations, result = equations_of(model), OnAMesh(model)
    structure = equations.structure
    if not structure.new_infections.any():
        return replace(result, reason=NO_INFECTION)
    try:
        if is_imported(uninfected(model)) or not structure.infected.any():
            return replace(result, reason="the force of infection is given, or infection comes from outside")
        first = invasion(model)
    except NoSteadyState as error:
        if error.is_certain:
            return replace(result, reason=f"there is no disease-free state, because {error.reason}")
        doubt = Diagnostic(Code.STEADY_STATE_UNDECIDED, f"R0 is undecided, because {error.message}.")
        reason = f"it is undecided, because {error.message}"
        return replace(result, reason=reason, failure=error, warnings=(doubt,))
    free = first.free
    totals = free.states @ free.balance.mesh.weights
    result = replace(result, disease_free=dict(zip(model.state_names, totals.tolist(), strict=True)))
    if equations.continuum.kind != "age" and not structure.is_replenished:
        result = replace(result, assumptions=("Everyone who starts infected or recovered is made susceptible again.",))
    if is_growing(free):
        larger = invasion_of(replace(free, densities=2 * free.densities))
        if not math.isclose(larger.number, first.number, rel_tol=1e-7):
            return replace(result, reason="it changes as the population grows; divide transmission by integral(N)")
        message = (
            f"The population {'grows' if free.growth > 0 else 'shrinks'} at the rate {number(abs(free.growth))}, and "
            "each case is discounted by that: R0 is above 1 if the infected share can grow."
        )
        result = replace(result, assumptions=(message,))
    if first.number > UNBOUNDED:
        return result.infinite("a case infects others without limit")
    if first.number < 0 or (first.number and (equations.folding @ first.cases).min() < -1e-3 * first.cases.max()):
        reason = "infection lasts without new cases, or a flow runs backwards. Check the 'new infections' line"
        return replace(result, reason=reason)
    return replace(result, status="finite", value=first.number)
