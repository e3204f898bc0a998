"""A model's rates and stoichiometry as graphs: the form that every computation starts from."""

import copy
import functools
import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from endemia.errors import InputError
from endemia.ir import graph
from endemia.ir.graph import Node
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.initial_conditions import Evaluator
from endemia.model.sojourn_exits import steady_exits
from endemia.model.sojourn_times import LinkedSojourn, SojournTime, linked_sojourns_of, sojourn_times_of
from endemia.results import Array, Mask

# Stands in for nobody: too few to change a rate per head, yet enough to step off a 0/0.
TRACE = 1e-100
_MOST_STATES_IN_FULL = 30


class System(Evaluator):
    """Rates are graphs of the time, the states and the parameters, so new values need no new graph or kernel."""

    model: Model

    def __init__(self, model: Model) -> None:
        if model.continuum is not None:  # every analysis of ordinary models starts here
            able = "simulate, profile, analyse, threshold, bifurcate, compare, policy, sweep and explore"
            hint = f"It works with {able}. For the rest, write it in groups."
            raise InputError("E240", f"this cannot be done for a model {model.continuum.description}", hint)
        super().__init__(model)
        self.probes: dict[bool, Any] = {}  # cached for `Probe.of`

    @cached_property
    def rates(self) -> tuple[Node, ...]:
        """With each sojourn time as the exit that has the same steady states and the same R0."""
        leaving = {one.flow: one.steady_rate * self.states[one.state] for one in self.sojourn_times}
        for linked in self.coupled:
            exits = steady_exits(self, linked, [self.states[state] for state in linked.rows])
            leaving |= {one.flow: rate for one, rate in zip(linked.times, exits, strict=True)}
        return tuple(leaving.get(at) or self.lower(flow.total_rate) for at, flow in enumerate(self.model.flows))

    @cached_property
    def coupled(self) -> list[LinkedSojourn]:
        """Those whose exit from one stratum depends on how many are in the others, with weights of either sign."""
        return [linked for linked in self.linked_sojourns if linked.transfers and linked.stages != 1]

    @property
    def uncoupled(self) -> "System":
        """With each exit from a sojourn per head of its own stratum: for who goes where, and never for a number."""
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
    def sojourn_times(self) -> list[SojournTime]:
        return sojourn_times_of(self)

    @cached_property
    def linked_sojourns(self) -> list[LinkedSojourn]:
        return linked_sojourns_of(self, self.sojourn_times)

    @cached_property
    def stoichiometry(self) -> Array:
        """States by flows: -1 where a flow leaves, +1 where it arrives."""
        return stoichiometry_of(self.ends, len(self.states))

    @cached_property
    def derivatives(self) -> tuple[Node, ...]:
        return net_changes(self.stoichiometry, self.rates)

    def changed(self, changes: Mapping[str, float]) -> "System":
        """The same equations with other numbers, unchecked. Its `model` still has the old ones."""
        other = copy.copy(self)
        for stale in ("parameter_values", "start_state", "size", "_parameter_inputs", "_uncoupled"):
            vars(other).pop(stale, None)
        other.start_values, other.probes = self._setup.values(changes), {}
        return other


@per_model
def system_of(model: Model) -> System:
    return System(model)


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
