"""The value at which R0 = 1, as a formula. It is shown only if it gives the number that was found without it."""

import math
from collections.abc import Iterator

import sympy
from sympy.polys.fields import sfield

from endemia.analysis.reproduction_number import r0
from endemia.ir.computer_algebra import Symbolic, coefficients, factored, length, tidy, to_sympy, value_of
from endemia.ir.symbolic_budget import CALLS, within_budget
from endemia.numerics.tolerances import FORMULA_AGREES
from endemia.systems.families.family import ParameterDomain

_LONGEST = 80


def threshold_formula(domain: ParameterDomain, value: float) -> Symbolic:
    (name,) = domain.names
    model = domain.given.with_values(**{name: value})
    derivation, values, unknown = r0(model).derivation, model.values, sympy.Symbol(name)
    if derivation is None:
        return None
    setup = domain.system.setup(domain.free)
    followers = [name for name in model.parameter_names if name not in domain.free]
    follow = dict(zip(map(sympy.Symbol, followers), to_sympy([setup[name] for name in followers]), strict=True))

    def conditions() -> Iterator[Symbolic]:
        if (formula := derivation.formula) is not None:
            if isinstance(formula, sympy.Max):
                formula = max(formula.args, key=lambda part: value_of(part, values))
            yield (formula.base if formula.is_Pow and 0 < formula.exp < 1 else formula) - 1
        if len(derivation.F) <= 6:
            yield (sympy.Matrix(derivation.V) - sympy.Matrix(derivation.F)).det(method="laplace")

    def solve() -> Symbolic:
        for condition in conditions():
            for formula in _solutions(condition.xreplace(follow), unknown, values):
                agrees = math.isclose(value_of(formula, values), value, rel_tol=FORMULA_AGREES)
                if agrees and length(formula) <= _LONGEST:
                    return formula
        return None

    return within_budget(solve, 2 * CALLS)


def _solutions(condition: Symbolic, unknown: Symbolic, values: dict[str, float]) -> Iterator[Symbolic]:
    """Where the condition is linear or quadratic in the unknown, or in one exponential of it."""
    waves = [part for part in condition.atoms(sympy.exp) if part.has(unknown)]
    stand_in = sympy.Symbol("#wave") if len(waves) == 1 else unknown
    field, fraction = sfield(condition.xreplace({waves[0]: stand_in}) if len(waves) == 1 else condition)
    if [symbol for symbol in field.symbols if symbol.has(unknown, stand_in)] != [stand_in]:
        return
    for factor, _ in fraction.numer.factor_list()[1]:
        terms = coefficients(factor, field.symbols.index(stand_in))
        roots = []
        if len(terms) == 2:
            roots = [
                factored(field.new(-terms[0], terms[1]), values),
                1 - (factored(field.new(terms[0] + terms[1], terms[1]), values) or 1),
            ]
        elif len(terms) == 3:
            sign = 1 if value_of(terms[2].as_expr(), values) > 0 else -1
            c, b, a = (tidy((sign * term).as_expr(), values) for term in terms)
            roots = [(-b + side * sympy.sqrt(tidy(b**2 - 4 * a * c, values))) / (2 * a) for side in (1, -1)]
            roots = [sympy.sqrt(tidy(-c / a, values))] if b == 0 else roots
        for root in sorted((root for root in roots if root is not None), key=length):
            if stand_in is unknown:
                yield root
            elif not (rate := waves[0].exp / unknown).has(unknown):
                yield sympy.log(1 / root) / -rate if rate.could_extract_minus_sign() else sympy.log(root) / rate
