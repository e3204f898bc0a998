"""Things about a valid model that are probably not what its author meant."""

from collections.abc import Collection

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.expression import Expr
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.initial_conditions import time_value
from endemia.model.sojourn_times import restart_cautions
from endemia.model.system import system_of
from endemia.prose import number
from endemia.structure.reciprocity import reciprocity_cautions

_MOST = 8


@per_model
def cautions(model: Model) -> tuple[Diagnostic, ...]:
    return cautions_apart_from(model, ())


def cautions_apart_from(model: Model, varied: Collection[str]) -> tuple[Diagnostic, ...]:
    """Without those about the values of the `varied` names, which a sweep replaces."""
    system = system_of(model)
    found = [*reciprocity_cautions(model), *restart_cautions(model)]
    for name, value in zip(model.parameter_names, system.parameter_values, strict=True):
        low, high = system.bounds(name)
        if not low <= value <= high and name not in varied:
            message = f"{name} = {number(value)} is outside its declared range, {number(low)} to {number(high)}."
            found.append(Diagnostic(Code.OUTSIDE_RANGE, message))
    for name, value in zip(model.state_names, system.start_state, strict=True):
        if value < 0 and name not in varied:
            found.append(Diagnostic(Code.NEGATIVE_START, f"{name} starts at {number(value)}, below zero."))
    for event in model.events:
        if event.kind == "at" and time_value(system, event.trigger) < system.start_time:
            message = f"The event '{event.label}' is before the start, so it never acts."
            found.append(Diagnostic(Code.EVENT_BEFORE_START, message))
        if event.kind == "when" and isinstance(event.trigger, Expr) and system.value_of(event.trigger):
            message = (
                f"The condition of '{event.label}' already holds at the start, so it acts only when it next "
                "becomes true."
            )
            found.append(Diagnostic(Code.CONDITION_HOLDS_AT_START, message))
    if len(found) > _MOST:
        found[_MOST:] = [Diagnostic(Code.MORE_CAUTIONS, f"There are {len(found) - _MOST} more such faults.")]
    return (*found, *series_cautions(model))


def series_cautions(model: Model) -> tuple[Diagnostic, ...]:
    return tuple(dict.fromkeys(warning for series in model.series for warning in series.warnings))
