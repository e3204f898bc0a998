"""Models from Python, without writing text."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from numpy.typing import ArrayLike

from endemia.errors import InputError
from endemia.io.tables.selection import GivenWhere, where_of
from endemia.io.tables.settings import OF_A_TABLE, Given
from endemia.ir.expression import Call, Expr, Name, Text
from endemia.language.draft import Draft
from endemia.language.group_lines import read_group
from endemia.language.passages import Passage
from endemia.language.table_settings import model_settings
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula, as_bound, as_formula, as_start
from endemia.model.statements import Clock, Definition, Extent, Flow, Observation, Parameter, Prior
from endemia.model.strata import NAME, in_member_order, quoted, split_name, tidy_name
from endemia.model.validation import require

Reference: TypeAlias = Name | str


class Builder:
    """Each method is one statement of the language. Declarations return symbols that take Python's operators."""

    t = Name("t")

    def __init__(
        self,
        title: str = "",
        *,
        time: str | None = None,
        start: Formula | datetime.date | None = None,
        population: Formula | None = None,
        period: Formula | None = None,
    ) -> None:
        self._draft = Draft()
        self._draft.set("title", title)
        if time is not None:
            self._draft.set_time_unit(Name(time))
        if start is not None:
            self._draft.set("start", as_start(start))
        for setting, value in (("population", population), ("period", period)):
            if value is not None:
                self._draft.set(setting, as_formula(value))

    def group(self, name: str, members: Sequence[object] | str) -> None:
        """Labels, or text as in a `group` line. Other names can then take subscripts: `state("S[g]", [250, 750])`."""
        text = members if isinstance(members, str) else ", ".join(quoted(str(member)) for member in members)
        self._draft.groups.append(read_group(_valid(name), text))

    def ageing(self, group: str, *states: Reference) -> None:
        self._draft.passages.append(Passage(Name(group), tuple(map(_name, states))))

    def move(self, group: str, rate: Formula, *states: Reference) -> None:
        self._draft.passages.append(Passage(Name(group), tuple(map(_name, states)), as_formula(rate)))

    def age(self, low: Formula, high: Formula) -> Name:
        self._draft.spread("extent", Extent("age", "age", as_formula(low), as_bound(high)))
        return Name("age")

    def space(self, name: str, low: Formula, high: Formula) -> Name:
        self._draft.spread("extent", Extent("space", _valid(name), as_formula(low), as_formula(high)))
        return Name(name)

    def clock(self, name: str, state: Reference, longest: Formula) -> Name:
        self._draft.spread("clocks", (Clock(_valid(name), _name(state).name, as_formula(longest)),))
        return Name(name)

    def diffusion(self, rate: Formula, *states: Reference) -> None:
        self._draft.spread("diffusion", tuple(Definition(_name(state).name, as_formula(rate)) for state in states))

    def mortality(self, law: Formula) -> None:
        self._draft.add_mortality(as_formula(law))

    def start_from_equilibrium(self, /, **before: Formula) -> None:
        self._draft.spread("starts_steady", True)
        self._draft.spread("before", tuple(Definition(name, as_formula(value)) for name, value in before.items()))

    def param(
        self, name: str, value: Formula | ArrayLike, bounds: tuple[Formula, Formula] | None = None, note: str = ""
    ) -> Name:
        limits = None if bounds is None else (as_bound(bounds[0]), as_bound(bounds[1]))
        self._draft.parameters.append(Parameter(_valid(name), self._value(name, value), limits, note=note))
        return Name(split_name(name)[0])

    def state(self, name: str, value: Formula | ArrayLike, note: str = "") -> Name:
        self._draft.states.append(Definition(_valid(name), self._value(name, value), note=note))
        return Name(split_name(name)[0])

    def _value(self, name: str, value: Formula | ArrayLike) -> Expr:
        groups = {group.name: group for group in self._draft.groups}
        axes = [groups[subscript] for subscript in split_name(name)[1] if subscript in groups]
        return as_formula(in_member_order(value, axes), name)

    def let(self, name: str, formula: Formula, note: str = "") -> Name:
        self._draft.lets.append(Definition(_valid(name), as_formula(formula, name), note=note))
        return Name(split_name(name)[0])

    def flow(
        self,
        source: Reference | Sequence[Reference] | None,
        target: Reference | None,
        rate: Formula,
        *,
        per_capita: bool = False,
        name: str | None = None,
        note: str = "",
    ) -> None:
        """None is the outside. Several sources need `per_capita`."""
        self._draft.flows += self._between(
            source, target, Flow(None, None, as_formula(rate), per_capita, name, note=note)
        )

    def reaction(
        self, reactants: Mapping[str, Formula], products: Mapping[str, Formula], rate: Formula, name: str | None = None
    ) -> None:
        """One event at that `rate`. `reactants` and `products` say how many of each state it takes and gives."""
        left, right = (
            [(_name(state), as_formula(count)) for state, count in side.items()] for side in (reactants, products)
        )
        self._draft.add_reaction(left, right, Flow(None, None, as_formula(rate), name=name and _valid(name)))

    def volume(self, size: Formula, *states: Reference) -> None:
        """The `states` are concentrations in a volume of that `size`."""
        self._draft.volumes += [Definition(_name(state).name, as_formula(size)) for state in states]

    def signed(self, *states: Reference) -> None:
        """The `states` may be negative."""
        self._draft.lists["signed"] += map(_name, states)

    def stay(
        self,
        source: Reference,
        target: Reference | None,
        length: Formula,
        *,
        shape: Formula | None = None,
        name: str | None = None,
    ) -> None:
        """A fixed stay or, with a `shape`, an Erlang stay whose mean is `length`."""
        stages = None if shape is None else as_formula(shape)
        flow = Flow(None, None, as_formula(length), name=name, is_sojourn=True, shape=stages)
        self._draft.flows += self._between(source, target, flow)

    def event(
        self,
        kind: Literal["at", "every", "when", "at age"],
        trigger: Formula | datetime.date,
        *,
        first: Formula | datetime.date | None = None,
        move: tuple[Reference | None, Reference | None, Formula] | None = None,
        set: Mapping[str, Formula] | None = None,
        name: str | None = None,
    ) -> None:
        """`move` is the source, the target and the amount. `first` is the `from` of an `every`."""
        require(Name(kind), ("at", "every", "when", "at age"), "a kind of event")
        moves = self._between(move[0], move[1], Flow(None, None, as_formula(move[2]), name=name)) if move else []
        settings = [Definition(key, as_formula(value)) for key, value in (set or {}).items()]
        self._draft.add_events(kind, as_start(trigger), None if first is None else as_start(first), [*moves, *settings])

    def _between(
        self, source: Reference | Sequence[Reference] | None, target: Reference | None, flow: Flow
    ) -> list[Flow]:
        sources = [] if source is None else [source] if isinstance(source, Name | str) else source
        if flow.name is not None:
            _valid(flow.name)
        return self._draft.between(list(map(_name, sources)), None if target is None else _name(target), flow)

    def next(self, state: Reference, value: Formula) -> None:
        self._draft.updates.append(Definition(_name(state).name, as_formula(value)))

    def history(self, state: Reference, value: Formula) -> None:
        self._draft.histories.append(Definition(_name(state).name, as_formula(value)))

    def equation(self, state: Reference, derivative: Formula) -> None:
        self._draft.equations.append(Definition(_name(state).name, as_formula(derivative)))

    def infected(self, *states: Reference) -> None:
        self._draft.lists["infected"] += map(_name, states)

    def new_infections(self, *flows: str) -> None:
        self._draft.lists["new_infections"] += map(_name, flows)

    def cases(self, *flows: str) -> None:
        """The named `flows` that count as cases."""
        self._draft.lists["cases"] += map(_name, flows)

    def hosts(self, *states: Reference) -> None:
        """Each of the `states` stands for its whole population."""
        self._draft.lists["hosts"] += map(_name, states)

    def vectors(self, *states: Reference) -> None:
        """Each of the `states` stands for its whole population."""
        self._draft.lists["vectors"] += map(_name, states)

    def estimate(self, *names: Reference) -> None:
        self._draft.lists["estimate"] += map(_name, names)

    def observe(
        self,
        column: str,
        *args: Formula,
        distribution: str = "normal",
        interval: Given = None,
        labels: str | None = None,
        absent: str | None = None,
        zero: str | None = None,
    ) -> None:
        """`column` follows the `distribution` with these `args`. The rest are as in `fit`, for this series alone."""
        reading = model_settings({"interval": interval, "labels": labels, "absent": absent, "zero": zero})
        self._draft.observations.append(Observation(Text(column), distribution, tuple(map(as_formula, args)), reading))

    def data(self, file: str | None = None, where: GivenWhere | None = None, **settings: Given) -> None:
        """The table to fit: a `file`, or None for whichever is given, and the rows `where` columns have these values.

        `settings` are `fit`'s arguments for reading it, such as `time`, `sheet`, `interval` and `labels`.
        """
        for name in settings:
            require(Name(name), OF_A_TABLE, "a setting of a table")
        self._draft.set("data", file and str(file))
        rows = tuple((column, str(value)) for column, value in where_of(where).items())
        self._draft.settings.update(reading=model_settings(settings), where=rows)

    def prior(self, name: Reference, distribution: str, *args: Formula) -> None:
        self._draft.priors.append(Prior(_name(name).name, distribution, tuple(map(as_formula, args))))

    @staticmethod
    def call(function: str, *args: Formula) -> Expr:
        """One of the language's functions: `call("exp", -k * I)`."""
        return Call(function, tuple(map(as_formula, args)))

    @staticmethod
    def series(file: str, column: str, kind: Literal["linear", "step"] = "linear", *choices: str) -> Expr:
        """A `column` of a `file` against time, read with `choices` such as "town=York" or "sheet=Births"."""
        return Call("series", tuple(map(Text, (file, column, kind, *choices))))

    def build(self) -> Model:
        return self._draft.finish()


def _name(reference: Reference) -> Name:
    return reference if isinstance(reference, Name) else Name(tidy_name(reference))


def _valid(name: str) -> str:
    if not re.fullmatch(NAME, name):
        raise InputError("E101", f"{name!r} cannot be a name", "Use letters, digits and _, and start with a letter.")
    return tidy_name(name)
