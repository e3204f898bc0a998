"""The checkpoint of a sweep: its finished chunks, in a file that only grows, from which it resumes.

The records and the fingerprint in the file's name are a stored format. Whatever stops a sweep, whole records survive.
"""

import contextlib
import hashlib
import json
import os
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.evaluation.evaluate import Plan, evaluated
from endemia.evaluation.job import PATH, Evaluation, Job, Quantity
from endemia.evaluation.quantities import QUANTITIES, asked_of
from endemia.evaluation.steady_states import LongRunAnalysis
from endemia.evaluation.trajectories import TrajectoryAnalysis
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.structure.restarting import changes_after_start

_HEAD = struct.Struct("<QQQ")  # the first set, the number of sets, and the length of the errors' text
_FRAME = struct.Struct("<QI")  # a record's length and checksum
_SECONDS_BETWEEN_SYNCS = 10
_CHECKED = 5  # chunks that an earlier release left, which are done again to see that they still hold


class Journal:
    """That of the sweep which will be written to `target`."""

    def __init__(self, target: Path, plan: Plan) -> None:
        self.path, self._plan = target.with_name(f"{target.name}.{_fingerprint(plan)}.unfinished"), plan

    def _records(self) -> Iterator[tuple[bytes, int, int]]:
        """Each with the sets done and the file's length so far, up to the first that is damaged."""
        done, size = 0, self.path.stat().st_size
        with self.path.open("rb") as file:
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, checksum = _FRAME.unpack(frame)
                if not _HEAD.size <= length <= size or zlib.crc32(record := file.read(length)) != checksum:
                    return
                first, count, _ = _HEAD.unpack_from(record)
                if first == done:  # the same sweep, started twice at once, writes each chunk twice
                    yield record, (done := done + count), file.tell()

    def resume(self) -> tuple[int, list[Diagnostic]]:
        """The number of sets that are done. Those of an earlier release are kept only if they mean the same."""
        plan, job = self._plan, self._plan.job
        self.path.touch()
        done, length = max(((done, length) for _, done, length in self._records()), default=(0, 0))
        os.truncate(self.path, length)  # cut off a record that was left half written
        earlier = [(first, bool(chunk.errors)) for first, chunk in self.chunks(only_earlier=True)]
        if not earlier:
            return done, []
        checked = {earlier[at][0] for at in np.linspace(0, len(earlier) - 1, _CHECKED).astype(int).tolist()}
        checked.update([first for first, has_failed in earlier if has_failed][:1])
        chunks = ((first, chunk) for first, chunk in self.chunks(only_earlier=True) if first in checked)
        with contextlib.closing(chunks):
            holds = not _has_new_meaning(job) and all(_still_holds(plan, first, chunk) for first, chunk in chunks)
        if holds:
            said = "An earlier release began this sweep. "
            said += "Its sets are kept, since a sample of them gives the same numbers now."
            said += " They were not checked for bistability." * bool(asked_of(job, LongRunAnalysis))
            return done, [Diagnostic(Code.EARLIER_JOURNAL, said)]
        os.truncate(self.path, 0)
        said = "An earlier release began this sweep, but its outputs have since been corrected, "
        said += f"so its {done:,} sets were done again."
        return 0, [Diagnostic(Code.EARLIER_JOURNAL, said)]

    def extend(self, first: int, chunks: Iterable[Evaluation]) -> None:
        synced = time.monotonic()
        with self.path.open("ab") as file:
            for chunk in chunks:
                errors = json.dumps({"errors": chunk.errors, "doubts": chunk.doubts}).encode()
                parts = [_HEAD.pack(first, chunk.size, len(errors)), errors]
                record = b"".join(parts + [column.astype("<f8").tobytes() for column in chunk.values.values()])
                file.write(_FRAME.pack(len(record), zlib.crc32(record)) + record)
                file.flush()
                first += chunk.size
                if time.monotonic() > synced + _SECONDS_BETWEEN_SYNCS:
                    os.fsync(file.fileno())
                    synced = time.monotonic()

    def chunks(self, only_earlier: bool = False) -> Iterator[tuple[int, Evaluation]]:
        """Each with the position of its first set. Those of release 0.1.0 are the earlier, and have only errors."""
        job = self._plan.job
        for record, *_ in self._records():
            first, count, length = _HEAD.unpack_from(record)
            notes = json.loads(record[_HEAD.size : _HEAD.size + length])
            if only_earlier and "doubts" in notes:
                return
            errors = notes["errors"] if "doubts" in notes else notes
            doubts = {Code(code): sets for code, sets in notes.get("doubts", {}).items()}
            numbers, values = np.frombuffer(record[_HEAD.size + length :], "<f8"), {}
            for quantity in job.quantities:
                shape = count, *job.shape_of(quantity)
                part, numbers = np.split(numbers, [np.prod(shape)])
                values[quantity.label] = part.reshape(shape)
            yield first, Evaluation(values, {int(at): cause for at, cause in errors.items()}, doubts)


