"""The charts of a run: against time, in the phase plane and beside data."""

from collections.abc import Sequence

import numpy as np

from endemia.plots.canvas import COLOURS, INK, colour
from endemia.report.explorer.chart import Chart, marks_of
from endemia.report.explorer.feed import Feed
from endemia.report.explorer.frames import Frame
from endemia.report.explorer.overlay import Pairing
from endemia.report.explorer.subject import MOST_LINES, Subject
from endemia.results import Array


def _time_label(subject: Subject) -> str:
    model = subject.model
    since = f" since {model.start}" if model.date_of(0) else ""
    return f"{model.time_unit or 'time'}{since}"


class TimeCourse(Chart):
    """The infected have a chart of their own: beside the rest they would often be a flat line."""

    def __init__(self, feed: Feed, subject: Subject, of_infected: bool) -> None:
        key = "infected" if of_infected else "others"
        self._title = "Infected states" if of_infected else "Other states"
        super().__init__(feed, key, self._title)
        self._subject, self._of_infected = subject, of_infected
        self._lines = self.source(key, "xs", "ys", "colour")
        self.plot.multi_line("xs", "ys", source=self._lines, line_color="colour", line_width=2)
        self.label(_time_label(subject), "")

    def show(self, frame: Frame, chosen: Sequence[str]) -> None:
        subject, run = self._subject, frame.run
        own = [name for name in subject.sums if (name in subject.infected) == self._of_infected]
        names = [name for name in chosen if name in own]
        shown = names[:MOST_LINES]
        self.heading.say(self._title, dict(zip(shown, COLOURS, strict=False)))
        if isinstance(run, str) or not names:
            self.empty(self._lines)
            absent = "None is chosen." if own else "The model has none."
            self.caption.say(run if isinstance(run, str) else absent)
            return
        levels = [run.states[subject.sums[name]].sum(axis=0) for name in shown]
        self.fill(self._lines, xs=[run.times] * len(shown), ys=levels, colour=list(COLOURS[: len(shown)]))
        covered = {at for name in shown for at in subject.sums[name]}
        hidden = len({at for name in own for at in subject.sums[name]} - covered)
        self.caption.say(f"Not drawn: {hidden} more. A chart holds {MOST_LINES} lines." * bool(hidden))


class PhasePlane(Chart):
    def __init__(self, feed: Feed, subject: Subject) -> None:
        super().__init__(feed, "plane", "Phase plane")
        self._subject = subject
        self._still, self._path = self.source("nullclines", "xs", "ys"), self.source("path", "x", "y")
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
            self.empty(self._still, self._path, self._rests)
            self.caption.say(frame.run if isinstance(frame.run, str) else "A phase plane needs two states.")
            return
        x, y = (frame.run.states[places].sum(axis=0) for places in (across, up))
        self.fill(self._path, x=x, y=y)
        marks = marks_of(frame.equilibria, across, up)
        # One that is far away, as the disease-free state often is, would shrink the run to a dot.
        is_near = np.logical_and(*(_is_near(marks[key], path) for key, path in (("x", x), ("y", y))))
        self.fill(self._rests, **{key: np.asarray(values)[is_near].tolist() for key, values in marks.items()})
        caption = "Equilibria are filled if stable" + ("." if is_near.all() else "; some lie outside this view.")
        if (still := frame.nullclines) and still.plane == plane:
            self.fill(self._still, xs=[line[:, 0] for line in still.lines], ys=[line[:, 1] for line in still.lines])
            caption += " Dashed: nullclines" + ("." if still.is_exact else ", with other states at rest.")
        else:
            self.empty(self._still)
        self.caption.say(caption)


def _is_near(places: Array, path: Array) -> Array:
    reach = 2 * np.ptp(path) + 1e-3 * np.abs(path).max()
    return np.asarray((places >= path.min() - reach) & (places <= path.max() + reach))


class DataChart(Chart):
    def __init__(self, feed: Feed, subject: Subject, at: int) -> None:
        super().__init__(feed, "data", "Data")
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
