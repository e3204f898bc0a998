"""Stays that are not exponential, whether declared with `after` or spelt out with `delay`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from endemia.ir import graph
from endemia.ir.expression import calls_in
from endemia.ir.graph import ONE, TIME, ZERO, Node, earlier, node, per_head, select
from endemia.model.lowering import lower
from endemia.model.setup import dependency_order

if TYPE_CHECKING:
    from endemia.model.system import System


@dataclass(frozen=True)
class Stay:
    flow: int
    state: int
    length: Node
    stages: int | None  # None for a fixed stay
    hazard: Node  # of the competing exits together, per head
    is_declared: bool = True

    @property
    def steady_rate(self) -> Node:
        """The rate per head at which as many get through, and stay as long on average, while the hazard is steady."""
        if self.hazard is ZERO:
            return ONE / self.length
        if self.stages is None:
            # Near zero by its series, since the slope of the exact form would be lost in cancellation.
            risk = self.hazard * self.length
            series = (ONE - risk / 2 + risk * risk / 12) / self.length
            return select(node("kink", risk - 1e-4), self.hazard / node("expm1", risk), series)
        loss = ONE + self.hazard * self.length / self.stages
        return graph.constant(self.stages) / (self.length * graph.total(loss**power for power in range(self.stages)))


def stays_of(system: "System") -> list[Stay]:
    model = system.model
    has_delays = bool(calls_in(model.formulas, "delay"))
    found: dict[int, Stay] = {}
    for at, (flow, (source, _)) in enumerate(zip(model.flows, system.ends, strict=True)):
        if source is None or not (flow.is_stay or has_delays):
            continue
        rivals = [other for other in model.flows if other.source == flow.source and other is not flow]
        if any(other.is_stay for other in rivals):
            continue
        hazard = graph.total(per_head(system.lower(other.total_rate), system.states[source]) for other in rivals)
        if flow.is_stay:
            stages = None if flow.shape is None else round(system.value_of(flow.shape))
            found[source] = Stay(at, source, system.lower(flow.rate), stages, hazard)
        elif not hazard.varies:
            inflows = [other for other, (_, target) in enumerate(system.ends) if target == source]
            if (length := lag_between(system, inflows, at, hazard)) is not None:
                found[source] = Stay(at, source, length, None, hazard, is_declared=False)
    return list(found.values())


def lag_between(system: "System", causes: Sequence[int], flow: int, hazard: Node = ZERO) -> Node | None:
    """The lag after which a flow repeats the sum of its causes, less those lost to the hazard, if it does.

    It is tested along an arbitrary course, so the spelling does not matter.
    """
    model = system.model
    if any(model.flows[at].is_stay for at in causes):
        return None
    scope = dict(system.scope)
    for at, name in enumerate(model.state_names):
        wave = node("sin", TIME * (1 + 0.37 * at) + at)
        scope[name] = (wave + 2) * (0.1 * system.size / len(system.states))
    for let in dependency_order(model.lets):
        scope[let.name] = lower(let.formula, scope, model)
    rate = lower(model.flows[flow].total_rate, scope, model)
    cause = graph.total(lower(model.flows[at].total_rate, scope, model) for at in causes)
    lags = list(dict.fromkeys(system.lower(call.args[1]) for call in calls_in(model.formulas, "delay")))
    times = system.start_time + np.array([0.13, 0.71, 2.9, 11.3, 47.7])
    for lag in [*lags, *(first - second for first in lags for second in lags)]:
        expected = earlier(cause, lag) * node("exp", -(hazard * lag))
        found, wanted, length = system.at([rate, expected, lag], np.zeros((5, len(system.states))), times).T
        if length[0] > 0 and found.any() and np.allclose(found, wanted, rtol=1e-9, atol=0):
            return lag
    return None
