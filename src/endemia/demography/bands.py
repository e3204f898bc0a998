"""Age bands, and numbers of people in them."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography import sheets
from endemia.demography.labels import age_bounds, band_labels
from endemia.errors import InputError
from endemia.prose import number
from endemia.results import Array
from endemia.tables.grids import Source
from endemia.tables.selecting import Where, selected
from endemia.tables.table import Choices, Table, folded

POPULATION = re.compile(r"(total )?(populations?|pop|people|persons|size|n)( size| total)?")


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
        return Populations(band_labels(new), new, tuple(numbers.tolist()), tuple(notes))


def read_populations(
    source: Source,
    column: str | None = None,
    where: Where | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Populations:
    """A row for each age band or group."""
    table, at, values = read_by_group(source, POPULATION, column, where, Choices(sheet, decimal))
    labels = tuple(str(cells[at]) for cells in table.rows)
    edges = None
    if sheets.age_column(table) is not None and (edges := band_edges(labels)) is None:
        raise gap_in(table, at)
    return Populations(labels, edges, tuple(values.tolist()), tuple(table.notes))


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
    source: Source, usual: re.Pattern[str], column: str | None, where: Where | None, choices: Choices
) -> tuple[Table, int, Array]:
    """One number for each group: the table, its column of labels, and the numbers."""
    named = [column, *(where or ())]
    table = sheets.find_table(source, lambda name: bool(usual.fullmatch(folded(name))), named, choices)
    ages = sheets.age_column(table)
    chosen = [table.position(name) for name in where or ()]
    at = ages if ages is not None else _label_column(table, chosen)
    value = _value_column(table, usual, column, [at, *chosen])
    if ages is None:
        rows = [row for row, cells in enumerate(table.rows) if cells[value] and not sheets.is_total(cells[at])]
        table = selected(sheets.with_rows(table, rows), where or {})
        sheets.refuse_repeats(table, at, [cells[at] for cells in table.rows], [value])
    else:
        table = in_order_of_age(selected(sheets.without_margins(table, at), where or {}), at, [value])
    values = table.numbers(value)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise table.refusal(row, value, "is missing or negative", "Give every group a number, 0 or more.")
    table.note(f"Read '{table.header[value]}' by '{table.header[at]}' from {table.name}.")
    return table, at, values


def _label_column(table: Table, but: list[int]) -> int:
    """The first, unless that holds numbers which cannot number the groups: then the first that holds words."""
    columns = {at: [cells[at] for cells in table.rows] for at in range(len(table.header)) if at not in but}
    first = next(iter(columns), 0)
    words = [at for at, cells in columns.items() if any(cells) and not any(map(sheets.is_number, cells))]
    is_amount = POPULATION.fullmatch(folded(table.header[first])) or any(
        sheets.is_number(cell) and not cell.isdecimal() for cell in columns.get(first, ())
    )
    return words[0] if words and is_amount else first


def _value_column(table: Table, usual: re.Pattern[str], column: str | None, but: list[int]) -> int:
    if column is not None:
        return table.position(column)
    numeric = [
        at
        for at, name in enumerate(table.header)
        if at not in but
        and not re.fullmatch(r"year|(upper )?age.*", folded(name))
        and any(sheets.is_number(cells[at]) for cells in table.rows)
    ]
    found = [at for at in numeric if usual.fullmatch(folded(table.header[at]))] or numeric
    if not found:
        raise InputError("E301", f"{table.name} has no column of numbers", "It needs labels, and numbers beside them.")
    if len(found) > 1:
        names = [table.header[at] for at in found]
        hint = f'Choose one, as in: --column "{names[0]}"'
        raise InputError("E310", f"the numbers in {table.name} could be any of {sheets.some_of(names)}", hint)
    return found[0]
