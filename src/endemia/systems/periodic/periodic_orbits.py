"""Periodic orbits by shooting, their Floquet multipliers, and the attractor that a forced or discrete model reaches."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from endemia.errors import ComputationError
from endemia.numerics.digraphs import strong_components
from endemia.numerics.eigenvalues import Spectrum, largest_first, multiplier_stability
from endemia.numerics.newton import AT_ROOT, Step, least_squares_step, newton
from endemia.numerics.tolerances import CLOSED, EQUAL, NEGLIGIBLE, NEWTON_STEP, SAME_STATE, SOLVED_RESIDUAL
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws, unchanged_by
from endemia.structure.flow_graph import counts_only, inert
from endemia.structure.forcing import averaged
from endemia.systems.periodic.poincare_map import PoincareMap

NEUTRAL = 1e-8  # a multiplier this close to the unit circle decides nothing
_NEWTON_STEPS = 40
_WIDENINGS, _MOST_LOOPS = 6, 4  # of the search for a limit cycle; the peaks that one may have
LONGEST_CYCLE = 32
_ROUNDS = (80, 320, 1280, 3200)  # periods
_LYAPUNOV_PERIODS = 600


def poincare_conservation(poincare: PoincareMap, empty: Mask | None = None) -> ConservationLaws:
    """What a whole period leaves unchanged while the `empty` states stay empty. It may change within the period."""
    dynamics, shape = poincare.dynamics, averaged(poincare.model)
    if dynamics.system.is_large and dynamics.is_plain:  # a run for each state would take too long
        return conservation_laws(dynamics.system, empty, frozen=False)
    start, has_disease = np.abs(poincare.setting.state), empty is None
    filled = dynamics.holds_people if empty is None else dynamics.holds_people & ~empty
    included = filled & ~dynamics.spread(counts_only(shape))
    scale = np.maximum(start, 0.01 * start[dynamics.holds_people].max()) + (not start.any())
    shares = np.random.default_rng(0).uniform(0.3, 0.9, (included.sum() + 4, len(start)))
    samples = np.where(filled, scale * shares, poincare.setting.state * ~dynamics.holds_people)
    ends = np.array([poincare.orbit(sample, 1, has_disease)[-1] for sample in samples])
    scale = np.maximum(np.abs(ends).max(axis=0), scale)[included]
    unused = dynamics.spread(inert(shape)) & filled
    return unchanged_by((ends - samples)[:, included] / scale, scale, included, unused, EQUAL)


@dataclass(frozen=True)
class Cycle:
    states: Array  # a row for the start of each period
    has_disease: bool

    @property
    def periods(self) -> int:
        return len(self.states)

    def distance(self, state: Array, among: Mask) -> float:
        """The largest relative difference from the nearest of its states, where those are not zero."""
        own = self.states[:, among]
        gaps = np.abs(state[among] - own) / np.where(own == 0, np.inf, np.abs(own))
        return float(gaps.max(axis=1, initial=0).min())

    def is_same(self, other: "Cycle", among: Mask) -> bool:
        return max(self.distance(other.states[0], among), other.distance(self.states[0], among)) < 1e-5


def cycle_near(
    poincare: PoincareMap, guess: Array, periods: int, laws: ConservationLaws, totals: Array
) -> Cycle | None:
    """Newton's method on the logarithms of the states, since those in a trough differ by orders of magnitude."""
    has_disease, is_large = bool(guess[poincare.infected].any()), poincare.dynamics.system.is_large
    before = longest = error = math.inf
    monodromy = np.empty(0)

    def step_at(state: Array) -> Step | None:
        nonlocal before, longest, error, monodromy
        end, moving = poincare.orbit(state, periods, has_disease)[-1], (state != 0) & ~laws.tallies
        if (changing := ((end != 0) != moving) & ~laws.tallies).any():  # some have just been filled or emptied
            longest = math.inf
            return Step(np.empty(0), move=lambda _: np.where(changing, end, state))
        rows = moving & laws.independent
        if not (np.sign(end[rows]) == np.sign(state[rows])).all():
            return None
        is_closed = is_large and np.allclose(end[moving], state[moving], CLOSED, 0)
        if is_closed and np.allclose(laws.totals @ state, totals, CLOSED, 0):
            error = 0
            return AT_ROOT
        # Of a large model, the Jacobian is worked out afresh only when the steps stop shrinking fast.
        if not (is_large and longest < min(0.2 * before, 0.05)):
            monodromy = poincare.monodromy(state, periods, moving, has_disease)[rows] * state / end[rows, None]
        residual = _shooting_residual(state, end, moving, laws, totals)
        step = least_squares_step(_shooting_jacobian(state, monodromy, moving, laws), residual, rcond=1e-10)
        before, longest, error = longest, np.abs(step).max(initial=0), np.abs(residual).max(initial=0)
        return Step(step, longest < NEWTON_STEP or error < 1e-11, partial(_multiplied, state, moving))

    try:
        found = newton(step_at, guess, _NEWTON_STEPS, radius=1)
        return _shortest(poincare, found.point, periods, laws) if found.converged and error < SOLVED_RESIDUAL else None
    except ComputationError:  # a step went where the model cannot be run
        return None


