"""A compiled loop that feeds many runs to a kernel, a set of lanes at a time."""

import math
from enum import IntEnum
from functools import lru_cache
from typing import Any

from endemia.kernels.builder import Builder, Index, Int, Memory, Variable
from endemia.kernels.jit import MachineCode
from endemia.kernels.layout import Kernel, Slot, Status
from endemia.kernels.series import ROW


class Order(IntEnum):
    """What all the runs share. After these comes, for each state, 1 if it holds people."""

    NEXT = 0  # the first run that is not done
    UNFINISHED = 1  # how many runs did not arrive
    MOST_STEPS = 2  # of any run that arrived
    STOP = 3
    TOLERANCE = 4
    PAUSE = 5  # the steps after which it returns to Python


@lru_cache(maxsize=64)
def feeder(kernel: Kernel, peaked: tuple[int, ...] = ()) -> MachineCode:
    """`call(work, times, outputs, settings, arrived, order, peaks, count, runs, steps)`.

    A row of `settings` is the start time, the states and the parameters. A row of `peaks` gets the largest sum of the
    `peaked` states and its time; the kernel must then watch only whether that sum rises. `outputs` and `peaks` have
    room for whole sets of lanes.
    """
    code, problem, lanes = Builder(), kernel.problem, kernel.lanes
    work, times, outputs, settings, arrived, order, peaks = (code.memory_argument() for _ in range(7))
    count, runs, steps = (code.int_argument() for _ in range(3))
    spent = Variable(code.zero)
    with code.loop() as go_on_while:
        first = order[Order.NEXT].index
        go_on_while((first < runs) & (spent.value < order[Order.PAUSE]))
        for lane in code.counting(0, lanes):
            # A spare lane repeats the last run, since stale numbers in it could be slow to compute with.
            run = code.real(first + lane).at_most(code.real(runs - 1)).index
            setting = settings.after(run * (1 + len(problem.states) + len(problem.parameters)))
            _load(code, kernel, work.after(lane), setting, order, count)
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
            order[Order.UNFINISHED] += has_arrived.choose(0, 1)
            order[Order.MOST_STEPS] = order[Order.MOST_STEPS].at_least(has_arrived.choose(taken, 0))
            longest.value = longest.value.at_least(taken)
        spent.value += longest.value
        order[Order.NEXT] += lanes
    return MachineCode(code)


def _run_past_turns(
    code: Builder, kernel: Kernel, arguments: tuple[Any, ...], peaked: tuple[int, ...], peaks: Memory
) -> None:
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


def _load(code: Builder, kernel: Kernel, lane: Memory, setting: Memory, order: Memory, count: Int) -> None:
    problem, lanes, states = kernel.problem, kernel.lanes, len(kernel.problem.states)
    span = order[Order.STOP] - setting[0]
    slots = {
        Slot.STATUS: code.real(Status.RUNNING),
        Slot.TIME: setting[0],
        Slot.STOP: order[Order.STOP],
        Slot.SCALE: (span > 0).choose(span, 1) * 1e-3,
        Slot.TOLERANCE: order[Order.TOLERANCE],
        Slot.NEXT_OUTPUT: code.zero,
        Slot.OUTPUT_LIMIT: code.real(count),
        Slot.STEPS: code.zero,
    }
    for slot, value in slots.items():
        lane[slot * lanes] = value
    size = Variable(code.zero)
    for at in code.counting(0, states):
        lane[(at * ROW + kernel.table) * lanes] = setting[at + 1]
        size.value += abs(setting[at + 1]) * order[at + len(Order)]
    slack = (size.value > 0).choose(size.value, 1) * 1e-12
    for at in code.counting(0, states):
        has_floor = (order[at + len(Order)] > 0) & (setting[at + 1] >= 0)
        lane[(at + kernel.floors) * lanes] = has_floor.choose(-slack, -math.inf)
    for at in code.counting(states, problem.width):
        lane[(at * ROW + kernel.table) * lanes] = 0
    for at in code.counting(0, len(problem.parameters)):
        lane[(at + kernel.parameters) * lanes] = setting[at + 1 + states]
    for at in code.counting(0, len(problem.watched)):
        lane[(at + kernel.watched) * lanes] = math.nan
