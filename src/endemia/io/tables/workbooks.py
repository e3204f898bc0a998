"""The cells of a workbook's sheets."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from endemia import limits
from endemia.errors import InputError, suggest
from endemia.io.tables.cells import ErrorValue
from endemia.prose import listed

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>')
_MAY_HAVE_FAILED = re.compile(rb""" t=["']e["']|<(?:\w+:)?v ?(?:/>|></)|</(?:\w+:)?f></""")


class Sheet(NamedTuple):
    name: str
    rows: list[list[Any]]
    is_hidden: bool


def read_sheets(path: Path, sheet: str | None) -> list[Sheet]:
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
        return [Sheet(name, rows, name in hidden) for name, rows in cells.items()]
    except (
        OSError,
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ElementTree.ParseError,
    ) as error:
        hint = "Check the name, and that it opens in a spreadsheet without a password."
        raise InputError("E001", f"cannot read {path}: {error}", hint) from None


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
        if (part := parts.get(sheet.get("id"))) not in archive.namelist():
            continue
        if not _MAY_HAVE_FAILED.search(xml := archive.read(part)):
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
            widest = max(letters, key=lambda column: (len(column), column))
            if last * _column(widest.decode()) > limits.SHEET_CELLS:
                reach = f"{widest.decode()}{last}"
                raise InputError("E105", f"a sheet of {path} reaches {reach}: over {limits.SHEET_CELLS:,} cells", hint)
