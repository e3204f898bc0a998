"""One stochastic run, by Gillespie's direct method, which is exact, or by tau-leaping. `advance` is its event loop.

Each fixed sojourn has a row in `queues` with its people in order: the time at which each will leave, and the stratum
that each is in now. A time of NaN marks one who has left another way.
"""

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from endemia.results import Array
from endemia.stochastic import records as r
from endemia.stochastic.records import NOBODY, Plan, Run
from endemia.systems.integration.program import MAX_AT_ONCE

# Called only from other compiled code, so they need no wrappers.
compiled = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

_CHANGE = 0.02  # the most that one leap may take from or add to a state, as a share of it
_WORTH_A_LEAP = 25.0  # events
_STEPS_BETWEEN_LEAPS = 100
_EXIT, _STRATUM = range(2)


@intrinsic
def _call(_: Any, address: Any, arrays: Any) -> Any:
    """Call compiled code on a tuple of arrays, and on the 1 that tells a `Pointwise` to take one state."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        members = zip(signature.args[1], cgutils.unpack_tuple(builder, args[1]), strict=True)
        given = [context.make_array(kind)(context, builder, array).data for kind, array in members]
        given.append(ir.IntType(64)(1))
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), given)

    return types.void(address, arrays), emit


@compiled
def _draw(random: np.random.Generator, draws: Array, clock: Array) -> tuple[float, float]:
    if clock[r.DRAWN] == len(draws):
        for at in range(0, len(draws), 2):
            draws[at], draws[at + 1] = random.standard_exponential(), random.random()
        clock[r.DRAWN] = 0
    at = int(clock[r.DRAWN])
    clock[r.DRAWN] += 2
    return draws[at], draws[at + 1]


@compiled
def _evaluate(plan: Plan, run: Run) -> None:
    run.shared[0] = run.clock[r.TIME]
    _call(plan.rates, (run.shared, run.state, run.values))


@compiled
def _bad_rate(run: Run, rates: int) -> bool:
    """Rounding can leave a rate such as b * (1 - x) a hair below zero, which is zero."""
    size = 0.0
    for at in range(rates):
        size += abs(run.values[at])
    for at in range(rates):
        if not -1e-9 * max(size, 1e-3) <= run.values[at] < math.inf:
            run.marks[r.CULPRIT], run.clock[r.BAD_VALUE] = at, run.values[at]
            return True
        run.values[at] = max(run.values[at], 0.0)
    return False


@compiled
def _rate_bound(plan: Plan, run: Run, rates: int) -> float:
    """A total rate that cannot be passed before the window ends. The window narrows until little is wasted."""
    clock, time = run.clock, run.clock[r.TIME]
    if clock[r.WINDOW_END] <= time:
        clock[r.WINDOW] *= 2
        clock[r.WINDOW_END] = time + clock[r.WINDOW]
    while True:
        run.shared[0], run.shared[1] = time, clock[r.WINDOW_END]
        _call(plan.bounds, (run.shared, run.state, run.spare))
        most = least = 0.0
        for at in range(rates):
            most += max(run.spare[at], 0.0) if run.spare[at] == run.spare[at] else math.inf
            least += max(run.spare[rates + at], 0.0)
        width = clock[r.WINDOW_END] - time
        if most < math.inf and (most - least < 0.2 * most or (most - least) * width < 0.5):
            return most
        if width < 1e-13 * (abs(time) + abs(plan.times[-1])):
            return most if most < math.inf else least
        clock[r.WINDOW] = width / 2
        clock[r.WINDOW_END] = time + width / 2


@compiled
def _room(plan: Plan, state: Array, rate: int) -> float:
    """How often a reaction can fire before one of its reactants runs out."""
    room, part = math.inf, rate
    while part != NOBODY:
        source, needed, other = plan.sources[part], 0.0, rate
        while other != NOBODY and source != NOBODY:
            needed += plan.counts[other] * (plan.sources[other] == source)
            other = plan.next_part[other]
        if needed > 0:
            room = min(room, state[source] // needed)
        part = plan.next_part[part]
    return room


@compiled
def _react(random: np.random.Generator, plan: Plan, run: Run, part: int, times: int) -> None:
    """Fire every flow of a reaction. A tally that counts only a share of the firings picks them at random."""
    while part != NOBODY:
        whole = math.floor(plan.counts[part])
        moved = times * whole + (random.binomial(times, plan.counts[part] - whole) if plan.counts[part] > whole else 0)
        if plan.sources[part] != NOBODY:
            run.state[plan.sources[part]] -= moved
        if plan.targets[part] != NOBODY:
            run.state[plan.targets[part]] += moved
        run.fired[part] += moved
        part = plan.next_part[part]


@compiled
def _react_once(random: np.random.Generator, plan: Plan, run: Run, rate: int, time: float) -> int:
    """Returns the status. With one A left, 2 A -> B at the rate k * A^2 waits; with none, its rate is at fault."""
    part, times = rate, int(min(_room(plan, run.state, rate), 1))
    while part != NOBODY:
        if plan.sources[part] != NOBODY and run.state[plan.sources[part]] < min(plan.counts[part], 1):
            run.marks[r.CULPRIT] = part
            return r.OVERDRAWN
        part = plan.next_part[part]
    was_infected = (run.state * plan.infected).any()
    _react(random, plan, run, rate, times)
    if was_infected and not (run.state * plan.infected).any():
        run.clock[r.FADED_AT] = time
    return r.GOING


@compiled
def _direct_method(random: np.random.Generator, plan: Plan, run: Run, halt: float, most: int) -> tuple[int, int]:
    """Gillespie's direct method, thinned where rates vary in time (Lewis and Shedler 1979).

    It ends at `halt`, when a condition changes, or after a move into or out of a fixed sojourn. Returns the status, and
    the rate of such a move.
    """
    state, shared, values, fired, clock = run.state, run.shared, run.values, run.fired, run.clock
    sources, targets, infected, queue_of = plan.sources, plan.targets, plan.infected, plan.queue_of
    rates, conditions, has_queues = len(sources) - len(plan.kinds), len(plan.whens), len(plan.sojourn_times) > 0
    time, wait, uniform, draws = clock[r.TIME], clock[r.WAIT], clock[r.UNIFORM], run.draws
    status, touched, steps = r.GOING, NOBODY, 0
    while steps < most and touched == NOBODY:
        if plan.kernel:
            first = clock[r.DRAWN]
            clock[r.TIME], clock[r.WAIT], clock[r.UNIFORM] = time, wait, uniform
            clock[r.HALT], clock[r.LAST_DRAW] = halt, min(len(draws), first + 2 * (most - steps))
            _call(plan.kernel, (shared, state, clock, fired, draws, run.were_true))
            time, wait, uniform = clock[r.TIME], clock[r.WAIT], clock[r.UNIFORM]
            steps += int(clock[r.DRAWN] - first) // 2
        steps += 1
        shared[0] = time
        _call(plan.rates, (shared, state, values))
        total = lowest = 0.0
        for at in range(rates):
            total += values[at]
            lowest = min(lowest, values[at])
        if (lowest < 0 or not total < math.inf) and _bad_rate(run, rates):
            status = r.BAD_RATE
            break
        has_changed = False
        for at in range(conditions):
            has_changed |= values[rates + at] != run.were_true[at]
        if has_changed:
            break
        end = halt
        if plan.bounds:
            clock[r.TIME] = time
            total = _rate_bound(plan, run, rates)
            end = min(halt, clock[r.WINDOW_END])
        if wait >= total * (end - time):
            # What is left of the wait carries over, so that output times do not change the run.
            wait, time = wait - total * (end - time), end
            if end == halt:
                break
            continue
        time += wait / total
        if plan.bounds:
            shared[0] = time
            _call(plan.rates, (shared, state, values))
        pick, chosen = uniform * total, 0
        wait, uniform = _draw(random, draws, clock)
        for at in range(rates):
            pick -= values[at]
            chosen += pick >= 0
        if chosen == rates:
            continue
        source, target = sources[chosen], targets[chosen]
        if plan.next_part[chosen] != NOBODY or plan.counts[chosen] != 1:
            status = _react_once(random, plan, run, chosen, time)
            if status != r.GOING:
                break
        else:
            if source != NOBODY:
                if state[source] < 1:
                    status, run.marks[r.CULPRIT] = r.OVERDRAWN, chosen
                    break
                state[source] -= 1
            if target != NOBODY:
                state[target] += 1
            fired[chosen] += 1
            if source != NOBODY and infected[source] and state[source] == 0 and not (state * infected).any():
                clock[r.FADED_AT] = time
        if has_queues and (
            (source != NOBODY and queue_of[source] >= 0) or (target != NOBODY and queue_of[target] >= 0)
        ):
            touched = chosen
    clock[r.TIME], clock[r.WAIT], clock[r.UNIFORM] = time, wait, uniform
    run.marks[r.STEPS] += steps
    return status, touched


@compiled
def _is_short_enough(plan: Plan, run: Run, middle: Array, length: float) -> bool:
    """Whether the rates change little during a leap, and no switch comes near."""
    rates, now = len(plan.sources) - len(plan.kinds), run.values
    if plan.bounds:
        run.shared[0], run.shared[1] = run.clock[r.TIME], run.clock[r.TIME] + length
        _call(plan.bounds, (run.shared, run.state, run.spare))
    for at in range(rates):
        change = abs(middle[at] - now[at]) + (0.25 * (run.spare[at] - run.spare[rates + at]) if plan.bounds else 0.0)
        if not (middle[at] >= 0 and (change <= 2 * _CHANGE * now[at] or change * length <= 0.1 * _CHANGE)):
            return False
    gaps = slice(rates + len(plan.whens), len(now))
    return not (np.abs(middle[gaps] - now[gaps]) > 0.2 * np.abs(now[gaps])).any()


@compiled
def _tau_leap(random: np.random.Generator, plan: Plan, run: Run, halt: float) -> bool:
    """Tau-leaping: many events at once, if that is accurate and worth it.

    Those who leave a state are one binomial draw, shared among its exits, so no state can go negative. Rates are
    taken half way through, which makes the mean right to second order.
    """
    state, rates = run.state, len(plan.sources) - len(plan.kinds)
    _evaluate(plan, run)
    if _bad_rate(run, rates):
        return False
    gains, losses, middle = np.zeros(len(state) + 1), np.zeros(len(state) + 1), np.zeros(len(run.values))
    surplus = 0.0  # of individuals moved over firings
    for at in range(rates):
        part, moved = at, 0.0
        while part != NOBODY:
            losses[plan.sources[part]] += run.values[at] * plan.counts[part]
            gains[plan.targets[part]] += run.values[at] * plan.counts[part]
            part, moved = plan.next_part[part], moved + plan.counts[part]
        surplus += run.values[at] * (moved - 1)
    length, total = halt - run.clock[r.TIME], gains.sum() - surplus
    for at in range(len(state)):
        if losses[at] > 0:
            length = min(length, _CHANGE * state[at] / losses[at])
        if gains[at] > 0:
            length = min(length, max(_CHANGE * state[at], 0.1) / gains[at])
    while True:
        if length * total < _WORTH_A_LEAP:
            return False
        run.shared[0] = run.clock[r.TIME] + length / 2
        _call(plan.rates, (run.shared, state + length / 2 * (gains - losses)[:-1], middle))
        if _is_short_enough(plan, run, middle, length):
            break
        length /= 2
    # Of those not yet drawn from each state: how many they are, and how many of them are expected to be left over.
    left, expected, was_infected = state.copy(), state.copy(), (state * plan.infected).any()
    for at in range(rates):
        source, mean = plan.sources[at], middle[at] * length
        moved = 0
        if source == NOBODY:
            moved = random.poisson(mean)
        elif mean > 0 and left[source] > 0:
            moved = random.binomial(int(left[source]), mean / max(expected[source], mean))
        if plan.next_part[at] == NOBODY and plan.counts[at] == 1:  # in line, since a call costs more than the draw
            if source != NOBODY:
                left[source], expected[source] = left[source] - moved, expected[source] - mean
                state[source] -= moved
            if plan.targets[at] != NOBODY:
                state[plan.targets[at]] += moved
            run.fired[at] += moved
        elif mean > 0:
            moved, part = int(min(moved, _room(plan, left, at))), at
            while part != NOBODY:
                if plan.sources[part] != NOBODY:
                    left[plan.sources[part]] -= moved * plan.counts[part]
                    expected[plan.sources[part]] -= mean * plan.counts[part]
                part = plan.next_part[part]
            _react(random, plan, run, at, moved)
    run.clock[r.TIME] = halt if length == halt - run.clock[r.TIME] else run.clock[r.TIME] + length
    run.marks[r.STEPS] += 20
    if was_infected and not (state * plan.infected).any():
        run.clock[r.FADED_AT] = run.clock[r.TIME] - length / 2
    return True


@compiled
def _has_any(state: Array, chosen: Array) -> bool:
    found = False
    for at in range(len(state)):
        found |= state[at] * chosen[at] != 0
    return found


@compiled
def _enqueue(plan: Plan, run: Run, queues: Array, state: int, count: int) -> Array:
    """Returns the queues, which may have had to grow."""
    if state == NOBODY or plan.queue_of[state] == NOBODY:
        return queues
    queue = plan.queue_of[state]
    if run.spans[queue, 1] + count > queues.shape[1]:
        wider = np.empty((len(queues), 2 * (count + (run.spans[:, 1] - run.spans[:, 0]).max()) + 1000, 2))
        for row in range(len(queues)):
            first, last = run.spans[row, 0], run.spans[row, 1]
            for at in range(first, last):
                wider[row, at - first, _EXIT] = queues[row, at, _EXIT]
                wider[row, at - first, _STRATUM] = queues[row, at, _STRATUM]
            run.spans[row, 0], run.spans[row, 1] = 0, last - first
        queues = wider
    for at in range(run.spans[queue, 1], run.spans[queue, 1] + count):
        queues[queue, at, _EXIT], queues[queue, at, _STRATUM] = run.clock[r.TIME] + plan.sojourn_times[queue], state
    run.spans[queue, 1] += count
    return queues


@compiled
def _take(random: np.random.Generator, plan: Plan, run: Run, queues: Array, flow: int, count: int) -> None:
    """Choose at random whom a flow takes from a fixed sojourn. They leave its queue, or go on in another stratum."""
    state, is_event = plan.sources[flow], flow >= len(plan.sources) - len(plan.kinds)
    while count > 0 and state != NOBODY and plan.queue_of[state] != NOBODY:
        queue = plan.queue_of[state]
        at = run.spans[queue, 0] + int(random.random() * (run.spans[queue, 1] - run.spans[queue, 0]))
        if queues[queue, at, _STRATUM] == state and not math.isnan(queues[queue, at, _EXIT]):
            count -= 1
            if not plan.transfers[flow]:
                queues[queue, at, _EXIT] = math.nan
            else:  # below zero for one who is on the way
                queues[queue, at, _STRATUM] = -1 - plan.targets[flow] if is_event else plan.targets[flow]


@compiled
def _end_journeys(run: Run, queues: Array) -> None:
    for state in range(len(run.state)):
        run.state[state] += run.on_the_way[state]
        run.on_the_way[state] = 0
    for queue in range(len(queues)):
        for at in range(run.spans[queue, 0], run.spans[queue, 1]):
            queues[queue, at, _STRATUM] = max(queues[queue, at, _STRATUM], -1 - queues[queue, at, _STRATUM])


@compiled
def _next_exit(run: Run, queues: Array) -> tuple[float, int]:
    soonest, which = math.inf, NOBODY
    for queue in range(len(queues)):
        span = run.spans[queue]
        while span[0] < span[1] and math.isnan(queues[queue, span[0], _EXIT]):
            span[0] += 1
        if span[0] < span[1] and queues[queue, span[0], _EXIT] < soonest:
            soonest, which = queues[queue, span[0], _EXIT], queue
    return soonest, which


@compiled
def _arrive(plan: Plan, run: Run, queues: Array, flow: int, count: int) -> Array:
    run.fired[flow] += count
    if plan.transfers[flow]:
        return queues
    if plan.targets[flow] != NOBODY:
        run.state[plan.targets[flow]] += count
    return _enqueue(plan, run, queues, plan.targets[flow], count)


@compiled
def _act(random: np.random.Generator, plan: Plan, run: Run, queues: Array, event: int) -> int:
    """Take an event's people from its source. Returns their number, or NOBODY if the event cannot be done."""
    flow = len(plan.sources) - len(plan.kinds) + event
    source, target, kind, state = plan.sources[flow], plan.targets[flow], plan.kinds[event], run.state
    run.spare[:] = 0  # compiled code does not write an output that is always zero
    _call(plan.amounts, (run.shared, state, run.spare))
    value = run.clock[r.BAD_VALUE] = run.spare[event]
    run.marks[r.CULPRIT] = event
    if kind == r.SETS and plan.owners[target] == NOBODY and math.isfinite(value):
        state[target] = value
        return 0
    stages = np.flatnonzero(plan.owners == source)[: len(state) * (source != NOBODY)]
    there = state[stages].sum() if source != NOBODY else 9e15
    if kind == r.MOVES_SHARE and there == 0:
        return 0
    if not -1e-9 <= value <= (1 if kind == r.MOVES_SHARE else there) * (1 + 1e-12):
        return NOBODY
    # Rounded up or down at random, so that the mean is the amount.
    wanted, moved = int(min(math.floor(max(value, 0) + random.random()), there)), 0
    if kind == r.SETS:
        state[target] = wanted
        return 0
    onward = np.flatnonzero(plan.owners == target)
    for at, stage in enumerate(stages):
        taken, present = 0, int(state[stage])
        if kind == r.MOVES_SHARE:
            taken = random.binomial(present, min(max(value, 0.0), 1.0)) if present else 0
        elif present == there:
            taken = wanted - moved
        else:
            for drawn in range(wanted - moved):
                taken += random.random() * (there - drawn) < present - taken
        there, moved = there - present, moved + taken
        state[stage] -= taken
        if plan.transfers[flow]:
            run.on_the_way[onward[at]] += taken
    _take(random, plan, run, queues, flow, moved)
    return moved if source != NOBODY else wanted


