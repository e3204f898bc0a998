"""From a life table's qx, mx or lx to a hazard for each age band and beyond the last, with checks of plausibility."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from endemia.demography.survival import Tabulated
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import Flag, Hint, InputError
from endemia.io.life_table_columns import measure_in
from endemia.io.tables.age_tables import bounds_in, is_width
from endemia.io.tables.cells import folded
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
_ONE_YEAR = re.compile(
    r"(within|in|during|over) (one|1|a|the( next| following| coming)?) year|(?<![\d.,])1 ?q[ (]?x|x ?\+ ?1\b"
    r"|next birthday|\b(one|1|single)[ -]year (death |mortality )?(prob|q|risk|chance)"
)
_ANNUAL = re.compile(r"annual|yearly|\b(per|a|one|1)[ -]year")
_HUMAN = (15, 90)  # years of life expectancy at birth
# Deaths a person a year by age, set well below those of the longest-lived nations.
_LEAST_HAZARD = {82.5: 0.02, 87.5: 0.042, 92.5: 0.085, 97.5: 0.15, 102.5: 0.2}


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
        self.table.refuse(faults, self.at, fault, hint, "E311")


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


def is_spaced(column: Column) -> bool:
    """Whether it holds qx at ages that are mostly more than a year apart."""
    return column.measure == "qx" and bool(np.median(np.diff(column.ages)) > 1)


def sign_of_one_year(column: Column, others: Mapping[str, Mapping[float, float]]) -> str | None:
    """What shows that each qx is for one year, if anything does. Numbers outweigh words."""
    table, widths = column.table, np.diff(column.ages)
    with np.errstate(all="ignore"):
        own = -np.log1p(-column.values[:-1])
        for name, hazard in _band_hazards(column, others).items():
            # 0 if the two agree, and 1 if the band has as many times the hazard as it has years.
            powers = (np.log(hazard / own) / np.log(widths))[(widths > 1) & (own > 1e-3)]
            if len(powers := powers[np.isfinite(powers)]) > 1 and -0.4 < (power := np.median(powers)) < 1.6:
                return f"the table's {name}" if power > 0.6 else None
    for at, name in enumerate(table.header):
        if (name == "n" or is_width(name)) and {cells[at].removesuffix(".0") for cells in table.rows[:-1]} == {"1"}:
            return f"the column '{name}'"
    heading = folded(table.heading(column.at))
    naming = [folded(text) for text in (*table.rows[0], *table.titles) if measure_in(text)[0] == "qx"]
    return "its heading" if _ANNUAL.search(heading) or any(map(_ONE_YEAR.search, [heading, *naming])) else None


def _band_hazards(column: Column, others: Mapping[str, Mapping[float, float]]) -> dict[str, Array]:
    """The cumulative hazard of each band, by each of the other measures."""
    lx, mx, dx, ex = (
        np.array([others.get(name, {}).get(age, math.nan) for age in column.ages]) for name in ("lx", "mx", "dx", "ex")
    )
    widths = np.diff(column.ages)
    return {
        "lx": -np.diff(np.log(lx)),
        "mx": mx[:-1] * widths,
        "dx": -np.diff(np.log(dx / column.values)),
        "ex": np.log((ex[1:] + widths / 2) / (ex[:-1] - widths / 2)),
    }


def from_one_year(column: Column) -> Column:
    """As death rates: for each band if the ages are bands, and otherwise interpolated to every age."""
    table, ages = column.table, column.ages
    column.refuse(column.values > 1, "is too large for a probability", "If it is per 1,000, say so in its heading.")
    count = len(ages) - int(column.values[-1] == 1 and len(ages) > 2)  # a last 1 only closes the table
    column.refuse(column.values[:count] == 1, "leaves nobody for the later ages", "End the table at this row.")
    ages, rates = ages[:count], -np.log1p(-column.values[:count])
    bounds = bounds_in(table, column.age_at)
    if any(1 < high - low < math.inf for low, high in bounds):
        return replace(column, measure="mx", ages=ages, values=rates, end=math.inf)
    every = np.union1d(ages, np.arange(ages[0], ages[-1]))
    first = int(ages[0] == 0)  # infancy says little of the years after it
    filled = np.exp(np.interp(every, ages[first:], np.log(np.maximum(rates[first:], 1e-12))))
    filled[0] = rates[0]
    return replace(column, measure="mx", ages=every, values=filled, end=None)


def implausibilities(column: Column, found: Tabulated, may_be_one_year: bool) -> list[Diagnostic]:
    """Of a mortality that no human population has."""
    years, middles = found.life_expectancy, (column.ages[:-1] + column.ages[1:]) / 2
    old = middles[middles >= min(_LEAST_HAZARD)]
    low = old[found.hazard(old) < np.interp(old, list(_LEAST_HAZARD), list(_LEAST_HAZARD.values()))]
    if column.ages[0] < 50 and (years > _HUMAN[1] or (years < _HUMAN[0] and column.ages[-1] >= 60)):
        finding = f"a life expectancy of {number(years, 3)} years, where nations have {_HUMAN[0]} to {_HUMAN[1]}"
    elif may_be_one_year and len(low) and (len(low) > 1 or low[-1] == old[-1]):
        rate = number(float(found.hazard(low[-1])), 2)
        finding = f"a death rate of only {rate} a year at age {math.floor(low[-1])}, lower than any nation's"
    else:
        return []
    remedy = (
        "Each qx was taken to be for all the years up to the next age. If it is for one year, add --measure 1qx "
        "(--life-measure for a serosurvey)."
        if may_be_one_year and years > _HUMAN[0]
        else "Check its measure and its scale, and that the ages are in years."
    )
    name = column.table.header[column.at]
    return [Diagnostic(Code.LIFE_TABLE_IMPLAUSIBLE, f"'{name}' gives {finding}.", remedy)]
