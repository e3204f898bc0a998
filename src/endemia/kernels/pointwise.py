"""Compiled functions of the time and the state: right-hand sides, Jacobians and the like."""

from functools import lru_cache

import numpy as np

from endemia.kernels.arithmetic import emit_values
from endemia.kernels.builder import Builder
from endemia.kernels.jit import MachineCode
from endemia.model.graph import TIME, ZERO, Node
from endemia.results import Array


class Pointwise:
    """A call from Python costs more than the arithmetic, so `optimise` pays only for calls from compiled code."""

    def __init__(
        self, outputs: tuple[Node, ...], states: tuple[Node, ...], parameters: tuple[Node, ...], optimise: bool = False
    ) -> None:
        self._sizes = len(states), len(parameters), len(outputs)
        code = Builder()
        shared, points, results = (code.memory_argument() for _ in range(3))
        for row in code.counting(0, code.int_argument()):
            point, result = points.after(row * len(states)), results.after(row * len(outputs))
            values = {variable: shared[at] for at, variable in enumerate((TIME, *parameters))}
            values |= {variable: point[at] for at, variable in enumerate(states)}
            emit_values(code, outputs, values)
            for at, output in enumerate(outputs):
                if output is not ZERO:
                    result[at] = values[output]
        self.code = MachineCode(code, optimise)

    def __call__(self, time: float, states: Array, parameters: Array) -> Array:
        """The outputs at one state, or at each row of `states`."""
        points = np.ascontiguousarray(states, dtype=float)
        assert (points.shape[-1], len(parameters)) == self._sizes[:2]
        shared = np.concatenate(((time,), parameters))
        results = np.zeros((*points.shape[:-1], self._sizes[2]))
        self.code.call(shared.ctypes.data, points.ctypes.data, results.ctypes.data, points.size // self._sizes[0])
        return results


pointwise = lru_cache(maxsize=128)(Pointwise)
