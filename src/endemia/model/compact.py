"""A model with groups as its author would write it, and not element by element."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod
from typing import TypeVar

from endemia.model.definition import Model
from endemia.model.groups import by_base, joined_name
from endemia.model.parts import Definition

D = TypeVar("D", bound=Definition)


def as_written(model: Model) -> tuple[Model, tuple[Definition, ...]]:
    """Its statements and its equations, only to be shown or saved. The model itself if it has been reshaped since."""
    grouping = model.grouping
    if grouping is None or (original := grouping.expanded) is None:
        return model, ()
    same = ("state_names", "parameter_names", "lets", "flows", "updates", "events", "histories")
    if any(getattr(model, key) != getattr(original, key) for key in same):
        return replace(model, grouping=None), ()
    written = grouping.written
    shown = replace(
        model,
        **{key: getattr(written, key) for key in same[2:]},
        parameters=_with_changes(written.parameters, original.parameters, model.parameters),
        states=_with_changes(written.states, original.states, model.states),
        observations=(written if model.observations == original.observations else model).observations,
        priors=(written if model.priors == original.priors else model).priors,
        infected=tuple(shortened(model, model.infected, bare=True)),
        new_infections=tuple(shortened(model, model.new_infections, bare=True)),
        estimate=tuple(shortened(model, model.estimate, bare=True)),
    )
    return shown, grouping.equations


def _with_changes(written: Sequence[D], original: Sequence[D], now: Sequence[D]) -> tuple[D, ...]:
    changed = {new.name: new for old, new in zip(original, now, strict=True) if old is not new}
    return (*(changed.pop(part.name, part) for part in written), *changed.values())


def shortened(model: Model, names: Iterable[str], bare: bool = False) -> list[str]:
    """I[age], or with `bare` just I, in place of a name that is there for every member."""
    axes, found = model.grouping.axes if model.grouping else {}, []
    for base, elements in by_base(map(str, names)).items():
        is_whole = base in axes and len(elements) == prod(len(axis.labels) for axis in axes[base])
        found += [base if bare else joined_name(base, (axis.name for axis in axes[base]))] if is_whole else elements
    return found
