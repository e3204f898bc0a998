"""The Taylor integrator as one compiled loop.

Each lane has its own parameters, time and step, so no lane's result depends on its neighbours.
"""

import math
from enum import IntEnum
from functools import lru_cache

from endemia.kernels.arithmetic import emit_values
from endemia.kernels.builder import Builder, Flag, Int, Memory, Real, Variable
from endemia.kernels.jit import MachineCode
from endemia.kernels.problem import Problem
from endemia.kernels.series import ROW, Series, polynomial
from endemia.kernels.step_size import ROUNDING, UNROLLED_ROWS, accurate_step, step_for_exponent, step_to_switch
from endemia.model.graph import TIME, Node


class Status(IntEnum):
    RUNNING = 0
    ARRIVED = 1
    TRIGGERED = 2  # a watched condition has just changed
    OVERDRAWN = 3  # the next step would take a state below its floor
    NOT_FINITE = 4
    STALLED = 5


class Slot(IntEnum):
    """The start of the working memory. Each slot holds a double for each lane."""

    STATUS = 0
    TIME = 1
    STOP = 2
    SCALE = 3
    TOLERANCE = 4
    NEXT_OUTPUT = 5
    OUTPUT_LIMIT = 6
    REFUSED_STEP = 7  # the step that was not taken, in units of the scale


