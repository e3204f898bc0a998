"""MathML to our formulas, with the file's own functions written out; and our formulas to MathML."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import islice, pairwise
from typing import Any, TypeGuard

from endemia.io.sbml.documents import invalid, libsbml, not_in_sbml, too_large, unsupported
from endemia.ir.expression import (
    Call,
    Expr,
    Labelled,
    Name,
    Number,
    Operation,
    Quantity,
    apply,
    as_expr,
    rewrite,
    substitute,
    walk,
)
from endemia.model.system import System
from endemia.units import DAYS_IN

TIME, START, PI = Name("#time"), Name("#start"), Name("#pi")  # no id can be spelt so
_MOST_PARTS = 400_000
ZERO, ONE = Number(0), Number(1)
_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_CHAINS = {"plus": ("+", ZERO), "times": ("*", ONE), "and": ("and", ONE), "or": ("or", ZERO)}
# These repeat their arguments when they are written out, so nested they grow exponentially.
_REPEATING = ("quotient", "rem", "tan", "cot", "sinh", "cosh", *_RELATIONS)
_LONGEST_CHAIN = 40
_TAGS = {"+": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide", "^": "power", "log": "ln"}
_TAGS |= {"sqrt": "root"} | {sign: tag for tag, sign in _RELATIONS.items()}
_TAGS |= {name: name for name in ("and", "or", "not", "abs", "exp", "sin", "cos", "floor", "min", "max")}
_LOGICAL = ("and", "or", "not")
_SYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'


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


class MathReader:
    def __init__(self, model: Any) -> None:
        lib = self._lib = libsbml()
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._model, self._parts = model, 0
        self._bodies: dict[str, Expr | None] = {}  # None while it is being read
        self.derivatives: dict[str, str] = {}  # a name for the rate of change of each id that is in a rateOf
        self._constants = {
            lib.AST_NAME_TIME: TIME,
            lib.AST_CONSTANT_PI: PI,
            lib.AST_CONSTANT_E: Number(math.e),
            lib.AST_CONSTANT_TRUE: Number(1),
            lib.AST_CONSTANT_FALSE: Number(0),
            lib.AST_NAME_AVOGADRO: Number(6.02214179e23),
        }
        # The text inside a csymbol is the writer's own choice, so only the type says what it is.
        self._by_type = {lib.AST_POWER: "power", lib.AST_FUNCTION_POWER: "power", lib.AST_FUNCTION_DELAY: "delay"}

    def read(self, owner: Any, place: str, local: Mapping[str, Expr] | None = None) -> Expr:
        """The formula of a rule, a kinetic law or the like. `local` stands in for some of its names."""
        if owner is None or not owner.isSetMath():
            raise invalid(f"{place} has no formula")
        formula = substitute(self.counted(self._visit(owner.getMath(), place)), dict(local or {}))
        return rewrite(formula, lambda part: self._derivative(part, place))

    def counted(self, formula: Expr) -> Expr:
        """Functions of functions can double a formula at each level."""
        self._parts += sum(1 for _ in islice(walk(formula), _MOST_PARTS + 1))
        if self._parts > _MOST_PARTS:
            raise too_large(f"written out, its formulas have more than {_MOST_PARTS:,} parts")
        return formula

    def _visit(self, node: Any, place: str) -> Expr:
        kind = node.getType()
        if kind in self._constants:
            return self._constants[kind]
        if kind == self._lib.AST_NAME:
            return Name(node.getName())
        if node.isNumber():
            return self._number(node, place)
        args = [self._visit(operand, place) for operand in self._operands(node)]
        if kind == self._lib.AST_FUNCTION_RATE_OF:
            return call("rateOf", *args)
        if kind == self._lib.AST_FUNCTION:
            return self.counted(self._written_out(node.getName(), args, place))
        found = applied(str(self._by_type.get(kind) or node.getName() or node.getOperatorName()), args, place)
        return self.counted(found) if node.getName() in _REPEATING else found

    def _number(self, node: Any, place: str) -> Expr:
        # libSBML would multiply by a power of ten, and turn 5.5e-5 into 5.5000000000000007e-5.
        is_split = node.getType() == self._lib.AST_REAL_E and "e" not in repr(node.getMantissa())
        is_split = is_split and math.isfinite(node.getMantissa())
        value = float(f"{node.getMantissa()!r}e{node.getExponent()}") if is_split else node.getValue()
        if not math.isfinite(value):
            raise unsupported(f"the number {value}, in {place}", "Give a finite number.")
        return as_expr(value)

    def _operands(self, node: Any) -> list[Any]:
        """libSBML nests a long sum or product to the left."""
        later: list[Any] = []
        is_chain = (kind := node.getType()) in (self._lib.AST_PLUS, self._lib.AST_TIMES)
        while True:
            children = [node.getChild(at) for at in range(node.getNumChildren())]
            if not (is_chain and children and children[0].getType() == kind):
                return children + later[::-1]
            node = children[0]
            later += children[:0:-1]

    def _derivative(self, part: Expr, place: str) -> Expr | None:
        match part:
            case Call("rateOf", (Name(symbol),)):
                name = f"{symbol}_slope"
                while self._model.getElementBySId(name) is not None:
                    name += "_"
                return Name(self.derivatives.setdefault(symbol, name))
            case Call("rateOf"):
                raise invalid(f"rateOf takes one id, in {place}")
        return None

    def _written_out(self, name: str, args: list[Expr], place: str) -> Expr:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise invalid(f"{place} uses the function '{name}', which is not defined")
        names = [function.getArgument(at).getName() for at in range(function.getNumArguments())]
        if len(names) != len(args):
            raise invalid(f"{place} gives the function '{name}' {len(args)} arguments, and it takes {len(names)}")
        # COPASI and others mark a derivative or a random draw only in an annotation, over a body that is a dummy.
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/symbols" in annotation and "/Derivative" in annotation:
            return call("rateOf", *args)
        if "sbml.org/annotations/distribution" in annotation:
            raise unsupported(f"the random function '{name}', in {place}", "Put a fixed value in its place.")
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self.counted(self._visit(function.getBody(), f"the function '{name}'"))
        if (body := self._bodies[name]) is None:
            raise invalid(f"the function '{name}' is defined by itself")
        return substitute(body, dict(zip(names, args, strict=True)))


def applied(function: str, args: Sequence[Expr], place: str) -> Expr:
    if function in _CHAINS:
        return _chained(*_CHAINS[function], args)
    if function in _RELATIONS:
        return _chained("and", ONE, [apply(_RELATIONS[function], *pair) for pair in pairwise(args)])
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
    if function in _RULES and len(args) in _RULES[function][0]:
        return _RULES[function][1](*args)
    if function in (*_RULES, "piecewise", "min", "max"):
        raise invalid(f"{function} has {len(args)} arguments in {place}")
    raise unsupported(f"the function {function}, in {place}", "Write it with arithmetic, exp, log, sin and cos.")


def _chained(operator: str, empty: Expr, args: Sequence[Expr]) -> Expr:
    if len(args) > _LONGEST_CHAIN:  # in halves, to stay within the depth that a formula may have
        args = [_chained(operator, empty, half) for half in (args[: len(args) // 2], args[len(args) // 2 :])]
    return reduce(times if operator == "*" else lambda a, b: apply(operator, a, b), args or [empty])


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
    "delay": ((2,), partial(call, "delay")),
    **{name: ((1,), partial(call, name)) for name in ("abs", "exp", "sqrt", "sin", "cos", "floor")},
}


class MathWriter:
    """SBML's clock starts at zero, so `t` is its time plus `start`."""

    def __init__(self, system: System, ids: Mapping[str, str], start: Expr) -> None:
        self._system, self._unit, self._ids, self._start = system, system.model.time_unit, ids, start

    def math(self, formula: Expr, is_condition: bool = False) -> str:
        body = self._truth(formula) if is_condition else self._number(formula)
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'

    def _truth(self, formula: Expr) -> str:
        if not _is_condition(formula):
            return self._truth(apply("!=", formula, 0))
        operands = map(self._truth if formula.head in _LOGICAL else self._number, formula.children)
        return f"<apply><{_TAGS[formula.head]}/>{''.join(operands)}</apply>"

    def _number(self, formula: Expr) -> str:
        match formula:
            case _ if _is_condition(formula):
                return self._number(call("if", formula, ONE, ZERO))
            case Number(value):
                return _literal(value)
            case Name(name) if name in self._ids:
                return f"<ci>{self._ids[name]}</ci>"
            case Name("t"):
                return self._number(TIME if self._start == ZERO else TIME + self._start)
            case Name(name):
                return _SYMBOL.format("time") if formula == TIME else "<pi/>" if name == "pi" else f"<ci>{name}</ci>"
            case Labelled(_, (term,)):
                return self._number(term)
            case Quantity(unit, (amount,)):
                ratio = DAYS_IN[unit] / DAYS_IN[str(self._unit)]
                return self._number(over(times(amount, Number(ratio.numerator)), Number(ratio.denominator)))
            case Call("if", (condition, then, otherwise)):
                piece = f"<piece>{self._number(then)}{self._truth(condition)}</piece>"
                return f"<piecewise>{piece}<otherwise>{self._number(otherwise)}</otherwise></piecewise>"
            case Call("mod", (value, period)):  # MathML's rem differs below zero
                return self._number(value - period * call("floor", value / period))
            case Call("eigenvalue"):
                return _literal(self._system.value_of(formula))
            case Call("delay", args):
                return f"<apply>{_SYMBOL.format('delay')}{''.join(map(self._number, args))}</apply>"
            case Operation(head, args) | Call(head, args) if head in _TAGS:
                return f"<apply><{_TAGS[head]}/>{''.join(map(self._number, args))}</apply>"
        raise not_in_sbml(f"{getattr(formula, 'head', 'this formula')}()")


def _is_condition(formula: Expr) -> TypeGuard[Operation]:
    return isinstance(formula, Operation) and formula.head in (*_LOGICAL, *_RELATIONS.values())


def _literal(value: float) -> str:
    mantissa, _, exponent = repr(float(value)).partition("e")
    if exponent:
        return f'<cn type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>'
    return f"<cn>{mantissa.removesuffix('.0')}</cn>"
