"""Every branch in a range: from searches all over it, and from the points at which one branch gives rise to another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.bifurcation.bifurcation_points import DetectedPoint, Detector, Sample
from endemia.diagnostics import Code, Diagnostic
from endemia.ir.operations import switches_in
from endemia.numerics.continuation import ContinuationPoint, End, corrected, follow, lies_on, vanishing
from endemia.progress import Progress
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.forcing import averaged, is_forced, require_covered
from endemia.systems.families.cycles import OrbitSample, PoincareMaps, orbit_samples
from endemia.systems.families.equilibria import EquilibriumFamilies, EquilibriumFamily
from endemia.systems.families.family import Family
from endemia.systems.families.parameter_ranges import ParameterDomain
from endemia.systems.periodic.periodic_orbits import cycle_near

_MOST_BRANCHES = 60


@dataclass(eq=False)
class Path:
    family: Family
    items: list[Sample | DetectedPoint]
    ends: tuple[End, End]
    joins: list[DetectedPoint | None]  # the point on another branch at which each end lies

    @cached_property
    def points(self) -> Array:
        return np.array([item.point.u for item in self.items])

    @property
    def bifurcations(self) -> list[DetectedPoint]:
        return [item for item in self.items if isinstance(item, DetectedPoint)]

    @property
    def extent(self) -> tuple[float, float]:
        """The positions that it covers. An end that dwindles away next to an edge counts as reaching it."""
        positions = self.points[:, -1].tolist()
        for join, last in zip(self.joins, (positions[0], positions[-1]), strict=True):
            positions.append(join.position if join else round(last) if min(last, 1 - last) < 1e-5 else last)
        return min(positions), max(positions)


class BranchSearch:
    """With `is_brief`, it finds no eigenvalues, and follows a forced model's endemic branch only if it is backward."""

    def __init__(
        self, domain: ParameterDomain, progress: Progress, is_brief: bool = False, longest_cycle: int = 8
    ) -> None:
        self.domain, self._progress, self._is_brief = domain, progress, is_brief
        self.paths: list[Path] = []
        self.warnings: list[Diagnostic] = []
        self.losses: list[tuple[float, str]] = []  # the positions at which an endemic branch was given up, and why
        self.dead_ends: list[DetectedPoint] = []  # the transcritical points from which nothing was found to branch off
        self._sizes: Array = np.array(1e-300)  # the largest that each state has been seen
        self.longest_cycle = min(longest_cycle, 4) if is_forced(domain.model) else longest_cycle  # periods
        self._done: set[DetectedPoint] = set()

    @property
    def bifurcations(self) -> list[DetectedPoint]:
        return [bifurcation for path in self.paths for bifurcation in path.bifurcations]

    def warn(self, code: Code, message: str) -> None:
        self.warnings.append(Diagnostic(code, message))

    def note_sizes(self, seeds: list[tuple[Family, Array]]) -> None:
        for family, u in seeds:
            self._sizes = np.maximum(self._sizes, family.state(u))

    def add(self, seeds: list[tuple[Family, Array]], is_searched: bool = False) -> None:
        """Follow each that is new, and then all that branches off."""
        self.note_sizes(seeds)
        for family, u in seeds:
            self._from_seed(family, u, is_searched)
        while waiting := [bifurcation for bifurcation in self.bifurcations if bifurcation not in self._done]:
            self._done.add(waiting[0])
            if waiting[0].kind == "transcritical":
                self._invade(waiting[0])
            elif waiting[0].kind == "period-doubling":
                self._double(waiting[0])

    def _tick(self, u: Array) -> None:
        self._progress(f"Branch {len(self.paths) + 1}, at {self.domain.describe(u[-1:])}")

    def _is_known(self, family: Family, u: Array, slack: float) -> bool:
        paths = [path for path in self.paths if path.family.key == family.key]
        if not paths:
            return False
        points = (
            [u]
            if family.periods == 1
            else [family.point(np.maximum(state, 1e-300), u[-1:]) for state in family.phases(u)]
        )
        return any(lies_on(line, point, slack) for line in (path.points for path in paths) for point in points)

    def _from_seed(self, family: Family, u: Array, is_searched: bool = False) -> None:
        if self._is_known(family, u, 1e-3):
            return
        point = corrected(family, u, np.eye(len(u))[-1], iterations=20)
        if point is None or self._is_known(family, point.u, 1e-5):
            return
        # In a population large enough, a steady gain or loss hides in the rounding error.
        is_huge = family.state(point.u).max() > 1e4 * self.domain.system.size
        if is_huge and np.linalg.svd(family.residual(point.u)[1][:, :-1], compute_uv=False).min() < 1e-7:
            return
        phases = family.phases(point.u)[:, family.support]
        if (is_back := np.isclose(phases[1:], phases[0], 1e-6, 0).all(axis=1)).any():
            self._from_seed(family.like(family.support, 1 + int(is_back.argmax())), point.u)
            return
        if not family.is_at_rest(point.u):
            return
        if (
            is_searched
            and (
                np.abs(family.growths(values := family.stability(point.u)[0]))[values.imag == 0]
                < 1e-11 * family.has_multipliers + 1e-300
            ).any()
        ):
            if family.is_endemic:
                self.warn(
                    Code.BRANCHES_LEFT_OUT,
                    "Endemic states that lie on a line of equilibria at every value are left out.",
                )
            return
        self._trace(family, point)

    def _trace(self, family: Family, start: ContinuationPoint, origin: DetectedPoint | None = None) -> None:
        if len(self.paths) >= _MOST_BRANCHES:
            self.warn(Code.BRANCHES_LEFT_OUT, f"Only the first {_MOST_BRANCHES} branches were followed.")
            self.losses += [(float(start.u[-1]), "there are too many branches")] * family.is_endemic
            return
        sizes = np.maximum(self._sizes, family.state(start.u))[family.support]
        ahead, last = follow(family, start, sizes, self._tick)
        first: End = "closed" if last == "closed" else "boundary"
        behind = [start]
        if origin is None and last != "closed":
            behind, first = follow(family, start.reversed(), sizes, self._tick)
        points = [*(point.reversed() for point in behind[:0:-1]), *ahead]
        if self._is_known(family, points[len(points) // 2].u, 0):  # its start lay just beyond the end of a known branch
            return
        detector = Detector(family, not self._is_brief)
        self.paths.append(Path(family, detector.detected(points, self._tick), (first, last), [origin, None]))
        if detector.missed:
            near = listed(map(self.domain.describe, detector.missed))
            self.warn(Code.POINT_NOT_LOCATED, f"There may be a bifurcation near {near}, but it could not be located.")
        for end, point in ((first, behind[-1]), (last, ahead[-1]))[origin is not None :]:
            self._after(family, end, point)

    def _after(self, family: Family, end: End, point: ContinuationPoint) -> None:
        positions, kind = point.u[-1:], "an endemic" if family.is_endemic else "a disease-free"
        is_inside = 1e-5 < positions[0] < 1 - 1e-5
        if end == "lost" and is_inside:
            is_deep = point.u[:-1].min(initial=0) < -550
            why = (
                "its troughs pass below the range of floating-point numbers"
                if is_deep
                else "no step beyond it converged"
            )
            self.warn(
                Code.BRANCH_LOST, f"{kind.capitalize()} branch was lost at {self.domain.describe(positions)}: {why}."
            )
            self.losses += [(float(positions[0]), why)] * family.is_endemic
        elif end == "unbounded" and is_inside:
            self.warn(
                Code.BRANCH_UNBOUNDED,
                f"{kind.capitalize()} branch grows without limit near {self.domain.describe(positions)}.",
            )
        elif end == "boundary" and is_inside and (gone := vanishing(point, 1)) is not None:
            support = family.support.copy()
            support[support] = ~gone
            smaller = family.like(support, family.periods)
            self._from_seed(smaller, smaller.point(family.state(point.u), positions))

    def _join(self, bifurcation: DetectedPoint, family: Family, kind: End, reach: float) -> bool:
        """Whether a branch that is already known ends at this point."""
        for path in (path for path in self.paths if path.family.key == family.key):
            for side, item in enumerate((path.items[0], path.items[-1])):
                if (
                    path.ends[side] == kind
                    and path.joins[side] is None
                    and abs(item.point.u[-1] - bifurcation.position) < reach
                ):
                    own, states = bifurcation.family.support, family.phases(item.point.u)
                    if (
                        np.abs(states[:, own] / bifurcation.family.state(bifurcation.point.u)[own] - 1).max(
                            axis=1, initial=0
                        )
                        < 0.05
                    ).any():
                        path.joins[side] = bifurcation
                        return True
        return False

    def _invade(self, bifurcation: DetectedPoint) -> None:
        parent, u = bifurcation.family, bifurcation.point.u
        for amount in self.domain.system.size * 10.0 ** -np.array(
            [5, 7, 9, 12, 16, 24, 40, 70][: 6 if isinstance(parent, EquilibriumFamily) else 8]
        ):
            state = parent.invaded(u, bifurcation.block, amount)
            family = parent.like(state > 0, parent.periods)
            newcomers = np.append(np.isin(range(len(state)), bifurcation.block)[family.support], 0)
            point = corrected(family, family.point(state, u[-1:]), newcomers / np.linalg.norm(newcomers))
            if point and np.abs(point.tangent[np.append(parent.support[family.support], True)]).max() < 1e-4:
                break
        else:
            self.dead_ends.append(bifurcation)  # as in an epidemic that uses up its susceptibles
            return
        if abs(point.tangent[-1]) > 1e-13:
            bifurcation.is_supercritical = bool((point.tangent[-1] > 0) == bifurcation.rises)
        is_skipped = (
            self._is_brief and not isinstance(family, EquilibriumFamily) and bifurcation.is_supercritical is not False
        )
        if not (is_skipped or self._join(bifurcation, family, "boundary", 1e-4)):
            self._trace(family, point, bifurcation)

    def _double(self, bifurcation: DetectedPoint) -> None:
        parent, u = bifurcation.family, bifurcation.point.u
        values, vectors = np.linalg.eig(parent.monodromy(u))
        if np.abs(values + 1).min(initial=1) > 1e-4:
            return
        direction = np.append(vectors[:, np.abs(values + 1).argmin()].real, 0)
        # Across the parent branch, so that the plane does not meet that nearby.
        across = direction - (direction @ bifurcation.point.tangent) * bifurcation.point.tangent
        family = parent.like(parent.support, 2 * parent.periods)
        for amount in (2e-2, 4e-3, 5e-4):
            point = corrected(family, u + amount * direction, across)
            if (
                point
                and abs(point.u[-1] - u[-1]) < 2e-3
                and np.abs(np.asarray(family.split(point.u))).max() > 0.1 * amount
            ):
                bifurcation.is_supercritical = bool((point.tangent[-1] > 0) == bifurcation.rises)
                if (
                    family.periods <= self.longest_cycle
                    and 0 < point.u[-1] < 1
                    and not self._join(bifurcation, family, "merges", 5e-3)
                ):
                    self._trace(family, point, bifurcation)
                return
        where = self.domain.describe(u[-1:])
        self.warn(Code.BRANCH_LOST, f"The doubled cycle that is born at {where} could not be followed.")


def search_branches(
    domain: ParameterDomain, progress: Progress, is_brief: bool = False, orbits: int = 0, longest_cycle: int = 8
) -> tuple[BranchSearch, list[OrbitSample]]:
    model, search = domain.model, BranchSearch(domain, progress, is_brief, longest_cycle)
    require_covered(model, domain.system.start_time, domain.system.start_time)
    if not is_forced(model):
        families = EquilibriumFamilies(domain)
        searched = families.searched_seeds()
        search.note_sizes(searched)
        search.add(families.disease_free_seeds())
        search.add(searched, is_searched=True)
        if any(switch.has_state and switch.op != "kink" for switch in switches_in(domain.system.rates)):
            search.warn(
                Code.BRANCHES_LEFT_OUT, "A rate jumps with a state. Steady states that sit on that switch are left out."
            )
        if not model.is_discrete or not orbits:
            return search, []
    maps = PoincareMaps(domain) if is_forced(model) else families.maps
    if is_forced(model):
        search.add(maps.disease_free_seeds())
    if is_forced(model) and not is_brief:
        search.add(_annual_seeds(maps))
    settled = orbit_samples(maps, orbits, progress)
    for one in sorted(settled, key=lambda one: one.cycle.periods if one.cycle else 0):
        if one.cycle and (not is_forced(model)) < one.cycle.periods < search.longest_cycle and 0 < one.position < 1:
            search.add([maps.seed(one.cycle, np.array([one.position]))], is_searched=True)
    return search, settled


def _annual_seeds(maps: PoincareMaps) -> list[tuple[Family, Array]]:
    """Cycles of one period, from the averaged model's equilibria."""
    domain, found = maps.domain, list[tuple[Family, Array]]()
    shape, dynamics = EquilibriumFamilies(ParameterDomain(averaged(domain.given), domain.axes)), maps.middle.dynamics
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
