"""Stability: phase portraits, eigenvalues, Routh-Hurwitz conditions, bifurcation diagrams and threshold curves."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from numpy.typing import NDArray

from endemia.plots.canvas import INK, colour, legend, literal, styled
from endemia.results import Array

Mark: TypeAlias = tuple[Sequence[float], bool | None]  # an equilibrium's place, and whether it is stable
_GREY = "#B7C0C9"
_STABILITIES = {True: "stable", False: "unstable", None: "undecided"}
_COLOURS = {"disease-free": 0, "endemic": 1, "limit cycle": 2}
_MARKS = {"transcritical": "s", "fold": "o", "hopf": "D", "period-doubling": "^"}
_LINES = {"transcritical": "-", "fold": "--", "hopf": "-.", "period-doubling": ":"}
_FILLS = {"disease-free": "#CFE5F3", "endemic": "#F8DCC6", "bistable": "#EBCBDD", "oscillating": "#C4EADD"}


def phase_plane(
    ax: Axes,
    names: Sequence[str],
    grids: Sequence[Array],
    derivatives: Sequence[Array],
    orbit: Array,
    equilibria: Sequence[Mark],
) -> None:
    styled(ax).grid(False)
    spans = [np.ptp(grid) for grid in grids]
    sparse = (slice(2, None, 5), slice(2, None, 3))
    with np.errstate(all="ignore"):
        u, v = (derivative / span for derivative, span in zip(derivatives, spans, strict=True))
        length = 32 * np.hypot(u, v)
        arrows = [(u / length * spans[0])[sparse], (v / length * spans[1])[sparse]]
    tails = [grid[sparse] for grid in grids]
    ax.quiver(*tails, *arrows, color=_GREY, angles="xy", scale_units="xy", scale=1, width=0.0022, pivot="middle")
    for at, (name, derivative) in enumerate(zip(names, derivatives, strict=True)):
        if (derivative > 0).any() and (derivative < 0).any():
            ax.contour(*grids, derivative, [0], colors=colour(at), linewidths=1.5, linestyles="--")
            ax.plot([], [], "--", color=colour(at), label=f"{literal(name)}′ = 0")
    ax.plot(*orbit, color=INK, linewidth=1.1, label="this run")
    ax.plot(*orbit[:, 0], ">", color=INK, markersize=6, label="start", clip_on=False)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.set_xlim(grids[0].min() - 0.01 * spans[0], grids[0].max())
    ax.set_ylim(grids[1].min() - 0.02 * spans[1], grids[1].max())
    _equilibria(ax, equilibria)


def phase_line(ax: Axes, name: str, grid: Array, derivative: Array, equilibria: Sequence[Mark]) -> None:
    styled(ax).axhline(0, color=INK, linewidth=0.8)
    ax.plot(grid, derivative, color=colour(0), linewidth=1.6, label="rate of change")
    ax.set(xlabel=literal(name), ylabel=f"{literal(name)}′")
    _equilibria(ax, [((place[0], 0), stable) for place, stable in equilibria])


def _equilibria(ax: Axes, equilibria: Sequence[Mark]) -> None:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    in_view = [(at, stable) for at, stable in equilibria if left <= at[0] <= right and bottom <= at[1] <= top]
    for (stability, name), fill in zip(_STABILITIES.items(), (colour(2), "white", _GREY), strict=True):
        if places := [at for at, stable in in_view if stable is stability]:
            x, y = np.transpose(places)
            ax.plot(x, y, "o", color=fill, markeredgecolor=INK, markersize=7.5, label=name, clip_on=False, zorder=5)
    legend(ax)


def eigenvalue_plane(
    ax: Axes | None, spectra: Mapping[str, NDArray[np.complex128]], are_multipliers: bool = False
) -> Axes:
    ax = styled(ax)
    for at, (name, values) in enumerate(spectra.items()):
        if are_multipliers:  # one far outside the circle is drawn at the edge
            values = values / np.maximum(np.abs(values) / 2, 1)
        ax.plot(values.real, values.imag, "ox+sd"[at % 5], color=colour(at), label=name)
    if are_multipliers:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        ax.plot(circle.real, circle.imag, color=INK, linewidth=0.8)
        ax.set_aspect("equal", "datalim")
    else:
        ax.axvline(0, color=INK, linewidth=0.8)
    ax.set(xlabel="Real part", ylabel="Imaginary part")
    if spectra:
        legend(ax)
    return ax


def trace_determinant(ax: Axes, points: Mapping[str, tuple[float, float]]) -> None:
    styled(ax)
    width = 1.3 * max(max(abs(trace), 2 * abs(det) ** 0.5) for trace, det in points.values()) or 1.0
    traces, height = np.linspace(-width, width, 201), width**2 / 4
    ax.fill_between([-width, 0], 0, height, color=colour(2), alpha=0.12, linewidth=0)
    ax.plot(traces, traces**2 / 4, color=INK, linewidth=0.9)
    regions = {
        "stable\nspirals": (-0.3, 0.85),
        "unstable\nspirals": (0.3, 0.85),
        "stable\nnodes": (-0.85, 0.2),
        "unstable\nnodes": (0.85, 0.2),
        "saddles": (-0.75, -0.6),
    }
    for name, (x, y) in regions.items():
        ax.text(x * width, y * height, name, ha="center", va="center", fontsize=9, color="#66727F")
    ax.set(xlabel="Trace", ylabel="Determinant", xlim=(-width, width), ylim=(-0.75 * height, height))
    _mark(ax, points)


def cubic_conditions(ax: Axes, points: Mapping[str, tuple[float, float]]) -> None:
    """The plane of a1 a2 and a3, on scales that are logarithmic away from zero."""
    sizes = [abs(value) for point in points.values() for value in point if value] or [1.0]
    reach, inner = 10 * max(sizes), 10.0 ** np.floor(np.log10(min(sizes)))
    ax.set_xscale("symlog", linthresh=inner)
    ax.set_yscale("symlog", linthresh=inner)
    styled(ax)
    edge = np.concatenate([[0], np.geomspace(inner / 10, reach, 50)])
    ax.fill_between(edge, 0, edge, color=colour(2), alpha=0.12, linewidth=0)
    ax.plot(edge, edge, color=INK, linewidth=0.9)
    ax.text(0.97, 0.53, "stable", transform=ax.transAxes, ha="right", fontsize=9, color="#66727F")
    ax.set(xlabel="$a_1 a_2$", ylabel="$a_3$ (minus the determinant)", xlim=(-reach, reach), ylim=(-reach, reach))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks([-reach / 10, 0, reach / 10], [f"{-reach / 10:.2g}", "0", f"{reach / 10:.2g}"])
    _mark(ax, points)


def _mark(ax: Axes, points: Mapping[str, tuple[float, float]]) -> None:
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.axvline(0, color=INK, linewidth=0.6)
    for at, (name, point) in enumerate(points.items()):
        ax.plot(*point, "os^Dv"[at % 5], color=colour(at), markersize=7, label=name)
    legend(ax)


def _once(ax: Axes, label: str) -> str | None:
    return None if label in ax.get_legend_handles_labels()[1] else label


def frame(ax: Axes | None, across: str | None, up: str, is_logarithmic: bool = False) -> Axes:
    """None stands for R0."""
    ax = styled(ax)
    ax.set(xlabel="$R_0$" if across is None else literal(across), ylabel=literal(up))
    if is_logarithmic:
        ax.set_xscale("log")
    return ax


def stretches(stable: Sequence[bool | None]) -> list[tuple[bool | None, slice]]:
    """The parts of a branch with one stability. The few points at a bifurcation that lack one take a neighbour's."""
    steps = [stable[at + 1] if stable[at] is None else stable[at] for at in range(len(stable) - 1)]
    found: list[tuple[bool | None, slice]] = []
    for stability, group in groupby(range(len(steps)), steps.__getitem__):
        places = list(group)
        beside = steps[max(places[0] - 1, 0) : places[-1] + 2] if stability is None and len(places) <= 2 else []
        found.append((next((one for one in beside if one is not None), stability), slice(places[0], places[-1] + 2)))
    return found


