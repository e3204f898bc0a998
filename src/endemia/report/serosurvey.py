"""A fitted serosurvey as an HTML report: one file that needs no network."""

import base64
import os
from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from endemia import prose
from endemia.files import write_atomically
from endemia.inference.serology import wording
from endemia.inference.serology.consequences import MEANINGS
from endemia.inference.serology.result import Serology
from endemia.plots import canvas


def write_report(fit: Serology, path: str | os.PathLike[str]) -> None:
    def picture(force: bool) -> str:
        fit.plot((drawing := canvas.figure()).add_subplot(), force=force)
        return "data:image/svg+xml;base64," + base64.b64encode(canvas.image(drawing, "svg")).decode()

    environment = Environment(loader=PackageLoader("endemia.report"), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"number": prose.number, "percent": prose.percent}
    page = environment.get_template("serosurvey.html").render(
        fit=fit,
        wording=wording,
        meanings=MEANINGS,
        picture=picture,
        rows=zip(*fit.columns().values(), strict=True),
        version=version("endemia"),
    )
    write_atomically(Path(path), page)
