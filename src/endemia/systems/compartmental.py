"""Models with finitely many compartments: ordinary equations, delay equations and maps. Any may be forced."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import DEFAULT_RTOL
from endemia.results import Array
from endemia.structure.cautions import cautions
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import averaged, is_forced, long_run_warnings, require_covered
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.structure.proportions import diluted
from endemia.systems.equilibrium import Equilibria
from endemia.systems.families.compartmental import CycleFamilies, EquilibriumFamilies
from endemia.systems.families.family import Families, ParameterDomain
from endemia.systems.integration.last_event import run_past_events
from endemia.systems.integration.outbreak import outbreak
from endemia.systems.integration.runs import solve
from endemia.systems.integration.times import even_times
from endemia.systems.next_generation import NextGeneration
from endemia.systems.periodic.equilibria import with_cycles
from endemia.systems.periodic.next_generation import disease_free_cycle, has_disease_free_cycle, on_a_cycle
from endemia.systems.protocol import AfterLastEvent, DynamicalSystem, Outbreak
from endemia.systems.steady.characteristic_roots import characteristic_roots, linearised
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.equilibria import fixed_points, nearby_fixed_points
from endemia.systems.steady.next_generation import NextGenerationMatrix, at_a_steady_state, effective_numbers
from endemia.systems.trajectory import Trajectory, output_names

_OVERVIEW_STEPS = 1200
_NO_INFECTION = "no infection was found in this model; if it has one, add an 'infected' line"


class OrdinaryEquations(DynamicalSystem):
    """With seasons or pulses, cycles of the Poincaré map take the place of steady states."""

    has_kernels = True

    def __init__(self, model: Model) -> None:
        self.model, self.has_delays = model, bool(dynamics_of(model).delays)
        self.most_unasked_thresholds = 0 if system_of(model).is_large else math.inf

    @property
    def has_phase_plane(self) -> bool:
        return dynamics_of(self.model).is_plain and not self.is_periodic

    @property
    def skeleton(self) -> Model:
        return averaged(self.model) if self.is_periodic else self.model

    @cached_property
    def proportions(self) -> Model | None:
        def settles(one: Model) -> bool:
            return (disease_free_cycle(one).cycle if is_forced(one) else disease_free(one).state) is not None

        model, start = self.model, system_of(self.model).start_time
        require_covered(model, start, start)
        if not interpretation(model).infected or (not self.is_periodic and settles(model)):
            return None
        shares = diluted(model)
        return shares if shares is not None and not settles(model) and settles(shares) else None

    @property
    def output_names(self) -> tuple[str, ...]:
        return output_names(self.model)

    @property
    def cautions(self) -> tuple[Diagnostic, ...]:
        return tuple(cautions(self.model))

    @property
    def start_cautions(self) -> tuple[Diagnostic, ...]:
        return long_run_warnings(self.model)

    def simulate(self, times: Array, rtol: float) -> Trajectory:
        return solve(self.model, times, rtol)

    def overview(self, until: float) -> Trajectory:
        step = (until - system_of(self.model).start_time) / _OVERVIEW_STEPS
        return self.simulate(even_times(self.model, until, math.ceil(step) if self.has_steps else step), DEFAULT_RTOL)

    def next_generation(self) -> NextGeneration:
        return self._next_generation

    @cached_property
    def _next_generation(self) -> NextGeneration:
        model, system = self.model, system_of(self.model)
        if not infection(self.skeleton).infected.any():
            return NextGeneration(model, reason=_NO_INFECTION)
        start = np.array([system.start_time]), system.start_state[None], system.parameter_values[None]
        at_start = float(effective_numbers(model, *start)[0])
        found = on_a_cycle(model) if has_disease_free_cycle(model) else at_a_steady_state(model, self._growth_rate)
        return replace(found, effective_at_start=at_start)

    def _growth_rate(self, matrix: NextGenerationMatrix) -> float:
        return matrix.growth_rate

    def steady_states(self) -> Equilibria:
        said = (*self.cautions, *self.start_cautions)
        found = with_cycles(Equilibria(self.model, (), False, ())) if self.is_periodic else self._unforced_states()
        points = sorted(found, key=lambda point: point.kind == "endemic")
        return replace(found, found=tuple(points), warnings=(*said, *found.warnings))

    def _unforced_states(self) -> Equilibria:
        return fixed_points(self.model)

    def nearby_steady_states(self, before: Equilibria) -> Equilibria | None:
        is_plain = all(point.is_isolated and not (point.cycle_length or point.is_on_a_switch) for point in before)
        if self.has_steps or self.is_periodic or self.proportions or not (is_plain and self.can_persist):
            return None
        return nearby_fixed_points(self.model, before, (self.next_generation().value or 0) > 1)

    def families(self, domain: ParameterDomain) -> Families:
        return CycleFamilies(domain) if self.is_periodic else EquilibriumFamilies(domain)

    def outbreak(self) -> Outbreak | None:
        return outbreak(self.model)

    def after_last_event(self, settling_time: Callable[[Model], float]) -> AfterLastEvent:
        return run_past_events(self.model, settling_time)


class DelayEquations(OrdinaryEquations):
    """With delays, or sojourn times that are not exponential: the spectrum is that of a characteristic equation."""

    has_memory = True

    def _growth_rate(self, matrix: NextGenerationMatrix) -> float:
        state = disease_free(self.model).state
        assert state is not None
        # With positive feedback alone the rightmost root is real, so one of high frequency that is missed is not it.
        roots, _ = characteristic_roots(linearised(self.model, state, None))
        return float(roots[0].real) if len(roots) else -math.inf


class DiscreteMap(OrdinaryEquations):
    """In steps of one unit of time. It can cycle without being forced."""

    has_steps = True

    def _growth_rate(self, matrix: NextGenerationMatrix) -> float:
        return math.log(max(1 + matrix.growth_rate, 1e-300))

    def _unforced_states(self) -> Equilibria:
        return with_cycles(fixed_points(self.model))


@per_model
def compartmental(model: Model) -> OrdinaryEquations:
    """It refuses a model in continuous age or space."""
    if model.is_discrete:
        return DiscreteMap(model)
    return (DelayEquations if dynamics_of(model).has_memory else OrdinaryEquations)(model)
