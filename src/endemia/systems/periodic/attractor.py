"""Where a forced or discrete model goes from a given state."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from endemia.errors import ComputationError
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws
from endemia.systems.periodic.cycles import Cycle, cycle_near, is_stable, multipliers
from endemia.systems.periodic.poincare_map import PoincareMap

LONGEST_CYCLE = 32
_ROUNDS = (80, 320, 1280, 3200)  # periods
_LYAPUNOV_PERIODS = 600


@dataclass(frozen=True, eq=False)
class Attractor:
    """A cycle is one of `periods` periods. "irregular" is chaos, quasi-periodicity or a cycle too long to be found."""

    kind: Literal["disease-free", "cycle", "irregular", "unsettled"]
    period: float  # of the forcing, or one step
    state: Array = field(repr=False)  # on it, at phase 0
    cycle: Cycle | None = field(default=None, repr=False)
    lyapunov_exponent: float | None = None  # per unit of time
    reason: str = ""  # why it is unsettled

    @property
    def periods(self) -> int | None:
        return self.cycle.periods if self.cycle else None

    @property
    def cycle_length(self) -> float | None:
        return self.periods and self.periods * self.period


def attractor(
    poincare: PoincareMap, start: Array, kept: ConservationLaws, has_disease: bool = True, is_brief: bool = False
) -> Attractor:
    """With `is_brief`, it gives up sooner and finds no Lyapunov exponent."""
    state, totals, moving = start, kept.totals @ start, ~kept.tallies
    for length in _ROUNDS:
        is_last = (
            length == _ROUNDS[-1]
            or (poincare.is_stiff and length > _ROUNDS[0])
            or (is_brief and length == _ROUNDS[1 if poincare.model.events else 2])
        )
        try:
            orbit = poincare.orbit(
                state, length * (10 if poincare.model.is_discrete and poincare.period == 1 else 1), has_disease
            )
        except ComputationError as error:
            return Attractor("unsettled", poincare.period, state, reason=error.message)
        state = orbit[-1]
        if (
            has_disease
            and poincare.infected.any()
            and not (start[poincare.infected].any() or orbit[:, poincare.infected].any())
        ):
            return attractor(poincare, start, kept, has_disease=False)
        # Of a large model, a few hundred more periods cost less than one step of Newton's method.
        near = 0.05 if is_last else 1e-11 if poincare.dynamics.system.is_large and length < _ROUNDS[2] else 1e-3
        if cycle := _approached(poincare, orbit, kept, totals, has_disease, near):
            return Attractor("cycle" if cycle.has_disease else "disease-free", poincare.period, cycle.states[0], cycle)
        if is_last:
            break
    if has_disease and poincare.infected.any() and (state[poincare.infected] < 1e-280).all():
        reason = "between two waves the infection sinks below the range of floating-point numbers"
        return Attractor("unsettled", poincare.period, state, reason=reason)
    if _is_drifting(orbit[:, moving]):
        return Attractor(
            "unsettled", poincare.period, state, reason=f"it is still drifting after {len(orbit) - 1:,} more periods"
        )
    if _repeats(orbit[:, moving], 1e-7):
        reason = "it seems to repeat, but no stable cycle could be found there"
        return Attractor("unsettled", poincare.period, state, reason=reason)
    return Attractor(
        "irregular",
        poincare.period,
        state,
        lyapunov_exponent=None if is_brief else _lyapunov(poincare, state, moving, has_disease),
    )


def _fading(orbit: Array) -> Mask:
    """The states that are on their way to zero."""
    peaks = [np.abs(part).max(axis=0) for part in np.array_split(orbit, 4)]
    return np.asarray((peaks[3] < 1e-250) | ((peaks[3] < 0.2 * peaks[2]) & (peaks[2] < 0.2 * peaks[1])))


def _repeats(orbit: Array, near: float) -> list[int]:
    """The numbers of periods after which its end comes back, to that relative error."""
    size = np.maximum(np.abs(orbit[-LONGEST_CYCLE:]), 1e-300)
    lengths = range(1, LONGEST_CYCLE + 1)
    return [k for k in lengths if (np.abs(orbit[-k:] - orbit[-2 * k : -k]) < 2 * near * size[-k:]).all()]


def _approached(
    poincare: PoincareMap, orbit: Array, kept: ConservationLaws, totals: Array, has_disease: bool, near: float
) -> Cycle | None:
    fading = _fading(orbit) & ~kept.tallies
    alive = ~fading & ~kept.tallies
    end = np.where(fading, 0, orbit[-1])
    for periods in _repeats(orbit[:, alive], near)[:3]:
        cycle = cycle_near(poincare, end, periods, kept, totals)
        if cycle and cycle.distance(end, alive) < max(near, 1e-3):
            # A strain that is absent from the start never comes, however well it would do.
            absent = ~orbit.any(axis=0) & poincare.infected & cycle.has_disease
            if (
                is_stable(multipliers(poincare, cycle, replace(kept, tallies=kept.tallies | absent), has_disease))
                is not False
            ):
                return cycle
    return None


def _is_drifting(orbit: Array) -> bool:
    """Whether some state's highs or lows move one way all through."""
    parts = np.array_split(orbit, 8)
    for extremes in (np.array([part.max(axis=0) for part in parts]), np.array([part.min(axis=0) for part in parts])):
        steps = np.diff(extremes, axis=0) / np.maximum(np.abs(extremes[1:]), 1e-300)
        if ((steps > 1e-5).all(axis=0) | (steps < -1e-5).all(axis=0)).any():
            return True
    return False


def _lyapunov(poincare: PoincareMap, state: Array, moving: Mask, has_disease: bool) -> float | None:
    """The mean rate at which a relative disturbance grows."""
    orbit = poincare.orbit(state, _LYAPUNOV_PERIODS, has_disease)
    moving = moving & (np.abs(orbit) > 1e-250).all(axis=0)
    disturbance, growth = state * moving * np.random.default_rng(0).normal(size=len(state)), []
    for at in range(0, _LYAPUNOV_PERIODS, 4):
        disturbance = poincare.carried(orbit[at], disturbance, 4, has_disease) * moving
        if not (size := float(np.linalg.norm(disturbance[moving] / orbit[at + 4, moving]))) > 0:
            return None
        disturbance /= size
        growth.append(math.log(size))
    return float(np.mean(growth[5:])) / (4 * poincare.period)
