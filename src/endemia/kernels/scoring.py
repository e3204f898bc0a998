"""A negative log-likelihood, its gradient and its information matrix, added up over the rows of data.

The code is emitted for a model's own `observe` lines, from the graphs in `inference.families`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from endemia.ir import graph
from endemia.ir.graph import Node
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, Index, MachineCode, Memory, Real, Variable

MEASURED, FIRST, SECOND = (graph.state(f"#{name}") for name in ("measured", "first argument", "second argument"))


@dataclass(frozen=True)
class Terms:
    """One row's part, as graphs of the measured value and the distribution's two arguments."""

    cost: Node
    gradient: tuple[Node, ...]  # of the cost, in the arguments
    roots: tuple[tuple[Node, Node], ...]  # the curvature to step by is the sum of their outer products
    information_roots: tuple[tuple[Node, Node], ...]  # the same for the Fisher information
    is_pooled: bool  # it shares an unknown variance, and `cost` is half the squared residual


@lru_cache(maxsize=64)
def scorer(series: tuple[Terms, ...], size: int) -> MachineCode:
    """`call(found, measured, which, pool, scores, rows, stride, count)` gives the cost, gradient and information.

    `found` is problems by `size` estimates by rows by the arguments and then their sensitivities; with no estimates, it
    has only the arguments. Problem i has the data at `which[i] * stride`. `pool` is the number of values that share a
    variance, and the least sum of squares that they can have.
    """
    code = Builder()
    found, measured, which, pool, scores = (code.memory_argument() for _ in range(5))
    rows, stride, count = (code.int_argument() for _ in range(3))
    length, width = 1 + size + size * size, len(series) * (4 if size else 2)
    # The scores have room at their end for one more set, and for a row of the Jacobian.
    pooled, spare = scores.after(count * length), scores.after((count + 1) * length)
    for problem in code.counting(0, count):
        own, data = scores.after(problem * length), measured.after(which[problem].index * stride)
        for at in code.counting(0, length):
            own[at] = pooled[at] = 0
        for row in code.counting(0, rows):
            for k, terms in enumerate(series):
                cell = found.after((problem * rows * max(size, 1) + row) * width + 2 * k)
                values = {MEASURED: data[rows * k + row], FIRST: cell[0], SECOND: cell[1]}
                with code.when(values[MEASURED].equals(values[MEASURED])):
                    sums = pooled if terms.is_pooled else own
                    _add(code, terms, values, cell.after(2 * len(series)), rows * width, size, sums, spare)
        if any(terms.is_pooled for terms in series):
            # At its own best value, which is the mean square, the variance leaves half the count times its logarithm.
            squares = 2 * pooled[0] + pool[1]
            own[0] += pool[0] * 0.5 * squares.apply("log")
            for at in code.counting(1, length):
                own[at] += pooled[at] * (pool[0] / squares)
        everything = Variable(code.zero)
        for at in code.counting(0, length):
            everything.value += abs(own[at])
        own[0] = (everything.value < math.inf).choose(own[0], math.inf)
    return MachineCode(code)


def _add(
    code: Builder,
    terms: Terms,
    values: dict[Node, Real],
    sensitivities: Memory,
    gap: Index,
    size: int,
    sums: Memory,
    spare: Memory,
) -> None:
    def along(weights: tuple[Node, ...], estimate: Index) -> Real:
        return (
            values[weights[0]] * sensitivities[estimate * gap] + values[weights[1]] * sensitivities[estimate * gap + 1]
        )

    emit_values(code, [terms.cost], values)
    sums[0] += values[terms.cost]
    if not size:
        return
    emit_values(code, [*terms.gradient, *(part for root in terms.roots for part in root)], values)
    for i in code.counting(0, size):
        sums[i + 1] += along(terms.gradient, i)
    for root in terms.roots:
        for i in code.counting(0, size):
            spare[i] = along(root, i)
        for i in code.counting(0, size):
            for j in code.counting(0, size):
                sums[i * size + j + 1 + size] += spare[i] * spare[j]
