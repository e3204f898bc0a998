"""What each member of a group does for R0."""

from dataclasses import dataclass

import numpy as np

from endemia.model.definition import Model
from endemia.model.strata import split_name
from endemia.results import Array, Mask
from endemia.structure.infection import infection
from endemia.systems.steady.next_generation import NextGenerationMatrix


@dataclass(frozen=True)
class Contribution:
    share: float  # of R0: the percentage by which it falls when this member is one per cent less susceptible
    cases: float  # its share of the new cases, once the first generations have passed
    secondary_cases: float | None  # in all groups, from one new case in this member


def contributions(model: Model, generations: NextGenerationMatrix) -> dict[str, dict[str, Contribution]]:
    """For the groups in which infection happens."""
    if not generations.is_finite or not generations.infection_ends or not generations.active.any():
        return {}
    cases, importance = generations.shares()
    caused = np.zeros(len(cases))
    caused[generations.active] = generations.F[:, generations.active].sum(axis=0) @ generations.durations
    return by_member(model, np.asarray(generations.F.any(axis=1)), importance, cases, caused)


def by_member(
    model: Model, is_entry: Mask, importance: Array, cases: Array, caused: Array
) -> dict[str, dict[str, Contribution]]:
    """From the same three numbers for each infected state."""
    assert model.grouping is not None
    infected = np.array(model.state_names)[infection(model).infected].tolist()
    members: dict[str, dict[str, list[int]]] = {}
    for at, (base, labels) in enumerate(map(split_name, infected)):
        for group, label in dict(zip(model.grouping.axes.get(base, ()), labels, strict=False)).items():
            if is_entry[at]:
                members.setdefault(group.name, {one: [] for one in group.labels})[label].append(at)

    def of(chosen: list[int]) -> Contribution:
        weights = cases[chosen] if cases[chosen].sum() > 1e-12 else np.ones(len(chosen))
        each = float(weights @ caused[chosen] / weights.sum()) if chosen else None
        return Contribution(float(importance[chosen].sum()), float(cases[chosen].sum()), each)

    return {group: {label: of(chosen) for label, chosen in by_label.items()} for group, by_label in members.items()}
