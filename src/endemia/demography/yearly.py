"""Whether a qx is for its whole band or for one year, and whether people could live as long as it says."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from endemia.demography import measures
from endemia.demography.edges import is_width
from endemia.demography.hazards import Column
from endemia.demography.labels import age_bounds
from endemia.demography.survival import Tabulated
from endemia.diagnostics import Code, Diagnostic
from endemia.io.tables.table import folded
from endemia.prose import number
from endemia.results import Array

_ONE_YEAR = re.compile(
    r"(within|in|during|over) (one|1|a|the( next| following| coming)?) year|(?<![\d.,])1 ?q[ (]?x|x ?\+ ?1\b"
    r"|next birthday|\b(one|1|single)[ -]year (death |mortality )?(prob|q|risk|chance)"
)
_ANNUAL = re.compile(r"annual|yearly|\b(per|a|one|1)[ -]year")
_HUMAN = (15, 90)  # years of life expectancy at birth
# Deaths a person a year by age, set well below those of the longest-lived nations.
_LEAST_HAZARD = {82.5: 0.02, 87.5: 0.042, 92.5: 0.085, 97.5: 0.15, 102.5: 0.2}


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
    naming = [folded(text) for text in (*table.rows[0], *table.titles) if measures.measure_in(text)[0] == "qx"]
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
    bounds = age_bounds(cells[column.age_at] for cells in table.rows) or []
    if any(1 < high - low < math.inf for low, high in bounds):
        return replace(column, measure="mx", ages=ages, values=rates, end=math.inf)
    every = np.union1d(ages, np.arange(ages[0], ages[-1]))
    first = int(ages[0] == 0)  # infancy says little of the years after it
    filled = np.exp(np.interp(every, ages[first:], np.log(np.maximum(rates[first:], 1e-12))))
    filled[0] = rates[0]
    return replace(column, measure="mx", ages=every, values=filled, end=None)


def doubts(column: Column, found: Tabulated, may_be_one_year: bool) -> list[Diagnostic]:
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
