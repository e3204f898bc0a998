"""Bifurcation points along a branch, located as the zeros of test functions.

They are saddle-nodes (folds), transcritical points, Hopf points and period doublings.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from endemia.numerics.continuation import ContinuationPoint, Unreachable, between, onward, root_between
from endemia.numerics.eigenvalues import Spectrum
from endemia.numerics.tolerances import NEUTRAL_MULTIPLIER
from endemia.results import Array
from endemia.systems.families.family import Block, Family

Kind: TypeAlias = Literal["transcritical", "fold", "hopf", "period-doubling"]
Step: TypeAlias = tuple[ContinuationPoint, ContinuationPoint]

_NO_VALUES = np.empty(0, dtype=complex)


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


class Detector:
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

    def _root(self, ends: Step, test: Callable[[ContinuationPoint], float]) -> ContinuationPoint:
        return root_between(self._family, *ends, test, self._family.tolerance)

    def _growths(self, values: Spectrum) -> Array:
        """Largest first, without the neutral ones of a line of equilibria."""
        growths = self._family.growths(values)
        return np.append(
            -np.sort(
                -growths[(np.abs(growths) > NEUTRAL_MULTIPLIER * self._family.has_multipliers) | (values.imag != 0)]
            ),
            -1e3,
        )

    def _turning(self, values: Spectrum) -> Spectrum:
        flips = (values.imag == 0) & (values.real < 0) & self._family.has_multipliers
        return np.asarray(values[(values.imag > 0) | flips])

    def _closeness(self, sample: Sample) -> list[float]:
        """The test functions for a Hopf point and for an invasion."""
        turning = self._family.growths(self._turning(sample.values))
        return [float(turning.max(initial=-np.inf)), max(sample.invasions.values(), default=-np.inf)]

    def _signed_closeness(self, ends: Step, sign: float, which: int, share: float) -> float:
        sample = self.sample(between(self._family, *ends, share))
        return float(np.clip(sign * self._closeness(sample)[which], -1e300, 1e300))

    def _with_near_misses(self, samples: list[Sample]) -> list[Sample]:
        """Two crossings within one step would cancel. They show as a peak just short of zero, which is then sought."""
        precision = 1e-3 if self._family.spectrum_stride == 1 else 0.1
        tests, extra = np.array([self._closeness(sample) for sample in samples]), dict[int, Sample]()
        for at, which in np.ndindex(max(len(samples) - 2, 0), 2):
            three = tests[at : at + 3, which]
            sizes = np.abs(three)
            if (
                not np.isfinite(three).all()
                or len(set(np.sign(three))) > 1
                or not 0 < 1.3 * sizes[1] < sizes.max()
                or sizes.argmin() != 1
            ):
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

    def _within(self, first: Sample, second: Sample) -> Iterator[DetectedPoint]:
        family, ends, real = self._family, (first.point, second.point), 0
        ways = (first.point.tangent[-1], second.point.tangent[-1])
        if ways[0] * ways[1] < 0 and max(map(abs, ways)) > 1e-9:
            real += 1
            yield DetectedPoint("fold", family, self._root(ends, onward(-1)))
        for block in first.invasions.keys() & second.invasions.keys():
            before, after = first.invasions[block], second.invasions[block]
            if (before > 0) != (after > 0) and abs(before - after) > 1e-12 * (family.has_multipliers or 1e-3):
                real += 1
                point = self._root(ends, lambda point, block=block: family.invasions(point.u).get(block, 0))  # type: ignore[misc]
                yield DetectedPoint("transcritical", family, point, (after > 0) == (point.tangent[-1] > 0), block)
        counts = [int((self._growths(sample.values) > 0).sum()) for sample in (first, second)]
        turned = [int((family.growths(self._turning(sample.values)) > 0).sum()) for sample in (first, second)]
        is_unexplained = abs(counts[0] - counts[1]) > real and family.spectrum_stride == 1
        if len(first.values) and len(second.values) and (turned[0] != turned[1] or is_unexplained):
            yield from self._oscillations(ends, counts)

    def _sharpened(self, ends: Step, point: ContinuationPoint, root: complex) -> tuple[ContinuationPoint, complex]:
        with contextlib.suppress(Unreachable):
            exact = self._root(ends, lambda at: self._family.root_near(at.u, root).real)
            if abs((found := self._family.root_near(exact.u, root)) - root) < 1e-3 * abs(root):
                return exact, found
        return point, root

    def _oscillations(self, ends: Step, counts: list[int]) -> Iterator[DetectedPoint]:
        family, rank = self._family, min(counts)
        while rank < max(counts):

            def test(point: ContinuationPoint, rank: int = rank) -> float:
                growths = self._growths(family.stability(point.u)[0])
                return float(growths[min(rank, len(growths) - 1)])

            point = self._root(ends, test)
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
