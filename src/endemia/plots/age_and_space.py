"""Curves over age or space: survival, seroprevalence and densities; and contact matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from endemia.plots.canvas import INK, colour, colour_bar, legend, literal, styled
from endemia.plots.time_series import time_course
from endemia.prose import number
from endemia.results import Array

_MOST_NUMBERED, _MOST_TICKS = 8, 20  # groups


def _by_age(ax: Axes, label: str) -> Axes:
    ax.set(xlabel="Age (years)", ylabel=label)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def survival_curves(ax: Axes | None, ages: Array, survival: Array, stable: Array | None, mean: float) -> Axes:
    ax = styled(ax)
    ax.plot(ages, survival, color=colour(0), linewidth=1.8, label="Survival")
    if stable is not None:
        ax.plot(ages, stable, color=colour(1), linewidth=1.8, label="Stable population")
    ax.axvline(mean, color=INK, linewidth=0.8, linestyle="--", label=f"Life expectancy, {number(mean, 3)}")
    return _by_age(ax, "Relative to newborns")


def stacked_by_age(ax: Axes | None, ages: Array, series: Mapping[str, Array]) -> Axes:
    ax = styled(ax)
    colours = [colour(at) for at in range(len(series))]
    ax.stackplot(ages, *series.values(), labels=list(series), colors=colours, alpha=0.85)
    return _by_age(ax, "People per year of age")


def contact_map(ax: Axes | None, labels: Sequence[str], matrix: Array) -> Axes:
    """Laid out as the matrix is written, with the first row on top."""
    ax = styled(ax)
    ax.grid(False)
    cells = ax.imshow(matrix, cmap="Blues", vmin=0)
    ticks = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    names = [literal(labels[at]) for at in ticks]
    ax.set_xticks(ticks, names, rotation=90 if sum(map(len, names)) > 36 else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel="People met", ylabel="Person reporting")
    if len(labels) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if value > 0.6 * matrix.max() else INK
            ax.text(column, row, number(value, 3), ha="center", va="center", fontsize=8, color=ink)
    colour_bar(ax, cells, "Contacts of one person")
    return ax


def seroprevalence(ax: Axes | None, curve: tuple[Array, Array], bands: Array, shares: Array) -> Axes:
    """`bands` holds the rows' youngest, mean and oldest ages; `shares` their lower limits, values and upper limits."""
    ax = styled(ax)
    errors = np.abs(np.diff(shares, axis=0)), np.abs(np.diff(bands, axis=0))
    style: dict[str, Any] = {"markersize": 4, "color": colour(0), "ecolor": colour(5), "elinewidth": 0.8}
    ax.errorbar(bands[1], shares[1], *errors, "o", label="Survey, with 95% intervals", **style)
    ax.plot(*curve, color=colour(1), linewidth=1.8, label="Fitted", zorder=3)
    ax.set_ylim(top=1.03)
    return _by_age(ax, "Share testing positive")


def force_of_infection(
    ax: Axes | None, curve: tuple[Array, Array], ages: Array, limits: Array, is_stepped: bool
) -> Axes:
    """`limits` has a row for each of `ages`. Those of a stepped force hold until the next age."""
    ax = styled(ax)
    finite = limits[np.isfinite(limits)]
    top = 1.08 * min(max(finite.max(initial=0), curve[1].max()), 3 * curve[1].max())
    low, high = np.minimum(limits, top).T
    if is_stepped:
        edges = np.append(ages, curve[0][-1])
        ax.stairs(high, edges, baseline=low, fill=True, color=colour(1), alpha=0.2, label="95% interval")
    else:
        ax.vlines(ages, low, high, color=colour(1), alpha=0.4, linewidth=4, label="95% intervals")
    ax.plot(*curve, color=colour(1), linewidth=1.8, label="Fitted")
    _by_age(ax, "Force of infection (per year)").set_ylim(min(0, 1.08 * curve[1].min(), low.min()), top)
    return ax


def magnified(curves: Mapping[str, Array]) -> dict[str, Array]:
    """Curves that would not show beside the others are magnified by a power of ten, which their labels give."""
    tallest, shown = max((float(abs(values).max()) for values in curves.values()), default=0), {}
    for name, values in curves.items():
        factor = 1
        while 1e-9 * tallest < factor * abs(values).max() < tallest / 12:
            factor *= 10
        shown[name if factor == 1 else f"{name} \N{MULTIPLICATION SIGN} {factor:,}"] = factor * values
    return shown


def density_curves(ax: Axes | None, places: Array, curves: Mapping[str, Array], label: str) -> Axes:
    ax = time_course(ax, places, magnified(curves), None)
    ax.set_xlabel(literal(label))
    return ax


def density_map(ax: Axes | None, times: Array, places: Array, values: Array, labels: tuple[str, str, str]) -> Axes:
    """`values` is times by places. The labels are those of the time, the place and the values."""
    ax = styled(ax)
    ax.grid(False)
    cells = ax.pcolormesh(times, places, values.T, cmap="Blues", vmin=0, rasterized=True)
    ax.set(xlabel=labels[0], ylabel=literal(labels[1]))
    colour_bar(ax, cells, labels[2])
    return ax
