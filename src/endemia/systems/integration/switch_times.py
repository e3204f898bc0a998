"""The times at which a rate jumps or bends, as far as they do not depend on the state."""

import numpy as np

from endemia.ir.graph import switches_in
from endemia.kernels.lanes import Lanes
from endemia.kernels.layout import Slot, Status
from endemia.kernels.problem import Problem
from endemia.results import Array


def switch_times(problem: Problem, parameters: Array, start: float, stop: float) -> list[float]:
    """Each is the first time at which the new branch holds."""
    timed = tuple(switch for switch in switches_in(problem.slopes + problem.watched) if not switch.has_state)
    if not timed or stop <= start:
        return []
    clock = Lanes(Problem((), (), problem.parameters, watched=timed), np.empty(0))
    clock.begin(start, np.empty((0, 1)), parameters[:, None], 1e-13, (stop - start) / 1000)
    found: list[float] = []
    while True:
        clock.aim(stop)
        clock.advance(100_000)
        if clock.slots[Slot.STATUS, 0] == Status.TRIGGERED:
            found.append(float(clock.slots[Slot.TIME, 0]))
        elif clock.slots[Slot.STATUS, 0] != Status.RUNNING:
            return found
