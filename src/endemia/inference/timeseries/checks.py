"""Whether the residuals look as the observation model says that they should."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.inference.families import centre, standardised
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.timeseries.data import Observed
from endemia.results import Array

_FEWEST = 8


@dataclass(frozen=True)
class ResidualCheck:
    """Each `_p` is the chance of a result at least so large if the model is right; NaN where there is no test."""

    series: str
    residuals: Array  # by rows, in standard deviations; NaN where missing or held out
    dispersion: float  # their variance, which should be 1
    dispersion_p: float
    autocorrelation: float  # between each and the next
    autocorrelation_p: float
    spread_trend: float  # the rank correlation of their size with the expected value
    spread_trend_p: float


def compared(optimum: Optimum) -> list[tuple[Observed, Array, Array]]:
    """Each series, with the values that were fitted and what the model expects of them."""
    objective = optimum.objective
    return [
        (series, objective.measured[k, rows], centre(series.distribution, *optimum.found[rows, k].T))
        for k, (series, rows) in enumerate(zip(objective.series, objective.present, strict=True))
    ]


def is_poor(series: Observed, values: Array, expected: Array) -> bool:
    """Whether the fit is hardly better than a flat line, although the values are more than noise about one."""
    if len(values) < 3:
        return False
    if series.distribution == "lognormal":
        values, expected = np.log(values), np.log(expected)
    centred, count = values - values.mean(), len(values)
    squares = centred @ centred
    is_streaky = centred[1:] @ centred[:-1] * math.sqrt(count) > 1.645 * squares
    is_noise = count >= _FEWEST and not is_streaky and count * np.max(centred**2) < 3.5**2 * squares
    return bool(np.sum((values - expected) ** 2) > (1.5 if is_noise else 0.9) * squares > 0)


def residual_checks(optimum: Optimum) -> list[ResidualCheck]:
    from scipy.special import chdtrc, ndtr

    objective, found = optimum.objective, []
    for k, series in enumerate(objective.series):
        first, second = optimum.found[:, k].T
        residuals = standardised(series.distribution, objective.measured[k], first, second)
        errors, count = residuals[objective.present[k]], int(objective.present[k].sum())
        freedom, squares = max(count * (1 - len(optimum.values) / objective.count), 1), float(errors @ errors)
        is_estimated = series.is_pooled or (series.distribution != "poisson" and bool(optimum.is_spread.any()))
        streaks = trend = math.nan
        if count >= _FEWEST and squares > 0 and not optimum.rss <= 100 * objective.pool[1]:
            streaks = float(errors[1:] @ errors[:-1]) / squares
            ranks = [part.argsort().argsort() for part in (np.abs(errors), first[objective.present[k]])]
            # Small counts cannot scatter as widely as their variance allows, which would look like a trend.
            trend = math.nan if series.is_count else float(np.corrcoef(*ranks)[0, 1])
        streaks_p, trend_p = (float(ndtr(-value * math.sqrt(count))) for value in (streaks, trend))
        dispersion_p = math.nan if is_estimated or not count else float(chdtrc(freedom, squares))
        found.append(
            ResidualCheck(series.name, residuals, squares / freedom, dispersion_p, streaks, streaks_p, trend, trend_p)
        )
    return found
