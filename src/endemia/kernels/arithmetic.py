"""Code for the value of each node of a graph, with exp, log, sin and cos for all lanes at once.

For those, LLVM would call the C library once for each lane. Here each reduces its argument exactly (Cody and Waite
1980) and sums a Taylor series, which needs a term or two more than a fitted polynomial but no table of coefficients.
They are within about two units in the last place.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence

from endemia.ir.graph import Node, in_order, node
from endemia.kernels.jit import Builder, Memory, Real, Variable
from endemia.kernels.problem import ORDER

# Each constant is a sum whose early parts are so short that their products with a whole number are exact.
_LOG_2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_QUARTER_TURN = tuple(
    map(float.fromhex, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2ep-69", "0x1.b839a252049c1p-104"))
)
_WIDEST_ANGLE = 1.6e6  # 2^20 quarter turns
_TINY = 2.0**-1022
_ONE_A_UNIT = 2.0**52  # added to a small whole number, it puts that number in the lowest bits


def emit_values(code: Builder, outputs: Iterable[Node], values: dict[Node, Real]) -> None:
    """Add the outputs, and all they need, to `values`, which must hold the inputs."""
    for part in in_order(outputs, known=values):
        args = [values[arg] for arg in part.args]
        if part.op == "constant":
            values[part] = code.real(part.value)
        elif part.table and part.op == "segment":
            values[part] = _segment(args[0], part.table)
        elif part.table:
            values[part] = code.table(part.table).pick(args[0])
        elif code.lanes > 1 and part.op in _ACROSS_LANES:
            values[part] = _ACROSS_LANES[part.op](args[0])
        elif code.lanes > 1 and part.op in ("sin", "cos"):
            if part not in values:
                values[node("sin", *part.args)], values[node("cos", *part.args)] = _sin_and_cos(args[0])
        else:
            values[part] = _RULES[part.op](*args) if part.op in _RULES else args[0].apply(part.op, *args[1:])


def _segment(u: Real, knots: tuple[float, ...]) -> Real:
    """A binary search without branches."""
    bits = len(knots).bit_length()
    table, position = u.code.table((-math.inf, *knots, *[math.nan] * (2**bits - len(knots)))), u.code.zero
    for bit in reversed(range(bits)):
        further = position + 2**bit
        position = (table.pick(further) <= u).choose(further, position)
    return position


def polynomial(row: Memory | Sequence[float], x: Real, first: int = 0, last: int = ORDER) -> Real:
    """The sum of row[k] x^(k - first), by Horner's rule. Even and odd terms run side by side, which halves the wait."""
    square, halves = x * x, []
    for parity in (first, first + 1):
        total = x.code.zero
        for k in reversed(range(parity, last + 1 if isinstance(row, Memory) else len(row), 2)):
            total = total * square + row[k]
        halves.append(total)
    return halves[0] + x * halves[1]


def _on_bits(x: Real, *steps: tuple[str, int]) -> Real:
    code, kind = x.code, x.code.shaped("i64")
    bits = code.emit(f"bitcast {x} to {kind}")
    for instruction, operand in steps:
        bits = code.emit(f"{instruction} {kind} {bits}, {operand if code.lanes == 1 else f'splat (i64 {operand})'}")
    return code.result(f"bitcast {kind} {bits} to {x.kind}")


def _reduced(x: Real, unit: Sequence[float]) -> tuple[Real, Real]:
    """The nearest whole number of units, and what is left."""
    k = (x * (1 / sum(unit)) + 0.5).apply("floor")
    for part in unit:
        x = x - k * part
    return k, x


def _exponential(x: Real) -> tuple[Real, Real, Real]:
    """exp(x); then 2^k and exp(r) - 1, where x = k log 2 + r."""
    k, r = _reduced(x.at_least(-746.0).at_most(710.0), _LOG_2)
    rest = r + r * r * polynomial([1 / math.factorial(n) for n in range(2, 14)], r)
    # In two factors, since 2^k can be out of range where the result is not.
    half = (k * 0.5).apply("floor")
    first, second = (_on_bits(power + (_ONE_A_UNIT + 1023), ("shl", 52)) for power in (half, k - half))
    return (rest + 1) * first * second, first * second, rest


def _expm1(x: Real) -> Real:
    whole, scale, rest = _exponential(x)
    return (x > 40).choose(whole, scale * rest + (scale - 1))


def _log(x: Real) -> Real:
    is_subnormal = x < _TINY
    normal = is_subnormal.choose(x * 2.0**54, x)
    exponent = _on_bits(normal, ("lshr", 52), ("or", 0x433 << 52)) - (_ONE_A_UNIT + 1023)
    mantissa = _on_bits(normal, ("and", 2**52 - 1), ("or", 1023 << 52))
    is_high = mantissa > math.sqrt(2)
    k = exponent + is_high.choose(1, 0) - is_subnormal.choose(54, 0)
    f = is_high.choose(mantissa * 0.5, mantissa) - 1
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    s = f / (f + 2)
    tail = s * s * polynomial([2 / n for n in range(3, 23, 2)], s * s)
    found = k * _LOG_2[0] + (f + (k * _LOG_2[1] - s * (f - tail)))
    return (x > 0).choose((x < math.inf).choose(found, x), x.equals(0).choose(-math.inf, math.nan))


def _sin_and_cos(x: Real) -> tuple[Real, Real]:
    k, r = _reduced(x, _QUARTER_TURN)
    square = r * r
    odd = r - r * square * polynomial([(-1) ** n / math.factorial(2 * n + 3) for n in range(8)], square)
    even = 1 - square * polynomial([(-1) ** n / math.factorial(2 * n + 2) for n in range(8)], square)
    quarter = k - (k * 0.25).apply("floor") * 4
    is_swapped = abs(quarter - 2).equals(1)
    sine, cosine = is_swapped.choose(even, odd), is_swapped.choose(odd, even)
    found = {
        "sin": Variable((quarter > 1.5).choose(-sine, sine)),
        "cos": Variable((abs(quarter - 1.5) < 1).choose(-cosine, cosine)),
    }
    with x.code.when(is_wide := abs(x) > _WIDEST_ANGLE):
        for name, result in found.items():
            result.value = is_wide.choose(x.apply(name), result.value)
    return found["sin"].value, found["cos"].value


_RULES: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    # LLVM has no intrinsic for it, so it comes from the C library that Python has already loaded.
    "expm1": lambda u: Real(u.code, "double", u.code.call("expm1", "double", u)),
    "above": lambda gap: (gap > 0).choose(1, 0),
    "kink": lambda gap: (gap > 0).choose(1, 0),
    "at_least": lambda gap: (gap >= 0).choose(1, 0),
    "select": lambda condition, then, otherwise: condition.differs(0).choose(then, otherwise),
}
_ACROSS_LANES: dict[str, Callable[[Real], Real]] = {"exp": lambda x: _exponential(x)[0], "expm1": _expm1, "log": _log}
