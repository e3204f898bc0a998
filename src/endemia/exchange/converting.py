"""A model from one kind of file to another."""

import os
from pathlib import Path

from endemia.errors import InputError
from endemia.exchange.exporting import to_sbml
from endemia.exchange.loading import SBML_ENDINGS
from endemia.files import write_atomically
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.expression import calls_in
from endemia.model.system import system_of


def convert(model: Model, out: str | os.PathLike[str]) -> tuple[str, ...]:
    """Write a model as `.epi` text or as SBML, by the file's ending. It returns warnings."""
    path = Path(out)
    if path.suffix.lower() == ".epi":
        write_atomically(path, to_text(model, path.absolute().parent))
        return ()
    if path.suffix.lower() not in SBML_ENDINGS:
        raise InputError("E012", f"cannot tell what kind of file {path} should be", "End its name in .epi or .xml.")
    write_atomically(path, to_sbml(model))
    warnings = []
    if model.data:
        warnings.append(f"SBML names no data, so give {model.data} to 'endemia fit' yourself.")
    if system_of(model).start_time != 0:
        warnings.append("SBML's clock starts at 0, so other programs will count time from this model's start.")
    for part in model.parameters:
        if calls_in([part.formula], "eigenvalue"):
            warnings.append(f"SBML has no eigenvalue(), so in {part.name} it is a number that follows no later change.")
    return tuple(warnings)
