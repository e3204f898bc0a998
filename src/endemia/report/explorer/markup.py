"""The page's words. All of them pass through one template that escapes what users wrote."""

from functools import cache
from typing import Any

from bokeh.models import Div
from jinja2 import Environment, PackageLoader, StrictUndefined

from endemia import prose
from endemia.report.findings import attractor_text
from endemia.report.typesetting import symbol


@cache
def _parts() -> Any:
    templates = Environment(loader=PackageLoader("endemia.report"), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {
        "number": prose.number,
        "percent": prose.percent,
        "duration": prose.duration,
        "symbol": lambda name: symbol(name).html(),
        "attractor": attractor_text,
    }
    return templates.get_template("explorer.html").module


class Text:
    """A piece of the page that one of the template's macros fills."""

    def __init__(self, macro: str, **layout: Any) -> None:
        self._macro = getattr(_parts(), macro)
        layout = {"sizing_mode": "stretch_width", "margin": (2, 5)} | layout
        self.div = Div(disable_math=True, css_classes=[macro], stylesheets=[str(_parts().style())], **layout)

    def say(self, *content: Any) -> None:
        self.div.text = str(self._macro(*content)).strip()