class Stepper:
    """`code.call(work, times, outputs, count, steps)` takes up to `steps` steps in every running lane.

    `times` has `count` entries and then one spare; `outputs` is lanes by columns by times.
    """

    def __init__(self, problem: Problem, lanes: int) -> None:
        self.problem, self.lanes = problem, lanes
        self._series = Series(problem)
        self.parameters = len(Slot)
        self.floors = self.parameters + len(problem.parameters)
        self.watched = self.floors + len(problem.states)
        self._ends = self.watched + len(problem.watched)
        self.table = self._ends + problem.width
        self.slots = self.table + self._series.rows * ROW
        self.code = MachineCode(self._emit(Builder(lanes)))

    def _emit(self, code: Builder) -> Builder:
        work, times, outputs = (code.memory_argument() for _ in range(3))
        count, steps = code.int_argument(), code.int_argument()
        problem, table = self.problem, work.after(self.table)
        constants = {part: work[self.parameters + at] for at, part in enumerate(problem.parameters)}
        emit_values(code, [part for part in self._series.nodes if not part.varies], constants)
        taken = Variable(code.whole(0))
        with code.loop() as go_on_while:
            running = work[Slot.STATUS].equals(Status.RUNNING)
            go_on_while(running.any() & (taken.value < steps))
            taken.value += 1
            time, scale, stop = work[Slot.TIME], work[Slot.SCALE], work[Slot.STOP]
            values = constants | {TIME: time} | {part: table[at * ROW] for at, part in enumerate(problem.states)}
            self._series.emit(code, table, values, scale)
            triggered = self._watch(work, values, running)
            accurate, allowed = self._choose_step(code, work, values)
            reached = (time + allowed * scale).at_most(stop)
            theta = (reached - time) / scale
            finite, overdrawn = self._end_values(code, work, theta)
            # Coefficients can overflow merely because the scale is far too long: shorten it before giving up.
            retry = ~finite & (scale > (abs(time) + abs(stop)) * 1e-30)
            status = (reached >= stop).choose(Status.ARRIVED, (reached > time).choose(Status.RUNNING, Status.STALLED))
            status = overdrawn.choose(Status.OVERDRAWN, status)
            status = finite.choose(status, retry.choose(Status.RUNNING, Status.NOT_FINITE))
            work[Slot.STATUS] = running.choose(triggered.choose(Status.TRIGGERED, status), work[Slot.STATUS])
            work[Slot.REFUSED_STEP] = theta
            moves = running & finite & ~overdrawn & ~triggered
            self._write_outputs(code, work, times, outputs, count, moves, reached)
            self._commit(code, work, moves)
            work[Slot.TIME] = moves.choose(reached, time)
            # One step cut short by a switch says little about the next, so the scale follows it only slowly.
            next_scale = accurate.at_most(allowed.at_least(0.25)) * scale
            work[Slot.SCALE] = moves.choose(next_scale, (running & retry).choose(scale * 1e-5, scale))
        return code

    def _watch(self, work: Memory, values: dict[Node, Real], running: Flag) -> Flag:
        changed = running & ~running
        for slot, condition in enumerate(self.problem.watched, self.watched):
            changed |= values[condition].differs(work[slot])
            work[slot] = running.choose(values[condition], work[slot])
        return changed

    def _choose_step(self, code: Builder, work: Memory, values: dict[Node, Real]) -> tuple[Real, Real]:
        problem, table = self.problem, work.after(self.table)
        allowed = accurate = accurate_step(code, problem, table, work[Slot.TOLERANCE])
        for at in range(len(problem.exponents)):
            allowed = allowed.at_most(step_for_exponent(table.after((problem.width + len(problem.guards) + at) * ROW)))
        if problem.guards:
            # Just past the switch, the next step finds the new branch by evaluating the condition afresh.
            overshoot = (abs(values[TIME]) / work[Slot.SCALE]).at_least(1) * ROUNDING
            for at, guard in enumerate(problem.guards, problem.width):
                emit_values(code, [guard.side, rounding := guard.rounding], values)
                safe = step_to_switch(table.after(at * ROW), values[guard.side], values[rounding], allowed)
                allowed = allowed.at_most(safe + overshoot)
        return accurate, allowed

    def _end_values(self, code: Builder, work: Memory, theta: Real) -> tuple[Flag, Flag]:
        """Evaluate every state and count at the end of the step. Says whether all are finite, and any overdrawn."""
        states, table = len(self.problem.states), work.after(self.table)
        size, overdrawn = Variable(abs(theta)), Variable(theta < 0)
        for at in code.counting(0, states, UNROLLED_ROWS):
            work[self._ends + at] = end = polynomial(table.after(at * ROW), theta)
            size.value += abs(end)
            overdrawn.value |= end < work[self.floors + at]
        for at in code.counting(states, self.problem.width, UNROLLED_ROWS):
            work[self._ends + at] = gain = polynomial(table.after(at * ROW), theta, first=1) * theta
            size.value += abs(gain)
        return size.value < math.inf, overdrawn.value

    def _commit(self, code: Builder, work: Memory, moves: Flag) -> None:
        states, table = len(self.problem.states), work.after(self.table)
        for at in code.counting(0, states, UNROLLED_ROWS):
            table[at * ROW] = moves.choose(work[self._ends + at], table[at * ROW])
        for at in code.counting(states, self.problem.width, UNROLLED_ROWS):
            table[at * ROW] += moves.choose(work[self._ends + at], 0)

    def _write_outputs(
        self, code: Builder, work: Memory, times: Memory, outputs: Memory, count: Int, moves: Flag, reached: Real
    ) -> None:
        states, width, table = len(self.problem.states), self.problem.width, work.after(self.table)
        time, per_time = work[Slot.TIME], 1 / work[Slot.SCALE]
        with code.loop() as go_on_while:
            position = work[Slot.NEXT_OUTPUT]
            wanted = code.by_lane(lambda lane: times.get(position.index_in_lane(lane)))
            due = moves & (wanted <= reached) & (position < work[Slot.OUTPUT_LIMIT])
            go_on_while(due)
            theta = (wanted - time) * per_time

            def record(column: Int | int, value: Real) -> None:
                for at in code.counting(0, self.lanes, unroll_to=1):
                    lane = code.whole(at)
                    with code.when(due.in_lane(lane)):
                        outputs.put((lane * width + column) * count + position.index_in_lane(lane), value.in_lane(lane))

            for at in code.counting(0, states, UNROLLED_ROWS):
                record(at, polynomial(table.after(at * ROW), theta))
            for at in code.counting(states, width, UNROLLED_ROWS):
                # Each count restarts from zero. Differences of a running total would lose a trough's few cases.
                gain, carried = polynomial(table.after(at * ROW), theta, first=1) * theta, table[at * ROW]
                record(at, carried + gain)
                table[at * ROW] = due.choose(-gain, carried)
            work[Slot.NEXT_OUTPUT] = due.choose(position + 1, position)


stepper = lru_cache(maxsize=64)(Stepper)
