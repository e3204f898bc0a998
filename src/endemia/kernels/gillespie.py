"""Gillespie's direct method for rates that do not depend on the time, with one model's states in registers.

It stops before anything out of the ordinary, which the general loop then does.
"""

import math
from enum import IntEnum
from functools import lru_cache
from itertools import accumulate, pairwise

from endemia.ir.graph import Node, in_order
from endemia.kernels.arithmetic import emit_values
from endemia.kernels.jit import Builder, MachineCode, Variable


class Clock(IntEnum):
    TIME = 0
    WAIT = 1  # this and the next are the exponential and the uniform draw for the next event
    UNIFORM = 2
    DRAWN = 3  # how many of the further draws are used, and may be
    LAST_DRAW = 4
    HALT = 5


@lru_cache(maxsize=32)
def gillespie_kernel(
    rates: tuple[Node, ...],
    ends: tuple[tuple[int | None, int | None], ...],
    conditions: tuple[Node, ...],
    reactions: tuple[tuple[tuple[int, ...], float], ...],
    infected: tuple[int, ...],
    states: tuple[Node, ...],
    shared: tuple[Node, ...],
) -> MachineCode:
    """It takes the shared inputs, the state, the clock, the count of each event, the draws and the conditions.

    `reactions` has, for each rate, the rates with which it fires and how many it then moves.
    """
    code = Builder()
    inputs, state, clock, fired, draws, were_true = (code.memory_argument() for _ in range(6))
    code.int_argument()
    constants = {part: inputs[at] for at, part in enumerate(shared)}
    emit_values(code, [part for part in in_order(rates + conditions) if not part.varies], constants)
    heads = [Variable(state[at]) for at in range(len(states))]
    counts = [Variable(fired[at]) for at in range(len(rates))]
    time, wait, uniform = (Variable(clock[at]) for at in (Clock.TIME, Clock.WAIT, Clock.UNIFORM))
    drawn, last = Variable(clock[Clock.DRAWN].index), clock[Clock.LAST_DRAW].index
    with code.loop() as go_on_while:
        before = [head.value for head in heads]
        values = constants | dict(zip(states, before, strict=True))
        emit_values(code, rates + conditions, values)
        cumulative = list(accumulate(values[rate] for rate in rates))
        total, is_ordinary = cumulative[-1], drawn.value < last
        pick = uniform.value * total
        passed = [code.real(1), *((pick >= bound).choose(1, 0) for bound in cumulative[:-1]), code.zero]
        chosen, after = [first - second for first, second in pairwise(passed)], list(before)
        firings = [sum((chosen[at] for at in others), chosen[first]) for (first, *others), _ in reactions]
        moves = [firing * count for firing, (_, count) in zip(firings, reactions, strict=True)]
        for rate, move, (source, target) in zip(rates, moves, ends, strict=True):
            is_ordinary &= values[rate] >= 0
            if source is not None:
                after[source] -= move
            if target is not None:
                after[target] += move
        for source in {source for source, _ in ends if source is not None}:
            is_ordinary &= after[source] >= 0
        for at, condition in enumerate(conditions):
            is_ordinary &= values[condition].equals(were_true[at])
        sick_before, sick_after = (sum((side[at] for at in infected), code.zero) for side in (before, after))
        is_ordinary &= (sick_after > 0) | sick_before.equals(0)
        go_on_while(is_ordinary & (total < math.inf) & (wait.value < total * (clock[Clock.HALT] - time.value)))
        for head, value in zip(heads, after, strict=True):
            head.value = value
        for count, move in zip(counts, moves, strict=True):
            count.value += move
        time.value += wait.value / total
        wait.value, uniform.value = draws[drawn.value], draws[drawn.value + 1]
        drawn.value += 2
    for memory, variables in ((state, heads), (fired, counts), (clock, [time, wait, uniform])):
        for at, variable in enumerate(variables):
            memory[at] = variable.value
    clock[Clock.DRAWN] = code.real(drawn.value)
    return MachineCode(code)
