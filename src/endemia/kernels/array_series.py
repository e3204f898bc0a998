"""The Taylor series of a problem with many like parts, in code whose length does not depend on how many."""

from collections.abc import Callable
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from endemia.ir.graph import TIME, Node, node
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.bundles import Bundle, Bundles, Location, Pool, PoolAccess, Variability, runs_of, with_products
from endemia.kernels.jit import Builder, Index, MachineCode, Memory, Real, Variable, vector_width
from endemia.kernels.problem import ORDER, ROW, Problem
from endemia.kernels.taylor_series import COMPANIONS, Coefficients, Recurrence

_ALIGNMENT = 64  # bytes
_PANELS = (8, 4, 2, 1)  # how many vectors of rows are summed side by side
_SIDE_BY_SIDE = 4


class ArraySeries:
    """Fills the same table as `ScalarSeries`, for one run. It works in spare rows, one for each order of a bundle."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._pool = problem, Pool(vector_width(), ROW)
        tabled = problem.followed + problem.exponents
        self.first_delayed = problem.width + len(tabled)
        self._first_spare = self.first_delayed + len(problem.delays)
        self._lags = [delay.lag for delay in problem.delays]
        self._asked = [*problem.watched, *(part for guard in problem.guards for part in (guard.side, guard.rounding))]
        wanted = [*problem.integrands, *tabled, *self._asked, *self._lags]
        rewritten = with_products(wanted)
        inputs = [*problem.states, *(delay.value for delay in problem.delays)]
        self._bundles = bundles = Bundles(rewritten, inputs, problem.parameters, self._pool)
        self._locations = {old: bundles.locations[new] for old, new in zip(wanted, rewritten, strict=True)}
        self._zero = Location(self._pool.block(1, Variability.FIXED), 0)
        self._counts = Location(self._pool.block(len(problem.counted), Variability.MOVING, True), 0)
        self._others = Location(self._pool.block(len(tabled), Variability.MOVING, True), 0)
        self._delayed = Location(bundles.series.block, len(problem.states))
        self._tabled = [self._locations[part] for part in tabled]
        self._operations = [
            _MatrixProduct(bundle, bundles, self._pool, self._zero)
            if bundle.members[0].op == "dot"
            else _Elementwise(bundle, bundles, self._pool)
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
        block, at = self._locations[part]
        return self._memory[block.start + at]

    def _compiled(self, write: Callable[[PoolAccess, Memory], None]) -> MachineCode:
        code = Builder(self._pool.width)
        memory, other = code.memory_argument(), code.memory_argument()
        write(PoolAccess(code, self._pool, memory, self._zero, self._tables), other)
        compiled = MachineCode(code)
        compiled.call.tables = self._tables  # type: ignore[attr-defined]
        return compiled

    @cached_property
    def _preparation(self) -> MachineCode:
        def write(access: PoolAccess, parameters: Memory) -> None:
            constants = access.pointer(np.array([part.value for part in self._bundles.constants.members]))
            for bundle, source in ((self._bundles.parameters, parameters), (self._bundles.constants, constants)):
                target = access.plane(Location(bundle.block, 0), 0)
                for at in access.code.counting(0, len(bundle.members)):
                    target.put(at, source.get(at))
            for operation in self._operations:
                operation.prepare(access)

        return self._compiled(write)

    @cached_property
    def _expansion(self) -> MachineCode:
        def write(access: PoolAccess, table: Memory) -> None:
            problem, code, states = self._problem, access.code, Location(self._bundles.series.block, 0)
            size = len(problem.states)
            _exchange(access, table, 0, size, states, range(1), into_table=False)
            for k in chain([0], code.counting(1, ORDER)):
                self._order(access, table, k)
            _exchange(access, table, 0, size, states, range(1, ROW))
            _exchange(access, table, size, len(problem.counted), self._counts, range(1, ROW))
            _exchange(access, table, problem.width, len(self._tabled), self._others, range(ORDER))

        return self._compiled(write)

    def _order(self, access: PoolAccess, table: Memory, k: Index) -> None:
        problem, code, bundles = self._problem, access.code, self._bundles
        delayed = access.plane(self._delayed, k)
        for at in code.counting(0, len(problem.delays)):
            delayed.put(at, table.get((at + self.first_delayed) * ROW + k))
        for operation in self._operations:
            if operation.variability >= (Variability.STEPWISE if isinstance(k, int) else Variability.MOVING):
                operation.emit(access, k)
        scale = access.broadcast(access.plane(Location(bundles.time.block, 0), 1).get(0))
        factor = scale / code.real(k + 1)
        for integrands, target in (
            (problem.derivatives, Location(bundles.series.block, 0)),
            (problem.counted, self._counts),
        ):
            access.copy(
                [self._locations[integrand] for integrand in integrands], k, access.plane(target, k + 1), factor
            )
        access.copy(self._tabled, k, access.plane(self._others, k))


def _exchange(
    access: PoolAccess,
    table: Memory,
    first_row: int,
    count: int,
    location: Location,
    orders: range,
    into_table: bool = True,
) -> None:
    """Between the pool, where members are neighbours, and the table, where orders are."""
    for at in access.code.counting(0, count):
        row, column = access.shifted(table, (at + first_row) * ROW), access.shifted(access.plane(location, 0), at)
        for k in orders:
            if into_table:
                row.put(k, column.get(k * location.block.stride))
            else:
                column.put(k * location.block.stride, row.get(k))


class _Elementwise:
    """One operation on each member of a bundle."""

    def __init__(self, bundle: Bundle, bundles: Bundles, pool: Pool) -> None:
        self.variability, self._part, self._count = bundle.block.variability, bundle.members[0], len(bundle.members)
        self._own, self._convolves = Location(bundle.block, 0), bundles.convolves(self._part)
        self._args: list[Location] = []
        self._gathered: list[tuple[list[Location], Location]] = []
        for column in zip(*(part.args for part in bundle.members), strict=True):
            locations = [bundles.locations[arg] for arg in column]
            if len(runs_of(locations)) > 1:
                variability = max(location.block.variability for location in locations)
                self._gathered.append((locations, Location(pool.block(self._count, variability, self._convolves), 0)))
            self._args.append(self._gathered[-1][1] if len(runs_of(locations)) > 1 else locations[0])
        self._companion = None
        if self._convolves and self._part.op in COMPANIONS:
            self._companion = Location(pool.block(self._count, Variability.MOVING, True), 0)

    def prepare(self, access: PoolAccess) -> None:
        """What needs doing only once in a run."""
        self._gather(access, 0, Variability.FIXED, Variability.FIXED)
        if self.variability == Variability.FIXED:
            self._values(access)

    def emit(self, access: PoolAccess, k: Index) -> None:
        if isinstance(k, int):
            self._gather(access, 0, Variability.STEPWISE, Variability.MOVING)
            self._values(access)
        else:
            self._gather(access, k, Variability.MOVING, Variability.MOVING)
            self._terms(access, k)

    def _gather(self, access: PoolAccess, k: Index, slowest: Variability, fastest: Variability) -> None:
        for locations, target in self._gathered:
            if slowest <= target.block.variability <= fastest:
                access.copy(locations, k, access.plane(target, k))

    def _values(self, access: PoolAccess) -> None:
        part = self._part
        made = {part: access.plane(self._own, 0)}
        if self._companion:
            made[node(COMPANIONS[part.op], *part.args)] = access.plane(self._companion, 0)
        sources = {arg: access.plane(location, 0) for arg, location in zip(part.args, self._args, strict=True)}
        for at in access.vectors(self._count):
            values = {arg: source[at] for arg, source in sources.items()}
            emit_values(access.code, made, values)
            for result, target in made.items():
                target[at] = values[result]

    def _terms(self, access: PoolAccess, k: Index) -> None:
        if not self._convolves:
            for at in access.vectors(self._count):
                recurrence = self._recurrence(access, self._part.op, self._own, self._own, at)
                access.plane(self._own, k)[at] = recurrence.coefficient(k, access.code.zero)
            return
        # Each sum waits on its own last addition, so several run side by side.
        vectors = -(-self._count // access.code.lanes)
        for first, stop, size in ((0, vectors // _SIDE_BY_SIDE, _SIDE_BY_SIDE), (0, 1, vectors % _SIDE_BY_SIDE)):
            for turn in access.code.counting(first, stop * bool(size), unroll_to=1):
                start = turn * size if size == _SIDE_BY_SIDE else vectors - size
                self._convolved(access, k, [start + at for at in range(size)])

    def _recurrence(self, access: PoolAccess, op: str, own: Location, companion: Location, at: Index) -> Recurrence:
        """For one vector of the members."""

        def series(location: Location) -> Coefficients:
            def read(k: Index) -> Real:
                is_there = location.block.variability == Variability.MOVING or (isinstance(k, int) and k == 0)
                return access.plane(location, k)[at] if is_there else access.code.zero

            return Coefficients(read)

        return Recurrence(access.code, op, list(map(series, self._args)), series(own), series(companion))

    def _convolved(self, access: PoolAccess, k: Index, vectors: list[Index]) -> None:
        code, op, own = access.code, self._part.op, self._own
        steps = [(op, own, self._companion or own)]
        if other := self._companion:  # first, since expm1 only copies it
            steps.insert(0, (COMPANIONS[op], other, own if COMPANIONS[op] in COMPANIONS else other))
        for op, target, companion in steps:
            recurrences = [self._recurrence(access, op, target, companion, at) for at in vectors]
            middles = [Variable(code.zero) for _ in vectors]
            for j in code.counting(1, k) if op != "expm1" else ():
                i = k - j
                for recurrence, middle in zip(recurrences, middles, strict=True):
                    middle.value += recurrence.summand(j, i)
            for at, recurrence, middle in zip(vectors, recurrences, middles, strict=True):
                access.plane(target, k)[at] = recurrence.coefficient(k, middle.value)


class _MatrixProduct:
    """A fixed matrix times a vector. The matrix is stored in the order in which it is read."""

    def __init__(self, bundle: Bundle, bundles: Bundles, pool: Pool, zero: Location) -> None:
        rows, width = bundle.members, pool.width
        self.variability, self._own, columns = (
            bundle.block.variability,
            Location(bundle.block, 0),
            len(rows[0].args) // 2,
        )
        self._terms = [bundles.locations[term] for term in rows[0].args[:columns]]
        self._panels: list[tuple[int, int, int]] = []  # how many there are of a size, and their first vector
        self._entries: list[Location] = []
        done, vectors = 0, -(-len(rows) // width)
        for size in _PANELS:
            self._panels.append((count := (vectors - done) // size, size, done))
            for top in range(done * width, (done + count * size) * width, size * width):
                chosen = [row.args[columns:] for row in rows[top : top + size * width]]
                for column in zip(*chosen, strict=True):
                    self._entries += [bundles.locations[weight] for weight in column] + [zero] * (
                        size * width - len(chosen)
                    )
            done += count * size
        self._matrix = Location(pool.block(len(self._entries), Variability.FIXED), 0)

    def prepare(self, access: PoolAccess) -> None:
        access.copy(self._entries, 0, access.plane(self._matrix, 0))

    def emit(self, access: PoolAccess, k: Index) -> None:
        code, columns = access.code, len(self._terms)
        find, results, matrix = access.finder(self._terms, k), access.plane(self._own, k), access.plane(self._matrix, 0)
        for count, size, first in self._panels:
            for panel in code.counting(0, count, unroll_to=1):
                top = panel * size + first
                totals, entries = [Variable(code.zero) for _ in range(size)], matrix.after(top * columns)
                for column in code.counting(0, columns):
                    term, weights = access.broadcast(find(column)), entries.after(column * size)
                    for at, total in enumerate(totals):
                        total.value += weights[at] * term
                for at, total in enumerate(totals):
                    results[top + at] = total.value
