"""The `contacts` command."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import endemia
from endemia.cli import options, output
from endemia.cli.options import READING, Texts, flag, switch
from endemia.cli.output import PICTURE, TABLE, check
from endemia.errors import InputError


def contacts(
    file: Annotated[Path, Argument(metavar="FILE", help="Row i holds the contacts of one person of group i.")],
    population: Annotated[str | None, flag("FILE", "The people in each group: a table, or 250,750.")] = None,
    bands: Annotated[str | None, flag("0,5,15", "Regroup to bands that start at these ages.")] = None,
    balance: Annotated[bool, switch("--balance", "Make it reciprocal.")] = False,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    transpose: Annotated[bool, switch("--transpose", "Swap rows and columns.", READING)] = False,
    ages: Annotated[str | None, flag("0,5,15", "Where its own bands start, if it does not say.", READING)] = None,
    convention: Annotated[str | None, flag("NAME", "per-person, per-pair or total.", READING)] = None,
    column: Annotated[str | None, flag("NAME", "The column of the table of populations.", READING)] = None,
    where: Annotated[Texts, flag("COLUMN=VALUE", "Its rows. Repeatable.", READING)] = None,
    population_sheet: Annotated[str | None, flag("NAME", "Its sheet.", READING)] = None,
    *,
    layout: options.FileOptions,
) -> None:
    """Check, regroup, balance, draw and write a contact matrix."""
    from endemia.io.populations import read_populations

    check([(out, TABLE), (plot, PICTURE)], file, population)
    people: Any = None
    if population and re.fullmatch(r"[\d.e ]+(,[\d.e ]+)+", population):
        people = options.numbers("--population", population)
    elif population:
        with options.flags_of_file("population", ["sheet"]):
            rows, sheet = options.where(where), population_sheet
            people = read_populations(population, column, rows, sheet, layout.decimal, encoding=layout.encoding)
    if (column or where or population_sheet) and (people is None or isinstance(people, list)):
        raise InputError("E013", "--column and --where are for a table of populations", "Add --population FILE.")
    result = endemia.contacts(
        file,
        people,
        edges=options.band_edges("--bands", bands),
        balance=balance,
        ages=options.numbers("--ages", ages),
        convention=convention,
        transpose=transpose,
        **vars(layout),
    )
    output.write_table(out, result.to_csv())
    output.draw(result.plot, plot)
    output.deliver(result, as_json)
