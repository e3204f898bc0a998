"""A model as graphs and numbers: the form that every computation starts from."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from endemia.errors import InputError
from endemia.ir import graph
from endemia.ir.expression import Expr, Name, Number, Operation
from endemia.ir.graph import TIME, Node
from endemia.ir.interpreter import FLOATS, Arithmetic, evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.parts import Definition, Parameter
from endemia.model.reuse import reused
from endemia.model.setup import Setup, dependency_order, setup_of
from endemia.model.sojourns import Sojourn, sojourns_of
from endemia.model.stays import Stay, stays_of
from endemia.model.steady_exits import steady_exits
from endemia.results import Array, Mask

T = TypeVar("T")

# Stands in for nobody: too few to change a rate per head, yet enough to step off a 0/0.
TRACE = 1e-100
_MOST_STATES_IN_FULL = 30


def per_model(compute: Callable[[Model], T]) -> Callable[[Model], T]:
    """Work something out once for each model, and keep it for as long as the model lives."""

    @functools.wraps(compute)
    def cached(model: Model) -> T:
        if compute not in model.derived:
            model.derived[compute] = compute(model)
        result: T = model.derived[compute]
        return result

    return cached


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
        if model.continuum is not None:  # every analysis of ordinary models starts here
            able = "simulate, profile, analyse, threshold, compare, policy and sweep"
            hint = f"It works with {able}. For the rest, write it in groups."
            raise InputError("E240", f"this cannot be done for a model {model.continuum.description}", hint)
        self.model = model
        self.probes: dict[bool, Any] = {}  # kept for `Probe.of`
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
    def rates(self) -> tuple[Node, ...]:
        """With each stay as the exit that has the same steady states and the same R0."""
        leaving = {stay.flow: stay.steady_rate * self.states[stay.state] for stay in self.stays}
        for sojourn in self.coupled:
            exits = steady_exits(self, sojourn, [self.states[state] for state in sojourn.rows])
            leaving |= {stay.flow: rate for stay, rate in zip(sojourn.stays, exits, strict=True)}
        return tuple(leaving.get(at) or self.lower(flow.total_rate) for at, flow in enumerate(self.model.flows))

    @cached_property
    def coupled(self) -> list[Sojourn]:
        """Those whose exit from one stratum depends on how many are in the others, with weights of either sign."""
        return [sojourn for sojourn in self.sojourns if sojourn.transfers and sojourn.stages != 1]

    @property
    def uncoupled(self) -> "System":
        """With each exit from a stay per head of its own stratum: for who goes where, and never for a number."""
        return self._uncoupled if self.coupled else self

    @cached_property
    def _uncoupled(self) -> "System":
        other = copy.copy(self)
        for stale in ("rates", "derivatives", "nodes", "needs"):
            vars(other).pop(stale, None)
        other.coupled, other.probes = [], {}
        return other

    @cached_property
    def nodes(self) -> list[Node]:
        """All that the uncoupled rates are made of."""
        return graph.in_order(self.uncoupled.rates)

    @cached_property
    def needs(self) -> Mask:
        """Flows by states: whether the uncoupled rate's formula holds that state."""
        if self.coupled:
            return self.uncoupled.needs
        bits = {state: 1 << at for at, state in enumerate(self.states)}
        for part in self.nodes:
            if part.has_state and part.args:
                bits[part] = functools.reduce(operator.or_, [bits.get(arg, 0) for arg in part.args])
        size = len(self.states)
        packed = b"".join(bits.get(rate, 0).to_bytes(size // 8 + 1, "little") for rate in self.rates)
        rows = np.frombuffer(packed, dtype=np.uint8).reshape(len(self.rates), size // 8 + 1)
        return np.unpackbits(rows, axis=1, count=size, bitorder="little").astype(bool)

    @property
    def is_large(self) -> bool:
        """Whether formulas and exhaustive searches are out of reach."""
        return len(self.states) > _MOST_STATES_IN_FULL

    @cached_property
    def stays(self) -> list[Stay]:
        return stays_of(self)

    @cached_property
    def sojourns(self) -> list[Sojourn]:
        return sojourns_of(self)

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

    @property
    def definitions(self) -> list[Definition]:
        """Each after those that it needs."""
        return self._setup.definitions

    @cached_property
    def _setup(self) -> Setup:
        return setup_of(self.model)

    def setup(self, free: Sequence[str] = ()) -> dict[str, Node]:
        """Parameters, starting values and the start time `t` as graphs of the `free` ones, which become inputs."""
        return self._setup.graphs({name: graph.parameter(name) for name in free})

    @cached_property
    def start_values(self) -> dict[str, float]:
        """The value of every name at the start."""
        return self._setup.own_values

    def changed(self, changes: Mapping[str, float]) -> "System":
        """The same equations with other numbers, unchecked. Its `model` still has the old ones."""
        other = copy.copy(self)
        for stale in ("parameter_values", "start_state", "size", "_parameter_inputs", "_uncoupled"):
            vars(other).pop(stale, None)
        other.start_values, other.probes = self._setup.values(changes), {}
        return other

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
