"""What a model says beyond its equations, kept in an annotation that other programs pass over."""

import re
from dataclasses import dataclass, field
from typing import Any
from xml.sax.saxutils import quoteattr

from endemia.io.sbml.documents import invalid
from endemia.ir.expression import FUNCTIONS
from endemia.model.spelling import plainly
from endemia.model.validation import DISTRIBUTIONS, PRIORS

_SPACE = "urn:endemia:model:1"
_STATEMENT = re.compile(
    r"(infected|new infections|cases|hosts|vectors|signed|start|population|period|observe|prior|estimate"
    r"|data(?= [a-z])) [^\r\n]*"
)
# What may come before a bracket. An SBML file must not be able to make us open another, as series() would.
_HARMLESS = {
    *DISTRIBUTIONS,
    *PRIORS,
    *FUNCTIONS,
    "total",
    "and",
    "or",
    "not",
    "start",
    "population",
    "period",
    "observe",
}
_HARMLESS -= {"series"}
_BOUNDS = re.compile(r"\[[^\r\n\[\]\"]*\]")


@dataclass
class Annotation:
    statements: list[str] = field(default_factory=list)  # in the model language, with the file's ids
    bounds: dict[str, str] = field(default_factory=dict)
    flow_names: dict[str, str] = field(default_factory=dict)  # by the id of the reaction or event
    lets: list[str] = field(default_factory=list)
    counts: list[str] = field(default_factory=list)  # ids that only carry the formula of a stoichiometry

    def markup(self) -> str:
        entries = [("statement", "", text) for text in self.statements]
        entries += [("bounds", *pair) for pair in self.bounds.items()]
        entries += [("flow", *pair) for pair in self.flow_names.items()]
        entries += [("let", "", name) for name in self.lets]
        entries += [("count", "", name) for name in self.counts]
        body = "".join(
            f"<endemia:{kind} {f'of={quoteattr(owner)}' if owner else ''} text={quoteattr(text)}/>"
            for kind, owner, text in entries
        )
        return f'<annotation><endemia:model xmlns:endemia="{_SPACE}">{body}</endemia:model></annotation>'


def annotation_of(model: Any) -> Annotation | None:
    """None for a file that another program wrote."""
    for ours in _children(model.getAnnotation()):
        if ours.getURI() == _SPACE:
            found = Annotation()
            for entry in _children(ours):
                kind, owner, text = entry.getName(), entry.getAttrValue("of"), entry.getAttrValue("text")
                if kind == "statement" and _STATEMENT.fullmatch(text) and _is_harmless(text):
                    found.statements.append(text)
                elif kind == "bounds" and _BOUNDS.fullmatch(text) and _is_harmless(text):
                    found.bounds[owner] = text
                elif kind == "flow" and text.isidentifier():
                    found.flow_names[owner] = text
                elif kind == "let":
                    found.lets.append(text)
                elif kind == "count":
                    found.counts.append(text)
                else:
                    raise invalid(f"Endemia's annotation cannot hold {text[:60]!r}", "Remove it from the file.")
            return found
    return None


def _is_harmless(text: str) -> bool:
    return _HARMLESS.issuperset(re.findall(r"(\b\w+|\])\s*\(", re.sub(r'"[^"]*"', "''", plainly(text))))


def _children(node: Any) -> list[Any]:
    found = [] if node is None else map(node.getChild, range(node.getNumChildren()))
    return [child for child in found if child.isElement()]
