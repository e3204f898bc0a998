"""The `sensitivity` command."""

from pathlib import Path
from typing import Annotated, Any

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, flag
from endemia.cli.output import PICTURE, TABLE


def sensitivity(
    *,
    vary: Annotated[list[str], flag("NAME=LOW:HIGH", "A name alone takes its declared bounds. Repeatable.")],
    method: Annotated[str, flag("NAME", "sobol, or prcc for partial rank correlations.")] = "sobol",
    samples: Annotated[int, flag("N", "For sobol, sets are this times (names + 2).")] = 1024,
    seed: options.SampleSeed = 0,
    quantities: options.QuantityOptions,
    out: Annotated[Path | None, flag("FILE.csv", "Write the indices.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    source: ModelOptions,
    rtol: options.Rtol = 1e-8,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Which parameters matter most, over their whole ranges."""
    model = source.load((out, TABLE), (plot, PICTURE))
    ranges, (times, outputs) = options.sampled_ranges(vary), quantities.arguments(model)
    design: dict[str, Any] = {"method": method, "samples": samples, "seed": seed}
    with options.parallel(workers, scheduler) as parallel:
        found = endemia.sensitivity(model, ranges, times, outputs, rtol=rtol, processes=True, **design, **parallel)
    output.save_figure(found.figure, plot)
    if out:
        output.write_table(out, found.to_pandas().to_csv(lineterminator="\n"))
    output.deliver(found, as_json)
