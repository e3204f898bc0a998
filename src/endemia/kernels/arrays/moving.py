"""Code that reads and moves the blocks of a pool, a vector at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from endemia.kernels.arrays.bundles import Block, Pace, Pool, Spot
from endemia.kernels.builder import Builder, Index, Int, Memory, Real, Value

_MOST_RUNS = 24


class Mover:
    """`tables` must outlive the code, which reads them by address."""

    def __init__(
        self, code: Builder, pool: Pool, memory: Memory, zero: Spot, tables: list[NDArray[np.generic]]
    ) -> None:
        self.code, self._pool, self._memory, self._zero, self._tables = code, pool, memory, zero, tables

    def pointer(self, values: NDArray[np.generic]) -> Memory:
        self._tables.append(values)
        return Memory(self.code, "ptr", self.code.emit(f"inttoptr i64 {values.ctypes.data} to ptr"))

    def shifted(self, memory: Memory, doubles: Index) -> Memory:
        address = self.code.emit(f"getelementptr inbounds double, {memory}, {self.code.whole(doubles)}")
        return Memory(self.code, "ptr", address)

    def plane(self, spot: Spot, order: Index) -> Memory:
        """From that spot on. An order that is not a plain number is at least 1."""
        block = spot.block
        if isinstance(order, int) or not block.has_history:
            return self.shifted(self._memory, block.plane(order if isinstance(order, int) else 1) + spot.at)
        return self.shifted(self._memory, order * block.stride + (block.start + spot.at))

    def vectors(self, count: int) -> Iterator[Index]:
        return self.code.counting(0, -(-count // self.code.lanes), unroll_to=1)

    def finder(self, spots: Sequence[Spot], order: Index) -> Callable[[Index], Value]:
        """Reads the single double of any of the spots, by its position among them."""
        code = self.code
        orders = [order] if isinstance(order, int) else range(self._pool.orders)
        ranks = {block: at for at, block in enumerate(dict.fromkeys(spot.block for spot in spots))}
        planes = np.array(
            [[block.plane(k) if not k or block.pace == Pace.MOVING else -1 for block in ranks] for k in orders]
        )
        chosen = planes[:, [ranks[spot.block] for spot in spots]]
        places = np.where(chosen < 0, self._zero.block.start, chosen + [spot.at for spot in spots])
        table = self.pointer(np.ascontiguousarray(places, dtype=np.int32))
        first = code.whole(0 if isinstance(order, int) else order * len(spots))

        def find(at: Index) -> Value:
            entry = code.emit(f"load i32, ptr {code.emit(f'getelementptr inbounds i32, {table}, {first + at}')}")
            return self._memory.get(Int(code, "i64", code.emit(f"zext i32 {entry} to i64")))

        return find

    def spread(self, single: Value) -> Real:
        return self.code.by_lane(lambda _: single)

    def copy(self, spots: Sequence[Spot], order: Index, target: Memory, factor: Real | None = None) -> None:
        """Put the terms of that order side by side, times the factor."""
        runs = runs_of(spots)
        if len(runs) > min(_MOST_RUNS, 3 + len(spots) // 2):
            find = self.finder(spots, order)
            for at in self.code.counting(0, len(spots)):
                target.put(at, find(at))
            if factor is not None:
                for at in self.vectors(len(spots)):
                    target[at] *= factor
            return
        for spot, count in runs:
            is_still = spot.block.pace != Pace.MOVING and not (isinstance(order, int) and order == 0)
            source = None if is_still else self.plane(spot, order)
            for at in self.vectors(count):
                target[at] = 0 if source is None else source[at] * (1 if factor is None else factor)
            target = self.shifted(target, count)


def runs_of(spots: Sequence[Spot]) -> list[tuple[Spot, int]]:
    """The first spot and the length of each stretch of neighbours."""

    def line(pair: tuple[int, Spot]) -> tuple[Block, int]:
        return pair[1].block, pair[1].at - pair[0]

    return [(run[0][1], len(run)) for run in (list(pairs) for _, pairs in groupby(enumerate(spots), line))]
