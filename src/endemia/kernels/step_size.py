"""Code that chooses how far a Taylor series may be followed. Steps are in units of the series' scale."""

from endemia.kernels.builder import Builder, Memory, Real, Variable
from endemia.kernels.problem import Problem
from endemia.kernels.series import ORDER, ROW

# Below this, a value is taken as zero and its error is no longer controlled.
SMALLEST = 1e-290
ROUNDING = 2.0**-50
UNROLLED_ROWS = 8
_MOST_GROWTH = 16.0


def accurate_step(code: Builder, problem: Problem, table: Memory, tolerance: Real) -> Real:
    """The step at which the last two terms of every series are within the tolerance of that series' own size.

    Under one shared scale, a million susceptibles would hide any error in a trough of infectives.
    """
    states, width = len(problem.states), problem.width
    # Rows, and their first and last coefficient. A count is judged by its rate, not by what has accumulated.
    blocks = [(0, states, 0, ORDER), (states, width, 1, ORDER), (width, width + len(problem.followed), 0, ORDER - 1)]
    blocks = [block for block in blocks if block[0] < block[1]]
    log_tolerance = tolerance.rough_log2()
    log_step = code.real(_MOST_GROWTH).rough_log2()
    for top, bottom, first, last in blocks:
        worst = {k: Variable(code.zero) for k in (last - 1, last)}
        for at in code.counting(top, bottom, UNROLLED_ROWS):
            row = table.after(at * ROW)
            weight = 1 / (abs(row[first]) + SMALLEST)
            for k, ratio in worst.items():
                ratio.value = ratio.value.at_least(abs(row[k]) * weight)
        for k, ratio in worst.items():
            log_step = log_step.at_most((log_tolerance - ratio.value.rough_log2()) * (1 / (k - first)))
    chosen = Variable(log_step)
    cramped = log_step < -2
    with code.when(cramped):
        chosen.value = cramped.choose(_step_from_zero(code, blocks, table, log_tolerance), log_step)
    return chosen.value.at_least(-1000).rough_exp2()


def _step_from_zero(code: Builder, blocks: list[tuple[int, int, int, int]], table: Memory, log_tolerance: Real) -> Real:
    """The same, with each series sized by the largest of its early terms: an empty compartment has no size yet."""
    log_step = Variable(code.zero)
    for top, bottom, first, last in blocks:
        for at in code.counting(top, bottom):
            row = table.after(at * ROW)
            for late in code.counting(last - 1, last + 1):
                allowed, filled = Variable(code.real(-1000.0)), Variable(code.zero)
                room = log_tolerance - abs(row[late]).rough_log2()
                for early in code.counting(first, ORDER // 2 + 1):
                    size = abs(row[early])
                    allowed.value = allowed.value.at_least(
                        (room + (size + SMALLEST).rough_log2()) / code.real(late - early)
                    )
                    filled.value += size
                log_step.value = log_step.value.at_most((filled.value > 0).choose(allowed.value, 0))
    return log_step.value


def step_to_switch(row: Memory, side: Real, rounding: Real, step: Real) -> Real:
    """A step that cannot pass a root of the guard by more than rounding error.

    It is the root of a parabola that lies between the guard and zero. Sampling for a change of sign would be cheaper,
    but can jump a short window; these steps converge quadratically on the first root and miss none.
    """
    code, sign = step.code, side * 2 - 1
    curve = Variable(code.zero)
    for back in code.counting(1, ORDER - 1):
        curve.value = curve.value * step + (-(sign * row[ORDER - back])).at_least(0)
    height, slope, bend = abs(row[0]) + rounding * ROUNDING, sign * row[1], curve.value
    root = (slope * slope + 4 * bend * height).apply("sqrt")
    # Each form avoids the other's cancellation. With no slope and no bend it is 0/0, which sets no limit.
    return (slope < 0).choose(2 * height / (root - slope), (slope + root) / (2 * bend))


def step_for_exponent(row: Memory) -> Real:
    """A step in which an exponent gets at most about half way to zero."""
    room = abs(row[0]) * 0.5 + 4
    return (room / abs(row[1])).at_most((room / abs(row[2])).apply("sqrt"))
