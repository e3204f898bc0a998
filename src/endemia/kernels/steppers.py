"""The steppers, each one compiled loop: the Taylor integrator with the history that delays read, and a map's iteration.

Each lane has its own parameters, time and step, so no lane's result depends on its neighbours. The Taylor integrator's
steps are in units of the series' scale, and a map's are one unit of time.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from endemia.ir.graph import TIME, Node
from endemia.kernels.arithmetic import emit_values, polynomial
from endemia.kernels.array_series import ArraySeries
from endemia.kernels.jit import Builder, Flag, Int, MachineCode, Memory, Real, Variable
from endemia.kernels.problem import ORDER, ROW, Problem, Slot, Status
from endemia.kernels.taylor_series import ScalarSeries
from endemia.results import Array

_LONGEST_SCALE = 1e60  # where nothing flows, the scale grows at every step, and would overflow
# Below this, a value is taken as zero and its error is no longer controlled.
SMALLEST = 1e-290
_FEW_ULPS = 2.0**-50
_UNROLLED_ROWS = 8
_MAX_GROWTH = 16.0
_PIECE_START, _PIECE_END, PIECE_PER_TIME, PIECE_HEAD = range(4)
_MAX_HOPS = 8
# Stands in for nobody where a formula is 0/0: too few to matter, and too many for a product of two to underflow.
_TRACE = 1e-150
_STILL_NOBODY = 1e-100


class Kernel(ABC):
    """`code.call(work, times, outputs, history, count, steps)` takes up to `steps` steps in every running lane.

    `times` has `count` entries and then one spare; `outputs` is lanes by columns by times.
    """

    def __init__(self, problem: Problem, lanes: int, rows: int) -> None:
        self.problem, self.lanes = problem, lanes
        self.parameters = Slot.COUNT
        self.floors = self.parameters + len(problem.parameters)
        self.cursors = self.floors + len(problem.states)
        self.watched = self.cursors + len(problem.delays)
        self.ends = self.watched + len(problem.watched)
        self.table = self.ends + problem.width
        self.slots = self.table + rows * ROW
        code = Builder(lanes)
        work, self._times, self._outputs, self._pieces = (code.memory_argument() for _ in range(4))
        self._count = code.int_argument()
        self._emit(code, work, code.int_argument())
        self.code = MachineCode(code)

    @abstractmethod
    def _emit(self, code: Builder, work: Memory, steps: Int) -> None: ...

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


class _History:
    """Dense output for delays: each step's polynomials are kept as a piece. For one lane only.

    A piece is its start, its end, one over its scale, and then a row of coefficients for each delay.
    """

    def __init__(self, pieces: Memory, count: Real, delays: int) -> None:
        self._pieces, self._count, self._stride = pieces, count, PIECE_HEAD + delays * ORDER

    def _piece(self, position: Real) -> Memory:
        return self._pieces.after(position.index * self._stride)

    def _value(self, position: Real, delay: int, time: Real) -> Real:
        piece = self._piece(position)
        theta = (time - piece[_PIECE_START]) * piece[PIECE_PER_TIME]
        return polynomial(piece.after(PIECE_HEAD + delay * ORDER), theta, last=ORDER - 1)

    def position_of(self, cursor: Real, time: Real, lag: Real) -> Real:
        """The piece that holds `time - lag`, searching onward from the cursor."""
        position = Variable(cursor)
        with time.code.loop() as go_on_while:
            is_spent = self._piece(position.value)[_PIECE_END] + lag <= time + (abs(time) + lag) * _FEW_ULPS
            go_on_while(is_spent & (position.value + 1 < self._count))
            position.value += 1
        return position.value

    def furthest_alike(self, first: Real, delay: int, then: Real, tolerance: Real) -> Real:
        """The last piece whose polynomial, followed backwards, still holds at `then`.

        If every step ended where its delayed piece does, each short step would come back for ever, a lag later.
        """
        position, exact = Variable(first), self._value(first, delay, then)
        with then.code.loop() as go_on_while:
            following = position.value + 1
            go_on_while((following < self._count) & (following <= first + _MAX_HOPS))
            go_on_while(abs(self._value(following, delay, then) - exact) <= abs(exact) * tolerance + SMALLEST)
            middle = (then + self._piece(following)[_PIECE_START]) * 0.5
            between = self._value(position.value, delay, middle)
            go_on_while(abs(self._value(following, delay, middle) - between) <= abs(between) * tolerance + SMALLEST)
            position.value = following
        return position.value

    def expand(self, position: Real, delay: int, then: Real, scale: Real, row: Memory) -> Real:
        """Fill the row with the piece's series about `then`. Returns the time at which the piece ends."""
        piece = self._piece(position)
        shift, stretch = (then - piece[_PIECE_START]) * piece[PIECE_PER_TIME], scale * piece[PIECE_PER_TIME]
        terms = [piece[PIECE_HEAD + delay * ORDER + k] for k in range(ORDER)]
        power = then.code.real(1)
        for done in range(ORDER):
            for k in reversed(range(done, ORDER - 1)):
                terms[k] += shift * terms[k + 1]
            row[done], power = terms[done] * power, power * stretch
        return piece[_PIECE_END]

    def append(self, start: Real, end: Real, scale: Real, rows: list[Memory]) -> None:
        piece = self._piece(self._count)
        piece[_PIECE_START], piece[_PIECE_END], piece[PIECE_PER_TIME] = start, end, 1 / scale
        for delay, row in enumerate(rows):
            for k in range(ORDER):
                piece[PIECE_HEAD + delay * ORDER + k] = row[k]


