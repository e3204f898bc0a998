"""Reasons not to take a fit at face value."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.inference.families import NOTHING
from endemia.inference.intervals import Widened
from endemia.inference.profile_likelihood import Profiled
from endemia.inference.timeseries.checks import ResidualCheck, compared, is_poor
from endemia.inference.timeseries.data import Observed, is_running_total
from endemia.inference.uncertainty import Estimate
from endemia.ir.expression import Name, Text
from endemia.prose import listed, number
from endemia.results import Array

if TYPE_CHECKING:
    from endemia.inference.timeseries.result import Fit

_UNLIKELY = 0.005


def fit_warnings(fit: "Fit") -> tuple[Diagnostic, ...]:
    parts = fit.data.warnings, _about_estimates(fit), _about_the_search(fit), fit.intervals.warnings, _about_data(fit)
    return tuple(chain(*parts))


def _about_estimates(fit: "Fit") -> Iterator[Diagnostic]:
    optimum = fit.intervals.optimum
    sizes = [name for name, is_spread in zip(fit.parameters, optimum.is_spread, strict=True) if is_spread]
    sizes = [name for name in sizes if _is_endless(fit.parameters[name])]
    if sizes and any(part.distribution == "negbin" for part in fit.observations):
        yield Diagnostic(
            Code.NO_OVERDISPERSION,
            f"The data set no upper limit to {listed(sizes)}: the counts vary no more than poisson() allows.",
        )
    else:
        sizes = []
    if vague := [name for name, part in fit.parameters.items() if not part.identifiable and name not in sizes]:
        known = [
            f"{part.formula} = {number(part.estimate)}" + " (roughly)" * part.is_rough for part in fit.combinations
        ]
        yield Diagnostic(
            Code.NOT_IDENTIFIABLE,
            f"The data do not determine {listed(vague)}: very different values fit about as well. "
            + f"They do determine {listed(known)}. " * bool(known)
            + (
                "The posterior rests on the priors there."
                if fit.interval_method == "posterior"
                else "Fix a value from other evidence, or add data of another kind."
            )
            + " --intervals profile shows how far they can go." * (fit.interval_method == "wald"),
        )
    for name, part in fit.parameters.items():
        if part.at_bound and fit.interval_method != "posterior":
            rough = ", so the intervals are only rough; --intervals profile allows for that"
            yield Diagnostic(
                Code.ESTIMATE_ON_BOUND,
                f"The estimate of {name} is on its bound, "
                f"{number(part.estimate)}{rough * (fit.interval_method != 'profile')}.",
            )
    if fit.model.priors and fit.interval_method != "posterior":
        yield Diagnostic(Code.PRIORS_NOT_USED, "The model's priors were not used. Add --bayes to use them.")


def _is_endless(part: Estimate) -> bool:
    return not part.identifiable and (part.estimate > 30 or (part.interval or (0, 0))[1] == np.inf)


def _about_the_search(fit: "Fit") -> Iterator[Diagnostic]:
    optimum = fit.intervals.optimum
    ends, more = optimum.ends, "Try more starts with --starts, or narrow the search with --bounds."
    if not ends.is_settled[ends.best] or (isinstance(fit.intervals, Profiled) and fit.intervals.better is not None):
        yield Diagnostic(
            Code.SEARCH_NOT_CONVERGED,
            f"The search was still improving when it stopped, so these may not be the best values. {more}",
        )
    elif ends.starts > 1 and ends.agreeing == 1:
        yield Diagnostic(
            Code.OPTIMUM_FOUND_ONCE,
            f"Only one of {ends.starts} starts reached this fit, so there may be a better one. {more}",
        )


def _about_data(fit: "Fit") -> Iterator[Diagnostic]:
    optimum = fit.intervals.optimum
    for (series, values, expected), check in zip(compared(optimum), fit.residual_checks, strict=True):
        if len(values) >= 3:
            yield from _about_values(series, values, expected, isinstance(fit.intervals, Widened))
            yield from _about_residuals(series, check)
    for part in fit.validation:
        from scipy.special import bdtr

        if bdtr(part.covered, part.count, 0.95) < 10 * _UNLIKELY:
            yield Diagnostic(
                Code.POOR_VALIDATION,
                f"Only {part.covered} of the {part.count} held-out values of {part.series} are within their 95% "
                "prediction intervals, so do not trust this model's forecasts.",
            )


def _about_values(series: Observed, values: Array, expected: Array, is_widened: bool) -> Iterator[Diagnostic]:
    name = series.name
    if series.is_count and (values > 0)[expected <= NOTHING].any():
        yield Diagnostic(
            Code.IMPOSSIBLE_COUNT,
            f"The model expects none at all in a row where {name} has some, so its likelihood means nothing.",
        )
    if series.is_count and (np.abs(values - np.round(values)) > 1e-6).any():
        yield Diagnostic(
            Code.NOT_WHOLE_COUNTS,
            f"{name} is not in whole numbers. If it is a rate and not a count, its intervals are wrong.",
        )
    if is_poor(series, values, expected):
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
        yield Diagnostic(
            Code.TOTAL_FITTED_AS_INDEPENDENT,
            f"{name} is a running total, whose errors are not independent, so {harm}. {mend}",
        )
    elif series.totalled is None and _may_be_cumulative(series):
        yield Diagnostic(Code.MAY_BE_CUMULATIVE, f"{name} never falls, so it may be cumulative. {mend}")


def _may_be_cumulative(series: Observed) -> bool:
    """Rows that were held out count too. The positives of a survey are expected to rise."""
    values = series.values[~np.isnan(series.values)]
    is_plain = isinstance(series.observation.measured, Name | Text) and series.distribution != "binomial"
    return bool(is_plain and len(values) >= 8 and (np.diff(values) >= 0).all() and np.ptp(values))


def _about_residuals(series: Observed, check: ResidualCheck) -> Iterator[Diagnostic]:
    name = series.name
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
