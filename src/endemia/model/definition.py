"""The model."""

import calendar
import datetime
import math
import re
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from endemia import presentation
from endemia.errors import InputError, Span, suggest
from endemia.ir.expression import Expr, Items, Name, Number, as_expr
from endemia.model.continuum import Continuum
from endemia.model.groups import Grouping, by_base, in_member_order, tidy_name
from endemia.model.parts import Definition, Event, Flow, Observation, Parameter, Prior, Series
from endemia.model.reading import read_formula
from endemia.model.spelling import SLASHED_DATE, plainly
from endemia.units import DAYS_IN

if TYPE_CHECKING:
    from endemia.model.expansion import Expansion

Formula: TypeAlias = Expr | float | str
D = TypeVar("D", bound=Definition)
LIBRARY = Path(__file__).parent.parent / "library"
LISTS = "infected", "new_infections", "cases", "hosts", "vectors", "signed", "estimate"  # statements that list names
BUILT_IN = "built-in:"  # before the name of a table in the library, so that a copy of its model works anywhere


@dataclass(frozen=True, repr=False, kw_only=True)
class Model:
    """A compartmental model. It never changes: `with_values` gives a new one."""

    topic: ClassVar[presentation.Topic] = presentation.Topic.MODEL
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
    grouping: Grouping | None = field(default=None, compare=False)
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

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The labels of each group's members."""
        return {name: group.labels for name, group in self.grouping.groups.items()} if self.grouping else {}

    def _expansion(self) -> "Expansion | None":
        from endemia.model.expansion import Expansion

        return Expansion(self.grouping.groups, self.grouping.axes, self.path_of) if self.grouping else None

    def elements(self, *names: str) -> list[str]:
        """What the names stand for: I is I[children] and I[adults]. Any other name stands for itself."""
        tidy, expansion = map(tidy_name, names), self._expansion()
        return [element for name in tidy for element, _ in expansion.matching(name)] if expansion else list(tidy)

    def formula(self, value: Formula, origin: str = "<formula>") -> Expr:
        """A number or text as a formula of this model's elements, so that it may hold sum(I)."""
        formula, expansion = as_formula(value, origin), self._expansion()
        if expansion is None:
            return formula
        expansion.require_affordable([(1, formula)])
        return expansion.formula(formula)

    def each(self, name: str, formula: Expr) -> dict[str, Expr]:
        """The formula for each element that the name stands for."""
        if (expansion := self._expansion()) is None:
            return {tidy_name(name): formula}
        expansion.require_affordable([(expansion.count(tidy_name(name)), formula)])
        return {one: expansion.formula(formula, at) for one, at in expansion.matching(tidy_name(name))}

    @property
    def at_a_point(self) -> "Model":
        """An ordinary model with the same names, parameters and start: itself, unless it has a continuum."""
        if self.continuum is None:
            return self
        from endemia.model.at_a_point import at_a_point
        from endemia.model.system import per_model

        return per_model(at_a_point)(self)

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
        folder, file = LIBRARY if file.startswith(BUILT_IN) else self.folder, file.removeprefix(BUILT_IN)
        # Windows would connect to that computer, and offer it the user's credentials.
        if re.match(r"[\\/][\\/?]", file) and PureWindowsPath(file).drive != folder.absolute().drive:
            hint = "Copy it beside the model, or name it through a drive letter."
            raise InputError("E001", f"a model cannot read {file}, which is on the network", hint)
        return folder / file

    def time_of(self, date: datetime.date, span: Span | None = None) -> float:
        if self.time_unit == "years" and isinstance(self.start, Number) and self.start.value >= 1000:
            return date.year + (date.timetuple().tm_yday - 1) / (365 + calendar.isleap(date.year))
        if not isinstance(self.start, datetime.date) or self.time_unit is None:
            hint = "Say on which date the starting values hold, with a 'start' line or --start YEAR-MONTH-DAY."
            raise InputError("E303", f"{date} is a date, but the model's start is not", hint, span)
        return float((date - self.start).days / DAYS_IN[self.time_unit])

    def date_of(self, time: float) -> datetime.datetime | None:
        """None unless the start is a date."""
        if not isinstance(self.start, datetime.date) or self.time_unit is None:
            return None
        midnight = datetime.datetime.combine(self.start, datetime.time())
        try:
            return midnight + datetime.timedelta(seconds=round(86400 * time * DAYS_IN[self.time_unit]))
        except OverflowError:
            return None

    def times_of(self, series: Series, span: Span | None = None) -> tuple[float, ...]:
        return tuple(self.time_of(at, span) if isinstance(at, datetime.date) else at for at in series.times)

    @cached_property
    def derived(self) -> dict[object, Any]:
        """Where `per_model` keeps what has been worked out about this model."""
        return {}

    @property
    def values(self) -> dict[str, float]:
        """Every parameter's value and every state's starting value unless that is a density."""
        from endemia.model.system import system_of

        system = system_of(self.at_a_point)
        if self.continuum is not None and self.continuum.extent is not None:
            return dict(zip(self.parameter_names, system.parameter_values.tolist(), strict=True))
        numbers = [*system.parameter_values.tolist(), *system.start_state.tolist()]
        return dict(zip(self.parameter_names + self.state_names, numbers, strict=True))

    def with_values(self, /, **values: Formula | ArrayLike) -> "Model":
        """The model with other parameters or starting values: numbers, or formulas such as "1 / (5 days)"."""
        if not values:
            return self
        formulas: dict[str, Expr] = {}
        for name in sorted(map(str, values), key=lambda name: "[" in name):
            ranges = self.grouping.names.ranges(tidy_name(name), None) if self.grouping else []
            value = in_member_order(values[name], (whole.group for whole in ranges))
            formulas |= self.each(name, as_formula(value, f"the value of {name}"))
        known = self.parameter_names + self.state_names
        for name in formulas.keys() - set(known):
            hint = suggest(name, by_base(known), f"These can be set: {', '.join(by_base(known))}.")
            raise InputError("E201", f"cannot set '{name}': it is not a parameter or a state", hint)

        def updated(part: D) -> D:
            return replace(part, formula=formulas[part.name], span=None) if part.name in formulas else part

        return self._changed(parameters=tuple(map(updated, self.parameters)), states=tuple(map(updated, self.states)))

    def _repr_html_(self) -> str:
        return presentation.page(self)

    def with_start(self, start: Formula | datetime.date) -> "Model":
        """The model with its starting values holding at another time."""
        return self._changed(start=as_start(start))

    def _changed(self, **changes: Any) -> "Model":
        from endemia.model.checks import checked

        return checked(replace(self, **changes))

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def __repr__(self) -> str:
        counts = f"{len(self.parameters)} parameters, {len(self.flows)} flows"
        return f"<Model {self.title!r}: states {', '.join(by_base(self.state_names))}; {counts}>"


