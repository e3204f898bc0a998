"""Sojourn times that are not exponential: fixed or Erlang, declared with `after` or spelt out with `delay`.

A sojourn goes on while people age or move between the strata of one state. Such strata are linked.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import clash
from endemia.ir import graph
from endemia.ir.expression import Name, Number, calls_in
from endemia.ir.graph import ONE, TIME, ZERO, Node, earlier, node, per_head, select
from endemia.model.declarations import Declarations, per_model
from endemia.model.initial_conditions import Evaluator
from endemia.model.lowering import dependency_order, lower
from endemia.model.statements import Event, Flow
from endemia.model.strata import split_name
from endemia.numerics.digraphs import reaches, strong_components
from endemia.numerics.tolerances import EQUAL, ROUNDING
from endemia.results import Array, Mask

Entries: TypeAlias = Mapping[tuple[int, int], Node]  # of a sparse matrix, by row and column


@dataclass(frozen=True)
class SojournTime:
    flow: int
    state: int
    length: Node
    stages: int | None  # of an Erlang time; None for a fixed one
    hazard: Node  # of the competing exits together, per head
    is_declared: bool = True

    @property
    def steady_rate(self) -> Node:
        """The rate per head at which as many get through, and stay as long on average, while the hazard is steady."""
        if self.hazard is ZERO:
            return ONE / self.length
        if self.stages is None:
            # Near zero by its series, since the derivative of the exact form would be lost in cancellation.
            risk = self.hazard * self.length
            series = (ONE - risk / 2 + risk * risk / 12) / self.length
            return select(node("kink", risk - 1e-4), self.hazard / node("expm1", risk), series)
        loss = ONE + self.hazard * self.length / self.stages
        return graph.constant(self.stages) / (self.length * graph.total(loss**power for power in range(self.stages)))


@dataclass(frozen=True, eq=False)
class LinkedSojourn:
    """The sojourn times in those strata of one state between which people move. Its matrices have a row for each."""

    times: tuple[SojournTime, ...]
    transfers: tuple[int, ...]  # the flows between them
    links: Mask  # whether a flow or an event leads from the column to the row
    generator: Entries  # rates per head from the column to the row; on the diagonal, minus all but the sojourn's end

    @property
    def stages(self) -> int | None:
        return self.times[0].stages

    @cached_property
    def rows(self) -> dict[int, int]:
        """By state."""
        return {sojourn.state: row for row, sojourn in enumerate(self.times)}

    @cached_property
    def paths(self) -> list[tuple[int, int]]:
        """The entries of a transition matrix that can differ from zero."""
        return [(row, column) for row, column in np.argwhere(reaches(self.links)).tolist()]


def sojourn_times_of(evaluator: Evaluator) -> list[SojournTime]:
    model = evaluator.model
    has_delays = bool(calls_in(model.formulas, "delay"))
    found: dict[int, SojournTime] = {}
    exits: dict[str | None, list[Flow]] = {}
    for flow in model.flows:
        exits.setdefault(flow.source, []).append(flow)
    for at, (flow, (source, _)) in enumerate(zip(model.flows, evaluator.ends, strict=True)):
        if source is None or not (flow.is_sojourn or has_delays):
            continue
        rivals = [other for other in exits[flow.source] if other is not flow]
        if any(other.is_sojourn for other in rivals):
            continue
        hazard = graph.total(per_head(evaluator.lower(other.total_rate), evaluator.states[source]) for other in rivals)
        if flow.is_sojourn:
            stages = None if flow.shape is None else round(evaluator.value_of(flow.shape))
            found[source] = SojournTime(at, source, evaluator.lower(flow.rate), stages, hazard)
        elif not hazard.varies:
            inflows = [other for other, (_, target) in enumerate(evaluator.ends) if target == source]
            if (length := lag_between(evaluator, inflows, at, hazard)) is not None:
                found[source] = SojournTime(at, source, length, None, hazard, is_declared=False)
    return list(found.values())


def lag_between(evaluator: Evaluator, causes: Sequence[int], flow: int, hazard: Node = ZERO) -> Node | None:
    """The lag after which a flow repeats the sum of its causes, less those lost to the hazard, if it does.

    It is tested along an arbitrary course, so the spelling does not matter.
    """
    model = evaluator.model
    if any(model.flows[at].is_sojourn for at in causes):
        return None
    scope = dict(evaluator.scope)
    for at, name in enumerate(model.state_names):
        wave = node("sin", TIME * (1 + 0.37 * at) + at)
        scope[name] = (wave + 2) * (0.1 * evaluator.size / len(evaluator.states))
    for let in dependency_order(model.lets):
        scope[let.name] = lower(let.formula, scope, model)
    rate = lower(model.flows[flow].total_rate, scope, model)
    cause = graph.total(lower(model.flows[at].total_rate, scope, model) for at in causes)
    lags = list(dict.fromkeys(evaluator.lower(call.args[1]) for call in calls_in(model.formulas, "delay")))
    times = evaluator.start_time + np.array([0.13, 0.71, 2.9, 11.3, 47.7])
    for lag in [*lags, *(first - second for first in lags for second in lags)]:
        expected = earlier(cause, lag) * node("exp", -(hazard * lag))
        found, wanted, length = evaluator.at([rate, expected, lag], np.zeros((5, len(evaluator.states))), times).T
        if length[0] > 0 and found.any() and np.allclose(found, wanted, rtol=EQUAL, atol=0):
            return lag
    return None


def linked_sojourns_of(evaluator: Evaluator, times: Sequence[SojournTime]) -> list[LinkedSojourn]:
    model, found = evaluator.model, []
    if not (transfers := transfers_of(model)):
        return []
    position = {name: at for at, name in enumerate(model.state_names)}
    links = np.zeros((len(position),) * 2, dtype=bool)
    for flow in transfers:
        links[position[str(flow.target)], position[str(flow.source)]] = True
    time_in = {sojourn.state: sojourn for sojourn in times}
    ends = {at: (a, b) for at, (a, b) in enumerate(evaluator.ends) if a is not None and b is not None}
    ends = {at: pair for at, pair in ends.items() if links[pair[::-1]] and model.flows[at] in transfers}
    for states in (states for states in strong_components(links | links.T) if len(states) > 1):
        rows = {state: row for row, state in enumerate(states)}
        own = tuple(at for at, (source, _) in ends.items() if source in rows)
        generator = {(row, row): -time_in[state].hazard for state, row in rows.items()}
        for at in own:
            source, target = ends[at]
            hazard = per_head(evaluator.lower(model.flows[at].total_rate), evaluator.states[source])
            generator[rows[target], rows[source]] = generator.get((rows[target], rows[source]), graph.ZERO) + hazard
        own_times = tuple(time_in[state] for state in states)
        found.append(LinkedSojourn(own_times, own, links[np.ix_(states, states)], generator))
    return found


@per_model
def transfers_of(model: Declarations) -> frozenset[Flow]:
    """The flows and the events' moves through which a sojourn goes on."""
    timed = {flow.source for flow in model.flows if flow.is_sojourn}
    within = (flow for flow in (*model.flows, *model.moves) if flow.source in timed and flow.target in timed)
    return frozenset(filter(is_between_strata, within))


