"""A large graph evaluated a layer at a time, with one NumPy call for all the nodes of a layer that do the same."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import numpy as np

from endemia.ir.graph import Node, in_order
from endemia.results import Array

_MOST_CELLS = 400_000  # of working memory, which is best kept within the processor's cache


class Layers:
    """Nothing is worked out below the `given` nodes."""

    def __init__(self, outputs: Sequence[Node], given: Container[Node] = ()) -> None:
        distinct = list(dict.fromkeys(outputs))
        nodes = in_order(distinct, known=given)
        depths = {part: 0 for part in nodes if part.op == "constant"}
        self._constants = np.array([part.value for part in depths])
        inner = {part for part in nodes if part.args} | depths.keys()
        used = dict.fromkeys([*distinct, *(arg for part in nodes for arg in part.args)])
        self.inputs = [part for part in used if part not in inner]
        depths |= dict.fromkeys(self.inputs, 0)
        rows = {part: at for at, part in enumerate(depths)}
        alike: dict[tuple[int, str, tuple[float, ...]], list[Node]] = {}
        for part in nodes:
            if part.args:
                depths[part] = depth = 1 + max([depths[arg] for arg in part.args])
                alike.setdefault((depth, part.op, part.table), []).append(part)
        self._steps = []
        for key in sorted(alike, key=lambda key: key[0]):
            members, first = alike[key], len(rows)
            args = np.array([[rows[arg] for arg in part.args] for part in members]).T
            rows |= {part: at for at, part in enumerate(members, first)}
            self._steps.append((members[0], slice(first, len(rows)), args))
        self._size = len(rows)
        self._rows = np.array([rows[part] for part in distinct], dtype=int)
        position = {part: at for at, part in enumerate(distinct)}
        self.order = np.array([position[part] for part in outputs], dtype=int)

    def distinct(self, inputs: Array, apply: Callable[..., Any]) -> Array:
        """The outputs without repeats, which `order` puts back. There is a column for each point."""
        found = np.empty((len(self._rows), inputs.shape[1]))
        width = max(_MOST_CELLS // self._size, 8)
        with np.errstate(all="ignore"):
            for first in range(0, inputs.shape[1], width):
                some = inputs[:, first : first + width]
                values = np.empty((self._size, some.shape[1]))
                values[: len(self._constants)] = self._constants[:, None]
                values[len(self._constants) :][: len(some)] = some
                for part, rows, args in self._steps:
                    values[rows] = apply(part, *(values.take(arg, axis=0) for arg in args))
                found[:, first : first + width] = values[self._rows]
        return found

    def evaluated(self, inputs: Mapping[Node, Any], apply: Callable[..., Any]) -> Array:
        """A row for each output, in the shape that the inputs share."""
        given = [inputs[part] for part in self.inputs]
        arrays = {at: value for at, value in enumerate(given) if isinstance(value, np.ndarray) and value.ndim}
        shape = np.broadcast_shapes(*{value.shape for value in arrays.values()})
        for at in arrays:
            given[at] = 0.0
        table = np.empty((len(given), *shape))
        table.T[:] = given
        for at, value in arrays.items():
            table[at] = value
        found: Array = self.distinct(table.reshape(len(given), math.prod(shape)), apply)[self.order]
        return found.reshape(len(self.order), *shape)
