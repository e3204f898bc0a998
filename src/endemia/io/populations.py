"""Reading populations and fertility rates: one number for each age band or group."""

import math
import re
from collections.abc import Mapping
from itertools import product

import numpy as np

from endemia.demography.age_bands import Populations
from endemia.demography.stable_population import Fertility
from endemia.diagnostics import Code
from endemia.errors import Flag, Hint, InputError
from endemia.extras import pd
from endemia.io.tables.age_labels import age_bounds, sex_in
from endemia.io.tables.age_tables import (
    age_column,
    edge_columns,
    edges_in,
    find_table,
    in_order_of_age,
    names_weight,
    refuse_repeats,
    rows_by_age,
    with_ages_down,
)
from endemia.io.tables.cells import folded, is_missing, is_number, is_total, scale_in
from endemia.io.tables.grids import Source
from endemia.io.tables.reading import GivenWhere, Where, selected, where_of
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.prose import number, some_of
from endemia.results import Array

POPULATION = re.compile(r"(total )?(populations?|pop|people|persons|size|n)( size| total)?")
_VALUE = re.compile(r"(obs )?value|count")
_UNIT = re.compile(r"units?( (of )?measure(ment)?| mult(iplier)?)?|scalar factor")
_NO_AMOUNT = re.compile(r"year|(upper )?age.*|unit mult(iplier)?")
_HEAD_COUNT = re.compile(rf"({POPULATION.pattern})( ?[(,].*| in .*)?")
_FERTILITY_RATE = re.compile(r"(age.specific )?(fertility|birth)( rates?)?|asfr|rate|n?fx")
_HUMAN_FERTILITY = (0.5, 12)  # children a woman


def read_populations(
    source: Source,
    column: str | None = None,
    where: GivenWhere | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    *,
    encoding: str | None = None,
    are_people: bool = True,
) -> Populations:
    """A number for each age band or group. If they are people, the sexes are added up and thousands multiplied out."""
    choices = Choices(sheet, decimal, encoding=encoding)
    table, at, values, scale = _read_by_group(source, _HEAD_COUNT, column, where_of(where), choices, are_people)
    if are_people and scale > 1:
        values = values * scale
        message = f"The people in {table.name} are counted in {scale:,.0f}s, and were multiplied by that."
        table.warn(Code.SCALED_COLUMN, message)
    elif scale != 1:
        message = f"The numbers in {table.name} are used as written, though by their heading 1 stands for"
        table.warn(Code.SCALED_COLUMN, f"{message} {number(scale)}.")
    labels, edges = tuple(map(str, table.column(at))), None if age_column(table) is None else edges_in(table, at)
    return Populations(labels, edges, tuple(values.tolist()), tuple(table.notes), tuple(table.warnings))


def read_fertility(source: "Source | Mapping[str, float]") -> Fertility:
    """From a table, or from a mapping such as {"20-29": 0.1, "30-39": 0.08}."""
    if isinstance(source, Mapping):
        source = pd.DataFrame({"age": list(map(str, source)), "fertility": list(source.values())})
    table, at, rates, scale = _read_by_group(source, _FERTILITY_RATE, None, None, Choices())
    labels = table.column(at)
    if (bounds := age_bounds(labels)) is None:
        raise InputError("E301", f"{table.name} has no column of ages", "Call that column 'age'.")
    edges = edges_in(table, at)
    if bounds[-1][0] == bounds[-1][1] and len(edges) > 2:
        edges = (*edges[:-1], 2 * edges[-2] - edges[-3])
    for row in (0, -1):
        if rates[row] and (math.isinf(edges[-1]) if row else labels[0][0] in "<≤uU"):
            raise table.refusal(row, at, "is an open band", "Give both its ends, as in 15-19 or 45-49.", "E310")
    if math.isinf(edges[-1]):
        edges, rates = edges[:-1], rates[:-1]
    if scale < 1:
        rates = rates * scale
        table.note(f"The rates are per {1 / scale:,.0f} women, and are divided by that.")
    total = float(rates @ np.diff(edges))
    message = f"The fertility rates add up to {number(total)} children"
    if total / 1000 >= _HUMAN_FERTILITY[0]:
        rates = rates / 1000
        table.warn(Code.FERTILITY_SCALE, f"{message}, so are taken to be per 1,000 women.")
    elif total > _HUMAN_FERTILITY[1]:
        table.warn(Code.FERTILITY_SCALE, f"{message} a woman. Each should be per year.")
    return Fertility(edges, tuple(rates.tolist()), tuple(table.notes), tuple(table.warnings))


