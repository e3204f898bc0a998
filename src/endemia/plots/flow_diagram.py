"""Compartments as boxes and flows as arrows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from endemia.plots.canvas import INK, colour
from endemia.results import Array

_COLUMN, _ROW, _BOX = 1.9, 1.45, np.array([0.62, 0.46])  # inches
_MARGIN = 0.06  # around a label

Spot: TypeAlias = tuple[Array, str]  # a label's anchor, and its alignment there


@dataclass(frozen=True)
class Arrow:
    source: int | None
    target: int | None
    label: str
    is_infection: bool = False
    is_influence: bool = False  # nobody moves: the source drives a flow into the target

    @property
    def ink(self) -> str:
        return colour(1) if self.is_infection or self.is_influence else "#55616D"


def flow_diagram(
    labels: Sequence[str], infected: Sequence[bool], groups: Sequence[Sequence[int]], arrows: Sequence[Arrow]
) -> Figure:
    places = _layout(len(labels), groups, [arrow for arrow in arrows if not arrow.is_influence])
    drawing = Figure()
    ax = drawing.add_axes((0, 0, 1, 1))
    ax.set_axis_off()
    boxes = []
    for place, label, is_infected in zip(places, labels, infected, strict=True):
        fill, edge = ("#FBE6D8", colour(1)) if is_infected else ("#E3EFF7", colour(0))
        box = FancyBboxPatch(tuple(place - _BOX / 2), _BOX[0], _BOX[1], "round,pad=0.03", linewidth=1.3)
        ax.add_patch(box).set(facecolor=fill, edgecolor=edge)
        boxes.append(box)
        x, y = place
        text = ax.text(x, y, label, ha="center", va="center", fontsize=15, color=INK, math_fontfamily="stix")
        width = text.get_window_extent().width / drawing.dpi
        text.set_fontsize(15 * min(1, 0.95 * _BOX[0] / width))
    extent = [*(places + _BOX), *(places - _BOX)]
    spots = [_draw(ax, arrow, places, boxes, arrows) for arrow in arrows]
    taken: list[Array] = []
    for arrow, choices in sorted(zip(arrows, spots, strict=True), key=lambda pair: len(pair[1])):
        # Beside the middle of another arrow, it would be read as that one's label.
        middles = ((other[0][0] + other[1][0]) / 2 for other in spots if other[1:] and other is not choices)
        corners = _write(ax, arrow, choices, [*taken, *(middle + np.array([[-0.25], [0.25]]) for middle in middles)])
        extent += list(corners)
        taken += [corners] * bool(arrow.label)
    low, high = np.min(extent, axis=0), np.max(extent, axis=0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    drawing.set_size_inches(*(high - low))
    return drawing


def _layout(count: int, groups: Sequence[Sequence[int]], arrows: Sequence[Arrow]) -> Array:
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


def _draw(ax: Axes, arrow: Arrow, places: Array, boxes: list[FancyBboxPatch], arrows: Sequence[Arrow]) -> list[Spot]:
    """Returns where its label may go, best first."""
    bend = 0.0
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
        is_tall = "frac" in arrow.label or "\n" in arrow.label
        spots = []
        for share in (0.5, 0.65, 0.35):
            on_arc = tail + share * (head - tail) + 4 * share * (1 - share) * bulge * left
            for way in (side, -side):
                gap = 0.07 if abs(way[1]) < 0.1 else 0.3 if is_tall else 0.17
                spots.append((on_arc + way * gap, "center" if abs(way[0]) < 0.1 else "left" if way[0] > 0 else "right"))
    elif arrow.target is not None:
        head = places[arrow.target]
        spots, tail = [(head + np.array([-0.62, 0.72]), "center")], head + np.array([-0.55, 0.58])
    else:
        tail = places[arrow.source]
        spots, head = [(tail + np.array([0.62, -0.72]), "center")], tail + np.array([0.55, -0.58])
    source, target = (None if end is None else boxes[end] for end in (arrow.source, arrow.target))
    line = FancyArrowPatch(tuple(tail), tuple(head), patchA=source, patchB=target, mutation_scale=12, color=arrow.ink)
    line.set(arrowstyle="-|>", connectionstyle=f"arc3,rad={-bend}", linewidth=1.7 if arrow.is_infection else 1.1)
    ax.add_patch(line).set_linestyle(":" if arrow.is_influence else "-")
    return spots


def _write(ax: Axes, arrow: Arrow, spots: Sequence[Spot], taken: Sequence[Array]) -> Array:
    """At the first spot where it covers least of the other labels. Returns the corners of the space that it takes."""
    text = ax.text(0, 0, arrow.label, va="center", fontsize=12, color=arrow.ink, math_fontfamily="stix")
    text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85})
    size = np.array(text.get_window_extent().size) / ax.figure.dpi + 2 * _MARGIN

    def corners(spot: Spot) -> Array:
        centre = spot[0] + size * [{"center": 0, "left": 0.5, "right": -0.5}[spot[1]], 0]
        return np.array([centre - size / 2, centre + size / 2])

    def covered(spot: Spot) -> float:
        low, high = corners(spot)
        shared = (np.minimum(high, other[1]) - np.maximum(low, other[0]) - _MARGIN for other in taken)
        return float(sum(sides.clip(min=0).prod() for sides in shared))

    best = min(spots, key=covered)
    text.set(position=tuple(best[0]), ha=best[1])
    return corners(best)
