"""An Erlang stay as the chain of states that it stands for."""

from dataclasses import replace
from itertools import pairwise

from endemia.io.sbml.functions import ONE, ZERO, without
from endemia.io.sbml.refusals import not_in_sbml
from endemia.ir.expression import Expr, Name, Number, sum_of
from endemia.model.definition import Model
from endemia.model.parts import Definition, Flow
from endemia.model.sojourns import transfers_of
from endemia.model.system import system_of


def in_stages(model: Model) -> Model:
    """The state's own name becomes a `let` for the sum of its stages."""
    system, transfers = system_of(model), transfers_of(model)
    between = [flow for flow in model.flows if flow in transfers]
    model = replace(model, flows=tuple(flow for flow in model.flows if flow not in transfers)) if between else model
    counts = {}
    for stay in [flow for flow in model.flows if flow.is_stay]:
        if stay.shape is None:
            mend = "An Erlang stay can be exported, and comes near it: after erlang(20, LENGTH)"
            raise not_in_sbml(f"the fixed stay of '{stay.label}'", mend)
        counts[stay.source] = round(system.value_of(stay.shape))
        model = _chained(model, str(stay.source), counts[stay.source])
    keeping = [  # those who age or move keep their stage
        replace(flow, source=source, target=target, rate=_per_head(flow), per_capita=True)
        for flow in between
        for source, target in zip(*(_stages(str(end), counts[end]) for end in (flow.source, flow.target)), strict=True)
    ]
    return replace(model, flows=(*model.flows, *keeping)) if keeping else model


def _stages(state: str, count: int) -> list[str]:
    return [f"{state}#{at + 1}" for at in range(count)]


def _per_head(flow: Flow) -> Expr:
    if flow.reaction:
        what = f"a reaction that takes from the Erlang stay in {flow.source}"
        raise not_in_sbml(what, "Write the stay as a chain of states.")
    if (each := without(flow.total_rate, Name(str(flow.source)))) is None:
        raise not_in_sbml(f"'{flow.label}' as an exit from an Erlang stay", "Write its rate with 'per capita'.")
    return each


def _chained(model: Model, state: str, count: int) -> Model:
    if any(move.source == state for move in model.moves):
        raise not_in_sbml(f"an event that takes people out of the Erlang stay in {state}")
    stages = _stages(state, count)

    def entering(flow: Flow) -> Flow:
        return replace(flow, target=stages[0]) if flow.target == state else flow

    def first_stage(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(stages[0] if name == state else name for name in names)

    flows = []
    for flow in map(entering, model.flows):
        if flow.source != state:
            flows.append(flow)
        elif flow.is_stay:
            speed = Number(count) / flow.rate if count > 1 else ONE / flow.rate
            flows += [Flow(a, b, speed, True) for a, b in pairwise(stages)]
            flows.append(replace(flow, source=stages[-1], rate=speed, per_capita=True, is_stay=False, shape=None))
        else:
            flows += [replace(flow, source=stage, rate=_per_head(flow), per_capita=True) for stage in stages]
    states = []
    for part in model.states:
        later = [Definition(stage, ZERO) for stage in stages[1:]]
        states += [replace(part, name=stages[0]), *later] if part.name == state else [part]
    return replace(
        model,
        states=tuple(states),
        lets=(*model.lets, Definition(state, sum_of(map(Name, stages)))),
        flows=tuple(flows),
        events=tuple(replace(e, action=entering(e.action)) if isinstance(e.action, Flow) else e for e in model.events),
        infected=tuple(own for name in model.infected for own in (stages if name == state else [name])),
        estimate=first_stage(model.estimate),
        hosts=first_stage(model.hosts),
        vectors=first_stage(model.vectors),
        volumes=tuple(
            replace(part, name=own) for part in model.volumes for own in (stages if part.name == state else [part.name])
        ),
        priors=tuple(replace(prior, name=stages[0]) if prior.name == state else prior for prior in model.priors),
    )
