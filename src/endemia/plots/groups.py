"""Time courses of a model with groups."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from endemia.plots import canvas
from endemia.plots.canvas import literal
from endemia.plots.curves import panels
from endemia.results import Array


def grouped_figure(times: Array, series: Mapping[str, Mapping[str, Array]], unit: str | None) -> Figure:
    """A panel for each name, and a line for each of its members."""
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
