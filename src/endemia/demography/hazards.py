"""From a life table's column to a hazard for each band, and beyond the last."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from endemia.demography.survival import Tabulated
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.io.tables.hints import Flag, Hint
from endemia.io.tables.table import Table
from endemia.prose import number, percent
from endemia.results import Array

# The root of (1 - exp(-h)) / h = 1/2: in a band that nobody outlives, people live half of it on average.
_LAST_BAND = 1.5936242600400399
_MOST_ASSUMED = 0.5  # years of life expectancy that may rest on an assumed tail without a warning
_HIGHEST_RATE = 10  # a year; anything more is per thousand
_LONGEST_LIFE = 120  # years, on average
_MEANINGS = {"qx": "the chance of dying within each band", "mx": "deaths a person a year", "lx": "survivors"}
_SCALED = re.compile(r"[%‰]|per ?cent|thousand|\b1[,. ]?00", re.I)


@dataclass(frozen=True)
class Column:
    table: Table
    age_at: int
    at: int
    measure: str
    ages: Array  # where each band starts
    values: Array
    end: float | None  # of the last band; None if its label is a plain age

    def refuse(self, faults: Array, fault: str, hint: str) -> None:
        for row in np.flatnonzero(faults)[:1]:
            raise self.table.refusal(row, self.at, fault, hint, "E311")


def hazards(column: Column, others: Mapping[str, Mapping[float, float]]) -> Tabulated:
    """`others` holds the table's other measures by age. Its mx or ex tells how long the oldest live."""
    ages, widths, rates = column.ages, np.diff(column.ages), _rates(column)
    notes, warnings, end, is_assumed = [], [], math.inf, False
    is_open = column.end == math.inf or (column.end is None and widths[-1] > 1)
    last_width = column.end - ages[-1] if column.end and not is_open else widths[-1]
    given = _open_rate(others, ages[-1])
    if np.isinf(rates[:-1]).any() or (np.isinf(rates[-1]) and not is_open and given is None):
        last = int(np.argmax(np.isinf(rates)))
        width = np.append(widths, last_width)[last]
        ages, rates, end = ages[: last + 1], np.append(rates[:last], _LAST_BAND / width), float(ages[last] + width)
        notes.append(f"Nobody lives beyond {end:g}.")
    elif np.isfinite(rates[-1]) and not (column.measure == "qx" and column.end == math.inf):
        is_assumed = not is_open
        rates[-1] /= last_width if column.measure == "qx" else 1
    elif given is not None:
        rates[-1] = given
    else:
        # Late in life the hazard grows by a steady factor from band to band.
        rise = rates[-2] / rates[-3] if len(rates) > 2 and rates[-3] > 0 and widths[-1] > 1 else 1
        rates[-1], is_assumed = rates[-2] * min(max(rise, 1), 2), True
    if not rates[-1] > 1e-9:
        hint = "Carry the table on to an age at which people die, or end it with lx = 0 or qx = 1."
        raise InputError("E311", f"in {column.table.name}, those who reach {ages[-1]:g} would live for ever", hint)
    if ages[0] > 0:
        warnings.append(
            Diagnostic(
                Code.LIFE_TABLE_STARTS_LATE,
                f"The table starts at age {ages[0]:g}, so nobody is taken to die younger: the life expectancy is the "
                f"mean age at death of those who reach {ages[0]:g}. Add a row for age 0 to count earlier deaths.",
            )
        )
        ages, rates = np.append(0, ages), np.append(0, rates)
    found = Tabulated(tuple(ages.tolist()), tuple(rates.tolist()), end)
    _require_plausible(column, found)
    if math.isinf(end):
        source = "assumed from the last rows" if is_assumed else "as the table gives it"
        notes.append(f"From age {ages[-1]:g} the death rate stays at {number(rates[-1], 3)} a year, {source}.")
        alive = float(found.survival(ages[-1]))
        if alive / rates[-1] > _MOST_ASSUMED and (is_assumed or alive > 0.7):
            warnings.append(
                Diagnostic(
                    Code.LIFE_TABLE_ENDS_EARLY,
                    f"The table ends at age {ages[-1]:g} with {percent(alive)} still alive, so "
                    f"{number(alive / rates[-1], 3)} years of the life expectancy rest on a constant death rate after "
                    "that.",
                )
            )
    return replace(found, notes=tuple(notes), warnings=tuple(warnings))


def _require_plausible(column: Column, found: Tabulated) -> None:
    """A wrong column, scale or last row shows in the life expectancy."""
    years, last, name = found.life_expectancy, float(column.ages[-1]), column.table.header[column.at]
    if years > _LONGEST_LIFE:
        alive = percent(float(found.survival(last)))
        hint = f"At {last:g}, {alive} are still alive. Carry the table on to old age, and check that "
    elif last >= 40 and years < last / 10 and found.survival(0.9 * last) < 1e-12 and column.measure != "lx":
        hint = f"Nobody would reach its last age, {last:g}. Check that "
    else:
        return
    message = (
        f"read as {column.measure}, '{name}' in {column.table.name} gives a life expectancy of {number(years, 3)} years"
    )
    hint += f"the column holds {_MEANINGS[column.measure]}."
    if years > _LONGEST_LIFE and column.measure == "qx" and np.diff(column.ages).max() > 1:
        hint = Hint(hint, " If each is for one year, add: ", Flag("measure", "1qx"))
    raise InputError("E311", message, hint)


def _rates(column: Column) -> Array:
    """Infinite where all die. The last is NaN from lx, and from qx is not yet divided by its band's width."""
    values, widths = column.values, np.diff(column.ages)
    scaled = Hint(
        "If the column is per 100 or per 1,000, say so in its heading. If it is another measure, name it, as in: ",
        Flag("measure", "mx" if column.measure == "qx" else "qx"),
    )
    if column.measure == "lx":
        rises = np.append(values[0] == 0, np.diff(values) > 0)
        column.refuse(rises, "cannot be a number of survivors", "Survivors start above 0 and never rise with age.")
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.append(np.log(values[:-1] / values[1:]) / widths, math.nan)
    if column.measure == "mx":
        column.refuse(values > _HIGHEST_RATE, "is too large for a yearly death rate", scaled)
        # Young ages alone can be per 1,000 and yet be low enough to pass.
        if _SCALED.search(name := column.table.heading(column.at)) and column.table.scale(column.at) >= 1:
            hint = "Divide the column to give deaths a person a year, and call it mx."
            raise InputError("E311", f"by its name, '{name}' is not a death rate for one person", hint)
        return values.copy()
    column.refuse(values > 1, "is too large for a probability", scaled)
    if column.end is None:
        _refuse_missing_rows(column)
    with np.errstate(divide="ignore"):
        return np.asarray(-np.log1p(-values) / np.append(widths, 1))


def _refuse_missing_rows(column: Column) -> None:
    """A missing row would spread its neighbour's qx over both bands. In a real table, bands never narrow with age."""
    widths = np.diff(column.ages)
    for row in np.flatnonzero(np.diff(widths) < -1e-6)[:1]:
        hint = "Add the missing ages. If the bands really are uneven, write them out, as in 5-14."
        raise column.table.refusal(row + 1, column.age_at, f"comes straight after {column.ages[row]:g}", hint, "E310")


def _open_rate(others: Mapping[str, Mapping[float, float]], age: float) -> float | None:
    rate, years = (others.get(name, {}).get(age, math.nan) for name in ("mx", "ex"))
    return 1 / years if years > 0 else rate if 0 < rate <= _HIGHEST_RATE else None
