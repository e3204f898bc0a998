"""The rows of a text file (CSV, or columns set apart by spaces), a workbook or a pandas frame, as they stand."""

import csv
import datetime
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

from endemia import limits
from endemia.errors import Flag, Hint, InputError, Span, suggest
from endemia.extras import pd
from endemia.io.encodings import decoded
from endemia.io.tables.cells import ErrorValue, Typed, tidied
from endemia.prose import listed, some_of

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# Cells between wide gaps, which may hold single spaces; or between any gaps. Either may be quoted.
_CELLS = (re.compile(r'"[^"]*"|\S+(?: (?!")\S+)*'), re.compile(r'"[^"]*"|\S+'))
_NUMERIC = re.compile(r"\W{0,2}\d\S*")
_RULE = re.compile(r"\s*([-=_]{3,}\s*)+")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>')
_MAY_HAVE_FAILED = re.compile(rb""" t=["']e["']|<(?:\w+:)?v ?(?:/>|></)|</(?:\w+:)?f></""")
_UNREADABLE = OSError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ElementTree.ParseError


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

    def span(self, row: int) -> Span:
        text = (self.separator or ",").join(self.rows[row])
        return Span(self.name, self.lines[row], 1, len(text), text)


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
        names = some_of(str(grid.sheet) for grid in shown)
        hint = Hint("Choose one, as in: ", Flag("sheet", shown[0].sheet))
        raise InputError("E300", f"the data could be on any of the sheets {names}", hint)
    if shown[0].is_hidden:
        return replace(shown[0], notes=(f"The sheet '{shown[0].sheet}' is hidden.",))
    if passed := [repr(grid.sheet) for grid in found if grid.is_hidden]:
        note = f"Passed over, as hidden: the sheet{'s' * (len(passed) > 1)} {listed(passed)}."
        return replace(shown[0], notes=(note,))
    return shown[0]


def _guessed(text: str, code_page: str) -> str:
    words = dict.fromkeys(word for word in re.findall(r'[^\s,;|"]+', text) if not word.isascii())
    shown = listed(repr(word[:30]) for word in list(words)[:3])
    note = f"The file is not in UTF-8, and is taken to be in {code_page}, where it has {shown}."
    return f"{note} If that is garbled, name another with --encoding."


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


def _from_text(text: str, name: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\s*$', text.split("\n", 1)[0])
    text = re.sub(r"\A\"?sep=.*|^```.*$", "", text, flags=re.M)
    separator = declared[1] if declared and declared[1] != " " else _separator(text)
    if separator == " ":
        return _grid(name, _spaced_rows(text, name), separator)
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
        whole_rows = (parts for parts in inner if 1 < len(parts) == width)
        if any(re.fullmatch(r"[-\d.,/ ]*\d", part) for parts in whole_rows for part in parts):
            message = f"{name}:{first} has a quote that takes in the rows after it"
            raise InputError("E300", message, 'Close the quote, or remove the stray ".')
        first = last + 1


def _separator(text: str) -> str:
    """The one that cuts the most lines into equally many cells. A comma may also be in numbers, so it loses ties."""
    lines = re.sub(r'"[^"]*"', '""', text[:200_000]).split("\n")

    def agreement(mark: str) -> int:
        return max(Counter(line.count(mark) for line in lines if mark in line).values(), default=0)

    best = max("\t;|,", key=lambda mark: (agreement(mark), mark != ",")) if any(map(agreement, "\t;|")) else ","
    return " " if _are_spaced(lines[:5000], best, agreement(best)) else best


def _layout(lines: list[str]) -> tuple[int, int, re.Pattern[str]]:
    """How many lines have the commonest number of cells, that number, and how they are cut."""
    found = []
    for cells in _CELLS:
        counts = Counter(count for line in lines if (count := len(cells.findall(line))) > 1)
        width, agreeing = counts.most_common(1)[0] if counts else (0, 0)
        found.append((agreeing, width, cells))
    return max(found, key=lambda one: one[0])


def _are_spaced(lines: list[str], separator: str, agreeing: int) -> bool:
    """Whether spaces do better than a separator which cuts that many lines into equally many cells."""
    count, width, cells = _layout(lines)
    if count < 2 or count <= agreeing:
        return False
    if agreeing < 2 or 2 * agreeing <= count:
        regular = [line for line in lines if len(cells.findall(line)) == width]
        return 2 * sum(any(map(_NUMERIC.fullmatch, cells.findall(line))) for line in regular) >= count
    # The commas may all be within numbers.
    return separator == "," and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines)


def _spaced_rows(text: str, name: str) -> list[tuple[int, list[str]]]:
    """As the Human Mortality Database and R write them, with line numbers. A title or a footnote is one cell."""
    lines = ["" if _RULE.fullmatch(line) else re.sub(r"^#\s*", "", line) for line in text.split("\n")]
    _, width, usual = _layout(lines[:5000])
    rows = [_cut(line, width, (usual, *_CELLS)) for line in lines]
    first = next(at for at, cells in enumerate(rows) if cells)
    above = max((at for at in range(first) if lines[at].strip()), default=None)
    # R leaves the corner out of a header. But a number such as 1 000 also makes a row one cell longer.
    is_counted = all(cells[0].isdecimal() for cells in rows if cells)
    if above is not None and width > 2 and (lines[above][0] in ' \t"' or not is_counted):
        names = _cut(lines[above], width - 1, _CELLS)
        rows[above] = names and ["", *names]
    for at, line in enumerate(lines):
        words = line.split()
        is_data = 2 * sum(bool(_NUMERIC.fullmatch(word)) for word in words) > len(words) - 2 * (len(words) > 4)
        if rows[at] is None and is_data and (at > first or (at == above and at > 0 and _NUMERIC.fullmatch(words[0]))):
            raise uneven(Span(name, at + 1, 1, len(line), line), width)
    return [(at + 1, [cell.strip('"') for cell in cells or [lines[at]]]) for at, cells in enumerate(rows)]


