"""A fit as a picture, against dates if the data had them."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from endemia.inference.timeseries.result import Fit
from endemia.plots import time_series
from endemia.results import Array


def along(fit: Fit, times: Array) -> Array:
    """The places of some times on the horizontal axis."""
    data = fit.data
    if not data.dates:
        return times
    seconds = (data.clock.places(times) - data.places[0]) * 86400
    return np.asarray(np.datetime64(data.dates[0], "s") + np.round(seconds).astype("timedelta64[s]"))


def draw(fit: Fit, ax: Axes | None, chosen: Iterable[int]) -> Axes:
    objective, unit, bands = fit.intervals.optimum.objective, fit.model.time_unit, fit.curves()
    for at in chosen:
        series, band = objective.series[at], bands[at]
        ax = time_series.band(ax, along(fit, band.times), band.value, (band.low, band.high), unit, colour=at)
        time_series.points(ax, along(fit, fit.data.times), series.values, series.name, colour=at)
        for ahead in fit.forecasts[at : at + 1]:
            limits = (ahead.low, ahead.high), (ahead.prediction_low, ahead.prediction_high)
            time_series.forecast(ax, along(fit, ahead.times), ahead.value, limits, colour=at)
    assert ax is not None
    if objective.held_out:
        time_series.divider(
            ax, along(fit, fit.data.times[-1 - objective.held_out :][:2].mean(keepdims=True))[0], "held out"
        )
    return ax
