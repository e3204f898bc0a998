"""Age bands, and numbers of people in them."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography import sheets
from endemia.demography.edges import edge_columns, with_bands
from endemia.demography.labels import age_bounds, band_labels, sex_in
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.io.tables.grids import Source
from endemia.io.tables.headings import scale_in
from endemia.io.tables.hints import Flag, Hint
from endemia.io.tables.numbers import is_missing
from endemia.io.tables.selecting import GivenWhere, Where, selected, where_of
from endemia.io.tables.table import Choices, Table, folded
from endemia.prose import number
from endemia.results import Array

POPULATION = re.compile(r"(total )?(populations?|pop|people|persons|size|n)( size| total)?")
_VALUE = re.compile(r"(obs )?value|count")
_UNIT = re.compile(r"units?( (of )?measure(ment)?| mult(iplier)?)?|scalar factor")
_HEAD_COUNT = re.compile(rf"({POPULATION.pattern})( ?[(,].*| in .*)?")


def band_edges(labels: Iterable[str]) -> tuple[float, ...] | None:
    """None unless the labels are rising age bands with no gaps. Plain ages are lower limits, the last of them open."""
    bounds = age_bounds(labels)
    if not bounds:
        return None
    for (low, high), (following, _) in pairwise(bounds):
        if following <= low or high not in (low, following):
            return None
    last, end = bounds[-1]
    return (*(float(low) for low, _ in bounds), end if end > last else math.inf)


def checked_edges(edges: Iterable[float]) -> tuple[float, ...]:
    found = tuple(map(float, edges))
    if len(found) < 2 or not found[0] >= 0 or not all(low < high for low, high in pairwise(found)):
        shown = ", ".join(f"{edge:g}" for edge in found)
        raise InputError("E313", f"the ages {shown} do not mark out bands", "Give rising ages, such as 0, 5, 15, inf.")
    return found


def shared_people(edges: Sequence[float], numbers: ArrayLike, cuts: Sequence[float]) -> Array:
    """How many are between each pair of cuts, with people spread evenly within a band."""
    if math.isinf(edges[-1]) and (inside := [cut for cut in cuts if edges[-2] < cut < math.inf]):
        hint = f"Give populations in bands that reach age {inside[-1]:g}, or make {edges[-2]:g}+ the last band."
        raise InputError("E313", f"the open band {edges[-2]:g}+ cannot be split at age {inside[0]:g}", hint)
    ends = [*edges[:-1], edges[-2] + 1 if math.isinf(edges[-1]) else edges[-1]]
    younger = np.append(0, np.cumsum(np.asarray(numbers, dtype=float)))
    return np.asarray(np.diff(np.interp(cuts, ends, younger)))


@dataclass(frozen=True)
class Populations:
    labels: tuple[str, ...]
    edges: tuple[float, ...] | None  # None unless the groups are age bands
    numbers: tuple[float, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()

    def regrouped(self, edges: Iterable[float]) -> "Populations":
        """In other age bands. An open band is taken to end where the new bands do."""
        new = checked_edges(edges)
        if self.edges is None:
            raise InputError("E313", f"the groups {sheets.some_of(self.labels)} are not age bands", sheets.AGE_HINT)
        old, notes = self.edges, list(self.notes)
        if new[0] < old[0] or new[-2] >= old[-1]:
            message = f"the populations cover only the ages from {old[0]:g} to {old[-1]:g}"
            raise InputError("E313", message, "Give populations for every band.")
        if math.isinf(old[-1]) and old[-2] < new[-1] < math.inf:
            old = (*old[:-1], new[-1])
            notes.append(f"Everyone aged {old[-2]:g} or more is taken to be under {new[-1]:g}.")
        numbers = shared_people(old, self.numbers, new)
        if any(edge not in old and edge < old[-1] for edge in new):
            notes.append("Where a band of the population is split, its people are spread evenly over its ages.")
        if (left := sum(self.numbers) - numbers.sum()) > 1e-9 * numbers.sum():
            notes.append(f"{number(left)} people are outside the ages {new[0]:g} to {new[-1]:g}, and are left out.")
        return Populations(band_labels(new), new, tuple(numbers.tolist()), tuple(notes), self.warnings)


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
    table, at, values, scale = read_by_group(source, _HEAD_COUNT, column, where_of(where), choices, are_people)
    if are_people and scale > 1:
        values = values * scale
        table.warn(
            Code.SCALED_COLUMN, f"The people in {table.name} are counted in {scale:,.0f}s, and were multiplied by that."
        )
    elif scale != 1:
        table.warn(
            Code.SCALED_COLUMN,
            f"The numbers in {table.name} are used as written, though by their heading 1 stands for {number(scale)}.",
        )
    labels = tuple(str(cells[at]) for cells in table.rows)
    edges = None
    if sheets.age_column(table) is not None and (edges := band_edges(labels)) is None:
        raise gap_in(table, at)
    return Populations(labels, edges, tuple(values.tolist()), tuple(table.notes), tuple(table.warnings))


def gap_in(table: Table, at: int) -> InputError:
    bounds = age_bounds(cells[at] for cells in table.rows) or []
    row = next((row for row, (one, other) in enumerate(pairwise(bounds), 1) if one[1] not in (one[0], other[0])), 0)
    hint = "Each band must start where the one before ends. Look for a row that is missing or overlaps another."
    return table.refusal(row, at, f"does not follow '{table.rows[row - 1][at]}'", hint, "E310")


def in_order_of_age(table: Table, at: int, values: Sequence[int]) -> Table:
    bounds = age_bounds(cells[at] for cells in table.rows) or []
    sheets.refuse_repeats(table, at, [low for low, _ in bounds], values)
    return sheets.with_rows(table, sorted(range(len(bounds)), key=bounds.__getitem__))


def read_by_group(
    source: Source,
    usual: re.Pattern[str],
    column: str | None,
    where: Where | None,
    choices: Choices,
    adds_sexes: bool = False,
) -> tuple[Table, int, Array, float]:
    """One number for each group: the table, its column of labels, the numbers as written, and their scale."""
    table = sheets.find_table(source, lambda name: bool(usual.fullmatch(folded(name))), [column], where, choices)
    table = sheets.with_ages_down(table, "value", [column])
    ages = sheets.age_column(table)
    chosen = [table.position(name) for name in where or ()]
    at = ages if ages is not None else _label_column(table, chosen)
    named = [one for one, name in enumerate(table.header) if name == column or usual.fullmatch(folded(name))]
    pair = None if ages is None else edge_columns(table, at, named)
    at = pair[0] if pair else at
    columns = _value_columns(table, usual, column, [at, *chosen, *(pair or ())], adds_sexes)
    if ages is None:
        rows = [row for row, cells in enumerate(table.rows) if cells[columns[0]] and not sheets.is_total(cells[at])]
        table = selected(sheets.with_rows(table, rows), where or {})
    else:
        table = selected(sheets.without_margins(table, at), where or {})
        sheets.warn_unless_years(table, at)
        table = with_bands(table, pair)
    parts = [
        _once_each(part, at, columns, ages is not None) for part in (_by_sex(table, at) if adds_sexes else [table])
    ]
    if len({tuple(cells[at] for cells in part.rows) for part in parts}) > 1:
        hint = "Give both sexes a row for each, in the same order."
        raise InputError("E310", f"the sexes in {table.name} do not have the same '{table.header[at]}'", hint)
    values = np.sum([_amounts(part, value) for part in parts for value in columns], axis=0)
    read = " plus ".join(f"'{table.header[value]}'" for value in columns)
    table.note(f"Read {read} by '{table.header[at]}' from {table.name}.")
    for other, name in enumerate(table.header):
        is_unused = column is None and other not in (at, *columns) and sheets.names_weight(name)
        if is_unused and all(sheets.is_number(cells[other]) for cells in table.rows):
            message = f"'{name}' in {table.name} is not used. If it holds weights, multiply {read} by it."
            table.warn(Code.COLUMN_IGNORED, message)
    scales = (table.scale(columns[0]), _scale_beside(table), _titled_scale(table))
    return parts[0], at, values, next((scale for scale in scales if scale != 1), 1)


def _scale_beside(table: Table) -> float:
    """From a column of units, or from SDMX's UNIT_MULT, which is a power of ten."""
    for at, name in enumerate(map(folded, table.header)):
        if not _UNIT.fullmatch(name):
            continue
        is_power = name.startswith("unit mult")
        scales = [
            10.0 ** int(cell) if is_power and re.fullmatch(r"-?\d", cell) else scale_in(cell)
            for cell in (cells[at] for cells in table.rows)
        ]
        for row in [row for row, scale in enumerate(scales) if scale != scales[0]][:1]:
            hint = Hint("Give every row in one unit, or choose rows with ", Flag("where"), ".")
            raise table.refusal(row, at, "is not the unit of the first row", hint, "E310")
        if scales and scales[0] != 1:
            return scales[0]
    return 1


