"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from endemia import limits
from endemia.errors import InputError

UNFINISHED: set[Path] = set()  # scratch files, for whoever has to end the process at once
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise InputError("E001", f"cannot read {path}: {error.strerror}", "Check the name and the folder.") from None
    if len(raw) > limits.TABLE_BYTES:
        message = f"{path} is larger than the limit of {limits.TABLE_BYTES // 10**6} MB"
        raise InputError("E105", message, "Keep only the rows and columns that are needed.")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("E002", f"{path} is not a text file", "Save it as plain text (for a table, as CSV) in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1::2].count(0) > len(raw) / 4:
        return "utf-16-le"
    if raw[::2].count(0) > len(raw) / 4:
        return "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(raw)
    return "utf-8-sig"


def _code_page(raw: bytes) -> str:
    import charset_normalizer

    # A few or scattered accents are too little for detection to go on, and Western Windows is then by far the
    # likeliest source, unless there are bytes that it does not have.
    high, in_words = (sum(map(len, re.findall(pattern, raw))) for pattern in (rb"[\x80-\xff]+", rb"[\x80-\xff]{3,}"))
    if (high < len(raw) / 20 or in_words < high / 2) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    guess = charset_normalizer.from_bytes(raw).best()
    return guess.encoding if guess else "cp1252"


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden name to write under first. Whatever is left there is removed."""
    UNFINISHED.add(scratch := path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)
        UNFINISHED.discard(scratch)


def write_atomically(path: Path, content: str | bytes) -> None:
    try:
        with scratch_beside(path) as scratch:
            with scratch.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
    except OSError as error:
        hint = "Check that the folder exists and that no other program has the file open."
        raise InputError("E003", f"cannot write {path}: {error.strerror}", hint) from None
