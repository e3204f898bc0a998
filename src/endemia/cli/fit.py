"""The `fit` command, for a model with a table or for a PEtab problem."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import endemia
from endemia.cli import options, output
from endemia.cli.options import FitOptions, ModelOptions, TableOptions, flag
from endemia.cli.output import MODEL, PICTURE, check
from endemia.errors import InputError

_SAVING, _PETAB = "Saving", "PEtab"
_ONLY_PETAB = {"nominal", "out"}
_ALWAYS = {"name", "settings", "infected", "plot", "as_json", "save"}
_SEARCH = {"estimate", "bounds", "intervals", "starts", "seed", "workers", "scheduler"}


def fit(
    context: Context,
    name: Annotated[
        str, Argument(metavar="MODEL", help="A .epi or SBML file, a built-in model, or a PEtab problem's YAML file.")
    ],
    data: Annotated[
        Path | None, Argument(metavar="DATA", help="A CSV or Excel file; by default, that of the model's data line.")
    ] = None,
    *,
    settings: options.Settings = None,
    start: options.Start = None,
    infected: options.Infected = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    fitting: FitOptions,
    versus: Annotated[
        list[str] | None, flag("MODEL", "Fit this too, and compare by AIC. Repeatable.", options.FITTING)
    ] = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    table: TableOptions,
    save: Annotated[Path | None, flag("FILE.epi", "Write the model with its estimates.", _SAVING)] = None,
    save_end: Annotated[Path | None, flag("FILE.epi", "The same, starting where the data end.", _SAVING)] = None,
    nominal: Annotated[
        bool, Option("--nominal", help="Compare at the nominal values, and estimate nothing.", rich_help_panel=_PETAB)
    ] = False,
    out: Annotated[Path | None, flag("FILE", "Write the simulation table, as .tsv or .csv.", _PETAB)] = None,
) -> None:
    """Estimate parameters from data, with intervals, checks and forecasts."""
    from endemia.inference.timeseries.fitting import fit_rivals
    from endemia.io.model_files import is_petab
    from endemia.results import plain

    _refuse_unused(context, is_petab(name))
    source = ModelOptions(name, settings, start, infected)
    arguments = fitting.arguments()
    arguments.update(seed=seed or 0, workers=workers)
    if is_petab(name):
        searching = {key: value for key, value in arguments.items() if key in _SEARCH}
        with options.executor_at(scheduler) as searching["executor"]:
            _fit_petab(source, None if nominal else searching, as_json, plot, out, save)
        return
    model = source.load()
    check([(plot, PICTURE), (save, MODEL), (save_end, MODEL)], name, model, data)
    if save_end:
        from endemia.model.system import system_of
        from endemia.structure.restarting import resumed

        resumed(model, system_of(model).start_time, {})  # for its refusals, before a long fit and not after
    arguments |= table.arguments()
    others = {other: ModelOptions(other, start=start).load() for other in versus or ()}
    with options.executor_at(scheduler) as arguments["executor"]:
        result = endemia.fit(model, data, **arguments)
        fits = fit_rivals(model, result, others, data, **arguments)
    ranking = result.versus(fits) if fits else None
    for target, at_end in ((save, False), (save_end, True)):
        if target:
            result.save(target, at_end)
            output.wrote(target)
    warnings = list(result.warnings)
    warnings += (warning.reworded(f"{label}: {warning}") for label, other in fits.items() for warning in other.warnings)
    warnings += ranking.warnings if ranking else ()
    output.draw(result, plot)
    if as_json:
        output.print_record(warnings, **result.to_dict(), ranking=ranking and plain(ranking.ranks))
    else:
        output.print_summary("\n".join(part.summary() for part in (result, ranking) if part))
    output.warn(warnings)


def _fit_petab(
    source: ModelOptions,
    searching: dict[str, Any] | None,
    as_json: bool,
    plot: Path | None,
    out: Path | None,
    save: Path | None,
) -> None:
    """`searching` has the arguments of the fit, or is None for the nominal values."""
    problem = endemia.petab(source.name, options.names(source.infected))
    problem = problem.with_values(**options.pairs("--set", "NAME=NUMBER", source.settings))
    check([(plot, PICTURE), (out, (".tsv", ".csv")), (save, MODEL)], *problem.tables.files)
    result = problem.nominal() if searching is None else problem.fit(**searching)
    if out:
        result.save_table(out)
    output.save_figure(result.figure, plot)
    output.wrote(out, *(result.save(save) if save else ()))
    output.deliver(result, as_json)


def _refuse_unused(context: Context, is_petab: bool) -> None:
    """A flag that would have no effect is an error."""
    for option in context.command.params:
        source, shown = context.get_parameter_source(str(option.name)), option.opts[0]
        if source is None or source.name == "DEFAULT":
            continue
        if not is_petab and option.name in _ONLY_PETAB:
            raise InputError("E013", f"{shown} is for a PEtab problem", "Leave it out, or give a problem's YAML file.")
        if is_petab and option.name not in _ALWAYS | _ONLY_PETAB | _SEARCH:
            what = shown if shown.startswith("-") else "a data file"
            hint = "Leave it out: the tables say what to fit."
            raise InputError("E013", f"a PEtab problem does not take {what}", hint)
        if context.params["nominal"] and option.name in _SEARCH:
            raise InputError("E013", f"--nominal estimates nothing, so it cannot use {shown}", "Leave one of them out.")
