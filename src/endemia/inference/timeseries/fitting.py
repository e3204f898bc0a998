"""From a model, a table and the user's choices to what the search needs."""

import contextlib
import datetime
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from endemia.errors import InputError, suggest
from endemia.inference.bootstrap import DRAWS, bootstrapped
from endemia.inference.estimates import estimates
from endemia.inference.intervals import Intervals, Widened
from endemia.inference.maximum_likelihood import Optimum, optimum
from endemia.inference.mcmc import sampled
from endemia.inference.multistart import Descent, Ends, search
from endemia.inference.priors import priors_of
from endemia.inference.profile_likelihood import Profiled
from endemia.inference.space import Space
from endemia.inference.timeseries.checks import compared, is_poor
from endemia.inference.timeseries.data import name_of, read_data
from endemia.inference.timeseries.likelihood import Objective
from endemia.inference.timeseries.result import Fit
from endemia.io.tables.cells import folded
from endemia.io.tables.grids import Source
from endemia.io.tables.selection import GivenWhere, Where, where_of
from endemia.io.tables.settings import OF_A_FILE, Settings, settings_of
from endemia.ir.expression import Name, Text
from endemia.model.declarations import BUILT_IN
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.statements import Observation
from endemia.model.system import system_of
from endemia.model.validation import check_observation, require, with_columns_quoted
from endemia.prose import listed, number
from endemia.structure.forcing import require_covered
from endemia.systems.integration.times import time_on_the_clock
from endemia.workers import Workers, require_whole

_LARGEST_KEPT = 1_000_000  # bytes


@dataclass(frozen=True)
class Request:
    observations: tuple[Observation, ...]
    names: tuple[str, ...]
    where: Where | None
    flags: Settings
    held_out: int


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
    return tuple(
        replace(line, reading=line.reading or readings.get(folded(name_of(line)), ())) for line in observations
    )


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


def prepared(
    model: Model, data: "Source | None", request: Request, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Objective, Space]:
    """Reading a small table takes longer than fitting it, so a model keeps its last until the file changes."""
    if data is None and model.data is None:
        raise InputError(
            "E304", "there are no data to fit", 'Name a CSV or Excel file, or add a line: data "cases.csv"'
        )
    source, where, flags = table_for(model, data, request.where, request.flags)
    request = replace(request, where=where, flags=flags)
    key = _content(source), request, dict(bounds)
    kept = model.derived.get(prepared)
    if key[0] is None or kept is None or kept[0] != key:
        kept = model.derived[prepared] = key, _read(model, source, request, bounds)
    found: tuple[Objective, Space] = kept[1]
    return found


def _content(source: Source) -> tuple[str, bytes] | None:
    if isinstance(source, str | os.PathLike):
        with contextlib.suppress(OSError), open(source, "rb", buffering=0) as file:  # noqa: PTH123
            # A pipe can be read only once.
            if file.seekable() and os.fstat(file.fileno()).st_size <= _LARGEST_KEPT:
                return os.fspath(source), file.read()
    return None


def _read(
    model: Model, source: Source, request: Request, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Objective, Space]:
    names, observations = request.names, tuple(with_columns_quoted(model, part) for part in request.observations)
    for name, (low, high) in bounds.items():
        require(Name(name), names, "being estimated")
        if not low < high:
            message = f"the bounds of '{name}', {number(low)} and {number(high)}, leave no room"
            raise InputError("E211", message, "Write the lower bound first.")
    model, rows = read_data(model, source, observations, request.where, request.flags)
    if request.held_out >= len(rows.times):
        raise InputError("E304", f"all {len(rows.times)} rows would be held out", "Hold out fewer.")
    limits = np.array([bounds.get(name) or system_of(model).bounds(name) for name in names], dtype=float)
    space = Space.around(np.array([model.values[name] for name in names]), limits)
    return Objective(model, names, observations, rows, request.held_out), space


