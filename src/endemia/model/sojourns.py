"""Sojourn times that go on while people age or move between the strata of one state."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir import graph
from endemia.ir.expression import Name, Number
from endemia.ir.graph import Node, per_head
from endemia.model.definition import Model
from endemia.model.groups import split_name
from endemia.model.parts import Event, Flow
from endemia.model.stays import Stay
from endemia.numerics.digraphs import reaches, strong_components
from endemia.results import Array, Mask

if TYPE_CHECKING:
    from endemia.model.system import System

Entries: TypeAlias = Mapping[tuple[int, int], Node]  # of a sparse matrix, by row and column


@dataclass(frozen=True, eq=False)
class Sojourn:
    """The stays in those strata of one state between which people move. Its matrices have a row for each."""

    stays: tuple[Stay, ...]
    transfers: tuple[int, ...]  # the flows between them
    links: Mask  # whether a flow or an event leads from the column to the row
    generator: Entries  # rates per head from the column to the row; on the diagonal, minus all but the stay's own exit

    @property
    def stages(self) -> int | None:
        return self.stays[0].stages

    @cached_property
    def rows(self) -> dict[int, int]:
        """By state."""
        return {stay.state: row for row, stay in enumerate(self.stays)}

    @cached_property
    def paths(self) -> list[tuple[int, int]]:
        """The entries of a transition matrix that can differ from zero."""
        return [(row, column) for row, column in np.argwhere(reaches(self.links)).tolist()]


def dense(entries: Iterable[tuple[int, int]], values: Sequence[float] | Array, size: int) -> Array:
    matrix = np.zeros((size, size))
    for entry, value in zip(entries, values, strict=True):
        matrix[entry] = value
    return matrix


def is_between_strata(flow: Flow) -> bool:
    """Whether it leaves people in the same state, in another stratum. The end of a stay does not."""
    if flow.is_stay or not (flow.source and flow.target) or flow.rate == Number(0):
        return False
    return split_name(flow.source)[0] == split_name(flow.target)[0]


def transfers_of(model: Model) -> frozenset[Flow]:
    """The flows and the events' moves through which a sojourn goes on."""
    if transfers_of not in model.derived:
        timed = {flow.source for flow in model.flows if flow.is_stay}
        within = (flow for flow in (*model.flows, *model.moves) if flow.source in timed and flow.target in timed)
        model.derived[transfers_of] = frozenset(filter(is_between_strata, within))
    found: frozenset[Flow] = model.derived[transfers_of]
    return found


def sojourns_of(system: "System") -> list[Sojourn]:
    model, found = system.model, []
    if not (transfers := transfers_of(model)):
        return []
    position = {name: at for at, name in enumerate(model.state_names)}
    links = np.zeros((len(position),) * 2, dtype=bool)
    for flow in transfers:
        links[position[str(flow.target)], position[str(flow.source)]] = True
    stay_in = {stay.state: stay for stay in system.stays}
    ends = {at: (a, b) for at, (a, b) in enumerate(system.ends) if a is not None and b is not None}
    ends = {at: pair for at, pair in ends.items() if links[pair[::-1]] and model.flows[at] in transfers}
    for states in (states for states in strong_components(links | links.T) if len(states) > 1):
        rows = {state: row for row, state in enumerate(states)}
        own = tuple(at for at, (source, _) in ends.items() if source in rows)
        generator = {(row, row): -stay_in[state].hazard for state, row in rows.items()}
        for at in own:
            source, target = ends[at]
            hazard = per_head(system.lower(model.flows[at].total_rate), system.states[source])
            generator[rows[target], rows[source]] = generator.get((rows[target], rows[source]), graph.ZERO) + hazard
        found.append(Sojourn(tuple(stay_in[state] for state in states), own, links[np.ix_(states, states)], generator))
    return found


def restart_cautions(model: Model) -> list[Diagnostic]:
    """No time is counted in a stratum that has no stay, so those who come back from one begin again."""
    timed = {flow.source for flow in model.flows if flow.is_stay}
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


def acting_together(model: Model) -> list[range]:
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
