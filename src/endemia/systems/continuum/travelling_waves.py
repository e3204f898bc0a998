"""The travelling wave that a local introduction starts."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from endemia.model.definition import Model
from endemia.systems.compartmental import compartmental
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.next_generation import next_generation
from endemia.systems.continuum.uniform import linearised, start_of, uniform_model
from endemia.systems.next_generation import NextGeneration
from endemia.systems.protocol import Wave
from endemia.systems.trajectory import Trajectory

_LEVEL = 0.1  # of the greatest density of the infected: where the front is taken to be
_CLEAR = 0.05  # of the range, which the front must stay away from the ends


def local_next_generation(model: Model) -> NextGeneration:
    """Ahead of the front, if all places are alike."""
    if (uniform := uniform_model(model)) is None:
        return next_generation(model)
    return compartmental(compartmental(uniform).proportions or uniform).next_generation()


def linear_wave(model: Model) -> Wave:
    """The least, over k, of the growth rate of exp(-k x) divided by k."""
    equations = equations_of(model)
    if uniform_model(model) is None:
        return Wave(reason="places differ, or are linked by an integral, so no one speed follows from the rates")
    first = local_next_generation(model)
    # An infection that never ends has an infinite R0, and still a speed.
    if first.status == "undefined" or first.disease_free is None or first.F is None:
        return Wave(reason="there is no steady disease-free state from which cases grow at a finite rate")
    jacobian, diffusion = linearised(equations, first.disease_free)
    jacobian, diffusion = jacobian[np.ix_(equations.infected, equations.infected)], diffusion[equations.infected]
    if (growth := np.linalg.eigvals(jacobian).real.max()) <= 0:
        return Wave(reason="a few cases do not grow")
    if not diffusion.any():
        return Wave(reason="no infected state diffuses")
    middle = 0.5 * math.log(growth / diffusion.max())

    def speed(log_decay: float) -> float:
        return float(np.linalg.eigvals(jacobian + np.diag(diffusion) * math.exp(2 * log_decay)).real.max()) / math.exp(
            log_decay
        )

    found = minimize_scalar(speed, bounds=(middle - 8, middle + 8), options={"xatol": 1e-9})
    return Wave(float(found.fun), math.exp(found.x))


def room_ahead(model: Model) -> tuple[float, int]:
    """The longer distance from the first cases to an end, and its direction."""
    equations, (places, states) = equations_of(model), start_of(model)
    cases = states[equations.structure.infected].sum(axis=0)
    seeded = places[cases >= _LEVEL * cases.max()]
    return max((equations.high - seeded[-1], 1), (seeded[0] - equations.low, -1))


def wave_of(run: Trajectory) -> Wave:
    """With the speed of the front over the later half of its travel."""
    model, wave = run.model, linear_wave(run.model)
    equations, way = equations_of(model), room_ahead(model)[1]
    times, nodes, infected = run.solution.densities(np.array(model.state_names)[equations.structure.infected].tolist())
    infected, places = infected[:, ::way], way * nodes[::way]
    level = _LEVEL * infected[len(infected) // 2 :].max()
    fronts = np.full(len(times), np.nan)
    for at, row in enumerate(infected):
        last = int(np.flatnonzero(row > level).max(initial=-1))
        if last >= 0 and places[last] > places[-1] - _CLEAR * np.ptp(places):
            break
        if last >= 0:
            fronts[at] = np.interp(level, row[[last + 1, last]], places[[last + 1, last]])
    end = int(np.flatnonzero(np.isfinite(fronts)).max(initial=0))
    if end < 4 or not fronts[end] - fronts[end // 2] > 4 * (nodes[1] - nodes[0]):
        return replace(wave, reason=wave.reason or "no front travels in the run")
    first, last_time = times[[end // 2, end]].tolist()
    wave = replace(
        wave, simulated_speed=float(fronts[end] - fronts[end // 2]) / (last_time - first), between=(first, last_time)
    )
    if wave.speed is None or wave.decay is None:
        return wave
    start = equations.system.start_time
    lag = 1.5 / wave.decay * math.log((last_time - start) / (first - start))
    return replace(wave, expected_speed=wave.speed - lag / (last_time - first))
