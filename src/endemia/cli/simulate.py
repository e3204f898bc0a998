"""The `simulate` command."""

from pathlib import Path
from typing import Annotated

import endemia
from endemia.cli import options, output
from endemia.cli.options import ModelOptions, StochasticOptions, flag
from endemia.cli.output import PICTURE, TABLE


def simulate(
    *,
    until: Annotated[str, flag("T", "The last time: a number, a date, or a length such as '2 years'.")],
    step: options.Step = None,
    source: ModelOptions,
    rtol: options.Rtol = 1e-10,
    out: Annotated[Path | None, flag("FILE", "Write the CSV here and not to the screen.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    runs: StochasticOptions,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """The course over time, as CSV."""
    from endemia.results import plain

    model = source.load((out, TABLE), (plot, PICTURE))
    times = options.output_times(model, None, until, step)
    runs.refuse_unused(seed=seed, workers=workers, scheduler=scheduler)
    with options.parallel(workers, scheduler) as parallel:
        chosen = runs.arguments(seed=seed, **parallel)
        run = endemia.ensemble(model, times, **chosen) if runs.stochastic else endemia.simulate(model, times, rtol)
    output.save_figure(run.figure, plot)
    output.write_columns(out, columns := run.columns(), or_print=not as_json)
    if as_json:
        output.print_json({"columns": plain(columns)} | run.to_dict())
    elif runs.stochastic:
        output.note(run.summary())
    output.warn(run.warnings)
