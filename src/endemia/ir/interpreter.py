"""Graphs evaluated without compiling, in a choice of arithmetic."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from endemia.ir.graph import Node, in_order
from endemia.ir.layered_interpreter import Layers
from endemia.ir.symbolic_budget import TooHard

Arithmetic: TypeAlias = Mapping[str, Callable[..., Any]]

_OPERATORS: Arithmetic = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
MANY_INPUTS, _FEW_OUTPUTS = 80, 20  # beyond both, layers are quicker than single nodes
_ELEMENTARY = ("exp", "expm1", "log", "sqrt", "sin", "cos", "floor")

FLOATS: Arithmetic = {
    **_OPERATORS,
    **{name: getattr(np, name) for name in _ELEMENTARY},
    "constant": np.float64,
    "div": np.divide,
    "pow": np.power,
    "above": lambda gap: 1.0 * (gap > 0),
    "kink": lambda gap: 1.0 * (gap > 0),
    "at_least": lambda gap: 1.0 * (gap >= 0),
    "select": lambda condition, then, otherwise: np.where(condition != 0, then, otherwise),
}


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

    def real(function: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(*args: Any) -> Any:
            try:
                result = function(*args)
            except ZeroDivisionError:
                return context.nan
            return result if isinstance(result, context.mpf) and abs(result) < 1e300 else context.nan

        return guarded

    return {
        **FLOATS,
        **{name: real(getattr(context, name)) for name in _ELEMENTARY},
        "constant": context.mpf,
        "div": real(context.fdiv),
        "pow": real(context.power),
        "select": lambda condition, then, otherwise: then if condition else otherwise,
    }


def evaluate(outputs: Sequence[Node], inputs: Mapping[Node, Any], arithmetic: Arithmetic = FLOATS) -> list[Any]:
    """The outputs' values. An input may be an array, and may stand in for any node."""
    if len(inputs) > MANY_INPUTS and len(outputs) > _FEW_OUTPUTS and arithmetic["constant"] is np.float64:
        stand_ins = frozenset(part for part in inputs if part.args)
        return list(_layers(tuple(outputs), stand_ins).evaluated(inputs, partial(applied, arithmetic)))
    values = dict(inputs)
    with np.errstate(all="ignore"):
        for part in in_order(outputs, known=values):
            args = [values[arg] for arg in part.args] or [part.value]
            values[part] = _from_table(part, args[0], arithmetic) if part.table else arithmetic[part.op](*args)
    return [values[output] for output in outputs]


_layers = lru_cache(maxsize=32)(Layers)


def applied(arithmetic: Arithmetic, part: Node, *args: Any) -> Any:
    return _from_table(part, args[0], arithmetic) if part.table else arithmetic[part.op](*args)


def _from_table(part: Node, argument: Any, arithmetic: Arithmetic) -> Any:
    try:
        where = np.asarray(argument, dtype=float)
    except TypeError:  # a symbol
        raise TooHard from None
    table = np.array(part.table)
    found = np.searchsorted(table, where, "right") * 1.0 if part.op == "segment" else table[where.astype(int)]
    return found if where.ndim else arithmetic["constant"](float(found))
