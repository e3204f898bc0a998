"""From a model and a range to its diagram."""

import math
from typing import Literal

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.crossings import R0Along, checked_r0, cycles_by_itself, scanned_crossings
from endemia.bifurcation.diagram import Diagram, r0_at
from endemia.bifurcation.family import Family
from endemia.bifurcation.orbits import Settled, settled_states
from endemia.bifurcation.records import Branch, LimitCycles, Orbits, Point
from endemia.bifurcation.recurring import PoincareMaps, Recurring
from endemia.bifurcation.space import Space
from endemia.bifurcation.special import DetectedPoint, Sample
from endemia.bifurcation.steady import Balance, Steady
from endemia.bifurcation.survey import Path, Survey
from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import switches_in
from endemia.model.coverage import require_covered
from endemia.model.definition import Model
from endemia.model.dynamics import dynamics_of
from endemia.numerics.continuation import ContinuationPoint, vanishing
from endemia.progress import OutOfBudget, Progress
from endemia.prose import number
from endemia.results import Array
from endemia.structure.forcing import averaged, is_forced, lasting, long_run_warnings
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.periodic.cycles import cycle_near
from endemia.systems.periodic.poincare_map import PoincareMap

ORBITS = 201


def shown_states(model: Model) -> tuple[str, ...]:
    """The infectious hosts."""
    return tuple(np.array(model.state_names)[interpretation(model).hosts.infectious].tolist()) or model.state_names[:1]


def surveyed(
    space: Space, progress: Progress, is_brief: bool = False, orbits: int = 0, longest_cycle: int = 8
) -> tuple[Survey, list[Settled]]:
    model, survey = space.model, Survey(space, progress, is_brief, longest_cycle)
    require_covered(model, space.system.start_time, space.system.start_time)
    if not is_forced(model):
        balance = Balance(space)
        searched = balance.searched_seeds()
        survey.note_sizes(searched)
        survey.add(balance.disease_free_seeds())
        survey.add(searched, is_searched=True)
        if any(switch.has_state and switch.op != "kink" for switch in switches_in(space.system.rates)):
            survey.warn(
                Code.BRANCHES_LEFT_OUT, "A rate jumps with a state. Steady states that sit on that switch are left out."
            )
        if not model.is_discrete or not orbits:
            return survey, []
    maps = PoincareMaps(space) if is_forced(model) else balance.maps
    if is_forced(model):
        survey.add(maps.disease_free_seeds())
    if is_forced(model) and not is_brief:
        survey.add(_annual_seeds(maps))
    settled = settled_states(maps, orbits, progress)
    for one in sorted(settled, key=lambda one: one.cycle.periods if one.cycle else 0):
        if one.cycle and (not is_forced(model)) < one.cycle.periods < survey.longest_cycle and 0 < one.place < 1:
            survey.add([maps.seed(one.cycle, np.array([one.place]))], is_searched=True)
    return survey, settled


def _annual_seeds(maps: PoincareMaps) -> list[tuple[Family, Array]]:
    """Cycles of one period, from the averaged model's equilibria."""
    space, found = maps.space, list[tuple[Family, Array]]()
    shape, dynamics = Balance(Space(averaged(space.given), space.axes)), maps.middle.dynamics
    taken = set()
    for steady, u in shape.searched_seeds():
        if steady.is_endemic and (key := (steady.key, int(u[-1] * 6), round(u[:-1].sum() / 2))) not in taken:
            taken.add(key)
            state = dynamics.unfolded(steady.state(u), maps.middle.setting.state)
            poincare = maps.at(u[-1:])
            if (
                cycle := cycle_near(poincare, state, 1, maps.kept, maps.kept.totals @ poincare.setting.state)
            ) is not None:
                found.append(maps.seed(cycle, u[-1:]))
    return found


