"""The recurrences for Taylor coefficients (Jorba and Zou 2005), and the code that applies them node by node.

Series are in theta = (t - t0)/scale, with the scale near the step. Their coefficients then keep to the size of the
value itself, so that a trough of 1e-250 or a rate of 1e20 neither underflows nor overflows them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from endemia.ir.graph import TIME, Node, in_order, node
from endemia.ir.operations import PIECEWISE_CONSTANT
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, Index, Memory, Number, Real, Variable
from endemia.kernels.problem import ORDER, ROW, Problem

COMPANIONS = {"sin": "cos", "cos": "sin", "expm1": "exp"}  # the series that is worked out alongside
# Beyond this many instructions, straight-line code takes LLVM longer to compile than it saves in most runs.
_MAX_UNROLLED = 5000
_SUMS_PER_LOOP = 8


@dataclass(frozen=True)
class Coefficients:
    """One series, as an emitter holds it. `series[k]` emits whatever reads its coefficient of order k."""

    read: Callable[[Index], Real]
    inverse: Real | None = None  # one over its value, if that is at hand

    def __getitem__(self, order: Index) -> Real:
        return self.read(order)

    def dividing(self, numerator: Real) -> Real:
        return numerator / self[0] if self.inverse is None else numerator * self.inverse


@dataclass(frozen=True)
class Recurrence:
    """For w = op(args). At order k, an emitter adds up `summand` for 0 < j < k and hands the sum to `coefficient`.

    That sum needs only lower orders, so the emitter is free to unroll it, or to run several in one loop.
    """

    code: Builder
    op: str
    args: Sequence[Coefficients]
    w: Coefficients
    companion: Coefficients  # w itself, if it has none

    def _number(self, k: Index) -> Number:
        return k if isinstance(k, int) else self.code.real(k)

    def summand(self, j: Index, i: Index) -> Real:
        """Term j of the convolution at order j + i."""
        u, v, w, number = self.args[0], self.args[-1], self.w, self._number
        match self.op:
            case "mul" | "div" | "sqrt":
                left, right = {"mul": (u, v), "div": (w, v), "sqrt": (w, w)}[self.op]
                return left[j] * right[i]
            case "log":
                return w[j] * number(j) * u[i]
            case "pow":
                return (v[0] * number(j) - number(i)) * u[j] * w[i]
        return u[j] * number(j) * self.companion[i]

    def coefficient(self, k: Index, middle: Real) -> Real:
        """Of w, at an order above 0. `middle` is zero unless it is a convolution."""
        u, v, w = self.args[0], self.args[-1], self.w
        u_k, v_k = u[k], v[k]
        match self.op:
            case "add":
                return u_k + v_k
            case "sub":
                return u_k - v_k
            case "neg":
                return -u_k
            case "select":
                return u[0].differs(0).choose(self.args[1][k], v_k)
            case "mul":
                return middle + u[0] * v_k + u_k * v[0]
            case "div":
                return v.dividing(u_k - (middle + w[0] * v_k))
            case "sqrt":
                return w.dividing((u_k - middle) * 0.5)
            case "expm1":
                return self.companion[k]
        middle = middle * (1 / self._number(k))
        match self.op:
            case "exp" | "sin":
                return middle + u_k * self.companion[0]
            case "cos":
                return -(middle + u_k * self.companion[0])
            case "log":
                return u.dividing(u_k - middle)
            case "pow":
                return u.dividing(middle + v[0] * u_k * w[0])
        raise AssertionError(self.op)


def is_convolution(op: str, moving: Sequence[bool]) -> bool:
    """Whether a coefficient needs those of all lower orders. `moving` says which arguments change within a step."""
    is_function = op in ("exp", "log", "sqrt", "sin", "cos", "pow")
    return all(moving) if op == "mul" else moving[1] if op == "div" else is_function


class ScalarSeries:
    """Fills a table with a row of coefficients for each state, count, followed node and exponent, in that order.

    The rows of the delayed values come next, and are filled by the caller.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._tabled = problem.followed + problem.exponents
        needed = in_order([*problem.integrands, *problem.watched, *self._tabled])
        companions = [node(COMPANIONS[part.op], *part.args) for part in needed if part.op in COMPANIONS and part.varies]
        self.nodes = in_order([*problem.states, *companions, *needed])
        moving: dict[Node, None] = {}
        for part in self.nodes:
            if part.varies and part.op not in PIECEWISE_CONSTANT and (not part.args or moving.keys() & set(part.args)):
                moving[part] = None
        self._moving = moving
        self._inner = [part for part in moving if part.op != "state"]
        self._convolved = [w for w in self._inner if is_convolution(w.op, [arg in moving for arg in w.args])]
        self._unrolled = ORDER * len(moving) + ORDER**2 // 2 * len(self._convolved) <= _MAX_UNROLLED
        self.first_delayed = problem.width + len(self._tabled)
        self._first_spare = self.first_delayed + len(problem.delays)
        self.rows = self._first_spare + (0 if self._unrolled else len(self._inner))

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
        divisors = dict.fromkeys(map(self._divisor, self._inner))
        inverses = {part: 1 / values[part] for part in divisors if part is not None}

        def series(part: Node) -> Coefficients:
            return Coefficients(partial(self._term, part), inverses.get(part))

        self._recurrences = {}
        for w in (part for part in self._inner if part is not TIME):
            companion = node(COMPANIONS[w.op], *w.args) if w.op in COMPANIONS else w
            self._recurrences[w] = Recurrence(code, w.op, list(map(series, w.args)), series(w), series(companion))
        self._finish_order(0)
        for k in code.counting(1, ORDER, unroll_to=ORDER if self._unrolled else 0):
            middles = self._middle_sums(k)
            for part in self._inner:
                self._known[part, k] = self._coefficient(part, k, middles.get(part, code.zero))
                if not self._unrolled:
                    table[self._row[part] * ROW + k] = self._known[part, k]
            self._finish_order(k)

    def _finish_order(self, k: Index) -> None:
        problem = self._problem
        factor = self._scale * (1 / (k + 1 if isinstance(k, int) else self._code.real(k + 1)))
        for at, integrand in enumerate(problem.integrands):
            self._table[at * ROW + k + 1] = following = self._term(integrand, k) * factor
            if self._unrolled and at < len(problem.states):
                self._known[problem.states[at], k + 1] = following
        for at, part in enumerate(self._tabled, problem.width):
            self._table[at * ROW + k] = self._term(part, k)

    def _term(self, part: Node, k: Index) -> Real:
        if isinstance(k, int) and k == 0:
            return self._values[part]
        if part not in self._moving:
            return self._code.zero
        known = self._known.get((part, k))
        return self._table[self._row[part] * ROW + k] if known is None else known

    @staticmethod
    def _divisor(part: Node) -> Node | None:
        if part.op in ("log", "pow", "div"):
            return part.args[part.op == "div"]
        return part if part.op == "sqrt" else None

    def _middle_sums(self, k: Index) -> dict[Node, Real]:
        """The convolutions without their end terms. They need only lower orders, so several can share one loop."""
        code = self._code
        sums: dict[Node, Real] = {}
        if isinstance(k, int):
            # From the middle outwards, so that the processor can start on the terms that have been ready longest.
            places = sorted(range(1, k), key=lambda j: abs(2 * j - k))
            summands = {w: self._recurrences[w].summand for w in self._convolved}
            return {w: sum((summand(j, k - j) for j in places), code.zero) for w, summand in summands.items()}
        for first in range(0, len(self._convolved), _SUMS_PER_LOOP):
            running = {w: Variable(code.zero) for w in self._convolved[first : first + _SUMS_PER_LOOP]}
            for j in code.counting(1, k):
                i = k - j
                for w, total in running.items():
                    total.value += self._recurrences[w].summand(j, i)
            sums |= {w: total.value for w, total in running.items()}
        return sums

    def _coefficient(self, w: Node, k: Index, middle: Real) -> Real:
        if w is not TIME:
            return self._recurrences[w].coefficient(k, middle)
        if isinstance(k, int):
            return self._scale if k == 1 else self._code.zero
        return self._code.real(k).equals(1).choose(self._scale, 0)
