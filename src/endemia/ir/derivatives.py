"""Exact derivatives of graphs, in forward mode: tangents, gradients and Jacobians."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from endemia.ir.graph import ONE, ZERO, Node, in_order
from endemia.ir.operations import PIECEWISE_CONSTANT, RULES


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
    for row, gradient in enumerate(gradients(outputs, inputs)):
        for column, partial in gradient.items():
            found[row * len(inputs) + column] = partial
    return tuple(found)


def gradients(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[dict[int, Node]]:
    """For each output, its partial derivatives in those inputs on which it depends, by their positions."""
    of_node: dict[Node, dict[int, Node]] = {variable: {at: ONE} for at, variable in enumerate(inputs)}
    for part in in_order(outputs, known=of_node):
        of_args = [] if part.op in PIECEWISE_CONSTANT else [of_node[arg] for arg in part.args]
        if part.op == "add" and of_args[0].keys().isdisjoint(of_args[1]):
            of_node[part] = of_args[0] | of_args[1]
            continue
        if part.op == "mul" and not (of_args[0] and of_args[1]):
            u, v = part.args
            of_node[part] = {at: du * v for at, du in of_args[0].items()} | {
                at: u * dv for at, dv in of_args[1].items()
            }
            continue
        found = {at: _chain(part, [own.get(at, ZERO) for own in of_args]) for at in set().union(*of_args)}
        of_node[part] = {at: partial for at, partial in found.items() if partial is not ZERO}
    return [of_node[output] for output in outputs]


def _chain(part: Node, tangents: list[Node]) -> Node:
    derivative = RULES[part.op].derivative
    assert derivative is not None
    return derivative(part, *part.args, *tangents)