class TaylorStepper(Kernel):
    def __init__(self, problem: Problem, lanes: int) -> None:
        assert lanes == 1 or not (problem.delays or problem.is_wide)
        self._series = ArraySeries(problem) if problem.is_wide else ScalarSeries(problem)
        super().__init__(problem, lanes, self._series.rows)

    def _emit(self, code: Builder, work: Memory, steps: Int) -> None:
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
            history = _History(self._pieces, work[Slot.PIECES], len(problem.delays))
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
            self._write_outputs(code, work, moves, reached)
            self._remember(work, history, moves, reached)
            self._commit(code, work, moves)
            work[Slot.TIME] = moves.choose(reached, time)
            # One step cut short by a switch says little about the next, so the scale follows it only slowly.
            next_scale = (accurate.at_most(allowed.at_least(0.25)) * scale).at_most(_LONGEST_SCALE)
            work[Slot.SCALE] = moves.choose(next_scale, (running & retry).choose(scale * 1e-5, scale))

    def _recall(self, work: Memory, history: _History, values: dict[Node, Real]) -> Real:
        """Fill the rows of the delayed values. Returns the time up to which they hold."""
        time, limit = values[TIME], work[Slot.STOP]
        for at, delay in enumerate(self.problem.delays):
            lag, row = values[delay.lag], work.after(self.table + (self._series.first_delayed + at) * ROW)
            work[self.cursors + at] = position = history.position_of(work[self.cursors + at], time, lag)
            position = history.furthest_alike(position, at, time - lag, work[Slot.TOLERANCE])
            limit = limit.at_most(history.expand(position, at, time - lag, work[Slot.SCALE], row) + lag)
            values[delay.value] = row[0]
        return limit

    def _remember(self, work: Memory, history: _History, moves: Flag, reached: Real) -> None:
        problem = self.problem
        end = problem.width + len(problem.followed)
        if rows := [work.after(self.table + at * ROW) for at in range(end - len(problem.delays), end)]:
            history.append(work[Slot.TIME], reached, work[Slot.SCALE], rows)
            work[Slot.PIECES] += (moves & (reached > work[Slot.TIME])).choose(1, 0)

    def _choose_step(self, code: Builder, work: Memory, values: dict[Node, Real]) -> tuple[Real, Real]:
        problem, table = self.problem, work.after(self.table)
        allowed = accurate = _accurate_step(code, problem, table, work[Slot.TOLERANCE])
        for at in range(problem.width + len(problem.followed), self._series.first_delayed):
            row = table.after(at * ROW)
            room = abs(row[0]) * 0.5 + 4  # in a step, an exponent gets at most about half way to zero
            allowed = allowed.at_most((room / abs(row[1])).at_most((room / abs(row[2])).apply("sqrt")))
        if problem.guards:
            # Just past the switch, the next step finds the new branch by evaluating the condition afresh.
            overshoot = (abs(values[TIME]) / work[Slot.SCALE]).at_least(1) * _FEW_ULPS
            for at, guard in enumerate(problem.guards, problem.width):
                emit_values(code, [guard.side, rounding := guard.rounding], values)
                safe = _step_to_switch(table.after(at * ROW), values[guard.side], values[rounding], allowed)
                allowed = allowed.at_most(safe + overshoot)
        return accurate, allowed

    def _end_values(self, code: Builder, work: Memory, theta: Real) -> tuple[Flag, Flag]:
        """Evaluate every state and count at the end of the step. Says whether all are finite, and any overdrawn."""
        states, table = len(self.problem.states), work.after(self.table)
        size, overdrawn = Variable(abs(theta)), Variable(theta < 0)
        for at in code.counting(0, states, _UNROLLED_ROWS):
            work[self.ends + at] = end = polynomial(table.after(at * ROW), theta)
            size.value += abs(end)
            overdrawn.value |= end < work[self.floors + at]
        for at in code.counting(states, self.problem.width, _UNROLLED_ROWS):
            work[self.ends + at] = gain = polynomial(table.after(at * ROW), theta, first=1) * theta
            size.value += abs(gain)
        return size.value < math.inf, overdrawn.value

    def _commit(self, code: Builder, work: Memory, moves: Flag) -> None:
        states, table = len(self.problem.states), work.after(self.table)
        for at in code.counting(0, states, _UNROLLED_ROWS):
            table[at * ROW] = moves.choose(work[self.ends + at], table[at * ROW])
        for at in code.counting(states, self.problem.width, _UNROLLED_ROWS):
            table[at * ROW] += moves.choose(work[self.ends + at], 0)

    def _write_outputs(self, code: Builder, work: Memory, moves: Flag, reached: Real) -> None:
        states, width, table = len(self.problem.states), self.problem.width, work.after(self.table)
        time, per_time = work[Slot.TIME], 1 / work[Slot.SCALE]
        with code.loop() as go_on_while:
            position = work[Slot.NEXT_OUTPUT]
            wanted = self._times.pick(position)
            due = moves & (wanted <= reached) & (position < work[Slot.OUTPUT_LIMIT])
            go_on_while(due)
            theta = (wanted - time) * per_time

            def record(column: Int | int, value: Real) -> None:
                for at in code.counting(0, self.lanes, unroll_to=1):
                    lane = code.whole(at)
                    with code.when(due.in_lane(lane)):
                        row = lane * self.problem.columns + column
                        self._outputs.put(row * self._count + position.index_in_lane(lane), value.in_lane(lane))

            for at in code.counting(0, states, _UNROLLED_ROWS):
                record(at, polynomial(table.after(at * ROW), theta))
            for at in code.counting(states, width, _UNROLLED_ROWS):
                # Each count restarts from zero. Differences of a running total would lose a trough's few cases.
                gain, carried = polynomial(table.after(at * ROW), theta, first=1) * theta, table[at * ROW]
                record(at, carried + gain)
                table[at * ROW] = due.choose(-gain, carried)
            for at in range(width, width + len(self.problem.shown)):
                record(at, polynomial(table.after((at + len(self.problem.guards)) * ROW), theta, last=ORDER - 1))
            work[Slot.NEXT_OUTPUT] = due.choose(position + 1, position)


