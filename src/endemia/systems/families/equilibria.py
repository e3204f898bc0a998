"""The equilibria of ordinary or delay equations, and the fixed points of a map, as families."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, replaced
from endemia.ir.operations import switches_in
from endemia.kernels.pointwise import pointwise
from endemia.model.system import TRACE, system_of
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.eigenvalues import Spectrum
from endemia.progress import Progress, spend
from endemia.results import Array, Mask
from endemia.structure.conservation import conserved_in_both
from endemia.structure.dynamics import Setting, dynamics_of
from endemia.structure.forcing import require_covered, with_recurring_events
from endemia.structure.infection import infection
from endemia.systems.families.cycles import CycleFamily, PoincareMaps
from endemia.systems.families.family import Block, Families, Family, OrbitSample, Seed, leading_vector
from endemia.systems.families.parameter_ranges import ParameterDomain
from endemia.systems.periodic.next_generation import has_disease_free_cycle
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
    def maps(self) -> PoincareMaps:
        return PoincareMaps(self.domain, lambda support: EquilibriumFamily(self, support))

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
        family = EquilibriumFamily(
            self, (free.state > 0) & ~self.laws.tallies, (free.laws.totals, free.laws.totals @ free.returning)
        )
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
        return bool((gains < 1e-50 * self.domain.system.size).all()) and not self._is_lost_in_rounding(u)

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
        for amount in self.domain.system.size * 10.0 ** -np.array([5, 7, 9, 12, 16, 24]):
            yield self._seed_at(self._invaded(u, block, amount), u)

    def _invaded(self, u: Array, block: Block, amount: float) -> Array:
        matrix, state, own = self.jacobian(u), self.state(u), list(block)
        state[own] = amount * leading_vector(matrix[np.ix_(own, own)])
        is_own = np.isin(range(self._size), own)
        fed = reached((matrix.T != 0) & self._absent, is_own) & ~is_own
        state[fed] = np.abs(np.linalg.lstsq(matrix[np.ix_(fed, fed)], matrix[np.ix_(fed, is_own)] @ state[own])[0])
        return state

    def monodromy(self, u: Array) -> Array:
        x = np.exp(u[: -self.axes])
        return np.asarray(np.eye(len(x)) + self.jacobian(u)[np.ix_(self.support, self.support)] * x / x[:, None])

    def shown(self, u: Array) -> Array:
        return np.where(self.families.laws.tallies, np.nan, self.phases(u))

    def shown_at_boundary(self, u: Array) -> Array:
        return self.shown(u)

    def like(self, support: Mask, periods: int) -> Family:
        families = self.families
        return EquilibriumFamily(families, support) if periods == 1 else CycleFamily(families.maps, support, periods)
