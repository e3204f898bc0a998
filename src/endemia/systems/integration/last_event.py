"""A model after its last event: where a run has got to by then, and the values that hold from then on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from endemia.ir.graph import TIME, Node
from endemia.ir.interpreter import evaluate
from endemia.ir.operations import switches_in
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import DEFAULT_RTOL, ROUNDING
from endemia.results import Array
from endemia.structure import restarting
from endemia.structure.dynamics import dynamics_of
from endemia.structure.flow_graph import inert
from endemia.structure.forcing import is_forced
from endemia.structure.infection import infection
from endemia.systems.integration.events import EventIntegrator
from endemia.systems.integration.outbreak import quick_time
from endemia.systems.integration.program import program_of
from endemia.systems.protocol import AfterLastEvent, undecided

_ROUNDS, _FIRINGS_A_ROUND = 16, 200


def require_limits(time: float) -> None:
    if math.isinf(time):
        raise undecided("some rates keep changing, and neither repeat nor tend to a limit")


class _Run:
    """One run that goes on and on, and notes each time that a `when` event acts."""

    def __init__(self, model: Model) -> None:
        self.model, self.dynamics = model, dynamics_of(model)
        program = program_of(self.dynamics)
        self.conditions = [jump.condition for jump in program.jumps if jump.condition]
        setting, span = self.dynamics.setting(), quick_time(system_of(model))
        self.course = EventIntegrator(self.dynamics, program, np.empty(0), setting, DEFAULT_RTOL, span)
        self.firings: list[tuple[float, Array]] = []
        self.filled = self.course.state > 0

    def inputs(self) -> dict[Node, Any]:
        values = np.concatenate([[self.course.time], self.course.state, self.course.parameters])
        return dict(zip((TIME, *self.dynamics.states, *self.dynamics.parameters), values, strict=True))

    def values(self) -> dict[str, float]:
        """Of the parameters and the states, now."""
        model, scope = self.model, self.dynamics.scope
        parameters = evaluate([scope[name] for name in model.parameter_names], self.inputs())
        states = self.dynamics.folded(np.maximum(self.course.state, self.course.lanes.lowest))
        return dict(zip(model.parameter_names + model.state_names, map(float, [*parameters, *states]), strict=True))

    def go(self, stop: float, most: float = math.inf) -> None:
        """Up to `stop`, or until `when` events have acted that many more times."""
        course, most = self.course, most + len(self.firings)
        were_true = np.array(evaluate(self.conditions, self.inputs()))
        for _ in course.halts(stop):
            self.filled |= course.state > 0
            if len(self.firings) >= most:
                return
            if self.conditions:
                are_true = course.lanes.watched[: len(self.conditions), 0].copy()
                if (are_true > were_true).any():
                    self.firings.append((course.time, course.state.copy()))
                were_true = are_true

    def is_quiet_for(self, length: float) -> bool:
        """Whether no `when` event acts, and none is being approached, as by a total that keeps growing."""
        count, gaps = len(self.firings), []
        sides = [switch.args[0] for switch in switches_in(self.conditions) if switch.op != "kink"]
        for stop in self.course.time + length * np.array([0.5, 0.75, 1]):
            self.go(stop, _FIRINGS_A_ROUND)
            if len(self.firings) > count:
                return False
            gaps.append(np.abs(np.array(evaluate(sides, self.inputs()), dtype=float)))
        earlier, later = -np.diff(gaps, axis=0)
        return not ((earlier > 1e-9 * gaps[0]) & (later > 0.9 * earlier)).any()

    def last_cycle(self) -> tuple[float, float] | None:
        """The last two times at which an event found the same state."""
        counts = ~self.dynamics.spread(inert(self.model))
        end, last = self.firings[-1]
        for time, state in self.firings[-2:-_FIRINGS_A_ROUND:-1]:
            if time < end and np.allclose(state[counts], last[counts], 1e-7, 0):
                return time, end
        return None


def run_past_events(model: Model, settling_time: Callable[[Model], float]) -> AfterLastEvent:
    """It raises if that is undecided. A `when` event is over once the model has settled without setting it off."""
    dynamics, infected = dynamics_of(model), infection(model).infected
    if not restarting.changes_after_start(model):
        return AfterLastEvent(model, model, dynamics.setting().time, {}, np.zeros_like(infected))
    whole, length = restarting.with_series_held(model), 0.0
    run = _Run(whole)
    run.go(run.course.time)
    for _ in range(_ROUNDS):
        end, limit = restarting.last_change(whole, run.values())
        if math.isfinite(end) and end > run.course.time + ROUNDING * abs(end):
            run.go(end)
            continue
        if math.isinf(limit) and (first := restarting.last_timed_event(whole)) > run.course.time:
            run.go(first)  # an event may yet switch the drift off
            continue
        time, values = run.course.time, run.values()
        stages = {part.name: float(value) for part, value in zip(run.dynamics.states, run.course.state, strict=True)}
        if not run.conditions:
            require_limits(limit)
        later = restarting.starting_at(whole, time if limit <= end or math.isinf(limit) else max(limit, time), values)
        if math.isfinite(limit) and limit > max(end, time) and is_forced(later):
            raise undecided("the rates near their limits too slowly for a run through the seasons to get there")
        found = AfterLastEvent(later, whole, time, stages, infected & (run.dynamics.folded(1.0 * run.filled) > 0))
        if not run.conditions:
            return found
        count, length = len(run.firings), max(settling_time(later), 2 * length)
        if run.is_quiet_for(length):
            require_limits(limit)
            return found
        if len(run.firings) > count + 1 and (cycle := run.last_cycle()):
            return AfterLastEvent(later, whole, time, stages, found.ever_infected, cycle)
        length *= len(run.firings) < count + _FIRINGS_A_ROUND
    raise undecided("its 'when' events neither stop nor fall into a cycle")
