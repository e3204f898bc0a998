"""The page's words. All of them pass through one template that escapes what users wrote."""

from functools import cache
from typing import Any

from bokeh.models import Spacer
from bokeh.models.dom import HTML

from endemia.report.explorer.feed import Feed
from endemia.report.findings import attractor_text
from endemia.report.templating import template
from endemia.report.typesetting import symbol


@cache
def _parts() -> Any:
    return template("explorer.html", symbol=lambda name: symbol(name).html(), attractor=attractor_text).module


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
