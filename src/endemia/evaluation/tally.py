"""What is said about a whole sweep, gathered a piece at a time."""

import contextlib
import math
from collections.abc import Iterable

import numpy as np

from endemia.analysis.long_run import doubt
from endemia.analysis.reproduction_number import proportions_warning, steady_form
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.evaluation.job import CASES, OF_OUTBREAK, OF_THRESHOLD, SUMMARIES, Evaluation, Job, sense_of
from endemia.evaluation.samples import Samples
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.prose import number
from endemia.structure.cautions import cautions_apart_from
from endemia.structure.forcing import long_run_warnings
from endemia.structure.interpretation import interpretation


class Tally:
    def __init__(self, job: Job) -> None:
        self._job = job
        self.sets = self.failed = 0
        self.ranges = {output.label: (math.nan, math.nan) for output in job.outputs}
        self._first_failure: tuple[int, str] | None = None
        self._doubts: dict[Code, tuple[int, int]] = {}  # the first set that has each, and how many do

    def add(self, piece: Evaluation) -> None:
        for label, values in piece.values.items():
            low, high = self.ranges[label]
            self.ranges[label] = (
                float(np.fmin.reduce(values, axis=None, initial=low)),
                float(np.fmax.reduce(values, axis=None, initial=high)),
            )
        if piece.errors and self._first_failure is None:
            self._first_failure = self.sets + min(piece.errors), piece.errors[min(piece.errors)]
        for code, sets in piece.doubts.items():
            first, count = self._doubts.get(code, (self.sets + sets[0], 0))
            self._doubts[code] = first, count + len(sets)
        self.failed += len(piece.errors)
        self.sets += len(next(iter(piece.values.values())))

    def warnings(self, model: Model, design: Samples) -> tuple[Diagnostic, ...]:
        job, plain = self._job, model.at_a_point
        found = [*design.notes, *cautions_apart_from(plain, job.names)]
        for name, values in zip(design.names, design.columns, strict=True):
            element = model.elements(name)[0]
            low, high = system_of(plain).bounds(element) if element in model.values else (0, math.inf)
            if (values < low).any() or (values > high).any():
                found.append(
                    Diagnostic(
                        Code.OUTSIDE_RANGE,
                        f"Some values of {name} are outside its range, {number(low)} to {number(high)}.",
                    )
                )
        if job.wants(SUMMARIES) or any(one.names[0].startswith(CASES) for one in job.outputs):
            found += interpretation(job.model).warnings
        if job.wants(("prevalence",)):
            found += interpretation(job.model).prevalence_warnings
        if job.wants(OF_THRESHOLD):
            with contextlib.suppress(EndemiaError):  # each set then says what is wrong
                found += _of_the_start(job.model)
                found += [proportions_warning(job.model)] if steady_form(job.model) is not job.model else []
        start, times = system_of(job.model.at_a_point).start_time, job.times
        if job.wants(OF_OUTBREAK) and times is not None and len(times) > 1 and times[0] > start:
            said = (
                f"Outbreak summaries are taken from the model's start, {number(start, 8)}. For the time from "
                f"{number(times[0], 8)} on, ask for cases, or for total() or max() of an output."
            )
            found.append(Diagnostic(Code.COUNTED_FROM_START, said))
        for code, (at, count) in self._doubts.items():
            said = doubt(code, sense_of(job) or "endemic")
            which = f"In {count:,} of {self.sets:,} sets, first at {_described(design, at)}"
            found.append(said.reworded(f"{which}: {said[0].lower()}{said[1:]}"))
        if self._first_failure:
            at, cause = self._first_failure
            where = _described(design, at)
            found.append(
                Diagnostic(
                    Code.SETS_FAILED,
                    f"{self.failed:,} of {self.sets:,} sets failed; the column 'error' says why, and what is "
                    f"missing is left empty. The first has {where}: {cause}.",
                )
            )
        return tuple(found)


def _described(design: Samples, at: int) -> str:
    given = zip(design.names, design.rows(at, at + 1)[0], strict=True)
    return ", ".join(f"{name} = {number(value)}" for name, value in given)


def _of_the_start(model: Model) -> Iterable[Diagnostic]:
    """What R0 leaves out."""
    if model.continuum is None:
        return long_run_warnings(model)
    from endemia.systems.continuum.cautions import start_cautions

    return start_cautions(model)