def _read_by_group(
    source: Source,
    usual: re.Pattern[str],
    column: str | None,
    where: Where | None,
    choices: Choices,
    adds_sexes: bool = False,
) -> tuple[Table, int, Array, float]:
    """One number for each group: the table, its column of labels, the numbers as written, and their scale."""
    table = find_table(source, lambda name: bool(usual.fullmatch(folded(name))), [column], where, choices)
    table = with_ages_down(table, "value", [column])
    ages = age_column(table)
    chosen = [table.position(name) for name in where or ()]
    at = ages if ages is not None else _label_column(table, chosen)
    named = [one for one, name in enumerate(table.header) if name == column or usual.fullmatch(folded(name))]
    pair = None if ages is None else edge_columns(table, at, named)
    at = pair[0] if pair else at
    columns = _value_columns(table, usual, column, [at, *chosen, *(pair or ())], adds_sexes)
    if ages is None:
        rows = [row for row, cells in enumerate(table.rows) if cells[columns[0]] and not is_total(cells[at])]
        table = selected(table.with_rows(rows), where or {})
    else:
        table = rows_by_age(table, at, pair, where)
    parts = []
    for part in _by_sex(table, at) if adds_sexes else [table]:
        if ages is None:
            refuse_repeats(part, at, part.column(at), columns)
        parts.append(part if ages is None else in_order_of_age(part, at, columns))
    if len({tuple(part.column(at)) for part in parts}) > 1:
        hint = "Give both sexes a row for each, in the same order."
        raise InputError("E310", f"the sexes in {table.name} do not have the same '{table.header[at]}'", hint)
    amounts = []
    for part, value in product(parts, columns):
        amounts.append(part.as_written(value))
        part.refuse(~(amounts[-1] >= 0), value, "is missing or negative", "Give every group a number, 0 or more.")
    read = " plus ".join(f"'{table.header[value]}'" for value in columns)
    table.note(f"Read {read} by '{table.header[at]}' from {table.name}.")
    for other, name in enumerate(table.header):
        is_unused = column is None and other not in (at, *columns) and names_weight(name)
        if is_unused and all(map(is_number, table.column(other))):
            message = f"'{name}' in {table.name} is not used. If it holds weights, multiply {read} by it."
            table.warn(Code.COLUMN_IGNORED, message)
    titled = max([1, *map(scale_in, table.titles)])  # as in 'Population by age (thousands)'
    scales = (table.scale(columns[0]), _scale_beside(table), titled)
    return parts[0], at, np.sum(amounts, axis=0), next((scale for scale in scales if scale != 1), 1)


def _scale_beside(table: Table) -> float:
    """From a column of units, or from SDMX's UNIT_MULT, which is a power of ten."""
    for at, name in enumerate(map(folded, table.header)):
        if not _UNIT.fullmatch(name):
            continue
        is_power = name.startswith("unit mult")
        scales = [
            10.0 ** int(cell) if is_power and re.fullmatch(r"-?\d", cell) else scale_in(cell)
            for cell in table.column(at)
        ]
        for row in [row for row, scale in enumerate(scales) if scale != scales[0]][:1]:
            hint = Hint("Give every row in one unit, or choose rows with ", Flag("where"), ".")
            raise table.refusal(row, at, "is not the unit of the first row", hint, "E310")
        if scales and scales[0] != 1:
            return scales[0]
    return 1


def _by_sex(table: Table, labels: int) -> list[Table]:
    """The rows that add up to everyone: those for both sexes if there are any, or else those for each."""
    for at in (at for at in range(len(table.header)) if at != labels):
        sexes = {cell: sex_in(cell) for cell in set(table.column(at))}
        found = [sex for sex, _ in sexes.values()]
        if None in found or len(set(found)) < len(found) or not {"male", "female"} <= set(found):
            continue
        parts = {
            sex: table.with_rows(row for row, cells in enumerate(table.rows) if cells[at] == cell)
            for cell, (sex, _) in sexes.items()
        }
        if len(set(table.column(labels))) == len(table.rows):
            break  # each group is of one sex
        how = "the rows for both sexes are read" if "both" in parts else "the sexes are added up"
        table.note(f"In '{table.header[at]}', {how}.")
        return [parts["both"]] if "both" in parts else [parts["male"], parts["female"]]
    return [table]


def _label_column(table: Table, but: list[int]) -> int:
    """The first, unless that holds numbers which cannot number the groups: then the first that holds words."""
    columns = {at: table.column(at) for at in range(len(table.header)) if at not in but}
    first = next(iter(columns), 0)
    words = [at for at, cells in columns.items() if any(cells) and not any(map(is_number, cells))]
    has_fractions = any(is_number(cell) and not cell.isdecimal() for cell in columns.get(first, ()))
    is_amount = has_fractions or POPULATION.fullmatch(folded(table.header[first]))
    return words[0] if words and is_amount else first


def _value_columns(
    table: Table, usual: re.Pattern[str], column: str | None, but: list[int], adds_sexes: bool
) -> list[int]:
    """One, or one for each sex."""
    others = [at for at, name in enumerate(table.header) if at not in but and not _NO_AMOUNT.fullmatch(folded(name))]
    numeric = [at for at in others if any(map(is_number, table.column(at)))]
    sexes: dict[str, dict[str | None, int]] = {}
    empty = [at for at in range(len(table.header)) if all(map(is_missing, table.column(at)))]
    for at in numeric + empty if adds_sexes else ():
        sex, rest = sex_in(table.header[at])
        sexes.setdefault(rest + " %" * (table.scale(at) < 1), {})[sex] = at
    everyone = {
        rest: [found["both"]] if "both" in found else [found["male"], found["female"]]
        for rest, found in sexes.items()
        if {"male", "female"} <= found.keys()
    }
    if column is not None:
        is_column = folded(column) in map(folded, table.header)
        return everyone[folded(column)] if folded(column) in everyone and not is_column else [table.position(column)]
    by_sex = {at for rest in everyone for at in sexes[rest].values()}
    named = (
        [at for at in numeric if at not in by_sex and words.fullmatch(folded(table.header[at]))]
        for words in (usual, _VALUE)
    )
    options = [(table.header[at], [at]) for at in next(filter(None, named), [] if everyone else numeric)]
    options = options or [one for one in everyone.items() if table.scale(one[1][0]) >= 1] or list(everyone.items())
    if not options:
        raise InputError("E301", f"{table.name} has no column of numbers", "It needs labels, and numbers beside them.")
    if len(options) > 1:
        hint = Hint("Choose one, as in: ", Flag("column", options[0][0]))
        names = some_of(name for name, _ in options)
        raise InputError("E310", f"the numbers in {table.name} could be any of {names}", hint)
    return options[0][1]
