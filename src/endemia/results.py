"""What every result can do, and its numbers as JSON and as CSV."""

import datetime
import html
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from endemia import presentation
from endemia.diagnostics import Diagnostic, warning_keys
from endemia.extras import Axes, pd

Array: TypeAlias = NDArray[Any]  # of floats
Mask: TypeAlias = NDArray[np.bool_]
# Without these classes, a notebook typesets whatever stands between two dollar signs in a title or a label.
NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_ROWS_AT_ONCE = 10_000


class Result(ABC):
    topic: ClassVar[presentation.Topic]
    warnings: tuple[Diagnostic, ...]

    def summary(self) -> str:
        """A few lines of plain text."""
        return presentation.summary(self)

    @abstractmethod
    def to_pandas(self) -> "pd.DataFrame":
        """The result's numbers as a table."""

    @abstractmethod
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result, and return the axes.

        Args:
            ax: Where to draw; by default, on a new figure.
        """

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(
            max_rows=12, max_cols=16, float_format="{:.7g}".format, show_dimensions=True, escape=True
        )
        text = html.escape(repr(self))
        return f'<div class="{NOT_MATHEMATICS}"><pre style="white-space: pre-wrap">{text}</pre>{table}</div>'


def plain(value: Any) -> Any:
    """As strict JSON holds it: lists, dictionaries and numbers, with None for what does not exist."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fields_of(source: object, names: str) -> dict[str, Any]:
    """Those attributes as JSON holds them. `warnings` brings `diagnostics` with it."""
    found = {name: plain(getattr(source, name)) for name in names.split()}
    return found | warning_keys(found["warnings"]) if "warnings" in found else found


def csv_text(columns: Mapping[str, Array | Sequence[Any]]) -> str:
    """At full precision."""
    pieces, count = [",".join(map(text_cell, columns)) + "\n"], max(map(len, columns.values()), default=0)
    for first in range(0, count, _ROWS_AT_ONCE):
        parts = (np.asarray(column[first : first + _ROWS_AT_ONCE]).tolist() for column in columns.values())
        cells = (map(_csv_cell, part) for part in parts)
        pieces.append("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")
    return "".join(pieces)


def as_text(label: str) -> str:
    """Kept from being run as a formula by a spreadsheet."""
    return "'" + label if re.match(r"[=+\-@\t\r]", label) else label


def text_cell(label: str) -> str:
    label = as_text(label)
    return '"' + label.replace('"', '""') + '"' if re.search(r'[,;"\r\n]', label) else label


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if isinstance(value, float) and math.isnan(value) else str(value).removesuffix(".0")
