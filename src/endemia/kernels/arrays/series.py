"""The Taylor series of a problem with many like parts, in code whose length does not depend on how many."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from endemia.ir.graph import TIME, Node
from endemia.kernels.arrays.bundles import Bundles, Pace, Pool, Spot
from endemia.kernels.arrays.moving import Mover
from endemia.kernels.arrays.operations import Elementwise, Product
from endemia.kernels.arrays.sums import with_products
from endemia.kernels.builder import Builder, Index, Memory, Real
from endemia.kernels.jit import MachineCode, vector_width
from endemia.kernels.problem import Problem
from endemia.kernels.series import ORDER, ROW

_ALIGNMENT = 64  # bytes


class ArraySeries:
    """Fills the same table as `Series`, for one run. It works in spare rows, where each order of a bundle is a row."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._pool = problem, Pool(vector_width(), ROW)
        tabled = problem.followed + problem.exponents
        self.first_delayed = problem.width + len(tabled)
        self._first_spare = self.first_delayed + len(problem.delays)
        self._lags = [delay.lag for delay in problem.delays]
        self._asked = [*problem.watched, *(part for guard in problem.guards for part in (guard.side, guard.rounding))]
        wanted = [*problem.slopes, *tabled, *self._asked, *self._lags]
        rewritten = with_products(wanted)
        inputs = [*problem.states, *(delay.value for delay in problem.delays)]
        self._bundles = bundles = Bundles(rewritten, inputs, problem.parameters, self._pool)
        self._spots = {old: bundles.spots[new] for old, new in zip(wanted, rewritten, strict=True)}
        self._zero = Spot(self._pool.block(1, Pace.FIXED), 0)
        self._counts = Spot(self._pool.block(len(problem.counted), Pace.MOVING, True), 0)
        self._others = Spot(self._pool.block(len(tabled), Pace.MOVING, True), 0)
        self._delayed = Spot(bundles.series.block, len(problem.states))
        self._tabled = [self._spots[part] for part in tabled]
        self._operations = [
            Product(bundle, bundles, self._pool, self._zero)
            if bundle.members[0].op == "dot"
            else Elementwise(bundle, bundles, self._pool)
            for bundle in bundles.computed
        ]
        self._tables: list[NDArray[np.generic]] = []
        self.rows = self._first_spare + (self._pool.size + 2 * _ALIGNMENT) // ROW

    def prepare(self, code: Builder, parameters: Memory, table: Memory) -> dict[Node, Real]:
        """Works out all that is fixed for a run, and returns what the stepper needs of it."""
        address = code.emit(f"ptrtoint {table.after(self._first_spare * ROW)} to i64")
        aligned = code.emit(f"and i64 {code.emit(f'add i64 {address}, {_ALIGNMENT - 1}')}, {-_ALIGNMENT}")
        self._memory = Memory(code, "ptr", code.emit(f"inttoptr i64 {aligned} to ptr"))
        code.invoke(self._preparation, self._memory, parameters)
        return {lag: self._value(lag) for lag in self._lags}

    def emit(self, code: Builder, table: Memory, values: dict[Node, Real], scale: Real) -> None:
        time = self._bundles.time.block
        self._memory[time.plane(0)], self._memory[time.plane(1)] = values[TIME], scale
        code.invoke(self._expansion, self._memory, table)
        values |= {part: self._value(part) for part in self._asked}

    def _value(self, part: Node) -> Real:
        block, at = self._spots[part]
        return self._memory[block.start + at]

    def _compiled(self, write: Callable[[Mover, Memory], None]) -> MachineCode:
        code = Builder(self._pool.width)
        memory, other = code.memory_argument(), code.memory_argument()
        write(Mover(code, self._pool, memory, self._zero, self._tables), other)
        compiled = MachineCode(code)
        compiled.call.tables = self._tables  # type: ignore[attr-defined]
        return compiled

    @cached_property
    def _preparation(self) -> MachineCode:
        def write(mover: Mover, parameters: Memory) -> None:
            constants = mover.pointer(np.array([part.value for part in self._bundles.constants.members]))
            for bundle, source in ((self._bundles.parameters, parameters), (self._bundles.constants, constants)):
                target = mover.plane(Spot(bundle.block, 0), 0)
                for at in mover.code.counting(0, len(bundle.members)):
                    target.put(at, source.get(at))
            for operation in self._operations:
                operation.prepare(mover)

        return self._compiled(write)

    @cached_property
    def _expansion(self) -> MachineCode:
        def write(mover: Mover, table: Memory) -> None:
            problem, code, states = self._problem, mover.code, Spot(self._bundles.series.block, 0)
            size = len(problem.states)
            _exchange(mover, table, 0, size, states, range(1), into_table=False)
            for k in _orders(code):
                self._order(mover, table, k)
            _exchange(mover, table, 0, size, states, range(1, ROW))
            _exchange(mover, table, size, len(problem.counted), self._counts, range(1, ROW))
            _exchange(mover, table, problem.width, len(self._tabled), self._others, range(ORDER))

        return self._compiled(write)

    def _order(self, mover: Mover, table: Memory, k: Index) -> None:
        problem, code, bundles = self._problem, mover.code, self._bundles
        delayed = mover.plane(self._delayed, k)
        for at in code.counting(0, len(problem.delays)):
            delayed.put(at, table.get((at + self.first_delayed) * ROW + k))
        for operation in self._operations:
            if operation.pace >= (Pace.STEPWISE if isinstance(k, int) else Pace.MOVING):
                operation.emit(mover, k)
        scale = mover.spread(mover.plane(Spot(bundles.time.block, 0), 1).get(0))
        factor = scale / code.real(k + 1)
        for slopes, target in ((problem.derivatives, Spot(bundles.series.block, 0)), (problem.counted, self._counts)):
            mover.copy([self._spots[slope] for slope in slopes], k, mover.plane(target, k + 1), factor)
        mover.copy(self._tabled, k, mover.plane(self._others, k))


def _orders(code: Builder) -> Iterator[Index]:
    yield 0
    yield from code.counting(1, ORDER)


def _exchange(
    mover: Mover, table: Memory, first_row: int, count: int, spot: Spot, orders: range, into_table: bool = True
) -> None:
    """Between the pool, where members are neighbours, and the table, where orders are."""
    for at in mover.code.counting(0, count):
        row, column = mover.shifted(table, (at + first_row) * ROW), mover.shifted(mover.plane(spot, 0), at)
        for k in orders:
            if into_table:
                row.put(k, column.get(k * spot.block.stride))
            else:
                column.put(k * spot.block.stride, row.get(k))
