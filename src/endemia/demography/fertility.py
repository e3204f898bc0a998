"""Births by the mother's age, and the growth that they give."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from endemia.demography.bands import band_edges, gap_in, read_by_group
from endemia.demography.labels import age_bounds
from endemia.demography.survival import Mortality, gauss
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.io.tables.grids import Source
from endemia.io.tables.table import Choices
from endemia.prose import number

FEMALE_SHARE = 100 / 205  # at 105 boys for 100 girls
_RATE = re.compile(r"(age.specific )?(fertility|birth)( rates?)?|asfr|rate|n?fx")
_HUMAN = (0.5, 12)  # children a woman


@dataclass(frozen=True)
class Fertility:
    edges: tuple[float, ...]
    rates: tuple[float, ...]  # births a woman a year
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class Renewal:
    growth: float
    total_fertility: float
    net_reproduction: float  # daughters for each newborn girl
    generation_time: float  # the mean age of mothers in the stable population


def read_fertility(source: "Source | Mapping[str, float]", decimal: str | None = None) -> Fertility:
    """From a table, or from a mapping such as {"20-29": 0.1, "30-39": 0.08}."""
    if isinstance(source, Mapping):
        import pandas as pd

        source = pd.DataFrame({"age": list(map(str, source)), "fertility": list(source.values())})
    table, at, rates, scale = read_by_group(source, _RATE, None, None, Choices(decimal=decimal))
    labels = [cells[at] for cells in table.rows]
    if (bounds := age_bounds(labels)) is None:
        raise InputError("E301", f"{table.name} has no column of ages", "Call that column 'age'.")
    if (edges := band_edges(labels)) is None:
        raise gap_in(table, at)
    if bounds[-1][0] == bounds[-1][1] and len(edges) > 2:
        edges = (*edges[:-1], 2 * edges[-2] - edges[-3])
    for row in (0, -1):
        if rates[row] and (math.isinf(edges[-1]) if row else labels[0][0] in "<≤uU"):
            raise table.refusal(row, at, "is an open band", "Give both its ends, as in 15-19 or 45-49.", "E310")
    if math.isinf(edges[-1]):
        edges, rates = edges[:-1], rates[:-1]
    if scale < 1:
        rates = rates * scale
        table.note(f"The rates are per {1 / scale:,.0f} women, and are divided by that.")
    if _HUMAN[0] <= (total := float(rates @ np.diff(edges))) / 1000:
        rates = rates / 1000
        table.warn(
            Code.FERTILITY_SCALE,
            f"The fertility rates add up to {number(total)} children, so are taken to be per 1,000 women.",
        )
    elif total > _HUMAN[1]:
        table.warn(
            Code.FERTILITY_SCALE,
            f"The fertility rates add up to {number(total)} children a woman. Each should be per year.",
        )
    return Fertility(edges, tuple(rates.tolist()), tuple(table.notes), tuple(table.warnings))


def renewal(mortality: Mortality, fertility: Fertility, female_share: float) -> Renewal:
    """Solves the Euler-Lotka equation: the integral of exp(-r a) survival(a) daughters(a) is 1."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp, softmax

    if not 0 < female_share <= 1:
        raise InputError("E011", f"cannot use a female share of {female_share:g}", "Give a share above 0, up to 1.")
    edges = np.array(fertility.edges)
    cuts = [*edges, *mortality.panels(), *np.linspace(edges[0], edges[-1], 41)]
    ages, weights = (part.ravel() for part in gauss(np.unique(np.clip(cuts, edges[0], edges[-1]))))
    rates = np.array(fertility.rates)[np.searchsorted(edges[1:-1], ages)]
    daughters = female_share * weights * rates * mortality.survival(ages)
    if not daughters.any():
        raise InputError("E312", "nobody lives to an age with any births", "Check the fertility rates and their ages.")
    ages, logs = ages[daughters > 0], np.log(daughters[daughters > 0])
    reach = abs(logsumexp(logs)) / ages.min() + 1
    growth = brentq(lambda r: logsumexp(logs - r * ages), -reach, reach, xtol=1e-15, maxiter=500)
    total = float(np.diff(edges) @ fertility.rates)
    return Renewal(growth, total, float(daughters.sum()), float(softmax(logs - growth * ages) @ ages))
