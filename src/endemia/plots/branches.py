"""Bifurcation diagrams, maps of regimes and threshold curves."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from endemia.plots.canvas import INK, colour, legend, literal, styled
from endemia.results import Array

_COLOURS = {"disease-free": 0, "endemic": 1, "limit cycle": 2}
_MARKS = {"transcritical": "s", "fold": "o", "hopf": "D", "period-doubling": "^"}
_LINES = {"transcritical": "-", "fold": "--", "hopf": "-.", "period-doubling": ":"}
_FILLS = {"disease-free": "#CFE5F3", "endemic": "#F8DCC6", "bistable": "#EBCBDD", "oscillating": "#C4EADD"}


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
        style, word = {True: ("-", "stable"), False: ("--", "unstable"), None: (":", "undecided")}[stability]
        for level in levels[part].T:
            ax.plot(
                across[part],
                level,
                style,
                color=colour(_COLOURS[kind]),
                linewidth=1.8 if stability else 1.1,
                label=_once(ax, f"{word} {kind}"),
            )


def orbits(ax: Axes, across: Array, levels: Array) -> None:
    ax.plot(
        across,
        levels,
        ".",
        markersize=1.6,
        color="#55616D",
        markeredgewidth=0,
        label="reached from the start",
        zorder=2.5,
        rasterized=True,
    )


def marks(ax: Axes, points: Sequence[tuple[str, float, float]]) -> None:
    for kind, x, y in points:
        label = _once(ax, kind.replace("hopf", "Hopf"))
        ax.plot(x, y, _MARKS[kind], color="white", markeredgecolor=INK, markersize=5.5, label=label, zorder=5)


def finished(ax: Axes, ends: Array | None, present: float) -> Axes:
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
    return finished(ax, None, 0)


def r0_curve(ax: Axes, across: Array, numbers: Array, landmarks: Mapping[str, float | None]) -> Axes:
    ax.plot(across, numbers, color=colour(0), linewidth=1.8)
    ax.axhline(1, color=INK, linewidth=0.8)
    for at, (name, value) in enumerate(landmarks.items(), 1):
        if value is not None:
            ax.axvline(value, color=colour(at), linestyle="--", linewidth=1.2, label=name)
    return finished(ax, None, 0)
