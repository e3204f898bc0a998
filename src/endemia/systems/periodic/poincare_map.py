"""The Poincaré map of a forced or discrete model: where a state goes in one period, and the monodromy matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from endemia.errors import clash
from endemia.ir import graph
from endemia.ir.derivatives import tangents
from endemia.ir.graph import Node, node, select
from endemia.ir.operations import switches_in
from endemia.kernels.problem import Problem
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import TRACE, net_changes
from endemia.numerics.digraphs import reaches
from endemia.results import Array, Mask
from endemia.structure.dynamics import Setting
from endemia.structure.flow_graph import Probe
from endemia.structure.forcing import averaged, forcing
from endemia.structure.infection import infection
from endemia.systems.integration.events import EventIntegrator
from endemia.systems.integration.program import Program
from endemia.workers import Workers

_RTOL = 1e-12
_LARGE_RTOL = 1e-9  # for the disturbances of a large model, which are hundreds of runs
_RANGE, _MOST_POWERS = 1e60, 12
# Whether the infected states move, and whether a disturbance of them does.
_SPREADING, _INVADING = graph.parameter("#spreading"), graph.parameter("#invading")


@dataclass(frozen=True)
class _Programs:
    plain: Program
    disturbed: Program  # with a disturbance as further states
    has_steps: bool  # whether a rate jumps where a state crosses a level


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
        added = [more - rate for more, rate in zip(scaled, forced.rates, strict=True)]
        extra = net_changes(dynamics.stoichiometry, added)
        changes = tuple(following + more for following, more in zip(forced.derivatives, extra, strict=True))
    disturbance = {state: graph.state(f"#change in {state.name}") for state in states}

    def switched(switch: Node, values: Sequence[Node], otherwise: Sequence[Node]) -> tuple[Node, ...]:
        """While the switch is off, the infected states take the other values."""
        return tuple(select(switch, value, otherwise[at]) if infected[at] else value for at, value in enumerate(values))

    def disturbed(values: tuple[Node, ...]) -> tuple[Node, ...]:
        return switched(_INVADING, tangents(values, disturbance), zeros)

    zeros, parameters = (graph.ZERO,) * len(states), (*dynamics.parameters, _SPREADING, _INVADING, *factors)
    held = switched(_SPREADING, changes, states if model.is_discrete else zeros)
    problem = Problem(states, held, parameters, is_map=model.is_discrete)
    cases = graph.total(disturbance[states[at]] for at in np.flatnonzero(infected))
    watched = tuple(select(_SPREADING, graph.ZERO, node("above", cases - level)) for level in (_RANGE, 1 / _RANGE))
    both = (*states, *disturbance.values())
    wider = replace(problem, states=both, derivatives=held + disturbed(changes), watched=watched)
    jumps = tuple(replace(jump, after=switched(_SPREADING, jump.after, states)) for jump in forced.jumps)
    carried = (replace(a, after=a.after + disturbed(b.after)) for a, b in zip(jumps, forced.jumps, strict=True))
    has_steps = any(switch.has_state and switch.op != "kink" for switch in switches_in(held))
    return _Programs(Program(problem, jumps), Program(wider, tuple(carried)), has_steps and not model.is_discrete)


class PoincareMap:
    """States are those of `dynamics`, at phase 0: the model's start, just after any event that falls on it.

    Without the disease, the infected states are held at a trace, and a disturbance still moves as it would.
    """

    def __init__(self, model: Model, changes: Mapping[str, float] | None = None, period: float | None = None) -> None:
        """A model that is not forced needs a `period`: that of a cycle of its own."""
        self.model, self._programs, forced = model, _programs(model), forcing(model)
        self.dynamics = forced.dynamics
        self.setting = self.dynamics.setting(changes)
        self.period = period or forced.period(self.setting)
        self.infected = self.dynamics.spread(infection(averaged(model)).infected)
        self.is_stiff = False
        self._known: dict[tuple[int, bool, bytes], tuple[Array, Array]] = {}

    def _integrator(
        self, program: Program, state: Array, times: Array, has_disease: bool, factors: Array | None = None
    ) -> EventIntegrator:
        state, size = state.copy(), len(self.infected)
        if not has_disease:
            state[:size][self.infected] = TRACE * self.dynamics.system.size
        switches = [has_disease, has_disease or bool(state[size:] @ self.infected[: len(state) - size])]
        factors = np.ones(len(self.model.flows)) if factors is None else factors
        setting = Setting(self.setting.time, state, np.concatenate([self.setting.parameters, switches, factors]))
        rtol = _LARGE_RTOL if self.dynamics.system.is_large and len(state) > size else _RTOL
        return EventIntegrator(self.dynamics, program, times, setting, rtol, 20 * self.period, is_cyclic=True)

    def _cleaned(self, states: Array, has_disease: bool) -> Array:
        least = 1e20 * TRACE * self.dynamics.system.size
        return states if has_disease else np.where(np.abs(states) < least, 0.0, states)

    def _scale(self, state: Array) -> Array:
        return np.where(state != 0, np.abs(state), 1e-3 * self.dynamics.system.size)

    def times(self, periods: int, samples: int = 1) -> Array:
        """With about that many samples in each period."""
        samples = min(samples, round(self.period)) if self.model.is_discrete else samples
        offsets = np.arange(periods * samples + 1) / samples * self.period
        return self.setting.time + (np.round(offsets) if self.model.is_discrete else offsets)

    def orbit(self, state: Array, periods: int, has_disease: bool = True, samples: int = 1) -> Array:
        """A row for each of `times(periods, samples)`."""
        times = self.times(periods, samples)
        run = self._integrator(self._programs.plain, state, times, has_disease)
        run.finish(times[-1])
        self.is_stiff = "LSODA" in run.methods
        return self._cleaned(run.outputs.T, has_disease)

    def halts(self, state: Array, periods: int) -> tuple[Array, Array]:
        """Without the disease: the times, and the states just before and just after each event."""
        run = self._integrator(self._programs.plain, state, np.empty(0), False)
        seen = [(run.time, run.state.copy()) for _ in run.halts(self.setting.time + periods * self.period)]
        return np.array([time for time, _ in seen]), self._cleaned(np.array([state for _, state in seen]), False)

    def carried(self, state: Array, disturbance: Array, periods: int, has_disease: bool = True) -> Array:
        """What a disturbance has become after that many periods."""
        if self._programs.has_steps and (has_disease or not disturbance[self.infected].any()):
            # It also moves the time of a switch, which its own equations would miss.
            nudge = 1e-6 / np.abs(disturbance / self._scale(state)).max()
            back = nudge * bool(state[disturbance != 0].all())
            ahead, behind = (self.orbit(state + by * disturbance, periods, has_disease)[-1] for by in (nudge, -back))
            return np.asarray((ahead - behind) / (nudge + back))
        run = self._integrator(self._programs.disturbed, np.concatenate([state, disturbance]), np.empty(0), has_disease)
        run.finish(self.setting.time + periods * self.period)
        return run.state[len(state) :]

    def monodromy(self, state: Array, periods: int, among: Mask, has_disease: bool = True) -> Array:
        """The Jacobian of the map, with only the chosen columns filled."""
        is_alike = has_disease or not among[self.infected].any()
        if self.dynamics.system.is_large and self.dynamics.is_plain and is_alike and not self._programs.has_steps:
            key = periods, has_disease, among.tobytes()
            if key not in self._known or not np.allclose(self._known[key][0], state, rtol=1e-8, atol=0):
                self._known[key] = state.copy(), self._large_monodromy(state, periods, among, has_disease)
            return self._known[key][1]
        matrix = np.zeros((len(state), len(state)))
        for at in np.flatnonzero(among):
            matrix[:, at] = self.carried(state, 1.0 * (np.arange(len(state)) == at), periods, has_disease)
        return matrix

    def _large_monodromy(self, state: Array, periods: int, among: Mask, has_disease: bool) -> Array:
        """A disturbance of one state would creep along a chain of bands in tiny steps, so each rides on a broad one."""
        sizes = self._scale(state) * among
        broad = self.carried(state, sizes, periods, has_disease)

        def column(at: int) -> Array:
            one = self.carried(state, sizes * (1 + (np.arange(len(state)) == at)), periods, has_disease)
            return np.asarray((one - broad) / sizes[at])

        matrix = np.zeros((len(state), len(state)))
        columns = list(Workers().each(column, np.flatnonzero(among).tolist()))
        matrix[:, among] = np.reshape(columns, (-1, len(state))).T
        return np.asarray(matrix * self._influences(has_disease))

    def _influences(self, has_disease: bool) -> Mask:
        """Whether each state can be changed by each other one, so that rounding error is not taken for a link."""
        system = self.dynamics.system
        working = np.ones(len(system.rates), dtype=bool)
        if not has_disease:
            working = Probe.of(system, generic=True).running(~self.infected)
        return reaches(np.abs(system.stoichiometry[:, working]) @ system.needs[working] > 0)

    def invasion(self, state: Array, periods: int, factors: Array | None = None) -> tuple[Array, Array]:
        """What one case in each infected state becomes: columns, and the logarithm of a factor on each.

        The first cases of measles would multiply beyond the range of floats within a few years.
        """
        found = [self._spread(state, periods, one, factors) for one in np.eye(self.infected.sum())]
        return np.transpose([column for column, _ in found]), np.array([log for _, log in found])

    def fastest_mix(
        self, state: Array, periods: int, mix: Array, factors: Array | None = None
    ) -> tuple[Array, float] | None:
        """The mix that grows fastest among the states in `mix`, and the logarithm of its multiplier, if soon found."""
        among = mix > 0
        for _ in range(_MOST_POWERS):
            after, log = self._spread(state, periods, mix, factors)
            with np.errstate(all="ignore"):
                ratios = np.log(after[among] / mix[among])
                mix = after * among
                # The multiplier lies between the least and the greatest of the ratios (Collatz and Wielandt).
                if np.ptp(ratios) < 1e-9 * max(1, abs(log)):
                    return mix, float(ratios.mean() + log)
        return None

    def _spread(self, state: Array, periods: int, cases: Array, factors: Array | None) -> tuple[Array, float]:
        """The same for one mix of cases in the infected states."""
        size = len(state)
        first = np.concatenate([state, np.zeros(size)])
        first[size:][self.infected] = cases
        run, log = self._integrator(self._programs.disturbed, first, np.empty(0), False, factors), 0.0
        for _ in run.halts(self.setting.time + periods * self.period):
            if total := np.abs(run.state[size:][self.infected]).sum():
                run.state[size:] *= self.infected / total
                run.leave_slides()
                run.lanes.watched[:] = np.nan
                log += math.log(total)
        return run.state[size:][self.infected], log
