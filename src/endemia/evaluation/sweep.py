"""`sweep`: a model over a design of parameter values, held in memory or streamed to a file."""

import contextlib
import glob
import html
import io
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.long_run import Sense, doubt
from endemia.diagnostics import Code, Diagnostic, warning_keys
from endemia.errors import EndemiaError, InputError, suggest
from endemia.evaluation.evaluate import Plan, job_of
from endemia.evaluation.formats import Layout, error_texts, put_csv, read_back, writer_for
from endemia.evaluation.job import Evaluation, Job
from endemia.evaluation.journal import Journal
from endemia.evaluation.quantities import asked_of
from endemia.evaluation.samples import Samples, samples_of
from endemia.evaluation.steady_states import LongRunAnalysis, ThresholdAnalysis, usual_sense
from endemia.evaluation.trajectories import CASES, RT, OutbreakAnalysis, TrajectoryAnalysis
from endemia.extras import Axes, pd, xr
from endemia.files import replacing
from endemia.io.tables.settings import Choices
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import COARSE_RTOL
from endemia.presentation import Topic
from endemia.progress import progress_bar
from endemia.prose import listed, number
from endemia.results import Array, Mask, Result, plain
from endemia.structure.cautions import cautions_apart_from
from endemia.structure.interpretation import interpretation
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import proportions_warning
from endemia.workers import Workers

Vary: TypeAlias = "Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str]"

_MOST_SAMPLED = 1_000_000  # numbers that are kept for a picture


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """`runs["I"]` is sets by times; a summary or a varied name has one value for each set. NaN is what is missing."""

    topic = Topic.EVALUATION

    model: Model
    design: Samples
    times: Array | None
    outputs: dict[str, Array]
    errors: dict[int, str]  # by the position of each set that failed
    ranges: dict[str, tuple[float, float]]
    warnings: tuple[Diagnostic, ...] = ()
    long_run: Sense | None = None  # what `prevalence` is of: the "endemic" state, or with seasons the one "reached"

    @cached_property
    def values(self) -> dict[str, Array]:
        """Of each varied name, in each set."""
        return dict(zip(self.design.names, self.design.rows(0, self.design.size).T, strict=True))

    @property
    def failed(self) -> Mask:
        """Over the sets. `errors` says why."""
        return np.isin(np.arange(self.design.size), list(self.errors))

    def __getitem__(self, name: str) -> Array:
        if name in self.outputs:
            return self.outputs[name]
        if (elements := self.model.elements(name)) and all(element in self.outputs for element in elements):
            parts = [self.outputs[element] for element in elements]
            return parts[0] if "[" in name and len(parts) == 1 else np.stack(parts, axis=1)
        known = self.values | ({} if self.times is None else {"t": self.times})
        if name not in known:
            names = [*self.outputs, *known]
            raise InputError("E201", f"the sweep has no '{name}'", suggest(name, names, f"It has {listed(names)}."))
        return known[name]

    @cached_property
    def layout(self) -> Layout:
        has_paths = any(values.ndim > 1 for values in self.outputs.values())
        return Layout(self.model, self.design, self.times if has_paths else None, tuple(self.outputs))

    def columns(self) -> dict[str, Array]:
        """A table with a row for each set or, if there are trajectories, for each set and time."""
        return self.layout.table(0, Evaluation(self.outputs, self.errors))

    def csv(self) -> str:
        """The text of the file that `out` would write."""
        put_csv(text := io.StringIO(), self.layout, [(0, Evaluation(self.outputs, self.errors))])
        return text.getvalue()

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return _record(self, len(self.errors), self.long_run, columns=plain(self.columns()))

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.columns()).set_index(self.layout.spare("set"))

    def to_xarray(self) -> "xr.Dataset":
        """A grid has a dimension for each name."""
        layout, shape = self.layout, self.design.shape
        every = self.outputs | {layout.spare("error"): error_texts(self.errors, self.design.size)}
        variables = {
            name: (layout.dimensions + ("t",) * (values.ndim - 1), values.reshape(shape + values.shape[1:]))
            for name, values in every.items()
        }
        return xr.Dataset(variables, layout.coordinates)

    def plot(self, ax: Axes | None = None, output: str | None = None) -> Axes:
        """One output: its trajectories, a map over a grid of two names, or a curve against one.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            output: The label of the output; by default the first.
        """
        from endemia.plots import sweeps

        label = output or next(iter(self.outputs))
        values, names, axes = self[label], self.layout.varied, self.design.axes
        first = self.values[self.design.names[0]]
        if values.ndim > 1:
            return sweeps.trajectories(ax, self["t"], values, label, first, names[0], self.model.time_unit)
        if len(axes) == 2 and min(self.design.shape) > 1:
            return sweeps.surface(ax, axes, names, values.reshape(self.design.shape), label)
        return sweeps.against(ax, first, names[0], values, label, is_curve=len(names) == 1)


