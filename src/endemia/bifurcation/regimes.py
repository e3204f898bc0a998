"""Two-parameter continuation of bifurcation points, and the map of regimes that their curves divide."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.bifurcation.branches import BranchSearch, DetectedPoint, Kind, families_of
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.extras import Axes, pd, xr
from endemia.model.definition import Model
from endemia.numerics.continuation import ContinuationPoint, End, Unreachable, corrected, follow, lies_on, turning_point
from endemia.presentation import Topic
from endemia.progress import Progress
from endemia.prose import number
from endemia.results import Array, Result, fields_of, plain
from endemia.systems.families.family import Families, Family, ParameterDomain, ParameterRange
from endemia.systems.kinds import dynamical_system

_CELLS, _UNDECIDED = 400, "undecided"
_CHECKS = 3  # points at which each region is judged
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class BifurcationCurve:
    """`is_r0` marks the transcritical curves of a disease-free state."""

    kind: Kind
    is_r0: bool
    values: dict[str, Array]
    ends: tuple[End, End]

    @property
    def label(self) -> str:
        return "R0 = 1" if self.is_r0 else {"hopf": "Hopf", "transcritical": "invasion"}.get(self.kind, self.kind)


@dataclass(frozen=True)
class Region:
    """A part of the plane, with its regime and the values at one point well inside it."""

    regime: str
    share: float  # of the picture
    example: dict[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class RegimeMap(Result):
    """`cells` has a row for each value of the second parameter, and holds indices into `regions`."""

    topic = Topic.BIFURCATION

    model: Model
    axes: tuple[ParameterRange, ...]
    curves: tuple[BifurcationCurve, ...]
    regions: tuple[Region, ...]
    cells: Array
    warnings: tuple[Diagnostic, ...] = ()

    def regime_at(self, **values: float) -> str:
        """The regime at a point, to 1/400 of each range.

        Args:
            **values: Of both parameters, by name.
        """
        column, row = (min(max(int(axis.position(values[axis.name]) * _CELLS), 0), _CELLS - 1) for axis in self.axes)
        return self.regions[int(self.cells[row, column])].regime

    def _grid(self, stride: int) -> tuple[list[Array], Array]:
        chosen = slice(stride // 2, None, stride)
        centres = [np.array([*map(axis.value, (np.arange(_CELLS) + 0.5)[chosen] / _CELLS)]) for axis in self.axes]
        return centres, np.array([region.regime for region in self.regions])[self.cells[chosen, chosen]]

    def to_dict(self) -> dict[str, Any]:
        """What `endemia bifurcate --json` prints for two ranges."""
        centres, regimes = self._grid(8)
        return {
            "parameters": [axis.name for axis in self.axes],
            "ranges": [[axis.low, axis.high] for axis in self.axes],
            "grid": plain({"values": centres, "regimes": regimes}),
            **fields_of(self, "curves regions warnings"),
        }

    def to_xarray(self) -> "xr.DataArray":
        """The regime in each cell, over both parameters."""
        centres, regimes = self._grid(1)
        coordinates = [(axis.name, values) for axis, values in zip(self.axes, centres, strict=True)]
        return xr.DataArray(regimes.T, coordinates, name="regime")

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each curve."""
        frames = [
            pd.DataFrame({"curve": at, "kind": curve.kind} | curve.values) for at, curve in enumerate(self.curves, 1)
        ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots import stability

        across, up = self.axes
        ax = stability.frame(ax, across.name, up.name, across.is_logarithmic)
        if up.is_logarithmic:
            ax.set_yscale("log")
        names = list(dict.fromkeys(region.regime for region in self.regions))
        grid = np.array([names.index(region.regime) for region in self.regions])[self.cells]
        edges = [np.array([*map(axis.value, np.linspace(0, 1, _CELLS + 1))]) for axis in self.axes]
        curves = [(curve.kind, curve.label, curve.values[across.name], curve.values[up.name]) for curve in self.curves]
        stability.regimes(ax, edges, names, grid, curves)
        return ax


def regime_map(families: Families) -> RegimeMap:
    """The curves cut the plane into regions, and each is then judged at a few points well inside it."""
    from scipy import ndimage

    domain = families.domain
    with Progress() as progress:
        curves, warnings = _curves(families, progress)
        is_line = _drawn(domain, curves)
        cells, count = ndimage.label(~is_line)
        depth = ndimage.distance_transform_edt(np.pad(~is_line, 1))[1:-1, 1:-1]
        # What is too thin to have an inside is given to its neighbours, like the curves themselves.
        wide = [at for at in range(1, count + 1) if depth[cells == at].max() >= 1.4]
        nearest = ndimage.distance_transform_edt(~np.isin(cells, wide), return_distances=False, return_indices=True)
        regions, filled = [], np.searchsorted(wide, cells[tuple(nearest)])
        for at, label in enumerate(wide):
            progress(f"Region {at + 1} of {len(wide)}")
            positions = _inner_positions(np.where(cells == label, depth, 0))
            judged = [_regime_at(domain, position, warnings) for position in positions]
            regime = Counter([one for one in judged if one != _UNDECIDED] or judged).most_common(1)[0][0]
            example = domain.changes(positions[judged.index(regime)])
            regions.append(Region(regime, float((filled == at).mean()), example))
            if odd := [where for where, one in zip(positions, judged, strict=True) if one not in (regime, _UNDECIDED)]:
                said = (
                    f"The region shown as {regime} is not so at {domain.describe(odd[0])}: one of its boundaries "
                    "is missing."
                )
                warnings.append(Diagnostic(Code.BOUNDARY_MISSING, said))
    if families.cycles_by_itself(domain.middle):
        said = (
            "Without the disease the population can cycle by itself. The curves are those of steady states, so "
            "where it does, R0 = 1 lies elsewhere."
        )
        warnings.append(Diagnostic(Code.BOUNDARY_MISSING, said))
    warnings = [*dynamical_system(domain.given).start_cautions, *families.warnings, *warnings]
    return RegimeMap(domain.given, domain.axes, tuple(curves), tuple(regions), filled, tuple(warnings))


def _regime_of(model: Model) -> str:
    """By its steady states or, if it is forced, its cycles of one period."""
    points = [point for point in equilibria(model) if len(point.cycle) <= 1]
    endemic = [point for point in points if point.kind == "endemic"]
    stable = [point.kind for point in points if point.stable]
    if stable:
        return "bistable" if len(stable) > 1 else stable[0]
    leads = [point.eigenvalues[0] for point in points if len(point.eigenvalues) and point.stable is False]
    if any(lead.imag or lead.real < 0 for lead in leads) or (dynamical_system(model).is_periodic and endemic):
        return "oscillating"
    return "other" if endemic or leads or not points else "disease-free"


def _regime_at(domain: ParameterDomain, position: Array, warnings: list[Diagnostic]) -> str:
    try:
        return _regime_of(domain.model_at(position))
    except EndemiaError as error:
        said = f"The regime at {domain.describe(position)} is undecided, because {error.message}."
        warnings.append(Diagnostic(Code.REGIME_UNDECIDED, said))
        return _UNDECIDED


def _drawn(domain: ParameterDomain, curves: list[BifurcationCurve]) -> Array:
    is_line = np.zeros((_CELLS, _CELLS), dtype=bool)
    for curve in curves:
        positions = np.array([[*map(axis.position, curve.values[axis.name])] for axis in domain.axes])
        along = np.append(0, np.cumsum(np.abs(np.diff(positions)).max(axis=0)))
        fine = np.linspace(0, along[-1], int(3 * _CELLS * along[-1]) + 2)
        columns, rows = ((np.interp(fine, along, one) * _CELLS).astype(int).clip(0, _CELLS - 1) for one in positions)
        is_line[rows, columns] = True
    return is_line


def _inner_positions(depth: Array) -> list[Array]:
    """The deepest, and then some that are deep and far from those before."""
    rows, columns = np.nonzero(depth >= min(4, depth.max()))
    positions = (np.column_stack([columns, rows]) + 0.5) / _CELLS
    chosen = [positions[depth[rows, columns].argmax()]]
    for _ in range(_CHECKS - 1):
        chosen.append(positions[np.linalg.norm(positions[:, None] - chosen, axis=2).min(axis=1).argmax()])
    return chosen


class _ExtendedSystem:
    """A family's equations, and the test function that is zero at a bifurcation point."""

    axes, is_hopeless = 2, False

    def __init__(self, family: Family, bifurcation: DetectedPoint) -> None:
        self.family, self._bifurcation, self.root = family, bifurcation, bifurcation.root
        self._left = self._right = np.empty(0)
        self.steps = family.steps

    def split(self, u: Array) -> None:
        return None

    def _test(self, u: Array, matrix: Array | None = None) -> float:
        if self._bifurcation.kind == "transcritical":
            return self.family.invasions(u).get(self._bifurcation.block, math.nan)
        if self._bifurcation.kind == "fold":
            # The smallest singular value, with a sign from the singular vectors at the point being corrected.
            jacobian = (self.family.residual(u)[1] if matrix is None else matrix)[:, :-2]
            return float(self._left @ jacobian @ self._right) if len(jacobian) == len(self._left) else math.nan
        crossing = self.family.root_near(u, self.root)
        if self._bifurcation.kind == "period-doubling":
            return crossing.real + 1
        return math.log(abs(crossing)) if self.family.has_multipliers else crossing.real / abs(crossing)

    def residual(self, u: Array) -> tuple[Array, Array]:
        residual, matrix = self.family.residual(u)
        if not np.isfinite(matrix).all() or not np.isfinite(residual).all():
            return np.array([math.nan]), matrix
        if self._bifurcation.kind == "fold":
            left, _, right = np.linalg.svd(matrix[:, :-2], full_matrices=False)
            self._left, self._right = left[:, -1], right[-1]
        test = self._test(u, matrix)
        nudges = np.where(np.arange(len(u)) >= len(u) - 2, np.where(u < 0.5, _NUDGE, -_NUDGE), _NUDGE)
        gradient = np.array([self._test(u + nudge) - test for nudge in np.diag(nudges)]) / nudges
        size = np.abs(gradient).max() or 1
        return np.append(residual, test / size), np.vstack([matrix, gradient / size])

    def arrive(self, u: Array) -> None:
        if self._bifurcation.kind == "hopf" and np.isfinite(crossing := self.family.root_near(u, self.root)):
            self.root = crossing


def _curves(families: Families, progress: Progress) -> tuple[list[BifurcationCurve], list[Diagnostic]]:
    """From the points of some one-parameter diagrams across the plane in each direction."""
    domain = families.domain
    found: list[tuple[object, Array, BifurcationCurve]] = []
    warnings: list[Diagnostic] = []
    for bifurcation, positions in _seeds(families, progress, warnings):
        family = families.family_like(bifurcation.family)
        u, key = np.append(bifurcation.point.u[:-1], positions), (bifurcation.kind, family.key, bifurcation.block)
        if any(known == key and lies_on(line, u, 1e-4) for known, line, _ in found):
            continue
        if (traced := _traced(family, bifurcation, u, progress)) is None:
            said = f"The {bifurcation.kind} point at {domain.describe(positions)} could not be followed."
            warnings.append(Diagnostic(Code.BRANCH_LOST, said))
            continue
        line, ends, lost = traced
        values = {axis.name: np.array([*map(axis.value, line[:, at])]) for at, axis in enumerate(domain.axes, -2)}
        is_r0 = bifurcation.kind == "transcritical" and not family.is_endemic
        found.append((key, line, BifurcationCurve(bifurcation.kind, is_r0, values, ends)))
        for where in map(domain.describe, lost):
            warnings.append(Diagnostic(Code.BRANCH_LOST, f"A {bifurcation.kind} curve was lost at {where}."))
    return [boundary for *_, boundary in found], warnings


def _seeds(families: Families, progress: Progress, warnings: list[Diagnostic]) -> Iterator[tuple[DetectedPoint, Array]]:
    domain = families.domain
    for along, position in product((0, 1), families.slices):
        other = domain.axes[1 - along]
        value = other.value(position)
        try:
            line = ParameterDomain(domain.given.with_values(**{other.name: value}), [domain.axes[along]])
            search = BranchSearch(families_of(line), progress, longest_cycle=1)
        except InputError as error:
            said = f"No curves were sought along {other.name} = {number(value)}, because {error.message}."
            warnings.append(Diagnostic(Code.BRANCHES_LEFT_OUT, said))
            continue
        for bifurcation in (bifurcation for bifurcation in search.bifurcations if bifurcation.family.periods == 1):
            yield bifurcation, np.array([bifurcation.position, position][:: -1 if along else 1])


def _traced(
    family: Family, bifurcation: DetectedPoint, u: Array, progress: Progress
) -> tuple[Array, tuple[End, End], list[Array]] | None:
    """The points, how each end came about, and the positions at which it was lost."""
    extended = _ExtendedSystem(family, bifurcation)
    with np.errstate(all="ignore"):
        matrix = extended.residual(u)[1]
    start = corrected(extended, u, np.linalg.svd(matrix)[2][-1]) if np.isfinite(matrix).all() else None
    if start is None:
        return None

    def tick(point: Array) -> None:
        extended.arrive(point)
        progress(f"A {bifurcation.kind} curve, at {family.domain.describe(point[-2:])}")

    halves, ends, lost = [], list[End](), []
    for way in (start.reversed(), start):
        extended.root = bifurcation.root
        points, end = follow(extended, way, np.exp(u[:-2]) * 30, tick) if "closed" not in ends else ([start], "closed")
        # A Hopf curve ends properly where its frequency runs out, and any curve where the infection does.
        is_natural = bifurcation.kind == "hopf" and abs(extended.root.imag) < 0.02 * abs(bifurcation.root.imag)
        is_natural |= bool((points[-1].u[:-2] < u[:-2] - 7).any())
        if end == "lost" and not is_natural and (np.abs(points[-1].u[-2:] - 0.5) < 0.5 - 1e-4).all():
            lost.append(points[-1].u[-2:])
        ends.append("merges" if end == "lost" and is_natural else end)
        extended.root = bifurcation.root
        halves.append(_with_turns(extended, points))
    return np.array([*halves[0][:0:-1], *halves[1]]), (ends[0], ends[1]), lost


def _with_turns(extended: _ExtendedSystem, points: list[ContinuationPoint]) -> list[Array]:
    """The points, and among them those at which either parameter is at its least or its most."""
    found = [points[0].u]
    for first, second in pairwise(points):
        extended.arrive(first.u)
        for axis in (-2, -1):
            if first.tangent[axis] * second.tangent[axis] < -1e-9:
                with contextlib.suppress(Unreachable):
                    found.append(turning_point(extended, (first, second), axis, 1e-7).u)
                break
        found.append(second.u)
    return found
