"""A serosurvey as people keep it: counts by age or band, a frequency table, or one row a person."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from endemia.demography.age_bands import AGE_HINT
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, clash
from endemia.io.tables.age_labels import OLDEST, age_bounds, is_age
from endemia.io.tables.age_tables import (
    age_column,
    age_unit,
    choice_of_rows,
    edge_columns,
    find_table,
    labels_between,
    names_age,
    names_weight,
    possible_edges,
    without_margins,
)
from endemia.io.tables.cells import MARKS, ErrorValue, folded, is_missing, is_number, is_total, number_in, scale_in
from endemia.io.tables.grids import Source
from endemia.io.tables.reading import GivenWhere, Where, selected, where_of
from endemia.io.tables.settings import Choices
from endemia.io.tables.table import Table
from endemia.numerics.tolerances import WHOLE_NUMBER
from endemia.prose import number, some_of
from endemia.results import Array

_OPEN_UNTIL, _LEAST_OPEN = 80, 10  # years: where an open band ends, and its least width
_COUNT = r"((n|no|num|number|total|count)( of)? ?)?"
_LOW, _HIGH = "(min(imum)?|low(er)?|from|start)", "(max(imum)?|high|upper|to|end)"
_ROLES = {
    "positive": re.compile(
        rf"{_COUNT}((sero|igg) ?)?pos(itives?|itiv|itifs?|itivos?)?( count| n)?|(sero ?)?status|(igg |test )?result"
    ),
    "negative": re.compile(rf"{_COUNT}((sero|igg) ?)?neg(atives?)?( count| n)?"),
    "equivocal": re.compile(
        rf"{_COUNT}((sero|igg) ?)?(eq|equiv(ocals?)?|ind(et(erminates?)?)?|borderline|inconclusive|doubtful|unclear|"
        r"uncertain|gr[ae]y ?zone|invalid|unknown|missing|no result|grenzwertig|douteux|dudosos?)( results?| count| n)?"
    ),
    "tested": re.compile(rf"{_COUNT}(tot(al)?|n|tested|tests|samples|(?<=.)sample|sampled|sample size|sera|examined)"),
    "youngest": re.compile(rf"age ?{_LOW}( limit)?|{_LOW} ?age( limit)?"),
    "oldest": re.compile(rf"age ?{_HIGH}( limit)?|{_HIGH} ?age( limit)?"),
}
_RESULTS = {
    **dict.fromkeys(("pos", "positive", "seropositive", "reactive", "yes", "y", "true", "+"), 1.0),
    **dict.fromkeys(("neg", "negative", "seronegative", "non-reactive", "nonreactive", "no", "n", "false"), 0.0),
}
_UNSURE = ("equivocal", "indeterminate", "borderline", "inconclusive", "unknown")
_PERCENT = re.compile(r"[(\[]?(in )?(%|per ?cent(age)?|pct)[)\]]?")
_COUNTS, _PEOPLE, _FREQUENCIES = "counts", "one row a person", "a frequency table"
_ONE_EACH = "1"  # in place of a column of counts or weights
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
class Survey:
    """A row for each age or band, youngest first. A single age has `lower` equal to `upper`."""

    name: str
    lower: Array
    upper: Array
    tested: Array
    positive: Array
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, eq=False)
class _Outcomes:
    layout: str
    tested: Array
    positive: Array  # NaN in a row with no clear result
    read: list[int]  # the columns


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
    named = [positive, tested, *(one for one in (count, weights) if one != _ONE_EACH)]
    given = [age, *(age or "").split(","), *named]
    table = find_table(source, lambda name: bool(_role_of(name)), given, where, choices)
    at, until = _age_columns(table, age, [at for at, name in enumerate(table.header) if name in named])
    pos = _column_for(table, "positive", positive)
    if pos is None and (pos := _column_for(table, "percentage")) is None:
        hint = f"Name it with --positive. Its columns are {some_of(table.header, 12)}."
        raise InputError("E301", f"{table.name} has no column of positive results", hint)
    unit, units = age_unit(table, at)
    if units != 1:
        table.note(f"'{table.header[at]}' is taken to be in {unit}s.")
    table = _with_ages(table, at, pos, units, where)
    age_at = [at] if until is None else [at, until]
    found = _outcomes(table, age_at, pos, tested, count)
    total, positives, read = found.tested, found.positive, found.read
    weight_at = [] if weights is None or weights == _ONE_EACH else [table.position(weights)]
    chosen = [at for at, name in enumerate(table.header) if folded(name) in map(folded, where)]
    _warn_of_unused(table, found, [*age_at, *weight_at, *chosen], count, weights)
    if positive is None and found.layout == _COUNTS:
        _warn_of_titles(table, pos, positives)
    bounds = _bounds(table, at, until, units, completed_years)
    if (unknown := np.isnan(total + positives)).any():
        people = f", with {number(np.nansum(total[unknown]))} people" * (found.layout == _FREQUENCIES)
        table.warn(Code.NO_RESULT, f"Left out, as having no clear result: {_many(int(unknown.sum()), 'row')}{people}.")
    if (newborn := (bounds[:, 1] == 0) & (total > 0) & ~unknown).any():
        message = f"Left out: {number(total[newborn].sum())} tested at age 0, which as an exact age says nothing of"
        table.warn(Code.AGE_ZERO, f"{message} infection. If 0 means the first year of life, add --completed-years.")
    if found.layout != _PEOPLE and not weight_at:
        _warn_of_pooling(table, bounds, pos if found.layout == _FREQUENCIES else None, [*age_at, *read])
    kept = ~unknown & ~newborn & (total > 0)
    if not kept.any():
        message = f"{table.name} has nobody with both an age and a result"
        raise InputError("E315", message, "Check the columns and rows.")
    rows, which = np.unique(bounds[kept], axis=0, return_inverse=True)
    if weight_at:
        used = table.with_rows(np.flatnonzero(kept).tolist())
        total, positives = _weighted(used, weight_at[0], which.ravel(), total[kept], positives[kept])
    else:
        total, positives = (np.bincount(which.ravel(), values[kept]) for values in (total, positives))
    for row in np.flatnonzero(rows[1:, 0] < rows[:-1, 1])[:1]:
        message = f"The rows overlap at age {rows[row + 1, 0]:g}. Check that nobody is counted twice."
        table.warn(Code.AGES_OVERLAP, message)
    ages, shown = (some_of(table.header[c] for c in part) for part in (age_at, read))
    first = f"Read {table.name} as {found.layout}: ages from {ages}, results from {shown}."
    upper = _closed(table, rows, oldest)
    return Survey(table.name, rows[:, 0], upper, total, positives, (first, *table.notes), tuple(table.warnings))


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _age_columns(table: Table, named: str | None, others: list[int]) -> tuple[int, int | None]:
    """The ages, or the two edges of the bands. `others` are the columns that the user has named as something else."""
    others = others + [at for at, name in enumerate(table.header) if _role_of(name) not in (None, "youngest", "oldest")]
    if named is not None and named.count(",") == 1 and folded(named) not in map(folded, table.header):
        first, second = named.split(",")
        return table.position(first), table.position(second)
    if named is not None:
        at: int | None = table.position(named)
    else:
        low, high = (_column_for(table, role) for role in ("youngest", "oldest"))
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
        mend = f"If '{first}' and '{second}' mark out bands, use --age \"{first},{second}\"."
        table.warn(Code.COLUMN_IGNORED, f"'{table.header[at]}' is taken as exact ages. {mend}")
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
        mend = f"If it holds percentages, call it '{name} (%)'; if counts, name it with --positive."
        table.warn(Code.SCALED_COLUMN, f"'{name}' is taken to count people, though the title is '{title}'. {mend}")


def _bounds(table: Table, at: int, until: int | None, units: float, completed_years: bool) -> Array:
    labels = table.column(at)
    if until is not None:
        table.warn_of_errors(until)
        labels = labels_between(table, at, until)
    if all(map(is_number, labels)):
        bounds = np.column_stack([table.numbers(at)] * 2)
    else:
        distinct = list(dict.fromkeys(labels))
        table.refuse(np.array([not is_age(label) for label in labels]), at, "does not start a band of ages", AGE_HINT)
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
    table.refuse((bounds[:, 0] < 0) | (bounds[:, 0] > OLDEST), at, "is not an age", AGE_HINT)
    if len(bands := np.flatnonzero(np.isfinite(bounds[:, 1]) & (bounds[:, 1] > bounds[:, 0]))):
        label, (low, high) = labels[bands[-1]], bounds[bands[-1]]
        table.note(f"Prevalence is averaged over each band: '{label}' runs from age {low:g} up to {high:g}.")
    if is_whole.any() and (bounds[:, 0] % 1 == 0).all() and not completed_years:
        table.note("Single ages are used as given. If 5 means anywhere from 5 up to 6, add --completed-years.")
    return bounds


def _warn_of_pooling(table: Table, bounds: Array, result: int | None, read: list[int]) -> None:
    """Counts that share an age, and any `result`, may be different surveys, or a total and its parts."""
    keys = [(*ages, result is not None and cells[result]) for ages, cells in zip(bounds, table.rows, strict=True)]
    commonest, count = Counter(keys).most_common(1)[0]
    if count > 1:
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


def _role_of(name: str) -> str | None:
    """A percentage is not a count, whatever else its name says."""
    rest, is_percentage = _PERCENT.subn(" ", folded(name))
    if is_percentage:
        is_share = _role_of(rest) == "positive" or re.fullmatch(r"(sero ?)?prevalence", folded(rest))
        return "percentage" if is_share else None
    bare = re.sub(r"\((years?|yrs?|y|months?|n|count|people|persons)\)|[.\-#]| (years|months)$", " ", folded(name))
    return next((role for role, words in _ROLES.items() if words.fullmatch(folded(bare))), None)


def _role_at(table: Table, at: int) -> str | None:
    role = _role_of(table.heading(at)) or _role_of(table.header[at])
    return "percentage" if role == "positive" and table.scale(at) < 1 else role


def _column_for(table: Table, role: str, named: str | None = None) -> int | None:
    if named is not None:
        return table.position(named)
    found = [at for at in range(len(table.header)) if _role_at(table, at) == role]
    if len(found) > 1:
        names, flag = [table.header[at] for at in found], "positive" if role == "percentage" else role
        hint = f'Choose one, as in: --{flag} "{names[0]}"' if flag in ("positive", "tested") else "Rename all but one."
        raise InputError("E310", f"in {table.name}, the {role} could be any of {some_of(names)}", hint)
    return found[0] if found else None


def _counts(table: Table, at: int) -> Array:
    """NaN where missing."""
    if table.scale(at) != 1:
        hint = "Give the number of people in each row, and name that column with --tested."
        raise InputError("E315", f"'{table.heading(at)}' in {table.name} is not a number of people", hint)
    values = table.numbers(at)
    faults = (values < 0) | (np.abs(values - np.round(values)) > WHOLE_NUMBER)
    table.refuse(faults, at, "is not a number of people", "Give counts, not shares or percentages.", "E315")
    return np.round(values)


def _counts_among(table: Table, at: int, tested: Array) -> Array:
    """From a column of counts, or of percentages or the like of those tested."""
    if (scale := table.scale(at)) >= 1:
        return _counts(table, at)
    shares = table.as_written(at) * scale
    faults = (shares < 0) | (shares > 1 + 1e-9)
    table.refuse(faults, at, f"is not from 0 to {1 / scale:,.0f}", "Check the row, and the column's unit.", "E315")
    if 0 < np.nanmax(shares, initial=0) <= scale:
        hint = "If 0.5 means half, multiply the column by 100. If it means 0.5%, give the counts instead."
        raise InputError("E315", f"'{table.heading(at)}' in {table.name} is never above 1, so it may hold shares", hint)
    message = f"'{table.heading(at)}' is taken per {1 / scale:,.0f} tested, and is rounded to whole people."
    table.warn(Code.SCALED_COLUMN, f"{message} Give the counts if you have them.")
    return np.round(shares * tested)


def _results(table: Table, at: int) -> Array:
    """1 for a positive person, 0 for a negative one, and NaN for the rest."""
    if table.scale(at) != 1:
        hint = "A percentage needs the number tested. Name that column with --tested."
        raise InputError("E315", f"'{table.heading(at)}' in {table.name} is not one person's result", hint)
    table.warn_of_errors(at)
    cells = ["" if isinstance(row[at], ErrorValue) else row[at].casefold() for row in table.rows]
    known = _RESULTS | ({"-": 0.0, "−": 0.0} if "+" in cells else {})
    found = np.full(len(cells), math.nan)
    for row, cell in enumerate(cells):
        value = known.get(cell, number_in(cell.replace(",", "."), "."))
        if value in (0, 1):
            found[row] = value
        elif not is_missing(cell) and cell not in _UNSURE:
            hint = (
                "With one row a person, write 1 or 0, or positive or negative. If these are counts, name the column "
                "of those tested with --tested."
            )
            raise table.refusal(row, at, "is not one person's result", hint, "E315")
    return found


def _outcomes(table: Table, ages: Collection[int], pos: int, tested: str | None, count: str | None) -> _Outcomes:
    """`tested` and `count` name columns, as in `read_survey`."""
    if count is not None and tested is not None:
        raise clash("--count", "--tested", "Give --count if each row has one result, and otherwise --tested.")
    if count is not None:
        return _people(table, pos) if count == _ONE_EACH else _frequencies(table, pos, table.position(count))
    all_at = _column_for(table, "tested", tested)
    other = all_at if all_at is not None else _column_for(table, "negative")
    if other is None:
        for at, found in _numeric(table, [*ages, pos]).items():
            if _FREQUENCY.fullmatch(_words(table.header[at])) and _is_tabulated(table, ages, pos, at, found):
                return _frequencies(table, pos, at)
        return _people(table, pos)
    cells = set(map(str.casefold, _filled(table, pos))) - set(_UNSURE)
    are_results = all(cell in _RESULTS or cell == "−" or number_in(cell, ".") in (0, 1) for cell in cells)
    if all_at is not None and table.scale(pos) == 1 and cells and are_results:
        values = _numeric(table, [*ages, pos]).get(all_at)
        is_worded = not any(map(is_number, table.column(pos)))
        is_tabulated = values is not None and _is_tabulated(table, ages, pos, all_at, values)
        if (is_worded and tested is not None) or (is_tabulated and tested is None):
            return _frequencies(table, pos, all_at)
        if is_tabulated:
            message = f"'{table.header[pos]}' is taken to count people, though each age has a row of 1 and a row of 0."
            table.warn(Code.COLUMN_IGNORED, f"{message} If they are results, give --count in place of --tested.")
        if is_worded:
            hint = f'If it counts the people with that result, add --count "{table.header[all_at]}"; if not, --count 1.'
            raise InputError("E310", f"cannot tell what '{table.header[all_at]}' in {table.name} counts", hint)
    return _from_counts(table, ages, pos, other, all_at is not None, tested is not None)


def _people(table: Table, pos: int) -> _Outcomes:
    return _Outcomes(_PEOPLE, np.ones(len(table.rows)), _results(table, pos), [pos])


def _frequencies(table: Table, pos: int, at: int) -> _Outcomes:
    people = _counts(table, at)
    return _Outcomes(_FREQUENCIES, people, people * _results(table, pos), [pos, at])


def _filled(table: Table, at: int) -> set[str]:
    return {cell for cell in table.column(at) if not is_missing(cell)}


def _words(name: str) -> str:
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])|\W", " ", name))


def _numeric(table: Table, but: Collection[int]) -> dict[int, Array]:
    """The other columns that hold only numbers, NaN where missing. They are only looked at, so nothing is refused."""
    found, has_comma = {}, table.choices.decimal == "," or (table.separator == ";" and not table.choices.decimal)
    for at in (at for at in range(len(table.header)) if at not in but):
        filled = _filled(table, at)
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


def _from_counts(
    table: Table, ages: Collection[int], pos: int, other: int, is_total: bool, is_named: bool
) -> _Outcomes:
    total, name = _counts(table, other) + (0 if is_total else _counts(table, pos)), table.header[other]
    positives = _counts_among(table, pos, total)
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
    return _Outcomes(_COUNTS, total, positives, [pos, other, *used])


def _unclear(
    table: Table, others: dict[int, Array], pos: int, total: Array, positives: Array, is_total: bool
) -> tuple[Array, list[int]]:
    """Those in each row who are neither positive nor negative, and the columns that show it."""

    def holding(role: str) -> list[int]:
        found = [at for at in others if _role_of(_PERCENT.sub(" ", folded(table.header[at]))) == role]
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


def _warn_of_unused(
    table: Table, found: _Outcomes, but: Collection[int], count: str | None, weights: str | None
) -> None:
    """Columns that were not read, and would change the answer if they mean what they seem to."""
    unused = _numeric(table, [*but, *found.read])
    if names := [table.header[at] for at in unused if table.header[at]]:
        table.note(f"Not used: the numbers in {some_of(names)}.")
    for at, name in enumerate(table.header):
        if at in but or at in found.read:
            continue
        values, varies = unused.get(at), len(_filled(table, at)) > 1
        if _VACCINATED.search(_words(name)) and varies:
            message = f"'{name}' is not used, so all antibodies are put down to infection."
            table.warn(Code.COLUMN_IGNORED, f"{message} Keep only the unvaccinated, as with --where COLUMN=VALUE.")
        elif values is not None and names_weight(name):
            if weights is None and varies:
                mend = f'If it holds survey weights, add --weights "{name}"; if not, --weights 1.'
                table.warn(Code.COLUMN_IGNORED, f"'{name}' is not used, so everyone counts alike. {mend}")
        elif values is not None and found.layout == _PEOPLE and count is None and _may_count(name, values):
            shown, flag = (repr(name), f'--count "{name}"') if name else (f"column {at + 1}", "the heading 'count'")
            mend = f"If it counts people, add {flag}; if not, --count 1."
            table.warn(Code.COLUMN_IGNORED, f"Each row is taken as one person, and {shown} is not used. {mend}")


def _may_count(name: str, values: Array) -> bool:
    is_year = 1900 <= np.nanmin(values) <= np.nanmax(values) <= 2100
    is_other = _DESCRIPTION.search(_words(name)) or names_age(name) or is_year
    is_other = is_other or (not name and (np.diff(values) > 0).all())  # the numbers of the rows that were kept
    is_count = re.search(r"\b(count|freq|number of|n)\b", _words(name)) or _FREQUENCY.fullmatch(_words(name))
    return _are_whole(values) and np.nanmax(values) > 1 and not _is_serial(values) and bool(is_count or not is_other)


def _weighted(table: Table, at: int, which: Array, tested: Array, positive: Array) -> tuple[Array, Array]:
    """For each age in `which`, Kish's effective sample size, and the weighted share of that which is positive."""
    weights = table.as_written(at)
    table.refuse(~(weights > 0), at, "is not a weight", "Give everyone a weight above 0, or leave the row out.", "E315")
    total, squares, positives = (
        np.bincount(which, values) for values in (weights * tested, weights**2 * tested, weights * positive)
    )
    effective = total**2 / squares
    table.note(
        f"Each age's prevalence is weighted by '{table.header[at]}'. The {number(tested.sum())} tested then count as "
        f"{effective.sum():,.0f}, their effective sample size."
    )
    return effective, effective * (positives / total)
