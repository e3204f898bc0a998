"""Continuation of every branch in a range: from seeds all over it, and by switching branches at bifurcation points.

Saddle-nodes (folds), transcritical points, Hopf points and period doublings are located as zeros of test functions.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Literal, TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.numerics.continuation import (
    ContinuationPoint,
    End,
    Ends,
    Unreachable,
    between,
    corrected,
    follow,
    lies_on,
    root_between,
    turning_point,
    vanishing,
)
from endemia.numerics.eigenvalues import Spectrum
from endemia.numerics.tolerances import NEUTRAL_MULTIPLIER, SAME_STATE
from endemia.progress import Progress
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.proportions import diluted
from endemia.systems.families.family import Block, Families, Family, ParameterDomain, Seed
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import proportions_warning

Kind: TypeAlias = Literal["transcritical", "fold", "hopf", "period-doubling"]


_NO_VALUES = np.empty(0, dtype=complex)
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


@dataclass(frozen=True, eq=False)
class Sample:
    point: ContinuationPoint
    values: Spectrum
    stable: bool | None
    invasions: dict[Block, float]


@dataclass(eq=False)
class DetectedPoint:
    kind: Kind
    family: Family
    point: ContinuationPoint
    rises: bool = False  # whether what crosses there becomes unstable as the parameter grows
    block: Block = ()  # that invades
    root: complex = 0  # that crosses
    is_supercritical: bool | None = None  # whether what is born there lies on the unstable side

    @property
    def position(self) -> float:
        return float(self.point.u[-1])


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
        values = family.stability(point.u)[0] if is_searched else _NO_VALUES
        margin = NEUTRAL_MULTIPLIER * family.has_multipliers + 1e-300
        if (np.abs(family.growths(values))[values.imag == 0] < margin).any():  # a neutral direction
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
        detector = _Detector(family, not self._is_brief)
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


class _Detector:
    """Without `has_spectra`, it finds only saddle-nodes and transcritical points."""

    def __init__(self, family: Family, has_spectra: bool) -> None:
        self._family, self._has_spectra = family, has_spectra
        self.missed: list[Array] = []

    def sample(self, point: ContinuationPoint) -> Sample:
        values, stable = self._family.stability(point.u) if self._has_spectra else (_NO_VALUES, None)
        return Sample(point, values, stable, self._family.invasions(point.u))

    def detected(self, points: list[ContinuationPoint], tick: Callable[[Array], None]) -> list[Sample | DetectedPoint]:
        """The points in their order, with the bifurcation points among them."""
        if self._has_spectra and self._family.spectrum_stride > 1:
            points = self._rounded(points)
        samples = self._with_near_misses(self._sampled(points, tick))
        found: list[Sample | DetectedPoint] = [samples[0]]
        for first, second in pairwise(samples):
            try:
                bifurcations = list(self._within(first, second))
                # On a mesh, the eigenvalue that crosses may be one that is not believed.
                is_missed = self._family.spectrum_stride > 1 and {first.stable, second.stable} == {True, False}
            except Unreachable:
                bifurcations, is_missed = [], True
            if is_missed and not bifurcations:
                self.missed.append(first.point.u[-1:])
            found += [*sorted(bifurcations, key=lambda s: float(np.linalg.norm(s.point.u - first.point.u))), second]
        return found

    def _rounded(self, points: list[ContinuationPoint]) -> list[ContinuationPoint]:
        """With more points round each saddle-node, where a costly family's long steps would draw a polygon."""
        found = points[:1]
        for at, ends in enumerate(pairwise(points)):
            if len({point.tangent[-1] > 0 for point in points[max(at - 1, 0) : at + 3]}) > 1:
                with contextlib.suppress(Unreachable):
                    found += [between(self._family, *ends, share) for share in (1 / 3, 2 / 3)]
            found.append(ends[1])
        return found

    def _sampled(self, points: list[ContinuationPoint], tick: Callable[[Array], None]) -> list[Sample]:
        """Where spectra are costly, points between two that are alike take their stability. Other gaps are halved."""
        samples: dict[int, Sample] = {}

        def take(at: int) -> int:
            tick(points[at].u[-1:])
            samples[at] = self.sample(points[at])
            return at

        first = sorted({*range(0, len(points), self._family.spectrum_stride), len(points) - 1})
        gaps = list(pairwise(map(take, first)))
        for low, high in gaps:
            if high - low > 1 and not self._are_alike(samples[low], samples[high]):
                middle = take((low + high) // 2)
                gaps += [(low, middle), (middle, high)]
                continue
            for at in range(low + 1, high):
                samples[at] = Sample(points[at], _NO_VALUES, samples[low].stable, self._family.invasions(points[at].u))
        return [samples[at] for at in range(len(points))]

    def _are_alike(self, *ends: Sample) -> bool:
        """Whether they agree in stability and direction, and no oscillation is near to losing its damping."""
        kinds = {(one.stable, (self._growths(one.values) > 0).sum(), one.point.tangent[-1] > 0) for one in ends}
        turning = [self._turning(one.values) for one in ends]
        first, second = (np.abs(values.real / np.abs(values)).min(initial=1) for values in turning)  # damping ratios
        return len(kinds) == 1 and not min(first, second) < min(max(first, second) / 3, 0.05)

    def _growths(self, values: Spectrum) -> Array:
        """Largest first, without the neutral ones of a line of equilibria."""
        growths = self._family.growths(values)
        is_kept = (np.abs(growths) > NEUTRAL_MULTIPLIER * self._family.has_multipliers) | (values.imag != 0)
        return np.append(-np.sort(-growths[is_kept]), -1e3)

    def _turning(self, values: Spectrum) -> Spectrum:
        flips = (values.imag == 0) & (values.real < 0) & self._family.has_multipliers
        return np.asarray(values[(values.imag > 0) | flips])

    def _closeness(self, sample: Sample) -> list[float]:
        """The test functions for a Hopf point and for an invasion."""
        turning = self._family.growths(self._turning(sample.values))
        return [float(turning.max(initial=-np.inf)), max(sample.invasions.values(), default=-np.inf)]

    def _signed_closeness(self, ends: Ends, sign: float, which: int, share: float) -> float:
        sample = self.sample(between(self._family, *ends, share))
        return float(np.clip(sign * self._closeness(sample)[which], -1e300, 1e300))

    def _with_near_misses(self, samples: list[Sample]) -> list[Sample]:
        """Two crossings within one step would cancel. They show as a peak just short of zero, which is then sought."""
        precision = 1e-3 if self._family.spectrum_stride == 1 else 0.1
        tests, extra = np.array([self._closeness(sample) for sample in samples]), dict[int, Sample]()
        for at, which in np.ndindex(max(len(samples) - 2, 0), 2):
            three = tests[at : at + 3, which]
            sizes = np.abs(three)
            is_one_sided = np.isfinite(three).all() and len(set(np.sign(three))) == 1
            if not (is_one_sided and sizes.argmin() == 1 and 0 < 1.3 * sizes[1] < sizes.max()):
                continue
            from scipy.optimize import minimize_scalar

            for left in (at, at + 1):
                ends = samples[left].point, samples[left + 1].point
                test = partial(self._signed_closeness, ends, np.sign(three[1]), which)
                try:
                    best = minimize_scalar(test, bounds=(0, 1), method="bounded", options={"xatol": precision})
                    if best.fun < 0:
                        extra[left] = self.sample(between(self._family, *ends, best.x))
                except Unreachable:
                    self.missed.append(ends[0].u[-1:])
        return [each for at, sample in enumerate(samples) for each in (sample, extra.get(at)) if each]

    def _invasion(self, block: Block, point: ContinuationPoint) -> float:
        return self._family.invasions(point.u).get(block, 0)

    def _within(self, first: Sample, second: Sample) -> Iterator[DetectedPoint]:
        family, ends, real = self._family, (first.point, second.point), 0
        ways = (first.point.tangent[-1], second.point.tangent[-1])
        if ways[0] * ways[1] < 0 and max(map(abs, ways)) > 1e-9:
            real += 1
            yield DetectedPoint("fold", family, turning_point(family, ends, -1, family.tolerance))
        for block in first.invasions.keys() & second.invasions.keys():
            before, after = first.invasions[block], second.invasions[block]
            if (before > 0) != (after > 0) and abs(before - after) > 1e-12 * (family.has_multipliers or 1e-3):
                real += 1
                point = root_between(family, ends, partial(self._invasion, block), family.tolerance)
                yield DetectedPoint("transcritical", family, point, (after > 0) == (point.tangent[-1] > 0), block)
        counts = [int((self._growths(sample.values) > 0).sum()) for sample in (first, second)]
        turned = [int((family.growths(self._turning(sample.values)) > 0).sum()) for sample in (first, second)]
        is_unexplained = abs(counts[0] - counts[1]) > real and family.spectrum_stride == 1
        if len(first.values) and len(second.values) and (turned[0] != turned[1] or is_unexplained):
            yield from self._oscillations(ends, counts)

    def _sharpened(self, ends: Ends, point: ContinuationPoint, root: complex) -> tuple[ContinuationPoint, complex]:
        family = self._family
        with contextlib.suppress(Unreachable):
            exact = root_between(family, ends, lambda at: family.root_near(at.u, root).real, family.tolerance)
            if abs((found := family.root_near(exact.u, root)) - root) < 1e-3 * abs(root):
                return exact, found
        return point, root

    def _oscillations(self, ends: Ends, counts: list[int]) -> Iterator[DetectedPoint]:
        family, rank = self._family, min(counts)
        while rank < max(counts):

            def test(point: ContinuationPoint, rank: int = rank) -> float:
                growths = self._growths(family.stability(point.u)[0])
                return float(growths[min(rank, len(growths) - 1)])

            point = root_between(family, ends, test, family.tolerance)
            turning = self._turning(family.stability(point.u)[0])
            offsets = np.abs(family.growths(turning) / np.maximum(np.abs(turning), 1e-300))
            rank += 1
            if offsets.min(initial=1) < 1e-6:
                root = complex(turning[offsets.argmin()])
                rank += bool(root.imag)
                if not family.has_multipliers:
                    point, root = self._sharpened(ends, point, root)
                rises = (counts[1] > counts[0]) == (point.tangent[-1] > 0)
                yield DetectedPoint("hopf" if root.imag else "period-doubling", family, point, rises, root=root)
