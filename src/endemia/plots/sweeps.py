"""Outputs against parameters: sweeps, sensitivity indices, elasticities and other bars."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from endemia.plots.canvas import INK, colour, colour_bar, figure, legend, literal, styled, time_label
from endemia.results import Array

_MOST_LINES, _MOST_POINTS = 200, 5000


def _is_log(values: Array) -> bool:
    """Whether they crowd at the low end of a range of twentyfold or more."""
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < 20 * values.min() <= values.max() and np.median(values) < 0.25 * values.max())


def _some(count: int, most: int) -> Array:
    """At random, since every nth set of a grid can miss most values of its last name."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def trajectories(
    ax: Axes | None, times: Array, paths: Array, label: str, values: Array, name: str, unit: str | None
) -> Axes:
    """Coloured by one of the values."""
    ax, shown = styled(ax), _some(len(paths), _MOST_LINES)
    lines = LineCollection(
        [np.column_stack([times, path]) for path in paths[shown]],
        array=values[shown],
        norm=LogNorm() if _is_log(values) else Normalize(),
        linewidths=1.4 if len(shown) < 30 else 0.7,
    )
    ax.add_collection(lines)
    ax.margins(x=0)
    ax.autoscale_view()
    ax.set(xlabel=time_label(unit), ylabel=literal(label))
    colour_bar(ax, lines, name)
    return ax


def surface(ax: Axes | None, axes: Sequence[Array], names: Sequence[str], values: Array, label: str) -> Axes:
    ax = styled(ax)
    (x, across), (y, up) = (np.unique(axis, return_index=True) for axis in axes)
    across, up, x, y = across[np.isfinite(x)], up[np.isfinite(y)], x[np.isfinite(x)], y[np.isfinite(y)]
    cells, norm = np.ma.masked_invalid(values[np.ix_(across, up)].T), LogNorm() if _is_log(values) else Normalize()
    mesh = ax.pcolormesh(_edges(x), _edges(y), cells, norm=norm, rasterized=True)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    for axis, scale in ((x, ax.set_xscale), (y, ax.set_yscale)):
        if _is_log(axis):
            scale("log")
    ax.grid(False)
    colour_bar(ax, mesh, label)
    return ax


def _edges(centres: Array) -> Array:
    middles = np.sqrt(centres[1:] * centres[:-1]) if _is_log(centres) else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])


def against(ax: Axes | None, values: Array, name: str, outputs: Array, label: str, is_curve: bool) -> Axes:
    ax, shown = styled(ax), _some(len(values), _MOST_POINTS)
    shown = shown[np.argsort(values[shown])]
    if is_curve:
        ax.plot(values[shown], outputs[shown], "o-" if len(shown) < 40 else "-", color=colour(0), markersize=4)
    else:
        ax.plot(values[shown], outputs[shown], "o", color=colour(0), markersize=2.5, alpha=0.5, markeredgewidth=0)
    ax.set(xlabel=literal(name), ylabel=literal(label))
    if _is_log(values):
        ax.set_xscale("log")
    return ax


def index_bars(ax: Axes | None, names: Sequence[str], indices: Mapping[str, Array], label: str) -> Axes:
    """Each index is names by its value and the ends of its interval. The last sets the order."""
    ax, height = styled(ax), 0.7 / len(indices)
    order = np.argsort(np.nan_to_num(np.abs(list(indices.values())[-1][:, 0])), kind="stable")
    for at, (kind, table) in enumerate(indices.items()):
        value, low, high = table[order].T
        places = np.arange(len(names)) + 0.35 - (at + 0.5) * height
        colours = colour(at) if len(indices) > 1 else [colour(int(part > 0)) for part in value]
        ax.barh(places, value, height, color=colours, label=kind)
        ax.hlines(places, low, high, color=INK, linewidth=1)
    ax.set_yticks(range(len(names)), [literal(names[at]) for at in order])
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.grid(False, axis="y")
    if len(indices) > 1:
        ax.set(xlabel=f"Share of the variance of {literal(label)}", xlim=(min(ax.get_xlim()[0], 0), 1.05))
        legend(ax)
    else:
        ax.set(xlabel=f"Partial rank correlation with {literal(label)}", xlim=(-1.05, 1.05))
    return ax


def index_figure(names: Sequence[str], outputs: Mapping[str, Mapping[str, Array]]) -> Figure:
    """A panel for each output."""
    columns = min(len(outputs), 2)
    rows = -(-len(outputs) // columns)
    drawing = figure(width=7.2 + 1.8 * (columns - 1), height=rows * (1 + 0.36 * len(names)))
    for at, (label, indices) in enumerate(outputs.items()):
        ax = index_bars(drawing.add_subplot(rows, columns, at + 1), names, indices, label)
        if at and (key := ax.get_legend()):
            key.remove()
    return drawing


def totals_bars(ax: Axes | None, totals: Mapping[str, float]) -> Axes:
    return ranked_bars(ax, totals, "")


def harm_curve(ax: Axes | None, values: Array, outcomes: Array, labels: tuple[str, str]) -> Axes:
    """Shaded where the outcome is above its first value."""
    ax = styled(ax)
    ax.plot(values, outcomes, color=colour(0), linewidth=1.8, label="In the steady state")
    ax.axhline(outcomes[0], color=INK, linewidth=0.8, linestyle="--", label="At the start of the range")
    if (outcomes > outcomes[0]).any():
        ax.fill_between(values, outcomes[0], outcomes.clip(min=outcomes[0]), color=colour(1), alpha=0.3, label="Harm")
    ax.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]), ylim=(min(0, outcomes.min()), None))
    ax.margins(x=0)
    legend(ax)
    return ax


def elasticity_bars(ax: Axes | None, elasticities: Mapping[str, float]) -> Axes:
    ax = styled(ax)
    names = sorted(elasticities, key=lambda name: abs(elasticities[name]))
    values = [elasticities[name] for name in names]
    bars = ax.barh(range(len(names)), values, 0.6, color=[colour(value > 0) for value in values])
    ax.bar_label(bars, [f"{value:+.3g}" if value else "0" for value in values], padding=3, fontsize=9, color=INK)
    ax.set_yticks(range(len(names)), list(map(literal, names)))
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.grid(False, axis="y")
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_xlabel("Change in $R_0$ (%) for 1% more of the parameter")
    return ax


def ranked_bars(ax: Axes | None, values: Mapping[str, float], name: str) -> Axes:
    ax = styled(ax)
    ax.barh(range(0, -len(values), -1), list(values.values()), 0.6, color=colour(0))
    ax.set_yticks(range(0, -len(values), -1), list(map(literal, values)))
    ax.grid(False, axis="y")
    ax.set_xlabel(name)
    return ax