def line(ax: Axes, across: Array, levels: Array, stable: Sequence[bool | None], kind: str) -> None:
    """`levels` has a column for each line."""
    for stability, part in stretches(stable):
        style, width = {True: ("-", 1.8), False: ("--", 1.1), None: (":", 1.1)}[stability]
        for level in levels[part].T:
            label = _once(ax, f"{_STABILITIES[stability]} {kind}")
            ax.plot(across[part], level, style, color=colour(_COLOURS[kind]), linewidth=width, label=label)


def orbits(ax: Axes, across: Array, levels: Array) -> None:
    (dots,) = ax.plot(across, levels, ".", markersize=1.6, color="#55616D", markeredgewidth=0)
    dots.set(label="reached from the start", zorder=2.5, rasterized=True)


def marks(ax: Axes, points: Sequence[tuple[str, float, float]]) -> None:
    for kind, x, y in points:
        label = _once(ax, kind.replace("hopf", "Hopf"))
        ax.plot(x, y, _MARKS[kind], color="white", markeredgecolor=INK, markersize=5.5, label=label, zorder=5)


def finished(ax: Axes, ends: Array | None = None, present: float = 0) -> Axes:
    if ends is not None:
        ax.set_xlim(*ends)
        if ends[0] < present < ends[1]:
            ax.axvline(present, color="#8793A0", linewidth=0.8, label="the model's value", zorder=1)
    if ax.get_legend_handles_labels()[1]:
        legend(ax)
    return ax


def regimes(
    ax: Axes, edges: Sequence[Array], names: Sequence[str], grid: Array, curves: Sequence[tuple[str, str, Array, Array]]
) -> None:
    """`grid` holds positions in `names`, with a row for each value up the side."""
    fills = [_FILLS.get(name, "#E9ECEF") for name in names]
    ax.pcolormesh(*edges, grid, cmap=ListedColormap(fills), vmin=-0.5, vmax=len(names) - 0.5, rasterized=True)
    for name, fill in zip(names, fills, strict=True):
        ax.plot([], [], "s", color=fill, markersize=10, label=name)
    for kind, label, across, up in curves:
        ax.plot(across, up, _LINES[kind], color=INK, linewidth=1.3, label=_once(ax, label))
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    legend(ax)


def threshold_curves(ax: Axes, across: Array, curves: Mapping[str, Array]) -> Axes:
    for at, (name, values) in enumerate(curves.items()):
        if np.isfinite(values).any():
            ax.plot(across, values, ("o-", "s--", "^:")[at], color=colour(at), markersize=4, linewidth=1.5, label=name)
    return finished(ax)


def r0_curve(ax: Axes, across: Array, numbers: Array, landmarks: Mapping[str, float | None]) -> Axes:
    ax.plot(across, numbers, color=colour(0), linewidth=1.8)
    ax.axhline(1, color=INK, linewidth=0.8)
    for at, (name, value) in enumerate(landmarks.items(), 1):
        if value is not None:
            ax.axvline(value, color=colour(at), linestyle="--", linewidth=1.2, label=name)
    return finished(ax)
