"""What the charts share. Each shows its part of a frame, or says why it cannot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, CustomJSTickFormatter, DataRange1d, PlainText
from bokeh.plotting import figure

from endemia.analysis.equilibria import Equilibria, Equilibrium
from endemia.plots.canvas import FAINT, colour
from endemia.report.explorer.feed import Feed
from endemia.report.explorer.markup import Text
from endemia.results import Array

KINDS = {"disease-free": colour(0), "endemic": colour(1), "limit cycle": colour(2)}
# Short enough not to overlap in a narrow chart, with all the digits that tell neighbouring ticks apart.
_TICK = """
const top = Math.max(...ticks.map(Math.abs)), value = Math.abs(tick) < 1e-12 * top ? 0 : Number(tick.toPrecision(12))
if (value == 0) return "0"
if (top < 1e-4 || top >= 1e12) return value.toExponential()
const [size, mark] = top >= 1e6 ? [1e6, "M"] : top >= 1e5 ? [1e3, "k"] : [1, ""]
return Number((value / size).toPrecision(12)) + mark
"""


class Chart:
    def __init__(self, feed: Feed, key: str, heading: str) -> None:
        self.feed = feed
        make: Any = figure  # its stubs lack most arguments
        self.plot = make(
            height=250,
            sizing_mode="stretch_width",
            tools="box_zoom,reset,save",
            x_range=DataRange1d(range_padding=0.02),
            min_border_left=70,
            outline_line_color=None,
        )
        for part in (self.plot, self.plot.x_range, self.plot.y_range):
            part.syncable = False  # or the browser would report each new range and size, on every update
        self.plot.toolbar.update(logo=None, autohide=True)
        self.plot.grid.grid_line_color = FAINT
        for axis in self.plot.axis:
            axis.update(axis_label_text_font_style="normal", axis_line_color="#8793A0")
            axis.ticker.update(desired_num_ticks=4, num_minor_ticks=0)
            axis.formatter = CustomJSTickFormatter(code=_TICK)
        self.heading, self.caption = Text(feed, "heading"), Text(feed, "caption")
        self.heading.say(heading)
        self.layout = column(
            self.heading.div, self.plot, self.caption.div, sizing_mode="stretch_width", css_classes=[key]
        )
        self._labels: tuple[str, str] | None = None

    def label(self, across: str, up: str) -> None:
        if self._labels != (across, up):
            self._labels = across, up
            # As plain text: Bokeh would typeset a label that is between dollar signs.
            self.plot.xaxis.axis_label, self.plot.yaxis.axis_label = PlainText(text=across), PlainText(text=up)

    def source(self, name: str, *columns: str) -> ColumnDataSource:
        return ColumnDataSource({key: [] for key in columns}, name=name)

    def rests(self, name: str) -> ColumnDataSource:
        source = self.source(name, "x", "y", "fill", "edge")
        self.plot.scatter("x", "y", source=source, size=10, fill_color="fill", line_color="edge", line_width=2)
        return source

    def fill(self, source: ColumnDataSource, **columns: Any) -> None:
        self.feed.set(source, "data", columns)

    def empty(self, *sources: ColumnDataSource) -> None:
        for source in sources:
            self.fill(source, **{key: [] for key in source.column_names})


def _phases(point: Equilibrium) -> Array:
    """Its states at the start of each of its periods."""
    return np.array([list(state.values()) for state in point.cycle or (point.state,)])


def marks_of(points: Equilibria | str, across: Sequence[int] | float, up: Sequence[int]) -> dict[str, Any]:
    rows = [(point, state) for point in (() if isinstance(points, str) else points) for state in _phases(point)]
    return {
        "x": np.array([state[list(across)].sum() if isinstance(across, Sequence) else across for _, state in rows]),
        "y": np.array([state[list(up)].sum() for _, state in rows]),
        "fill": [{True: KINDS[point.kind], False: "white", None: "#BBBBBB"}[point.stable] for point, _ in rows],
        "edge": [KINDS[point.kind] for point, _ in rows],
    }
