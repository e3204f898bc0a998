"""R0 and the long run of one model at many sets of values, by Newton's method on all the sets at once.

The model's structure is read once. Each answer is checked, and a set that fails a check gets the whole analysis.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from endemia.analysis import long_run
from endemia.analysis.equilibria import equilibria
from endemia.analysis.long_run import LongRun, Sense, after_last_event, lasting_endemic
from endemia.analysis.reproduction_number import r0, steady_form
from endemia.diagnostics import Code
from endemia.errors import EndemiaError, InputError, suggest
from endemia.evaluation.job import Analysis, Evaluation, population_named
from endemia.evaluation.trajectories import is_closed, require_infection
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME
from endemia.ir.operations import switches_in
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.initial_conditions import reset_parameters
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.numerics.newton import Rows, Step, newton_batch, solve_each
from endemia.numerics.tolerances import DIED_OUT, EMPTY_STATE, NEGLIGIBLE, REAL_EIGENVALUE, ROUNDING, SAME_STATE
from endemia.prose import listed
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.dynamics import dynamics_of
from endemia.structure.flow_graph import populations
from endemia.structure.forcing import is_forced
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.structure.restarting import changes_after_start
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.integration.last_event import undecided
from endemia.systems.periodic.next_generation import has_free_cycle, nearby_invasion
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.newton_search import faces, search_face
from endemia.systems.steady.next_generation import NextGenerationMatrix, by_infected

_NEWTON_STEPS, _RANDOM_ROUNDS = 12, 4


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
        bases = by_base(outputs := _outputs(self.point))
        for name in (name for name in names if name not in outputs and name not in bases):
            hint = suggest(name, bases | outputs, f"Choose {listed(bases, 'or')}, or name another total with 'let'.")
            raise InputError("E201", f"the steady state has no total '{name}'", hint)
        return np.array([sum(outputs[element] for name in names for element in bases.get(name, [name]))])


def _outputs(point: Equilibrium) -> dict[str, float]:
    if point.model.continuum:
        return point.state | point.outputs
    model, system = point.model, system_of(point.model)
    state, found = np.array(list(point.state.values())), dict(point.state)
    lets = [let.name for let in model.lets]
    found |= zip(lets, system.at([system.scope[name] for name in lets], state).tolist(), strict=True)
    for flow, rate in zip(model.flows, system.at(system.rates, np.nan_to_num(state)).tolist(), strict=True):
        if flow.name:
            found[flow.name] = found.get(flow.name, 0.0) + rate
    return found


class ThresholdAnalysis(Analysis[Thresholds]):
    """It is at the start, as `r0` is."""

    @staticmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        require_infection(model, name)

    def can_batch(self) -> bool:
        return _has_steady_threshold(self.job.model)

    @cached_property
    def _newton(self) -> "_BatchedNewton":
        return _BatchedNewton(self.job.model, self.job.names)

    @cached_property
    def _needs_coverage(self) -> bool:
        return any(quantity.name != "r0" for quantity in self.quantities)

    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        found = self._newton.thresholds(rows, self._needs_coverage)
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
        if not self.job.is_local or model.continuum or not has_free_cycle(model):
            return False
        return r0(model).status == "finite" and not r0(model).in_proportions


class LongRunAnalysis(Analysis[LongRuns]):
    @staticmethod
    def require(model: Model, name: str, has_times: bool) -> None:
        require_infection(model, name)
        if not model.continuum and is_closed(model) and not _reopens(model):
            hint = "Ask for peak, final_size or attack_rate."
            raise InputError("E034", f"the outbreak uses up its susceptibles, so there is no endemic '{name}'", hint)

    def can_batch(self) -> bool:
        model, find = self.job.model, self.job.long_run
        if dynamics_of(model).has_memory:
            return False
        if find is equilibrium_at_start:
            return not is_forced(model)
        return find is None and _has_steady_threshold(model) and not changes_after_start(model)

    @cached_property
    def _newton(self) -> "_BatchedNewton":
        return _BatchedNewton(self.job.model, self.job.names)

    def batched(self, rows: Array) -> tuple[Array, Evaluation]:
        model, newton, seeks_rivals = self.job.model, self._newton, not self.job.is_local
        states, periods, is_sure, is_unstable = newton.endemic(rows, seeks_rivals)
        is_endemic, numbers = ~np.isnan(states).all(axis=1), np.full(len(rows), np.nan)
        if (is_asked := is_sure & (seeks_rivals | ~is_endemic)).any() and _has_steady_threshold(model):
            numbers[is_asked] = newton.thresholds(rows[is_asked], False)[:, 0]
        if (dies_out := (numbers <= 1) & ~is_endemic).any():
            states[dies_out] = newton.disease_free(rows[dies_out])[0]
        done = np.flatnonzero(is_sure & (is_endemic | dies_out))
        parameters = newton.settings(rows)[0][done, 1:]
        found = LongRuns(model, model, states[done], states[done], parameters, periods[done])
        marks = {Code.BISTABLE: (is_endemic & (numbers < 1))[done], Code.LONG_RUN_UNSTABLE: is_unstable[done]}
        doubts = {code: np.flatnonzero(sets).tolist() for code, sets in marks.items() if sets.any()}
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
        if model.continuum:
            from endemia.analysis.long_run import endemic

            end = endemic(model, any(quantity.name == "period" for quantity in self.quantities))
        else:
            end = long_run.endemic(model)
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
        if model.continuum is None and is_forced(after_last_event(model).model):
            return "reached"
    return "endemic"


def _reopens(model: Model) -> bool:
    """Whether an event can start a flow of susceptibles, as by setting a rate of waning."""
    try:
        return bool(reset_parameters(model)) and not is_closed(after_last_event(model).model)
    except EndemiaError:
        return True  # so that each set says what is wrong


@per_model
def _has_steady_threshold(model: Model) -> bool:
    """Whether R0 is taken at one disease-free state."""
    with contextlib.suppress(EndemiaError):  # each set will then say for itself what is wrong
        return not has_free_cycle(model) and steady_form(model) is model and r0(model).status == "finite"
    return False


class _BatchedNewton:
    """Each method takes a row of values of `names` for each set. Jacobians are those of the flows, by the states."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self._system = model, system_of(model)
        system, setup = self._system, self._system.setup(names)
        inputs = (TIME, *system.parameters, *system.states)
        self._setup = pointwise(tuple(setup[part.name] for part in inputs), tuple(map(graph.parameter, names)), ())

    @cached_property
    def _compiled(self) -> Pointwise:
        system = self._system
        outputs = system.rates + jacobian(system.rates, system.states)
        return pointwise(outputs, (TIME, *system.parameters, *system.states), ())

    def settings(self, values: Array) -> tuple[Array, Array]:
        """The start time with the parameters, and the initial conditions."""
        found = self._setup(0, values, np.empty(0))
        return found[:, : -len(self._system.states)], found[:, -len(self._system.states) :]

    def _flows(self, settings: Array, states: Array) -> tuple[Array, Array]:
        found, flows = self._compiled(0, np.hstack([settings, states]), np.empty(0)), len(self._system.rates)
        return found[:, :flows], found[:, flows:].reshape(len(states), flows, states.shape[1])

    def _refined(
        self, settings: Array, states: Array, moving: Mask, laws: ConservationLaws, totals: Array
    ) -> tuple[Array, Array, Mask]:
        """Newton's method from near the answer. Returns the states, the Jacobians, and whether each is at rest."""
        matrix, rows = self._system.stoichiometry, laws.independent & moving
        held = laws.totals[moving[laws.pivots]]
        jacobians = np.empty((len(states), *matrix.T.shape))

        def step_at(points: Array, sets: Rows) -> Step:
            rates, own = self._flows(settings[sets], points)
            jacobians[sets] = own
            turnover = (np.abs(rates) + (np.abs(own) @ np.abs(points)[..., None])[..., 0]) @ np.abs(matrix.T)
            change, excess = rates @ matrix.T, points @ laws.totals.T - totals[sets]
            is_at_rest = (np.abs(change) <= NEGLIGIBLE * turnover)[:, ~laws.tallies].all(axis=1)
            is_at_rest &= (np.abs(excess) <= NEGLIGIBLE * np.abs(points) @ np.abs(laws.totals.T)).all(axis=1)
            step = np.where(is_at_rest | np.isfinite(turnover).all(axis=1), 0, np.nan)[:, None] * np.ones_like(points)
            if len(going := np.flatnonzero(~is_at_rest & (step[:, 0] == 0))) and moving.any():
                left = np.hstack([matrix[rows] @ own[going], np.broadcast_to(held, (len(going), *held.shape))])
                right = np.hstack([change[going][:, rows], excess[going][:, moving[laws.pivots]]])
                step[np.ix_(going, np.flatnonzero(moving))] = -solve_each(left[..., moving], right[..., None])[..., 0]
            is_emptied = np.abs(points + step) < EMPTY_STATE * np.abs(points)
            return Step(np.where(is_emptied, -points, step), is_at_rest)

        found = newton_batch(step_at, states, _NEWTON_STEPS)
        is_sound = (found.point >= 0).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
        return found.point, jacobians, found.converged & is_sound

    def _spectra(self, jacobians: Array, laws: ConservationLaws, among: Mask) -> Array:
        """Growth rates, without those of conserved totals."""
        matrices, free = self._system.stoichiometry @ jacobians, laws.independent & among
        reduced = matrices[:, free][..., free] - matrices[:, free][..., laws.pivots] @ laws.totals[:, free]
        rates = np.linalg.eigvals(reduced).astype(complex)
        return np.log(1 + rates + 1e-300) if self.model.is_discrete else rates

    def disease_free(self, values: Array) -> tuple[Array, Array, Mask]:
        """The disease-free states, the Jacobians there, and whether they passed the checks."""
        free, (settings, starts) = disease_free(self.model), self.settings(values)
        assert free.state is not None
        totals = starts @ (free.kept.totals @ free.returning).T
        guess = np.tile(free.state, (len(values), 1))
        states, jacobians, is_good = self._refined(settings, guess, free.moving, free.kept, totals)
        is_good[is_good] = (self._spectra(jacobians[is_good], free.kept, free.moving).real < 0).all(axis=1)
        for group in map(list, populations(self.model)):  # one that dies out has no disease-free state
            is_good &= states[:, group].sum(axis=1) >= DIED_OUT * free.state[group].sum()
        # Whoever starts in a state that was taken to stay empty would be left out.
        return states, jacobians, is_good & ~(starts @ free.returning.T)[:, free.empty].any(axis=1)

    def thresholds(self, values: Array, with_coverage: bool) -> Array:
        """R0 and the herd-immunity threshold, with NaN for a set that fails a check."""
        model, found = self.model, np.full((len(values), 2), np.nan)
        _, jacobians, is_done = self.disease_free(values)
        many = NextGenerationMatrix.of(model, jacobians[is_done])
        is_sound = (many.F >= 0).all(axis=(1, 2)) & (many.V * ~np.eye(many.V.shape[1], dtype=bool) <= 0).all((1, 2))
        is_sound &= (many.V <= 1).all(axis=(1, 2)) | (not model.is_discrete)
        is_done[is_done] = is_sound
        if is_done.any():
            many = NextGenerationMatrix(many.F[is_sound], many.V[is_sound])
            found[is_done, 0] = many.radii()
            if with_coverage:
                found[is_done, 1] = self._herd_immunity(many, jacobians[is_done])
        return found

    def _herd_immunity(self, many: NextGenerationMatrix, jacobians: Array) -> Array:
        model = self.model
        removable = by_infected(model, jacobians, interpretation(model).hosts.by_contact)
        if np.array_equal(removable, many.F):
            return np.asarray(1 - 1 / np.maximum(many.radii(), 1))
        low, high = np.zeros(len(jacobians)), np.ones(len(jacobians))
        for _ in range(45):
            middle = (low + high) / 2
            spreads = NextGenerationMatrix(many.F - middle[:, None, None] * removable, many.V).radii() > 1
            low, high = np.where(spreads, middle, low), np.where(spreads, high, middle)
        return np.where(NextGenerationMatrix(many.F - removable, many.V).radii() > 1, np.inf, low)

    def endemic(self, values: Array, seeks_rivals: bool) -> tuple[Array, Array, Mask, Mask]:
        """The endemic states that nothing can invade, or NaN; their periods; which sets are sure; which are unstable.

        With `seeks_rivals`, none is sure if any of the first few sets has two such states.
        """
        found, periods = np.full((len(values), len(self._system.states)), np.nan), np.full(len(values), np.nan)
        nowhere = np.zeros(len(values), dtype=bool)
        if any(part.has_state and part.op != "kink" for part in switches_in(self._system.rates)):
            return found, periods, nowhere, nowhere
        system, laws, (settings, starts) = self._system, conservation_laws(self._system), self.settings(values)
        totals, unsure = starts @ laws.totals.T, nowhere.copy()
        waiting, guesses = np.arange(len(values)), dict[int, Array]()
        is_unstable, first_seen = nowhere.copy(), dict[int, Array]()
        # A few sets go first from many places, so that the rest can start from an answer.
        for attempt in range(2 + _RANDOM_ROUNDS):
            for number, face in enumerate(self._faces):
                among = np.arange(len(values)) if seeks_rivals and attempt == 0 else waiting
                rows = np.resize(among[:: max(len(among) // 16, 1)], 96) if attempt == 0 else waiting
                guess = guesses.get(number) if attempt == 1 else None
                flows = partial(self._flows_of, settings[rows])
                hits = dict(search_face(system, laws, face, flows, totals[rows], guess, attempt)) if len(among) else {}
                if not hits:
                    continue
                rows = rows[list(hits)]
                states, jacobians, is_good = self._refined(
                    settings[rows], np.array(list(hits.values())), face, laws, totals[rows]
                )
                unsure[rows] = True
                rows, states = rows[is_good], states[is_good]
                rates = self._spectra(jacobians[is_good], laws, ~laws.tallies)
                # A real root that does not decay makes it a saddle.
                is_good = ~(
                    (rates.imag == 0) & (rates.real > -ROUNDING * np.abs(rates).max(axis=1, keepdims=True))
                ).any(1)
                is_oscillating = (rates.imag > REAL_EIGENVALUE * np.abs(rates)) & (rates.imag != np.pi)
                leading = np.take_along_axis(
                    rates, np.where(is_oscillating, rates.real, -np.inf).argmax(axis=1)[:, None], 1
                )
                frequencies = np.where(is_oscillating.any(axis=1), leading[:, 0].imag, np.nan)
                found[rows[is_good]] = np.where(laws.tallies, np.nan, states)[is_good]
                periods[rows[is_good]] = 2 * np.pi / frequencies[is_good]
                is_unstable[rows[is_good]] = (rates[is_good].real > 0).any(axis=1)
                for row, state in (
                    zip(rows[is_good], states[is_good], strict=True) if seeks_rivals and attempt == 0 else ()
                ):
                    if not np.allclose(
                        first_seen.setdefault(row, state)[~laws.tallies], state[~laws.tallies], SAME_STATE, 0
                    ):
                        return found, periods, nowhere, nowhere
                if is_good.any():
                    guesses[number] = states[is_good][0]
                waiting = np.setdiff1d(waiting, rows[is_good])
        return found, periods, ~(unsure & np.isin(np.arange(len(values)), waiting)), is_unstable

    def _flows_of(self, settings: Array, states: Array, rows: Array) -> tuple[Array, Array]:
        return self._flows(settings[rows], states)

    @cached_property
    def _faces(self) -> list[Mask]:
        infected = infection(self.model).infected
        return [face for face in faces(self._system, conservation_laws(self._system)) if face[infected].any()]
