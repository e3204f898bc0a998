"""Control thresholds, read off the branches and checked against R0 itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import TypeNumber, r0
from endemia.bifurcation.branches import BranchSearch, search_branches
from endemia.bifurcation.pulses import FreeCycleTests, is_pulsed, pulse_share
from endemia.bifurcation.r0_crossings import (
    INSET,
    R0Along,
    checked_r0,
    cycles_by_itself,
    r0_at,
    scanned_crossings,
    undecided_warnings,
)
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.model.continuum import or_on_a_continuum
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import listed, number, percent, wrapped
from endemia.results import Array, Result, fields_of
from endemia.structure.forcing import is_forced
from endemia.systems.families.parameter_ranges import ParameterDomain, ParameterRange, Vary, ranges_of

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
    warnings: tuple[Diagnostic, ...] = field(default=())
    undecided: str | None = None

    @cached_property
    def formula(self) -> Any:
        """A SymPy expression in the other parameters that gives `value`, or None if there is no short one."""
        from endemia.bifurcation.threshold_formula import threshold_formula

        return None if self.value is None else threshold_formula(ParameterDomain(self.model, [self.axis]), self.value)

    @property
    def formula_text(self) -> str | None:
        from endemia.ir.computer_algebra import sympy_text

        return None if self.formula is None else sympy_text(self.formula)

    @property
    def breakpoint(self) -> dict[str, float] | None:
        """At the model's own values: the unstable endemic state, below which the infection dies out by itself."""
        points = equilibria(self.model)
        is_divided = any(point.stable for point in points if point.kind == "disease-free") and len(points.endemic) > 1
        return points.endemic[0].state if is_divided and points.endemic[0].stable is False else None

    @property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        return r0(self.model).type_numbers

    @property
    def invasions(self) -> list[dict[str, Any]]:
        """Each absent strain against each endemic state, at the model's own values."""
        infected = r0(self.model).infected
        return [
            {"invader": invader, "resident": " + ".join(name for name in infected if point.state[name]), "value": value}
            for point in equilibria(self.model).endemic
            for invader, value in point.invasion_numbers.items()
        ]

    @property
    def conclusion(self) -> str:
        name, (first, last) = self.axis.name, self.r0_at_ends
        span = f"{name} from {number(self.axis.low)} to {number(self.axis.high)}"
        ends = f"from {number(first)} to {number(last)}" if math.isfinite(first + last) else ""
        if self.value is not None:
            value = " = ".join(
                filter(
                    None,
                    [self.formula_text if self.formula and self.formula.free_symbols else "", number(self.value, 6)],
                )
            )
            opening = f"R0 is below 1 with {name} {self.safe} {value}"
            if self.undecided:
                return f"{opening}. Whether that eliminates the disease is undecided, because {self.undecided}."
            if self.elimination is None:
                return f"{opening}, but nothing in the range eliminates the disease once it is established."
            if self.elimination == self.value:
                return f"{opening}."
            return f"{opening}, but elimination needs {name} {self.safe} {number(self.elimination, 6)}."
        if self.undecided:
            return f"The threshold of {name} is undecided, because {self.undecided}."
        if self.elimination is not None:
            return (
                f"R0 does not cross 1, but there is no endemic state with {name} {self.safe} "
                f"{number(self.elimination, 6)}."
            )
        if first > 1 and last > 1:
            return f"No value of {span} is enough: R0 stays above 1{f', going {ends}' * bool(ends)}."
        if math.isnan(first) != math.isnan(last):
            side = "above" if first > 1 or last > 1 else "below"
            return f"With {span}, R0 is {side} 1 where it was found, but it is not defined all through."
        if self.is_endemic_throughout:
            return f"No value of {span} is enough: there is an endemic state all through."
        return f"With {span}, R0 {'stays below 1' if ends else 'is not defined'} and no endemic state was found."

    def summary(self) -> str:
        name, lines = self.axis.name, [f"Threshold of {self.axis.name}", self.conclusion]
        if len(self.crossings) > 1:
            lines.append(f"R0 crosses 1 at {listed(number(value, 6) for value in self.crossings)}.")
        if self.simple_rule is not None:
            lines.append(
                f"The simple rule, which keeps the effective number below 1 at all times, needs {name} "
                f"{self.safe or 'at'} {number(self.simple_rule, 6)}."
            )
        if (state := self.breakpoint) is not None:
            level = listed(f"{key} = {number(state[key])}" for key in r0(self.model).infected)
            lines.append(f"At the model's own values, it dies out once it is pushed below the breakpoint, {level}.")
        if self.type_numbers:
            persists = any(point.stable is not False for point in equilibria(self.model).endemic) or bool(state)
            lines += [type_number_text(part, persists) for part in self.type_numbers]
        lines += [
            f"The invasion number of {one['invader']} against {one['resident']} is {number(one['value'])}."
            for one in self.invasions
        ]
        lines = [wrapped(line, "  ")[2:] for line in lines]
        if self.curve:
            table = self.to_pandas()
            table = table.loc[:, table.notna().any() | ((table.columns == "value") & any(self.curve.undecided))]
            texts = table.map(lambda value: number(value, 6)).mask(table.isna(), "none")
            is_open = np.array([bool(reason) for reason in self.curve.undecided])
            texts = texts.mask(table.isna() & is_open[:, None], "undecided")
            lines += ["", *texts.to_string(index=False).split("\n")]
        return "\n  ".join(lines).replace("\n  \n", "\n\n")

    def brief_dict(self) -> dict[str, Any]:
        about = {"parameter": self.axis.name, "range": [self.axis.low, self.axis.high], "formula": self.formula_text}
        return about | fields_of(self, "value elimination safe crossings r0_at_ends simple_rule conclusion undecided")

    def to_dict(self) -> dict[str, Any]:
        return self.brief_dict() | fields_of(self, "breakpoint type_numbers invasions curve warnings")

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        if self.curve is None:
            return pd.DataFrame([fields_of(self, "value elimination simple_rule")], [self.axis.name])
        curve = self.curve
        return pd.DataFrame(
            {
                curve.parameter: curve.at,
                "value": curve.value,
                "elimination": curve.elimination,
                "simple_rule": curve.simple_rule,
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curve if there is one, and otherwise R0 over the range."""
        from endemia.plots import branches

        if (curve := self.curve) is not None:
            differs = not np.allclose(curve.value, curve.elimination, equal_nan=True)
            lines = {"R0 = 1": curve.value, "simple rule": curve.simple_rule} | (
                {"elimination": curve.elimination} if differs else {}
            )
            return branches.threshold_curves(branches.frame(ax, curve.parameter, self.axis.name), curve.at, lines)
        values = np.array([self.axis.value(position) for position in np.linspace(1e-6, 1 - 1e-6, 41)])
        numbers = np.array([r0_at(self.model, **{self.axis.name: value}) for value in values])
        ax = branches.frame(ax, self.axis.name, "R0", self.axis.is_logarithmic)
        return branches.r0_curve(
            ax,
            values,
            numbers,
            {"R0 = 1": self.value, "elimination": None if self.elimination == self.value else self.elimination},
        )


@or_on_a_continuum("bifurcation.continuum_thresholds")
def threshold(model: Model, vary: Vary) -> Threshold:
    """Where R0 crosses 1 and where the disease is eliminated. With a second range, also the curve of those."""
    axis, *others = ranges_of(model, vary)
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
    axes = [
        ParameterRange(name, *system_of(model).bounds(name)) for names in bounded if len(names) <= 3 for name in names
    ]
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


def _threshold(model: Model, axis: ParameterRange, progress: Progress) -> Threshold:
    domain = ParameterDomain(model, [axis])
    model = domain.given
    if not r0(domain.model).infected:
        raise InputError(
            "E214", "this model has no infected states, so it has no threshold", "Add a line such as: infected I"
        )
    search, _ = search_branches(domain, progress, is_brief=True)
    numbers = R0Along(axis, lambda value: checked_r0(model, axis.name, value))
    ends = [numbers(position) for position in (0, 1)]
    inner = [
        numbers(position) if not 0 < end < math.inf else end
        for end, position in zip(ends, (INSET, 1 - INSET), strict=True)
    ]
    crossings = _crossings(numbers, search, inner)
    own = axis.position(min(max(model.values[axis.name], axis.low), axis.high))
    covered = _merged([path.extent for path in search.paths if path.family.is_endemic])
    value = elimination = is_safe_below = None
    if crossings:
        value, is_safe_below = min(crossings, key=lambda crossing: abs(crossing[0] - own))
        elimination = _last_endemic(value, is_safe_below, covered, [position for position, _ in crossings])
    elif not any(end > 1 for end in inner):
        edges = [
            (position, is_low)
            for low, high in covered
            for position, is_low in ((low, True), (high, False))
            if 0 < position < 1
        ]
        elimination, is_safe_below = min(edges, key=lambda edge: abs(edge[0] - own), default=(None, None))
    undecided = None if crossings else numbers.failure
    for position, why in search.losses:
        # Where R0 is above 1, the disease is not eliminated whatever became of the branch.
        if not numbers(position) > 1:
            elimination = None
            undecided = f"an endemic branch was lost at {axis.name} = {number(axis.value(position), 6)}: {why}"
    if value is not None and cycles_by_itself(domain.model_at(np.array([value]))):
        # An endemic state may then be unstable, with or without a cycle round it.
        if elimination != value and not undecided:
            elimination, undecided = None, "there are endemic states beyond it, and cycles round them are not followed"
        search.warn(
            Code.LONGER_CYCLES,
            "The threshold is where the infection can invade a cycle of the population. Cycles with "
            "infection may outlast it.",
        )
    if is_forced(domain.model):
        search.warn(
            Code.LONGER_CYCLES,
            "Elimination is judged by the cycles of one period that branch off where R0 = 1. Longer cycles can "
            "outlast them.",
        )
    sides: dict[bool | None, Literal["above", "below"]] = {True: "below", False: "above"}
    simple, why_not = FreeCycleTests(domain).root(axis, {}, True) if is_pulsed(domain.model) else (math.nan, None)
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
        warnings=tuple(dict.fromkeys([*r0(domain.model).warnings, *domain.warnings, *search.warnings])),
        undecided=undecided,
    )


def _crossings(numbers: R0Along, search: BranchSearch, ends: list[float]) -> list[tuple[float, bool]]:
    """Each position at which R0 crosses 1, and whether it rises there."""

    candidates = {
        round(s.position, 9): s for s in search.bifurcations if s.kind == "transcritical" and not s.family.is_endemic
    }
    found = sorted((s.position, s.rises) for s in candidates.values() if abs(numbers(s.position) - 1) < 1e-6)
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
    domain = ParameterDomain(model, [axis, second])
    tests = FreeCycleTests(domain) if is_forced(domain.model) else None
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
                found = _threshold(model.with_values(**{second.name: value}), axis, progress)
                row[0], row[1], reason = found.value, found.elimination, found.undecided
            except EndemiaError as error:
                reason = error.message
        rows.append(row)
        reasons.append(reason)
    crossing, elimination, simple = np.array(rows, dtype=float).T
    return ThresholdCurve(second.name, np.array(values), crossing, elimination, simple, tuple(reasons))


def type_number_text(part: TypeNumber, persists: bool = False) -> str:
    """With `persists`, an endemic state is stable although a few cases do not spread."""
    opening = f"Control aimed at the host of {listed(part.host)}"
    if part.coverage is None:
        return f"{opening} cannot be enough: the other hosts sustain the infection."
    if not part.coverage and persists:
        return (
            f"The type reproduction number of the host of {listed(part.host)} is {number(part.value)}, which "
            "speaks only of the first cases."
        )
    if not part.coverage:
        return f"{opening} is not needed: its type reproduction number is {number(part.value)}."
    return f"{opening} must protect {percent(part.coverage)}: its type reproduction number is {number(part.value)}."


def threshold_findings(found: Mapping[str, Threshold | None], undecided: Mapping[str, str]) -> list[str]:
    """What an analysis says of the thresholds that it adds by itself."""
    gaps = [
        f"The threshold of {name} is undecided, because {reason}. Try 'endemia threshold'."
        for name, reason in undecided.items()
    ]
    return [*(one.conclusion for one in found.values() if one), *gaps]
