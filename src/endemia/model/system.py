"""A model as graphs and numbers: the form that every computation starts from."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any, TypeVar

import numpy as np

from endemia.model import graph
from endemia.model.definition import Model
from endemia.model.expression import Call, Expr, Name, Number, Operation, walk
from endemia.model.graph import TIME, Node
from endemia.model.interpreter import FLOATS, Arithmetic, evaluate
from endemia.model.lowering import lower
from endemia.model.parts import Definition, Parameter
from endemia.model.stays import Stay, stays_of
from endemia.results import Array

T = TypeVar("T")

# Stands in for nobody: too few to change a rate per head, yet enough to step off a 0/0.
TRACE = 1e-100


def per_model(compute: Callable[[Model], T]) -> Callable[[Model], T]:
    """Work something out once for each model, and keep it for as long as the model lives."""

    @functools.wraps(compute)
    def cached(model: Model) -> T:
        if compute not in model.derived:
            model.derived[compute] = compute(model)
        result: T = model.derived[compute]
        return result

    return cached


def _needs(part: Definition) -> list[str]:
    if isinstance(part.formula, Number):
        return []
    used = (one for one in walk(part.formula) if isinstance(one, Name | Call))
    return [one.name if isinstance(one, Name) else "t" for one in used if isinstance(one, Name) or one.head == "series"]


def dependency_order(definitions: Iterable[Definition]) -> list[Definition]:
    by_name = {definition.name: definition for definition in definitions}
    needs = {name: _needs(part) for name, part in by_name.items()}
    return [by_name[name] for name in TopologicalSorter(needs).static_order() if name in by_name]


def stoichiometry_of(ends: Sequence[tuple[int | None, int | None]], states: int) -> Array:
    matrix = np.zeros((states, len(ends)))
    for flow, pair in enumerate(ends):
        for end, change in zip(pair, (-1, 1), strict=True):
            if end is not None:
                matrix[end, flow] += change
    return matrix


def net_changes(stoichiometry: Array, rates: Sequence[Node]) -> tuple[Node, ...]:
    def summed(chosen: Array) -> Node:
        return graph.total(rates[flow] for flow in np.flatnonzero(chosen).tolist())

    return tuple(summed(row > 0) - summed(row < 0) for row in stoichiometry)


class System:
    """Rates are graphs of the time, the states and the parameters, so new values need no new graph or kernel."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.states = tuple(map(graph.state, model.state_names))
        self.parameters = tuple(map(graph.parameter, model.parameter_names))
        self.scope = {variable.name: variable for variable in self.states + self.parameters}
        for let in dependency_order(model.lets):
            self.scope[let.name] = self.lower(let.formula)

    def lower(self, expr: Expr) -> Node:
        return lower(expr, self.scope, self.model)

    @cached_property
    def rates(self) -> tuple[Node, ...]:
        """With each stay as the rate per head that has the same steady states and the same R0."""
        leaving = {stay.flow: stay.steady_rate * self.states[stay.state] for stay in self.stays}
        return tuple(leaving.get(at) or self.lower(flow.total_rate) for at, flow in enumerate(self.model.flows))

    @cached_property
    def stays(self) -> list[Stay]:
        return stays_of(self)

    @cached_property
    def ends(self) -> list[tuple[int | None, int | None]]:
        """The source and the target of each flow, as positions among the states."""
        position: dict[str | None, int] = {name: at for at, name in enumerate(self.model.state_names)}
        return [(position.get(flow.source), position.get(flow.target)) for flow in self.model.flows]

    @cached_property
    def stoichiometry(self) -> Array:
        """States by flows: -1 where a flow leaves, +1 where it arrives."""
        return stoichiometry_of(self.ends, len(self.states))

    @cached_property
    def derivatives(self) -> tuple[Node, ...]:
        return net_changes(self.stoichiometry, self.rates)

    @cached_property
    def definitions(self) -> list[Definition]:
        """Each after those that it needs. The start is one of them, called `t`."""
        model = self.model
        start = Definition("t", model.start if isinstance(model.start, Expr) else Number(0))
        return dependency_order([start, *model.parameters, *model.states, *model.lets])

    @cached_property
    def _users(self) -> dict[str, list[str]]:
        users: dict[str, list[str]] = {}
        for part in self.definitions:
            for name in _needs(part):
                users.setdefault(name, []).append(part.name)
        return users

    def following(self, names: Iterable[str]) -> set[str]:
        """These names, and all whose starting values follow from them."""
        found, pending = set(names), list(names)
        while pending:
            new = set(self._users.get(pending.pop(), ())) - found
            found |= new
            pending += new
        return found

    def setup(self, free: Sequence[str] = ()) -> dict[str, Node]:
        """Parameters, starting values and the start time `t` as graphs of the `free` ones, which become inputs."""
        scope = self._fixed_setup | {name: graph.parameter(name) for name in free}
        changed = self.following(free) - set(free) if free else set()
        for definition in self.definitions if changed else ():
            if definition.name in changed:
                scope[definition.name] = lower(definition.formula, scope, self.model)
        return scope

    @cached_property
    def _fixed_setup(self) -> dict[str, Node]:
        scope: dict[str, Node] = {}
        for definition in self.definitions:
            scope[definition.name] = lower(definition.formula, scope, self.model)
        return scope

    @cached_property
    def start_values(self) -> dict[str, float]:
        """The value of every name at the start."""
        setup = self.setup()
        return dict(zip(setup, map(float, evaluate(list(setup.values()), {})), strict=True))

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
        values = dict(zip(self.parameters + self.states, [*self.parameter_values, *state], strict=True))
        return values | {TIME: np.float64(self.start_time) if time is None else time}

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
        """The range in which a parameter or starting value may be estimated."""
        if isinstance(parameter := self.model.declared.get(name), Parameter) and parameter.bounds:
            low, high = (self.bound_value(bound) for bound in parameter.bounds)
            return low, high
        return (0.0 if self.start_values[name] >= 0 else -math.inf), math.inf

    def bound_value(self, bound: Expr) -> float:
        if isinstance(bound, Number):
            return bound.value
        if bound == Name("inf"):
            return math.inf
        return -math.inf if bound == Operation("neg", (Name("inf"),)) else self.value_of(bound)


@per_model
def system_of(model: Model) -> System:
    return System(model)
