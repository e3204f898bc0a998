"""Reactions: several flows that are one event, as in S + I -> 2 I + cases.

Each flow's rate is its own total, so that a deterministic analysis need not know of reactions.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TypeAlias

from endemia.ir.expression import Expr, Name, Number, Operation
from endemia.model.statements import Flow

Side: TypeAlias = Sequence[tuple[str, Expr]]  # states, each with its stoichiometry
_ONE = Number(1)


def _times(count: Expr, other: Expr) -> Expr:
    return other if count == _ONE else count if other == _ONE else count * other


def _number_and_rest(count: Expr) -> tuple[Fraction, Expr]:
    match count:
        case Number(value):
            return Fraction(repr(value)), _ONE
        case Operation("*", (Number(value), rest)):
            return Fraction(repr(value)), rest
    return Fraction(1), count


def moves_of(reactants: Side, products: Side) -> Iterator[tuple[str | None, str | None, Expr]]:
    """Sources, targets and how many move between them. What is on both sides cancels; the rest pairs up in order."""
    changes: dict[Expr, dict[str, Fraction]] = {}
    for sign, side in ((-1, reactants), (1, products)):
        for state, count in side:
            amount, unit = _number_and_rest(count)
            net = changes.setdefault(unit, {})
            net[state] = net.get(state, Fraction(0)) + sign * amount
    for unit, net in changes.items():
        while any(net.values()):
            source = next((state for state, _ in reactants if net.get(state, 0) < 0), None)
            target = next((state for state, _ in products if net.get(state, 0) > 0), None)
            moved = min(abs(net[end]) for end in (source, target) if end)
            net.update({end: net[end] - sign * moved for end, sign in ((source, -1), (target, 1)) if end})
            yield source, target, _times(Number(float(moved)), unit)


def reaction_flows(reactants: Side, products: Side, whole: Flow, key: str) -> list[Flow]:
    """`whole` has the reaction's rate and name. The name goes to a flow that moves one each time, if any can."""
    moves = list(moves_of(reactants, products))
    if whole.name and all(count != _ONE for *_, count in moves):
        for at, (source, target, count) in enumerate(moves):
            if isinstance(count, Number) and count.value > 1:
                moves[at : at + 1] = [(source, target, _ONE), (source, target, Number(count.value - 1))]
                break
    first = reactants[0][0] if whole.per_capita else None
    total = whole.rate * Name(first) if first else whole.rate
    flows, name, is_plain = [], whole.name, len(moves) == 1 and moves[0][2] == _ONE
    for at, (source, target, count) in enumerate(moves):
        per_capita = first is not None and source == first
        rate = whole.rate if per_capita else total
        flow = Flow(source, target, rate if count == _ONE else count * rate, per_capita, count=count, span=whole.span)
        if count == _ONE:
            flow, name = replace(flow, name=name), None
        flows.append(replace(flow, reaction=None if is_plain else key, note="" if at else whole.note))
    return flows


def by_reaction(flows: Iterable[Flow]) -> list[list[int]]:
    """The positions of the flows of each reaction. Any other flow is alone in its list."""
    found: dict[str | int, list[int]] = {}
    for at, flow in enumerate(flows):
        found.setdefault(at if flow.reaction is None else flow.reaction, []).append(at)
    return list(found.values())


def renumbered(flows: Sequence[Flow]) -> tuple[Flow, ...]:
    """With the reactions counted from 1, so that models are equal however they were put together."""
    keys = {key: str(at) for at, key in enumerate(dict.fromkeys(f.reaction for f in flows if f.reaction), 1)}
    return tuple(replace(flow, reaction=keys[flow.reaction]) if flow.reaction else flow for flow in flows)


def as_reaction(flows: Sequence[Flow]) -> tuple[Side, Side, Flow]:
    """The reverse of `reaction_flows`."""
    sides = []
    for ends in ([flow.source for flow in flows], [flow.target for flow in flows]):
        amounts: dict[tuple[str, Expr], Fraction] = {}
        for end, flow in zip(ends, flows, strict=True):
            if end:
                amount, unit = _number_and_rest(flow.count)
                amounts[end, unit] = amounts.get((end, unit), Fraction(0)) + amount
        sides.append([(end, _times(Number(float(amount)), unit)) for (end, unit), amount in amounts.items()])
    first, rate = flows[0], flows[0].rate
    if first.count != _ONE:
        is_multiple = isinstance(rate, Operation) and rate.head == "*" and rate.args[0] == first.count
        rate = rate.children[1] if is_multiple else rate / first.count
    name = next((flow.name for flow in flows if flow.name), None)
    return sides[0], sides[1], replace(first, rate=rate, name=name, reaction=None, count=_ONE)
