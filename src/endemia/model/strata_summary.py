"""Strata summarised for a reader: a model as its author wrote it, and names and values by group, not by element."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

from endemia.model.declarations import LISTS
from endemia.model.definition import Model
from endemia.model.spelling import SUBSCRIPTS
from endemia.model.statements import D, Definition
from endemia.model.strata import Indexing, Stratum, by_base, joined_name, split_name


def as_written(model: Model) -> tuple[Model, tuple[Definition, ...]]:
    """Its statements and its equations, only to be shown or saved. The model itself if it has been reshaped since."""
    stratification = model.stratification
    if stratification is None or (original := stratification.expanded) is None:
        return model, ()
    same = ("state_names", "parameter_names", "lets", "flows", "updates", "events", "histories", "volumes")
    if any(getattr(model, key) != getattr(original, key) for key in same):
        return replace(model, stratification=None), ()
    written = stratification.written
    lists: dict[str, Any] = {key: tuple(shortened(model, getattr(model, key), bare=True)) for key in LISTS}
    shown = replace(
        model,
        **{key: getattr(written, key) for key in same[2:]},
        parameters=_with_changes(stratification.names, written.parameters, original.parameters, model.parameters),
        states=_with_changes(stratification.names, written.states, original.states, model.states),
        observations=(written if model.observations == original.observations else model).observations,
        priors=(written if model.priors == original.priors else model).priors,
        **lists,
    )
    return shown, stratification.equations


def _with_changes(names: Indexing, written: Sequence[D], original: Sequence[D], now: Sequence[D]) -> tuple[D, ...]:
    def element(name: str) -> str:
        """I[first] is I[children]."""
        return name if names.ranges(name, None) else names.element(name, Stratum(), None)

    changed = {new.name: new for old, new in zip(original, now, strict=True) if old is not new}
    return (*(changed.pop(element(part.name), part) for part in written), *changed.values())


def shortened(model: Model, names: Iterable[str], bare: bool = False) -> list[str]:
    """I[age], or with `bare` just I, in place of a name that is there for every member."""
    axes, found = model.stratification.axes if model.stratification else {}, []
    for base, elements in by_base(map(str, names)).items():
        is_whole = base in axes and len(elements) == prod(len(axis.labels) for axis in axes[base])
        found += [base if bare else joined_name(base, (axis.name for axis in axes[base]))] if is_whole else elements
    return found


def outlined(model: Model, texts: Iterable[str]) -> list[str]:
    """With groups' names in place of their members, and no repeats: S[age] -> I[age] once, not for each band."""
    axes = model.stratification.axes if model.stratification else {}

    def general(found: re.Match[str]) -> str:
        return joined_name(found[1], (axis.name for axis in axes[found[1]])) if found[1] in axes else found[0]

    return list(dict.fromkeys(re.sub(rf"(\w+){SUBSCRIPTS}", general, text) for text in texts))


def tabulated(model: Model, values: Mapping[str, float]) -> dict[str, dict[str, dict[str, float]]]:
    """A table for each set of groups, with a row for each member and a column for each name."""
    axes, tables = model.stratification.axes if model.stratification else {}, dict[str, dict[str, dict[str, float]]]()
    for name, value in values.items():
        base, labels = split_name(name) if split_name(name)[0] in axes else (name, ())
        table = tables.setdefault(", ".join(axis.name for axis in axes.get(base, ())), {})
        table.setdefault(", ".join(labels), {})[base] = value
    return tables


def totals(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each name summed over its groups, as sum(I)."""
    return {
        base if names == [base] else f"sum({base})": sum(values[name] for name in names)
        for base, names in by_base(values).items()
    }
