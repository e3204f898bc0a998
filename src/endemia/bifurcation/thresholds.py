"""Control thresholds, read off the branches and checked against R0 itself."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.crossings import (
    INSET,
    R0Along,
    checked_r0,
    cycles_by_itself,
    scanned_crossings,
    undecided_warnings,
)
from endemia.bifurcation.pulses import FreeCycleTests, is_pulsed, pulse_share
from endemia.bifurcation.space import Axis, Space, Vary, axes_of
from endemia.bifurcation.survey import Survey
from endemia.bifurcation.threshold_result import Threshold, ThresholdCurve
from endemia.bifurcation.tracing import surveyed
from endemia.diagnostics import Code
from endemia.errors import EndemiaError, InputError
from endemia.model.continuum import or_on_a_continuum
from endemia.model.definition import Model
from endemia.model.groups import by_base
from endemia.model.system import system_of
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import number
from endemia.structure.forcing import is_forced

_CURVE_POINTS = 11


@or_on_a_continuum("bifurcation.continuum_thresholds")
def threshold(model: Model, vary: Vary) -> Threshold:
    """Where R0 crosses 1 and where the disease is eliminated. With a second range, also the curve of those."""
    axis, *others = axes_of(model, vary)
    with Progress() as progress:
        found = _threshold(model, axis, progress)
        second = others[0] if others else pulse_share(model, axis.name)
        if second is None:
            return found
        curve, warnings = _curve(model, axis, second, progress), list(found.warnings)
    for value, reason in zip(curve.at, curve.undecided, strict=True):
        warnings += undecided_warnings(f"The threshold at {second.name} = {number(value)}", reason)
    return replace(found, curve=curve, warnings=tuple(warnings))


def bounded_thresholds(model: Model) -> dict[str, Threshold | str]:
    """Of each parameter with finite declared bounds, or the reason why it is undecided.

    Those of a name with many members are left out, and those of a large model are not sought.
    """
    bounded = by_base(part.name for part in model.parameters if part.bounds).values()
    axes = [Axis(name, *system_of(model).bounds(name)) for names in bounded if len(names) <= 3 for name in names]
    found: dict[str, Threshold | str] = {}
    for axis in (axis for axis in axes if math.isfinite(axis.high - axis.low) and r0(model).infected):
        if system_of(model).is_large:
            found[axis.name] = "it is not sought unasked in so large a model"
            continue
        try:
            with budget(UNASKED), Progress() as progress:
                found[axis.name] = _threshold(model, axis, progress)
        except (EndemiaError, OutOfBudget) as error:
            found[axis.name] = error.message
    return found


def _threshold(model: Model, axis: Axis, progress: Progress) -> Threshold:
    space = Space(model, [axis])
    model = space.given
    if not r0(space.model).infected:
        raise InputError(
            "E214", "this model has no infected states, so it has no threshold", "Add a line such as: infected I"
        )
    survey, _ = surveyed(space, progress, is_brief=True)
    numbers = R0Along(axis, lambda value: checked_r0(model, axis.name, value))
    ends = [numbers(place) for place in (0, 1)]
    inner = [
        numbers(place) if not 0 < end < math.inf else end for end, place in zip(ends, (INSET, 1 - INSET), strict=True)
    ]
    crossings = _crossings(numbers, survey, inner)
    own = axis.place(min(max(model.values[axis.name], axis.low), axis.high))
    covered = _merged([path.extent for path in survey.paths if path.family.is_endemic])
    value = elimination = is_safe_below = None
    if crossings:
        value, is_safe_below = min(crossings, key=lambda crossing: abs(crossing[0] - own))
        elimination = _last_endemic(value, is_safe_below, covered, [place for place, _ in crossings])
    elif not any(end > 1 for end in inner):
        edges = [
            (place, is_low) for low, high in covered for place, is_low in ((low, True), (high, False)) if 0 < place < 1
        ]
        elimination, is_safe_below = min(edges, key=lambda edge: abs(edge[0] - own), default=(None, None))
    undecided = None if crossings else numbers.failure
    for place, why in survey.losses:
        # Where R0 is above 1, the disease is not eliminated whatever became of the branch.
        if not numbers(place) > 1:
            elimination = None
            undecided = f"an endemic branch was lost at {axis.name} = {number(axis.value(place), 6)}: {why}"
    if value is not None and cycles_by_itself(space.model_at(np.array([value]))):
        # An endemic state may then be unstable, with or without a cycle round it.
        if elimination != value and not undecided:
            elimination, undecided = None, "there are endemic states beyond it, and cycles round them are not followed"
        survey.warn(
            Code.LONGER_CYCLES,
            "The threshold is where the infection can invade a cycle of the population. Cycles with "
            "infection may outlast it.",
        )
    if is_forced(space.model):
        survey.warn(
            Code.LONGER_CYCLES,
            "Elimination is judged by the cycles of one period that branch off where R0 = 1. Longer cycles can "
            "outlast them.",
        )
    sides: dict[bool | None, Literal["above", "below"]] = {True: "below", False: "above"}
    simple, why_not = FreeCycleTests(space).root(axis, {}, True) if is_pulsed(space.model) else (math.nan, None)
    survey.warnings += [*numbers.warnings(undecided), *undecided_warnings("The simple rule", why_not)]
    return Threshold(
        model,
        axis,
        None if value is None else axis.value(value),
        None if elimination is None else axis.value(elimination),
        sides.get(is_safe_below),
        tuple(axis.value(place) for place, _ in crossings),
        (inner[0] if math.isnan(ends[0]) else ends[0], inner[1] if math.isnan(ends[1]) else ends[1]),
        (0, 1) in covered,
        None if math.isnan(simple) else simple,
        warnings=tuple(dict.fromkeys([*r0(space.model).warnings, *space.warnings, *survey.warnings])),
        undecided=undecided,
    )


def _crossings(numbers: R0Along, survey: Survey, ends: list[float]) -> list[tuple[float, bool]]:
    """Each place at which R0 crosses 1, and whether it rises there."""

    candidates = {
        round(s.place, 9): s for s in survey.specials if s.kind == "transcritical" and not s.family.is_endemic
    }
    found = sorted((s.place, s.rises) for s in candidates.values() if abs(numbers(s.place) - 1) < 1e-6)
    if found if math.isnan(sum(ends)) else len(found) % 2 == ((ends[0] > 1) != (ends[1] > 1)):
        return found
    # R0 is not taken on a branch that was followed: it jumps, or belongs to a cycle or a switch.
    return scanned_crossings(numbers, survey.warnings)


def _merged(extents: list[tuple[float, float]]) -> list[tuple[float, float]]:
    found: list[tuple[float, float]] = []
    for low, high in sorted(extents):
        if found and low <= found[-1][1] + 1e-5:
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    return found


def _last_endemic(
    crossing: float, is_safe_below: bool, covered: list[tuple[float, float]], crossings: list[float]
) -> float | None:
    """Going from the crossing into its safe side."""
    way = -1 if is_safe_below else 1
    limit = min((way * place for place in crossings if way * (place - crossing) > 0), default=float(not is_safe_below))
    last = way * crossing
    for near, far in (sorted((way * low, way * high)) for low, high in covered):
        if near < limit - 1e-9 and far > last + 1e-10:
            last = far
    return way * last if last < limit else None


def _curve(model: Model, axis: Axis, second: Axis, progress: Progress) -> ThresholdCurve:
    space = Space(model, [axis, second])
    tests = FreeCycleTests(space) if is_forced(space.model) else None
    values, rows = [float(f"{second.value(place):.15g}") for place in np.linspace(0, 1, _CURVE_POINTS)], []
    reasons = []
    for value in values:
        progress(f"Threshold, at {second.name} = {number(value)}")
        row: list[float | None] = [None] * 3
        if tests is not None:
            row[0], reason = tests.root(axis, {second.name: value}, is_simple=False)
            if is_pulsed(space.model):
                row[2], why_not = tests.root(axis, {second.name: value}, is_simple=True)
                reason = reason or why_not
        else:
            try:
                found = _threshold(model.with_values(**{second.name: value}), axis, progress)
                row[0], row[1], reason = found.value, found.elimination, found.undecided
            except EndemiaError as error:
                reason = error.message
        rows.append(row)
        reasons.append(reason)
    crossing, elimination, simple = np.array(rows, dtype=float).T
    return ThresholdCurve(second.name, np.array(values), crossing, elimination, simple, tuple(reasons))
