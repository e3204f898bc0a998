"""The cells of a text file, a workbook or a pandas frame, before anything is made of them."""

import csv
import datetime
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from endemia.errors import InputError
from endemia.files import read_text
from endemia.tables.workbooks import sheet_cells

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


class Typed(str):
    """A number that a workbook or a frame held as one, so that its decimal point is beyond doubt."""


@dataclass(frozen=True)
class Grid:
    """Rows that are not empty, with their line numbers."""

    name: str
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    separator: str | None  # None unless it is text


def tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def grids(source: Source, sheet: str | None) -> Iterator[Grid]:
    """One for each sheet that it might be."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _WORKBOOKS:
        yield from _sheets(Path(source), sheet)
    elif sheet is not None:
        raise InputError("E300", "only a workbook has sheets", "Leave out --sheet.")
    elif isinstance(source, str | os.PathLike):
        yield _from_text(read_text(Path(source)), str(source))
    elif hasattr(source, "itertuples"):
        has_times = source.index.name is not None or source.index.dtype.kind not in "iu"
        frame = source.reset_index(allow_duplicates=True) if has_times else source
        yield _grid("the data", enumerate([frame.columns, *frame.itertuples(index=False)], 1), None)
    else:
        raise InputError("E300", f"data cannot be a {type(source).__name__}", "Give a file name or a pandas DataFrame.")


def _cell(value: Any) -> str:
    if isinstance(value, datetime.date) and value == value:
        return value.isoformat()
    if isinstance(value, int | float) or getattr(value, "dtype", None) is not None:
        return Typed(str(value).removesuffix(".0"))
    return tidied(str(value))


def _grid(name: str, numbered: Any, separator: str | None) -> Grid:
    rows = [(line, cells) for line, row in numbered if any(cells := tuple(map(_cell, row)))]
    return Grid(name, tuple(cells for _, cells in rows), tuple(line for line, _ in rows), separator)


def _sheets(path: Path, sheet: str | None) -> Iterator[Grid]:
    for name, rows in sheet_cells(path, sheet).items():
        yield _grid(f"{path}[{name}]", enumerate(rows, 1), None)


def _from_text(text: str, name: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\s*$', text.split("\n", 1)[0])
    text = re.sub(r"\A\"?sep=.*|^```.*$", "", text, flags=re.M)
    separator = declared[1] if declared else _separator(text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError("E300", f"{name}:{reader.line_num} is not CSV: {error}", "Save it again as CSV.") from None
    if len(rows) < reader.line_num:
        _refuse_swallowed_rows(name, rows, separator)
    return _grid(name, rows, separator)


def _refuse_swallowed_rows(name: str, rows: list[tuple[int, list[str]]], separator: str) -> None:
    """A cell may hold line ends, but one that holds whole rows began with a stray quote or a ditto mark."""
    width, first = Counter(len(cells) for _, cells in rows if cells).most_common(1)[0][0], 1
    for last, cells in rows:
        inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
        if any(
            1 < len(parts) == width and any(re.fullmatch(r"[-\d.,/ ]*\d", part) for part in parts) for parts in inner
        ):
            message = f"{name}:{first} has a quote that takes in the rows after it"
            raise InputError("E300", message, 'Close the quote, or remove the stray ".')
        first = last + 1


def _separator(text: str) -> str:
    """The one that cuts the most lines into equally many cells. A comma may also be in numbers, so it loses ties."""
    lines = re.sub(r'"[^"]*"', "", text[:200_000]).split("\n")

    def agreement(mark: str) -> int:
        return max(Counter(line.count(mark) for line in lines if mark in line).values(), default=0)

    return max("\t;|,", key=lambda mark: (agreement(mark), mark != ",")) if any(map(agreement, "\t;|")) else ","
