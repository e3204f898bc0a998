"""From a model and its parameter ranges to the bifurcation diagram, or the map of regimes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.bifurcation_points import DetectedPoint, Sample
from endemia.bifurcation.branches import BranchSearch, Path, families_of
from endemia.bifurcation.diagram import BifurcationPoint, Branch, Diagram, OrbitDiagram
from endemia.bifurcation.r0_crossings import R0Along, r0_at, scanned_crossings
from endemia.bifurcation.regimes import RegimeMap, regime_map
from endemia.diagnostics import Code
from endemia.errors import EndemiaError
from endemia.ir.expression import Name
from endemia.ir.graph import in_order
from endemia.ir.operations import switches_in
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.model.validation import require
from endemia.numerics.continuation import ContinuationPoint, vanishing
from endemia.numerics.tolerances import LOCATED_THRESHOLD
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import number
from endemia.results import Array
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.families.family import Families, Family, OrbitSample
from endemia.systems.families.parameter_ranges import ParameterDomain, ParameterRange, Vary, ranges_of
from endemia.systems.kinds import dynamical_system

ORBITS = 201  # values in an orbit diagram
_DIRECTIONS: dict[bool | None, Literal["forward", "backward"]] = {True: "forward", False: "backward"}
_CRITICALITIES: dict[bool | None, Literal["supercritical", "subcritical"]] = {
    True: "supercritical",
    False: "subcritical",
}


def bifurcate(model: Model, vary: Vary, *, show: Sequence[str] | str = (), cycles: bool = True) -> Diagram | RegimeMap:
    """The bifurcation diagram over one parameter range, or the map of regimes over two, by continuation.

    Parameters
    ----------
    model
        Ordinary, delay or difference equations, forced or not; a model in continuous age or with a clock; or one in
        space whose places are all alike. The last three take one range only.
    vary
        One or two ranges, as ``{"beta": (0, 2)}``. A name is a parameter or an initial condition, and an end may be a
        formula such as ``"1 / (10 days)"``. A name alone, or with None for its ends, takes its declared bounds.
    show
        The states whose sum is drawn; by default the infectious hosts.
    cycles
        Whether to follow the limit cycles that are born at Hopf points, and to make the orbit diagram of a forced
        model or a map. These take most of the time.

    Returns
    -------
    Diagram or RegimeMap
        For one range, the branches with their stability, and the transcritical, saddle-node ("fold"), Hopf and
        period-doubling points. For two, the curves of those points and the regime in each region between them. What
        could not be followed is among the `warnings`.

    Examples
    --------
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
    name = max(
        names,
        key=lambda name: (
            round(abs(number.elasticities.get(name, 0)), 2),
            name in in_new,
            name not in elsewhere,
            number.elasticities.get(name, 0) > 0,
        ),
    )
    value, elasticity = model.values[name], number.elasticities.get(name, 0)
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
        cycles, hopfs = (
            [],
            [one for one in search.bifurcations if one.kind == "hopf" and not one.family.has_multipliers],
        )
        if hopfs and families.without_limit_cycles:
            search.warnings.append(families.without_limit_cycles)
        elif hopfs:
            from endemia.bifurcation.limit_cycles import follow_limit_cycles  # it imports SciPy's sparse solvers

            invaded = [axis.position(one.value) for one in invasions]
            cycles = follow_limit_cycles(search, hopfs, shown, has_cycles, progress, invaded)
    if system.can_persist and not any(path.family.is_endemic for path in search.paths):
        for bifurcation in search.dead_ends:
            where = domain.describe(bifurcation.point.u[-1:])
            search.warn(Code.BRANCH_LOST, f"No endemic branch could be followed from the point at {where}.")
    points = [*(_point(families, bifurcation) for bifurcation in search.bifurcations), *invasions]
    branches = [_branch(domain, path) for path in search.paths]
    if dynamical_system(whole).homogeneous is not None:
        branches = [_with_diffusion(whole, axis, branch, search) for branch in branches]
    orbit_diagram = _orbit_diagram(samples, search)
    warnings = [*interpretation(domain.model).warnings, *system.start_cautions, *families.warnings, *search.warnings]
    return Diagram(
        domain.given,
        axis,
        shown,
        tuple(sorted(points, key=lambda point: (point.periods, point.value))),
        tuple(sorted(branches, key=lambda branch: (branch.periods, branch.kind))),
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
    search.warnings += numbers.warnings(None)
    return found


def _point(families: Families, bifurcation: DetectedPoint) -> BifurcationPoint:
    domain, family, u, root = families.domain, bifurcation.family, bifurcation.point.u, bifurcation.root
    (axis,), is_transcritical, period = domain.axes, bifurcation.kind == "transcritical", None
    if bifurcation.kind == "hopf":
        period = 2 * math.pi * family.duration(u) / (float(np.angle(root)) if family.has_multipliers else root.imag)
    value = axis.value(bifurcation.position)
    number = r0_at(domain.given, **{axis.name: value})
    is_off_threshold = is_transcritical and not family.is_endemic and abs(number - 1) > LOCATED_THRESHOLD
    return BifurcationPoint(
        bifurcation.kind,
        value,
        "endemic" if family.is_endemic else "disease-free",
        dict(zip(domain.model.state_names, family.shown(u)[0].tolist(), strict=True)),
        number if math.isfinite(number) else None,
        _DIRECTIONS.get(bifurcation.is_supercritical) if is_transcritical else None,
        period,
        None if is_transcritical else _CRITICALITIES.get(bifurcation.is_supercritical),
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
        elif ends[side] == "boundary" and (last := _at_the_edge(family, path.items[-side].point, side)) is not None:
            rows.insert(len(rows) * side, (round(rows[-side][0]), last, None))
            ends[side] = "edge"
    way = -1 if rows[0][0] > rows[-1][0] else 1
    positions, phases, stable = zip(*rows[::way], strict=True)
    ends = ends[::way]
    columns = dict(zip(domain.model.state_names, np.array(phases)[:, 0].T, strict=True))
    kind: Literal["disease-free", "endemic"] = "endemic" if family.is_endemic else "disease-free"
    values = np.array([*map(axis.value, positions)])
    return Branch(kind, family.periods, values, columns, stable, (ends[0], ends[1]), np.array(phases))


def _at_the_edge(family: Family, point: ContinuationPoint, side: int) -> Array | None:
    """The limit of a branch some of whose states run out just where the range ends."""
    gone = vanishing(point if side else point.reversed(), 1)
    if gone is None or min(point.u[-1], 1 - point.u[-1]) > 1e-5:
        return None
    # What is left of the way shrinks in step with those states, so it is about one tangent long.
    u = point.u + point.tangent * (1 if side else -1) / np.abs(point.tangent).max()
    u[:-1][gone], u[-1] = -np.inf, np.clip(u[-1], 1e-12, 1 - 1e-12)
    return family.shown_at_boundary(u)