def diagram(
    space: Space,
    shown: tuple[str, ...] = (),
    has_cycles: bool = True,
    orbits: int = ORBITS,
    longest_cycle: int = 8,
) -> Diagram:
    model, (axis,), shown = space.given, space.axes, shown or shown_states(space.model)
    with Progress() as progress:
        survey, settled = surveyed(space, progress, orbits=orbits, longest_cycle=longest_cycle)
        invasions = _invasions_of_a_cycle(survey, progress)
        cycles = _limit_cycles(survey, shown, has_cycles, progress, [axis.place(point.value) for point in invasions])
    if infection(averaged(space.model)).is_replenished and not any(path.family.is_endemic for path in survey.paths):
        for special in survey.barren:
            where = space.describe(special.spot.u[-1:])
            survey.warn(Code.BRANCH_LOST, f"No endemic branch could be followed from the point at {where}.")
    warnings = [
        *interpretation(space.model).warnings,
        *long_run_warnings(space.model),
        *space.warnings,
        *survey.warnings,
    ]
    seen = None
    if settled:
        values = np.concatenate([np.full(len(one.states), axis.value(one.place)) for one in settled])
        states = PoincareMap(space.model).dynamics.folded(np.vstack([one.states for one in settled]).T)
        seen = Orbits(values, dict(zip(model.state_names, states, strict=True)))
        if gaps := [axis.value(one.place) for one in settled if not len(one.states)]:
            where = " to ".join(dict.fromkeys(number(value, 6) for value in (gaps[0], gaps[-1])))
            why = next(one.reason for one in settled if not len(one.states))
            said = (
                f"The orbit diagram lacks {len(gaps)} of its values ({axis.name} = {where}). The first is "
                f"undecided, because {why}."
            )
            warnings.append(Diagnostic(Code.ORBITS_MISSING, said))
    points = sorted(
        [*(_point(space, special) for special in survey.specials), *invasions],
        key=lambda point: (point.periods, point.value),
    )
    branches = sorted((_branch(space, path) for path in survey.paths), key=lambda branch: (branch.periods, branch.kind))
    return Diagram(
        model, axis, shown, tuple(points), tuple(branches), tuple(cycles), seen, tuple(dict.fromkeys(warnings))
    )


def _invasions_of_a_cycle(survey: Survey, progress: Progress) -> list[Point]:
    space, (axis,), found = survey.space, survey.space.axes, []
    is_born = any(special.kind == "hopf" and not special.family.is_endemic for special in survey.specials)
    if not cycles_by_itself(space.model) and not (
        is_born and any(cycles_by_itself(space.model_at(np.array([end]))) for end in (1e-6, 1 - 1e-6))
    ):
        return []

    def at_value(value: float) -> float | None:
        progress(f"R0 at {axis.name} = {number(value)}")
        return checked_r0(space.given, axis.name, value)

    numbers = R0Along(axis, at_value)
    for place, _ in scanned_crossings(numbers, survey.warnings):
        there = r0(space.model_at(np.array([place])))
        if there.cycle_length and there.disease_free:
            found.append(
                Point(
                    "transcritical",
                    axis.value(place),
                    "disease-free",
                    there.disease_free,
                    there.value,
                    period=there.cycle_length,
                    invader=there.infected,
                    on="limit cycle",
                )
            )
    survey.warnings += numbers.warnings(None)
    return found


def _point(space: Space, special: DetectedPoint) -> Point:
    family, (axis,), names = special.family, space.axes, space.model.state_names
    value, period = axis.value(special.place), None
    if special.kind == "hopf":
        length = family.maps.at(special.spot.u[-1:]).period * family.periods if isinstance(family, Recurring) else 1
        period = 2 * math.pi * length / (float(np.angle(special.root)) if family.has_multipliers else special.root.imag)
    directions: dict[bool | None, Literal["forward", "backward"]] = {True: "forward", False: "backward"}
    strengths: dict[bool | None, Literal["supercritical", "subcritical"]] = {
        True: "supercritical",
        False: "subcritical",
    }
    owners = family.maps.middle.dynamics.owners if isinstance(family, Recurring) else range(len(names))
    number = r0_at(space.given, **{axis.name: value})
    is_invasion = special.kind == "transcritical" and not family.is_endemic and abs(number - 1) > 1e-6
    is_passed_by = is_invasion and cycles_by_itself(space.model_at(special.spot.u[-1:]))
    return Point(
        special.kind,
        value,
        "endemic" if family.is_endemic else "disease-free",
        dict(zip(names, family.shown(special.spot.u)[0].tolist(), strict=True)),
        number if math.isfinite(number) else None,
        directions.get(special.leads_on) if special.kind == "transcritical" else None,
        period,
        strengths.get(special.leads_on) if special.kind != "transcritical" else None,
        family.periods,
        tuple(dict.fromkeys(names[owners[at] or 0] for at in special.block)),
        "unstable equilibrium" if is_passed_by else None,
    )


