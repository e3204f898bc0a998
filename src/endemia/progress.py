"""A line on standard error about work that is taking a while."""

import math
import sys
import time
from types import TracebackType

_PATIENCE = 2.0  # seconds
_WIDTH = 78
UNASKED = 30.0  # seconds for each part that an analysis adds by itself


class OutOfTime(Exception):
    """Work that nobody asked for has passed its limit."""


class Progress:
    """On a terminal it is one line, rewritten and finally cleared. Elsewhere it is a new line now and then."""

    def __init__(self, limit: float = math.inf) -> None:
        self._deadline = time.monotonic() + limit
        self._due, self._is_showing = time.monotonic() + _PATIENCE, False

    def __enter__(self) -> "Progress":
        return self

    def __call__(self, text: str) -> None:
        if time.monotonic() > self._deadline:
            raise OutOfTime
        if time.monotonic() < self._due or sys.stderr is None:
            return
        self._is_showing = sys.stderr.isatty()
        sys.stderr.write(f"\r{text[:_WIDTH]:<{_WIDTH}}" if self._is_showing else f"{text}\n")
        sys.stderr.flush()
        self._due = time.monotonic() + (0.2 if self._is_showing else 5)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._is_showing:
            sys.stderr.write(f"\r{'':<{_WIDTH}}\r")
