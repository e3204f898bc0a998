"""SBML's events to ours. Theirs set several values at once, and ours act one after another."""

from collections import Counter
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Literal

from endemia.io.sbml.contents import Event
from endemia.io.sbml.documents import unsupported
from endemia.io.sbml.mathml import TIME, ZERO, call, times
from endemia.io.sbml.roles import Roles, T
from endemia.ir.expression import Expr, Name, Number, Operation, apply, names_in, signed_terms, walk
from endemia.model import statements

_INSTANT = 1e-9
_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}


@dataclass(frozen=True)
class _Timing:
    kind: Literal["at", "every", "when"]
    trigger: Expr
    first: Expr | None = None
    guard: Expr | None = None  # without which it does nothing


def events_of(roles: Roles, names: dict[str, str]) -> list[statements.Event]:
    """`names` has the names of moves, by the event's id."""
    groups = ([event for event in roles.contents.events if event.is_imposed == first] for first in (True, False))
    return [part for events in groups for part in _in_order(events, roles, names)]


def _in_order(events: list[Event], roles: Roles, names: dict[str, str]) -> list[statements.Event]:
    timed = [_timed(event, roles) for event in sorted(events, key=_urgency)]
    noting: list[statements.Event] = []
    acting: list[statements.Event] = []
    for at, (event, timings) in enumerate(timed):
        before = {target for other, theirs in timed[:at] if _may_meet(timings, theirs) for target in other.assignments}
        if not event.is_persistent and before & roles.inputs([event.trigger]):
            raise unsupported(f"the event '{event.id}', which another can cancel", "Make its trigger persistent.")
        is_stale = event.uses_trigger_values and bool(before & roles.inputs(event.assignments.values()))
        notes, actions = _actions(event, roles, names.get(event.id), is_stale)
        for timing in timings:
            for found, chosen in ((noting if is_stale else acting, notes), (acting, actions)):
                found += (
                    statements.Event(
                        timing.kind, timing.trigger, _guarded(action, timing), timing.first, note=event.note
                    )
                    for action in chosen
                )
    return noting + acting


def _urgency(event: Event) -> float:
    match event.priority:
        case None:
            return 0
        case Number(value):
            return -value
        case Operation("neg", (Number(value),)):
            return value
    raise unsupported(f"the priority of the event '{event.id}', which is a formula", "Give it a number.")


def _may_meet(first: list[_Timing], second: list[_Timing]) -> bool:
    is_fixed = all(timing.kind == "at" and isinstance(timing.trigger, Number) for timing in first + second)
    return not is_fixed or any(a.trigger == b.trigger for a in first for b in second)


def _deadline(trigger: Expr, roles: Roles) -> tuple[str, Expr] | None:
    """The comparison and the limit, of a trigger such as time > 4."""
    match trigger:
        case Operation(">" | ">=" | "==" as sign, (left, right)) if _is_clock(left, roles):
            return sign, right
        case Operation("<" | "<=" | "==" as sign, (left, right)) if _is_clock(right, roles):
            return _MIRRORED[sign], left
    return None


def _is_clock(formula: Expr, roles: Roles) -> bool:
    return roles.now(formula) == T


def _timed(event: Event, roles: Roles) -> tuple[Event, list[_Timing]]:
    delay = None if event.delay == ZERO else event.delay
    sign, limit = _deadline(event.trigger, roles) or ("", TIME)
    if delay is None and sign and (period := _period(event, limit, roles)) is not None:
        assert isinstance(limit, Name)
        rest = {target: value for target, value in event.assignments.items() if target != limit.name}
        first = roles.parameters.pop(roles.name(limit.name))
        return replace(event, assignments=rest), [_Timing("every", roles.now(period), first)]
    if event.is_imposed:
        return event, [_Timing("at", roles.on_our_clock(event.trigger.children[1]))]
    if not roles.inputs([limit]):
        time = roles.now(limit)
        is_later = _is_before(roles.start, time)
        if is_later or (delay is None and (event.may_fire_at_start or sign == ">")):
            if event.may_fire_at_start and sign != "==" and not is_later and time != roles.start:
                time = call("max", time, roles.start)
            if delay is None:
                return event, [_Timing("at", _just_after(time) if sign == ">" and roles.has_visible_jumps else time)]
            is_early = event.uses_trigger_values and roles.inputs(event.assignments.values())
            if not is_early and not roles.inputs([delay]) and (event.is_persistent or sign != "=="):
                return event, [_Timing("at", time + roles.now(delay))]
    if delay is not None:
        mend = "A delay can follow only a trigger at a fixed time, with values that are taken when the event acts."
        raise unsupported(f"the delay of the event '{event.id}'", mend)
    condition = roles.now(_crossing(event.trigger, event, roles))
    if event.was_true is None and not event.may_fire_at_start:
        return event, [_Timing("when", condition)]
    guard = event.trigger if event.was_true is None else apply("and", event.trigger, apply("not", event.was_true))
    return event, [_Timing("at", roles.start, guard=roles.at_start(guard)), _Timing("when", condition)]


