"""Formulas as the user wrote them, and as text in the model language.

These are not SymPy expressions: SymPy reorders and evaluates as it builds, which would lose the user's wording and
the place of each name, and would make every simulation wait for its import.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

from endemia.errors import Span

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# The least and the most arguments that each function takes.
FUNCTIONS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(("abs", "exp", "log", "sqrt", "sin", "cos", "floor"), (1, 1)),
    "mod": (2, 2),
    "min": (2, None),
    "max": (2, None),
    "if": (3, 3),
    "delay": (2, 2),
    "series": (2, None),
    "slope": (1, 1),
    "eigenvalue": (1, None),
}
_LOOSEST_FIRST = ("or",), ("and",), ("not",), COMPARISONS, ("+", "-"), ("*", "/"), ("neg",), ("^",)
_BINDING = {operator: level for level, operators in enumerate(_LOOSEST_FIRST, 1) for operator in operators}
ATOM = 9
_KINDS = "linear", "step"  # of a series, which are written without quotes


def _method(operator: str) -> Callable[[Expr, Operand], Expr]:
    return lambda self, other: apply(operator, self, other)


def _reflected(operator: str) -> Callable[[Expr, float], Expr]:
    return lambda self, other: apply(operator, other, self)


@dataclass(frozen=True)
class Expr:
    """A formula. Python's arithmetic and ordering operators build larger ones."""

    span: Span | None = field(default=None, compare=False, repr=False, kw_only=True)

    __add__, __radd__ = _method("+"), _reflected("+")
    __sub__, __rsub__ = _method("-"), _reflected("-")
    __mul__, __rmul__ = _method("*"), _reflected("*")
    __truediv__, __rtruediv__ = _method("/"), _reflected("/")
    __pow__, __rpow__ = _method("^"), _reflected("^")
    __lt__, __le__, __gt__, __ge__ = _method("<"), _method("<="), _method(">"), _method(">=")

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __bool__(self) -> bool:
        # Python's own min(), max() and `if` would otherwise pick a branch once, silently.
        raise TypeError('a formula has no truth value: use call("if", ...), call("min", ...) or call("max", ...)')

    @property
    def children(self) -> tuple[Expr, ...]:
        return ()

    def with_children(self, children: tuple[Expr, ...]) -> Expr:
        return self


Operand: TypeAlias = Expr | float


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Name(Expr):
    name: str


@dataclass(frozen=True)
class Text(Expr):
    """A quoted column or file name."""

    text: str


@dataclass(frozen=True)
class _Compound(Expr):
    head: str
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args

    def with_children(self, children: tuple[Expr, ...]) -> Expr:
        return type(self)(self.head, children, span=self.span)


class Operation(_Compound):
    """An operator: one of `+ - * / ^ neg and or not`, or a comparison."""


class Call(_Compound):
    """A function, by name."""


class Quantity(_Compound):
    """`8 days`: the head is the unit."""


class Items(_Compound):
    """`[250, 750]`: a value for each member of a group."""


class Summed(_Compound):
    """`sum(j in g: TERM)`: the head is what it runs over."""


class Labelled(_Compound):
    """`(TERM as NAME)`: the head is the name."""


def as_expr(value: Operand) -> Expr:
    if isinstance(value, Expr):
        return value
    return Operation("neg", (Number(-float(value)),)) if value < 0 else Number(float(value))


def apply(operator: str, *operands: Operand) -> Expr:
    return Operation(operator, tuple(map(as_expr, operands)))


def sum_of(terms: Iterable[Expr]) -> Expr:
    return reduce(Expr.__add__, list(terms) or [Number(0)])


def balanced_sum(terms: Sequence[Expr]) -> Expr:
    """In pairs, so that its depth grows only with the logarithm of their number."""
    half = len(terms) // 2
    return balanced_sum(terms[:half]) + balanced_sum(terms[half:]) if half else terms[0] if terms else Number(0)


def product_of(factors: Iterable[Expr]) -> Expr:
    return reduce(Expr.__mul__, list(factors) or [Number(1)])


def ratio_of(above: Sequence[Expr], below: Sequence[Expr]) -> Expr:
    return product_of(above) / product_of(below) if below else product_of(above)


