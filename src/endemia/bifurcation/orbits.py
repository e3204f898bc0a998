"""What a forced or discrete model settles into at each place in a range, seen once a period."""

from dataclasses import dataclass

import numpy as np

from endemia.bifurcation.recurring import PoincareMaps
from endemia.errors import EndemiaError
from endemia.progress import Progress
from endemia.results import Array
from endemia.systems.periodic.attractor import Attractor, attractor
from endemia.systems.periodic.cycles import Cycle, cycle_near, is_stable, multipliers
from endemia.systems.periodic.poincare_map import PoincareMap

_IRREGULAR_SAMPLES = 100


@dataclass(frozen=True)
class Settled:
    place: float
    states: Array  # a row for each period; none if it could not be found
    cycle: Cycle | None
    reason: str = ""  # why it could not be found


def settled_states(maps: PoincareMaps, count: int, progress: Progress) -> list[Settled]:
    """From the model's start or, where that fails, from what was found at the place before."""
    found, last = [], None
    for place in np.linspace(0, 1, count).tolist():
        places = np.array([place])
        progress(f"Orbit diagram, at {maps.space.describe(places)}")
        try:
            found.append(_settled(maps, places, last))
        except EndemiaError as error:
            found.append(Settled(place, np.empty((0, len(maps.middle.infected))), None, error.message))
        if len(found[-1].states) and found[-1].states[-1, maps.middle.infected].any():
            last = found[-1].states[-1]
    return found


def _settled(maps: PoincareMaps, places: Array, last: Array | None) -> Settled:
    poincare, place = maps.at(places), float(places[0])
    reached = attractor(poincare, poincare.setting.state, maps.kept, is_brief=True)
    cycle = reached.cycle or _slowly_approached(maps, poincare, reached)
    is_same_size = last is not None and np.allclose(maps.kept.totals @ last, maps.kept.totals @ poincare.setting.state)
    if not cycle and reached.kind == "unsettled" and last is not None and is_same_size:
        reached = attractor(poincare, last, maps.kept, is_brief=True)
        cycle = reached.cycle or _slowly_approached(maps, poincare, reached)
    if cycle:
        return Settled(place, cycle.states, cycle)
    states = poincare.orbit(reached.state, _IRREGULAR_SAMPLES)[1:]
    return Settled(place, states[: len(states) * (reached.kind == "irregular")], None, reached.reason)


def _slowly_approached(maps: PoincareMaps, poincare: PoincareMap, reached: Attractor) -> Cycle | None:
    """Next to a bifurcation, a transient outlasts any run, and would smear the picture."""
    if reached.kind != "unsettled":
        return None
    kept, totals = maps.kept, maps.kept.totals @ poincare.setting.state
    for state, periods in (
        (reached.state, 1),
        (reached.state * ~poincare.infected, 1),
        (reached.state, 2),
        (reached.state, 4),
    ):
        cycle = cycle_near(poincare, state, periods, kept, totals)
        if cycle and is_stable(multipliers(poincare, cycle, kept)) is not False:
            return cycle
    return None
