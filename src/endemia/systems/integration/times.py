"""Output times."""

import contextlib
import datetime
import math

import numpy as np
from numpy.typing import ArrayLike

from endemia import limits
from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula, as_start
from endemia.model.system import system_of
from endemia.model.validation import check_formula
from endemia.numerics.tolerances import ROUNDING, SAME_TIME, WHOLE_NUMBER
from endemia.prose import number
from endemia.results import Array


def time_on_the_clock(model: Model, given: Formula | datetime.date, flag: str) -> float:
    """From a number, a formula such as `10 years`, or a date if the model starts on one."""
    value = as_start(given, flag)
    if isinstance(value, datetime.date):
        with contextlib.suppress(InputError):
            return model.time_of(value)
    else:
        check_formula(model.at_a_point, value)
        if math.isfinite(time := system_of(model.at_a_point).value_of(value)):
            return time
    hint = "Give a finite number, or a date if the model starts on a date."
    raise InputError("E013", f"cannot use {flag} {given}", hint)


def even_times(model: Model, until: float, step: float | None = None, since: float | None = None) -> Array:
    """From `since` or the start to `until` itself. The usual step is the power of ten that gives 100 to 1000 rows."""
    start = system_of(model.at_a_point).start_time if since is None else since
    if not until > start:
        message = f"the end, {number(until, 10)}, is not after the model's start, {number(start, 10)}"
        raise InputError("E010", message, "The end is a time on the model's clock, not a length. Give a later one.")
    if step is None:
        step = 10.0 ** math.floor(math.log10((until - start) / 100) + WHOLE_NUMBER)
        step = max(step, 1) if model.is_discrete else step
    if not step > 0 or (until - start) / step > limits.OUTPUT_ROWS:
        hint = f"Give a positive step that makes at most {limits.OUTPUT_ROWS:,} rows."
        raise InputError("E010", f"cannot use a step of {number(step)}", hint)
    count = math.ceil((until - start) / step * (1 - ROUNDING))
    per_unit = 1 / step
    # Dividing by a whole number gives 0.3 where multiplying would give 0.30000000000000004.
    is_whole = math.isclose(per_unit, round(per_unit), rel_tol=SAME_TIME)
    offsets = np.arange(count) / round(per_unit) if is_whole else np.arange(count) * step
    return np.append(start + offsets, until)


def grid_times(model: Model, until: float, count: int, since: float | None = None) -> Array:
    """About `count` even times, on whole steps if the model is discrete."""
    start = system_of(model.at_a_point).start_time
    times = np.linspace(start if since is None else since, until, count)
    return np.unique(start + np.round(times - start)) if model.is_discrete else times


def output_times(model: Model, times: ArrayLike) -> Array:
    start = system_of(model.at_a_point).start_time
    hint = "Give rising times, such as numpy.linspace(0, 100, 101)."
    try:
        wanted = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("E010", "the output times are not numbers", hint) from None
    if wanted.ndim != 1 or not len(wanted) or not np.isfinite(wanted).all() or (wanted[1:] < wanted[:-1]).any():
        raise InputError("E010", "the output times must be one or more finite numbers, in rising order", hint)
    if wanted[0] < start:
        message = f"the first output time, {number(wanted[0], 10)}, is before the model's start, {number(start, 10)}"
        raise InputError("E010", message, "Ask for later times, or move the start.")
    if model.is_discrete and (between := np.abs(wanted - start - np.round(wanted - start)) > WHOLE_NUMBER).any():
        message = f"a model with 'next' moves in steps of 1, so it has no value at {number(wanted[between][0], 10)}"
        raise InputError("E010", message, "Ask for times that are whole steps after the start.")
    return wanted


def window_times(model: Model, since: float, until: float) -> Array:
    """The two ends of a window, checked."""
    start = system_of(model.at_a_point).start_time
    if not start <= since < until:
        message = f"cannot count from {number(since, 10)} up to {number(until, 10)}"
        hint = f"Count from a time before that end, and no earlier than the model's start, {number(start, 10)}."
        raise InputError("E010", message, hint)
    return output_times(model, [since, until])


def over_window(kind: str, values: Array, times: Array, is_count: bool, start: float | Array) -> Array:
    """The "final", "total", "max", "min" or "mean" along the last axis, from the first output time to the last.

    A count is of what moved since the output before, so the first is of the time before the window and is left out.
    But nothing comes before the model's `start`, so events at that moment count; and a single time ends a window that
    begins there. The mean of counts is for one interval. That of anything else is over time, by the trapezoid rule.
    """
    if kind == "final" or len(times) == 1:
        return np.asarray(values[..., -1])
    if is_count:
        first, values = values[..., 0], values[..., 1:].copy()
        values[..., 0] += np.where(times[0] <= start, first, 0)
    elif kind == "mean" and times[-1] > times[0]:
        return np.asarray((values[..., 1:] + values[..., :-1]) @ np.diff(times) / (2 * (times[-1] - times[0])))
    return np.asarray(getattr(np, "sum" if kind == "total" else kind)(values, axis=-1))
