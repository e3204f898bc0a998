"""Code for the value of each node of a graph."""

import math
import operator
from collections.abc import Callable, Iterable

from endemia.ir.graph import Node, in_order, node
from endemia.kernels import elementary
from endemia.kernels.builder import Builder, Real


def _expm1(u: Real) -> Real:
    # LLVM has no intrinsic for it, so it comes from the C library that Python has already loaded.
    return Real(u.code, "double", u.code.call("expm1", "double", u))


def _segment(u: Real, knots: tuple[float, ...]) -> Real:
    """A binary search without branches."""
    bits = len(knots).bit_length()
    table, position = u.code.table((-math.inf, *knots, *[math.nan] * (2**bits - len(knots)))), u.code.zero
    for bit in reversed(range(bits)):
        further = position + 2**bit
        position = (table.pick(further) <= u).choose(further, position)
    return position


_RULES: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "expm1": _expm1,
    "above": lambda gap: (gap > 0).choose(1, 0),
    "kink": lambda gap: (gap > 0).choose(1, 0),
    "at_least": lambda gap: (gap >= 0).choose(1, 0),
    "select": lambda condition, then, otherwise: condition.differs(0).choose(then, otherwise),
}
_ACROSS_LANES = {"exp": elementary.exp, "expm1": elementary.expm1, "log": elementary.log}


def emit_values(code: Builder, outputs: Iterable[Node], values: dict[Node, Real]) -> None:
    """Add the outputs, and all they need, to `values`, which must hold the inputs."""
    for part in in_order(outputs, known=values):
        args = [values[arg] for arg in part.args]
        if part.op == "constant":
            values[part] = code.real(part.value)
        elif part.table:
            values[part] = (
                _segment(args[0], part.table) if part.op == "segment" else code.table(part.table).pick(args[0])
            )
        elif code.lanes > 1 and part.op in _ACROSS_LANES:
            values[part] = _ACROSS_LANES[part.op](args[0])
        elif code.lanes > 1 and part.op in ("sin", "cos"):
            if part not in values:
                values[node("sin", *part.args)], values[node("cos", *part.args)] = elementary.sin_and_cos(args[0])
        else:
            values[part] = _RULES[part.op](*args) if part.op in _RULES else args[0].apply(part.op, *args[1:])
