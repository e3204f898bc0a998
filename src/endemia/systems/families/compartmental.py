"""The families of a compartmental model: equilibria or fixed points, and the cycles of a forced model or a map.

Cycles are found by shooting on the Poincaré map, which also gives the orbit diagram.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, replaced
from endemia.ir.operations import switches_in
from endemia.kernels.pointwise import pointwise
from endemia.model.system import TRACE, system_of
from endemia.numerics.continuation import StepSizes
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.eigenvalues import Spectrum
from endemia.progress import Progress, spend
from endemia.results import Array, Mask
from endemia.structure.conservation import conserved_in_both
from endemia.structure.dynamics import Setting, dynamics_of
from endemia.structure.forcing import averaged, require_covered, with_recurring_events
from endemia.structure.infection import infection
from endemia.systems.families.family import Block, Families, Family, OrbitSample, ParameterDomain, Seed
from endemia.systems.periodic.next_generation import disease_free_cycle, has_disease_free_cycle
from endemia.systems.periodic.periodic_orbits import (
    Attractor,
    Cycle,
    attractor,
    cycle_near,
    is_stable,
    log_invasions,
    multipliers,
    poincare_conservation,
)
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.characteristic_roots import (
    CharacteristicMatrix,
    linear_stability,
    linearised,
    require_conserved_totals,
    root_near,
)
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.equilibria import faces, fewer_when_large, search_face

_SEARCHES = 240
_NUDGE = 1e-8
_TOO_UNSTABLE = 100  # a multiplier
_IRREGULAR_SAMPLES = 100


class EquilibriumFamilies(Families):
    """The rates and the initial conditions as compiled functions of the states and the values that vary."""

    def __init__(self, domain: ParameterDomain) -> None:
        super().__init__(domain)
        system = domain.system
        require_covered(domain.model, system.start_time, system.start_time)
        require_conserved_totals(domain.model)
        self.laws = conserved_in_both(system, system_of(domain.model_at(1 - domain.middle / 2)))
        self.dynamics = dynamics_of(with_recurring_events(domain.model))
        setup = system.setup(domain.free)
        rates = replaced(system.rates, {part: setup[part.name] for part in system.parameters} | {TIME: setup["t"]})
        outputs = (*rates, *(setup[name] for name in domain.model.state_names))
        inputs = (*system.states, *domain.varied)
        self._compiled = pointwise((*outputs, *jacobian(outputs, inputs)), inputs, domain.others)
        self._sizes = len(rates), len(outputs), len(inputs)
        if any(switch.has_state and switch.op != "kink" for switch in switches_in(system.rates)):
            said = "A rate jumps with a state. Steady states that sit on that switch are left out."
            self.warnings.append(Diagnostic(Code.BRANCHES_LEFT_OUT, said))

    @cached_property
    def maps(self) -> "_PoincareMaps":
        return _PoincareMaps(self.domain, self)

    def at(self, states: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        """The rates and the initial conditions, each with its Jacobian, at one point or at rows of them."""
        flows, outputs, inputs = self._sizes
        found = self._compiled(0, np.concatenate([states, values], axis=-1), self.domain.other_values)
        gradients = found[..., outputs:].reshape(*found.shape[:-1], outputs, inputs)
        return found[..., :flows], gradients[..., :flows, :], found[..., flows:outputs], gradients[..., flows:, :]

    def family_like(self, other: Family) -> Family:
        return EquilibriumFamily(self, other.support, other.totals)

    def disease_free_seeds(self) -> list[Seed]:
        free = disease_free(self.domain.model)
        if free.state is None or not infection(self.domain.model).infected.any() or (free.state < 0).any():
            return []
        totals = free.laws.totals, free.laws.totals @ free.returning
        family = EquilibriumFamily(self, (free.state > 0) & ~self.laws.tallies, totals)
        return [(family, family.point(free.state, self.domain.middle))]

    def searched_seeds(self) -> list[Seed]:
        """Each search is at its own position in the range, so that even a small closed branch is likely to be met."""
        domain, size, (axis,) = self.domain, len(self.domain.system.states), self.domain.axes
        all_faces, found = faces(domain.system, self.laws), list[Seed]()
        count = fewer_when_large(_SEARCHES if len(all_faces) <= 4 else _SEARCHES // 3, domain.system, least=6)
        positions = (np.arange(count) * 0.6180339887 + 0.5) % 1
        values = np.array([[axis.value(position)] for position in positions])
        totals = self.at(np.ones((count, size)), values)[2] @ self.laws.totals.T

        def flows(states: Array, searches: Array) -> tuple[Array, Array]:
            rates, gradients, *_ = self.at(np.maximum(states, TRACE * domain.system.size), values[searches])
            return rates, gradients[..., :size]

        for face in all_faces:
            family = EquilibriumFamily(self, face)
            found += [
                (family, family.point(state, positions[[at]]))
                for at, state in search_face(domain.system, self.laws, face, flows, totals)
            ]
        return found

    def orbit_samples(self, count: int, progress: Progress) -> list[OrbitSample]:
        return self.maps.orbit_samples(count, progress) if count and self.domain.model.is_discrete else []

    def cycles_by_itself(self, positions: Array) -> bool:
        model = self.domain.model if positions is self.domain.middle else self.domain.model_at(positions)
        return not model.is_discrete and any(infection(model).infected) and has_disease_free_cycle(model)

    @property
    def without_limit_cycles(self) -> Diagnostic | None:
        said = "Limit cycles are not followed where people age or move during a fixed stay. Use 'after erlang(...)'."
        return Diagnostic(Code.BRANCH_LOST, said) if self.dynamics.linked_fixed_sojourns else None


class EquilibriumFamily(Family):
    def __init__(self, families: EquilibriumFamilies, support: Mask, totals: tuple[Array, Array] | None = None) -> None:
        model = families.domain.model
        super().__init__(families.domain, support, infection(model).infected, model.is_discrete)
        self.families, self._size = families, len(support)
        self.totals = totals or (families.laws.totals, families.laws.totals)
        self._changes = families.domain.system.stoichiometry
        self._absent = ~support & ~families.laws.tallies

    def _evaluated(self, u: Array, trace: float = TRACE) -> tuple[Array, Array, Array, Array]:
        values = np.array(list(self.domain.changes(u[-self.axes :]).values()))
        return self.families.at(np.where(self.support, self.state(u), trace * self.domain.system.size), values)

    def residual(self, u: Array) -> tuple[Array, Array]:
        """Each rate of change is per head, which takes the boundary state out of the equations."""
        rates, gradients, start, start_jacobian = self._evaluated(u)
        (weights, at_start), x, along = self.totals, np.exp(u[: -self.axes]), self.domain.derivatives(u[-self.axes :])
        changes = self._changes[self.support] / x[:, None]
        per_head = changes @ rates
        by_states = changes @ gradients[:, : self._size][:, self.support] * x - np.diag(per_head)
        top = np.hstack([by_states, changes @ gradients[:, self._size :] * along])
        bottom = np.hstack([weights[:, self.support] * x, -at_start @ start_jacobian[:, self._size :] * along])
        residual = np.concatenate([per_head, weights[:, self.support] @ x - at_start @ start])
        turnover = np.abs(changes) @ (np.abs(rates) + np.abs(gradients[:, : self._size][:, self.support]) @ x)
        sizes = np.concatenate([turnover, np.abs(weights[:, self.support]) @ x + np.abs(at_start @ start)])
        sizes[sizes < 1e-60] = np.inf  # only traces move
        return residual / sizes, np.vstack([top, bottom]) / sizes[:, None]

    def jacobian(self, u: Array) -> Array:
        with np.errstate(invalid="ignore"):
            matrix = self._changes @ self._evaluated(u)[1][:, : self._size]
        # An empty state is not moved by the filled ones, and a trace is not a link.
        matrix[np.ix_(self._absent, self.support)] = 0
        noise = np.where(self._absent & self._absent[:, None] & ~np.eye(self._size, dtype=bool), 1e-14, 1e-60)
        return np.where(np.abs(matrix) < noise * np.abs(np.nan_to_num(matrix)).max(), 0, matrix)

    def is_steady(self, u: Array) -> bool:
        gains = np.abs(self._changes[self._absent] @ np.nan_to_num(self._evaluated(u)[0]))
        return bool((gains < 1e-50 * self.domain.system.size).all()) and not _is_lost_in_rounding(self, u)

    def _is_singular(self, u: Array) -> bool:
        return not self.support.any() and not np.isfinite(self._evaluated(u, 0)[1][:, : self._size]).all()

    def setting(self, u: Array) -> Setting:
        # Just inside the range, since a delay may shrink to nothing at its end.
        return self.families.dynamics.setting(self.domain.changes(u[-self.axes :].clip(1e-9, 1 - 1e-9)))

    def stability(self, u: Array) -> tuple[Spectrum, bool | None]:
        matrix = self.families.laws.reduced(self.jacobian(u))
        if self._is_singular(u) or not np.isfinite(matrix).all():
            return np.empty(0, dtype=complex), None
        setting = self.setting(u) if self.families.dynamics.has_memory else None
        spend(len(matrix) ** 2 + (2000 * len(matrix) if self.families.dynamics.delays else 0))
        values, classified = linear_stability(self.domain.model, self.families.laws, self.state(u), matrix, setting)
        return values, classified.stable

    def root_near(self, u: Array, guess: complex) -> complex:
        """By Newton's method, which keeps a real part that a list of eigenvalues would round to zero."""
        if self.has_multipliers:
            return super().root_near(u, guess)
        if self.families.dynamics.has_memory:
            return root_near(linearised(self.domain.model, self.state(u), self.families.laws, self.setting(u)), guess)
        matrix = self.families.laws.reduced(self.jacobian(u))
        return root_near(CharacteristicMatrix(matrix, np.full(len(matrix), np.nan), ()), super().root_near(u, guess))

    def invasions(self, u: Array) -> dict[Block, float]:
        if not self._absent.any() or self._is_singular(u) or not np.isfinite(matrix := self.jacobian(u)).all():
            return {}
        links = (matrix != 0) & self._absent & self._absent[:, None]
        blocks = [block for block in strong_components(links) if self._absent[block[0]]]
        return {block: float(np.linalg.eigvals(matrix[np.ix_(block, block)]).real.max()) for block in blocks}

    def offshoots(self, u: Array, block: Block) -> Iterator[Seed]:
        matrix, own, is_own = self.jacobian(u), list(block), np.isin(range(self._size), block)
        fed = reached((matrix.T != 0) & self._absent, is_own) & ~is_own
        for amount in self.domain.system.size * 10.0 ** -np.array([5, 7, 9, 12, 16, 24]):
            state = self.state(u)
            state[own] = amount * _leading_vector(matrix[np.ix_(own, own)])
            state[fed] = np.abs(np.linalg.lstsq(matrix[np.ix_(fed, fed)], matrix[np.ix_(fed, is_own)] @ state[own])[0])
            yield _seed_like(self, state, u)

    def monodromy(self, u: Array) -> Array:
        x = np.exp(u[: -self.axes])
        return np.asarray(np.eye(len(x)) + self.jacobian(u)[np.ix_(self.support, self.support)] * x / x[:, None])

    def shown(self, u: Array) -> Array:
        return np.where(self.families.laws.tallies, np.nan, self.phases(u))

    def shown_at_boundary(self, u: Array) -> Array:
        return self.shown(u)

    def like(self, support: Mask, periods: int) -> Family:
        families = self.families
        return EquilibriumFamily(families, support) if periods == 1 else _CycleFamily(families.maps, support, periods)


