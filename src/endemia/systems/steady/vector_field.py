"""A model's vector field and its Jacobian at any state, with time held still, and the test of a steady state."""

from functools import lru_cache, partial

import numpy as np

from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, ZERO, Node, replaced
from endemia.ir.interpreter import ABSORBING, evaluate, precise
from endemia.ir.operations import switches_in
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.model.system import System
from endemia.numerics.newton import Outcome, Step, equilibrated, least_squares_step, newton
from endemia.numerics.tolerances import AT_REST, CLOSED, NEGLIGIBLE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws

_NEWTON_STEPS = 100
# A flow that nothing makes up for is a good part of the turnover; a rough equilibrium is off by far less.
_IMBALANCE = 1e-2


@lru_cache(maxsize=64)
def _compiled(
    rates: tuple[Node, ...], states: tuple[Node, ...], parameters: tuple[Node, ...], gone: tuple[Node, ...]
) -> tuple[tuple[Node, ...], Pointwise, bool]:
    """The rates and their Jacobian, the same compiled, and whether they have corners."""
    left = replaced(rates, dict.fromkeys(gone, ZERO)) if gone else rates
    outputs = left + jacobian(left, states)
    return outputs, pointwise(outputs, states, parameters), any(switch.has_state for switch in switches_in(rates))


class VectorField:
    def __init__(self, system: System, without: Mask | None = None) -> None:
        """The states that it is `without` are taken as exactly zero."""
        self.system, self.time = system, system.start_time
        gone = () if without is None else tuple(system.states[at] for at in np.flatnonzero(without))
        compiled = _compiled(system.rates, system.states, system.parameters, gone)
        self._outputs, self._compiled, self._has_corners = compiled

    def _split(self, values: Array) -> tuple[Array, Array]:
        flows, states = len(self.system.rates), len(self.system.states)
        return values[..., :flows], values[..., flows:].reshape(*values.shape[:-1], flows, states)

    def flows(self, states: Array) -> tuple[Array, Array]:
        """Each flow's rate, and its derivative in each state, at one state or at each row of `states`."""
        return self._split(self._compiled(self.time, states, self.system.parameter_values))

    def flows_with(self, times: Array, states: Array, parameters: Array) -> tuple[Array, Array]:
        """The same, with a time and parameters of its own for each row."""
        system = self.system
        if system.is_large:
            return self._split(np.array([self._compiled(*row) for row in zip(times, states, parameters, strict=True)]))
        compiled = pointwise(self._outputs, (TIME, *system.states, *system.parameters), ())
        return self._split(compiled(0, np.column_stack([times, states, parameters]), np.empty(0)))

    def flows_from_inside(self, state: Array) -> tuple[Array, Array]:
        """The same as a limit from positive states, which resolves a 0/0 or a switch that sits on the boundary."""
        rates, partials = self.flows(state)
        if state.all() or (np.isfinite(rates).all() and np.isfinite(partials).all() and not self._has_corners):
            return rates, partials
        near, nearer = (self._precisely(np.where(state == 0, gap * self.system.size, state)) for gap in (1e-80, 1e-120))
        with np.errstate(invalid="ignore"):
            nearer = np.where(np.abs(nearer) < np.abs(near) / 2, 0, nearer)
            return self._split(np.where(np.abs(nearer) > 2 * np.abs(near), np.copysign(np.inf, nearer), nearer))

    def _precisely(self, state: Array) -> Array:
        arithmetic, given = precise(400), self.system.inputs(state, self.time)
        inputs = {part: arithmetic["constant"](float(value)) for part, value in given.items()}
        return np.array([float(value) for value in evaluate(self._outputs, inputs, arithmetic)])

    def net(self, by_flow: Array) -> Array:
        """Sum over the flows into and out of each state. An entry that is not finite spoils only its own states."""
        matrix = self.system.stoichiometry
        if np.isfinite(by_flow).all():
            return np.asarray(matrix @ by_flow)
        spoilt = np.abs(matrix) @ ~np.isfinite(by_flow) > 0
        return np.where(spoilt, np.nan, matrix @ np.nan_to_num(by_flow, posinf=0, neginf=0))

    def change(self, state: Array) -> Array:
        return self.net(self.flows_from_inside(state)[0])

    def jacobian(self, state: Array) -> Array:
        return self.net(self.flows_from_inside(state)[1])

    def gross_jacobian(self, state: Array) -> Array:
        """The sizes of the terms that add up to each entry of the Jacobian, which bound its rounding error."""
        rates, partials = (np.nan_to_num(np.abs(part), posinf=0) for part in self.flows_from_inside(state))
        touches = np.abs(self.system.stoichiometry)
        return np.asarray(touches @ partials + np.diag(touches @ rates / np.where(state > 0, state, np.inf)))

    def is_steady(self, state: Array, among: Mask) -> bool:
        is_balanced, rates, partials = self._balance(state)
        one_row = state[None], rates[None], partials[None]
        return bool(is_balanced[among].all() and balanced_at_every_scale(self.system, among, *one_row)[0])

    def balanced_states(self, state: Array) -> Mask:
        """Whether what changes each state is rounding error beside the flows that make it up."""
        return self._balance(state)[0]

    def _balance(self, state: Array) -> tuple[Mask, Array, Array]:
        rates, partials = self.flows_from_inside(state)
        if np.isnan(rates).any():
            rates = np.where(np.isnan(rates), self.system.at(self.system.rates, state, self.time, ABSORBING), rates)
        sizes = np.nan_to_num(np.abs(rates) + np.nan_to_num(np.abs(partials), posinf=0) @ np.abs(state), posinf=0)
        return np.abs(self.net(rates)) <= AT_REST * (np.abs(self.system.stoichiometry) @ sizes), rates, partials

    def polished(self, guess: Array, moving: Mask, laws: ConservationLaws, totals: Array) -> Array | None:
        """Newton's method on the `moving` states. On a line of equilibria it goes to the nearest."""
        rows = laws.independent & moving

        def step_at(state: Array) -> Step | None:
            if not np.abs(state).max() < 1e100:
                return None
            rates, partials = self.flows_from_inside(state)
            residual = np.concatenate([self.net(rates)[rows], laws.totals @ state - totals])
            scale = np.where(state == 0, 1e-3 * self.system.size, np.abs(state))[moving]
            matrix = np.vstack([self.net(partials)[rows], laws.totals])[:, moving] * scale
            step = least_squares_step(*equilibrated(matrix, residual), rcond=1e-14)
            return Step(step, move=partial(stepped, state, moving, scale))

        found = newton(step_at, guess, _NEWTON_STEPS if moving.any() else 0, NEGLIGIBLE)
        if found.outcome == Outcome.UNDEFINED:
            return None
        state = found.point  # rounding error can keep the steps from shrinking further, so the flows decide
        balanced = np.abs(laws.totals @ state - totals) <= CLOSED * (np.abs(laws.totals) @ np.abs(state))
        return state if balanced.all() and self.is_steady(state, rows) else None


