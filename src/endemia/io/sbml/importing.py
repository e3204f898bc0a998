"""An SBML file to a model, by way of text in the model language: its declarations, flows and events."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, Literal, TypeAlias

from endemia.errors import InputError
from endemia.io.encodings import read_text
from endemia.io.sbml.contents import Annotation, Contents, ContentsReader, Event, Reaction, annotation_of, notes_of
from endemia.io.sbml.documents import MOST_BYTES, invalid, libsbml, read_document, too_large, unsupported
from endemia.io.sbml.mathml import TIME, ZERO, call, over, times, without
from endemia.io.sbml.roles import Roles, T
from endemia.ir.expression import (
    Expr,
    Name,
    Number,
    Operation,
    apply,
    formula_text,
    names_in,
    signed_terms,
    sum_of,
    walk,
)
from endemia.language.parser import parse_file
from endemia.language.writer import event_text, flow_lines, volume_lines
from endemia.model import statements
from endemia.model.definition import Model
from endemia.model.formula_parser import as_start
from endemia.model.reactions import moves_of, reaction_flows
from endemia.model.statements import Definition, Flow
from endemia.units import DAYS_IN

_OWN_CODES = ("E320", "E321", "E322")
_INSTANT = 1e-9
_Action: TypeAlias = Flow | Definition
_STEPS = ("not", "and", "or", "floor", "<", "<=", ">", ">=", "==", "!=")  # which change only in jumps
_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}


@dataclass
class Sbml:
    """A file that has been read. Its contents may be changed before it is made into a model."""

    path: Path
    contents: Contents
    title: str
    description: str
    time_unit: str | None
    annotation: Annotation | None
    kept: Collection[str] = field(default=())  # see `Roles`

    def roles(self) -> Roles:
        starts = [line[6:] for line in (self.annotation or Annotation()).statements if line.startswith("start ")]
        start = as_start(starts[0]) if starts else ZERO
        with _blamed_on(self.path):
            return Roles(self.contents, start if isinstance(start, Expr) else ZERO, self.kept)

    def model(self, roles: Roles | None = None) -> Model:
        roles = roles or self.roles()
        with _blamed_on(self.path):
            text = "\n\n".join("\n".join(block) for block in self._blocks(roles) if block) + "\n"
            return parse_file(text, f"{self.path} (converted)", self.path.absolute().parent)

    def _blocks(self, roles: Roles) -> list[list[str]]:
        annotation = self.annotation or Annotation()
        flows = list(_flows_of(roles, annotation.flow_names if self.annotation else None))
        events = [one for imposed in (True, False) for one in _events_of(roles, annotation.flow_names, imposed)]
        ruled = {name: one.derivative for name, one in roles.symbols.items() if one.derivative is not None}
        derivatives = {roles.name(name): roles.now(derivative) for name, derivative in ruled.items()}
        signed = [roles.name(name) for name in ruled if roles.symbols[name].kind == "parameter"]  # these are no amounts
        histories = roles.add_states()
        if not roles.states:
            raise invalid("nothing in it changes: it has no reaction or rate rule", "Check that it is the whole model.")

        def declared(word: str, formulas: dict[str, Expr]) -> list[str]:
            bounds = {name: f" in {text}" for name, text in annotation.bounds.items() if word == "param"}
            notes = {} if word == "history" else roles.notes
            codes = {name: f"{word} {name} = {formula_text(formula)}" for name, formula in formulas.items()}
            return _aligned([(code + bounds.get(name, ""), notes.get(name, "")) for name, code in codes.items()])

        lines = annotation.statements
        if self.contents.initial_time:
            lines = [f"start {formula_text(roles.start)}", *(line for line in lines if not line.startswith("start "))]
        title = re.sub(r"^\W+", "", " ".join(self.title.split()).replace("#", ""))
        heading = [f"# {line}" for line in textwrap.wrap(textwrap.shorten(self.description, 1200), 100)]
        return [
            heading + [f"{word} {value}" for word, value in (("model", title), ("time", self.time_unit)) if value],
            declared("param", roles.parameters),
            declared("state", roles.states) + volume_lines(roles.volumes()),
            declared("let", roles.lets),
            _aligned([(text, flow.note) for text, flow in flow_lines(flows)]),
            [f"{name}' = {formula_text(derivative)}" for name, derivative in derivatives.items()],
            _aligned([(event_text(event), event.note) for event in events]) + declared("history", histories),
            lines + ([f"signed {', '.join(signed)}"] if signed else []),
        ]


def read_sbml(path: Path) -> Sbml:
    with _blamed_on(path):
        if path.is_file() and path.stat().st_size > MOST_BYTES:
            raise too_large(f"it is larger than {MOST_BYTES // 10**6} MB")
        document = read_document(read_text(path))
        model = document.getModel()
        contents, title = ContentsReader(model).contents, model.getName() or model.getId()
        if annotation := annotation_of(model):
            _restore_roles(contents, annotation)
        return Sbml(path, contents, title, notes_of(model), _time_unit(model), annotation)


def _restore_roles(contents: Contents, annotation: Annotation) -> None:
    """In a file that we wrote, a state or a `let` stays one even if nothing changes it."""
    for reaction in contents.reactions:
        for at, (species, sign, count) in enumerate(reaction.changes):
            if isinstance(count, Name) and count.name in annotation.counts:
                symbol = contents.symbols[count.name]
                formula = next(one for one in (symbol.rule, symbol.start, count) if one is not None)
                reaction.changes[at] = species, sign, formula
    contents.symbols = {name: symbol for name, symbol in contents.symbols.items() if name not in annotation.counts}
    reacting = {species for reaction in contents.reactions for species, *_ in reaction.changes}
    for name, symbol in contents.symbols.items():
        symbol.is_shown = name in annotation.lets and symbol.rule is not None
        if symbol.reacts and name not in reacting and symbol.rule is None and symbol.derivative is None:
            symbol.derivative = ZERO


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise too_large(f"{path}: its formulas are nested too deeply") from None
    except InputError as error:
        if error.code not in _OWN_CODES:
            raise
        raise InputError(error.code, f"{path}: {error.message}", error.hint) from None


def _time_unit(model: Any) -> str | None:
    definition = model.getUnitDefinition(model.getTimeUnits() if model.getLevel() > 2 else "time")
    if definition is None or definition.getNumUnits() != 1:
        return None
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml().UNIT_KIND_SECOND or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 99:
        return None
    days = unit.getMultiplier() * 10.0 ** unit.getScale() / 86400
    # Loosely, since a year is often 365 days and a month 30. No rate is rescaled.
    return next((name for name, length in DAYS_IN.items() if math.isclose(days, length, rel_tol=0.02)), None)


def _aligned(lines: list[tuple[str, str]]) -> list[str]:
    width = max((len(code) for code, note in lines if note and len(code) < 60), default=0)
    return [f"{code:<{width}}  # {' '.join(note.split())}" if note else code for code, note in lines]


def _flows_of(roles: Roles, names: dict[str, str] | None) -> Iterator[Flow]:
    """They add up to each reaction exactly, however its species pair up. They take its name, or that in `names`."""
    reactions = roles.contents.reactions
    consumed = {species for reaction in reactions for species, sign, _ in reaction.changes if sign < 0}
    used = roles.inputs(reaction.rate for reaction in reactions)
    # People go to a real compartment, and a tally of cases that is filled beside it gets an inflow.
    rank = {name: (name not in consumed, name not in used) for name in roles.symbols}
    for reaction in reactions:
        name = (roles.fresh("t") if reaction.id == "t" else reaction.id) if names is None else names.get(reaction.id)
        changes = [change for change in reaction.changes if roles.symbols[change[0]].reacts]
        first_seen = [species for species, *_ in changes]
        changes.sort(key=lambda change: (rank[change[0]], first_seen.index(change[0])))
        for direction, rate in _directions(reaction, roles) if changes else ():
            reactants, products = (
                [
                    (roles.name(species), roles.now(times(count, roles.symbols[species].conversion)))
                    for species, sign, count in changes
                    if sign * direction == side
                ]
                for side in (-1, 1)
            )
            source = next(moves_of(reactants, products), [None])[0]
            reactants.sort(key=lambda reactant: reactant[0] != source)
            total = roles.change_by(changes[0][0], rate)
            each = without(total, Name(source)) if isinstance(source, str) else None
            own = name if direction > 0 else name and roles.fresh(f"{name}_back")
            whole = Flow(None, None, total if each is None else each, each is not None, own, note=reaction.note)
            yield from reaction_flows(reactants, products, whole, f"{reaction.id} {direction}")


def _directions(reaction: Reaction, roles: Roles) -> list[tuple[int, Expr]]:
    """A reversible reaction's rate is what goes forward less what comes back."""
    products = {species for species, sign, _ in reaction.changes if sign > 0}
    found = _difference(reaction.rate, roles) if reaction.is_reversible else None
    if found and any(name.name in products for name in names_in(found[1])):
        return [(1, found[0]), (-1, found[1])]
    return [(1, reaction.rate)]