def is_between_strata(flow: Flow) -> bool:
    """Whether it leaves people in the same state, in another stratum. The end of a sojourn does not."""
    if flow.is_sojourn or not (flow.source and flow.target) or flow.rate == Number(0):
        return False
    return split_name(flow.source)[0] == split_name(flow.target)[0]


def require_alike(model: Declarations, linked: LinkedSojourn, lengths: Array) -> None:
    """People keep their place in a sojourn as they move, so each stratum must have the same places."""
    first = linked.times[0]
    for sojourn, length in zip(linked.times, lengths, strict=True):
        if sojourn.stages != first.stages:
            unlike, hint = "stays of different shapes", "Give all of them one Erlang shape. Their means may differ."
        elif sojourn.stages is None and not math.isclose(length, lengths[0], rel_tol=ROUNDING):
            unlike = "fixed stays of different lengths"
            hint = "Give them one length, or use 'after erlang(SHAPE, MEAN)', whose mean may differ."
        else:
            continue
        pair = " and ".join(model.state_names[one.state] for one in (first, sojourn))
        raise clash(f"ageing or movement between {pair}", unlike, hint, model.flows[sojourn.flow].span)


def dense(entries: Iterable[tuple[int, int]], values: Sequence[float] | Array, size: int) -> Array:
    matrix = np.zeros((size, size))
    for entry, value in zip(entries, values, strict=True):
        matrix[entry] = value
    return matrix


def restart_cautions(model: Declarations) -> list[Diagnostic]:
    """No time is counted in a stratum that has no `after`, so those who come back from one begin again."""
    timed = {flow.source for flow in model.flows if flow.is_sojourn}
    onward: dict[str | None, list[str | None]] = {}
    for flow in filter(is_between_strata, (*model.flows, *model.moves) if timed else ()):
        onward.setdefault(flow.source, []).append(flow.target)
    untimed = list(dict.fromkeys(to for name in onward if name in timed for to in onward[name] if to not in timed))
    for name in untimed:
        for target in onward.get(name, ()):
            if target in timed:
                message = (
                    f"{name} has no 'after', so those who pass through it to {target} begin their stay again. To let "
                    "the time go on, give every stratum the stay."
                )
                return [Diagnostic(Code.SOJOURN_RESTARTS, message)]
            if target not in untimed:
                untimed.append(target)
    return []


def acting_together(model: Declarations) -> list[range]:
    """The events that move people during a sojourn, in runs that act as one.

    Where one line moves people both ways, its amounts are worked out first. Nobody may then be moved on by one part of
    it after arriving by another.
    """
    transfers, found = transfers_of(model), list[range]()

    def is_worked_out(event: Event) -> bool:
        action = event.action
        if not isinstance(action, Flow) or action.per_capita or not isinstance(action.rate, Name):
            return False
        return any(other.states == (action.rate.name,) for other in model.events)

    for at, event in enumerate(model.events):
        if not isinstance(event.action, Flow) or event.action not in transfers:
            continue
        last = model.events[at - 1]
        is_same_time = (last.kind, last.trigger, last.first) == (event.kind, event.trigger, event.first)
        if found and found[-1].stop == at and is_same_time and is_worked_out(last) and is_worked_out(event):
            found[-1] = range(found[-1].start, at + 1)
        else:
            found.append(range(at, at + 1))
    return found
