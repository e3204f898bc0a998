"""Models from files and from the built-in library."""

import os
from pathlib import Path

from endemia.errors import InputError, suggest
from endemia.io.encodings import read_text
from endemia.language.parser import parse_file
from endemia.model.declarations import LIBRARY
from endemia.model.definition import Model


def built_in_names() -> list[str]:
    return sorted(path.stem for path in LIBRARY.glob("*.epi"))


def built_in_path(name: str) -> Path:
    if name not in built_in_names():
        hint = suggest(name, built_in_names(), "Check the path; 'endemia models' lists the built-in models.")
        raise InputError("E004", f"there is no model file or built-in model called '{name}'", hint)
    return LIBRARY / f"{name}.epi"


def load(model: str | os.PathLike[str]) -> Model:
    """The model in a `.epi` file, or the built-in model of that name."""
    if isinstance(model, str) and "\n" in model:
        raise InputError("E004", "this is a model's text, not the name of a file", "Use endemia.parse(text).")
    path = Path(model)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        return parse_file(read_text(path), str(path), path.absolute().parent)
    path = built_in_path(str(model))
    return parse_file(read_text(path), path.name, LIBRARY)


def built_in_titles() -> dict[str, str]:
    return {name: load(built_in_path(name)).title for name in built_in_names()}
