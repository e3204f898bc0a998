"""Where R0 itself crosses 1 along a range, whatever branches there are."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from endemia.analysis.reproduction_number import r0, r0_value
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError
from endemia.model.definition import Model
from endemia.numerics.roots import root_in
from endemia.numerics.tolerances import LOCATED_THRESHOLD
from endemia.prose import number
from endemia.systems.families.parameter_ranges import ParameterRange

if TYPE_CHECKING:
    pass

INSET = 1e-9  # from the ends of a range, at which a model often degenerates


def checked_r0(model: Model, name: str, value: float) -> float | None:
    """None where there is none. It raises where two calculations of it disagree."""
    changed = model.with_values(**{name: value})
    found = r0_value(changed)
    if found is None and any(warning.code is Code.FAILED_CHECK for warning in r0(changed).warnings):
        raise ComputationError("E214", r0(changed).reason, "'analyse' says more.")
    return found


class R0Along:
    """R0 at a position on an axis, or NaN. `failure` says why, if that was not for want of an R0."""

    def __init__(self, axis: ParameterRange, at_value: Callable[[float], float | None]) -> None:
        self.axis, self._at_value = axis, at_value
        self.failure: str | None = None

    def __call__(self, position: float) -> float:
        try:
            found = self._at_value(self.axis.value(position))
        except EndemiaError as error:
            if 0 < position < 1 and not self.failure:  # an end is tried again from inside
                self.failure = (
                    f"R0 failed at {self.axis.name} = {number(self.axis.value(position), 6)}: {error.message}"
                )
            return math.nan
        return math.nan if found is None else found

    def note_gap(self, low: float, high: float) -> None:
        ends = " and ".join(number(self.axis.value(position), 6) for position in (low, high))
        self.failure = self.failure or f"R0 passes 1 between {self.axis.name} = {ends}, but is not defined all the way"

    def warnings(self, undecided: str | None) -> list[Diagnostic]:
        if undecided:
            return undecided_warnings(f"The threshold of {self.axis.name}", undecided)
        return undecided_warnings("Whether R0 crosses 1 elsewhere", self.failure)


def undecided_warnings(subject: str, reason: str | None) -> list[Diagnostic]:
    return [Diagnostic(Code.THRESHOLD_UNDECIDED, f"{subject} is undecided, because {reason}.")] if reason else []


def scanned_crossings(numbers: R0Along, warnings: list[Diagnostic]) -> list[tuple[float, bool]]:
    """Each position at which R0 crosses 1, and whether it rises there."""
    axis = numbers.axis

    def excess(position: float) -> float:
        return min(numbers(position), 1e100) - 1

    positions = np.linspace(INSET, 1 - INSET, 17)
    above = [excess(position) for position in positions]
    found = list[tuple[float, bool]]()
    for at in (
        at for at in range(16) if (above[at] > 0) != (above[at + 1] > 0) and not math.isnan(above[at] + above[at + 1])
    ):
        try:
            found.append((position := root_in(excess, positions[at], positions[at + 1], 1e-13), above[at + 1] > 0))
        except ValueError:
            numbers.note_gap(positions[at], positions[at + 1])
            continue
        if abs(excess(position)) > LOCATED_THRESHOLD:
            warnings.append(
                Diagnostic(Code.R0_JUMPS, f"R0 jumps across 1 at {axis.name} = {number(axis.value(position), 6)}.")
            )
    if not found and any(value > 0 for value in above) and any(value < 0 for value in above):
        numbers.note_gap(0, 1)
    return found


def r0_at(model: Model, **values: float) -> float:
    """NaN where there is none."""
    try:
        value = r0_value(model.with_values(**values))
    except EndemiaError:
        value = None
    return math.nan if value is None else value
