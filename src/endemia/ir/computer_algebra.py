"""Computer algebra: graphs to SymPy and back to formulas, short forms, and elimination in polynomials."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any, TypeAlias

import sympy
from sympy.polys.fields import sfield

from endemia.ir.expression import ATOM, Call, Expr, Name, Number, apply, as_expr, formula_text, ratio_of, signed_sum
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import FLOATS, evaluate
from endemia.ir.operations import RULES
from endemia.ir.symbolic_budget import CALLS, TooHard, within_budget

Symbolic: TypeAlias = Any  # SymPy ships no type information
_MOST_TERMS = 40  # of a fraction that is factored
_MOST_ELIMINATED = 400  # terms left by an elimination
_RELATIONS = {"And": "and", "Or": "or", "Not": "not"}


def as_fraction(value: float) -> Fraction:
    """The simple fraction that a float stands for: 1/70, not 0.014285714285714285."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(float(simple) - value) <= 2 * math.ulp(value) and simple else Fraction(repr(float(value)))


def _number(value: float) -> Symbolic:
    return sympy.pi if value == math.pi else sympy.Rational(*as_fraction(value).as_integer_ratio())


_ARITHMETIC = {**FLOATS, "constant": _number} | {
    name: getattr(sympy, rule.sympy) if isinstance(rule.sympy, str) else partial(rule.sympy, sympy)
    for name, rule in RULES.items()
    if rule.sympy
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
    terms.sort(key=lambda term: (-term[0], not isinstance(term[1], Number), formula_text(term[1])))
    return signed_sum(terms)


def _product(formula: Symbolic) -> tuple[int, Expr]:
    """The sign and the size of a product, spelt as on paper: (1 - p), never -(p - 1)."""
    coefficient, rest = formula.as_coeff_Mul()
    sign = -1 if coefficient < 0 else 1
    powers = [factor.args if factor.is_Pow else (factor, sympy.S.One) for factor in sympy.Mul.make_args(rest)]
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
    return sign * (-1) ** len(turned), ratio_of(above, below)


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


def length(formula: Symbolic) -> int:
    """Roughly the number of names and numbers that a reader sees. A fraction within a denominator counts double."""
    if not formula.args:
        return 0 if formula == -1 else 1
    if _is_denominator(formula):
        return length(formula.base) * (2 if any(map(_is_denominator, formula.base.atoms(sympy.Pow))) else 1)
    return sum(map(length, formula.args))


def _is_denominator(formula: Symbolic) -> bool:
    return bool(formula.is_Pow and formula.exp.is_negative)


def tidy(formula: Symbolic, values: Mapping[str, float]) -> Symbolic:
    """The shortest of a few equal forms. Its factors are positive at `values` where they can be."""
    if not formula.free_symbols or not formula.has(sympy.Add) or length(formula) > 150:
        return formula
    forms = [within_budget(lambda: factored(sfield(formula)[1], values), CALLS // 4), formula]
    forms.append(within_budget(lambda: sympy.factor_terms(formula), CALLS // 4))
    return min((form for form in forms if form is not None), key=length)


def factored(fraction: Symbolic, values: Mapping[str, float]) -> Symbolic:
    """An element of a field of rational functions as a product, or None if it is too long to be worth factoring."""
    if len(fraction.numer) + len(fraction.denom) > _MOST_TERMS:
        return None
    parts = []
    for polynomial, side in ((fraction.numer, 1), (fraction.denom, -1)):
        coefficient, factors = polynomial.factor_list()
        parts.append(polynomial.ring.domain.to_sympy(coefficient) ** side)
        for factor, power in factors:
            sign = -1 if len(factor) > 1 and value_of(factor.as_expr(), values) < 0 else 1
            parts += [sign**power, _gathered((sign * factor).as_expr()) ** (power * side)]
    return sympy.Mul(*parts)


def _gathered(polynomial: Symbolic) -> Symbolic:
    """A sum with its commonest factor taken out, again and again: a*b + a*c + d becomes a*(b + c) + d."""
    terms = sympy.Add.make_args(polynomial)
    symbols = sorted(polynomial.free_symbols, key=str)
    sharing = [[term for term in terms if symbol in term.as_powers_dict()] for symbol in symbols]
    if not sharing or max(map(len, sharing)) < 2:
        return polynomial
    symbol, group = max(zip(symbols, sharing, strict=True), key=lambda pair: len(pair[1]))
    sign = -1 if all(term.as_coeff_Mul()[0] < 0 for term in group) else 1
    inside = _gathered(sympy.Add(*(sign * term / symbol for term in group)))
    return sympy.Mul(sign, symbol, inside) + _gathered(polynomial - sympy.Add(*group))


def coefficients(polynomial: Symbolic, x: int) -> list[Symbolic]:
    """Those of x^0, x^1 and so on, in a sparse polynomial. A variable is its position among the ring's generators."""
    return [polynomial.coeff_wrt(x, power) for power in range(max(polynomial.degree(x), 0) + 1)]


def eliminated(polynomial: Symbolic, x: int, leading: Symbolic, rest: Symbolic) -> Symbolic:
    """The numerator of the polynomial where leading * x + rest = 0."""
    *lower, result = coefficients(polynomial, x)
    for power, coefficient in enumerate(reversed(lower), 1):
        result = result * -rest + coefficient * leading**power
        if len(result) > _MOST_ELIMINATED:
            raise TooHard
    return result


def cheapest_linear(
    polynomials: Sequence[Symbolic], variables: Collection[int], usable: Callable[[Symbolic], bool] = bool
) -> tuple[Symbolic, int] | None:
    """The polynomial and the variable, linear in it, whose elimination keeps the others' degree lowest."""

    def degree(polynomial: Symbolic) -> int:
        return max((sum(powers[x] for x in variables) for powers in polynomial), default=0)

    choices = [
        (polynomial, x)
        for polynomial in polynomials
        for x in variables
        if polynomial.degree(x) == 1 and usable(polynomial.coeff_wrt(x, 1))
    ]
    return min(
        choices, key=lambda pair: (degree(pair[0]), degree(pair[0].coeff_wrt(pair[1], 1)), len(pair[0])), default=None
    )
