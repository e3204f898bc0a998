"""The one function for diagrams in one parameter or two."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.bifurcation_points import DetectedPoint, Sample
from endemia.bifurcation.branches import BranchSearch, Path, search_branches
from endemia.bifurcation.diagram import BifurcationPoint, Branch, Diagram, LimitCycles, OrbitDiagram
from endemia.bifurcation.r0_crossings import R0Along, checked_r0, cycles_by_itself, r0_at, scanned_crossings
from endemia.bifurcation.regimes import RegimeMap, regime_map
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.ir.expression import Name
from endemia.ir.graph import in_order
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.model.validation import require
from endemia.numerics.continuation import ContinuationPoint, vanishing
from endemia.progress import UNASKED, OutOfBudget, Progress, budget
from endemia.prose import number
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import averaged, long_run_warnings, with_recurring_events
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.families.cycles import CycleFamily
from endemia.systems.families.equilibria import EquilibriumFamily
from endemia.systems.families.family import Family
from endemia.systems.families.parameter_ranges import ParameterDomain, ParameterRange, Vary, ranges_of
from endemia.systems.periodic.poincare_map import PoincareMap

ORBITS = 201


def bifurcate(model: Model, vary: Vary, *, show: Sequence[str] | str = (), cycles: bool = True) -> Diagram | RegimeMap:
    """Every branch over one range, or the map of regimes over two.

    `show` names the states whose sum is drawn. Without `cycles`, limit cycles are not followed and there is no orbit
    diagram.
    """
    domain, shown = (
        ParameterDomain(model, ranges_of(model, vary)),
        tuple(model.elements(*[show] if isinstance(show, str) else show)),
    )
    for name in shown:
        require(Name(name), model.state_names, "a state")
    return regime_map(domain) if len(domain.axes) == 2 else trace_diagram(domain, shown, cycles, ORBITS * cycles)


def default_diagram(model: Model) -> Diagram | str | None:
    """In the parameter that matters most to R0, over a range that holds both its value and its threshold.

    Text is the reason why it is undecided. None is for a model of which none is sought.
    """
    system, number = system_of(model), r0(model)
    if not number.infected or system.is_large:
        return None
    new = infection(model).new_infections
    in_new, elsewhere = (
        {part.name for part in in_order(rate for rate, is_new in zip(system.rates, new, strict=True) if is_new == side)}
        for side in (True, False)
    )
    names = [name for name in model.parameter_names if system.start_values[name] > 0]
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
    try:
        with budget(UNASKED):
            return (
                trace_diagram(ParameterDomain(model, [axis]), orbits=ORBITS // 4, longest_cycle=2)
                if axis.low < axis.high
                else None
            )
    except (EndemiaError, OutOfBudget) as error:  # the rest of a report stands without it
        return error.message


def trace_diagram(
    domain: ParameterDomain,
    shown: tuple[str, ...] = (),
    has_cycles: bool = True,
    orbits: int = ORBITS,
    longest_cycle: int = 8,
) -> Diagram:
    model, (axis,), shown = domain.given, domain.axes, shown or shown_states(domain.model)
    with Progress() as progress:
        search, settled = search_branches(domain, progress, orbits=orbits, longest_cycle=longest_cycle)
        invasions = _invasions_of_a_cycle(search, progress)
        cycles = _limit_cycles(search, shown, has_cycles, progress, [axis.position(point.value) for point in invasions])
    if infection(averaged(domain.model)).is_replenished and not any(path.family.is_endemic for path in search.paths):
        for bifurcation in search.dead_ends:
            where = domain.describe(bifurcation.point.u[-1:])
            search.warn(Code.BRANCH_LOST, f"No endemic branch could be followed from the point at {where}.")
    warnings = [
        *interpretation(domain.model).warnings,
        *long_run_warnings(domain.model),
        *domain.warnings,
        *search.warnings,
    ]
    seen = None
    if settled:
        values = np.concatenate([np.full(len(one.states), axis.value(one.position)) for one in settled])
        states = PoincareMap(domain.model).dynamics.folded(np.vstack([one.states for one in settled]).T)
        seen = OrbitDiagram(values, dict(zip(model.state_names, states, strict=True)))
        if gaps := [axis.value(one.position) for one in settled if not len(one.states)]:
            where = " to ".join(dict.fromkeys(number(value, 6) for value in (gaps[0], gaps[-1])))
            why = next(one.reason for one in settled if not len(one.states))
            said = (
                f"The orbit diagram lacks {len(gaps)} of its values ({axis.name} = {where}). The first is "
                f"undecided, because {why}."
            )
            warnings.append(Diagnostic(Code.ORBITS_MISSING, said))
    points = sorted(
        [*(_point(domain, bifurcation) for bifurcation in search.bifurcations), *invasions],
        key=lambda point: (point.periods, point.value),
    )
    branches = sorted(
        (_branch(domain, path) for path in search.paths), key=lambda branch: (branch.periods, branch.kind)
    )
    return Diagram(
        model, axis, shown, tuple(points), tuple(branches), tuple(cycles), seen, tuple(dict.fromkeys(warnings))
    )


def shown_states(model: Model) -> tuple[str, ...]:
    """The infectious hosts."""
    return tuple(np.array(model.state_names)[interpretation(model).hosts.infectious].tolist()) or model.state_names[:1]


def _invasions_of_a_cycle(search: BranchSearch, progress: Progress) -> list[BifurcationPoint]:
    domain, (axis,), found = search.domain, search.domain.axes, []
    is_born = any(
        bifurcation.kind == "hopf" and not bifurcation.family.is_endemic for bifurcation in search.bifurcations
    )
    if not cycles_by_itself(domain.model) and not (
        is_born and any(cycles_by_itself(domain.model_at(np.array([end]))) for end in (1e-6, 1 - 1e-6))
    ):
        return []

    def at_value(value: float) -> float | None:
        progress(f"R0 at {axis.name} = {number(value)}")
        return checked_r0(domain.given, axis.name, value)

    numbers = R0Along(axis, at_value)
    for position, _ in scanned_crossings(numbers, search.warnings):
        there = r0(domain.model_at(np.array([position])))
        if there.cycle_length and there.disease_free:
            found.append(
                BifurcationPoint(
                    "transcritical",
                    axis.value(position),
                    "disease-free",
                    there.disease_free,
                    there.value,
                    period=there.cycle_length,
                    invader=there.infected,
                    on="limit cycle",
                )
            )
    search.warnings += numbers.warnings(None)
    return found


def _point(domain: ParameterDomain, bifurcation: DetectedPoint) -> BifurcationPoint:
    family, (axis,), names = bifurcation.family, domain.axes, domain.model.state_names
    value, period = axis.value(bifurcation.position), None
    if bifurcation.kind == "hopf":
        length = (
            family.maps.at(bifurcation.point.u[-1:]).period * family.periods if isinstance(family, CycleFamily) else 1
        )
        period = (
            2
            * math.pi
            * length
            / (float(np.angle(bifurcation.root)) if family.has_multipliers else bifurcation.root.imag)
        )
    directions: dict[bool | None, Literal["forward", "backward"]] = {True: "forward", False: "backward"}
    strengths: dict[bool | None, Literal["supercritical", "subcritical"]] = {
        True: "supercritical",
        False: "subcritical",
    }
    owners = family.maps.middle.dynamics.owners if isinstance(family, CycleFamily) else range(len(names))
    number = r0_at(domain.given, **{axis.name: value})
    is_invasion = bifurcation.kind == "transcritical" and not family.is_endemic and abs(number - 1) > 1e-6
    is_passed_by = is_invasion and cycles_by_itself(domain.model_at(bifurcation.point.u[-1:]))
    return BifurcationPoint(
        bifurcation.kind,
        value,
        "endemic" if family.is_endemic else "disease-free",
        dict(zip(names, family.shown(bifurcation.point.u)[0].tolist(), strict=True)),
        number if math.isfinite(number) else None,
        directions.get(bifurcation.is_supercritical) if bifurcation.kind == "transcritical" else None,
        period,
        strengths.get(bifurcation.is_supercritical) if bifurcation.kind != "transcritical" else None,
        family.periods,
        tuple(dict.fromkeys(names[owners[at] or 0] for at in bifurcation.block)),
        "unstable equilibrium" if is_passed_by else None,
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
            near = rows[-side][1]
            states = min(
                (np.roll(states, turn, axis=0) for turn in range(len(states))),
                key=lambda s: np.nansum(np.abs(s - near)),
            )
            rows.insert(len(rows) * side, (join.position, states, None))
        elif ends[side] == "boundary" and (last := _at_the_edge(family, path.items[-side].point, side)) is not None:
            rows.insert(len(rows) * side, (round(rows[-side][0]), last, None))
            ends[side] = "edge"
    way = -1 if rows[0][0] > rows[-1][0] else 1
    positions, phases, stable = zip(*rows[::way], strict=True)
    ends = ends[::way]
    columns = dict(zip(domain.model.state_names, np.array(phases)[:, 0].T, strict=True))
    kind: Literal["disease-free", "endemic"] = "endemic" if family.is_endemic else "disease-free"
    return Branch(
        kind,
        family.periods,
        np.array([*map(axis.value, positions)]),
        columns,
        stable,
        (ends[0], ends[1]),
        np.array(phases),
    )


def _at_the_edge(family: Family, point: ContinuationPoint, side: int) -> Array | None:
    """The limit of a branch some of whose states run out just where the range ends."""
    gone = vanishing(point if side else point.reversed(), 1)
    if gone is None or min(point.u[-1], 1 - point.u[-1]) > 1e-5:
        return None
    # What is left of the way shrinks in step with those states, so it is about one tangent long.
    u = point.u + point.tangent * (1 if side else -1) / np.abs(point.tangent).max()
    u[:-1][gone], u[-1] = -np.inf, np.clip(u[-1], 1e-12, 1 - 1e-12)
    return family.shown(u) if isinstance(family, EquilibriumFamily) else None


def _limit_cycles(
    search: BranchSearch, shown: tuple[str, ...], has_cycles: bool, progress: Progress, invasions: list[float]
) -> list[LimitCycles]:
    """Also settles each Hopf point's criticality. At the positions `invasions`, a disease-free cycle is invaded."""
    hopfs = [
        bifurcation
        for bifurcation in search.bifurcations
        if bifurcation.kind == "hopf" and not bifurcation.family.has_multipliers
    ]
    if not hopfs:
        return []
    if dynamics_of(with_recurring_events(search.domain.model)).linked_fixed_sojourns:
        said = "Limit cycles are not followed where people age or move during a fixed stay. Use 'after erlang(...)'."
        search.warn(Code.BRANCH_LOST, said)
        return []
    from endemia.bifurcation.limit_cycles import CycleBranch

    domain, (axis,), names = search.domain, search.domain.axes, search.domain.model.state_names
    found, reached = [], set()
    for branch in [CycleBranch(hopf) for hopf in sorted(hopfs, key=lambda hopf: hopf.position)]:
        if not has_cycles or branch.hopf in reached:
            continue
        why = "no step beyond them converged"
        try:
            branch.follow(lambda positions: progress(f"Limit cycles, at {domain.describe(positions)}"))
        except OutOfBudget as error:  # the rest of the diagram stands
            why = error.message
        rows = [_at_birth(branch.hopf), *((c.place, c.period, c.states, c.stable) for c in branch.cycles)]
        if branch.end == "hopf":
            nearest = min(
                hopfs, key=lambda hopf: abs(hopf.position - rows[-1][0]) + abs(_at_birth(hopf)[1] / rows[-1][1] - 1)
            )
            if abs(nearest.position - rows[-1][0]) < 0.01:
                reached.add(nearest)
                rows.append(_at_birth(nearest))
        elif (
            branch.end == "lost"
            and branch.hopf.family.is_endemic
            and any(abs(rows[-1][0] - at) < 1e-3 for at in invasions)
        ):
            branch.end = "joins"
        elif branch.end == "lost":
            where = domain.describe(np.array([rows[-1][0]]))
            search.warn(Code.BRANCH_LOST, f"The limit cycles were lost at {where}: {why}.")
        positions, periods, orbits, stable = zip(*rows, strict=True)
        sums = [states[:, np.isin(names, shown)].sum(axis=1) for states in orbits]
        envelope = np.array([[level.min(), level.max()] for level in sums])
        lowest, highest = (
            dict(zip(names, np.array([pick(states, axis=0) for states in orbits]).T, strict=True))
            for pick in (np.min, np.max)
        )
        values, folds = (
            np.array([axis.value(round(position, 14)) for position in positions]),
            tuple(map(axis.value, branch.folds)),
        )
        found.append(
            LimitCycles(
                float(values[0]),
                values,
                np.array(periods),
                np.ptp(envelope, axis=1),
                lowest,
                highest,
                stable,
                folds,
                branch.end,
                envelope,
            )
        )
    return found


def _at_birth(hopf: DetectedPoint) -> tuple[float, float, Array, bool | None]:
    return hopf.position, 2 * math.pi / hopf.root.imag, hopf.family.phases(hopf.point.u), None
