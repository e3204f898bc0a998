"""Numbers as people write them: with either decimal mark, and with thousands set apart."""

import math
import re
import unicodedata
from typing import Literal, TypeAlias

from endemia.io.tables.grids import Typed
from endemia.io.tables.workbooks import ErrorValue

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


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING or isinstance(cell, ErrorValue)


def number_in(cell: str, mark: Mark) -> float | None:
    """None if it is not a finite number with that decimal mark."""
    # Not NFKC as a whole, which would make a footnote's superscript one more digit.
    text = (
        "".join(unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "９" else c for c in cell)
        if not cell.isascii()
        else cell
    )
    text, mark = text.replace("−", "-"), "." if isinstance(cell, Typed) else mark
    if not (found := _PATTERNS[mark].fullmatch(text)):
        return None
    value = float(text.replace(found["gap"] or " ", "").replace(mark, "."))
    return value if math.isfinite(value) else None


def sure_mark(cell: str) -> Mark | None:
    """The decimal mark, if the cell is a number with only one of the two."""
    possible = [mark for mark in MARKS if number_in(cell, mark) is not None] if "." in cell or "," in cell else []
    return possible[0] if len(possible) == 1 else None


def is_ambiguous(cell: str) -> bool:
    values = {number_in(cell, mark) for mark in MARKS} if "." in cell or "," in cell else set()
    return len(values) == 2 and None not in values
