"""The `demography` command."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import endemia
from endemia.cli import options, output
from endemia.cli.options import READING, Texts, flag
from endemia.cli.output import PICTURE, TABLE, check
from endemia.errors import Flag, Hint, InputError

if TYPE_CHECKING:
    from endemia.demography.stable_population import Demography


_GROWTH, _INFECTION = "Growth", "An endemic infection"


def demography(
    table: Annotated[
        str, Argument(metavar="TABLE", help="A life table, or type1, type2, gompertz-makeham, siler or weibull.")
    ],
    *,
    settings: Annotated[Texts, flag("NAME=VALUE", "A law's parameter. Repeatable.", None, "--set")] = None,
    bands: Annotated[str | None, flag("0,5,15", "Where the age bands start.")] = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    column: Annotated[str | None, flag("NAME", "A column, or a heading such as Females.", READING)] = None,
    measure: Annotated[str | None, flag("NAME", "What to read: qx, mx, lx, 1qx or nqx.", READING)] = None,
    where: options.Where = None,
    file: options.FileOptions,
    growth: Annotated[float | None, flag("RATE", "The population's growth a year: 0.02 for 2%.", _GROWTH)] = None,
    fertility: Annotated[Path | None, flag("FILE", "Births a woman a year, by age.", _GROWTH)] = None,
    female_share: Annotated[float | None, flag("SHARE", "Of those births; 0.488 by default.", _GROWTH)] = None,
    force: Annotated[float | None, flag("RATE", "The force of infection, a year.", _INFECTION)] = None,
    recovery: Annotated[float | None, flag("RATE", "The rate of recovery, a year.", _INFECTION)] = None,
    births: Annotated[float | None, flag("N", "Births a year; 1000 by default.", _INFECTION)] = None,
) -> None:
    """Survival, life expectancy and the stable population, from a life table or a law of mortality."""
    from endemia.demography.survival import TypeII

    check([(out, TABLE), (plot, PICTURE)], table, fertility)
    reading = {"column": column, "where": options.where(where), "measure": measure, **vars(file)}
    growing = {"growth": growth, "fertility": fertility, "female_share": female_share}
    result = table_or_law(table, settings, reading, edges=options.band_edges("--bands", bands), **growing)
    infection = None
    if (force, recovery, births) != (None, None, None):
        if not (force and recovery and 0 < force < math.inf and 0 < recovery < math.inf) or result.growth_rate:
            message = "an infection needs --force and --recovery, in a population of constant size"
            raise InputError("E013", message, "Give both as positive rates a year, without --growth or --fertility.")
        exponential = TypeII(1 / force), TypeII(1 / recovery)
        infection = endemia.stable_population(result, *exponential, 1000 if births is None else births)
    output.write_columns(out, result.columns())
    output.draw((infection or result).plot, plot)
    output.deliver(result, as_json, infection=infection)


def table_or_law(name: str, settings: list[str] | None, reading: dict[str, Any], **growing: Any) -> "Demography":
    """From a file or, if there is none of that name, from a law."""
    from endemia.demography.survival import law_called, named_law

    given = options.pairs("--set", "NAME=VALUE", settings)
    values = {key: options.number(f"--set {key}", text) for key, text in given.items()}
    if Path(name).is_file() or not (law_called(name) or (values and not Path(name).suffix)):
        if values:
            raise InputError("E013", "--set is for a law of mortality, not a table", "Leave it out.")
        return endemia.life_table(name, **reading, **growing)
    if unused := [key for key, value in reading.items() if value]:
        raise InputError("E013", Hint(Flag(unused[0]), " is for a table, not a law of mortality"), "Leave it out.")
    return endemia.mortality(named_law(name, **values), **growing)
