"""Discontinuities: the places at which formulas jump or bend, so that no panel or step straddles one."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from endemia.errors import InputError
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import evaluate
from endemia.ir.operations import PIECEWISE_CONSTANT
from endemia.numerics.tolerances import ROUNDING
from endemia.results import Array

_SAMPLES, _HALVINGS, _MOST = 4096, 52, 20_000
_INPUTS = ("time", "state", "parameter")


def inputs_of(formula: Node, known: Collection[Node] = ()) -> set[Node]:
    """What it is a function of. An integral or a `known` node counts as one input."""
    parts = in_order([formula], known)
    used = {formula, *(arg for part in parts for arg in part.args)}
    return {part for part in used if part in known or part.op in (*_INPUTS, "integral")}


def switches_on(formulas: Iterable[Node], given: Collection[Node]) -> list[Node]:
    """The switches that depend on some of the given inputs, and on no other."""
    switches = (part for part in in_order(formulas) if part.op in PIECEWISE_CONSTANT and part.op != "entry")
    return [part for part in switches if (used := inputs_of(part, given)) and used <= set(given)]


def jumps_in(formulas: Iterable[Node], inputs: Callable[[Array], Mapping[Node, Any]], low: float, high: float) -> Array:
    """`inputs` gives the known inputs at some places."""
    found = np.empty(0)
    # Inner switches come first. Their jumps are sampled for the outer, which shows up abs(age - 1) < 0.001.
    for switch in switches_on(formulas, inputs(found).keys()):

        def sides(places: Array, switch: Node = switch) -> Array:
            return np.asarray(np.nan_to_num(np.broadcast_to(evaluate([switch], inputs(places))[0], places.shape)))

        samples = np.union1d(np.linspace(low, high, _SAMPLES), found)
        found = np.union1d(found, _changes(sides, samples[:-1], samples[1:]))
    # Bisection ends a rounding error away from the number that was written.
    found = np.unique([float(f"{place:.13g}") for place in found])
    margin = ROUNDING * (high - low)
    return np.asarray(found[(found > low + margin) & (found < high - margin)])


def _changes(sides: Callable[[Array], Array], left: Array, right: Array) -> Array:
    for _ in range(_HALVINGS):
        differs = sides(left) != sides(right)
        left, right = left[differs], right[differs]
        if len(left) > _MOST:
            message = f"a rate jumps more than {_MOST:,} times along one age, place or clock, or within the run"
            raise InputError("E246", message, "Use a smooth formula, or a shorter range.")
        middle = (left + right) / 2
        left, right = np.append(left, middle), np.append(middle, right)
    return right
