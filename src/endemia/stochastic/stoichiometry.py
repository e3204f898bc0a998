"""Which flows of a model fire together, and how many individuals each then moves."""

from dataclasses import dataclass

import numpy as np

from endemia.errors import InputError, clash
from endemia.ir.expression import Expr
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.reactions import by_reaction
from endemia.model.system import system_of
from endemia.prose import number
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of


@dataclass(frozen=True)
class Stoichiometry:
    volumes: Array  # of each state: 1 unless it is a concentration
    flow_volumes: Array
    counts: Array  # how many each flow moves when it fires; for a tally, on average
    followers: dict[int, list[int]]  # by the leading flow of each reaction, whose rate stands for them all

    @property
    def leaders(self) -> list[int]:
        """For each flow, the one that it fires with."""
        led = {follower: leader for leader, followers in self.followers.items() for follower in followers}
        return [led.get(at, at) for at in range(len(self.counts))]

    @property
    def frequencies(self) -> Array:
        """Firings for each unit of a flow's rate: zero for a flow that follows another."""
        leads = (np.array(self.leaders) == np.arange(len(self.counts))) & (self.counts > 0)
        return np.asarray(np.divide(self.flow_volumes, self.counts, out=np.zeros(len(leads)), where=leads))


@per_model
def stoichiometry(model: Model) -> Stoichiometry:
    _require_amounts(model)
    volumes = np.ones(len(model.states))
    for part in model.volumes:
        volumes[model.state_names.index(part.name)] = _constant(model, part.formula, f"the volume of {part.name}")
    by_name = dict(zip(model.state_names, volumes.tolist(), strict=True))
    for flow in (*model.flows, *model.moves):
        if flow.source and flow.target and by_name[flow.source] != by_name[flow.target]:
            what = f"the flow '{flow.label}', which joins different volumes"
            raise clash("a stochastic run", what, "Write the states as amounts, with no 'volume' line.", flow.span)
    named: dict[str, float] = {}
    for flow in (flow for flow in (*model.flows, *model.moves) if flow.name):
        if named.setdefault(str(flow.name), volume := by_name[flow.source or str(flow.target)]) != volume:
            what = f"the name '{flow.name}' for flows in different volumes"
            raise clash("a stochastic run", what, "Give each a name of its own.", flow.span)
    flow_volumes = np.array([by_name[flow.source or str(flow.target)] for flow in model.flows])
    counts, followers = np.ones(len(model.flows)), {}
    for members in by_reaction(model.flows):
        if model.flows[members[0]].reaction is not None and (found := _counts(model, members)) is not None:
            if len(set(flow_volumes[members])) > 1:
                flow, hint = model.flows[members[0]], "Write the states as amounts, with no 'volume' line."
                raise clash("a stochastic run", "a reaction that joins different volumes", hint, flow.span)
            counts[members] = found
            leader = _leader(model, members, found)
            followers[leader] = [at for at in members if at != leader]
    return Stoichiometry(volumes, flow_volumes, counts, followers)


def _require_amounts(model: Model) -> None:
    """A signed state that exchanges nothing with another is a changing rate or size, and cannot jump by one."""
    linked = {
        end
        for flow in model.flows
        if flow.reaction or (flow.source and flow.target)
        for end in (flow.source, flow.target)
    }
    for name in (name for name in model.signed if name not in linked):
        hint = f"Write {name} as a formula of t with 'let'. If it counts individuals, take it off the 'signed' line."
        raise clash("a stochastic run", f"the signed state {name}", hint, model.declared[name].span)


def _constant(model: Model, formula: Expr, what: str) -> float:
    if dynamics_of(model).lower(formula).varies:
        raise clash("a stochastic run", f"{what}, which changes", "Make it a constant.", formula.span)
    return system_of(model).value_of(formula)


def _counts(model: Model, members: list[int]) -> Array | None:
    """None where the flows are alternatives for one individual, as in E -> 0.4 I + 0.6 A."""
    system, flows = system_of(model), [model.flows[at] for at in members]
    counts = np.array([_constant(model, flow.count, f"the stoichiometry of '{flow.label}'") for flow in flows])
    is_whole = np.isclose(counts, counts.round(), 1e-12, 1e-12) & (counts >= 0)
    has_one_source = flows[0].source is not None and len({flow.source for flow in flows}) == 1
    if has_one_source and not is_whole.all() and (counts >= 0).all() and abs(counts.sum() - 1) < 1e-12:
        return None
    for at in np.flatnonzero(~is_whole):
        flow, (source, target) = flows[at], system.ends[members[at]]
        is_tally = source is None and not system.needs[:, target].any() and 0 < counts[at] < np.inf
        if not is_tally or (~is_whole).sum() > 1:
            message = (
                f"a stochastic run counts whole individuals, but each time its reaction fires, '{flow.label}' "
                f"moves {number(counts[at], 10)}"
            )
            hint = "Write a reaction for each outcome, with whole numbers and with its share of the rate."
            raise InputError("E234", message, hint, flow.span)
    return np.where(is_whole, counts.round(), counts)


def _leader(model: Model, members: list[int], counts: Array) -> int:
    """Only the leading flow can take somebody from a stage of a sojourn, or put somebody into a queue."""
    system = system_of(model)
    staged, queued = {stay.state for stay in system.stays}, {stay.state for stay in system.stays if not stay.stages}
    timed = [k for k, at in enumerate(members) if system.ends[at][0] in staged or system.ends[at][1] in queued]
    if len(timed) > 1 or (timed and counts[timed[0]] != 1):
        what = "a reaction that takes several individuals out of stays, or into fixed stays"
        raise clash("a stochastic run", what, "Write the stay as a chain of states.", model.flows[members[0]].span)
    return members[timed[0] if timed else int((counts > 0).argmax())]
