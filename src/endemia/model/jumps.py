"""Events as graphs: what each one does to the states, and when."""

from dataclasses import dataclass

from endemia.model import graph
from endemia.model.dynamics import Dynamics
from endemia.model.expression import Expr, Name
from endemia.model.graph import ONE, ZERO, Node, node, per_head, select
from endemia.model.lowering import larger
from endemia.model.parts import Event, Flow
from endemia.model.timing import time_node


@dataclass(frozen=True)
class Jump:
    event: Event
    after: tuple[Node, ...]  # each state's new value
    condition: Node | None = None
    first: Node | None = None
    period: Node | None = None
    amount: Node = ZERO  # that is moved, or the value that is set
    available: Node | None = None  # in its source


def jumps_of(dynamics: Dynamics) -> tuple[Jump, ...]:
    return tuple(_jump(dynamics, event) for event in dynamics.model.events)


def _jump(dynamics: Dynamics, event: Event) -> Jump:
    model, action, after = dynamics.model, event.action, list(dynamics.states)
    available = None
    if isinstance(action, Flow):
        amount = dynamics.lower(action.total_rate)
        if action.source is not None:
            source, available = model.state_names.index(action.source), dynamics.lower(Name(action.source))
            left = ONE - per_head(amount, available)
            for stage in dynamics.stages[source]:
                after[stage] *= left
            for wait in dynamics.waits:
                if wait.stay.state == source:
                    after[wait.recent] *= left
                    if wait.exposure is not None:
                        after[wait.exposure] -= node("log", larger(left, graph.constant(1e-200)))
        if action.target is not None:
            after[model.state_names.index(action.target)] += amount
    else:
        after[dynamics.states.index(graph.state(action.name))] = amount = dynamics.lower(action.formula)
    condition = first = period = None
    if event.kind == "when":
        assert isinstance(event.trigger, Expr)
        condition = select(dynamics.lower(event.trigger), ONE, ZERO)
    elif event.kind == "at":
        first = time_node(dynamics.system, event.trigger)
    else:
        period = time_node(dynamics.system, event.trigger)
        first = None if event.first is None else time_node(dynamics.system, event.first)
    return Jump(event, tuple(after), condition, first, period, amount, available)
