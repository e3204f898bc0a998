"""Compiled functions of the time and the state: right-hand sides, Jacobians and the like."""

from functools import cached_property, lru_cache

import numpy as np

from endemia.ir.graph import TIME, ZERO, Node, in_order
from endemia.ir.interpreter import MANY_INPUTS, Layers
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, MachineCode
from endemia.progress import spend
from endemia.results import Array

# Beyond this many nodes, compiling takes longer than all the calls from Python that an analysis makes.
_MOST_COMPILED = 4000


class Pointwise:
    """A call from Python costs more than the arithmetic, so `optimise` pays only for calls from compiled code."""

    def __init__(
        self, outputs: tuple[Node, ...], states: tuple[Node, ...], parameters: tuple[Node, ...], optimise: bool = False
    ) -> None:
        self._outputs, self._states, self._parameters, self._optimise = outputs, states, parameters, optimise
        self._layers = None
        if len(states) + len(parameters) > MANY_INPUTS and len(in_order(dict.fromkeys(outputs))) > _MOST_COMPILED:
            self._layers = Layers(outputs)
            position = {variable: at for at, variable in enumerate((TIME, *parameters, *states))}
            self._inputs = np.array([position[variable] for variable in self._layers.inputs], dtype=int)

    @cached_property
    def code(self) -> MachineCode:
        code, states, outputs = Builder(), self._states, self._outputs
        needed = set(in_order(outputs))
        shared, points, results = (code.memory_argument() for _ in range(3))
        for row in code.counting(0, code.int_argument()):
            point, result = points.after(row * len(states)), results.after(row * len(outputs))
            values = {part: shared[at] for at, part in enumerate((TIME, *self._parameters)) if part in needed}
            values |= {part: point[at] for at, part in enumerate(states) if part in needed}
            emit_values(code, outputs, values)
            for at, output in enumerate(outputs):
                if output is not ZERO:
                    result[at] = values[output]
        return MachineCode(code, self._optimise)

    def __call__(self, time: float, states: Array, parameters: Array) -> Array:
        """The outputs at one state, or at each row of `states`."""
        points, size = np.ascontiguousarray(states, dtype=float), len(self._states)
        assert (points.shape[-1], len(parameters)) == (size, len(self._parameters))
        shared = np.concatenate(((time,), parameters))
        spend(40 + points.size // size * len(self._outputs) // 20)
        if self._layers:
            rows = points.reshape(-1, size)
            inputs = np.vstack([np.broadcast_to(shared[:, None], (len(shared), len(rows))), rows.T])[self._inputs]
            found = self._layers.distinct(inputs)
            return found.T.take(self._layers.order, axis=1).reshape(*points.shape[:-1], len(self._outputs))
        results = np.zeros((*points.shape[:-1], len(self._outputs)))
        self.code.call(shared.ctypes.data, points.ctypes.data, results.ctypes.data, points.size // size)
        return results


pointwise = lru_cache(maxsize=128)(Pointwise)
