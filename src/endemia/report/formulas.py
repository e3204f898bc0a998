"""The report's displayed mathematics."""

import math
from collections.abc import Sequence

from endemia.analysis.equilibria import Equilibrium
from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.ir.expression import Name, Number, signed_sum
from endemia.ir.to_sympy import Symbolic, from_sympy
from endemia.model.definition import Model
from endemia.model.statements import Definition
from endemia.model.strata_summary import as_written, totals
from endemia.model.system import system_of
from endemia.prose import number
from endemia.report.typesetting import (
    Typeset,
    applied,
    equation,
    fraction,
    matrix,
    numeral,
    raised,
    rate_of,
    row,
    sign,
    symbol,
    typeset,
)

_LARGEST_MATRIX = 8
_WIDEST = 400  # characters of LaTeX; after more, the value at the end of the line would be out of sight


def equations(model: Model) -> list[Typeset]:
    """With groups, each line once, as it was written."""
    model, given = as_written(model)
    if model.grouping:
        return _over_groups(model, given)
    found = [
        equation(applied(symbol(part.name), typeset(Name("t") + 1)), typeset(part.formula)) for part in model.updates
    ]
    for name in () if model.is_discrete else model.state_names:
        terms = [(1, flow.total_rate) for flow in model.flows if flow.target == name]
        terms += [(-1, flow.total_rate) for flow in model.flows if flow.source == name]
        found.append(equation(_change(name), typeset(signed_sum(terms))))
    return found + [equation(symbol(let.name), typeset(let.formula)) for let in model.lets]


def _change(name: str) -> Typeset:
    return fraction(row(symbol("d"), symbol(name)), row(symbol("d"), symbol("t")))


def _over_groups(written: Model, given: Sequence[Definition]) -> list[Typeset]:
    found = [
        equation(applied(symbol(part.name), typeset(Name("t") + 1)), typeset(part.formula)) for part in written.updates
    ]
    found += [equation(_change(part.name), typeset(part.formula)) for part in given]
    for flow in written.flows:
        source, target = (symbol(end or "outside") for end in (flow.source, flow.target))
        found.append(row(source, sign("→"), target, sign(":"), rate_of(flow)))
    return found + [equation(symbol(let.name), typeset(let.formula)) for let in written.lets]


def given_formula(part: Definition) -> Typeset | None:
    return None if isinstance(part.formula, Number) else typeset(part.formula)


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
        for name, value in (totals if system_of(r0.model).is_large else dict)(r0.disease_free or {}).items()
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
