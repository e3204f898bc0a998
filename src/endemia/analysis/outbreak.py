"""The peak and the end of an epidemic that uses up its susceptibles."""

import math
from dataclasses import dataclass, replace

import numpy as np

from endemia.analysis.field import Field
from endemia.model import graph
from endemia.model.definition import Model
from endemia.model.derivatives import tangents
from endemia.model.graph import ONE, TIME, in_order, node
from endemia.model.infection import infection
from endemia.model.system import System, system_of
from endemia.simulation.integrator import Integrator, plain_problem

_MOST_DOUBLINGS = 40
_DOUBLINGS_AFTER_THE_END = 7


@dataclass(frozen=True)
class Outbreak:
    infectious: tuple[str, ...]  # the states that `peak` sums
    peak: float
    peak_time: float | None  # None if they rise for ever
    final_state: dict[str, float]  # NaN for a state that does not settle
    attack_rate: float | None  # the share of those susceptible at the start who are ever infected


def outbreak(model: Model) -> Outbreak | None:
    """None unless the model is a closed epidemic with somebody infected at the start."""
    system, structure = system_of(model), infection(model)
    if structure.is_replenished or not system.start_state[structure.infected].any():
        return None
    rising = node("above", graph.total(system.derivatives[at] for at in np.flatnonzero(structure.infectious)))
    first = _main_susceptibles(model)
    cases = graph.total(system.rates[flow] for flow, source in structure.taken_from.items() if first[source])
    problem = replace(plain_problem(system), counted=(cases,), watched=(rising,))
    start, span = system.start_time, quick_time(system)
    run = Integrator(system, problem, np.empty(0), start, system.start_state, system.parameter_values, 1e-11, span)
    peak, peak_time = float(run.state[structure.infectious].sum()), start
    settled, quiet, last_change = np.zeros(len(first), dtype=bool), 0, last_landmark(system)
    for _ in range(_MOST_DOUBLINGS):
        before, arrived = run.state.copy(), False
        while not arrived:
            arrived = run.run_to(start + span)
            if run.state[structure.infectious].sum() > peak:
                peak, peak_time = float(run.state[structure.infectious].sum()), run.time
        settled = np.abs(run.state - before) <= 1e-12 * system.size
        rising_again = (run.state > before * (1 + 1e-9))[structure.infected].any()
        quiet = quiet + 1 if settled[structure.infected].all() and not rising_again and run.time > last_change else 0
        if quiet and (settled.all() or quiet > _DOUBLINGS_AFTER_THE_END):
            break
        span *= 2
    final = np.where(settled, np.where(np.abs(run.state) < 1e-14 * system.size, 0, run.state), math.nan)
    at_risk = system.start_state[first].sum()
    return Outbreak(
        tuple(np.array(model.state_names)[structure.infectious].tolist()),
        peak,
        peak_time if run.state[structure.infectious].sum() < peak * (1 - 1e-9) else None,
        dict(zip(model.state_names, final.tolist(), strict=True)),
        float(run.lanes.values[-1, 0] / at_risk) if at_risk > 0 and quiet else None,
    )


def _main_susceptibles(model: Model) -> np.ndarray:
    """The susceptible states that get no births, which leaves out a vector's."""
    born = [target for source, target in system_of(model).ends if source is None and target is not None]
    return infection(model).susceptible & ~np.isin(range(len(model.states)), born)


def quick_time(system: System) -> float:
    """The time in which the fastest process at the start makes a difference."""
    slopes = np.nan_to_num(Field(system).jacobian(system.start_state), posinf=0, neginf=0)
    return 1 / (max(np.abs(np.linalg.eigvals(slopes)).max(), np.abs(np.diag(slopes)).max()) or 1.0)


def last_landmark(system: System) -> float:
    """The last time that the rates single out, as `t - 200` and `t > 200` do 200."""
    timed = [part for part in in_order(system.rates) if part.has_time and not part.has_state]
    linear = [
        (part, slope) for part, slope in zip(timed, tangents(timed, {TIME: ONE}), strict=True) if not slope.varies
    ]
    roots = system.at([TIME - part / slope for part, slope in linear if slope is not graph.ZERO], system.start_state)
    return float(roots[np.isfinite(roots)].max(initial=system.start_time))
