"""Refusal of a model that is too large, before any work is spent on it."""

from endemia.errors import InputError, Span


def require_within(count: int, limit: int, things: str, hint: str, span: Span | None = None) -> None:
    if count > limit:
        raise InputError("E105", f"there are {count:,} {things}, and the limit is {limit:,}", hint, span)