def _cut(line: str, count: int, ways: Iterable[re.Pattern[str]]) -> list[str] | None:
    return next((cells for way in ways if len(cells := way.findall(line)) == count), None)


def uneven(span: Span, width: int) -> InputError:
    message = f"spaces set the columns apart, and this line does not have {width} cells as the others do"
    hint = "Write NA for a missing value, and put quotes round a cell with a space in it. Or save the table as CSV."
    return InputError("E300", message, hint, span)


def _sheets(path: Path, sheet: str | None) -> list[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _require_modest(path)
        with CalamineWorkbook.from_path(path) as book:
            names = [name for name in book.sheet_names if sheet is None or name.casefold() == sheet.strip().casefold()]
            if not names:
                hint = suggest(str(sheet), book.sheet_names, f"Its sheets are {listed(map(repr, book.sheet_names))}.")
                raise InputError("E300", f"{path} has no sheet '{sheet}'", hint)
            hidden = {one.name for one in book.sheets_metadata if one.visible != SheetVisibleEnum.Visible}
            cells = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
        for name, row, column, text in _error_cells(path):
            if (rows := cells.get(name)) is not None and (row + 1) * (column + 1) <= limits.SHEET_CELLS:
                rows += [[] for _ in range(row + 1 - len(rows))]
                rows[row] += [""] * (column + 1 - len(rows[row]))
                rows[row][column] = ErrorValue(text)
    except (CalamineError, *_UNREADABLE) as error:
        hint = "Check the name, and that it opens in a spreadsheet without a password."
        raise InputError("E001", f"cannot read {path}: {error}", hint) from None
    found = {name: _grid(f"{path}[{name}]", enumerate(rows, 1), None) for name, rows in cells.items()}
    return [replace(grid, sheet=name, is_hidden=name in hidden) for name, grid in found.items()]


def _error_cells(path: Path) -> Iterator[tuple[str, int, int, str]]:
    """The sheet, row, column and text of each. Calamine's Python binding gives them as empty cells."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                yield from _open_document_errors(archive.read("content.xml"))
            elif {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
                yield from _excel_errors(archive)


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """Without their namespaces."""
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _excel_errors(archive: zipfile.ZipFile) -> Iterator[tuple[str, int, int, str]]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/").removeprefix("xl/") for link in links}
    for sheet in map(_attributes, ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")):
        part = parts.get(sheet.get("id"))
        if part not in archive.namelist() or not _MAY_HAVE_FAILED.search(xml := archive.read(part)):
            continue
        for cell in ElementTree.fromstring(xml).iterfind(".//{*}c"):
            value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
            has_failed = cell.get("t") == "e" or (formula is not None and not value and cell.get("t", "n") == "n")
            if has_failed and (place := re.fullmatch(r"([A-Z]+)([1-9]\d*)", cell.get("r", ""))):
                yield sheet.get("name", ""), int(place[2]) - 1, _column(place[1]) - 1, value or f"={formula}"


def _open_document_errors(xml: bytes) -> Iterator[tuple[str, int, int, str]]:
    if b'value-type="error"' not in xml:
        return
    for sheet in ElementTree.fromstring(xml).iterfind(".//{*}table"):
        row = 0
        for cells in sheet.iterfind(".//{*}table-row"):
            column = 0
            for cell in cells:
                if any(key.endswith("}value-type") and value == "error" for key, value in cell.items()):
                    yield _attributes(sheet).get("name", ""), row, column, "".join(cell.itertext())
                column += _repeats(cell, "columns")
            row += _repeats(cells, "rows")


def _repeats(element: ElementTree.Element, what: str) -> int:
    count = _attributes(element).get(f"number-{what}-repeated", "")
    return int(count) if count.isdecimal() else 1


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**at for at, letter in enumerate(reversed(letters)))


def _require_modest(path: Path) -> None:
    """The reader holds every cell up to the last filled one, so one stray value far away would fill the memory."""
    hint = "Copy the rows and columns that are needed to a new file."
    if path.stat().st_size > limits.TABLE_BYTES:
        raise InputError("E105", f"{path} is larger than the limit of {limits.TABLE_BYTES // 10**6} MB", hint)
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError("E105", f"{path} unpacks to more than {limits.WORKBOOK_BYTES // 10**6} MB", hint)
        for name in (name for name in archive.namelist() if re.search(r"worksheets/[^/]*\.xml$", name)):
            letters, last = {b"A"}, 1
            for found in _FILLED_CELL.finditer(archive.read(name)):
                letters.add(found[1])
                last = max(last, int(found[2]))
            widest = max(map(bytes.decode, letters), key=_column)
            if last * _column(widest) > limits.SHEET_CELLS:
                reach = f"{widest}{last}"
                raise InputError("E105", f"a sheet of {path} reaches {reach}: over {limits.SHEET_CELLS:,} cells", hint)
