"""Parameters and starting values, and what follows from changing some of them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import TopologicalSorter

from endemia.ir import graph
from endemia.ir.expression import Call, Expr, Name, Number, walk
from endemia.ir.graph import Node
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.parts import Definition
from endemia.model.reuse import reused

_MOST_LETS = 60


def needs_of(definitions: Sequence[Definition]) -> dict[str, list[str]]:
    """The names that each uses. A series uses the time."""

    def needs(formula: Expr) -> list[str]:
        used = [] if isinstance(formula, Number) else walk(formula)
        return [
            one.name if isinstance(one, Name) else "t"
            for one in used
            if isinstance(one, Name) or (isinstance(one, Call) and one.head == "series")
        ]

    parts = tuple(definitions)
    return reused("needs", [parts], lambda: {part.name: needs(part.formula) for part in parts})


def dependency_order(*definitions: Sequence[Definition]) -> list[Definition]:
    by_name = {part.name: part for some in definitions for part in some}
    needs = {name: used for some in definitions for name, used in needs_of(some).items()}
    leaning = {name: [one for one in used if needs.get(one)] for name, used in needs.items() if used}
    plain = [part for name, part in by_name.items() if not needs[name]]
    return plain + [by_name[name] for name in TopologicalSorter(leaning).static_order()]


def reachable(names: Iterable[str], links: Mapping[str, Sequence[str]]) -> set[str]:
    pending = list(names)
    found = set(pending)
    while pending:
        new = set(links.get(pending.pop(), ())) - found
        found |= new
        pending += new
    return found


class Setup:
    """The start is a definition too, called `t`. Of many `let` names, those of the states are left out."""

    def __init__(self, model: Model) -> None:
        self._model = model
        parts = (Definition("t", model.start if isinstance(model.start, Expr) else Number(0)),), model.parameters
        self._needs = {
            name: used for some in (*parts, model.states, model.lets) for name, used in needs_of(some).items()
        }
        self.definitions = dependency_order(*parts, model.states, model.lets)
        if len(model.lets) > _MOST_LETS:
            moving = set(model.state_names)
            for part in self.definitions:
                moving.update([part.name] * (not moving.isdisjoint(self._needs[part.name])))
            unused = moving - reachable([*model.state_names, *model.parameter_names, "t"], self._needs)
            self.definitions = [part for part in self.definitions if part.name not in unused]

    @cached_property
    def _users(self) -> dict[str, list[str]]:
        users: dict[str, list[str]] = {}
        for part in self.definitions:
            for name in self._needs[part.name]:
                users.setdefault(name, []).append(part.name)
        return users

    @cached_property
    def _fixed(self) -> dict[str, Node]:
        scope: dict[str, Node] = {}
        for part in self.definitions:
            formula = part.formula
            scope[part.name] = (
                graph.constant(formula.value) if isinstance(formula, Number) else lower(formula, scope, self._model)
            )
        return scope

    def graphs(self, given: Mapping[str, Node]) -> dict[str, Node]:
        """With some definitions replaced. The others follow."""
        scope = {**self._fixed, **given}
        following = reachable(given, self._users) - given.keys() if given else set()
        for part in self.definitions if following else ():
            if part.name in following:
                scope[part.name] = lower(part.formula, scope, self._model)
        return scope

    def values(self, changes: Mapping[str, float]) -> dict[str, float]:
        scope = self.graphs({name: graph.constant(value) for name, value in changes.items()})
        computed = {name: part for name, part in scope.items() if part.args}
        found = {name: part.value for name, part in scope.items()}
        return found | dict(zip(computed, map(float, evaluate(list(computed.values()), {})), strict=True))

    @cached_property
    def own_values(self) -> dict[str, float]:
        return self.values({})


def setup_of(model: Model) -> Setup:
    parts = model.parameters, model.states, model.lets, model.start, model.series
    return reused(("setup", model.time_unit), parts, lambda: Setup(model))
