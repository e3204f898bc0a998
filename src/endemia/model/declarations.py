"""A model's declarations, as plain data: what lowering and validation take. `Model` adds its values and changes."""

from __future__ import annotations

import calendar
import datetime
import functools
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError, Span
from endemia.ir.expression import Expr, Number, names_in
from endemia.model.formula_parser import Formula, as_formula
from endemia.model.statements import Continuum, Definition, Event, Flow, Observation, Parameter, Prior, Series
from endemia.model.strata import Axes, Group, Indexing, tidy_name
from endemia.model.strata_expansion import StrataExpansion
from endemia.units import DAYS_IN

T = TypeVar("T")
M = TypeVar("M", bound="Declarations")
LIBRARY = Path(__file__).parent.parent / "library"
LISTS = "infected", "new_infections", "cases", "hosts", "vectors", "signed", "estimate"  # statements that list names
BUILT_IN = "built-in:"  # before the name of a table in the library, so that a copy of its model works anywhere
_MOST_CACHED = 24
_cache: OrderedDict[Hashable, tuple[Sequence[object], Any]] = OrderedDict()
_caching = threading.Lock()


@dataclass(frozen=True, repr=False, kw_only=True)
class Declarations:
    """All that a model states, with its strata written out as scalars. Nothing here has been validated."""

    title: str = ""
    description: str = field(default="", compare=False)
    time_unit: str | None = None
    start: Expr | datetime.date | None = None
    population: Expr | None = None
    parameters: tuple[Parameter, ...] = ()
    states: tuple[Definition, ...] = ()
    lets: tuple[Definition, ...] = ()
    flows: tuple[Flow, ...] = ()
    updates: tuple[Definition, ...] = ()  # the `next` lines; `flows` are then their terms, read as flows
    events: tuple[Event, ...] = ()
    histories: tuple[Definition, ...] = ()
    period: Expr | None = None
    series: tuple[Series, ...] = ()
    infected: tuple[str, ...] = ()
    new_infections: tuple[str, ...] = ()
    cases: tuple[str, ...] = ()  # the named flows that count as cases
    hosts: tuple[str, ...] = ()  # each state stands for its whole population
    vectors: tuple[str, ...] = ()
    signed: tuple[str, ...] = ()  # states that are no amounts, and so may be negative
    volumes: tuple[Definition, ...] = ()  # of the states that are concentrations
    observations: tuple[Observation, ...] = ()
    priors: tuple[Prior, ...] = ()
    data: str | None = None
    where: tuple[tuple[str, str], ...] = ()  # the rows of `data` that are wanted
    reading: tuple[tuple[str, str], ...] = ()  # the table's other flags, from the `data` line
    estimate: tuple[str, ...] = ()
    continuum: Continuum | None = None  # age, space or clocks; its states are then densities
    stratification: Stratification | None = field(default=None, compare=False)
    folder: Path = field(default=Path(), compare=False)  # what the model's file names are relative to

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in (*self.flows, *self.moves) if flow.name))

    @cached_property
    def declared(self) -> dict[str, Definition]:
        """The parameters, the states and the `let` names."""
        return {part.name: part for part in (*self.parameters, *self.states, *self.lets)}

    @cached_property
    def let_formulas(self) -> dict[str, Expr]:
        return {let.name: let.formula for let in self.lets}

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The labels of the strata, by the name of their group."""
        return {name: group.labels for name, group in self.stratification.groups.items()} if self.stratification else {}

    def _expansion(self) -> StrataExpansion | None:
        strata = self.stratification
        return StrataExpansion(strata.groups, strata.axes, self.path_of) if strata else None

    def elements(self, *names: str) -> list[str]:
        """The names of the elements that some names stand for: I is I[children] and I[adults].

        Args:
            *names: With any subscripts. One that has no strata stands for itself.
        """
        tidy, expansion = map(tidy_name, names), self._expansion()
        return [element for name in tidy for element, _ in expansion.matching(name)] if expansion else list(tidy)

    def formula(self, value: Formula, origin: str = "<formula>") -> Expr:
        """A number or text as a formula of this model's elements, so that it may hold sum(I).

        Args:
            value: Text is read as in the language. Its names are not checked here.
            origin: What errors call the text.

        Returns:
            Expr: The formula, with any sum over strata written out.
        """
        formula, expansion = as_formula(value, origin), self._expansion()
        if expansion is None:
            return formula
        expansion.require_affordable([(1, formula)])
        return expansion.formula(formula)

    def each(self, name: str, formula: Expr) -> dict[str, Expr]:
        """A formula for each element that a name stands for, by the element's name.

        Args:
            name: With any subscripts.
            formula: As it would stand on the right of that name. A list has a value for each stratum.
        """
        if (expansion := self._expansion()) is None:
            return {tidy_name(name): formula}
        expansion.require_affordable([(expansion.count(tidy_name(name)), formula)])
        return {one: expansion.formula(formula, at) for one, at in expansion.matching(tidy_name(name))}

    @property
    def moves(self) -> list[Flow]:
        return [event.action for event in self.events if isinstance(event.action, Flow)]

    @property
    def is_discrete(self) -> bool:
        return bool(self.updates)

    @cached_property
    def formulas(self) -> list[Expr]:
        """All that a run evaluates as it goes."""
        actions = [event.action for event in self.events]
        return [
            *(flow.rate for flow in (*self.flows, *self.moves)),
            *(part.formula for part in (*self.lets, *self.histories, *actions) if isinstance(part, Definition)),
            *(event.trigger for event in self.events if isinstance(event.trigger, Expr)),
        ]

    def path_of(self, file: str) -> Path:
        """The path of a table that the model names.

        Args:
            file: As it is written in the model: relative to the model's own file.
        """
        folder, file = LIBRARY if file.startswith(BUILT_IN) else self.folder, file.removeprefix(BUILT_IN)
        # Windows would connect to that computer, and offer it the user's credentials.
        if re.match(r"[\\/][\\/?]", file) and PureWindowsPath(file).drive != folder.absolute().drive:
            hint = "Copy it beside the model, or name it through a drive letter."
            raise InputError("E001", f"a model cannot read {file}, which is on the network", hint)
        return folder / file

    def time_of(self, date: datetime.date, span: Span | None = None) -> float:
        """The time of a date, on the model's clock.

        Args:
            date: It needs a start that is a date, or a calendar year in a model in years.
            span: Where the date is written, for an error.
        """
        if self.time_unit == "years" and isinstance(self.start, Number) and self.start.value >= 1000:
            return date.year + (date.timetuple().tm_yday - 1) / (365 + calendar.isleap(date.year))
        if not isinstance(self.start, datetime.date) or self.time_unit is None:
            hint = "Say on which date the starting values hold, with a 'start' line or --start YEAR-MONTH-DAY."
            raise InputError("E303", f"{date} is a date, but the model's start is not", hint, span)
        return float((date - self.start).days / DAYS_IN[self.time_unit])

    def date_of(self, time: float) -> datetime.datetime | None:
        """The date and hour of a time; None unless the start is a date.

        Args:
            time: In the model's unit.
        """
        if not isinstance(self.start, datetime.date) or self.time_unit is None:
            return None
        midnight = datetime.datetime.combine(self.start, datetime.time())
        try:
            return midnight + datetime.timedelta(seconds=round(86400 * time * DAYS_IN[self.time_unit]))
        except OverflowError:
            return None

    @cached_property
    def derived(self) -> dict[object, Any]:
        """Where `per_model` keeps what has been worked out about this model."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}


