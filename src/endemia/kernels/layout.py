"""The working memory that the kernels for continuous and for discrete time share."""

import numpy as np

from endemia.ir.graph import Node
from endemia.kernels.builder import Flag, Memory, Real
from endemia.kernels.jit import MachineCode
from endemia.kernels.problem import Problem
from endemia.kernels.series import ROW
from endemia.results import Array


# These two hold plain integers: NumPy takes several microseconds to look at a member of an IntEnum.
class Status:
    RUNNING = 0
    ARRIVED = 1
    TRIGGERED = 2  # a watched condition has just changed
    OVERDRAWN = 3  # the next step would take a state below its floor
    NOT_FINITE = 4
    STALLED = 5


class Slot:
    """The start of the working memory. Each slot holds a double for each lane."""

    STATUS = 0
    TIME = 1
    STOP = 2
    SCALE = 3
    TOLERANCE = 4
    NEXT_OUTPUT = 5
    OUTPUT_LIMIT = 6
    REFUSED_STEP = 7  # the step that was not taken, in units of the scale
    PIECES = 8  # of history
    STEPS = 9
    COUNT = 10


class Kernel:
    """`code.call(work, times, outputs, history, count, steps)` takes up to `steps` steps in every running lane.

    `times` has `count` entries and then one spare; `outputs` is lanes by columns by times.
    """

    code: MachineCode

    def __init__(self, problem: Problem, lanes: int, rows: int) -> None:
        self.problem, self.lanes = problem, lanes
        self.parameters = Slot.COUNT
        self.floors = self.parameters + len(problem.parameters)
        self.cursors = self.floors + len(problem.states)
        self.watched = self.cursors + len(problem.delays)
        self.ends = self.watched + len(problem.watched)
        self.table = self.ends + problem.width
        self.slots = self.table + rows * ROW

    def memory(self) -> Array:
        """Slots by lanes. It is aligned to cache lines, since a vector that straddles two costs double."""
        spare = np.zeros(self.slots * self.lanes + 8)
        first = -spare.ctypes.data % 64 // 8
        return spare[first : first + self.slots * self.lanes].reshape(self.slots, self.lanes)

    def _watch(self, work: Memory, values: dict[Node, Real], running: Flag) -> Flag:
        changed = running & ~running
        for slot, condition in enumerate(self.problem.watched, self.watched):
            changed |= values[condition].differs(work[slot])
            work[slot] = running.choose(values[condition], work[slot])
        return changed
