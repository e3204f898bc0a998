"""The nodes of a graph sorted into bundles that one loop can compute, and their places in memory."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from endemia.ir.graph import PIECEWISE_CONSTANT, TIME, Node, in_order

_MEMBER = re.compile(r"\[[^]]*\]|\d+")  # what tells like inputs apart


class Pace(IntEnum):
    FIXED = 0  # for the whole run
    STEPWISE = 1  # for one step: a switch, or what follows from switches alone
    MOVING = 2


@dataclass(eq=False)
class Block:
    """Room for some values at each order of their series. Without history, each order overwrites the one before."""

    start: int
    stride: int
    pace: Pace
    has_history: bool

    def plane(self, order: int) -> int:
        return self.start + self.stride * (order if self.has_history else min(order, 1))


class Spot(NamedTuple):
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

    def block(self, count: int, pace: Pace, has_history: bool = False) -> Block:
        # A loop stores whole vectors, so up to one of them can overhang.
        stride = (count + 2 * self.width - 2) // self.width * self.width
        made = Block(self.size, stride, pace, has_history and pace == Pace.MOVING)
        self.size += stride * (self.orders if made.has_history else 1 + (pace == Pace.MOVING))
        return made


class Bundles:
    """Members of a bundle come from one line of the model, so they and their arguments lie side by side."""

    def __init__(self, outputs: Sequence[Node], series: Sequence[Node], parameters: Sequence[Node], pool: Pool) -> None:
        """`series` are the inputs that move, other than the time."""
        nodes = in_order(outputs)
        self.pace = dict.fromkeys((*series, TIME), Pace.MOVING)
        for part in nodes:
            if part not in self.pace:
                is_moving = part.op not in PIECEWISE_CONSTANT and Pace.MOVING in map(self.pace.get, part.args)
                self.pace[part] = Pace.MOVING if is_moving else Pace.STEPWISE if part.varies else Pace.FIXED
        remembered = {kept for part in nodes if self.convolves(part) for kept in (part, *part.args)}
        self.spots: dict[Node, Spot] = {}

        def placed(members: Sequence[Node], pace: Pace, has_history: bool = False) -> Bundle:
            block = pool.block(len(members), pace, has_history)
            self.spots |= {part: Spot(block, at) for at, part in enumerate(members)}
            return Bundle(list(members), block)

        self.series, self.time = placed(series, Pace.MOVING, True), placed([TIME], Pace.MOVING, True)
        self.parameters = placed(parameters, Pace.FIXED)
        self.constants = placed([part for part in nodes if part.op == "constant"], Pace.FIXED)
        self.computed: list[Bundle] = []
        for members in self._alike([part for part in nodes if part.args]):
            pace = self.pace[members[0]]
            if pace != Pace.FIXED and members[0].op != "dot":
                members.sort(key=self._position_of_arguments)
            self.computed.append(placed(members, pace, not remembered.isdisjoint(members)))

    def convolves(self, part: Node) -> bool:
        """Whether its term of one order needs the terms of lower orders."""
        if self.pace[part] != Pace.MOVING or part.op not in (
            "mul",
            "div",
            "exp",
            "expm1",
            "log",
            "sqrt",
            "sin",
            "cos",
            "pow",
        ):
            return False
        moves = [self.pace[arg] == Pace.MOVING for arg in part.args]
        return all(moves) if part.op == "mul" else moves[1] if part.op == "div" else True

    def _position_of_arguments(self, part: Node) -> list[tuple[int, int]]:
        return [(self.spots[arg].block.start, self.spots[arg].at) for arg in part.args if arg.varies]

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
