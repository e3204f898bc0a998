"""The cycles of a forced or discrete model that can be found from its steady states and from its start."""

import numpy as np

from endemia.analysis.attractor import Attractor
from endemia.analysis.cycles import Cycle, cycle_near
from endemia.analysis.field import Field
from endemia.analysis.locating import locate
from endemia.analysis.periodic_r0 import free_cycle, has_free_cycle
from endemia.errors import ComputationError
from endemia.model.conservation import Conservation, conservation
from endemia.model.forcing import averaged, is_forced
from endemia.model.system import system_of
from endemia.results import Array
from endemia.simulation.strobe import Strobe


def periodic_states(strobe: Strobe, kept: Conservation, reached: Attractor) -> list[Cycle]:
    """Without forcing, only those longer than one step: the others are equilibria.

    Of a large model, unstable cycles are sought only if it reaches no stable one.
    """
    model, totals = strobe.model, kept.totals @ strobe.setting.state
    candidates = [free_cycle(model).cycle if has_free_cycle(model) and strobe.infected.any() else None]
    if is_forced(model) and not (strobe.dynamics.system.is_large and reached.cycle):
        candidates += [cycle_near(strobe, guess, 1, kept, totals) for guess in _guesses(strobe, reached)]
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


def _guesses(strobe: Strobe, reached: Attractor) -> list[Array]:
    """The endemic equilibria of the averaged model, and the middle of the attractor."""
    dynamics, system = strobe.dynamics, system_of(averaged(strobe.model))
    points, _ = locate(Field(system), conservation(system))
    guesses = [dynamics.unfolded(state, reached.state) for state, _ in points]
    if reached.kind in ("cycle", "irregular"):
        try:
            orbit = strobe.orbit(reached.state, reached.periods or 50)[1:]
        except ComputationError:
            orbit = reached.state[None]
        guesses.append(np.exp(np.log(np.maximum(np.abs(orbit), 1e-300)).mean(axis=0)) * np.sign(orbit[0]))
    return [guess for guess in guesses if guess[strobe.infected].any()]
