"""`fit`: from a model, a table and the user's choices to the likelihood, its optimum and the intervals."""

import contextlib
import datetime
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from endemia.errors import InputError, suggest
from endemia.inference.bayesian import priors_of, sample_posterior
from endemia.inference.estimates import estimates
from endemia.inference.intervals import DRAWS, Intervals, Widened, bootstrapped, profiled
from endemia.inference.maximum_likelihood import Optimum, maximise, multi_start
from endemia.inference.timeseries.checks import is_poor
from endemia.inference.timeseries.data import name_of, read_data
from endemia.inference.timeseries.likelihood import Bounds, TimeSeriesLikelihood
from endemia.inference.timeseries.result import Fit
from endemia.io.tables.cells import folded
from endemia.io.tables.grids import Source
from endemia.io.tables.reading import GivenWhere, Where, where_of
from endemia.io.tables.settings import OF_A_FILE, Settings, settings_of
from endemia.ir.expression import Name, Text
from endemia.model.declarations import BUILT_IN
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.statements import Observation
from endemia.model.validation import check_observation, require, with_columns_quoted
from endemia.prose import listed, number
from endemia.structure.forcing import require_covered
from endemia.systems.integration.times import time_on_the_clock
from endemia.workers import Workers, require_whole

_LARGEST_KEPT = 1_000_000  # bytes
_NOT_FOR_RIVALS = ("bounds", "intervals", "bayes", "draws", "forecast")
_METHODS = ("wald", "profile", "bootstrap")


