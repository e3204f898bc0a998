"""Trajectories and outbreaks of one model at many sets of values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from endemia.analysis.outbreak import time_scales
from endemia.errors import EndemiaError
from endemia.evaluation.job import CASES, OF_OUTBREAK, Evaluation, population_named
from endemia.ir import graph
from endemia.ir.interpreter import evaluate
from endemia.kernels.pointwise import pointwise
from endemia.model.definition import Model
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.integration.batch import Batch
from endemia.systems.integration.program import Program, named, program_of, rising, whole_program

_FIRST_SPAN = 256  # times the model's own pace
_LONGER, _TRIES = 4, 8
_OVER = 1e-9  # the share of all cases that the second half of a finished outbreak may hold


def told(error: EndemiaError | None) -> str:
    return "E206 a value is not a finite number" if error is None else f"{error.code} {error.message}"


class Runs:
    """Each method takes a row of values of `names` for each set. Threads may share it."""

    def __init__(self, model: Model, names: Sequence[str], rtol: float) -> None:
        self._model, self._names, self._rtol, self._dynamics = model, names, rtol, dynamics_of(model)
        self._start, self._size = self._dynamics.system.start_time, len(self._dynamics.states)
        self._programs: dict[tuple[str, ...], Program] = {}
        self._setup = pointwise(self._dynamics.setup(names), tuple(map(graph.parameter, names)), ()) if names else None

    def settings(self, rows: Array) -> Array:
        """The start time, the states and the parameters."""
        if self._setup is not None:
            return self._setup(0, rows, np.empty(0))
        own = self._dynamics.setting()
        return np.concatenate([[own.time], own.state, own.parameters])[None]

    def _batch(self, program: Program, times: Array, settings: Array, peaked: tuple[int, ...] = ()) -> Batch:
        batch = Batch(self._dynamics, program, times, self._rtol, len(settings), self._start, peaked)
        batch.settings[:] = settings
        batch.run(len(settings))
        return batch

    def paths(self, rows: Array, times: Array, names: tuple[str, ...]) -> Evaluation:
        """Sets by times, for states, `let` names and named flows. Before the start, all stands as at the start."""
        model, dynamics, size = self._model, self._dynamics, self._size
        flows = [name for name in names if name in model.flow_names or name.startswith(CASES)]
        if names not in self._programs:
            lets = [name for name in names if name not in (*flows, *model.state_names)]
            hidden = [name for name in lets if name in whole_program(model).lets]
            self._programs[names] = program_of(dynamics, list(map(self._counted, flows)), lets=hidden)
        program, settings = self._programs[names], self.settings(rows)
        batch = self._batch(program, times, settings)
        outputs = batch.outputs[: len(settings)].transpose(1, 0, 2)
        # Rounding error below zero is removed, as in a single run.
        floors = np.where((settings[:, 1 : 1 + size] >= 0) & dynamics.has_floor, 0, -np.inf).T[..., None]
        found = dict(zip((*flows, *program.lets), outputs[size:], strict=True))
        if others := [name for name in names if name not in found]:
            nodes = [dynamics.scope[name] for name in others]
            needed = set(graph.in_order(nodes))
            inputs = dict(zip(dynamics.parameters, settings[:, 1 + size :].T[..., None], strict=True))
            inputs |= {s: np.maximum(outputs[at], floors[at]) for at, s in enumerate(dynamics.states) if s in needed}
            found |= zip(others, evaluate(nodes, inputs | {graph.TIME: times}), strict=True)
        found = {name: np.broadcast_to(found[name], outputs.shape[1:]).astype(float) for name in names}
        for values in found.values() if batch.errors else ():
            values[list(batch.errors)] = np.nan
        return Evaluation(found, {at: told(error) for at, error in batch.errors.items()})

    @cached_property
    def _infectious(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self._dynamics.spread(interpretation(self._model).spreaders)).tolist())

    def _outbreak_program(self, population: Population) -> Program:
        dynamics, structure, cases = self._dynamics, infection(self._model), np.flatnonzero(population.cases).tolist()
        # Those who are born infected were never at risk.
        caught = [flow for flow in cases if population.by_contact[flow] or flow in structure.taken_from]
        return program_of(
            dynamics,
            [cases, caught][: 1 + (caught != cases)],
            (rising(dynamics, dynamics.spread(interpretation(self._model).spreaders)),),
        )

    def outbreaks(self, rows: Array, until: float | None, state: str = "") -> Evaluation:
        """Without `until`, each set is run for longer and longer, until its outbreak is over.

        Cases are those in the population of `state`, or among the hosts.
        """
        population = population_named(self._model, state)
        model, dynamics, size, start = self._model, self._dynamics, self._size, self._start
        program, settings, structure = self._outbreak_program(population), self.settings(rows), infection(model)
        found, errors = np.full((4, len(settings)), np.nan), dict[int, str]()
        spans, longest = self._spans(settings) if until is None else (np.full(len(settings), until - start),) * 2
        left = np.ones(len(settings), dtype=bool)
        while left.any():
            span = float(spans[left].min())
            waiting = np.flatnonzero(left & (spans == span))
            times = np.array([start + span / 2, start + span] if until is None else [until])
            batch = self._batch(program, times, settings[waiting], self._infectious)
            errors |= {int(waiting[at]): told(error) for at, error in batch.errors.items()}
            outputs, (peak, time) = batch.outputs[: len(waiting)], batch.peaks[: len(waiting)].T
            cases, is_going = outputs[:, size].sum(axis=1), np.zeros(len(waiting), dtype=bool)
            if until is None:
                before, after = outputs[:, :size][:, dynamics.spread(structure.infected)].transpose(2, 0, 1)
                is_rising = after - before > _OVER * (after + bool(dynamics.delays) * peak[:, None])
                is_going = (outputs[:, size, -1] > _OVER * cases) | is_rising.any(axis=1)
                time = np.where(outputs[:, self._infectious, -1].sum(axis=1) < peak * (1 - _OVER), time, np.nan)
            found[:, waiting[~is_going]] = np.array([peak, time, cases, outputs[:, -1].sum(axis=1)])[:, ~is_going]
            spans[waiting] *= _LONGER
            left[waiting] = is_going & (spans[waiting] <= longest[waiting])
            unfinished = f"E404 the outbreak does not end by {moment(start + span, model.time_unit)}"
            errors |= dict.fromkeys(waiting[is_going & ~left[waiting]].tolist(), unfinished)
        at_risk = self._at_risk(population, settings)
        found[3] /= np.where(at_risk > 0, at_risk, np.nan)
        return Evaluation(dict(zip(OF_OUTBREAK, found, strict=True)), errors)

    def _at_risk(self, population: Population, settings: Array) -> Array:
        """At the start of each set. They may be implied, as in N - I."""
        system, (stages, parameters) = self._dynamics.system, np.split(settings[:, 1:].T, [self._size])
        states = self._dynamics.folded(stages)
        if population.susceptible.any() or population.size is None:
            return np.asarray(states[population.susceptible].sum(axis=0))
        inputs = system.inputs(states) | dict(zip(system.parameters, parameters, strict=False))
        return np.asarray(evaluate([population.size], inputs)[0] - states[population.members].sum(axis=0))

    def _counted(self, name: str) -> list[int]:
        if name.startswith(CASES):
            return np.flatnonzero(population_named(self._model, name.removeprefix(CASES)).cases).tolist()
        return named(self._model, name)

    def _spans(self, settings: Array) -> tuple[Array, Array]:
        """How long each set is run at first, and at most. They are powers of 2, so that many sets share one."""
        fast, slow, last = time_scales(self._model, np.nan_to_num(settings))
        first = 2 ** np.ceil(np.log2(_FIRST_SPAN * fast + 4 * np.maximum(last - self._start, 0)))
        if not self._dynamics.is_plain:
            return first, first * _LONGER ** (_TRIES // 2 - 1)
        return first, np.maximum(first * _LONGER ** (_TRIES - 1), _LONGER * _FIRST_SPAN * slow)
