"""The statements that a model is made of: definitions, flows, events, observations, and age or space."""

import datetime
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeVar

from endemia.diagnostics import Diagnostic
from endemia.errors import Span
from endemia.ir.expression import Call, Expr, Name, Number, Text

if TYPE_CHECKING:
    from endemia.demography.survival import Tabulated


D = TypeVar("D", bound="Definition")
SURVIVAL_NAME = "survival"  # a name that comes with a `mortality` line
# The functions of a continuum, each with an example.
INTEGRALS = {
    "integral": "integral(I) or integral(I, 5, 20), with a line such as 'age 0 to 100'",
    "contacts": "contacts(\"mixing.csv\", I, N), with a line such as 'age 0 to 100'",
    "weighted": "weighted(I, exp(-tau)), with a line such as 'clock tau since entering I up to 30'",
}


@dataclass(frozen=True, kw_only=True)
class Part:
    note: str = field(default="", compare=False)  # the line's trailing comment
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Definition(Part):
    """A name and its formula: a state's initial condition, next value or history, a `let`, or a `set`."""

    name: str
    formula: Expr


@dataclass(frozen=True)
class Parameter(Definition):
    bounds: tuple[Expr, Expr] | None = None


@dataclass(frozen=True)
class Flow(Part):
    """Movement from `source` to `target`; None is the outside. Flows that share a name are counted together."""

    source: str | None
    target: str | None
    rate: Expr
    per_capita: bool = False
    name: str | None = None
    is_sojourn: bool = False  # `rate` is then the sojourn time, or its mean
    shape: Expr | None = None  # of an Erlang sojourn time
    is_paired: bool = field(default=False, kw_only=True, compare=False)  # read off equations, and not written
    reaction: str | None = field(default=None, kw_only=True)  # flows that share this key are one stochastic event
    count: Expr = field(default=Number(1), kw_only=True)  # how many that event moves; `rate` includes it

    @property
    def total_rate(self) -> Expr:
        if self.is_sojourn:
            return Call("leaving", (Name(str(self.source)),))
        return self.rate * Name(self.source) if self.per_capita and self.source else self.rate

    @property
    def arrow(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()

    @property
    def label(self) -> str:
        return f"{self.name} ({self.arrow})" if self.name else self.arrow


@dataclass(frozen=True)
class Event(Part):
    """An instant move, whose `rate` is the amount moved, or a new value for a parameter or a state."""

    kind: Literal["at", "every", "when", "at age"]
    trigger: Expr | datetime.date  # the time, the period, the condition or the age
    action: Flow | Definition
    first: Expr | datetime.date | None = None  # when an `every` first acts

    @property
    def states(self) -> tuple[str | None, ...]:
        """The names that it changes."""
        return (self.action.source, self.action.target) if isinstance(self.action, Flow) else (self.action.name,)

    @property
    def label(self) -> str:
        action = self.action
        return f"{self.kind} ...: {action.label if isinstance(action, Flow) else f'set {action.name}'}"


@dataclass(frozen=True)
class Series:
    """A column of a table against its first column, without the rows where it is missing."""

    file: str
    column: str
    times: tuple[float, ...] | tuple[datetime.date, ...]
    values: tuple[float, ...]
    choices: tuple[str, ...] = ()  # such as "town=London" or "sheet=Births"
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)  # from reading its table

    @property
    def key(self) -> tuple[str, ...]:
        return self.file, self.column, *self.choices

    @staticmethod
    def key_of(call: Call) -> tuple[str, ...]:
        """Of the series that a call of series() names."""
        texts = [arg.text for arg in call.args if isinstance(arg, Text)]
        return *texts[:2], *(text for text in texts[2:] if "=" in text)


@dataclass(frozen=True)
class Observation(Part):
    """What a data column, or a formula of columns, measures."""

    measured: Expr
    distribution: str
    args: tuple[Expr, ...]
    reading: tuple[tuple[str, str], ...] = ()  # the table's flags, for this series alone


@dataclass(frozen=True)
class Prior(Part):
    """What is believed of an estimated value before the data are seen."""

    name: str
    distribution: str
    args: tuple[Expr, ...]


@dataclass(frozen=True)
class Extent(Part):
    kind: Literal["age", "space"]
    name: str
    low: Expr
    high: Expr

    @property
    def own_name(self) -> str:
        """Inside an integral, the place of the person on whom it acts."""
        return f"own_{self.name}"


@dataclass(frozen=True)
class Clock(Part):
    """The time since entering `state`. Those who stay beyond `longest` keep the rates that they had then."""

    name: str
    state: str
    longest: Expr


@dataclass(frozen=True)
class Deaths(Part):
    """A law, or a life table."""

    source: Call
    table: "Tabulated | None" = None


@dataclass(frozen=True)
class ContactTable:
    file: str
    edges: tuple[float, ...]  # in years
    matrix: tuple[tuple[float, ...], ...]
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class Continuum:
    """What a model adds when its people are spread over age, space or the time since they entered a state.

    Births and other moves at an age are among the model's events, with the kind "at age".
    """

    extent: Extent | None = None
    clocks: tuple[Clock, ...] = ()
    diffusion: tuple[Definition, ...] = ()
    deaths: Deaths | None = None
    contacts: tuple[ContactTable, ...] = ()
    starts_steady: bool = False
    before: tuple[Definition, ...] = ()  # the values that differ in the steady state that it starts from

    @property
    def kind(self) -> Literal["age", "space", "clock"]:
        return self.extent.kind if self.extent else "clock"

    @property
    def description(self) -> str:
        return {"age": "in continuous age", "space": "in space", "clock": "with a clock"}[self.kind]