def stepped(state: Array, moving: Mask, scale: Array, step: Array) -> Array:
    """After a step that is relative to `scale`. What rounding leaves in a state that it empties is made zero."""
    after, moved = state.copy(), state[moving] + step * scale
    after[moving] = np.where(np.abs(moved) < NEGLIGIBLE * scale, 0, moved)
    return after


def balanced_at_every_scale(system: System, among: Mask, states: Array, rates: Array, partials: Array) -> Mask:
    """For each row of `states`: whether the states `among`, merged along their largest flows first, always balance.

    Each state of an equilibrium balances to within the rounding error of its largest flow. That is not enough: where
    the recovered move to and fro between two towns, a trickle of recoveries is lost in the error of each town's
    balance, and a closed epidemic seems to have an endemic state. In the two together the movement cancels.
    """
    matrix = system.stoichiometry * among[:, None]
    joins = (matrix > 0).any(axis=0) & (matrix < 0).any(axis=0)
    rates = np.nan_to_num(rates, posinf=0, neginf=0)
    sizes = np.abs(rates) + (np.nan_to_num(np.abs(partials), posinf=0) @ np.abs(states)[..., None])[..., 0]
    error = np.abs(rates @ matrix.T).sum(axis=1) + 1e-15 * sizes[:, joins].sum(axis=1)
    found: Mask = error <= _IMBALANCE * np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf)
    for row in np.flatnonzero(~found):
        found[row] = _clusters_balance(matrix, np.flatnonzero(joins), rates[row], sizes[row])
    return found


def unfelt(system: System, infected: Mask, states: Array, rates: Array, partials: Array) -> Mask:
    """For each row: whether a trace of infection feeds the uninfected so little that no balance of theirs can show it.

    This finds the same false state where movement is written as separate gains and losses.
    """
    is_trace: Mask = states[:, infected].sum(axis=1) < 1e-5 * states.sum(axis=1)
    if not is_trace.any():
        return is_trace
    matrix = system.stoichiometry[~infected]
    parts = np.nan_to_num(np.abs(partials), posinf=0) * states[:, None]
    due = parts[..., infected].sum(axis=2)
    turnover = (np.abs(rates) + parts.sum(axis=2)) @ np.abs(matrix.T)
    feeds = ((due > 0) @ (matrix.T > 0)).any(axis=1)
    return np.asarray(is_trace & feeds & (due @ np.abs(matrix.T) <= 1e-8 * turnover).all(axis=1))


def _clusters_balance(matrix: Array, joins: Array, rates: Array, sizes: Array) -> bool:
    changes, cluster = matrix.copy(), np.arange(len(matrix))
    sources, targets = matrix.argmin(axis=0), matrix.argmax(axis=0)
    for flow in joins[np.argsort(-sizes[joins], kind="stable")]:
        into, merged = cluster[sources[flow]], cluster[targets[flow]]
        if into != merged and sizes[flow] > 0:
            cluster[cluster == merged] = into
            changes[into] += changes[merged]
            if abs(changes[into] @ rates) > _IMBALANCE * (np.abs(changes[into]) @ sizes):
                return False
    return True
