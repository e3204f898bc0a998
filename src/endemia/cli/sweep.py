"""The `sweep` command."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, Texts, flag
from endemia.cli.output import PICTURE
from endemia.errors import InputError

if TYPE_CHECKING:
    from endemia.model.definition import Model

_VARY = "Or a list, NAME=1,2,5. Add :log for equal ratios. Repeatable; the names are crossed."
_MOST_ON_AN_AXIS = 100_000_000


def sweep(
    *,
    vary: Annotated[Texts, flag("NAME=LOW:HIGH:COUNT", _VARY)] = None,
    design: Annotated[str, flag("NAME", "grid; or lhs or sobol, on ranges without a count.")] = "grid",
    samples: Annotated[int | None, flag("N", "Sets for lhs or sobol; 1024 by default.")] = None,
    seed: options.SampleSeed = 0,
    table: Annotated[Path | None, flag("FILE", "A CSV or Excel file with a set in each row.")] = None,
    quantities: options.QuantityOptions,
    out: Annotated[Path | None, flag("FILE", "A .csv, .parquet or .nc file. An interrupted sweep resumes.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    source: ModelOptions,
    rtol: options.Rtol = 1e-8,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    file: options.FileOptions,
) -> None:
    """Many sets of values: a row of summaries for each or, with --until, a trajectory."""
    model = source.load((out, ()), (plot, PICTURE), data=table)
    if bool(vary) == bool(table):
        raise InputError("E013", "a sweep needs either --vary or --table", "For example: --vary beta=0.5:2:16")
    if not table and any(vars(file).values()):
        message = "--sheet, --decimal and --encoding say how to read a table"
        raise InputError("E013", message, "Give one with --table FILE.")
    sets: Any = table
    if vary and design == "grid":
        sets = {name: _axis(model, name, text) for name, text in options.varied(vary).items()}
    elif vary:
        sets = options.sampled_ranges(vary)
    chosen: dict[str, Any] = {"design": design, "samples": samples, "seed": seed, "out": out, **vars(file)}
    times, outputs = quantities.arguments(model)
    with options.parallel(workers, scheduler) as parallel:
        try:
            runs = endemia.sweep(model, sets, times, outputs, rtol, processes=True, **parallel, **chosen)
        except KeyboardInterrupt:
            if out:
                output.note("Stopped. The same command goes on from here.")
            raise
    output.draw(runs.plot, plot)
    if out or as_json:
        output.deliver(runs, as_json)
    else:
        output.print_file(runs.csv())
        output.warn(runs.warnings)


def _axis(model: "Model", name: str, text: str) -> Any:
    from endemia.evaluation.samples import range_of

    if text and ":" not in text:
        return re.split(r",(?![^(\[]*[)\]])", text)
    found = re.fullmatch(r"([^:]+):([^:]+):\s*([0-9]{1,12})\s*(?::\s*(log))?", text)
    if not found or not 2 <= int(found[3]) <= _MOST_ON_AN_AXIS:
        hint = (
            f"Write {name}=LOW:HIGH:COUNT with a count from 2 to {_MOST_ON_AN_AXIS:,}, or a list {name}=1,2,5. For "
            "ranges without counts, add --design lhs or sobol."
        )
        raise InputError("E013", f"cannot read --vary {name}={text}", hint)
    return range_of(model, name, [found[1], found[2], *filter(None, [found[4]])]).evenly(int(found[3]))
