"""R0 on a disease-free cycle: the number by which new infections must be divided for the first cases to just hold
their own over one cycle (Bacaer 2007; Wang and Zhao 2008)."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from endemia.errors import ComputationError, EndemiaError
from endemia.ir.interpreter import ABSORBING
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import TRACE, system_of
from endemia.numerics.digraphs import strong_components
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import averaged, is_forced
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population
from endemia.systems.next_generation import Contribution, NextGeneration
from endemia.systems.periodic.periodic_orbits import (
    Cycle,
    attractor,
    block_multipliers,
    closed_orbit,
    cycle_near,
    limit_cycle,
    log_invasions,
    poincare_conservation,
)
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.disease_free import disease_free, dying_out, importing
from endemia.systems.steady.next_generation import (
    BACKWARDS,
    UNBOUNDED,
    NextGenerationMatrix,
    checked_outside,
    contributions,
    runs_backwards,
    size_assumption,
)
from endemia.systems.steady.vector_field import VectorField

_SAMPLES, _LARGE_SAMPLES = 1461, 24


@dataclass(frozen=True)
class DiseaseFreeCycle:
    cycle: Cycle | None
    why_none: str
    laws: ConservationLaws
    returning: Array  # as for `DiseaseFree`, on the Poincaré map's states
    period: float | None = None  # of a limit cycle, which no forcing sets

    def followed_to(self, poincare: PoincareMap) -> Cycle | None:
        assert self.cycle is not None
        totals = self.laws.totals @ self.returning @ poincare.setting.state
        if self.period is not None:
            return closed_orbit(poincare, self.cycle.states[0], self.laws, totals)
        return cycle_near(poincare, self.cycle.states[0], self.cycle.periods, self.laws, totals)


def has_disease_free_cycle(model: Model) -> bool:
    """Whether the population keeps moving without the disease, so that R0 cannot be taken at one state."""
    if is_forced(model):
        return True
    if dynamics_of(model).delays:
        return False
    free = disease_free(model)
    if not model.is_discrete:
        return free.oscillating is not None
    if free.state is None:
        return True
    return bool((np.abs(1 + _uninfected_rates(model, free.state)) > 1 + 1e-9).any())


def _uninfected_rates(model: Model, state: Array) -> Array:
    """The eigenvalues of the uninfected population's own equations."""
    free = disease_free(model)
    jacobian = np.nan_to_num(VectorField(system_of(model), free.empty).jacobian(state))
    return np.asarray(np.linalg.eigvals(jacobian[np.ix_(free.moving, free.moving)]))


@per_model
def disease_free_cycle(model: Model) -> DiseaseFreeCycle:
    shape = averaged(model)
    free, is_own = disease_free(shape), not (is_forced(model) or model.is_discrete)
    guess = None  # at the length of a cycle of its own: the time in which the uninfected population changes
    if is_own and (passed := disease_free(model).oscillating) is not None:
        guess = float(2 * math.pi / (np.abs(_uninfected_rates(model, passed)).max() or 1))
    poincare = PoincareMap(model, period=guess)
    dynamics = poincare.dynamics
    returning = np.diag(1.0 * ~dynamics.holds_people)
    returning[: len(model.states)] += free.returning @ dynamics.fold
    start = returning @ poincare.setting.state
    try:
        laws = poincare_conservation(poincare, dynamics.spread(free.empty))
        cycle = limit_cycle(poincare, start, laws) if is_own else attractor(poincare, start, laws, False).cycle
    except ComputationError as error:
        if not is_own:
            raise
        why_none = f"no disease-free steady state was found, and a cycle is undecided, because {error.message}"
        return DiseaseFreeCycle(None, why_none, conservation_laws(system_of(model), free.empty), returning)
    why_none = _imports(poincare, Cycle(start[None], False))
    if cycle is None:
        why_none = why_none or "the population settles into neither a steady state nor a cycle when there is no disease"
    else:
        remains = np.asarray(dynamics.folded(cycle.states.T).any(axis=1))
        why_none = why_none or _imports(poincare, cycle) or dying_out(shape, dynamics.folded(start), remains)
    return DiseaseFreeCycle(None if why_none else cycle, why_none, laws, returning, poincare.period if is_own else None)


def _samples(poincare: PoincareMap, cycle: Cycle) -> tuple[Array, Array]:
    count = _LARGE_SAMPLES if poincare.dynamics.system.is_large else _SAMPLES
    states = poincare.orbit(cycle.states[0], cycle.periods, False, count)
    return poincare.times(cycle.periods, count), poincare.dynamics.folded(states.T).T


