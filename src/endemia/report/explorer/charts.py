"""The explorer's charts and texts, and the feed that updates them. Each shows its part of a frame, or says why not."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.model import Model
from bokeh.models import ColumnDataSource, CustomJS, CustomJSTickFormatter, DataRange1d, PlainText, Spacer
from bokeh.models.annotations.geometry import Span
from bokeh.models.dom import HTML
from bokeh.models.renderers.glyph_renderer import GlyphRenderer
from bokeh.plotting import figure

from endemia.bifurcation.diagram import Diagram
from endemia.diagnostics import Diagnostic
from endemia.plots.age_and_space import magnified
from endemia.plots.canvas import COLOURS, FAINT, INK, colour
from endemia.plots.stability import stretches
from endemia.plots.time_series import beyond_noise
from endemia.prose import listed
from endemia.report.dynamics import assurance
from endemia.report.explorer.frames import Frame
from endemia.report.explorer.subject import MOST_LINES, Pairing, Subject
from endemia.report.findings import attractor_text, is_of_an_operator
from endemia.report.templating import template
from endemia.report.typesetting import symbol
from endemia.results import Array
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.trajectory import axis_label

_DASHES = {True: [], False: [9, 5], None: [2, 4]}
_OF_A_BRANCH = "xs", "ys", "colour", "dash"
_WAITING = "It is run when the sliders rest…"
_LEAST_ERROR = 1e-4  # that is taken for noise in a run on a mesh
_FADED = 0.2  # the opacity of lines that are out of date
_KINDS = {"disease-free": colour(0), "endemic": colour(1), "limit cycle": colour(2)}
# Short enough not to overlap in a narrow chart, with all the digits that tell neighbouring ticks apart.
_TICK = """
const top = Math.max(...ticks.map(Math.abs)), value = Math.abs(tick) < 1e-12 * top ? 0 : Number(tick.toPrecision(12))
if (value == 0) return "0"
if (top < 1e-4 || top >= 1e12) return value.toExponential()
const [size, mark] = top >= 1e6 ? [1e6, "M"] : top >= 1e5 ? [1e3, "k"] : [1, ""]
return Number((value / size).toPrecision(12)) + mark
"""
_APPLY = """
const numbers = cb_obj.data.numbers[0]
const unpack = (key, part) => part?.packed
    ? new Float64Array(numbers.buffer, numbers.byteOffset + 8 * part.packed[0], part.packed[1])
    : part
for (const [id, property, value] of JSON.parse(cb_obj.data.changes[0], unpack).changes)
    cb_obj.document.get_model_by_id(id)?.setv({[property]: value}, {sync: false})
"""
_FILTERS: dict[str, Any] = {"assurance": assurance, "attractor": attractor_text, "is_of_an_operator": is_of_an_operator}
_MACROS: Any = template("explorer.html", symbol=lambda name: symbol(name).html(), **_FILTERS).module


class Feed:
    """All of an update in one message, which changes the page in the browser only. `carrier` must be in the document.

    Bokeh sends each changed property by itself, and the browser paints between them. That takes longer, and for a
    moment shows one frame's R0 beside another's curves.
    """

    def __init__(self) -> None:
        self.carrier = ColumnDataSource({"changes": [], "numbers": []})
        self.carrier.js_on_change("data", CustomJS(code=_APPLY))
        self._count = itertools.count(1)  # so that Bokeh never takes a message for the one before
        self._waiting: dict[tuple[str, str], Any] = {}
        self._last: dict[tuple[str, str], Any] = {}

    def set(self, target: Model, name: str, value: Any) -> None:
        key = target.id, name
        mark = value if not isinstance(value, dict) else object() if any(map(len, value.values())) else "empty"
        if target.document is None:
            setattr(target, name, value)
        elif key not in self._last or self._last[key] != mark:
            self._waiting[key] = value
        self._last[key] = mark

    def send(self) -> None:
        """The arrays go as one, since Bokeh would spend two websocket frames on each."""
        if not self._waiting:
            return
        arrays = [np.zeros(1)]

        def pack(array: Array) -> dict[str, list[int]]:
            arrays.append(array)
            return {"packed": [sum(map(len, arrays[:-1])), len(array)]}

        changes, self._waiting = [[*key, value] for key, value in self._waiting.items()], {}
        text = json.dumps({"count": next(self._count), "changes": changes}, default=pack, allow_nan=False)
        self.carrier.data = {"changes": [text], "numbers": [np.concatenate(arrays, dtype=float)]}


class Text:
    """A piece of the page that one of the template's macros fills. All words come this way, and are escaped."""

    def __init__(self, feed: Feed, macro: str, **layout: Any) -> None:
        self._feed, self._macro = feed, getattr(_MACROS, macro)
        layout = {"sizing_mode": "stretch_width", "margin": (2, 5)} | layout
        # Not a Div, whose every change lays out all the charts again and takes longer than drawing them.
        self._content = HTML(html="")
        self.div = Spacer(elements=[self._content], css_classes=[macro], stylesheets=[str(_MACROS.style())], **layout)

    def say(self, *content: Any) -> None:
        self._feed.set(self._content, "html", str(self._macro(*content)).strip())


