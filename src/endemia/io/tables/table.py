"""A table's columns as numbers. What could be misread is refused."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import Flag, Hint, InputError, Span, suggest
from endemia.io.tables.cells import MARKS, ErrorValue, Mark, folded, is_missing, number_in, scale_in
from endemia.io.tables.settings import Choices
from endemia.prose import listed, number
from endemia.results import Array

_SENTINELS = (-99, -999, -9999)


@dataclass(frozen=True)
class Table:
    name: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]  # where each row is in the file
    separator: str | None
    choices: Choices
    every_row: tuple[tuple[str, ...], ...]  # before any were chosen: they all show how the file is written
    notes: list[str] = field(default_factory=list)  # what was decided in reading it
    warnings: list[Diagnostic] = field(default_factory=list)
    units: tuple[str, ...] = ()  # from a row under the header
    titles: tuple[str, ...] = ()  # the cells above it

    def column(self, at: int) -> list[str]:
        return [cells[at] for cells in self.rows]

    def with_rows(self, rows: Iterable[int]) -> "Table":
        """It shares the notes and warnings of this one."""
        kept = list(rows)
        return replace(self, rows=tuple(self.rows[row] for row in kept), lines=tuple(self.lines[row] for row in kept))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def decimal_comma_note(self, at: int) -> str:
        return f"In '{self.header[at]}', a comma is the decimal mark."

    def warn(self, code: Code, message: str, remedy: str = "") -> None:
        if (warning := Diagnostic(code, message, remedy)) not in self.warnings:
            self.warnings.append(warning)

    def heading(self, at: int) -> str:
        """A column's name, with its unit if a row of units gives one."""
        name = self.header[at]
        return f"{name} ({self.units[at].strip('()[]')})" if any(self.units[at : at + 1]) else name

    def scale(self, at: int) -> float:
        """What one of a column's numbers stands for, by its heading: 0.01 in percentages, 1000 in thousands."""
        return scale_in(self.heading(at))

    def position(self, column: str, span: Span | None = None) -> int:
        for fold in (str, folded):
            found = [at for at, name in enumerate(self.header) if fold(name) == fold(column)]
            if len(found) == 1:
                return found[0]
            if found:
                message = f"{self.name} has {len(found)} columns called '{column}'"
                raise InputError("E301", message, "Rename all but one.")
        hint = suggest(column, self.header, f"Its columns are {listed(map(repr, self.header))}.")
        raise InputError("E301", f"{self.name} has no column '{column}'", hint, span)

    def span(self, row: int, at: int) -> Span:
        cells, separator = self.rows[row], (self.separator or ",").replace("\t", " ")
        column = sum(len(cell) + 1 for cell in cells[:at]) + 1
        return Span(self.name, self.lines[row], column, len(cells[at]), separator.join(cells).replace("\n", " "))

    def refusal(self, row: int, at: int, fault: str, hint: str, code: str = "E302") -> InputError:
        message = f"'{self.rows[row][at]}' in the column '{self.header[at]}' {fault}"
        return InputError(code, message, hint, self.span(row, at))

    def refuse(self, faults: Array, at: int, fault: str, hint: str, code: str = "E302") -> None:
        """An error for the first row that is at fault, if any is."""
        for row in np.flatnonzero(faults)[:1]:
            raise self.refusal(row, at, fault, hint, code)

    @cached_property
    def _marks_in_file(self) -> set[Mark]:
        return set(_sure_marks(cell for row in self.every_row for cell in row))

    def _mark(self, at: int) -> Mark:
        """By the user's choice, the column, the rest of the file, and last the separator."""
        if self.choices.decimal:
            return "," if self.choices.decimal == "," else "."
        if shown := _sure_marks(row[at] for row in self.every_row):
            return max(MARKS, key=shown.count)
        values = (set(_readings(cell).values()) for cell in self.column(at))
        doubtful = next((row for row, found in enumerate(values) if len(found) > 1), None)
        if doubtful is None or len(self._marks_in_file) == 1:
            return "," if doubtful is not None and "," in self._marks_in_file else "."
        has_comma = any("," in cells[at] for cells in self.rows)
        if self._marks_in_file or self.separator == ";" or (self.separator != "," and has_comma):
            hint = Hint("Say which is the decimal mark: ", Flag("decimal", "."), " or ", Flag("decimal", ","))
            raise self.refusal(doubtful, at, "could be a decimal or thousands", hint)
        return "."

    def numbers(self, at: int) -> Array:
        """NaN where a value is missing. They are as written, with a warning if a row of units says otherwise."""
        if any(scale_in(unit) != 1 for unit in self.units[at : at + 1]):
            self.warn_of_scale(at)
        return self.as_written(at)

    def warn_of_scale(self, at: int) -> None:
        message = f"'{self.heading(at)}' in {Path(self.name).name} is used as written"
        self.warn(Code.SCALED_COLUMN, f"{message}: 1 is not taken as {number(self.scale(at))}.")

    def warn_of_errors(self, at: int) -> None:
        failed = [pair for pair in zip(self.column(at), self.lines, strict=True) if isinstance(pair[0], ErrorValue)]
        if failed:
            shown = listed(f"{cell} in row {line}" for cell, line in failed[:5]) + ", and more" * (len(failed) > 5)
            message = f"In '{self.header[at]}', formulas with no value are taken as missing: {shown}."
            self.warn(Code.ERROR_CELLS, f"{message} Mend them in a spreadsheet, and save it again.")

    def as_written(self, at: int) -> Array:
        """The numbers, for a reader that attends to their scale itself."""
        self.warn_of_errors(at)
        mark, name, cells, values = self._mark(at), self.header[at], self.column(at), []
        for row, cell in enumerate(cells):
            if (value := math.nan if is_missing(cell) else number_in(cell, mark)) is None:
                hint = "Write only the number, with one decimal mark all through, and leave a missing one empty."
                raise self.refusal(row, at, "is not a number", hint)
            values.append(value)
        if any("," in cell for cell in cells):
            self.note(self.decimal_comma_note(at) if mark == "," else f"In '{name}', a comma sets thousands apart.")
        elif mark == "," and any("." in cell and not is_missing(cell) for cell in cells):
            self.note(f"In '{name}', a point sets thousands apart.")
        found = np.array(values)
        if (is_sentinel := np.isin(found, _SENTINELS)).any() and not (found[~is_sentinel] < 0).any():
            self.note(f"In '{name}', {number(found[is_sentinel][0])} is taken to mean missing.")
            found[is_sentinel] = math.nan
        if marks := list(filter(is_missing, cells)):
            shown = listed(repr(str(mark)) if mark else "empty" for mark in dict.fromkeys(marks))
            count = f"{len(marks):,} of {len(found):,}"
            self.note(f"In '{name}', {count} values are missing ({shown}), and are not taken as zero.")
        return found


def _readings(cell: str) -> dict[Mark, float]:
    """Its value by each decimal mark that makes it a number. There are none if it has no point or comma."""
    marks = MARKS if "." in cell or "," in cell else ()
    return {mark: value for mark in marks if (value := number_in(cell, mark)) is not None}


def _sure_marks(cells: Iterable[str]) -> list[Mark]:
    """That of each cell which is a number with only one of the two."""
    return [mark for found in map(_readings, cells) if len(found) == 1 for mark in found]
