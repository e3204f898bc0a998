"""What a run is made of: its equations, the events that interrupt them, and the times known for those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from endemia.errors import InputError, clash
from endemia.ir import graph
from endemia.ir.graph import ZERO, Node, in_order
from endemia.ir.operations import switches_in
from endemia.kernels.lanes import Lanes
from endemia.kernels.problem import Problem, Slot, Status
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.system import net_changes
from endemia.numerics.tolerances import SAME_TIME, WHOLE_NUMBER
from endemia.results import Array, Mask
from endemia.structure.dynamics import Dynamics, Setting, dynamics_of
from endemia.structure.events import Jump, jumps_of

MAX_EVENTS, MAX_AT_ONCE = 1_000_000, 1000


@dataclass(frozen=True)
class Program:
    problem: Problem
    jumps: tuple[Jump, ...] = ()
    tallied: tuple[frozenset[int], ...] = ()  # for each count, the flows and moves that it counts
    lets: tuple[str, ...] = ()  # the names of the problem's shown values


def program_of(
    dynamics: Dynamics, counted: Sequence[Sequence[int]] = (), watched: tuple[Node, ...] = (), lets: Sequence[str] = ()
) -> Program:
    """Each count is of some flows, given by their positions among the model's flows and then its events."""
    flows, jumps = len(dynamics.model.flows), jumps_of(dynamics)
    spent = [joint.is_spent for joint in dynamics.linked_fixed_sojourns if joint.lately]
    problem = Problem(
        tuple(dynamics.states),
        dynamics.derivatives,
        dynamics.parameters,
        tuple(graph.total(dynamics.flow_rate(at) for at in chosen if at < flows) for chosen in counted),
        (*(jump.condition for jump in jumps if jump.condition), *spent, *watched),
        dynamics.joined([dynamics.scope[name] for name in lets]),
        dynamics.delays,
        dynamics.model.is_discrete,
    )
    return Program(problem, jumps, tuple(map(frozenset, counted)), tuple(lets))


def rising(dynamics: Dynamics, states: Mask) -> Node:
    """The condition that the sum of these states grows. Flows among them are left out, with their rounding error."""
    if (is_map := dynamics.model.is_discrete) or dynamics.fixed_sojourns:
        change = graph.total(dynamics.derivatives[at] - dynamics.states[at] * is_map for at in np.flatnonzero(states))
    else:
        (change,) = dynamics.joined(net_changes(dynamics.stoichiometry[states].sum(axis=0)[None], dynamics.rates))
    return graph.node("above", change)


def named(model: Model, name: str) -> list[int]:
    """The positions of the flows and moves of that name."""
    parts = [*model.flows, *(event.action for event in model.events)]
    return [at for at, part in enumerate(parts) if isinstance(part, Flow) and part.name == name]


@per_model
def whole_program(model: Model) -> Program:
    """With every named flow counted. It shows the `let` names that the states at one time do not settle."""
    dynamics = dynamics_of(model)
    hidden = {delay.value for delay in dynamics.delays}
    hidden |= {switch for switch in switches_in(dynamics.derivatives) if switch.has_state and switch.op != "kink"}
    lets = [let.name for let in model.lets if not hidden.isdisjoint(in_order([dynamics.scope[let.name]]))]
    return program_of(dynamics, [named(model, name) for name in model.flow_names], lets=lets)


def time_slack(*times: float) -> float:
    """Times this close are the same time: 3 * 0.1 is not 0.3."""
    return SAME_TIME * max(map(abs, times))


def _steps(length: float, jump: Jump) -> int:
    if abs(length - round(length)) > WHOLE_NUMBER:
        hint = "Give it a time that is a whole number of steps after the start."
        raise clash("'next'", "an event between two steps", hint, jump.event.span)
    return round(length)


class Schedule:
    """When the events with `at` and `every` act.

    With `is_cyclic`, each `every` has always been running, and the start is just after any that falls on it.
    """

    def __init__(self, dynamics: Dynamics, jumps: Sequence[Jump], setting: Setting, is_cyclic: bool = False) -> None:
        self._jumps, self._start = jumps, setting.time
        self._firsts, self._periods, self._done = [math.inf] * len(jumps), [0.0] * len(jumps), [0] * len(jumps)
        for at, jump in enumerate(jumps):
            if jump.condition is None:
                first, period = dynamics.constants([jump.first or ZERO, jump.period or ZERO], setting).tolist()
                first = self._start + period if jump.first is None else first
                if dynamics.model.is_discrete:
                    first, period = self._start + _steps(first - self._start, jump), _steps(period, jump)
                late = self._start - first + time_slack(self._start, first, period) * (1 if is_cyclic else -1)
                if period and (late > 0 or is_cyclic):
                    self._done[at] = math.ceil(late / period)
                self._firsts[at], self._periods[at] = first if period or late <= 0 else math.inf, period

    def _time_of(self, at: int) -> float:
        return self._firsts[at] + self._done[at] * self._periods[at]

    @property
    def next_time(self) -> float:
        return min(map(self._time_of, range(len(self._jumps))), default=math.inf)

    def take(self, time: float) -> set[int]:
        """The events that are due, which are then struck off."""
        due = {at for at in range(len(self._jumps)) if self._time_of(at) <= time + time_slack(time, self._start)}
        for at in due:
            self._done[at] += 1
            if not self._periods[at]:
                self._firsts[at] = math.inf
        return due

    def check_count(self, stop: float) -> None:
        for at, period in enumerate(self._periods):
            if period and (stop - self._time_of(at)) / period > MAX_EVENTS:
                event = self._jumps[at].event
                message = f"the event '{event.label}' would act more than {MAX_EVENTS:,} times"
                raise InputError("E010", message, "Write it as a flow, or ask for a shorter run.", event.span)


def switch_times(problem: Problem, parameters: Array, start: float, stop: float) -> list[float]:
    """Where a rate jumps or bends whatever the state. Each is the first time at which the new branch holds."""
    timed = tuple(switch for switch in switches_in(problem.integrands + problem.watched) if not switch.has_state)
    if not timed or stop <= start:
        return []
    clock = Lanes(Problem((), (), problem.parameters, watched=timed), np.empty(0))
    clock.begin(start, np.empty((0, 1)), parameters[:, None], 1e-13, (stop - start) / 1000)
    found: list[float] = []
    while True:
        clock.aim(stop)
        clock.advance(100_000)
        if clock.slots[Slot.STATUS, 0] == Status.TRIGGERED:
            found.append(float(clock.slots[Slot.TIME, 0]))
        elif clock.slots[Slot.STATUS, 0] != Status.RUNNING:
            return found
