"""Parameter values and initial conditions: every name as a graph, and any formula's value at the start."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from endemia.ir import graph
from endemia.ir.expression import Expr, Name, Number
from endemia.ir.graph import TIME, Node, constant
from endemia.ir.interpreter import FLOATS, Arithmetic, evaluate
from endemia.model.declarations import Declarations, per_model, reused
from endemia.model.lowering import dependency_order, lower, needs_of, reachable
from endemia.model.statements import Definition, Parameter
from endemia.results import Array

_MOST_LETS = 60
_INFINITIES = {Name("inf"): math.inf, -Name("inf"): -math.inf}


class Evaluator:
    """A model's names as graphs, in `scope`, and their values at the start. It needs no valid flows."""

    def __init__(self, model: Declarations) -> None:
        self.model = model
        kind = "scope", model.state_names, model.parameter_names, model.time_unit, model.start
        self.states, self.parameters, self.scope = reused(kind, (model.lets, model.series), self._names)

    def _names(self) -> tuple[tuple[Node, ...], tuple[Node, ...], dict[str, Node]]:
        states = tuple(map(graph.state, self.model.state_names))
        parameters = tuple(map(graph.parameter, self.model.parameter_names))
        scope = {variable.name: variable for variable in states + parameters}
        for let in dependency_order(self.model.lets):
            scope[let.name] = lower(let.formula, scope, self.model)
        return states, parameters, scope

    def lower(self, expr: Expr) -> Node:
        return lower(expr, self.scope, self.model)

    @cached_property
    def ends(self) -> list[tuple[int | None, int | None]]:
        """The source and the target of each flow, as positions among the states."""
        position: dict[str | None, int] = {name: at for at, name in enumerate(self.model.state_names)}
        return [(position.get(flow.source), position.get(flow.target)) for flow in self.model.flows]

    @property
    def definitions(self) -> list[Definition]:
        """Each after those that it needs."""
        return self._setup.definitions

    @cached_property
    def _setup(self) -> "_Setup":
        model = self.model
        parts = model.parameters, model.states, model.lets, model.start, model.series
        return reused(("setup", model.time_unit), parts, lambda: _Setup(model))

    def setup(self, free: Sequence[str] = ()) -> dict[str, Node]:
        """Parameters, initial conditions and the start time `t` as graphs of the `free` ones, which become inputs."""
        return self._setup.graphs({name: graph.parameter(name) for name in free})

    @cached_property
    def start_values(self) -> dict[str, float]:
        """The value of every name at the start."""
        return self._setup.own_values

    @cached_property
    def parameter_values(self) -> Array:
        return np.array([self.start_values[name] for name in self.model.parameter_names])

    @cached_property
    def start_state(self) -> Array:
        return np.array([self.start_values[name] for name in self.model.state_names])

    @property
    def start_time(self) -> float:
        return self.start_values["t"]

    @cached_property
    def size(self) -> float:
        """A typical amount of state, to judge what is negligible."""
        return float(np.abs(self.start_state).sum()) or 1.0

    def inputs(self, state: Iterable[Any], time: Any = None) -> dict[Node, Any]:
        values = self._parameter_inputs | dict(zip(self.states, state, strict=True))
        values[TIME] = np.float64(self.start_time) if time is None else time
        return values

    @cached_property
    def _parameter_inputs(self) -> dict[Node, Any]:
        return dict(zip(self.parameters, self.parameter_values, strict=True))

    def at(self, outputs: Sequence[Node], states: Array, time: Any = None, arithmetic: Arithmetic = FLOATS) -> Array:
        """The outputs, interpreted at one state or at each row of `states`."""
        results = np.empty((*states.shape[:-1], len(outputs)))
        for column, value in enumerate(evaluate(outputs, self.inputs(states.T, time), arithmetic)):
            results[..., column] = value
        return results

    def value_of(self, expr: Expr) -> float:
        """A formula's value at the start."""
        return float(self.at([self.lower(expr)], self.start_state)[0])

    def bounds(self, name: str) -> tuple[float, float]:
        """The range in which a parameter or an initial condition may be estimated."""
        if isinstance(parameter := self.model.declared.get(name), Parameter) and parameter.bounds:
            low, high = map(self._bound_value, parameter.bounds)
            return low, high
        return (0.0 if self.start_values[name] >= 0 else -math.inf), math.inf

    def _bound_value(self, bound: Expr) -> float:
        return bound.value if isinstance(bound, Number) else _INFINITIES.get(bound) or self.value_of(bound)


@per_model
def evaluator_of(model: Declarations) -> Evaluator:
    return Evaluator(model)


def time_node(evaluator: Evaluator, time: Expr | datetime.date) -> Node:
    return evaluator.lower(time) if isinstance(time, Expr) else constant(evaluator.model.time_of(time))


def time_value(evaluator: Evaluator, time: Expr | datetime.date) -> float:
    return float(evaluator.at([time_node(evaluator, time)], evaluator.start_state)[0])


def reset_parameters(model: Declarations) -> list[str]:
    """Those that an event sets."""
    names = {event.action.name for event in model.events if isinstance(event.action, Definition)}
    return [name for name in model.parameter_names if name in names]


class _Setup:
    """The definitions that hold at the start, and what follows from changing some of them.

    The start is a definition too, called `t`. Of many `let` names, those of the states are left out.
    """

    def __init__(self, model: Declarations) -> None:
        self._model = model
        start = Definition("t", model.start if isinstance(model.start, Expr) else Number(0))
        parts = (start,), model.parameters, model.states, model.lets
        self._needs = {name: used for some in parts for name, used in needs_of(some).items()}
        self.definitions = dependency_order(*parts)
        if len(model.lets) > _MOST_LETS:
            moving = set(model.state_names)
            for part in self.definitions:
                moving.update([part.name] * (not moving.isdisjoint(self._needs[part.name])))
            unused = moving - reachable([*model.state_names, *model.parameter_names, "t"], self._needs)
            self.definitions = [part for part in self.definitions if part.name not in unused]

    @cached_property
    def _users(self) -> dict[str, list[str]]:
        users: dict[str, list[str]] = {}
        for part in self.definitions:
            for name in self._needs[part.name]:
                users.setdefault(name, []).append(part.name)
        return users

    @cached_property
    def _fixed(self) -> dict[str, Node]:
        scope, model = dict[str, Node](), self._model
        for part in self.definitions:
            formula = part.formula
            scope[part.name] = constant(formula.value) if isinstance(formula, Number) else lower(formula, scope, model)
        return scope

    def graphs(self, given: Mapping[str, Node]) -> dict[str, Node]:
        """With some definitions replaced. The others follow."""
        scope = {**self._fixed, **given}
        following = reachable(given, self._users) - given.keys() if given else set()
        for part in self.definitions if following else ():
            if part.name in following:
                scope[part.name] = lower(part.formula, scope, self._model)
        return scope

    def values(self, changes: Mapping[str, float]) -> dict[str, float]:
        scope = self.graphs({name: constant(value) for name, value in changes.items()})
        computed = {name: part for name, part in scope.items() if part.args}
        found = {name: part.value for name, part in scope.items()}
        return found | dict(zip(computed, map(float, evaluate(list(computed.values()), {})), strict=True))

    @cached_property
    def own_values(self) -> dict[str, float]:
        return self.values({})
