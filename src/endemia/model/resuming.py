"""A model that starts where a run of it has got to."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from endemia.errors import InputError, clash
from endemia.ir.expression import Expr, Name, as_expr, substitute
from endemia.model.definition import Model, as_formula
from endemia.model.dynamics import dynamics_of
from endemia.model.parts import Definition, Flow
from endemia.model.system import system_of
from endemia.model.timing import time_value


def resumed(model: Model, time: float, values: Mapping[str, float]) -> Model:
    """`values` are those of the states, and of the parameters that events set, at that time."""
    if dynamics_of(model).has_memory:
        hint = (
            "Its states do not say how long people have been in them. Fit both periods at once, changing values with "
            "an event."
        )
        raise clash("continuing from the end of a fit", "a stay or a delay", hint)
    system, date = system_of(model), model.date_of(time)
    # A start date is always t = 0, so the clock moves; a start that is a number keeps it.
    shift = time if date else 0.0
    if date and date.time() != datetime.time():
        raise InputError("E303", f"the fit ends at {date}, but a start must be a whole day", "Give a numeric start.")

    def moved(formula: Expr) -> Expr:
        return substitute(formula, {"t": Name("t") + shift}) if shift else formula

    def acting(part: Flow | Definition) -> Any:
        return (
            replace(part, rate=moved(part.rate))
            if isinstance(part, Flow)
            else replace(part, formula=moved(part.formula))
        )

    if shift and any(not isinstance(series.times[0], datetime.date) for series in model.series):
        raise clash("continuing from a later date", "a series without dates", "Give the table a column of dates.")
    events = []
    for event in model.events:
        changes: dict[str, Any] = {"action": acting(event.action)}
        if event.kind == "when":
            changes["trigger"] = moved(as_formula(event.trigger))
        else:
            when = time_value(system, event.trigger)
            if event.kind == "every":
                first = system.start_time + when if event.first is None else time_value(system, event.first)
                when = first + when * max(math.floor((time - first) / when + 1e-9) + 1, 0)
            changes["first" if event.kind == "every" else "trigger"] = as_expr(when - shift)
        if event.kind != "at" or when > time:
            events.append(replace(event, **changes))
    later = replace(
        model,
        start=date.date() if date else as_expr(time),
        events=tuple(events),
        observations=tuple(replace(part, args=tuple(map(moved, part.args))) for part in model.observations),
        lets=tuple(map(acting, model.lets)),
        flows=tuple(map(acting, model.flows)),
        updates=tuple(map(acting, model.updates)),
    )
    return later.with_values(**values)
