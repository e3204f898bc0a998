"""The long run: where a model stays after its last event, with the values that hold from then on.

It has two senses. `reached` is where a run from the start ends up. `endemic` is the steady state that no strain can
invade, from whatever start. They differ where more than one state is stable, or where the model oscillates.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import r0
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError, InputError
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.tolerances import DIED_OUT, EQUAL
from endemia.prose import listed, number
from endemia.results import Array, Mask
from endemia.structure.flow_graph import inert, populations
from endemia.structure.infection import infection
from endemia.structure.restarting import uses_series
from endemia.systems.equilibrium import Equilibria, Equilibrium, is_saddle
from endemia.systems.integration.outbreak import last_landmark, outbreak, quick_time
from endemia.systems.integration.times import grid_times
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.periodic_orbits import attractor, poincare_conservation
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.protocol import AfterLastEvent, undecided
from endemia.systems.trajectory import Trajectory

Sense: TypeAlias = Literal["reached", "endemic"]

_IRREGULAR_PERIODS, _POINTS_A_PERIOD, _POINTS = 500, 400, 20_001
_PERIODS = 200  # for which a forced model is watched for a `when` event
_DOUBLINGS, _MOST_WAVES = 12, 400
SENSES = {"reached": "the state that is reached from the start", "endemic": "the endemic state"}
_DOUBTS = {
    Code.BISTABLE: "The model is bistable: more than one state is stable, and the long run that is given is {}.",
    Code.LONG_RUN_OSCILLATES: "The model keeps oscillating; the prevalence is a mean over its cycles.",
    Code.LONG_RUN_UNSTABLE: "The steady state is unstable, so a run does not settle on it.",
    Code.LONG_RUN_UNBOUNDED: "A population keeps growing or shrinking, so the long run is that of its proportions.",
    Code.INFECTION_ABSENT: "An infection is absent after the last event or from the start, but could spread.",
    Code.SERIES_HELD: "For the long run, each series keeps its last value.",
}


def doubt(code: Code, sense: str) -> Diagnostic:
    return Diagnostic(code, _DOUBTS[code].format(SENSES[sense]))


@dataclass(frozen=True, eq=False)
class LongRun:
    """Over a cycle, states are means. NaN is a tally that keeps growing, or everything if it is `undecided`."""

    sense: Sense
    state: Array  # infinite where it grows with its population
    shares: Array  # in proportion to the states of each population, and finite even then
    point: Equilibrium | None = None  # the steady state, if it is one
    period: float | None = None  # of the cycle, or of the waves that lead to the steady state
    doubts: tuple[Code, ...] = ()
    undecided: str | None = None
    parameters: Array | None = None  # their values by then
    search_warnings: tuple[Diagnostic, ...] = ()  # of the search for steady profiles

    @staticmethod
    def at(point: Equilibrium, sense: Sense, period: float | None = None) -> "LongRun":
        state = _vector(point)
        return LongRun(sense, state, state, point, period)

    @staticmethod
    def unknown(model: Model, sense: Sense, undecided: str | None = None) -> "LongRun":
        nothing = np.full(len(model.states), np.nan)
        return LongRun(sense, nothing, nothing, undecided=undecided)

    def doubting(self, code: Code, applies: object = True) -> "LongRun":
        return replace(self, doubts=(*self.doubts, code)) if applies and code not in self.doubts else self

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        if self.undecided:
            return (Diagnostic(Code.LONG_RUN_UNDECIDED, f"The long run is undecided, because {self.undecided}."),)
        return tuple(doubt(code, self.sense) for code in self.doubts)


def reached(model: Model) -> LongRun:
    """Where runs are too dear to follow to their end, it is the endemic state, or unknown if no infection can last."""
    system = dynamical_system(model)
    if system.has_kernels:
        return _attempted(model, "reached", _reached)
    return endemic(model) if system.can_persist else LongRun.unknown(model, "endemic")


def endemic(model: Model, with_period: bool = True) -> LongRun:
    """It is what is reached where no steady state lasts, as with seasons, or where an event has ended an infection.

    On a mesh the period and the stability take most of the time, so they can be left out.
    """
    has_kernels = dynamical_system(model).has_kernels
    return _attempted(model, "endemic", _endemic if has_kernels else partial(_most_infected, with_period))


class EndemicStates:
    """The endemic state again and again as some values change: from the last, where that is quicker than a search."""

    def __init__(self, model: Model) -> None:
        self.model, self.warnings = model, dict[Diagnostic, None]()
        self._last: Equilibrium | None = None

    def __call__(self, values: dict[str, float]) -> Equilibrium:
        model = self.model.with_values(**values)
        system, hint = dynamical_system(model), "Switch off any seasonal forcing or pulses, and give it births."
        if system.is_periodic and (
            not system.has_kernels or dynamical_system(after_last_event(model).model).is_periodic
        ):
            raise InputError("E247", "this model has no steady state", hint)
        if self._last and (point := dynamical_system(after_last_event(model).model).followed(self._last)):
            self._last = point
            return point
        found = endemic(model, with_period=False)
        where = listed(f"{name} = {number(value)}" for name, value in values.items())
        if found.undecided:
            message = f"the long run at {where} is undecided, because {found.undecided}"
            raise ComputationError("E247", message, "Narrow the range. 'simulate' shows what happens there.")
        if found.point is None:
            raise InputError("E247", f"this model has no steady state at {where}", hint)
        said = [one.reworded(f"At some values, {one[0].lower()}{one[1:]}") for one in found.warnings]
        self.warnings |= dict.fromkeys([*system.cautions, *found.search_warnings, *said])
        # With several endemic states, Newton's method could slip from one to another.
        can_follow = found.point.densities and found.point.kind == "endemic" and Code.BISTABLE not in found.doubts
        self._last = found.point if can_follow else None
        return found.point


@per_model
def after_last_event(model: Model) -> AfterLastEvent:
    """It raises if that is undecided."""
    return dynamical_system(model).after_last_event(settling_time)


def settling_time(model: Model) -> float:
    """How long a run from the start should be to near its attractor."""
    points = equilibria(model)
    if points.attractor is not None and dynamical_system(model).is_periodic:
        return _PERIODS * points.attractor.period
    leading = np.array([value for point in points for value in point.eigenvalues[:1]], dtype=complex)
    speeds = np.abs(np.log(np.abs(leading) + 1e-300) if dynamical_system(model).has_steps else leading.real)
    wave = max((point.period or 0 for point in points.endemic), default=0)
    length = min(max(30 / speeds[speeds > 0].min(initial=np.inf), 60 * wave), 3000 * wave or np.inf)
    length = length or 1000 * quick_time(system_of(model))
    return float(math.ceil(length / 4) * 4 if dynamical_system(model).has_steps else length)


def _vector(point: Equilibrium) -> Array:
    return np.array(list(point.state.values()))


def _attempted(model: Model, sense: Sense, find: Callable[[Model], LongRun]) -> LongRun:
    try:
        found = replace(find(model), parameters=system_of(after_last_event(model).model.at_a_point).parameter_values)
        return found.doubting(Code.SERIES_HELD, uses_series(model))
    except EndemiaError as error:
        return LongRun.unknown(model, sense, error.message)


def _most_infected(with_period: bool, model: Model) -> LongRun:
    points = dynamical_system(after_last_event(model).model).steady_states()
    if points.undecided and not points.endemic:
        raise undecided(points.undecided)
    if not points.found:
        raise undecided("no steady state was found")
    # That the search takes the rates as at its start is no doubt after the last event.
    said = tuple(one for one in points.warnings if one.code not in (Code.RATES_FROZEN, Code.IN_PROPORTIONS))
    point = points.last
    found = replace(LongRun.at(point, "endemic", point.period if with_period else None), search_warnings=said)
    if point.growth_rate:  # the totals are then for the starting size, and stand only as shares
        limits = np.where((found.state > 0) & (point.growth_rate > 0), np.inf, 0.0)
        found = replace(found, state=limits).doubting(Code.LONG_RUN_UNBOUNDED)
    found = found.doubting(Code.BISTABLE, len(points.endemic) > 1)
    return found.doubting(Code.LONG_RUN_UNSTABLE, with_period and point.stable is False)


def _endemic(model: Model) -> LongRun:
    after = after_last_event(model)
    later = after.model
    if dynamical_system(later).is_periodic or after.cycle:
        return _reached(model)
    if after.ever_infected.any() and (_absent(after) & after.ever_infected).any():
        return _reached(model)
    if shares := dynamical_system(later).proportions:
        return _in_proportions(after, _endemic(shares))
    points, infected = equilibria(later), infection(later).infected
    if (point := _at_the_threshold(later, points)) is not None:
        return LongRun.at(point, "endemic")
    if (point := lasting_endemic(points)) is not None:
        found = LongRun.at(point, "endemic", point.period).doubting(Code.LONG_RUN_UNSTABLE, point.stable is False)
        return found.doubting(Code.BISTABLE, _has_rival(points, point))
    free = [point for point in points if point.kind != "endemic" and not point.died_out]
    stable = [point for point in free if point.stable]
    if stable or (free and (not infected.any() or ((value := r0(later).value) is not None and value <= 1))):
        point = (stable or free)[-1]
        has_rival = len(stable) > 1 or not (point.is_isolated or infected.any())
        return LongRun.at(point, "endemic").doubting(Code.BISTABLE, has_rival)
    if infected.any() and _absent(after)[infected].all():
        raise undecided("no endemic state was found, and nobody is infected at the start")
    return _reached(model)


def lasting_endemic(points: Equilibria) -> Equilibrium | None:
    """Of those that nothing can invade, the one with most infection. A strain that is replaced may have more."""
    infected, lasting = infection(points.model).infected, [point for point in points.endemic if not is_saddle(point)]
    return max(lasting, key=lambda point: np.nansum(_vector(point)[infected]), default=None)


def _has_rival(points: Equilibria, point: Equilibrium) -> bool:
    """A stable cycle round an unstable state is none."""
    others = [other for other in points if other is not point and not (other.cycle_length and not point.stable)]
    return not point.is_isolated or any(other.stable for other in others)


def _at_the_threshold(model: Model, points: Equilibria) -> Equilibrium | None:
    """The disease-free state, if R0 is 1 and nothing else is stable. It is neared too slowly for any run."""
    free = [point for point in points if point.kind != "endemic" and point.is_isolated and not point.died_out]
    infected, size = infection(model).infected, system_of(model).size
    levels = [np.nansum(_vector(point)[infected]) for point in points.endemic]
    has_stable_free = any(one.stable for one in points if one.kind != "endemic")
    if len(free) != 1 or max(levels, default=0) > 1e-7 * size or has_stable_free:
        return None
    return free[0] if abs((r0(model).value or 0) - 1) < 1e-8 else None


def _absent(after: AfterLastEvent) -> Mask:
    """The infected states that are empty after the last event, and stay so."""
    later, system = after.model, system_of(after.model)
    empty = infection(later).infected & (system.start_state == 0)
    if not empty.any():
        return np.asarray(empty)
    steps = 1 + dynamical_system(later).has_steps * len(empty)
    length = 2 * (last_landmark(later) - system.start_time) + quick_time(system) * steps
    run = simulate(after.whole, grid_times(after.whole, after.time + length, 50, after.time))
    return np.asarray(empty & (np.abs(run.states) <= 1e-280).all(axis=1))


def _reached(model: Model) -> LongRun:
    after = after_last_event(model)
    later = after.model
    if after.cycle:
        times = grid_times(model, after.cycle[1], _POINTS, after.cycle[0])
        mean = _without_tallies(later, simulate(after.whole, times).states[:, 1:])
        return LongRun("reached", mean, mean, None, after.cycle[1] - after.cycle[0], (Code.LONG_RUN_OSCILLATES,))
    if not dynamical_system(later).can_persist and (epidemic := outbreak(after.whole) or outbreak(later)):
        final = np.array(list(epidemic.final_state.values()))
        if epidemic.undecided:
            raise undecided(f"the outbreak could not be followed to its end: {epidemic.undecided}")
        return LongRun("reached", final, final)
    if shares := dynamical_system(later).proportions:
        return _in_proportions(after, _reached(shares))
    points = equilibria(later)
    if points.attractor is not None and (found := _recurring(after, points)) is not None:
        return found
    if (point := _at_the_threshold(later, points)) is not None:
        return LongRun.at(point, "reached")
    absent, stable = _absent(after), [point for point in points if point.stable]
    possible = [point for point in points if not _vector(point)[absent].any()]
    is_sure = len(stable) == 1 and stable[0] in possible and not points.oscillates
    if is_sure and not stable[0].died_out:
        return LongRun.at(stable[0], "reached", stable[0].period)
    is_held_back = any(point not in possible for point in stable) or (not stable and len(possible) < len(points))
    targets = [point for point in possible if (point.stable or is_held_back) and not point.died_out]
    try:
        found = _by_running(after, points, targets)
    except EndemiaError:
        if not is_sure:
            raise
        found = LongRun.at(stable[0], "reached")  # the numbers are known, though not their shares
    found = found.doubting(Code.BISTABLE, points.is_bistable)
    return found.doubting(Code.INFECTION_ABSENT, is_held_back and not (found.point and found.point.stable))


def _in_proportions(after: AfterLastEvent, shares: LongRun) -> LongRun:
    """The numbers grow or fall exponentially, and need not go the way of their shares. A run shows which."""
    length = settling_time(dynamical_system(after.model).proportions or after.model)
    limits = np.full(len(shares.state), np.nan)
    with contextlib.suppress(ComputationError):  # they overflow: the numbers are then left out, and the shares stand
        times = grid_times(after.whole, after.time + length, 2000, after.time + length / 2)
        limits = _limits(simulate(after.whole, times).states)
    return replace(shares, state=limits).doubting(Code.LONG_RUN_UNBOUNDED)


def _limits(states: Array, factor: float = 1.01) -> Array:
    """Of each row, from its two halves: its last value, zero or infinity; or NaN if it is too soon to say."""
    # Highs and lows, since part of a wave would move a mean.
    first, last = (np.array([half.min(axis=1), half.max(axis=1)]) for half in np.array_split(states, 2, axis=1))
    is_still = np.ptp(states, axis=1) <= 2e-7 * np.abs(first[1])
    grows, fades = (last > factor * first).all(axis=0), (factor * last <= first).all(axis=0)
    return np.select([is_still, grows, fades], [states[:, -1], np.inf, 0], np.nan)


def _without_tallies(model: Model, states: Array) -> Array:
    """The mean of states by times."""
    is_growing = inert(model) & (np.diff(states) >= 0).all(axis=1) & (states[:, -1] > states[:, 0] * (1 + EQUAL))
    return np.where(is_growing, np.nan, states.mean(axis=1))


def _recurring(after: AfterLastEvent, points: Equilibria) -> LongRun | None:
    """For a forced or discrete model. None where a map that is not forced comes to rest, or keeps drifting."""
    later, poincare, found = after.model, PoincareMap(after.model), points.attractor
    assert found is not None
    state = np.array([after.stages.get(part.name, 0.0) for part in poincare.dynamics.states]).clip(min=0)
    # The later model starts with everyone in a stay's first stage.
    if after.stages and dynamical_system(later).has_memory:
        found = attractor(poincare, state, poincare_conservation(poincare))
    if not dynamical_system(later).is_periodic and (found.periods == 1 or found.kind == "unsettled"):
        return None
    if found.kind == "unsettled":
        raise undecided(f"the model does not settle: {found.reason}")
    is_free = found.kind == "disease-free"
    orbit = poincare.orbit(found.state, found.periods or _IRREGULAR_PERIODS, not is_free, _POINTS_A_PERIOD)
    states = poincare.dynamics.folded(orbit[1:].T)
    mean = _without_tallies(later, states)
    # A season can be over, and still be written in a rate.
    is_flat = (np.ptp(states, axis=1) <= EQUAL * np.abs(mean))[np.isfinite(mean)].all() and states.shape[1] > 1
    period = found.cycle_length if found.kind == "cycle" and not is_flat else None
    is_absent = is_free and any(point.kind != "endemic" and point.stable is False for point in points)
    result = LongRun("reached", mean, mean, None, period).doubting(Code.BISTABLE, points.is_bistable)
    return result.doubting(Code.INFECTION_ABSENT, is_absent and _absent(after).any())


def _by_running(after: AfterLastEvent, points: Equilibria, targets: list[Equilibrium]) -> LongRun:
    """Ever longer runs, until the end of one is at a steady state, has steady shares, or goes round a cycle."""
    length, size = settling_time(after.model), system_of(after.model).size
    wave = max((point.period or 0 for point in points.endemic), default=0) or math.inf
    for doubling in range(_DOUBLINGS):
        end, window = after.time + length * 2**doubling, min(length / 4, 30 * wave) * 2**doubling
        run = simulate(after.whole, grid_times(after.whole, end, _POINTS, end - window))
        for point in targets:
            state = _vector(point)[:, None]
            is_near = np.nanmax(np.abs(run.states - state)) < 1e-3 * np.nanmax(np.abs(state), initial=1e-3 * size)
            # A deep trough can pass as close to the disease-free state.
            gone = run.states[infection(after.model).infected & (state[:, 0] == 0)].sum(axis=0)
            if is_near and gone[-1] <= gone[0] + 1e-280 and (point.stable or not gone.any()):
                return LongRun.at(point, "reached", point.period)
        if (found := _pattern(after.model, run, points.oscillates)) is not None:
            return found
    raise undecided("the model does not settle")


def _pattern(model: Model, run: Trajectory, may_be_irregular: bool) -> LongRun | None:
    """Steady shares or a cycle, in the last stretch of a run."""
    states, infected, totals = run.states, infection(model).infected, np.zeros_like(run.states)
    living, has_shares = np.zeros((2, len(states)), dtype=bool)
    for group in map(list, populations(model)):
        totals[group] = states[group].sum(axis=0)
        # What is shed, or a burden of parasites, has no shares of its own.
        living[group], has_shares[group] = not inert(model)[group].all(), len(group) > 1
    shares, sizes = states / np.where(totals == 0, 1, totals), _limits(totals, 1.5 if may_be_irregular else 1.01)
    is_changing = np.isin(sizes, (0, np.inf)) & totals.any(axis=1)
    is_unbounded = (is_changing & living & has_shares).any()
    level = (shares if is_unbounded else states)[infected if infected.any() else slice(1)].sum(axis=0)
    if (np.ptp(shares, axis=1) <= 1e-8).all() and level[-1] <= level[0] * (1 + 1e-5) + 1e-280:
        state = np.where(living, _limits(states), np.nan)
        if np.isnan(state[living]).any():
            return None
        last = np.where((shares[:, -1] < 1e-8) & (_limits(shares) == 0), 0, states[:, -1])
        found = LongRun("reached", state, last if is_unbounded else state)
        return found.doubting(Code.LONG_RUN_UNBOUNDED, np.isinf(state).any() or is_unbounded)
    is_fading = level[-1] <= level[: len(level) // 2].max() / 2
    if not is_unbounded and is_fading and level.max() < DIED_OUT * system_of(model).size:
        states = states * ~infected[:, None]  # the infection is gone, and the population may cycle by itself
        level = states[(np.ptp(states, axis=1) * ~inert(model)).argmax()]
    rises = np.flatnonzero((level[:-1] < level.mean()) & (level[1:] >= level.mean()))
    if len(rises) < 4:
        return None
    early, late = (np.ptp(part) for part in np.array_split(level, 2))
    if abs(late - early) > (0.1 if may_be_irregular else 2e-3) * early or early < 1e-7 * level.max():
        if len(rises) > _MOST_WAVES and late > 0.9 * early:
            raise undecided("the model keeps oscillating, with waves that do not repeat")
        return None
    whole = slice(rises[0], rises[-1])
    mean = _without_tallies(model, states[:, whole])
    period = float(run.times[rises[-1]] - run.times[rises[0]]) / (len(rises) - 1)
    found = LongRun("reached", mean, mean, None, period, (Code.LONG_RUN_OSCILLATES,))
    if is_unbounded:
        state = np.where(is_changing, sizes, mean)
        return replace(found, state=state, shares=shares[:, whole].mean(axis=1)).doubting(Code.LONG_RUN_UNBOUNDED)
    return found
