"""How changes reach the browser: all of an update in one message, and all words through one escaping template.

Bokeh sends each changed property by itself, and the browser paints between them. That takes longer, and for a moment
shows one frame's R0 beside another's curves.
"""

import itertools
import json
from functools import cache
from typing import Any

import numpy as np
from bokeh.model import Model
from bokeh.models import ColumnDataSource, CustomJS, Spacer
from bokeh.models.dom import HTML

from endemia.report.dynamics import assurance
from endemia.report.findings import attractor_text, is_of_an_operator
from endemia.report.templating import template
from endemia.report.typesetting import symbol
from endemia.results import Array

_APPLY = """
const numbers = cb_obj.data.numbers[0]
const unpack = (key, part) => part?.packed
    ? new Float64Array(numbers.buffer, numbers.byteOffset + 8 * part.packed[0], part.packed[1])
    : part
for (const [id, property, value] of JSON.parse(cb_obj.data.changes[0], unpack).changes)
    cb_obj.document.get_model_by_id(id)?.setv({[property]: value}, {sync: false})
"""


class Feed:
    """What is already on the page changes in the browser only. The `carrier` must be in the document."""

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


@cache
def _parts() -> Any:
    return template(
        "explorer.html",
        symbol=lambda name: symbol(name).html(),
        assurance=assurance,
        attractor=attractor_text,
        is_of_an_operator=is_of_an_operator,
    ).module


class Text:
    """A piece of the page that one of the template's macros fills."""

    def __init__(self, feed: Feed, macro: str, **layout: Any) -> None:
        self._feed, self._macro = feed, getattr(_parts(), macro)
        layout = {"sizing_mode": "stretch_width", "margin": (2, 5)} | layout
        # Not a Div, whose every change lays out all the charts again and takes longer than drawing them.
        self._content = HTML(html="")
        self.div = Spacer(elements=[self._content], css_classes=[macro], stylesheets=[str(_parts().style())], **layout)

    def say(self, *content: Any) -> None:
        self._feed.set(self._content, "html", str(self._macro(*content)).strip())
