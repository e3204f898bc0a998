"""Pictures of elasticities and of stability."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from endemia.plots.canvas import INK, colour, legend, literal, styled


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
