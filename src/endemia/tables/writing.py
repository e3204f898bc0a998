"""Columns of numbers as CSV, at full precision."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from endemia.results import Array


def csv_text(columns: Mapping[str, Array | Sequence[Any]]) -> str:
    """Headers are names from the language, so none needs quoting or can be taken for a spreadsheet formula."""
    cells = (map(_cell, np.asarray(column).tolist()) for column in columns.values())
    return "\n".join([",".join(columns), *map(",".join, zip(*cells, strict=True))]) + "\n"


def _cell(value: Any) -> str:
    return "" if isinstance(value, float) and math.isnan(value) else str(value).removesuffix(".0")
