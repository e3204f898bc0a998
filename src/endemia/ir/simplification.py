"""Short forms of SymPy expressions, as a person would write them."""

from collections.abc import Mapping

import sympy
from sympy.polys.fields import sfield

from endemia.ir.symbolic_budget import CALLS, within_budget
from endemia.ir.to_sympy import Symbolic, value_of

_MOST_TERMS = 40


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
