"""The finished pieces of a sweep, in a file that only grows. Whatever stops the sweep, whole records survive."""

import json
import os
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from endemia.diagnostics import Code
from endemia.evaluation.job import Evaluation, Job

_HEAD = struct.Struct("<QQQ")  # the first set, the number of sets, and the length of the errors' text
_FRAME = struct.Struct("<QI")  # a record's length and checksum
_SECONDS_BETWEEN_SYNCS = 10


class Journal:
    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._job = path, job

    def _records(self) -> Iterator[tuple[bytes, int, int]]:
        """Each with the sets done and the file's length so far, up to the first that is damaged."""
        done, size = 0, self.path.stat().st_size
        with self.path.open("rb") as file:
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, checksum = _FRAME.unpack(frame)
                if not _HEAD.size <= length <= size or zlib.crc32(record := file.read(length)) != checksum:
                    return
                first, count, _ = _HEAD.unpack_from(record)
                if first == done:  # the same sweep, started twice at once, writes each piece twice
                    yield record, (done := done + count), file.tell()

    def recover(self) -> int:
        """Cut off a record that was left half written. Returns the number of sets that are done."""
        done = length = 0
        self.path.touch()
        for _, done, length in self._records():  # noqa: B007
            pass
        os.truncate(self.path, length)
        return done

    def extend(self, first: int, pieces: Iterable[Evaluation]) -> None:
        synced = time.monotonic()
        with self.path.open("ab") as file:
            for piece in pieces:
                errors = json.dumps({"errors": piece.errors, "doubts": piece.doubts}).encode()
                columns = list(piece.values.values())
                parts = [_HEAD.pack(first, len(columns[0]), len(errors)), errors]
                record = b"".join(parts + [column.astype("<f8").tobytes() for column in columns])
                file.write(_FRAME.pack(len(record), zlib.crc32(record)) + record)
                file.flush()
                first += len(columns[0])
                if time.monotonic() > synced + _SECONDS_BETWEEN_SYNCS:
                    os.fsync(file.fileno())
                    synced = time.monotonic()

    def pieces(self, only_earlier: bool = False) -> Iterator[tuple[int, Evaluation]]:
        """Each with the position of its first set. Those of release 0.1.0 are the earlier, and have only errors."""
        for record, *_ in self._records():
            first, count, length = _HEAD.unpack_from(record)
            notes = json.loads(record[_HEAD.size : _HEAD.size + length])
            if only_earlier and "doubts" in notes:
                return
            errors = notes["errors"] if "doubts" in notes else notes
            doubts = {Code(code): sets for code, sets in notes.get("doubts", {}).items()}
            numbers, values = np.frombuffer(record[_HEAD.size + length :], "<f8"), {}
            for output in self._job.outputs:
                shape = count, *self._job.shape_of(output)
                part, numbers = np.split(numbers, [np.prod(shape)])
                values[output.label] = part.reshape(shape)
            yield first, Evaluation(values, {int(at): cause for at, cause in errors.items()}, doubts)
