"""Numbers and lists as they are written in sentences."""

import math
import textwrap
from collections.abc import Iterable

from endemia.units import DAYS_IN


def number(value: float, digits: int = 4) -> str:
    """Rounded for reading; head counts keep all their digits."""
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if min(10**digits - 1, 9999) <= abs(value) < 1e10 and (digits <= 5 or value == round(value)):
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    # More digits near the ends, so that 99.96% does not read as everybody.
    digits = 4 if 0 < share < 0.001 or 0.9995 <= share < 1 else 1
    return f"{100 * share:.{digits}f}%"


def duration(value: float, unit: str | None) -> str:
    """In the model's unit, unless that makes it a small fraction."""
    for smaller in ("days", "hours"):
        if unit and value < 0.5 and DAYS_IN[smaller] < DAYS_IN[unit]:
            value, unit = value * DAYS_IN[unit] / DAYS_IN[smaller], smaller
    text, unit = number(value, 3), unit or "time units"
    return f"{text} {unit.removesuffix('s') if text == '1' else unit}"


def moment(time: float, unit: str | None, digits: int = 4) -> str:
    text = number(time, digits)
    is_calendar_year = unit == "years" and abs(time) < 10_000
    return f"{unit.removesuffix('s') if unit else 't ='} {text.replace(',', '') if is_calendar_year else text}"


def listed(words: Iterable[str], conjunction: str = "and", most: int = 30) -> str:
    *first, last = list(words) or ["none"]
    if len(first) >= most:
        first, last = first[: most // 3], f"{len(first) + 1 - most // 3} more"
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def complex_number(value: complex) -> str:
    if value.imag == 0:
        return number(value.real)
    return f"{number(value.real)} ± {number(abs(value.imag))}i"


def wrapped(line: str, indent: str = "") -> str:
    """To the width of a terminal, with the later lines indented further."""
    hanging = " " * (len(indent + line) - len(line.lstrip()) + 4)
    return textwrap.fill(indent + line, 110, subsequent_indent=hanging, break_on_hyphens=False, break_long_words=False)


def some_of(words: Iterable[str], most: int = 6) -> str:
    quoted = [repr(str(word)) for word in dict.fromkeys(words)]
    return listed(quoted) if len(quoted) <= most else f"{', '.join(quoted[: most - 1])} ... {quoted[-1]}"