def _imports(poincare: PoincareMap, cycle: Cycle) -> str:
    system, (times, states) = system_of(averaged(poincare.model)), _samples(poincare, cycle)
    return importing(system, np.asarray((system.at(system.rates, states, times, ABSORBING) > 0).any(axis=0)))


def _mean_flow_jacobian(poincare: PoincareMap, cycle: Cycle) -> Array:
    """Of the averaged model's flows in its states. They show who infects whom."""
    shape = averaged(poincare.model)
    system, (times, states) = system_of(shape), _samples(poincare, cycle)
    states[:, infection(shape).infected] = TRACE * system.size
    # The last sample repeats the first.
    field, parameters = VectorField(system), np.tile(system.parameter_values, (len(times) - 1, 1))
    return np.asarray(field.flows_with(times[:-1], states[:-1], parameters)[1].mean(axis=0))


class Invasion:
    """The first cases on a disease-free cycle."""

    def __init__(self, poincare: PoincareMap, cycle: Cycle) -> None:
        self._poincare, self._cycle = poincare, cycle
        self._flows = len(poincare.model.flows)
        self._leading: Array | None = None  # of a large model: the last mix of cases that grew fastest
        # Only the states that pass infection on count: a dead end may never be left.
        self._length = poincare.period * cycle.periods
        if poincare.dynamics.system.is_large and self._start_powers():
            return
        idle, working = (self._matrix(np.full(self._flows, factor)) for factor in (0.0, 1.0))
        self._active = np.zeros(len(idle[0]), dtype=bool)
        for block, _, _ in block_multipliers(*working):
            sizes = [_log_radius(matrix[np.ix_(block, block)], logs[list(block)]) for matrix, logs in (idle, working)]
            self._active[list(block)] = sizes[1] > sizes[0] + 1e-10
        self.growth_rate = (self._log_growth(*working) if self._active.any() else _log_radius(*working)) / self._length
        self.infection_ends = self._log_growth(*idle) < -1e-10

    def _start_powers(self) -> bool:
        """Follow one mix of cases in place of a case in every state, if all the states infect one another."""
        poincare, shape = self._poincare, averaged(self._poincare.model)
        mean = NextGenerationMatrix.of(shape, _mean_flow_jacobian(poincare, self._cycle))
        if not (poincare.dynamics.is_plain and mean.is_finite and mean.infection_ends and mean.active.any()):
            return False
        if len(strong_components(mean.within((mean.F != 0) | (mean.V != 0)))) > 1:
            return False
        self._active, self._leading, self.infection_ends = mean.active, 1.0 * mean.active, True
        self.growth_rate = self.growth(np.ones(self._flows)) / self._length
        return True

    def growth(self, factors: Array) -> float:
        """The logarithm of the largest multiplier."""
        if self._leading is not None and factors.any():
            found = self._poincare.fastest_mix(self._cycle.states[0], self._cycle.periods, self._leading, factors)
            if found:
                self._leading, log = found
                return log
        return self._log_growth(*self._matrix(factors))

    def on(self, poincare: PoincareMap, cycle: Cycle) -> "Invasion":
        """For `growth` at values so near that the same states pass the infection on."""
        other = copy.copy(self)
        other._poincare, other._cycle = poincare, cycle
        return other

    def _matrix(self, factors: Array) -> tuple[Array, Array]:
        return self._poincare.invasion(self._cycle.states[0], self._cycle.periods, factors)

    def _log_growth(self, matrix: Array, logs: Array) -> float:
        return _log_radius(matrix[np.ix_(self._active, self._active)], logs[self._active])

    def number(self, chosen: Mask | None = None) -> float:
        """R0 or, if only the `chosen` flows are divided, a type reproduction number."""
        scaled = np.ones(self._flows, dtype=bool) if chosen is None else chosen

        def growth(factor: float) -> float:
            return self.growth(np.where(scaled, factor, 1.0))

        if not self._active.any() or not self.infection_ends or (not scaled.all() and growth(0) > 0):
            return math.inf if self._active.any() else 0.0
        near = 1.0
        far = ratio = 0.25 if self.growth_rate > 0 else 4.0
        while (growth(far) > 0) == (self.growth_rate > 0):
            near, far = far, far * ratio
            if far > 1e9:
                return 0.0
        return 1 / _root(growth, near, far)

    def herd_immunity(self, protected: Mask, number: float | None = None) -> float | None:
        """As for a constant model, where immunity lessens the `protected` flows. `number` is R0, if it is known."""
        if self.growth_rate <= 0:
            return 0.0
        if np.array_equal(protected, infection(averaged(self._poincare.model)).new_infections[: self._flows]):
            return 1 - 1 / (number or self.number())
        if self.growth(1.0 - protected) > 0:
            return None
        return _root(lambda immune: self.growth(1 - immune * protected), 0, 1)


