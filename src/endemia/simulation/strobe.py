"""A forced or discrete model seen once a period: where a state goes, and what becomes of a small disturbance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from endemia.errors import clash
from endemia.kernels.problem import Problem
from endemia.model import graph
from endemia.model.definition import Model
from endemia.model.derivatives import tangents
from endemia.model.dynamics import Setting
from endemia.model.forcing import averaged, forcing
from endemia.model.graph import Node, node, select, switches_in
from endemia.model.infection import infection
from endemia.model.system import TRACE, net_changes, per_model
from endemia.results import Array, Mask
from endemia.simulation.course import Course
from endemia.simulation.program import Program

_RTOL = 1e-12
_RANGE = 1e60
# Whether the infected states move, and whether a disturbance of them does.
_SPREADING, _INVADING = graph.parameter("#spreading"), graph.parameter("#invading")


@dataclass(frozen=True)
class _Programs:
    plain: Program
    disturbed: Program  # with a disturbance as further states


@per_model
def _programs(model: Model) -> _Programs:
    """Further parameters: the two switches, then a factor on each of the model's flows."""
    forced, structure = forcing(model), infection(averaged(model))
    dynamics = forced.dynamics
    if dynamics.delays:
        hint = (
            "Use 'after erlang(...)' in place of the fixed delay, or use 'simulate', which can run the model as it is."
        )
        raise clash("R0 and steady states under periodic forcing", "a fixed stay or delay()", hint)
    states, infected = tuple(dynamics.states), dynamics.spread(structure.infected)
    factors = tuple(graph.parameter(f"#factor {at}") for at in range(len(model.flows)))
    scaled = [
        rate * factors[origin] if structure.new_infections[origin] else rate
        for rate, origin in zip(forced.rates, dynamics.origins, strict=True)
    ]
    changes = net_changes(dynamics.stoichiometry, scaled)
    if model.is_discrete:
        extra = net_changes(
            dynamics.stoichiometry, [more - rate for more, rate in zip(scaled, forced.rates, strict=True)]
        )
        changes = tuple(following + more for following, more in zip(forced.derivatives, extra, strict=True))
    disturbance = {state: graph.state(f"#change in {state.name}") for state in states}

    def held(values: tuple[Node, ...], is_rate: bool) -> tuple[Node, ...]:
        return tuple(
            select(_SPREADING, value, graph.ZERO if is_rate else state) if is_infected else value
            for value, state, is_infected in zip(values, states, infected, strict=True)
        )

    def disturbed(values: tuple[Node, ...]) -> tuple[Node, ...]:
        slopes = zip(tangents(values, disturbance), infected, strict=True)
        return tuple(select(_INVADING, slope, graph.ZERO) if is_infected else slope for slope, is_infected in slopes)

    problem = Problem(
        states,
        held(changes, not model.is_discrete),
        (*dynamics.parameters, _SPREADING, _INVADING, *factors),
        is_map=model.is_discrete,
    )
    cases = graph.total(disturbance[states[at]] for at in np.flatnonzero(infected))
    wider = replace(
        problem,
        states=(*states, *disturbance.values()),
        derivatives=problem.derivatives + disturbed(changes),
        watched=tuple(select(_SPREADING, graph.ZERO, node("above", cases - level)) for level in (_RANGE, 1 / _RANGE)),
    )
    jumps = tuple(replace(jump, after=held(jump.after, False)) for jump in forced.jumps)
    carried = (
        replace(own, after=own.after + disturbed(jump.after)) for own, jump in zip(jumps, forced.jumps, strict=True)
    )
    return _Programs(Program(problem, jumps), Program(wider, tuple(carried)))


