"""The `latex` command."""

from pathlib import Path
from typing import Annotated

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag, switch
from endemia.files import write_atomically


def latex(
    source: ModelOptions,
    results: Annotated[bool, switch("--results", "Add R0, the equilibria and any fit of the model's own.")] = False,
    document: Annotated[bool, switch("--document", "Make a whole document, ready to compile.")] = False,
    rows: Annotated[int, flag("N", "The most equations, and the most rows in a table.")] = 40,
    out: Annotated[Path | None, flag("FILE.tex", "Write it here and not to the screen.")] = None,
    as_json: options.Json = False,
) -> None:
    """The model's equations and values, as LaTeX."""
    model = source.load((out, ()))
    analysis = endemia.analyse(model) if results else None
    text = endemia.to_latex(analysis or model, rows=rows, document=document)
    warnings = analysis.warnings if analysis else ()
    if out:
        write_atomically(out, text)
    if as_json:
        output.print_record(warnings, latex=text)
    elif not out:
        output.print_file(text)
    output.warn(warnings)
