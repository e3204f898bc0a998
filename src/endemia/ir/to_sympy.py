"""Graphs to SymPy, and SymPy back to formulas in the language."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, TypeAlias

import sympy

from endemia.ir.expression import Call, Expr, Name, Number, apply, as_expr, product_of, signed_sum
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import FLOATS, evaluate
from endemia.ir.printing import ATOM, formula_text
from endemia.ir.symbolic_budget import TooHard

Symbolic: TypeAlias = Any  # SymPy ships no type information


def as_fraction(value: float) -> Fraction:
    """The simple fraction that a float stands for: 1/70, not 0.014285714285714285."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(float(simple) - value) <= 2 * math.ulp(value) and simple else Fraction(repr(float(value)))


def _number(value: float) -> Symbolic:
    return sympy.pi if value == math.pi else sympy.Rational(*as_fraction(value).as_integer_ratio())


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    if exponent.is_number and abs(exponent) > 1000:
        raise TooHard
    return base**exponent


def _indicator(test: Symbolic) -> Symbolic:
    return lambda gap: sympy.Piecewise((1, test(gap, 0)), (0, True)) if gap.is_finite is not False else sympy.nan


def _select(condition: Symbolic, then: Symbolic, otherwise: Symbolic) -> Symbolic:
    is_indicator = isinstance(condition, sympy.Piecewise) and [pair.expr for pair in condition.args] == [1, 0]
    return sympy.Piecewise(
        (then, condition.args[0].cond if is_indicator else sympy.Ne(condition, 0)), (otherwise, True)
    )


_ARITHMETIC = {
    **FLOATS,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
    "constant": _number,
    "div": lambda u, v: u / v,
    "pow": _power,
    "expm1": lambda u: sympy.exp(u) - 1,
    "above": _indicator(sympy.Gt),
    "kink": _indicator(sympy.Gt),
    "at_least": _indicator(sympy.Ge),
    "select": _select,
}


def to_sympy(outputs: Sequence[Node], known: Mapping[Node, Symbolic] | None = None) -> list[Symbolic]:
    """Inputs that are not `known` become symbols of the same name."""
    symbols = {part: sympy.Symbol(part.name) for part in in_order(outputs) if part.name and not part.args}
    return evaluate(outputs, symbols | dict(known or {}), _ARITHMETIC)


def value_of(formula: Symbolic, values: Mapping[str, float]) -> float:
    """NaN unless the formula is a real number at these values."""
    try:
        return float(
            formula.xreplace({symbol: sympy.Float(values[symbol.name], 30) for symbol in formula.free_symbols})
        )
    except (TypeError, ZeroDivisionError):
        return math.nan


_RELATIONS = {"And": "and", "Or": "or", "Not": "not"}


def from_sympy(formula: Symbolic) -> Expr:
    if formula.is_Symbol or formula is sympy.pi:
        return Name(str(formula))
    if formula is sympy.E:
        return Call("exp", (Number(1),))
    if formula.is_Add:
        common, rest = formula.primitive()
        return from_sympy(common) * _sum(rest) if common.p > 1 and common.q == 1 else _sum(formula)
    if formula.is_Mul or formula.is_Pow or formula.is_Rational:
        sign, size = _product(formula)
        return size if sign > 0 else -size
    if formula.is_Number:
        return as_expr(float(formula))
    if isinstance(formula, sympy.Piecewise):
        first, *rest = formula.args
        return Call("if", tuple(map(from_sympy, (first.cond, first.expr, sympy.Piecewise(*rest)))))
    args, kind = tuple(map(from_sympy, formula.args)), type(formula).__name__
    if formula.is_Relational:
        return apply(formula.rel_op, *args)
    if kind in _RELATIONS:
        return apply("not", *args) if kind == "Not" else reduce(lambda u, v: apply(_RELATIONS[kind], u, v), args)
    return Call("if" if kind == "ITE" else kind.lower(), args)


def _sum(formula: Symbolic) -> Expr:
    terms = [_product(term) for term in formula.args]
    return signed_sum(
        sorted(terms, key=lambda term: (-term[0], not isinstance(term[1], Number), formula_text(term[1])))
    )


def _product(formula: Symbolic) -> tuple[int, Expr]:
    """The sign and the size of a product, spelt as on paper: (1 - p), never -(p - 1)."""
    coefficient, rest = formula.as_coeff_Mul()
    sign = -1 if coefficient < 0 else 1
    powers = [
        (factor.base, factor.exp) if factor.is_Pow else (factor, sympy.S.One) for factor in sympy.Mul.make_args(rest)
    ]
    powers = [(base, power) for base, power in powers if base != 1]
    turned = [at for at, (base, power) in enumerate(powers) if power.is_odd and _reads_backwards(base)]
    sides: tuple[list[Expr], list[Expr]] = ([], [])
    for at, (base, power) in enumerate(powers):
        below = power.could_extract_minus_sign()
        sides[below].append(_raised(from_sympy(-base if at in turned else base), -power if below else power))
    above, below = (sorted(side, key=_place_in_product) for side in sides)
    size = abs(coefficient)
    if size.is_Rational and (size.q <= 12 or 10**12 % size.q or (size.p == 1 and size.q >= 1000)):
        above, below = ([Number(float(n))] * (n != 1) + side for n, side in ((size.p, above), (size.q, below)))
    else:
        above.insert(0, Number(float(size)))
    return sign * (-1) ** len(turned), product_of(above) / product_of(below) if below else product_of(above)


def _reads_backwards(base: Symbolic) -> bool:
    constant, rest = base.as_coeff_Add()
    return bool(
        base.is_Add and (all(term.as_coeff_Mul()[0] < 0 for term in base.args) or (constant == -1 and rest.is_Symbol))
    )


def _place_in_product(factor: Expr) -> tuple[bool, str]:
    text = formula_text(factor, ATOM - 1)
    return "(" in text, text


def _raised(base: Expr, power: Symbolic) -> Expr:
    if power == sympy.S.Half:
        return Call("sqrt", (base,))
    return base if power == 1 else base ** from_sympy(power)


def sympy_text(formula: Symbolic) -> str:
    return formula_text(from_sympy(formula))
