"""A model restarted at a later time: at the end of a fit, or once its events and rates have stopped changing it."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from endemia.errors import InputError, clash
from endemia.ir import graph
from endemia.ir.derivatives import tangents
from endemia.ir.expression import Expr, Name, as_expr, substitute
from endemia.ir.graph import ONE, TIME, ZERO, Node, in_order, replaced
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.declarations import per_model, times_of
from endemia.model.definition import Model
from endemia.model.formula_parser import as_formula
from endemia.model.initial_conditions import time_value
from endemia.model.lowering import needs_of, reachable
from endemia.model.statements import Definition, Event, Flow, Parameter
from endemia.model.system import System, system_of
from endemia.numerics.tolerances import WHOLE_NUMBER
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import FROZEN, PeriodFinder, forcing

_NEVER = 1e30
_SAMPLES = 48  # of the states and the season, at which rates are compared
_EXACT, _NEAR = 1e-10, 1e-3


def _repeats_as_declared(model: Model) -> bool:
    return model.period is not None and model.continuum is None and not forcing(model).is_frozen


@per_model
def with_series_held(model: Model) -> Model:
    """Each series keeps its last value for ever, unless a `period` line makes it a season."""
    if not model.series or _repeats_as_declared(model):
        return model
    held = (replace(s, times=(*times_of(model, s), _NEVER), values=(*s.values, s.values[-1])) for s in model.series)
    return replace(model, series=tuple(held))


@per_model
def _drifting(model: Model) -> tuple[tuple[Node, ...], dict[Node, Node]]:
    """The rates, amounts and conditions that change without repeating; and each age or place, with its value."""
    point = model.at_a_point
    system = system_of(point)
    places = {system.scope[let.name]: graph.state(f"#{let.name}") for let in point.lets[len(model.lets) :]}
    parts = list(system.uncoupled.rates)
    for event in (event for event in point.events if event.kind != "at"):
        parts.append(system.lower(event.action.rate if isinstance(event.action, Flow) else event.action.formula))
        parts += [system.lower(event.trigger)] if event.kind == "when" and isinstance(event.trigger, Expr) else []
    timed = [part for part in replaced(parts, places) if part.has_time]
    if not timed or _repeats_as_declared(model):
        return (), {}
    frozen = PeriodFinder(dynamics_of(point), FROZEN).periodic(timed)
    return tuple(part for part in frozen if FROZEN in in_order([part])), {new: old for old, new in places.items()}


def changes_after_start(model: Model) -> bool:
    """Whether, at some values of its parameters, the long run is not that of the model as it starts."""
    is_once = any(event.kind in ("at", "when") or event.first is not None for event in model.events)
    return is_once or bool(_drifting(model)[0])


def uses_series(model: Model) -> bool:
    """Whether the long run rests on the last value of one."""
    return any(part.op == "segment" for part in in_order(_drifting(model)[0]))


def last_timed_event(model: Model) -> float:
    """The time of the last `at`, or at which the last `every` begins; or the start."""
    system = system_of(model.at_a_point)
    timed = [event.trigger if event.kind == "at" else event.first for event in model.events]
    return max([system.start_time, *(time_value(system, time) for time in timed if time is not None)])


def last_change(model: Model, values: Mapping[str, float]) -> tuple[float, float]:
    """The time by which the timed events are over and the rates have converged, with these values of the parameters.

    Rates may near their limits so slowly that no run gets there. The second time is when they have, or infinite if
    they have none; the first is then when they are close. Series should be held.
    """
    system = system_of(model.at_a_point)
    start, (outputs, places) = system.start_time, _drifting(model)
    last = last_timed_event(model)
    if not outputs:
        return last, last
    inputs = {part: np.float64(values.get(part.name, system.start_values[part.name])) for part in system.parameters}
    last = max([last, *_breakpoints(outputs, inputs | {FROZEN: np.float64(start)})])
    times = last + max(last - start, 1) * np.append(1e-9, 2.0 ** np.arange(-6, 61))
    times = np.unique(start + np.ceil(times - start)) if model.is_discrete else times
    random = np.random.default_rng(0)
    samples = {part: system.size * 1e-4 ** random.random(_SAMPLES) for part in system.states}
    for place, typical in places.items():
        samples[place] = system.at([typical], system.start_state) * 10 ** random.uniform(-1.5, 1.5, _SAMPLES)
    samples |= {TIME: start + 1000 * random.random(_SAMPLES), FROZEN: times[:, None]}
    found = [part + np.zeros((len(times), _SAMPLES)) for part in evaluate(outputs, inputs | samples, ABSORBING)]
    exact, near = (_converged_from(times, np.hstack(found), tolerance) for tolerance in (_EXACT, _NEAR))
    return exact if exact - start <= 64 * (near - start) else near, exact


def _breakpoints(outputs: tuple[Node, ...], inputs: Mapping[Node, np.float64]) -> list[float]:
    """The times that the rates single out, as `t > 200` does 200. Sampling could miss a short campaign."""
    drifting = {FROZEN}
    for part in in_order(outputs):
        drifting.update([part] * (not drifting.isdisjoint(part.args)))
    plain = [part for part in drifting if not part.varies]
    drifts = zip(plain, tangents(plain, {FROZEN: ONE}), strict=True)
    roots = [FROZEN - part / drift for part, drift in drifts if drift is not ZERO and FROZEN not in in_order([drift])]
    ends = [part.table[-2] for part in plain if part.op == "segment"]
    return [float(time) for time in (*evaluate(roots, inputs), *ends) if math.isfinite(time)]


def _converged_from(times: Array, values: Array, tolerance: float) -> float:
    """`values` has a row for each time. A curve such as exp(t) / (1 + exp(t)) overflows long after it has converged."""
    values = values[:, np.isfinite(values[0])]
    values = values[np.logical_and.accumulate(np.isfinite(values).all(axis=1))]
    allowed = tolerance * (np.abs(values[-1]) + 1e-3 * np.abs(values).max(axis=0))
    first = int(np.flatnonzero((np.abs(values - values[-1]) > allowed).any(axis=1)).max(initial=-1)) + 1
    return float(times[first]) if first + 3 <= len(values) else math.inf


def recurrence(system: System, event: Event, until: float) -> tuple[float, float, int]:
    """When a recurring event first acts, its period, and how often it has acted by then."""
    period = time_value(system, event.trigger)
    first = system.start_time + period if event.first is None else time_value(system, event.first)
    return first, period, max(math.floor((until - first) / period + WHOLE_NUMBER) + 1, 0)


def _next_time(system: System, event: Event, time: float) -> float:
    first, period, count = recurrence(system, event, time)
    return first + period * count


def starting_at(model: Model, time: float, values: Mapping[str, float]) -> Model:
    """The model from then on, with only the events that repeat. `values` replace parameters and initial conditions."""
    system, events = system_of(model.at_a_point), []
    for event in model.events:
        if event.kind == "every":
            event = replace(event, first=as_expr(_next_time(system, event, time)))
        events += [event] * (event.kind in ("every", "at age"))
    reset = {event.action.name for event in events if isinstance(event.action, Definition)}
    needs = needs_of(model.parameters)

    def fixed(part: Parameter) -> Parameter:
        """One that follows from a parameter which is still being set keeps its formula."""
        if part.name not in reset and not reset.isdisjoint(reachable([part.name], needs)):
            return part
        return replace(part, formula=as_expr(values.get(part.name, system.start_values[part.name])))

    states = (replace(one, formula=as_expr(values[one.name])) if one.name in values else one for one in model.states)
    return replace(
        model,
        start=as_expr(time),
        parameters=tuple(map(fixed, model.parameters)),
        states=tuple(states),
        events=tuple(events),
        series=tuple(replace(one, times=times_of(model, one)) for one in model.series),
        histories=(),
    )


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
        if isinstance(part, Flow):
            return replace(part, rate=moved(part.rate))
        return replace(part, formula=moved(part.formula))

    if shift and any(not isinstance(series.times[0], datetime.date) for series in model.series):
        raise clash("continuing from a later date", "a series without dates", "Give the table a column of dates.")
    events = []
    for event in model.events:
        changes: dict[str, Any] = {"action": acting(event.action)}
        if event.kind == "when":
            changes["trigger"] = moved(as_formula(event.trigger))
        else:
            when = _next_time(system, event, time) if event.kind == "every" else time_value(system, event.trigger)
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
