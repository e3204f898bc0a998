"""Every row of the table of rules, checked against the operation's own value."""

import numpy as np
import pytest
import sympy

from endemia.ir.computer_algebra import to_sympy
from endemia.ir.derivatives import jacobian, tangents
from endemia.ir.graph import ONE, TIME, ZERO, constant, node, parameter, replaced
from endemia.ir.interpreter import evaluate, precise
from endemia.ir.operations import RULES, bounds_until

U, V = TIME * 1.3 - 0.4, node("cos", TIME) + 1.5
ARGUMENTS = {
    **dict.fromkeys(("add", "sub", "mul", "div"), (U, V)),
    **dict.fromkeys(("log", "sqrt"), (V,)),
    "pow": (V, constant(0.7)),
    "select": (node("above", U), V, U),
    "entry": (node("floor", TIME),),
}
TABLES = {"segment": (0.0, 1.0, 2.5), "entry": (3.0, -1.0, 4.0, 0.5)}
TIMES = np.array([0.1, 0.7, 1.45, 2.9])  # none is at a jump


def applied(name):
    return node(name, *ARGUMENTS.get(name, (U,)), table=TABLES.get(name, ()))


def at(part, times):
    return evaluate([part], {TIME: times})[0] + 0 * times


@pytest.mark.parametrize("name", RULES)
def test_the_derivative_is_the_limit_of_differences(name):
    part = applied(name)
    difference = (at(part, TIMES + 1e-6) - at(part, TIMES - 1e-6)) / 2e-6
    for (derivative,) in (tangents([part], {TIME: ONE}), jacobian([part], [TIME])):
        assert at(derivative, TIMES) == pytest.approx(difference, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("name", [name for name, rule in RULES.items() if rule.derivative])
def test_the_derivative_is_linear_in_the_tangents(name):
    """So each partial derivative can be had from the rule alone."""
    part, rule = applied(name), RULES[name].derivative
    weights, units = (0.3, -1.7, 2.2)[: len(part.args)], np.eye(len(part.args))
    partials = [at(rule(part, *part.args, *(ONE if one else ZERO for one in unit)), TIMES) for unit in units]
    assert at(rule(part, *part.args, *map(constant, weights)), TIMES) == pytest.approx(np.dot(weights, partials))


@pytest.mark.parametrize("name", RULES)
def test_the_bounds_hold_every_value_and_close_in(name):
    part, until = applied(name), parameter("until")
    (bounds,) = bounds_until([part], until)
    for start in TIMES:
        for length in (1.0, 0.2, 1e-7):
            low, high = evaluate(bounds, {TIME: start, until: start + length})
            values = at(part, np.linspace(start, start + length, 50))
            assert low - 1e-12 <= values.min() <= values.max() <= high + 1e-12
        assert high - low < 1e-5


@pytest.mark.parametrize("name", RULES)
def test_sympy_and_mpmath_agree_with_numpy(name):
    part, digits = applied(name), precise(30)
    for time in TIMES:
        # A table can be read only at a number.
        (formula,) = to_sympy(replaced([part], {TIME: constant(time)}) if part.table else [part])
        assert float(formula.subs(sympy.Symbol("t"), time)) == pytest.approx(at(part, time), rel=1e-12)
        (value,) = evaluate([part], {TIME: digits["constant"](time)}, digits)
        assert float(value) == pytest.approx(at(part, time), rel=1e-12)
