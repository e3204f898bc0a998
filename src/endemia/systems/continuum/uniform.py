"""A model in space whose rates are the same everywhere, as the ordinary model of any one place."""

from dataclasses import replace

import numpy as np

from endemia.ir.graph import in_order
from endemia.model.continuum import at_a_point
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.integrals import PLACE
from endemia.systems.continuum.rates import Rates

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
