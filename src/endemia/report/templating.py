"""What all the pages are rendered with."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from endemia import prose
from endemia.plots import canvas


@dataclass(frozen=True)
class Picture:
    drawing: Figure
    caption: str

    @property
    def address(self) -> str:
        """It holds the whole picture, so that a page needs no other file."""
        return "data:image/svg+xml;base64," + base64.b64encode(canvas.image(self.drawing, "svg")).decode()


def pictured(plot: Callable[[Axes], object], caption: str, **inches: float) -> Picture:
    plot((drawing := canvas.figure(**inches)).add_subplot())
    return Picture(drawing, caption)


def template(name: str, **filters: Callable[..., Any]) -> Template:
    """It escapes all that is put into it."""
    environment = Environment(loader=PackageLoader("endemia.report"), autoescape=True, undefined=StrictUndefined)
    shared = (prose.number, prose.percent, prose.listed, prose.complex_number, prose.duration)
    environment.filters |= {function.__name__: function for function in shared} | filters
    return environment.get_template(name, globals={"version": lambda: version("endemia")})
