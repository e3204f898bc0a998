"""Vectorising across strata: like nodes sorted into bundles that one loop computes, and their places in memory."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from endemia.ir.graph import ONE, TIME, ZERO, Node, constant_and_rest, in_order, node, paired_total, replaced
from endemia.ir.operations import PIECEWISE_CONSTANT
from endemia.kernels.jit import Builder, Index, Int, Memory, Real, Value
from endemia.kernels.taylor_series import COMPANIONS, is_convolution

_MEMBER = re.compile(r"\[[^]]*\]|\d+")  # what tells like inputs apart
_MAX_RUNS = 24
_LINEAR = ("add", "sub", "neg")
_FEWEST_TERMS, _FEWEST_ROWS = 5, 3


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


@dataclass(eq=False)
class Bundle:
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
            if part not in self.variability:
                is_moving = part.op not in PIECEWISE_CONSTANT and Variability.MOVING in map(
                    self.variability.get, part.args
                )
                self.variability[part] = (
                    Variability.MOVING if is_moving else Variability.STEPWISE if part.varies else Variability.FIXED
                )
        remembered = {kept for part in nodes if self.convolves(part) for kept in (part, *part.args)}
        self.locations: dict[Node, Location] = {}

        def placed(members: Sequence[Node], variability: Variability, has_history: bool = False) -> Bundle:
            block = pool.block(len(members), variability, has_history)
            self.locations |= {part: Location(block, at) for at, part in enumerate(members)}
            return Bundle(list(members), block)

        self.series, self.time = placed(series, Variability.MOVING, True), placed([TIME], Variability.MOVING, True)
        self.parameters = placed(parameters, Variability.FIXED)
        self.constants = placed([part for part in nodes if part.op == "constant"], Variability.FIXED)
        self.computed: list[Bundle] = []
        for members in self._alike([part for part in nodes if part.args]):
            variability = self.variability[members[0]]
            if variability != Variability.FIXED and members[0].op != "dot":
                members.sort(key=self._position_of_arguments)
            self.computed.append(placed(members, variability, not remembered.isdisjoint(members)))

    def convolves(self, part: Node) -> bool:
        """Whether it, or its companion, needs the coefficients of all lower orders."""
        moving = [self.variability[arg] == Variability.MOVING for arg in part.args]
        return self.variability[part] == Variability.MOVING and (
            part.op in COMPANIONS or is_convolution(part.op, moving)
        )

    def _position_of_arguments(self, part: Node) -> list[tuple[int, int]]:
        return [(self.locations[arg].block.start, self.locations[arg].at) for arg in part.args if arg.varies]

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
        planes = np.array(
            [
                [block.plane(k) if not k or block.variability == Variability.MOVING else -1 for block in ranks]
                for k in orders
            ]
        )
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
        runs = runs_of(locations)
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


def runs_of(locations: Sequence[Location]) -> list[tuple[Location, int]]:
    """The first location and the length of each stretch of neighbours."""

    def line(pair: tuple[int, Location]) -> tuple[Block, int]:
        return pair[1].block, pair[1].at - pair[0]

    return [(run[0][1], len(run)) for run in (list(pairs) for _, pairs in groupby(enumerate(locations), line))]


def with_products(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """The same values, with sums that share their terms, such as forces of infection, as rows of a matrix product.

    A `dot` node holds its varying terms, then a fixed weight for each.
    """
    nodes = in_order(outputs)
    uses = Counter([*outputs, *(arg for part in nodes for arg in part.args)])
    inner = {arg for part in nodes if part.op in _LINEAR for arg in part.args if arg.op in _LINEAR and uses[arg] == 1}
    sums = {part: _weights(part, inner) for part in nodes if part.op in _LINEAR and part.varies and part not in inner}
    sums = {part: weights for part, weights in sums.items() if len(weights) >= _FEWEST_TERMS}
    popularity = Counter(term for weights in sums.values() for term in weights if term is not ONE)
    shared = {
        part: frozenset(term for term in weights if popularity[term] >= _FEWEST_ROWS) for part, weights in sums.items()
    }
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
