"""R0 and the long run of one model at many sets of values: for a batch by Newton's method, or else set by set."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from endemia.analysis import long_run
from endemia.analysis.equilibria import equilibria
from endemia.analysis.long_run import LongRun, Sense, after_last_event, lasting_endemic
from endemia.analysis.reproduction_number import r0
from endemia.diagnostics import Code
from endemia.errors import EndemiaError, InputError, suggest
from endemia.evaluation.job import Analysis, Evaluation, T, population_named
from endemia.evaluation.trajectories import require_infection
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.initial_conditions import reset_parameters
from endemia.model.strata import by_base
from endemia.prose import listed
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.structure.restarting import changes_after_start
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.next_generation import has_disease_free_cycle, nearby_invasion
from endemia.systems.protocol import undecided
from endemia.systems.steady.parameter_sets import ParameterSets


class Thresholds(NamedTuple):
    r0: Array
    herd_immunity: Array  # infinite if no share is enough


@dataclass(frozen=True)
class LongRuns:
    """A row for each set, of what a `LongRun` holds."""

    model: Model
    typical: Model  # whose populations are meant: at its own values a model can lack a flow, and so a state's role
    states: Array
    shares: Array
    parameters: Array | None
    periods: Array
    point: Equilibrium | None = None  # of a single set, if it comes to rest

    def infectious(self, state: str) -> Array:
        counts = self.states[:, population_named(self.typical, state).infectious].sum(axis=1)
        return np.where(np.isnan(self.shares).all(axis=1), np.nan, counts)

    def prevalence(self, state: str) -> Array:
        shares = population_named(self.typical, state).prevalence(self.model, self.shares, self.parameters)[0]
        counts = self.infectious(state)
        return np.select([np.isnan(self.shares).all(axis=1), np.isnan(shares) & (counts == 0)], [np.nan, 0], shares)

    def total(self, names: Sequence[str]) -> Array:
        """Of states, `let` names and the rates of named flows. A name without its strata stands for their sum."""
        if set(names) <= set(self.model.state_names):
            return np.asarray(self.states[:, list(map(self.model.state_names.index, names))].sum(axis=1))
        if self.point is None:
            raise undecided(f"the model does not come to rest, so {listed(names)} has no steady value")
        bases = by_base(outputs := self.point.state | self.point.outputs)
        for name in (name for name in names if name not in outputs and name not in bases):
            hint = suggest(name, bases | outputs, f"Choose {listed(bases, 'or')}, or name another total with 'let'.")
            raise InputError("E201", f"the steady state has no total '{name}'", hint)
        return np.array([sum(outputs[element] for name in names for element in bases.get(name, [name]))])


class _Algebraic(Analysis[T]):
    @cached_property
    def _sets(self) -> ParameterSets:
        return ParameterSets(self.job.model, self.job.names)


class ThresholdAnalysis(_Algebraic[Thresholds]):
    """It is at the start, as `r0` is."""

    @staticmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        require_infection(model, name)

    def can_batch(self) -> bool:
        return _has_steady_threshold(self.job.model)

    @cached_property
    def _needs_coverage(self) -> bool:
        return any(quantity.name != "r0" for quantity in self.quantities)

    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        found = self._sets.thresholds(rows, self._needs_coverage)
        done = np.flatnonzero(~np.isnan(found[:, 0]))
        return done, Evaluation(self.read(Thresholds(*found[done].T)))

    def single(self, model: Model, changes: Mapping[str, float]) -> Evaluation:
        number: float | None
        if self._follows_its_cycle and (invasion := nearby_invasion(self.job.model, changes)):
            removable = interpretation(self.job.model).hosts.by_contact
            number, coverage = invasion.number(), invasion.herd_immunity(removable) if self._needs_coverage else None
        elif (number := (whole := r0(model)).value) is None:
            return Evaluation({}, {0: whole.summary().removesuffix(".")})
        else:
            coverage = whole.herd_immunity
        return Evaluation(self.read(Thresholds(*np.array([[number], [math.inf if coverage is None else coverage]]))))

    @cached_property
    def _follows_its_cycle(self) -> bool:
        """Close to the model's own values, the disease-free cycle need not be sought afresh."""
        model = self.job.model
        if not self.job.is_local or not dynamical_system(model).has_kernels or not has_disease_free_cycle(model):
            return False
        return r0(model).status == "finite" and not r0(model).in_proportions


