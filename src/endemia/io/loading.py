"""A model from any kind of file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from endemia.errors import InputError
from endemia.ir.expression import Name
from endemia.language import loading
from endemia.model.checks import checked, require
from endemia.model.definition import Model

SBML_ENDINGS = (".xml", ".sbml")


def load(model: str | os.PathLike[str], infected: Sequence[str] = ()) -> Model:
    """The model in a `.epi` or SBML file, or the built-in model of that name. `infected` acts as that line does."""
    if is_petab(model):
        hint = "Use 'endemia fit', or endemia.petab() in Python; other commands take the SBML file that it names."
        raise InputError("E004", f"{model} would be a PEtab problem, not a model", hint)
    if is_sbml(model):
        from endemia.io.sbml.importing import read_sbml

        return with_infected(read_sbml(Path(model)).model(), infected)
    return with_infected(loading.load(model), infected)


def with_infected(model: Model, infected: Sequence[str]) -> Model:
    names = [infected] if isinstance(infected, str) else infected
    found = model.elements(*names)
    for name in found:
        require(Name(name), model.state_names, "a state")
    return checked(replace(model, infected=tuple(dict.fromkeys(found)))) if found else model


def is_petab(name: str | os.PathLike[str]) -> bool:
    return Path(name).suffix.lower() in (".yaml", ".yml")


def is_sbml(name: str | os.PathLike[str]) -> bool:
    """By its first character, since downloads come with all sorts of names and no statement starts with '<'."""
    try:
        with Path(name).open("rb") as file:
            first = file.read(400).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    except (OSError, ValueError):
        return False
    return first == b"<" or Path(name).suffix.lower() in SBML_ENDINGS
