"""The stiff solver: SciPy's LSODA on the compiled right-hand side and Jacobian.

It works on a kernel's memory, so either can go on where the other stopped.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME
from endemia.kernels.lanes import Lanes
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.kernels.problem import Problem, Slot, Status
from endemia.kernels.taylor_stepper import SMALLEST
from endemia.numerics import digraphs
from endemia.numerics.roots import first_true
from endemia.numerics.tolerances import ROUNDING
from endemia.prose import moment
from endemia.results import Array
from endemia.structure.dynamics import Dynamics
from endemia.systems.integration import failures
from endemia.systems.integration.program import switch_times

DenseOutput: TypeAlias = Callable[[Array], Array]  # states by times, within one step

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MAX_STEPS = 2_000_000
_STEPS_PER_REVIEW = 2000


@lru_cache(maxsize=32)
def _compiled_jacobian(problem: Problem) -> Pointwise:
    return pointwise(jacobian(problem.derivatives, problem.states), problem.states, problem.parameters)


def _jacobian_at(lanes: Lanes, time: float, state: Array) -> Array:
    # An infinite derivative, as of sqrt(I) at 0, only slows Newton's method if it is left out.
    matrix = _compiled_jacobian(lanes.problem)(time, state, lanes.parameters[:, 0])
    return np.nan_to_num(matrix, posinf=0, neginf=0).reshape(len(state), -1)


def _since(curve: DenseOutput, start: float, highest: Array, times: Array) -> Array:
    return np.minimum(curve(times - start), highest)


def fastest_decay(lanes: Lanes) -> float:
    """Among the states that are in play. One that is empty, and that nothing fills, shortens no step."""
    problem, time, state = lanes.problem, lanes.slots[Slot.TIME, 0], lanes.states[:, 0]
    matrix = _jacobian_at(lanes, time, state)
    changes = pointwise(problem.derivatives, problem.states, problem.parameters)(time, state, lanes.parameters[:, 0])
    in_play = digraphs.reached(matrix.T != 0, (state != 0) | (changes != 0))
    return float(-np.linalg.eigvals(matrix[np.ix_(in_play, in_play)]).real.min(initial=0))


class StiffSolver:
    def __init__(self, dynamics: Dynamics, lanes: Lanes, rtol: float) -> None:
        self.warnings: list[Diagnostic] = []
        self._dynamics, self._lanes, self._rtol = dynamics, lanes, max(rtol / 10, 3e-14)
        self._slots, self._state, self._parameters = lanes.slots[:, 0], lanes.states[:, 0], lanes.parameters[:, 0]
        self._lowest = lanes.lowest
        problem = lanes.problem
        self._derivatives = pointwise(problem.derivatives, problem.states, problem.parameters)
        self._counted = pointwise(problem.counted, (TIME, *problem.states), problem.parameters)
        self._watched = pointwise(problem.watched, problem.states, problem.parameters)
        self._shown = pointwise(problem.shown, (TIME, *problem.states), problem.parameters)
        self._is_relative, self._is_stiff, self._nudge = True, False, 1e-14

    @property
    def rtol(self) -> float:
        """The run's tolerance, which it may have had to loosen."""
        return 10 * self._rtol

    def advance(self, steps: int | None) -> None:
        """Take that many steps or, for a stiff model, go on to the kernel's stop, and set its status as it would."""
        stop, self._is_stiff = self._slots[Slot.STOP], steps is None
        self._slots[Slot.STATUS] = Status.RUNNING
        if self._triggered():
            return
        self._record(lambda times: np.outer(self._state, np.ones_like(times)), self._slots[Slot.TIME])
        for taken, (curve, reached) in enumerate(self._steps(stop)):
            if self._lanes.problem.watched:
                reached = self._earliest(curve, reached, self._has_changed)
            self._record(curve, reached)
            if self._triggered() or taken == steps:
                return
            if taken > _MAX_STEPS:
                raise failures.too_many_steps(self._dynamics, reached)
        self._slots[Slot.STATUS] = Status.ARRIVED

    def _steps(self, stop: float) -> Iterator[tuple[DenseOutput, float]]:
        start = self._slots[Slot.TIME]
        for end in [*switch_times(self._lanes.problem, self._parameters, start, stop), stop]:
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
        atol = np.where((self._lowest == 0) & ~unfilled & self._is_relative, SMALLEST, self._rtol * typical)
        longest = (end - start) / 500 if any(part.has_time for part in self._lanes.problem.integrands) else np.inf
        first_step = None
        if self._is_stiff and (decay := fastest_decay(self._lanes)) > 0:
            # LSODA starts with its non-stiff method, and never leaves it if the fast modes are so exactly at rest that
            # it cannot see them. A nudge at the level of rounding error and a long first step show them to it.
            state = state * (1 + self._nudge * np.cos(2.4 * np.arange(len(state))))
            first_step = min(100 / decay, (end - start) / 2)
        solver = LSODA(
            right_hand_side,
            0,
            state,
            end - start,
            first_step,
            rtol=self._rtol,
            atol=atol,
            max_step=longest,
            jac=jacobian_at,
        )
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
            if first_step and taken == 500 and not solver.njev and self._nudge < self._rtol:
                self._nudge *= 10
                return None
            if solver.status == "finished" or (taken > 200 and self._is_relative and (self._state[unfilled] > 0).any()):
                return None
        return None

    def _is_held_by_rounding(self, step: float) -> bool:
        """If so, loosens the tolerance. Where very fast flows all but cancel, no step is as accurate as was asked."""
        if self._rtol > 1e-7 or 1e-16 * fastest_decay(self._lanes) * step < self._rtol / 100:
            return False
        self._rtol *= 30
        message = (
            "Some flows are so fast that their rounding error is larger than the tolerance, which was loosened. Lower "
            "rates may have the same effect on the model."
        )
        self.warnings[:] = dict.fromkeys([*self.warnings, Diagnostic(Code.TOLERANCE_LOOSENED, message)])
        return True

    def _loosen_or_fail(self, end: float) -> None:
        time = self._slots[Slot.TIME]
        if not self._is_relative:
            failures.raise_if_not_finite_ahead(self._dynamics, self._lanes, (end - time) / 100)
            raise failures.too_many_steps(self._dynamics, time)
        self._is_relative = False
        message = (
            f"Near {moment(time, self._dynamics.model.time_unit)}, values below "
            f"{1e-8 * self._dynamics.system.size:.0e} could not be followed to their full relative accuracy."
        )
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

    def _has_changed(self, time: float, state: Array) -> bool:
        return bool((self._watched(time, state, self._parameters) != self._lanes.watched[:, 0]).any())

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
            lanes.outputs[0, width:, first:last] = self._shown(
                0, np.vstack([edges[1:], states]).T[:-1], self._parameters
            ).T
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
