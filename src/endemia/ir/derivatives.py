"""Exact derivatives of graphs, by the forward chain rule."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from endemia.ir.graph import ONE, PIECEWISE_CONSTANT, ZERO, Node, in_order, node, select


def tangents(outputs: Sequence[Node], direction: Mapping[Node, Node]) -> tuple[Node, ...]:
    """How fast each output changes when each node in `direction` changes at the given rate."""
    rates = dict(direction)
    for part in in_order(outputs, known=rates):
        arg_rates = [rates[arg] for arg in part.args]
        still = part.op in PIECEWISE_CONSTANT or all(rate is ZERO for rate in arg_rates)
        rates[part] = ZERO if still else _chain(part, arg_rates)
    return tuple(rates[output] for output in outputs)


def jacobian(outputs: Sequence[Node], inputs: Sequence[Node]) -> tuple[Node, ...]:
    """Row by row, a row for each output."""
    return _jacobian(tuple(outputs), tuple(inputs))


@lru_cache(maxsize=16)
def _jacobian(outputs: tuple[Node, ...], inputs: tuple[Node, ...]) -> tuple[Node, ...]:
    found = [ZERO] * (len(outputs) * len(inputs))
    for row, slopes in enumerate(gradients(outputs, inputs)):
        for column, slope in slopes.items():
            found[row * len(inputs) + column] = slope
    return tuple(found)


def gradients(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[dict[int, Node]]:
    """For each output, its slope in those inputs on which it depends, by their positions."""
    slopes: dict[Node, dict[int, Node]] = {variable: {at: ONE} for at, variable in enumerate(inputs)}
    for part in in_order(outputs, known=slopes):
        of_args = [] if part.op in PIECEWISE_CONSTANT else [slopes[arg] for arg in part.args]
        if part.op == "add" and of_args[0].keys().isdisjoint(of_args[1]):
            slopes[part] = of_args[0] | of_args[1]
            continue
        if part.op == "mul" and not (of_args[0] and of_args[1]):
            u, v = part.args
            slopes[part] = {at: du * v for at, du in of_args[0].items()} | {at: u * dv for at, dv in of_args[1].items()}
            continue
        found = {at: _chain(part, [own.get(at, ZERO) for own in of_args]) for at in set().union(*of_args)}
        slopes[part] = {at: slope for at, slope in found.items() if slope is not ZERO}
    return [slopes[output] for output in outputs]


def _chain(result: Node, rates: list[Node]) -> Node:
    u, v, du, dv = result.args[0], result.args[-1], rates[0], rates[-1]
    match result.op:
        case "add":
            return du + dv
        case "sub":
            return du - dv
        case "neg":
            return -du
        case "mul":
            return du * v + u * dv
        case "div":
            return (du - result * dv) / v
        case "pow":
            # 0^v does not change with v, though its logarithm is infinite.
            by_exponent = select(node("above", u), result * node("log", u), ZERO)
            return v * node("pow", u, v - 1) * du + by_exponent * dv
        case "exp":
            return result * du
        case "expm1":
            return node("exp", u) * du
        case "log":
            return du / u
        case "sqrt":
            return du / (result * 2)
        case "sin":
            return node("cos", u) * du
        case "cos":
            return -(node("sin", u) * du)
        case "select":
            return select(u, rates[1], rates[2])
    raise AssertionError(result.op)