@dataclass(frozen=True, repr=False, eq=False)
class SavedSweep(Result):
    """A sweep that went to a file. `resumed` sets had been done before it was called."""

    topic = Topic.EVALUATION

    path: Path
    layout: Layout
    ranges: dict[str, tuple[float, float]]
    failed: int
    resumed: int
    sample: Sweep  # enough of it to draw
    warnings: tuple[Diagnostic, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return _record(self, self.failed, self.sample.long_run, file=str(self.path), resumed=self.resumed)

    def to_pandas(self) -> "pd.DataFrame":
        """Reads the whole file."""
        return read_back(self.path, self.layout)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self, ax: Axes | None = None, output: str | None = None) -> Axes:
        """As `Sweep.plot`, for some of the sets.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            output: The label of the output; by default the first.
        """
        return self.sample.plot(ax, output)


def _record(whole: Sweep | SavedSweep, failed: int, long_run: Sense | None, **own: Any) -> dict[str, Any]:
    design = whole.layout.design
    record = {"sets": design.size, "varied": list(design.names), "failed": failed, "ranges": plain(whole.ranges)}
    return record | {"long_run": long_run, **own, **warning_keys(whole.warnings)}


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
    rtol: float = COARSE_RTOL,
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
    """Run a model at many sets of values: trajectories at `times` or, without them, summaries such as R0.

    Sets are integrated side by side, and their equilibria found together, wherever the model allows it.

    Args:
        model: The model. Whatever is not varied keeps its value, or follows what it depends on.
        vary: Parameters or initial conditions, each with a list of values; the lists are crossed, the first slowest.
            For the designs "lhs" and "sobol", each has a range: `(low, high)`, `(low, high, "log")`, or None for its
            declared bounds. Or a DataFrame, CSV or Excel file with a column for each name and a row for each set.
        times: The output times. Totals and means are over the window from the first to the last.
        outputs: Labels such as "r0", "peak", "prevalence(I)", "equilibrium(S)", "I" or "total(cases)". By default,
            every output of the model if there are times, and otherwise the summaries that suit it.
        rtol: The tolerance of each run, relative to each state.
        workers: The number of threads or processes; by default one for each core. No result depends on it.
        design: "grid", "lhs" for a Latin hypercube, or "sobol" for a Sobol sequence.
        samples: The number of sets of a sampled design; 1024 by default.
        seed: That of a sampled design.
        out: A .csv, .parquet or .nc file to stream the results to. An interrupted sweep then resumes when called again.
        executor: Any `concurrent.futures` executor, such as Dask's, in place of the threads.
        processes: Whether sets that cannot share the SIMD lanes may use all cores. A script then needs a `__main__`
            guard.
        sheet, decimal, encoding: The sheet, decimal mark and code page of a table of sets, where they are not to be
            guessed.

    Returns:
        Sweep, or with `out` SavedSweep: `runs[label]` has the sets along its first axis. A set that fails has NaN, and
        `runs.errors` says why.

    Example:
        >>> endemia.sweep(endemia.load("sir"), {"beta": [0.4, 0.6]}, outputs=["r0"])["r0"]
        array([2., 3.])
    """
    helpers = Workers(workers, executor)
    sets = samples_of(model, vary, design, samples, seed, Choices(sheet, decimal, encoding=encoding))
    plan = Plan(job_of(model, sets, outputs, times, rtol, infinity=math.nan), sets, helpers, processes)
    return in_memory(model, plan) if out is None else _saved(model, plan, Path(out))


def _sense(job: Job) -> Sense | None:
    """What its long-run summaries are of, if it has any."""
    return usual_sense(job.model) if asked_of(job, LongRunAnalysis) else None


def in_memory(model: Model, plan: Plan) -> Sweep:
    job, found, tally = plan.job, plan.evaluate(), _Tally(plan.job)
    tally.add(found)
    warnings = tally.warnings(model, plan.samples)
    return Sweep(model, plan.samples, job.times, found.values, found.errors, tally.ranges, warnings, _sense(job))