class Chart:
    def __init__(self, feed: Feed, subject: Subject, key: str, heading: str) -> None:
        self.feed, self._subject, self._title = feed, subject, heading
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
        parts = self.heading.div, self.plot, self.caption.div
        self.layout = column(*parts, sizing_mode="stretch_width", css_classes=[key])
        self._labels: tuple[str, str] | None = None
        self._corners = self.source(f"corners of {key}", "x", "y")
        self.plot.scatter("x", "y", source=self._corners, alpha=0)

    def hide_noise(self, across: Array, up: Array, error: float | None, is_time: bool = False) -> None:
        """Two points that are not drawn hold the axes open. A run on a mesh at rest would otherwise show its error."""
        if error is not None:
            x = (across[0], across[-1]) if is_time else beyond_noise(across.min(), across.max(), error + _LEAST_ERROR)
            self.fill(self._corners, x=np.array(x), y=np.array(beyond_noise(up.min(), up.max(), error + _LEAST_ERROR)))

    def label(self, across: str, up: str) -> None:
        if self._labels != (across, up):
            self._labels = across, up
            # As plain text: Bokeh would typeset a label that is between dollar signs.
            self.plot.xaxis.axis_label, self.plot.yaxis.axis_label = PlainText(text=across), PlainText(text=up)

    def source(self, name: str, *columns: str) -> ColumnDataSource:
        return ColumnDataSource({key: [] for key in columns}, name=name)

    def equilibria(self, name: str) -> ColumnDataSource:
        source = self.source(name, "x", "y", "fill", "edge")
        self.plot.scatter("x", "y", source=source, size=10, fill_color="fill", line_color="edge", line_width=2)
        return source

    def fade(self, lines: "GlyphRenderer[Any]", is_stale: bool) -> None:
        self.feed.set(lines.glyph, "line_alpha", _FADED if is_stale else 1)

    def fill(self, source: ColumnDataSource, **columns: Any) -> None:
        self.feed.set(source, "data", columns)

    def empty(self, *sources: ColumnDataSource) -> None:
        for source in sources:
            self.fill(source, **{key: [] for key in source.column_names})


def _marks(points: Sequence[Equilibrium], across: Sequence[int] | float, up: Sequence[int]) -> dict[str, Any]:
    """A cycle has one at the start of each of its periods."""
    rows = [(point, np.array(list(state.values()))) for point in points for state in point.cycle or (point.state,)]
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


class Lines(Chart):
    """A line for each of some states, with their key in the heading."""

    def __init__(self, feed: Feed, subject: Subject, key: str, heading: str, across: str) -> None:
        super().__init__(feed, subject, key, heading)
        self._lines = self.source(key, "xs", "ys", "colour")
        self._drawn = self.plot.multi_line("xs", "ys", source=self._lines, line_color="colour", line_width=2)
        self.label(across, "")

    def draw(self, across: Array, curves: Mapping[str, Array]) -> None:
        self.heading.say(self._title, dict(zip(curves, COLOURS, strict=False)))
        self.fill(self._lines, xs=[across] * len(curves), ys=list(curves.values()), colour=list(COLOURS[: len(curves)]))


