"""Things about a valid model that are probably not what its author meant."""

from endemia.model.definition import Model
from endemia.model.expression import Expr
from endemia.model.reciprocity import reciprocity_cautions
from endemia.model.system import per_model, system_of
from endemia.model.timing import time_value
from endemia.prose import number

_MOST = 8


@per_model
def cautions(model: Model) -> tuple[str, ...]:
    system = system_of(model)
    found = reciprocity_cautions(model)
    for name, value in zip(model.parameter_names, system.parameter_values, strict=True):
        low, high = system.bounds(name)
        if not low <= value <= high:
            found.append(f"{name} = {number(value)} is outside its declared range, {number(low)} to {number(high)}.")
    for name, value in zip(model.state_names, system.start_state, strict=True):
        if value < 0:
            found.append(f"{name} starts at {number(value)}, below zero.")
    for event in model.events:
        if event.kind == "at" and time_value(system, event.trigger) < system.start_time:
            found.append(f"The event '{event.label}' is before the start, so it never acts.")
        if event.kind == "when" and isinstance(event.trigger, Expr) and system.value_of(event.trigger):
            found.append(
                f"The condition of '{event.label}' already holds at the start, so it acts only when it next "
                "becomes true."
            )
    return tuple(found[:_MOST]) + (f"There are {len(found) - _MOST} more such faults.",) * (len(found) > _MOST)
