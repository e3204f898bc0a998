"""The event loop of one stochastic run: from halt to halt, with fixed sojourns, events and outputs.

Each fixed sojourn has a row in `queues` with its people in order: the time at which each will leave, and the stratum
that each is in now. A time of NaN marks one who has left another way.
"""

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from endemia.results import Array
from endemia.stochastic import records as r
from endemia.stochastic.gillespie import call, compiled, direct_method, evaluate, tau_leap
from endemia.stochastic.records import NOBODY, Plan, Run
from endemia.systems.integration.program import MAX_AT_ONCE

_STEPS_BETWEEN_LEAPS = 100
_EXIT, _STRATUM = range(2)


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
    call(plan.amounts, (run.shared, state, run.spare))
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
        evaluate(plan, run)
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
        halt = min(
            plan.times[run.marks[r.NEXT_OUTPUT]], plan.due_times[run.marks[r.NEXT_EVENT]], _next_exit(run, queues)[0]
        )
        if plan.may_leap and tau_leap(random, plan, run, halt):
            continue
        status, touched = direct_method(random, plan, run, halt, _STEPS_BETWEEN_LEAPS if plan.may_leap else steps)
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
    # Numba's cache notices changes to this file and to the closure, but not to the files that it calls.
    sources = zlib.crc32(
        b"".join(path.read_bytes() for path in map(Path(__file__).with_name, ("gillespie.py", "records.py"))),
        MAX_AT_ONCE,
    )

    def advance(random: np.random.Generator, plan: Plan, run: Run, queues: Array, steps: int) -> tuple[int, Array]:
        assert sources >= 0
        return _advance(random, plan, run, queues, steps)

    try:
        return njit(advance, cache=True, nogil=True)
    except RuntimeError:  # no folder can be written to
        return njit(advance, nogil=True)


advance = _entry_point()
