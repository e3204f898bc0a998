"""Strata: groups and their members, the names of elements such as C[0-4,5-14], and the indices that choose them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import combinations, islice, pairwise, product
from math import prod
from typing import Any, NamedTuple, TypeAlias

from endemia import limits
from endemia.errors import InputError, Span, require_within, suggest
from endemia.io.tables.age_labels import band_edges
from endemia.model.spelling import SUBSCRIPTS, plainly, split_at
from endemia.model.statements import Part
from endemia.prose import listed

NAME = rf"[^\W\d]\w*(?:{SUBSCRIPTS})?"
_NEEDS_QUOTES = re.compile(r'[\[\],"#]')


@dataclass(frozen=True)
class Group(Part):
    """An axis of stratification, such as age or place. Its members are the strata."""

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
        return self.exact_edges or band_edges(self.labels)

    def ages(self, span: Span | None) -> tuple[float, ...]:
        if self.edges is None:
            hint = "Label it with rising bands that leave no gap, such as 0-4, 5-14, 15+."
            raise InputError("E220", f"the members of '{self.name}' are not age bands", hint, span)
        return self.edges


def _bare(label: str) -> str:
    return re.sub(r"\s*,\s*", ",", plainly(label))


Axes: TypeAlias = tuple[Group, ...]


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


class Range(NamedTuple):
    """A group that a statement or a sum runs over, with the name of its index if it has one."""

    group: Group
    letter: str | None = None


@dataclass(frozen=True)
class Stratum:
    """Which member of each group a statement is about, and so which element each of its names means."""

    indices: Mapping[str, tuple[Group, int]] = field(default_factory=dict)
    members: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # by group; several if it is run over twice
    path: tuple[tuple[Group, int], ...] = ()  # in the order in which a list holds its values

    def at(self, ranges: Sequence[Range], positions: Sequence[int]) -> Stratum:
        indices, members = dict(self.indices), dict(self.members)
        for (group, index), position in zip(ranges, positions, strict=True):
            members[group.name] = (*members.get(group.name, ()), position)
            if index:
                indices[index] = group, position
        return Stratum(indices, members, (*self.path, *zip((group for group, _ in ranges), positions, strict=True)))

    def each(self, ranges: Sequence[Range], span: Span | None) -> Iterator[Stratum]:
        sizes = [len(group.labels) for group, _ in ranges]
        require_within(prod(sizes), limits.ELEMENTS, "elements here", "Use fewer or smaller groups.", span)
        return (self.at(ranges, positions) for positions in product(*map(range, sizes)))


class OffTheEnd(InputError):
    """An index such as i + 1 has left its group."""


@lru_cache(maxsize=1024)
def binder(subscript: str) -> tuple[str, str] | None:
    """The index and the group of `i in g`."""
    found = re.fullmatch(r"([^\W\d]\w*)\s+in\s+(\w+)", subscript)
    return found and (found[1], found[2])


@lru_cache(maxsize=1024)
def _shifted(subscript: str) -> tuple[str, int]:
    found = re.fullmatch(r"([^\W\d]\w*)\s*([-+])\s*([0-9]{1,9})", subscript)
    return (found[1], int(found[2] + found[3])) if found else (subscript, 0)


def _rejoined(pieces: tuple[str, ...], axes: Axes) -> tuple[str, ...]:
    """Labels with commas whose quotes a shell has taken off, if they can be put together in just one way."""
    ways = []
    for cuts in islice(combinations(range(1, len(pieces)), len(axes) - 1), 1000):
        parts = [pieces[start:end] for start, end in pairwise([0, *cuts, len(pieces)])]
        pairs = zip(axes, parts, strict=True)
        if all(len(part) == 1 or axis.position_of(",".join(part)) is not None for axis, part in pairs):
            ways.append(tuple(quoted(",".join(part)) if part[1:] else part[0] for part in parts))
    return ways[0] if len(ways) == 1 else pieces


class Indexing:
    """Resolves the subscripts of names, whose `axes` are among the `groups`."""

    def __init__(self, groups: Mapping[str, Group], axes: Mapping[str, Axes]) -> None:
        self.groups, self.axes = groups, axes

    def range_of(self, subscript: str, span: Span | None) -> Range | None:
        """For a subscript that runs over a whole group: `g` or `i in g`."""
        if subscript in self.groups:
            return Range(self.groups[subscript])
        if not (bound := binder(subscript)) or any(subscript in group.positions for group in self.groups.values()):
            return None
        index, name = bound
        if name not in self.groups:
            hint = suggest(name, self.groups, f"Declare it first, for example: group {name} = children, adults")
            raise InputError("E201", f"'{name}' is not a group", hint, span)
        if index in self.axes or index in self.groups:
            raise InputError("E202", f"the index '{index}' is also declared", "Choose another letter for it.", span)
        return Range(self.groups[name], index)

    def subscripts(self, name: str, span: Span | None) -> tuple[str, Axes, tuple[str, ...]]:
        """A name without subscripts has its groups' names for them."""
        base, given = written_subscripts(name)
        axes = self.axes.get(base, ())
        if len(given) > len(axes) > 0:
            given = _rejoined(given, axes)
        if given and base in self.axes and len(given) != len(axes):
            whole = joined_name(base, (axis.name for axis in axes))
            raise InputError("E221", f"'{name}' has the wrong number of subscripts", f"It is declared {whole}.", span)
        return base, axes, given or tuple(axis.name for axis in axes)

    def ranges(self, name: str, span: Span | None) -> list[Range]:
        """What a name runs over, where it is declared or is the end of a flow."""
        _, axes, subscripts = self.subscripts(name, span)
        found = []
        for axis, subscript in zip(axes, subscripts, strict=False):
            if whole := self.range_of(subscript, span):
                self._require_axis(name, axis, whole.group, span)
                found.append(whole)
        return found

    def joint_ranges(self, names: Iterable[str | None], span: Span | None) -> list[Range]:
        """What a line with all these names on its left runs over."""
        found: list[Range] = []
        for name in filter(None, names):
            found += (Counter(self.ranges(name, span)) - Counter(found)).elements()
        # In S[i in g] -> I, the bare name follows the index.
        indexed = {whole.group.name for whole in found if whole.letter}
        return [whole for whole in found if whole.letter or whole.group.name not in indexed]

    def element(self, name: str, stratum: Stratum, span: Span | None) -> str:
        """A name that is not declared comes back as it is."""
        base, axes, subscripts = self.subscripts(name, span)
        if not axes:
            return name
        labels, implied = [], list[str]()
        for axis, subscript in zip(axes, subscripts, strict=True):
            if subscript == axis.name:
                wanted = subscripts.count(subscript)
                position = self.member(name, axis, stratum, span, wanted)[implied.count(subscript)]
                implied.append(subscript)
            else:
                position = self._position(name, axis, subscript, stratum, span)
            labels.append(axis.labels[position])
        return joined_name(base, labels)

    def member(self, name: str, group: Group, stratum: Stratum, span: Span | None, wanted: int = 1) -> tuple[int, ...]:
        found = stratum.members.get(group.name, ())
        if len(found) == wanted:
            return found
        base = split_name(name)[0]
        if found:
            hint = f"Name the indices, as in: let x[i in {group.name}] = sum(j in {group.name}: C[i, j] * I[j])"
            raise InputError("E221", f"it is not clear which element of '{name}' is meant", hint, span)
        example = joined_name(base, (axis.labels[0] for axis in self.axes.get(base, (group,))))
        hint = f"Add them up with sum({base}), choose one as in {example}, or put [{group.name}] on what is defined."
        raise InputError("E221", f"'{name}' has a value for each {group.name}, but this needs just one", hint, span)

    def _position(self, name: str, axis: Group, subscript: str, stratum: Stratum, span: Span | None) -> int:
        index, shift = _shifted(bound[0] if (bound := binder(subscript)) else subscript)
        if index in stratum.indices:
            group, position = stratum.indices[index]
            self._require_axis(name, axis, group, span)
            if not 0 <= position + shift < len(axis.labels):
                hint = f"Give that member a line of its own, or guard it: if({index} > 1, X[{index} - 1], 0)"
                raise OffTheEnd("E221", f"'{name}' does not exist for {group.labels[position]}", hint, span)
            return position + shift
        known, label = {"first": 0, "last": len(axis.labels) - 1} | axis.positions, unquoted(subscript)
        if (found := known[label] if label in known else axis.position_of(label)) is not None:
            return found
        few = listed(axis.labels, "or") if len(axis.labels) < 12 else f"{axis.labels[0]} to {axis.labels[-1]}"
        hint = suggest(label, known, f"Its members are {few}. An index is introduced as: i in {axis.name}")
        raise InputError("E221", f"'{label}' is not a member of '{axis.name}'", hint, span)

    @staticmethod
    def _require_axis(name: str, axis: Group, given: Group, span: Span | None) -> None:
        if given.name != axis.name:
            message = f"'{name}' runs over '{given.name}' where it needs '{axis.name}'"
            raise InputError("E221", message, "Give the subscripts in the order in which they were declared.", span)

    def matching(self, name: str, span: Span | None = None) -> Iterator[tuple[str, Stratum]]:
        """Each element that a name stands for: I, I[g] and I[children, patch] stand for several."""
        for stratum in Stratum().each(self.ranges(name, span), span):
            yield self.element(name, stratum, span), stratum
