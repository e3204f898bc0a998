"""The bifurcation diagram in one parameter: its parts, and how it is traced. `bifurcate` also makes maps of regimes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from endemia import presentation
from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.branches import BranchSearch, DetectedPoint, Kind, Path, Sample, families_of
from endemia.bifurcation.limit_cycles import LimitCycles, follow_limit_cycles
from endemia.bifurcation.regimes import RegimeMap, regime_map
from endemia.bifurcation.thresholds import R0Along, r0_at, r0_curve, scanned_crossings
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.extras import Axes, pd
from endemia.ir.expression import Name
from endemia.ir.graph import in_order
from endemia.ir.operations import switches_in
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.model.validation import require
from endemia.numerics.continuation import vanishing
from endemia.numerics.tolerances import LOCATED_THRESHOLD
from endemia.presentation import Topic
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import number
from endemia.results import Array, Result, fields_of, plain
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.families.family import Families, OrbitSample, ParameterDomain, ParameterRange, Vary, ranges_of
from endemia.systems.kinds import dynamical_system

ORBITS = 201  # values in an orbit diagram


@dataclass(frozen=True, eq=False)
class BifurcationPoint:
    """A "fold" is a saddle-node. The "hopf" point of a forced model or a map starts a quasi-periodic motion."""

    kind: Kind
    value: float
    branch: Literal["disease-free", "endemic"]
    state: dict[str, float]
    r0: float | None
    direction: Literal["forward", "backward"] | None = None  # as the invader's reproduction number rises
    period: float | None = None
    criticality: Literal["supercritical", "subcritical"] | None = None
    periods: int = 1  # the length of the cycle that it lies on
    invader: tuple[str, ...] = ()
    # Where the population cycles without the disease, the invasion of that cycle is the threshold, and not the other.
    on: Literal["limit cycle", "unstable equilibrium"] | None = None


@dataclass(frozen=True, eq=False)
class Branch:
    """Steady states, or states that come back after so many periods. `stable` is None at a bifurcation."""

    kind: Literal["disease-free", "endemic"]
    periods: int
    values: Array
    states: dict[str, Array]  # at phase 0
    stable: tuple[bool | None, ...]
    ends: tuple[str, str]
    phases: Array = field(repr=False)  # points, by periods, by states


@dataclass(frozen=True, eq=False)
class OrbitDiagram:
    """What is reached at each value, once a period. A value comes once for each state that is seen there."""

    values: Array
    states: dict[str, Array]


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Result):
    """Pictures show the sum of the `shown` states. In continuous age, every state is a total over all ages."""

    topic = Topic.BIFURCATION

    model: Model
    axis: ParameterRange
    shown: tuple[str, ...]
    points: tuple[BifurcationPoint, ...]
    branches: tuple[Branch, ...]
    cycles: tuple[LimitCycles, ...]
    orbits: OrbitDiagram | None
    warnings: tuple[Diagnostic, ...] = ()
    is_periodic: bool = False  # whether the model is forced, so that it is seen once a period
    r0_samples: int = 81  # the values at which R0 is found, to draw against it

    @property
    def findings(self) -> list[str]:
        """A line for each bifurcation point and each family of limit cycles."""
        return presentation.findings(self)

    def to_dict(self) -> dict[str, Any]:
        """What `endemia bifurcate --json` prints."""
        of_cycles = "born_at values period amplitude lowest highest stable folds end"
        return {
            "parameter": self.axis.name,
            "range": [self.axis.low, self.axis.high],
            "points": plain(self.points),
            "branches": [fields_of(branch, "kind periods values states stable ends") for branch in self.branches],
            "cycles": [fields_of(part, of_cycles) for part in self.cycles],
            **fields_of(self, "shown orbits warnings"),
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each branch."""
        frames = []
        for at, b in enumerate(self.branches, 1):
            about = {"branch": at, "kind": b.kind, "periods": b.periods, "value": b.values, "stable": b.stable}
            frames.append(pd.concat([pd.DataFrame(about), pd.DataFrame(b.states)], axis=1))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    @cached_property
    def _r0_curve(self) -> tuple[Array, Array]:
        values, numbers = r0_curve(self.model, self.axis, self.r0_samples, (point.value for point in self.points))
        if not (np.isfinite(numbers).all() and np.ptp(numbers) > 1e-6):
            message = f"R0 does not change with {self.axis.name}, or is not finite all through the range"
            raise InputError("E014", message, "Draw it against the parameter.")
        return values, numbers

    def plot(self, ax: Axes | None = None, against_r0: bool = False) -> Axes:
        """Draw it, with stable branches solid, unstable ones dashed and undecided ones dotted.

        Args:
            ax: Where to draw; by default a new figure.
            against_r0: Put R0 along the bottom, in place of the parameter.
        """
        from scipy.interpolate import PchipInterpolator

        from endemia.plots import stability

        across = PchipInterpolator(*self._r0_curve) if against_r0 else np.asarray
        is_shown, label = np.isin(self.model.state_names, self.shown), " + ".join(shortened(self.model, self.shown))
        label += ", once a period" * bool(self.orbits and self.is_periodic)
        axis = self.axis
        ax = stability.frame(ax, None if against_r0 else axis.name, label, axis.is_logarithmic and not against_r0)

        def level(states: Mapping[str, Any]) -> Any:
            return sum(states[name] for name in self.shown)

        if self.orbits:
            stability.orbits(ax, across(self.orbits.values), level(self.orbits.states))
        for one in self.branches:
            stability.line(ax, across(one.values), one.phases[..., is_shown].sum(axis=-1), one.stable, one.kind)
        for cycles in self.cycles:
            stability.line(ax, across(cycles.values), cycles.envelope, cycles.stable, "limit cycle")
        stability.marks(ax, [(point.kind, float(across(point.value)), level(point.state)) for point in self.points])
        ends = None if against_r0 else np.array([axis.low, axis.high])
        return stability.finished(ax, ends, self.model.values[axis.name])


