"""The times that a model's series cover."""

import math

from endemia.errors import InputError
from endemia.ir.expression import Text, calls_in
from endemia.ir.graph import TIME, in_order
from endemia.model.definition import Model
from endemia.model.dynamics import dynamics_of
from endemia.model.system import per_model
from endemia.prose import duration, moment


@per_model
def _ranges(model: Model) -> list[tuple[float, tuple[float, ...]]]:
    """For each use of a series, how far back it looks, and the times in its table."""
    if not model.series:
        return []
    dynamics = dynamics_of(model)
    used = [*dynamics.derivatives, *(dynamics.lower(formula) for formula in model.formulas)]
    segments = [part for part in in_order(used) if part.op == "segment"]
    lags = dynamics.constants([TIME - part.args[0] for part in segments], dynamics.setting()).tolist()
    return [(lag, part.table) for part, lag in zip(segments, lags, strict=True)]


def last_covered(model: Model) -> float:
    return min((times[-1] + lag for lag, times in _ranges(model)), default=math.inf)


def require_covered(model: Model, start: float, stop: float) -> None:
    for lag, times in _ranges(model):
        low, high = times[0] + lag, times[-1] + lag
        slack = 1e-12 * (abs(low) + abs(high))
        if start < low - slack or stop > high + slack:
            series = next(series for series in model.series if model.times_of(series) == times)
            is_early = start < low - slack
            time = start if is_early else stop
            first, last, wanted, now = (
                moment(one, model.time_unit, 8) for one in (times[0], times[-1], time - lag, time)
            )
            message = f"'{series.column}' in {series.file} covers {first} to {last}, but is needed at {wanted}"
            if lag:
                message += f", because at {now} the model looks back {duration(lag, model.time_unit)}"
            hint = f"Add rows to the table, or {'move the start' if is_early else 'end the run earlier'}."
            calls = calls_in(model.formulas, "series")
            span = next(
                (call.span for call in calls if call.args[:2] == (Text(series.file), Text(series.column))), None
            )
            raise InputError("E233", message, hint, span)
