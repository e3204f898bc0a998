"""A model in space whose rates are the same everywhere, as the ordinary model of any one place."""

import math
from dataclasses import replace

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import in_order
from endemia.model.continuum import at_a_point
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.eigenvalues import Stability
from endemia.numerics.radau_mesh import Mesh
from endemia.prose import number
from endemia.results import Array
from endemia.systems.continuum.equations import Equations, equations_of
from endemia.systems.continuum.integrals import PLACE
from endemia.systems.continuum.rates import Rates
from endemia.systems.equilibrium import Equilibria, Equilibrium, Linearisation

_CELLS = 400


@per_model
def start_of(model: Model) -> tuple[Array, Array]:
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
    places, states = start_of(model)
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


_MODES = np.unique(np.geomspace(1, 1e5, 600).astype(int))


def linearised(equations: Equations, state: dict[str, float]) -> tuple[Array, Array]:
    """The Jacobian at one place, and each row's diffusion."""
    rates = Rates(equations, Mesh(np.array([equations.low, equations.high]), 1))
    shares = equations.folding / equations.folding.sum(axis=1, keepdims=True)
    rows = np.nan_to_num(list(state.values())) @ shares
    return rates.slopes(equations.system.start_time, rows[:, None])[..., 0], rates.diffusion


def turing_mode(model: Model, state: dict[str, float]) -> tuple[complex, float] | None:
    """The eigenvalue and the wavelength of the wave that grows fastest about an even state, if any grows."""
    equations = equations_of(model)
    jacobian, diffusion = linearised(equations, state)
    waves = math.pi * _MODES / (equations.high - equations.low)
    rates = np.linalg.eigvals(jacobian - waves[:, None, None] ** 2 * np.diag(diffusion))
    mode, at = np.unravel_index(rates.real.argmax(), rates.shape)
    return (
        (rates[mode, at], 2 * math.pi / waves[mode]) if rates[mode, at].real > 1e-9 * np.abs(jacobian).max() else None
    )


def with_diffusion(model: Model, local: Equilibria) -> Equilibria:
    """The steady states that are the same everywhere, and whether diffusion upsets them."""
    warnings = []

    def judged(point: Equilibrium) -> Equilibrium:
        if not point.stable or point.cycle_length or (mode := turing_mode(model, point.state)) is None:
            return point
        warnings.append(
            Diagnostic(
                Code.TURING_PATTERN,
                f"The {point.kind} state would be stable in one place, but diffusion breaks it into a pattern with a "
                f"wavelength near {number(mode[1], 3)} (Turing's instability).",
            )
        )
        unstable = Stability(False, "unstable", point.period, point.damping)
        return replace(point, spectrum=Linearisation(np.append(mode[0], point.eigenvalues), unstable))

    found = tuple(map(judged, local))
    return replace(local, found=found, complete=False, warnings=(*local.warnings, *warnings))
