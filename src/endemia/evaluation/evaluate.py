"""`evaluate`: named quantities of one model at many sets of values, in batches where the model allows it."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.long_run import LongRun
from endemia.errors import EndemiaError, InputError
from endemia.evaluation.job import Analysis, Evaluation, Job, Quantity, cause_of
from endemia.evaluation.quantities import QUANTITIES, Labels, asked_of, quantities_named
from endemia.evaluation.samples import OWN_VALUES, Samples, settable
from endemia.evaluation.steady_states import LongRunAnalysis, ThresholdAnalysis, equilibrium_at_start
from endemia.evaluation.trajectories import OutbreakAnalysis, Runs, TrajectoryAnalysis
from endemia.ir import graph
from endemia.ir.expression import calls_in
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.numerics.tolerances import COARSE_RTOL, check_rtol
from endemia.progress import Progress, progress_bar
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.systems.integration.program import program_of
from endemia.systems.integration.runs import fits_on_lanes
from endemia.systems.integration.times import output_times
from endemia.systems.kinds import dynamical_system
from endemia.workers import Workers

# A set that fails in several gives the reason of the first.
_ANALYSES: tuple[type[Analysis[Any]], ...] = TrajectoryAnalysis, OutbreakAnalysis, ThresholdAnalysis, LongRunAnalysis
_MOST_IN_MEMORY, _MOST_IN_A_BATCH, _MOST_IN_A_CHUNK = 250_000_000, 4_000_000, 500_000  # numbers
_STATES_IN_A_CHUNK = 1024, 16_384  # over all its sets: enough to outweigh Python, and few enough to let Ctrl-C in
_CHUNKS = 32  # where the sets allow it, so that workers finish together

_preparing = threading.Lock()


def evaluate(
    model: Model,
    samples: Samples,
    quantities: Labels,
    times: ArrayLike | None = None,
    *,
    rtol: float = COARSE_RTOL,
    workers: Workers | None = None,
    since: float = -math.inf,
    long_run: Callable[[Model], LongRun] | None = None,
    is_detailed: bool = False,
) -> Evaluation:
    """Each quantity at each set of values. A set that fails has NaN, and its reason is in the result's `errors`.

    `quantities` are labels, such as "r0", "prevalence(I)" or "total(cases)": see `QUANTITIES`. Trajectories are given
    at `times`. The last three arguments are as in `Job`.
    """
    job = job_of(model, samples, quantities, times, rtol)
    job = replace(job, since=since, long_run=long_run, is_detailed=is_detailed)
    return Plan(job, samples, workers or Workers()).evaluate()


def local_evaluator(
    model: Model, names: Sequence[str], quantities: Labels, times: ArrayLike | None = None, rtol: float = COARSE_RTOL
) -> "Evaluator":
    """`evaluate`, prepared once for many calls with rows of values of `names` that lie close to the model's own.

    This suits the intervals of a fit. The long run is then that of `equilibria`, with the values at the start.
    """
    job = job_of(model, OWN_VALUES, quantities, times, rtol)
    columns = {name: at for at, name in enumerate(names)}
    return Evaluator(replace(job, columns=columns, long_run=equilibrium_at_start, is_local=True))


def job_of(
    model: Model, samples: Samples, quantities: Labels, times: ArrayLike | None, rtol: float, infinity: float = math.inf
) -> Job:
    """It refuses what no set could give."""
    check_rtol(rtol)
    wanted = None if times is None else output_times(model, times)
    columns, model = settable(model, samples.names) if samples.names else {}, _at_typical_values(model, samples)
    return Job(model, columns, quantities_named(model, quantities, wanted is not None), wanted, rtol, infinity=infinity)


def _at_typical_values(model: Model, samples: Samples) -> Model:
    """Between the values, since a round one such as 0 or 1 can hide a flow or a season."""
    usable = [np.unique(column[np.isfinite(column)]) for column in samples.columns]
    between = [np.quantile(values, 0.5317) if len(values) else np.nan for values in usable]
    # The shape of a sojourn time must be whole.
    is_whole = [values.size and values.max() > 1 and not (values % 1).any() for values in usable]
    rounded = np.where(is_whole, np.ceil(between), between).tolist()
    others = (samples.rows(at, at + 1)[0] for at in np.linspace(samples.size - 1, 0, 16).astype(int).tolist())
    for row in itertools.chain([between, rounded], others):
        with contextlib.suppress(InputError):
            return model.with_values(**dict(zip(samples.names, map(float, row), strict=True)))
    return model


class Evaluator:
    """A job, ready for rows of the samples. Threads may share it."""

    def __init__(self, job: Job) -> None:
        self.job, model = job, job.model
        shares_structure = not job.is_detailed and dynamical_system(model).has_kernels
        shares_structure = shares_structure and (job.is_local or _keeps_its_structure(job))
        # It shows a value that spoils another, as 0 does 1 / a, with no need to build the set's model.
        self._runs = Runs(job) if shares_structure and not job.is_local else None
        self._analyses: dict[Analysis[Any], bool] = {}  # whether each takes batches
        for kind in _ANALYSES:
            if asked := asked_of(job, kind):
                analysis = kind(job, asked, partial(self._read, asked))
                can_batch = shares_structure and all(QUANTITIES[one.name].can_batch(model, one) for one in asked)
                self._analyses[analysis] = can_batch and analysis.can_batch()

    @property
    def is_batched(self) -> bool:
        """Whether a set needs a model of its own only if it fails a check. Otherwise each takes far longer."""
        return all(self._analyses.values())

    @cached_property
    def memory_per_set(self) -> int:
        """The numbers that are held while it is worked on."""
        job = self.job
        numbers = 1 if job.times is None else len(job.times) * (len(job.model.states) + len(job.quantities))
        if self.is_batched and len(asked_of(job, TrajectoryAnalysis)) < len(job.quantities):
            numbers += len(dynamics_of(job.model).states) * len(dynamics_of(job.model).rates)  # a Jacobian
        return numbers

    def __call__(self, rows: Array) -> Evaluation:
        job, rows = self.job, rows[:, list(self.job.columns.values())]
        whole = Evaluation.empty(job, len(rows))
        is_usable = np.asarray(np.isfinite(rows if self._runs is None else self._runs.settings(rows)).all(axis=1))
        is_left = {analysis: is_usable.copy() for analysis in self._analyses}
        usable, step = np.flatnonzero(is_usable), max(_MOST_IN_A_BATCH // self.memory_per_set, 1)
        for analysis in (analysis for analysis, takes_batches in self._analyses.items() if takes_batches):
            for some in (usable[first : first + step] for first in range(0, len(usable), step)):
                done, found = analysis.batched(rows[some])
                whole.put(some[done], found)
                is_left[analysis][some[done]] = False
        with Progress(is_quiet=not job.is_local) as progress:  # other jobs have a bar
            for at in np.flatnonzero(np.any([~is_usable, *is_left.values()], axis=0)).tolist():
                progress(f"{at:,} of {len(rows):,} sets of values")
                self._singly(whole, at, rows[at], [analysis for analysis, sets in is_left.items() if sets[at]])
                if not is_usable[at]:
                    whole.errors.setdefault(at, cause_of(None))
        errors, doubts = dict(sorted(whole.errors.items())), {k: sorted(v) for k, v in sorted(whole.doubts.items())}
        return Evaluation(whole.values, errors, doubts, whole.runs, whole.long_runs)

    def _singly(self, whole: Evaluation, at: int, row: Array, analyses: Sequence[Analysis[Any]]) -> None:
        changes = dict(zip(self.job.names, row.tolist(), strict=True))
        with self._recording(whole, at):
            model = self.job.model.with_values(**changes)
            for analysis in analyses:
                with self._recording(whole, at):
                    whole.put(np.array([at]), analysis.single(model, changes))

    @contextlib.contextmanager
    def _recording(self, whole: Evaluation, at: int) -> Iterator[None]:
        try:
            yield
        except EndemiaError as error:
            if self.job.is_detailed:
                raise
            whole.errors.setdefault(at, cause_of(error))

    def _read(self, quantities: Sequence[Quantity], found: object) -> dict[str, Array]:
        values = {one.label: QUANTITIES[one.name].read(found, one) for one in quantities}
        for label in (one.label for one in quantities if QUANTITIES[one.name].is_unbounded):
            values[label] = np.where(values[label] == math.inf, self.job.infinity, values[label])
        return values


def _keeps_its_structure(job: Job) -> bool:
    """Events and delays have limits to check for each set, and the start and an Erlang shape are built in."""
    model, dynamics = job.model, dynamics_of(job.model)
    setup = dynamics.system.setup(job.names)
    fixed = [setup["t"], *(lower(flow.shape, setup, model) for flow in model.flows if flow.shape is not None)]
    fixed += [lower(call.args[1], setup, model) for call in calls_in(model.formulas, "delay")]
    is_moved = any(part.op == "parameter" for part in graph.in_order(fixed))
    return fits_on_lanes(dynamics, program_of(dynamics)) and not is_moved


@lru_cache(maxsize=4)
def _prepared(job: Job) -> Evaluator:
    return Evaluator(job)


def evaluator(job: Job) -> Evaluator:
    with _preparing:
        return _prepared(job)


def evaluated(job: Job, rows: Array) -> Evaluation:
    """What a worker is sent. It compiles the model for its own processor, once."""
    return evaluator(job)(rows)


@dataclass(frozen=True)
class Plan:
    """A job with its samples cut into chunks. The cuts never depend on the workers, so neither does any result."""

    job: Job
    samples: Samples
    workers: Workers = field(default_factory=Workers)
    may_spawn: bool = False

    @property
    def chunk_size(self) -> int:
        prepared, share = evaluator(self.job), -(-self.samples.size // _CHUNKS)
        room = _MOST_IN_A_CHUNK // prepared.memory_per_set
        if not prepared.is_batched:
            return max(min(share, 16, room), 1)
        least, most = (count // len(dynamics_of(self.job.model).states) for count in _STATES_IN_A_CHUNK)
        wanted = min(max(share, least), most, room)
        return wanted // 8 * 8 or max(wanted, 1)  # whole sets of lanes

    def chunks(self, done: int = 0) -> Iterator[Evaluation]:
        """In order, from the set `done` on."""
        samples, step = self.samples, self.chunk_size
        firsts, task = range(done, samples.size, step), partial(evaluated, self.job)
        rows = (samples.rows(first, first + step) for first in firsts)
        if self.workers.executor or (len(firsts) > 1 and evaluator(self.job).is_batched):
            found = self.workers.each(task, rows)
        else:  # threads would only queue for the interpreter
            found = self.workers.each_in_processes(task, rows, len(firsts)) if self.may_spawn else map(task, rows)
        with progress_bar(samples.size, "sets", done) as bar:
            for at, chunk in enumerate(found):
                yield chunk
                if samples.size > 1:
                    bar(min(firsts[at] + step, samples.size))

    def evaluate(self) -> Evaluation:
        """All of it, in memory."""
        if (count := self.samples.size * self.job.numbers_per_set) > _MOST_IN_MEMORY:
            hint = "Stream them to a file with out=, or ask for fewer outputs or times."
            raise InputError("E033", f"the sweep would hold {count:,} numbers in memory", hint)
        whole, first = Evaluation.empty(self.job, self.samples.size), 0
        for chunk in self.chunks():
            whole.put(np.arange(first, first := first + chunk.size), chunk)
        return whole
