"""Which columns of a serosurvey are which, and the test results of single people."""

import math
import re

import numpy as np

from endemia.diagnostics import Code
from endemia.errors import InputError
from endemia.io.tables.age_tables import age_unit
from endemia.io.tables.cells import ErrorValue, folded, is_missing, number_in
from endemia.io.tables.table import Table
from endemia.prose import some_of
from endemia.results import Array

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


def role_of(name: str) -> str | None:
    """A percentage is not a count, whatever else its name says."""
    rest, is_percentage = _PERCENT.subn(" ", folded(name))
    if is_percentage:
        return (
            "percentage" if role_of(rest) == "positive" or re.fullmatch(r"(sero ?)?prevalence", folded(rest)) else None
        )
    bare = re.sub(r"\((years?|yrs?|y|months?|n|count|people|persons)\)|[.\-#]| (years|months)$", " ", folded(name))
    return next((role for role, words in _ROLES.items() if words.fullmatch(folded(bare))), None)


def role_in_any_unit(name: str) -> str | None:
    return role_of(_PERCENT.sub(" ", folded(name)))


def _role_at(table: Table, at: int) -> str | None:
    role = role_of(table.heading(at)) or role_of(table.header[at])
    return "percentage" if role == "positive" and table.scale(at) < 1 else role


def column_for(table: Table, role: str, named: str | None = None) -> int | None:
    if named is not None:
        return table.position(named)
    found = [at for at in range(len(table.header)) if _role_at(table, at) == role]
    if len(found) > 1:
        names, flag = [table.header[at] for at in found], "positive" if role == "percentage" else role
        hint = f'Choose one, as in: --{flag} "{names[0]}"' if flag in ("positive", "tested") else "Rename all but one."
        raise InputError("E310", f"in {table.name}, the {role} could be any of {some_of(names)}", hint)
    return found[0] if found else None


def units_in_a_year(table: Table, at: int) -> float:
    unit, count = age_unit(table, at)
    if count != 1:
        table.note(f"'{table.header[at]}' is taken to be in {unit}s.")
    return count


def counts(table: Table, at: int) -> Array:
    """NaN where missing."""
    if table.scale(at) != 1:
        hint = "Give the number of people in each row, and name that column with --tested."
        raise InputError("E315", f"'{table.heading(at)}' in {table.name} is not a number of people", hint)
    values = table.numbers(at)
    for row in np.flatnonzero((values < 0) | (np.abs(values - np.round(values)) > 1e-9))[:1]:
        raise table.refusal(row, at, "is not a number of people", "Give counts, not shares or percentages.", "E315")
    return np.round(values)


def counts_among(table: Table, at: int, tested: Array) -> Array:
    """From a column of counts, or of percentages or the like of those tested."""
    if (scale := table.scale(at)) >= 1:
        return counts(table, at)
    shares = table.as_written(at) * scale
    for row in np.flatnonzero((shares < 0) | (shares > 1 + 1e-9))[:1]:
        raise table.refusal(
            row, at, f"is not from 0 to {1 / scale:,.0f}", "Check the row, and the column's unit.", "E315"
        )
    if 0 < np.nanmax(shares, initial=0) <= scale:
        hint = "If 0.5 means half, multiply the column by 100. If it means 0.5%, give the counts instead."
        raise InputError("E315", f"'{table.heading(at)}' in {table.name} is never above 1, so it may hold shares", hint)
    message = f"'{table.heading(at)}' is taken per {1 / scale:,.0f} tested, and is rounded to whole people."
    table.warn(Code.SCALED_COLUMN, f"{message} Give the counts if you have them.")
    return np.round(shares * tested)


def are_results(table: Table, at: int) -> bool:
    """Whether each cell could be one person's result."""
    cells = {cells[at].casefold() for cells in table.rows if not is_missing(cells[at])} - set(_UNSURE)
    is_result = [cell in _RESULTS or cell == "−" or number_in(cell, ".") in (0, 1) for cell in cells]
    return table.scale(at) == 1 and bool(cells) and all(is_result)


def results(table: Table, at: int) -> Array:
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
