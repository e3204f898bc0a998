"""A sweep streamed to a file, which appears only when it is complete."""

import contextlib
import glob
import hashlib
import math
import os
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.evaluation.evaluate import evaluated
from endemia.evaluation.formats import Layout, writer_for
from endemia.evaluation.job import OF_LONG_RUN, Evaluation, Job, sense_of
from endemia.evaluation.journal import Journal
from endemia.evaluation.result import SavedSweep, Sweep
from endemia.evaluation.samples import Samples
from endemia.evaluation.tally import Tally
from endemia.files import replacing
from endemia.language.writer import to_text
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.progress import Bar
from endemia.results import Array
from endemia.structure.restarting import changes_after_start

if TYPE_CHECKING:
    from endemia.evaluation.sweep import Plan

_MOST_SAMPLED = 1_000_000  # numbers that are kept for a picture
_CHECKED = 5  # pieces that an earlier release left, which are done again to see that they still hold


def _fingerprint(plan: "Plan") -> str:
    """Of all that the numbers depend on, so that only the very same sweep resumes."""
    job, design = plan.job, plan.design
    model = to_text(job.model), job.model.values, [(part.times, part.values) for part in job.model.series]
    # The text only names a life table or a contact matrix by continuous age.
    tables = (ages := job.model.continuum) and (ages.deaths and ages.deaths.table, ages.contacts)
    asked = design.names, design.shape, job.outputs, job.rtol, plan.sets_in_a_piece
    digest = hashlib.sha256(repr((version("endemia"), model, tables, asked)).encode())
    for numbers in (*design.columns, *(() if job.times is None else [job.times])):
        digest.update(numbers.tobytes())
    return digest.hexdigest()[:16]


def _resumed(journal: Journal, plan: "Plan") -> tuple[int, list[Diagnostic]]:
    """The number of sets that are done. Those of an earlier release are kept only if they mean the same."""
    done, job = journal.recover(), plan.job
    earlier = [(first, bool(piece.errors)) for first, piece in journal.pieces(only_earlier=True)]
    if not earlier:
        return done, []
    checked = {earlier[at][0] for at in np.linspace(0, len(earlier) - 1, _CHECKED).astype(int).tolist()}
    checked.update([first for first, has_failed in earlier if has_failed][:1])
    pieces = ((first, piece) for first, piece in journal.pieces(only_earlier=True) if first in checked)
    with contextlib.closing(pieces):
        holds = not _has_new_meaning(job) and all(_still_holds(plan, first, piece) for first, piece in pieces)
    if holds:
        said = (
            "An earlier release began this sweep. Its sets are kept, since a sample of them gives the same numbers now."
        )
        said += " They were not checked for bistability." * job.wants(OF_LONG_RUN)
        return done, [Diagnostic(Code.EARLIER_JOURNAL, said)]
    os.truncate(journal.path, 0)
    said = (
        f"An earlier release began this sweep, but its outputs have since been corrected, so its {done:,} sets "
        "were done again."
    )
    return 0, [Diagnostic(Code.EARLIER_JOURNAL, said)]


def _has_new_meaning(job: Job) -> bool:
    """Release 0.1.0 left events out of the long run, and took the count before a window for part of it."""
    if job.wants(OF_LONG_RUN) and changes_after_start(job.model):
        return True
    kinds = {output.kind for output in job.outputs if output.names[0] in job.model.flow_names} - {
        "path",
        "final",
        "summary",
    }
    if not kinds or job.times is None or len(job.times) == 1:
        return False
    return "min" in kinds or bool(job.times[0] > system_of(job.model.at_a_point).start_time)


def _still_holds(plan: "Plan", first: int, piece: Evaluation) -> bool:
    count, tolerance = len(next(iter(piece.values.values()))), max(100 * plan.job.rtol, 1e-6)
    now = evaluated(plan.job, plan.design.rows(first, first + count))
    return now.errors.keys() == piece.errors.keys() and all(
        np.allclose(values, now.values[label], tolerance, 1e-3 * tolerance * np.nan_to_num(np.abs(values)).max(), True)
        for label, values in piece.values.items()
    )


def saved(model: Model, plan: "Plan", path: Path) -> SavedSweep:
    write, job, design = writer_for(path), plan.job, plan.design
    layout = Layout(model, design, job.times if job.has_paths else None, tuple(part.label for part in job.outputs))
    journal = Journal(path.with_name(f"{path.name}.{_fingerprint(plan)}.unfinished"), job)
    tally, sample = Tally(job), _Sample(plan)

    def pieces() -> Iterator[tuple[int, Evaluation]]:
        with Bar(design.size, "sets written") as bar:
            for first, piece in journal.pieces():
                tally.add(piece)
                sample.add(first, piece)
                yield first, piece
                bar(tally.sets)
        if tally.sets != design.size:
            raise InputError("E003", f"{journal.path} was changed during the sweep", "Run the same sweep again.")

    if path.is_dir():
        raise InputError("E003", f"cannot write {path}: it is a folder", "Give the name of a file.")
    try:
        resumed, doubts = _resumed(journal, plan)
        journal.extend(resumed, plan.pieces(resumed))
        target = Path(os.path.realpath(path))
        for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
            stale.unlink()  # of a sweep that was killed while it wrote
        with replacing(path) as scratch:
            write(scratch, layout, pieces())
        journal.path.unlink()
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise  # not from the disk
        hint = "Check that the folder exists, has room, and that no program has the file open. Finished sets are kept."
        raise InputError("E003", f"cannot write {path}: {os.strerror(error.errno)}", hint) from None
    others = [
        Diagnostic(
            Code.OTHER_JOURNAL,
            f"{other} holds part of a different sweep. Run that again to finish it, or delete the file.",
        )
        for other in sorted(path.parent.glob(f"{glob.escape(path.name)}.*.unfinished"))
    ]
    warnings = (*tally.warnings(model, design), *doubts, *others)
    return SavedSweep(path, layout, tally.ranges, tally.failed, resumed, sample.sweep(model, tally), warnings)


class _Sample:
    """All the sets if they are few, and otherwise some at random."""

    def __init__(self, plan: "Plan") -> None:
        self._job, self._design, size = plan.job, plan.design, plan.design.size
        numbers = sum(math.prod(self._job.shape_of(output)) for output in self._job.outputs)
        count = min(max(_MOST_SAMPLED // numbers, 2), size)
        self._chosen = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
        self._rows: list[Array] = []
        self._values: dict[str, list[Array]] = {output.label: [] for output in self._job.outputs}

    def add(self, first: int, piece: Evaluation) -> None:
        stop = first + len(next(iter(piece.values.values())))
        within = self._chosen[slice(*np.searchsorted(self._chosen, [first, stop]))] - first
        self._rows.append(self._design.rows(first, stop)[within])
        for label, values in piece.values.items():
            self._values[label].append(values[within])

    def sweep(self, model: Model, tally: Tally) -> Sweep:
        design = self._design
        if len(self._chosen) < design.size:
            design = Samples(design.names, table=np.concatenate(self._rows))
        values = {label: np.concatenate(parts) for label, parts in self._values.items()}
        return Sweep(model, design, self._job.times, values, {}, tally.ranges, long_run=sense_of(self._job))