def walk(expr: Expr) -> Iterator[Expr]:
    pending = [expr]
    while pending:
        part = pending.pop()
        yield part
        if isinstance(part, _Compound):
            pending += part.args[::-1]


def depth_of(expr: Expr, of_names: Mapping[str, int]) -> int:
    deepest, pending = 0, [(expr, 1)]
    while pending:
        part, depth = pending.pop()
        deepest = max(deepest, depth + (of_names.get(part.name, 1) - 1 if isinstance(part, Name) else 0))
        pending += [(child, depth + 1) for child in part.children]
    return deepest


def names_in(expr: Expr) -> list[Name]:
    return [part for part in walk(expr) if isinstance(part, Name)]


def calls_in(formulas: Iterable[Expr], function: str) -> list[Call]:
    return [part for formula in formulas for part in walk(formula) if isinstance(part, Call) and part.head == function]


def rewrite(expr: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace each outermost part for which `rule` has a replacement."""
    replacement = rule(expr)
    if replacement is not None:
        return replacement
    return expr.with_children(tuple(rewrite(child, rule) for child in expr.children))


def substitute(expr: Expr, by_name: dict[str, Expr]) -> Expr:
    return rewrite(expr, lambda part: by_name.get(part.name) if isinstance(part, Name) else None)


def signed_terms(expr: Expr, sign: int = 1) -> list[tuple[int, Expr]]:
    """The terms of a sum, each with +1 or -1."""
    match expr:
        case Operation("+", (left, right)):
            return signed_terms(left, sign) + signed_terms(right, sign)
        case Operation("-", (left, right)):
            return signed_terms(left, sign) + signed_terms(right, -sign)
        case Operation("neg", (inner,)):
            return signed_terms(inner, -sign)
    return [(sign, expr)]


def signed_sum(terms: Iterable[tuple[int, Expr]]) -> Expr:
    (sign, first), *rest = list(terms) or [(1, Number(0))]
    total = first if sign > 0 else -first
    for sign, term in rest:
        total = total + term if sign > 0 else total - term
    return total


def binding(expr: Expr) -> int:
    """How tightly a formula holds together: it needs brackets inside anything that binds tighter."""
    return _BINDING[expr.head] if isinstance(expr, Operation) else ATOM


def operand_bindings(operation: Operation) -> tuple[int, int]:
    """The binding that the left and the right operand need to go without brackets."""
    own = binding(operation)
    if operation.head == "^":
        return ATOM, _BINDING["neg"]
    return own + (operation.head in COMPARISONS), own + 1


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def formula_text(expr: Expr, needed: int = 0) -> str:
    """Reading the text back gives the same formula."""
    text = _unbracketed(expr)
    return f"({text})" if binding(expr) < needed else text


def _unbracketed(expr: Expr) -> str:
    match expr:
        case Number(value):
            return number_text(value)
        case Name(name):
            return name
        case Text(text):
            return f'"{text}"'
        case Call("series", (file, column, *rest)):
            words = [arg.text if isinstance(arg, Text) and arg.text in _KINDS else _unbracketed(arg) for arg in rest]
            return f"series({', '.join([_unbracketed(file), _unbracketed(column), *words])})"
        case Call(function, args):
            return f"{function}({', '.join(map(formula_text, args))})"
        case Quantity(unit, (Number(value),)):
            return f"({number_text(value)} {unit})"
        case Quantity(unit, (amount,)):
            return f"({formula_text(amount)}) {unit}"
        case Items(_, values):
            return f"[{', '.join(map(formula_text, values))}]"
        case Summed(ranges, (term,)):
            return f"sum({ranges}: {formula_text(term)})"
        case Labelled(name, (term,)):
            return f"({formula_text(term)} as {name})"
        case Operation(operator, (operand,)):
            return ("-" if operator == "neg" else "not ") + formula_text(operand, binding(expr))
        case Operation(operator, (left, right)):
            left_needs, right_needs = operand_bindings(expr)
            joint = operator if operator == "^" else f" {operator} "
            return formula_text(left, left_needs) + joint + formula_text(right, right_needs)
    raise AssertionError(expr)
