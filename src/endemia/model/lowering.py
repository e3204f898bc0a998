"""Lowering: formulas to graphs, and definitions in the order in which they can be lowered."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from graphlib import TopologicalSorter

import numpy as np

from endemia.errors import clash
from endemia.ir.expression import Call, Expr, Labelled, Name, Number, Operation, Quantity, Text, walk
from endemia.ir.graph import ONE, TIME, ZERO, Node, constant, earlier, in_order, larger, node, select, smaller
from endemia.ir.interpreter import evaluate
from endemia.model.declarations import Declarations, reused, times_of
from endemia.model.statements import Definition, Series
from endemia.units import DAYS_IN

BUILT_IN_NAMES = {"t": TIME, "pi": constant(math.pi)}


def lower(
    expr: Expr,
    scope: Mapping[str, Node],
    model: Declarations,
    known: Mapping[Expr, Node] | None = None,
    delay: Callable[[Node, Node], Node] = earlier,
) -> Node:
    """The graph of a checked formula. `known` gives the graphs of calls that only the caller understands.

    By default a delay shifts only the time, as is right at a steady state.
    """
    time_unit, time = model.time_unit, scope.get("t", TIME)

    def visit(part: Expr) -> Node:
        match part:
            case Number(value):
                return constant(value)
            case Name(name):
                return scope[name] if name in scope else BUILT_IN_NAMES[name]
            case Quantity(unit, (amount,)) if time_unit:
                ratio = DAYS_IN[unit] / DAYS_IN[time_unit]
                return visit(amount) * ratio.numerator / ratio.denominator
            case _ if known and part in known:
                return known[part]
            case Labelled(_, (term,)):
                return visit(term)
            case Call("series"):
                return _interpolated(model, part, time, is_derivative=False)
            case Call("slope", (Call() as series,)):
                return _interpolated(model, series, time, is_derivative=True)
            case Call("eigenvalue", entries):
                return _eigenvalue(part, [visit(entry) for entry in entries])
            case Call("delay", (delayed, lag)):
                return delay(visit(delayed), visit(lag))
            case Operation(head, args) | Call(head, args):
                operands = map(visit, args)
                return _RULES[head](*operands) if head in _RULES else node(head, *operands)
        raise AssertionError(part)

    return visit(expr)


def _difference(u: Node, v: Node) -> Node:
    # The probability of infection 1 - exp(-x) would round to zero in a deep trough.
    if u is ONE and v.op == "exp":
        return -node("expm1", *v.args)
    return node("expm1", *u.args) if v is ONE and u.op == "exp" else u - v


def _equal(u: Node, v: Node) -> Node:
    return node("at_least", u - v) * node("at_least", v - u)


def _truth(condition: Node) -> Node:
    return select(condition, ONE, ZERO)


_RULES: dict[str, Callable[..., Node]] = {
    "+": Node.__add__,
    "-": _difference,
    "*": Node.__mul__,
    "/": lambda u, v: node("div", u, v) if v is ZERO else u / v,
    "^": Node.__pow__,
    "neg": Node.__neg__,
    ">": lambda u, v: node("above", u - v),
    "<": lambda u, v: node("above", v - u),
    ">=": lambda u, v: node("at_least", u - v),
    "<=": lambda u, v: node("at_least", v - u),
    "==": _equal,
    "!=": lambda u, v: ONE - _equal(u, v),
    "and": lambda u, v: select(u, _truth(v), ZERO),
    "or": lambda u, v: select(u, ONE, _truth(v)),
    "not": lambda u: select(u, ZERO, ONE),
    "if": select,
    "min": lambda *args: reduce(smaller, args),
    "max": lambda *args: reduce(larger, args),
    "abs": lambda u: select(node("kink", u), u, -u),
    "mod": lambda u, v: u - v * node("floor", u / v),
}


def _interpolated(model: Declarations, call: Call, time: Node, is_derivative: bool) -> Node:
    series = next(series for series in model.series if series.key == Series.key_of(call))
    times = times_of(model, series, call.span)
    segment = node("segment", time, table=times)

    def entry(values: Sequence[float]) -> Node:
        return node("entry", segment, table=(values[0], *values))

    if Text("step") in call.args[2:]:
        return ZERO if is_derivative else entry(series.values)
    gradients = (np.diff(series.values) / np.diff(times)).tolist()
    rise = entry([*gradients, gradients[-1]])
    return rise if is_derivative else entry(series.values) + rise * (time - entry(times))


def _eigenvalue(call: Call, entries: Sequence[Node]) -> Node:
    if varied := [part.name for part in in_order(entries) if part.name]:
        hint = "Vary a factor outside the matrix, or set each value in turn with --set."
        raise clash("eigenvalue()", f"varying or estimating {varied[0]}, on which it depends", hint, call.span)
    matrix = np.array(evaluate(entries, {})).reshape(math.isqrt(len(entries)), -1)
    return constant(np.abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else math.nan)


def needs_of(definitions: Sequence[Definition]) -> dict[str, list[str]]:
    """The names that each uses. A series uses the time."""

    def needs(formula: Expr) -> list[str]:
        parts = [] if isinstance(formula, Number) else walk(formula)
        used = (one for one in parts if isinstance(one, Name) or (isinstance(one, Call) and one.head == "series"))
        return [one.name if isinstance(one, Name) else "t" for one in used]

    parts = tuple(definitions)
    return reused("needs", [parts], lambda: {part.name: needs(part.formula) for part in parts})


def dependency_order(*definitions: Sequence[Definition]) -> list[Definition]:
    by_name = {part.name: part for some in definitions for part in some}
    needs = {name: used for some in definitions for name, used in needs_of(some).items()}
    dependencies = {name: [one for one in used if needs.get(one)] for name, used in needs.items() if used}
    plain = [part for name, part in by_name.items() if not needs[name]]
    return plain + [by_name[name] for name in TopologicalSorter(dependencies).static_order()]


def reachable(names: Iterable[str], links: Mapping[str, Sequence[str]]) -> set[str]:
    pending = list(names)
    found = set(pending)
    while pending:
        new = set(links.get(pending.pop(), ())) - found
        found |= new
        pending += new
    return found
