"""Trajectories and outbreaks of one model at many sets of values, integrated side by side on the SIMD lanes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from endemia.analysis.reproduction_number import rt
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Code
from endemia.errors import InputError
from endemia.evaluation.job import Analysis, Evaluation, Job, T, cause_of, population_named
from endemia.ir import graph
from endemia.ir.interpreter import evaluate
from endemia.kernels.pointwise import pointwise
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import DEFAULT_RTOL
from endemia.prose import moment, percent
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.integration.outbreak import time_scales
from endemia.systems.integration.program import Program, named, program_of, rising, whole_program
from endemia.systems.integration.runs import Batch
from endemia.systems.integration.times import output_times, over_window
from endemia.systems.kinds import dynamical_system
from endemia.systems.steady.next_generation import effective_numbers
from endemia.systems.trajectory import Trajectory

# Series that are none of the model's outputs, and cannot clash with one.
CASES = "#cases "  # before a state, the count of cases in that population; alone, among the hosts
RT = "#rt"

_FIRST_SPAN = 256  # times the model's fastest time scale
_LONGER, _TRIES = 4, 8
_OVER = 1e-9  # the share of all cases that the second half of a finished outbreak may hold
_MOST_POINTS = 50_000  # at which Rt is found at once


@dataclass(frozen=True)
class Trajectories:
    """`series` are each sets by times."""

    job: Job
    series: Mapping[str, Array]
    start: float

    def path(self, names: Sequence[str]) -> Array:
        return reduce(np.add, (self.series[name] for name in names))

    def over_window(self, kind: str, names: Sequence[str]) -> Array:
        times = self.job.times
        assert times is not None
        first = times.searchsorted(self.job.since)
        is_count = _is_count(self.job.model, names[0])
        return over_window(kind, self.path(names)[:, first:], times[first:], is_count, self.start)


class OutbreakMeasures(NamedTuple):
    """The last two are about one population."""

    peak: Array
    peak_time: Array
    final_size: Array
    attack_rate: Array


class Runs:
    """Runs of a job's model, from rows of the values that vary."""

    def __init__(self, job: Job) -> None:
        self.dynamics, self._rtol = dynamics_of(job.model), job.rtol
        self.start, self.size = self.dynamics.system.start_time, len(self.dynamics.states)
        setup = self.dynamics.setup(job.names) if job.names else ()
        self._setup = pointwise(setup, tuple(map(graph.parameter, job.names)), ()) if setup else None
        self._start_varies = any(part.op == "parameter" for part in graph.in_order(setup[:1]))

    def settings(self, rows: Array) -> Array:
        """The start time, the initial conditions and the parameters."""
        if self._setup is not None:
            return self._setup(0, rows, np.empty(0))
        own = self.dynamics.setting()
        return np.tile(np.concatenate([[own.time], own.state, own.parameters]), (len(rows), 1))

    def __call__(self, program: Program, times: Array, settings: Array, peaked: tuple[int, ...] = ()) -> Batch:
        start = None if self._start_varies else self.start
        batch = Batch(self.dynamics, program, times, self._rtol, len(settings), start, peaked)
        batch.settings[:] = settings
        batch.run(len(settings))
        return batch


class _Integration(Analysis[T]):
    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.job)

    def _as_a_batch(self, model: Model) -> Evaluation:
        """A single model is a batch of one set, in which nothing varies."""
        alone = type(self)(replace(self.job, model=model, columns={}), self.quantities, self.read)
        return alone.batched(np.empty((1, 0)))[1]


