"""Where R0 itself crosses 1 along a range, whatever branches there are."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from endemia.analysis.reproduction_number import r0, r0_value
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError
from endemia.model.definition import Model
from endemia.numerics.roots import root_in
from endemia.numerics.tolerances import LOCATED_THRESHOLD
from endemia.progress import Progress
from endemia.prose import number
from endemia.results import Array
from endemia.systems.families.family import Families
from endemia.systems.families.parameter_ranges import ParameterRange


class R0Along:
    """R0 at a position in a range, or NaN. `failure` says why, if that was not for want of an R0."""

    def __init__(self, families: Families, progress: Progress) -> None:
        (self.axis,), self._model, self._progress = families.domain.axes, families.domain.given, progress
        self.inner_ends = families.inset, 1 - families.inset
        self.failure: str | None = None

    def __call__(self, position: float) -> float:
        self._progress(f"R0 at {self.axis.name} = {number(self.axis.value(position))}")
        try:
            model = self._model.with_values(**{self.axis.name: self.axis.value(position)})
            found = r0_value(model)
            if found is None and any(warning.code is Code.FAILED_CHECK for warning in r0(model).warnings):
                raise ComputationError("E214", r0(model).reason, "'analyse' says more.")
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

    positions = np.linspace(*numbers.inner_ends, 17)
    above, found = [excess(position) for position in positions], list[tuple[float, bool]]()
    for (low, before), (high, after) in pairwise(zip(positions, above, strict=True)):
        if (before > 0) == (after > 0) or math.isnan(before + after):
            continue
        try:
            found.append((position := root_in(excess, low, high, 1e-13), after > 0))
        except ValueError:
            numbers.note_gap(low, high)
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


def r0_curve(model: Model, axis: ParameterRange, count: int, landmarks: Iterable[float] = ()) -> tuple[Array, Array]:
    """For a picture: values all over the range, the landmarks among them, and R0 at each."""
    values = np.unique([*map(axis.value, np.linspace(1e-6, 1 - 1e-6, count)), *landmarks])
    return values, np.array([r0_at(model, **{axis.name: value}) for value in values])
