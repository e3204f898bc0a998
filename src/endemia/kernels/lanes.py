"""Running a kernel on its SIMD lanes: its memory as arrays with a column for each, and a loop over many runs."""

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from endemia.kernels.jit import Builder, Index, Int, MachineCode, Memory, Variable
from endemia.kernels.problem import ORDER, ROW, Problem, Slot, Status
from endemia.kernels.steppers import PIECE_HEAD, PIECE_PER_TIME, Kernel, MapStepper, TaylorStepper
from endemia.numerics.tolerances import ROUNDING
from endemia.progress import spend
from endemia.results import Array

_Call = tuple[Memory, Memory, Memory, Memory, Int, Int]  # the arguments of a kernel


@lru_cache(maxsize=64)
def kernel_for(problem: Problem, lanes: int) -> Kernel:
    return MapStepper(problem, lanes) if problem.is_map else TaylorStepper(problem, lanes)


class Lanes:
    def __init__(self, problem: Problem, times: Array, lanes: int = 1) -> None:
        self.times = np.append(times, np.inf)
        self.outputs = np.full((lanes, problem.columns, len(times)), np.nan)
        self._lanes = lanes
        self._lay_out(problem)
        self.slots[Slot.OUTPUT_LIMIT] = len(times)
        # The first piece stands for all time before the start, and holds zeros.
        self._pieces = np.zeros((1, PIECE_HEAD + len(problem.delays) * ORDER))
        self._pieces_address = 0

    def _lay_out(self, problem: Problem) -> None:
        self.problem = problem
        self._kernel = kernel = kernel_for(problem, self._lanes)
        self.slots = kernel.memory()
        self.parameters = self.slots[kernel.parameters : kernel.floors]
        self.floors = self.slots[kernel.floors : kernel.cursors]
        self.watched = self.slots[kernel.watched : kernel.ends]
        self.ends = self.slots[kernel.ends : kernel.table]
        self.series = self.slots[kernel.table :].reshape(-1, ROW, self._lanes)
        self.values = self.series[: problem.width, 0]
        self.states = self.values[: len(problem.states)]
        self.floors[:] = -np.inf
        self.watched[:] = np.nan
        self._addresses = self.slots.ctypes.data, self.times.ctypes.data, self.outputs.ctypes.data

    def change_to(self, problem: Problem) -> None:
        """Go on with other equations in the same states. Conditions that both watch keep their last values."""
        slots, values, delayed = self.slots, self.values, self.delayed
        last = dict(zip(self.problem.watched, self.watched, strict=True))
        self._lay_out(problem)
        self.slots[: self._kernel.watched] = slots[: self._kernel.watched]
        self.values[:], self.delayed[:] = values, delayed
        for at, condition in enumerate(problem.watched):
            self.watched[at] = last.get(condition, np.nan)

    @property
    def delayed(self) -> Array:
        """The delayed values, as of the last step that was begun."""
        problem = self.problem
        if not problem.delays:
            return self.values[:0]
        first = problem.width + len(problem.followed) + len(problem.exponents)
        return self.series[first : first + len(problem.delays), 0]

    @property
    def lowest(self) -> Array:
        """For the first lane: zero for each state that has a floor, and no limit for the others."""
        return np.where(self.floors[:, 0] > -np.inf, 0, -np.inf)

    def begin(self, time: ArrayLike, states: Array, parameters: Array, tolerance: float, scale: float) -> None:
        """`states` and `parameters` have a column for each lane, or one for all."""
        self.states[:], self.parameters[:] = states, parameters
        self.slots[Slot.TIME], self.slots[Slot.TOLERANCE], self.slots[Slot.SCALE] = time, tolerance, scale
        self._pieces[0, :PIECE_PER_TIME], self.slots[Slot.PIECES] = self.slots[Slot.TIME, 0], 1

    def aim(self, stop: float) -> None:
        self.slots[Slot.STOP], self.slots[Slot.STATUS] = stop, Status.RUNNING

    def advance(self, steps: int) -> None:
        if self.problem.delays and self.slots[Slot.PIECES, 0] + steps > len(self._pieces):
            self._make_room(steps)
        before = self.slots[Slot.STEPS, 0]
        self._kernel.code.call(*self._addresses, self._pieces_address, len(self.times) - 1, steps)
        spend(120 + int(self.slots[Slot.STEPS, 0] - before) * self.problem.work // (400 if self.problem.is_map else 25))

    def _make_room(self, steps: int) -> None:
        """Pieces that no delay can reach any more are dropped."""
        cursors = self.slots[self._kernel.cursors : self._kernel.watched]
        kept = self._pieces[int(cursors.min()) : int(self.slots[Slot.PIECES, 0])]
        self._pieces = np.empty((2 * (len(kept) + steps), kept.shape[1]))
        self._pieces[: len(kept)], self._pieces_address = kept, self._pieces.ctypes.data
        self.slots[Slot.PIECES], cursors[:] = len(kept), cursors - cursors.min()


class BatchSlot(IntEnum):
    """What all the runs share. After these comes, for each state, 1 if it holds people."""

    NEXT = 0  # the first run that is not done
    UNFINISHED = 1  # how many runs did not arrive
    MAX_STEPS = 2  # of any run that arrived
    STOP = 3
    TOLERANCE = 4
    PAUSE = 5  # the steps after which it returns to Python


@lru_cache(maxsize=64)
def batch_kernel(kernel: Kernel, peaked: tuple[int, ...] = ()) -> MachineCode:
    """A compiled loop that feeds many runs to the kernel, a set of lanes at a time:
    `call(work, times, outputs, settings, arrived, shared, peaks, count, runs, steps)`.

    A row of `settings` is the start time, the states and the parameters. A row of `peaks` gets the largest sum of the
    `peaked` states and its time; the kernel must then watch only whether that sum rises. `outputs` and `peaks` have
    room for whole sets of lanes.
    """
    code, problem, lanes = Builder(), kernel.problem, kernel.lanes
    work, times, outputs, settings, arrived, shared, peaks = (code.memory_argument() for _ in range(7))
    count, runs, steps = (code.int_argument() for _ in range(3))
    spent = Variable(code.zero)
    with code.loop() as go_on_while:
        first = shared[BatchSlot.NEXT].index
        go_on_while((first < runs) & (spent.value < shared[BatchSlot.PAUSE]))
        for lane in code.counting(0, lanes):
            # A spare lane repeats the last run, since stale numbers in it could be slow to compute with.
            run = code.real(first + lane).at_most(code.real(runs - 1)).index
            setting = settings.after(run * (1 + len(problem.states) + len(problem.parameters)))
            _load(code, kernel, work.after(lane), setting, shared, count)
        arguments = work, times, outputs.after(first * count * problem.columns), work, count, steps
        if peaked:
            _run_past_turns(code, kernel, arguments, peaked, peaks.after(first * 2))
        else:
            code.invoke(kernel.code, *arguments)
        longest = Variable(code.zero)
        for lane in code.counting(0, code.real(runs - first).at_most(lanes).index):
            taken = work[Slot.STEPS * lanes + lane]
            has_arrived = work[Slot.STATUS * lanes + lane].equals(Status.ARRIVED) & (taken <= code.real(steps))
            arrived[first + lane] = has_arrived.choose(1, 0)
            shared[BatchSlot.UNFINISHED] += has_arrived.choose(0, 1)
            shared[BatchSlot.MAX_STEPS] = shared[BatchSlot.MAX_STEPS].at_least(has_arrived.choose(taken, 0))
            longest.value = longest.value.at_least(taken)
        spent.value += longest.value
        shared[BatchSlot.NEXT] += lanes
    return MachineCode(code)


def _run_past_turns(code: Builder, kernel: Kernel, arguments: _Call, peaked: tuple[int, ...], peaks: Memory) -> None:
    """The kernel halts at each turn of the sum, so its peak is at a halt, at the start or at the end."""
    work, lanes, steps = arguments[0], kernel.lanes, code.real(arguments[-1])

    def note(lane: Index) -> None:
        height = sum((work[(at * ROW + kernel.table) * lanes + lane] for at in peaked), code.zero)
        is_higher = height > peaks[lane * 2]
        peaks[lane * 2] = is_higher.choose(height, peaks[lane * 2])
        peaks[lane * 2 + 1] = is_higher.choose(work[Slot.TIME * lanes + lane], peaks[lane * 2 + 1])

    for lane in code.counting(0, lanes):
        peaks[lane * 2] = -math.inf
        note(lane)
    with code.loop() as go_on_while:
        code.invoke(kernel.code, *arguments)
        resumed = Variable(code.zero)
        for lane in code.counting(0, lanes):
            note(lane)
            status = work[Slot.STATUS * lanes + lane]
            goes_on = status.equals(Status.TRIGGERED) & (work[Slot.STEPS * lanes + lane] < steps)
            work[Slot.STATUS * lanes + lane] = goes_on.choose(Status.RUNNING, status)
            resumed.value += goes_on.choose(1, 0)
        go_on_while(resumed.value > 0)


def _load(code: Builder, kernel: Kernel, lane: Memory, setting: Memory, shared: Memory, count: Int) -> None:
    problem, lanes, states = kernel.problem, kernel.lanes, len(kernel.problem.states)
    span = shared[BatchSlot.STOP] - setting[0]
    slots = {
        Slot.STATUS: code.real(Status.RUNNING),
        Slot.TIME: setting[0],
        Slot.STOP: shared[BatchSlot.STOP],
        Slot.SCALE: (span > 0).choose(span, 1) * 1e-3,
        Slot.TOLERANCE: shared[BatchSlot.TOLERANCE],
        Slot.NEXT_OUTPUT: code.zero,
        Slot.OUTPUT_LIMIT: code.real(count),
        Slot.STEPS: code.zero,
    }
    for slot, value in slots.items():
        lane[slot * lanes] = value
    size = Variable(code.zero)
    for at in code.counting(0, states):
        lane[(at * ROW + kernel.table) * lanes] = setting[at + 1]
        size.value += abs(setting[at + 1]) * shared[at + len(BatchSlot)]
    slack = (size.value > 0).choose(size.value, 1) * ROUNDING
    for at in code.counting(0, states):
        has_floor = (shared[at + len(BatchSlot)] > 0) & (setting[at + 1] >= 0)
        lane[(at + kernel.floors) * lanes] = has_floor.choose(-slack, -math.inf)
    for at in code.counting(states, problem.width):
        lane[(at * ROW + kernel.table) * lanes] = 0
    for at in code.counting(0, len(problem.parameters)):
        lane[(at + kernel.parameters) * lanes] = setting[at + 1 + states]
    for at in code.counting(0, len(problem.watched)):
        lane[(at + kernel.watched) * lanes] = math.nan
