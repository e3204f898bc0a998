"""The `serology` command."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import endemia
from endemia.cli import options, output
from endemia.cli.demography import table_or_law
from endemia.cli.options import READING, ModelOptions, Texts, flag, switch
from endemia.cli.output import MODEL, PAGE, PICTURE, TABLE, check
from endemia.errors import InputError
from endemia.files import write_atomically

_SHAPE, _R0, _MODEL = "Force of infection and antibodies", "Mean age and R0", "Calibrating a model"


@dataclass(eq=False, repr=False)
class SurveyOptions:
    age: Annotated[str | None, flag("COLUMN", "The ages or bands, or their edges as LOW,HIGH.", READING)] = None
    positive: Annotated[str | None, flag("COLUMN", "The number positive, or each result.", READING)] = None
    tested: Annotated[str | None, flag("COLUMN", "The number tested.", READING)] = None
    count: Annotated[str | None, flag("COLUMN", "How many have each row's result, or 1.", READING)] = None
    weights: Annotated[str | None, flag("COLUMN", "Survey weights, or 1 for none.", READING)] = None
    completed_years: Annotated[bool, switch("--completed-years", "Age 5 means from 5 up to 6.", READING)] = False
    oldest: Annotated[float | None, flag("AGE", "Where an open band such as 60+ ends.", READING)] = None
    where: options.Where = None
    sheet: options.Sheet = None
    decimal: options.Decimal = None
    encoding: options.Encoding = None


def serology(
    survey: Annotated[Path, Argument(metavar="SURVEY", help="Counts by age or band, or one row a person.")],
    report: options.Report = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    shape: Annotated[str | None, flag("NAME", "constant, piecewise, polynomial or farrington.", _SHAPE)] = None,
    breaks: Annotated[str | None, flag("5,15", "The ages at which a piecewise force changes.", _SHAPE)] = None,
    degree: Annotated[int | None, flag("N", "Of a polynomial force; 1 by default.", _SHAPE)] = None,
    maternal: Annotated[str, flag("YEARS", "How long maternal antibodies last on average, or 'fit'.", _SHAPE)] = "0",
    seroreversion: Annotated[str, flag("RATE", "The yearly rate of losing antibodies, or 'fit'.", _SHAPE)] = "0",
    sensitivity: Annotated[float, flag("SHARE", "Of the test.", _SHAPE)] = 1.0,
    specificity: Annotated[float, flag("SHARE", "Of the test.", _SHAPE)] = 1.0,
    lifespan: Annotated[float | None, flag("YEARS", "The age at which everyone dies.", _R0)] = None,
    life_table: Annotated[str | None, flag("FILE", "A life table, or a law such as type2.", _R0)] = None,
    life_column: Annotated[str | None, flag("NAME", "Its column, or a heading such as Females.", _R0)] = None,
    life_where: Annotated[Texts, flag("COLUMN=VALUE", "Its rows. Repeatable.", _R0)] = None,
    life_sheet: Annotated[str | None, flag("NAME", "Its sheet.", _R0)] = None,
    life_measure: Annotated[str | None, flag("NAME", "What to read in it: qx, mx, lx, 1qx or nqx.", _R0)] = None,
    settings: Annotated[Texts, flag("NAME=VALUE", "A law's parameter. Repeatable.", _R0, "--set")] = None,
    growth: Annotated[float, flag("RATE", "The population's growth a year: 0.02 for 2%.", _R0)] = 0.0,
    matrix: Annotated[Path | None, flag("FILE", "A contact matrix by age.", _R0, "--contacts")] = None,
    mixing: Annotated[str | None, flag("NAME", "Without one: uniform, susceptibility or proportionate.", _R0)] = None,
    model_name: Annotated[str | None, flag("MODEL", "A model with age, to calibrate.", _MODEL, "--model")] = None,
    calibrate: Annotated[Texts, flag("a,b", "The parameters of its transmission.", _MODEL)] = None,
    model_set: Annotated[Texts, flag("NAME=EXPR", "Another of its values. Repeatable.", _MODEL)] = None,
    save: Annotated[Path | None, flag("FILE.epi", "Write the calibrated model.", _MODEL)] = None,
    *,
    table: SurveyOptions,
) -> None:
    """The force of infection from a serosurvey; with a life table, R0 and the critical coverage."""
    if (model_name or calibrate or model_set or save) and not (model_name and calibrate):
        raise InputError("E013", "calibration needs a model and a parameter", "Add: --model FILE.epi --calibrate beta")
    model = ModelOptions(model_name, model_set).load() if model_name else None
    check([(report, PAGE), (out, TABLE), (plot, PICTURE), (save, MODEL)], survey, life_table, matrix, model_name, model)
    reading = {"column": life_column, "where": options.where(life_where), "sheet": life_sheet, "measure": life_measure}
    if life_table is None and (settings or any(reading.values())):
        raise InputError("E013", "--set and the --life flags are for a life table", "Add --life-table FILE.")
    with options.flags_of_file("life", reading):
        if life_table and Path(life_table).is_file():
            reading = reading | {"encoding": table.encoding}
        life = None if life_table is None else table_or_law(life_table, settings, reading)
    result = endemia.serology(
        survey,
        shape,
        breaks=options.numbers("--breaks", breaks),
        degree=degree,
        maternal=_number_or_fit("--maternal", maternal),
        seroreversion=_number_or_fit("--seroreversion", seroreversion),
        sensitivity=sensitivity,
        specificity=specificity,
        life_table=life,
        lifespan=lifespan,
        growth=growth,
        contacts=matrix,
        mixing=mixing,
        **vars(table) | {"where": options.where(table.where)},
    )
    calibration = result.calibrate(model, *options.names(calibrate)) if model else None
    if save and calibration:
        write_atomically(save, endemia.to_text(calibration.model, save.absolute().parent))
    output.write_columns(out, result.columns())
    if report:
        result.report(report)
    output.draw((calibration or result).plot, plot)
    output.deliver(result, as_json, calibration=calibration)
    output.wrote(report, save)


def _number_or_fit(name: str, text: str) -> Any:
    return "fit" if text.casefold() == "fit" else options.number(name, text)