def _shooting_residual(state: Array, end: Array, moving: Mask, laws: ConservationLaws, totals: Array) -> Array:
    """How far each state is from coming back, in logarithms, and each conserved total from its value."""
    rows, sizes = moving & laws.independent, np.maximum(np.abs(laws.totals) @ np.abs(state), 1e-300)
    return np.append(np.log(np.abs(end[rows])) - np.log(np.abs(state[rows])), (laws.totals @ state - totals) / sizes)


def _shooting_jacobian(state: Array, monodromy: Array, moving: Mask, laws: ConservationLaws) -> Array:
    """Of that residual in the logarithms of the `moving` states. `monodromy` is in logarithms too."""
    rows, sizes = moving & laws.independent, np.maximum(np.abs(laws.totals) @ np.abs(state), 1e-300)
    return np.vstack([monodromy - np.eye(len(state))[rows], laws.totals * state / sizes[:, None]])[:, moving]


def _multiplied(point: Array, moving: Mask, step: Array) -> Array:
    moved = point.copy()
    moved[moving] *= np.exp(step)
    return moved


def limit_cycle(poincare: PoincareMap, start: Array, laws: ConservationLaws) -> Cycle | None:
    """The cycle that an unforced model settles into without the disease. The map's period becomes the cycle's."""
    state, totals = start, laws.totals @ start
    try:
        for _ in range(_WIDENINGS):
            orbit = poincare.orbit(state, 100, False, 100)[5000:]
            state, times = orbit[-1], poincare.times(50, 100)
            swings = np.ptp(orbit, axis=0) / np.maximum(orbit.max(axis=0), 1e-300) * ~laws.tallies
            level = orbit[:, swings.argmax()] - orbit[:, swings.argmax()].mean()
            rises = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))
            if len(rises) > 2 * _MOST_LOOPS:
                break
            poincare.period *= 4
        else:
            return None
    except ComputationError:
        return None
    lengths = [float(times[rises[-1]] - times[rises[-1 - loops]]) for loops in range(1, _MOST_LOOPS + 1)]
    for poincare.period in lengths:
        cycle = closed_orbit(poincare, orbit[rises[-1]], laws, totals)
        if cycle and np.abs(multipliers(poincare, cycle, laws, of_disease=False)).max(initial=0) < 1 + 1e-5:
            return cycle
    return None


def closed_orbit(poincare: PoincareMap, guess: Array, laws: ConservationLaws, totals: Array) -> Cycle | None:
    """Shooting without the disease, with the map's period as one more unknown. Each step is the shortest, which
    fixes the phase.
    """
    moving = (guess > 0) & ~laws.tallies
    rows = moving & laws.independent

    def step_at(point: Array) -> Step | None:
        state, poincare.period = point[:-1], float(point[-1])
        orbit = poincare.orbit(state, 1, False, 8)
        if not (orbit[-1, moving] > 0).all() or np.allclose(orbit[:, moving], state[moving], SAME_STATE, 0):
            return None  # it has left the cycle, or found the equilibrium inside it
        residual = _shooting_residual(state, orbit[-1], moving, laws, totals)
        if np.abs(residual).max() < CLOSED:
            return AT_ROOT
        monodromy = poincare.monodromy(state, 1, moving, False)[rows] * state / orbit[-1, rows, None]
        poincare.period *= 1 + 1e-7
        by_period = np.log(poincare.orbit(state, 1, False)[-1, rows] / orbit[-1, rows]) / 1e-7
        poincare.period = float(point[-1])
        by_states = _shooting_jacobian(state, monodromy, moving, laws)
        jacobian = np.column_stack([by_states, np.append(by_period, np.zeros(len(totals)))])
        step = least_squares_step(jacobian, residual, rcond=1e-8)
        return Step(step, move=partial(_multiplied, point, np.append(moving, True)))

    try:
        found = newton(step_at, np.append(guess, poincare.period), _NEWTON_STEPS, radius=0.25)
    except ComputationError:  # a step went where the model cannot be run
        return None
    return Cycle(found.point[None, :-1], False) if found.converged else None


def _shortest(poincare: PoincareMap, state: Array, periods: int, laws: ConservationLaws) -> Cycle:
    has_disease = bool(state[poincare.infected].any())
    states = poincare.orbit(state, periods, has_disease)
    is_back = np.isclose(states[1:], state, rtol=SAME_STATE, atol=0)[:, ~laws.tallies].all(axis=1)
    return Cycle(states[: 1 + int(is_back.argmax()) if is_back.any() else periods], has_disease)