def _is_before(first: Expr, second: Expr) -> bool:
    """Whether both are numbers, and in that order."""
    values = [
        sign * term.value for time in (first, second) for sign, term in signed_terms(time) if isinstance(term, Number)
    ]
    return len(values) == len(signed_terms(first) + signed_terms(second)) == 2 and values[0] < values[1]


def _just_after(time: Expr) -> Expr:
    """At time 4, time > 4 does not hold yet, whereas our output at an event's time follows the event."""
    if isinstance(time, Number):
        return Number(float(f"{time.value + max(_INSTANT, 1e-12 * time.value):.15g}"))
    return time + _INSTANT


def _period(event: Event, limit: Expr, roles: Roles) -> Expr | None:
    """Of an event that repeats by moving its own deadline on, which is how SBML says `every`."""
    if not (isinstance(limit, Name) and limit.name in event.assignments and event.may_fire_at_start):
        return None
    if roles.name(limit.name) not in roles.parameters:
        return None
    setters = [other for other in roles.contents.events if limit.name in other.assignments]
    uses = Counter(name for formula in roles.contents.formulas() for name in names_in(formula))
    first, start = roles.parameters[roles.name(limit.name)], roles.start
    is_due = not _is_before(first, start)
    match event.assignments.get(limit.name):
        case Operation("+", (own, period)) if own == limit and len(setters) == 1 and uses[limit] == 2 and is_due:
            return None if roles.inputs([period]) else period
    return None


def _crossing(trigger: Expr, event: Event, roles: Roles) -> Expr:
    """A run never lands on an equality, so time == 4 becomes time >= 4 wherever that means the same."""
    match trigger, _deadline(trigger, roles):
        case Operation("==", (left, right)), (_, limit) if not roles.inputs([limit]):
            return apply(">=", right if left is limit else left, limit)
        case Operation("and", (left, right)), _ if not (roles.inputs([left]) and roles.inputs([right])):
            return apply("and", _crossing(left, event, roles), _crossing(right, event, roles))
    for part in walk(trigger):
        if isinstance(part, Operation) and part.head in ("==", "!=") and _is_smooth(part, roles):
            what = f"the trigger of the event '{event.id}', which waits for a changing value to be exactly equal"
            raise unsupported(what, "Compare with >= or <=.")
    return trigger


def _is_smooth(comparison: Expr, roles: Roles) -> bool:
    steps = ("not", "and", "or", "floor", "<", "<=", ">", ">=", "==", "!=")
    return any(roles.drifts(side) and getattr(side, "head", "") not in steps for side in comparison.children)


def _actions(
    event: Event, roles: Roles, name: str | None, is_stale: bool
) -> tuple[list[statements.Flow | statements.Definition], list[statements.Flow | statements.Definition]]:
    """Those that note the new values, where no order of setting them would do; and those that set them."""
    values = {target: times(value, roles.scale(target)) for target, value in event.assignments.items()}
    for target in values:
        if roles.inputs([roles.scale(target)]) & values.keys():
            raise unsupported(f"the event '{event.id}', which sets '{target}' and its volume at once", "Split it.")
    if not is_stale and (move := _move(values, roles, name)):
        return [], [move]
    reads = {target: roles.inputs([value]) for target, value in values.items()}
    readers = {target: [other for other in values if other != target and target in reads[other]] for target in values}
    try:
        order = [] if is_stale else list(TopologicalSorter(readers).static_order())
    except CycleError:
        order = []
    if order:
        return [], [statements.Definition(roles.name(target), roles.now(values[target])) for target in order]
    spares = {target: roles.fresh(f"{target}_new") for target in values}
    roles.parameters |= dict.fromkeys(spares.values(), ZERO)
    return (
        [statements.Definition(spare, roles.now(values[target])) for target, spare in spares.items()],
        [statements.Definition(roles.name(target), Name(spare)) for target, spare in spares.items()],
    )


def _move(values: dict[str, Expr], roles: Roles, name: str | None) -> statements.Flow | None:
    """What one species loses and another gains. A lone gain or loss is a move only if it has a name."""
    ends: dict[str, str] = {}
    amounts = set()
    for target, value in values.items():
        match value:
            case Operation("+" | "-" as sign, (Name(own), amount)) if own == target:
                if roles.symbols[target].kind == "species":
                    ends[sign] = roles.name(target)
                    amounts.add(amount)
    if len(ends) != len(values) or len(amounts) != 1 or (len(ends) == 1 and not name):
        return None
    return statements.Flow(ends.get("-"), ends.get("+"), roles.now(amounts.pop()), name=name)


def _guarded(
    action: statements.Flow | statements.Definition, timing: _Timing
) -> statements.Flow | statements.Definition:
    if timing.guard is None:
        return action
    if isinstance(action, statements.Flow):
        return replace(action, rate=call("if", timing.guard, action.rate, ZERO))
    return replace(action, formula=call("if", timing.guard, action.formula, Name(action.name)))
