"""A model at many sets of values."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from endemia.errors import InputError
from endemia.evaluation.evaluate import evaluated, evaluator
from endemia.evaluation.job import Evaluation, Job, job_of, sense_of
from endemia.evaluation.result import SavedSweep, Sweep
from endemia.evaluation.samples import Samples, samples_of
from endemia.evaluation.tally import Tally
from endemia.io.tables.settings import Choices
from endemia.model.definition import Model
from endemia.progress import Bar
from endemia.structure.dynamics import dynamics_of
from endemia.workers import Workers

if TYPE_CHECKING:
    import pandas as pd

Vary: TypeAlias = "Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str]"

RTOL = 1e-8
_MOST_IN_MEMORY = 250_000_000  # numbers
_MOST_IN_A_PIECE = 500_000
_STATES_IN_A_PIECE = 1024, 16_384  # over all its sets: enough to outweigh Python, and few enough to let Ctrl-C in
_PIECES = 32  # where the sets allow it, so that workers finish together


@dataclass(frozen=True)
class Plan:
    """A job cut into pieces. The cuts never depend on the workers, so neither does any result."""

    job: Job
    design: Samples
    workers: Workers
    may_spawn: bool = False

    @property
    def sets_in_a_piece(self) -> int:
        job, share = self.job, -(-self.design.size // _PIECES)
        numbers = 1 if job.times is None else len(job.times) * (len(job.model.states) + len(job.outputs))
        if not evaluator(job).is_quick:
            return max(min(share, 16, _MOST_IN_A_PIECE // numbers), 1)
        dynamics = dynamics_of(job.model)
        if any(output.kind == "summary" for output in job.outputs):
            numbers += len(dynamics.states) * len(dynamics.rates)  # the slopes of the flows
        least, most = (count // len(dynamics.states) for count in _STATES_IN_A_PIECE)
        wanted = min(max(share, least), most, _MOST_IN_A_PIECE // numbers)
        return wanted // 8 * 8 or max(wanted, 1)  # whole sets of lanes

    def pieces(self, done: int = 0) -> Iterator[Evaluation]:
        """In order, from the set `done` on."""
        design, step = self.design, self.sets_in_a_piece
        firsts, task = range(done, design.size, step), partial(evaluated, self.job)
        rows = (design.rows(first, first + step) for first in firsts)
        if self.workers.executor or (len(firsts) > 1 and evaluator(self.job).is_quick):
            found = self.workers.each(task, rows)
        else:  # threads would only queue for the interpreter
            found = self.workers.each_in_processes(task, rows, len(firsts)) if self.may_spawn else map(task, rows)
        with Bar(design.size, "sets", done) as bar:
            for at, piece in enumerate(found):
                yield piece
                bar(min(firsts[at] + step, design.size))


@overload
def sweep(
    model: Model, vary: Vary, times: ArrayLike | None = None, *ordered: Any, out: None = None, **named: Any
) -> Sweep: ...


@overload
def sweep(
    model: Model, vary: Vary, times: ArrayLike | None = None, *ordered: Any, out: str | os.PathLike[str], **named: Any
) -> SavedSweep: ...


def sweep(  # type: ignore[misc]
    model: Model,
    vary: Vary,
    times: ArrayLike | None = None,
    outputs: Sequence[str] | None = None,
    rtol: float = RTOL,
    workers: int | None = None,
    *,
    design: str = "grid",
    samples: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    processes: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Sweep | SavedSweep:
    """Trajectories at `times`, or without them summaries such as R0, for each set of values.

    `vary` maps names to values, which are crossed with the first slowest; or, for the designs "lhs" and "sobol", to
    ranges; or it is a table of sets. With `out`, results stream to that file, and an interrupted sweep resumes.
    `sheet`, `decimal` and `encoding` are a table's sheet, decimal mark and code page.

    `processes` lets sets that cannot share the lanes use all cores; a script then needs `if __name__ == "__main__"`.
    """
    choices = Choices(sheet, decimal, encoding=encoding)
    helpers, sets = Workers(workers, executor), samples_of(model, vary, design, samples, seed, choices)
    plan = Plan(job_of(model, sets, times, outputs, rtol), sets, helpers, processes)
    if out is None:
        return gathered(model, plan)
    from endemia.evaluation.saving import saved

    return saved(model, plan, Path(out))


def gathered(model: Model, plan: Plan) -> Sweep:
    job, size = plan.job, plan.design.size
    if (count := size * sum(math.prod(job.shape_of(output)) for output in job.outputs)) > _MOST_IN_MEMORY:
        hint = "Stream them to a file with out=, or ask for fewer outputs or times."
        raise InputError("E033", f"the sweep would hold {count:,} numbers in memory", hint)
    values = {output.label: np.empty((size, *job.shape_of(output))) for output in job.outputs}
    errors, tally = dict[int, str](), Tally(job)
    for piece in plan.pieces():
        for label, part in piece.values.items():
            values[label][tally.sets : tally.sets + len(part)] = part
        errors |= {tally.sets + at: cause for at, cause in piece.errors.items()}
        tally.add(piece)
    return Sweep(
        model, plan.design, job.times, values, errors, tally.ranges, tally.warnings(model, plan.design), sense_of(job)
    )
