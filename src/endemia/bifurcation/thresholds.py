"""Control thresholds: where R0 crosses 1 and where the last endemic state disappears.

They are read off the branches, and checked against R0 itself. With pulses or seasons they are also found on the
disease-free cycle: by Floquet theory, and by the simple rule.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from endemia import presentation
from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import TypeNumber, r0, r0_value
from endemia.bifurcation.branches import BranchSearch, families_of
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError, InputError
from endemia.extras import Axes, pd
from endemia.ir.expression import Expr, names_in
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.numerics.roots import root_in
from endemia.numerics.tolerances import LOCATED_THRESHOLD
from endemia.presentation import Topic
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import number
from endemia.results import Array, Result, fields_of
from endemia.structure.forcing import forcing
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.families.family import Families, ParameterDomain, ParameterRange, Vary, ranges_of
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.next_generation import disease_free_cycle
from endemia.systems.periodic.periodic_orbits import log_invasions
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.next_generation import effective_numbers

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
            {"invader": name, "resident": " + ".join(filter(point.state.get, r0(self.model).infected)), "value": value}
            for point in self._equilibria
            if point.kind == "endemic"
            for name, value in point.invasion_numbers.items()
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
        if (curve := self.curve) is None:
            return pd.DataFrame([fields_of(self, "value elimination simple_rule")], [self.axis.name])
        columns = {name: getattr(curve, name) for name in ("value", "elimination", "simple_rule")}
        return pd.DataFrame({curve.parameter: curve.at} | columns)

    def plot(self, ax: Axes | None = None) -> Axes:
        # The curve if there is one, and otherwise R0 over the range.
        from endemia.plots import stability

        if (curve := self.curve) is not None:
            lines = {"R0 = 1": curve.value, "simple rule": curve.simple_rule}
            if not np.allclose(curve.value, curve.elimination, equal_nan=True):
                lines["elimination"] = curve.elimination
            return stability.threshold_curves(stability.frame(ax, curve.parameter, self.axis.name), curve.at, lines)
        ax = stability.frame(ax, self.axis.name, "R0", self.axis.is_logarithmic)
        marks = {"R0 = 1": self.value, "elimination": None if self.elimination == self.value else self.elimination}
        return stability.r0_curve(ax, *r0_curve(self.model, self.axis, self.r0_samples, self.crossings), marks)


def threshold(model: Model, vary: Vary) -> Threshold:
    """The value of a parameter at which R0 crosses 1, and the value that eliminates the disease.

    Args:
        model: A model of any kind that has infected states.
        vary: The range to search, as ``{"p": (0, 1)}``. The name is a parameter or an initial condition, and an end may
            be a formula. A name alone, or with None for its ends, takes its declared bounds. With a second range, the
            threshold of the first is also found at 11 values of the second.

    Returns:
        Threshold: With `value`, `elimination` and the `safe` side of them; a `formula` where there is a short one; the
        `curve` over a second range; and `undecided`, which says why if a computation failed.

    Example:
        >>> round(endemia.threshold(endemia.load("measles"), "p").value, 4)
        0.9336
    """
    axis, *others = ranges_of(model, vary)
    with Progress() as progress:
        families = families_of(ParameterDomain(model, [axis]))
        found = _threshold(families, progress)
        second = others[0] if others else _pulse_share(found.model, axis.name) if families.is_periodic else None
        if second is None:
            return found
        curve, warnings = _curve(model, axis, second, progress), list(found.warnings)
    for value, reason in zip(curve.at, curve.undecided, strict=True):
        warnings += _undecided_warnings(f"The threshold at {second.name} = {number(value)}", reason)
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
            reason = f"only {most} are sought unasked" if most else "it is not sought unasked in so large a model"
            found[axis.name] = reason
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
            undecided = f"an endemic branch was lost at {axis.describe(position)}: {why}"
    if value is not None and families.cycles_by_itself(np.array([value])):
        # An endemic state may then be unstable, with or without a cycle round it.
        if elimination != value and not undecided:
            elimination, undecided = None, "there are endemic states beyond it, and cycles round them are not followed"
        said = "The threshold is where the infection can invade a cycle of the population."
        search.warn(Code.LONGER_CYCLES, f"{said} Cycles with infection may outlast it.")
    if families.is_periodic:
        said = "Elimination is judged by the cycles of one period that branch off where R0 = 1."
        search.warn(Code.LONGER_CYCLES, f"{said} Longer cycles can outlast them.")
    has_pulses = families.is_periodic and _is_pulsed(domain.model)
    simple, why_not = _FreeCycleTests(domain).root(axis, {}, True) if has_pulses else (math.nan, None)
    cautions = [*system.cautions, *interpretation(domain.model).warnings, *system.start_cautions]
    cautions += system.next_generation().warnings
    search.warnings += _undecided_warnings(f"The threshold of {axis.name}", undecided) or numbers.warnings()
    search.warnings += _undecided_warnings("The simple rule", why_not)
    return Threshold(
        model,
        axis,
        None if value is None else axis.value(value),
        None if elimination is None else axis.value(elimination),
        None if is_safe_below is None else "below" if is_safe_below else "above",
        tuple(axis.value(position) for position, _ in crossings),
        (inner[0] if math.isnan(ends[0]) else ends[0], inner[1] if math.isnan(ends[1]) else ends[1]),
        (0, 1) in covered,
        None if math.isnan(simple) else simple,
        warnings=tuple(dict.fromkeys([*cautions, *families.warnings, *search.warnings])),
        undecided=undecided,
        r0_samples=min(families.most_r0_samples, 41),
    )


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
    beyond = [way * position for position in crossings if way * (position - crossing) > 0]
    limit = min(beyond, default=float(not is_safe_below))
    last = way * crossing
    for near, far in (sorted((way * low, way * high)) for low, high in covered):
        if near < limit - 1e-9 and far > last + 1e-10:
            last = far
    return way * last if last < limit else None


def _curve(model: Model, axis: ParameterRange, second: ParameterRange, progress: Progress) -> ThresholdCurve:
    families = families_of(ParameterDomain(model, [axis, second]))
    domain = families.domain
    tests = _FreeCycleTests(domain) if families.is_periodic else None
    values = [float(f"{second.value(position):.15g}") for position in np.linspace(0, 1, _CURVE_POINTS)]

    def at(value: float) -> tuple[float | None, float | None, float | None, str | None]:
        progress(f"Threshold, at {second.name} = {number(value)}")
        if tests is not None:
            crossing, reason = tests.root(axis, {second.name: value}, is_simple=False)
            simple, why_not = tests.root(axis, {second.name: value}, True) if _is_pulsed(domain.model) else (None, None)
            return crossing, None, simple, reason or why_not
        try:
            line = ParameterDomain(model.with_values(**{second.name: value}), [axis])
            found = _threshold(families_of(line), progress)
        except EndemiaError as error:
            return None, None, None, error.message
        return found.value, found.elimination, None, found.undecided

    *columns, reasons = zip(*map(at, values), strict=True)
    crossing, elimination, simple = np.array(columns, dtype=float)
    return ThresholdCurve(second.name, np.array(values), crossing, elimination, simple, reasons)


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
                self.failure = f"R0 failed at {self.axis.describe(position)}: {error.message}"
            return math.nan
        return math.nan if found is None else found

    def note_gap(self, low: float, high: float) -> None:
        ends = " and ".join(number(self.axis.value(position), 6) for position in (low, high))
        self.failure = self.failure or f"R0 passes 1 between {self.axis.name} = {ends}, but is not defined all the way"

    def warnings(self) -> list[Diagnostic]:
        return _undecided_warnings("Whether R0 crosses 1 elsewhere", self.failure)


def _undecided_warnings(subject: str, reason: str | None) -> list[Diagnostic]:
    return [Diagnostic(Code.THRESHOLD_UNDECIDED, f"{subject} is undecided, because {reason}.")] if reason else []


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


def scanned_crossings(numbers: R0Along, warnings: list[Diagnostic]) -> list[tuple[float, bool]]:
    """Each position at which R0 crosses 1, and whether it rises there."""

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
            warnings.append(Diagnostic(Code.R0_JUMPS, f"R0 jumps across 1 at {numbers.axis.describe(position)}."))
    if not found and any(value > 0 for value in above) and any(value < 0 for value in above):
        numbers.note_gap(0, 1)
    return found


def r0_at(model: Model, **values: float) -> float:
    """NaN where there is none."""
    try:
        value = r0_value(model.with_values(**values))
    except EndemiaError:
        return math.nan
    return math.nan if value is None else value


def r0_curve(model: Model, axis: ParameterRange, count: int, landmarks: Iterable[float] = ()) -> tuple[Array, Array]:
    """For a picture: values all over the range, the landmarks among them, and R0 at each."""
    values = np.unique([*map(axis.value, np.linspace(1e-6, 1 - 1e-6, count)), *landmarks])
    return values, np.array([r0_at(model, **{axis.name: value}) for value in values])


def _is_pulsed(model: Model) -> bool:
    return any(isinstance(jump.event.action, Flow) for jump in forcing(model).jumps)


def _pulse_share(model: Model, name: str) -> ParameterRange | None:
    """If the name is the time between pulses, the one bounded parameter that says how many each reaches."""
    for event in model.events:
        if event.kind == "every" and isinstance(event.action, Flow) and isinstance(event.trigger, Expr):
            used = {part.name for part in names_in(event.action.rate)} & set(model.parameter_names) - {name}
            bounded = [ParameterRange(other, *system_of(model).bounds(other)) for other in used]
            bounded = [axis for axis in bounded if math.isfinite(axis.high - axis.low)]
            if len(bounded) == 1 and any(part.name == name for part in names_in(event.trigger)):
                return bounded[0]
    return None


class _FreeCycleTests:
    """Two numbers that are positive where control fails, as functions of the values that vary."""

    def __init__(self, domain: ParameterDomain) -> None:
        self._model, self._free = domain.model, disease_free_cycle(domain.model)
        self._failure = ""

    def _test(self, changes: Mapping[str, float], is_simple: bool) -> float:
        try:
            poincare = PoincareMap(self._model, changes)
            cycle = self._free.cycle and self._free.followed_to(poincare)
        except EndemiaError as error:
            self._failure = error.message
            return math.nan
        if cycle is None:
            self._failure = "the disease-free cycle was not found"
            return math.nan
        state, dynamics = cycle.states[0], poincare.dynamics
        if not is_simple:
            return max(log_invasions(*poincare.invasion(state, cycle.periods)).values())
        times, states = poincare.halts(state, cycle.periods)
        times = np.append(times, poincare.times(cycle.periods, 400))
        states = np.vstack([states, poincare.orbit(state, cycle.periods, False, 400)])
        scope = [dynamics.scope[name] for name in self._model.parameter_names]
        given = [*poincare.setting.parameters, *states.T]
        inputs = dict(zip((*dynamics.parameters, *dynamics.states), given, strict=True))
        parameters = np.column_stack([value + 0 * times for value in evaluate(scope, inputs)])
        return float(effective_numbers(self._model, times, dynamics.folded(states.T).T, parameters).max()) - 1

    def root(self, axis: ParameterRange, others: Mapping[str, float], is_simple: bool) -> tuple[float, str | None]:
        """By Floquet theory or, if `is_simple`, by keeping the effective number below 1 all through.

        It is NaN if there is none, or if that is undecided for the reason beside it.
        """

        def test(position: float) -> float:
            return self._test({**others, axis.name: axis.value(position)}, is_simple)

        def near(position: float) -> tuple[float, float]:
            """A model often degenerates at an end of its range."""
            if math.isnan(found := test(position)) and position in (0, 1):
                return (inside := abs(position - 1e-3)), test(inside)
            return position, found

        has_gap = False
        for (low, below), (high, above) in pairwise(map(near, np.linspace(0, 1, 7).tolist())):
            has_gap |= math.isnan(below + above)
            if below * above <= 0:
                try:
                    return axis.value(root_in(test, low, high, 1e-13)), None
                except ValueError:  # it fails somewhere between
                    has_gap = True
        return math.nan, self._failure or "a test is not a number" if has_gap else None
