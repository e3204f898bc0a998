"""A map of what a model does, over two parameters."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.bifurcation.boundaries import Boundary, boundaries
from endemia.bifurcation.crossings import cycles_by_itself
from endemia.bifurcation.space import Axis, Space
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.model.definition import Model
from endemia.progress import Progress
from endemia.prose import listed, number, percent
from endemia.results import Array, Result, fields_of, plain
from endemia.structure.forcing import is_forced, long_run_warnings

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

_CELLS, _UNDECIDED = 400, "undecided"
_CHECKS = 3  # points at which each region is judged


@dataclass(frozen=True)
class Region:
    regime: str
    share: float  # of the picture
    example: dict[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class RegimeMap(Result):
    """`cells` has a row for each value of the second parameter, and holds positions in `regions`."""

    model: Model
    axes: tuple[Axis, ...]
    curves: tuple[Boundary, ...]
    regions: tuple[Region, ...]
    cells: Array
    warnings: tuple[Diagnostic, ...] = field(default=())

    def regime_at(self, **values: float) -> str:
        """To the width of a cell, which is 1/400 of each range."""
        column, row = (min(max(int(axis.place(values[axis.name]) * _CELLS), 0), _CELLS - 1) for axis in self.axes)
        return self.regions[int(self.cells[row, column])].regime

    def _grid(self, stride: int) -> tuple[list[Array], Array]:
        chosen = slice(stride // 2, None, stride)
        centres = [np.array([*map(axis.value, (np.arange(_CELLS) + 0.5)[chosen] / _CELLS)]) for axis in self.axes]
        return centres, np.array([region.regime for region in self.regions])[self.cells[chosen, chosen]]

    def summary(self) -> str:
        lines = [
            "Regimes over "
            + listed(f"{axis.name} from {number(axis.low)} to {number(axis.high)}" for axis in self.axes)
        ]
        for region in self.regions:
            example = listed(f"{name} = {number(value, 3)}" for name, value in region.example.items())
            lines.append(f"{region.regime}: {percent(region.share)} of the picture, as at {example}")
        for curve in self.curves:
            reach = listed(
                f"{name} from {number(values.min())} to {number(values.max())}" for name, values in curve.values.items()
            )
            lines.append(f"{_label(curve)} curve: {reach}")
        return "\n  ".join(lines)

    def to_dict(self) -> dict[str, Any]:
        centres, regimes = self._grid(8)
        return {
            "parameters": [axis.name for axis in self.axes],
            "ranges": [[axis.low, axis.high] for axis in self.axes],
            "grid": plain({"values": centres, "regimes": regimes}),
            **fields_of(self, "curves regions warnings"),
        }

    def to_xarray(self) -> "xr.DataArray":
        import xarray as xr

        centres, regimes = self._grid(1)
        return xr.DataArray(
            regimes.T, [(axis.name, values) for axis, values in zip(self.axes, centres, strict=True)], name="regime"
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each curve."""
        import pandas as pd

        frames = [
            pd.DataFrame({"curve": at, "kind": curve.kind} | curve.values) for at, curve in enumerate(self.curves, 1)
        ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots import branches

        across, up = self.axes
        ax = branches.frame(ax, across.name, up.name, across.is_logarithmic)
        if up.is_logarithmic:
            ax.set_yscale("log")
        names = list(dict.fromkeys(region.regime for region in self.regions))
        grid = np.array([names.index(region.regime) for region in self.regions])[self.cells]
        edges = [np.array([*map(axis.value, np.linspace(0, 1, _CELLS + 1))]) for axis in self.axes]
        curves = [
            (curve.kind, _label(curve), curve.values[across.name], curve.values[up.name]) for curve in self.curves
        ]
        branches.regimes(ax, edges, names, grid, curves)
        return ax


def _label(curve: Boundary) -> str:
    return "R0 = 1" if curve.is_r0 else {"hopf": "Hopf", "transcritical": "invasion"}.get(curve.kind, curve.kind)


def regime_of(model: Model) -> str:
    """By its steady states or, if it is forced, its cycles of one period."""
    points = [point for point in equilibria(model) if len(point.cycle) <= 1]
    endemic = [point for point in points if point.kind == "endemic"]
    stable = [point.kind for point in points if point.stable]
    if len(stable) != 0:
        return "bistable" if len(stable) > 1 else stable[0]
    leads = [point.eigenvalues[0] for point in points if len(point.eigenvalues) and point.stable is False]
    if any(lead.imag or lead.real < 0 for lead in leads) or (is_forced(model) and endemic):
        return "oscillating"
    return "other" if endemic or leads or not points else "disease-free"


def _regime_at(space: Space, place: Array, warnings: list[Diagnostic]) -> str:
    try:
        return regime_of(space.model_at(place))
    except EndemiaError as error:
        said = f"The regime at {space.describe(place)} is undecided, because {error.message}."
        warnings.append(Diagnostic(Code.REGIME_UNDECIDED, said))
        return _UNDECIDED


def regime_map(space: Space) -> RegimeMap:
    """The curves cut the plane into regions, and each is then judged at a few points well inside it."""
    from scipy import ndimage

    with Progress() as progress:
        curves, warnings = boundaries(space, progress)
        is_line = _drawn(space, curves)
        cells, count = ndimage.label(~is_line)
        depth = ndimage.distance_transform_edt(np.pad(~is_line, 1))[1:-1, 1:-1]
        # What is too thin to have an inside is given to its neighbours, like the curves themselves.
        kept = [at for at in range(1, count + 1) if depth[cells == at].max() >= 1.4]
        nearest = ndimage.distance_transform_edt(~np.isin(cells, kept), return_distances=False, return_indices=True)
        regions, filled = [], np.searchsorted(kept, cells[tuple(nearest)])
        for at, label in enumerate(kept):
            progress(f"Region {at + 1} of {len(kept)}")
            places = _inner_places(np.where(cells == label, depth, 0))
            verdicts = [_regime_at(space, place, warnings) for place in places]
            regime = Counter([one for one in verdicts if one != _UNDECIDED] or verdicts).most_common(1)[0][0]
            regions.append(Region(regime, float((filled == at).mean()), space.changes(places[verdicts.index(regime)])))
            if odd := [
                place for place, verdict in zip(places, verdicts, strict=True) if verdict not in (regime, _UNDECIDED)
            ]:
                said = (
                    f"The region shown as {regime} is not so at {space.describe(odd[0])}: one of its boundaries "
                    "is missing."
                )
                warnings.append(Diagnostic(Code.BOUNDARY_MISSING, said))
    if cycles_by_itself(space.model):
        said = (
            "Without the disease the population can cycle by itself. The curves are those of steady states, so "
            "where it does, R0 = 1 lies elsewhere."
        )
        warnings.append(Diagnostic(Code.BOUNDARY_MISSING, said))
    return RegimeMap(
        space.given,
        space.axes,
        tuple(curves),
        tuple(regions),
        filled,
        (*long_run_warnings(space.given), *space.warnings, *warnings),
    )


def _drawn(space: Space, curves: list[Boundary]) -> Array:
    is_line = np.zeros((_CELLS, _CELLS), dtype=bool)
    for curve in curves:
        places = np.array([[*map(axis.place, curve.values[axis.name])] for axis in space.axes])
        along = np.append(0, np.cumsum(np.abs(np.diff(places)).max(axis=0)))
        fine = np.linspace(0, along[-1], int(3 * _CELLS * along[-1]) + 2)
        columns, rows = ((np.interp(fine, along, one) * _CELLS).astype(int).clip(0, _CELLS - 1) for one in places)
        is_line[rows, columns] = True
    return is_line


def _inner_places(depth: Array) -> list[Array]:
    """The deepest, and then some that are deep and far from those before."""
    rows, columns = np.nonzero(depth >= min(4, depth.max()))
    places = (np.column_stack([columns, rows]) + 0.5) / _CELLS
    chosen = [places[depth[rows, columns].argmax()]]
    for _ in range(_CHECKS - 1):
        chosen.append(places[np.linalg.norm(places[:, None] - chosen, axis=2).min(axis=1).argmax()])
    return chosen
