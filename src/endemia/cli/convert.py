"""The `convert` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions


def convert(
    source: ModelOptions,
    out: Annotated[Path, Argument(metavar="OUT", help="The file to write: .epi, or .xml for SBML.")],
    as_json: options.Json = False,
) -> None:
    """Write a model as a readable .epi file, or as SBML for other programs."""
    model = source.load((out, ()))
    warnings = endemia.convert(model, out)
    if as_json:
        output.print_record(warnings, file=str(out))
    output.warn(warnings)
    output.wrote(out)
