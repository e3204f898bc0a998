"""Ensembles of stochastic runs, each with a random stream of its own, and what they show together."""

import math
import secrets
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia import presentation
from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import ComputationError, InputError, clash, suggest
from endemia.extras import Axes, Figure, pd, xr
from endemia.model.definition import Model
from endemia.model.strata_summary import totals
from endemia.progress import Progress, progress_bar
from endemia.results import Array, Result, fields_of, plain
from endemia.stochastic import records as r
from endemia.stochastic.branching_process import major_outbreak_probability
from endemia.stochastic.reactions import Reactions, stoichiometry
from endemia.structure.cautions import cautions
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.systems.integration.failures import TOO_MANY_EVENTS, bad_flow
from endemia.systems.integration.program import program_of
from endemia.systems.integration.runs import integrate
from endemia.systems.integration.times import output_times
from endemia.systems.trajectory import date_column, output_names, require_output
from endemia.workers import Workers, cores, require_whole

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MAX_DRAWN = 8
RUNS = 100
_METHODS = ("auto", "exact", "leap")
_MAX_EXACT = 2e6  # events in a run, beyond which "auto" leaps
_MAX_EVENTS = 5e9
_MAX_VALUES = 100_000_000
_STEPS_PER_CALL = 1_000_000
_PIECES, _MAX_IN_A_PIECE = 128, 500_000  # for an executor; numbers


@dataclass(frozen=True)
class FadeOut:
    """Of the runs in which nobody is infected at the last output. Times are when the last case ended."""

    probability: float
    interval: tuple[float, float]
    mean_time: float | None
    median_time: float | None


@dataclass(frozen=True)
class MajorOutbreak:
    """A run counts as major if it has more than `threshold` new infections by the last output."""

    probability: float
    interval: tuple[float, float]
    threshold: float
    undecided: int  # runs below the threshold that are still going
    branching_process: float | None
    reason: str  # why there is no branching-process figure


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Result):
    """`runs["I"]` is runs by times, in the model's own units. With strata, it is runs by strata by times."""

    topic = presentation.Topic.STOCHASTIC

    model: Model
    times: Array
    individuals: Array  # runs, by the solver's states, named flows and new infections, by times
    fade_out_times: Array  # NaN where somebody is infected at the end
    start: Array
    people: float  # in one of the model's units
    method: str
    seed: int
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def runs(self) -> int:
        return len(self.individuals)

    @property
    def names(self) -> tuple[str, ...]:
        return output_names(self.model)

    def __getitem__(self, name: str) -> Array:
        model, dynamics = self.model, dynamics_of(self.model)
        if name == "t":
            return self.times
        if model.stratification and (elements := model.elements(name)) != [name]:
            shape = [len(whole.group.labels) for whole in model.stratification.names.ranges(name, None)]
            return np.stack([self[element] for element in elements], axis=1).reshape(self.runs, *shape, -1)
        require_output(model, name)
        units = self.people * stoichiometry(model).volumes
        if name in model.flow_names:
            flow = next(flow for flow in (*model.flows, *model.moves) if flow.name == name)
            unit = units[model.state_names.index(flow.source or str(flow.target))]
            return np.asarray(self.individuals[:, len(dynamics.states) + model.flow_names.index(name)] / unit)
        if name in model.state_names:
            at = model.state_names.index(name)
            return np.asarray(self.individuals[:, dynamics.stages[at]].sum(axis=1) / units[at])
        sizes = np.where(dynamics.holds_people, units @ dynamics.fold, 1)
        stages = self.individuals[:, : len(dynamics.states)] / sizes[:, None]
        return dynamics.along(name, self.times, stages.swapaxes(0, 1))

    def quantiles(self, name: str, levels: Sequence[float] = LEVELS) -> Array:
        """Across the runs at each time: levels by times.

        Args:
            name: A state, a named flow or a `let`.
            levels: Each from 0 to 1. The default gives the median and the 50% and 95% bands.
        """
        with np.errstate(invalid="ignore"):
            return np.asarray(np.quantile(self[name], levels, axis=0))

    @cached_property
    def fade_out(self) -> FadeOut | None:
        """None for a model without infection."""
        if not infection(self.model).infected.any():
            return None
        times = self.fade_out_times[~np.isnan(self.fade_out_times)]
        mean, median = (float(average(times)) if len(times) else None for average in (np.mean, np.median))
        return FadeOut(len(times) / self.runs, _wilson_interval(len(times), self.runs), mean, median)

    @cached_property
    def major_outbreak(self) -> MajorOutbreak | None:
        """None unless somebody is infected at the start."""
        structure, start = infection(self.model), self.start[: len(self.model.states)]
        if not start[structure.infected].any():
            return None
        # Between the sizes of minor and of major outbreaks, which near R0 = 1 meet at N^(2/3) (Martin-Lof 1998).
        at_risk = start[structure.susceptible].sum() or max(self.people, start.sum())
        threshold = float(start[structure.infected].sum() ** (1 / 3) * at_risk ** (2 / 3))
        is_major = self.individuals[:, -1].sum(axis=1) > threshold
        count, undecided = int(is_major.sum()), int((~is_major & np.isnan(self.fade_out_times)).sum())
        theory = major_outbreak_probability(self.model, start)
        return MajorOutbreak(count / self.runs, _wilson_interval(count, self.runs), threshold, undecided, *theory)

    @property
    def findings(self) -> list[str]:
        """The conclusions, in plain words."""
        return presentation.findings(self)

    def columns(self) -> dict[str, Array]:
        """In long form. Runs count from 1."""
        index = {"run": np.repeat(np.arange(1, self.runs + 1), len(self.times)), "t": np.tile(self.times, self.runs)}
        if "run" in self.names:
            hint = "Give the model's own 'run' another name."
            raise InputError("E202", "'run' is the number of a stochastic run", hint)
        dates = {name: np.tile(column, self.runs) for name, column in date_column(self.model, self.times).items()}
        return index | {name: self[name].ravel() for name in self.names} | dates

    def to_dict(self) -> dict[str, Any]:
        """The quantiles of every output, and the probabilities, as JSON holds them."""
        bands = {name: self.quantiles(name) for name in self.names}
        summary = fields_of(self, "runs seed method fade_out major_outbreak times")
        return summary | {"quantile_levels": list(LEVELS), "quantiles": plain(bands), **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.columns()).set_index(["run", "t"])

    def to_xarray(self) -> "xr.Dataset":
        """Every output, over the dimensions `run` and `t`."""
        places = {"run": np.arange(1, self.runs + 1), "t": self.times}
        return xr.Dataset({name: (("run", "t"), self[name]) for name in self.names}, places)

    def _drawn(self) -> dict[str, Array]:
        """Each state, or if they are many its sum over groups."""
        series = {name: self[name] for name in self.model.state_names}
        return totals(series) if len(series) > _MAX_DRAWN else series

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.time_series import fans

        series = {name: np.quantile(runs, LEVELS, axis=0) for name, runs in self._drawn().items()}
        return fans(ax, self.times, series, self.model.time_unit)

    def figure(self) -> Figure:
        """A panel for each state, with its bands and the first few runs."""
        from endemia.plots.time_series import fan_figure

        series = {name: (np.quantile(runs, LEVELS, axis=0), runs[:4]) for name, runs in self._drawn().items()}
        return fan_figure(self.times, series, self.model.time_unit)


