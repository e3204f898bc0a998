"""SBML text to a libSBML document, once it is known to be safe to hand over."""

import re
from typing import Any
from xml.parsers import expat

from endemia.errors import InputError
from endemia.exchange.refusals import invalid, too_large, unsupported
from endemia.extras import needed

MOST_BYTES = 20_000_000
# libSBML recurses in C over nesting, and over the terms of a sum, so too much of either would end the process.
_MOST_DEPTH, _MOST_IN_FORMULA, _MOST_ELEMENTS = 400, 10_000, 300_000
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DECORATIVE = ("layout", "render", "groups")


def libsbml() -> Any:
    return needed("libsbml", "sbml", "SBML")


def read_document(text: str) -> Any:
    """Its parts are freed with it, so keep it for as long as they are used."""
    # The text is decoded already, whatever its first line declares.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", text)
    _Screen().check(text)
    document = libsbml().readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise invalid(f"this is not valid SBML at line {error.getLine()}: {_gist(error)}")
    if document.getModel() is None:
        raise invalid("there is no model in it")
    return document


def _gist(error: Any) -> str:
    """The message is a rule of the standard, its reference, and then what is wrong here."""
    particular = re.split(r"Reference:.*\n", error.getMessage())[1:]
    return " ".join(("".join(particular).strip() or error.getShortMessage()).split())[:300].rstrip(".")


class _Screen:
    def __init__(self) -> None:
        self._open: list[str] = []
        self._elements = self._in_formula = 0

    def check(self, text: str) -> None:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._enter
        parser.EndElementHandler = lambda _: self._open.pop()
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = f"this is not well-formed XML at line {error.lineno}: {expat.ErrorString(error.code)}"
            raise invalid(cause, "The file may be cut short or damaged; save or download it again.") from None

    @staticmethod
    def _refuse_doctype(*_: object) -> None:
        cause = "it has a DOCTYPE, which SBML never needs and which can pull in other files"
        raise InputError("E322", cause, "If this is a web page, download the SBML itself; else remove the DOCTYPE.")

    def _enter(self, tag: str, _: object) -> None:
        space, _, name = tag.rpartition(" ")
        if not self._open and name != "sbml":
            raise invalid(f"this is XML, but it starts with <{name}> and not <sbml>", "Export the model as SBML.")
        if (package := _PACKAGE.fullmatch(space)) and package[1] not in _DECORATIVE:
            mend = "Flatten the model into one file first." if package[1] == "comp" else "Export it as core SBML."
            raise unsupported(f"<{name}>, of the SBML package '{package[1]}'", mend)
        self._in_formula = self._in_formula + 1 if "math" in self._open else 0
        self._elements += 1
        self._open.append(name)
        for count, most, what in (
            (len(self._open), _MOST_DEPTH, "levels of nesting"),
            (self._in_formula, _MOST_IN_FORMULA, "parts in one formula"),
            (self._elements, _MOST_ELEMENTS, "elements"),
        ):
            if count > most:
                raise too_large(f"it has more than {most:,} {what}")
