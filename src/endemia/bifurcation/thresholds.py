"""Control thresholds: where R0 crosses 1 and where the last endemic state disappears.

They are read off the branches, and checked against R0 itself.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia import presentation
from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import TypeNumber, r0
from endemia.bifurcation.branches import BranchSearch, families_of
from endemia.bifurcation.pulse_thresholds import FreeCycleTests, is_pulsed, pulse_share
from endemia.bifurcation.r0_crossings import R0Along, r0_curve, scanned_crossings, undecided_warnings
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.numerics.tolerances import LOCATED_THRESHOLD
from endemia.presentation import Topic
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import number
from endemia.results import Array, Result, fields_of
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.families.family import Families
from endemia.systems.families.parameter_ranges import ParameterDomain, ParameterRange, Vary, ranges_of
from endemia.systems.kinds import dynamical_system

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_CURVE_POINTS = 11


@dataclass(frozen=True, eq=False)
class ThresholdCurve:
    """The threshold at each value of a second parameter. NaN where there is none, or it is undecided."""

    parameter: str
    at: Array
    value: Array
    elimination: Array
    simple_rule: Array
    undecided: tuple[str | None, ...] = ()  # at each value, the reason if a computation failed


@dataclass(frozen=True, repr=False, eq=False)
class Threshold(Result):
    """`value` is where R0 crosses 1, and `elimination` where the last endemic state disappears.

    Either is None if that does not happen in the range, or if `undecided` says why it could not be found. The
    infection is controlled on the `safe` side of them.
    """

    topic = Topic.BIFURCATION

    model: Model
    axis: ParameterRange
    value: float | None
    elimination: float | None
    safe: Literal["above", "below"] | None
    crossings: tuple[float, ...]  # `value` is the nearest of these to the model's own
    r0_at_ends: tuple[float, float]
    is_endemic_throughout: bool
    simple_rule: float | None = None  # for pulses: where the effective number just stays below 1
    curve: ThresholdCurve | None = None
    warnings: tuple[Diagnostic, ...] = ()
    undecided: str | None = None
    r0_samples: int = 41  # the values at which `plot` finds R0

    @cached_property
    def formula(self) -> Any:
        """A SymPy expression in the other parameters that gives `value`, or None if there is no short one."""
        if self.value is None or not dynamical_system(self.model).has_kernels:
            return None
        from endemia.bifurcation.threshold_formula import threshold_formula

        return threshold_formula(ParameterDomain(self.model, [self.axis]), self.value)

    @property
    def formula_text(self) -> str | None:
        if self.formula is None:
            return None
        from endemia.ir.computer_algebra import sympy_text

        return sympy_text(self.formula)

    @property
    def _equilibria(self) -> list[Equilibrium]:
        """On a mesh they are costly, and could add nothing unless an endemic state outlasts the threshold."""
        is_needed = dynamical_system(self.model).has_kernels or self.elimination != self.value
        return list(equilibria(self.model)) if is_needed or self.is_endemic_throughout else []

    @property
    def breakpoint(self) -> dict[str, float] | None:
        """At the model's own values: the unstable endemic state, below which the infection dies out by itself."""
        endemic = [point for point in self._equilibria if point.kind == "endemic"]
        is_divided = len(endemic) > 1 and any(one.stable for one in self._equilibria if one.kind == "disease-free")
        return endemic[0].state if is_divided and endemic[0].stable is False else None

    @property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        """For control aimed at one host, where there are several; at the model's own values."""
        return r0(self.model).type_numbers if dynamical_system(self.model).has_kernels else ()

    @property
    def invasions(self) -> list[dict[str, Any]]:
        """Each absent strain against each endemic state, at the model's own values."""
        return [
            {
                "invader": invader,
                "resident": " + ".join(filter(point.state.get, r0(self.model).infected)),
                "value": value,
            }
            for point in self._equilibria
            if point.kind == "endemic"
            for invader, value in point.invasion_numbers.items()
        ]

    @property
    def conclusion(self) -> str:
        """The answer, in words."""
        return presentation.findings(self)[0]

    def brief_dict(self) -> dict[str, Any]:
        """What `endemia analyse --json` prints of it."""
        about = {"parameter": self.axis.name, "range": [self.axis.low, self.axis.high], "formula": self.formula_text}
        return about | fields_of(self, "value elimination safe crossings r0_at_ends simple_rule conclusion undecided")

    def to_dict(self) -> dict[str, Any]:
        """What `endemia threshold --json` prints."""
        return self.brief_dict() | fields_of(self, "breakpoint type_numbers invasions curve warnings")

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        if self.curve is None:
            return pd.DataFrame([fields_of(self, "value elimination simple_rule")], [self.axis.name])
        curve = self.curve
        columns = {name: getattr(curve, name) for name in ("value", "elimination", "simple_rule")}
        return pd.DataFrame({curve.parameter: curve.at} | columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        # The curve if there is one, and otherwise R0 over the range.
        from endemia.plots import branches

        if (curve := self.curve) is not None:
            lines = {"R0 = 1": curve.value, "simple rule": curve.simple_rule}
            if not np.allclose(curve.value, curve.elimination, equal_nan=True):
                lines["elimination"] = curve.elimination
            return branches.threshold_curves(branches.frame(ax, curve.parameter, self.axis.name), curve.at, lines)
        ax = branches.frame(ax, self.axis.name, "R0", self.axis.is_logarithmic)
        marks = {"R0 = 1": self.value, "elimination": None if self.elimination == self.value else self.elimination}
        return branches.r0_curve(ax, *r0_curve(self.model, self.axis, self.r0_samples, self.crossings), marks)


def threshold(model: Model, vary: Vary) -> Threshold:
    """The value of a parameter at which R0 crosses 1, and the value that eliminates the disease.

    Parameters
    ----------
    model
        A model of any kind that has infected states.
    vary
        The range to search, as ``{"p": (0, 1)}``. The name is a parameter or an initial condition, and an end may be a
        formula. A name alone, or with None for its ends, takes its declared bounds. With a second range, the threshold
        of the first is also found at 11 values of the second.

    Returns
    -------
    Threshold
        With `value`, `elimination` and the `safe` side of them; a `formula` where there is a short one; the `curve`
        over a second range; and `undecided`, which says why if a computation failed.

    Examples
    --------
    >>> round(endemia.threshold(endemia.load("measles"), "p").value, 4)
    0.9336
    """
    axis, *others = ranges_of(model, vary)
    with Progress() as progress:
        families = families_of(ParameterDomain(model, [axis]))
        found = _threshold(families, progress)
        second = others[0] if others else pulse_share(found.model, axis.name) if families.is_periodic else None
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
    system = dynamical_system(model)
    bounded = by_base(part.name for part in model.parameters if part.bounds).values()
    bounds = system_of(model.at_a_point).bounds
    axes = [ParameterRange(name, *bounds(name)) for names in bounded if len(names) <= 3 for name in names]
    found: dict[str, Threshold | str] = {}
    for axis in (axis for axis in axes if math.isfinite(axis.high - axis.low) and interpretation(model).infected):
        if len(found) >= (most := system.most_unasked_thresholds):
            found[axis.name] = (
                f"only {most} are sought unasked" if most else "it is not sought unasked in so large a model"
            )
            continue
        try:
            with budget(UNASKED), Progress() as progress:
                found[axis.name] = _threshold(families_of(ParameterDomain(model, [axis])), progress)
        except (EndemiaError, OutOfBudget) as error:
            found[axis.name] = error.message
    return found


def _threshold(families: Families, progress: Progress) -> Threshold:
    domain = families.domain
    model, (axis,), system = domain.given, domain.axes, dynamical_system(domain.model)
    if not (interpretation(domain.model).infected or infection(system.skeleton).new_infections.any()):
        message = "this model has no infected states, so it has no threshold"
        raise InputError("E214", message, "Add a line such as: infected I")
    numbers = R0Along(families, progress)
    ends = [numbers(0), numbers(1)]
    inner = [end if 0 < end < math.inf else numbers(at) for end, at in zip(ends, numbers.inner_ends, strict=True)]
    # Compartments are searched for every endemic state, whereas a mesh needs R0 to find them by.
    is_searched = system.has_kernels and interpretation(domain.model).infected
    if not is_searched and np.isnan(inner).all() and system.next_generation().value is None and not numbers.failure:
        hint = f"R0 is undefined: {r0(domain.model).reason}."
        raise InputError("E214", "this model has no R0, so it has no threshold", hint)
    search = BranchSearch(families, progress, is_brief=True)
    crossings = _crossings(numbers, search, inner)
    own = axis.position(min(max(model.values[axis.name], axis.low), axis.high))
    covered = _merged([path.extent for path in search.paths if path.family.is_endemic])
    value = elimination = is_safe_below = None
    if crossings:
        value, is_safe_below = min(crossings, key=lambda crossing: abs(crossing[0] - own))
        elimination = _last_endemic(value, is_safe_below, covered, [position for position, _ in crossings])
    elif not any(end > 1 for end in inner):
        edges = [(edge, not side) for extent in covered for side, edge in enumerate(extent) if 0 < edge < 1]
        elimination, is_safe_below = min(edges, key=lambda edge: abs(edge[0] - own), default=(None, None))
    undecided = None if crossings else numbers.failure
    for position, why in search.losses:
        # Where R0 is above 1, the disease is not eliminated whatever became of the branch.
        if not numbers(position) > 1 + LOCATED_THRESHOLD:
            elimination = None
            undecided = f"an endemic branch was lost at {axis.name} = {number(axis.value(position), 6)}: {why}"
    if value is not None and families.cycles_by_itself(np.array([value])):
        # An endemic state may then be unstable, with or without a cycle round it.
        if elimination != value and not undecided:
            elimination, undecided = None, "there are endemic states beyond it, and cycles round them are not followed"
        search.warn(
            Code.LONGER_CYCLES,
            "The threshold is where the infection can invade a cycle of the population. Cycles with "
            "infection may outlast it.",
        )
    if families.is_periodic:
        search.warn(
            Code.LONGER_CYCLES,
            "Elimination is judged by the cycles of one period that branch off where R0 = 1. Longer cycles can "
            "outlast them.",
        )
    sides: dict[bool | None, Literal["above", "below"]] = {True: "below", False: "above"}
    has_pulses = families.is_periodic and is_pulsed(domain.model)
    simple, why_not = FreeCycleTests(domain).root(axis, {}, True) if has_pulses else (math.nan, None)
    cautions = [*system.cautions, *interpretation(domain.model).warnings, *system.start_cautions]
    cautions += system.next_generation().warnings
    search.warnings += [*numbers.warnings(undecided), *undecided_warnings("The simple rule", why_not)]
    return Threshold(
        model,
        axis,
        None if value is None else axis.value(value),
        None if elimination is None else axis.value(elimination),
        sides.get(is_safe_below),
        tuple(axis.value(position) for position, _ in crossings),
        (inner[0] if math.isnan(ends[0]) else ends[0], inner[1] if math.isnan(ends[1]) else ends[1]),
        (0, 1) in covered,
        None if math.isnan(simple) else simple,
        warnings=tuple(dict.fromkeys([*cautions, *families.warnings, *search.warnings])),
        undecided=undecided,
        r0_samples=min(families.most_r0_samples, 41),
    )


def _crossings(numbers: R0Along, search: BranchSearch, ends: list[float]) -> list[tuple[float, bool]]:
    """Each position at which R0 crosses 1, and whether it rises there."""
    candidates = {round(point.position, 9): point for point in search.thresholds}.values()
    found = sorted(
        (one.position, one.rises) for one in candidates if abs(numbers(one.position) - 1) < LOCATED_THRESHOLD
    )
    if found if math.isnan(sum(ends)) else len(found) % 2 == ((ends[0] > 1) != (ends[1] > 1)):
        return found
    # R0 is not taken on a branch that was followed: it jumps, or belongs to a cycle or a switch.
    return scanned_crossings(numbers, search.warnings)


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
    limit = min(
        (way * position for position in crossings if way * (position - crossing) > 0), default=float(not is_safe_below)
    )
    last = way * crossing
    for near, far in (sorted((way * low, way * high)) for low, high in covered):
        if near < limit - 1e-9 and far > last + 1e-10:
            last = far
    return way * last if last < limit else None


def _curve(model: Model, axis: ParameterRange, second: ParameterRange, progress: Progress) -> ThresholdCurve:
    families = families_of(ParameterDomain(model, [axis, second]))
    domain = families.domain
    tests = FreeCycleTests(domain) if families.is_periodic else None
    values, rows = [float(f"{second.value(position):.15g}") for position in np.linspace(0, 1, _CURVE_POINTS)], []
    reasons = []
    for value in values:
        progress(f"Threshold, at {second.name} = {number(value)}")
        row: list[float | None] = [None] * 3
        if tests is not None:
            row[0], reason = tests.root(axis, {second.name: value}, is_simple=False)
            if is_pulsed(domain.model):
                row[2], why_not = tests.root(axis, {second.name: value}, is_simple=True)
                reason = reason or why_not
        else:
            try:
                line = ParameterDomain(model.with_values(**{second.name: value}), [axis])
                found = _threshold(families_of(line), progress)
                row[0], row[1], reason = found.value, found.elimination, found.undecided
            except EndemiaError as error:
                reason = error.message
        rows.append(row)
        reasons.append(reason)
    crossing, elimination, simple = np.array(rows, dtype=float).T
    return ThresholdCurve(second.name, np.array(values), crossing, elimination, simple, tuple(reasons))