def _difference(rate: Expr, roles: Roles) -> tuple[Expr, Expr] | None:
    """What is added and what is taken away, each with the constant factors and the denominator that they share."""
    match rate:
        case Operation("*", (factor, rest)) if not roles.inputs([factor]) and (found := _difference(rest, roles)):
            return times(factor, found[0]), times(factor, found[1])
        case Operation("*", (rest, factor)) if not roles.inputs([factor]) and (found := _difference(rest, roles)):
            return times(found[0], factor), times(found[1], factor)
        case Operation("/", (above, below)) if found := _difference(above, roles):
            return over(found[0], below), over(found[1], below)
    forward, back = ([term for sign, term in signed_terms(rate) if sign == side] for side in (1, -1))
    return (sum_of(forward), sum_of(back)) if forward and back else None


@dataclass(frozen=True)
class _Timing:
    kind: Literal["at", "every", "when"]
    trigger: Expr
    first: Expr | None = None
    guard: Expr | None = None  # without which it does nothing

    def event(self, action: _Action, note: str) -> statements.Event:
        if self.guard is not None and isinstance(action, Flow):
            action = replace(action, rate=call("if", self.guard, action.rate, ZERO))
        elif self.guard is not None and isinstance(action, Definition):
            action = replace(action, formula=call("if", self.guard, action.formula, Name(action.name)))
        return statements.Event(self.kind, self.trigger, action, self.first, note=note)


