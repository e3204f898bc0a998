"""The ranges of the parameters that vary."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from endemia.analysis.reproduction_number import steady_form
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.ir.expression import Name, names_in
from endemia.ir.graph import Node, in_order, parameter
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.system import system_of
from endemia.model.validation import check_formula, require
from endemia.prose import listed, number
from endemia.results import Array
from endemia.structure.proportions import diluted
from endemia.systems.protocol import proportions_warning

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

    def slope(self, position: float) -> float:
        return self.value(position) * math.log(self.high / self.low) if self.is_logarithmic else self.high - self.low

    def position(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def ranges_of(model: Model, vary: Vary) -> list[ParameterRange]:
    ranges = {vary: None} if isinstance(vary, str) else vary
    if not isinstance(ranges, Mapping) or not 1 <= len(ranges) <= 2:
        raise InputError("E014", "one or two values must vary", 'Write --vary beta=0:2, or in Python {"beta": (0, 2)}.')
    return [_axis(model, name, ends) for name, ends in ranges.items()]


def _axis(model: Model, name: str, ends: tuple[Formula, Formula] | None) -> ParameterRange:
    name, *others = model.elements(name)
    if others:
        hint = f"Vary one of them, such as '{name}', or multiply them all by a new parameter and vary that."
        raise InputError("E014", f"{name.partition('[')[0]} has {len(others) + 1} values", hint)
    require(Name(name), model.values, "a parameter or a state")
    system, hint = system_of(model), f"Give two finite ends, the lower first: --vary {name}=LOW:HIGH"
    if ends is not None and (isinstance(ends, str) or not isinstance(ends, Sequence | np.ndarray) or len(ends) != 2):
        raise InputError("E014", f"the range of '{name}' is not a pair", hint)
    formulas = [model.formula(end, f"the range of {name}") for end in (() if ends is None else ends)]
    for formula in formulas:
        check_formula(model, formula)
    low, high = map(system.value_of, formulas) if formulas else system.bounds(name)
    if not -math.inf < low < high < math.inf:
        raise InputError("E014", f"'{name}' cannot vary from {number(low)} to {number(high)}", hint)
    if any(used.name == name for flow in model.flows if flow.shape is not None for used in names_in(flow.shape)):
        raise InputError(
            "E014", f"'{name}' is the shape of a stay, so it must stay whole", "Use 'compare' for some shapes."
        )
    return ParameterRange(name, low, high)


class ParameterDomain:
    """`model` is the given one at unremarkable positions on the axes, where no term vanishes or balances by chance.

    If only the proportions of its population settle, both are in those, and `warnings` says so.
    """

    def __init__(self, model: Model, axes: Sequence[ParameterRange]) -> None:
        self.given, self.axes = model, tuple(axes)
        self.names = [axis.name for axis in axes]
        self.middle = np.array([0.4142135623, 0.5772156649])[: len(axes)]
        self.model = self.model_at(self.middle)
        self.warnings: tuple[Diagnostic, ...] = ()
        if steady_form(self.model) is not self.model and (shares := diluted(model)) is not None:
            self.given, self.warnings = shares, (proportions_warning(self.model),)
            self.model, model = self.model_at(self.middle), shares
        self.system = system_of(self.model)
        needs = self.system.setup(self.names)
        self.varied = tuple(map(parameter, self.names))
        # As inputs and not as constants, so that other values of them need no new compilation.
        others = [name for name in model.values if set(self.varied).isdisjoint(in_order([needs[name]]))]
        self.others: tuple[Node, ...] = tuple(map(parameter, others))
        self.other_values = np.array([self.system.start_values[name] for name in others])
        self.free = [*self.names, *others]

    def changes(self, positions: Array) -> dict[str, float]:
        return {axis.name: axis.value(position) for axis, position in zip(self.axes, positions.tolist(), strict=True)}

    def slopes(self, positions: Array) -> list[float]:
        return [axis.slope(position) for axis, position in zip(self.axes, positions.tolist(), strict=True)]

    def model_at(self, positions: Array) -> Model:
        return self.given.with_values(**self.changes(positions))

    def describe(self, positions: Array) -> str:
        return listed(f"{name} = {number(value, 6)}" for name, value in self.changes(positions).items())
