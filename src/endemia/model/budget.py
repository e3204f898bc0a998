"""A limit on symbolic work.

SymPy has no limits of its own, and signals do not exist on Windows or in threads. Counting function calls works
everywhere, and gives the same answer on a slow machine as on a fast one.
"""

import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")

CALLS = 600_000  # about half a second
# A backstop for few but enormous steps, such as arithmetic on integers of a million digits.
_SECONDS = 10.0


class TooHard(BaseException):
    """Not an Exception, so that SymPy's own handlers do not swallow it."""


class _Meter:
    """A trace function that counts calls. What a budget within a budget spends is charged to both."""

    def __init__(self, calls: int, outer: object) -> None:
        self.outer = outer if isinstance(outer, _Meter) else None
        self.granted: int = min(calls, self.outer.left) if self.outer else calls
        self.left: int = self.granted
        self.deadline: float = self.outer.deadline if self.outer else time.monotonic() + _SECONDS

    def __call__(self, frame: FrameType, *_: object) -> "_Meter | None":
        self.left -= 1
        if not self.left & 63 and time.monotonic() > self.deadline:
            self.left = 0
        if self.left <= 0 and _can_stop_in(frame):
            raise TooHard
        # Multiplying out a power is the one loop that can run for ever without a call, so its lines count too.
        return self if frame.f_code.co_name == "multinomial_coefficients" else None


def within_budget(work: Callable[[], T], calls: int = CALLS) -> T | None:
    """The result of `work`, or None if it takes too many calls or gives up with `TooHard`."""
    previous = sys.gettrace()
    meter = _Meter(calls, previous)
    sys.settrace(meter)
    try:
        return work()
    except (TooHard, RecursionError):
        return None
    finally:
        sys.settrace(previous)
        if meter.outer:
            meter.outer.left -= meter.granted - meter.left


def _can_stop_in(frame: FrameType) -> bool:
    """Python ignores an exception in a finaliser, and one in an import leaves a module half made."""
    caller = frame.f_back
    if frame.f_code.co_flags & inspect.CO_GENERATOR or caller is None or "sympy" not in caller.f_code.co_filename:
        return False
    if "weakref" in frame.f_code.co_filename or frame.f_code.co_name == "__del__":
        return False
    while caller is not None and caller.f_code is not within_budget.__code__:
        if "importlib" in caller.f_code.co_filename:
            return False
        caller = caller.f_back
    return True
