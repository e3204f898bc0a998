"""The commands that run a model at many sets of values: sweep and sensitivity."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import endemia
from endemia.cli import options, output
from endemia.cli.destinations import PICTURE, TABLE, check
from endemia.cli.options import Json, ModelName, Plot, Settings, Start
from endemia.errors import InputError

if TYPE_CHECKING:
    from endemia.model.definition import Model
    from endemia.results import Array

_MOST_ON_AN_AXIS = 100_000_000

Until = Annotated[str | None, Option(metavar="T", help="When each run ends: a number, a date, or '2 years'.")]
Since = Annotated[
    str | None, Option("--from", metavar="T", help="The first output time. total() and the like begin there.")
]
Step = Annotated[str | None, Option(metavar="DT", help="The time between outputs.")]
Outputs = Annotated[
    list[str] | None,
    Option(
        "--output",
        "--outputs",
        metavar="A,B",
        help="r0, herd_immunity, peak, peak_time, final_size, attack_rate, prevalence, infectious or period; for the "
        "population of one state, prevalence(STATE), cases(STATE) and the like. With --until, also the model's own "
        "outputs, and their final(), max(), min(), mean() or total().",
    ),
]
Rtol = Annotated[float, Option(help="The tolerance, relative to each state.")]
Seed = Annotated[int, Option(metavar="K", help="The same seed gives the same samples.")]


def _split(given: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given:
        name, _, values = options.assigned(text)
        if (name := options.tidied(name)) in found:
            raise InputError("E013", f"--vary names '{name}' twice", "Give each name once.")
        found[name] = values.strip()
    return found


def _ranges(given: list[str]) -> dict[str, Any]:
    found = {name: [part.strip() for part in text.split(":")] if text else None for name, text in _split(given).items()}
    for name, parts in found.items():
        if parts and not (len(parts) > 1 and all(parts) and parts[2:] in ([], ["log"])):
            hint = f"A sampled range has no count: write {name}=LOW:HIGH or {name}=LOW:HIGH:log, and use --samples."
            raise InputError("E013", f"cannot read --vary {name}={':'.join(parts)}", hint)
    return found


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


def _times(model: "Model", since: str | None, until: str | None, step: str | None) -> "Array | None":
    from endemia.systems.integration.times import even_times, window_times

    if until is None:
        if step is not None or since is not None:
            flag = "--from" if step is None else "--step"
            raise InputError("E013", f"{flag} needs --until", f"Say when the runs end, or leave out {flag}.")
        return None
    spacing = None if step is None else options.time_value(model, "--step", step)
    end = options.time_value(model, "--until", until)
    first = None if since is None else float(window_times(model, options.time_value(model, "--from", since), end)[0])
    return even_times(model, end, spacing, first)


def sweep(
    name: ModelName,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH:COUNT",
            help="Or a list, NAME=1,2,5. Add :log for equal ratios. Repeatable; the names are crossed.",
        ),
    ] = None,
    design: Annotated[str, Option(metavar="NAME", help="grid; or lhs or sobol, on ranges without a count.")] = "grid",
    samples: Annotated[int | None, Option(metavar="N", help="Sets for lhs or sobol; 1024 by default.")] = None,
    seed: Seed = 0,
    table: Annotated[Path | None, Option(metavar="FILE", help="A CSV or Excel file with a set in each row.")] = None,
    outputs: Outputs = None,
    until: Until = None,
    since: Since = None,
    step: Step = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .csv, .parquet or .nc file. An interrupted sweep resumes.")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
    settings: Settings = None,
    start: Start = None,
    infected: options.Infected = None,
    rtol: Rtol = 1e-8,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    sheet: options.Sheet = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Many sets of values: a row of summaries for each or, with --until, a trajectory."""
    model = options.loaded(name, settings, start, infected)
    if bool(vary) == bool(table):
        raise InputError("E013", "a sweep needs either --vary or --table", "For example: --vary beta=0.5:2:16")
    check([(out, ()), (plot, PICTURE)], name, model, table)
    if not table and (sheet or decimal or encoding):
        raise InputError(
            "E013", "--sheet, --decimal and --encoding say how to read a table", "Give one with --table FILE."
        )
    sets: Any = table
    if vary:
        sets = _ranges(vary) if design != "grid" else {k: _axis(model, k, text) for k, text in _split(vary).items()}
    chosen: dict[str, Any] = {"design": design, "samples": samples, "seed": seed}
    chosen |= {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    times = _times(model, since, until, step)
    with options.executor_at(scheduler) as executor:
        chosen |= {"out": out, "executor": executor, "processes": True}
        try:
            runs = endemia.sweep(model, sets, times, options.names(outputs), rtol, workers, **chosen)
        except KeyboardInterrupt:
            if out:
                output.note("Stopped. The same command goes on from here.")
            raise
    if out or as_json:
        output.deliver(runs, as_json, plot)
        return
    output.draw(runs, plot)
    output.print_file(runs.csv())
    output.warn(runs.warnings)


def sensitivity(
    name: ModelName,
    vary: Annotated[
        list[str], Option(metavar="NAME=LOW:HIGH", help="A name alone takes its declared bounds. Repeatable.")
    ],
    method: Annotated[str, Option(metavar="NAME", help="sobol, or prcc for partial rank correlations.")] = "sobol",
    samples: Annotated[int, Option(metavar="N", help="For sobol, sets are this times (names + 2).")] = 1024,
    seed: Seed = 0,
    outputs: Outputs = None,
    until: Until = None,
    since: Since = None,
    step: Step = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Write the indices.")] = None,
    plot: Plot = None,
    as_json: Json = False,
    settings: Settings = None,
    start: Start = None,
    infected: options.Infected = None,
    rtol: Rtol = 1e-8,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Which parameters matter most, over their whole ranges."""
    model = options.loaded(name, settings, start, infected)
    check([(out, TABLE), (plot, PICTURE)], name, model)
    asked = _ranges(vary), _times(model, since, until, step), options.names(outputs)
    with options.executor_at(scheduler) as executor:
        found = endemia.sensitivity(
            model,
            *asked,
            method=method,
            samples=samples,
            seed=seed,
            rtol=rtol,
            workers=workers,
            executor=executor,
            processes=True,
        )
    if plot:
        from endemia.plots.canvas import save

        save(found.figure(), plot)
    if out:
        output.write_table(out, found.to_pandas().to_csv(lineterminator="\n"))
    output.deliver(found, as_json, None)


COMMANDS = (sweep, sensitivity)