@compiled
def _do_events(random: np.random.Generator, plan: Plan, run: Run, queues: Array) -> tuple[int, Array]:
    """All that are due or have become true, in file order."""
    pending, rates = np.zeros(len(plan.kinds), dtype=np.bool_), len(plan.sources) - len(plan.kinds)
    while plan.due_times[run.marks[r.NEXT_EVENT]] <= run.clock[r.TIME]:
        due = plan.due_events[run.marks[r.NEXT_EVENT]]
        if due != NOBODY:
            pending[due] = True
        run.marks[r.NEXT_EVENT] += 1
    is_midway = False
    for _ in range(MAX_AT_ONCE + len(pending)):
        _evaluate(plan, run)
        for at in range(0 if is_midway else len(plan.whens)):
            pending[plan.whens[at]] |= run.values[rates + at] > run.were_true[at]
            run.were_true[at] = run.values[rates + at]
        if not pending.any():
            return r.GOING, queues
        event = pending.argmax()
        pending[event] = False
        moved = _act(random, plan, run, queues, event)
        if moved == NOBODY:
            return r.BAD_EVENT, queues
        queues = _arrive(plan, run, queues, rates + event, moved)
        is_midway = plan.goes_on[event]
        if plan.transfers[rates + event] and not is_midway:
            _end_journeys(run, queues)
    return r.ENDLESS, queues