def _branch(space: Space, path: Path) -> Branch:
    family, (axis,) = path.family, space.axes
    rows = [
        (item.spot.u[-1], family.shown(item.spot.u), item.stable if isinstance(item, Sample) else None)
        for item in path.items
    ]
    ends = ["joins" if join else end for join, end in zip(path.joins, path.ends, strict=True)]
    for side, join in enumerate(path.joins):
        if join is not None:
            states = np.resize(join.family.shown(join.spot.u), rows[0][1].shape)
            near = rows[-side][1]
            states = min(
                (np.roll(states, turn, axis=0) for turn in range(len(states))),
                key=lambda s: np.nansum(np.abs(s - near)),
            )
            rows.insert(len(rows) * side, (join.place, states, None))
        elif ends[side] == "boundary" and (last := _at_the_edge(family, path.items[-side].spot, side)) is not None:
            rows.insert(len(rows) * side, (round(rows[-side][0]), last, None))
            ends[side] = "edge"
    way = -1 if rows[0][0] > rows[-1][0] else 1
    places, phases, stable = zip(*rows[::way], strict=True)
    ends = ends[::way]
    columns = dict(zip(space.model.state_names, np.array(phases)[:, 0].T, strict=True))
    kind: Literal["disease-free", "endemic"] = "endemic" if family.is_endemic else "disease-free"
    return Branch(
        kind,
        family.periods,
        np.array([*map(axis.value, places)]),
        columns,
        stable,
        (ends[0], ends[1]),
        np.array(phases),
    )


def _at_the_edge(family: Family, spot: ContinuationPoint, side: int) -> Array | None:
    """The limit of a branch some of whose states run out just where the range ends."""
    gone = vanishing(spot if side else spot.reversed(), 1)
    if gone is None or min(spot.u[-1], 1 - spot.u[-1]) > 1e-5:
        return None
    # What is left of the way shrinks in step with those states, so it is about one tangent long.
    u = spot.u + spot.tangent * (1 if side else -1) / np.abs(spot.tangent).max()
    u[:-1][gone], u[-1] = -np.inf, np.clip(u[-1], 1e-12, 1 - 1e-12)
    return family.shown(u) if isinstance(family, Steady) else None


def _limit_cycles(
    survey: Survey, shown: tuple[str, ...], has_cycles: bool, progress: Progress, invasions: list[float]
) -> list[LimitCycles]:
    """Also settles each Hopf point's criticality. At the places `invasions`, a disease-free cycle is invaded."""
    hopfs = [special for special in survey.specials if special.kind == "hopf" and not special.family.has_multipliers]
    if not hopfs:
        return []
    if dynamics_of(lasting(survey.space.model)).joint_waits:
        said = "Limit cycles are not followed where people age or move during a fixed stay. Use 'after erlang(...)'."
        survey.warn(Code.BRANCH_LOST, said)
        return []
    from endemia.bifurcation.limit_cycles import CycleBranch

    space, (axis,), names = survey.space, survey.space.axes, survey.space.model.state_names
    found, reached = [], set()
    for branch in [CycleBranch(hopf) for hopf in sorted(hopfs, key=lambda hopf: hopf.place)]:
        if not has_cycles or branch.hopf in reached:
            continue
        why = "no step beyond them converged"
        try:
            branch.follow(lambda places: progress(f"Limit cycles, at {space.describe(places)}"))
        except OutOfBudget as error:  # the rest of the diagram stands
            why = error.message
        rows = [_at_birth(branch.hopf), *((c.place, c.period, c.states, c.stable) for c in branch.cycles)]
        if branch.end == "hopf":
            nearest = min(
                hopfs, key=lambda hopf: abs(hopf.place - rows[-1][0]) + abs(_at_birth(hopf)[1] / rows[-1][1] - 1)
            )
            if abs(nearest.place - rows[-1][0]) < 0.01:
                reached.add(nearest)
                rows.append(_at_birth(nearest))
        elif (
            branch.end == "lost"
            and branch.hopf.family.is_endemic
            and any(abs(rows[-1][0] - at) < 1e-3 for at in invasions)
        ):
            branch.end = "joins"
        elif branch.end == "lost":
            where = space.describe(np.array([rows[-1][0]]))
            survey.warn(Code.BRANCH_LOST, f"The limit cycles were lost at {where}: {why}.")
        places, periods, orbits, stable = zip(*rows, strict=True)
        sums = [states[:, np.isin(names, shown)].sum(axis=1) for states in orbits]
        envelope = np.array([[level.min(), level.max()] for level in sums])
        lowest, highest = (
            dict(zip(names, np.array([pick(states, axis=0) for states in orbits]).T, strict=True))
            for pick in (np.min, np.max)
        )
        values, folds = (
            np.array([axis.value(round(place, 14)) for place in places]),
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
    return hopf.place, 2 * math.pi / hopf.root.imag, hopf.family.phases(hopf.spot.u), None
