"""Strata written out as scalars, in statements: definitions, flows, ageing, movement and events, for every stratum."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from endemia.errors import InputError, Span
from endemia.ir.expression import Call, Expr, Labelled, Name, Number, Quantity, names_in, walk
from endemia.model.declarations import Stratification
from endemia.model.definition import Model
from endemia.model.lowering import needs_of, reachable
from endemia.model.reactions import by_reaction
from endemia.model.spelling import unused_name
from endemia.model.statements import D, Definition, Event, Flow, Parameter, Part, Prior
from endemia.model.strata import (
    Axes,
    Group,
    Indexing,
    OffTheEnd,
    Stratum,
    by_base,
    element_names,
    joined_name,
    split_name,
    written_subscripts,
)
from endemia.model.strata_expansion import StrataExpansion
from endemia.model.validation import require, require_modest


@dataclass(frozen=True)
class Movement(Part):
    """An `ageing` or a `move` line: short for a flow between the strata of each state."""

    group: Name
    states: tuple[Name, ...] = ()  # all that have the group, if none is named
    rate: Expr | None = None  # for each person, from one member to another; None for ageing


class ExpandedStatements:
    """`model` and `equations` are the same statements with no groups left in them."""

    def __init__(
        self, groups: Sequence[Group], written: Model, equations: Sequence[Definition], movements: Sequence[Movement]
    ) -> None:
        self._axes: dict[str, Axes] = {}
        self._names = StrataExpansion({group.name: group for group in groups}, self._axes, written.path_of)
        self._declare(groups, [*written.parameters, *written.states, *written.lets])
        written = self._with_groups_of_formulas(written)
        states = list(by_base(written.state_names))
        moving = [flow for movement in movements for flow in _movement_flows(movement, self._names, states)]
        written = replace(written, flows=(*written.flows, *moving))
        self._require_modest(written, equations)
        self.equations = self._definitions(equations)
        self.model = self._expanded(written)
        warnings = tuple(dict.fromkeys(self._names.warnings))
        self.stratification = Stratification(self._names.groups, self._axes, written, tuple(equations), None, warnings)

    def elements(self, name: Name) -> list[Name]:
        return [Name(element, span=name.span) for element, _ in self._names.matching(name.name, name.span)]

    def _require_modest(self, written: Model, equations: Sequence[Definition]) -> None:
        def count(part: Flow | Definition | Prior) -> int:
            names = (part.source, part.target) if isinstance(part, Flow) else (part.name,)
            return self._names.count(*names, span=part.span)

        actions = [event.action for event in written.events]
        states = sum(map(self._names.count, by_base(written.state_names)))
        span = written.states[0].span if written.states else None
        require_modest(states, sum(map(count, written.flows)), sum(map(count, actions)), span)
        parts = [*written.parameters, *written.states, *written.lets, *written.updates, *written.histories, *equations]
        lines = [
            (count(part), part.rate if isinstance(part, Flow) else part.formula)
            for part in (*parts, *written.flows, *actions)
        ]
        lines += [(count(event.action), event.trigger) for event in written.events if isinstance(event.trigger, Expr)]
        lines += [(1, arg) for part in written.observations for arg in part.args]
        lines += [(count(part), arg) for part in written.priors for arg in part.args]
        lines += [(count(part), bound) for part in written.parameters for bound in part.bounds or ()]
        self._names.require_affordable(lines)

    def _declare(self, groups: Sequence[Group], parts: Sequence[Definition]) -> None:
        names = {split_name(part.name)[0] for part in parts}
        for group in groups:
            if group.name in names or group.name == "t" or self._names.groups[group.name] is not group:
                raise InputError("E202", f"'{group.name}' is declared twice", "Rename one of the two.", group.span)
        for part in parts:
            base, subscripts = written_subscripts(part.name)
            ranges = [self._names.range_of(subscript, part.span) for subscript in subscripts]
            if all(ranges):
                self._set_axes(base, tuple(whole.group for whole in ranges if whole), part.span)
        for part in parts:
            if (base := split_name(part.name)[0]) not in self._axes:
                self._axes[base] = self._implied_axes(base, [one for one in parts if one.name.startswith(f"{base}[")])

    def _with_groups_of_formulas(self, written: Model) -> Model:
        """With S[g] and I[g], 'let N = S + I' is 'let N[g] = S + I'."""
        kinds = {key: getattr(written, key) for key in ("parameters", "states", "lets")}
        bare = {part.name: part for parts in kinds.values() for part in parts if "[" not in part.name}
        uses = {name: {used.name for used in names_in(part.formula)} & bare.keys() for name, part in bare.items()}
        names = {}
        with suppress(CycleError):  # the usual checks explain it
            for name in TopologicalSorter(uses).static_order():
                if axes := tuple(whole.group for whole in self._names.left_open(bare[name].formula)):
                    self._axes[name], names[name] = axes, joined_name(name, [axis.name for axis in axes])
        changes: dict[str, Any] = {
            key: tuple(replace(part, name=names.get(part.name, part.name)) for part in parts)
            for key, parts in kinds.items()
        }
        return replace(written, **changes)

    def _set_axes(self, base: str, axes: Axes, span: Span | None) -> None:
        if self._axes.setdefault(base, axes) != axes:
            raise InputError("E202", f"'{base}' is also declared with other groups", "Rename one of the two.", span)

    def _implied_axes(self, base: str, parts: Sequence[Definition]) -> Axes:
        """For a name that is declared a member at a time."""
        axes = []
        for column in zip(*(split_name(part.name)[1] for part in parts), strict=False):
            whole = [found.group for text in column if (found := self._names.range_of(text, parts[0].span))]
            fitting = whole[:1] or [group for group in self._names.groups.values() if set(column) == {*group.labels}]
            if len(fitting) != 1:
                hint = f"Add a line such as: group {column[0]} = children, adults"
                for group in list(self._names.groups)[:1]:
                    hint = f"Declare it for a whole group first, as in {base}[{group}] = 0."
                raise InputError("E221", f"'{column[0]}' is not a group", hint, parts[0].span)
            axes += fitting
        return tuple(axes)

    def _expanded(self, written: Model) -> Model:
        formula = self._names.formula
        changes: dict[str, Any] = {
            key: self._definitions(getattr(written, key))
            for key in ("parameters", "states", "lets", "updates", "histories", "volumes")
        }
        reactions = [[written.flows[at] for at in members] for members in by_reaction(written.flows)]
        changes["flows"] = tuple(part for flows in reactions for flow in flows for part, _ in self._flows(flow, flows))
        changes["events"] = ()
        for event in written.events:
            events, held = _in_safe_order(list(self._events(event)), changes["lets"], len(changes["events"]))
            changes["events"] += events
            changes["parameters"] += held
        for key in ("start", "population", "period"):
            if isinstance(value := getattr(written, key), Expr):
                changes[key] = formula(value)
        changes["observations"] = tuple(
            replace(part, args=tuple(map(formula, part.args))) for part in written.observations
        )
        changes["priors"] = tuple(
            replace(prior, name=name, args=tuple(formula(arg, stratum) for arg in prior.args))
            for prior in written.priors
            for name, stratum in self._names.matching(prior.name, prior.span)
        )
        return replace(written, **changes)

    def _definitions(self, parts: Sequence[D]) -> tuple[D, ...]:
        """A line for some members takes the place of a line for all."""
        chosen: dict[str, list[tuple[int, D, Stratum]]] = {}
        for part in sorted(parts, key=lambda part: -len(self._names.ranges(part.name, part.span))):
            for name, stratum in self._names.matching(part.name, part.span):
                rivals = [rival for rival in chosen.get(name, ()) if rival[0] == len(stratum.path)]
                chosen[name] = [*rivals, (len(stratum.path), part, stratum)]
        found = []
        for base in by_base(part.name for part in parts):
            for name in element_names(base, self._axes[base]) if base in self._axes else by_base(chosen)[base]:
                found += [self._definition(part, name, stratum) for _, part, stratum in chosen.get(name, ())]
        return tuple(found)

    def _definition(self, part: D, name: str, stratum: Stratum) -> D:
        base, labels = split_name(name)
        axes = self._axes.get(base, ())
        if len(stratum.path) < len(axes):
            fixed = {axis.name: (axis.positions[label],) for axis, label in zip(axes, labels, strict=True)}
            stratum = replace(stratum, members={**fixed, **stratum.members})
        changes: dict[str, Any] = {"name": name, "formula": self._names.formula(part.formula, stratum)}
        if isinstance(part, Parameter) and part.bounds:
            changes["bounds"] = tuple(self._names.formula(bound, stratum) for bound in part.bounds)
        if len(stratum.path) == len(axes) and not isinstance(part, Parameter):
            for term in (term for term in walk(part.formula) if isinstance(term, Labelled)):
                self._set_axes(term.head, axes, term.span)
        return replace(part, **changes)

    def _flows(self, flow: Flow, reaction: Sequence[Flow] = ()) -> Iterator[tuple[Flow, Stratum]]:
        """The flows of a reaction all run over the groups of any of them."""
        names, span = self._names, flow.span
        ends = [end for end in (flow.source, flow.target) if end]
        all_ends = [end for part in reaction or [flow] for end in (part.source, part.target)]
        ranges = names.joint_ranges(all_ends, span)
        counted = max(reversed(ends), key=lambda end: len(names.subscripts(end, span)[1]))
        if flow.name and "[" not in flow.name:
            self._set_axes(flow.name, names.subscripts(counted, span)[1], span)
        for at, stratum in enumerate(Stratum().each(ranges, span)):
            try:
                elements = [end and names.element(end, stratum, span) for end in all_ends]
                source, target = (end and names.element(end, stratum, span) for end in (flow.source, flow.target))
            except OffTheEnd:
                continue
            if source != target:
                labels = split_name(names.element(counted, stratum, span))[1]
                name = flow.name if not flow.name or "[" in flow.name else joined_name(flow.name, labels)
                stratum = self._with_fixed_members(stratum, *elements)
                rate = names.formula(flow.rate, stratum)
                shape = None if flow.shape is None else names.formula(flow.shape, stratum)
                part = replace(flow, source=source, target=target, rate=rate, shape=shape, name=name)
                if flow.reaction:
                    part = replace(part, reaction=f"{flow.reaction} {at}", count=names.formula(flow.count, stratum))
                yield part, stratum

    def _with_fixed_members(self, stratum: Stratum, *ends: str | None) -> Stratum:
        """In S[first] -> V[first] : per capita p, a bare p[g] is that of the same member."""
        fixed: dict[str, dict[int, None]] = {}
        for base, labels in (split_name(end) for end in ends if end):
            for axis, label in zip(self._axes.get(base, ()), labels, strict=False):
                fixed.setdefault(axis.name, {})[axis.positions[label]] = None
        # An inflow's rate is a total, such as mu * N, in which a lone member would be a silent surprise.
        lone = {name: tuple(found) for name, found in fixed.items() if len(found) == 1 and ends[0]}
        return replace(stratum, members={**lone, **stratum.members})

    def _events(self, event: Event) -> Iterator[Event]:
        action, actions = event.action, list[tuple[Flow | Definition, Stratum]]()
        if isinstance(action, Flow):
            actions += self._flows(action)
        else:
            for name, stratum in self._names.matching(action.name, action.span):
                actions.append((self._definition(action, name, stratum), stratum))
        for action, stratum in actions:
            trigger, first = (
                self._names.formula(time, stratum) if isinstance(time, Expr) else time
                for time in (event.trigger, event.first)
            )
            assert trigger is not None
            yield replace(event, trigger=trigger, first=first, action=action)


def _movement_flows(movement: Movement, names: Indexing, states: Sequence[str]) -> list[Flow]:
    require(movement.group, names.groups, "a group")
    group = names.groups[movement.group.name]
    able = [state for state in states if names.axes[state].count(group) == 1]
    if not able:
        message = f"no state has one value for each {group.name}"
        raise InputError("E221", message, f"Declare them like: state S[{group.name}] = 100", movement.span)
    for named in movement.states:
        require(named, able, f"a state with one value for each {group.name}")

    def flow(state: str, source: str, target: str | None, rate: Expr) -> Flow:
        def end(subscript: str) -> str:
            return joined_name(state, (subscript if axis == group else axis.name for axis in names.axes[state]))

        note = movement.note or ("ageing" if movement.rate is None else "movement")
        return Flow(end(source), target and end(target), rate, True, note=note, span=movement.span)

    def leaving(years: Expr) -> Expr:
        return Number(1) / Quantity("years", (years,), span=movement.span)

    flows, band = [], unused_name("band", names.axes, names.groups)
    for state in [state.name for state in movement.states] or able:
        if movement.rate is not None:
            flows.append(flow(state, f"from in {group.name}", f"to in {group.name}", movement.rate))
            continue
        flows.append(flow(state, f"{band} in {group.name}", f"{band} + 1", leaving(Call("width", (Name(band),)))))
        *_, low, high = group.ages(movement.span)
        if high < float("inf"):
            flows.append(flow(state, group.labels[-1], None, leaving(Number(high - low))))
    return flows


def _in_safe_order(
    events: list[Event], lets: Sequence[Definition], serial: int
) -> tuple[tuple[Event, ...], tuple[Parameter, ...]]:
    """The elements of one event act together, although a run applies events one after another.

    So each comes before any that changes what it reads. Failing that, all amounts are first put in new parameters.
    """
    if len(events) == 1:
        return tuple(events), ()
    needs = needs_of(lets)
    amounts = [e.action.total_rate if isinstance(e.action, Flow) else e.action.formula for e in events]
    readers: dict[str | None, set[int]] = {}
    for at, amount in enumerate(amounts):
        for read in reachable((name.name for name in names_in(amount)), needs):
            readers.setdefault(read, set()).add(at)
    before = {at: {k for name in e.states for k in readers.get(name, ())} - {at} for at, e in enumerate(events)}
    try:
        return tuple(events[at] for at in TopologicalSorter(before).static_order()), ()
    except CycleError:
        held = [Name(f"event_amount_{serial + at + 1}") for at in range(len(events))]
    saving, acting = [], []
    for event, amount, name in zip(events, amounts, held, strict=True):
        saving.append(replace(event, action=Definition(name.name, amount, span=event.span)))
        if isinstance(event.action, Flow):
            acting.append(replace(event, action=replace(event.action, rate=name, per_capita=False)))
        else:
            acting.append(replace(event, action=replace(event.action, formula=name)))
    return (*saving, *acting), tuple(Parameter(name.name, Number(0), note="set by an event") for name in held)