def _titled_scale(table: Table) -> float:
    """As in 'Population by age (thousands)'."""
    return max([1, *map(scale_in, table.titles)])


def _once_each(table: Table, at: int, values: Sequence[int], are_ages: bool) -> Table:
    if are_ages:
        return in_order_of_age(table, at, values)
    sheets.refuse_repeats(table, at, [cells[at] for cells in table.rows], values)
    return table


def _amounts(table: Table, at: int) -> Array:
    values = table.as_written(at)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise table.refusal(row, at, "is missing or negative", "Give every group a number, 0 or more.")
    return values


def _by_sex(table: Table, labels: int) -> list[Table]:
    """The rows that add up to everyone: those for both sexes if there are any, or else those for each."""
    for at in (at for at in range(len(table.header)) if at != labels):
        sexes = {cell: sex_in(cell) for cell in {cells[at] for cells in table.rows}}
        found = [sex for sex, _ in sexes.values()]
        if None in found or len(set(found)) < len(found) or not {"male", "female"} <= set(found):
            continue
        parts = {
            sex: sheets.with_rows(table, (row for row, cells in enumerate(table.rows) if cells[at] == cell))
            for cell, (sex, _) in sexes.items()
        }
        if len({cells[labels] for cells in table.rows}) == len(table.rows):
            break  # each group is of one sex
        table.note(
            f"In '{table.header[at]}', "
            + ("the rows for both sexes are read." if "both" in parts else "the sexes are added up.")
        )
        return [parts["both"]] if "both" in parts else [parts["male"], parts["female"]]
    return [table]


