"""Graphs evaluated over a whole mesh at once, many times over.

Values may be complex: a step of i h in the input gives h times the exact derivative in the imaginary part (Squire
and Trapp 1998), so no Jacobian is written out.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import ABSORBING, FLOATS, evaluate
from endemia.results import Array

COMPLEX_STEP = 1e-100
Operator: TypeAlias = Callable[[Array], Array]

_ON_REAL_PARTS: dict[str, Callable[..., Any]] = {
    "above": lambda gap: 1.0 * (gap.real > 0),
    "kink": lambda gap: 1.0 * (gap.real > 0),
    "at_least": lambda gap: 1.0 * (gap.real >= 0),
    "floor": lambda value: np.floor(value.real),
}


def _from_table(part: Node, argument: Any) -> Any:
    return evaluate([part], {part.args[0]: argument.real})[0]


class MeshFunction:
    """What depends only on the `fixed` inputs is worked out once. `operator_of` gives each integral's meaning."""

    def __init__(
        self,
        outputs: Sequence[Node],
        inputs: Sequence[Node],
        fixed: Mapping[Node, Any],
        operator_of: Callable[[Node], Operator],
    ) -> None:
        slots = {part: at for at, part in enumerate([*inputs, *fixed])}
        self._values: list[Any] = [None] * len(inputs) + list(fixed.values())
        self._steps: list[tuple[int, str, Callable[..., Any], list[int]]] = []
        for part in in_order(outputs, known=slots):
            slots[part] = len(self._values)
            args = [slots[arg] for arg in part.args]
            if part.op == "constant":
                self._values.append(np.float64(part.value))
                continue
            if part.op == "integral":
                function: Callable[..., Any] = operator_of(part)
            else:
                function = partial(_from_table, part) if part.table else _ON_REAL_PARTS.get(part.op, FLOATS[part.op])
            if any(self._values[arg] is None for arg in args):
                self._steps.append((slots[part], part.op, function, args))
                self._values.append(None)
            else:
                with np.errstate(all="ignore"):
                    self._values.append(function(*(self._values[arg] for arg in args)))
        self._outputs = [slots[output] for output in outputs]

    def __call__(self, time: float, rows: Array, is_local: bool = False) -> Array:
        """The outputs by the shape of one row. With `is_local`, a complex step does not pass through integrals."""
        results = self._run(time, rows, is_local, {})
        if np.isnan(results.sum()):  # nobody times 0/0 is nobody, but that arithmetic is slower
            results = self._run(time, rows, is_local, {op: ABSORBING[op] for op in ("mul", "div")})
        return results

    def _run(self, time: float, rows: Array, is_local: bool, instead: Mapping[str, Callable[..., Any]]) -> Array:
        values = self._values.copy()
        # Arithmetic on scalars is several times quicker than on arrays of one.
        values[: len(rows) + 1] = [np.float64(time), *(rows[:, 0] if rows.shape[1:] == (1,) else rows)]
        results = np.empty((len(self._outputs), *rows.shape[1:]), rows.dtype)
        with np.errstate(all="ignore"):
            for slot, op, function, args in self._steps:
                if is_local and op == "integral":
                    values[slot] = function(values[args[0]].real)
                elif len(args) == 2 and not instead:
                    values[slot] = function(values[args[0]], values[args[1]])
                else:
                    values[slot] = instead.get(op, function)(*[values[arg] for arg in args])
        for at, slot in enumerate(self._outputs):
            results[at] = values[slot]
        return results
