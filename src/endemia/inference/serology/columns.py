"""Which columns of a serosurvey are which, and the test results of single people."""

import math
import re

import numpy as np

from endemia.demography import sheets
from endemia.errors import InputError
from endemia.results import Array
from endemia.tables.numbers import is_missing, number_in
from endemia.tables.table import Table, folded

_COUNT = r"((n|no|num|number|total|count)( of)? ?)?"
_LOW, _HIGH = "(min(imum)?|low(er)?|from|start)", "(max(imum)?|high|upper|to|end)"
_ROLES = {
    "positive": re.compile(
        rf"{_COUNT}((sero|igg) ?)?pos(itives?|itiv|itifs?|itivos?)?( count| n)?|(sero ?)?status|(igg |test )?result"
    ),
    "negative": re.compile(rf"{_COUNT}((sero|igg) ?)?neg(atives?)?( count| n)?"),
    "tested": re.compile(rf"{_COUNT}(tot(al)?|n|tested|tests|samples|(?<=.)sample|sampled|sample size|sera|examined)"),
    "youngest": re.compile(rf"age ?{_LOW}( limit)?|{_LOW} ?age( limit)?"),
    "oldest": re.compile(rf"age ?{_HIGH}( limit)?|{_HIGH} ?age( limit)?"),
}
_RESULTS = {
    **dict.fromkeys(("pos", "positive", "seropositive", "reactive", "yes", "y", "true", "+"), 1.0),
    **dict.fromkeys(("neg", "negative", "seronegative", "non-reactive", "nonreactive", "no", "n", "false"), 0.0),
}
_UNSURE = ("equivocal", "indeterminate", "borderline", "inconclusive", "unknown")
_IN_A_YEAR = {"month": 12, "week": 365.25 / 7, "day": 365.25}


def role_of(name: str) -> str | None:
    """A percentage is not a count, whatever else its name says."""
    bare = re.sub(r"\((years?|yrs?|y|months?|n|count|people|persons)\)|[.\-#]| (years|months)$", " ", folded(name))
    return next((role for role, words in _ROLES.items() if words.fullmatch(folded(bare))), None)


def column_for(table: Table, role: str, named: str | None = None) -> int | None:
    if named is not None:
        return table.position(named)
    found = [at for at, name in enumerate(table.header) if role_of(name) == role]
    if len(found) > 1:
        names = [table.header[at] for at in found]
        hint = f'Choose one, as in: --{role} "{names[0]}"' if role in ("positive", "tested") else "Rename all but one."
        raise InputError("E310", f"in {table.name}, the {role} could be any of {sheets.some_of(names)}", hint)
    return found[0] if found else None


def units_in_a_year(table: Table, at: int) -> float:
    name = folded(table.header[at])
    for unit, count in _IN_A_YEAR.items():
        if re.search(rf"{unit}s?\b", name) and "year" not in name:
            table.note(f"'{table.header[at]}' is taken to be in {unit}s.")
            return count
    return 1


def counts(table: Table, at: int) -> Array:
    """NaN where missing."""
    values = table.numbers(at)
    for row in np.flatnonzero((values < 0) | (np.abs(values - np.round(values)) > 1e-9))[:1]:
        raise table.refusal(row, at, "is not a number of people", "Give counts, not shares or percentages.", "E315")
    return np.round(values)


def results(table: Table, at: int) -> Array:
    """1 for a positive person, 0 for a negative one, and NaN for the rest."""
    cells = [row[at].casefold() for row in table.rows]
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
