"""Checks on the parts of a model that are about time: events, stays, delays and histories."""

import datetime
import math
from collections.abc import Iterator

from endemia.errors import InputError, Span, clash, suggest
from endemia.ir.expression import Expr, calls_in, names_in
from endemia.ir.graph import Node, constant, in_order
from endemia.model.definition import Model
from endemia.model.parts import Definition, Flow
from endemia.model.sojourns import Sojourn
from endemia.model.system import System, system_of
from endemia.prose import number
from endemia.results import Array

MOST_STAGES = 100


def timings(model: Model) -> Iterator[Expr]:
    for value in (model.period, *(event.first for event in model.events), *(flow.shape for flow in model.flows)):
        if isinstance(value, Expr):
            yield value


def time_node(system: System, time: Expr | datetime.date) -> Node:
    return system.lower(time) if isinstance(time, Expr) else constant(system.model.time_of(time))


def time_value(system: System, time: Expr | datetime.date) -> float:
    return float(system.at([time_node(system, time)], system.start_state)[0])


def reset_parameters(model: Model) -> list[str]:
    """Those that an event sets."""
    names = {event.action.name for event in model.events if isinstance(event.action, Definition)}
    return [name for name in model.parameter_names if name in names]


def check_timing(model: Model) -> None:
    system = system_of(model)
    if model.period is not None:
        _require_length(system, model.period, "the period", model.period.span)
    _check_events(system)
    _check_stays(system)
    for call in calls_in(model.formulas, "delay"):
        if model.is_discrete:
            raise clash("'next'", "delay()", "Keep the earlier value in a state of its own: next I1 = I", call.span)
        _require_length(system, call.args[1], "a delay", call.span, may_be_zero=True)
    named = set()
    for history in model.histories:
        _require_among(history, model.state_names, "a state")
        if history.name in named:
            raise InputError("E202", f"'{history.name}' has two histories", "Keep one of the two.", history.span)
        named.add(history.name)
        if system.lower(history.formula).has_state:
            hint = "Write it with t, parameters and numbers."
            raise InputError("E209", "a history cannot depend on the states", hint, history.span)


def _require_among(part: Definition, known: tuple[str, ...], kind: str) -> None:
    if part.name not in known:
        hint = suggest(part.name, known, f"The choices are: {', '.join(known)}.")
        raise InputError("E201", f"'{part.name}' is not {kind}", hint, part.span)


def _constant(system: System, formula: Expr, what: str, span: Span | None) -> float:
    setup = system.setup([*reset_parameters(system.model)])
    needs = in_order(setup[name.name] for name in names_in(formula) if name.name in setup)
    if system.lower(formula).varies or any(part.op == "parameter" for part in needs):
        hint = "Write it with numbers, and parameters that no event sets."
        raise InputError("E209", f"{what} must be constant", hint, span)
    value = system.value_of(formula)
    if not math.isfinite(value):
        raise InputError("E206", f"{what} is not a finite number", "Look for a division by zero.", span)
    return value


def _require_length(system: System, formula: Expr, what: str, span: Span | None, may_be_zero: bool = False) -> None:
    value = _constant(system, formula, what, span)
    if value < 0 or (value == 0 and not may_be_zero):
        raise InputError("E206", f"{what} must be positive, but is {number(value)}", "Give a length of time.", span)


def _check_events(system: System) -> None:
    model = system.model
    lets = {let.name: let.formula for let in model.lets}
    for event in model.events:
        action = event.action
        if isinstance(action, Definition):
            _require_among(action, model.parameter_names + model.state_names, "a parameter or a state")
            if any(flow.is_stay and flow.source == action.name for flow in model.flows):
                hint = f"Move people in or out instead, so that it is known how long they have been in {action.name}."
                raise clash(f"'set {action.name}'", "its 'after'", hint, event.span)
        if event.kind == "every" and isinstance(event.trigger, Expr):
            _require_length(system, event.trigger, "an event's period", event.span)
        for time in (event.trigger if event.kind == "at" else None, event.first):
            if isinstance(time, Expr):
                _constant(system, time, "an event's time", event.span)
            elif time is not None:
                model.time_of(time, event.span)
        used = [action.rate if isinstance(action, Flow) else action.formula]
        used += [event.trigger] if isinstance(event.trigger, Expr) else []
        for formula in used:
            used += [lets[name.name] for name in names_in(formula) if name.name in lets and lets[name.name] not in used]
        if calls_in(used, "delay"):
            raise clash("an event", "delay()", "Write its condition and amount with present values.", event.span)


def _check_stays(system: System) -> None:
    sources = set()
    for flow in (flow for flow in system.model.flows if flow.is_stay):
        if flow.source in sources:
            hint = f"Send people to two states in place of {flow.source}, and give each its own stay."
            raise clash(f"one stay in {flow.source}", "another", hint, flow.span)
        sources.add(flow.source)
        _require_length(system, flow.rate, "the length of a stay", flow.span)
        if flow.shape is not None:
            shape = _constant(system, flow.shape, "the shape", flow.span)
            if not (shape.is_integer() and 1 <= shape <= MOST_STAGES):
                hint = f"Give a whole number from 1 to {MOST_STAGES}, or leave out erlang() for a fixed stay."
                raise InputError("E206", f"an Erlang stay cannot have the shape {number(shape, 8)}", hint, flow.span)
    for sojourn in system.sojourns:
        require_alike(system.model, sojourn, system.at([stay.length for stay in sojourn.stays], system.start_state))


def require_alike(model: Model, sojourn: Sojourn, lengths: Array) -> None:
    """People keep their place in a stay as they move, so each stratum must have the same places."""
    first = sojourn.stays[0]
    for stay, length in zip(sojourn.stays, lengths, strict=True):
        if stay.stages != first.stages:
            unlike, hint = "stays of different shapes", "Give all of them one Erlang shape. Their means may differ."
        elif stay.stages is None and not math.isclose(length, lengths[0], rel_tol=1e-12):
            unlike = "fixed stays of different lengths"
            hint = "Give them one length, or use 'after erlang(SHAPE, MEAN)', whose mean may differ."
        else:
            continue
        pair = " and ".join(model.state_names[one.state] for one in (first, stay))
        raise clash(f"ageing or movement between {pair}", unlike, hint, model.flows[stay.flow].span)