_METHODS = ("wald", "profile", "bootstrap")
_MOST_RESTARTS = 3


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
    """Estimate parameters or starting values of `model` from `data`, by maximum likelihood or by MCMC.

    `data` is a file or a DataFrame; by default, the model's own. What the model's lines say is used where an argument
    is not given.

    What to fit:
        estimate: the names of the parameters and states.
        observe: for each column, the formula that it measures, by least squares.
        bounds: the lowest and highest value of some estimates.

    How the table is read:
        time: the column of times, or several, as in "year,week".
        time_unit: the unit of the numbers in it, such as "weeks", if not that of its header or of the model.
        where: for some columns, the value or the range "LOW:HIGH" of the rows to keep. It is a mapping, a text such as
            "region=North", or a list of such texts.
        sheet, encoding: the sheet of a workbook; the code page of a text file.
        decimal, dates, weeks: "." or ","; "dmy" or "mdy"; "iso" or "cdc".
        season_start: the month in which a season such as 2019-20 begins, by name or number.
        interval: what a count covers. It is a length, such as 7 or "1 week"; "previous", for the time since the row
            before; or "previous-value", for the time since the last row that has a value.
        labels: whether a row's time is the "start", the "middle" or the "end" of its interval.
        absent: "zero" if rows that are left out had no cases, or "missing" if they are not known.
        zero: the mark of a cell that means no cases, such as "-", or "empty".

    The method:
        intervals: "wald", "profile" or "bootstrap", for the 95% intervals.
        bayes: whether to sample the posterior instead, with the model's priors.
        draws: the number of bootstrap refits, or of the sampler's steps.
        starts: the number of searches; 1 starts only from the model's values.
        hold_out: how many of the last rows to leave out, and test on.
        forecast: the time or date to forecast up to.
        seed, workers, executor: the seed of the random numbers; the number of threads, or an executor in their place.

    The result has the `parameters` with their intervals, the fitted `model`, and what follows from it:

        fit(load("boarding-school"), estimate=["beta", "gamma"]).r0
    """
    _check(intervals, bayes, draws, starts, hold_out, seed)
    layout = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "dates": dates, "weeks": weeks}
    flags = settings_of(
        {
            **layout,
            "time": time,
            "time_unit": time_unit,
            "season_start": season_start,
            "interval": interval,
            "labels": labels,
            "absent": absent,
            "zero": zero,
        }
    )
    if not (observations := observations_for(model, observe)):
        hint = "Use --observe COLUMN=EXPR, or add a line such as: observe cases ~ normal(I)"
        raise InputError("E304", "nothing says what the data measure", hint)
    request = Request(observations, _names(model, estimate), where_of(where), flags, hold_out)
    limits = {element: ends for name, ends in (bounds or {}).items() for element in model.elements(name)}
    objective, space = prepared(model, data, request, limits)
    until = None if forecast is None else _forecast_end(objective, forecast)
    laws = priors_of(objective.model, objective.names, space.limits) if bayes else ()
    # Threads gain nothing where Python drives each run.
    helpers = Workers(1 if workers is None and not objective.predictor.is_on_lanes else workers, executor)
    best = _best(objective, space, starts, seed, helpers)
    honest = best
    if not bayes and (increases := objective.by_increases):
        honest = _best(increases, space, starts, seed, helpers)
    found: Intervals
    if bayes:
        found = sampled(best, laws, draws, seed)
    elif intervals == "bootstrap":
        found = bootstrapped(honest, draws or DRAWS, seed, helpers)
    else:
        found = _profiled(honest) if intervals == "profile" else Intervals(honest)
    if honest is not best:
        found = Widened(best, found)
    return Fit(estimates(found), found, until)


def _check(intervals: str, bayes: bool, draws: int | None, starts: int | None, hold_out: int, seed: int) -> None:
    if intervals not in _METHODS:
        hint = suggest(str(intervals), _METHODS, f"Choose {listed(_METHODS, 'or')}.")
        raise InputError("E011", f"unknown kind of interval '{intervals}'", hint)
    if bayes and intervals != "wald":
        raise InputError("E013", "a Bayesian fit has its own intervals", "Leave out --intervals or --bayes.")
    if draws is not None and not (bayes or intervals == "bootstrap"):
        raise InputError(
            "E013", "--draws is for a bootstrap or a Bayesian fit", "Add --intervals bootstrap or --bayes."
        )
    require_whole(40, draws=draws)
    require_whole(1, starts=starts)
    require_whole(0, hold_out=hold_out, seed=seed)


def _best(objective: Objective, space: Space, starts: int | None, seed: int, workers: Workers) -> Optimum:
    """Starts can all agree on a plateau, such as that of no epidemic, so a poor fit gets a wider search."""
    best = optimum(objective, space, search(objective, space, starts, seed, workers))
    if starts is None and any(is_poor(*parts) for parts in compared(best)):
        further = search(objective, space, 32 if objective.predictor.is_on_lanes else 9, seed + 1, workers)
        return optimum(objective, space, Ends.joined([best.ends, further]))
    return best


def _profiled(best: Optimum) -> Profiled:
    """A profile can stumble on a better fit, which then takes over."""
    found = Profiled(best)
    for _ in range(_MOST_RESTARTS):
        if found.better is None:
            break
        further = Descent(best.objective, best.space, None)(found.better[None]).as_followers()
        best = optimum(best.objective, best.space, Ends.joined([best.ends, further]))
        found = Profiled(best)
    return found


def _forecast_end(objective: Objective, given: float | str | datetime.date) -> float:
    data, until = objective.data, time_on_the_clock(objective.model, given, "--forecast")
    if not 0 < (until - data.times[-1]) / data.interval <= 5000:
        hint = "Give a time on the model's clock, or a date, up to 5000 reporting intervals after the last row."
        raise InputError("E010", f"cannot forecast to {given}: the data end at {number(data.times[-1], 8)}", hint)
    ends = [data.intervals(at, np.array([until]))[0, 1] for at in range(len(data.reporting))]
    require_covered(objective.model, data.times[-1], max(ends))
    return until


def _names(model: Model, estimate: Sequence[str] | None) -> tuple[str, ...]:
    given = [estimate] if isinstance(estimate, str) else estimate or model.estimate
    names = tuple(dict.fromkeys(model.elements(*given)))
    if not names:
        raise InputError("E304", "nothing says what to estimate", "Use --estimate a,b, or add a line: estimate a, b")
    for name in names:
        require(Name(name), model.parameter_names + model.state_names, "a parameter or a state")
    return names
