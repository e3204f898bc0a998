"""The cycles of a forced model or a map as families, by shooting on the Poincaré map; and its orbit diagram."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from endemia.errors import EndemiaError
from endemia.numerics.continuation import StepSizes
from endemia.numerics.eigenvalues import Spectrum
from endemia.progress import Progress
from endemia.results import Array, Mask
from endemia.structure.forcing import averaged, require_covered
from endemia.systems.families.family import Block, Families, Family, OrbitSample, Seed, leading_vector
from endemia.systems.families.parameter_ranges import ParameterDomain
from endemia.systems.periodic.next_generation import disease_free_cycle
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

_NUDGE = 1e-8
_TOO_UNSTABLE = 100  # a multiplier


_IRREGULAR_SAMPLES = 100


class PoincareMaps:
    """The Poincaré map at any position on the axes. For an unforced map, `steady` makes its fixed points."""

    def __init__(self, domain: ParameterDomain, steady: Callable[[Mask], Family] | None = None) -> None:
        self.domain, self.middle, self.steady = domain, PoincareMap(domain.model), steady
        self.laws = poincare_conservation(self.middle)
        self._last = (domain.middle.tobytes(), self.middle)

    def at(self, positions: Array) -> PoincareMap:
        if self._last[0] != positions.tobytes():
            self._last = positions.tobytes(), PoincareMap(self.domain.model, self.domain.changes(positions))
        return self._last[1]

    def seed(self, cycle: Cycle, positions: Array) -> Seed:
        family = CycleFamily(self, (cycle.states[0] > 0) & ~self.laws.tallies, cycle.periods)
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
    """Of a forced model. `unforced` gives the families of its average over a period."""

    is_periodic, longest_cycle, slices = True, 4, (0.26, 0.5, 0.74)

    def __init__(self, domain: ParameterDomain, unforced: Callable[[ParameterDomain], Families]) -> None:
        super().__init__(domain)
        require_covered(domain.model, domain.system.start_time, domain.system.start_time)
        self._unforced = unforced

    @cached_property
    def _maps(self) -> PoincareMaps:
        return PoincareMaps(self.domain)

    def disease_free_seeds(self) -> list[Seed]:
        free = disease_free_cycle(self.domain.model) if self._maps.middle.infected.any() else None
        if free is None or free.cycle is None:
            return []
        state, totals = free.cycle.states[0], (free.laws.totals, free.laws.totals @ free.returning)
        family = CycleFamily(self._maps, (state > 0) & ~self._maps.laws.tallies, free.cycle.periods, totals)
        return [(family, family.point(state, self.domain.middle))]

    def further_seeds(self, thresholds: Sequence[float], is_brief: bool) -> list[Seed]:
        """Cycles of one period, from the averaged model's equilibria."""
        if is_brief:
            return []
        maps, found, taken = self._maps, list[Seed](), set()
        for steady, u in self._unforced(
            ParameterDomain(averaged(self.domain.given), self.domain.axes)
        ).searched_seeds():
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
        return CycleFamily(self._maps, other.support, other.periods, other.totals)


class CycleFamily(Family):
    """States that come back after so many periods."""

    steps, is_costly = StepSizes(longest=8.0), True

    def __init__(
        self, maps: PoincareMaps, support: Mask, periods: int, totals: tuple[Array, Array] | None = None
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
        self.is_hopeless = (
            self.periods > 1 and np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max(initial=0) > _TOO_UNSTABLE
        )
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
        return not end[~self.support & ~self.maps.laws.tallies].any() and not self._is_lost_in_rounding(u)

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
        for amount in self.domain.system.size * 10.0 ** -np.array([5, 7, 9, 12, 16, 24, 40, 70]):
            yield self._seed_at(self._invaded(u, block, amount), u)

    def _invaded(self, u: Array, block: Block, amount: float) -> Array:
        (matrix, logs), state = self._invaders(u), self.state(u)
        own = np.isin(np.flatnonzero(self._absent), block)
        state[list(block)] = amount * leading_vector(matrix[np.ix_(own, own)] * np.exp(logs[own] - logs[own].max()))
        end = self._poincare(u).orbit(state, self.periods)[-1]
        return np.where((state > 0) | self.maps.laws.tallies, state, end)

    def like(self, support: Mask, periods: int) -> Family:
        if periods == 1 and self.maps.steady is not None:
            return self.maps.steady(support)
        return CycleFamily(self.maps, support, periods, self.totals if (support == self.support).all() else None)


def _slowly_approached(maps: PoincareMaps, poincare: PoincareMap, reached: Attractor) -> Cycle | None:
    """Next to a bifurcation, a transient outlasts any run, and would smear the picture."""
    if reached.kind != "unsettled":
        return None
    laws, totals = maps.laws, maps.laws.totals @ poincare.setting.state
    for state, periods in (
        (reached.state, 1),
        (reached.state * ~poincare.infected, 1),
        (reached.state, 2),
        (reached.state, 4),
    ):
        cycle = cycle_near(poincare, state, periods, laws, totals)
        if cycle and is_stable(multipliers(poincare, cycle, laws)) is not False:
            return cycle
    return None
