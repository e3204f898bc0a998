"""A table and a model's `observe` lines, turned into times and measured values."""

import datetime
from dataclasses import dataclass

import numpy as np

from endemia.errors import InputError
from endemia.inference.windows import SAME_GAP
from endemia.model import graph
from endemia.model.checks import check_call
from endemia.model.definition import Model
from endemia.model.expression import Call, Expr, Labelled, Name, Quantity, Text, rewrite, walk
from endemia.model.interpreter import evaluate
from endemia.model.lowering import lower
from endemia.model.parts import Observation
from endemia.model.printing import formula_text
from endemia.model.system import system_of
from endemia.prose import number
from endemia.results import Array
from endemia.tables.reading import Table


@dataclass(frozen=True)
class Data:
    """Rows in order of time."""

    name: str
    times: Array
    interval: float  # the reporting interval, which ends at a row's time
    measured: tuple[Array, ...]  # for each observation; NaN where missing


def read_data(model: Model, table: Table, observations: tuple[Observation, ...], time: str | None) -> Data:
    at = 0 if time is None else table.position(time)
    times, start = _times(model, table, at), system_of(model).start_time
    if np.isnan(times).any():
        row = int(np.isnan(times).argmax())
        raise InputError("E303", "this row has no time", "Fill it in, or remove the row.", table.span(row, at))
    if times.min() < start:
        message = (
            "this time is before the model's start, "
            f"{model.start if isinstance(model.start, datetime.date) else number(start, 10)}"
        )
        raise InputError(
            "E303", message, "Move the start with a 'start' line or --start.", table.span(int(times.argmin()), at)
        )
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    if (gaps == 0).any():
        hint = "Keep one row for each time. If time is not the first column, name its column with --time."
        raise InputError("E303", "this time is in the table twice", hint, table.span(int(order[gaps.argmin() + 1]), at))
    measured = tuple(_measured(model, table, observation.measured, order, at) for observation in observations)
    return Data(table.name, times[order], _commonest(gaps) if len(gaps) else float(times[0] - start), measured)


def _times(model: Model, table: Table, at: int) -> Array:
    dates = table.dates(at)
    if dates is None:
        return table.numbers(at)
    return np.array([model.time_of(date, table.span(0, at)) for date in dates])


def _commonest(gaps: Array) -> float:
    ordered = np.sort(gaps)
    ends = np.searchsorted(ordered, ordered * (1 + SAME_GAP), "right")
    first = int((ends - np.arange(len(ordered))).argmax())
    return float(ordered[first : ends[first]].mean())


def _measured(model: Model, table: Table, formula: Expr, order: np.ndarray, time_at: int) -> Array:
    values = system_of(model).start_values
    inputs: dict[graph.Node, Array | float] = {}

    def column(part: Expr) -> Array:
        assert isinstance(part, Name | Text)
        at = table.position(part.name if isinstance(part, Name) else part.text, part.span)
        if at == time_at:
            raise InputError(
                "E303",
                f"'{table.header[at]}' is taken as the time, so it cannot be observed",
                "Name the time column with --time.",
                part.span,
            )
        return np.asarray(table.numbers(at)[order])

    def as_input(part: Expr) -> Expr | None:
        match part:
            case Name(name) if name not in table.header and name in model.parameter_names:
                known: Array | float = values[name]
            case Name() | Text():
                known = column(part)
            case Call("total", (Name() | Text() as inner,)):
                known = np.cumsum(column(inner))
                if np.isnan(known).any():
                    message = f"{formula_text(part)} cannot be added up past a missing value"
                    raise InputError("E302", message, "Observe the counts themselves, without total().", part.span)
            case _:
                return None
        inputs[graph.parameter(f"#{len(inputs)}")] = known
        return Name(f"#{len(inputs) - 1}")

    arithmetic = rewrite(formula, as_input)
    for part in walk(arithmetic):
        if isinstance(part, Call):
            check_call(part)
        if isinstance(part, Labelled | Quantity) or (
            isinstance(part, Call) and part.head in ("delay", "series", "slope")
        ):
            raise InputError("E101", "this cannot stand left of '~'", "Use columns, parameters and numbers.", part.span)
    (result,) = evaluate([lower(arithmetic, {part.name: part for part in inputs}, model)], inputs)
    missing = np.isnan(sum(inputs.values(), np.zeros(len(order))))
    if (bad := ~np.isfinite(result) & ~missing).any():
        message = f"{formula_text(formula)} has no finite value in this row"
        hint = "Look for a logarithm of zero or a division by zero."
        raise InputError("E302", message, hint, table.span(int(order[bad.argmax()]), time_at))
    return np.where(missing, np.nan, result)
