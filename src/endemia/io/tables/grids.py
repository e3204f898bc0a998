"""The cells of a text file, a workbook or a pandas frame, before anything is made of them."""

import csv
import datetime
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from endemia.errors import InputError
from endemia.files import decoded
from endemia.io.tables.hints import Flag, Hint
from endemia.io.tables.spaces import are_spaced, spaced_rows
from endemia.io.tables.workbooks import ErrorValue, read_sheets
from endemia.prose import listed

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
    sheet: str | None = None
    is_hidden: bool = False
    notes: tuple[str, ...] = ()


def tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def grids(
    source: Source, sheet: str | None, encoding: str | None = None, expected: Iterable[str] = ()
) -> Iterator[Grid]:
    """One for each sheet that it might be. Words that are `expected` help to tell a code page."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _WORKBOOKS:
        yield from _sheets(Path(source), sheet)
    elif sheet is not None:
        raise InputError("E300", "only a workbook has sheets", Hint("Leave out ", Flag("sheet"), "."))
    elif isinstance(source, str | os.PathLike):
        text, guess = decoded(Path(source), encoding, expected)
        yield replace(_from_text(text, str(source)), notes=(_guessed(text, guess),) if guess else ())
    elif hasattr(source, "itertuples"):
        has_times = source.index.name is not None or source.index.dtype.kind not in "iu"
        frame = source.reset_index(allow_duplicates=True) if has_times else source
        yield _grid("the data", enumerate([frame.columns, *frame.itertuples(index=False)], 1), None)
    else:
        raise InputError("E300", f"data cannot be a {type(source).__name__}", "Give a file name or a pandas DataFrame.")


def only_sheet(found: Sequence[Grid]) -> Grid:
    """Of those that could hold the data. A hidden one is read only if no other could."""
    shown = [grid for grid in found if not grid.is_hidden] or found
    if len(shown) > 1:
        titles = [repr(grid.sheet) for grid in shown]
        names = listed(titles) if len(titles) <= 6 else f"{', '.join(titles[:5])} ... {titles[-1]}"
        hint = Hint("Choose one, as in: ", Flag("sheet", shown[0].sheet))
        raise InputError("E300", f"the data could be on any of the sheets {names}", hint)
    if shown[0].is_hidden:
        return replace(shown[0], notes=(f"The sheet '{shown[0].sheet}' is hidden.",))
    if passed := [repr(grid.sheet) for grid in found if grid.is_hidden]:
        return replace(
            shown[0], notes=(f"Passed over, as hidden: the sheet{'s' * (len(passed) > 1)} {listed(passed)}.",)
        )
    return shown[0]


def _guessed(text: str, code_page: str) -> str:
    words = dict.fromkeys(word for word in re.findall(r'[^\s,;|"]+', text) if not word.isascii())
    return (
        f"The file is not in UTF-8, and is taken to be in {code_page}, where it has "
        f"{listed(repr(word[:30]) for word in list(words)[:3])}. If that is garbled, name another with --encoding."
    )


def _cell(value: Any) -> str:
    if isinstance(value, ErrorValue):
        return value
    if hasattr(value, "start_time"):  # a pandas Period
        return f"{value.start_time.date()}/{value.end_time.date()}"
    if isinstance(value, datetime.date) and value == value:
        return value.isoformat()
    if isinstance(value, int | float) or getattr(value, "dtype", None) is not None:
        return Typed(str(value).removesuffix(".0"))
    return tidied(str(value))


def _grid(name: str, numbered: Any, separator: str | None) -> Grid:
    rows = [(line, cells) for line, row in numbered if any(cells := tuple(map(_cell, row)))]
    return Grid(name, tuple(cells for _, cells in rows), tuple(line for line, _ in rows), separator)


def _sheets(path: Path, sheet: str | None) -> Iterator[Grid]:
    for name, rows, is_hidden in read_sheets(path, sheet):
        yield replace(_grid(f"{path}[{name}]", enumerate(rows, 1), None), sheet=name, is_hidden=is_hidden)


def _from_text(text: str, name: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\s*$', text.split("\n", 1)[0])
    text = re.sub(r"\A\"?sep=.*|^```.*$", "", text, flags=re.M)
    separator = declared[1] if declared and declared[1] != " " else _separator(text)
    if separator == " ":
        return _grid(name, spaced_rows(text, name), separator)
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
    lines = re.sub(r'"[^"]*"', '""', text[:200_000]).split("\n")

    def agreement(mark: str) -> int:
        return max(Counter(line.count(mark) for line in lines if mark in line).values(), default=0)

    best = max("\t;|,", key=lambda mark: (agreement(mark), mark != ",")) if any(map(agreement, "\t;|")) else ","
    return " " if are_spaced(lines[:5000], best, agreement(best)) else best
