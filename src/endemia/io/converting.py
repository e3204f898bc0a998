"""A model from one kind of file to another."""

import os
from pathlib import Path

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.files import write_atomically
from endemia.io.loading import SBML_ENDINGS
from endemia.io.sbml.exporting import to_sbml
from endemia.ir.expression import calls_in
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.system import system_of


def convert(model: Model, out: str | os.PathLike[str]) -> tuple[Diagnostic, ...]:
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
