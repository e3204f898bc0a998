"""The ODE integrator: one run on the Taylor kernel, with a stiff solver and Filippov sliding where it needs them.

The stiff solver is SciPy's LSODA on the compiled right-hand side and Jacobian. It works on the kernel's memory, so
either can go on where the other stopped.

A switch that is pushed from both sides, as births do to `if(S > 0, doses, 0)`, is followed along its boundary. The two
branches are mixed in the proportion that keeps the gap at zero (Filippov 1988).
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import clash
from endemia.ir.derivatives import jacobian, tangents
from endemia.ir.graph import ONE, TIME, ZERO, Node, in_order, node, replaced
from endemia.ir.operations import switches_in
from endemia.kernels.lanes import Lanes
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.kernels.problem import Guard, Problem, Slot, Status
from endemia.kernels.steppers import SMALLEST
from endemia.numerics import digraphs
from endemia.numerics.roots import first_true
from endemia.numerics.tolerances import EQUAL, ROUNDING
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import Dynamics, Setting
from endemia.systems.integration import failures
from endemia.systems.integration.program import switch_times

# The kernel comes back about every 10 ms, so that Ctrl-C works and progress can be judged.
_WORK_PER_CALL = 1_500_000
_CALLS_WORTH_AVOIDING = 20
_MAX_CALLS = 3000
_MAX_SLIDING_CHANGES = 100_000
# The last terms of a series overstate one step's error, but errors add up over many steps.
LOCAL_SHARE = 0.1
DenseOutput: TypeAlias = Callable[[Array], Array]  # states by times, within one step
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MAX_STEPS, _STEPS_PER_REVIEW = 2_000_000, 2000  # of the stiff solver


class Integrator:
    """The problem's first states are those of `dynamics`. Further ones, such as sensitivities, may take either sign."""

    def __init__(
        self, dynamics: Dynamics, problem: Problem, times: Array, setting: Setting, rtol: float, span: float
    ) -> None:
        self.dynamics, self.rtol, self._problem = dynamics, rtol, problem
        self.methods = ["iteration" if problem.is_map else "Taylor series"]
        self.warnings: list[Diagnostic] = []
        self.lanes = Lanes(with_sliding_watched(problem), times)
        state, parameters = setting.state[:, None], setting.parameters[:, None]
        self.lanes.begin(setting.time, state, parameters, rtol * LOCAL_SHARE, span / 1000)
        own = setting.state[: len(dynamics.states)]
        size = np.abs(own[: len(dynamics.stages)]).sum() or 1
        # What leaves after a delay matches what entered only to within the tolerance.
        slack = (max(100 * rtol, ROUNDING) if problem.delays else ROUNDING) * size
        self.lanes.floors[: len(own), 0] = np.where((own >= 0) & dynamics.has_floor, -slack, -np.inf)
        self.slides: tuple[Node, ...] = ()
        self._steps = max(_WORK_PER_CALL // (problem.work + 200 * len(problem.delays)), 20)
        self._is_stiff = False
        self._stiff_steps = 32
        self._calls = self._sliding_changes = 0

    @property
    def time(self) -> float:
        return float(self.lanes.slots[Slot.TIME, 0])

    @property
    def state(self) -> Array:
        """A view: writing to it changes the run."""
        return self.lanes.states[:, 0]

    @property
    def parameters(self) -> Array:
        return self.lanes.parameters[:, 0]

    @property
    def outputs(self) -> Array:
        """States and counts by times. Rounding error below zero is removed."""
        outputs: Array = self.lanes.outputs[0]
        for row in np.flatnonzero(self.lanes.floors[:, 0] > -np.inf):
            np.maximum(outputs[row], 0, out=outputs[row])
        return outputs

    def run_to(self, stop: float) -> bool:
        """Go on to `stop`, or until a watched condition changes. Says whether it arrived."""
        lanes, own = self.lanes, len(self._problem.watched)
        while True:
            lanes.aim(stop)
            before, seen = self.time, lanes.watched[:, 0].copy()
            if self._is_stiff:
                self._use_stiff_solver(None)
            else:
                lanes.advance(self._steps)
            status = lanes.slots[Slot.STATUS, 0]
            if status == Status.RUNNING:
                self._check_stiffness(before, stop)
            elif status not in (Status.ARRIVED, Status.TRIGGERED):
                failures.raise_if_the_model_is_at_fault(self.dynamics, lanes)
                # No series exists here, as for I^0.9 at I = 0. Step past the place without one, further each time.
                self._stiff_steps *= 2
                self._use_stiff_solver(self._stiff_steps)
                status = lanes.slots[Slot.STATUS, 0]
            if status == Status.ARRIVED:
                return True
            if status == Status.TRIGGERED:
                changed = lanes.watched[:, 0] != seen
                if len(changed) > own:
                    self._update_sliding(changed)
                if changed[:own].any():
                    return False

    def leave_slides(self) -> None:
        """To be called when the state has been moved from outside."""
        if self.slides:
            self._slide_along(())
        self.lanes.watched[len(self._problem.watched) :] = np.nan

    def _update_sliding(self, changed: Array) -> None:
        def holds(slides: tuple[Node, ...], switch: Node) -> bool:
            both = approach_speeds(sliding(self._problem, slides), switch)
            return bool((self._now(both) > 0).all())

        free = sliding_candidates(sliding(self._problem, self.slides))
        slides: tuple[Node, ...] = ()
        for switch in self.slides:
            slides += (switch,) * holds(slides, switch)
        for switch, has_flipped in zip(free, changed[len(changed) - len(free) :], strict=True):
            if has_flipped and abs(self._now(switch.args)[0]) <= self._boundary_width(switch):
                slides += (switch,) * holds(slides, switch)
        if slides != self.slides:
            self._slide_along(slides)
        self._sliding_changes += 1
        if self._sliding_changes > _MAX_SLIDING_CHANGES:
            raise failures.too_many_steps(self.dynamics, self.time)

    def _now(self, outputs: tuple[Node, ...]) -> Array:
        problem = self._problem
        compiled = pointwise(outputs, (*problem.states, *(delay.value for delay in problem.delays)), problem.parameters)
        return compiled(self.time, np.concatenate([self.state, self.lanes.delayed[:, 0]]), self.parameters)

    def _boundary_width(self, switch: Node) -> float:
        """The gap within which a switch is on its boundary. A gap can also jump across it."""
        sizes = (Guard(switch.args[0], switch).rounding, *approach_speeds(sliding(self._problem, self.slides), switch))
        size, *speeds = np.abs(self._now(sizes))
        return float(EQUAL * (size + sum(speeds) * (abs(self.time) + self.lanes.slots[Slot.SCALE, 0])))

    def _slide_along(self, slides: tuple[Node, ...]) -> None:
        self.slides = slides
        self.lanes.change_to(with_sliding_watched(sliding(self._problem, slides)))
        np.maximum(self.state, self.lanes.lowest, out=self.state)

    def _check_stiffness(self, before: float, stop: float) -> None:
        self._calls += 1
        covered = self.time - before
        if covered * _CALLS_WORTH_AVOIDING > stop - self.time:
            return
        # At calls 1, 2, 4 and so on: the test costs more than a call.
        if self._calls & (self._calls - 1) == 0 and not (self._problem.delays or self._problem.is_map):
            # A state that has underflowed only rattles, and its rate of loss would hold the steps down.
            self.state[(np.abs(self.state) < SMALLEST) & (self.lanes.lowest == 0)] = 0
            self._is_stiff = _fastest_decay(self.lanes) * covered / self._steps > 2
        if self._calls > _MAX_CALLS or (self._calls > 30 and covered * 100 * _MAX_CALLS < stop - self.time):
            raise failures.too_many_steps(self.dynamics, self.time)

    def _use_stiff_solver(self, steps: int | None) -> None:
        if self._problem.delays:
            left = self.lanes.slots[Slot.STOP, 0] - self.time
            failures.raise_if_not_finite_ahead(self.dynamics, self.lanes, 1e-6 * left)
            rough = f"a rate that is not smooth, as at {moment(self.time, self.dynamics.model.time_unit, 6)}"
            hint = "Look for a root or a fractional power of an empty state, and start it above 0."
            raise clash("a delay", rough, hint)
        if "LSODA" not in self.methods:
            self.methods.append("LSODA")
        solver = _StiffSolver(self.dynamics, self.lanes, self.rtol)
        solver.advance(steps)
        self.rtol = max(self.rtol, 10 * solver.rtol)  # which it may have had to loosen
        self.warnings += [warning for warning in solver.warnings if warning not in self.warnings]


@lru_cache(maxsize=32)
def _compiled_jacobian(problem: Problem) -> Pointwise:
    return pointwise(jacobian(problem.derivatives, problem.states), problem.states, problem.parameters)


def _jacobian_at(lanes: Lanes, time: float, state: Array) -> Array:
    # An infinite derivative, as of sqrt(I) at 0, only slows Newton's method if it is left out.
    matrix = _compiled_jacobian(lanes.problem)(time, state, lanes.parameters[:, 0])
    return np.nan_to_num(matrix, posinf=0, neginf=0).reshape(len(state), -1)


def _since(curve: DenseOutput, start: float, highest: Array, times: Array) -> Array:
    return np.minimum(curve(times - start), highest)


def _fastest_decay(lanes: Lanes) -> float:
    """Among the states that are in play. One that is empty, and that nothing fills, shortens no step."""
    problem, time, state = lanes.problem, lanes.slots[Slot.TIME, 0], lanes.states[:, 0]
    matrix = _jacobian_at(lanes, time, state)
    changes = pointwise(problem.derivatives, problem.states, problem.parameters)(time, state, lanes.parameters[:, 0])
    in_play = digraphs.reached(matrix.T != 0, (state != 0) | (changes != 0))
    return float(-np.linalg.eigvals(matrix[np.ix_(in_play, in_play)]).real.min(initial=0))


class _StiffSolver:
    def __init__(self, dynamics: Dynamics, lanes: Lanes, rtol: float) -> None:
        self.warnings: list[Diagnostic] = []
        self._dynamics, self._lanes, self.rtol = dynamics, lanes, max(rtol / 10, 3e-14)
        self._slots, self._state, self._parameters = lanes.slots[:, 0], lanes.states[:, 0], lanes.parameters[:, 0]
        self._lowest = lanes.lowest
        problem = lanes.problem
        self._derivatives = pointwise(problem.derivatives, problem.states, problem.parameters)
        self._counted = pointwise(problem.counted, (TIME, *problem.states), problem.parameters)
        self._watched = pointwise(problem.watched, problem.states, problem.parameters)
        self._shown = pointwise(problem.shown, (TIME, *problem.states), problem.parameters)
        self._is_relative, self._is_stiff, self._nudge = True, False, 1e-14

    def advance(self, steps: int | None) -> None:
        """Take that many steps or, for a stiff model, go on to the kernel's stop, and set its status as it would."""
        stop, self._is_stiff = self._slots[Slot.STOP], steps is None
        self._slots[Slot.STATUS] = Status.RUNNING
        if self._triggered():
            return
        self._record(lambda times: np.outer(self._state, np.ones_like(times)), self._slots[Slot.TIME])

        def has_changed(time: float, state: Array) -> bool:
            return bool((self._watched(time, state, self._parameters) != self._lanes.watched[:, 0]).any())

        for taken, (curve, reached) in enumerate(self._steps(stop)):
            if self._lanes.problem.watched:
                reached = self._earliest(curve, reached, has_changed)
            self._record(curve, reached)
            if self._triggered() or taken == steps:
                return
            if taken > _MAX_STEPS:
                raise failures.too_many_steps(self._dynamics, reached)
        self._slots[Slot.STATUS] = Status.ARRIVED

    def _steps(self, stop: float) -> Iterator[tuple[DenseOutput, float]]:
        for end in [*switch_times(self._lanes.problem, self._parameters, self._slots[Slot.TIME], stop), stop]:
            while self._slots[Slot.TIME] < end:
                yield from self._smooth_steps(end)

    def _smooth_steps(self, end: float) -> Iterator[tuple[DenseOutput, float]]:
        """Steps up to `end`, before which no rate jumps. Ends early when it needs other tolerances."""
        from scipy.integrate import LSODA

        start, state = self._slots[Slot.TIME], self._state.copy()
        clock = max(abs(start), abs(end))
        margin = min(1e-10 * clock, (end - start) / 4)
        if end - start < ROUNDING * clock:
            yield lambda times: np.outer(state, np.ones_like(times)), end
            return

        # The solver's rounding error must not fill a state that nothing flows into: it could seed an epidemic.
        unfilled = (state == 0) & (self._lowest == 0)
        highest, has_unfilled = np.where(unfilled, 0, np.inf), unfilled.any()

        # The solver's clock starts at 0, so that its first steps can be shorter than the rounding error of the time.
        def right_hand_side(elapsed: float, state: Array) -> Array:
            # The very end already belongs to the next branch of a switch.
            time = min(start + elapsed, end - margin)
            if not has_unfilled:
                return self._derivatives(time, np.maximum(state, self._lowest), self._parameters)
            found = self._derivatives(time, np.clip(state, self._lowest, highest), self._parameters)
            highest[found != 0] = np.inf
            return found

        def jacobian_at(elapsed: float, state: Array) -> Array:
            found = _jacobian_at(self._lanes, min(start + elapsed, end - margin), np.maximum(state, self._lowest))
            return found * (highest > 0)

        typical = np.where(self._lowest == 0, 1e-8 * self._dynamics.system.size, np.maximum(np.abs(state), 1e-6))
        atol = np.where((self._lowest == 0) & ~unfilled & self._is_relative, SMALLEST, self.rtol * typical)
        longest = (end - start) / 500 if any(part.has_time for part in self._lanes.problem.integrands) else np.inf
        first_step = None
        if self._is_stiff and (decay := _fastest_decay(self._lanes)) > 0:
            # LSODA starts with its non-stiff method, and never leaves it if the fast modes are so exactly at rest that
            # it cannot see them. A nudge at the level of rounding error and a long first step show them to it.
            state = state * (1 + self._nudge * np.cos(2.4 * np.arange(len(state))))
            first_step = min(100 / decay, (end - start) / 2)
        accuracy = {"rtol": self.rtol, "atol": atol, "max_step": longest}
        solver = LSODA(right_hand_side, 0, state, end - start, first_step, jac=jacobian_at, **accuracy)
        reviewed, has_begun = start, False
        for taken in range(1, _MAX_STEPS + 3):
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            reached = end if solver.status == "finished" else min(start + solver.t, end)
            stuck = solver.status == "failed" or not np.isfinite(solver.y).all() or solver.t == solver.t_old
            stuck = stuck or (has_begun and reached == self._slots[Slot.TIME] < end)
            if taken % _STEPS_PER_REVIEW == 0:
                stuck = stuck or not has_begun or reached - reviewed < 1e-10 * (reached - start)
                is_still = np.allclose(state, solver.y, 0.7, 0)  # sound steps would have changed it far more
                if not stuck and is_still and self._is_held_by_rounding((reached - reviewed) / _STEPS_PER_REVIEW):
                    return None
                reviewed, state = reached, solver.y.copy()
            if stuck:
                return self._loosen_or_fail(end)
            if has_begun := has_begun or reached == end or solver.step_size > 1e-14 * abs(start):
                yield partial(_since, solver.dense_output(), start, highest[:, None]), reached
            if first_step and taken == 500 and not solver.njev and self._nudge < self.rtol:
                self._nudge *= 10
                return None
            if solver.status == "finished" or (taken > 200 and self._is_relative and (self._state[unfilled] > 0).any()):
                return None
        return None

    def _is_held_by_rounding(self, step: float) -> bool:
        """If so, loosens the tolerance. Where very fast flows all but cancel, no step is as accurate as was asked."""
        if self.rtol > 1e-7 or 1e-16 * _fastest_decay(self._lanes) * step < self.rtol / 100:
            return False
        self.rtol *= 30
        message = (
            "Some flows are so fast that their rounding error is larger than the tolerance, which was loosened. Lower "
            "rates may have the same effect on the model."
        )
        self.warnings[:] = dict.fromkeys([*self.warnings, Diagnostic(Code.TOLERANCE_LOOSENED, message)])
        return True

    def _loosen_or_fail(self, end: float) -> None:
        dynamics, time = self._dynamics, self._slots[Slot.TIME]
        if not self._is_relative:
            failures.raise_if_not_finite_ahead(dynamics, self._lanes, (end - time) / 100)
            raise failures.too_many_steps(dynamics, time)
        self._is_relative = False
        when, least = moment(time, dynamics.model.time_unit), 1e-8 * dynamics.system.size
        message = f"Near {when}, values below {least:.0e} could not be followed to their full relative accuracy."
        self.warnings.append(Diagnostic(Code.SMALL_VALUES_INEXACT, message))

    def _triggered(self) -> bool:
        if not self._lanes.problem.watched:
            return False
        before = self._lanes.watched[:, 0].copy()
        now = self._watched(self._slots[Slot.TIME], self._state, self._parameters)
        self._lanes.watched[:, 0] = now
        if changed := bool((np.abs(now - before) > 0).any()):
            self._slots[Slot.STATUS] = Status.TRIGGERED
        return changed

    def _earliest(self, curve: DenseOutput, high: float, holds: Callable[[float, Array], bool]) -> float:
        def is_past(time: float) -> bool:
            return holds(time, curve(np.array([time]))[:, 0])

        return first_true(is_past, self._slots[Slot.TIME], high) if is_past(high) else high

    def _record(self, curve: DenseOutput, reached: float) -> None:
        lanes, slots, size, width = self._lanes, self._slots, len(self._state), self._lanes.problem.width
        first = int(slots[Slot.NEXT_OUTPUT])
        last = max(first, min(int(np.searchsorted(lanes.times, reached, "right")), int(slots[Slot.OUTPUT_LIMIT])))
        edges = np.concatenate(([slots[Slot.TIME]], lanes.times[first:last], [reached]))
        states = curve(edges[1:])
        if (states[:, -1] < lanes.floors[:, 0]).any():
            time = self._earliest(curve, reached, lambda _, state: bool((state < lanes.floors[:, 0]).any()))
            failures.raise_if_overdrawn(self._dynamics, lanes, time, curve(np.array([time]))[:, 0])
        lanes.outputs[0, :size, first:last] = states[:, :-1]
        if lanes.problem.shown:
            shown = self._shown(0, np.vstack([edges[1:], states]).T[:-1], self._parameters)
            lanes.outputs[0, width:, first:last] = shown.T
        if lanes.problem.counted:
            # By quadrature over each interval: a running total would lose the few cases of a trough.
            halves = np.diff(edges)[:, None] / 2
            times = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
            points = np.column_stack([times, np.maximum(curve(times).T, self._lowest)])
            rates = self._counted(0, points, self._parameters).reshape(len(halves), len(_NODES), -1)
            counts = np.einsum("inc,n->ic", rates, _WEIGHTS) * halves
            counts[0] += lanes.values[size:, 0]
            lanes.outputs[0, size:width, first:last], lanes.values[size:, 0] = counts[:-1].T, counts[-1]
        self._state[:] = np.maximum(states[:, -1], self._lowest)
        slots[Slot.TIME], slots[Slot.NEXT_OUTPUT] = reached, last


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
    speeds = {switch: approach_speeds(problem, switch) for switch in found.values()}
    return tuple(switch for switch, (down, up) in speeds.items() if -down is not up)


def _on_side(outputs: tuple[Node, ...], switch: Node, is_above: bool) -> tuple[Node, ...]:
    sides = {switch.args[0]: is_above, _opposite(switch.args[0]): not is_above}
    alike = (other for other in _discontinuities(outputs) if other.args[0] in sides)
    return replaced(outputs, {other: ONE if sides[other.args[0]] else ZERO for other in alike})


@lru_cache(maxsize=256)
def approach_speeds(problem: Problem, switch: Node) -> tuple[Node, Node]:
    """How fast each branch, the upper first, drives the gap towards zero."""
    branches = (zip(problem.states, _on_side(problem.derivatives, switch, side), strict=True) for side in (True, False))
    above, below = (tangents(switch.args, {TIME: ONE} | dict(changes))[0] for changes in branches)
    return -above, below


@lru_cache(maxsize=256)
def sliding(problem: Problem, slides: tuple[Node, ...]) -> Problem:
    """The problem along these switches. It watches for the end of each slide."""
    if not slides:
        return problem
    problem, switch = sliding(problem, slides[:-1]), slides[-1]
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
def with_sliding_watched(problem: Problem) -> Problem:
    """The problem with the switches that it might slide along watched too, after all else."""
    return replace(problem, watched=problem.watched + sliding_candidates(problem))
