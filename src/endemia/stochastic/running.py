"""Many runs, each with a random stream of its own."""

import secrets
import threading
import uuid
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from endemia.errors import ComputationError, InputError, clash, suggest
from endemia.model.definition import Model
from endemia.progress import Bar, Progress
from endemia.results import Array
from endemia.stochastic import records as r
from endemia.stochastic.reactions import Reactions
from endemia.stochastic.result import Ensemble
from endemia.stochastic.stoichiometry import stoichiometry
from endemia.structure.cautions import cautions
from endemia.systems.integration.failures import too_many_events
from endemia.systems.integration.program import program_of
from endemia.systems.integration.single_run import integrate
from endemia.systems.integration.times import output_times
from endemia.workers import Workers, cores, require_whole

RUNS = 100
_METHODS = ("auto", "exact", "leap")
_MOST_EXACT = 2e6  # events in a run, beyond which "auto" leaps
_MOST_EVENTS = 5e9
_MOST_VALUES = 100_000_000
_STEPS_PER_CALL = 1_000_000
_PIECES, _MOST_IN_A_PIECE = 128, 500_000  # for an executor; numbers


def ensemble(
    model: Model,
    times: ArrayLike,
    runs: int = RUNS,
    seed: int | None = None,
    method: str = "auto",
    workers: int | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Stochastic runs, with output at `times`. A seed gives the same runs for any `workers` or `executor`."""
    wanted = output_times(model, times)
    require_whole(1, runs=runs, workers=workers)
    require_whole(0, seed=seed)
    if method not in _METHODS:
        raise InputError("E011", f"unknown method '{method}'", suggest(method, _METHODS, "Choose auto, exact or leap."))
    reactions = Reactions(model)
    dynamics, rows = reactions.dynamics, len(reactions.start) + len(model.flow_names) + 1
    if runs * rows * len(wanted) > _MOST_VALUES:
        message = f"{runs:,} runs with {len(wanted):,} outputs each would be more than {_MOST_VALUES:,} numbers"
        raise InputError("E010", message, "Ask for fewer runs, or a longer step.")
    if method == "leap" and dynamics.fixed_sojourns:
        raise clash("leaping", "a fixed stay", "Use the exact method, or 'after erlang(...)'.")
    if method == "auto":
        method = (
            "leap" if not dynamics.fixed_sojourns and _expected_events(reactions, wanted[-1]) > _MOST_EXACT else "exact"
        )
    seed = secrets.randbelow(10**9) if seed is None else int(seed)
    outputs, faded_at = np.empty((runs, rows, len(wanted))), np.empty(runs)
    plan = reactions.plan(wanted, method == "leap")
    if executor is None:
        _run_all(reactions, plan, seed, 0, outputs, faded_at, workers or cores())
    else:
        size = min(-(-runs // _PIECES), max(_MOST_IN_A_PIECE // outputs[0].size, 1))
        pieces = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
        task = partial(_run_elsewhere, _Errand(model, wanted, method == "leap", seed, rows))
        with Bar(runs, "runs") as bar:
            for piece, found in zip(pieces, Workers(executor=executor).each(task, pieces), strict=True):
                outputs[piece.start : piece.stop], faded_at[piece.start : piece.stop] = found
                bar(piece.stop)
    warnings = (*cautions(model), *reactions.warnings)
    return Ensemble(model, wanted, outputs, faded_at, reactions.start, reactions.people, method, seed, warnings)


def _expected_events(reactions: Reactions, until: float) -> float:
    dynamics = reactions.dynamics
    program = program_of(dynamics, [range(len(reactions.model.flows))])
    try:
        return (
            float(integrate(dynamics, program, np.array([until]), dynamics.setting(), 1e-4).outputs[-1, 0])
            * reactions.people
            * float(stoichiometry(reactions.model).volumes.max())
        )
    except ComputationError:  # leaping falls back on exact steps wherever it must
        return np.inf


@dataclass(frozen=True)
class _Errand:
    """What a worker needs. Errands are equal by `key`, so that it compiles each only once."""

    model: Model = field(compare=False)
    times: Array = field(compare=False)
    may_leap: bool
    seed: int
    rows: int
    key: uuid.UUID = field(default_factory=uuid.uuid4)


@lru_cache(maxsize=4)
def _prepared(errand: _Errand) -> tuple[Reactions, r.Plan]:
    """A plan holds addresses of machine code, so each process makes its own."""
    return (reactions := Reactions(errand.model)), reactions.plan(errand.times, errand.may_leap)


def _run_elsewhere(errand: _Errand, runs: range) -> tuple[Array, Array]:
    outputs, faded_at = np.empty((len(runs), errand.rows, len(errand.times))), np.empty(len(runs))
    _run_all(*_prepared(errand), errand.seed, runs.start, outputs, faded_at, 1, is_quiet=True)
    return outputs, faded_at


def _run_all(
    reactions: Reactions,
    plan: r.Plan,
    seed: int,
    first: int,
    outputs: Array,
    faded_at: Array,
    workers: int,
    is_quiet: bool = False,
) -> None:
    from endemia.stochastic.loop import advance

    dynamics, stop, progress = reactions.dynamics, threading.Event(), Progress(is_quiet=is_quiet)

    def work(batch: Array) -> None:
        for at in batch.tolist():
            progress(f"Run {at + 1:,} of {len(outputs):,}")
            random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(first + at,))))
            run, queues = (
                reactions.fresh_run(plan, outputs[at], random),
                np.empty((len(plan.stay_lengths), 0, 2)),
            )
            status = r.GOING
            while status == r.GOING:
                if stop.is_set():
                    return
                status, queues = advance(random, plan, run, queues, _STEPS_PER_CALL)
                is_too_long = status == r.GOING and run.marks[r.STEPS] > _MOST_EVENTS
                if is_too_long or (dynamics.rates and run.state.max() > 1e15):
                    busiest = int((run.fired if run.fired.any() else run.values)[: len(dynamics.rates)].argmax())
                    raise too_many_events(dynamics, busiest, float(run.clock[r.TIME]))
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
