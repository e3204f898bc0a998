"""One step of many trust-region Gauss-Newton searches within bounds.

SciPy's solvers take one problem at a time and spend longer on a step than the model takes to run. Here every search
proposes a point, all the points are run together on the lanes, and the searches step together.
"""

import math
from enum import IntEnum
from functools import cache

from endemia.kernels.jit import Builder, Flag, Int, MachineCode, Memory, Real, Variable


class Head(IntEnum):
    """The start of a search's record. Then come the vectors in `Part`, and the information matrix."""

    COST = 0
    RADIUS = 1
    PREDICTED = 2  # gain of the step that is being tried
    LENGTH = 3
    STEPS = 4
    LANDMARK = 5  # the cost, and then the steps, when it last made headway
    LANDMARK_STEPS = 6
    IS_SETTLED = 7


class Part(IntEnum):
    POINT = 0
    TRIAL = 1
    LOW = 2
    HIGH = 3
    GRADIENT = 4


class Rule(IntEnum):
    """What the searches share. Then comes the scale of each value, which is scale * sinh(point)."""

    GOING = 0
    TOLERANCE = 1  # in the log-likelihood
    MOST_STEPS = 2


_STALL_STEPS, _STALL_GAIN = 25, 1e-5
_ON_BOUND = 1e-9
# Damping that keeps rounding error from pushing a search along a direction in which the fit does not change.
_LEAST_DAMPING, _ROUNDING = 1e-6, 1e-12


@cache
def descent() -> MachineCode:
    """`call(records, which, scores, values, rules, spare, size, count)`.

    It takes the scores of the `count` searches in `which`, and leaves there those that go on, with their next values.
    """
    code = Builder()
    records, which, scores, values, rules, spare = (code.memory_argument() for _ in range(6))
    size, count = code.int_argument(), code.int_argument()
    scale, going = rules.after(len(Rule)), Variable(code.whole(0))
    for slot in code.counting(0, count):
        number = which[slot]
        search = _Search(records.after(number.index * (size * (size + len(Part)) + len(Head))), size, spare)
        is_stuck = search.judge(scores.after(slot * (size * (size + 1) + 1)), scale, rules[Rule.TOLERANCE])
        is_settled = is_stuck | (search.propose() < rules[Rule.TOLERANCE]) | (search.head[Head.LENGTH] < 1e-13)
        search.head[Head.IS_SETTLED] = is_settled.choose(1, 0)
        with code.when(~is_settled & (search.head[Head.STEPS] < rules[Rule.MOST_STEPS])):
            which[going.value] = number
            for i in code.counting(0, size):
                values[going.value * size + i] = scale[i] * search.trial[i].apply("sinh")
            going.value += 1
    rules[Rule.GOING] = code.real(going.value)
    return MachineCode(code)


