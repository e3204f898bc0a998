"""The sliders, each with a box for an exact value or a formula."""

from collections.abc import Callable, Mapping
from typing import Any

from bokeh.layouts import column, row
from bokeh.models import Spacer
from bokeh.models.widgets.inputs import AutocompleteInput, TextInput
from bokeh.models.widgets.sliders import Slider

from endemia.model.definition import Formula
from endemia.report.excerpt import some_of
from endemia.report.explorer.feed import Feed
from endemia.report.explorer.markup import Text
from endemia.report.explorer.ranges import Range, range_of
from endemia.report.explorer.subject import Subject

MOST_PARAMETERS, MOST_STATES = 24, 10


class Control:
    def __init__(
        self, feed: Feed, name: str, note: str, value: float, reach: Range, moved: Callable[[str, Formula], None]
    ) -> None:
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
    def __init__(
        self,
        feed: Feed,
        subject: Subject,
        values: Mapping[str, float],
        kept: Mapping[str, Formula],
        moved: Callable[[str, Formula], None],
    ) -> None:
        """Those that are `kept` from before a new reading get a slider, however many there are."""
        self._feed, self._model, self._moved, self._values = feed, subject.model, moved, values
        self.by_name: dict[str, Control] = {}
        sections = {"Parameters": subject.model.parameter_names, "Starting values": subject.model.state_names}
        parts: list[Any] = []
        for (title, names), most in zip(sections.items(), (MOST_PARAMETERS, MOST_STATES), strict=True):
            if names:
                heading, shown = (
                    Text(feed, "heading"),
                    list(dict.fromkeys([*some_of(names, most), *(n for n in kept if n in names)])),
                )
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
        reach = range_of(self._model, name).widened(self._values[name])
        self.by_name[name] = Control(
            self._feed, name, self._model.declared[name].note, self._values[name], reach, self._moved
        )
        return self.by_name[name].layout

    def _asked(self, attr: str, old: str, name: str) -> None:
        if name in self._values and name not in self.by_name:
            self._extra.children = [*self._extra.children, self._added(name)]

    def range(self, name: str) -> Range:
        return self.by_name[name].range if name in self.by_name else range_of(self._model, name)

    def show(self, values: Mapping[str, float], changes: Mapping[str, Formula]) -> None:
        self._values = values
        for name, control in self.by_name.items():
            control.show(values[name], changes.get(name))
