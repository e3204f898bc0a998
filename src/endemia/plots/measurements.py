"""A PEtab problem's measurements as points, and the model at their times as a line."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from endemia.plots.canvas import colour, figure, legend, literal, styled


def _series(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    groups = table.groupby(["observableId", "condition"], sort=False)
    has_several = table["condition"].nunique() > 1
    return {f"{name}\n{key}" if has_several else str(name): rows.sort_values("time") for (name, key), rows in groups}


def _draw(ax: Axes, rows: pd.DataFrame, at: int, label: str, unit: str | None) -> None:
    rows, steady = rows[rows["time"] < math.inf], rows[rows["time"] == math.inf]
    if len(steady):  # at the right-hand edge
        edge: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "clip_on": False, "color": colour(at)}
        ax.plot([1] * len(steady), steady["measurement"], "o", markersize=3, alpha=0.6, **edge)
        ax.plot([1] * len(steady), steady["simulation"], "_", markersize=14, **edge)
        ax.update_datalim([(0, y) for y in (*steady["measurement"], *steady["simulation"])], updatex=False)
    ax.plot(rows["time"], rows["measurement"], "o", color=colour(at), markersize=3, alpha=0.6)
    ax.plot(rows["time"], rows["simulation"], color=colour(at), label=literal(label.replace("\n", ", ")))
    if len(steady) or not ax.get_xlabel():
        ax.set_xlabel((f"Time ({unit})" if unit else "Time") + "; steady state at the right" * (len(steady) > 0))


def together(ax: Axes | None, table: pd.DataFrame, unit: str | None) -> Axes:
    ax = styled(ax)
    for at, (label, rows) in enumerate(_series(table).items()):
        _draw(ax, rows, at, label, unit)
    legend(ax)
    return ax


def panels(table: pd.DataFrame, unit: str | None) -> Figure:
    series = _series(table)
    across = min(len(series), max(3, math.isqrt(len(series))))
    down = math.ceil(len(series) / across)
    drawing = figure(max(3.4 * across, 7.2), 0.6 + 2.5 * down)
    for at, (label, rows) in enumerate(series.items()):
        ax = styled(drawing.add_subplot(down, across, at + 1))
        _draw(ax, rows, 0, label, unit)
        ax.set_title(literal(label), fontsize=9, loc="left")
    return drawing