def _label_column(table: Table, but: list[int]) -> int:
    """The first, unless that holds numbers which cannot number the groups: then the first that holds words."""
    columns = {at: [cells[at] for cells in table.rows] for at in range(len(table.header)) if at not in but}
    first = next(iter(columns), 0)
    words = [at for at, cells in columns.items() if any(cells) and not any(map(sheets.is_number, cells))]
    is_amount = POPULATION.fullmatch(folded(table.header[first])) or any(
        sheets.is_number(cell) and not cell.isdecimal() for cell in columns.get(first, ())
    )
    return words[0] if words and is_amount else first


def _value_columns(
    table: Table, usual: re.Pattern[str], column: str | None, but: list[int], adds_sexes: bool
) -> list[int]:
    """One, or one for each sex."""
    numeric = [
        at
        for at, name in enumerate(table.header)
        if at not in but
        and not re.fullmatch(r"year|(upper )?age.*|unit mult(iplier)?", folded(name))
        and any(sheets.is_number(cells[at]) for cells in table.rows)
    ]
    sexes: dict[str, dict[str | None, int]] = {}
    empty = [at for at in range(len(table.header)) if all(is_missing(cells[at]) for cells in table.rows)]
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
        raise InputError(
            "E310", f"the numbers in {table.name} could be any of {sheets.some_of(name for name, _ in options)}", hint
        )
    return options[0][1]
