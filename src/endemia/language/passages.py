"""Ageing and movement: short for a flow between the groups of each state."""

from collections.abc import Sequence
from dataclasses import dataclass

from endemia.errors import InputError
from endemia.ir.expression import Call, Expr, Name, Number, Quantity
from endemia.model.statements import Flow, Part
from endemia.model.strata import Names, joined_name
from endemia.model.validation import require


@dataclass(frozen=True)
class Passage(Part):
    group: Name
    states: tuple[Name, ...] = ()  # all that have the group, if none is named
    rate: Expr | None = None  # for each person, from one member to another; None for ageing


def passage_flows(passage: Passage, names: Names, states: Sequence[str]) -> list[Flow]:
    require(passage.group, names.groups, "a group")
    group = names.groups[passage.group.name]
    able = [state for state in states if names.axes[state].count(group) == 1]
    if not able:
        message = f"no state has one value for each {group.name}"
        raise InputError("E221", message, f"Declare them like: state S[{group.name}] = 100", passage.span)
    for named in passage.states:
        require(named, able, f"a state with one value for each {group.name}")

    def flow(state: str, source: str, target: str | None, rate: Expr) -> Flow:
        def end(subscript: str) -> str:
            return joined_name(state, (subscript if axis == group else axis.name for axis in names.axes[state]))

        note = passage.note or ("ageing" if passage.rate is None else "movement")
        return Flow(end(source), target and end(target), rate, True, note=note, span=passage.span)

    def leaving(years: Expr) -> Expr:
        return Number(1) / Quantity("years", (years,), span=passage.span)

    flows, band = [], "band"
    while band in names.axes or band in names.groups:
        band += "_"
    for state in [state.name for state in passage.states] or able:
        if passage.rate is not None:
            flows.append(flow(state, f"from in {group.name}", f"to in {group.name}", passage.rate))
            continue
        flows.append(flow(state, f"{band} in {group.name}", f"{band} + 1", leaving(Call("width", (Name(band),)))))
        *_, low, high = group.ages(passage.span)
        if high < float("inf"):
            flows.append(flow(state, group.labels[-1], None, leaving(Number(high - low))))
    return flows
