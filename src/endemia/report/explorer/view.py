"""Where everything is on the page, for one reading of the model."""

from collections.abc import Callable, Mapping
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import GridBox
from bokeh.models.widgets.groups import CheckboxGroup
from bokeh.models.widgets.inputs import Select, TextInput

from endemia.model.definition import Formula
from endemia.report.explorer.branch_chart import Bifurcation
from endemia.report.explorer.chart import Chart
from endemia.report.explorer.controls import Controls
from endemia.report.explorer.feed import Feed
from endemia.report.explorer.frames import Frame
from endemia.report.explorer.markup import Text
from endemia.report.explorer.run_charts import DataChart, PhasePlane, TimeCourse
from endemia.report.explorer.subject import Subject

_MOST_SERIES = 6
_WRAPPING = ".bk-input-group.bk-inline { flex-wrap: wrap; gap: 2px 8px; max-height: 90px; overflow: auto; }"


class View:
    def __init__(
        self,
        feed: Feed,
        subject: Subject,
        frame: Frame,
        changes: Mapping[str, Formula],
        moved: Callable[[str, Formula], None],
        ended: Callable[[str], None],
    ) -> None:
        self._feed, self._subject, self._frame = feed, subject, frame
        self.controls = Controls(feed, subject, frame.values, changes, moved)
        names: list[Any] = list(subject.sums)
        self._until = TextInput(title="Run until", value=f"{frame.until:.10g}", width=110, css_classes=["until"])
        self._until.on_change("value", lambda attr, old, new: ended(new))
        # Not a MultiChoice, which reads its labels as HTML.
        self._drawn = CheckboxGroup(labels=names, active=[*map(names.index, subject.drawn)], inline=True)
        self._drawn.update(sizing_mode="stretch_width", align="end", stylesheets=[_WRAPPING])
        self._drawn.on_change("active", self._chosen)
        self._plane = [
            Select(title=title, options=[*names], value=name, width=130)
            for title, name in zip(("Phase plane, across", "Phase plane, up"), subject.plane, strict=True)
        ]
        for chooser in self._plane:
            chooser.on_change("value", self._chosen)
        self._numbers, self._equilibria, self._warnings = (
            Text(feed, "numbers"),
            Text(feed, "equilibria"),
            Text(feed, "warnings"),
        )
        self._courses = [TimeCourse(feed, subject, side) for side in (True, False)]
        self._phase, self.bifurcation = PhasePlane(feed, subject), Bifurcation(feed, subject)
        count = len(subject.overlay.observations) if subject.overlay else 0
        self._data = [DataChart(feed, subject, at) for at in range(min(count, _MOST_SERIES))]
        if count > _MOST_SERIES:
            self._data[0].heading.say(f"Data ({_MOST_SERIES} of {count} series)")
        charts: list[Chart] = [*self._data, *self._courses, self._phase, self.bifurcation]
        across = 2 if len(charts) <= 4 else 3
        cells: list[Any] = [(chart.layout, *divmod(at, across)) for at, chart in enumerate(charts)]
        widths: Any = ["minmax(0, 1fr)"] * across
        results = column(
            self._numbers.div,
            GridBox(children=cells, cols=widths, sizing_mode="stretch_width"),
            self._equilibria.div,
            self._warnings.div,
            row(self._until, *self._plane, self._drawn, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        )
        # The sliders scroll by themselves, so that the last of them can be moved with the charts in sight.
        self.controls.layout.styles = {"overflow": "hidden auto", "max-height": "calc(100vh - 100px)", "flex": "none"}
        self.controls.layout.width = 325
        self.layout = row(self.controls.layout, results, sizing_mode="stretch_width")

    def _chosen(self, attr: str, old: Any, new: Any) -> None:
        self.show(self._frame)
        self._feed.send()

    def show(self, frame: Frame) -> None:
        self._frame, chosen = frame, [self._drawn.labels[at] for at in sorted(self._drawn.active)]
        self._numbers.say(frame)
        self._equilibria.say(frame, {name: self._subject.sums[name] for name in chosen})
        self._warnings.say(frame.warnings)
        for course in self._courses:
            course.show(frame, chosen)
        self._phase.show(frame, (self._plane[0].value, self._plane[1].value))
        for chart in self._data:
            chart.show(frame.data)
