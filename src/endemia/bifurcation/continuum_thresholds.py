"""Control thresholds of a model with a continuum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from endemia.analysis.reproduction_number import TypeNumber, r0, r0_value
from endemia.bifurcation import thresholds
from endemia.bifurcation.r0_crossings import R0Along
from endemia.bifurcation.thresholds import Threshold
from endemia.errors import EndemiaError, InputError
from endemia.ir.expression import Name
from endemia.model.definition import Model
from endemia.model.validation import require
from endemia.progress import Progress
from endemia.prose import number
from endemia.systems.continuum.endemic_branch import branch
from endemia.systems.continuum.equations import equations_of, steady_cautions
from endemia.systems.continuum.newton_krylov import NoSteadyState
from endemia.systems.continuum.uniform import uniform_model
from endemia.systems.families.parameter_ranges import ParameterDomain, ParameterRange, Vary, ranges_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLACES = np.linspace(0, 1, 9)


@dataclass(frozen=True, repr=False, eq=False)
class OperatorThreshold(Threshold):
    """It has no formula. `numbers` is R0 at even places along the range."""

    numbers: tuple[float, ...] = ()

    @cached_property
    def formula(self) -> Any:
        return None

    @property
    def breakpoint(self) -> None:
        return None

    @property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        return ()

    @property
    def invasions(self) -> list[dict[str, Any]]:
        return []

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots import branches

        points = dict(zip(map(self.axis.value, _PLACES), self.numbers, strict=True)) | dict.fromkeys(self.crossings, 1)
        values, numbers = np.array(sorted(points.items())).T
        marks = {"R0 = 1": self.value, "elimination": None if self.elimination == self.value else self.elimination}
        return branches.r0_curve(
            branches.frame(ax, self.axis.name, "R0", self.axis.is_logarithmic), values, numbers, marks
        )


def one_axis(model: Model, vary: Vary) -> ParameterRange:
    axis, *others = ranges_of(model.at_a_point, vary)
    require(Name(axis.name), model.values, "a parameter")
    if others:
        raise InputError("E014", "only one value can vary here", "Give one --vary, and change the other with --set.")
    return axis


def threshold(model: Model, vary: Vary) -> Threshold:
    if (uniform := uniform_model(model)) is not None:
        # A control that acts on some places only is hidden while its own value is 0.
        others = ParameterDomain(uniform, ranges_of(uniform, vary))
        if uniform_model(model.with_values(**others.changes(others.middle))) is not None:
            return thresholds.threshold(uniform, vary)
    axis = one_axis(model, vary)
    along = R0Along(axis, lambda value: r0_value(model.with_values(**{axis.name: value})))
    with Progress() as progress:

        def at(place: float) -> float:
            progress(f"R0 at {axis.name} = {number(axis.value(place))}")
            return along(place)

        # A model often degenerates at an end of its range.
        numbers = [
            value if not math.isnan(value := at(place)) else at(np.clip(place, 1e-6, 1 - 1e-6)) for place in _PLACES
        ]
        if np.isnan(numbers).all() and not along.failure:
            reason = r0(model.with_values(**{axis.name: axis.value(0.5)})).reason
            raise InputError("E214", "this model has no R0, so it has no threshold", f"R0 is undefined: {reason}.")
        crossings = []
        for places, pair in zip(pairwise(_PLACES), pairwise(numbers), strict=True):
            if min(pair) <= 1 < max(pair) and not np.isnan(pair).any():
                try:
                    crossings.append(
                        (brentq(lambda place: min(at(place), 1e100) - 1, *places, xtol=1e-12), pair[1] > 1)
                    )
                except ValueError:
                    along.note_gap(*places)
    if not crossings and any(value > 1 for value in numbers) and any(value <= 1 for value in numbers):
        along.note_gap(0, 1)
    values, ends = tuple(axis.value(place) for place, _ in crossings), (numbers[0], numbers[-1])
    found = OperatorThreshold(model, axis, None, None, None, values, ends, False, numbers=tuple(numbers))
    try:
        if crossings:
            place, rises = min(crossings, key=lambda one: abs(axis.value(one[0]) - model.values[axis.name]))
            found = replace(found, value=axis.value(place), safe="below" if rises else "above")
            last = _last_endemic(model, axis, place, 0.0 if rises else 1.0)
            found = replace(found, elimination=None if last is None else axis.value(last))
        elif along.failure:
            found = replace(found, undecided=along.failure)
        elif np.nanmax(numbers) <= 1:
            found = _below_throughout(found)
    except EndemiaError as error:
        found = replace(found, undecided=error.message)
    return replace(found, warnings=(*steady_cautions(model), *along.warnings(found.undecided)))


def _margin(model: Model, axis: ParameterRange, place: float) -> float:
    """How much stronger transmission would have to be for any endemic state: negative if there is one."""
    try:
        changed = model.with_values(**{axis.name: axis.value(place)})
        if not equations_of(changed).can_persist:
            return 1.0
        weakest, stopped = branch(changed).weakest, branch(changed).stopped
        margin = 1.0 if weakest is None else weakest.state.strength - 1
        if stopped and margin > -1e-4:  # it may yet turn back
            raise NoSteadyState.because(f"at {axis.name} = {number(axis.value(place))}, {stopped}")
    except EndemiaError:
        if place not in (0, 1):
            raise
        return _margin(model, axis, abs(place - 1e-6))
    return margin


def _last_endemic(model: Model, axis: ParameterRange, crossing: float, safe_end: float) -> float | None:
    if _margin(model, axis, crossing) > -1e-4:
        return crossing
    for near, far in pairwise(np.linspace(crossing, safe_end, 5)):
        if _margin(model, axis, far) > 0:
            return float(brentq(lambda place: _margin(model, axis, place), near, far, xtol=1e-6))
    return None


def _below_throughout(found: OperatorThreshold) -> OperatorThreshold:
    """An endemic state can outlast R0 = 1."""
    model, axis = found.model, found.axis
    is_low, is_high = (_margin(model, axis, place) < 0 for place in (0, 1))
    if is_low == is_high:
        return replace(found, is_endemic_throughout=is_low)
    last = _last_endemic(model, axis, float(is_high), float(is_low))
    return replace(found, elimination=last if last is None else axis.value(last), safe="below" if is_high else "above")
