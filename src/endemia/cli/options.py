"""The options that several commands share, and their meaning."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from endemia.errors import InputError
from endemia.model.spelling import split_at

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from endemia.model.definition import Model

_FITTING, _TABLES, _CHANCE = "Fitting", "Reading the data", "Stochastic runs"

ModelName = Annotated[str, Argument(metavar="MODEL", help="A .epi or SBML file, or the name of a built-in model.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=EXPR", help="Change a parameter or a starting value. Repeatable.")
]
Start = Annotated[str | None, Option(metavar="TIME", help="When the starting values hold: a number or a date.")]
Infected = Annotated[
    list[str] | None, Option(metavar="A,B", help="The infected states, if they should not be inferred.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Estimate = Annotated[
    list[str] | None, Option(metavar="A,B", help="The parameters or starting values to fit.", rich_help_panel=_FITTING)
]
Observe = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=EXPR", help="What a column measures. Repeatable.", rich_help_panel=_FITTING),
]
TimeColumn = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of times, if it is not the first.", rich_help_panel=_FITTING)
]
Bounds = Annotated[
    list[str] | None,
    Option(metavar="NAME=LOW:HIGH", help="Limits for an estimate. Repeatable.", rich_help_panel=_FITTING),
]
Intervals = Annotated[str, Option(metavar="METHOD", help="wald, profile or bootstrap.", rich_help_panel=_FITTING)]
Bayes = Annotated[
    bool, Option("--bayes", help="Sample the posterior, with the model's priors.", rich_help_panel=_FITTING)
]
Draws = Annotated[
    int | None, Option(metavar="N", help="Bootstrap refits, or steps of the sampler.", rich_help_panel=_FITTING)
]
Starts = Annotated[
    int | None,
    Option(metavar="N", help="How many searches; 1 starts only from the model's values.", rich_help_panel=_FITTING),
]
HoldOut = Annotated[
    int, Option(metavar="N", help="Fit without the last N rows, and test on them.", rich_help_panel=_FITTING)
]
ForecastUntil = Annotated[
    str | None, Option(metavar="T", help="Forecast up to this time or date.", rich_help_panel=_FITTING)
]
Where = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN=VALUE", help="Keep only these rows; LOW:HIGH is a range. Repeatable.", rich_help_panel=_TABLES
    ),
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.", rich_help_panel=_TABLES)]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,", rich_help_panel=_TABLES)]
Dates = Annotated[
    str | None, Option(metavar="ORDER", help="For dates like 03/04/2020: dmy or mdy.", rich_help_panel=_TABLES)
]
Weeks = Annotated[
    str | None, Option(metavar="SYSTEM", help="How weeks are numbered: iso or cdc.", rich_help_panel=_TABLES)
]
SeasonStart = Annotated[
    str | None, Option(metavar="MONTH", help="When a season such as 2019-20 begins.", rich_help_panel=_TABLES)
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The code page of a file not in Unicode.", rich_help_panel=_TABLES)
]
TimeUnit = Annotated[
    str | None, Option(metavar="UNIT", help="The unit of the column of times, such as weeks.", rich_help_panel=_TABLES)
]
Interval = Annotated[
    str | None,
    Option(
        metavar="LENGTH",
        help="What a count covers: a length, or 'previous' for the time since the row before.",
        rich_help_panel=_TABLES,
    ),
]
Labels = Annotated[
    str | None,
    Option(
        metavar="WHICH", help="Whether a row's time is its interval's start, middle or end.", rich_help_panel=_TABLES
    ),
]
Absent = Annotated[
    str | None, Option(metavar="MEANING", help="Rows that are left out are zero, or missing.", rich_help_panel=_TABLES)
]
Zero = Annotated[
    str | None, Option(metavar="MARK", help="Cells with this mark, such as -, mean no cases.", rich_help_panel=_TABLES)
]
Data = Annotated[
    Path | None, Option(metavar="FILE", help="A CSV or Excel file to fit the model to first.", rich_help_panel=_FITTING)
]
Stochastic = Annotated[bool, Option("--stochastic", help="Follow whole people, with chance.", rich_help_panel=_CHANCE)]
Runs = Annotated[int | None, Option(metavar="N", help="How many runs; 100 by default.", rich_help_panel=_CHANCE)]
Seed = Annotated[int | None, Option(metavar="K", help="The same seed gives the same random numbers.")]
Method = Annotated[str | None, Option(metavar="NAME", help="auto, exact or leap.", rich_help_panel=_CHANCE)]
Workers = Annotated[int | None, Option(metavar="N", help="Threads; one a core by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Do the work on this Dask cluster.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")]


def names(given: list[str] | None) -> list[str]:
    """From lists with commas between, in which C[a,b] is one name."""
    return [tidied(name) for text in given or () for name in split_at(",", text) if name.strip()]


def tidied(name: str) -> str:
    """C[a, b] is C[a,b]."""
    return re.sub(r'("[^"]*")|\s*([\[,\]])\s*', lambda found: found[1] or found[2], name.strip())


def assigned(text: str) -> tuple[str, str, str]:
    """Like `text.partition("=")`, where the sign may also be in a label: S[age>=65]=100."""
    name, *value = split_at("=", text, 1)
    return name, "=" * len(value), "".join(value)


def pairs(flag: str, form: str, given: list[str] | None) -> dict[str, str]:
    found = {}
    for text in given or ():
        name, _, value = (
            part.strip() for part in (text.partition("=") if form.startswith("COLUMN") else assigned(text))
        )
        if not name or not value:
            raise InputError("E013", f"cannot read {flag} {text}", f"Write {flag} {form}, in quotes if it has spaces.")
        name = name if form.startswith("COLUMN") else tidied(name)
        if flag in ("--where", "--observe", "--bounds") and name in found:
            hint = "Give a column one value, or one range LOW:HIGH." if flag == "--where" else "Keep one of the two."
            raise InputError("E013", f"{flag} names '{name}' twice", hint)
        found[name] = value
    return found


def loaded(name: str, settings: list[str] | None, start: str | None, infected: list[str] | None = None) -> "Model":
    from endemia.io.model_files import load

    model = load(name, infected=names(infected)).with_values(**pairs("--set", "NAME=EXPR", settings))
    return model if start is None else model.with_start(start)


@contextmanager
def executor_at(scheduler: str | None) -> Iterator["Executor | None"]:
    if scheduler is None:
        yield None
        return
    from endemia.workers import cluster

    with cluster(scheduler) as executor:
        yield executor


def fitting(
    estimate: list[str] | None,
    observe: list[str] | None,
    bounds: list[str] | None,
    where: list[str] | None,
    **others: object,
) -> dict[str, Any]:
    return {
        "estimate": names(estimate),
        "observe": pairs("--observe", "COLUMN=EXPR", observe),
        "where": pairs("--where", "COLUMN=VALUE", where),
        **others,
        "bounds": {name: _range(name, text) for name, text in pairs("--bounds", "NAME=LOW:HIGH", bounds).items()},
    }


def table_flags(context: Context) -> dict[str, Any]:
    """Those that say how a table of observations is read, as the arguments of `fit`."""
    from endemia.io.tables.settings import OF_A_TABLE

    return {name: context.params[name] for name in OF_A_TABLE}


def chance(is_stochastic: bool, **given: int | str | None) -> dict[str, Any]:
    chosen = {name: value for name, value in given.items() if value is not None}
    if chosen and not is_stochastic:
        raise InputError("E013", f"--{next(iter(chosen))} is for stochastic runs", "Add --stochastic, or leave it out.")
    return chosen


def _range(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise InputError(
            "E013", f"cannot read --bounds {name}={text}", "Write two numbers: --bounds beta=0:5"
        ) from None


def time_value(model: "Model", flag: str, text: str) -> float:
    from endemia.systems.integration.times import time_on_the_clock

    return time_on_the_clock(model, text, flag)


def ranges(given: list[str]) -> dict[str, Any]:
    found: dict[str, tuple[str, ...] | None] = {}
    for text in given:
        name, equals, ends = map(tidied, assigned(text))
        if name in found or (equals and not re.fullmatch(r"[^:]+:[^:]+", ends)):
            raise InputError("E013", f"cannot use --vary {text}", "Write --vary NAME=LOW:HIGH, once for each name.")
        found[name] = tuple(ends.split(":")) if equals else None
    return found