class _Search:
    def __init__(self, record: Memory, size: Int, spare: Memory) -> None:
        self.code, self.size, self.head = record.code, size, record
        self.point, self.trial, self.low, self.high, self.gradient, self.matrix = (
            record.after(size * part + len(Head)) for part in range(len(Part) + 1)
        )
        self.step, self.is_free, self.factor = (spare.after(size * at) for at in range(3))

    def judge(self, score: Memory, scale: Memory, tolerance: Real) -> Flag:
        """Move to the trial point if it is better, and resize the region. Says whether no more can be gained."""
        code, head, size = self.code, self.head, self.size
        gain, predicted, length = head[Head.COST] - score[0], head[Head.PREDICTED], head[Head.LENGTH]
        is_better = gain > -1e-12
        with code.when(is_better):
            head[Head.COST] = score[0]
            for i in code.counting(0, size):
                self.point[i] = self.trial[i]
                self.step[i] = scale[i] * self.point[i].apply("cosh")
                self.gradient[i] = score[i + 1] * self.step[i]
            for i in code.counting(0, size):
                for j in code.counting(0, size):
                    self.matrix[i * size + j] = score[(i + 1) * size + j + 1] * self.step[i] * self.step[j]
        wider = (gain > predicted * 0.6).choose(head[Head.RADIUS].at_least(length * 2).at_most(4), head[Head.RADIUS])
        head[Head.RADIUS] = (gain > predicted * 0.2 - 1e-12).choose(wider, length * 0.3)
        head[Head.STEPS] += 1
        with code.when(head[Head.COST] < head[Head.LANDMARK] - tolerance.at_least(_STALL_GAIN)):
            head[Head.LANDMARK], head[Head.LANDMARK_STEPS] = head[Head.COST], head[Head.STEPS]
        is_stalled = head[Head.STEPS] > head[Head.LANDMARK_STEPS] + _STALL_STEPS
        is_noise = ~is_better & (predicted < 1e-8) & (gain > -1e-6)
        return is_stalled | is_noise | ~(head[Head.COST] < math.inf)

    def propose(self) -> Real:
        """Choose the next trial point. Returns what a full Gauss-Newton step would gain."""
        code, size, radius = self.code, self.size, self.head[Head.RADIUS]
        steepness = Variable(code.zero)
        for i in code.counting(0, size):
            self.is_free[i] = (self._is_blocked(i, -self.gradient[i]) | (self.low[i] >= self.high[i])).choose(0, 1)
            steepness.value += self.gradient[i] * self.gradient[i]
        most = (steepness.value.apply("sqrt") / radius).at_least(_LEAST_DAMPING)
        possible = Variable(code.zero)
        with code.loop() as go_on_while:
            is_too_long = self._solve(code.real(_LEAST_DAMPING)) > radius
            possible.value = self._gain()
            with code.when(is_too_long):
                low, high = Variable(code.real(_LEAST_DAMPING)), Variable(most)
                for _ in code.counting(0, 9):
                    middle = (low.value * high.value).apply("sqrt")
                    fits = self._solve(middle) <= radius
                    low.value, high.value = fits.choose(low.value, middle), fits.choose(middle, high.value)
                self._solve(high.value)
            blocked = Variable(code.zero)
            for i in code.counting(0, size):
                with code.when(self._is_blocked(i, self.step[i])):
                    self.is_free[i], blocked.value = 0, code.real(1)
            go_on_while(blocked.value > 0)
        self._stop_at_the_first_bound()
        return possible.value

    def _is_blocked(self, i: Int | int, direction: Real) -> Flag:
        below, above = self.point[i] <= self.low[i] + _ON_BOUND, self.point[i] >= self.high[i] - _ON_BOUND
        return (below & (direction < 0)) | (above & (direction > 0))

    def _stop_at_the_first_bound(self) -> None:
        code, share, squares = self.code, Variable(self.code.real(1)), Variable(self.code.zero)
        for i in code.counting(0, self.size):
            room = (self.step[i] > 0).choose(self.high[i], self.low[i]) - self.point[i]
            share.value = share.value.at_most(abs(room / self.step[i]).at_least(1e-12) * (1 + 1e-12))
        for i in code.counting(0, self.size):
            self.step[i] *= share.value
            self.trial[i] = (self.point[i] + self.step[i]).at_least(self.low[i]).at_most(self.high[i])
            squares.value += self.step[i] * self.step[i]
        self.head[Head.PREDICTED], self.head[Head.LENGTH] = self._gain(), squares.value.apply("sqrt")

    def _gain(self) -> Real:
        code, size, gain = self.code, self.size, Variable(self.code.zero)
        for i in code.counting(0, size):
            gain.value -= self.gradient[i] * self.step[i]
            for j in code.counting(0, size):
                gain.value -= self.step[i] * self.matrix[i * size + j] * self.step[j] * 0.5
        return gain.value

    def _solve(self, damping: Real) -> Real:
        """The damped step in the free directions, by Cholesky's method. Returns its length."""
        code, size, factor, step = self.code, self.size, self.factor, self.step
        for i in code.counting(0, size):
            ridge = damping + self.matrix[i * size + i] * _ROUNDING
            for j in code.counting(0, i + 1):
                entry = Variable(self.matrix[i * size + j] * self.is_free[i] * self.is_free[j])
                for k in code.counting(0, j):
                    entry.value -= factor[i * size + k] * factor[j * size + k]
                pivot = (entry.value.at_least(0) + ridge).apply("sqrt")
                factor[i * size + j] = (code.whole(j) < i).choose(entry.value / factor[j * size + j], pivot)
            step[i] = -self.gradient[i] * self.is_free[i]
            for k in code.counting(0, i):
                step[i] -= factor[i * size + k] * step[k]
            step[i] /= factor[i * size + i]
        squares = Variable(code.zero)
        for back in code.counting(0, size):
            i = size - back - 1
            for k in code.counting(i + 1, size):
                step[i] -= factor[k * size + i] * step[k]
            step[i] /= factor[i * size + i]
            squares.value += step[i] * step[i]
        return squares.value.apply("sqrt")
