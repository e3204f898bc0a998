"""The values of a model, and the formulas for R0 and the equilibria, typeset for pages, notebooks and LaTeX."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.ir.computer_algebra import Symbolic, from_sympy
from endemia.ir.expression import Number, Text
from endemia.language.writer import event_text
from endemia.model.definition import Model
from endemia.model.statements import Definition, Parameter
from endemia.model.strata import by_base
from endemia.model.strata_summary import as_written, totals
from endemia.model.system import system_of
from endemia.prose import listed, number
from endemia.report.equations import Equations
from endemia.report.typesetting import Typeset, equation, matrix, numeral, raised, symbol, typeset
from endemia.systems.equilibrium import Equilibrium

_LARGEST_MATRIX = 8
_LONGEST = 1500  # characters of LaTeX in one equation
_WIDEST = 400  # characters of LaTeX; after more, the value at the end of the line would be out of sight


@dataclass(frozen=True)
class Value:
    symbol: Typeset
    value: Typeset  # with its formula, if it has one
    note: str


@dataclass(frozen=True)
class Excerpt:
    """As much of a model as a person can read: with strata it may have thousands of values."""

    equations: list[Typeset]
    sojourn_flows: list[Typeset]
    events: list[str]
    values: dict[str, list[Value]]  # under their headings
    remarks: list[str]
    is_whole: bool


def some_of(names: Sequence[str], most: int) -> list[str]:
    """All if they fit. If not, single values and then the first elements of each name: no matrix crowds them out."""
    if len(names) <= most:
        return list(names)
    rank = {name: at for elements in by_base(names).values() for at, name in enumerate(elements)}
    chosen = set(sorted(names, key=lambda name: ("[" in name, rank[name]))[:most])
    return sorted((name for name in names if name in chosen), key=lambda name: "[" in name)


def excerpt(model: Model, most: int) -> Excerpt:
    """At most that many of each kind of part. The remarks say what is left out."""
    system, written = Equations(model), as_written(model)[0]
    every = system.lines() + system.boundary_lines()
    equations = [line for line in every if len(line.latex) <= _LONGEST][:most]
    sojourn_flows = [] if system.lists_flows else [flow for flow in model.flows if flow.is_sojourn]
    events = [event for event in written.events if event.kind != "at age"]  # the rest are boundary conditions
    parts = {
        heading: [_row(*value) for value in values_of(model, some_of(names, most))]
        for heading, names in (("Parameter", model.parameter_names), ("Starting value", model.state_names))
        if names
    }
    counts = {
        "equations": (len(equations), len(every)),
        "stays": (most, len(sojourn_flows)),
        "events": (most, len(events)),
        "parameters": (most, len(model.parameters)),
        "starting values": (most, len(model.states)),
    }
    cut = [f"{shown:,} of {count:,} {kind}" for kind, (shown, count) in counts.items() if shown < count]
    remarks = [f"Time is in {model.time_unit}."] if model.time_unit else []
    remarks += [f"The group {name} is {listed(labels)}." for name, labels in model.groups.items()]
    remarks += [] if system.lists_flows else system.remarks()
    remarks += [f"Only {listed(cut)} are shown."] * bool(cut)
    arrows = [system.arrow(flow) for flow in sojourn_flows[:most]]
    return Excerpt(equations, arrows, [event_text(event) for event in events[:most]], parts, remarks, not cut)


def values_of(model: Model, names: Iterable[str]) -> Iterator[tuple[Definition, float | None, Typeset | None]]:
    """Each parameter or state as written, its value unless it is a density, and its formula if that says more."""
    system, written, values = Equations(model), as_written(model)[0], model.values
    for name in names:
        part = written.declared.get(name, model.declared[name])
        formula = part.formula if isinstance(part, Parameter) else system.initial_condition(part)
        value = None if isinstance(formula, Text) else values.get(name)
        yield part, value, None if isinstance(formula, Number) and value is not None else typeset(formula)


def _row(part: Definition, value: float | None, given: Typeset | None) -> Value:
    sides = [] if value is None else [numeral(number(value, 6))]
    if given and not (sides and (given.latex.replace(" ", "") == sides[0].latex or len(given.latex) > _LONGEST / 10)):
        sides.insert(0, given)
    return Value(symbol(part.name), equation(*sides), part.note)


def _value(formula: Symbolic, value: float) -> list[Typeset]:
    """The formula, if it says more than the number, and then the number."""
    sides = [] if formula is None or formula.is_number else [typeset(from_sympy(formula))]
    return [*sides, numeral(number(value))]


def _stated(name: str, sides: Sequence[Typeset]) -> list[Typeset]:
    if len(sides[0].latex) > _WIDEST:
        return [equation(symbol(name), side) for side in sides]
    return [equation(symbol(name), *sides)]


def derivation(r0: ReproductionNumber) -> dict[str, list[Typeset]]:
    exact = r0.derivation
    formulas = exact.disease_free if exact else {}
    state = [
        equation(symbol(name), *_value(formulas.get(name), value))
        for name, value in (totals if system_of(r0.model.at_a_point).is_large else dict)(r0.disease_free or {}).items()
        if value
    ]
    matrices = []
    for name, numbers, entries in (("F", r0.F, exact and exact.F), ("V", r0.V, exact and exact.V)):
        if numbers is not None and len(numbers) <= _LARGEST_MATRIX:
            sides = [matrix([[typeset(from_sympy(entry)) for entry in cells] for cells in entries])] if entries else []
            sides.append(matrix([[numeral(number(entry)) for entry in cells] for cells in numbers]))
            matrices += _stated(name, list(dict.fromkeys(sides)))
    result = _stated("R0", _value(r0.formula, r0.value)) if r0.status == "finite" and r0.value is not None else []
    return {"state": state, "matrices": matrices, "result": result}


def equilibrium(point: Equilibrium) -> list[Typeset]:
    return [
        equation(raised(symbol(name), Typeset("*", "<mo>∗</mo>")), *_value(formula, point.state[name]))
        for name, formula in point.formulas.items()
        if not formula.is_number and math.isfinite(point.state[name])
    ]
