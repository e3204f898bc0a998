"""The Taylor integrator as one compiled loop.

Each lane has its own parameters, time and step, so no lane's result depends on its neighbours.
"""

import math
from typing import TYPE_CHECKING

from endemia.ir.graph import TIME, Node
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.builder import Builder, Flag, Int, Memory, Real, Variable
from endemia.kernels.history import History
from endemia.kernels.jit import MachineCode
from endemia.kernels.layout import Kernel, Slot, Status
from endemia.kernels.problem import Problem
from endemia.kernels.series import ORDER, ROW, Series, polynomial
from endemia.kernels.step_size import ROUNDING, UNROLLED_ROWS, accurate_step, step_for_exponent, step_to_switch

if TYPE_CHECKING:
    from endemia.kernels.arrays.series import ArraySeries

_LONGEST_SCALE = 1e60  # where nothing flows, the scale grows at every step, and would overflow


class Stepper(Kernel):
    def __init__(self, problem: Problem, lanes: int) -> None:
        assert lanes == 1 or not (problem.delays or problem.is_wide)
        self._series: Series | ArraySeries
        if problem.is_wide:
            from endemia.kernels.arrays import series

            self._series = series.ArraySeries(problem)
        else:
            self._series = Series(problem)
        super().__init__(problem, lanes, self._series.rows)
        self.code = MachineCode(self._emit(Builder(lanes)))

    def _emit(self, code: Builder) -> Builder:
        work, times, outputs, pieces = (code.memory_argument() for _ in range(4))
        count, steps = code.int_argument(), code.int_argument()
        problem, table = self.problem, work.after(self.table)
        constants = self._series.prepare(code, work.after(self.parameters), table)
        taken = Variable(code.whole(0))
        with code.loop() as go_on_while:
            running = work[Slot.STATUS].equals(Status.RUNNING)
            go_on_while(running.any() & (taken.value < steps))
            taken.value += 1
            work[Slot.STEPS] += running.choose(1, 0)
            time, scale, stop = work[Slot.TIME], work[Slot.SCALE], work[Slot.STOP]
            values = constants | {TIME: time} | {part: table[at * ROW] for at, part in enumerate(problem.states)}
            history = History(pieces, work[Slot.PIECES], len(problem.delays))
            limit = self._recall(work, history, values)
            self._series.emit(code, table, values, scale)
            triggered = self._watch(work, values, running)
            accurate, allowed = self._choose_step(code, work, values)
            reached = (time + allowed * scale).at_most(limit)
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
            self._remember(work, history, moves, reached)
            self._commit(code, work, moves)
            work[Slot.TIME] = moves.choose(reached, time)
            # One step cut short by a switch says little about the next, so the scale follows it only slowly.
            next_scale = (accurate.at_most(allowed.at_least(0.25)) * scale).at_most(_LONGEST_SCALE)
            work[Slot.SCALE] = moves.choose(next_scale, (running & retry).choose(scale * 1e-5, scale))
        return code

    def _recall(self, work: Memory, history: History, values: dict[Node, Real]) -> Real:
        """Fill the rows of the delayed values. Returns the time up to which they hold."""
        time, limit = values[TIME], work[Slot.STOP]
        for at, delay in enumerate(self.problem.delays):
            lag, row = values[delay.lag], work.after(self.table + (self._series.first_delayed + at) * ROW)
            work[self.cursors + at] = position = history.position_of(work[self.cursors + at], time, lag)
            position = history.furthest_alike(position, at, time - lag, work[Slot.TOLERANCE])
            limit = limit.at_most(history.expand(position, at, time - lag, work[Slot.SCALE], row) + lag)
            values[delay.value] = row[0]
        return limit

    def _remember(self, work: Memory, history: History, moves: Flag, reached: Real) -> None:
        problem = self.problem
        end = problem.width + len(problem.followed)
        if rows := [work.after(self.table + at * ROW) for at in range(end - len(problem.delays), end)]:
            history.append(work[Slot.TIME], reached, work[Slot.SCALE], rows)
            work[Slot.PIECES] += (moves & (reached > work[Slot.TIME])).choose(1, 0)

    def _choose_step(self, code: Builder, work: Memory, values: dict[Node, Real]) -> tuple[Real, Real]:
        problem, table = self.problem, work.after(self.table)
        allowed = accurate = accurate_step(code, problem, table, work[Slot.TOLERANCE])
        for at in range(len(problem.exponents)):
            allowed = allowed.at_most(
                step_for_exponent(table.after((problem.width + len(problem.followed) + at) * ROW))
            )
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
            work[self.ends + at] = end = polynomial(table.after(at * ROW), theta)
            size.value += abs(end)
            overdrawn.value |= end < work[self.floors + at]
        for at in code.counting(states, self.problem.width, UNROLLED_ROWS):
            work[self.ends + at] = gain = polynomial(table.after(at * ROW), theta, first=1) * theta
            size.value += abs(gain)
        return size.value < math.inf, overdrawn.value

    def _commit(self, code: Builder, work: Memory, moves: Flag) -> None:
        states, table = len(self.problem.states), work.after(self.table)
        for at in code.counting(0, states, UNROLLED_ROWS):
            table[at * ROW] = moves.choose(work[self.ends + at], table[at * ROW])
        for at in code.counting(states, self.problem.width, UNROLLED_ROWS):
            table[at * ROW] += moves.choose(work[self.ends + at], 0)

    def _write_outputs(
        self, code: Builder, work: Memory, times: Memory, outputs: Memory, count: Int, moves: Flag, reached: Real
    ) -> None:
        states, width, table = len(self.problem.states), self.problem.width, work.after(self.table)
        time, per_time = work[Slot.TIME], 1 / work[Slot.SCALE]
        with code.loop() as go_on_while:
            position = work[Slot.NEXT_OUTPUT]
            wanted = times.pick(position)
            due = moves & (wanted <= reached) & (position < work[Slot.OUTPUT_LIMIT])
            go_on_while(due)
            theta = (wanted - time) * per_time

            def record(column: Int | int, value: Real) -> None:
                for at in code.counting(0, self.lanes, unroll_to=1):
                    lane = code.whole(at)
                    with code.when(due.in_lane(lane)):
                        row = lane * self.problem.columns + column
                        outputs.put(row * count + position.index_in_lane(lane), value.in_lane(lane))

            for at in code.counting(0, states, UNROLLED_ROWS):
                record(at, polynomial(table.after(at * ROW), theta))
            for at in code.counting(states, width, UNROLLED_ROWS):
                # Each count restarts from zero. Differences of a running total would lose a trough's few cases.
                gain, carried = polynomial(table.after(at * ROW), theta, first=1) * theta, table[at * ROW]
                record(at, carried + gain)
                table[at * ROW] = due.choose(-gain, carried)
            for at in range(width, width + len(self.problem.shown)):
                record(at, polynomial(table.after((at + len(self.problem.guards)) * ROW), theta, last=ORDER - 1))
            work[Slot.NEXT_OUTPUT] = due.choose(position + 1, position)
