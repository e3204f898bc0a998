"""Bifurcation points followed in two parameters."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from endemia.bifurcation.family import Family
from endemia.bifurcation.recurring import PoincareMaps
from endemia.bifurcation.space import Space
from endemia.bifurcation.special import DetectedPoint, Kind
from endemia.bifurcation.steady import Balance
from endemia.bifurcation.tracing import surveyed
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.numerics.continuation import (
    ContinuationPoint,
    End,
    Unreachable,
    corrected,
    follow,
    lies_on,
    onward,
    root_between,
)
from endemia.progress import Progress
from endemia.prose import number
from endemia.results import Array
from endemia.structure.forcing import is_forced

_SLICES = (0.02, 0.26, 0.5, 0.74, 0.98)
_NUDGE = 1e-7


class _Condition:
    """A family's equations, and one more that holds at a bifurcation."""

    axes, is_hopeless = 2, False

    def __init__(self, family: Family, special: DetectedPoint) -> None:
        self.family, self._special, self.root = family, special, special.root
        self._left = self._right = np.empty(0)
        self.longest_step = family.longest_step

    def split(self, u: Array) -> None:
        return None

    def _test(self, u: Array, matrix: Array | None = None) -> float:
        if self._special.kind == "transcritical":
            return self.family.invasions(u).get(self._special.block, math.nan)
        if self._special.kind == "fold":
            # The smallest singular value, with a sign from the singular vectors at the point being corrected.
            slopes = (self.family.residual(u)[1] if matrix is None else matrix)[:, :-2]
            return float(self._left @ slopes @ self._right) if len(slopes) == len(self._left) else math.nan
        crossing = self.family.root_near(u, self.root)
        if self._special.kind == "period-doubling":
            return crossing.real + 1
        return math.log(abs(crossing)) if self.family.has_multipliers else crossing.real / abs(crossing)

    def residual(self, u: Array) -> tuple[Array, Array]:
        residual, matrix = self.family.residual(u)
        if not np.isfinite(matrix).all() or not np.isfinite(residual).all():
            return np.array([math.nan]), matrix
        if self._special.kind == "fold":
            left, _, right = np.linalg.svd(matrix[:, :-2], full_matrices=False)
            self._left, self._right = left[:, -1], right[-1]
        test = self._test(u, matrix)
        nudges = np.where(np.arange(len(u)) >= len(u) - 2, np.where(u < 0.5, _NUDGE, -_NUDGE), _NUDGE)
        slopes = np.array([self._test(u + nudge) - test for nudge in np.diag(nudges)]) / nudges
        size = np.abs(slopes).max() or 1
        return np.append(residual, test / size), np.vstack([matrix, slopes / size])

    def arrive(self, u: Array) -> None:
        if self._special.kind == "hopf" and np.isfinite(crossing := self.family.root_near(u, self.root)):
            self.root = crossing


@dataclass(frozen=True, eq=False)
class Boundary:
    """`is_r0` marks the transcritical curves of a disease-free state."""

    kind: Kind
    is_r0: bool
    values: dict[str, Array]
    ends: tuple[End, End]


def boundaries(space: Space, progress: Progress) -> tuple[list[Boundary], list[Diagnostic]]:
    """From the points of some one-parameter diagrams across the plane in each direction."""
    maker = PoincareMaps(space) if is_forced(space.model) else Balance(space)
    found: list[tuple[object, Array, Boundary]] = []
    warnings: list[Diagnostic] = []
    for special, places in _seeds(space, progress, warnings):
        family = maker.family_like(special.family)
        u, key = np.append(special.spot.u[:-1], places), (special.kind, family.key, special.block)
        if any(known == key and lies_on(line, u, 1e-4) for known, line, _ in found):
            continue
        if (traced := _traced(family, special, u, progress)) is None:
            said = f"The {special.kind} point at {space.describe(places)} could not be followed."
            warnings.append(Diagnostic(Code.BRANCH_LOST, said))
            continue
        line, ends, lost = traced
        values = {
            axis.name: np.array([*map(axis.value, column)])
            for axis, column in zip(space.axes, line[:, -2:].T, strict=True)
        }
        found.append(
            (key, line, Boundary(special.kind, special.kind == "transcritical" and not family.is_endemic, values, ends))
        )
        warnings += [
            Diagnostic(Code.BRANCH_LOST, f"A {special.kind} curve was lost at {space.describe(place)}.")
            for place in lost
        ]
    return [boundary for *_, boundary in found], warnings


def _seeds(space: Space, progress: Progress, warnings: list[Diagnostic]) -> Iterator[tuple[DetectedPoint, Array]]:
    for along, place in product((0, 1), _SLICES[1:-1] if is_forced(space.model) else _SLICES):
        other = space.axes[1 - along]
        try:
            line = Space(space.given.with_values(**{other.name: other.value(place)}), [space.axes[along]])
            survey, _ = surveyed(line, progress, longest_cycle=1)
        except InputError as error:
            said = f"No curves were sought along {other.name} = {number(other.value(place))}, because {error.message}."
            warnings.append(Diagnostic(Code.BRANCHES_LEFT_OUT, said))
            continue
        for special in (special for special in survey.specials if special.family.periods == 1):
            yield special, np.array([special.place, place][:: -1 if along else 1])


def _traced(
    family: Family, special: DetectedPoint, u: Array, progress: Progress
) -> tuple[Array, tuple[End, End], list[Array]] | None:
    """The points, how each end came about, and the places at which it was lost."""
    condition = _Condition(family, special)
    with np.errstate(all="ignore"):
        matrix = condition.residual(u)[1]
    start = corrected(condition, u, np.linalg.svd(matrix)[2][-1]) if np.isfinite(matrix).all() else None
    if start is None:
        return None

    def tick(point: Array) -> None:
        condition.arrive(point)
        progress(f"A {special.kind} curve, at {family.space.describe(point[-2:])}")

    halves, ends, lost = [], list[End](), []
    for way in (start.reversed(), start):
        condition.root = special.root
        spots, end = follow(condition, way, np.exp(u[:-2]) * 30, tick) if "closed" not in ends else ([start], "closed")
        # A Hopf curve ends properly where its frequency runs out, and any curve where the infection does.
        is_natural = special.kind == "hopf" and abs(condition.root.imag) < 0.02 * abs(special.root.imag)
        is_natural |= bool((spots[-1].u[:-2] < u[:-2] - 7).any())
        if end == "lost" and not is_natural and (np.abs(spots[-1].u[-2:] - 0.5) < 0.5 - 1e-4).all():
            lost.append(spots[-1].u[-2:])
        ends.append("merges" if end == "lost" and is_natural else end)
        condition.root = special.root
        halves.append(_with_turns(condition, spots))
    return np.array([*halves[0][:0:-1], *halves[1]]), (ends[0], ends[1]), lost


def _with_turns(condition: _Condition, spots: list[ContinuationPoint]) -> list[Array]:
    """The points, and among them those at which either parameter is at its least or its most."""
    points = [spots[0].u]
    for first, second in pairwise(spots):
        condition.arrive(first.u)
        for axis in (-2, -1):
            if first.tangent[axis] * second.tangent[axis] < -1e-9:
                with contextlib.suppress(Unreachable):
                    points.append(root_between(condition, first, second, onward(axis), 1e-7).u)
                break
        points.append(second.u)
    return points