def _fingerprint(plan: Plan) -> str:
    """Of all that the numbers depend on, so that only the very same sweep resumes.

    The text is spelt out here, and not left to each class's repr, so that renaming one loses nobody's work.
    """
    job, samples = plan.job, plan.samples
    model = to_text(job.model), job.model.values, [(part.times, part.values) for part in job.model.series]
    outputs = _tuple_of(list(map(_spelt, job.quantities)))
    asked = f"({samples.names!r}, {samples.shape!r}, {outputs}, {job.rtol!r}, {plan.chunk_size})"
    digest = hashlib.sha256(f"({version('endemia')!r}, {model!r}, {_tables(job.model)}, {asked})".encode())
    for numbers in (*samples.columns, *(() if job.times is None else [job.times])):
        digest.update(numbers.tobytes())
    return digest.hexdigest()[:16]


def _spelt(quantity: Quantity) -> str:
    is_summary = QUANTITIES[quantity.name].analysis is not TrajectoryAnalysis
    kind, names = ("summary", (quantity.name, *quantity.of)) if is_summary else (quantity.name, quantity.of)
    return f"Output(label={quantity.label!r}, kind={kind!r}, names={names!r})"


def _tables(model: Model) -> str:
    """A model's text only names its life table, and its contact matrices by continuous age."""
    if (ages := model.continuum) is None:
        return "None"
    life = (table := ages.deaths and ages.deaths.table) and (
        f"Tabulated(notes={table.notes!r}, warnings={table.warnings!r}, ages={table.ages!r}, rates={table.rates!r}, "
        f"end={table.end!r}, name={table.name!r}, published={table.published!r})"
    )
    contacts = [
        f"ContactTable(file={one.file!r}, edges={one.edges!r}, matrix={one.matrix!r}, warnings={one.warnings!r})"
        for one in ages.contacts
    ]
    return f"({life}, {_tuple_of(contacts)})"


def _tuple_of(texts: list[str]) -> str:
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def _has_new_meaning(job: Job) -> bool:
    """Release 0.1.0 left events out of the long run, and took the count before a window for part of it."""
    if asked_of(job, LongRunAnalysis) and changes_after_start(job.model):
        return True
    counts = (one for one in asked_of(job, TrajectoryAnalysis) if one.of[0] in job.model.flow_names)
    kinds = {one.name for one in counts} - {PATH, "final"}
    if not kinds or job.times is None or len(job.times) == 1:
        return False
    return "min" in kinds or bool(job.times[0] > system_of(job.model.at_a_point).start_time)


def _still_holds(plan: Plan, first: int, chunk: Evaluation) -> bool:
    tolerance = max(100 * plan.job.rtol, 1e-6)
    now = evaluated(plan.job, plan.samples.rows(first, first + chunk.size))
    return now.errors.keys() == chunk.errors.keys() and all(
        np.allclose(values, now.values[label], tolerance, 1e-3 * tolerance * np.nan_to_num(np.abs(values)).max(), True)
        for label, values in chunk.values.items()
    )
