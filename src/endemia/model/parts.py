"""The declarations that a model is made of."""

from dataclasses import dataclass, field

from endemia.errors import Span
from endemia.model.expression import Expr, Name


@dataclass(frozen=True, kw_only=True)
class Part:
    note: str = field(default="", compare=False)  # the line's trailing comment
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Definition(Part):
    """A state and its starting value, or a `let` and its formula."""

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

    @property
    def total_rate(self) -> Expr:
        return self.rate * Name(self.source) if self.per_capita and self.source else self.rate

    @property
    def arrow(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()

    @property
    def label(self) -> str:
        return f"{self.name} ({self.arrow})" if self.name else self.arrow


@dataclass(frozen=True)
class Observation(Part):
    """What a data column, or a formula of columns, measures."""

    measured: Expr
    distribution: str
    args: tuple[Expr, ...]
