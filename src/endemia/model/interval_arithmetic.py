"""Graphs of the least and the most that a formula can be over a stretch of time, with the states held still."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import TypeAlias

from endemia.ir.graph import ONE, TIME, ZERO, Node, constant, in_order, larger, node, select, smaller

Interval: TypeAlias = tuple[Node, Node]

_RISING = ("exp", "expm1", "floor", "segment", "above", "at_least", "kink")


def bounds_until(outputs: Sequence[Node], until: Node) -> list[Interval]:
    """From now until then. They are sure, but may be loose: they close in as the stretch shortens."""
    found: dict[Node, Interval] = {TIME: (TIME, until)}
    for part in in_order(outputs, known=found):
        found[part] = _bounds(part, [found[arg] for arg in part.args]) if part.has_time else (part, part)
    return [found[output] for output in outputs]


def _hull(*values: Node) -> Interval:
    distinct = list(dict.fromkeys(values))
    return reduce(smaller, distinct), reduce(larger, distinct)


def _either(condition: Node, then: Interval, otherwise: Interval) -> Interval:
    return select(condition, then[0], otherwise[0]), select(condition, then[1], otherwise[1])


def _excludes_zero(low: Node, high: Node) -> Node:
    return node("above", low) + node("above", -high)


def _bounds(part: Node, args: list[Interval]) -> Interval:
    (a, b), (c, d) = args[0], args[-1]
    if part.op in _RISING:
        return node(part.op, a, table=part.table), node(part.op, b, table=part.table)
    match part.op:
        case "add":
            return a + c, b + d
        case "sub":
            return a - d, b - c
        case "neg":
            return -b, -a
        case "mul":
            return _hull(a * c, a * d, b * c, b * d)
        case "div":
            anything = constant(-math.inf), constant(math.inf)
            return _either(ONE if c is d else _excludes_zero(c, d), _hull(a / c, a / d, b / c, b / d), anything)
        case "log" | "sqrt":
            return node(part.op, larger(a, ZERO)), node(part.op, larger(b, ZERO))
        case "pow":
            return _hull(node("pow", larger(a, ZERO), c), node("pow", larger(b, ZERO), c))
        case "sin" | "cos":
            middle, reach = node(part.op, (a + b) * 0.5), (b - a) * 0.5
            return larger(middle - reach, -ONE), smaller(middle + reach, ONE)
        case "entry":
            near = _hull(*(node("entry", end, table=part.table) for end in (a, b)))
            return _either(node("above", b - a - 1), (constant(min(part.table)), constant(max(part.table))), near)
        case "select":
            unsure = _either(larger(b, -a), _hull(*args[1], c, d), (c, d))
            return _either(_excludes_zero(a, b), args[1], unsure)
    raise AssertionError(part.op)
