"""The equations that a limit cycle obeys, compiled, in the logarithms of the states."""

import math

import numpy as np

from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import TIME, ZERO, node, replaced, select
from endemia.kernels.pointwise import pointwise
from endemia.model.system import TRACE
from endemia.results import Array
from endemia.structure.dynamics import START
from endemia.systems.families.equilibria import EquilibriumFamily
from endemia.systems.steady.characteristic_roots import steady_point


class PeriodicEquations:
    """The unknown functions are the moving states, and then what each delay records.

    Each conserved quantity would make the problem singular, so it gets a condition on its mean and a slack: a term in
    the equations that is zero at a solution.
    """

    def __init__(self, family: EquilibriumFamily, u: Array) -> None:
        domain, dynamics = family.domain, family.families.dynamics
        self._domain, self._dynamics = domain, dynamics
        point, hazards, _ = steady_point(domain.model, family.state(u), family.setting(u))
        exposures = [fixed.exposure for fixed in dynamics.fixed_sojourns if fixed.exposure is not None]
        self._people = np.flatnonzero(dynamics.spread(family.support)).tolist()
        moving, size = self._people + exposures, len(dynamics.states)
        self.differential, self.delays = len(moving), len(dynamics.delays)
        logs = {dynamics.states[at]: graph.state(f"#log {at}") for at in self._people}
        drifts = {dynamics.states[at]: graph.state(f"#drift {at}") for at in exposures}
        setup = dict(zip((TIME, *dynamics.states, *dynamics.parameters), dynamics.setup(domain.free), strict=True))
        values = {part: setup[part] for part in (TIME, *dynamics.parameters)} | {START: graph.constant(-math.inf)}
        lags = replaced([delay.lag for delay in dynamics.delays], values)
        values |= {state: graph.constant(TRACE) for state in dynamics.states if state not in drifts}
        values |= {state: node("exp", log) for state, log in logs.items()}
        is_logged = [
            delay.recorded not in drifts and point[size + at] > 1e-50 for at, delay in enumerate(dynamics.delays)
        ]
        for delay, lag, logged in zip(dynamics.delays, lags, is_logged, strict=True):
            values[delay.value] = (
                node("exp", delay.value) if logged else delay.value - drifts.get(delay.recorded, ZERO) * lag
            )
        changes = {at: dynamics.derivatives[at] / dynamics.states[at] for at in self._people}
        changes |= {at: dynamics.derivatives[at] - drifts[dynamics.states[at]] for at in exposures}
        slacks, means = list(drifts.values()), list(drifts)
        starts = [setup[state] for state in dynamics.system.states]
        neutral = [ZERO] * len(exposures)
        for weights, at_start in zip(family.totals[0] @ dynamics.fold, family.totals[1], strict=True):
            if weights[self._people].any():
                slacks.append(graph.state(f"#slack {len(slacks)}"))
                means.append(
                    (graph.weighted(weights, dynamics.states) - graph.weighted(at_start, starts)) / domain.system.size
                )
                changes |= {at: changes[at] + slacks[-1] * float(weights[at]) for at in self._people}
                neutral.append(ZERO)
        for fixed in (fixed for fixed in dynamics.fixed_sojourns if fixed.sojourn.state in self._people):
            at, hazard, length = fixed.sojourn.state, fixed.hazard, fixed.sojourn.length
            neutral.append(hazard)
            if fixed.exposure is None:
                mean_time = select(node("above", hazard), -node("expm1", -(hazard * length)) / hazard, length)
                slacks.append(graph.state(f"#slack {len(slacks)}"))
                means.append((dynamics.states[at] - dynamics.inflow(at) * mean_time) / domain.system.size)
                changes[at] += slacks[-1]
        recorded = [
            node("log", d.recorded) if logged else d.recorded
            for d, logged in zip(dynamics.delays, is_logged, strict=True)
        ]
        outputs = replaced([*(changes[at] for at in moving), *recorded, *means], values)
        inputs = (*logs.values(), *drifts, *(delay.value for delay in dynamics.delays), *slacks, *domain.varied)
        self.slacks, self._sizes = len(slacks), (len(outputs), len(inputs))
        self._compiled = pointwise(
            (*outputs, *jacobian(outputs, inputs), *replaced(neutral, values)), inputs, domain.others
        )
        self._lags = pointwise((*lags, *jacobian(lags, domain.varied)), domain.varied, domain.others)
        delayed = [
            math.log(x) if logged else x * (d.recorded not in drifts)
            for x, d, logged in zip(point[size:], dynamics.delays, is_logged, strict=True)
        ]
        self.rest = np.array([*np.log(point[self._people]), *[0] * len(exposures), *delayed])
        self.rest_slacks = np.zeros(len(slacks))
        self.rest_slacks[: len(exposures)] = [
            hazards[fixed.sojourn.state] for fixed in dynamics.fixed_sojourns if fixed.exposure is not None
        ]

    def at(self, moving: Array, delayed: Array, slacks: Array, position: float) -> tuple[Array, Array, Array]:
        """At rows of points: the outputs, their jacobians, and the rate at which each spurious mode decays.

        The outputs are the rates of change, the recorded values, and what must be zero on average. The jacobians are in
        the moving states, the delayed values, the slacks and the position.
        """
        (axis,), (outputs, inputs) = self._domain.axes, self._sizes
        shared = np.tile([*slacks, axis.value(position)], (len(moving), 1))
        found = self._compiled(0, np.hstack([moving, delayed, shared]), self._domain.other_values)
        jacobians = found[:, outputs : outputs * (inputs + 1)].reshape(-1, outputs, inputs)
        jacobians[..., -1] *= axis.derivative(position)
        return found[:, :outputs], jacobians, found[:, outputs * (inputs + 1) :]

    def lags(self, position: float) -> tuple[Array, Array]:
        (axis,) = self._domain.axes
        found = self._lags(0, np.array([axis.value(position)]), self._domain.other_values)
        return found[: self.delays], found[self.delays :] * axis.derivative(position)

    def states(self, functions: Array) -> Array:
        """Rows of the model's own states."""
        return np.asarray(np.exp(functions[:, : len(self._people)]) @ self._dynamics.fold[:, self._people].T)
