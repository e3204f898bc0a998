"""The layout of the explorer: sliders, each with a box for an exact value or a formula, and the charts."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from bokeh.layouts import column, row
from bokeh.models import GridBox, Spacer
from bokeh.models.widgets.groups import CheckboxGroup
from bokeh.models.widgets.inputs import AutocompleteInput, Select, TextInput
from bokeh.models.widgets.sliders import Slider

from endemia.ir.expression import names_in
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.system import system_of
from endemia.report.equations import some_of
from endemia.report.explorer.charts import (
    Bifurcation,
    Chart,
    DataChart,
    Feed,
    PhasePlane,
    ProfileChart,
    Text,
    TimeCourse,
)
from endemia.report.explorer.frames import Frame
from endemia.report.explorer.subject import Subject

Changes: TypeAlias = Mapping[str, Formula]
Moved: TypeAlias = Callable[[str, Formula], None]  # is told the name and its new value

_MOST_PARAMETERS, _MOST_STATES = 24, 10
_LEAST_STEPS = 200  # of a slider
_MOST_SERIES = 6
_WRAPPING = ".bk-input-group.bk-inline { flex-wrap: wrap; gap: 2px 8px; max-height: 90px; overflow: auto; }"


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    step: float

    def widened(self, value: float) -> "Range":
        if self.low <= value <= self.high:
            return self
        return _stepped(min(self.low, 1.5 * value, value), max(self.high, 1.5 * value, value), self.step == 1)


def range_of(model: Model, name: str) -> Range:
    """Its declared bounds, or else from nothing to about three times its value."""
    system = system_of(model.at_a_point)
    value, (low, high) = system.start_values[name], system.bounds(name)
    if any(used.name == name for flow in model.flows if flow.shape is not None for used in names_in(flow.shape)):
        return Range(max(1, math.ceil(low)), math.floor(min(high, max(10, 3 * value))), 1)
    reach = float(f"{3 * abs(value):.2g}") or 1.0
    if name in model.state_names:
        # Up to everybody, where that is not far: a share of the population above 1 would mean nothing.
        reach = min(reach, system.size) if 0 < value < system.size else reach if value else system.size / 10
    low = low if math.isfinite(low) else min(-reach, high - reach)
    high = high if math.isfinite(high) else max(reach, low + reach)
    return _stepped(min(low, value), max(high, value, low + 1e-12), False)


def _stepped(low: float, high: float, is_whole: bool) -> Range:
    step = 10.0 ** math.floor(math.log10((high - low) / _LEAST_STEPS))
    return Range(low, high, max(step, 1) if is_whole else step)


class Control:
    def __init__(self, feed: Feed, name: str, note: str, value: float, reach: Range, moved: Moved) -> None:
        self.range, self._name, self._moved, self._is_quiet = reach, name, moved, False
        self._shown: tuple[float, Formula | None] | None = None
        self._slider = Slider(
            start=reach.low, end=reach.high, step=reach.step, value=value, show_value=False, name=f"slider {name}"
        )
        self._slider.update(sizing_mode="stretch_width", margin=(6, 12, 0, 10), bar_color="#0b5d91", min_width=100)
        self._box = TextInput(value=f"{value:.6g}", placeholder=name, width=92, margin=0)
        label = Text(feed, "label", margin=(4, 5, 0, 5))
        label.say(name, note)
        self.layout = column(label.div, row(self._slider, self._box, sizing_mode="stretch_width"), width=300)
        self._slider.on_change("value", self._changed)
        self._box.on_change("value", self._changed)

    def _changed(self, attr: str, old: Any, new: Any) -> None:
        if not self._is_quiet:
            self._shown = None
            # Twelve digits drop the rounding error of the slider's steps.
            self._moved(self._name, new.strip() if isinstance(new, str) else float(f"{new:.12g}"))

    def show(self, value: float, given: Formula | None) -> None:
        """A slider that gave the value is left alone: the hand may have moved on."""
        if self._shown == (value, given):
            return
        self._shown, self._is_quiet = (value, given), True
        self._box.value = given if isinstance(given, str) else f"{value:.6g}"
        if not isinstance(given, float) or self.range.widened(value) != self.range:
            self.range = reach = self.range.widened(value)
            self._slider.update(start=reach.low, end=reach.high, step=reach.step, value=value)
        self._is_quiet = False


class Controls:
    def __init__(self, feed: Feed, subject: Subject, values: Mapping[str, float], kept: Changes, moved: Moved) -> None:
        """Those that are `kept` from before a new reading get a slider, however many there are."""
        self._feed, self._model, self._moved, self._values = feed, subject.model, moved, values
        self.by_name: dict[str, Control] = {}
        amounts = [name for name in subject.model.state_names if name in values]  # a density is not one number
        sections = {"Parameters": subject.model.parameter_names, "Starting values": amounts}
        parts: list[Any] = []
        for (title, names), most in zip(sections.items(), (_MOST_PARAMETERS, _MOST_STATES), strict=True):
            if names:
                shown = list(dict.fromkeys([*some_of(names, most), *(name for name in kept if name in names)]))
                heading = Text(feed, "heading")
                heading.say(title + f" ({len(shown)} of {len(names):,})" * (len(shown) < len(names)))
                parts += [heading.div, *(self._added(name) for name in shown)]
        self._extra = column(Spacer())
        if others := [name for name in values if name not in self.by_name]:
            finder = AutocompleteInput(title="Add a slider", placeholder="Type a name", completions=others, width=290)
            finder.update(min_characters=1, max_completions=12)
            finder.on_change("value", self._asked)
            parts = [finder, self._extra, *parts]
        self.layout = column(*parts)

    def _added(self, name: str) -> Any:
        value, note = self._values[name], self._model.declared[name].note
        reach = range_of(self._model, name).widened(value)
        self.by_name[name] = Control(self._feed, name, note, value, reach, self._moved)
        return self.by_name[name].layout

    def _asked(self, attr: str, old: str, name: str) -> None:
        if name in self._values and name not in self.by_name:
            self._extra.children = [*self._extra.children, self._added(name)]

    def range(self, name: str) -> Range:
        return self.by_name[name].range if name in self.by_name else range_of(self._model, name)

    def show(self, values: Mapping[str, float], changes: Changes) -> None:
        self._values = values
        for name, control in self.by_name.items():
            control.show(values[name], changes.get(name))


class View:
    def __init__(
        self, feed: Feed, subject: Subject, frame: Frame, changes: Changes, moved: Moved, ended: Callable[[str], None]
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
        self._texts = {macro: Text(feed, macro) for macro in ("numbers", "equilibria", "warnings")}
        self._courses: list[ProfileChart | TimeCourse] = [TimeCourse(feed, subject, side) for side in (True, False)]
        if subject.system.has_profiles:
            self._courses.insert(0, ProfileChart(feed, subject))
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
            self._texts["numbers"].div,
            GridBox(children=cells, cols=widths, sizing_mode="stretch_width"),
            self._texts["equilibria"].div,
            self._texts["warnings"].div,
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
        self._texts["numbers"].say(frame)
        columns = {name: self._subject.sums[name] for name in chosen}
        self._texts["equilibria"].say(frame, columns, bool(self._subject.system.homogeneous))
        self._texts["warnings"].say(frame.warnings)
        for course in self._courses:
            course.show(frame, chosen)
        self._phase.show(frame, (self._plane[0].value, self._plane[1].value))
        for chart in self._data:
            chart.show(frame.data)
