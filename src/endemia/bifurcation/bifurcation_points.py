"""The positions along a path where something changes, located by root-finding along the path itself."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from endemia.numerics.continuation import ContinuationPoint, Unreachable, between, onward, root_between
from endemia.numerics.eigenvalues import Spectrum
from endemia.results import Array
from endemia.systems.families.family import Block, Family

Kind: TypeAlias = Literal["transcritical", "fold", "hopf", "period-doubling"]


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
    """Without `has_spectra`, it finds only folds and transcritical points."""

    def __init__(self, family: Family, has_spectra: bool) -> None:
        self._family, self._has_spectra = family, has_spectra
        self.missed: list[Array] = []

    def sample(self, point: ContinuationPoint) -> Sample:
        values, stable = self._family.stability(point.u) if self._has_spectra else (np.empty(0, dtype=complex), None)
        return Sample(point, values, stable, self._family.invasions(point.u))

    def detected(self, points: list[ContinuationPoint], tick: Callable[[Array], None]) -> list[Sample | DetectedPoint]:
        samples = []
        for point in points:
            tick(point.u[-1:])
            samples.append(self.sample(point))
        samples = self._with_near_misses(samples)
        found: list[Sample | DetectedPoint] = [samples[0]]
        for first, second in pairwise(samples):
            try:
                bifurcations = list(self._within(first, second))
            except Unreachable:
                bifurcations = []
                self.missed.append(first.point.u[-1:])
            found += [*sorted(bifurcations, key=lambda s: float(np.linalg.norm(s.point.u - first.point.u))), second]
        return found

    def _growths(self, values: Spectrum) -> Array:
        """Largest first, without the neutral ones of a line of equilibria."""
        growths = self._family.growths(values)
        return np.append(
            -np.sort(-growths[(np.abs(growths) > 1e-11 * self._family.has_multipliers) | (values.imag != 0)]), -1e3
        )

    def _turning(self, values: Spectrum) -> Spectrum:
        flips = (values.imag == 0) & (values.real < 0) & self._family.has_multipliers
        return np.asarray(values[(values.imag > 0) | flips])

    def _closeness(self, sample: Sample) -> list[float]:
        turning = self._family.growths(self._turning(sample.values))
        return [float(turning.max(initial=-np.inf)), max(sample.invasions.values(), default=-np.inf)]

    def _with_near_misses(self, samples: list[Sample]) -> list[Sample]:
        """Two crossings within one step would cancel. They show as a peak just short of zero, which is then sought."""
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
                ends, sign = (samples[left].point, samples[left + 1].point), np.sign(three[1])

                def test(
                    share: float,
                    ends: tuple[ContinuationPoint, ContinuationPoint] = ends,
                    sign: float = sign,
                    which: int = which,
                ) -> float:
                    return float(
                        np.clip(
                            sign * self._closeness(self.sample(between(self._family, *ends, share)))[which],
                            -1e300,
                            1e300,
                        )
                    )

                try:
                    if (
                        best := minimize_scalar(test, bounds=(0, 1), method="bounded", options={"xatol": 1e-3})
                    ).fun < 0:
                        extra[left] = self.sample(between(self._family, *ends, best.x))
                except Unreachable:
                    self.missed.append(ends[0].u[-1:])
        return [each for at, sample in enumerate(samples) for each in (sample, extra.get(at)) if each]

    def _within(self, first: Sample, second: Sample) -> Iterator[DetectedPoint]:
        family, ends, real = self._family, (first.point, second.point), 0
        ways = (first.point.tangent[-1], second.point.tangent[-1])
        if ways[0] * ways[1] < 0 and max(map(abs, ways)) > 1e-9:
            real += 1
            yield DetectedPoint("fold", family, root_between(family, *ends, onward(-1)))
        for block in first.invasions.keys() & second.invasions.keys():
            before, after = first.invasions[block], second.invasions[block]
            if (before > 0) != (after > 0) and abs(before - after) > 1e-12 * (family.has_multipliers or 1e-3):
                real += 1
                point = root_between(family, *ends, lambda point, block=block: family.invasions(point.u).get(block, 0))  # type: ignore[misc]
                yield DetectedPoint("transcritical", family, point, (after > 0) == (point.tangent[-1] > 0), block)
        counts = [int((self._growths(sample.values) > 0).sum()) for sample in (first, second)]
        turned = [int((family.growths(self._turning(sample.values)) > 0).sum()) for sample in (first, second)]
        if len(first.values) and len(second.values) and (turned[0] != turned[1] or abs(counts[0] - counts[1]) > real):
            yield from self._oscillations(ends, counts)

    def _sharpened(
        self, ends: tuple[ContinuationPoint, ContinuationPoint], point: ContinuationPoint, root: complex
    ) -> tuple[ContinuationPoint, complex]:
        with contextlib.suppress(Unreachable):
            exact = root_between(self._family, *ends, lambda at: self._family.root_near(at.u, root).real)
            if abs((found := self._family.root_near(exact.u, root)) - root) < 1e-3 * abs(root):
                return exact, found
        return point, root

    def _oscillations(
        self, ends: tuple[ContinuationPoint, ContinuationPoint], counts: list[int]
    ) -> Iterator[DetectedPoint]:
        family, rank = self._family, min(counts)
        while rank < max(counts):

            def test(point: ContinuationPoint, rank: int = rank) -> float:
                growths = self._growths(family.stability(point.u)[0])
                return float(growths[min(rank, len(growths) - 1)])

            point = root_between(family, *ends, test)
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
