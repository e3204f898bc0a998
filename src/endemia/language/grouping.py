"""Statements over groups, written out for every member."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from math import prod
from typing import Any

from endemia.errors import InputError, Span
from endemia.ir.expression import Expr, Labelled, Name, names_in, walk
from endemia.language.passages import Passage, passage_flows
from endemia.language.simultaneous import in_safe_order
from endemia.model.declarations import Grouping
from endemia.model.definition import Model
from endemia.model.reactions import by_reaction
from endemia.model.statements import D, Definition, Event, Flow, Parameter, Prior
from endemia.model.strata import (
    Axes,
    Group,
    OffTheEnd,
    Place,
    Range,
    by_base,
    element_names,
    joined_name,
    split_name,
    written_subscripts,
)
from endemia.model.strata_expansion import Expansion
from endemia.model.validation import require_modest


class GroupedStatements:
    """`model` and `equations` are the same statements with no groups left in them."""

    def __init__(
        self, groups: Sequence[Group], written: Model, equations: Sequence[Definition], passages: Sequence[Passage]
    ) -> None:
        self._axes: dict[str, Axes] = {}
        self._names = Expansion({group.name: group for group in groups}, self._axes, written.path_of)
        self._declare(groups, [*written.parameters, *written.states, *written.lets])
        written = self._with_groups_of_formulas(written)
        states = list(by_base(written.state_names))
        passing = [flow for passage in passages for flow in passage_flows(passage, self._names, states)]
        written = replace(written, flows=(*written.flows, *passing))
        self._require_modest(written, equations)
        self.equations = self._definitions(equations)
        self.model = self._expanded(written)
        warnings = tuple(dict.fromkeys(self._names.warnings))
        self.grouping = Grouping(self._names.groups, self._axes, written, tuple(equations), None, warnings)

    def elements(self, name: Name) -> list[Name]:
        return [Name(element, span=name.span) for element, _ in self._names.matching(name.name, name.span)]

    def _require_modest(self, written: Model, equations: Sequence[Definition]) -> None:
        def count(part: Flow | Definition | Prior) -> int:
            try:
                return self._names.count(*(part.source, part.target) if isinstance(part, Flow) else (part.name,))
            except InputError as error:
                raise InputError(error.code, error.message, error.hint, part.span) from None

        def size(base: str) -> int:
            return prod(len(axis.labels) for axis in self._axes[base])

        actions = [event.action for event in written.events]
        sizes = sum(map(size, by_base(written.state_names))), sum(map(count, written.flows)), sum(map(count, actions))
        require_modest(*sizes, written.states[0].span if written.states else None)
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
        kinds: dict[str, Sequence[Definition]] = {
            key: getattr(written, key) for key in ("parameters", "states", "lets")
        }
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
            events, held = in_safe_order(list(self._events(event)), changes["lets"], len(changes["events"]))
            changes["events"] += events
            changes["parameters"] += held
        for key in ("start", "population", "period"):
            if isinstance(value := getattr(written, key), Expr):
                changes[key] = formula(value)
        changes["observations"] = tuple(
            replace(part, args=tuple(map(formula, part.args))) for part in written.observations
        )
        changes["priors"] = tuple(
            replace(prior, name=name, args=tuple(formula(arg, place) for arg in prior.args))
            for prior in written.priors
            for name, place in self._names.matching(prior.name, prior.span)
        )
        return replace(written, **changes)

    def _definitions(self, parts: Sequence[D]) -> tuple[D, ...]:
        """A line for some members takes the place of a line for all."""
        chosen: dict[str, list[tuple[int, D, Place]]] = {}
        for part in sorted(parts, key=lambda part: -len(self._names.ranges(part.name, part.span))):
            for name, place in self._names.matching(part.name, part.span):
                rivals = [rival for rival in chosen.get(name, ()) if rival[0] == len(place.path)]
                chosen[name] = [*rivals, (len(place.path), part, place)]
        found = []
        for base in by_base(part.name for part in parts):
            for name in element_names(base, self._axes[base]) if base in self._axes else by_base(chosen)[base]:
                found += [self._definition(part, name, place) for _, part, place in chosen.get(name, ())]
        return tuple(found)

    def _definition(self, part: D, name: str, place: Place) -> D:
        base, labels = split_name(name)
        axes = self._axes.get(base, ())
        if len(place.path) < len(axes):
            fixed = {axis.name: (axis.positions[label],) for axis, label in zip(axes, labels, strict=True)}
            place = replace(place, members={**fixed, **place.members})
        changes: dict[str, Any] = {"name": name, "formula": self._names.formula(part.formula, place)}
        if isinstance(part, Parameter) and part.bounds:
            changes["bounds"] = tuple(self._names.formula(bound, place) for bound in part.bounds)
        if len(place.path) == len(axes) and not isinstance(part, Parameter):
            for term in (term for term in walk(part.formula) if isinstance(term, Labelled)):
                self._set_axes(term.head, axes, term.span)
        return replace(part, **changes)

    def _flows(self, flow: Flow, reaction: Sequence[Flow] = ()) -> Iterator[tuple[Flow, Place]]:
        """The flows of a reaction all run over the groups of any of them."""
        names, span = self._names, flow.span
        ends = [end for end in (flow.source, flow.target) if end]
        all_ends = [end for part in reaction or [flow] for end in (part.source, part.target)]
        ranges: list[Range] = []
        for own in (names.ranges(end, span) for end in all_ends if end):
            ranges += (Counter(own) - Counter(ranges)).elements()
        # In S[i in g] -> I, the bare name follows the index.
        indexed = {whole.group.name for whole in ranges if whole.letter}
        ranges = [whole for whole in ranges if whole.letter or whole.group.name not in indexed]
        counted = max(reversed(ends), key=lambda end: len(names.subscripts(end, span)[1]))
        if flow.name and "[" not in flow.name:
            self._set_axes(flow.name, names.subscripts(counted, span)[1], span)
        for at, place in enumerate(Place().each(ranges, span)):
            try:
                elements = [end and names.element(end, place, span) for end in all_ends]
                source, target = (end and names.element(end, place, span) for end in (flow.source, flow.target))
            except OffTheEnd:
                continue
            if source != target:
                labels = split_name(names.element(counted, place, span))[1]
                name = flow.name if not flow.name or "[" in flow.name else joined_name(flow.name, labels)
                place = self._with_fixed_members(place, *elements)
                rate, shape = (
                    names.formula(flow.rate, place),
                    None if flow.shape is None else names.formula(flow.shape, place),
                )
                part = replace(flow, source=source, target=target, rate=rate, shape=shape, name=name)
                if flow.reaction:
                    part = replace(part, reaction=f"{flow.reaction} {at}", count=names.formula(flow.count, place))
                yield part, place

    def _with_fixed_members(self, place: Place, *ends: str | None) -> Place:
        """In S[first] -> V[first] : per capita p, a bare p[g] is that of the same member."""
        fixed: dict[str, dict[int, None]] = {}
        for base, labels in (split_name(end) for end in ends if end):
            for axis, label in zip(self._axes.get(base, ()), labels, strict=False):
                fixed.setdefault(axis.name, {})[axis.positions[label]] = None
        # An inflow's rate is a total, such as mu * N, in which a lone member would be a silent surprise.
        lone = {name: tuple(found) for name, found in fixed.items() if len(found) == 1 and ends[0]}
        return replace(place, members={**lone, **place.members})

    def _events(self, event: Event) -> Iterator[Event]:
        action, actions = event.action, list[tuple[Flow | Definition, Place]]()
        if isinstance(action, Flow):
            actions += self._flows(action)
        else:
            for name, place in self._names.matching(action.name, action.span):
                actions.append((self._definition(action, name, place), place))
        for action, place in actions:
            trigger, first = (
                self._names.formula(time, place) if isinstance(time, Expr) else time
                for time in (event.trigger, event.first)
            )
            assert trigger is not None
            yield replace(event, trigger=trigger, first=first, action=action)
