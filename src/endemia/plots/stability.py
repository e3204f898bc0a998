"""Stability: phase portraits, eigenvalues, the trace-determinant plane and the Routh-Hurwitz conditions."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from endemia.plots.canvas import INK, colour, legend, literal, styled
from endemia.results import Array

Mark: TypeAlias = tuple[Sequence[float], bool | None]  # an equilibrium's place, and whether it is stable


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
    for at, (name, derivative) in enumerate(zip(names, derivatives, strict=True)):
        if (derivative > 0).any() and (derivative < 0).any():
            ax.contour(*grids, derivative, [0], colors=colour(at), linewidths=1.5, linestyles="--")
            ax.plot([], [], "--", color=colour(at), label=f"{literal(name)}′ = 0")
    ax.plot(*orbit, color=INK, linewidth=1.1, label="this run")
    ax.plot(*orbit[:, 0], ">", color=INK, markersize=6, label="start", clip_on=False)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.set(
        xlim=(grids[0].min() - 0.01 * spans[0], grids[0].max()), ylim=(grids[1].min() - 0.02 * spans[1], grids[1].max())
    )
    _equilibria(ax, equilibria)


def phase_line(ax: Axes, name: str, grid: Array, derivative: Array, equilibria: Sequence[Mark]) -> None:
    styled(ax).axhline(0, color=INK, linewidth=0.8)
    ax.plot(grid, derivative, color=colour(0), linewidth=1.6, label="rate of change")
    ax.set(xlabel=literal(name), ylabel=f"{literal(name)}′")
    _equilibria(ax, [((place[0], 0), stable) for place, stable in equilibria])


def _equilibria(ax: Axes, equilibria: Sequence[Mark]) -> None:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for stability, name, fill in (
        (True, "stable", colour(2)),
        (False, "unstable", "white"),
        (None, "undecided", "#B7C0C9"),
    ):
        places = [
            at for at, stable in equilibria if stable is stability and left <= at[0] <= right and bottom <= at[1] <= top
        ]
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
