"""A limit on symbolic work.

SymPy has no limits of its own, and signals do not exist on Windows or in threads. Counting function calls works
everywhere, and gives the same answer on a slow machine as on a fast one.
"""

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")

CALLS = 600_000  # about half a second
_SAMPLED = 13  # one call in so many has the size of its arguments measured


class TooHard(BaseException):
    """Not an Exception, so that SymPy's own handlers do not swallow it."""


class _Meter:
    """A trace function that counts calls. What a budget within a budget spends is charged to both."""

    def __init__(self, calls: int, outer: object) -> None:
        self.outer = outer if isinstance(outer, _Meter) else None
        self.granted: int = min(calls, self.outer.left) if self.outer else calls
        self.left: int = self.granted
        self._calls = 0

    def __call__(self, frame: FrameType, *_: object) -> "_Meter | None":
        name = frame.f_code.co_name
        self.left -= _cost_of_gcd(frame) if name == "heugcd" else 1
        self._calls += 1
        if not self._calls % _SAMPLED:
            self.left -= _SAMPLED * _cost_of_long_numbers(frame)
        if self.left <= 0 and _can_stop_in(frame):
            raise TooHard
        # Multiplying out a power is the one loop that can run for ever without a call, so its lines count too.
        return self if name == "multinomial_coefficients" else None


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


def _cost_of_gcd(frame: FrameType) -> int:
    """SymPy finds a common factor by packing each polynomial into one integer, so a few calls can take hours.

    To SymPy, exp(212 / 16.61) is exp(1 / 1661) to the power of 21,200. The time goes as the square of the length.
    """
    polynomials = [part for part in frame.f_locals.values() if hasattr(part, "max_norm") and part]
    bits = max((part.degree() * int(part.max_norm()).bit_length() for part in polynomials), default=0)
    return 1 + (bits // 2000) ** 2


def _cost_of_long_numbers(frame: FrameType) -> int:
    """Fractions of a million digits take seconds to add, in a handful of calls."""
    if "sympy" not in frame.f_code.co_filename or frame.f_code.co_flags & inspect.CO_GENERATOR:
        return 0
    return (max(map(_bits, frame.f_locals.values()), default=0) // 6000) ** 2


def _bits(value: object) -> int:
    """Of an integer or a fraction, or of the first coefficient of a polynomial."""
    if isinstance(value, dict | list):
        value = next(iter(value.values() if isinstance(value, dict) else value), None)
    if isinstance(value, int):
        return value.bit_length()
    names = {"Integer": "p", "Rational": "p q", "PythonMPQ": "numerator denominator"}.get(type(value).__name__, "")
    return sum(int(getattr(value, name, 0)).bit_length() for name in names.split())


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
