"""The steady states of a model in space that are the same everywhere, and whether diffusion upsets them."""

import math
from dataclasses import replace

import numpy as np

from endemia.analysis.equilibria import Equilibria, Equilibrium, equilibria
from endemia.diagnostics import Code, Diagnostic
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh
from endemia.prose import number
from endemia.results import Array
from endemia.systems.continuum.equations import Equations, equations_of
from endemia.systems.continuum.rates import Rates
from endemia.systems.continuum.uniform import uniform_model

_MODES = np.unique(np.geomspace(1, 1e5, 600).astype(int))


def linearised(equations: Equations, state: dict[str, float]) -> tuple[Array, Array]:
    """The Jacobian at one place, and each row's diffusion."""
    rates = Rates(equations, Mesh(np.array([equations.low, equations.high]), 1))
    shares = equations.folding / equations.folding.sum(axis=1, keepdims=True)
    rows = np.nan_to_num(list(state.values())) @ shares
    return rates.slopes(equations.system.start_time, rows[:, None])[..., 0], rates.diffusion


@per_model
def uniform_equilibria(model: Model) -> Equilibria:
    uniform, equations = uniform_model(model), equations_of(model)
    assert uniform is not None
    local, warnings = equilibria(uniform), []

    def judged(point: Equilibrium) -> Equilibrium:
        if not point.stable or point.cycle_length:
            return point
        slopes, diffusion = linearised(equations, point.state)
        waves = math.pi * _MODES / (equations.high - equations.low)
        rates = np.linalg.eigvals(slopes - waves[:, None, None] ** 2 * np.diag(diffusion))
        mode, at = np.unravel_index(rates.real.argmax(), rates.shape)
        if rates[mode, at].real <= 1e-9 * np.abs(slopes).max():
            return point
        warnings.append(
            Diagnostic(
                Code.TURING_PATTERN,
                f"The {point.kind} state would be stable in one place, but diffusion breaks it into a pattern with a "
                f"wavelength near {number(2 * math.pi / waves[mode], 3)} (Turing's instability).",
            )
        )
        return replace(point, stable=False, type="unstable", eigenvalues=np.append(rates[mode, at], point.eigenvalues))

    found = tuple(map(judged, local))
    return replace(local, found=found, complete=False, warnings=(*local.warnings, *warnings))
