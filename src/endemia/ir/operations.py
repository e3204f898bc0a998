"""The primitive operations of a graph: one table of rules for their values, derivatives, bounds and SymPy forms.

A new operation is a row of `RULES`. `model/lowering.py` emits it, and `kernels/` has its machine code.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from endemia.ir.graph import ONE, TIME, ZERO, Node, constant, in_order, larger, node, select, smaller
from endemia.ir.symbolic_budget import TooHard

Interval: TypeAlias = tuple[Node, Node]


@dataclass(frozen=True)
class Rule:
    """`derivative` and `bounds` build graphs. Each takes the operation's own node first, called w in the table."""

    value: Callable[..., Any]  # of NumPy numbers or arrays, after the node's table if it has one
    # Of the arguments and then their tangents, in which it is linear. None if the value is piecewise constant.
    derivative: Callable[..., Node] | None
    bounds: Callable[..., Interval]  # of an interval for each argument
    # SymPy's name for it, or a function of the module and the arguments, so that nothing here imports SymPy.
    sympy: str | Callable[..., Any] | None = None
    mpmath: str | None = None  # its name there. Where either is None, `value` serves


def _power_derivative(w: Node, u: Node, v: Node, du: Node, dv: Node) -> Node:
    # 0^v does not change with v, though its logarithm is infinite.
    by_exponent = select(node("above", u), w * node("log", u), ZERO)
    return v * node("pow", u, v - 1) * du + by_exponent * dv


def _hull(*values: Node) -> Interval:
    distinct = list(dict.fromkeys(values))
    return reduce(smaller, distinct), reduce(larger, distinct)


def _either(condition: Node, then: Interval, otherwise: Interval) -> Interval:
    return select(condition, then[0], otherwise[0]), select(condition, then[1], otherwise[1])


def _excludes_zero(u: Interval) -> Node:
    return node("above", u[0]) + node("above", -u[1])


def _rising(w: Node, u: Interval) -> Interval:
    return node(w.op, u[0], table=w.table), node(w.op, u[1], table=w.table)


def _rising_from_zero(w: Node, u: Interval) -> Interval:
    return _rising(w, (larger(u[0], ZERO), larger(u[1], ZERO)))


def _quotient_bounds(w: Node, u: Interval, v: Interval) -> Interval:
    anything = constant(-math.inf), constant(math.inf)
    return _either(ONE if v[0] is v[1] else _excludes_zero(v), _hull(*(a / b for a in u for b in v)), anything)


def _power_bounds(w: Node, u: Interval, v: Interval) -> Interval:
    """The exponent is constant, since one that varies is lowered to exp and log."""
    return _hull(*(node("pow", larger(end, ZERO), v[0]) for end in u))


def _sinusoid_bounds(w: Node, u: Interval) -> Interval:
    middle, reach = node(w.op, (u[0] + u[1]) * 0.5), (u[1] - u[0]) * 0.5
    return larger(middle - reach, -ONE), smaller(middle + reach, ONE)


def _entry_bounds(w: Node, u: Interval) -> Interval:
    whole = constant(min(w.table)), constant(max(w.table))
    return _either(node("above", u[1] - u[0] - 1), whole, _hull(*_rising(w, u)))


def _select_bounds(w: Node, condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    unsure = _either(larger(condition[1], -condition[0]), _hull(*then, *otherwise), otherwise)
    return _either(_excludes_zero(condition), then, unsure)


def _sympy_power(sympy: Any, base: Any, exponent: Any) -> Any:
    if exponent.is_number and abs(exponent) > 1000:
        raise TooHard
    return base**exponent


def _sympy_select(sympy: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    is_indicator = isinstance(condition, sympy.Piecewise) and [pair.expr for pair in condition.args] == [1, 0]
    test = condition.args[0].cond if is_indicator else sympy.Ne(condition, 0)
    return sympy.Piecewise((then, test), (otherwise, True))


def _switch(holds: Callable[[Any, int], Any], relation: str) -> Rule:
    def indicator(sympy: Any, gap: Any) -> Any:
        if gap.is_finite is False:
            return sympy.nan
        return sympy.Piecewise((1, getattr(sympy, relation)(gap, 0)), (0, True))

    return Rule(lambda gap: 1.0 * holds(gap, 0), None, _rising, indicator)


RULES: dict[str, Rule] = {
    "add": Rule(operator.add, lambda w, u, v, du, dv: du + dv, lambda w, u, v: (u[0] + v[0], u[1] + v[1])),
    "sub": Rule(operator.sub, lambda w, u, v, du, dv: du - dv, lambda w, u, v: (u[0] - v[1], u[1] - v[0])),
    "neg": Rule(operator.neg, lambda w, u, du: -du, lambda w, u: (-u[1], -u[0])),
    "mul": Rule(
        operator.mul, lambda w, u, v, du, dv: du * v + u * dv, lambda w, u, v: _hull(*(a * b for a in u for b in v))
    ),
    "div": Rule(np.divide, lambda w, u, v, du, dv: (du - w * dv) / v, _quotient_bounds, lambda _, u, v: u / v, "fdiv"),
    "pow": Rule(np.power, _power_derivative, _power_bounds, _sympy_power, "power"),
    "exp": Rule(np.exp, lambda w, u, du: w * du, _rising, "exp", "exp"),
    "expm1": Rule(np.expm1, lambda w, u, du: node("exp", u) * du, _rising, lambda sympy, u: sympy.exp(u) - 1, "expm1"),
    "log": Rule(np.log, lambda w, u, du: du / u, _rising_from_zero, "log", "log"),
    "sqrt": Rule(np.sqrt, lambda w, u, du: du / (w * 2), _rising_from_zero, "sqrt", "sqrt"),
    "sin": Rule(np.sin, lambda w, u, du: node("cos", u) * du, _sinusoid_bounds, "sin", "sin"),
    "cos": Rule(np.cos, lambda w, u, du: -(node("sin", u) * du), _sinusoid_bounds, "cos", "cos"),
    "floor": Rule(np.floor, None, _rising, "floor", "floor"),
    "above": _switch(operator.gt, "Gt"),
    "at_least": _switch(operator.ge, "Ge"),
    "kink": _switch(operator.gt, "Gt"),  # `above`, where both branches agree at the boundary (min, max)
    "select": Rule(
        lambda condition, then, otherwise: np.where(condition != 0, then, otherwise),
        lambda w, condition, u, v, _, du, dv: select(condition, du, dv),
        _select_bounds,
        _sympy_select,
    ),
    # How many entries of the table are at most the argument; and the entry at that position.
    "segment": Rule(lambda table, u: np.searchsorted(table, u, "right") * 1.0, None, _rising),
    "entry": Rule(lambda table, u: table[u.astype(int)], None, _entry_bounds),
}
PIECEWISE_CONSTANT = tuple(name for name, rule in RULES.items() if rule.derivative is None)


def switches_in(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that jump as a run goes on."""
    return [part for part in in_order(outputs) if part.op in PIECEWISE_CONSTANT and part.op != "entry" and part.varies]


def bounds_until(outputs: Sequence[Node], until: Node) -> list[Interval]:
    """By interval arithmetic, the least and the most that each can be from now until then, with the states held still.

    The bounds are sure, but may be loose: they close in as the stretch shortens.
    """
    found: dict[Node, Interval] = {TIME: (TIME, until)}
    for part in in_order(outputs, known=found):
        found[part] = RULES[part.op].bounds(part, *(found[arg] for arg in part.args)) if part.has_time else (part, part)
    return [found[output] for output in outputs]
