"""Parameter ranges, and the model anywhere in the domain that one or two of them span."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from endemia.errors import InputError
from endemia.ir.expression import Name, names_in
from endemia.ir.graph import Node, in_order, parameter
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.system import system_of
from endemia.model.validation import check_formula, require
from endemia.prose import listed, number
from endemia.results import Array

# A name alone stands for its declared bounds.
Vary: TypeAlias = Mapping[str, tuple[Formula, Formula] | None] | str


@dataclass(frozen=True)
class ParameterRange:
    """A position on it runs from 0 to 1, in proportion to the value or, over a wide range, to its logarithm."""

    name: str
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 1000 * self.low

    def value(self, position: float) -> float:
        if position in (0, 1):
            return self.high if position else self.low
        if self.is_logarithmic:
            return self.low * math.exp(min(position, 2) * math.log(self.high / self.low))
        return float(self.low + position * (self.high - self.low))

    def derivative(self, position: float) -> float:
        return self.value(position) * math.log(self.high / self.low) if self.is_logarithmic else self.high - self.low

    def position(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def ranges_of(model: Model, vary: Vary) -> list[ParameterRange]:
    ranges = {vary: None} if isinstance(vary, str) else vary
    if not isinstance(ranges, Mapping) or not 1 <= len(ranges) <= 2:
        raise InputError("E014", "one or two values must vary", 'Write --vary beta=0:2, or in Python {"beta": (0, 2)}.')
    return [_range(model, name, ends) for name, ends in ranges.items()]


def one_range(model: Model, vary: Vary) -> ParameterRange:
    axis, *others = ranges_of(model, vary)
    if others:
        raise InputError("E014", "only one value can vary here", "Give one --vary, and change the other with --set.")
    return axis


def _range(model: Model, name: str, ends: tuple[Formula, Formula] | None) -> ParameterRange:
    name, *others = model.elements(name)
    if others:
        hint = f"Vary one of them, such as '{name}', or multiply them all by a new parameter and vary that."
        raise InputError("E014", f"{name.partition('[')[0]} has {len(others) + 1} values", hint)
    point = model.at_a_point
    require(Name(name), point.values, "a parameter or a state")
    require(Name(name), model.values, "a parameter")  # a density has no one value
    system, hint = system_of(point), f"Give two finite ends, the lower first: --vary {name}=LOW:HIGH"
    if ends is not None and (isinstance(ends, str) or not isinstance(ends, Sequence | np.ndarray) or len(ends) != 2):
        raise InputError("E014", f"the range of '{name}' is not a pair", hint)
    formulas = [model.formula(end, f"the range of {name}") for end in (() if ends is None else ends)]
    for formula in formulas:
        check_formula(point, formula)
    low, high = map(system.value_of, formulas) if formulas else system.bounds(name)
    if not -math.inf < low < high < math.inf:
        raise InputError("E014", f"'{name}' cannot vary from {number(low)} to {number(high)}", hint)
    if any(used.name == name for flow in model.flows if flow.shape is not None for used in names_in(flow.shape)):
        raise InputError(
            "E014", f"'{name}' is the shape of a stay, so it must stay whole", "Use 'compare' for some shapes."
        )
    return ParameterRange(name, low, high)


class ParameterDomain:
    """`model` is the `given` one at generic positions, where no term vanishes or balances by coincidence."""

    def __init__(self, model: Model, axes: Sequence[ParameterRange]) -> None:
        self.given, self.axes = model, tuple(axes)
        self.names = [axis.name for axis in axes]
        self.middle = np.array([0.4142135623, 0.5772156649])[: len(axes)]
        self.model = self.model_at(self.middle)
        self.system = system_of(self.model.at_a_point)
        self.varied = tuple(map(parameter, self.names))

    @cached_property
    def free(self) -> list[str]:
        """The names that vary, and then those that do not follow from them."""
        needs = self.system.setup(self.names)
        return [
            *self.names,
            *(name for name in self.given.values if set(self.varied).isdisjoint(in_order([needs[name]]))),
        ]

    @property
    def others(self) -> tuple[Node, ...]:
        """As inputs of a kernel and not as constants, so that other values of them need no new compilation."""
        return tuple(map(parameter, self.free[len(self.names) :]))

    @cached_property
    def other_values(self) -> Array:
        return np.array([self.system.start_values[name] for name in self.free[len(self.names) :]])

    def changes(self, positions: Array) -> dict[str, float]:
        return {axis.name: axis.value(position) for axis, position in zip(self.axes, positions.tolist(), strict=True)}

    def derivatives(self, positions: Array) -> list[float]:
        return [axis.derivative(position) for axis, position in zip(self.axes, positions.tolist(), strict=True)]

    def model_at(self, positions: Array) -> Model:
        return self.given.with_values(**self.changes(positions))

    def describe(self, positions: Array) -> str:
        return listed(f"{name} = {number(value, 6)}" for name, value in self.changes(positions).items())
