"""SBML text to a libSBML document, once it is known to be safe to hand over; and the errors about SBML."""

import re
from typing import Any
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from endemia.errors import InputError
from endemia.extras import needed

MOST_BYTES = 20_000_000
# libSBML recurses in C over nesting, and over the terms of a sum, so too much of either would end the process.
_MOST_DEPTH, _MOST_IN_FORMULA, _MOST_ELEMENTS = 400, 10_000, 300_000
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DECORATIVE = ("layout", "render", "groups", "fbc", "req", "distrib")  # a random draw is refused in its formula
_LEVEL_2_DRAWINGS = ("http://projects.eml.org/bcb/sbml/level2", "http://projects.eml.org/bcb/sbml/render/level2")


def invalid(cause: str, mend: str = "Correct it in the program that wrote the file.") -> InputError:
    return InputError("E320", cause, mend)


def unsupported(what: str, mend: str) -> InputError:
    return InputError("E321", f"Endemia cannot represent {what}", mend)


def too_large(cause: str) -> InputError:
    return InputError("E322", cause, "This is far beyond any published model; check where the file came from.")


def not_in_sbml(what: str, mend: str = "Share the .epi file instead.") -> InputError:
    return InputError("E323", f"SBML cannot hold {what}", mend)


def libsbml() -> Any:
    return needed("libsbml", "sbml", "SBML")


def read_document(text: str) -> Any:
    """Its parts are freed with it, so keep it for as long as they are used."""
    # The text is decoded already, whatever its first line declares.
    text = _DECLARATION + re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", text)
    document = libsbml().readSBMLFromString(_Screen().core_of(text))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            # The message is a rule of the standard, its reference, and then what is wrong here.
            particular = "".join(re.split(r"Reference:.*\n", error.getMessage())[1:]).strip()
            gist = " ".join((particular or error.getShortMessage()).split())[:300].rstrip(".")
            raise invalid(f"this is not valid SBML at line {error.getLine()}: {gist}")
    if document.getModel() is None:
        raise invalid("there is no model in it")
    return document


def _split(tag: str) -> tuple[str, str, str]:
    """The namespace, the name, and the name with its prefix."""
    parts = tag.split(" ")
    space, name, prefix = ["", *parts, ""] if len(parts) == 1 else [*parts, ""][:3]
    return space, name, f"{prefix}:{name}" if prefix else name


def _package(space: str) -> str | None:
    return found[1] if (found := _PACKAGE.fullmatch(space)) else "layout" if space in _LEVEL_2_DRAWINGS else None


class _Screen:
    """Packages that leave the mathematics alone are left out, so that a fault in a drawing cannot stop a model."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._open: list[str] = []
        self._elements = self._in_formula = self._left_out = 0  # the last is the depth within what is left out
        self._optional: set[str] = set(_DECORATIVE)
        self._kept, self._declarations, self._line, self._has_packages = [_DECLARATION], "", 1, False

    def core_of(self, text: str) -> str:
        parser = self._parser
        parser.namespace_prefixes = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartNamespaceDeclHandler = self._declare
        parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
        parser.CharacterDataHandler = lambda data: self._keep(escape(data))
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = f"this is not well-formed XML at line {error.lineno}: {expat.ErrorString(error.code)}"
            raise invalid(cause, "The file may be cut short or damaged; save or download it again.") from None
        return "".join(self._kept) if self._has_packages else text

    def _keep(self, markup: str) -> None:
        if not self._left_out:
            self._kept.append(markup)
            self._line += markup.count("\n")

    def _declare(self, prefix: str | None, space: str | None) -> None:
        if _package(space or ""):
            self._has_packages = True
        else:
            self._declarations += f" xmlns{f':{prefix}' if prefix else ''}={quoteattr(space or '')}"

    def _leave(self, tag: str) -> None:
        self._open.pop()
        self._keep(f"</{_split(tag)[2]}>")
        self._left_out -= self._left_out > 0

    def _is_core(self, space: str, what: str) -> bool:
        package = _package(space)
        if package and package not in self._optional and not (self._left_out or "annotation" in self._open):
            mend = "Flatten the model into one file first." if package == "comp" else "Export it as core SBML."
            raise unsupported(f"{what}, of the SBML package '{package}'", mend)
        return package is None

    @staticmethod
    def _refuse_doctype(*_: object) -> None:
        cause = "it has a DOCTYPE, which SBML never needs and which can pull in other files"
        raise InputError("E322", cause, "If this is a web page, download the SBML itself; else remove the DOCTYPE.")

    def _enter(self, tag: str, attributes: dict[str, str]) -> None:
        space, name, whole = _split(tag)
        if not self._open and name != "sbml":
            raise invalid(f"this is XML, but it starts with <{name}> and not <sbml>", "Export the model as SBML.")
        self._left_out += not self._is_core(space, f"<{name}>") or self._left_out > 0
        written, self._declarations = self._declarations, ""
        for key, value in attributes.items():
            own_space, own, prefixed = _split(key)
            if own == "required" and (package := _package(own_space)):
                # The standard's own word for it. These always change the mathematics, whatever a file says.
                is_optional = value in ("false", "0") and package not in ("comp", "arrays", "multi", "qual", "spatial")
                self._optional.update([package] * is_optional)
            elif self._is_core(own_space, f"the attribute {own}"):
                written += f" {prefixed}={quoteattr(value)}"
        # Each element stays on its line, for the sake of errors.
        self._keep("\n" * (self._parser.CurrentLineNumber - self._line) + f"<{whole}{written}>")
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
