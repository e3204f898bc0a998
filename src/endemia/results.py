"""What every result can do."""

import datetime
import html
import math
from abc import ABC, abstractmethod
from dataclasses import asdict, is_dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from endemia import presentation
from endemia.diagnostics import Diagnostic, warning_keys

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Array: TypeAlias = NDArray[Any]  # of floats
Mask: TypeAlias = NDArray[np.bool_]
# Without these classes, a notebook typesets whatever stands between two dollar signs in a title or a label.
NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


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
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result on `ax`, or on a new figure."""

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
