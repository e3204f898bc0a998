"""The interpreter: graphs evaluated without compiling, in a choice of arithmetic, a node or a layer at a time."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from endemia.ir.graph import Node, in_order
from endemia.ir.operations import RULES
from endemia.ir.symbolic_budget import TooHard
from endemia.results import Array

Arithmetic: TypeAlias = Mapping[str, Callable[..., Any]]
MANY_INPUTS, _FEW_OUTPUTS = 80, 20  # beyond both, layers are quicker than single nodes
_MOST_CELLS = 400_000  # of working memory, which is best kept within the processor's cache

FLOATS: Arithmetic = {"constant": np.float64} | {name: rule.value for name, rule in RULES.items()}


def _absorbing_product(u: Any, v: Any) -> Any:
    product = u * v
    return np.where((u == 0) | (v == 0), 0.0, product) if np.isnan(product).any() else product + 0.0


# Nobody times anything is nobody, even where the other factor is 0/0.
ABSORBING: Arithmetic = {
    **FLOATS,
    "mul": _absorbing_product,
    "div": lambda u, v: np.where(u == 0, 0.0, np.divide(u, v)),
}


@cache
def precise(digits: int) -> Arithmetic:
    """Many digits, for limits such as (1 - exp(-x))/x at 0."""
    import mpmath

    context = mpmath.MPContext()
    context.dps = digits

    def real(function: Callable[..., Any], *args: Any) -> Any:
        try:
            result = function(*args)
        except ZeroDivisionError:
            return context.nan
        return result if isinstance(result, context.mpf) and abs(result) < 1e300 else context.nan

    return {
        **FLOATS,
        **{name: partial(real, getattr(context, rule.mpmath)) for name, rule in RULES.items() if rule.mpmath},
        "constant": context.mpf,
        "select": lambda condition, then, otherwise: then if condition else otherwise,
    }


def evaluate(outputs: Sequence[Node], inputs: Mapping[Node, Any], arithmetic: Arithmetic = FLOATS) -> list[Any]:
    """The outputs' values. An input may be an array, and may stand in for any node."""
    if len(inputs) > MANY_INPUTS and len(outputs) > _FEW_OUTPUTS and arithmetic["constant"] is np.float64:
        stand_ins = frozenset(part for part in inputs if part.args)
        return list(_layers(tuple(outputs), stand_ins).evaluated(inputs, arithmetic))
    values = dict(inputs)
    with np.errstate(all="ignore"):
        for part in in_order(outputs, known=values):
            args = [values[arg] for arg in part.args] or [part.value]
            values[part] = _from_table(part, args[0], arithmetic) if part.table else arithmetic[part.op](*args)
    return [values[output] for output in outputs]


def _from_table(part: Node, argument: Any, arithmetic: Arithmetic) -> Any:
    try:
        where = np.asarray(argument, dtype=float)
    except TypeError:  # a symbol
        raise TooHard from None
    found = RULES[part.op].value(np.array(part.table), where)
    return found if where.ndim else arithmetic["constant"](float(found))


class Layers:
    """A large graph, with one NumPy call for all the nodes of a layer that do the same.

    Nothing is worked out below the `given` nodes.
    """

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

    def distinct(self, inputs: Array, arithmetic: Arithmetic = FLOATS) -> Array:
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
                    given = [values.take(arg, axis=0) for arg in args]
                    values[rows] = (
                        _from_table(part, given[0], arithmetic) if part.table else arithmetic[part.op](*given)
                    )
                found[:, first : first + width] = values[self._rows]
        return found

    def evaluated(self, inputs: Mapping[Node, Any], arithmetic: Arithmetic) -> Array:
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
        found: Array = self.distinct(table.reshape(len(given), math.prod(shape)), arithmetic)[self.order]
        return found.reshape(len(self.order), *shape)


_layers = lru_cache(maxsize=32)(Layers)
