"""The fit command, for a PEtab problem."""

from pathlib import Path
from typing import Any

from typer import Context

import endemia
from endemia.cli import options, output
from endemia.cli.destinations import MODEL, PICTURE, check
from endemia.errors import InputError

_ONLY_PETAB = {"nominal", "out"}
_ALWAYS = {"name", "settings", "infected", "plot", "as_json", "save"}
_SEARCH = {"estimate", "bounds", "intervals", "starts", "seed", "workers", "scheduler"}


def refuse_unused(context: Context, is_petab: bool) -> None:
    """A flag that would have no effect is an error."""
    for flag in context.command.params:
        source, shown = context.get_parameter_source(str(flag.name)), flag.opts[0]
        if source is None or source.name == "DEFAULT":
            continue
        if not is_petab and flag.name in _ONLY_PETAB:
            raise InputError("E013", f"{shown} is for a PEtab problem", "Leave it out, or give a problem's YAML file.")
        if is_petab and flag.name not in _ALWAYS | _ONLY_PETAB | _SEARCH:
            what = shown if shown.startswith("-") else "a data file"
            raise InputError(
                "E013", f"a PEtab problem does not take {what}", "Leave it out: the tables say what to fit."
            )
        if context.params["nominal"] and flag.name in _SEARCH:
            raise InputError("E013", f"--nominal estimates nothing, so it cannot use {shown}", "Leave one of them out.")


def fit(
    name: str,
    settings: list[str] | None,
    infected: list[str] | None,
    searching: dict[str, Any] | None,
    as_json: bool,
    *,
    plot: Path | None,
    out: Path | None,
    save: Path | None,
) -> None:
    """`searching` has the arguments of the fit, or is None for the nominal values."""
    from endemia.files import write_atomically
    from endemia.plots import canvas

    problem = endemia.petab(name, options.names(infected)).with_values(
        **options.pairs("--set", "NAME=NUMBER", settings)
    )
    check([(plot, PICTURE), (out, (".tsv", ".csv")), (save, MODEL)], *problem.tables.files)
    result = problem.nominal() if searching is None else problem.fit(**searching)
    if out:
        table = result.to_pandas().drop(columns=["measurement", "residual"])
        # The cells are a stranger's, and a spreadsheet would take these for formulas.
        table = table.replace(r"^(?=[=@]|[-+](?![\d.;eE+-]*$))", "'", regex=True).rename(
            columns=lambda title: title.lstrip("=@+-")
        )
        write_atomically(
            out, table.to_csv(sep="\t" if out.suffix.lower() == ".tsv" else ",", index=False, lineterminator="\n")
        )
    if plot:
        canvas.save(result.figure(), plot)
    for path in filter(None, [out, *(result.save(save) if save else ())]):
        output.note(f"Wrote {path}")
    output.deliver(result, as_json, None)
