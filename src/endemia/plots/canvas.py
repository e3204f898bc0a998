"""The look that all figures share, and figures as files."""

import io
from functools import partial
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from endemia.errors import InputError
from endemia.files import write_atomically

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
INK, FAINT = "#22303C", "#E4E8EC"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook does not know how to show a plain figure until pyplot has been used."""
        return image(self, "png", dpi=100)


def figure(width: float = 7.2, height: float = 3.3) -> Figure:
    """Not through pyplot, so it needs no screen and leaves a user's own figures alone."""
    return _Figure((width, height), layout="constrained")


def styled(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7.2, 3.6), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color("#8793A0")
    ax.tick_params(labelsize=9, colors=INK, length=3)
    ax.grid(color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(color=INK, fontsize=10)
        if axis.get_scale() == "linear":
            axis.set_major_formatter(partial(_tick, axis))
    return ax


def _tick(axis: Axis, value: float, _: object) -> str:
    """In full, with no offset or factor to overlook, and with the digits that tell neighbours apart."""
    low, high = axis.get_view_interval()
    if abs(value) < 1e-9 * abs(high - low):
        return "0"
    return f"{value:,.12g}" if abs(value) >= 1e4 else f"{value:.12g}"


def colour(at: int) -> str:
    return COLOURS[at % len(COLOURS)]


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics or, with a leading underscore, as a hidden label."""
    return ("\u200a" if text.startswith("_") else "") + text.replace("$", r"\$")


def legend(ax: Axes) -> None:
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=0)
    ax.legend(
        frameon=False,
        fontsize=9,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, min(6, 85 // (longest + 7))),
        borderaxespad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
    )


def colour_bar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(colours, ax=ax, pad=0.02)
    bar.set_label(literal(label), color=INK, fontsize=10)
    bar.ax.tick_params(labelsize=9, colors=INK, length=3)
    bar.ax.spines[:].set_visible(False)


def time_label(unit: str | None) -> str:
    return f"Time ({unit})" if unit else "Time"


def image(drawing: Figure, kind: str, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "endemia", "svg.fonttype": "path"}):
        drawing.savefig(buffer, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def save(drawing: Figure, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(
            "E012", f"cannot tell what kind of picture {path} should be", "End its name in .png, .svg or .pdf."
        )
    write_atomically(path, image(drawing, kind))