class Strobe:
    """States are those of `dynamics`, at phase 0: the model's start, just after any event that falls on it.

    Without the disease, the infected states are held at a trace, and a disturbance still moves as it would.
    """

    def __init__(self, model: Model, changes: Mapping[str, float] | None = None) -> None:
        self.model, self._programs, forced = model, _programs(model), forcing(model)
        self.dynamics = forced.dynamics
        self.setting = self.dynamics.setting(changes)
        self.period = forced.period(self.setting)
        self.infected = self.dynamics.spread(infection(averaged(model)).infected)
        self.is_stiff = False
        problem = self._programs.plain.problem
        self._has_steps = not model.is_discrete and any(
            switch.has_state and switch.op != "kink" for switch in switches_in(problem.derivatives)
        )

    def _course(
        self, program: Program, state: Array, times: Array, has_disease: bool, factors: Array | None = None
    ) -> Course:
        state, size = state.copy(), len(self.infected)
        if not has_disease:
            state[:size][self.infected] = TRACE * self.dynamics.system.size
        switches = [has_disease, has_disease or bool(state[size:] @ self.infected[: len(state) - size])]
        factors = np.ones(len(self.model.flows)) if factors is None else factors
        setting = Setting(self.setting.time, state, np.concatenate([self.setting.parameters, switches, factors]))
        return Course(self.dynamics, program, times, setting, _RTOL, 20 * self.period, is_cyclic=True)

    def _cleaned(self, states: Array, has_disease: bool) -> Array:
        return (
            states if has_disease else np.where(np.abs(states) < 1e20 * TRACE * self.dynamics.system.size, 0.0, states)
        )

    def times(self, periods: int, samples: int = 1) -> Array:
        """With about that many samples in each period."""
        samples = min(samples, round(self.period)) if self.model.is_discrete else samples
        offsets = np.arange(periods * samples + 1) / samples * self.period
        return self.setting.time + (np.round(offsets) if self.model.is_discrete else offsets)

    def orbit(self, state: Array, periods: int, has_disease: bool = True, samples: int = 1) -> Array:
        """A row for each of `times(periods, samples)`."""
        times = self.times(periods, samples)
        course = self._course(self._programs.plain, state, times, has_disease)
        course.finish(times[-1])
        self.is_stiff = "LSODA" in course.methods
        return self._cleaned(course.outputs.T, has_disease)

    def halts(self, state: Array, periods: int) -> tuple[Array, Array]:
        """Without the disease: the times, and the states just before and just after each event."""
        course = self._course(self._programs.plain, state, np.empty(0), False)
        seen = [(course.time, course.state.copy()) for _ in course.halts(self.setting.time + periods * self.period)]
        return np.array([time for time, _ in seen]), self._cleaned(np.array([state for _, state in seen]), False)

    def carried(self, state: Array, disturbance: Array, periods: int, has_disease: bool = True) -> Array:
        """What a disturbance has become after that many periods."""
        if self._has_steps and (has_disease or not disturbance[self.infected].any()):
            # It also moves the time of a switch, which its own equations would miss.
            room = np.where(state != 0, np.abs(state), 1e-3 * self.dynamics.system.size)
            nudge = 1e-6 / np.abs(disturbance / room).max()
            back = nudge * bool(state[disturbance != 0].all())
            ahead, behind = (
                self.orbit(state + step * disturbance, periods, has_disease)[-1] for step in (nudge, -back)
            )
            return np.asarray((ahead - behind) / (nudge + back))
        course = self._course(self._programs.disturbed, np.concatenate([state, disturbance]), np.empty(0), has_disease)
        course.finish(self.setting.time + periods * self.period)
        return course.state[len(state) :]

    def slopes(self, state: Array, periods: int, among: Mask, has_disease: bool = True) -> Array:
        """The monodromy matrix, with only the chosen columns filled."""
        matrix = np.zeros((len(state), len(state)))
        for at in np.flatnonzero(among):
            matrix[:, at] = self.carried(state, 1.0 * (np.arange(len(state)) == at), periods, has_disease)
        return matrix

    def invasion(self, state: Array, periods: int, factors: Array | None = None) -> tuple[Array, Array]:
        """What one case in each infected state becomes: columns, and the logarithm of a factor on each.

        The first cases of measles would multiply beyond the range of floats within a few years.
        """
        size = len(state)
        columns, logs = [], []
        for at in np.flatnonzero(self.infected):
            first = np.concatenate([state, np.arange(size) == at])
            course, log = self._course(self._programs.disturbed, first, np.empty(0), False, factors), 0.0
            for _ in course.halts(self.setting.time + periods * self.period):
                if cases := np.abs(course.state[size:][self.infected]).sum():
                    course.state[size:] *= self.infected / cases
                    course.leave_slides()
                    course.lanes.watched[:] = np.nan
                    log += math.log(cases)
            columns.append(course.state[size:][self.infected])
            logs.append(log)
        return np.transpose(columns), np.array(logs)
