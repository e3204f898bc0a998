"""A discrete-time model as one compiled loop, in steps of one unit of time."""

import math

from endemia.ir.graph import TIME, Node
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, Flag, Int, MachineCode, Memory, Real, Variable
from endemia.kernels.problem import ROW, Kernel, Problem, Slot, Status

# Stands in for nobody where a formula is 0/0: too few to matter, and too many for a product of two to underflow.
_TRACE = 1e-150
_STILL_NOBODY = 1e-100


class MapStepper(Kernel):
    def __init__(self, problem: Problem, lanes: int) -> None:
        assert lanes == 1
        super().__init__(problem, lanes, problem.width)
        self.code = MachineCode(self._emit(Builder()))

    def _emit(self, code: Builder) -> Builder:
        work, times, outputs, _ = (code.memory_argument() for _ in range(4))
        count, steps = code.int_argument(), code.int_argument()
        problem, table, states = self.problem, work.after(self.table), len(self.problem.states)
        constants = {part: work[self.parameters + at] for at, part in enumerate(problem.parameters)}
        emit_values(code, [part for part in problem.nodes if not part.varies], constants)
        taken = Variable(code.whole(0))
        with code.loop() as go_on_while:
            running = work[Slot.STATUS].equals(Status.RUNNING)
            go_on_while(running & (taken.value < steps))
            taken.value += 1
            work[Slot.STEPS] += 1
            time = work[Slot.TIME]
            values = constants | {TIME: time} | {part: table[at * ROW] for at, part in enumerate(problem.states)}
            finite = self._following(code, work, values)
            emit_values(code, problem.watched + problem.shown, values)
            triggered = self._watch(work, values, running)
            self._write_outputs(code, work, times, outputs, count, [values[part] for part in problem.shown])
            overdrawn = ~running
            for at in range(states):
                overdrawn |= work[self.ends + at] < work[self.floors + at]
            status = finite.choose(overdrawn.choose(Status.OVERDRAWN, Status.RUNNING), Status.NOT_FINITE)
            status = (time + 0.5 > work[Slot.STOP]).choose(Status.ARRIVED, status)
            work[Slot.STATUS] = status = triggered.choose(Status.TRIGGERED, status)
            go_on_while(status.equals(Status.RUNNING))
            for at in range(problem.width):
                table[at * ROW] = work[self.ends + at] + (table[at * ROW] if at >= states else 0)
            work[Slot.TIME] = time + 1
        return code

    def _following(self, code: Builder, work: Memory, values: dict[Node, Real]) -> Flag:
        """Work out the next values, as a limit if they are 0/0. Says whether they are finite."""
        problem = self.problem

        def attempt(inputs: dict[Node, Real], is_limit: bool) -> Flag:
            emit_values(code, problem.integrands, inputs)
            for at, part in enumerate(problem.integrands, self.ends):
                size = abs(inputs[part])
                # What is infinite in the limit is merely enormous beside a trace.
                limit = (size < _STILL_NOBODY).choose(0, (size > 1 / _STILL_NOBODY).choose(math.nan, inputs[part]))
                work[at] = limit if is_limit else inputs[part]
            return sum((abs(work[self.ends + at]) for at in range(problem.width)), code.zero) < math.inf

        finite = Variable(attempt(dict(values), is_limit=False))
        with code.when(~finite.value):
            traces = {part: (abs(values[part]) < _TRACE).choose(_TRACE, values[part]) for part in problem.states}
            finite.value = attempt(values | traces, is_limit=True)
        return finite.value

    def _write_outputs(
        self, code: Builder, work: Memory, times: Memory, outputs: Memory, count: Int, shown: list[Real]
    ) -> None:
        problem, table = self.problem, work.after(self.table)
        with code.loop() as go_on_while:
            position = work[Slot.NEXT_OUTPUT]
            go_on_while((times.pick(position) < work[Slot.TIME] + 0.5) & (position < work[Slot.OUTPUT_LIMIT]))
            for row, value in enumerate([*(table[at * ROW] for at in range(problem.width)), *shown]):
                outputs.put(row * count + position.index, value)
            for at in range(len(problem.states), problem.width):
                table[at * ROW] = 0
            work[Slot.NEXT_OUTPUT] = position + 1