def _accurate_step(code: Builder, problem: Problem, table: Memory, tolerance: Real) -> Real:
    """The step at which the last two terms of every series are within the tolerance of that series' own size.

    Under one shared scale, a million susceptibles would hide any error in a trough of infectives.
    """
    states, width = len(problem.states), problem.width
    # Rows, and their first and last coefficient. A count is judged by its rate, not by what has accumulated.
    blocks = [(0, states, 0, ORDER), (states, width, 1, ORDER), (width, width + len(problem.followed), 0, ORDER - 1)]
    blocks = [block for block in blocks if block[0] < block[1]]
    log_tolerance = tolerance.rough_log2()
    log_step = code.real(_MAX_GROWTH).rough_log2()
    for top, bottom, first, last in blocks:
        worst = {k: Variable(code.zero) for k in (last - 1, last)}
        for at in code.counting(top, bottom, _UNROLLED_ROWS):
            row = table.after(at * ROW)
            weight = 1 / (abs(row[first]) + SMALLEST)
            for k, ratio in worst.items():
                ratio.value = ratio.value.at_least(abs(row[k]) * weight)
        for k, ratio in worst.items():
            log_step = log_step.at_most((log_tolerance - ratio.value.rough_log2()) * (1 / (k - first)))
    chosen = Variable(log_step)
    cramped = log_step < -2
    with code.when(cramped):
        chosen.value = cramped.choose(_step_from_zero(code, blocks, table, log_tolerance), log_step)
    return chosen.value.at_least(-1000).rough_exp2()


