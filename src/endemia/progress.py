"""A line on standard error about work that is taking a while."""

import math
import sys
import time
from types import TracebackType

_PATIENCE = 2.0  # seconds
_WIDTH, _BAR = 78, 20
UNASKED = 30.0  # seconds for each part that an analysis adds by itself


class OutOfTime(Exception):
    """Work that nobody asked for has passed its limit."""


class Progress:
    """On a terminal it is one line, rewritten and finally cleared. Elsewhere it is a new line now and then."""

    def __init__(self, limit: float = math.inf, is_quiet: bool = False) -> None:
        self._deadline = time.monotonic() + limit
        self._due, self._is_showing = math.inf if is_quiet else time.monotonic() + _PATIENCE, False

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


class Bar:
    """Progress through a known number of things, of which `before` were done earlier."""

    def __init__(self, total: int, things: str, before: int = 0) -> None:
        self._total, self._things, self._before = total, things, before
        self._line, self._began = Progress(), time.monotonic()

    def __enter__(self) -> "Bar":
        return self

    def __call__(self, done: int) -> None:
        filled = _BAR * done // self._total
        left = (time.monotonic() - self._began) * (self._total - done) / max(done - self._before, 1)
        wait = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min" if left < 6000 else f"{left / 3600:.1f} h"
        self._line(f"[{'#' * filled:-<{_BAR}}] {done:,} of {self._total:,} {self._things}, {wait} left")

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._line.__exit__(kind, error, trace)