@dataclass(frozen=True, eq=False)
class Stratification:
    """What a model with strata remembers of how it was written. The model itself holds the elements."""

    groups: Mapping[str, Group]
    axes: Mapping[str, Axes]  # of every declared name; empty for one without groups
    written: Declarations  # the statements before they were expanded. They are never run
    equations: tuple[Definition, ...] = ()
    expanded: Declarations | None = None  # what they became, so that later changes can be told apart
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def names(self) -> Indexing:
        return Indexing(self.groups, self.axes)


def times_of(model: Declarations, series: Series, span: Span | None = None) -> tuple[float, ...]:
    return tuple(model.time_of(at, span) if isinstance(at, datetime.date) else at for at in series.times)


def with_lets(model: Declarations, formulas: Iterable[Expr]) -> list[Expr]:
    """The formulas, and those of the `let` names that they use, however indirectly."""
    lets, found, seen = model.let_formulas, list(formulas), set[str]()
    for formula in found:
        new = dict.fromkeys(used.name for used in names_in(formula) if used.name in lets and used.name not in seen)
        seen.update(new)
        found += [lets[name] for name in new]
    return found


def per_model(compute: Callable[[M], T]) -> Callable[[M], T]:
    """Work something out once for each model, and keep it for as long as the model lives."""

    @functools.wraps(compute)
    def cached(model: M) -> T:
        if compute not in model.derived:
            model.derived[compute] = compute(model)
        result: T = model.derived[compute]
        return result

    return cached


def reused(kind: Hashable, parts: Sequence[object], compute: Callable[[], T]) -> T:
    """Work on some parts of a model, cached for other models that have the very same parts, as after `with_values`.

    Parts are compared by identity, since comparing long formulas would cost as much as the work.
    """
    key = kind, *map(id, parts)
    entry = _cache.get(key) or (parts, compute())
    with _caching:
        _cache[key] = entry
        _cache.move_to_end(key)
        if len(_cache) > _MOST_CACHED:
            _cache.popitem(last=False)
    found: T = entry[1]
    return found
