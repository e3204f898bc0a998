"""A serosurvey as people keep it: counts by age or band, a frequency table, or one row a person."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from endemia.demography.age_bands import AGE_HINT
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.inference.serology.columns import (
    COUNTS,
    FREQUENCIES,
    ONE_EACH,
    PEOPLE,
    column_for,
    outcomes,
    role_of,
    units_in_a_year,
    warn_of_unused,
    weighted,
)
from endemia.io.tables.age_labels import OLDEST, age_bounds, is_age
from endemia.io.tables.age_tables import (
    age_column,
    choice_of_rows,
    edge_columns,
    find_table,
    labels_between,
    possible_edges,
    without_margins,
)
from endemia.io.tables.cells import folded, is_missing, is_number, is_total, scale_in
from endemia.io.tables.grids import Source
from endemia.io.tables.reading import GivenWhere, Where, selected, where_of
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.prose import number, some_of
from endemia.results import Array

_OPEN_UNTIL, _LEAST_OPEN = 80, 10  # years: where an open band ends, and its least width


@dataclass(frozen=True, eq=False)
class Survey:
    """A row for each age or band, youngest first. A single age has `lower` equal to `upper`."""

    name: str
    lower: Array
    upper: Array
    tested: Array
    positive: Array
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def read_survey(
    source: Source,
    age: str | None = None,
    positive: str | None = None,
    tested: str | None = None,
    where: GivenWhere | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    completed_years: bool = False,
    oldest: float | None = None,
    encoding: str | None = None,
    *,
    count: str | None = None,
    weights: str | None = None,
) -> Survey:
    """`age`, `positive` and `tested` name columns, `where` chooses rows, and `sheet` a workbook's sheet.

    `decimal` is the decimal mark, and `encoding` the code page of a file that is not in Unicode. With
    `completed_years`, age 5 means from 5 up to 6. `oldest` is where an open band such as 60+ ends. `age` may
    name the bands' edges, as in "from,to". `count` names the column of how many had each row's result, and `weights`
    that of survey weights; either may be "1", to say that there is none.
    """
    choices, where = Choices(sheet, decimal, encoding=encoding), where_of(where)
    count, weights = (None if one is None else str(one) for one in (count, weights))
    named = [positive, tested, *(one for one in (count, weights) if one != ONE_EACH)]
    given = [age, *(age or "").split(","), *named]
    table = find_table(source, lambda name: bool(role_of(name)), given, where, choices)
    at, until = _age_columns(table, age, [at for at, name in enumerate(table.header) if name in named])
    pos = column_for(table, "positive", positive)
    if pos is None and (pos := column_for(table, "percentage")) is None:
        hint = f"Name it with --positive. Its columns are {some_of(table.header, 12)}."
        raise InputError("E301", f"{table.name} has no column of positive results", hint)
    units = units_in_a_year(table, at)
    table = _with_ages(table, at, pos, units, where)
    age_at = [at] if until is None else [at, until]
    found = outcomes(table, age_at, pos, tested, count)
    total, positives, read = found.tested, found.positive, found.read
    weight_at = [] if weights is None or weights == ONE_EACH else [table.position(weights)]
    chosen = [at for at, name in enumerate(table.header) if folded(name) in map(folded, where)]
    warn_of_unused(table, found, [*age_at, *weight_at, *chosen], count, weights)
    if positive is None and found.layout == COUNTS:
        _warn_of_titles(table, pos, positives)
    bounds = _bounds(table, at, until, units, completed_years)
    if (unknown := np.isnan(total + positives)).any():
        people = f", with {number(np.nansum(total[unknown]))} people" * (found.layout == FREQUENCIES)
        table.warn(Code.NO_RESULT, f"Left out, as having no clear result: {_many(int(unknown.sum()), 'row')}{people}.")
    if (newborn := (bounds[:, 1] == 0) & (total > 0) & ~unknown).any():
        table.warn(
            Code.AGE_ZERO,
            f"Left out: {number(total[newborn].sum())} tested at age 0, which as an exact age says nothing of "
            "infection. If 0 means the first year of life, add --completed-years.",
        )
    if found.layout != PEOPLE and not weight_at:
        results = [cells[pos] * (found.layout == FREQUENCIES) for cells in table.rows]
        _warn_of_pooling(table, list(zip(map(tuple, bounds), results, strict=True)), [*age_at, *read])
    kept = ~unknown & ~newborn & (total > 0)
    if not kept.any():
        raise InputError(
            "E315", f"{table.name} has nobody with both an age and a result", "Check the columns and rows."
        )
    rows, which = np.unique(bounds[kept], axis=0, return_inverse=True)
    if weight_at:
        used = table.with_rows(np.flatnonzero(kept).tolist())
        total, positives = weighted(used, weight_at[0], which.ravel(), total[kept], positives[kept])
    else:
        total, positives = (np.bincount(which.ravel(), values[kept]) for values in (total, positives))
    for row in np.flatnonzero(rows[1:, 0] < rows[:-1, 1])[:1]:
        table.warn(
            Code.AGES_OVERLAP, f"The rows overlap at age {rows[row + 1, 0]:g}. Check that nobody is counted twice."
        )
    ages, shown = (some_of(table.header[c] for c in part) for part in (age_at, read))
    first = f"Read {table.name} as {found.layout}: ages from {ages}, results from {shown}."
    upper = _closed(table, rows, oldest)
    return Survey(table.name, rows[:, 0], upper, total, positives, (first, *table.notes), tuple(table.warnings))


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _age_columns(table: Table, named: str | None, others: list[int]) -> tuple[int, int | None]:
    """The ages, or the two edges of the bands. `others` are the columns that the user has named as something else."""
    others = others + [at for at, name in enumerate(table.header) if role_of(name) not in (None, "youngest", "oldest")]
    if named is not None and named.count(",") == 1 and folded(named) not in map(folded, table.header):
        first, second = named.split(",")
        return table.position(first), table.position(second)
    if named is not None:
        at: int | None = table.position(named)
    else:
        low, high = (column_for(table, role) for role in ("youngest", "oldest"))
        if low is not None and high is not None:
            return low, high
        if (at := age_column(table)) is not None and (pair := edge_columns(table, at, others)):
            return pair
        at = None if at in (low, high) else at
    if at is None:
        hint = "Name it with --age, or give both age_min and age_max, or name the edges with --age LOW,HIGH."
        hint += f" Its columns are {some_of(table.header, 12)}."
        raise InputError("E301", f"{table.name} has no column of ages", hint)
    if pair := possible_edges(table, at) if named is None else edge_columns(table, at, others):
        first, second = (table.header[one] for one in pair)
        table.warn(
            Code.COLUMN_IGNORED,
            f"'{table.header[at]}' is taken as exact ages. If '{first}' and '{second}' mark out bands, use --age "
            f'"{first},{second}".',
        )
    return at, None


def _with_ages(table: Table, at: int, pos: int, units: float, where: Where) -> Table:
    """The chosen rows that have an age."""
    blank = {
        row
        for row, cells in enumerate(table.rows)
        if (is_missing(cells[at]) or cells[at].casefold() == "unknown") and not any(map(is_total, cells))
    }
    ageless = table.with_rows(sorted(row for row in blank if not is_missing(table.rows[row][pos])))
    table = table.with_rows(row for row in range(len(table.rows)) if row not in blank)
    table = without_margins(table, at, lambda cell: is_age(cell) or (units > 1 and is_number(cell)))
    chosen = selected(replace(table, rows=table.rows + ageless.rows, lines=table.lines + ageless.lines), where)
    chosen.warn_of_errors(at)
    left_out = set(ageless.lines) & set(chosen.lines)
    if left_out:
        table.warn(Code.NO_AGE, f"Left out, as having no age: {_many(len(left_out), 'row')}.")
    if len(left_out) == len(chosen.rows):
        raise InputError("E315", f"none of the chosen rows of {table.name} has an age", "Choose other rows.")
    return chosen.with_rows(row for row, line in enumerate(chosen.lines) if line not in left_out)


def _warn_of_titles(table: Table, pos: int, positives: Array) -> None:
    """A title that speaks of percentages, above columns of which none says that it holds them."""
    title = next((title for title in table.titles if scale_in(title) == 0.01), None)
    if title and not (positives > 100).any() and all(table.scale(at) == 1 for at in range(len(table.header))):
        name = table.header[pos]
        table.warn(
            Code.SCALED_COLUMN,
            f"'{name}' is taken to count people, though the title is '{title}'. If it holds percentages, call it "
            f"'{name} (%)'; if counts, name it with --positive.",
        )


def _bounds(table: Table, at: int, until: int | None, units: float, completed_years: bool) -> Array:
    labels = table.column(at)
    if until is not None:
        table.warn_of_errors(until)
        labels = labels_between(table, at, until)
    if all(map(is_number, labels)):
        bounds = np.column_stack([table.numbers(at)] * 2)
    else:
        distinct = list(dict.fromkeys(labels))
        for row in [row for row, label in enumerate(labels) if not is_age(label)][:1]:
            raise table.refusal(row, at, "does not start a band of ages", AGE_HINT)
        by_label = dict(zip(distinct, age_bounds(distinct) or [], strict=True))
        bounds = np.array([by_label[label] for label in labels], dtype=float)
    is_whole = (bounds[:, 0] == bounds[:, 1]) & (bounds[:, 0] % 1 == 0)
    if completed_years:
        if (bounds[:, 0] % 1 != 0).any():
            raise InputError("E013", f"the ages in {table.name} are not all whole", "Leave out --completed-years.")
        bounds[is_whole, 1] += 1
    if units > 1 and not any(map(str.isalpha, "".join(labels))):
        bounds /= units
    bounds[bounds[:, 1] > OLDEST, 1] = math.inf  # 70-999
    for row in np.flatnonzero((bounds[:, 0] < 0) | (bounds[:, 0] > OLDEST))[:1]:
        raise table.refusal(row, at, "is not an age", AGE_HINT)
    if len(bands := np.flatnonzero(np.isfinite(bounds[:, 1]) & (bounds[:, 1] > bounds[:, 0]))):
        low, high = bounds[bands[-1]]
        table.note(
            f"Prevalence is averaged over each band: '{labels[bands[-1]]}' runs from age {low:g} up to {high:g}."
        )
    if is_whole.any() and (bounds[:, 0] % 1 == 0).all() and not completed_years:
        table.note("Single ages are used as given. If 5 means anywhere from 5 up to 6, add --completed-years.")
    return bounds


def _warn_of_pooling(table: Table, keys: Sequence[object], read: list[int]) -> None:
    """Counts that share an age may be different surveys, or a total and its parts."""
    commonest, count = Counter(keys).most_common(1)[0]
    if count == 1:
        return
    flags = choice_of_rows(table, [row for row, key in enumerate(keys) if key == commonest], read)
    how = f" To keep one series: {flags}." if flags else ""
    table.warn(Code.AGES_POOLED, f"Rows of the same age were added together.{how}")


def _closed(table: Table, rows: Array, oldest: float | None) -> Array:
    upper = rows[:, 1].copy()
    if oldest is not None and not np.isinf(upper).any():
        raise InputError("E013", f"{table.name} has no open band such as 60+", "Leave out --oldest.")
    for row in np.flatnonzero(np.isinf(upper)):
        low = rows[row, 0]
        upper[row] = max(_OPEN_UNTIL, low + _LEAST_OPEN) if oldest is None else oldest
        if not low < upper[row] <= OLDEST:
            raise InputError("E013", f"cannot use --oldest {upper[row]:g}", f"Give an age above {low:g}.")
        table.note(f"The open band from {low:g} is taken to end at {upper[row]:g}; --oldest changes that.")
    return upper
