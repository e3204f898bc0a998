"""What a model adds when its people are spread over age, space or the time since they entered a state."""

import functools
import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar

from endemia.diagnostics import Diagnostic
from endemia.ir.expression import Call, Expr
from endemia.model.parts import Definition, Part

if TYPE_CHECKING:
    from endemia.demography.survival import Tabulated

P = ParamSpec("P")
T = TypeVar("T")

SURVIVAL = "survival"  # a name that comes with a `mortality` line
# The functions of a continuum, each with an example.
INTEGRALS = {
    "integral": "integral(I) or integral(I, 5, 20), with a line such as 'age 0 to 100'",
    "contacts": "contacts(\"mixing.csv\", I, N), with a line such as 'age 0 to 100'",
    "weighted": "weighted(I, exp(-tau)), with a line such as 'clock tau since entering I up to 30'",
}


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
    """Births and other moves at an age are among the model's events, with the kind "at age"."""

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


def or_on_a_continuum(home: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Hands a model with a continuum to the function of the same name in the module `home`.

    That module builds on this function's own layer, so it cannot be imported from there.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def choose(*args: P.args, **keywords: P.kwargs) -> T:
            model: Any = args[0] if args else keywords.get("model")
            if getattr(model, "continuum", None) is None:
                return function(*args, **keywords)
            result: T = getattr(importlib.import_module(f"endemia.{home}"), function.__name__)(*args, **keywords)
            return result

        return choose

    return decorate