def _step_from_zero(code: Builder, blocks: list[tuple[int, int, int, int]], table: Memory, log_tolerance: Real) -> Real:
    """The same, with each series sized by the largest of its early terms: an empty compartment has no size yet."""
    log_step = Variable(code.zero)
    for top, bottom, first, last in blocks:
        for at in code.counting(top, bottom):
            row = table.after(at * ROW)
            for late in code.counting(last - 1, last + 1):
                allowed, filled = Variable(code.real(-1000.0)), Variable(code.zero)
                room = log_tolerance - abs(row[late]).rough_log2()
                for early in code.counting(first, ORDER // 2 + 1):
                    size = abs(row[early])
                    reach = (room + (size + SMALLEST).rough_log2()) / code.real(late - early)
                    allowed.value = allowed.value.at_least(reach)
                    filled.value += size
                log_step.value = log_step.value.at_most((filled.value > 0).choose(allowed.value, 0))
    return log_step.value


def _step_to_switch(row: Memory, side: Real, rounding: Real, step: Real) -> Real:
    """A step that cannot pass a root of the guard by more than rounding error.

    It is the root of a parabola that lies between the guard and zero. Sampling for a change of sign would be cheaper,
    but can jump a short window; these steps converge quadratically on the first root and miss none.
    """
    code, sign = step.code, side * 2 - 1
    curve = Variable(code.zero)
    for back in code.counting(1, ORDER - 1):
        curve.value = curve.value * step + (-(sign * row[ORDER - back])).at_least(0)
    height, slope, bend = abs(row[0]) + rounding * _FEW_ULPS, sign * row[1], curve.value
    root = (slope * slope + 4 * bend * height).apply("sqrt")
    # Each form avoids the other's cancellation. With no slope and no bend it is 0/0, which sets no limit.
    return (slope < 0).choose(2 * height / (root - slope), (slope + root) / (2 * bend))


class MapStepper(Kernel):
    def __init__(self, problem: Problem, lanes: int) -> None:
        assert lanes == 1
        super().__init__(problem, lanes, problem.width)

    def _emit(self, code: Builder, work: Memory, steps: Int) -> None:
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
            self._write_outputs(code, work, [values[part] for part in problem.shown])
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

    def _write_outputs(self, code: Builder, work: Memory, shown: list[Real]) -> None:
        problem, table = self.problem, work.after(self.table)
        with code.loop() as go_on_while:
            position = work[Slot.NEXT_OUTPUT]
            go_on_while((self._times.pick(position) < work[Slot.TIME] + 0.5) & (position < work[Slot.OUTPUT_LIMIT]))
            for row, value in enumerate([*(table[at * ROW] for at in range(problem.width)), *shown]):
                self._outputs.put(row * self._count + position.index, value)
            for at in range(len(problem.states), problem.width):
                table[at * ROW] = 0
            work[Slot.NEXT_OUTPUT] = position + 1
