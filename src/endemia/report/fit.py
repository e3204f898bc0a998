"""A fit to time series, and a ranking of fits, in words and as JSON."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from endemia import presentation
from endemia.analysis.reproduction_number import r0
from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import EndemiaError
from endemia.inference.bayesian import Chains
from endemia.inference.estimates import Estimate, undecided
from endemia.inference.intervals import evenly
from endemia.inference.timeseries.data import is_running_total, name_of
from endemia.inference.timeseries.result import Fit, Ranking
from endemia.model.system import system_of
from endemia.prose import moment, number, wrapped
from endemia.results import fields_of, plain
from endemia.structure.infection import infection

_METHODS = {
    "wald": "Wald intervals",
    "profile": "profile-likelihood intervals",
    "bootstrap": "bootstrap intervals",
    "posterior": "posterior medians and credible intervals",
}


def consequences_of(fit: Fit) -> dict[str, Estimate]:
    """By the names that a reader sees."""
    unit = f" ({fit.model.time_unit})" if fit.model.time_unit else ""
    # A parameter may be called R0 too, and need not be the same number.
    found = {"the model's R0" if "R0" in fit.parameters else "R0": fit.r0, "critical coverage": fit.critical_coverage}
    found |= {f"endemic {name}": part for name, part in fit.equilibrium.items()} if len(fit.equilibrium) <= 12 else {}
    return {name: part for name, part in (found | {f"period{unit}": fit.period}).items() if part}


def heading(fit: Fit) -> str:
    count = fit.measured_count
    if fit.interval_method == "posterior":
        return f"Bayesian fit to {count} values"
    if math.isnan(fit.rss):
        return f"Maximum likelihood on {count} values: log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}"
    return f"Least squares on {count} values: residual sum of squares {number(fit.rss, 5)}, AIC {fit.aic:.2f}"


def remarks(fit: Fit) -> Iterator[str]:
    ends = fit.intervals.optimum.searches
    search = f" {ends.agreeing} of {ends.starts} starts reached the best fit." * (ends.starts > 1)
    yield f"These are {_METHODS[fit.interval_method]}.{search}"
    if fit.lacks_finite_r0:
        yield f"R0 is {r0(fit.model).status}: {r0(fit.model).reason}."
    for series in fit.likelihood.series:
        if series.totalled is not None:
            base = "" if is_running_total(series.observation.measured) else ", from its first row on"
            yield f"A running total was fitted as the {series.name} between rows{base}."
    if isinstance(fit.intervals, Chains):
        for name, found in fit.intervals.diagnostics.items():
            yield (
                f"{name}: R-hat {found['r_hat']:.3f}, effective sample size {found['effective_sample_size']:,.0f}. "
                f"95% of its prior is from {' to '.join(map(number, found['prior_interval']))}."
            )
    for part in fit.validation:
        yield (
            f"Held out: {part.covered} of {part.count} values of {part.series} are within their 95% prediction "
            f"intervals; root mean square error {number(part.rmse, 3)}."
        )


@presentation.summary.register
def fit_summary(fit: Fit) -> str:
    rows = [*fit.parameters.items(), *consequences_of(fit).items()]
    width = max(len(name) for name, _ in rows)
    lines = [wrapped(" ".join(fit.data.notes)), heading(fit), *(f"  {name:<{width}} = {part}" for name, part in rows)]
    lines += [wrapped(remark, "  ") for remark in remarks(fit)]
    for forecast in fit.forecasts:
        lines.append(f"Forecast of {forecast.series}, with the range for 95% of single values")
        for at in evenly(len(forecast.times), 10).tolist():
            when = forecast.dates[at] if forecast.dates else moment(forecast.times[at], fit.model.time_unit, 6)
            low, high = forecast.prediction_low[at], forecast.prediction_high[at]
            limits = "not determined" if math.isnan(low) else f"{number(low)} to {number(high)}"
            lines.append(f"  {when}: {number(forecast.value[at])} ({limits})")
    return "\n".join(lines)


@presentation.summary.register
def ranking_summary(ranking: Ranking) -> str:
    width = max(len(rank.name) for rank in ranking.ranks)
    rows = [
        f"  {rank.name:<{width}}  AIC {rank.aic:.2f} (+{rank.difference:.2f}), weight {rank.weight:.3f}, "
        f"{rank.estimated} estimated"
        for rank in ranking.ranks
    ]
    return "\n".join(["Models by AIC, the best first; a difference below 2 says little", *rows])


def derived_record(part: Estimate | None, method: str = "wald") -> dict[str, Any]:
    """Of a number that follows from the estimates, or that does not exist."""
    found = plain(part or Estimate(math.nan, None, None, False, interval_method=method))
    return {"value": found["estimate"]} | {key: found[key] for key in found if key not in ("estimate", "at_bound")}


@presentation.record.register
def fit_record(fit: Fit) -> dict[str, Any]:
    intervals, derived = fit.intervals, partial(derived_record, method=fit.interval_method)
    sampling = plain(intervals.diagnostics) if isinstance(intervals, Chains) else {}
    rt, failures = _rt_record(fit)
    return {
        "parameters": {name: plain(part) | sampling.get(name, {}) for name, part in fit.parameters.items()},
        **{name: derived(getattr(fit, name)) for name in ("r0", "critical_coverage", "period")},
        "equilibrium": {name: derived(part) for name, part in fit.equilibrium.items()} or None,
        "rt": rt,
        "data": {"rows": len(fit.data.times), **fields_of(fit.data, "times dates notes"), **_intervals_record(fit)},
        "search": intervals.optimum.searches.record(),
        **fields_of(fit, "covariance rss log_likelihood aic aicc measured_count gradient_method interval_method"),
        **fields_of(fit, "combinations residual_checks validation forecasts"),
        **warning_keys([*fit.warnings, *failures]),
    }


def _intervals_record(fit: Fit) -> dict[str, Any]:
    """Nothing is counted before the model's start. A row with no value has no interval if that would overlap."""
    data, start, series = fit.data, system_of(fit.model).start_time, []
    for at, (line, part) in enumerate(zip(fit.observations, data.reporting, strict=True)):
        spans = data.intervals(at)
        is_shown = ~np.isnan(data.measured[at]) | (spans[1:, 0] >= spans[:-1, 1]).all()
        shown = [span if ok else None for span, ok in zip(np.maximum(spans, start).tolist(), is_shown, strict=True)]
        series.append({"series": name_of(line), "kind": part.kind, "labels": part.labels, "intervals": shown})
    first = next((one for one in series if one["kind"] != "value"), series[0])
    return {"intervals": first["intervals"], "series": series}


def _rt_record(fit: Fit) -> tuple[dict[str, Any] | None, list[Diagnostic]]:
    try:
        has_infection = infection(fit.model).infected.any()
        return fields_of(fit.rt(fit.data.times), "value low high") if has_infection else None, []
    except EndemiaError as error:
        return None, [undecided("Rt", error)]
