"""Compartments as boxes and flows as arrows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from endemia.plots.canvas import INK, colour
from endemia.results import Array

_COLUMN, _ROW, _BOX = 1.9, 1.45, np.array([0.62, 0.46])  # inches


@dataclass(frozen=True)
class Arrow:
    source: int | None
    target: int | None
    label: str
    is_infection: bool = False
    is_influence: bool = False  # nobody moves: the source drives a flow into the target


def flow_diagram(
    labels: Sequence[str], infected: Sequence[bool], groups: Sequence[Sequence[int]], arrows: Sequence[Arrow]
) -> Figure:
    places = _places(len(labels), groups, [arrow for arrow in arrows if not arrow.is_influence])
    drawing = Figure()
    ax = drawing.add_axes((0, 0, 1, 1))
    ax.set_axis_off()
    boxes = []
    for place, label, is_infected in zip(places, labels, infected, strict=True):
        fill, edge = ("#FBE6D8", colour(1)) if is_infected else ("#E3EFF7", colour(0))
        boxes.append(
            FancyBboxPatch(
                tuple(place - _BOX / 2),
                _BOX[0],
                _BOX[1],
                boxstyle="round,pad=0.03",
                facecolor=fill,
                edgecolor=edge,
                linewidth=1.3,
            )
        )
        ax.add_patch(boxes[-1])
        text = ax.text(
            place[0], place[1], label, ha="center", va="center", fontsize=15, color=INK, math_fontfamily="stix"
        )
        width = text.get_window_extent().width / drawing.dpi
        text.set_fontsize(15 * min(1, 0.95 * _BOX[0] / width))
    extent = [*(places + _BOX), *(places - _BOX)]
    for arrow in arrows:
        extent += _draw(ax, arrow, places, boxes, arrows)
    low, high = np.min(extent, axis=0), np.max(extent, axis=0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    drawing.set_size_inches(*(high - low))
    return drawing


def _places(count: int, groups: Sequence[Sequence[int]], arrows: Sequence[Arrow]) -> Array:
    """Each population on rows of its own, with a column for each step from where its members begin."""
    onward: dict[int | None, list[int]] = {}
    for arrow in arrows:
        if arrow.source is not None and arrow.target is not None:
            onward.setdefault(arrow.source, []).append(arrow.target)
    entered = {target for targets in onward.values() for target in targets}
    places, top = np.zeros((count, 2)), 0
    for group in groups:
        column: dict[int, int] = {}
        for root in sorted(group, key=lambda at: at in entered):
            queue = [] if root in column else [root]
            column.setdefault(root, 0)
            for at in queue:
                new = [target for target in dict.fromkeys(onward.get(at, [])) if target not in column]
                column |= dict.fromkeys(new, column[at] + 1)
                queue += new
        used: dict[int, int] = {}
        for at, step in column.items():
            places[at] = step * _COLUMN, -(top + used.get(step, 0)) * _ROW
            used[step] = used.get(step, 0) + 1
        top += max(used.values())
    return places


def _draw(ax: Axes, arrow: Arrow, places: Array, boxes: list[FancyBboxPatch], arrows: Sequence[Arrow]) -> list[Array]:
    """Returns the corners of the space that its label takes."""
    ink = colour(1) if arrow.is_infection or arrow.is_influence else "#55616D"
    bend, align = 0.0, "center"
    if arrow.source is not None and arrow.target is not None:
        tail, head = places[arrow.source], places[arrow.target]
        along = (head - tail) / np.linalg.norm(head - tail)
        left = np.array([-along[1], along[0]])
        offsets = places - tail
        is_blocked = ((np.abs(offsets @ left) < 0.4) & (offsets @ along > 0.1) & ((places - head) @ along < -0.1)).any()
        is_two_way = any((other.source, other.target) == (arrow.target, arrow.source) for other in arrows)
        bulge = 0.95 if is_blocked else 0.17 if is_two_way else 0.0
        bend = 2 * bulge / float(np.linalg.norm(head - tail))
        side = left if bulge or left[1] > 0.1 or (abs(left[1]) <= 0.1 and left[0] > 0) else -left
        anchor = (
            (tail + head) / 2
            + bulge * left
            + side * (0.07 if abs(side[1]) < 0.1 else 0.3 if "frac" in arrow.label else 0.17)
        )
        align = "center" if abs(side[0]) < 0.1 else "left" if side[0] > 0 else "right"
    elif arrow.target is not None:
        head = places[arrow.target]
        anchor, tail = head + np.array([-0.62, 0.72]), head + np.array([-0.55, 0.58])
    else:
        tail = places[arrow.source]
        anchor, head = tail + np.array([0.62, -0.72]), tail + np.array([0.55, -0.58])
    ends = [None if end is None else boxes[end] for end in (arrow.source, arrow.target)]
    ax.add_patch(
        FancyArrowPatch(
            tuple(tail),
            tuple(head),
            patchA=ends[0],
            patchB=ends[1],
            connectionstyle=f"arc3,rad={-bend}",
            arrowstyle="-|>",
            mutation_scale=12,
            color=ink,
            linewidth=1.7 if arrow.is_infection else 1.1,
            linestyle=":" if arrow.is_influence else "-",
        )
    )
    text = ax.text(
        anchor[0], anchor[1], arrow.label, ha=align, va="center", fontsize=12, color=ink, math_fontfamily="stix"
    )
    text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85})
    size = np.array(text.get_window_extent().size) / ax.figure.dpi + 0.12
    centre = anchor + size * [{"center": 0, "left": 0.5, "right": -0.5}[align], 0]
    return [centre - size / 2, centre + size / 2]
