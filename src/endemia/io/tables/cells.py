"""The cells of a table as people write them: numbers, missing values, totals and units.

A number may have either decimal mark, and its thousands set apart.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, TypeAlias

Mark: TypeAlias = Literal[".", ","]
MARKS: tuple[Mark, Mark] = (".", ",")
_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>", "null", "none", "missing"),
    *("x", "?", ":", ".", "..", "...", "…", "-", "--", "–", "—"),
}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}((?P=gap)\d{{3}})*)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (MARKS, MARKS[::-1])
}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_TOTAL = re.compile(r"(grand )?totals?|sum|all( ages| groups)?|overall")
_AMOUNT = r"100k|10{0,2}(?:[,. ]?000)+|100"
_PER = re.compile(rf"(?:\b(?:per|pro|pour|por)[ _]?|(?<!\d)/ ?)({_AMOUNT})(?![\d.,]?\d)")
_SCALES = {
    r"%|per ?cent|\bpct\b": 1e-2,
    r"‰|per (thousand|mille)": 1e-3,
    r"per million": 1e-6,
    r"\bthousands\b|\(thousand\)|^thousand$": 1e3,
    r"(?:\bx|×|\bin) ?1[,. ]?000\b(?![,. ]?\d)|(?:^|[(\['’ ])1?,?000'?s\b|['’(]000\b": 1e3,
    r"\bmillions\b|\(million\)|^million$": 1e6,
}
_PLAIN_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(year|yr|month|week|day|hour)s?|n|no\.?|#|numbers?|counts?|people|persons|cases|date"
)


class Typed(str):
    """A number that a workbook or a frame held as one, so that its decimal point is beyond doubt."""


class ErrorValue(str):
    """What a formula that failed has left in its cell, such as #REF!; or a formula that was never worked out."""


def tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def folded(text: str) -> str:
    return " ".join(text.casefold().replace("_", " ").split())


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING or isinstance(cell, ErrorValue)


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(folded(cell).rstrip(":")))


def is_number(cell: str) -> bool:
    return any(number_in(cell, mark) is not None for mark in MARKS)


def number_in(cell: str, mark: Mark) -> float | None:
    """None if it is not a finite number with that decimal mark."""
    text, mark = cell.replace("−", "-"), "." if isinstance(cell, Typed) else mark
    if not text.isascii():  # not NFKC as a whole, which would make a footnote's superscript one more digit
        text = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "９" else c for c in text)
    if not (found := _PATTERNS[mark].fullmatch(text)):
        return None
    value = float(text.replace(found["gap"] or " ", "").replace(mark, "."))
    return value if math.isfinite(value) else None


def scale_in(heading: str) -> float:
    """What one of its numbers stands for: 0.01 under '%', 1000 under 'thousands'."""
    text = re.sub(r"\d\d ?%", "", heading.casefold().replace("_", " "))  # 95% names an interval
    if found := _PER.search(text):
        return 1 / int(re.sub(r"\D", "", found[1].replace("k", "000")))
    return next((scale for words, scale in _SCALES.items() if re.search(words, text)), 1.0)


def is_wordy(cells: Sequence[str]) -> bool:
    """Whether no cell of a row could be a number, an age or a time."""
    return not any(re.match(r"\W{0,2}\d|\w{1,9}\W*\d+$", cell) and scale_in(cell) == 1 for cell in cells)


def is_units(cells: Sequence[str]) -> bool:
    return is_wordy(cells) and any(scale_in(cell) != 1 or _PLAIN_UNIT.fullmatch(cell.casefold()) for cell in cells)
