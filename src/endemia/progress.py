"""Work that is taking a while: a budget for it, and a line about it on standard error.

Only the line uses the clock. A budget counts work, so that a result is the same on a slow or a busy machine.
"""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

_PATIENCE = 2.0  # seconds
_WIDTH, _BAR = 78, 20
# A unit of work takes about a microsecond on a laptop.
UNASKED = 40_000_000  # for each part that an analysis adds by itself
_STEP = 1000  # what Python does between two reports of progress


class OutOfBudget(Exception):
    """Work that nobody asked for has passed its limit."""

    message = "it takes more work than is done unasked"


class _Budget:
    def __init__(self, work: int) -> None:
        self.left, self.lock = work, threading.Lock()


_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@contextlib.contextmanager
def budget(work: int) -> Iterator[None]:
    """Once that much is spent, the next report of progress raises `OutOfBudget`."""
    token = _budget.set(_Budget(work))
    try:
        yield
    finally:
        _budget.reset(token)


def spend(work: int) -> None:
    if (account := _budget.get()) is not None:
        with account.lock:
            account.left -= work


class Progress:
    """On a terminal it is one line, rewritten and finally cleared. Elsewhere it is a new line now and then."""

    def __init__(self, is_quiet: bool = False) -> None:
        self._due, self._is_showing = math.inf if is_quiet else time.monotonic() + _PATIENCE, False

    def __enter__(self) -> "Progress":
        return self

    def __call__(self, text: str) -> None:
        spend(_STEP)
        if (account := _budget.get()) is not None and account.left < 0:
            raise OutOfBudget
        if time.monotonic() < self._due or sys.stderr is None:
            return
        self._is_showing = sys.stderr.isatty()
        sys.stderr.write(f"\r{text[:_WIDTH]:<{_WIDTH}}" if self._is_showing else f"{text}\n")
        sys.stderr.flush()
        self._due = time.monotonic() + (0.2 if self._is_showing else 5)

    def __exit__(self, *_: object) -> None:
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

    def __exit__(self, *_: object) -> None:
        self._line.__exit__()
