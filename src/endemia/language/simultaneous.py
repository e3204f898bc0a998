"""The elements of one event act together, although a run applies events one after another."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from endemia.ir.expression import Expr, Name, Number, names_in
from endemia.model.statements import Definition, Event, Flow, Parameter


def in_safe_order(
    events: list[Event], lets: Sequence[Definition], serial: int
) -> tuple[tuple[Event, ...], tuple[Parameter, ...]]:
    """Each comes before any that changes what it reads. Failing that, all amounts are first put in new parameters."""
    if len(events) == 1:
        return tuple(events), ()
    formulas = {let.name: let.formula for let in lets}
    amounts = [e.action.total_rate if isinstance(e.action, Flow) else e.action.formula for e in events]
    readers: dict[str | None, set[int]] = {}
    for at, amount in enumerate(amounts):
        for read in _reads(amount, formulas):
            readers.setdefault(read, set()).add(at)
    before = {at: {k for name in e.states for k in readers.get(name, ())} - {at} for at, e in enumerate(events)}
    try:
        return tuple(events[at] for at in TopologicalSorter(before).static_order()), ()
    except CycleError:
        held = [Name(f"event_amount_{serial + at + 1}") for at in range(len(events))]
    noting, acting = [], []
    for event, amount, name in zip(events, amounts, held, strict=True):
        noting.append(replace(event, action=Definition(name.name, amount, span=event.span)))
        if isinstance(event.action, Flow):
            acting.append(replace(event, action=replace(event.action, rate=name, per_capita=False)))
        else:
            acting.append(replace(event, action=replace(event.action, formula=name)))
    return (*noting, *acting), tuple(Parameter(name.name, Number(0), note="set by an event") for name in held)


def _reads(formula: Expr, lets: dict[str, Expr]) -> set[str]:
    found, pending = set[str](), [formula]
    while pending:
        new = {name.name for name in names_in(pending.pop())} - found
        found |= new
        pending += [lets[name] for name in new if name in lets]
    return found
