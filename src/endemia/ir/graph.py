"""Arithmetic as a graph of primitive operations: what is differentiated, interpreted and compiled.

Nodes are interned, so equal formulas are the same object. Common parts are therefore computed once, and a compiled
kernel can be looked up by the nodes it computes. `operations.py` says what each operation means.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import TypeAlias
from weakref import WeakValueDictionary

SWITCHES = ("above", "at_least", "kink")  # each is 1 or 0, by the sign of its argument
MAX_MULTIPLIED_POWER = 32


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: str
    args: tuple[Node, ...]
    value: float  # of a constant
    name: str  # of an input, whose op is "time", "state" or "parameter"
    has_state: bool
    has_time: bool
    table: tuple[float, ...]

    @property
    def varies(self) -> bool:
        return self.has_state or self.has_time

    def __repr__(self) -> str:
        return f"<{self.op} {self.name or self.value}>"

    def __add__(self, other: Term) -> Node:
        other = as_node(other)
        return other if self is ZERO else self if other is ZERO else node("add", self, other)

    def __sub__(self, other: Term) -> Node:
        other = as_node(other)
        return (
            ZERO if self is other else -other if self is ZERO else self if other is ZERO else node("sub", self, other)
        )

    def __mul__(self, other: Term) -> Node:
        other = as_node(other)
        if ZERO in (self, other):
            return ZERO
        return other if self is ONE else self if other is ONE else node("mul", self, other)

    def __truediv__(self, other: Term) -> Node:
        other = as_node(other)
        return self if self is ZERO or other is ONE else node("div", self, other)

    def __neg__(self) -> Node:
        if self.op == "constant":
            return constant(-self.value)
        return self.args[0] if self.op == "neg" else node("neg", self)

    def __pow__(self, other: Term) -> Node:
        exponent = as_node(other)
        if exponent.op != "constant" or not exponent.value.is_integer() or abs(exponent.value) > MAX_MULTIPLIED_POWER:
            return node("exp", exponent * node("log", self)) if exponent.varies else node("pow", self, exponent)
        # Multiplied out, a whole power has a Taylor series even where its base is zero.
        count = int(exponent.value)
        if count <= 0:
            return ONE / self**-count if count else ONE
        half = self ** (count // 2)
        return half * half * self if count % 2 else half * half


Term: TypeAlias = Node | float
_interned: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()
_interning = threading.Lock()


def node(op: str, *args: Node, value: float = 0.0, name: str = "", table: tuple[float, ...] = ()) -> Node:
    key = (op, args, value, name, table)
    found = _interned.get(key)
    if found is None:
        has_state = op == "state" or any(arg.has_state for arg in args)
        has_time = op == "time" or any(arg.has_time for arg in args)
        with _interning:  # two threads must not each make their own
            found = _interned.setdefault(key, Node(op, args, value, name, has_state, has_time, table))
    return found


def constant(value: float) -> Node:
    return node("constant", value=float(value) + 0.0)


def state(name: str) -> Node:
    return node("state", name=name)


def parameter(name: str) -> Node:
    return node("parameter", name=name)


def as_node(term: Term) -> Node:
    return term if isinstance(term, Node) else constant(term)


def select(condition: Node, then: Node, otherwise: Node) -> Node:
    if then is otherwise or condition.op == "constant":
        return then if condition.value else otherwise
    return node("select", condition, then, otherwise)


def smaller(u: Node, v: Node) -> Node:
    return select(node("kink", u - v), v, u)


def larger(u: Node, v: Node) -> Node:
    return select(node("kink", u - v), u, v)


def total(terms: Iterable[Node]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def paired_total(terms: Sequence[Node]) -> Node:
    """The same sum, with a depth that grows only with the logarithm of their number."""
    half = len(terms) // 2
    return paired_total(terms[:half]) + paired_total(terms[half:]) if half else terms[0] if terms else ZERO


def weighted(weights: Iterable[float], terms: Iterable[Node]) -> Node:
    return total(term * float(weight) for weight, term in zip(weights, terms, strict=True))


ZERO, ONE, TIME = constant(0), constant(1), node("time", name="t")
_SIMPLIFYING: dict[str, Callable[..., Node]] = {
    "add": Node.__add__,
    "sub": Node.__sub__,
    "mul": Node.__mul__,
    "div": Node.__truediv__,
    "neg": Node.__neg__,
    "select": select,
}


def in_order(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Every node that the outputs need beyond the `known` ones, each after its arguments."""
    done: dict[Node, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        part, depth = pending[-1], len(pending)
        if part not in done and part not in known:
            for arg in part.args[::-1]:
                if arg not in done and arg not in known:
                    pending.append(arg)
            if len(pending) > depth:
                continue
            done[part] = None
        pending.pop()
    return list(done)


def replaced(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> tuple[Node, ...]:
    new = dict(replacements)
    for old in in_order(outputs, known=new):
        args = tuple(new[arg] for arg in old.args)
        if args == old.args:
            new[old] = old
        else:
            new[old] = _SIMPLIFYING[old.op](*args) if old.op in _SIMPLIFYING else node(old.op, *args, table=old.table)
    return tuple(new[output] for output in outputs)


def earlier(part: Node, lag: Node) -> Node:
    return replaced([part], {TIME: TIME - lag})[0]


# Both remember their answers, since a graph that reuses its parts can have exponentially many paths.
@lru_cache(maxsize=4096)
def without_factor(part: Node, factor: Node) -> Node | None:
    """part / factor, if that needs no division: it then has a value even where the factor is zero."""
    if part in (factor, ZERO):
        return ONE if part is factor else ZERO
    if part.op in ("mul", "div"):
        for at in range(2 if part.op == "mul" else 1):
            if (rest := without_factor(part.args[at], factor)) is not None:
                return _SIMPLIFYING[part.op](rest, part.args[1 - at])
    elif part.op in _SIMPLIFYING:
        fixed = part.args[: part.op == "select"]
        rests = [without_factor(arg, factor) for arg in part.args[len(fixed) :]]
        if None not in rests:
            return _SIMPLIFYING[part.op](*fixed, *rests)
    return None


@lru_cache(maxsize=4096)
def constant_and_rest(part: Node) -> tuple[Node, Node]:
    """Two factors whose product it is, the first holding all that does not vary."""
    if not part.varies:
        return part, ONE
    if part.op not in ("mul", "div"):
        return ONE, part
    (a, b), (c, d) = map(constant_and_rest, part.args)
    return _SIMPLIFYING[part.op](a, c), _SIMPLIFYING[part.op](b, d)


def per_head(rate: Node, heads: Node) -> Node:
    return without_factor(rate, heads) or select(node("above", heads), rate / heads, ZERO)
