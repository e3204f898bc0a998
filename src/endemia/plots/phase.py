"""Phase planes and phase lines."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from endemia.plots.canvas import INK, colour, legend, literal, styled
from endemia.results import Array

Rest = tuple[Sequence[float], bool | None]  # an equilibrium's place, and whether it is stable


def phase_plane(
    ax: Axes,
    names: Sequence[str],
    grids: Sequence[Array],
    changes: Sequence[Array],
    orbit: Array,
    rests: Sequence[Rest],
) -> None:
    styled(ax).grid(False)
    spans = [np.ptp(grid) for grid in grids]
    sparse = (slice(2, None, 5), slice(2, None, 3))
    with np.errstate(all="ignore"):
        u, v = (change / span for change, span in zip(changes, spans, strict=True))
        length = 32 * np.hypot(u, v)
        arrows = [(u / length * spans[0])[sparse], (v / length * spans[1])[sparse]]
    ax.quiver(
        grids[0][sparse],
        grids[1][sparse],
        *arrows,
        color="#B7C0C9",
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.0022,
        pivot="middle",
    )
    for at, (name, change) in enumerate(zip(names, changes, strict=True)):
        if (change > 0).any() and (change < 0).any():
            ax.contour(*grids, change, [0], colors=colour(at), linewidths=1.5, linestyles="--")
            ax.plot([], [], "--", color=colour(at), label=f"{literal(name)}′ = 0")
    ax.plot(*orbit, color=INK, linewidth=1.1, label="this run")
    ax.plot(*orbit[:, 0], ">", color=INK, markersize=6, label="start", clip_on=False)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.set(
        xlim=(grids[0].min() - 0.01 * spans[0], grids[0].max()), ylim=(grids[1].min() - 0.02 * spans[1], grids[1].max())
    )
    _rests(ax, rests)


def phase_line(ax: Axes, name: str, grid: Array, change: Array, rests: Sequence[Rest]) -> None:
    styled(ax).axhline(0, color=INK, linewidth=0.8)
    ax.plot(grid, change, color=colour(0), linewidth=1.6, label="rate of change")
    ax.set(xlabel=literal(name), ylabel=f"{literal(name)}′")
    _rests(ax, [((place[0], 0), stable) for place, stable in rests])


def _rests(ax: Axes, rests: Sequence[Rest]) -> None:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for verdict, name, fill in (
        (True, "stable", colour(2)),
        (False, "unstable", "white"),
        (None, "undecided", "#B7C0C9"),
    ):
        places = [at for at, stable in rests if stable is verdict and left <= at[0] <= right and bottom <= at[1] <= top]
        if places:
            ax.plot(
                *np.transpose(places),
                "o",
                color=fill,
                markeredgecolor=INK,
                markersize=7.5,
                label=name,
                clip_on=False,
                zorder=5,
            )
    legend(ax)
