"""R0 and the endemic equilibrium of one model at many sets of values, by Newton's method on all the sets at once.

The model's structure is read once. Each answer is checked, and a set that fails a check is left for the whole analysis.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME
from endemia.ir.operations import switches_in
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.newton import Rows, Step, newton_batch, solve_each
from endemia.numerics.tolerances import DIED_OUT, EMPTY_STATE, NEGLIGIBLE, REAL_EIGENVALUE, ROUNDING, SAME_STATE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.flow_graph import populations
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.equilibria import faces, search_face
from endemia.systems.steady.next_generation import NextGenerationMatrix, by_infected

_NEWTON_STEPS, _RANDOM_ROUNDS = 12, 4


class ParameterSets:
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

    def _flows(self, settings: Array, states: Array, rows: Array) -> tuple[Array, Array]:
        """The rates and their Jacobians at the states, each with that row of the settings."""
        found, flows = self._compiled(0, np.hstack([settings[rows], states]), np.empty(0)), len(self._system.rates)
        return found[:, :flows], found[:, flows:].reshape(len(states), flows, states.shape[1])

    def _refined(
        self, settings: Array, states: Array, moving: Mask, laws: ConservationLaws, totals: Array
    ) -> tuple[Array, Array, Mask]:
        """Newton's method from near the answer. Returns the states, the Jacobians, and whether each is at rest."""
        matrix, rows = self._system.stoichiometry, laws.independent & moving
        held = laws.totals[moving[laws.pivots]]
        jacobians = np.empty((len(states), *matrix.T.shape))

        def step_at(points: Array, sets: Rows) -> Step:
            rates, own = self._flows(settings, points, sets)
            jacobians[sets] = own
            turnover = (np.abs(rates) + (np.abs(own) @ np.abs(points)[..., None])[..., 0]) @ np.abs(matrix.T)
            change, excess = rates @ matrix.T, points @ laws.totals.T - totals[sets]
            is_steady = (np.abs(change) <= NEGLIGIBLE * turnover)[:, ~laws.tallies].all(axis=1)
            is_steady &= (np.abs(excess) <= NEGLIGIBLE * np.abs(points) @ np.abs(laws.totals.T)).all(axis=1)
            step = np.where(is_steady | np.isfinite(turnover).all(axis=1), 0, np.nan)[:, None] * np.ones_like(points)
            if len(going := np.flatnonzero(~is_steady & (step[:, 0] == 0))) and moving.any():
                left = np.hstack([matrix[rows] @ own[going], np.broadcast_to(held, (len(going), *held.shape))])
                right = np.hstack([change[going][:, rows], excess[going][:, moving[laws.pivots]]])
                step[np.ix_(going, np.flatnonzero(moving))] = -solve_each(left[..., moving], right[..., None])[..., 0]
            is_emptied = np.abs(points + step) < EMPTY_STATE * np.abs(points)
            return Step(np.where(is_emptied, -points, step), is_steady)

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
        totals = starts @ (free.laws.totals @ free.returning).T
        guess = np.tile(free.state, (len(values), 1))
        states, jacobians, is_good = self._refined(settings, guess, free.moving, free.laws, totals)
        is_good[is_good] = (self._spectra(jacobians[is_good], free.laws, free.moving).real < 0).all(axis=1)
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
        from scipy.optimize.elementwise import find_root

        def excess(immune: Array, sets: Rows) -> Array:
            lessened = many.F[sets] - immune[:, None, None] * removable[sets]
            return NextGenerationMatrix(lessened, many.V[sets]).radii() - 1

        every = np.arange(len(jacobians))
        found = np.select([many.radii() <= 1, excess(np.ones(len(every)), every) > 0], [0, np.inf], np.nan)
        if len(between := every[np.isnan(found)]):
            found[between] = find_root(excess, (0.0, 1.0), args=(between,)).x
        return found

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
        # A few sets go first from many starts, so that the rest can start from an answer.
        for attempt in range(2 + _RANDOM_ROUNDS):
            for number, face in enumerate(self._faces):
                among = np.arange(len(values)) if seeks_rivals and attempt == 0 else waiting
                rows = np.resize(among[:: max(len(among) // 16, 1)], 96) if attempt == 0 else waiting
                guess = guesses.get(number) if attempt == 1 else None
                flows = partial(self._flows, settings[rows])
                hits = dict(search_face(system, laws, face, flows, totals[rows], guess, attempt)) if len(among) else {}
                if not hits:
                    continue
                rows, states = rows[list(hits)], np.array(list(hits.values()))
                unsure[rows] = True
                states, jacobians, is_good = self._refined(settings[rows], states, face, laws, totals[rows])
                rates = self._spectra(jacobians[is_good], laws, ~laws.tallies)
                # A real root that does not decay makes it a saddle.
                noise = ROUNDING * np.abs(rates).max(axis=1, keepdims=True)
                lasts = ~((rates.imag == 0) & (rates.real > -noise)).any(axis=1)
                rows, states, rates = rows[is_good][lasts], states[is_good][lasts], rates[lasts]
                found[rows], periods[rows] = np.where(laws.tallies, np.nan, states), _periods(rates)
                is_unstable[rows] = (rates.real > 0).any(axis=1)
                if seeks_rivals and attempt == 0:
                    for row, state in zip(rows, states[:, ~laws.tallies], strict=True):
                        if not np.allclose(first_seen.setdefault(row, state), state, SAME_STATE, 0):
                            return found, periods, nowhere, nowhere
                if len(rows):
                    guesses[number] = states[0]
                waiting = np.setdiff1d(waiting, rows)
        return found, periods, ~(unsure & np.isin(np.arange(len(values)), waiting)), is_unstable

    @cached_property
    def _faces(self) -> list[Mask]:
        infected = infection(self.model).infected
        return [face for face in faces(self._system, conservation_laws(self._system)) if face[infected].any()]


def _periods(rates: Array) -> Array:
    """Of the least damped waves, for each row of growth rates. A map that merely alternates has none."""
    is_wave = (rates.imag > REAL_EIGENVALUE * np.abs(rates)) & (rates.imag != np.pi)
    leading = rates[np.arange(len(rates)), np.where(is_wave, rates.real, -np.inf).argmax(axis=1)]
    return np.asarray(2 * np.pi / np.where(is_wave.any(axis=1), leading.imag, np.nan))