class TimeCourse(Lines):
    """The infected have a chart of their own: beside the rest they would often be a flat line."""

    def __init__(self, feed: Feed, subject: Subject, of_infected: bool) -> None:
        key, heading = ("infected", "Infected states") if of_infected else ("others", "Other states")
        super().__init__(feed, subject, key, heading, _time_label(subject))
        self._own = [name for name in subject.sums if (name in subject.infected) == of_infected]

    def show(self, frame: Frame, chosen: Sequence[str]) -> None:
        sums, run = self._subject.sums, frame.run
        shown = [name for name in chosen if name in self._own][:MOST_LINES]
        self.fade(self._drawn, run is None)
        if run is None:
            self.caption.say(_WAITING)
        elif isinstance(run, str) or not shown:
            self.draw(np.empty(0), {})
            self.empty(self._corners)
            self.caption.say(run if isinstance(run, str) else "None is chosen." if self._own else "The model has none.")
        else:
            self.draw(run.times, levels := {name: run.states[sums[name]].sum(axis=0) for name in shown})
            self.hide_noise(run.times, np.array(list(levels.values())), run.error, is_time=True)
            hidden = len({at for name in self._own for at in sums[name]} - {at for name in shown for at in sums[name]})
            self.caption.say(f"Not drawn: {hidden} more. A chart holds {MOST_LINES} lines." * bool(hidden))


class ProfileChart(Lines):
    """Over age or space: the steady state with most infection, or else the end of the run."""

    def __init__(self, feed: Feed, subject: Subject) -> None:
        super().__init__(feed, subject, "profile", "Profile", axis_label(subject.model))

    def show(self, frame: Frame, chosen: Sequence[str]) -> None:
        names, sums = self._subject.model.state_names, self._subject.sums
        steady = frame.points[-1].profile if frame.points else None
        profile = steady or frame.final_profile
        self.fade(self._drawn, profile is None)
        if profile is None:
            self.caption.say(frame.run if isinstance(frame.run, str) else "It is found when the sliders rest…")
            return
        places, shown = profile.drawn_places, chosen[:MOST_LINES]
        curves = {name: np.sum([profile.at(names[at], places) for at in sums[name]], axis=0) for name in shown}
        self.draw(places, magnified(curves))
        when = "in the steady state with most infection" if steady else "at the end of the run"
        self.caption.say(f"Densities {when}.")


class PhasePlane(Chart):
    def __init__(self, feed: Feed, subject: Subject) -> None:
        super().__init__(feed, subject, "plane", "Phase plane")
        self._nullclines, self._path = self.source("nullclines", "xs", "ys"), self.source("path", "x", "y")
        still = self.plot.multi_line("xs", "ys", source=self._nullclines, line_color="#8793A0", line_dash="dashed")
        if subject.system.has_steps:
            self._drawn = self.plot.scatter("x", "y", source=self._path, color=INK, size=3)
        else:
            self._drawn = self.plot.line("x", "y", source=self._path, color=INK, line_width=1.5)
        self._equilibria = self.equilibria("equilibria")
        for axis in (self.plot.x_range, self.plot.y_range):  # or the axes would jump when nullclines come and go
            axis.update(renderers=[one for one in self.plot.renderers if one is not still], range_padding=0.08)

    def show(self, frame: Frame, plane: tuple[str, str]) -> None:
        across, up = (self._subject.sums[name] for name in plane)
        self.fade(self._drawn, frame.run is None)
        if frame.run is None:
            self.empty(self._equilibria)
            self.caption.say(_WAITING)
            return
        self.label(*plane)
        if isinstance(frame.run, str) or len(self._subject.sums) < 2:
            self.empty(self._nullclines, self._path, self._equilibria)
            self.caption.say(frame.run if isinstance(frame.run, str) else "A phase plane needs two states.")
            return
        x, y = (frame.run.states[places].sum(axis=0) for places in (across, up))
        self.fill(self._path, x=x, y=y)
        self.hide_noise(x, y, frame.run.error)
        # The run is of totals: not of densities at one place, nor scaled to the population's starting size.
        is_uniform = self._subject.system.homogeneous is not None
        marks = _marks([point for point in frame.points if not (is_uniform or point.growth_rate)], across, up)
        # One that is far away, as the disease-free state often is, would shrink the run to a dot.
        is_near = np.logical_and(*(_is_near(marks[key], path) for key, path in (("x", x), ("y", y))))
        self.fill(self._equilibria, **{key: np.asarray(values)[is_near].tolist() for key, values in marks.items()})
        caption = "Equilibria are filled if stable" + ("." if is_near.all() else "; some lie outside this view.")
        caption = "Totals over all places." if is_uniform else caption
        if (still := frame.nullclines) and still.plane == plane:
            xs, ys = ([line[:, at] for line in still.lines] for at in (0, 1))
            self.fill(self._nullclines, xs=xs, ys=ys)
            caption += " Dashed: nullclines" + ("." if still.is_exact else ", with other states at rest.")
        else:
            self.empty(self._nullclines)
        self.caption.say(caption)


