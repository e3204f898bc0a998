"""The Taylor series of a problem with many like parts, in code whose length does not depend on how many.

It vectorises across strata: like nodes are sorted into bundles that one loop computes, and lie side by side in memory.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from endemia.ir.graph import ONE, TIME, ZERO, Node, constant_and_rest, in_order, node, paired_total, replaced
from endemia.ir.operations import PIECEWISE_CONSTANT
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, Index, Int, MachineCode, Memory, Real, Value, Variable, vector_width
from endemia.kernels.problem import ORDER, ROW, Problem
from endemia.kernels.taylor_series import COMPANIONS, Coefficients, Recurrence, is_convolution

_MEMBER = re.compile(r"\[[^]]*\]|\d+")  # what tells like inputs apart
_MAX_RUNS = 24
_LINEAR = ("add", "sub", "neg")
_FEWEST_TERMS, _FEWEST_ROWS = 5, 3
_ALIGNMENT = 64  # bytes
_PANELS = (8, 4, 2, 1)  # how many vectors of rows are summed side by side
_SIDE_BY_SIDE = 4


class Variability(IntEnum):
    FIXED = 0  # for the whole run
    STEPWISE = 1  # for one step: a switch, or what follows from switches alone
    MOVING = 2


@dataclass(eq=False)
class Block:
    """Room for some values at each order of their series. Without history, each order overwrites the one before."""

    start: int
    stride: int
    variability: Variability
    has_history: bool

    def plane(self, order: int) -> int:
        return self.start + self.stride * (order if self.has_history else min(order, 1))


class Location(NamedTuple):
    block: Block
    at: int


class Bundle(NamedTuple):
    members: list[Node]
    block: Block


class Pool:
    """One stretch of memory for every block."""

    def __init__(self, width: int, orders: int) -> None:
        self.width, self.orders, self.size = width, orders, 0

    def block(self, count: int, variability: Variability, has_history: bool = False) -> Block:
        # A loop stores whole vectors, so up to one of them can overhang.
        stride = (count + 2 * self.width - 2) // self.width * self.width
        made = Block(self.size, stride, variability, has_history and variability == Variability.MOVING)
        self.size += stride * (self.orders if made.has_history else 1 + (variability == Variability.MOVING))
        return made


class Bundles:
    """Members of a bundle come from one line of the model, so they and their arguments lie side by side."""

    def __init__(self, outputs: Sequence[Node], series: Sequence[Node], parameters: Sequence[Node], pool: Pool) -> None:
        """`series` are the inputs that move, other than the time."""
        nodes = in_order(outputs)
        self.variability = dict.fromkeys((*series, TIME), Variability.MOVING)
        for part in nodes:
            follows = Variability.MOVING in map(self.variability.get, part.args) and part.op not in PIECEWISE_CONSTANT
            slower = Variability.STEPWISE if part.varies else Variability.FIXED
            self.variability.setdefault(part, Variability.MOVING if follows else slower)
        remembered = {kept for part in nodes if self.convolves(part) for kept in (part, *part.args)}
        self.locations: dict[Node, Location] = {}

        def placed(members: Sequence[Node], variability: Variability, has_history: bool = False) -> Bundle:
            block = pool.block(len(members), variability, has_history)
            self.locations |= {part: Location(block, at) for at, part in enumerate(members)}
            return Bundle(list(members), block)

        def position_of_arguments(part: Node) -> list[tuple[int, int]]:
            return [(self.locations[arg].block.start, self.locations[arg].at) for arg in part.args if arg.varies]

        self.series, self.time = placed(series, Variability.MOVING, True), placed([TIME], Variability.MOVING, True)
        self.parameters = placed(parameters, Variability.FIXED)
        self.constants = placed([part for part in nodes if part.op == "constant"], Variability.FIXED)
        self.computed: list[Bundle] = []
        for members in self._alike([part for part in nodes if part.args]):
            variability = self.variability[members[0]]
            if variability != Variability.FIXED and members[0].op != "dot":
                members.sort(key=position_of_arguments)
            self.computed.append(placed(members, variability, not remembered.isdisjoint(members)))

    def convolves(self, part: Node) -> bool:
        """Whether it, or its companion, needs the coefficients of all lower orders."""
        moving = [self.variability[arg] == Variability.MOVING for arg in part.args]
        needs_all = part.op in COMPANIONS or is_convolution(part.op, moving)
        return needs_all and self.variability[part] == Variability.MOVING

    def _alike(self, nodes: Sequence[Node]) -> list[list[Node]]:
        shapes: dict[Hashable, int] = {}
        known: dict[Node, tuple[int, int]] = {}

        def look(part: Node) -> tuple[int, int]:
            if part not in known:
                kind = part.op, _MEMBER.sub("", part.name)
                known[part] = 0, shapes.setdefault(kind, len(shapes))
            return known[part]

        found: dict[tuple[int, Hashable], list[Node]] = {}
        for part in nodes:
            seen = [look(arg) for arg in part.args]
            depth = 1 + max(seen)[0]
            if part.op == "dot":
                shape: Hashable = part.op, frozenset(seen)
                key: Hashable = part.args[: len(seen) // 2]
            else:
                kind = part.op, part.table, tuple(map(part.args.index, part.args))
                shape = kind, tuple(seen)
                key = shape if part.varies else kind
            known[part] = depth, shapes.setdefault(shape, len(shapes))
            found.setdefault((depth, key), []).append(part)
        return [found[key] for key in sorted(found, key=lambda key: key[0])]


class PoolAccess:
    """Code that reads and moves the blocks of a pool, a vector at a time.

    `tables` must outlive the code, which reads them by address.
    """

    def __init__(
        self, code: Builder, pool: Pool, memory: Memory, zero: Location, tables: list[NDArray[np.generic]]
    ) -> None:
        self.code, self._pool, self._memory, self._zero, self._tables = code, pool, memory, zero, tables

    def pointer(self, values: NDArray[np.generic]) -> Memory:
        self._tables.append(values)
        return Memory(self.code, "ptr", self.code.emit(f"inttoptr i64 {values.ctypes.data} to ptr"))

    def shifted(self, memory: Memory, doubles: Index) -> Memory:
        address = self.code.emit(f"getelementptr inbounds double, {memory}, {self.code.whole(doubles)}")
        return Memory(self.code, "ptr", address)

    def plane(self, location: Location, order: Index) -> Memory:
        """From that location on. An order that is not a plain number is at least 1."""
        block = location.block
        if isinstance(order, int) or not block.has_history:
            return self.shifted(self._memory, block.plane(order if isinstance(order, int) else 1) + location.at)
        return self.shifted(self._memory, order * block.stride + (block.start + location.at))

    def vectors(self, count: int) -> Iterator[Index]:
        return self.code.counting(0, -(-count // self.code.lanes), unroll_to=1)

    def finder(self, locations: Sequence[Location], order: Index) -> Callable[[Index], Value]:
        """Reads the single double of any of the locations, by its position among them."""
        code = self.code
        orders = [order] if isinstance(order, int) else range(self._pool.orders)
        ranks = {block: at for at, block in enumerate(dict.fromkeys(location.block for location in locations))}
        planes = np.array([[block.plane(k) for block in ranks] for k in orders])
        is_still = np.array([block.variability != Variability.MOVING for block in ranks])
        planes[np.outer(np.array(orders) > 0, is_still)] = -1
        chosen = planes[:, [ranks[location.block] for location in locations]]
        places = np.where(chosen < 0, self._zero.block.start, chosen + [location.at for location in locations])
        table = self.pointer(np.ascontiguousarray(places, dtype=np.int32))
        first = code.whole(0 if isinstance(order, int) else order * len(locations))

        def find(at: Index) -> Value:
            entry = code.emit(f"load i32, ptr {code.emit(f'getelementptr inbounds i32, {table}, {first + at}')}")
            return self._memory.get(Int(code, "i64", code.emit(f"zext i32 {entry} to i64")))

        return find

    def broadcast(self, single: Value) -> Real:
        return self.code.by_lane(lambda _: single)

    def copy(self, locations: Sequence[Location], order: Index, target: Memory, factor: Real | None = None) -> None:
        """Put the terms of that order side by side, times the factor."""
        runs = _runs_of(locations)
        if len(runs) > min(_MAX_RUNS, 3 + len(locations) // 2):
            find = self.finder(locations, order)
            for at in self.code.counting(0, len(locations)):
                target.put(at, find(at))
            if factor is not None:
                for at in self.vectors(len(locations)):
                    target[at] *= factor
            return
        for location, count in runs:
            is_still = location.block.variability != Variability.MOVING and not (isinstance(order, int) and order == 0)
            source = None if is_still else self.plane(location, order)
            for at in self.vectors(count):
                target[at] = 0 if source is None else source[at] * (1 if factor is None else factor)
            target = self.shifted(target, count)


def _runs_of(locations: Sequence[Location]) -> list[tuple[Location, int]]:
    """The first location and the length of each stretch of neighbours."""
    stretches = groupby(enumerate(locations), lambda pair: (pair[1].block, pair[1].at - pair[0]))
    return [(run[0][1], len(run)) for run in (list(pairs) for _, pairs in stretches)]


def _with_products(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """The same values, with sums that share their terms, such as forces of infection, as rows of a matrix product.

    A `dot` node holds its varying terms, then a fixed weight for each.
    """
    nodes = in_order(outputs)
    uses = Counter([*outputs, *(arg for part in nodes for arg in part.args)])
    inner = {arg for part in nodes if part.op in _LINEAR for arg in part.args if arg.op in _LINEAR and uses[arg] == 1}
    sums = {part: _weights(part, inner) for part in nodes if part.op in _LINEAR and part.varies and part not in inner}
    sums = {part: weights for part, weights in sums.items() if len(weights) >= _FEWEST_TERMS}
    popularity = Counter(term for weights in sums.values() for term in weights if term is not ONE)
    popular = {term for term, count in popularity.items() if count >= _FEWEST_ROWS}
    shared = {part: frozenset(popular.intersection(weights)) for part, weights in sums.items()}
    rows = Counter(shared.values())
    new: dict[Node, Node] = {}
    columns: dict[frozenset[Node], tuple[list[Node], tuple[Node, ...]]] = {}
    for part, weights in sums.items():
        common = shared[part]
        product = ZERO
        if len(common) >= _FEWEST_TERMS and rows[common] >= _FEWEST_ROWS:
            if common not in columns:
                order = [term for term in weights if term in common]
                columns[common] = order, replaced(order, new)
            order, terms = columns[common]
            product = node("dot", *terms, *(weights.pop(term) for term in order))
        rest = zip(weights.values(), replaced(list(weights), new), strict=True)
        new[part] = product + paired_total([weight * term for weight, term in rest])
    return replaced(outputs, new)


def _weights(whole: Node, inner: set[Node]) -> dict[Node, Node]:
    found: dict[Node, list[Node]] = {}
    pending = [(whole, True)]
    while pending:
        part, is_added = pending.pop()
        if part is whole or (part in inner and part.varies):
            if part.op != "add":
                pending.append((part.args[-1], not is_added))
            pending += [(arg, is_added) for arg in reversed(part.args if part.op == "add" else part.args[:-1])]
        else:
            weight, term = constant_and_rest(part)
            found.setdefault(term, []).append(weight if is_added else -weight)
    return {term: paired_total(weights) for term, weights in found.items()}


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
        rewritten = _with_products(wanted)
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
        code.invoke(self._compiled(self._write_preparation), self._memory, parameters)
        return {lag: self._value(lag) for lag in self._lags}

    def emit(self, code: Builder, table: Memory, values: dict[Node, Real], scale: Real) -> None:
        time = self._bundles.time.block
        self._memory[time.plane(0)], self._memory[time.plane(1)] = values[TIME], scale
        code.invoke(self._compiled(self._write_expansion), self._memory, table)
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

    def _write_preparation(self, access: PoolAccess, parameters: Memory) -> None:
        constants = access.pointer(np.array([part.value for part in self._bundles.constants.members]))
        for bundle, source in ((self._bundles.parameters, parameters), (self._bundles.constants, constants)):
            target = access.plane(Location(bundle.block, 0), 0)
            for at in access.code.counting(0, len(bundle.members)):
                target.put(at, source.get(at))
        for operation in self._operations:
            operation.prepare(access)

    def _write_expansion(self, access: PoolAccess, table: Memory) -> None:
        problem, size, states = self._problem, len(self._problem.states), Location(self._bundles.series.block, 0)
        _exchange(access, table, range(size), states, range(1), into_table=False)
        for k in chain([0], access.code.counting(1, ORDER)):
            self._order(access, table, k)
        _exchange(access, table, range(size), states, range(1, ROW))
        _exchange(access, table, range(size, problem.width), self._counts, range(1, ROW))
        _exchange(access, table, range(problem.width, self.first_delayed), self._others, range(ORDER))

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
        for integrands, block in ((problem.derivatives, bundles.series.block), (problem.counted, self._counts.block)):
            sources = [self._locations[integrand] for integrand in integrands]
            access.copy(sources, k, access.plane(Location(block, 0), k + 1), factor)
        access.copy(self._tabled, k, access.plane(self._others, k))


def _exchange(
    access: PoolAccess, table: Memory, rows: range, location: Location, orders: range, into_table: bool = True
) -> None:
    """Between the pool, where members are neighbours, and the table, where orders are."""
    for at in access.code.counting(0, len(rows)):
        row, column = access.shifted(table, (at + rows.start) * ROW), access.shifted(access.plane(location, 0), at)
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
            if len(_runs_of(locations)) > 1:
                variability = max(location.block.variability for location in locations)
                self._gathered.append((locations, Location(pool.block(self._count, variability, self._convolves), 0)))
            self._args.append(self._gathered[-1][1] if len(_runs_of(locations)) > 1 else locations[0])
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
        for turn in access.code.counting(0, vectors // _SIDE_BY_SIDE, unroll_to=1):
            start = turn * _SIDE_BY_SIDE
            self._convolved(access, k, [start + at for at in range(_SIDE_BY_SIDE)])
        if left := vectors % _SIDE_BY_SIDE:
            self._convolved(access, k, list(range(vectors - left, vectors)))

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
        rows, width, columns = bundle.members, pool.width, len(bundle.members[0].args) // 2
        self.variability, self._own = bundle.block.variability, Location(bundle.block, 0)
        self._terms = [bundles.locations[term] for term in rows[0].args[:columns]]
        self._panels: list[tuple[int, int, int]] = []  # how many there are of a size, and their first vector
        self._entries: list[Location] = []
        done, vectors = 0, -(-len(rows) // width)
        for size in _PANELS:
            self._panels.append((count := (vectors - done) // size, size, done))
            for top in range(done * width, (done + count * size) * width, size * width):
                chosen = [row.args[columns:] for row in rows[top : top + size * width]]
                for column in zip(*chosen, strict=True):
                    self._entries += [bundles.locations[weight] for weight in column]
                    self._entries += [zero] * (size * width - len(chosen))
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
