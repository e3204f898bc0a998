"""The compiled likelihood: the observation model's arguments in each row of data, and the rows' scores added up.

The code is emitted for a model's own `observe` lines, from the graphs in `inference.families`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from endemia.ir import graph
from endemia.ir.graph import TIME, Node, in_order
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, Index, MachineCode, Memory, Real, Variable
from endemia.kernels.problem import Problem

MEASURED, FIRST, SECOND = (graph.state(f"#{name}") for name in ("measured", "first argument", "second argument"))
# A row is its time, then the outputs after which its interval and its new part of a total begin, and its last output.
TIME_AT, OPENS, TOTALLED, ENDS, KNOWN = range(5)


@dataclass(frozen=True)
class Terms:
    """One row's part, as graphs of the measured value and the distribution's two arguments."""

    cost: Node
    gradient: tuple[Node, ...]  # of the cost, in the arguments
    roots: tuple[tuple[Node, Node], ...]  # the curvature to step by is the sum of their outer products
    information_roots: tuple[tuple[Node, Node], ...]  # the same for the Fisher information
    is_pooled: bool  # it shares an unknown variance, and `cost` is half the squared residual


@lru_cache(maxsize=64)
def observer(
    problem: Problem,
    formulas: tuple[Node, ...],
    counts: tuple[Node, ...],
    totals: tuple[Node, ...],
    shown: tuple[Node, ...],
    known: tuple[Node, ...],
) -> MachineCode:
    """`call(outputs, settings, rows, found, output count, row count, runs)`; `found` is runs by rows by formulas.

    The last four are the inputs that stand for each count in a row, its running total, each shown value, and each
    number that the row itself gives.
    """
    code = Builder()
    outputs, settings, rows, found = (code.memory_argument() for _ in range(4))
    output_count, row_count, runs = (code.int_argument() for _ in range(3))
    states, used = len(problem.states), set(in_order(formulas))
    for run in code.counting(0, runs):
        own = outputs.after(run * output_count * problem.columns)
        setting = settings.after(run * (1 + states + len(problem.parameters)) + 1 + states)
        constants = {part: setting[at] for at, part in enumerate(problem.parameters) if part in used}
        emit_values(code, [part for part in in_order(formulas) if not part.varies], constants)
        running = {part: Variable(code.zero) for part in totals}
        for at in code.counting(0, row_count):
            row = rows.after(at * (KNOWN + len(known)))
            end = row[ENDS].index
            values = constants | {TIME: row[TIME_AT]} | {part: row[k] for k, part in enumerate(known, KNOWN)}
            for column, part in (*enumerate(problem.states), *enumerate(shown, problem.width)):
                if part in used:
                    values[part] = own[output_count * column + end]
            for sums, since in ((counts, OPENS), (totals, TOTALLED)):
                for column, part in enumerate(sums, states):
                    if part in used:
                        summed = running.get(part) or Variable(code.zero)
                        for output in code.counting(row[since].index + 1, end + 1):
                            summed.value += own[output_count * column + output]
                        values[part] = summed.value
            emit_values(code, formulas, values)
            for k, formula in enumerate(formulas):
                found[(run * row_count + at) * len(formulas) + k] = values[formula]
    return MachineCode(code)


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

    def add(terms: Terms, values: dict[Node, Real], sensitivities: Memory, sums: Memory) -> None:
        def along(weights: tuple[Node, ...], estimate: Index) -> Real:
            at = estimate * (rows * width)
            return values[weights[0]] * sensitivities[at] + values[weights[1]] * sensitivities[at + 1]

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

    for problem in code.counting(0, count):
        own, data = scores.after(problem * length), measured.after(which[problem].index * stride)
        for at in code.counting(0, length):
            own[at] = pooled[at] = 0
        for row in code.counting(0, rows):
            for k, terms in enumerate(series):
                cell = found.after((problem * rows * max(size, 1) + row) * width + 2 * k)
                values = {MEASURED: data[rows * k + row], FIRST: cell[0], SECOND: cell[1]}
                with code.when(values[MEASURED].equals(values[MEASURED])):
                    add(terms, values, cell.after(2 * len(series)), pooled if terms.is_pooled else own)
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