def _events_of(roles: Roles, names: dict[str, str], are_imposed: bool) -> list[statements.Event]:
    """SBML's set several values at once, and ours act in turn. `names` has the names of moves, by the event's id."""
    events = [event for event in roles.contents.events if event.is_imposed == are_imposed]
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
            (noting if is_stale else acting).extend(timing.event(action, event.note) for action in notes)
            acting += (timing.event(action, event.note) for action in actions)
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
        case Operation(">" | ">=" | "==" as sign, (left, right)) if roles.now(left) == T:
            return sign, right
        case Operation("<" | "<=" | "==" as sign, (left, right)) if roles.now(right) == T:
            return _MIRRORED[sign], left
    return None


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
    terms = signed_terms(first) + signed_terms(second)
    values = [sign * term.value for sign, term in terms if isinstance(term, Number)]
    return len(values) == len(terms) == 2 and values[0] < values[1]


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
    is_due = not _is_before(roles.parameters[roles.name(limit.name)], roles.start)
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
        sides = part.children if isinstance(part, Operation) and part.head in ("==", "!=") else ()
        if any(roles.drifts(side) and getattr(side, "head", "") not in _STEPS for side in sides):
            what = f"the trigger of the event '{event.id}', which waits for a changing value to be exactly equal"
            raise unsupported(what, "Compare with >= or <=.")
    return trigger


def _actions(event: Event, roles: Roles, name: str | None, is_stale: bool) -> tuple[list[_Action], list[_Action]]:
    """Those that note the new values, where no order of setting them would do; and those that set them."""
    values = {target: times(value, roles.scale(target)) for target, value in event.assignments.items()}
    for target in values:
        if roles.inputs([roles.scale(target)]) & values.keys():
            raise unsupported(f"the event '{event.id}', which sets '{target}' and its volume at once", "Split it.")
    if not is_stale and (move := _move(values, roles, name)):
        return [], [move]
    reads = {target: roles.inputs([value]) for target, value in values.items()}
    readers = {target: [other for other in values if other != target and target in reads[other]] for target in values}
    with suppress(CycleError):
        if not is_stale and (order := list(TopologicalSorter(readers).static_order())):
            return [], [Definition(roles.name(target), roles.now(values[target])) for target in order]
    spares = {target: roles.fresh(f"{target}_new") for target in values}
    roles.parameters |= dict.fromkeys(spares.values(), ZERO)
    return (
        [Definition(spare, roles.now(values[target])) for target, spare in spares.items()],
        [Definition(roles.name(target), Name(spare)) for target, spare in spares.items()],
    )


def _move(values: dict[str, Expr], roles: Roles, name: str | None) -> Flow | None:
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
    return Flow(ends.get("-"), ends.get("+"), roles.now(amounts.pop()), name=name)