def block_multipliers(matrix: Array, logs: Array | None = None) -> list[tuple[tuple[int, ...], Spectrum, float]]:
    """For each set of states that affect each other, its multipliers and the logarithm of a factor on them."""
    logs = np.zeros(len(matrix)) if logs is None else logs
    found = []
    for block in strong_components(matrix != 0):
        own = logs[list(block)]
        values = np.linalg.eigvals(matrix[np.ix_(block, block)] * np.exp(own - own.max())).astype(complex)
        values = np.where(np.abs(values) < NEGLIGIBLE * np.abs(values).max(), 0, values)
        found.append((block, values, float(own.max())))
    return found


def log_invasions(matrix: Array, logs: Array) -> dict[tuple[int, ...], float]:
    """The logarithm of each block's largest multiplier."""
    blocks = block_multipliers(matrix, logs)
    return {block: math.log(max(np.abs(values).max(), 1e-300)) + log for block, values, log in blocks}


def multipliers(poincare: PoincareMap, cycle: Cycle, laws: ConservationLaws, of_disease: bool = True) -> Spectrum:
    """Largest first, without those of conserved totals. One too small to tell from rounding error is zero.

    Of a large model without the disease, only the largest of the infected states' is given.
    """
    state, apart = cycle.states[0], poincare.infected & (not cycle.has_disease)
    matrix = poincare.monodromy(state, cycle.periods, ~laws.tallies & ~apart, cycle.has_disease)
    # A parameter that is set anew in every period remembers nothing.
    counted = ~apart & (poincare.dynamics.holds_people | matrix.any(axis=1))
    own = np.ix_(counted & ~laws.tallies, counted & ~laws.tallies)
    found = [value for _, values, _ in block_multipliers(matrix[own]) for value in values]
    for _ in range(int(laws.totals[:, counted].any(axis=1).sum())):
        found.remove(min(found, key=lambda value: abs(value - 1)))
    if apart.any() and of_disease:
        is_large = poincare.dynamics.system.is_large
        if is_large and (mix := poincare.fastest_mix(state, cycle.periods, np.ones(apart.sum()))):
            return largest_first([*found, math.exp(min(mix[1], 700))])
        blocks = block_multipliers(*poincare.invasion(state, cycle.periods))
        found += [value * np.exp(min(log, 700)) for _, values, log in blocks for value in values]
    return largest_first(found)


def is_stable(values: Spectrum) -> bool | None:
    return multiplier_stability(values, NEUTRAL).stable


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
    poincare: PoincareMap, start: Array, laws: ConservationLaws, has_disease: bool = True, is_brief: bool = False
) -> Attractor:
    """With `is_brief`, it gives up sooner and finds no Lyapunov exponent."""
    model, infected, period = poincare.model, poincare.infected, poincare.period
    state, moving, can_spread = start, ~laws.tallies, has_disease and infected.any()
    longest = _ROUNDS[1 if model.events else 2] if is_brief else _ROUNDS[-1]
    for length in _ROUNDS:
        is_last = length == longest or (poincare.is_stiff and length > _ROUNDS[0])
        try:
            orbit = poincare.orbit(state, length * (10 if model.is_discrete and period == 1 else 1), has_disease)
        except ComputationError as error:
            return Attractor("unsettled", period, state, reason=error.message)
        state = orbit[-1]
        if can_spread and not (start[infected].any() or orbit[:, infected].any()):
            return attractor(poincare, start, laws, has_disease=False)
        # Of a large model, a few hundred more periods cost less than one step of Newton's method.
        near = 0.05 if is_last else 1e-11 if poincare.dynamics.system.is_large and length < _ROUNDS[2] else 1e-3
        if cycle := _approached(poincare, orbit, laws, laws.totals @ start, has_disease, near):
            return Attractor("cycle" if cycle.has_disease else "disease-free", period, cycle.states[0], cycle)
        if is_last:
            break
    if can_spread and (state[infected] < 1e-280).all():
        reason = "between two waves the infection sinks below the range of floating-point numbers"
    elif _is_drifting(orbit[:, moving]):
        reason = f"it is still drifting after {len(orbit) - 1:,} more periods"
    elif _repeats(orbit[:, moving], 1e-7):
        reason = "it seems to repeat, but no stable cycle could be found there"
    else:
        exponent = None if is_brief else _lyapunov(poincare, state, moving, has_disease)
        return Attractor("irregular", period, state, lyapunov_exponent=exponent)
    return Attractor("unsettled", period, state, reason=reason)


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
    poincare: PoincareMap, orbit: Array, laws: ConservationLaws, totals: Array, has_disease: bool, near: float
) -> Cycle | None:
    fading = _fading(orbit) & ~laws.tallies
    alive = ~fading & ~laws.tallies
    end = np.where(fading, 0, orbit[-1])
    for periods in _repeats(orbit[:, alive], near)[:3]:
        cycle = cycle_near(poincare, end, periods, laws, totals)
        if cycle and cycle.distance(end, alive) < max(near, 1e-3):
            # A strain that is absent from the start never comes, however well it would do.
            absent = ~orbit.any(axis=0) & poincare.infected & cycle.has_disease
            among_present = replace(laws, tallies=laws.tallies | absent)
            if is_stable(multipliers(poincare, cycle, among_present, has_disease)) is not False:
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
