"""A job done for some sets of values: all together where the values cannot change the model's structure."""

import contextlib
import threading
from functools import cached_property, lru_cache, reduce

import numpy as np

from endemia.analysis.reproduction import r0
from endemia.analysis.variants import Variants
from endemia.errors import EndemiaError
from endemia.model import graph
from endemia.model.definition import Model
from endemia.model.dynamics import dynamics_of
from endemia.model.expression import calls_in
from endemia.model.forcing import is_forced
from endemia.model.lowering import lower
from endemia.model.system import system_of
from endemia.results import Array
from endemia.simulation.batch import fits_on_lanes
from endemia.simulation.program import program_of
from endemia.simulation.times import output_times
from endemia.sweeps.job import OF_LONG_RUN, OF_OUTBREAK, OF_THRESHOLD, Job, Piece
from endemia.sweeps.long_run import Hosts, cycle_mean, settled
from endemia.sweeps.runs import Runs, told

_TAKEN = {
    "path": lambda paths: paths,
    "final": lambda paths: paths[:, -1],
    "max": lambda paths: paths.max(axis=1),
    "min": lambda paths: paths.min(axis=1),
    "total": lambda paths: paths.sum(axis=1),
}
_preparing = threading.Lock()


class Evaluator:
    """Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._job, model = job, job.model
        self._followed = tuple(
            dict.fromkeys(name for part in job.outputs if part.kind != "summary" for name in part.names)
        )
        self._hosts = Hosts.of(model) if job.wants(OF_OUTBREAK + OF_LONG_RUN) and not model.continuum else None
        self._runs = Runs(model, job.names, job.rtol) if not model.continuum and _keeps_its_structure(job) else None
        self._variants = None
        if self._runs and job.wants(OF_THRESHOLD + OF_LONG_RUN):
            with contextlib.suppress(EndemiaError):  # each set will then say for itself what is wrong
                many = Variants(model, job.names)
                self._variants = many if not many.is_slow and r0(model).status == "finite" else None

    @cached_property
    def _outbreaks_go_together(self) -> bool:
        """Where rates change with time, how long an outbreak must be followed depends on the values."""
        return self._job.times is not None or not any(p.has_time for p in dynamics_of(self._job.model).derivatives)

    @property
    def is_quick(self) -> bool:
        """Whether no set needs a model of its own."""
        job = self._job
        if job.wants(OF_THRESHOLD + OF_LONG_RUN) and self._variants is None:
            return False
        if job.wants(OF_LONG_RUN) and dynamics_of(job.model).has_memory:
            return False
        return self._runs is not None and (self._outbreaks_go_together or not job.wants(OF_OUTBREAK))

    def __call__(self, rows: Array) -> Piece:
        job, rows = self._job, rows[:, self._job.columns]
        whole = Piece({part.label: np.full((len(rows), *job.shape_of(part)), np.nan) for part in job.outputs}, {})
        is_usable = np.isfinite(rows if self._runs is None else self._runs.settings(rows)).all(axis=1)
        for at in np.flatnonzero(~is_usable).tolist():
            whole.errors[at] = self._why_unusable(rows[at])
        usable = np.flatnonzero(is_usable)
        left: dict[int, list[str]] = {}
        for family, places in self._together(whole, rows, usable).items() if len(usable) else ():
            for at in places.tolist():
                left.setdefault(at, []).append(family)
        for at, families in left.items():
            model = None
            for family in families:
                try:
                    model = model or self._model_at(rows[at])
                    self._enter(whole, family, np.array([at]), self._alone(family, model))
                except EndemiaError as error:
                    whole.errors.setdefault(at, told(error))
        return Piece(whole.values, dict(sorted(whole.errors.items())))

    def _model_at(self, row: Array) -> Model:
        return self._job.model.with_values(**dict(zip(self._job.names, row.tolist(), strict=True)))

    def _why_unusable(self, row: Array) -> str:
        try:
            self._model_at(row)
        except EndemiaError as error:
            return told(error)
        return told(None)

    def _enter(self, whole: Piece, family: str, places: Array, piece: Piece) -> None:
        for output in self._job.outputs:
            if (output.kind != "summary") == (family == "paths") and output.names[0] in piece.values:
                values = reduce(np.add, (piece.values[name] for name in output.names))
                whole.values[output.label][places] = _TAKEN[output.kind](values) if family == "paths" else values
        for at, cause in piece.errors.items():
            whole.errors.setdefault(int(places[at]), cause)

    def _together(self, whole: Piece, every_row: Array, usable: Array) -> dict[str, Array]:
        """Returns, for each family of outputs, the sets that must still be done alone."""
        job, runs, variants, rows = self._job, self._runs, self._variants, every_row[usable]
        wanted = {
            "paths": bool(self._followed),
            "outbreak": job.wants(OF_OUTBREAK),
            "threshold": job.wants(OF_THRESHOLD),
            "long run": job.wants(OF_LONG_RUN),
        }
        left = {family: usable for family, is_wanted in wanted.items() if is_wanted}
        for family in ("paths", "outbreak"):
            if runs and family in left and (family == "paths" or self._outbreaks_go_together):
                self._enter(whole, family, left.pop(family), self._run(family, runs, rows))
        if variants:
            found = variants.thresholds(rows, job.wants(["herd_immunity"]))
            if "threshold" in left:
                self._enter(whole, "threshold", usable, _thresholds(found))
                left["threshold"] = usable[np.isnan(found[:, 0])]  # to learn why
            if "long run" in left:
                self._enter(
                    whole, "long run", left.pop("long run"), self._long_run(variants.endemic(rows), found[:, 0])
                )
        return left

    def _run(self, family: str, runs: Runs, rows: Array) -> Piece:
        times = self._job.times
        if family == "paths":
            assert times is not None
            return runs.paths(rows, times, self._followed)
        assert self._hosts is not None
        return runs.outbreaks(rows, None if times is None else float(times[-1]), self._hosts)

    def _alone(self, family: str, model: Model) -> Piece:
        if family == "threshold":
            number = r0(model)
            if number.value is None:
                return Piece({}, {0: f"R0 is undefined: {number.reason}"})
            return _thresholds(np.array([[number.value, number.herd_immunity]], dtype=float))
        if model.continuum:
            from endemia.sweeps import on_a_continuum

            if family == "long run":
                return on_a_continuum.long_run(model, self._job.wants(["period"]))
            assert self._job.times is not None
            return on_a_continuum.paths(model, self._job.times, self._followed)
        if family == "long run" and is_forced(model):
            return self._long_run(cycle_mean(model)[None], np.full(1, np.nan))
        if family == "long run":
            return self._long_run(settled(model)[None], np.array([r0(model).value], dtype=float))
        if (times := self._job.times) is not None:  # where the start has moved, they may no longer suit
            output_times(
                model,
                times[-1:] if family == "outbreak" else times.clip(min=min(system_of(model).start_time, times[-1])),
            )
        return self._run(family, Runs(model, (), self._job.rtol), np.empty((1, 0)))

    def _long_run(self, found: Array, numbers: Array) -> Piece:
        assert self._hosts is not None
        is_missing = np.isnan(found).all(axis=1)
        is_free = is_missing & (numbers <= 1)
        share, infectious = (
            np.where(is_free, 0, part) for part in self._hosts.prevalence(self._job.model, found[:, :-1])
        )
        cause = "no endemic state was found, and R0 is not below 1"
        errors = dict.fromkeys(np.flatnonzero(is_missing & ~is_free).tolist(), cause)
        return Piece(dict(zip(OF_LONG_RUN, (share, infectious, found[:, -1]), strict=True)), errors)


def _thresholds(found: Array) -> Piece:
    return Piece({"r0": found[:, 0], "herd_immunity": np.where(np.isfinite(found[:, 1]), found[:, 1], np.nan)}, {})


def _keeps_its_structure(job: Job) -> bool:
    """Events and delays have limits to check for each set, and the start and an Erlang shape are built in."""
    model, dynamics = job.model, dynamics_of(job.model)
    setup = dynamics.system.setup(job.names)
    fixed = [setup["t"], *(lower(flow.shape, setup, model) for flow in model.flows if flow.shape is not None)]
    fixed += [lower(call.args[1], setup, model) for call in calls_in(model.formulas, "delay")]
    is_moved = any(part.op == "parameter" for part in graph.in_order(fixed))
    return fits_on_lanes(dynamics, program_of(dynamics)) and not is_moved


@lru_cache(maxsize=4)
def _evaluator(job: Job) -> Evaluator:
    return Evaluator(job)


def evaluator(job: Job) -> Evaluator:
    with _preparing:
        return _evaluator(job)


def evaluated(job: Job, rows: Array) -> Piece:
    """What a worker is sent. It compiles the model for its own processor, once."""
    return evaluator(job)(rows)