def bifurcate(model: Model, vary: Vary, *, show: Sequence[str] | str = (), cycles: bool = True) -> Diagram | RegimeMap:
    """The bifurcation diagram over one parameter range, or the map of regimes over two, by continuation.

    Args:
        model: Ordinary, delay or difference equations, forced or not; a model in continuous age or with a clock; or one
            in space whose places are all alike. The last three take one range only.
        vary: One or two ranges, as ``{"beta": (0, 2)}``. A name is a parameter or an initial condition, and an end may
            be a formula such as ``"1 / (10 days)"``. A name alone, or with None for its ends, takes its declared
            bounds.
        show: The states whose sum is drawn; by default the infectious hosts.
        cycles: Whether to follow the limit cycles that are born at Hopf points, and to make the orbit diagram of a
            forced model or a map. These take most of the time.

    Returns:
        Diagram or RegimeMap: For one range, the branches with their stability, and the transcritical, saddle-node
        ("fold"), Hopf and period-doubling points. For two, the curves of those points and the regime in each region
        between them. What could not be followed is among the `warnings`.

    Example:
        >>> diagram = endemia.bifurcate(endemia.load("backward-bifurcation"), {"beta": (2, 6)})
        >>> [point.kind for point in diagram.points]
        ['fold', 'transcritical']
    """
    domain = ParameterDomain(model, ranges_of(model, vary))
    shown = tuple(model.elements(*[show] if isinstance(show, str) else show))
    for name in shown:
        require(Name(name), model.state_names, "a state")
    if len(domain.axes) == 1:
        return trace_diagram(domain, shown, cycles, ORBITS * cycles)
    return regime_map(_complete_families(domain))


