"""Code for one bundle: its values, and the terms of its series (recurrences as in `kernels/series.py`)."""

from collections.abc import Callable

from endemia.ir.graph import node
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.arrays.bundles import Bundle, Bundles, Pace, Pool, Spot
from endemia.kernels.arrays.moving import Mover, runs_of
from endemia.kernels.builder import Index, Real, Variable

_COMPANIONS = {"sin": "cos", "cos": "sin", "expm1": "exp"}
_PANELS = (8, 4, 2, 1)  # how many vectors of rows are summed side by side
_SIDE_BY_SIDE = 4


class Elementwise:
    def __init__(self, bundle: Bundle, bundles: Bundles, pool: Pool) -> None:
        self.pace, self._part, self._count = bundle.block.pace, bundle.members[0], len(bundle.members)
        self._own, self._convolves = Spot(bundle.block, 0), bundles.convolves(self._part)
        self._args: list[Spot] = []
        self._gathered: list[tuple[list[Spot], Spot]] = []
        for column in zip(*(part.args for part in bundle.members), strict=True):
            spots = [bundles.spots[arg] for arg in column]
            if len(runs_of(spots)) > 1:
                pace = max(spot.block.pace for spot in spots)
                self._gathered.append((spots, Spot(pool.block(self._count, pace, self._convolves), 0)))
            self._args.append(self._gathered[-1][1] if len(runs_of(spots)) > 1 else spots[0])
        self._companion = None
        if self._convolves and self._part.op in _COMPANIONS:
            self._companion = Spot(pool.block(self._count, Pace.MOVING, True), 0)

    def prepare(self, mover: Mover) -> None:
        """What needs doing only once in a run."""
        self._gather(mover, 0, Pace.FIXED, Pace.FIXED)
        if self.pace == Pace.FIXED:
            self._values(mover)

    def emit(self, mover: Mover, k: Index) -> None:
        if isinstance(k, int):
            self._gather(mover, 0, Pace.STEPWISE, Pace.MOVING)
            self._values(mover)
        else:
            self._gather(mover, k, Pace.MOVING, Pace.MOVING)
            self._terms(mover, k)

    def _gather(self, mover: Mover, k: Index, slowest: Pace, fastest: Pace) -> None:
        for spots, target in self._gathered:
            if slowest <= target.block.pace <= fastest:
                mover.copy(spots, k, mover.plane(target, k))

    def _values(self, mover: Mover) -> None:
        part = self._part
        made = {part: mover.plane(self._own, 0)}
        if self._companion:
            made[node(_COMPANIONS[part.op], *part.args)] = mover.plane(self._companion, 0)
        sources = {arg: mover.plane(spot, 0) for arg, spot in zip(part.args, self._args, strict=True)}
        for at in mover.vectors(self._count):
            values = {arg: source[at] for arg, source in sources.items()}
            emit_values(mover.code, made, values)
            for result, target in made.items():
                target[at] = values[result]

    def _terms(self, mover: Mover, k: Index) -> None:
        if not self._convolves:
            for at in mover.vectors(self._count):
                mover.plane(self._own, k)[at] = self._linear(mover, k, at)
            return
        # Each sum waits on its own last addition, so several run side by side.
        vectors = -(-self._count // mover.code.lanes)
        for first, stop, size in ((0, vectors // _SIDE_BY_SIDE, _SIDE_BY_SIDE), (0, 1, vectors % _SIDE_BY_SIDE)):
            for turn in mover.code.counting(first, stop * bool(size), unroll_to=1):
                start = turn * size if size == _SIDE_BY_SIDE else vectors - size
                self._convolved(mover, k, [start + at for at in range(size)])

    def _linear(self, mover: Mover, k: Index, at: Index) -> Real:
        def first(place: int) -> Real:
            return mover.plane(self._args[place], 0)[at]

        def term(place: int) -> Real:
            spot = self._args[place]
            return mover.plane(spot, k)[at] if spot.block.pace == Pace.MOVING else mover.code.zero

        match self._part.op:
            case "add":
                return term(0) + term(1)
            case "sub":
                return term(0) - term(1)
            case "neg":
                return -term(0)
            case "mul":
                return term(0) * first(1) + first(0) * term(1)
            case "div":
                return term(0) / first(1)
        return first(0).differs(0).choose(term(1), term(2))

    def _convolved(self, mover: Mover, k: Index, places: list[Index]) -> None:
        code, op = mover.code, self._part.op
        u, v, w, other = self._args[0], self._args[-1], self._own, self._companion or self._own
        order = code.real(k)

        def term(spot: Spot, j: Index, at: Index) -> Real:
            is_there = spot.block.pace == Pace.MOVING or (isinstance(j, int) and j == 0)
            return mover.plane(spot, j)[at] if is_there else code.zero

        def middles(left: Spot, right: Spot, weight: Callable[[Real, Index], Real] | None = None) -> list[Real]:
            """The sums of left[j] * right[k - j], without the two end terms."""
            totals = [Variable(code.zero) for _ in places]
            for j in code.counting(1, k):
                lefts, rights, number = mover.plane(left, j), mover.plane(right, k - j), code.real(j)
                for at, total in zip(places, totals, strict=True):
                    total.value += lefts[at] * (weight(number, at) if weight else 1) * rights[at]
            return [total.value for total in totals]

        def chained(target: Spot, slope: Spot, sign: int) -> None:
            for at, middle in zip(places, middles(u, slope, lambda j, _: j), strict=True):
                change = middle / order + term(u, k, at) * term(slope, 0, at)
                mover.plane(target, k)[at] = change if sign > 0 else -change

        if op in ("exp", "expm1", "sin", "cos"):
            chained(w, other, -1 if op == "cos" else 1)
            if self._companion:
                chained(other, other if op == "expm1" else w, -1 if op == "sin" else 1)
            return
        weights: dict[str, Callable[[Real, Index], Real]] = {
            "log": lambda j, _: j,
            "pow": lambda j, at: term(v, 0, at) * j - (order - j),
        }
        left, right = {"mul": (u, v), "div": (w, v), "sqrt": (w, w), "log": (w, u), "pow": (u, w)}[op]
        for at, middle in zip(places, middles(left, right, weights.get(op)), strict=True):
            u_0, u_k, v_0, w_0 = term(u, 0, at), term(u, k, at), term(v, 0, at), term(w, 0, at)
            match op:
                case "mul":
                    found = middle + u_0 * term(v, k, at) + u_k * v_0
                case "div":
                    found = (u_k - (middle + w_0 * term(v, k, at))) / v_0
                case "sqrt":
                    found = (u_k - middle) / (2 * w_0)
                case "log":
                    found = (u_k - middle / order) / u_0
                case _:
                    found = (middle / order + v_0 * u_k * w_0) / u_0
            mover.plane(w, k)[at] = found


class Product:
    """A fixed matrix times a vector. The matrix is stored in the order in which it is read."""

    def __init__(self, bundle: Bundle, bundles: Bundles, pool: Pool, zero: Spot) -> None:
        rows, width = bundle.members, pool.width
        self.pace, self._own, columns = bundle.block.pace, Spot(bundle.block, 0), len(rows[0].args) // 2
        self._terms = [bundles.spots[term] for term in rows[0].args[:columns]]
        self._panels: list[tuple[int, int, int]] = []  # how many there are of a size, and their first vector
        self._entries: list[Spot] = []
        done, vectors = 0, -(-len(rows) // width)
        for size in _PANELS:
            self._panels.append((count := (vectors - done) // size, size, done))
            for top in range(done * width, (done + count * size) * width, size * width):
                chosen = [row.args[columns:] for row in rows[top : top + size * width]]
                for column in zip(*chosen, strict=True):
                    self._entries += [bundles.spots[weight] for weight in column] + [zero] * (
                        size * width - len(chosen)
                    )
            done += count * size
        self._matrix = Spot(pool.block(len(self._entries), Pace.FIXED), 0)

    def prepare(self, mover: Mover) -> None:
        mover.copy(self._entries, 0, mover.plane(self._matrix, 0))

    def emit(self, mover: Mover, k: Index) -> None:
        code, columns = mover.code, len(self._terms)
        find, results, matrix = mover.finder(self._terms, k), mover.plane(self._own, k), mover.plane(self._matrix, 0)
        for count, size, first in self._panels:
            for panel in code.counting(0, count, unroll_to=1):
                top = panel * size + first
                totals, entries = [Variable(code.zero) for _ in range(size)], matrix.after(top * columns)
                for column in code.counting(0, columns):
                    term, weights = mover.spread(find(column)), entries.after(column * size)
                    for at, total in enumerate(totals):
                        total.value += weights[at] * term
                for at, total in enumerate(totals):
                    results[top + at] = total.value