class TrajectoryAnalysis(_Integration[Trajectories]):
    """It follows states, `let` names, counts and Rt. Before the start, all stands as at the start."""

    @staticmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        if not has_times:
            hint = "Say when the runs end: --until, or times in Python."
            raise InputError("E034", f"'{name}' needs output times", hint)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for quantity in self.quantities for name in quantity.of))

    @cached_property
    def _program(self) -> Program:
        model = self.job.model
        lets = [name for name in self._names if name not in model.state_names and not _is_count(model, name)]
        hidden = [name for name in lets if name in whole_program(model).lets]
        counted = [
            np.flatnonzero(_population(model, name).cases).tolist() if name.startswith(CASES) else named(model, name)
            for name in self._names
            if _is_count(model, name)
        ]
        return program_of(dynamics_of(model), counted, lets=hidden)

    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        model, times, runs, names = self.job.model, self.job.times, self._runs, self._names
        assert times is not None
        dynamics, size, settings = runs.dynamics, runs.size, runs.settings(rows)
        batch = runs(self._program, times, settings)
        outputs = batch.outputs[: len(settings)].transpose(1, 0, 2)
        # Rounding error below zero is removed, as in a single run.
        floors = np.where((settings[:, 1 : 1 + size] >= 0) & dynamics.has_floor, 0, -np.inf).T[..., None]
        counts = [name for name in names if _is_count(model, name)]
        found = dict(zip((*counts, *self._program.lets), outputs[size:], strict=True))
        if RT in names:
            found[RT] = self._effective_numbers(times, outputs[:size], settings)
        if others := [name for name in names if name not in found]:
            nodes = [dynamics.scope[name] for name in others]
            needed = set(graph.in_order(nodes))
            inputs = dict(zip(dynamics.parameters, settings[:, 1 + size :].T[..., None], strict=True))
            inputs |= {s: np.maximum(outputs[at], floors[at]) for at, s in enumerate(dynamics.states) if s in needed}
            found |= zip(others, evaluate(nodes, inputs | {graph.TIME: times}), strict=True)
        found = {name: np.broadcast_to(found[name], outputs.shape[1:]).astype(float) for name in names}
        for values in found.values() if batch.errors else ():
            values[list(batch.errors)] = np.nan
        errors = {at: cause_of(error) for at, error in batch.errors.items()}
        return np.arange(len(rows)), Evaluation(self.read(Trajectories(self.job, found, runs.start)), errors)

    def _effective_numbers(self, times: Array, stages: Array, settings: Array) -> Array:
        """`stages` is the solver's states by sets by times."""
        model, dynamics, found = self.job.model, self._runs.dynamics, np.full(stages.shape[1:], np.nan)
        reached = np.argwhere(~np.isnan(stages[0]))
        for first in range(0, len(reached), _MOST_POINTS):
            sets, at = reached[first : first + _MOST_POINTS].T
            states = np.maximum(stages[:, sets, at], 0)
            given = [*settings[sets, 1 + self._runs.size :].T, *states, times[at]]
            inputs = dict(zip((*dynamics.parameters, *dynamics.states, graph.TIME), given, strict=True))
            parameters = np.empty((len(sets), len(model.parameter_names)))
            for column, values in enumerate(evaluate([dynamics.scope[name] for name in model.parameter_names], inputs)):
                parameters[:, column] = values
            found[sets, at] = effective_numbers(model, times[at], dynamics.folded(states).T, parameters)
        return found

    def single(self, model: Model, changes: Mapping[str, float]) -> Evaluation:
        job, times = self.job, self.job.times
        assert times is not None
        if job.is_detailed or not dynamical_system(model).has_kernels:
            return self._of_a_whole_run(simulate(model, times, job.rtol if job.is_detailed else DEFAULT_RTOL))
        # Where the start has moved, the times may no longer suit.
        output_times(model, times.clip(min=min(system_of(model).start_time, times[-1])))
        return self._as_a_batch(model)

    def _of_a_whole_run(self, run: Trajectory) -> Evaluation:
        """On a mesh the default tolerance stands for the usual accuracy. A set that falls short of that is marked."""
        counted = [name for name in self._names if name.startswith(CASES)]
        cases = run.cases_in(*(_population(run.model, name) for name in counted)) if counted else ()
        series = dict(zip(counted, cases, strict=True))
        series |= {name: rt(run) if name == RT else run[name] for name in self._names if name not in series}
        start = system_of(run.model.at_a_point).start_time
        found = Evaluation(self.read(Trajectories(self.job, {name: row[None] for name, row in series.items()}, start)))
        if any(warning.code is Code.COARSE_CELLS for warning in run.warnings):
            found.errors[0] = f"The outputs may be wrong by about {percent(min(run.error or 0, 1))} of their peaks"
        return replace(found, runs={0: run} if self.job.is_detailed else {})


