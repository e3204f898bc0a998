"""Ages as people label them: 7, 5-9, [0,5), <1, 70+, 6-11 months."""

import math
import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from endemia.io.tables.cells import MARKS, number_in

OLDEST = 150  # years; a larger number is a year or a count
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_N = r"(\d+(?:\.\d+)?)"
_YEARS = re.compile(r"^(aged?s?|years|y)[ _.]*|(?<![a-z])(years?( old)?|yrs?|y)\b\.?")
_MONTHS = re.compile(r"(?<![a-z])(months?|mths?|mos?|m)\b\.?")
_BRACKETS = re.compile(rf"[\[(]{_N}[,;-](?:{_N}|inf|∞)([\])])")
_RANGE = re.compile(rf"{_N}(?:-|to|_|\.\.)(<|under)?{_N}")
_FROM = re.compile(rf"{_N}_?(?:\+|plus|(?:and|or|&)_?(?:over|older|above|more))|(?:>=|≥|ge){_N}")
_OVER = re.compile(rf"(?:>|over|above){_N}")
_UNDER = re.compile(rf"(<=|≤|<|under|below|lessthan|lt){_N}")
_SEXES = {
    "male": "m|males?|men|boys|hommes?|masculin[o]?|männlich|männer|hombres?|homens",
    "female": "f|w|females?|women|girls|femmes?|féminin|femenino|feminino|weiblich|frauen|mujer(es)?|mulheres",
    "both": "t|total|all|both( sexes)?|persons|btsx|ensemble|insgesamt|ambos( sexos)?",
}


class _Label(NamedTuple):
    low: float
    high: float
    slack: float = 0.0  # how far above `high` the band ends, if the label counts completed years or months
    is_over: bool = False  # >50, which follows either 40-49 or 41-50


def is_age(label: str) -> bool:
    return _parsed(label) is not None


def age_bounds(labels: Iterable[str]) -> list[tuple[float, float]] | None:
    """Where each label starts and ends, in years; a single age does both at once. None unless all are ages.

    5-9 ends at 10 and 5-10 at 10, as their neighbours show.
    """
    read = [_parsed(label) for label in labels]
    bands = [band for band in read if band]
    if len(bands) < len(read):
        return None
    starts = {round(band.low, 9) for band in bands if not band.is_over}
    ranges = [band for band in bands if band.slack and band.high > band.low]
    touching = {band for band in ranges if round(band.high, 9) in starts}
    stepping = {band for band in ranges if round(band.high + band.slack, 9) in starts} - touching
    if len(touching) > len(stepping):
        touching = set(ranges) - stepping
    ends = {band: round(band.high + (0 if band in touching else band.slack), 9) for band in bands}
    by_last_age = {band.high: end for band, end in ends.items()}
    return [(by_last_age.get(band.low, band.low) if band.is_over else round(band.low, 9), ends[band]) for band in bands]


def band_edges(labels: Iterable[str]) -> tuple[float, ...] | None:
    """None unless the labels are rising age bands with no gaps. Plain ages are lower limits, the last of them open."""
    bounds = age_bounds(labels)
    if not bounds:
        return None
    for (low, high), (following, _) in pairwise(bounds):
        if following <= low or high not in (low, following):
            return None
    last, end = bounds[-1]
    return (*(float(low) for low, _ in bounds), end if end > last else math.inf)


def sex_in(name: str) -> tuple[str | None, str]:
    """Male, female or both, if a name says so, and the rest of the name."""
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    for sex, pattern in _SEXES.items():
        if found := re.search(rf"\b({pattern})\b", words):
            return sex, " ".join((words[: found.start()] + words[found.end() :]).split())
    return None, words


def without_sex(label: str) -> tuple[str, str]:
    """The sex, or nothing, and the rest of a label such as 'Male 0-4' or f5_9. A last m is months."""
    for sex, words in _SEXES.items():
        first, last = rf"({words})[ _,:]*(?=\d|<|age|under)(?P<rest>.+)", rf"(?P<rest>.+?)[ _,:]+(?!m$)({words})"
        if found := re.fullmatch(first, label, re.I) or re.fullmatch(last, label, re.I):
            return sex, found["rest"]
    return "", label


def _parsed(label: str) -> _Label | None:
    for mark in MARKS:
        if (age := number_in(label, mark)) is not None and 0 <= age <= OLDEST:
            return _Label(age, age)
    text, in_years = _YEARS.subn("", re.sub("[‐-―−]", "-", label.translate(_NARROW).casefold()))
    text, in_months = _MONTHS.subn("", text)
    found = None if in_years and in_months and label[:1].isdigit() else _in_own_unit("".join(text.split()))
    if found and in_months:
        found = _Label(found.low / 12, found.high / 12, found.slack / 12, found.is_over)
    return found if found and found.low <= min(found.high, OLDEST) else None


def _in_own_unit(text: str) -> _Label | None:
    if re.fullmatch(_N, text):
        return _Label(float(text), float(text))
    if found := _BRACKETS.fullmatch(text):
        is_closed = found[2] and text[0] + found[3] == "[]"
        return _Label(float(found[1]), float(found[2] or "inf"), _slack(found[2]) if is_closed else 0)
    if found := _RANGE.fullmatch(text):
        return _Label(float(found[1]), float(found[3]), 0 if found[2] else _slack(found[3]))
    if found := _FROM.fullmatch(text):
        return _Label(float(found[1] or found[2]), math.inf)
    if found := _OVER.fullmatch(text):
        return _Label(float(found[1]), math.inf, is_over=True)
    if found := _UNDER.fullmatch(text):
        return _Label(0, float(found[2]), _slack(found[2]) if found[1] in ("<=", "≤") else 0)
    return None


def _slack(end: str) -> float:
    if float(end).is_integer():
        return 1
    return 10.0 ** -len(end.partition(".")[2]) if end.endswith("9") else 0
