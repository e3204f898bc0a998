"""A model as a notebook shows it."""

import base64

from jinja2 import Environment, PackageLoader, StrictUndefined

from endemia.errors import EndemiaError
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.plots.canvas import image
from endemia.report.excerpt import excerpt
from endemia.report.figures import diagram
from endemia.report.typesetting import rate_of
from endemia.results import NOT_MATHEMATICS

_MOST = 24
_MOST_BOXES = 16  # beyond this the arrows cannot be told apart at a cell's width


def model_html(model: Model) -> str:
    """Its flow diagram, equations and values. It needs no script, style sheet or network."""
    templates = Environment(loader=PackageLoader("endemia.report"), autoescape=True, undefined=StrictUndefined)
    template = templates.get_template("notebook.html", globals={"model": model, "classes": NOT_MATHEMATICS})
    try:
        shown = excerpt(model, _MOST)
    except EndemiaError as error:
        return template.render(shown=None, reason=error.message, text=to_text(model))
    picture = diagram(model) if len(model.states) <= _MOST_BOXES else None
    svg = base64.b64encode(image(picture.drawing, "svg")).decode() if picture else None
    # The diagram gives a long rate as its flow's number, which means nothing without the list.
    is_numbered = picture is not None and "square brackets" in picture.caption
    return template.render(shown=shown, picture=picture, svg=svg, flows=model.flows * is_numbered, rate_of=rate_of)