class OutbreakAnalysis(_Integration[Mapping[str, OutbreakMeasures]]):
    """It finds the measures of each population, by a state of it, from the start to the last time or to their end."""

    @staticmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        if not (system := dynamical_system(model)).has_kernels:
            hint = "Give output times (--until), and take max() of a state or total() of a named flow."
            raise InputError("E034", f"a model with age, space or clocks has no summary '{name}'", hint)
        require_infection(model, name)
        if not has_times and system.can_persist:
            hint = "Say up to when it is taken: --until, or times in Python."
            raise InputError("E034", f"susceptibles keep coming, so the outbreak has no end and no '{name}'", hint)

    def can_batch(self) -> bool:
        """Where rates change with time, how long an outbreak must be followed depends on the values."""
        return self.job.times is not None or not any(part.has_time for part in dynamics_of(self.job.model).derivatives)

    def single(self, model: Model, changes: Mapping[str, float]) -> Evaluation:
        if self.job.times is not None:
            output_times(model, self.job.times[-1:])  # where the start has moved, it may no longer suit
        return self._as_a_batch(model)

    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        settings, errors = self._runs.settings(rows), dict[int, str]()
        states = dict.fromkeys(quantity.state for quantity in self.quantities)
        found = {state: self._measures(population_named(self.job.model, state), settings, errors) for state in states}
        return np.arange(len(rows)), Evaluation(self.read(found), errors)

    def _measures(self, population: Population, settings: Array, errors: dict[int, str]) -> OutbreakMeasures:
        """Without times, each set is run for longer and longer, until its outbreak is over. It adds to `errors`."""
        model, runs, until = self.job.model, self._runs, None if self.job.times is None else float(self.job.times[-1])
        dynamics, size, start, structure = runs.dynamics, runs.size, runs.start, infection(model)
        spreaders, counted = dynamics.spread(interpretation(model).spreaders), np.flatnonzero(population.cases).tolist()
        # Those who are born infected were never at risk.
        caught = [flow for flow in counted if population.by_contact[flow] or flow in structure.taken_from]
        program = program_of(dynamics, [counted, caught][: 1 + (caught != counted)], (rising(dynamics, spreaders),))
        infectious, found = tuple(np.flatnonzero(spreaders).tolist()), np.full((4, len(settings)), np.nan)
        spans, longest = self._spans(settings) if until is None else (np.full(len(settings), until - start),) * 2
        left = np.ones(len(settings), dtype=bool)
        while left.any():
            span = float(spans[left].min())
            waiting = np.flatnonzero(left & (spans == span))
            times = np.array([start + span / 2, start + span] if until is None else [until])
            batch = runs(program, times, settings[waiting], infectious)
            errors |= {int(waiting[at]): cause_of(error) for at, error in batch.errors.items()}
            outputs, (peak, time) = batch.outputs[: len(waiting)], batch.peaks[: len(waiting)].T
            cases, is_going = outputs[:, size].sum(axis=1), np.zeros(len(waiting), dtype=bool)
            if until is None:
                before, after = outputs[:, :size][:, dynamics.spread(structure.infected)].transpose(2, 0, 1)
                is_rising = after - before > _OVER * (after + bool(dynamics.delays) * peak[:, None])
                is_going = (outputs[:, size, -1] > _OVER * cases) | is_rising.any(axis=1)
                time = np.where(outputs[:, infectious, -1].sum(axis=1) < peak * (1 - _OVER), time, np.nan)
            found[:, waiting[~is_going]] = np.array([peak, time, cases, outputs[:, -1].sum(axis=1)])[:, ~is_going]
            spans[waiting] *= _LONGER
            left[waiting] = is_going & (spans[waiting] <= longest[waiting])
            unfinished = f"E404 the outbreak does not end by {moment(start + span, model.time_unit)}"
            errors |= dict.fromkeys(waiting[is_going & ~left[waiting]].tolist(), unfinished)
        at_risk = self._at_risk(population, settings)
        found[3] /= np.where(at_risk > 0, at_risk, np.nan)
        return OutbreakMeasures(*found)

    def _at_risk(self, population: Population, settings: Array) -> Array:
        """At the start of each set. They may be implied, as in N - I."""
        system, (stages, parameters) = self._runs.dynamics.system, np.split(settings[:, 1:].T, [self._runs.size])
        states = self._runs.dynamics.folded(stages)
        if population.susceptible.any() or population.size is None:
            return np.asarray(states[population.susceptible].sum(axis=0))
        inputs = system.inputs(states) | dict(zip(system.parameters, parameters, strict=False))
        return np.asarray(evaluate([population.size], inputs)[0] - states[population.members].sum(axis=0))

    def _spans(self, settings: Array) -> tuple[Array, Array]:
        """How long each set is run at first, and at most. They are powers of 2, so that many sets share one."""
        fast, slow, last = time_scales(self.job.model, np.nan_to_num(settings))
        first = 2 ** np.ceil(np.log2(_FIRST_SPAN * fast + 4 * np.maximum(last - self._runs.start, 0)))
        if not self._runs.dynamics.is_plain:
            return first, first * _LONGER ** (_TRIES // 2 - 1)
        return first, np.maximum(first * _LONGER ** (_TRIES - 1), _LONGER * _FIRST_SPAN * slow)


def require_infection(model: Model, name: str) -> None:
    if dynamical_system(model).has_kernels and not infection(model).infected.any():
        hint = "Name the infected states with 'infected', or give output times (--until) and choose other outputs."
        raise InputError("E034", f"no infection was found in the model, so it has no '{name}'", hint)


def _is_count(model: Model, name: str) -> bool:
    return name in model.flow_names or name.startswith(CASES)


def _population(model: Model, name: str) -> Population:
    return population_named(model, name.removeprefix(CASES))
