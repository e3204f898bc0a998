"""How many people each row of a serosurvey stands for, and how many of them are positive."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from endemia.diagnostics import Code
from endemia.errors import InputError, clash
from endemia.inference.serology import columns
from endemia.io.tables.age_tables import names_age, names_weight
from endemia.io.tables.cells import MARKS, folded, is_missing, is_number, number_in
from endemia.io.tables.table import Table
from endemia.prose import number, some_of
from endemia.results import Array

COUNTS, PEOPLE, FREQUENCIES = "counts", "one row a person", "a frequency table"
ONE_EACH = "1"  # in place of a column of counts or weights
_FREQUENCY = re.compile(
    r"(n|no|num|number|counts?|freq|frequency)( of)?( (people|persons|subjects|individuals|participants))?"
    r"|people|persons|subjects|individuals|participants|anzahl|effectif|nombre|frecuencia"
)
_DESCRIPTION = re.compile(
    r"\b(id|code|year|yr|month|week|day|date|dob|sex|gender|region|district|site|village|cluster|stratum|psu|"
    r"tit(re|er)s?|ig[agm]|od|m?iu)\b"
)
_VACCINATED = re.compile(r"vaccin|\bvacc?\b|\bvax|immuni[sz]ed")


@dataclass(frozen=True, eq=False)
class Outcomes:
    layout: str
    tested: Array
    positive: Array  # NaN in a row with no clear result
    read: list[int]  # the columns


def outcomes(table: Table, ages: Collection[int], pos: int, tested: str | None, count: str | None) -> Outcomes:
    """`tested` and `count` name columns, as in `read_survey`."""
    if count is not None and tested is not None:
        raise clash("--count", "--tested", "Give --count if each row has one result, and otherwise --tested.")
    if count is not None:
        return _people(table, pos) if count == ONE_EACH else _frequencies(table, pos, table.position(count))
    all_at = columns.column_for(table, "tested", tested)
    other = all_at if all_at is not None else columns.column_for(table, "negative")
    if other is None:
        for at, found in _numeric(table, [*ages, pos]).items():
            if _FREQUENCY.fullmatch(_words(table.header[at])) and _is_tabulated(table, ages, pos, at, found):
                return _frequencies(table, pos, at)
        return _people(table, pos)
    if all_at is not None and columns.are_results(table, pos):
        values = _numeric(table, [*ages, pos]).get(all_at)
        is_worded = not any(is_number(cells[pos]) for cells in table.rows)
        is_tabulated = values is not None and _is_tabulated(table, ages, pos, all_at, values)
        if (is_worded and tested is not None) or (is_tabulated and tested is None):
            return _frequencies(table, pos, all_at)
        if is_tabulated:
            message = f"'{table.header[pos]}' is taken to count people, though each age has a row of 1 and a row of 0."
            table.warn(Code.COLUMN_IGNORED, f"{message} If they are results, give --count in place of --tested.")
        if is_worded:
            hint = f'If it counts the people with that result, add --count "{table.header[all_at]}"; if not, --count 1.'
            raise InputError("E310", f"cannot tell what '{table.header[all_at]}' in {table.name} counts", hint)
    return _counts(table, ages, pos, other, all_at is not None, tested is not None)


def _people(table: Table, pos: int) -> Outcomes:
    return Outcomes(PEOPLE, np.ones(len(table.rows)), columns.results(table, pos), [pos])


def _frequencies(table: Table, pos: int, at: int) -> Outcomes:
    people = columns.counts(table, at)
    return Outcomes(FREQUENCIES, people, people * columns.results(table, pos), [pos, at])


def _words(name: str) -> str:
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])|\W", " ", name))


def _numeric(table: Table, but: Collection[int]) -> dict[int, Array]:
    """The other columns that hold only numbers, NaN where missing. They are only looked at, so nothing is refused."""
    found, has_comma = {}, table.choices.decimal == "," or (table.separator == ";" and not table.choices.decimal)
    for at in (at for at in range(len(table.header)) if at not in but):
        filled = {cells[at] for cells in table.rows if not is_missing(cells[at])}
        for mark in sorted(MARKS, reverse=not has_comma):
            values = {cell: number_in(cell, mark) for cell in filled}
            if filled and None not in values.values():
                found[at] = np.array([values.get(cells[at]) for cells in table.rows], dtype=float)
                break
    return found


def _are_whole(values: Array) -> bool:
    return not ((values < 0) | (values % 1 > 0)).any()


def _is_serial(values: Array) -> bool:
    return len(values) > 3 and bool((np.diff(np.sort(values)) == 1).all())


def _is_tabulated(table: Table, ages: Collection[int], pos: int, at: int, values: Array) -> bool:
    """Whether rows that are otherwise alike have each result once, as no list of people does."""
    derived = [
        other
        for other, found in _numeric(table, [*ages, pos]).items()
        if not _are_whole(found) or table.scale(other) < 1 or (not table.header[other] and _is_serial(found))
    ]
    keys = [other for other in range(len(table.header)) if other not in (pos, at, *derived)]
    groups = defaultdict(list)
    for cells in table.rows:
        groups[tuple(cells[key] for key in keys)].append(cells[pos])
    is_once = all(len(set(found)) == len(found) for found in groups.values())
    is_crossed = 2 * sum(len(found) > 1 for found in groups.values()) >= len(groups)
    return is_once and is_crossed and _are_whole(values) and not _is_serial(values)


def _counts(table: Table, ages: Collection[int], pos: int, other: int, is_total: bool, is_named: bool) -> Outcomes:
    total, name = columns.counts(table, other) + (0 if is_total else columns.counts(table, pos)), table.header[other]
    positives = columns.counts_among(table, pos, total)
    mend = f"If each row has one result, and '{name}' counts those who had it, add --count \"{name}\"."
    may_be_results = is_total and np.nanmax(positives, initial=0) <= 1
    for row in np.flatnonzero(positives > total)[:1]:
        hint = "Check the row, or name the columns with --positive and --tested." + f" {mend}" * bool(may_be_results)
        raise table.refusal(row, pos, f"is more than the {number(total[row])} tested", hint, "E315")
    if may_be_results and not is_named:
        if len(total) > 10 and len(set(total)) == len(total):
            mend += " If it numbers the people, call it 'id'. If it is the number tested, name it with --tested."
            message = f"'{name}' in {table.name} differs in every row, and no row has two positives"
            raise InputError("E310", message, mend)
        has_repeats = len({tuple(cells[at] for at in ages) for cells in table.rows}) < len(total)
        if (total > 1).any() and (has_repeats or re.search("result|status", folded(table.header[pos]))):
            message = f"'{name}' is taken as the number tested, though no row has two positives."
            table.warn(Code.COLUMN_IGNORED, f"{message} {mend} If it is right, name it with --tested.")
    unclear, used = _unclear(table, _numeric(table, [*ages, pos, other]), pos, total, positives, is_total)
    people, shown = number(np.nansum(unclear)), some_of(table.header[at] for at in used) if used else ""
    if (unclear > 0).any() and is_total and is_named:
        message = f"By {shown}, {people} of '{name}' are neither positive nor negative. They are counted as negative."
        table.warn(Code.COUNTS_DISAGREE, f"{message} To leave them out, drop --tested, or give a total without them.")
    elif (unclear > 0).any():
        how = f' To count them as negative, add --tested "{name}".' * is_total
        table.warn(Code.NO_RESULT, f"Left out, as neither positive nor negative by {shown}: {people} tested.{how}")
        total = total - unclear * is_total
    return Outcomes(COUNTS, total, positives, [pos, other, *used])


def _unclear(
    table: Table, others: dict[int, Array], pos: int, total: Array, positives: Array, is_total: bool
) -> tuple[Array, list[int]]:
    """Those in each row who are neither positive nor negative, and the columns that show it."""

    def holding(role: str) -> list[int]:
        found = [at for at in others if columns.role_in_any_unit(table.header[at]) == role]
        counted = [at for at in found if table.scale(at) == 1 and _are_whole(others[at])]
        return counted or [at for at in found if table.scale(at) < 1]

    def people(at: int) -> Array:
        return np.asarray(np.round(others[at] * table.scale(at) * total) if table.scale(at) < 1 else others[at])

    negative, unsure, rest = holding("negative"), holding("equivocal"), total - positives
    listed = np.nansum([np.zeros(len(total)), *map(people, unsure)], axis=0)
    if not is_total:
        return listed, unsure
    if len(negative) == 1:
        gap = rest - people(negative[0])
        if min(table.scale(pos), table.scale(negative[0])) < 1:
            gap[np.abs(gap) <= 1 + 0.01 * total] = np.nan  # percentages are rounded
        if not (gap < 0).any():
            return np.where(np.isnan(gap), np.fmin(listed, rest), gap), negative + unsure
        row = int(np.argmax(gap < 0))
        message = f"In line {table.lines[row]}, the positive and the negative are more than the {number(total[row])}"
        mend = "Check the row, or name the columns with --positive and --tested."
        table.warn(Code.COUNTS_DISAGREE, f"{message} tested. '{table.header[negative[0]]}' is not used. {mend}")
        return np.zeros(len(total)), negative
    if unsure:
        # If they do not fit into the total, it is already without them.
        return listed * (not (listed > rest).any()), unsure
    parts = [at for at, values in others.items() if _are_whole(values) and values.any() and (values <= rest).all()]
    for pair in combinations(parts, 2):
        if (others[pair[0]] + others[pair[1]] == rest).all():
            message = f"{some_of(table.header[at] for at in pair)} are both counted as negative."
            table.warn(Code.COUNTS_DISAGREE, f"{message} If one has no clear result, call it 'equivocal'.")
            return listed, list(pair)
    return listed, []


def warn_of_unused(table: Table, found: Outcomes, but: Collection[int], count: str | None, weights: str | None) -> None:
    """Columns that were not read, and would change the answer if they mean what they seem to."""
    unused = _numeric(table, [*but, *found.read])
    if names := [table.header[at] for at in unused if table.header[at]]:
        table.note(f"Not used: the numbers in {some_of(names)}.")
    for at, name in enumerate(table.header):
        if at in but or at in found.read:
            continue
        values, varies = unused.get(at), len({cells[at] for cells in table.rows if not is_missing(cells[at])}) > 1
        if _VACCINATED.search(_words(name)) and varies:
            message = f"'{name}' is not used, so all antibodies are put down to infection."
            table.warn(Code.COLUMN_IGNORED, f"{message} Keep only the unvaccinated, as with --where COLUMN=VALUE.")
        elif values is not None and names_weight(name):
            if weights is None and varies:
                mend = f'If it holds survey weights, add --weights "{name}"; if not, --weights 1.'
                table.warn(Code.COLUMN_IGNORED, f"'{name}' is not used, so everyone counts alike. {mend}")
        elif values is not None and found.layout == PEOPLE and count is None and _may_count(name, values):
            shown, flag = (repr(name), f'--count "{name}"') if name else (f"column {at + 1}", "the heading 'count'")
            mend = f"If it counts people, add {flag}; if not, --count 1."
            table.warn(Code.COLUMN_IGNORED, f"Each row is taken as one person, and {shown} is not used. {mend}")


def _may_count(name: str, values: Array) -> bool:
    is_year = 1900 <= np.nanmin(values) <= np.nanmax(values) <= 2100
    is_other = _DESCRIPTION.search(_words(name)) or names_age(name) or is_year
    is_other = is_other or (not name and (np.diff(values) > 0).all())  # the numbers of the rows that were kept
    is_count = re.search(r"\b(count|freq|number of|n)\b", _words(name)) or _FREQUENCY.fullmatch(_words(name))
    return _are_whole(values) and np.nanmax(values) > 1 and not _is_serial(values) and bool(is_count or not is_other)


def weighted(table: Table, at: int, which: Array, tested: Array, positive: Array) -> tuple[Array, Array]:
    """For each age in `which`, Kish's effective sample size, and the weighted share of that which is positive."""
    weights = table.as_written(at)
    for row in np.flatnonzero(~(weights > 0))[:1]:
        raise table.refusal(row, at, "is not a weight", "Give everyone a weight above 0, or leave the row out.", "E315")
    total, squares, positives = (
        np.bincount(which, values) for values in (weights * tested, weights**2 * tested, weights * positive)
    )
    effective = total**2 / squares
    table.note(
        f"Each age's prevalence is weighted by '{table.header[at]}'. The {number(tested.sum())} tested then count as "
        f"{effective.sum():,.0f}, their effective sample size."
    )
    return effective, effective * (positives / total)
