"""The commands about populations: demography, contacts and serology."""

import math
import re
from collections.abc import Container
from contextlib import AbstractContextManager
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import endemia
from endemia.cli import options, output
from endemia.cli.destinations import MODEL, PAGE, PICTURE, TABLE, check
from endemia.cli.options import Decimal, Encoding, Json, Plot, Sheet, Where
from endemia.diagnostics import warning_keys
from endemia.errors import Flag, Hint, InputError, flags_spelt

if TYPE_CHECKING:
    from endemia.demography.stable_population import Demography

_READING, _GROWTH, _INFECTION = "Reading the data", "Growth", "An endemic infection"
_SHAPE, _R0, _MODEL = "Force of infection and antibodies", "Mean age and R0", "Calibrating a model"


def _flag(metavar: str, text: str, panel: str | None = None, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


Growth = Annotated[float | None, _flag("RATE", "The population's growth a year: 0.02 for 2%.", _GROWTH)]
Out = Annotated[Path | None, _flag("FILE.csv", "Write the table.")]


def demography(
    table: Annotated[
        str, Argument(metavar="TABLE", help="A life table, or type1, type2, gompertz-makeham, siler or weibull.")
    ],
    settings: Annotated[list[str] | None, _flag("NAME=VALUE", "A law's parameter. Repeatable.", None, "--set")] = None,
    bands: Annotated[str | None, _flag("0,5,15", "Where the age bands start.")] = None,
    out: Out = None,
    plot: Plot = None,
    as_json: Json = False,
    column: Annotated[str | None, _flag("NAME", "A column, or a heading such as Females.", _READING)] = None,
    measure: Annotated[str | None, _flag("NAME", "What to read: qx, mx, lx, 1qx or nqx.", _READING)] = None,
    where: Where = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    growth: Growth = None,
    fertility: Annotated[Path | None, _flag("FILE", "Births a woman a year, by age.", _GROWTH)] = None,
    female_share: Annotated[float | None, _flag("SHARE", "Of those births; 0.488 by default.", _GROWTH)] = None,
    force: Annotated[float | None, _flag("RATE", "The force of infection, a year.", _INFECTION)] = None,
    recovery: Annotated[float | None, _flag("RATE", "The rate of recovery, a year.", _INFECTION)] = None,
    births: Annotated[float | None, _flag("N", "Births a year; 1000 by default.", _INFECTION)] = None,
) -> None:
    """Survival, life expectancy and the stable population, from a life table or a law of mortality."""
    from endemia.demography.mortality_laws import TypeII
    from endemia.results import csv_text

    check([(out, TABLE), (plot, PICTURE)], table, fertility)
    reading = {
        "column": column,
        "where": _where(where),
        "sheet": sheet,
        "measure": measure,
        "decimal": decimal,
        "encoding": encoding,
    }
    growing = {
        "growth": growth,
        "fertility": fertility,
        "female_share": female_share,
        "edges": _edges("--bands", bands),
    }
    result, infection = _population(table, settings, reading, growing), None
    if (force, recovery, births) != (None, None, None):
        if (
            not (force and recovery and 0 < min(force, recovery) <= max(force, recovery) < math.inf)
            or result.growth_rate
        ):
            hint = "Give both as positive rates a year, without --growth or --fertility."
            raise InputError(
                "E013", "an infection needs --force and --recovery, in a population of constant size", hint
            )
        fixed_sojourns = TypeII(1 / force), TypeII(1 / recovery)
        infection = endemia.stable_population(result, *fixed_sojourns, 1000 if births is None else births)
    output.write_table(out, csv_text(result.columns()))
    output.deliver(result if infection is None else _together(result, "infection", infection), as_json, plot)


def _together(first: Any, key: str, second: Any) -> SimpleNamespace:
    """One result after another, with the picture of the second."""
    warnings = list(dict.fromkeys([*first.warnings, *second.warnings]))
    return SimpleNamespace(
        summary=lambda: f"{first.summary()}\n{second.summary()}",
        to_dict=lambda: {**first.to_dict(), key: second.to_dict(), **warning_keys(warnings)},
        plot=second.plot,
        warnings=warnings,
    )


def contacts(
    file: Annotated[Path, Argument(metavar="FILE", help="Row i holds the contacts of one person of group i.")],
    population: Annotated[str | None, _flag("FILE", "The people in each group: a table, or 250,750.")] = None,
    bands: Annotated[str | None, _flag("0,5,15", "Regroup to bands that start at these ages.")] = None,
    balance: Annotated[bool, Option("--balance", help="Make it reciprocal.")] = False,
    out: Out = None,
    plot: Plot = None,
    as_json: Json = False,
    transpose: Annotated[bool, Option("--transpose", help="Swap rows and columns.", rich_help_panel=_READING)] = False,
    ages: Annotated[str | None, _flag("0,5,15", "Where its own bands start, if it does not say.", _READING)] = None,
    convention: Annotated[str | None, _flag("NAME", "per-person, per-pair or total.", _READING)] = None,
    column: Annotated[str | None, _flag("NAME", "The column of the table of populations.", _READING)] = None,
    where: Annotated[list[str] | None, _flag("COLUMN=VALUE", "Its rows. Repeatable.", _READING)] = None,
    population_sheet: Annotated[str | None, _flag("NAME", "Its sheet.", _READING)] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """Check, regroup, balance, draw and write a contact matrix."""
    from endemia.io.populations import read_populations

    check([(out, TABLE), (plot, PICTURE)], file, population)
    people: Any = None
    if population and re.fullmatch(r"[\d.e ]+(,[\d.e ]+)+", population):
        people = _numbers("--population", population)
    elif population:
        with _flags_of("population", ["sheet"]):
            people = read_populations(population, column, _where(where), population_sheet, decimal, encoding=encoding)
    if (column or where or population_sheet) and (people is None or isinstance(people, list)):
        raise InputError("E013", "--column and --where are for a table of populations", "Add --population FILE.")
    reading = {
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
        "convention": convention,
        "transpose": transpose,
    }
    result = endemia.contacts(
        file, people, edges=_edges("--bands", bands), balance=balance, ages=_numbers("--ages", ages), **reading
    )
    output.write_table(out, result.to_csv())
    output.deliver(result, as_json, plot)


def serology(
    survey: Annotated[Path, Argument(metavar="SURVEY", help="Counts by age or band, or one row a person.")],
    report: Annotated[Path | None, _flag("FILE.html", "Write the full report.")] = None,
    out: Out = None,
    plot: Plot = None,
    as_json: Json = False,
    shape: Annotated[str | None, _flag("NAME", "constant, piecewise, polynomial or farrington.", _SHAPE)] = None,
    breaks: Annotated[str | None, _flag("5,15", "The ages at which a piecewise force changes.", _SHAPE)] = None,
    degree: Annotated[int | None, _flag("N", "Of a polynomial force; 1 by default.", _SHAPE)] = None,
    maternal: Annotated[str, _flag("YEARS", "How long maternal antibodies last on average, or 'fit'.", _SHAPE)] = "0",
    seroreversion: Annotated[str, _flag("RATE", "The yearly rate of losing antibodies, or 'fit'.", _SHAPE)] = "0",
    sensitivity: Annotated[float, _flag("SHARE", "Of the test.", _SHAPE)] = 1.0,
    specificity: Annotated[float, _flag("SHARE", "Of the test.", _SHAPE)] = 1.0,
    lifespan: Annotated[float | None, _flag("YEARS", "The age at which everyone dies.", _R0)] = None,
    life_table: Annotated[str | None, _flag("FILE", "A life table, or a law such as type2.", _R0)] = None,
    life_column: Annotated[str | None, _flag("NAME", "Its column, or a heading such as Females.", _R0)] = None,
    life_where: Annotated[list[str] | None, _flag("COLUMN=VALUE", "Its rows. Repeatable.", _R0)] = None,
    life_sheet: Annotated[str | None, _flag("NAME", "Its sheet.", _R0)] = None,
    life_measure: Annotated[str | None, _flag("NAME", "What to read in it: qx, mx, lx, 1qx or nqx.", _R0)] = None,
    settings: Annotated[list[str] | None, _flag("NAME=VALUE", "A law's parameter. Repeatable.", _R0, "--set")] = None,
    growth: Annotated[float, _flag("RATE", "The population's growth a year: 0.02 for 2%.", _R0)] = 0.0,
    matrix: Annotated[Path | None, _flag("FILE", "A contact matrix by age.", _R0, "--contacts")] = None,
    mixing: Annotated[str | None, _flag("NAME", "Without one: uniform, susceptibility or proportionate.", _R0)] = None,
    model_name: Annotated[str | None, _flag("MODEL", "A model with age, to calibrate.", _MODEL, "--model")] = None,
    calibrate: Annotated[list[str] | None, _flag("a,b", "The parameters of its transmission.", _MODEL)] = None,
    model_set: Annotated[list[str] | None, _flag("NAME=EXPR", "Another of its values. Repeatable.", _MODEL)] = None,
    save: Annotated[Path | None, _flag("FILE.epi", "Write the calibrated model.", _MODEL)] = None,
    age: Annotated[str | None, _flag("COLUMN", "The ages or bands, or their edges as LOW,HIGH.", _READING)] = None,
    positive: Annotated[str | None, _flag("COLUMN", "The number positive, or each result.", _READING)] = None,
    tested: Annotated[str | None, _flag("COLUMN", "The number tested.", _READING)] = None,
    count: Annotated[str | None, _flag("COLUMN", "How many have each row's result, or 1.", _READING)] = None,
    weights: Annotated[str | None, _flag("COLUMN", "Survey weights, or 1 for none.", _READING)] = None,
    completed_years: Annotated[
        bool, Option("--completed-years", help="Age 5 means from 5 up to 6.", rich_help_panel=_READING)
    ] = False,
    oldest: Annotated[float | None, _flag("AGE", "Where an open band such as 60+ ends.", _READING)] = None,
    where: Where = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """The force of infection from a serosurvey; with a life table, R0 and the critical coverage."""
    from endemia.files import write_atomically
    from endemia.results import csv_text

    if (model_name or calibrate or model_set or save) and not (model_name and calibrate):
        raise InputError("E013", "calibration needs a model and a parameter", "Add: --model FILE.epi --calibrate beta")
    model = options.loaded(model_name, model_set, None) if model_name else None
    check([(report, PAGE), (out, TABLE), (plot, PICTURE), (save, MODEL)], survey, life_table, matrix, model_name, model)
    reading = {"column": life_column, "where": _where(life_where), "sheet": life_sheet, "measure": life_measure}
    if life_table is None and (settings or any(reading.values())):
        raise InputError("E013", "--set and the --life flags are for a life table", "Add --life-table FILE.")
    with _flags_of("life", reading):
        if life_table and Path(life_table).is_file():
            reading = reading | {"encoding": encoding}
        life = None if life_table is None else _population(life_table, settings, reading, {})
    result = endemia.serology(
        survey,
        shape,
        breaks=_numbers("--breaks", breaks),
        degree=degree,
        maternal=_setting("--maternal", maternal),
        seroreversion=_setting("--seroreversion", seroreversion),
        sensitivity=sensitivity,
        specificity=specificity,
        life_table=life,
        lifespan=lifespan,
        growth=growth,
        contacts=matrix,
        mixing=mixing,
        age=age,
        positive=positive,
        tested=tested,
        count=count,
        weights=weights,
        where=_where(where),
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        completed_years=completed_years,
        oldest=oldest,
    )
    calibration = result.calibrate(model, *options.names(calibrate)) if model else None
    if save and calibration:
        write_atomically(save, endemia.to_text(calibration.model, save.absolute().parent))
    output.write_table(out, csv_text(result.columns()))
    if report:
        result.report(report)
    output.deliver(_together(result, "calibration", calibration) if calibration else result, as_json, plot)
    for written in filter(None, (report, save)):
        output.note(f"Wrote {written}")


def _population(
    name: str, settings: list[str] | None, reading: dict[str, Any], growing: dict[str, Any]
) -> "Demography":
    """From a file or, if there is none of that name, from a law."""
    from endemia.demography.mortality_laws import law_called, named_law

    values = {
        key: _number(f"--set {key}", text) for key, text in options.pairs("--set", "NAME=VALUE", settings).items()
    }
    if Path(name).is_file() or not (law_called(name) or (values and not Path(name).suffix)):
        if values:
            raise InputError("E013", "--set is for a law of mortality, not a table", "Leave it out.")
        return endemia.life_table(name, **reading, **growing)
    if flag := next((flag for flag, value in reading.items() if value), None):
        raise InputError("E013", Hint(Flag(flag), " is for a table, not a law of mortality"), "Leave it out.")
    return endemia.mortality(named_law(name, **values), **growing)


def _flags_of(file: str, names: Container[str]) -> AbstractContextManager[None]:
    """A command's second file has its own flags, and a hint must name those."""
    return flags_spelt(lambda flag: Flag(f"{file}-{flag.name}", flag.value) if flag.name in names else flag)


def _where(given: list[str] | None) -> dict[str, str]:
    return options.pairs("--where", "COLUMN=VALUE", given)


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError("E013", f"cannot read '{text}' in {flag}", "Write a number, such as 0.5.") from None


def _numbers(flag: str, text: str | None) -> list[float] | None:
    return None if text is None else [_number(flag, part.removesuffix("+")) for part in re.findall(r"[^,;\s]+", text)]


def _edges(flag: str, text: str | None) -> list[float] | None:
    """The last band is open."""
    ages = _numbers(flag, text)
    return ages if ages is None or math.inf in ages else [*ages, math.inf]


def _setting(flag: str, text: str) -> Any:
    return "fit" if text.casefold() == "fit" else _number(flag, text)


COMMANDS = (demography, contacts, serology)
