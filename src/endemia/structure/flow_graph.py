"""The flow graph: who can become whom, and which flows run when only some compartments have anybody in them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from endemia.ir.graph import Node
from endemia.ir.interpreter import ABSORBING, Arithmetic, evaluate
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import System, system_of
from endemia.numerics.digraphs import strong_components
from endemia.results import Array, Mask

_ARBITRARY = 0.37


def edges_between(size: int, ends: Iterable[tuple[int | None, int | None]]) -> Mask:
    """Whether one of those pairs leads from state i to state j. None is the outside."""
    edges = np.zeros((size, size), dtype=bool)
    for source, target in ends:
        if source is not None and target is not None:
            edges[source, target] = True
    return edges


@per_model
def transfers(model: Model) -> Mask:
    """Whether a flow leads from state i to state j."""
    return edges_between(len(model.states), system_of(model).ends)


@per_model
def populations(model: Model) -> list[tuple[int, ...]]:
    """The sets of states between which individuals move: people, mosquitoes, the water."""
    return strong_components(transfers(model) | transfers(model).T)


@per_model
def inert(model: Model) -> Mask:
    """The states on which no rate depends: tallies, and ends of the road such as the dead."""
    system = system_of(model)
    used = set(system.nodes)
    return np.array([state not in used for state in system.states])


def counts_only(model: Model) -> Mask:
    """The inert states that nobody moves into from another."""
    return np.asarray(inert(model) & ~transfers(model).any(axis=0))


def people_per_unit(model: Model) -> float | None:
    """None for a model in fractions that does not say of how many."""
    system = system_of(model)
    if model.population is not None:
        return system.value_of(model.population)
    has_head_count = any(len(group) > 1 and system.start_state[list(group)].max() > 2 for group in populations(model))
    return 1.0 if has_head_count else None


def _blend(condition: Any, then: Any, otherwise: Any) -> Any:
    weight = np.clip(np.abs(condition), 0, 1)
    return ABSORBING["mul"](weight, then) + ABSORBING["mul"](1 - weight, otherwise)


def _snapped(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Terms that cancel but for rounding do cancel, as (1 - p) k + (p k - k) exp(-I) must where I is 0."""

    def snapped(u: Any, v: Any) -> Any:
        result = operation(u, v)
        return np.where(np.abs(result) < 4e-15 * np.abs(u), 0.0, result)

    return snapped


_ARITHMETIC: Arithmetic = {**ABSORBING, "select": _blend} | {op: _snapped(ABSORBING[op]) for op in ("add", "sub")}


class Probe:
    """Evaluates rates with chosen compartments filled.

    With `generic`, coefficients that happen to be zero, now or at these values, are taken as switched on.
    """

    @staticmethod
    def of(system: System, generic: bool) -> "Probe":
        """Made once for each system."""
        system = system.uncoupled
        if generic not in system.probes:
            system.probes[generic] = Probe(system, generic)
        found: Probe = system.probes[generic]
        return found

    def __init__(self, system: System, generic: bool) -> None:
        self._system = system
        start = np.abs(system.start_state)
        smallest = start[start > 0].min() if start.any() else 1.0
        # Small, so that the room left in terms like (1 - x) stays positive; unequal, so that nothing cancels by luck.
        self.amounts = np.where(start > 0, start, smallest) * np.random.default_rng(0).uniform(0.05, 0.1, len(start))
        self._stand_ins = self._generic_coefficients() if generic else {}
        # A total that is a state of its own, and that rates are divided by, is never emptied.
        self.divisors = np.zeros(len(start), dtype=bool)
        if any(part.op in ("div", "log", "pow") and part.args[part.op == "div"].has_state for part in system.nodes):
            others = self.amounts * ~np.eye(len(start), dtype=bool)
            without_each = system.at(system.rates, others, arithmetic=ABSORBING)
            self.divisors = np.isinf(without_each).any(axis=1) & (start > 0) & (len(start) > 1)

    def _generic_coefficients(self) -> dict[Node, float]:
        system = self._system
        coefficients = [rate for rate in system.rates if not rate.has_state]
        for part in system.nodes:
            if part.has_state:
                is_flag = part.op == "select" and not part.args[0].has_time
                coefficients += [arg for arg in part.args[is_flag:] if not arg.has_state]
        values = system.at(coefficients, system.start_state)
        return {
            part: _ARBITRARY
            for part, value in zip(coefficients, values, strict=True)
            if part.op != "constant" and (value == 0 or (part.has_time and (value == 1 or not value > 0)))
        }

    def values(self, outputs: Sequence[Node], filled: Mask | Array) -> Array:
        """The outputs for each row of `filled`, which says how many `amounts` each state holds."""
        inputs = self._system.inputs((np.maximum(filled, self.divisors) * self.amounts).T) | self._stand_ins
        results = np.empty((*filled.shape[:-1], len(outputs)))
        for column, value in enumerate(evaluate(outputs, inputs, _ARITHMETIC)):
            results[..., column] = value
        # A rate such as births / N has no value with nobody there, and then moves nobody.
        return np.where(np.isfinite(results) | (filled * ~self.divisors).any(axis=-1, keepdims=True), results, 0.0)

    def rates(self, filled: Mask | Array) -> Array:
        return self.values(self._system.rates, filled)

    def running(self, filled: Mask | Array) -> Mask:
        return np.asarray(self.rates(filled) != 0)

    def filled_from(self, filled: Mask) -> Mask:
        """Every state that gets filled, sooner or later, from these."""
        gains, losses = (1.0 * (sign * self._system.stoichiometry.T > 0) for sign in (1, -1))
        while True:
            rates = np.nan_to_num(self.rates(filled), nan=1.0)
            wider: Mask = filled | ((rates > 0) @ gains + (rates < 0) @ losses > 0)
            if (wider == filled).all():
                return filled
            filled = wider
