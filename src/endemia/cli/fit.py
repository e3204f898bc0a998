"""The `fit` command, for a model with a table or for a PEtab problem."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context

import endemia
from endemia.cli import options, output
from endemia.cli.options import FITTING, FitOptions, ModelOptions, TableOptions, Texts, flag, switch
from endemia.cli.output import MODEL, PICTURE, check
from endemia.errors import InputError

_SAVING, _PETAB = "Saving", "PEtab"
_NOMINAL = "Compare at the nominal values, and estimate nothing."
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
    versus: Annotated[Texts, flag("MODEL", "Fit this too, and compare by AIC. Repeatable.", FITTING)] = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    table: TableOptions,
    save: Annotated[Path | None, flag("FILE.epi", "Write the model with its estimates.", _SAVING)] = None,
    save_end: Annotated[Path | None, flag("FILE.epi", "The same, starting where the data end.", _SAVING)] = None,
    nominal: Annotated[bool, switch("--nominal", _NOMINAL, _PETAB)] = False,
    out: Annotated[Path | None, flag("FILE", "Write the simulation table, as .tsv or .csv.", _PETAB)] = None,
) -> None:
    """Estimate parameters from data, with intervals, checks and forecasts."""
    from endemia.inference.timeseries.fitting import fit_rivals
    from endemia.io.model_files import is_petab
    from endemia.results import plain

    _refuse_unused(context, is_petab(name))
    arguments: dict[str, Any] = fitting.arguments() | {"seed": seed or 0}
    if is_petab(name):
        searching = {key: value for key, value in arguments.items() if key in _SEARCH}
        with options.parallel(workers, scheduler) as parallel:
            problem = endemia.petab(name, options.names(infected))
            problem = problem.with_values(**options.pairs("--set", "NAME=NUMBER", settings))
            check([(plot, PICTURE), (out, (".tsv", ".csv")), (save, MODEL)], *problem.tables.files)
            found = problem.nominal() if nominal else problem.fit(**searching, **parallel)
            if out:
                found.save_table(out)
            output.save_figure(found.figure, plot)
            output.wrote(out, *(found.save(save) if save else ()))
            output.deliver(found, as_json)
        return
    model = ModelOptions(name, settings, start, infected).load()
    check([(plot, PICTURE), (save, MODEL), (save_end, MODEL)], name, model, data)
    if save_end:
        from endemia.model.system import system_of
        from endemia.structure.restarting import resumed

        resumed(model, system_of(model).start_time, {})  # for its refusals, before a long fit and not after
    arguments |= table.arguments()
    others = {other: ModelOptions(other, start=start).load() for other in versus or ()}
    with options.parallel(workers, scheduler) as parallel:
        result = endemia.fit(model, data, **arguments, **parallel)
        fits = fit_rivals(model, result, others, data, **arguments, **parallel)
    ranking = result.versus(fits) if fits else None
    for target, at_end in ((save, False), (save_end, True)):
        if target:
            result.save(target, at_end)
            output.wrote(target)
    warnings = list(result.warnings)
    warnings += (warning.reworded(f"{label}: {warning}") for label, other in fits.items() for warning in other.warnings)
    warnings += ranking.warnings if ranking else ()
    output.draw(result.plot, plot)
    if as_json:
        output.print_record(warnings, **result.to_dict(), ranking=ranking and plain(ranking.ranks))
    else:
        output.print_summary("\n".join(part.summary() for part in (result, ranking) if part))
    output.warn(warnings)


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
