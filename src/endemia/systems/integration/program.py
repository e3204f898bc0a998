"""What a run is made of: equations, and the events that interrupt them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from endemia.ir import graph
from endemia.ir.graph import Node, in_order, switches_in
from endemia.kernels.problem import Problem
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.system import net_changes
from endemia.results import Mask
from endemia.structure.dynamics import Dynamics, dynamics_of
from endemia.structure.events import Jump, jumps_of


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
    if dynamics.model.is_discrete or dynamics.fixed_sojourns:
        is_map = dynamics.model.is_discrete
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
