"""The page's charts. Each takes a frame, and shows it or says why it cannot."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import BasicTickFormatter, ColumnDataSource, DataRange1d, Legend, LegendItem, PlainText, Span
from bokeh.plotting import figure

from endemia.analysis.equilibria import Equilibria, Equilibrium
from endemia.bifurcation.diagram import Diagram
from endemia.plots.canvas import COLOURS, FAINT, INK, colour
from endemia.prose import listed
from endemia.report.explorer.frames import Frame
from endemia.report.explorer.markup import Text
from endemia.report.explorer.overlay import Pairing
from endemia.report.explorer.subject import MOST_LINES, Subject
from endemia.results import Array

_DASHES = {True: "solid", False: "dashed", None: "dotted"}
_KINDS = {"disease-free": colour(0), "endemic": colour(1), "limit cycle": colour(2)}


class Chart:
    def __init__(self, key: str, heading: str) -> None:
        self.plot: Any = figure(
            height=250,
            sizing_mode="stretch_width",
            tools="box_zoom,reset,save",
            x_range=DataRange1d(range_padding=0.02),
            min_border_left=70,
            outline_line_color=None,
        )
        self.plot.toolbar.update(logo=None, autohide=True)
        self.plot.grid.grid_line_color = FAINT
        for axis in self.plot.axis:
            axis.update(axis_label_text_font_style="normal", minor_tick_line_color=None, axis_line_color="#8793A0")
            axis.formatter = BasicTickFormatter(power_limit_high=9, power_limit_low=-5, precision=2)
        self.heading, self.caption = Text("heading"), Text("caption")
        self.heading.say(heading)
        self.layout = column(
            self.heading.div, self.plot, self.caption.div, sizing_mode="stretch_width", css_classes=[key]
        )
        self._labels: tuple[str, str] | None = None

    def label(self, across: str, up: str) -> None:
        if self._labels != (across, up):
            self._labels = across, up
            # As plain text: Bokeh would typeset a label that is between dollar signs.
            self.plot.xaxis.axis_label, self.plot.yaxis.axis_label = PlainText(across), PlainText(up)

    def source(self, name: str, *columns: str) -> ColumnDataSource:
        return ColumnDataSource({key: [] for key in columns}, name=name)

    def rests(self, name: str) -> ColumnDataSource:
        source = self.source(name, "x", "y", "fill", "edge")
        self.plot.scatter("x", "y", source=source, size=10, fill_color="fill", line_color="edge", line_width=2)
        return source


def _empty(*sources: ColumnDataSource) -> None:
    for source in sources:
        if any(len(values) for values in source.data.values()):
            source.data = {key: [] for key in source.data}


def _phases(point: Equilibrium) -> Array:
    """Its states at the start of each of its periods."""
    return np.array([list(state.values()) for state in point.cycle or (point.state,)])


def _marks(points: Equilibria | str, across: Sequence[int] | float, up: Sequence[int]) -> dict[str, Any]:
    rows = [(point, state) for point in (() if isinstance(points, str) else points) for state in _phases(point)]
    return {
        "x": np.array([state[list(across)].sum() if isinstance(across, Sequence) else across for _, state in rows]),
        "y": np.array([state[list(up)].sum() for _, state in rows]),
        "fill": [{True: _KINDS[point.kind], False: "white", None: "#BBBBBB"}[point.stable] for point, _ in rows],
        "edge": [_KINDS[point.kind] for point, _ in rows],
    }


def _time_label(subject: Subject) -> str:
    model = subject.model
    since = f" since {model.start}" if model.date_of(0) else ""
    return f"{model.time_unit or 'time'}{since}"


class TimeCourse(Chart):
    """The infected have a chart of their own: beside the rest they would often be a flat line."""

    def __init__(self, subject: Subject, of_infected: bool) -> None:
        key = "infected" if of_infected else "others"
        super().__init__(key, "Infected states" if of_infected else "Other states")
        self._subject, self._of_infected = subject, of_infected
        self._lines = self.source(key, "xs", "ys", "colour", "name")
        drawn = self.plot.multi_line("xs", "ys", source=self._lines, line_color="colour", line_width=2)
        legend = Legend(items=[LegendItem(label={"field": "name"}, renderers=[drawn])], orientation="horizontal")
        legend.update(
            border_line_color=None, padding=0, margin=2, label_text_font_size="12px", location="left", ncols=4
        )
        self.plot.add_layout(legend, "above")
        self.label(_time_label(subject), "")

    def show(self, frame: Frame, chosen: Sequence[str]) -> None:
        subject, run = self._subject, frame.run
        own = [name for name in subject.sums if (name in subject.infected) == self._of_infected]
        names = [name for name in chosen if name in own]
        if isinstance(run, str) or not names:
            _empty(self._lines)
            absent = "None is chosen." if own else "The model has none."
            self.caption.say(run if isinstance(run, str) else absent)
            return
        shown, times = names[:MOST_LINES], run.times
        self._lines.data = {
            "xs": [times] * len(shown),
            "ys": [run.states[subject.sums[name]].sum(axis=0) for name in shown],
            "colour": list(COLOURS[: len(shown)]),
            "name": shown,
        }
        covered = {at for name in shown for at in subject.sums[name]}
        hidden = len({at for name in own for at in subject.sums[name]} - covered)
        self.caption.say(f"Not drawn: {hidden} more. A chart holds {MOST_LINES} lines." * bool(hidden))


class PhasePlane(Chart):
    def __init__(self, subject: Subject) -> None:
        super().__init__("plane", "Phase plane")
        self._subject, self._still, self._path = (
            subject,
            self.source("nullclines", "xs", "ys"),
            self.source("path", "x", "y"),
        )
        still = self.plot.multi_line("xs", "ys", source=self._still, line_color="#8793A0", line_dash="dashed")
        if subject.model.is_discrete:
            self.plot.scatter("x", "y", source=self._path, color=INK, size=3)
        else:
            self.plot.line("x", "y", source=self._path, color=INK, line_width=1.5)
        self._rests = self.rests("rests")
        for axis in (self.plot.x_range, self.plot.y_range):  # or the axes would jump when nullclines come and go
            axis.update(renderers=[one for one in self.plot.renderers if one is not still], range_padding=0.08)

    def show(self, frame: Frame, plane: tuple[str, str]) -> None:
        across, up = (self._subject.sums[name] for name in plane)
        self.label(*plane)
        if isinstance(frame.run, str) or len(self._subject.sums) < 2:
            _empty(self._still, self._path, self._rests)
            self.caption.say(frame.run if isinstance(frame.run, str) else "A phase plane needs two states.")
            return
        x, y = (frame.run.states[places].sum(axis=0) for places in (across, up))
        self._path.data = {"x": x, "y": y}
        marks = _marks(frame.equilibria, across, up)
        # One that is far away, as the disease-free state often is, would shrink the run to a dot.
        is_near = np.logical_and(*(_is_near(marks[key], path) for key, path in (("x", x), ("y", y))))
        self._rests.data = {key: np.asarray(values)[is_near].tolist() for key, values in marks.items()}
        caption = "Equilibria are filled if stable" + ("." if is_near.all() else "; some lie outside this view.")
        if (still := frame.nullclines) and still.plane == plane:
            self._still.data = {"xs": [line[:, 0] for line in still.lines], "ys": [line[:, 1] for line in still.lines]}
            caption += " Dashed: nullclines" + ("." if still.is_exact else ", with other states at rest.")
        else:
            _empty(self._still)
        self.caption.say(caption)


def _is_near(places: Array, path: Array) -> Array:
    reach = 2 * np.ptp(path) + 1e-3 * np.abs(path).max()
    return np.asarray((places >= path.min() - reach) & (places <= path.max() + reach))


class DataChart(Chart):
    def __init__(self, subject: Subject, at: int) -> None:
        super().__init__("data", "Data")
        self._at, self._across = at, _time_label(subject)
        self._rows, self._curve = self.source(f"measured {at}", "x", "y"), self.source(f"expected {at}", "x", "y")
        self.plot.scatter("x", "y", source=self._rows, size=6, fill_color="white", line_color=INK)
        self.plot.line("x", "y", source=self._curve, color=colour(1), line_width=2)

    def show(self, data: list[Pairing] | str) -> None:
        if isinstance(data, str):
            _empty(self._curve)
            self.caption.say(data)
            return
        pairing = data[self._at]
        self.label(self._across, pairing.name)
        if not len(self._rows.data["x"]):
            self._rows.data = {"x": pairing.row_times, "y": pairing.measured}
        self._curve.data = {"x": pairing.times, "y": pairing.expected}
        self.caption.say("Circles are the data; the line is what the model expects at these values, with no fit.")


class Bifurcation(Chart):
    def __init__(self, subject: Subject) -> None:
        super().__init__("bifurcation", "Bifurcation diagram")
        self._subject = subject
        self._up = [subject.model.state_names.index(name) for name in subject.shown]
        self._orbits, self._points = self.source("orbits", "x", "y"), self.source("points", "x", "y")
        self._branches = self.source("branches", "xs", "ys", "colour", "dash")
        self.plot.scatter("x", "y", source=self._orbits, size=2, color="#55616D")
        self._lines = self.plot.multi_line(
            "xs", "ys", source=self._branches, line_color="colour", line_dash="dash", line_width=2
        )
        self.plot.scatter("x", "y", source=self._points, marker="diamond", size=11, fill_color="white", line_color=INK)
        self._here = self.rests("here")
        self._line = Span(dimension="height", line_color=INK, line_alpha=0.5)
        self.plot.add_layout(self._line)
        self._name: str | None = None
        self._said: tuple[str, ...] = ()  # the warnings that are elsewhere on the page

    def place(self, frame: Frame, name: str) -> None:
        """The marks are the frame's own equilibria, so they are right even while the branches are out of date."""
        if name != self._name:
            self._name = name
            _empty(self._branches, self._orbits, self._points)
        shown, self._said = self._subject.shown, frame.warnings
        self.label(name, " + ".join(shown) if len(shown) <= 3 else f"sum of {len(shown)} infectious states")
        self._line.location = frame.values[name]
        self._here.data = _marks(frame.equilibria, frame.values[name], self._up)

    def wait(self) -> None:
        _empty(self._orbits, self._points)
        self._lines.glyph.line_alpha = 0.2
        self.caption.say("Following the branches…")

    def show(self, found: Diagram | str) -> None:
        self._lines.glyph.line_alpha = 1
        if isinstance(found, str):
            _empty(self._branches, self._orbits, self._points)
            self.caption.say(found)
            return
        lines = [(one.values, one.phases[..., self._up].sum(axis=-1), one.stable, one.kind) for one in found.branches]
        rows = [
            (across[part], level, _KINDS[kind], _DASHES[verdict])
            for across, levels, stable, kind in [
                *lines,
                *((c.values, c.envelope, c.stable, "limit cycle") for c in found.cycles),
            ]
            for verdict, part in _stretches(stable)
            for level in np.ascontiguousarray(levels[part].T)
        ]
        self._branches.data = {key: [row[at] for row in rows] for at, key in enumerate(("xs", "ys", "colour", "dash"))}
        heights = [sum(point.state[name] for name in found.shown) for point in found.points]
        self._points.data = {"x": [point.value for point in found.points], "y": heights}
        caption = f"Solid is stable, dashed unstable. Found: {listed(found.findings, most=6)}."
        if found.orbits:
            self._orbits.data = {"x": found.orbits.values, "y": sum(found.orbits.states[name] for name in found.shown)}
            caption += " Dots: where runs end up, once a period."
        own = [warning for warning in found.warnings if warning not in self._said]
        self.caption.say(
            " ".join([caption if rows or found.orbits else "There is no steady state in this range.", *own])
        )


def _stretches(stable: Sequence[bool | None]) -> list[tuple[bool | None, slice]]:
    """A point of bifurcation has no verdict, so a step beside one takes that of its other end."""
    steps = [stable[at + 1] if stable[at] is None else stable[at] for at in range(len(stable) - 1)]
    runs = [(verdict, list(group)) for verdict, group in groupby(range(len(steps)), steps.__getitem__)]
    return [(verdict, slice(places[0], places[-1] + 2)) for verdict, places in runs]
