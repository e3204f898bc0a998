"""Filippov sliding: a switch that is pushed from both sides is followed along its boundary.

Births do that to `if(S > 0, doses, 0)`. The two branches are mixed in the proportion that keeps the gap at zero
(Filippov 1988).
"""

from dataclasses import replace
from functools import lru_cache

from endemia.ir.derivatives import tangents
from endemia.ir.graph import ONE, TIME, ZERO, Node, in_order, node, replaced
from endemia.ir.operations import switches_in
from endemia.kernels.problem import Problem


def _opposite(gap: Node) -> Node:
    return gap.args[1] - gap.args[0] if gap.op == "sub" else -gap


def _discontinuities(outputs: tuple[Node, ...]) -> list[Node]:
    return [switch for switch in switches_in(outputs) if switch.op in ("above", "at_least") and switch.has_state]


@lru_cache(maxsize=256)
def sliding_candidates(problem: Problem) -> tuple[Node, ...]:
    """The switches that a run might slide along: one for each boundary."""
    delayed = {delay.value for delay in problem.delays}
    found: dict[Node, Node] = {}
    for switch in [] if problem.is_map else _discontinuities(problem.derivatives):
        if _opposite(switch.args[0]) not in found and delayed.isdisjoint(in_order([switch])):
            found.setdefault(switch.args[0], switch)
    # Where a switch does not change how fast its own gap moves, the run only ever crosses it.
    return tuple(
        switch
        for switch in found.values()
        if -approach_speeds(problem, switch)[0] is not approach_speeds(problem, switch)[1]
    )


def _on_side(outputs: tuple[Node, ...], switch: Node, is_above: bool) -> tuple[Node, ...]:
    sides = {switch.args[0]: is_above, _opposite(switch.args[0]): not is_above}
    return replaced(
        outputs, {s: ONE if sides[s.args[0]] else ZERO for s in _discontinuities(outputs) if s.args[0] in sides}
    )


@lru_cache(maxsize=256)
def approach_speeds(problem: Problem, switch: Node) -> tuple[Node, Node]:
    """How fast each branch, the upper first, drives the gap towards zero."""
    above, below = (
        tangents(
            switch.args,
            {TIME: ONE} | dict(zip(problem.states, _on_side(problem.derivatives, switch, side), strict=True)),
        )[0]
        for side in (True, False)
    )
    return -above, below


def _along(problem: Problem, switch: Node) -> Problem:
    down, up = approach_speeds(problem, switch)
    share = up / (up + down)

    def mixed(outputs: tuple[Node, ...]) -> tuple[Node, ...]:
        branches = zip(_on_side(outputs, switch, True), _on_side(outputs, switch, False), strict=True)
        return tuple(below + share * (above - below) for above, below in branches)

    # Rounding error would move a state that is held at a fixed level, and no step is accurate relative to zero.
    moving = [part for part in in_order(switch.args) if part.varies and not part.args]
    derivatives = zip(problem.states, mixed(problem.derivatives), strict=True)
    recorded = zip(problem.delays, mixed(tuple(delay.recorded for delay in problem.delays)), strict=True)
    return replace(
        problem,
        derivatives=tuple(ZERO if moving == [state] else change for state, change in derivatives),
        counted=mixed(problem.counted),
        shown=mixed(problem.shown),
        delays=tuple(replace(delay, recorded=part) for delay, part in recorded),
        watched=(*problem.watched, node("above", down), node("above", up)),
    )


@lru_cache(maxsize=256)
def sliding(problem: Problem, slides: tuple[Node, ...]) -> Problem:
    """The problem along these switches. It watches for the end of each slide."""
    return _along(sliding(problem, slides[:-1]), slides[-1]) if slides else problem


@lru_cache(maxsize=256)
def with_sliding_watched(problem: Problem) -> Problem:
    """The problem with the switches that it might slide along watched too, after all else."""
    return replace(problem, watched=problem.watched + sliding_candidates(problem))
