"""Groups, and the names of their elements: I[children], C[0-4,5-14]."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

from endemia import limits
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError, Span
from endemia.model.parts import Definition, Part
from endemia.model.spelling import SUBSCRIPTS, plainly, split_at

if TYPE_CHECKING:
    from endemia.model.definition import Model
    from endemia.model.places import Names

NAME = rf"[^\W\d]\w*(?:{SUBSCRIPTS})?"
_NEEDS_QUOTES = re.compile(r'[\[\],"#]')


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
            if not re.fullmatch(r"\S([^\r\n]*\S)?", label):
                hint = "A label is any text that neither begins nor ends with a space. Write bands as 0-4, 65+."
                raise InputError("E220", f"{label!r} cannot be a label", hint, self.span)
            if self.positions[label] != at:
                raise InputError("E220", f"'{label}' is in '{self.name}' twice", "Keep one of the two.", self.span)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: at for at, label in enumerate(self.labels)}

    def position_of(self, label: str) -> int | None:
        """Also of a label whose spaces or typographic signs were lost on the way, if it can be only one."""
        if label in self.positions:
            return self.positions[label]
        alike = [at for at, own in enumerate(self.labels) if _bare(own) == _bare(label)]
        return alike[0] if len(alike) == 1 else None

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
        from endemia.io.tables.age_labels import band_edges

        return self.exact_edges or band_edges(self.labels)

    def ages(self, span: Span | None) -> tuple[float, ...]:
        if self.edges is None:
            hint = "Label it with rising bands that leave no gap, such as 0-4, 5-14, 15+."
            raise InputError("E220", f"the members of '{self.name}' are not age bands", hint, span)
        return self.edges


def _bare(label: str) -> str:
    return re.sub(r"\s*,\s*", ",", plainly(label))


Axes: TypeAlias = tuple[Group, ...]


@dataclass(frozen=True, eq=False)
class Grouping:
    """What a model with groups remembers of how it was written. The model itself holds the elements."""

    groups: Mapping[str, Group]
    axes: Mapping[str, Axes]  # of every declared name; empty for one without groups
    written: Model  # the statements before they were expanded. It is never run
    equations: tuple[Definition, ...] = ()
    expanded: Model | None = None  # what they became, so that later changes can be told apart
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def names(self) -> Names:
        from endemia.model.places import Names

        return Names(self.groups, self.axes)


@lru_cache(maxsize=4096)
def written_subscripts(name: str) -> tuple[str, tuple[str, ...]]:
    """The name before the square brackets, and the subscripts within, with any quotes."""
    base, bracket, rest = name.partition("[")
    parts = split_at(",", rest[:-1]) if '"' in rest else rest[:-1].split(",")
    return base, tuple(part.strip() for part in parts) if bracket else ()


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """The name before the square brackets, and the labels within."""
    base, subscripts = written_subscripts(name)
    return base, tuple(map(unquoted, subscripts)) if '"' in name else subscripts


def quoted(label: str) -> str:
    return '"' + label.replace('"', '""') + '"'


def unquoted(text: str) -> str:
    return text[1:-1].replace('""', '"') if re.fullmatch(r'("[^"]*")+', text) else text


def joined_name(base: str, labels: Iterable[str]) -> str:
    inside = ",".join([quoted(label) if _NEEDS_QUOTES.search(label) else label for label in labels])
    return f"{base}[{inside}]" if inside else base


def tidy_name(name: str) -> str:
    base, subscripts = written_subscripts(name := plainly(name))
    return f"{base}[{','.join(subscripts)}]" if any(subscripts) else name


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