def as_formula(value: object, origin: str = "<formula>") -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return read_formula(value, origin)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        items = value if isinstance(value, list | tuple) else np.asarray(value).tolist()
        return Items("", tuple(as_formula(item, origin) for item in items))
    if isinstance(value, Real) and math.isfinite(value):
        return as_expr(float(value))
    raise InputError("E206", f"{origin} cannot be {value!r}", "Give one finite number, or a formula as text.")


def as_bound(value: Formula) -> Expr:
    if isinstance(value, float) and math.isinf(value):
        return Name("inf") if value > 0 else -Name("inf")
    return as_formula(value)


def as_start(value: Formula | datetime.date, origin: str = "the start") -> Expr | datetime.date:
    if isinstance(value, datetime.datetime):
        if value != value or value.time() != datetime.time():
            raise InputError("E210", f"{value} is not a whole day", "Give a date without a time of day.")
        return value.date()
    text = plainly(value).strip() if isinstance(value, str) else ""
    if re.fullmatch(r"\d+-\d+-\d+|\d{4}-\d\d", text):
        try:
            return datetime.datetime.strptime(text, "%Y-%m-%d").date()
        except ValueError:
            raise InputError("E210", f"{value} is not a date", "Write year-month-day: 1978-01-22.") from None
    if re.fullmatch(SLASHED_DATE, text):
        raise InputError("E210", f"{value} would be read as a division", "Write year-month-day: 1978-01-22.")
    return value if isinstance(value, datetime.date) else as_formula(value, origin)
