"""The fit command."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import endemia
from endemia.cli import options, output, problems
from endemia.cli.destinations import MODEL, PICTURE, check
from endemia.diagnostics import warning_keys

_FILES = "Saving"


def fit(
    context: Context,
    name: Annotated[
        str, Argument(metavar="MODEL", help="A .epi or SBML file, a built-in model, or a PEtab problem's YAML file.")
    ],
    data: Annotated[
        Path | None, Argument(metavar="DATA", help="A CSV or Excel file; by default, that of the model's data line.")
    ] = None,
    settings: options.Settings = None,
    start: options.Start = None,
    infected: options.Infected = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    estimate: options.Estimate = None,
    observe: options.Observe = None,
    time: options.TimeColumn = None,
    bounds: options.Bounds = None,
    intervals: options.Intervals = "wald",
    bayes: options.Bayes = False,
    draws: options.Draws = None,
    starts: options.Starts = None,
    hold_out: options.HoldOut = 0,
    forecast: options.ForecastUntil = None,
    versus: Annotated[
        list[str] | None,
        Option(metavar="MODEL", help="Fit this too, and compare by AIC. Repeatable.", rich_help_panel="Fitting"),
    ] = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
    save: Annotated[
        Path | None, Option(metavar="FILE.epi", help="Write the model with its estimates.", rich_help_panel=_FILES)
    ] = None,
    save_end: Annotated[
        Path | None, Option(metavar="FILE.epi", help="The same, starting where the data end.", rich_help_panel=_FILES)
    ] = None,
    nominal: Annotated[
        bool, Option("--nominal", help="Compare at the nominal values, and estimate nothing.", rich_help_panel="PEtab")
    ] = False,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the simulation table, as .tsv or .csv.", rich_help_panel="PEtab"),
    ] = None,
) -> None:
    """Estimate parameters from data, with intervals, checks and forecasts."""
    from endemia.inference.timeseries.fitting import read_as_in, table_for
    from endemia.io.model_files import is_petab
    from endemia.io.tables.settings import OF_A_FILE
    from endemia.results import plain

    problems.refuse_unused(context, is_petab(name))
    if is_petab(name):
        choices = options.fitting(estimate, None, bounds, None, intervals=intervals, starts=starts)
        choices = {key: value for key, value in choices.items() if key not in ("observe", "where")}
        with options.executor_at(scheduler) as executor:
            searching = None if nominal else choices | {"seed": seed or 0, "workers": workers, "executor": executor}
            problems.fit(name, settings, infected, searching, as_json, plot=plot, out=out, save=save)
        return
    model = options.loaded(name, settings, start, infected)
    check([(plot, PICTURE), (save, MODEL), (save_end, MODEL)], name, model, data)
    if save_end:
        from endemia.model.system import system_of
        from endemia.structure.restarting import resumed

        resumed(model, system_of(model).start_time, {})  # for its refusals, before a long fit and not after
    shared: dict[str, Any] = options.fitting(None, observe, None, where, **options.table_flags(context))
    shared.update(starts=starts, hold_out=hold_out, seed=seed or 0, workers=workers)
    own = options.fitting(estimate, observe, bounds, where, intervals=intervals, bayes=bayes, draws=draws)
    others = {other: options.loaded(other, None, start) for other in versus or ()}
    with options.executor_at(scheduler) as shared["executor"]:
        result = endemia.fit(model, data, **shared | own, forecast=forecast)
        # The others are fitted to the same table, read in the same way.
        shared["data"], shared["where"], _ = table_for(model, data, shared["where"], ())
        shared |= {key: value for key, value in model.reading if key not in OF_A_FILE} | dict(result.data.settings)
        fits = {}
        for label, other in others.items():
            shared["estimate"] = other.estimate or list(result.parameters)
            rival = replace(other, observations=read_as_in(model, other.observations))
            fits[label] = endemia.fit(rival, **shared)
    ranking = result.versus(fits) if fits else None
    for target, at_end in ((save, False), (save_end, True)):
        if target:
            result.save(target, at_end)
            output.note(f"Wrote {target}")
    more = [warning.reworded(f"{label}: {warning}") for label, other in fits.items() for warning in other.warnings]
    more += ranking.warnings if ranking else ()
    output.draw(result, plot)
    if as_json:
        record = result.to_dict()
        added = {key: record[key] + found for key, found in warning_keys(more).items()}
        output.print_json(record | {"ranking": ranking and plain(ranking.ranks), **added})
    else:
        output.print_summary("\n".join(part.summary() for part in (result, ranking) if part))
    output.warn([*result.warnings, *more])


COMMANDS = (fit,)
