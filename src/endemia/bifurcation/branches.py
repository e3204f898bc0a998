"""Continuation of every branch in a range: from seeds all over it, and by switching branches at bifurcation points."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from endemia.bifurcation.bifurcation_points import DetectedPoint, Detector, Sample
from endemia.diagnostics import Code, Diagnostic
from endemia.numerics.continuation import ContinuationPoint, End, corrected, follow, lies_on, vanishing
from endemia.numerics.tolerances import NEUTRAL_MULTIPLIER, SAME_STATE
from endemia.progress import Progress
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.proportions import diluted
from endemia.systems.families.family import Families, Family, Seed
from endemia.systems.families.parameter_ranges import ParameterDomain
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import proportions_warning

_MOST_BRANCHES = 60


def families_of(domain: ParameterDomain) -> Families:
    """In uniform space they are those of any one place; and those of the proportions, if only these settle."""
    own, generic = dynamical_system(domain.given), dynamical_system(domain.model)
    # A control that acts on some places only is hidden while its own value is 0.
    if own.homogeneous is not None and generic.homogeneous is not None:
        return families_of(ParameterDomain(own.homogeneous, domain.axes))
    if generic.proportions is None or (shares := diluted(domain.given)) is None:
        return generic.families(domain)
    in_shares = ParameterDomain(shares, domain.axes)
    families = dynamical_system(in_shares.model).families(in_shares)
    families.warnings.insert(0, proportions_warning(domain.model))
    return families


@dataclass(eq=False)
class Path:
    """A branch as it was followed."""

    family: Family
    items: list[Sample | DetectedPoint]
    ends: tuple[End, End]
    joins: list[DetectedPoint | None]  # the point on another branch at which each end lies

    @cached_property
    def points(self) -> Array:
        return np.array([item.point.u for item in self.items])

    @property
    def extent(self) -> tuple[float, float]:
        """The positions that it covers. An end that dwindles away next to an edge counts as reaching it."""
        positions = self.points[:, -1].tolist()
        for join, last in zip(self.joins, (positions[0], positions[-1]), strict=True):
            positions.append(join.position if join else round(last) if min(last, 1 - last) < 1e-5 else last)
        return min(positions), max(positions)


class BranchSearch:
    """With `is_brief`, it finds no eigenvalues, and follows a costly endemic branch only if it is backward."""

    def __init__(self, families: Families, progress: Progress, is_brief: bool = False, longest_cycle: int = 8) -> None:
        self.families, self.domain, self._progress, self._is_brief = families, families.domain, progress, is_brief
        self.paths: list[Path] = []
        self.warnings: list[Diagnostic] = []
        self.losses: list[tuple[float, str]] = []  # the positions at which an endemic branch was given up, and why
        self.dead_ends: list[DetectedPoint] = []  # the transcritical points from which nothing was found to branch off
        self.longest_cycle = min(longest_cycle, families.longest_cycle)  # periods
        self._sizes: Array = np.array(1e-300)  # the largest that each state has been seen
        self._done: set[DetectedPoint] = set()
        searched = families.searched_seeds()
        self._note_sizes(searched)
        self.add(families.disease_free_seeds())
        self.add(searched, is_searched=True)
        self.add(families.further_seeds([point.position for point in self.thresholds], is_brief))
        for position, why in families.failures:
            where = self.domain.describe(np.array([position]))
            self.warn(Code.BRANCHES_LEFT_OUT, f"Branches may be missing: the search at {where} failed, because {why}.")
        self.losses += families.failures

    @property
    def thresholds(self) -> list[DetectedPoint]:
        """The transcritical points of disease-free states."""
        return [one for one in self.bifurcations if one.kind == "transcritical" and not one.family.is_endemic]

    @property
    def bifurcations(self) -> list[DetectedPoint]:
        return [item for path in self.paths for item in path.items if isinstance(item, DetectedPoint)]

    def warn(self, code: Code, message: str) -> None:
        self.warnings.append(Diagnostic(code, message))

    def _note_sizes(self, seeds: list[Seed]) -> None:
        for family, u in seeds:
            self._sizes = np.maximum(self._sizes, family.state(u))

    def add(self, seeds: list[Seed], is_searched: bool = False) -> None:
        """Follow each that is new, and then all that branches off."""
        self._note_sizes(seeds)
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
        states = family.phases(u) if paths and family.periods > 1 else np.empty(0)
        points = [family.point(np.maximum(state, 1e-300), u[-1:]) for state in states] or [u]
        return any(lies_on(path.points, point, slack) for path in paths for point in points)

    def _from_seed(self, family: Family, u: Array, is_searched: bool = False) -> None:
        if self._is_known(family, u, 1e-3):
            return
        point = corrected(family, u, np.eye(len(u))[-1], iterations=20)
        if point is None and family.has_sure_seeds:
            self._after(family, "lost", ContinuationPoint(np.append(u[:-1], np.clip(u[-1], 1e-4, 1 - 1e-4)), 0 * u))
        if point is None or self._is_known(family, point.u, 1e-5):
            return
        phases = family.phases(point.u)[:, family.support]
        if (is_back := np.isclose(phases[1:], phases[0], SAME_STATE, 0).all(axis=1)).any():
            self._from_seed(family.like(family.support, 1 + int(is_back.argmax())), point.u)
            return
        if not family.is_steady(point.u):
            return
        if is_searched and _is_neutral(family, point.u):
            if family.is_endemic:
                said = "Endemic states that lie on a line of equilibria at every value are left out."
                self.warn(Code.BRANCHES_LEFT_OUT, said)
            return
        self._trace(family, point)

    def _trace(self, family: Family, start: ContinuationPoint, origin: DetectedPoint | None = None) -> None:
        if len(self.paths) >= _MOST_BRANCHES:
            self.warn(Code.BRANCHES_LEFT_OUT, f"Only the first {_MOST_BRANCHES} branches were followed.")
            self.losses += [(float(start.u[-1]), "there are too many branches")] * family.is_endemic
            return
        sizes = np.maximum(self._sizes, family.state(start.u)).clip(min=family.scale)[family.support]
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
        positions, kind = point.u[-1:], "An endemic" if family.is_endemic else "A disease-free"
        if not 1e-5 < positions[0] < 1 - 1e-5:
            return
        where = self.domain.describe(positions)
        if end == "lost":
            why = "no step beyond it converged"
            if point.u[:-1].min(initial=0) < -550:
                why = "its troughs pass below the range of floating-point numbers"
            self.warn(Code.BRANCH_LOST, f"{kind} branch was lost at {where}: {why}.")
            self.losses += [(float(positions[0]), why)] * family.is_endemic
        elif end == "unbounded":
            self.warn(Code.BRANCH_UNBOUNDED, f"{kind} branch grows without limit near {where}.")
        elif end == "boundary" and (gone := vanishing(point, 1)) is not None:
            support = family.support.copy()
            support[support] = ~gone
            smaller = family.like(support, family.periods)
            self._from_seed(smaller, smaller.point(family.state(point.u), positions))

    def _join(self, bifurcation: DetectedPoint, family: Family, kind: End, reach: float) -> bool:
        """Whether a branch that is already known ends at this point."""
        own = bifurcation.family.support
        there = bifurcation.family.state(bifurcation.point.u)[own]
        for path, side in product(self.paths, (0, 1)):
            u, is_open = path.points[-side], path.ends[side] == kind and path.joins[side] is None
            is_near = path.family.key == family.key and abs(u[-1] - bifurcation.position) < reach
            if is_open and is_near and (np.abs(family.phases(u)[:, own] / there - 1) < 0.05).all(axis=1).any():
                path.joins[side] = bifurcation
                return True
        return False

    def _invade(self, bifurcation: DetectedPoint) -> None:
        parent, u = bifurcation.family, bifurcation.point.u
        for family, guess in parent.offshoots(u, bifurcation.block):
            newcomers = np.append(np.isin(range(len(family.support)), bifurcation.block)[family.support], 0)
            point = corrected(family, guess, newcomers / np.linalg.norm(newcomers))
            if point and np.abs(point.tangent[np.append(parent.support[family.support], True)]).max() < 1e-4:
                break
        else:
            self.dead_ends.append(bifurcation)  # as in an epidemic that uses up its susceptibles
            return
        if abs(point.tangent[-1]) > 1e-13:
            bifurcation.is_supercritical = bool((point.tangent[-1] > 0) == bifurcation.rises)
        is_skipped = self._is_brief and family.is_costly and bifurcation.is_supercritical is not False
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
            is_near = point is not None and abs(point.u[-1] - u[-1]) < 2e-3
            if point and is_near and np.abs(np.asarray(family.split(point.u))).max() > 0.1 * amount:
                bifurcation.is_supercritical = bool((point.tangent[-1] > 0) == bifurcation.rises)
                is_wanted = family.periods <= self.longest_cycle and 0 < point.u[-1] < 1
                if is_wanted and not self._join(bifurcation, family, "merges", 5e-3):
                    self._trace(family, point, bifurcation)
                return
        where = self.domain.describe(u[-1:])
        self.warn(Code.BRANCH_LOST, f"The doubled cycle that is born at {where} could not be followed.")


def _is_neutral(family: Family, u: Array) -> bool:
    values = family.stability(u)[0]
    margin = NEUTRAL_MULTIPLIER * family.has_multipliers + 1e-300
    return bool((np.abs(family.growths(values))[values.imag == 0] < margin).any())
