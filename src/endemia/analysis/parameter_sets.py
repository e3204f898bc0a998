"""R0 and the endemic state of one model at many sets of values.

The model's structure is read once, and the sets are solved together. Each answer is checked, and a set that fails a
check gets the whole analysis by itself.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.long_run import lasting_endemic
from endemia.analysis.reproduction_number import r0, steady_form
from endemia.errors import EndemiaError
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME
from endemia.ir.operations import switches_in
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.progress import Progress
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.dynamics import dynamics_of
from endemia.structure.flow_graph import populations
from endemia.structure.forcing import is_forced
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.periodic.next_generation import has_disease_free_cycle, nearby_invasion
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.newton_search import faces, search_face
from endemia.systems.steady.next_generation import NextGenerationMatrix, by_infected

_RANDOM_ROUNDS = 4
_MOST_SLOPES = 4_000_000  # held at once


@dataclass(frozen=True)
class LongRuns:
    """The endemic state of each set, or else its disease-free one. Where it is not sure, a set must be done alone."""

    states: Array
    periods: Array
    parameters: Array
    is_sure: Mask
    is_bistable: Mask
    is_unstable: Mask


class Variants:
    """The model should be at typical values. Each method takes a row of values for each set, and gives NaN for what
    does not exist. It gives NaN too where the analysis fails, so NaN alone is no answer: analyse that set by itself.
    """

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self.names, self._system = model, tuple(names), system_of(model)
        system, setup = self._system, self._system.setup(names)
        inputs = (TIME, *system.parameters, *system.states)
        self._setup = pointwise(tuple(setup[part.name] for part in inputs), tuple(map(graph.parameter, names)), ())
        self.is_slow = is_forced(model) or has_disease_free_cycle(model) or steady_form(model) is not model

    @cached_property
    def _compiled(self) -> Pointwise:
        system = self._system
        outputs = system.rates + jacobian(system.rates, system.states)
        return pointwise(outputs, (TIME, *system.parameters, *system.states), ())

    def _settings(self, values: Array) -> tuple[Array, Array]:
        """The start time with the parameters, and the starting state."""
        found = self._setup(0, values, np.empty(0))
        return found[:, : -len(self._system.states)], found[:, -len(self._system.states) :]

    def _flows(self, settings: Array, states: Array) -> tuple[Array, Array]:
        found, flows = self._compiled(0, np.hstack([settings, states]), np.empty(0)), len(self._system.rates)
        return found[:, :flows], found[:, flows:].reshape(len(states), flows, states.shape[1])

    def changed(self, row: Array) -> Model:
        return self.model.with_values(**dict(zip(self.names, row.tolist(), strict=True)))

    def _settled(
        self, settings: Array, states: Array, moving: Mask, kept: ConservationLaws, totals: Array
    ) -> tuple[Array, Array, Mask]:
        """Newton's method from near the answer. Returns the states, the flows' slopes, and whether each is at rest."""
        matrix, rows = self._system.stoichiometry, kept.independent & moving
        held = kept.totals[moving[kept.pivots]]
        with np.errstate(all="ignore"):
            for _ in range(12):
                rates, slopes = self._flows(settings, states)
                turnover = (np.abs(rates) + (np.abs(slopes) @ np.abs(states)[..., None])[..., 0]) @ np.abs(matrix.T)
                change, excess = rates @ matrix.T, states @ kept.totals.T - totals
                is_good = (np.abs(change) <= 1e-13 * turnover)[:, ~kept.tallies].all(axis=1)
                is_good &= (np.abs(excess) <= 1e-13 * np.abs(states) @ np.abs(kept.totals.T)).all(axis=1)
                going = np.flatnonzero(~is_good & np.isfinite(turnover).all(axis=1))
                if not len(going) or not moving.any():
                    break
                left = np.hstack([matrix[rows] @ slopes[going], np.broadcast_to(held, (len(going), *held.shape))])
                right = np.hstack([change[going][:, rows], excess[going][:, moving[kept.pivots]]])
                is_regular = np.linalg.slogdet(left[..., moving])[0] != 0
                steps = np.linalg.solve(left[is_regular][..., moving], right[is_regular, :, None])
                cells = np.ix_(going[is_regular], np.flatnonzero(moving))
                moved = states[cells] - steps[..., 0]
                states[cells] = np.where(np.abs(moved) < 1e-14 * np.abs(states[cells]), 0, moved)
        return states, slopes, is_good & (states >= 0).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))

    def _spectra(self, slopes: Array, kept: ConservationLaws, among: Mask) -> Array:
        """Growth rates, without those of conserved totals."""
        matrices, free = self._system.stoichiometry @ slopes, kept.independent & among
        reduced = matrices[:, free][..., free] - matrices[:, free][..., kept.pivots] @ kept.totals[:, free]
        rates = np.linalg.eigvals(reduced).astype(complex)
        return np.log(1 + rates + 1e-300) if self.model.is_discrete else rates

    def _at_the_start_of_infection(self, values: Array) -> tuple[Array, Array, Mask]:
        """The disease-free states, the flows' slopes there, and whether they passed the checks."""
        free, (settings, starts) = disease_free(self.model), self._settings(values)
        assert free.state is not None
        totals = starts @ (free.kept.totals @ free.returning).T
        guess = np.tile(free.state, (len(values), 1))
        states, slopes, is_good = self._settled(settings, guess, free.moving, free.kept, totals)
        is_good[is_good] = (self._spectra(slopes[is_good], free.kept, free.moving).real < 0).all(axis=1)
        for group in map(list, populations(self.model)):  # one that dies out has no disease-free state
            is_good &= states[:, group].sum(axis=1) >= 1e-9 * free.state[group].sum()
        # Whoever starts in a state that was taken to stay empty would be left out.
        return states, slopes, is_good & ~(starts @ free.returning.T)[:, free.empty].any(axis=1)

    def thresholds(self, values: Array, with_coverage: bool = True) -> Array:
        """R0 and the critical coverage, which is infinite if none is enough."""
        found, is_done = self._thresholds_together(values, with_coverage)
        with Progress() as progress:
            for at in np.flatnonzero(~is_done):
                progress(f"R0: {at:,} of {len(values):,} sets of values")
                with contextlib.suppress(EndemiaError):
                    found[at] = self._thresholds_of(values[at], with_coverage)
        return found

    def _thresholds_together(self, values: Array, with_coverage: bool) -> tuple[Array, Mask]:
        """Also which sets passed the checks."""
        if len(values) > (most := max(_MOST_SLOPES // max(self._system.stoichiometry.size, 1), 1)):
            some = [
                self._thresholds_together(values[at : at + most], with_coverage) for at in range(0, len(values), most)
            ]
            return np.vstack([found for found, _ in some]), np.concatenate([is_done for _, is_done in some])
        model, found = self.model, np.full((len(values), 2), np.nan)
        is_done = np.zeros(len(values), dtype=bool)
        if not self.is_slow and r0(model).status == "finite":
            _, slopes, is_done = self._at_the_start_of_infection(values)
            many = NextGenerationMatrix.of(model, slopes[is_done])
            is_sound = (many.F >= 0).all(axis=(1, 2)) & (many.V * ~np.eye(many.V.shape[1], dtype=bool) <= 0).all((1, 2))
            is_sound &= (many.V <= 1).all(axis=(1, 2)) | (not model.is_discrete)
            is_done[is_done] = is_sound
            if is_done.any():
                many = NextGenerationMatrix(many.F[is_sound], many.V[is_sound])
                found[is_done, 0] = many.radii()
                if with_coverage:
                    found[is_done, 1] = self._coverage(many, slopes[is_done])
        return found, is_done

    def _coverage(self, many: NextGenerationMatrix, slopes: Array) -> Array:
        model = self.model
        removable = by_infected(model, slopes, interpretation(model).hosts.by_contact)
        if np.array_equal(removable, many.F):
            return np.asarray(1 - 1 / np.maximum(many.radii(), 1))
        low, high = np.zeros(len(slopes)), np.ones(len(slopes))
        for _ in range(45):
            middle = (low + high) / 2
            spreads = NextGenerationMatrix(many.F - middle[:, None, None] * removable, many.V).radii() > 1
            low, high = np.where(spreads, middle, low), np.where(spreads, high, middle)
        return np.where(NextGenerationMatrix(many.F - removable, many.V).radii() > 1, np.inf, low)

    def _thresholds_of(self, row: Array, with_coverage: bool) -> tuple[float, float]:
        changes = dict(zip(self.names, row.tolist(), strict=True))
        is_periodic = (
            has_disease_free_cycle(self.model)
            and r0(self.model).status == "finite"
            and not r0(self.model).in_proportions
        )
        if is_periodic and (invasion := nearby_invasion(self.model, changes)):
            coverage = (
                invasion.herd_immunity(interpretation(self.model).hosts.by_contact) if with_coverage else math.nan
            )
            return invasion.number(), math.inf if coverage is None else coverage
        whole = r0(self.changed(row))
        if whole.value is None:
            return math.nan, math.nan
        return whole.value, math.inf if whole.herd_immunity is None else whole.herd_immunity

    def endemic(self, values: Array) -> Array:
        """The endemic state that nothing can invade, then the period of the waves near it. NaN if there is none."""
        model, system, infected = self.model, self._system, infection(self.model).infected
        found = np.full((len(values), len(system.states) + 1), np.nan)
        if is_forced(model) or not infected.any() or not infection(model).is_replenished:
            return found
        unsure = np.ones(len(values), dtype=bool)
        if self._can_search:
            unsure = self._search(values, found)[0]
            left = np.isnan(found).all(axis=1) & ~unsure
            unsure[left] = ~(self.thresholds(values[left], False)[:, 0] <= 1) if left.any() else False
        with Progress() as progress:
            for at in np.flatnonzero(unsure):
                progress(f"Equilibria: {at:,} of {len(values):,} sets of values")
                with contextlib.suppress(EndemiaError):
                    point = lasting_endemic(equilibria(self.changed(values[at])))
                    found[at] = [*point.state.values(), point.period or math.nan] if point else math.nan
        return found

    @cached_property
    def _can_search(self) -> bool:
        has_switch = any(part.has_state and part.op != "kink" for part in switches_in(self._system.rates))
        return not (has_switch or dynamics_of(self.model).has_memory)

    def long_run(self, values: Array) -> LongRuns:
        """For a model that is not slow, and that does not change after its start."""
        found = np.full((len(values), len(self._system.states) + 1), np.nan)
        unsure, is_unstable = np.ones(len(values), dtype=bool), np.zeros(len(values), dtype=bool)
        if self._can_search:
            unsure, is_unstable = self._search(values, found, seeks_rivals=True)
        numbers, is_done = self._thresholds_together(values, False)
        is_endemic, dies_out = ~np.isnan(found).all(axis=1), is_done & (numbers[:, 0] <= 1)
        if (is_free := dies_out & ~is_endemic).any():
            found[is_free, :-1] = self._at_the_start_of_infection(values[is_free])[0]
        is_sure, is_bistable = (is_endemic | is_free) & ~unsure, is_endemic & (numbers[:, 0] < 1)
        return LongRuns(
            found[:, :-1], found[:, -1], self._settings(values)[0][:, 1:], is_sure, is_bistable, is_unstable
        )

    def _search(self, values: Array, found: Array, seeks_rivals: bool = False) -> tuple[Mask, Mask]:
        """Fills what it finds. Says for which sets it cannot vouch for that, and for which the state is unstable.

        With `seeks_rivals`, it vouches for none if any of the first few sets has two states that nothing can invade.
        """
        system, kept, (settings, starts) = self._system, conservation_laws(self._system), self._settings(values)
        totals, unsure = starts @ kept.totals.T, np.zeros(len(values), dtype=bool)
        waiting, guesses = np.arange(len(values)), dict[int, Array]()
        is_unstable, first_seen = np.zeros(len(values), dtype=bool), dict[int, Array]()
        # A few sets go first from many places, so that the rest can start from an answer.
        for attempt in range(2 + _RANDOM_ROUNDS):
            for number, face in enumerate(self._faces):
                among = np.arange(len(values)) if seeks_rivals and attempt == 0 else waiting
                rows = np.resize(among[:: max(len(among) // 16, 1)], 96) if attempt == 0 else waiting
                guess = guesses.get(number) if attempt == 1 else None
                flows = partial(self._flows_of, settings[rows])
                hits = dict(search_face(system, kept, face, flows, totals[rows], guess, attempt)) if len(among) else {}
                if not hits:
                    continue
                rows = rows[list(hits)]
                states, slopes, is_good = self._settled(
                    settings[rows], np.array(list(hits.values())), face, kept, totals[rows]
                )
                unsure[rows] = True
                rows, states, rates = (
                    rows[is_good],
                    states[is_good],
                    self._spectra(slopes[is_good], kept, ~kept.tallies),
                )
                is_good = ~((rates.imag == 0) & (rates.real > -1e-12 * np.abs(rates).max(axis=1, keepdims=True))).any(1)
                turning = (rates.imag > 1e-7 * np.abs(rates)) & (rates.imag != np.pi)
                leading = np.take_along_axis(rates, np.where(turning, rates.real, -np.inf).argmax(axis=1)[:, None], 1)
                periods = 2 * np.pi / np.where(turning.any(axis=1), leading[:, 0].imag, np.nan)
                found[rows[is_good]] = np.column_stack([np.where(kept.tallies, np.nan, states), periods])[is_good]
                is_unstable[rows[is_good]] = (rates[is_good].real > 0).any(axis=1)
                for row, state in (
                    zip(rows[is_good], states[is_good], strict=True) if seeks_rivals and attempt == 0 else ()
                ):
                    if not np.allclose(first_seen.setdefault(row, state)[~kept.tallies], state[~kept.tallies], 1e-6, 0):
                        return np.ones(len(values), dtype=bool), is_unstable
                if is_good.any():
                    guesses[number] = states[is_good][0]
                waiting = np.setdiff1d(waiting, rows[is_good])
        return unsure & np.isin(np.arange(len(values)), waiting), is_unstable

    def _flows_of(self, settings: Array, states: Array, rows: Array) -> tuple[Array, Array]:
        return self._flows(settings[rows], states)

    @cached_property
    def _faces(self) -> list[Mask]:
        infected = infection(self.model).infected
        return [face for face in faces(self._system, conservation_laws(self._system)) if face[infected].any()]