def fit(
    model: Model,
    data: "Source | None" = None,
    *,
    estimate: Sequence[str] | None = None,
    observe: Mapping[str, Formula] | None = None,
    time: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    where: GivenWhere | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    season_start: str | int | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    interval: str | float | datetime.timedelta | None = None,
    labels: str | None = None,
    absent: str | None = None,
    zero: str | None = None,
    intervals: str = "wald",
    bayes: bool = False,
    draws: int | None = None,
    starts: int | None = None,
    hold_out: int = 0,
    forecast: float | str | datetime.date | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Estimate parameters or initial conditions of a model from time series, by maximum likelihood or by MCMC.

    What the model's `observe`, `estimate` and `data` lines say is used where an argument is not given.

    The search is Fisher scoring in a trust region, from many starts, with gradients from forward sensitivities.

    Args:
        model: Its values are the first guess, and set the scale of each estimate.
        data: A CSV or Excel table; by default, the model's own.
        estimate: The parameters, and the states whose initial conditions, to estimate.
        observe: For each column, the formula that it measures, by least squares. It replaces the model's `observe`
            lines.
        time: The column of times, or several, as in "year,week".
        bounds: The lowest and highest value of some estimates, in place of those declared.
        where: For some columns, the value or the range "LOW:HIGH" of the rows to keep, as in "region=North".
        sheet: The sheet of a workbook.
        decimal: The decimal mark.
        dates: The order of the parts of a date.
        weeks: How the weeks of a year are numbered.
        season_start: The month in which a season such as 2019-20 begins, by name or number.
        encoding: The code page of a text file.
        time_unit: The unit of the numbers in the column of times, such as "weeks", if not that of its header or of the
            model.
        interval: The observation interval that a count covers: a length, such as 7 or "1 week"; "previous", for the
            time since the row before; or "previous-value", for the time since the last row that has a value.
        labels: Which part of its interval a row's time is.
        absent: Whether rows that are left out had no cases, or are not known.
        zero: The mark of a cell that means no cases, such as "-", or "empty".
        intervals: How the 95% intervals are found: from the Fisher information, by profile likelihood, or by refitting.
        bayes: Whether to sample the posterior by MCMC instead, with the model's priors.
        draws: The number of bootstrap refits (1000 by default), or of the sampler's steps (by default, until it
            converges).
        starts: The number of local searches; 1 starts only from the model's values. By default, until they find little
            new.
        hold_out: How many of the last rows to leave out, and test the forecast on.
        forecast: The time or date to forecast up to.
        seed: Of the random starts, the bootstrap and the sampler.
        workers: The number of threads; by default, one for each core. It does not change the result.
        executor: To use in place of threads.

    Returns:
        Fit: The `parameters` with their intervals, the fitted `model`, and what follows from it, such as `r0`.

    Example:
        >>> found = endemia.fit(endemia.load("boarding-school"), estimate=["beta", "gamma"])
        >>> round(found.r0.estimate, 2)
        3.78
    """
    _check(intervals, bayes, draws, starts, hold_out, seed)
    layout = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "dates": dates, "weeks": weeks, "time": time}
    counts = {"interval": interval, "labels": labels, "absent": absent, "zero": zero}
    flags = settings_of({**layout, "time_unit": time_unit, "season_start": season_start, **counts})
    if not (observations := observations_for(model, observe)):
        hint = "Use --observe COLUMN=EXPR, or add a line such as: observe cases ~ normal(I)"
        raise InputError("E304", "nothing says what the data measure", hint)
    given = [estimate] if isinstance(estimate, str) else estimate or model.estimate
    if not (names := tuple(dict.fromkeys(model.elements(*given)))):
        raise InputError("E304", "nothing says what to estimate", "Use --estimate a,b, or add a line: estimate a, b")
    for name in names:
        require(Name(name), model.parameter_names + model.state_names, "a parameter or a state")
    rows = where_of(where)
    limits = {element: ends for name, ends in (bounds or {}).items() for element in model.elements(name)}
    if data is None and model.data is None:
        hint = 'Name a CSV or Excel file, or add a line: data "cases.csv"'
        raise InputError("E304", "there are no data to fit", hint)
    source, chosen, flags = table_for(model, data, rows, flags)
    # Reading a small table takes longer than fitting it, so a model keeps its last until the file changes.
    key, kept = (_content(source), chosen, flags, observations, names, limits, hold_out), model.derived.get(fit)
    if key[0] is None or kept is None or kept[0] != key:
        kept = model.derived[fit] = key, _likelihood(model, source, *key[1:])
    likelihood: TimeSeriesLikelihood = kept[1]
    until = None if forecast is None else _forecast_end(likelihood, forecast)
    priors = priors_of(likelihood.model, likelihood.names, likelihood.transform.limits) if bayes else ()
    # Threads gain nothing where Python drives each run.
    pool = Workers(1 if workers is None and not likelihood.is_quick else workers, executor)
    best = independent = _best(likelihood, starts, seed, pool)
    if not bayes and (increases := likelihood.by_increases):
        independent = _best(increases, starts, seed, pool)
    found: Intervals
    if bayes:
        found = sample_posterior(best, priors, draws, seed)
    elif intervals == "bootstrap":
        found = bootstrapped(independent, draws or DRAWS, seed, pool)
    else:
        found = profiled(independent) if intervals == "profile" else Intervals(independent)
    if independent is not best:
        found = Widened(best, found)
    return Fit(likelihood, estimates(found), found, until)


def fit_rivals(
    model: Model, found: Fit, rivals: Mapping[str, Model], data: "Source | None", **options: Any
) -> dict[str, Fit]:
    """Other models, fitted to the table that `model` was, read in the same way. `options` are those of `fit`."""
    options = {key: value for key, value in options.items() if key not in _NOT_FOR_RIVALS}
    data, options["where"], _ = table_for(model, data, options.get("where"), ())
    options |= {key: value for key, value in model.reading if key not in OF_A_FILE} | dict(found.data.settings)
    fits = {}
    for label, rival in rivals.items():
        options["estimate"] = rival.estimate or list(found.parameters)
        fits[label] = fit(replace(rival, observations=read_as_in(model, rival.observations)), data, **options)
    return fits


def observations_for(model: Model, observe: Mapping[str, Formula] | None) -> tuple[Observation, ...]:
    """Least squares on what `observe` gives, or else the model's own."""
    given = tuple(
        Observation(Text(column), "normal", (model.formula(formula, f"what {column} measures"),))
        for column, formula in (observe or {}).items()
    )
    for observation in given:
        check_observation(model, observation)
    return read_as_in(model, given) or model.observations


