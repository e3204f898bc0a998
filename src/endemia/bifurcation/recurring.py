"""The cycles of a forced or discrete model as families."""

import math
from collections.abc import Callable

import numpy as np

from endemia.bifurcation.family import Block, Family, leading_vector
from endemia.bifurcation.space import Space
from endemia.numerics.eigenvalues import Spectrum
from endemia.results import Array, Mask
from endemia.systems.periodic.cycles import Cycle, is_stable, log_invasions, multipliers, poincare_conservation
from endemia.systems.periodic.next_generation import free_cycle
from endemia.systems.periodic.poincare_map import PoincareMap

_NUDGE = 1e-8
_TOO_UNSTABLE = 100  # a multiplier


class PoincareMaps:
    """The Poincaré map at any place on the axes. For an unforced map, `steady` makes its fixed points."""

    def __init__(self, space: Space, steady: Callable[[Mask], Family] | None = None) -> None:
        self.space, self.middle, self.steady = space, PoincareMap(space.model), steady
        self.kept = poincare_conservation(self.middle)
        self._last = (space.middle.tobytes(), self.middle)

    def at(self, places: Array) -> PoincareMap:
        if self._last[0] != places.tobytes():
            self._last = places.tobytes(), PoincareMap(self.space.model, self.space.changes(places))
        return self._last[1]

    def seed(self, cycle: Cycle, places: Array) -> tuple[Family, Array]:
        family = Recurring(self, (cycle.states[0] > 0) & ~self.kept.tallies, cycle.periods)
        return family, family.point(cycle.states[0], places)

    def family_like(self, other: Family) -> Family:
        return Recurring(self, other.support, other.periods, other.totals)

    def disease_free_seeds(self) -> list[tuple[Family, Array]]:
        free = free_cycle(self.space.model) if self.middle.infected.any() else None
        if free is None or free.cycle is None:
            return []
        state, totals = free.cycle.states[0], (free.kept.totals, free.kept.totals @ free.returning)
        family = Recurring(self, (state > 0) & ~self.kept.tallies, free.cycle.periods, totals)
        return [(family, family.point(state, self.space.middle))]


class Recurring(Family):
    """States that come back after so many periods."""

    longest_step = 8.0

    def __init__(
        self, maps: PoincareMaps, support: Mask, periods: int, totals: tuple[Array, Array] | None = None
    ) -> None:
        super().__init__(maps.space, support, maps.middle.infected, has_multipliers=True)
        self.maps, self.periods = maps, periods
        self.totals = totals or (maps.kept.totals, maps.kept.totals)
        self._has_disease = self.is_endemic or not self.infected.any()
        self._absent = ~support & self.infected
        self._fixed_slopes: Array | None = None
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
        # The slopes cost a run for each state. On a cycle that the axes do not move, any slopes give the same step.
        is_fixed = not np.any(along) and np.abs(mismatch[: len(x)]).max(initial=0) < 1e-9
        if self._fixed_slopes is not None and is_fixed and self.axes == 1:
            relative = self._fixed_slopes
        else:
            relative = self.relative_slopes(u)
            self._fixed_slopes = relative if is_fixed else None
        slopes = relative * np.exp(-mismatch[: len(x), None]) - np.eye(len(x))
        self.is_hopeless = (
            self.periods > 1 and np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max(initial=0) > _TOO_UNSTABLE
        )
        columns = [np.vstack([slopes, self.totals[0][:, self.support] * x]), *along]
        sizes = np.append(np.ones(len(x)), np.abs(self.totals[0][:, self.support]) @ x + 1e-300)
        return mismatch / sizes, np.hstack(columns) / sizes[:, None]

    def relative_slopes(self, u: Array) -> Array:
        poincare, state = self._poincare(u), self.state(u)
        columns = [
            poincare.carried(state, state * one, self.periods, self._has_disease)
            for one in np.eye(len(state))[self.support]
        ]
        return np.asarray(np.reshape(columns, (-1, len(state))).T[self.support] / state[self.support, None])

    def is_at_rest(self, u: Array) -> bool:
        end = self._poincare(u).orbit(self.state(u), self.periods, self._has_disease)[-1]
        return not end[~self.support & ~self.maps.kept.tallies].any()

    def phases(self, u: Array) -> Array:
        return self._poincare(u).orbit(self.state(u), self.periods, self._has_disease)[:-1]

    def shown(self, u: Array) -> Array:
        dynamics = self.maps.middle.dynamics
        return np.where(dynamics.folded(1.0 * self.maps.kept.tallies), np.nan, dynamics.folded(self.phases(u).T).T)

    def verdict(self, u: Array) -> tuple[Spectrum, bool | None]:
        values = multipliers(self._poincare(u), Cycle(self.phases(u), self._has_disease), self.maps.kept)
        return values, is_stable(values)

    def _invaders(self, u: Array) -> tuple[Array, Array]:
        poincare, state = self._poincare(u), self.state(u)
        if not self.is_endemic:
            return poincare.invasion(state, self.periods)
        matrix = poincare.slopes(state, self.periods, self._absent)[np.ix_(self._absent, self._absent)]
        return np.where(np.abs(matrix) < 1e-14 * np.abs(matrix).max(axis=0), 0, matrix), np.zeros(len(matrix))

    def invasions(self, u: Array) -> dict[Block, float]:
        if not (self._absent.any() and self.support.any()):
            return {}
        states, poincare = np.flatnonzero(self._absent), self._poincare(u)
        if self._leading is not None and (mix := poincare.fastest_mix(self.state(u), self.periods, self._leading)):
            self._leading = mix[0]
            return {tuple(states.tolist()): mix[1]}
        found = log_invasions(*self._invaders(u))
        # Where many states all infect one another, one mix of cases can be followed in place of a case in each.
        if poincare.dynamics.system.is_large and not self.is_endemic and len(found) == 1:
            self._leading = np.ones(len(states))
        return {tuple(states[sorted(block)].tolist()): log for block, log in found.items()}

    def invaded(self, u: Array, block: Block, amount: float) -> Array:
        (matrix, logs), state = self._invaders(u), self.state(u)
        own = np.isin(np.flatnonzero(self._absent), block)
        state[list(block)] = amount * leading_vector(matrix[np.ix_(own, own)] * np.exp(logs[own] - logs[own].max()))
        end = self._poincare(u).orbit(state, self.periods)[-1]
        return np.where((state > 0) | self.maps.kept.tallies, state, end)

    def like(self, support: Mask, periods: int) -> Family:
        if periods == 1 and self.maps.steady is not None:
            return self.maps.steady(support)
        return Recurring(self.maps, support, periods, self.totals if (support == self.support).all() else None)
