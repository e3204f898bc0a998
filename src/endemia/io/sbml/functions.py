"""The functions of MathML, in terms of the few that the model language has."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

from endemia.io.sbml.refusals import invalid, unsupported
from endemia.ir.expression import Call, Expr, Number, Operation, apply

ZERO, ONE = Number(0), Number(1)
RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_CHAINS = {"plus": ("+", ZERO), "times": ("*", ONE), "and": ("and", ONE), "or": ("or", ZERO)}
_LONGEST_CHAIN = 40


def call(function: str, *args: Expr) -> Expr:
    return Call(function, args)


def times(left: Expr, right: Expr) -> Expr:
    return right if left == ONE else left if right == ONE else left * right


def over(above: Expr, below: Expr) -> Expr:
    return above if below == ONE else above / below


def without(product: Expr, factor: Expr) -> Expr | None:
    """The product divided by one of its own factors; None if it does not have that one."""
    match product:
        case _ if product == factor:
            return ONE
        case Operation("*", (left, right)):
            if (rest := without(left, factor)) is not None:
                return times(rest, right)
            if (rest := without(right, factor)) is not None:
                return times(left, rest)
        case Operation("/", (above, below)) if (rest := without(above, factor)) is not None:
            return rest / below
    return None


def _minus(left: Expr, right: Expr | None = None) -> Expr:
    match right:
        case None:
            return -left
        case Operation("*", (period, Call("floor", (ratio,)))) if ratio == left / period:
            return call("mod", left, period)
    return left - right


def _quotient(above: Expr, below: Expr) -> Expr:
    """Rounded towards zero."""
    return call("if", above / below < 0, -call("floor", -above / below), call("floor", above / below))


def _tanh(x: Expr) -> Expr:
    # Capped where it is 1 to the last digit, so that a sharp switch cannot overflow.
    return 1 - 2 / (1 + call("exp", call("min", 2 * x, Number(80))))


_RULES: dict[str, tuple[tuple[int, ...], Callable[..., Expr]]] = {
    "minus": ((1, 2), _minus),
    "divide": ((2,), over),
    "power": ((2,), lambda base, power: base**power),
    "root": ((2,), lambda degree, x: call("sqrt", x) if degree == Number(2) else x ** (1 / degree)),
    "not": ((1,), lambda x: apply("not", x)),
    "implies": ((2,), lambda a, b: apply("or", apply("not", a), b)),
    "ln": ((1,), lambda x: call("log", x)),
    "log": ((2,), lambda base, x: call("log", x) / call("log", base)),
    "ceiling": ((1,), lambda x: -call("floor", -x)),
    "quotient": ((2,), _quotient),
    "rem": ((2,), lambda a, b: a - b * _quotient(a, b)),
    "tan": ((1,), lambda x: call("sin", x) / call("cos", x)),
    "cot": ((1,), lambda x: call("cos", x) / call("sin", x)),
    "sec": ((1,), lambda x: 1 / call("cos", x)),
    "csc": ((1,), lambda x: 1 / call("sin", x)),
    "sinh": ((1,), lambda x: (call("exp", x) - call("exp", -x)) / 2),
    "cosh": ((1,), lambda x: (call("exp", x) + call("exp", -x)) / 2),
    "tanh": ((1,), _tanh),
}
_SAME = {"abs": 1, "exp": 1, "sqrt": 1, "sin": 1, "cos": 1, "floor": 1, "delay": 2}


def applied(function: str, args: Sequence[Expr], place: str) -> Expr:
    if function in _CHAINS:
        return _chained(*_CHAINS[function], args)
    if function in RELATIONS:
        return _chained("and", ONE, [apply(RELATIONS[function], *pair) for pair in pairwise(args)])
    if function == "xor":
        return reduce(lambda a, b: apply("!=", apply("not", a), apply("not", b)), args or [ZERO])
    if function == "piecewise" and args:
        # Where no piece applies the value is undefined, and a run that gets there must stop.
        found = args[-1] if len(args) % 2 else ONE / ZERO
        for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
            found = call("if", condition, value, found)
        return found
    if function in ("min", "max") and args:
        return call(function, *args) if len(args) > 1 else args[0]
    if _SAME.get(function) == len(args):
        return call(function, *args)
    if function in _RULES and len(args) in _RULES[function][0]:
        return _RULES[function][1](*args)
    if function in (*_RULES, *_SAME, "piecewise", "min", "max"):
        raise invalid(f"{function} has {len(args)} arguments in {place}")
    raise unsupported(f"the function {function}, in {place}", "Write it with arithmetic, exp, log, sin and cos.")


def repeats_arguments(function: str | None) -> bool:
    """Nested, these grow exponentially."""
    return function in ("quotient", "rem", "tan", "cot", "sinh", "cosh", *RELATIONS)


def _chained(operator: str, empty: Expr, args: Sequence[Expr]) -> Expr:
    if len(args) > _LONGEST_CHAIN:  # in halves, to stay within the depth that a formula may have
        args = [_chained(operator, empty, half) for half in (args[: len(args) // 2], args[len(args) // 2 :])]
    return reduce(times if operator == "*" else lambda a, b: apply(operator, a, b), args or [empty])