def read_as_in(model: Model, observations: tuple[Observation, ...]) -> tuple[Observation, ...]:
    """What the model says that a column covers is true of the table, whatever is fitted to it."""
    readings = {folded(name_of(line)): line.reading for line in model.observations}
    own = [line.reading or readings.get(folded(name_of(line)), ()) for line in observations]
    return tuple(replace(line, reading=reading) for line, reading in zip(observations, own, strict=True))


def table_for(
    model: Model, data: "Source | None", where: Where | None, flags: Settings
) -> tuple[Source, Where, Settings]:
    """The model's choice of rows, sheet and encoding goes with the file that it names, or with any if it names none."""
    if data is None or model.data is None:
        where = where or dict(model.where)
        flags = tuple(pair for pair in model.reading if pair[0] in OF_A_FILE) + flags
    source = model.path_of(str(model.data)) if data is None else data
    if isinstance(source, str | Path) and str(source).startswith(BUILT_IN):
        source = model.path_of(str(source))
    return source, dict(where or {}), flags


def _likelihood(
    model: Model,
    source: Source,
    where: Where,
    flags: Settings,
    observations: Sequence[Observation],
    names: Sequence[str],
    bounds: Bounds,
    held_out: int,
) -> TimeSeriesLikelihood:
    quoted = tuple(with_columns_quoted(model, part) for part in observations)
    for name, (low, high) in bounds.items():
        require(Name(name), names, "being estimated")
        if not low < high:
            message = f"the bounds of '{name}', {number(low)} and {number(high)}, leave no room"
            raise InputError("E211", message, "Write the lower bound first.")
    model, rows = read_data(model, source, quoted, where, flags)
    if held_out >= len(rows.times):
        raise InputError("E304", f"all {len(rows.times)} rows would be held out", "Hold out fewer.")
    return TimeSeriesLikelihood(model, names, quoted, rows, bounds, held_out)


def _content(source: Source) -> tuple[str, bytes] | None:
    if isinstance(source, str | os.PathLike):
        with contextlib.suppress(OSError), open(source, "rb", buffering=0) as file:  # noqa: PTH123
            # A pipe can be read only once.
            if file.seekable() and os.fstat(file.fileno()).st_size <= _LARGEST_KEPT:
                return os.fspath(source), file.read()
    return None


def _check(intervals: str, bayes: bool, draws: int | None, starts: int | None, hold_out: int, seed: int) -> None:
    if intervals not in _METHODS:
        hint = suggest(str(intervals), _METHODS, f"Choose {listed(_METHODS, 'or')}.")
        raise InputError("E011", f"unknown kind of interval '{intervals}'", hint)
    if bayes and intervals != "wald":
        raise InputError("E013", "a Bayesian fit has its own intervals", "Leave out --intervals or --bayes.")
    if draws is not None and not (bayes or intervals == "bootstrap"):
        hint = "Add --intervals bootstrap or --bayes."
        raise InputError("E013", "--draws is for a bootstrap or a Bayesian fit", hint)
    require_whole(40, draws=draws)
    require_whole(1, starts=starts)
    require_whole(0, hold_out=hold_out, seed=seed)


def _best(likelihood: TimeSeriesLikelihood, starts: int | None, seed: int, workers: Workers) -> Optimum:
    """Starts can all agree on a plateau, such as that of no epidemic, so a poor fit gets a wider search."""
    best = maximise(likelihood, starts, seed, workers)
    if starts is None and any(map(is_poor, likelihood.fitted(best.values).observations)):
        return best.with_searches(multi_start(likelihood, 32 if likelihood.is_quick else 9, seed + 1, workers))
    return best


def _forecast_end(likelihood: TimeSeriesLikelihood, given: float | str | datetime.date) -> float:
    data, until = likelihood.data, time_on_the_clock(likelihood.model, given, "--forecast")
    if not 0 < (until - data.times[-1]) / data.interval <= 5000:
        hint = "Give a time on the model's clock, or a date, up to 5000 reporting intervals after the last row."
        raise InputError("E010", f"cannot forecast to {given}: the data end at {number(data.times[-1], 8)}", hint)
    ends = [data.intervals(at, np.array([until]))[0, 1] for at in range(len(data.reporting))]
    require_covered(likelihood.model, data.times[-1], max(ends))
    return until