def _root(growth: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(growth, low, high, xtol=1e-14 * max(low, high), rtol=1e-13))


def _log_radius(matrix: Array, logs: Array) -> float:
    return max(log_invasions(matrix, logs).values(), default=-math.inf)


def _nearby_cycle(model: Model, changes: Mapping[str, float]) -> tuple[PoincareMap, Cycle] | None:
    poincare = PoincareMap(model, changes, disease_free_cycle(model).period)
    cycle = disease_free_cycle(model).followed_to(poincare)
    return None if cycle is None else (poincare, cycle)


def nearby_invasion(model: Model, changes: Mapping[str, float]) -> Invasion | None:
    return Invasion(*nearby) if (nearby := _nearby_cycle(model, changes)) else None


@dataclass(frozen=True, repr=False, eq=False)
class OnACycle(NextGeneration):
    digits = 6
    invasion: Invasion | None = None
    mean: NextGenerationMatrix | None = None  # over the cycle

    def growth_rate(self) -> float | None:
        return self.invasion.growth_rate if self.invasion else None

    def herd_immunity(self, protected: Population) -> float | None:
        assert self.invasion is not None
        return self.invasion.herd_immunity(protected.by_contact, self.value)

    def type_number(self, infected: Mask) -> float:
        shape = averaged(self.model)
        arrivals = (system_of(shape).stoichiometry[infected] > 0).any(axis=0) & infection(shape).new_infections
        assert self.invasion is not None
        return self.invasion.number(arrivals[: len(self.model.flows)])

    def contributions(self) -> dict[str, dict[str, Contribution]]:
        """On average conditions."""
        return {} if self.mean is None else contributions(averaged(self.model), self.mean)

    def radius_at(self, changes: Mapping[str, float]) -> float:
        """Of a large model, to first order: from how the first cases grow when divided by its own R0."""
        try:
            if (nearby := _nearby_cycle(self.model, changes)) is None:
                return math.nan
            if not system_of(self.model).is_large:
                return Invasion(*nearby).number()
            invasion, own, level, higher = self._at_the_threshold
            growth = invasion.on(*nearby).growth(np.full(len(self.model.flows), 1 / own))
        except EndemiaError:  # two periods no longer fit each other
            return math.nan
        return float(own * (1 + self.step * (growth - level) / (higher - level)))

    @cached_property
    def _at_the_threshold(self) -> tuple[Invasion, float, float, float]:
        invasion, own = nearby_invasion(self.model, {}), self.value
        assert invasion is not None and own
        level, higher = (invasion.growth(np.full(len(self.model.flows), f / own)) for f in (1, 1 + self.step))
        return invasion, own, level, higher


def on_a_cycle(model: Model) -> NextGeneration:
    if (free := disease_free_cycle(model)).cycle is None:
        return NextGeneration(model, reason=free.why_none)
    poincare, shape = PoincareMap(model, period=free.period), averaged(model)
    result = OnACycle(
        model,
        disease_free=dict(zip(model.state_names, poincare.dynamics.folded(free.cycle.states[0]).tolist(), strict=True)),
        cycle_length=poincare.period * free.cycle.periods,
        size_assumption=size_assumption(shape) if len(free.laws.totals) else None,
    )
    mean = NextGenerationMatrix.of(shape, jacobian := _mean_flow_jacobian(poincare, free.cycle))
    if not mean.is_finite or np.abs(mean.F).max() * poincare.period > 1e7:
        return result.infinite(UNBOUNDED)
    if runs_backwards(shape, mean):
        return replace(result, reason=BACKWARDS)
    invasion = Invasion(poincare, free.cycle)
    result = replace(result, invasion=invasion, mean=mean, value=invasion.number())
    if result.value == math.inf:
        return result.infinite("the infection lasts even without new cases")
    return checked_outside(replace(result, status="finite"), shape, jacobian)