class LongRunAnalysis(_Algebraic[LongRuns]):
    @staticmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        require_infection(model, name)
        if (system := dynamical_system(model)).has_kernels and not system.can_persist and not _reopens(model):
            hint = "Ask for peak, final_size or attack_rate."
            raise InputError("E034", f"the outbreak uses up its susceptibles, so there is no endemic '{name}'", hint)

    def can_batch(self) -> bool:
        model, find = self.job.model, self.job.long_run
        if dynamics_of(model).has_memory:  # the eigenvalues of a Jacobian then do not decide whether a state lasts
            return False
        if find is equilibrium_at_start:
            return not dynamical_system(model).is_periodic
        return find is None and _has_steady_threshold(model) and not changes_after_start(model)

    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        model, sets, seeks_rivals = self.job.model, self._sets, not self.job.is_local
        states, periods, is_sure, is_unstable = sets.endemic(rows, seeks_rivals)
        is_endemic, numbers = ~np.isnan(states).all(axis=1), np.full(len(rows), np.nan)
        if (is_asked := is_sure & (seeks_rivals | ~is_endemic)).any() and _has_steady_threshold(model):
            numbers[is_asked] = sets.thresholds(rows[is_asked], False)[:, 0]
        if (dies_out := (numbers <= 1) & ~is_endemic).any():
            states[dies_out] = sets.disease_free(rows[dies_out])[0]
        done = np.flatnonzero(is_sure & (is_endemic | dies_out))
        parameters = sets.settings(rows)[0][done, 1:]
        found = LongRuns(model, model, states[done], states[done], parameters, periods[done])
        marks = {Code.BISTABLE: (is_endemic & (numbers < 1))[done], Code.LONG_RUN_UNSTABLE: is_unstable[done]}
        doubts = {code: np.flatnonzero(mark).tolist() for code, mark in marks.items() if mark.any()}
        return done, Evaluation(self.read(found), {}, doubts)

    def single(self, model: Model, changes: Mapping[str, float]) -> Evaluation:
        end = (self.job.long_run or self._endemic)(model)
        kept = {0: end} if self.job.is_detailed else {}
        if end.undecided:
            return Evaluation({}, {0: f"the long run is undecided, because {end.undecided}"}, long_runs=kept)
        parameters = None if end.parameters is None else end.parameters[None]
        periods = np.array([end.period], dtype=float)
        found = LongRuns(model, self.job.model, end.state[None], end.shares[None], parameters, periods, end.point)
        return Evaluation(self.read(found), {}, {code: [0] for code in end.doubts}, long_runs=kept)

    def _endemic(self, model: Model) -> LongRun:
        """Its period is that of an infection's waves, so a disease-free state has none."""
        end = long_run.endemic(model, any(quantity.name == "period" for quantity in self.quantities))
        return replace(end, period=None) if end.point and end.point.kind != "endemic" else end


def equilibrium_at_start(model: Model) -> LongRun:
    """The endemic state, or else the disease-free one, with the values that hold at the start, as in `equilibria`."""
    points, number = equilibria(model), r0(model).value
    if point := lasting_endemic(points):
        return LongRun.at(point, "endemic", point.period)
    if number is None or number > 1:
        raise undecided("the infection can invade, but the search found no endemic state")
    if free := [point for point in points if point.kind != "endemic" and not point.died_out]:
        return LongRun.at(free[-1], "endemic")
    state = np.where(infection(model).infected, 0, np.nan)  # the rest of the population may never settle
    return LongRun("endemic", state, state)


def usual_sense(model: Model) -> Sense:
    """Of the long run, where a job does not say how it is found."""
    with contextlib.suppress(EndemiaError):  # every set then fails
        if dynamical_system(after_last_event(model).model).is_periodic:
            return "reached"
    return "endemic"


def _reopens(model: Model) -> bool:
    """Whether an event can start a flow of susceptibles, as by setting a rate of waning."""
    try:
        return bool(reset_parameters(model)) and dynamical_system(after_last_event(model).model).can_persist
    except EndemiaError:
        return True  # so that each set says what is wrong


@per_model
def _has_steady_threshold(model: Model) -> bool:
    """Whether R0 is taken at one disease-free state."""
    with contextlib.suppress(EndemiaError):  # each set will then say for itself what is wrong
        is_steady = not has_disease_free_cycle(model) and dynamical_system(model).proportions is None
        return is_steady and r0(model).status == "finite"
    return False
