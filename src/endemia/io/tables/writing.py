"""Columns of numbers as CSV, at full precision."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from endemia.results import Array

_ROWS_AT_ONCE = 10_000


def csv_text(columns: Mapping[str, Array | Sequence[Any]]) -> str:
    pieces, count = [",".join(map(text_cell, columns)) + "\n"], max(map(len, columns.values()), default=0)
    for first in range(0, count, _ROWS_AT_ONCE):
        cells = (map(_cell, np.asarray(column[first : first + _ROWS_AT_ONCE]).tolist()) for column in columns.values())
        pieces.append("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")
    return "".join(pieces)


def as_text(label: str) -> str:
    """Kept from being run as a formula by a spreadsheet."""
    return "'" + label if re.match(r"[=+\-@\t\r]", label) else label


def text_cell(label: str) -> str:
    label = as_text(label)
    return '"' + label.replace('"', '""') + '"' if re.search(r'[,;"\r\n]', label) else label


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if isinstance(value, float) and math.isnan(value) else str(value).removesuffix(".0")
