"""Time series: trajectories, fans of stochastic runs, and fits with their bands and residuals."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from endemia.plots import canvas
from endemia.plots.canvas import INK, legend, literal, styled, time_label
from endemia.results import Array

_MOST_PANELS = 12


def time_course(ax: Axes | None, times: Array, series: Mapping[str, Array], unit: str | None) -> Axes:
    ax = styled(ax)
    for at, (name, values) in enumerate(series.items()):
        dashes = ("-", "--", ":")[at // len(canvas.COLOURS) % 3]
        ax.plot(times, values, dashes, color=canvas.colour(at), linewidth=1.6, label=literal(name))
    ax.set_xlabel(time_label(unit))
    ax.margins(x=0)
    legend(ax)
    return ax


def time_course_figure(times: Array, series: Mapping[str, Array], unit: str | None) -> Figure:
    """On one pair of axes if all the series would show there, and otherwise in a panel each."""
    heights = [float(abs(values).max()) for values in series.values() if values.any()] or [1.0]
    if max(heights) < 20 * min(heights) or len(series) > _MOST_PANELS:
        drawing = canvas.figure()
        time_course(drawing.add_subplot(), times, series, unit)
        return drawing
    drawing, axes = panels(list(series), unit)
    for at, (ax, values) in enumerate(zip(axes, series.values(), strict=True)):
        ax.plot(times, values, color=canvas.colour(at), linewidth=1.4)
    return drawing


def beyond_noise(low: float, high: float, error: float) -> tuple[float, float]:
    """The ends of an axis on which a run at rest is not magnified until its relative `error` looks like waves."""
    middle, least = (low + high) / 2, 20 * min(error, 0.01) * max(abs(low), abs(high))
    return min(low, middle - least), max(high, middle + least)


def hide_noise(drawing: Figure, error: float) -> None:
    for ax in (ax for ax in drawing.axes if ax.lines):
        ax.set_ylim(*beyond_noise(*ax.get_ylim(), error))


def panels(names: list[str], unit: str | None) -> tuple[Figure, list[Axes]]:
    columns = 1 if len(names) <= 3 else 2
    rows = math.ceil(len(names) / columns)
    drawing, axes = canvas.figure(height=0.4 + 1.55 * rows), []
    for at, name in enumerate(names):
        axes.append(ax := styled(drawing.add_subplot(rows, columns, at + 1)))
        ax.set_title(literal(name), loc="left", fontsize=10, color=INK, pad=3)
        ax.margins(x=0)
        if at >= len(names) - columns:
            ax.set_xlabel(time_label(unit))
    return drawing, axes


def _fan(ax: Axes, times: Array, quantiles: Array, colour: int, name: str = "") -> None:
    ink = canvas.colour(colour)
    for inset in (0, 1):
        ax.fill_between(times, quantiles[inset], quantiles[-1 - inset], color=ink, alpha=0.2, linewidth=0)
    ax.plot(times, quantiles[2], color=ink, linewidth=1.6, label=literal(name))


def fans(ax: Axes | None, times: Array, series: Mapping[str, Array], unit: str | None) -> Axes:
    """Each series is five quantiles by times."""
    ax = styled(ax)
    for at, (name, quantiles) in enumerate(series.items()):
        _fan(ax, times, quantiles, at, name)
    ax.set_xlabel(time_label(unit))
    legend(ax)
    return ax


def fan_figure(times: Array, series: Mapping[str, tuple[Array, Array]], unit: str | None) -> Figure:
    """Each series is its quantiles, and some single runs."""
    drawing, axes = panels(list(series)[:_MOST_PANELS], unit)
    if len(series) > _MOST_PANELS:
        drawing.suptitle(f"The first {_MOST_PANELS} of {len(series)} states", fontsize=10, color=INK)
    for at, (ax, (quantiles, runs)) in enumerate(zip(axes, series.values(), strict=False)):
        _fan(ax, times, quantiles, at)
        ax.plot(times, runs.T, color=INK, linewidth=0.4, alpha=0.6)
    return drawing


def band(
    ax: Axes | None, times: Array, value: Array, limits: tuple[Array, Array] | None, unit: str | None, colour: int = 0
) -> Axes:
    ax = styled(ax)
    if limits is not None:
        ax.fill_between(times, *limits, color=canvas.colour(colour), alpha=0.18, linewidth=0)
    ax.plot(times, value, color=canvas.colour(colour), linewidth=1.6)
    _label_time(ax, times, unit)
    return ax


def _label_time(ax: Axes, times: Array, unit: str | None) -> None:
    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        ax.set_xlabel(time_label(unit))


def forecast(ax: Axes, times: Array, value: Array, limits: Iterable[tuple[Array, Array]], colour: int = 0) -> None:
    for ends in limits:
        ax.fill_between(times, *ends, color=canvas.colour(colour), alpha=0.14, linewidth=0)
    ax.plot(times, value, "--", color=canvas.colour(colour), linewidth=1.6)


def divider(ax: Axes, time: Any, name: str) -> None:
    ax.axvline(time, color=INK, linewidth=0.8, linestyle=":")
    ax.annotate(f" {name}", (time, 0.97), xycoords=("data", "axes fraction"), va="top", fontsize=9, color=INK)


def points(ax: Axes, times: Array, values: Array, name: str, colour: int = 0) -> None:
    size, ink = 5 if len(times) < 80 else 2.5, canvas.colour(colour)
    ax.plot(times, values, "wo", markersize=size, markeredgecolor=ink, markeredgewidth=size / 4, label=literal(name))
    legend(ax)


def residuals(ax: Axes, times: Array, values: Array, unit: str | None, colour: int = 0) -> None:
    styled(ax).axhline(0, color=INK, linewidth=0.8)
    ax.vlines(times, 0, values, color=canvas.colour(colour), linewidth=1)
    ax.plot(times, values, "o", markersize=3, color=canvas.colour(colour))
    ax.set_ylabel("Residual")
    _label_time(ax, times, unit)


def grouped_figure(times: Array, series: Mapping[str, Mapping[str, Array]], unit: str | None) -> Figure:
    """A panel for each name, and a line for each of its strata."""
    drawing, axes = panels(list(series), unit)
    labels = list(dict.fromkeys(label for members in series.values() for label in members if label))
    is_few = len(labels) <= len(canvas.COLOURS)
    shades = colormaps["viridis"](np.linspace(0, 0.92, len(labels)))
    colours = dict(zip(labels, canvas.COLOURS if is_few else map(tuple, shades), strict=False))
    lines = {}
    for ax, members in zip(axes, series.values(), strict=True):
        for label, values in members.items():
            colour = colours.get(label, canvas.INK)
            (lines[label],) = ax.plot(times, values, color=colour, linewidth=1.4 if is_few else 0.8)
    if is_few:
        handles, names = [lines[label] for label in labels], list(map(literal, labels))
        drawing.legend(handles, names, loc="outside upper left", ncols=4, frameon=False, fontsize=9)
    else:
        scale = ScalarMappable(Normalize(-0.5, len(labels) - 0.5), ListedColormap(shades))
        bar = drawing.colorbar(scale, ax=axes, fraction=0.04, aspect=30)
        marked = np.unique(np.linspace(0, len(labels) - 1, 8).round()).astype(int).tolist()
        bar.set_ticks(marked, labels=[literal(labels[at]) for at in marked], fontsize=8)
    return drawing
