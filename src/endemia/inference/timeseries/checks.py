"""Checks of a fit to time series: its residuals, and the warnings not to take it at face value."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.inference.estimates import Combination, Estimate
from endemia.inference.families import NOTHING, Observations, centre, standardised
from endemia.inference.intervals import Intervals
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.timeseries.data import Observed, is_running_total
from endemia.inference.timeseries.forecasts import Validation
from endemia.inference.timeseries.likelihood import Fitted, TimeSeriesLikelihood
from endemia.ir.expression import Name, Text
from endemia.prose import listed, number
from endemia.results import Array

_FEWEST = 8  # values, for a test of their order or size
_UNLIKELY = 0.005  # a p-value


@dataclass(frozen=True)
class ResidualCheck:
    """Each `_p` is the probability of a result at least so large if the model is right; NaN where there is no test."""

    series: str
    residuals: Array  # by rows, in standard deviations; NaN where missing or held out
    dispersion: float  # their variance, which should be 1
    dispersion_p: float
    autocorrelation: float  # between each and the next
    autocorrelation_p: float
    spread_trend: float  # the rank correlation of their size with the expected value
    spread_trend_p: float


def is_poor(part: Observations) -> bool:
    """Whether the fit is hardly better than a flat line, although the values are more than noise about one."""
    values, expected = part.measured, centre(part.family, part.first[0], part.second[0])
    if len(values) < 3:
        return False
    if part.family == "lognormal":
        values, expected = np.log(values), np.log(expected)
    centred, count = values - values.mean(), len(values)
    squares = centred @ centred
    is_streaky = centred[1:] @ centred[:-1] * math.sqrt(count) > 1.645 * squares
    is_noise = count >= _FEWEST and not is_streaky and count * np.max(centred**2) < 3.5**2 * squares
    return bool(np.sum((values - expected) ** 2) > (1.5 if is_noise else 0.9) * squares > 0)


def residual_checks(likelihood: TimeSeriesLikelihood, fitted: Fitted, optimum: Optimum) -> list[ResidualCheck]:
    from scipy.special import chdtrc, ndtr

    found = []
    for k, series in enumerate(likelihood.series):
        first, second = fitted.arguments[:, k].T
        residuals = standardised(series.distribution, likelihood.measured[k], first, second)
        errors, count = residuals[likelihood.present[k]], int(likelihood.present[k].sum())
        degrees, squares = max(count * (1 - len(optimum.values) / likelihood.count), 1), float(errors @ errors)
        is_estimated = series.is_pooled or (series.distribution != "poisson" and bool(optimum.is_dispersion.any()))
        streaks = trend = math.nan
        if count >= _FEWEST and squares > 0 and not fitted.rss <= 100 * likelihood.pool[1]:
            streaks = float(errors[1:] @ errors[:-1]) / squares
            ranks = [part.argsort().argsort() for part in (np.abs(errors), first[likelihood.present[k]])]
            # Small counts cannot scatter as widely as their variance allows, which would look like a trend.
            trend = math.nan if series.is_count else float(np.corrcoef(*ranks)[0, 1])
        streaks_p, trend_p = (float(ndtr(-value * math.sqrt(count))) for value in (streaks, trend))
        dispersion_p = math.nan if is_estimated or not count else float(chdtrc(degrees, squares))
        tests = squares / degrees, dispersion_p, streaks, streaks_p, trend, trend_p
        found.append(ResidualCheck(series.name, residuals, *tests))
    return found


def estimate_warnings(
    likelihood: TimeSeriesLikelihood,
    intervals: Intervals,
    parameters: Mapping[str, Estimate],
    combinations: Sequence[Combination],
) -> Iterator[Diagnostic]:
    sizes = [
        name
        for name, part in compress(parameters.items(), intervals.optimum.is_dispersion)
        if not part.identifiable and (part.estimate > 30 or part.high == np.inf)
    ]
    if sizes and any(part.distribution == "negbin" for part in likelihood.observations):
        message = f"The data set no upper limit to {listed(sizes)}: the counts vary no more than poisson() allows."
        yield Diagnostic(Code.NO_OVERDISPERSION, message)
    else:
        sizes = []
    if vague := [name for name, part in parameters.items() if not part.identifiable and name not in sizes]:
        known = [f"{part.formula} = {number(part.estimate)}" + " (roughly)" * part.is_rough for part in combinations]
        mend = "Fix a value from other evidence, or add data of another kind."
        message = f"The data do not determine {listed(vague)}: very different values fit about as well. "
        message += f"They do determine {listed(known)}. " * bool(known)
        message += "The posterior rests on the priors there." if intervals.method == "posterior" else mend
        message += " --intervals profile shows how far they can go." * (intervals.method == "wald")
        yield Diagnostic(Code.NOT_IDENTIFIABLE, message)
    for name, part in parameters.items():
        if part.at_bound and intervals.method != "posterior":
            message = f"The estimate of {name} is on its bound, {number(part.estimate)}"
            rough = ", so the intervals are only rough; --intervals profile allows for that"
            yield Diagnostic(Code.ESTIMATE_ON_BOUND, f"{message}{rough * (intervals.method != 'profile')}.")
    if likelihood.model.priors and intervals.method != "posterior":
        yield Diagnostic(Code.PRIORS_NOT_USED, "The model's priors were not used. Add --bayes to use them.")
    ends, more = intervals.optimum.searches, "Try more starts with --starts, or narrow the search with --bounds."
    if not ends.converged[ends.best] or intervals.better is not None:
        message = f"The search was still improving when it stopped, so these may not be the best values. {more}"
        yield Diagnostic(Code.SEARCH_NOT_CONVERGED, message)
    elif ends.starts > 1 and ends.agreeing == 1:
        message = f"Only one of {ends.starts} starts reached this fit, so there may be a better one. {more}"
        yield Diagnostic(Code.OPTIMUM_FOUND_ONCE, message)


def validation_warnings(validation: Sequence[Validation]) -> Iterator[Diagnostic]:
    from scipy.special import bdtr

    for part in validation:
        if bdtr(part.covered, part.count, 0.95) < 10 * _UNLIKELY:
            yield Diagnostic(
                Code.POOR_VALIDATION,
                f"Only {part.covered} of the {part.count} held-out values of {part.series} are within their 95% "
                "prediction intervals, so do not trust this model's forecasts.",
            )


def series_warnings(
    series: Observed, fitted: Observations, check: ResidualCheck, is_widened: bool
) -> Iterator[Diagnostic]:
    if len(fitted.measured) < 3:
        return
    name, values, expected = series.name, fitted.measured, centre(fitted.family, fitted.first[0], fitted.second[0])
    if series.is_count and (values > 0)[expected <= NOTHING].any():
        message = f"The model expects none at all in a row where {name} has some, so its likelihood means nothing."
        yield Diagnostic(Code.IMPOSSIBLE_COUNT, message)
    if series.is_count and (np.abs(values - np.round(values)) > 1e-6).any():
        message = f"{name} is not in whole numbers. If it is a rate and not a count, its intervals are wrong."
        yield Diagnostic(Code.NOT_WHOLE_COUNTS, message)
    if is_poor(fitted):
        yield Diagnostic(
            Code.POOR_FIT,
            f"The fit to {name} is hardly better than a flat line. If the data are not flat, the model does not suit "
            "them, or the search has missed the best values.",
        )
    mend = (
        "If they are counts, observe them with poisson(total(FLOW)) or negbin(total(FLOW), SIZE), which fit the "
        "increases."
    )
    if series.totalled is None and is_running_total(series.observation.args[0]) and not series.is_count:
        harm = "the standard errors are too small. The intervals take in those of a fit to its increases"
        harm = harm if is_widened and series.is_summed else "the intervals are far too narrow"
        message = f"{name} is a running total, whose errors are not independent, so {harm}. {mend}"
        yield Diagnostic(Code.TOTAL_FITTED_AS_INDEPENDENT, message)
    elif series.totalled is None and isinstance(series.observation.measured, Name | Text):
        # Rows that were held out count too. The positives of a survey are expected to rise.
        values = series.values[~np.isnan(series.values)]
        if series.distribution != "binomial" and len(values) >= 8 and (np.diff(values) >= 0).all() and np.ptp(values):
            yield Diagnostic(Code.MAY_BE_CUMULATIVE, f"{name} never falls, so it may be cumulative. {mend}")
    if check.dispersion_p < _UNLIKELY and check.dispersion > 1.3:
        mend = "Use negbin(MEAN, SIZE), and estimate SIZE." if series.is_count else "Estimate the standard deviation."
        yield Diagnostic(
            Code.OVERDISPERSED_RESIDUALS,
            f"{name} varies {number(check.dispersion, 3)} times as much as {series.distribution}() allows, so the "
            f"intervals are too narrow. {mend}",
        )
    if check.autocorrelation_p < _UNLIKELY and check.autocorrelation > 0.2:
        yield Diagnostic(
            Code.AUTOCORRELATED_RESIDUALS,
            f"The residuals of {name} run in long streaks, so the model misses something and the intervals are too "
            "narrow.",
        )
    if check.spread_trend_p < _UNLIKELY and check.spread_trend > 0.3:
        yield Diagnostic(
            Code.UNEQUAL_VARIANCE,
            f"{name} scatters more where it is large, so the intervals are unreliable. Use lognormal(), or negbin() "
            "for counts.",
        )
