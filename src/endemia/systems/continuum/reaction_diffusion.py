"""Reaction-diffusion in uniform space: the model of any one place, Turing's instability and travelling waves."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import in_order
from endemia.model.continuum import at_a_point
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.eigenvalues import Stability
from endemia.numerics.radau_mesh import Mesh
from endemia.prose import number
from endemia.results import Array
from endemia.systems.compartmental import compartmental
from endemia.systems.continuum.equations import Equations, equations_of
from endemia.systems.continuum.integrals import PLACE
from endemia.systems.continuum.next_generation import next_generation
from endemia.systems.continuum.rates import Rates
from endemia.systems.equilibrium import Equilibria, Equilibrium, Linearisation
from endemia.systems.next_generation import NextGeneration
from endemia.systems.protocol import Wave
from endemia.systems.trajectory import Trajectory

_CELLS = 400
_MODES = np.unique(np.geomspace(1, 1e5, 600).astype(int))
_LEVEL = 0.1  # of the greatest density of the infected: where the front is taken to be
_CLEAR = 0.05  # of the range, which the front must stay away from the ends


@per_model
def _initial_states(model: Model) -> tuple[Array, Array]:
    """Places, and the states there at the start."""
    equations = equations_of(model)
    mesh = Mesh(np.linspace(equations.low, equations.high, _CELLS + 1), 1)
    return mesh.nodes, equations.folding @ Rates(equations, mesh).start


@per_model
def uniform_model(model: Model) -> Model | None:
    """That of the place farthest from the first cases. None if places differ in more than those cases."""
    equations = equations_of(model)
    if equations.continuum.kind != "space":
        return None
    if any(part is PLACE or part.op == "integral" for part in in_order(equations.rates)):
        return None
    places, states = _initial_states(model)
    cases = states[equations.structure.infected].sum(axis=0)
    seeded = cases > cases.min() + 1e-6 * np.ptp(cases)
    if (np.ptp(states[:, ~seeded], axis=1) > 1e-4 * np.abs(states).max()).any():
        return None
    # Among the cases there must be the same people as ahead of them, but for the cases themselves.
    differences = np.abs(states - states[:, ~seeded][:, :1])
    if (differences > 1e-4 * np.abs(states).max() + cases - cases.min()).any():
        return None
    distance = np.abs(places[:, None] - places[seeded]).min(axis=1, initial=np.inf)
    far = at_a_point(model, float(places[distance.argmax()]))
    # Nobody may be infected so far away, and then nothing else would show which states are.
    return replace(far, infected=tuple(np.array(model.state_names)[equations.structure.infected].tolist()))


def linearised(equations: Equations, state: dict[str, float]) -> tuple[Array, Array]:
    """The Jacobian at one place, and each row's diffusion."""
    rates = Rates(equations, Mesh(np.array([equations.low, equations.high]), 1))
    shares = equations.folding / equations.folding.sum(axis=1, keepdims=True)
    rows = np.nan_to_num(list(state.values())) @ shares
    return rates.jacobian(equations.system.start_time, rows[:, None])[..., 0], rates.diffusion


def turing_mode(model: Model, state: dict[str, float]) -> tuple[complex, float] | None:
    """The eigenvalue and the wavelength of the wave that grows fastest about an even state, if any grows."""
    equations = equations_of(model)
    jacobian, diffusion = linearised(equations, state)
    waves = math.pi * _MODES / (equations.high - equations.low)
    rates = np.linalg.eigvals(jacobian - waves[:, None, None] ** 2 * np.diag(diffusion))
    mode, at = np.unravel_index(rates.real.argmax(), rates.shape)
    grows = rates[mode, at].real > 1e-9 * np.abs(jacobian).max()
    return (rates[mode, at], 2 * math.pi / waves[mode]) if grows else None


def with_diffusion(model: Model, local: Equilibria) -> Equilibria:
    """The steady states that are the same everywhere, and whether diffusion upsets them."""
    warnings = []

    def judged(point: Equilibrium) -> Equilibrium:
        if not point.stable or point.cycle_length or (mode := turing_mode(model, point.state)) is None:
            return point
        message = (
            f"The {point.kind} state would be stable in one place, but diffusion breaks it into a pattern with a "
            f"wavelength near {number(mode[1], 3)} (Turing's instability)."
        )
        warnings.append(Diagnostic(Code.TURING_PATTERN, message))
        unstable = Stability(False, "unstable", point.period, point.damping)
        return replace(point, spectrum=Linearisation(np.append(mode[0], point.eigenvalues), unstable))

    found = tuple(map(judged, local))
    return replace(local, found=found, complete=False, warnings=(*local.warnings, *warnings))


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
        rates = np.linalg.eigvals(jacobian + np.diag(diffusion) * math.exp(2 * log_decay))
        return float(rates.real.max()) / math.exp(log_decay)

    found = minimize_scalar(speed, bounds=(middle - 8, middle + 8), options={"xatol": 1e-9})
    return Wave(float(found.fun), math.exp(found.x))


def room_ahead(model: Model) -> tuple[float, int]:
    """The longer distance from the first cases to an end, and its direction."""
    equations, (places, states) = equations_of(model), _initial_states(model)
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
    speed = float(fronts[end] - fronts[end // 2]) / (last_time - first)
    wave = replace(wave, simulated_speed=speed, between=(first, last_time))
    if wave.speed is None or wave.decay is None:
        return wave
    start = equations.system.start_time
    lag = 1.5 / wave.decay * math.log((last_time - start) / (first - start))
    return replace(wave, expected_speed=wave.speed - lag / (last_time - first))
