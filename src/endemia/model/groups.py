"""Groups, and the names of their elements: I[children], C[0-4,5-14]."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

from endemia import limits
from endemia.errors import InputError, Span
from endemia.model.parts import Definition, Part
from endemia.model.spelling import plainly

if TYPE_CHECKING:
    from endemia.model.definition import Model
    from endemia.model.places import Names

NAME = r"[^\W\d]\w*(?:\[[^\[\]]*\])?"


@dataclass(frozen=True)
class Group(Part):
    name: str
    labels: tuple[str, ...]
    text: str = field(default="", compare=False)  # how the labels were given
    exact_edges: tuple[float, ...] | None = None  # of even bands, whose labels are rounded

    def __post_init__(self) -> None:
        if not 0 < len(self.labels) <= limits.MEMBERS:
            message = f"the group '{self.name}' has {len(self.labels)} members"
            raise InputError("E220", message, f"Give it from 1 to {limits.MEMBERS}.", self.span)
        for at, label in enumerate(self.labels):
            if not re.fullmatch(r'[^\[\],"#\s]([^\[\],"#\r\n]*[^\[\],"#\s])?', label):
                hint = "A label is any text without commas, quotes, # or square brackets. Write bands as 0-4, 65+."
                raise InputError("E220", f"{label!r} cannot be a label", hint, self.span)
            if self.positions[label] != at:
                raise InputError("E220", f"'{label}' is in '{self.name}' twice", "Keep one of the two.", self.span)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: at for at, label in enumerate(self.labels)}

    @cached_property
    def is_numbered(self) -> bool:
        return all(re.fullmatch(r"-?[0-9]{1,99}(\.[0-9]+)?", label) for label in self.labels)

    @cached_property
    def numbers(self) -> tuple[float, ...]:
        """What an index is worth in arithmetic: its label if all are numbers, or else its position from 1."""
        return tuple(float(label if self.is_numbered else at) for at, label in enumerate(self.labels, 1))

    @cached_property
    def edges(self) -> tuple[float, ...] | None:
        """In years; None unless the labels are age bands."""
        from endemia.demography.bands import band_edges

        return self.exact_edges or band_edges(self.labels)

    def ages(self, span: Span | None) -> tuple[float, ...]:
        if self.edges is None:
            hint = "Label it with rising bands that leave no gap, such as 0-4, 5-14, 15+."
            raise InputError("E220", f"the members of '{self.name}' are not age bands", hint, span)
        return self.edges


Axes: TypeAlias = tuple[Group, ...]


@dataclass(frozen=True, eq=False)
class Grouping:
    """What a model with groups remembers of how it was written. The model itself holds the elements."""

    groups: Mapping[str, Group]
    axes: Mapping[str, Axes]  # of every declared name; empty for one without groups
    written: Model  # the statements before they were expanded. It is never run
    equations: tuple[Definition, ...] = ()
    expanded: Model | None = None  # what they became, so that later changes can be told apart
    warnings: tuple[str, ...] = ()

    @property
    def names(self) -> Names:
        from endemia.model.places import Names

        return Names(self.groups, self.axes)


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """The name before the square brackets, and the subscripts within."""
    base, bracket, rest = name.partition("[")
    return base, tuple(part.strip() for part in rest[:-1].split(",")) if bracket else ()


def joined_name(base: str, labels: Iterable[str]) -> str:
    inside = ",".join(labels)
    return f"{base}[{inside}]" if inside else base


def tidy_name(name: str) -> str:
    base, subscripts = split_name(name := plainly(name))
    return joined_name(base, subscripts) if any(subscripts) else name


def element_names(base: str, axes: Axes) -> list[str]:
    return [joined_name(base, labels) for labels in product(*(axis.labels for axis in axes))]


def in_member_order(value: Any, axes: Iterable[Group]) -> Any:
    """A pandas Series or DataFrame that is labelled with the members goes by its labels, and all else by position."""
    for at, (index, group) in enumerate(zip(getattr(value, "axes", ()), axes, strict=False)):
        if sorted(labels := list(map(str, index))) == sorted(group.labels):
            value = value.take([labels.index(label) for label in group.labels], axis=at)
    return value


def by_base(names: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(name.partition("[")[0], []).append(name)
    return found
