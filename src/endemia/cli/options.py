"""The options that several commands share, and their meaning."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from endemia.errors import InputError

if TYPE_CHECKING:
    from endemia.model.definition import Model

_FITTING, _TABLES, _CHANCE = "Fitting", "Reading the data", "Stochastic runs"

ModelName = Annotated[str, Argument(metavar="MODEL", help="A .epi file, or the name of a built-in model.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=EXPR", help="Change a parameter or a starting value. Repeatable.")
]
Start = Annotated[str | None, Option(metavar="TIME", help="When the starting values hold: a number or a date.")]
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
Data = Annotated[
    Path | None, Option(metavar="FILE", help="A CSV or Excel file to fit the model to first.", rich_help_panel=_FITTING)
]
Stochastic = Annotated[bool, Option("--stochastic", help="Follow whole people, with chance.", rich_help_panel=_CHANCE)]
Runs = Annotated[int | None, Option(metavar="N", help="How many runs; 100 by default.", rich_help_panel=_CHANCE)]
Seed = Annotated[int | None, Option(metavar="K", help="The same seed gives the same runs.", rich_help_panel=_CHANCE)]
Method = Annotated[str | None, Option(metavar="NAME", help="auto, exact or leap.", rich_help_panel=_CHANCE)]
Workers = Annotated[int | None, Option(metavar="N", help="Threads; one a core by default.", rich_help_panel=_CHANCE)]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")]


def pairs(flag: str, form: str, given: list[str] | None) -> dict[str, str]:
    found = {}
    for text in given or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError("E013", f"cannot read {flag} {text}", f"Write {flag} {form}, in quotes if it has spaces.")
        if flag == "--where" and name in found:
            raise InputError("E013", f"--where names '{name}' twice", "Give a column one value, or one range LOW:HIGH.")
        found[name] = value
    return found


def loaded(name: str, settings: list[str] | None, start: str | None) -> "Model":
    from endemia.language.loading import load

    model = load(name).with_values(**pairs("--set", "NAME=EXPR", settings))
    return model if start is None else model.with_start(start)


def fitting(
    estimate: list[str] | None,
    observe: list[str] | None,
    bounds: list[str] | None,
    where: list[str] | None,
    **reading: str | None,
) -> dict[str, Any]:
    return {
        "estimate": [name.strip() for names in estimate or () for name in names.split(",") if name.strip()],
        "observe": pairs("--observe", "COLUMN=EXPR", observe),
        "where": pairs("--where", "COLUMN=VALUE", where),
        **reading,
        "bounds": {name: _range(name, text) for name, text in pairs("--bounds", "NAME=LOW:HIGH", bounds).items()},
    }


def chance(is_stochastic: bool, **given: int | str | None) -> dict[str, Any]:
    chosen = {name: value for name, value in given.items() if value is not None}
    if chosen and not is_stochastic:
        raise InputError("E013", f"--{next(iter(chosen))} is for stochastic runs", "Add --stochastic, or leave it out.")
    return chosen


def inputs_of(name: str, model: "Model") -> list[Path | str | None]:
    return [name, model.data and model.folder / model.data, *(model.folder / series.file for series in model.series)]


def _range(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise InputError(
            "E013", f"cannot read --bounds {name}={text}", "Write two numbers: --bounds beta=0:5"
        ) from None


def time_value(model: "Model", flag: str, text: str) -> float:
    """A number, a formula such as `10 years`, or a date if the model starts on one."""
    import datetime
    import math

    from endemia.model.checks import check_formula
    from endemia.model.definition import as_start
    from endemia.model.system import system_of

    value = as_start(text, flag)
    if not isinstance(value, datetime.date):
        check_formula(model, value)
        if math.isfinite(number := system_of(model).value_of(value)):
            return number
    elif isinstance(model.start, datetime.date):
        return model.time_of(value)
    raise InputError(
        "E013", f"cannot use {flag} {text}", "Give a finite number, or a date if the model starts on a date."
    )


def refuse_to_overwrite(outputs: list[Path | None], inputs: list[Path | str | None]) -> None:
    for output in filter(None, outputs):
        if output.exists() and any(
            Path(source).exists() and output.samefile(source) for source in filter(None, inputs)
        ):
            raise InputError("E003", f"writing {output} would replace an input", "Choose another name for the output.")
