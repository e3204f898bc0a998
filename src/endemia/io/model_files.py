"""Loading a model from a `.epi` file, an SBML file or the built-in library, and converting between the formats."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, suggest
from endemia.files import write_atomically
from endemia.io.encodings import read_text
from endemia.ir.expression import Name, calls_in
from endemia.language.parser import parse_file
from endemia.language.writer import to_text
from endemia.model.declarations import LIBRARY
from endemia.model.definition import Model, validated
from endemia.model.system import system_of
from endemia.model.validation import require

_SBML_ENDINGS = (".xml", ".sbml")


def load(model: str | os.PathLike[str], infected: Sequence[str] = ()) -> Model:
    """Read a model from a file, or from the built-in library.

    Args:
        model: A `.epi` or SBML file, or a name that `endemia models` lists. A file of that name comes first.
        infected: The infected states, if they should not be inferred. They take the place of the model's `infected`
            line.

    Returns:
        Model

    Example:
        >>> endemia.load("sir").state_names
        ('S', 'I', 'R')
    """
    if is_petab(model):
        hint = "Use 'endemia fit', or endemia.petab() in Python; other commands take the SBML file that it names."
        raise InputError("E004", f"{model} would be a PEtab problem, not a model", hint)
    if _is_sbml(model):
        from endemia.io.sbml.importing import read_sbml

        return with_infected(read_sbml(Path(model)).model(), infected)
    if isinstance(model, str) and "\n" in model:
        raise InputError("E004", "this is a model's text, not the name of a file", "Use endemia.parse(text).")
    path = Path(model)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        return with_infected(parse_file(read_text(path), str(path), path.absolute().parent), infected)
    path = built_in_path(str(model))
    return with_infected(parse_file(read_text(path), path.name, LIBRARY), infected)


def convert(model: Model, out: str | os.PathLike[str]) -> tuple[Diagnostic, ...]:
    """Write a model as `.epi` text, or as SBML Level 3 Version 2.

    Args:
        model: What SBML cannot hold, such as continuous age, is an error.
        out: The file, which is written whole or not at all. Its name ends in .epi, or in .xml or .sbml.

    Returns:
        tuple of Diagnostic: Warnings of what the SBML leaves out, or other programs will read differently.

    Example:
        >>> endemia.convert(endemia.load("sir"), "sir.xml")  # doctest: +SKIP
        ()
    """
    path = Path(out)
    if path.suffix.lower() == ".epi":
        write_atomically(path, to_text(model, path.absolute().parent))
        return ()
    if path.suffix.lower() not in _SBML_ENDINGS:
        raise InputError("E012", f"cannot tell what kind of file {path} should be", "End its name in .epi or .xml.")
    from endemia.io.sbml.exporting import to_sbml

    write_atomically(path, to_sbml(model))
    warnings = []
    if model.data:
        message = f"SBML names no data, so give {model.data} to 'endemia fit' yourself."
        warnings.append(Diagnostic(Code.DATA_NOT_EXPORTED, message))
    if system_of(model).start_time != 0:
        message = "SBML's clock starts at 0, so other programs will count time from this model's start."
        warnings.append(Diagnostic(Code.CLOCK_SHIFTED, message))
    for part in model.parameters:
        if calls_in([part.formula], "eigenvalue"):
            message = f"SBML has no eigenvalue(), so in {part.name} it is a number that follows no later change."
            warnings.append(Diagnostic(Code.EIGENVALUE_FROZEN, message))
    return tuple(warnings)


def with_infected(model: Model, infected: Sequence[str]) -> Model:
    names = [infected] if isinstance(infected, str) else infected
    found = model.elements(*names)
    for name in found:
        require(Name(name), model.state_names, "a state")
    return validated(replace(model, infected=tuple(dict.fromkeys(found)))) if found else model


def is_petab(name: str | os.PathLike[str]) -> bool:
    return Path(name).suffix.lower() in (".yaml", ".yml")


def _is_sbml(name: str | os.PathLike[str]) -> bool:
    """By its first character, since downloads come with all sorts of names and no statement starts with '<'."""
    try:
        with Path(name).open("rb") as file:
            first = file.read(400).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    except (OSError, ValueError):
        return False
    return first == b"<" or Path(name).suffix.lower() in _SBML_ENDINGS


def built_in_names() -> list[str]:
    return sorted(path.stem for path in LIBRARY.glob("*.epi"))


def built_in_path(name: str) -> Path:
    if name not in built_in_names():
        hint = suggest(name, built_in_names(), "Check the path; 'endemia models' lists the built-in models.")
        raise InputError("E004", f"there is no model file or built-in model called '{name}'", hint)
    return LIBRARY / f"{name}.epi"