@compiled
def _write_output(plan: Plan, run: Run) -> None:
    column, states = run.marks[r.NEXT_OUTPUT], len(run.state)
    for at in range(states):
        run.outputs[at, column] = run.state[at]
    for at in range(len(plan.tallies)):
        run.outputs[states + at, column] = (plan.tallies[at] * run.fired).sum()
    run.fired[:] = 0
    run.marks[r.NEXT_OUTPUT] += 1


@compiled
def _advance(random: np.random.Generator, plan: Plan, run: Run, queues: Array, steps: int) -> tuple[int, Array]:
    """Go on for about that many steps, so that the caller can be interrupted."""
    limit, clock = run.marks[r.STEPS] + steps, run.clock
    one: Any = np.int64(1)  # for a literal, Numba would compile each callee again
    for state in range(len(run.state) if run.marks[r.STEPS] == 0 else 0):
        queues = _enqueue(plan, run, queues, state, int(run.state[state]))
    while run.marks[r.STEPS] < limit:
        exit_time, queue = _next_exit(run, queues)
        is_exit = exit_time <= clock[r.TIME] + 1e-14 * abs(clock[r.TIME])
        if is_exit or len(plan.kinds):
            was_infected, status = _has_any(run.state, plan.infected), r.GOING
            if is_exit:
                stratum = int(queues[queue, run.spans[queue, 0], _STRATUM])
                run.spans[queue, 0] += 1
                run.state[stratum] -= 1
                queues = _arrive(plan, run, queues, plan.sojourn_exits[stratum], one)
            else:
                status, queues = _do_events(random, plan, run, queues)
            if was_infected and not _has_any(run.state, plan.infected):
                clock[r.FADED_AT] = clock[r.TIME]
            if status != r.GOING:
                return status, queues
            if is_exit:
                continue
        while plan.times[run.marks[r.NEXT_OUTPUT]] <= clock[r.TIME]:
            _write_output(plan, run)
            if run.marks[r.NEXT_OUTPUT] == len(plan.times):
                return r.DONE, queues
        due = plan.due_times[run.marks[r.NEXT_EVENT]]
        halt = min(plan.times[run.marks[r.NEXT_OUTPUT]], due, _next_exit(run, queues)[0])
        if plan.may_leap and _tau_leap(random, plan, run, halt):
            continue
        status, touched = _direct_method(random, plan, run, halt, _STEPS_BETWEEN_LEAPS if plan.may_leap else steps)
        if status != r.GOING:
            return status, queues
        if touched != NOBODY:
            source, target = plan.sources[touched], plan.targets[touched]
            if source != NOBODY and plan.queue_of[source] != NOBODY:  # a call is dear, with so many arrays to hand over
                _take(random, plan, run, queues, touched, one)
            if not plan.transfers[touched]:
                queues = _enqueue(plan, run, queues, target, one)
    return r.GOING, queues


def _entry_point() -> Any:
    # Numba's cache notices changes to this file and to the closure, but not to the files that it reads.
    sources = zlib.crc32(Path(r.__file__).read_bytes(), MAX_AT_ONCE)

    def advance(random: np.random.Generator, plan: Plan, run: Run, queues: Array, steps: int) -> tuple[int, Array]:
        assert sources >= 0
        return _advance(random, plan, run, queues, steps)

    try:
        return njit(advance, cache=True, nogil=True)
    except RuntimeError:  # no folder can be written to
        return njit(advance, nogil=True)


advance = _entry_point()