def _is_near(places: Array, path: Array) -> Array:
    reach = 2 * np.ptp(path) + 1e-3 * np.abs(path).max()
    return np.asarray((places >= path.min() - reach) & (places <= path.max() + reach))


class DataChart(Chart):
    def __init__(self, feed: Feed, subject: Subject, at: int) -> None:
        super().__init__(feed, subject, "data", "Data")
        self._at, self._across = at, _time_label(subject)
        self._rows, self._curve = self.source(f"measured {at}", "x", "y"), self.source(f"expected {at}", "x", "y")
        self.plot.scatter("x", "y", source=self._rows, size=6, fill_color="white", line_color=INK)
        self.plot.line("x", "y", source=self._curve, color=colour(1), line_width=2)

    def show(self, data: list[Pairing] | str) -> None:
        if isinstance(data, str):
            self.empty(self._curve)
            self.caption.say(data)
            return
        pairing = data[self._at]
        self.label(self._across, pairing.name)
        self.fill(self._rows, x=pairing.row_times, y=pairing.measured)
        self.fill(self._curve, x=pairing.times, y=pairing.expected)
        self.caption.say("Circles are the data; the line is what the model expects at these values, with no fit.")


class Bifurcation(Chart):
    def __init__(self, feed: Feed, subject: Subject) -> None:
        super().__init__(feed, subject, "bifurcation", "Bifurcation diagram")
        self._up = [subject.model.state_names.index(name) for name in subject.shown]
        self._orbits, self._points = self.source("orbits", "x", "y"), self.source("points", "x", "y")
        self._branches = self.source("branches", *_OF_A_BRANCH)
        self.plot.scatter("x", "y", source=self._orbits, size=2, color="#55616D")
        self._lines = self.plot.multi_line(
            "xs", "ys", source=self._branches, line_color="colour", line_dash="dash", line_width=2
        )
        self.plot.scatter("x", "y", source=self._points, marker="diamond", size=11, fill_color="white", line_color=INK)
        self._here = self.equilibria("here")
        self._line = Span(dimension="height", line_color=INK, line_alpha=0.5)
        self.plot.add_layout(self._line)
        self._name: str | None = None
        self._said: tuple[Diagnostic, ...] = ()  # the warnings that are elsewhere on the page

    def place(self, frame: Frame, name: str) -> None:
        """The marks are the frame's own equilibria, so they are right even while the branches are out of date."""
        if name != self._name:
            self._name = name
            self.empty(self._branches, self._orbits, self._points)
        shown, self._said = self._subject.shown, frame.warnings
        self.label(name, " + ".join(shown) if len(shown) <= 3 else f"sum of {len(shown)} infectious states")
        self.feed.set(self._line, "location", frame.values[name])
        self.fill(self._here, **_marks(frame.points, frame.values[name], self._up))

    def wait(self) -> None:
        self.empty(self._orbits, self._points)
        self.fade(self._lines, True)
        self.caption.say("Following the branches…")

    def show(self, found: Diagram | str) -> None:
        self.fade(self._lines, False)
        if isinstance(found, str):
            self.empty(self._branches, self._orbits, self._points)
            self.caption.say(found)
            return
        lines: list[tuple[Array, Array, Sequence[bool | None], str]]
        lines = [(one.values, one.phases[..., self._up].sum(axis=-1), one.stable, one.kind) for one in found.branches]
        lines += [(one.values, one.envelope, one.stable, "limit cycle") for one in found.cycles]
        rows = [
            (across[part], level, _KINDS[kind], _DASHES[stability])
            for across, levels, stable, kind in lines
            for stability, part in stretches(stable)
            for level in np.ascontiguousarray(levels[part].T)
            if np.isfinite(level).any()
        ]
        self.fill(self._branches, **{key: [row[at] for row in rows] for at, key in enumerate(_OF_A_BRANCH)})
        heights = [sum(point.state[name] for name in found.shown) for point in found.points]
        self.fill(self._points, x=[point.value for point in found.points], y=np.array(heights))
        caption = f"Solid is stable, dashed unstable, dotted undecided. Found: {listed(found.findings, most=6)}."
        if found.orbits:
            self.fill(self._orbits, x=found.orbits.values, y=sum(found.orbits.states[name] for name in found.shown))
            caption += " Dots: where runs end up, once a period."
        own = [warning for warning in found.warnings if warning not in self._said]
        caption = caption if rows or found.orbits else "There is no steady state in this range."
        self.caption.say(" ".join([caption, *own]))
