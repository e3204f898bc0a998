"""Work that is taking a while: a budget for it, and a line about it on standard error.

Only the line uses the clock. A budget counts work, so that a result is the same on a slow or a busy machine.
"""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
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


@contextlib.contextmanager
def progress_bar(total: int, things: str, before: int = 0) -> Iterator[Callable[[int], None]]:
    """Progress through a known number of things, of which `before` were done earlier."""

    def show(done: int) -> None:
        left = (time.monotonic() - began) * (total - done) / max(done - before, 1)
        wait = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min" if left < 6000 else f"{left / 3600:.1f} h"
        line(f"[{'#' * (_BAR * done // total):-<{_BAR}}] {done:,} of {total:,} {things}, {wait} left")

    began = time.monotonic()
    with Progress() as line:
        yield show
