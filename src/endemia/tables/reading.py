"""Tables of data, from a CSV file or a pandas frame. What could be misread is refused."""

import csv
import datetime
import io
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from endemia.errors import InputError, Span, suggest
from endemia.files import read_text
from endemia.prose import listed
from endemia.results import Array

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none"}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)([ T]00:00(:00)?)?")


@dataclass(frozen=True)
class Table:
    name: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]  # where each row is in the file
    separator: str = ","

    def position(self, column: str, span: Span | None = None) -> int:
        for fold in (str, str.casefold):
            found = [at for at, name in enumerate(self.header) if fold(name) == fold(column)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    "E301", f"{self.name} has {len(found)} columns called '{column}'", "Rename all but one."
                )
        hint = suggest(
            column, self.header, f"Its columns are {listed(map(repr, self.header))}; the header must be the first row."
        )
        raise InputError("E301", f"{self.name} has no column '{column}'", hint, span)

    def span(self, row: int, at: int) -> Span:
        cells = self.rows[row]
        separator = self.separator.replace("\t", " ")
        column = sum(len(cell) + 1 for cell in cells[:at]) + 1
        return Span(self.name, self.lines[row], column, len(cells[at]), separator.join(cells).replace("\n", " "))

    def numbers(self, at: int) -> Array:
        """NaN where a value is missing."""
        return np.array([self._number(row, at) for row in range(len(self.rows))])

    def _number(self, row: int, at: int) -> float:
        cell = self.rows[row][at].replace("−", "-")
        if cell.casefold() in _MISSING:
            return math.nan
        hint = "Write numbers with a decimal point and no thousands separators, and leave missing ones empty."
        if not _NUMBER.fullmatch(cell) or math.isinf(float(cell)):
            raise InputError(
                "E302", f"'{cell}' in the column '{self.header[at]}' is not a number", hint, self.span(row, at)
            )
        if self.separator == ";" and self._could_be_thousands(at) and "." in cell:
            message = f"'{cell}' in the column '{self.header[at]}' could be a decimal or thousands"
            raise InputError(
                "E302",
                message,
                "Save the file with commas between columns and no thousands separators.",
                self.span(row, at),
            )
        return float(cell)

    def _could_be_thousands(self, at: int) -> bool:
        return all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", row[at]) for row in self.rows if "." in row[at])

    def dates(self, at: int) -> list[datetime.date] | None:
        """None unless the column starts with a date written year-month-day."""
        if not _ISO_DATE.fullmatch(self.rows[0][at]):
            return None
        return [self._date(row, at) for row in range(len(self.rows))]

    def _date(self, row: int, at: int) -> datetime.date:
        found = _ISO_DATE.fullmatch(self.rows[row][at])
        try:
            return datetime.date.fromisoformat(found[1] if found else "")
        except ValueError:
            message = f"'{self.rows[row][at]}' in the column '{self.header[at]}' is not a date"
            raise InputError("E302", message, "Write year-month-day: 1978-01-22.", self.span(row, at)) from None


def read_table(source: Source) -> Table:
    if isinstance(source, str | os.PathLike):
        return _from_text(read_text(Path(source)), str(source))
    if not hasattr(source, "to_csv"):
        raise InputError("E300", f"data cannot be a {type(source).__name__}", "Give a file name or a pandas DataFrame.")
    return _from_text(source.to_csv(index=source.index.name is not None), "the data")


def _from_text(text: str, name: str) -> Table:
    first = next((line for line in text.split("\n") if line.strip()), "")
    separator = max(",;\t", key=re.sub(r'"[^"]*"', "", first).count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        found = [(reader.line_num, tuple(map(str.strip, cells))) for cells in reader if any(map(str.strip, cells))]
    except csv.Error as error:
        raise InputError("E300", f"{name}:{reader.line_num} is not CSV: {error}", "Save it again as CSV.") from None
    if len(found) < 2:
        raise InputError("E300", f"{name} has no rows of data", "It needs a header row, then a row for each time.")
    (_, header), *rows = found
    for line, cells in rows:
        if any(cells[len(header) :]):
            hint = (
                "The header must be the first row, and numbers must have a decimal point and no thousands separators."
            )
            span = Span(name, line, 1, len(separator.join(cells)), separator.join(cells))
            raise InputError("E300", f"this row has {len(cells)} cells, but the header has {len(header)}", hint, span)
    # Spreadsheets can save an empty column to the left of a table.
    cells_by_row = [header, *((*cells, *[""] * len(header))[: len(header)] for _, cells in rows)]
    used = [at for at in range(len(header)) if any(cells[at] for cells in cells_by_row)]
    header, *body = (tuple(cells[at] for at in used) for cells in cells_by_row)
    return Table(name, header, tuple(body), tuple(line for line, _ in rows), separator)
