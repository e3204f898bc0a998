"""A job done for some sets of values: all together where the values cannot change the model's structure."""

import contextlib
import threading
from functools import cached_property, lru_cache, reduce

import numpy as np

from endemia.analysis import long_run
from endemia.analysis.parameter_sets import Variants
from endemia.analysis.reproduction_number import r0
from endemia.diagnostics import Code
from endemia.errors import EndemiaError
from endemia.evaluation.job import (
    CASES,
    OF_LONG_RUN,
    OF_OUTBREAK,
    OF_THRESHOLD,
    Evaluation,
    Job,
    key_of,
    population_named,
)
from endemia.evaluation.trajectories import Runs, told
from endemia.ir import graph
from endemia.ir.expression import calls_in
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.restarting import changes_after_start
from endemia.systems.integration.batch import fits_on_lanes
from endemia.systems.integration.program import program_of
from endemia.systems.integration.times import output_times, over_window

_preparing = threading.Lock()


class Evaluator:
    """Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._job, model = job, job.model
        self._followed = tuple(
            dict.fromkeys(name for part in job.outputs if part.kind != "summary" for name in part.names)
        )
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

    @cached_property
    def _long_runs_go_together(self) -> bool:
        model = self._job.model
        return not (dynamics_of(model).has_memory or changes_after_start(model))

    @property
    def is_quick(self) -> bool:
        """Whether no set needs a model of its own."""
        job = self._job
        if job.wants(OF_THRESHOLD + OF_LONG_RUN) and self._variants is None:
            return False
        if job.wants(OF_LONG_RUN) and not self._long_runs_go_together:
            return False
        return self._runs is not None and (self._outbreaks_go_together or not job.wants(OF_OUTBREAK))

    def __call__(self, rows: Array) -> Evaluation:
        job, rows = self._job, rows[:, self._job.columns]
        whole = Evaluation({part.label: np.full((len(rows), *job.shape_of(part)), np.nan) for part in job.outputs}, {})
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
                    self._enter(whole, family, np.array([at]), self._alone(family, model), model)
                except EndemiaError as error:
                    whole.errors.setdefault(at, told(error))
        doubts = {code: sorted(sets) for code, sets in sorted(whole.doubts.items())}
        return Evaluation(whole.values, dict(sorted(whole.errors.items())), doubts)

    def _model_at(self, row: Array) -> Model:
        return self._job.model.with_values(**dict(zip(self._job.names, row.tolist(), strict=True)))

    def _why_unusable(self, row: Array) -> str:
        try:
            self._model_at(row)
        except EndemiaError as error:
            return told(error)
        return told(None)

    def _enter(self, whole: Evaluation, family: str, places: Array, piece: Evaluation, model: Model) -> None:
        times = self._job.times
        for output in self._job.outputs:
            if output.kind == "summary" and family != "paths" and key_of(*output.names) in piece.values:
                whole.values[output.label][places] = piece.values[key_of(*output.names)]
            elif output.kind != "summary" and family == "paths" and times is not None:
                values = reduce(np.add, (piece.values[name] for name in output.names))
                if output.kind != "path":
                    is_count = output.names[0] in model.flow_names or output.names[0].startswith(CASES)
                    values = over_window(output.kind, values, times, is_count, system_of(model.at_a_point).start_time)
                whole.values[output.label][places] = values
        for at, cause in piece.errors.items():
            whole.errors.setdefault(int(places[at]), cause)
        for code, sets in piece.doubts.items():
            whole.doubts.setdefault(code, []).extend(places[sets].tolist())

    def _together(self, whole: Evaluation, every_row: Array, usable: Array) -> dict[str, Array]:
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
                self._enter(whole, family, left.pop(family), self._run(family, runs, rows), job.model)
        if variants and "threshold" in left:
            found = variants.thresholds(rows, job.wants(["herd_immunity"]))
            self._enter(whole, "threshold", usable, _thresholds(found), job.model)
            left["threshold"] = usable[np.isnan(found[:, 0])]  # to learn why
        if variants and "long run" in left and self._long_runs_go_together:
            many = variants.long_run(rows)
            sure = many.is_sure
            doubts = {Code.BISTABLE: many.is_bistable[sure], Code.LONG_RUN_UNSTABLE: many.is_unstable[sure]}
            values = {"period": many.periods[sure]}
            for state in job.populations(OF_LONG_RUN):
                population = population_named(job.model, state)
                values |= _prevalences(
                    state, *population.prevalence(job.model, many.states[sure], many.parameters[sure])
                )
            marked = {code: np.flatnonzero(sets).tolist() for code, sets in doubts.items() if sets.any()}
            self._enter(whole, "long run", usable[sure], Evaluation(values, {}, marked), job.model)
            left["long run"] = usable[~sure]
        return left

    def _run(self, family: str, runs: Runs, rows: Array) -> Evaluation:
        times = self._job.times
        if family == "paths":
            assert times is not None
            return runs.paths(rows, times, self._followed)
        whole = Evaluation({}, {})
        for state in self._job.populations(OF_OUTBREAK):
            piece = runs.outbreaks(rows, None if times is None else float(times[-1]), state)
            whole.values.update({key_of(name, state): values for name, values in piece.values.items()})
            whole.errors.update(piece.errors)
        return whole

    def _alone(self, family: str, model: Model) -> Evaluation:
        if family == "threshold":
            number = r0(model)
            if number.value is None:
                return Evaluation({}, {0: number.summary().removesuffix(".")})
            return _thresholds(np.array([[number.value, number.herd_immunity]], dtype=float))
        if family == "long run":
            return self._long_run(model)
        if model.continuum:
            from endemia.evaluation import on_a_continuum

            assert self._job.times is not None
            return on_a_continuum.paths(model, self._job.times, self._followed)
        if (times := self._job.times) is not None:  # where the start has moved, they may no longer suit
            output_times(
                model,
                times[-1:] if family == "outbreak" else times.clip(min=min(system_of(model).start_time, times[-1])),
            )
        return self._run(family, Runs(model, (), self._job.rtol), np.empty((1, 0)))

    def _long_run(self, model: Model) -> Evaluation:
        if model.continuum:
            from endemia.systems.continuum.long_run import endemic

            found = endemic(model, self._job.wants(["period"]))
        else:
            found = long_run.endemic(model)
        if found.undecided:
            return Evaluation({}, {0: f"the long run is undecided, because {found.undecided}"})
        is_free = found.point is not None and found.point.kind != "endemic"
        values = {"period": np.array([None if is_free else found.period], dtype=float)}
        for state in self._job.populations(OF_LONG_RUN):
            # At its own values a model can lack a flow, and with it a state's role.
            share, count = found.prevalence(model, population_named(self._job.model, state))
            values |= _prevalences(state, np.array([share]), np.array([count]))
        return Evaluation(values, {}, {code: [0] for code in found.doubts})


def _prevalences(state: str, shares: Array, counts: Array) -> dict[str, Array]:
    """A number that grows without limit is left empty."""
    return {
        key_of("prevalence", state): np.where(np.isnan(shares) & (counts == 0), 0, shares),
        key_of("infectious", state): np.where(np.isinf(counts), np.nan, counts),
    }


def _thresholds(found: Array) -> Evaluation:
    return Evaluation({"r0": found[:, 0], "herd_immunity": np.where(np.isfinite(found[:, 1]), found[:, 1], np.nan)}, {})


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


def evaluated(job: Job, rows: Array) -> Evaluation:
    """What a worker is sent. It compiles the model for its own processor, once."""
    return evaluator(job)(rows)