def ensemble(
    model: Model,
    times: ArrayLike,
    runs: int = RUNS,
    seed: int | None = None,
    method: str = "auto",
    workers: int | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Stochastic runs of whole individuals, by Gillespie's direct method or by tau-leaping.

    Args:
        model: Its initial conditions must be whole numbers, unless a `population` line says of how many they are
            shares.
        times: The rising times of output, on the model's clock.
        runs: How many runs to make.
        seed: Gives the same runs for any `workers` or `executor`. Without one, the result's `seed` is the one that was
            drawn.
        method: Gillespie's method, or tau-leaping. "auto" leaps if a run would have over two million events.
        workers: The number of threads; by default one for each core.
        executor: Does the runs in place of the threads, such as a Dask client's `get_executor()`.

    Returns:
        Ensemble: `result["I"]` is runs by times. It has the probabilities of fade-out and of a major outbreak too.

    Example:
        >>> model = endemia.load("boarding-school")
        >>> endemia.ensemble(model, [5, 10, 15], runs=200, seed=1)["I"].shape  # doctest: +SKIP
        (200, 3)
    """
    wanted = output_times(model, times)
    require_whole(1, runs=runs, workers=workers)
    require_whole(0, seed=seed)
    if method not in _METHODS:
        raise InputError("E011", f"unknown method '{method}'", suggest(method, _METHODS, "Choose auto, exact or leap."))
    reactions = Reactions(model)
    dynamics, rows = reactions.dynamics, len(reactions.start) + len(model.flow_names) + 1
    if runs * rows * len(wanted) > _MAX_VALUES:
        message = f"{runs:,} runs with {len(wanted):,} outputs each would be more than {_MAX_VALUES:,} numbers"
        raise InputError("E010", message, "Ask for fewer runs, or a longer step.")
    if method == "leap" and dynamics.fixed_sojourns:
        raise clash("tau-leaping", "a fixed stay", "Use the exact method, or 'after erlang(...)'.")
    if method == "auto":
        is_long = not dynamics.fixed_sojourns and _expected_events(reactions, wanted[-1]) > _MAX_EXACT
        method = "leap" if is_long else "exact"
    seed = secrets.randbelow(10**9) if seed is None else int(seed)
    plan = reactions.plan(wanted, method == "leap")
    if executor is None:
        outputs, faded_at = _run_all(reactions, plan, seed, range(runs), workers or cores())
    else:
        outputs, faded_at = np.empty((runs, rows, len(wanted))), np.empty(runs)
        size = min(-(-runs // _PIECES), max(_MAX_IN_A_PIECE // outputs[0].size, 1))
        pieces = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
        task = partial(_run_elsewhere, _Job(model, wanted, method == "leap", seed))
        with progress_bar(runs, "runs") as bar:
            for piece, found in zip(pieces, Workers(executor=executor).each(task, pieces), strict=True):
                outputs[piece.start : piece.stop], faded_at[piece.start : piece.stop] = found
                bar(piece.stop)
    warnings = (*cautions(model), *reactions.warnings)
    return Ensemble(model, wanted, outputs, faded_at, reactions.start, reactions.people, method, seed, warnings)


def _wilson_interval(count: int, runs: int) -> tuple[float, float]:
    z = 1.959963984540054
    reach = z * math.sqrt(count * (runs - count) / runs + z**2 / 4)
    low, high = ((count + z**2 / 2 + side * reach) / (runs + z**2) for side in (-1, 1))
    return low * (count > 0), high if count < runs else 1.0


def _expected_events(reactions: Reactions, until: float) -> float:
    dynamics = reactions.dynamics
    program = program_of(dynamics, [range(len(reactions.model.flows))])
    try:
        moved = float(integrate(dynamics, program, np.array([until]), dynamics.setting(), 1e-4).outputs[-1, 0])
    except ComputationError:  # tau-leaping falls back on exact steps wherever it must
        return np.inf
    return moved * reactions.people * float(stoichiometry(reactions.model).volumes.max())


@dataclass(frozen=True)
class _Job:
    """What a worker needs. Jobs are equal by `key`, so that it compiles each only once."""

    model: Model = field(compare=False)
    times: Array = field(compare=False)
    may_leap: bool
    seed: int
    key: uuid.UUID = field(default_factory=uuid.uuid4)


@lru_cache(maxsize=4)
def _prepared(job: _Job) -> tuple[Reactions, r.Plan]:
    """A plan holds addresses of machine code, so each process makes its own."""
    return (reactions := Reactions(job.model)), reactions.plan(job.times, job.may_leap)


def _run_elsewhere(job: _Job, runs: range) -> tuple[Array, Array]:
    return _run_all(*_prepared(job), job.seed, runs, 1, is_quiet=True)


def _run_all(
    reactions: Reactions, plan: r.Plan, seed: int, runs: range, workers: int, is_quiet: bool = False
) -> tuple[Array, Array]:
    """The outputs of the runs with those numbers, and when each faded out."""
    from endemia.stochastic.gillespie import advance

    dynamics, stop, progress = reactions.dynamics, threading.Event(), Progress(is_quiet=is_quiet)
    outputs = np.empty((len(runs), len(reactions.start) + len(plan.tallies), len(plan.times)))
    faded_at = np.empty(len(runs))

    def work(batch: Array) -> None:
        for at in batch.tolist():
            progress(f"Run {at + 1:,} of {len(outputs):,}")
            random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(runs[at],))))
            run, queues = reactions.fresh_run(plan, outputs[at], random), np.empty((len(plan.sojourn_times), 0, 2))
            status = r.GOING
            while status == r.GOING:
                if stop.is_set():
                    return
                status, queues = advance(random, plan, run, queues, _STEPS_PER_CALL)
                is_too_long = status == r.GOING and run.marks[r.STEPS] > _MAX_EVENTS
                if is_too_long or (dynamics.rates and run.state.max() > 1e15):
                    busiest = int((run.fired if run.fired.any() else run.values)[: len(dynamics.rates)].argmax())
                    raise bad_flow(dynamics, busiest, float(run.clock[r.TIME]), TOO_MANY_EVENTS)
            if status != r.DONE:
                raise reactions.failure(status, run)
            faded_at[at] = np.nan if (run.state * plan.infected).any() else run.clock[r.FADED_AT]

    def explain_the_wait() -> None:
        if not advance.signatures:
            progress("Compiling for stochastic runs, once only")

    notice = threading.Timer(3, explain_the_wait)
    notice.daemon = True
    notice.start()
    batches = np.array_split(np.arange(len(outputs)), min(8 * workers, len(outputs)))
    with progress, ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(work, batches))
        finally:
            stop.set()
            notice.cancel()
    return outputs, faded_at
