"""A model as a notebook shows it."""

from endemia import presentation
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.report.equations import Equations
from endemia.report.flow_diagram import flow_picture
from endemia.report.formulas import excerpt
from endemia.report.templating import template
from endemia.results import NOT_MATHEMATICS

_MOST, _LONGEST_TEXT = 24, 20_000
_MOST_BOXES = 16  # beyond this the arrows cannot be told apart at a cell's width


@presentation.page.register
def model_html(model: Model) -> str:
    """Its flow diagram, equations and values. It needs no script, style sheet or network."""
    shown = excerpt(model, _MOST)
    picture = flow_picture(model) if len(by_base(model.state_names)) <= _MOST_BOXES else None
    # The diagram gives a long rate as its flow's number, which means nothing without the list.
    is_numbered = picture is not None and "square brackets" in picture.caption
    flows, text = model.flows * is_numbered, "" if shown.is_whole else _text(model)
    page, rate = template("notebook.html"), Equations(model).rate
    return page.render(
        model=model, classes=NOT_MATHEMATICS, shown=shown, picture=picture, flows=flows, rate=rate, text=text
    )


def _text(model: Model) -> str:
    text = to_text(model)
    rest = len(text) - _LONGEST_TEXT
    return text if rest <= 0 else f"{text[:_LONGEST_TEXT]}\n... and {rest:,} more characters"