class _PoincareMaps:
    """The Poincaré map at any position on the axes. For an unforced map, `steady` has its fixed points."""

    def __init__(self, domain: ParameterDomain, steady: EquilibriumFamilies | None = None) -> None:
        self.domain, self.middle, self.steady = domain, PoincareMap(domain.model), steady
        self.laws = poincare_conservation(self.middle)
        self._last = (domain.middle.tobytes(), self.middle)

    def at(self, positions: Array) -> PoincareMap:
        if self._last[0] != positions.tobytes():
            self._last = positions.tobytes(), PoincareMap(self.domain.model, self.domain.changes(positions))
        return self._last[1]

    def seed(self, cycle: Cycle, positions: Array) -> Seed:
        family = _CycleFamily(self, (cycle.states[0] > 0) & ~self.laws.tallies, cycle.periods)
        return family, family.point(cycle.states[0], positions)

    def orbit_samples(self, count: int, progress: Progress) -> list[OrbitSample]:
        """From the initial conditions or, where that fails, from what was found at the position before."""
        found, last = [], None
        for position in np.linspace(0, 1, count).tolist():
            positions = np.array([position])
            progress(f"Orbit diagram, at {self.domain.describe(positions)}")
            try:
                states, cycle, reason = self._attractor(positions, last)
            except EndemiaError as error:
                states, cycle, reason = np.empty((0, len(self.middle.infected))), None, error.message
            if len(states) and states[-1, self.middle.infected].any():
                last = states[-1]
            # The fixed points of a map have been searched for already.
            is_new = 0 < position < 1 and cycle is not None and (cycle.periods > 1 or self.steady is None)
            seed = self.seed(cycle, positions) if cycle and is_new else None
            found.append(OrbitSample(position, self.middle.dynamics.folded(states.T).T, seed, reason))
        return found

    def _attractor(self, positions: Array, last: Array | None) -> tuple[Array, Cycle | None, str]:
        """Its states once a period, the cycle if it is one, and the reason if there are no states."""
        poincare, totals = self.at(positions), self.laws.totals
        reached = attractor(poincare, poincare.setting.state, self.laws, is_brief=True)
        cycle = reached.cycle or _slowly_approached(self, poincare, reached)
        is_same_size = last is not None and np.allclose(totals @ last, totals @ poincare.setting.state)
        if not cycle and reached.kind == "unsettled" and last is not None and is_same_size:
            reached = attractor(poincare, last, self.laws, is_brief=True)
            cycle = reached.cycle or _slowly_approached(self, poincare, reached)
        if cycle:
            return cycle.states, cycle, ""
        states = poincare.orbit(reached.state, _IRREGULAR_SAMPLES)[1:]
        return states[: len(states) * (reached.kind == "irregular")], None, reached.reason


