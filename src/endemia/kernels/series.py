"""Code for the Taylor series of a problem's solution (recurrences as in Jorba and Zou 2005).

Series are in theta = (t - t0)/scale, with the scale near the step. Their coefficients then keep to the size of the
value itself, so that a trough of 1e-250 or a rate of 1e20 neither underflows nor overflows them.
"""

from collections.abc import Callable
from typing import TypeAlias

from endemia.ir.graph import PIECEWISE_CONSTANT, TIME, Node, in_order, node
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.builder import Builder, Index, Memory, Number, Real, Variable
from endemia.kernels.problem import Problem

ORDER = 16
ROW = ORDER + 1
# Beyond this many instructions, straight-line code takes LLVM longer to compile than it saves in most runs.
_MOST_UNROLLED = 5000
_SUMS_PER_LOOP = 8
_COMPANIONS = {"sin": "cos", "cos": "sin", "expm1": "exp"}

Summand: TypeAlias = Callable[[Index, Index], Real]


class Series:
    """Fills a table with a row of coefficients for each state, count, followed node and exponent, in that order.

    The rows of the delayed values come next, and are filled by the caller.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._tabled = problem.followed + problem.exponents
        needed = in_order([*problem.slopes, *problem.watched, *self._tabled])
        companions = [
            node(_COMPANIONS[part.op], *part.args) for part in needed if part.op in _COMPANIONS and part.varies
        ]
        self.nodes = in_order([*problem.states, *companions, *needed])
        moving: dict[Node, None] = {}
        for part in self.nodes:
            if part.varies and part.op not in PIECEWISE_CONSTANT and (not part.args or moving.keys() & set(part.args)):
                moving[part] = None
        self._moving = moving
        self._inner = [part for part in moving if part.op != "state"]
        self._convolved = [part for part in self._inner if self._is_convolution(part)]
        self._unrolled = ORDER * len(moving) + ORDER**2 // 2 * len(self._convolved) <= _MOST_UNROLLED
        self.first_delayed = problem.width + len(self._tabled)
        self._first_spare = self.first_delayed + len(problem.delays)
        self.rows = self._first_spare + (0 if self._unrolled else len(self._inner))

    def _is_convolution(self, part: Node) -> bool:
        if part.op in ("mul", "div"):
            return part.args[1] in self._moving and (part.op == "div" or part.args[0] in self._moving)
        return part.op in ("exp", "log", "sqrt", "sin", "cos", "pow")

    def prepare(self, code: Builder, parameters: Memory, table: Memory) -> dict[Node, Real]:
        """Works out all that is fixed for a run."""
        constants = {part: parameters[at] for at, part in enumerate(self._problem.parameters)}
        fixed = [part for part in self.nodes if not part.varies]
        emit_values(code, fixed + [delay.lag for delay in self._problem.delays], constants)
        return constants

    def emit(self, code: Builder, table: Memory, values: dict[Node, Real], scale: Real) -> None:
        """`values` holds the inputs, and gains the value of every node. The table's first column must be filled."""
        problem = self._problem
        emit_values(code, self.nodes, values)
        self._code, self._table, self._values, self._scale = code, table, values, scale
        self._known: dict[tuple[Node, Index], Real] = {}
        self._row = {part: at for at, part in enumerate(problem.states)}
        self._row |= {delay.value: at for at, delay in enumerate(problem.delays, self.first_delayed)}
        if not self._unrolled:
            self._row |= {part: self._first_spare + at for at, part in enumerate(self._inner)}
        divisors = [self._divisor(part) for part in self._inner]
        self._inverse = {part: 1 / values[part] for part in dict.fromkeys(divisors) if part is not None}
        self._finish_order(0)
        for k in code.counting(1, ORDER, unroll_to=ORDER if self._unrolled else 0):
            middles = self._middle_sums(k)
            for part in self._inner:
                self._set(part, k, self._recurrence(part, k, middles.get(part, code.zero)))
            self._finish_order(k)

    def _finish_order(self, k: Index) -> None:
        problem = self._problem
        factor = self._scale * self._reciprocal(k + 1)
        for at, slope in enumerate(problem.slopes):
            self._table[at * ROW + k + 1] = following = self._term(slope, k) * factor
            if self._unrolled and at < len(problem.states):
                self._known[problem.states[at], k + 1] = following
        for at, part in enumerate(self._tabled, problem.width):
            self._table[at * ROW + k] = self._term(part, k)

    def _set(self, part: Node, k: Index, value: Real) -> None:
        self._known[part, k] = value
        if not self._unrolled:
            self._table[self._row[part] * ROW + k] = value

    def _term(self, part: Node, k: Index) -> Real:
        if isinstance(k, int) and k == 0:
            return self._values[part]
        if part not in self._moving:
            return self._code.zero
        known = self._known.get((part, k))
        return self._table[self._row[part] * ROW + k] if known is None else known

    def _number(self, k: Index) -> Number:
        return k if isinstance(k, int) else self._code.real(k)

    def _reciprocal(self, k: Index) -> Number:
        return 1 / self._number(k)

    @staticmethod
    def _divisor(part: Node) -> Node | None:
        if part.op in ("log", "pow", "div"):
            return part.args[part.op == "div"]
        return part if part.op == "sqrt" else None

    def _summand(self, w: Node) -> Summand:
        """Term j of the convolution for node w at order k, where i = k - j."""
        u, v, term, number = w.args[0], w.args[-1], self._term, self._number
        match w.op:
            case "mul" | "div" | "sqrt":
                left, right = {"mul": (u, v), "div": (w, v), "sqrt": (w, w)}[w.op]
                return lambda j, i: term(left, j) * term(right, i)
            case "log":
                return lambda j, i: term(w, j) * number(j) * term(u, i)
            case "pow":
                return lambda j, i: (self._values[v] * number(j) - number(i)) * term(u, j) * term(w, i)
        slope = w if w.op == "exp" else node(_COMPANIONS[w.op], u)
        return lambda j, i: term(u, j) * number(j) * term(slope, i)

    def _middle_sums(self, k: Index) -> dict[Node, Real]:
        """The convolutions without their end terms. They need only lower orders, so several can share one loop."""
        code = self._code
        sums: dict[Node, Real] = {}
        if isinstance(k, int):
            # From the middle outwards, so that the processor can start on the terms that have been ready longest.
            places = sorted(range(1, k), key=lambda j: abs(2 * j - k))
            return {w: sum((self._summand(w)(j, k - j) for j in places), code.zero) for w in self._convolved}
        for first in range(0, len(self._convolved), _SUMS_PER_LOOP):
            running = {w: Variable(code.zero) for w in self._convolved[first : first + _SUMS_PER_LOOP]}
            for j in code.counting(1, k):
                i = k - j
                for w, total in running.items():
                    total.value += self._summand(w)(j, i)
            sums |= {w: total.value for w, total in running.items()}
        return sums

    def _recurrence(self, w: Node, k: Index, middle: Real) -> Real:
        if w is TIME:
            if isinstance(k, int):
                return self._scale if k == 1 else self._code.zero
            return self._code.real(k).equals(1).choose(self._scale, 0)
        u, v, first = w.args[0], w.args[-1], self._values
        u_k, v_k = self._term(u, k), self._term(v, k)
        match w.op:
            case "add":
                return u_k + v_k
            case "sub":
                return u_k - v_k
            case "neg":
                return -u_k
            case "select":
                return first[u].differs(0).choose(self._term(w.args[1], k), v_k)
            case "mul":
                return middle + first[u] * v_k + u_k * first[v]
            case "div":
                return (u_k - (middle + first[w] * v_k)) * self._inverse[v]
            case "sqrt":
                return (u_k - middle) * 0.5 * self._inverse[w]
            case "expm1":
                return self._term(node("exp", u), k)
        middle = middle * self._reciprocal(k)
        match w.op:
            case "exp":
                return middle + u_k * first[w]
            case "log":
                return (u_k - middle) * self._inverse[u]
            case "pow":
                return (middle + first[v] * u_k * first[w]) * self._inverse[u]
            case "sin":
                return middle + u_k * first[node("cos", u)]
            case "cos":
                return -(middle + u_k * first[node("sin", u)])
        raise AssertionError(w.op)


def polynomial(row: Memory, theta: Real, first: int = 0, last: int = ORDER) -> Real:
    """The sum of row[k] theta^(k - first). Even and odd terms run side by side, which halves the wait."""
    square = theta * theta
    halves = []
    for parity in (first, first + 1):
        total = theta.code.zero
        for k in reversed(range(parity, last + 1, 2)):
            total = total * square + row[k]
        halves.append(total)
    return halves[0] + theta * halves[1]
