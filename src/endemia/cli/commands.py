"""The commands. Each imports what it needs only when it runs, so that `--help` is instant."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperGroup

import endemia
from endemia.cli import control, converting, exploring, fitting, options, output, populations, profiles, sweeping
from endemia.cli.destinations import PAGE, PICTURE, TABLE, check
from endemia.cli.options import Bounds, Data, Estimate, Json, ModelName, Observe, Plot, Settings, Start, TimeColumn
from endemia.diagnostics import warning_keys


class _Commands(TyperGroup):
    """Lists the commands as plain text, since importing Rich would take longer than all the rest of `--help`."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        super(TyperGroup, self).format_help(ctx, formatter)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):  # Typer would cut each description to one line
            formatter.write_dl([(name, one.help or "") for name, one in self.commands.items() if not one.hidden])


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"endemia {endemia.__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _about(
    context: typer.Context,
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    """Compartmental models of infectious disease. Try: endemia analyse measles"""
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command("analyze", hidden=True)
@app.command()
def analyse(
    context: typer.Context,
    name: ModelName,
    settings: Settings = None,
    start: Start = None,
    infected: options.Infected = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write the full report.")] = None,
    until: Annotated[str | None, Option(metavar="T", help="Where the report's time course ends.")] = None,
    proportions: Annotated[bool, Option("--proportions", help="Rescale to shares of the population first.")] = False,
    as_json: Json = False,
    data: Data = None,
    estimate: Estimate = None,
    observe: Observe = None,
    time: TimeColumn = None,
    bounds: Bounds = None,
    where: options.Where = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    dates: options.Dates = None,
    weeks: options.Weeks = None,
    season_start: options.SeasonStart = None,
    encoding: options.Encoding = None,
    time_unit: options.TimeUnit = None,
    interval: options.Interval = None,
    labels: options.Labels = None,
    absent: options.Absent = None,
    zero: options.Zero = None,
    intervals: options.Intervals = "wald",
    bayes: options.Bayes = False,
    draws: options.Draws = None,
    starts: options.Starts = None,
    hold_out: options.HoldOut = 0,
    forecast: options.ForecastUntil = None,
    stochastic: options.Stochastic = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
    method: options.Method = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """R0, equilibria and their stability; with data, a fit first."""
    model = options.loaded(name, settings, start, infected)
    check([(report, PAGE)], name, model, data)
    choices = options.fitting(estimate, observe, bounds, where, **options.table_flags(context))
    choices |= {"intervals": intervals, "bayes": bayes, "draws": draws, "starts": starts, "hold_out": hold_out}
    choices |= {"forecast": forecast, "seed": seed or 0, "workers": workers}
    end = None if until is None else options.time_value(model, "--until", until)
    is_fitted = data or estimate or observe or (model.data and model.estimate)
    shared = {} if is_fitted and not stochastic else {"seed": seed, "workers": workers, "scheduler": scheduler}
    chance = options.chance(stochastic, runs=runs, method=method, **shared)
    with options.executor_at(scheduler) as executor:
        if chance.pop("scheduler", None):
            chance["executor"] = executor
        analysis = endemia.analyse(
            model,
            data,
            until=end,
            as_proportions=proportions,
            stochastic=chance or stochastic,
            executor=executor,
            **choices,
        )
    if report:
        analysis.report(report)
    if as_json:
        output.print_json(analysis.to_dict())
    else:
        output.print_summary(analysis.summary())
    output.warn(analysis.warnings)
    if report:
        output.note(f"Wrote {report}")


@app.command()
def simulate(
    name: ModelName,
    until: Annotated[str, Option(metavar="T", help="The last time: a number, a date, or a length such as '2 years'.")],
    step: Annotated[str | None, Option(metavar="DT", help="The time between outputs.")] = None,
    settings: Settings = None,
    start: Start = None,
    infected: options.Infected = None,
    rtol: Annotated[float, Option(help="The tolerance, relative to each state.")] = 1e-10,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the CSV here and not to the screen.")] = None,
    plot: Plot = None,
    as_json: Json = False,
    stochastic: options.Stochastic = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
    method: options.Method = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """The course over time, as CSV."""
    from endemia.results import csv_text, plain
    from endemia.systems.integration.times import even_times

    model = options.loaded(name, settings, start, infected)
    check([(out, TABLE), (plot, PICTURE)], name, model)
    spacing = None if step is None else options.time_value(model, "--step", step)
    times = even_times(model, options.time_value(model, "--until", until), spacing)
    chance = options.chance(stochastic, runs=runs, seed=seed, method=method, workers=workers, scheduler=scheduler)
    with options.executor_at(scheduler) as executor:
        if chance.pop("scheduler", None):
            chance["executor"] = executor
        run = endemia.ensemble(model, times, **chance) if stochastic else endemia.simulate(model, times, rtol)
    if plot:
        from endemia.plots.canvas import save

        save(run.figure(), plot)
    if out:
        output.write_table(out, csv_text(run.columns()))
    if as_json:
        output.print_json({"columns": plain(run.columns())} | run.to_dict())
    elif not out:
        output.print_file(csv_text(run.columns()))
    if stochastic and not as_json:
        output.note(run.summary())
    output.warn(run.warnings)


for _module in (fitting, control, sweeping, populations, profiles, converting, exploring):
    for _command in _module.COMMANDS:
        app.command()(_command)


@app.command()
def models(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="Print this model's text, to start your own from.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the built-in models, or print one."""
    from endemia.io.encodings import read_text
    from endemia.language.loading import built_in_path, built_in_titles

    if name is not None:
        text = read_text(built_in_path(name))
        if as_json:
            output.print_json({"name": name, "text": text, **warning_keys(())})
        else:
            output.print_file(text)
    elif as_json:
        output.print_json(
            {"models": [{"name": key, "title": title} for key, title in built_in_titles().items()], **warning_keys(())}
        )
    else:
        print("\n".join(f"{key:<24}{title}" for key, title in built_in_titles().items()))
