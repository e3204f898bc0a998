"""The next-generation operator of any kind of model (Diekmann, Heesterbeek and Metz 1990), as R0 needs it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError
from endemia.model.definition import Model
from endemia.model.strata import split_name
from endemia.results import Array, Mask
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population

if TYPE_CHECKING:
    from endemia.symbolic.closed_forms import Derivation

CHECK_THE_READING = "Check the choice with 'infected' and 'new infections' lines"


@dataclass(frozen=True)
class Contribution:
    """What one stratum does for R0."""

    share: float  # of R0: the percentage by which it falls when this member is one per cent less susceptible
    cases: float  # its share of the new cases, once the first generations have passed
    secondary_cases: float | None  # in all groups, from one new case in this member


@dataclass(frozen=True, repr=False, eq=False)
class SpectralRadius:
    """`value` is infinite or None as `status` says, and `reason` then says why. The rest is its evidence."""

    model: Model
    status: Literal["finite", "infinite", "undefined"] = "undefined"
    value: float | None = None
    reason: str = ""
    failure: ComputationError | None = None  # which leaves it undecided
    disease_free: dict[str, float] | None = None  # totals, in continuous age or space
    cycle_length: float | None = None  # if it is a cycle, `disease_free` is its state at phase 0
    F: Array | None = None  # None on a cycle, and in continuous age or space
    V: Array | None = None
    effective_at_start: float | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    def infinite(self, reason: str) -> Self:
        """The same with an infinite value.

        Args:
            reason: Why, as a clause that can follow "because".
        """
        return replace(self, status="infinite", value=math.inf, reason=reason)

    def refuted(self, reason: str) -> Self:
        """With no number, since two calculations disagree.

        Args:
            reason: How they do, as a clause that can follow "because".
        """
        reason = f"{reason}. {CHECK_THE_READING}"
        warning = Diagnostic(Code.FAILED_CHECK, f"R0 is not given, because {reason}.")
        return replace(self, status="undefined", value=None, reason=reason, warnings=(*self.warnings, warning))


@dataclass(frozen=True, repr=False, eq=False)
class NextGeneration(SpectralRadius):
    """What else follows from the operator is worked out when it is asked for, by a matrix, a cycle or a mesh.

    All but `growth_rate` and `derivation` need a finite radius.
    """

    step: ClassVar[float] = 1e-5  # relative, for central differences
    digits: ClassVar[int] = 9  # that those differences are good for
    can_target: ClassVar[bool] = True  # whether one population of several can be protected
    size_assumption: str | None = None  # where the initial conditions choose the disease-free state

    def growth_rate(self) -> float | None:
        """Of the first cases, per unit of time."""
        return None

    def herd_immunity(self, protected: Population) -> float | None:
        """The share of it that must be immune for R0 to be 1. None if even all is not enough."""
        raise NotImplementedError

    def stops_growth(self, protected: Population, threshold: float) -> bool:
        """A second way to that threshold, where there is one."""
        return True

    def type_number(self, infected: Mask) -> float:
        """Cases in those states from one case in them, by any way through the others."""
        raise NotImplementedError

    def contributions(self) -> dict[str, dict[str, Contribution]]:
        raise NotImplementedError

    def radius_at(self, changes: Mapping[str, float]) -> float:
        """At values that differ slightly; NaN if there is none."""
        raise NotImplementedError

    def radius_of_first(self, flows: int) -> float | None:
        """Without the later flows, where that can be had."""
        return None

    def derivation(self, value: float | None) -> "Derivation | None":
        """F, V, the disease-free state and the radius as formulas, if they are short and give `value`."""
        return None


def by_member(
    model: Model, is_entry: Mask, importance: Array, cases: Array, caused: Array
) -> dict[str, dict[str, Contribution]]:
    """From the same three numbers for each infected state."""
    assert model.stratification is not None
    infected = np.array(model.state_names)[infection(model).infected].tolist()
    members: dict[str, dict[str, list[int]]] = {}
    for at, (base, labels) in enumerate(map(split_name, infected)):
        for group, label in dict(zip(model.stratification.axes.get(base, ()), labels, strict=False)).items():
            if is_entry[at]:
                members.setdefault(group.name, {one: [] for one in group.labels})[label].append(at)

    def of(chosen: list[int]) -> Contribution:
        weights = cases[chosen] if cases[chosen].sum() > 1e-12 else np.ones(len(chosen))
        each = float(weights @ caused[chosen] / weights.sum()) if chosen else None
        return Contribution(float(importance[chosen].sum()), float(cases[chosen].sum()), each)

    return {group: {label: of(chosen) for label, chosen in by_label.items()} for group, by_label in members.items()}
