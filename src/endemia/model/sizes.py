"""Refusal of a model that is too large, before any work is spent on it."""

from endemia import limits
from endemia.errors import InputError, Span


def require_within(count: int, limit: int, things: str, hint: str, span: Span | None = None) -> None:
    if count > limit:
        raise InputError("E105", f"there are {count:,} {things}, and the limit is {limit:,}", hint, span)


def require_modest(states: int, flows: int, events: int, span: Span | None = None) -> None:
    hint = "Use fewer or smaller groups."
    require_within(states, limits.STATES, "states", hint, span)
    require_within(flows, limits.FLOWS, "flows", hint, span)
    require_within(states * flows, limits.STATES_BY_FLOWS, "pairs of a state and a flow", hint, span)
    require_within(events, limits.EVENT_LINES, "events", "Use 'every', or a series() of the amounts.", span)
