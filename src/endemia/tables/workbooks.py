"""The cells of a workbook's sheets."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from endemia import limits
from endemia.errors import InputError, suggest
from endemia.prose import listed

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>')


def sheet_cells(path: Path, sheet: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _require_modest(path)
        with CalamineWorkbook.from_path(path) as book:
            names = [name for name in book.sheet_names if sheet is None or name.casefold() == sheet.strip().casefold()]
            if not names:
                hint = suggest(str(sheet), book.sheet_names, f"Its sheets are {listed(map(repr, book.sheet_names))}.")
                raise InputError("E300", f"{path} has no sheet '{sheet}'", hint)
            return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (OSError, CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        hint = "Check the name, and that it opens in a spreadsheet without a password."
        raise InputError("E001", f"cannot read {path}: {error}", hint) from None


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
            if last * sum((letter - 64) * 26**at for at, letter in enumerate(widest[::-1])) > limits.SHEET_CELLS:
                reach = f"{widest.decode()}{last}"
                raise InputError("E105", f"a sheet of {path} reaches {reach}: over {limits.SHEET_CELLS:,} cells", hint)
