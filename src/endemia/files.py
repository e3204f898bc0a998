"""Atomic writes: a file is written whole or not at all."""

import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from endemia.errors import InputError

UNFINISHED: set[Path] = set()  # scratch files, for whoever has to end the process at once


def write_atomically(path: Path, content: str | bytes) -> None:
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        hint = "Check that the folder exists and has room, and that no other program has the file open."
        raise InputError("E003", f"cannot write {path}: {error.strerror}", hint) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """An empty, hidden file to write first. It then becomes what `path` leads to, with that file's permissions."""
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    is_device = old is not None and not (stat.S_ISREG(old.st_mode) or stat.S_ISDIR(old.st_mode))
    target = path if is_device else Path(os.path.realpath(path))
    folder = Path(tempfile.gettempdir()) if is_device else target.parent
    UNFINISHED.add(scratch := folder / f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        scratch.touch(0o600 if old else 0o666, exist_ok=False)
        yield scratch
        if old and (is_device or (old.st_nlink > 1 and stat.S_ISREG(old.st_mode))):
            # Renaming would leave the device, or the file's other names, behind.
            with scratch.open("rb") as source, target.open("wb") as file:
                shutil.copyfileobj(source, file)
            return
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            _take_over(scratch, old)
        scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()
        UNFINISHED.discard(scratch)


def _take_over(file: Path, old: os.stat_result) -> None:
    """As far as the system allows: only an administrator can give a file away, and some disks keep no permissions."""
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(file, owner, group)
        with suppress(OSError):
            file.chmod(stat.S_IMODE(old.st_mode))
