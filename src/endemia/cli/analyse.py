"""The `analyse` command."""

from pathlib import Path
from typing import Annotated

import endemia
from endemia.cli import options, output
from endemia.cli.options import FITTING, FitOptions, ModelOptions, StochasticOptions, TableOptions, flag, switch
from endemia.cli.output import PAGE


def analyse(
    source: ModelOptions,
    *,
    report: options.Report = None,
    until: Annotated[str | None, flag("T", "Where the report's time course ends.")] = None,
    proportions: Annotated[bool, switch("--proportions", "Rescale to shares of the population first.")] = False,
    as_json: options.Json = False,
    data: Annotated[Path | None, flag("FILE", "A CSV or Excel file to fit the model to first.", FITTING)] = None,
    fitting: FitOptions,
    table: TableOptions,
    runs: StochasticOptions,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """R0, equilibria and their stability; with data, a fit first."""
    model = source.load((report, PAGE), data=data)
    choices = fitting.arguments() | table.arguments()
    end = None if until is None else options.time_value(model, "--until", until)
    is_fitted = data or fitting.estimate or fitting.observe or (model.data and model.estimate)
    runs.refuse_unused(**{} if is_fitted else {"seed": seed, "workers": workers, "scheduler": scheduler})
    with options.parallel(workers, scheduler) as parallel:
        stochastic = runs.stochastic and (runs.arguments(seed=seed, **parallel) or True)
        choices.update(parallel, seed=seed or 0)
        analysis = endemia.analyse(model, data, until=end, as_proportions=proportions, stochastic=stochastic, **choices)
    if report:
        analysis.report(report)
    output.deliver(analysis, as_json)
    output.wrote(report)
