"""How a model was read, in words and as JSON."""

from collections.abc import Iterable, Iterator
from typing import Any

from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.strata_summary import outlined, shortened
from endemia.prose import listed, number, percent
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.equilibrium import Equilibrium

_MOST_POPULATIONS = 6  # that get a line each
_ROLES = {"host": "Hosts", "vector": "Vectors", "reservoir": "Reservoirs", "bystander": "Not infected"}


def reading_lines(model: Model) -> Iterator[str]:
    """What is plain, such as that one population is the hosts, goes unsaid."""
    reading = interpretation(model)

    def source(*parts: str) -> str:
        return "declared" if set(parts) & set(reading.declared) else "inferred"

    if not reading.infected:
        return
    yield (
        f"Infected states: {', '.join(shortened(model, reading.infected))} ({source('infected')}). "
        f"New infections: {_flows(model, reading.new_infections)} ({source('new_infections')})."
    )
    if reading.cases != reading.new_infections or model.cases:
        yield f"Cases: {_flows(model, reading.cases)} ({source('cases')})."
    if paired := [flow.arrow for flow in model.flows if flow.is_paired and flow.source and flow.target]:
        yield f"Flows between states: {listed(outlined(model, paired))} (inferred from the equations)."
    kinds = {role: _kinds(model, role) for role in _ROLES}
    if sum(map(len, kinds.values())) > 1 or model.hosts:
        roles = (f"{_ROLES[role]}: {'; '.join(names)}" for role, names in kinds.items() if names)
        yield f"{'. '.join(roles)} ({source('hosts', 'vectors')})."


def _flows(model: Model, flows: Iterable[Flow]) -> str:
    return listed(outlined(model, (flow.label for flow in flows)))


def _kinds(model: Model, role: str) -> list[str]:
    """Each population with that role, and like strata once."""
    groups = [one.states for one in interpretation(model).populations if one.role == role]
    kinds: dict[str, list[str]] = {}
    for states in groups:
        kinds.setdefault(" + ".join(outlined(model, states)), []).extend(states)
    return [" + ".join(shortened(model, states)) for states in kinds.values()]


def _name(model: Model, population: Population) -> str:
    return " + ".join(shortened(model, population.states))


def _apart(model: Model) -> tuple[Population, ...]:
    """Those that are worth a line each: not one alone, and not strata of the same hosts, which have tables."""
    affected = interpretation(model).affected
    kinds = {(one.role, *outlined(model, one.states)) for one in affected}
    return affected if len(kinds) > 1 and len(affected) <= _MOST_POPULATIONS else ()


def immunity_lines(r0: ReproductionNumber) -> Iterator[str]:
    for one in _apart(r0.model) if r0.herd_immunity != 0 else ():
        if one.states[0] in r0.herd_immunities:
            share = r0.herd_immunities[one.states[0]]
            yield f"In {_name(r0.model, one)} alone: {'none is enough' if share is None else percent(share)}"


def burden_lines(point: Equilibrium) -> Iterator[str]:
    model, apart = point.model, _apart(point.model)
    hosts = [("the hosts", point.burden)] * (sum(one.role == "host" for one in apart) > 1)
    for name, burden in hosts + [(_name(model, one), point.populations.get(one.states[0])) for one in apart]:
        if burden is not None:
            share = "" if burden.prevalence is None else f"prevalence {number(burden.prevalence)}, "
            unit = (model.time_unit or "unit of time").removesuffix("s")
            yield f"In {name}: {share}{number(burden.incidence)} cases per {unit}"


def reading_record(model: Model) -> dict[str, Any]:
    reading = interpretation(model)

    def labels(flows: Iterable[Flow]) -> list[str]:
        return list(dict.fromkeys(flow.label for flow in flows))

    return {
        "infected": list(reading.infected),
        "new_infections": labels(reading.new_infections),
        "cases": labels(reading.cases),
        "predation": labels(reading.predation),
        "paired_flows": labels(flow for flow in model.flows if flow.is_paired),
        "populations": [
            {"states": list(one.states), "role": one.role, "declared": one.declared} for one in reading.populations
        ],
        "declared": list(reading.declared),
    }
