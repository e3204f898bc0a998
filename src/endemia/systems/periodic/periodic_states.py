"""The cycles of a forced or discrete model that can be found from its steady states and from its start."""

import numpy as np

from endemia.errors import ComputationError
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.conservation import Conservation, conservation
from endemia.structure.forcing import averaged, is_forced
from endemia.systems.periodic.attractor import Attractor
from endemia.systems.periodic.cycles import Cycle, cycle_near
from endemia.systems.periodic.next_generation import free_cycle, has_free_cycle
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.locating import locate
from endemia.systems.steady.vector_field import VectorField


def periodic_states(poincare: PoincareMap, kept: Conservation, reached: Attractor) -> list[Cycle]:
    """Without forcing, only those longer than one step: the others are equilibria.

    Of a large model, unstable cycles are sought only if it reaches no stable one.
    """
    model, totals = poincare.model, kept.totals @ poincare.setting.state
    candidates = [free_cycle(model).cycle if has_free_cycle(model) and poincare.infected.any() else None]
    if is_forced(model) and not (poincare.dynamics.system.is_large and reached.cycle):
        candidates += [cycle_near(poincare, guess, 1, kept, totals) for guess in _guesses(poincare, reached)]
    # Of a line of disease-free states, the one that R0 is taken at stands for all.
    candidates.append(reached.cycle if reached.kind != "disease-free" or not any(candidates[:1]) else None)
    found: list[Cycle] = []
    for cycle in filter(None, candidates):
        is_new = not any(
            cycle.has_disease == other.has_disease and cycle.is_same(other, ~kept.tallies) for other in found
        )
        if is_new and (cycle.periods > 1 or is_forced(model)):
            found.append(cycle)
    return found


def _guesses(poincare: PoincareMap, reached: Attractor) -> list[Array]:
    """The endemic equilibria of the averaged model, and the middle of the attractor."""
    dynamics, system = poincare.dynamics, system_of(averaged(poincare.model))
    points, _ = locate(VectorField(system), conservation(system))
    guesses = [dynamics.unfolded(state, reached.state) for state, _ in points]
    if reached.kind in ("cycle", "irregular"):
        try:
            orbit = poincare.orbit(reached.state, reached.periods or 50)[1:]
        except ComputationError:
            orbit = reached.state[None]
        guesses.append(np.exp(np.log(np.maximum(np.abs(orbit), 1e-300)).mean(axis=0)) * np.sign(orbit[0]))
    return [guess for guess in guesses if guess[poincare.infected].any()]
