"""The peak and the end of an epidemic that uses up its susceptibles."""

import math
from dataclasses import dataclass, field

import numpy as np

from endemia.analysis.field import Field
from endemia.model import graph
from endemia.model.coverage import last_covered
from endemia.model.definition import Model
from endemia.model.derivatives import tangents
from endemia.model.dynamics import dynamics_of
from endemia.model.expression import Expr
from endemia.model.forcing import averaged, forcing
from endemia.model.graph import ONE, TIME, in_order, node
from endemia.model.infection import infection
from endemia.model.jumps import jumps_of
from endemia.model.system import System, per_model, system_of
from endemia.simulation.course import Course
from endemia.simulation.program import program_of

_MOST_DOUBLINGS = 40
_DOUBLINGS_AFTER_THE_END = 7
_LONGEST = 20_000  # times the model's own pace, where each event or stay costs a halt


@dataclass(frozen=True)
class Outbreak:
    infectious: tuple[str, ...]  # the states that `peak` sums
    peak: float
    peak_time: float | None  # None if they rise for ever
    final_state: dict[str, float]  # NaN for a state that does not settle
    attack_rate: float | None  # the share of those susceptible at the start who are ever infected
    attack_rates: dict[str, float] = field(default_factory=dict)  # the same for each susceptible state, with groups


@per_model
def outbreak(model: Model) -> Outbreak | None:
    """None unless the model is a closed epidemic with somebody infected at the start."""
    dynamics, system, structure = dynamics_of(model), system_of(model), infection(model)
    is_seeded = any(structure.infected[model.state_names.index(move.target)] for move in model.moves if move.target)
    if infection(averaged(model)).is_replenished or not (is_seeded or system.start_state[structure.infected].any()):
        return None
    infectious, first = dynamics.spread(structure.infectious), _main_susceptibles(model)
    change = graph.total(
        dynamics.derivatives[at] - dynamics.states[at] * model.is_discrete for at in np.flatnonzero(infectious)
    )
    cases = [flow for flow, source in structure.taken_from.items() if first[source]]
    apart = np.flatnonzero(first & (system.start_state > 0)).tolist() if model.grouping else []
    each = [[flow for flow in cases if structure.taken_from[flow] == source] for source in apart]
    program = program_of(dynamics, [*each, cases], (node("above", change),))
    start, span = system.start_time, quick_time(system)
    run = Course(dynamics, program, np.empty(0), dynamics.setting(), 1e-11, span)
    peak, peak_time = float(run.state[infectious].sum()), start
    settled, quiet, last_change = np.zeros(len(first), dtype=bool), 0, last_landmark(model)
    for _ in range(_MOST_DOUBLINGS):
        before = dynamics.folded(run.state).copy()
        if start + span > last_covered(model):
            return None
        for _ in run.halts(start + span):
            if run.state[infectious].sum() > peak:
                peak, peak_time = float(run.state[infectious].sum()), run.time
        state = dynamics.folded(run.state)
        settled = np.abs(state - before) <= 1e-12 * system.size
        rising_again = (state > before * (1 + 1e-9))[structure.infected].any()
        quiet = quiet + 1 if settled[structure.infected].all() and not rising_again and run.time > last_change else 0
        if quiet and (settled.all() or quiet > _DOUBLINGS_AFTER_THE_END):
            break
        span *= 2
        if not dynamics.is_plain and span > _LONGEST * (quick_time(system) + last_change - start):
            break
    final = np.where(settled, np.where(np.abs(state) < 1e-14 * system.size, 0, state), math.nan)
    at_risk = system.start_state[first].sum()
    return Outbreak(
        tuple(np.array(model.state_names)[structure.infectious].tolist()),
        peak,
        peak_time if run.state[infectious].sum() < peak * (1 - 1e-9) else None,
        dict(zip(model.state_names, final.tolist(), strict=True)),
        float(run.lanes.values[-1, 0] / at_risk) if at_risk > 0 and quiet else None,
        {
            model.state_names[source]: float(count / system.start_state[source])
            for source, count in zip(apart, run.lanes.values[len(dynamics.states) :, 0], strict=False)
            if quiet
        },
    )


def _main_susceptibles(model: Model) -> np.ndarray:
    """The susceptible states that get no births, which leaves out a vector's."""
    born = [target for source, target in system_of(model).ends if source is None and target is not None]
    return infection(model).susceptible & ~np.isin(range(len(model.states)), born)


def quick_time(system: System) -> float:
    """The time in which the fastest process at the start makes a difference."""
    if system.model.is_discrete:
        return 1.0
    slopes = np.nan_to_num(Field(system).jacobian(system.start_state), posinf=0, neginf=0)
    return 1 / (max(np.abs(np.linalg.eigvals(slopes)).max(), np.abs(np.diag(slopes)).max()) or 1.0)


def last_landmark(model: Model) -> float:
    """The last time that the rates single out, as `t - 200` and `t > 200` do 200, or that an event or a delay does."""
    system, dynamics = system_of(model), dynamics_of(model)
    jumps = jumps_of(dynamics)
    marks = [jump.first or (jump.period and TIME + jump.period) for jump in jumps]
    marks += [TIME + length for length in (*(delay.lag for delay in dynamics.delays), *forcing(model).periods)]
    times = dynamics.constants([mark for mark in marks if mark], dynamics.setting())
    conditions = [system.lower(event.trigger) for event in model.events if isinstance(event.trigger, Expr)]
    timed = [part for part in in_order([*system.rates, *conditions]) if part.has_time and not part.has_state]
    linear = [
        (part, slope) for part, slope in zip(timed, tangents(timed, {TIME: ONE}), strict=True) if not slope.varies
    ]
    roots = system.at([TIME - part / slope for part, slope in linear if slope is not graph.ZERO], system.start_state)
    return float(max([system.start_time, *roots[np.isfinite(roots)], *times]))