class CycleFamilies(Families):
    """Of a forced model."""

    is_periodic, longest_cycle, slices = True, 4, (0.26, 0.5, 0.74)

    def __init__(self, domain: ParameterDomain) -> None:
        super().__init__(domain)
        require_covered(domain.model, domain.system.start_time, domain.system.start_time)

    @cached_property
    def _maps(self) -> _PoincareMaps:
        return _PoincareMaps(self.domain)

    def disease_free_seeds(self) -> list[Seed]:
        free = disease_free_cycle(self.domain.model) if self._maps.middle.infected.any() else None
        if free is None or free.cycle is None:
            return []
        state, totals = free.cycle.states[0], (free.laws.totals, free.laws.totals @ free.returning)
        family = _CycleFamily(self._maps, (state > 0) & ~self._maps.laws.tallies, free.cycle.periods, totals)
        return [(family, family.point(state, self.domain.middle))]

    def further_seeds(self, thresholds: Sequence[float], is_brief: bool) -> list[Seed]:
        """Cycles of one period, from the averaged model's equilibria."""
        if is_brief:
            return []
        maps, found, taken = self._maps, list[Seed](), set()
        unforced = EquilibriumFamilies(ParameterDomain(averaged(self.domain.given), self.domain.axes))
        for steady, u in unforced.searched_seeds():
            if steady.is_endemic and (key := (steady.key, int(u[-1] * 6), round(u[:-1].sum() / 2))) not in taken:
                taken.add(key)
                state = maps.middle.dynamics.unfolded(steady.state(u), maps.middle.setting.state)
                poincare = maps.at(u[-1:])
                cycle = cycle_near(poincare, state, 1, maps.laws, maps.laws.totals @ poincare.setting.state)
                if cycle is not None:
                    found.append(maps.seed(cycle, u[-1:]))
        return found

    def orbit_samples(self, count: int, progress: Progress) -> list[OrbitSample]:
        return self._maps.orbit_samples(count, progress)

    def family_like(self, other: Family) -> Family:
        return _CycleFamily(self._maps, other.support, other.periods, other.totals)


