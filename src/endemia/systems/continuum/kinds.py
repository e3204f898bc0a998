"""Age-structured PDEs, reaction-diffusion equations and models with clocks, each as a `DynamicalSystem`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.numerics.tolerances import DEFAULT_RTOL
from endemia.prose import listed, number
from endemia.results import Array
from endemia.structure.flow_graph import populations
from endemia.structure.forcing import is_forced
from endemia.structure.interpretation import interpretation
from endemia.structure.restarting import (
    changes_after_start,
    last_change,
    last_timed_event,
    starting_at,
    with_series_held,
)
from endemia.systems.continuum.equations import continuum_cautions, equations_of, start_cautions
from endemia.systems.continuum.equilibria import described, followed, solver_state, steady_profiles
from endemia.systems.continuum.next_generation import next_generation
from endemia.systems.continuum.reaction_diffusion import (
    linear_wave,
    local_next_generation,
    room_ahead,
    turing_mode,
    uniform_model,
    wave_of,
    with_diffusion,
)
from endemia.systems.continuum.simulation import integrate
from endemia.systems.equilibrium import Equilibria, Equilibrium
from endemia.systems.families.family import Families, ParameterDomain
from endemia.systems.families.profiles import ProfileFamilies
from endemia.systems.integration.last_event import require_limits
from endemia.systems.integration.times import grid_times
from endemia.systems.next_generation import NextGeneration
from endemia.systems.protocol import AfterLastEvent, DynamicalSystem, Outbreak, Wave, undecided
from endemia.systems.trajectory import Trajectory


class PartialEquations(DynamicalSystem):
    """What the three share: densities on a mesh, with runs too dear to be followed to their end."""

    has_profiles, most_unasked_thresholds = True, 4
    _overview_outputs, _overview_error = 301, 2e-3

    def __init__(self, model: Model) -> None:
        self.model = model
        self._overviews: dict[float, Trajectory] = {}

    @property
    def can_persist(self) -> bool:
        return equations_of(self.model).structure.is_replenished

    @property
    def skeleton(self) -> Model:
        return self.model.at_a_point

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        """A `let` that differs from place to place may have no total."""
        return self.simulate(np.array([self._start]), DEFAULT_RTOL).names

    @property
    def cautions(self) -> tuple[Diagnostic, ...]:
        return continuum_cautions(self.model)

    @property
    def start_cautions(self) -> tuple[Diagnostic, ...]:
        return start_cautions(self.model)

    @property
    def _start(self) -> float:
        return equations_of(self.model).system.start_time

    def simulate(self, times: Array, rtol: float) -> Trajectory:
        return integrate(self.model, times, rtol)

    def overview(self, until: float) -> Trajectory:
        if until not in self._overviews:
            times = grid_times(self.model, until, self._overview_outputs)
            self._overviews[until] = self.simulate(times, self._overview_error)
        return self._overviews[until]

    def horizon(self) -> float:
        return self._horizon

    @cached_property
    def _horizon(self) -> float:
        return self._start + float(f"{self._duration():.2g}")

    def _duration(self) -> float:
        rate, blocks = abs(local_next_generation(self.model).growth_rate() or 0), equations_of(self.model).blocks
        longest = max((block.clock.edges[-1] for block in blocks.values() if block.clock), default=0)
        return float(max(min(30 / rate, 1e4 * longest or math.inf) if rate else 100, 2 * longest))

    def next_generation(self) -> NextGeneration:
        return next_generation(self.model)

    def steady_states(self) -> Equilibria:
        points = steady_profiles(self.model)
        changes = [
            f"{'grows' if point.growth_rate > 0 else 'shrinks'} at the rate {number(abs(point.growth_rate))} in the "
            f"{point.kind} state"
            for point in points
            if point.growth_rate
        ]
        said = f"The population {listed(changes)}, so only its proportions settle. Totals are for its starting size."
        return replace(points, warnings=(*points.warnings, *[Diagnostic(Code.IN_PROPORTIONS, said)] * bool(changes)))

    def nearby_steady_states(self, before: Equilibria) -> Equilibria | None:
        found = [self.followed(point) for point in before.endemic if point.densities]
        return Equilibria(self.model, tuple(filter(None, found)), False, ()) if found and all(found) else None

    def families(self, domain: ParameterDomain) -> Families:
        return ProfileFamilies(domain)

    def diagram_refusal(self, ranges: int) -> InputError | None:
        message = f"a map of regimes cannot be made for a model {equations_of(self.model).continuum.description}"
        hint = "Give one --vary, and change the other with --set. 'threshold' takes two, and gives the curve of R0 = 1."
        return InputError("E240", message, hint) if ranges > 1 else None

    def followed(self, near: Equilibrium) -> Equilibrium | None:
        state = followed(self.model, solver_state(near))
        return None if state is None else described(state)

    def after_last_event(self, settling_time: Callable[[Model], float]) -> AfterLastEvent:
        return AfterLastEvent(_after_last_event(self.model), self.model, self._start, {}, np.zeros(0, dtype=bool))


class AgeStructured(PartialEquations):
    has_life_expectancy = can_persist = True

    def _duration(self) -> float:
        equations = equations_of(self.model)
        return min((equations.high - equations.low) / 2, 30 * equations.year)


class ReactionDiffusion(PartialEquations):
    @property
    def homogeneous(self) -> Model | None:
        return uniform_model(self.model)

    def with_diffusion(self, local: Equilibria) -> Equilibria:
        return with_diffusion(self.model, local)

    def forms_pattern(self, state: dict[str, float]) -> bool:
        return turing_mode(self.model, state) is not None

    def diagram_refusal(self, ranges: int) -> InputError | None:
        if self.homogeneous is not None:
            return super().diagram_refusal(ranges)
        message = "a bifurcation diagram cannot be made for a model in space whose places differ"
        return InputError("E240", message, "Use 'threshold' or 'sweep', or write the places as groups.")

    def _duration(self) -> float:
        equations, speed = equations_of(self.model), linear_wave(self.model).speed
        if speed and (room := room_ahead(self.model)[0]) > 0.2 * (equations.high - equations.low):
            return 0.85 * room / speed
        return super()._duration()

    def wave(self, run: Trajectory | None) -> Wave:
        return wave_of(run) if run else linear_wave(self.model)


class ClockStructured(PartialEquations):
    """With the time since entering a state, such as the age of infection."""

    has_profiles = False
    _overview_outputs, _overview_error = 1201, 1e-4

    def _duration(self) -> float:
        equations, length = equations_of(self.model), super()._duration()
        for _ in range(0 if equations.can_persist else 6):
            run = self.simulate(self._start + np.linspace(0, length, 50), 1e-2)
            infected = run.states[equations.structure.infected].sum(axis=0)
            if infected[-1] <= 1e-7 * infected.max():
                break
            length *= 2
        return length

    def outbreak(self) -> Outbreak | None:
        """None unless it is over by the horizon."""
        from scipy.interpolate import CubicSpline

        if equations_of(self.model).can_persist:
            return None
        run = self.overview(self.horizon())
        structure, names = equations_of(self.model).structure, np.array(self.model.state_names)
        spreaders = interpretation(self.model).spreaders
        infected, level = run.states[structure.infected].sum(axis=0), run.states[spreaders].sum(axis=0)
        if not infected.any() or infected[-1] > 1e-5 * infected.max():
            return None
        curve, top = CubicSpline(run.times, level), int(level.argmax())
        times = np.linspace(run.times[max(top - 1, 0)], run.times[min(top + 1, len(level) - 1)], 2001)
        peak_time, susceptible = float(times[curve(times).argmax()]), run.states[structure.susceptible, 0].sum()
        final = dict(zip(names.tolist(), run.states[:, -1].clip(min=0).tolist(), strict=True))
        attack_rate = float(run.cases_in(interpretation(self.model).hosts).sum() / susceptible) if susceptible else None
        return Outbreak(tuple(names[spreaders].tolist()), float(curve(peak_time)), peak_time, final, attack_rate)


KINDS = {"age": AgeStructured, "space": ReactionDiffusion, "clock": ClockStructured}


def _after_last_event(model: Model) -> Model:
    """It raises if that is undecided."""
    if is_forced(model.at_a_point):
        raise undecided(
            f"seasons or repeated moves make a cycle, which is not sought {equations_of(model).continuum.description}"
        )
    if not changes_after_start(model):
        return model
    whole = with_series_held(model)
    require_limits(limit := last_change(whole, {})[1])
    if not any(event.kind == "at" for event in model.events):
        return starting_at(whole, limit, {})
    # A population with no births keeps the size at which the moves leave it.
    equations = equations_of(whole)
    before, after = integrate(whole, np.array([equations.system.start_time, last_timed_event(whole)]), 1e-3).states.T
    if equations.continuum.extent is None:
        return starting_at(whole, limit, dict(zip(model.state_names, after.clip(min=0).tolist(), strict=True)))
    later, states = starting_at(whole, limit, {}), list(model.states)
    is_open = {
        name for move in model.moves if None in (move.source, move.target) for name in (move.source, move.target)
    }
    for group in map(list, populations(model.at_a_point)):
        if before[group].any() and any(model.state_names[at] in is_open for at in group):
            for at in group:
                states[at] = replace(
                    states[at], formula=states[at].formula * float(after[group].sum() / before[group].sum())
                )
    return replace(later, states=tuple(states))