def default_diagram(model: Model) -> Diagram | str | None:
    """In the parameter that matters most to R0, over a range that holds both its value and its threshold.

    Text is the reason why it is undecided. None is for a model of which none is sought.
    """
    point, number = model.at_a_point, r0(model)
    system = system_of(point)
    if not number.infected or system.is_large or dynamical_system(model).diagram_refusal(1):
        return None
    new = infection(point).new_infections
    in_new, elsewhere = (
        {part.name for part in in_order(rate for rate, is_new in zip(system.rates, new, strict=True) if is_new == side)}
        for side in (True, False)
    )
    names = [name for name in model.parameter_names if system.start_values[name] > 0]
    if dynamical_system(model).has_profiles:  # a lifespan or the edge of a band makes a poor axis
        edges = {part.name for part in in_order(switches_in(system.rates))}
        names = [name for name in names if name in (in_new | elsewhere) - edges] or names
    if not names:
        return None
    # Of those that matter about as much, one that acts on transmission alone.
    elasticities = {name: number.elasticities.get(name, 0) for name in names}
    ranks = {name: (round(abs(e), 2), name in in_new, name not in elsewhere, e > 0) for name, e in elasticities.items()}
    name = max(names, key=ranks.__getitem__)
    value, elasticity = model.values[name], elasticities[name]
    ratio = math.exp(np.clip(-math.log(number.value) / elasticity, -5, 5)) if elasticity and number.value else 1
    low, high = system.bounds(name)
    axis = ParameterRange(name, max(low, value * min(ratio, 1) / 4), min(high, value * max(ratio, 1) * 1.6))
    if not axis.low < axis.high:
        return None
    try:
        with budget(UNASKED):
            return trace_diagram(ParameterDomain(model, [axis]), orbits=ORBITS // 4, longest_cycle=2)
    except (EndemiaError, OutOfBudget) as error:  # the rest of a report stands without it
        return error.message


def trace_diagram(
    domain: ParameterDomain,
    shown: tuple[str, ...] = (),
    has_cycles: bool = True,
    orbits: int = ORBITS,
    longest_cycle: int = 8,
) -> Diagram:
    """`orbits` is the number of values in the orbit diagram, and `longest_cycle` is in periods."""
    whole, families = domain.given, _complete_families(domain)
    domain, system = families.domain, dynamical_system(families.domain.model)
    (axis,), shown = domain.axes, shown or shown_states(domain.model)
    with Progress() as progress:
        search = BranchSearch(families, progress, longest_cycle=longest_cycle)
        samples = families.orbit_samples(orbits, progress)
        for seed in sorted((one.seed for one in samples if one.seed), key=lambda seed: seed[0].periods):
            if seed[0].periods < search.longest_cycle:
                search.add([seed], is_searched=True)
        invasions = _invasions_of_a_cycle(search, progress)
        hopfs = [one for one in search.bifurcations if one.kind == "hopf" and not one.family.has_multipliers]
        cycles = []
        if hopfs and families.without_limit_cycles:
            search.warnings.append(families.without_limit_cycles)
        elif hopfs:
            invaded = [axis.position(one.value) for one in invasions]
            cycles = follow_limit_cycles(search, hopfs, shown, has_cycles, progress, invaded)
    if system.can_persist and not any(path.family.is_endemic for path in search.paths):
        for bifurcation in search.dead_ends:
            where = domain.describe(bifurcation.point.u[-1:])
            search.warn(Code.BRANCH_LOST, f"No endemic branch could be followed from the point at {where}.")
    points = [*(_point(families, bifurcation) for bifurcation in search.bifurcations), *invasions]
    stability = [_branch(domain, path) for path in search.paths]
    if dynamical_system(whole).homogeneous is not None:
        stability = [_with_diffusion(whole, axis, branch, search) for branch in stability]
    orbit_diagram = _orbit_diagram(samples, search)
    warnings = [*interpretation(domain.model).warnings, *system.start_cautions, *families.warnings, *search.warnings]
    return Diagram(
        domain.given,
        axis,
        shown,
        tuple(sorted(points, key=lambda point: (point.periods, point.value))),
        tuple(sorted(stability, key=lambda branch: (branch.periods, branch.kind))),
        tuple(cycles),
        orbit_diagram,
        tuple(dict.fromkeys(warnings)),
        families.is_periodic,
        min(families.most_r0_samples, 21) if samples else families.most_r0_samples,
    )


def _complete_families(domain: ParameterDomain) -> Families:
    for model in (domain.given, domain.model):
        if refusal := dynamical_system(model).diagram_refusal(len(domain.axes)):
            raise refusal
    return families_of(domain)


def shown_states(model: Model) -> tuple[str, ...]:
    """The infectious hosts."""
    return tuple(np.array(model.state_names)[interpretation(model).hosts.infectious].tolist()) or model.state_names[:1]


def _orbit_diagram(samples: list[OrbitSample], search: BranchSearch) -> OrbitDiagram | None:
    if not samples:
        return None
    (axis,), names = search.domain.axes, search.domain.model.state_names
    if gaps := [one for one in samples if not len(one.states)]:
        where = " to ".join(dict.fromkeys(number(axis.value(one.position), 6) for one in (gaps[0], gaps[-1])))
        said = (
            f"The orbit diagram lacks {len(gaps)} of its values ({axis.name} = {where}). The first is undecided, "
            f"because {gaps[0].reason}."
        )
        search.warn(Code.ORBITS_MISSING, said)
    values = np.concatenate([np.full(len(one.states), axis.value(one.position)) for one in samples])
    return OrbitDiagram(values, dict(zip(names, np.vstack([one.states for one in samples]).T, strict=True)))


def _with_diffusion(model: Model, axis: ParameterRange, branch: Branch, search: BranchSearch) -> Branch:
    """A branch of one place, with its stability in the space of `model`."""
    stable = list(branch.stable)
    for at in (at for at in range(len(stable)) if stable[at] and not search.families.is_periodic):
        system = dynamical_system(model.with_values(**{axis.name: branch.values[at]}))
        stable[at] = not system.forms_pattern({name: column[at] for name, column in branch.states.items()})
    if len(broken := branch.values[np.array(stable) != np.array(branch.stable)]):
        said = (
            f"From about {axis.name} = {number(broken.min())} to {number(broken.max())}, the {branch.kind} state would "
            "be stable in one place, but diffusion breaks it into a pattern (Turing's instability). Patterns are not "
            "followed."
        )
        search.warn(Code.TURING_PATTERN, said)
    return replace(branch, stable=tuple(stable))


def _invasions_of_a_cycle(search: BranchSearch, progress: Progress) -> list[BifurcationPoint]:
    domain, (axis,), found = search.domain, search.domain.axes, []
    is_born = any(one.kind == "hopf" and not one.family.is_endemic for one in search.bifurcations)
    positions = [domain.middle, *(np.array([end]) for end in (1e-6, 1 - 1e-6) if is_born)]
    if not any(map(search.families.cycles_by_itself, positions)):
        return []
    numbers = R0Along(search.families, progress)
    for position, _ in scanned_crossings(numbers, search.warnings):
        there = r0(domain.model_at(np.array([position])))
        if there.cycle_length and there.disease_free:
            point = BifurcationPoint(
                "transcritical", axis.value(position), "disease-free", there.disease_free, there.value
            )
            found.append(replace(point, period=there.cycle_length, invader=there.infected, on="limit cycle"))
    search.warnings += numbers.warnings()
    return found


def _point(families: Families, bifurcation: DetectedPoint) -> BifurcationPoint:
    domain, family, u, root = families.domain, bifurcation.family, bifurcation.point.u, bifurcation.root
    (axis,), is_transcritical, period = domain.axes, bifurcation.kind == "transcritical", None
    if bifurcation.kind == "hopf":
        period = 2 * math.pi * family.duration(u) / (float(np.angle(root)) if family.has_multipliers else root.imag)
    value, side = axis.value(bifurcation.position), bifurcation.is_supercritical
    number = r0_at(domain.given, **{axis.name: value})
    is_off_threshold = is_transcritical and not family.is_endemic and abs(number - 1) > LOCATED_THRESHOLD
    return BifurcationPoint(
        bifurcation.kind,
        value,
        family.kind,
        dict(zip(domain.model.state_names, family.shown(u)[0].tolist(), strict=True)),
        number if math.isfinite(number) else None,
        ("forward" if side else "backward") if is_transcritical and side is not None else None,
        period,
        None if is_transcritical or side is None else "supercritical" if side else "subcritical",
        family.periods,
        family.invader(u, bifurcation.block) if is_transcritical else (),
        "unstable equilibrium" if is_off_threshold and families.cycles_by_itself(u[-1:]) else None,
    )


def _branch(domain: ParameterDomain, path: Path) -> Branch:
    family, (axis,) = path.family, domain.axes
    rows = [
        (item.point.u[-1], family.shown(item.point.u), item.stable if isinstance(item, Sample) else None)
        for item in path.items
    ]
    ends = ["joins" if join else end for join, end in zip(path.joins, path.ends, strict=True)]
    for side, join in enumerate(path.joins):
        if join is not None:
            states = np.resize(join.family.shown(join.point.u), rows[0][1].shape)
            turns = [np.roll(states, turn, axis=0) for turn in range(len(states))]
            states = turns[int(np.nansum(np.abs(turns - rows[-side][1]), axis=(1, 2)).argmin())]
            rows.insert(len(rows) * side, (join.position, states, None))
        elif ends[side] == "boundary" and (last := _at_the_edge(path, side)) is not None:
            rows.insert(len(rows) * side, (round(rows[-side][0]), last, None))
            ends[side] = "edge"
    way = -1 if rows[0][0] > rows[-1][0] else 1
    positions, phases, stable = zip(*rows[::way], strict=True)
    ends = ends[::way]
    columns = dict(zip(domain.model.state_names, np.array(phases)[:, 0].T, strict=True))
    values = np.array([*map(axis.value, positions)])
    return Branch(family.kind, family.periods, values, columns, stable, (ends[0], ends[1]), np.array(phases))


def _at_the_edge(path: Path, side: int) -> Array | None:
    """The limit of a branch some of whose states run out just where the range ends."""
    point = path.items[-side].point
    gone = vanishing(point if side else point.reversed(), 1)
    if gone is None or min(point.u[-1], 1 - point.u[-1]) > 1e-5:
        return None
    # What is left of the way shrinks in step with those states, so it is about one tangent long.
    u = point.u + point.tangent * (1 if side else -1) / np.abs(point.tangent).max()
    u[:-1][gone], u[-1] = -np.inf, np.clip(u[-1], 1e-12, 1 - 1e-12)
    return path.family.shown_at_boundary(u)