class _CycleFamily(Family):
    """States that come back after so many periods."""

    steps, is_costly = StepSizes(longest=8.0), True

    def __init__(
        self, maps: _PoincareMaps, support: Mask, periods: int, totals: tuple[Array, Array] | None = None
    ) -> None:
        super().__init__(maps.domain, support, maps.middle.infected, has_multipliers=True)
        self.maps, self.periods = maps, periods
        self.totals = totals or (maps.laws.totals, maps.laws.totals)
        self._has_disease = self.is_endemic or not self.infected.any()
        self._absent = ~support & self.infected
        self._fixed_monodromy: Array | None = None
        self._leading: Array | None = None

    def _poincare(self, u: Array) -> PoincareMap:
        return self.maps.at(u[-self.axes :])

    def _mismatch(self, u: Array) -> Array:
        poincare, state, (weights, at_start) = self._poincare(u), self.state(u), self.totals
        end = poincare.orbit(state, self.periods, self._has_disease)[-1, self.support]
        return np.concatenate([np.log(end) - u[: -self.axes], weights @ state - at_start @ poincare.setting.state])

    def residual(self, u: Array) -> tuple[Array, Array]:
        mismatch, x = self._mismatch(u), np.exp(u[: -self.axes])
        if not (np.isfinite(mismatch).all() and x.min(initial=1) > 1e-270):
            return np.array([math.nan]), np.zeros((1, len(u)))
        along = []
        for at in range(len(x), len(u)):
            nudge = _NUDGE if u[at] < 0.5 else -_NUDGE
            change = self._mismatch(u + nudge * np.eye(len(u))[at]) - mismatch
            # The state itself is close to linear in the nudge; its logarithm need not be.
            along.append(np.append(np.expm1(change[: len(x)]), change[len(x) :])[:, None] / nudge)
        # The monodromy costs a run for each state. On a cycle that the axes do not move, any gives the same step.
        is_fixed = not np.any(along) and np.abs(mismatch[: len(x)]).max(initial=0) < 1e-9
        if self._fixed_monodromy is not None and is_fixed and self.axes == 1:
            relative = self._fixed_monodromy
        else:
            relative = self.monodromy(u)
            self._fixed_monodromy = relative if is_fixed else None
        jacobian = relative * np.exp(-mismatch[: len(x), None]) - np.eye(len(x))
        if self.periods > 1:
            self.is_hopeless = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max(initial=0) > _TOO_UNSTABLE
        columns = [np.vstack([jacobian, self.totals[0][:, self.support] * x]), *along]
        sizes = np.append(np.ones(len(x)), np.abs(self.totals[0][:, self.support]) @ x + 1e-300)
        return mismatch / sizes, np.hstack(columns) / sizes[:, None]

    def monodromy(self, u: Array) -> Array:
        poincare, state = self._poincare(u), self.state(u)
        columns = [
            poincare.carried(state, state * one, self.periods, self._has_disease)
            for one in np.eye(len(state))[self.support]
        ]
        return np.asarray(np.reshape(columns, (-1, len(state))).T[self.support] / state[self.support, None])

    def is_steady(self, u: Array) -> bool:
        end = self._poincare(u).orbit(self.state(u), self.periods, self._has_disease)[-1]
        return not end[~self.support & ~self.maps.laws.tallies].any() and not _is_lost_in_rounding(self, u)

    def phases(self, u: Array) -> Array:
        return self._poincare(u).orbit(self.state(u), self.periods, self._has_disease)[:-1]

    def shown(self, u: Array) -> Array:
        dynamics = self.maps.middle.dynamics
        return np.where(dynamics.folded(1.0 * self.maps.laws.tallies), np.nan, dynamics.folded(self.phases(u).T).T)

    def stability(self, u: Array) -> tuple[Spectrum, bool | None]:
        values = multipliers(self._poincare(u), Cycle(self.phases(u), self._has_disease), self.maps.laws)
        return values, is_stable(values)

    def _invaders(self, u: Array) -> tuple[Array, Array]:
        poincare, state = self._poincare(u), self.state(u)
        if not self.is_endemic:
            return poincare.invasion(state, self.periods)
        matrix = poincare.monodromy(state, self.periods, self._absent)[np.ix_(self._absent, self._absent)]
        return np.where(np.abs(matrix) < 1e-14 * np.abs(matrix).max(axis=0), 0, matrix), np.zeros(len(matrix))

    def invasions(self, u: Array) -> dict[Block, float]:
        if not (self._absent.any() and self.support.any()):
            return {}
        states, poincare = np.flatnonzero(self._absent), self._poincare(u)
        if self._leading is not None and (mix := poincare.fastest_mix(self.state(u), self.periods, self._leading)):
            self._leading = mix[0]
            return {tuple(states.tolist()): mix[1]}
        found = log_invasions(*self._invaders(u))
        # Where many states all infect one another, one mix of cases can be followed in position of a case in each.
        if poincare.dynamics.system.is_large and not self.is_endemic and len(found) == 1:
            self._leading = np.ones(len(states))
        return {tuple(states[sorted(block)].tolist()): log for block, log in found.items()}

    def duration(self, u: Array) -> float:
        return self._poincare(u).period * self.periods

    def invader(self, u: Array, block: Block) -> tuple[str, ...]:
        owners = self.maps.middle.dynamics.owners
        return super().invader(u, tuple(dict.fromkeys(owners[at] or 0 for at in block)))

    def offshoots(self, u: Array, block: Block) -> Iterator[Seed]:
        (matrix, logs), own = self._invaders(u), np.isin(np.flatnonzero(self._absent), block)
        mix = _leading_vector(matrix[np.ix_(own, own)] * np.exp(logs[own] - logs[own].max()))
        for amount in self.domain.system.size * 10.0 ** -np.array([5, 7, 9, 12, 16, 24, 40, 70]):
            state = self.state(u)
            state[list(block)] = amount * mix
            end = self._poincare(u).orbit(state, self.periods)[-1]
            yield _seed_like(self, np.where((state > 0) | self.maps.laws.tallies, state, end), u)

    def like(self, support: Mask, periods: int) -> Family:
        if periods == 1 and self.maps.steady is not None:
            return EquilibriumFamily(self.maps.steady, support)
        return _CycleFamily(self.maps, support, periods, self.totals if (support == self.support).all() else None)


def _slowly_approached(maps: _PoincareMaps, poincare: PoincareMap, reached: Attractor) -> Cycle | None:
    """Next to a bifurcation, a transient outlasts any run, and would smear the picture."""
    if reached.kind != "unsettled":
        return None
    laws, totals = maps.laws, maps.laws.totals @ poincare.setting.state
    last = reached.state
    for state, periods in ((last, 1), (last * ~poincare.infected, 1), (last, 2), (last, 4)):
        cycle = cycle_near(poincare, state, periods, laws, totals)
        if cycle and is_stable(multipliers(poincare, cycle, laws)) is not False:
            return cycle
    return None


def _seed_like(parent: Family, state: Array, u: Array) -> Seed:
    family = parent.like(state > 0, parent.periods)
    return family, family.point(state, u[-1:])


def _is_lost_in_rounding(family: Family, u: Array) -> bool:
    is_huge = family.state(u).max() > 1e4 * family.domain.system.size
    return bool(is_huge and np.linalg.svd(family.residual(u)[1][:, :-1], compute_uv=False).min() < 1e-7)


def _leading_vector(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    return np.asarray(np.abs(vectors[:, values.real.argmax()]))