def _saved(model: Model, plan: Plan, path: Path) -> SavedSweep:
    """The file appears only when it is complete."""
    write, job, design = writer_for(path), plan.job, plan.samples
    has_paths = any(map(job.shape_of, job.quantities))
    layout = Layout(model, design, job.times if has_paths else None, tuple(one.label for one in job.quantities))
    # For a picture, all the sets are kept if they are few, and otherwise some at random.
    count = min(max(_MOST_SAMPLED // job.numbers_per_set, 2), design.size)
    chosen = np.sort(np.random.default_rng(0).choice(design.size, count, replace=False))
    journal, tally, kept = Journal(path, plan), _Tally(job), Evaluation.empty(job, count).values

    def chunks() -> Iterator[tuple[int, Evaluation]]:
        with progress_bar(design.size, "sets written") as bar:
            for first, chunk in journal.chunks():
                tally.add(chunk)
                among = slice(*np.searchsorted(chosen, [first, first + chunk.size]))
                for label, values in chunk.values.items():
                    kept[label][among] = values[chosen[among] - first]
                yield first, chunk
                bar(tally.sets)
        if tally.sets != design.size:
            raise InputError("E003", f"{journal.path} was changed during the sweep", "Run the same sweep again.")

    if path.is_dir():
        raise InputError("E003", f"cannot write {path}: it is a folder", "Give the name of a file.")
    try:
        resumed, doubts = journal.resume()
        journal.extend(resumed, plan.chunks(resumed))
        target = Path(os.path.realpath(path))
        for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
            stale.unlink()  # of a sweep that was killed while it wrote
        with replacing(path) as scratch:
            write(scratch, layout, chunks())
        journal.path.unlink()
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise  # not from the disk
        hint = "Check that the folder exists, has room, and that no program has the file open. Finished sets are kept."
        raise InputError("E003", f"cannot write {path}: {os.strerror(error.errno)}", hint) from None
    said = "holds part of a different sweep. Run that again to finish it, or delete the file."
    unfinished = sorted(path.parent.glob(f"{glob.escape(path.name)}.*.unfinished"))
    others = [Diagnostic(Code.OTHER_JOURNAL, f"{other} {said}") for other in unfinished]
    warnings = (*tally.warnings(model, design), *doubts, *others)
    drawn = design if count == design.size else Samples(design.names, table=design.at(chosen))
    sample = Sweep(model, drawn, job.times, kept, {}, tally.ranges, long_run=_sense(job))
    return SavedSweep(path, layout, tally.ranges, tally.failed, resumed, sample, warnings)


class _Tally:
    """The ranges and the warnings of a whole sweep, gathered a chunk at a time."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.sets = self.failed = 0
        self.ranges = {quantity.label: (math.nan, math.nan) for quantity in job.quantities}
        self._first_failure: tuple[int, str] | None = None
        self._doubts: dict[Code, tuple[int, int]] = {}  # the first set that has each, and how many do

    def add(self, chunk: Evaluation) -> None:
        for label, values in chunk.values.items():
            low, high = self.ranges[label]
            low, high = np.fmin.reduce(values, None, initial=low), np.fmax.reduce(values, None, initial=high)
            self.ranges[label] = float(low), float(high)
        if chunk.errors and self._first_failure is None:
            self._first_failure = self.sets + min(chunk.errors), chunk.errors[min(chunk.errors)]
        for code, sets in chunk.doubts.items():
            first, count = self._doubts.get(code, (self.sets + sets[0], 0))
            self._doubts[code] = first, count + len(sets)
        self.failed += len(chunk.errors)
        self.sets += chunk.size

    def warnings(self, model: Model, design: Samples) -> tuple[Diagnostic, ...]:
        job, local, paths = self._job, model.at_a_point, asked_of(self._job, TrajectoryAnalysis)
        found = [*design.notes, *cautions_apart_from(local, job.names)]
        for name, values in zip(design.names, design.columns, strict=True):
            element = model.elements(name)[0]
            low, high = system_of(local).bounds(element) if element in model.values else (0, math.inf)
            if (values < low).any() or (values > high).any():
                said = f"Some values of {name} are outside its range, {number(low)} to {number(high)}."
                found.append(Diagnostic(Code.OUTSIDE_RANGE, said))
        if len(paths) < len(job.quantities) or any(one.of[0].startswith((CASES, RT)) for one in paths):
            found += interpretation(job.model).warnings
        if any(quantity.name == "prevalence" for quantity in job.quantities):
            found += interpretation(job.model).prevalence_warnings
        if asked_of(job, ThresholdAnalysis):
            with contextlib.suppress(EndemiaError):  # each set then says what is wrong
                found += dynamical_system(job.model).start_cautions
                found += [proportions_warning(job.model)] if dynamical_system(job.model).proportions else []
        start, times = system_of(job.model.at_a_point).start_time, job.times
        if asked_of(job, OutbreakAnalysis) and times is not None and len(times) > 1 and times[0] > start:
            said = (
                f"Outbreak summaries are taken from the model's start, {number(start, 8)}. For the time from "
                f"{number(times[0], 8)} on, ask for cases, or for total() or max() of an output."
            )
            found.append(Diagnostic(Code.COUNTED_FROM_START, said))
        for code, (at, count) in self._doubts.items():
            said = doubt(code, _sense(job) or "endemic")
            which = f"In {count:,} of {self.sets:,} sets, first at {_described(design, at)}"
            found.append(said.reworded(f"{which}: {said[0].lower()}{said[1:]}"))
        if self._first_failure:
            at, cause = self._first_failure
            said = (
                f"{self.failed:,} of {self.sets:,} sets failed; the column 'error' says why, and what is missing is "
                f"left empty. The first has {_described(design, at)}: {cause}."
            )
            found.append(Diagnostic(Code.SETS_FAILED, said))
        return tuple(found)


def _described(design: Samples, at: int) -> str:
    given = zip(design.names, design.rows(at, at + 1)[0], strict=True)
    return ", ".join(f"{name} = {number(value)}" for name, value in given)
