"""Quantities against age or place, and against both that and time."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from endemia.plots.canvas import INK, colour, legend, literal, styled
from endemia.plots.curves import time_course
from endemia.results import Array


def density_curves(ax: Axes | None, places: Array, curves: Mapping[str, Array], label: str) -> Axes:
    """Curves that would not show beside the others are magnified by a power of ten, which their labels give."""
    tallest, shown = max(float(abs(values).max()) for values in curves.values()), {}
    for name, values in curves.items():
        factor = 1
        while 1e-9 * tallest < factor * abs(values).max() < tallest / 12:
            factor *= 10
        shown[name if factor == 1 else f"{name} \N{MULTIPLICATION SIGN} {factor:,}"] = factor * values
    ax = time_course(ax, places, shown, None)
    ax.set_xlabel(literal(label))
    return ax


def density_map(ax: Axes | None, times: Array, places: Array, values: Array, labels: tuple[str, str, str]) -> Axes:
    """`values` is times by places. The labels are those of the time, the place and the values."""
    ax = styled(ax)
    ax.grid(False)
    cells = ax.pcolormesh(times, places, values.T, cmap="Blues", vmin=0, rasterized=True)
    ax.set(xlabel=labels[0], ylabel=literal(labels[1]))
    ax.figure.colorbar(cells, ax=ax, label=literal(labels[2])).ax.tick_params(labelsize=9, colors=INK)
    return ax


def totals_bars(ax: Axes | None, totals: Mapping[str, float]) -> Axes:
    ax = styled(ax)
    ax.barh([literal(name) for name in totals], list(totals.values()), color=colour(0))
    ax.invert_yaxis()
    return ax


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
