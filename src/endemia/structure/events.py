"""Events as graphs: what each one does to the states, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from endemia.ir import graph
from endemia.ir.expression import Expr, Name
from endemia.ir.graph import ONE, ZERO, Node, larger, node, per_head, select
from endemia.model.initial_conditions import time_node
from endemia.model.sojourn_times import acting_together
from endemia.model.statements import Event, Flow
from endemia.structure.dynamics import LIFT, Dynamics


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
    events = dynamics.model.events
    jumps = [_jump(dynamics, event) for event in events]
    for run in acting_together(dynamics.model):
        for at in run[:-1]:
            jumps[at] = replace(jumps[at], after=tuple(dynamics.states))
        jumps[run[-1]] = replace(jumps[run[-1]], after=_transferred(dynamics, [jumps[at] for at in run]))
    return tuple(jumps)


def _followers(dynamics: Dynamics, state: int) -> dict[tuple[str, int], tuple[int, float]]:
    """The states that an event must move along with people, and their lifts, under keys that all strata share."""
    found = {("stage", at): (stage, 0.0) for at, stage in enumerate(dynamics.stages[state])}
    for fixed in (fixed for fixed in dynamics.fixed_sojourns if fixed.sojourn.state == state):
        found["recent", 0] = fixed.recent, 0.0
    for joint in (joint for joint in dynamics.linked_fixed_sojourns if state in joint.linked.rows):
        positions, own = dynamics.positions, joint.linked.rows[state]
        for kind, matrix in (("through", joint.through), ("lately", joint.lately)):
            found |= {(kind, column): (positions[part], LIFT) for (row, column), part in matrix.items() if row == own}
    return found


def _transferred(dynamics: Dynamics, jumps: Sequence[Jump]) -> tuple[Node, ...]:
    """The states after moves between strata, in which everyone keeps their place in the sojourn."""
    taken, given = dict[tuple[int, float], Node](), dict[int, Node]()
    for jump in jumps:
        assert jump.available is not None
        share = per_head(jump.amount, jump.available)
        source, target = (_followers(dynamics, dynamics.model.state_names.index(str(end))) for end in jump.event.states)
        for key, (at, lift) in source.items():
            taken[at, lift] = taken.get((at, lift), ZERO) + share
            given[target[key][0]] = given.get(target[key][0], ZERO) + share * (dynamics.states[at] - lift)
    after = list(dynamics.states)
    for (at, lift), share in taken.items():
        after[at] = _scaled(after[at], ONE - share, lift)
    return tuple(state + given.get(at, ZERO) for at, state in enumerate(after))


def _scaled(state: Node, factor: Node, lift: float) -> Node:
    return (state - lift) * factor + lift


def _jump(dynamics: Dynamics, event: Event) -> Jump:
    model, action, after = dynamics.model, event.action, list(dynamics.states)
    available = None
    if isinstance(action, Flow):
        amount = dynamics.lower(action.total_rate)
        if action.source is not None:
            source, available = model.state_names.index(action.source), dynamics.lower(Name(action.source))
            left = ONE - per_head(amount, available)
            for at, lift in _followers(dynamics, source).values():
                after[at] = _scaled(after[at], left, lift)
            for fixed in dynamics.fixed_sojourns:
                if fixed.sojourn.state == source and fixed.exposure is not None:
                    after[fixed.exposure] -= node("log", larger(left, graph.constant(1e-200)))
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
