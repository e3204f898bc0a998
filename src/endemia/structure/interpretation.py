"""What a model means: its infected states, new infections and cases, and its populations with their roles.

It is worked out once for each model, and every analysis asks here. docs/interpretation.md gives the rules.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Literal, TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, clash
from endemia.ir import graph
from endemia.ir.derivatives import gradients, jacobian
from endemia.ir.expression import Name
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.strata_summary import outlined, shortened
from endemia.model.system import system_of
from endemia.model.validation import require
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.tolerances import EQUAL, ROUNDING
from endemia.prose import listed
from endemia.results import Array, Mask
from endemia.structure.flow_graph import edges_between
from endemia.structure.forcing import averaged
from endemia.structure.infection import infection
from endemia.structure.transmission import drivers_of
from endemia.structure.vectors import likely_vectors, who_infects_whom

_MOST_TRIED = 100  # pairs of a population and a state that could be its total
Role: TypeAlias = Literal["host", "vector", "reservoir", "bystander", "tally"]


@dataclass(frozen=True, eq=False)
class Population:
    """States between which individuals move. The masks are over all the model's states, or over its flows."""

    states: tuple[str, ...]
    role: Role
    declared: bool
    members: Mask = field(repr=False)
    susceptible: Mask = field(repr=False)
    infectious: Mask = field(repr=False)  # those whom prevalence counts: in a host that infects nobody, the ill
    cases: Mask = field(repr=False)  # over the flows
    by_contact: Mask = field(repr=False)  # the flows that its immunity would lessen
    size: Node | None = field(repr=False)  # how many there are, with any who are implied; None if that is not known

    def prevalence(self, model: Model, states: Array, parameters: Array | None = None) -> tuple[Array, Array]:
        """The share who are infectious and their number, for each row of `states`; NaN where there is no share.

        Args:
            model: The one that was interpreted.
            states: With all the model's states along the last axis.
            parameters: A row of all the model's parameters for each, if they are not its own.
        """
        infectious, system = states[..., self.infectious].sum(axis=-1), system_of(model.at_a_point)
        if self.size is None:  # one state that starts and stays below 1 is a share, unlike a burden of worms
            is_share = self.members.sum() == 1 and system.size < 1
            return np.where(is_share & (infectious <= 1), infectious, np.nan), infectious
        inputs = system.inputs(np.nan_to_num(states).T)
        inputs |= {} if parameters is None else dict(zip(system.parameters, parameters.T, strict=True))
        (size,) = evaluate([self.size], inputs)
        return infectious / np.where(size > 0, size, np.nan), infectious

    def at_risk(self, model: Model) -> float:
        """How many are susceptible at the start.

        Args:
            model: The one that was interpreted.
        """
        system = system_of(model.at_a_point)
        listed = system.start_state[self.susceptible].sum()
        if self.size is None or not infection(averaged(model.at_a_point)).implied[self.members].any():
            return float(listed)
        return float(listed + system.at([self.size], system.start_state)[0] - system.start_state[self.members].sum())


@dataclass(frozen=True, eq=False)
class Interpretation:
    """How a model is read.

    Attributes:
        infected: The states that are empty when there is no disease.
        new_infections, cases, predation: The flows that make up F in the next-generation matrix, that count as cases,
            and that only look like infection.
        populations: Each with its `states` and its `role`: "host", "vector", "reservoir", "bystander" or "tally".
        hosts: Those with that role, pooled.
        declared: The parts that were not inferred.
        warnings: Where another reading is plausible, and which line settles it.
    """

    model: Model = field(repr=False)
    infected: tuple[str, ...]
    new_infections: tuple[Flow, ...]
    cases: tuple[Flow, ...]
    predation: tuple[Flow, ...]
    populations: tuple[Population, ...]
    hosts: Population = field(repr=False)
    declared: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]

    @cached_property
    def affected(self) -> tuple[Population, ...]:
        """The populations in which there can be cases."""
        return tuple(one for one in self.populations if one.cases.any() or one.by_contact.any())

    @cached_property
    def vectors(self) -> Mask:
        """Over the states."""
        names = [name for one in self.populations if one.role == "vector" for name in one.states]
        return np.isin(self.model.state_names, names)

    @property
    def spreaders(self) -> Mask:
        """The states whose sum is an outbreak's size: the infectious hosts or, with none, the source of infection."""
        infectious = self.hosts.infectious
        return infectious if infectious.any() else infection(averaged(self.model.at_a_point)).infectious

    @cached_property
    def prevalence_warnings(self) -> tuple[Diagnostic, ...]:
        """For results that give a prevalence, whose denominator may not be the one that was meant."""
        shape, found = averaged(self.model.at_a_point), []
        hosts, system = [one for one in self.populations if one.role == "host"], system_of(shape)
        if not self.hosts.declared and (doubtful := [one for one in hosts if _may_omit_the_recovered(shape, one)]):
            names = listed(outlined(shape, (name for one in doubtful for name in one.states)), most=12)
            message = (
                f"There is no recovery in {names}, so what leaves the infected is read as death, and prevalence is a "
                "share of those states alone. If it is recovery, add a state for it; a 'hosts' line confirms this "
                "reading."
            )
            found.append(Diagnostic(Code.RECOVERED_UNLISTED, message))
        sizes = system.at([one.size or graph.ZERO for one in hosts], system.start_state)
        if len(hosts) > 1 and np.allclose(sizes, 1, 0.05, 0):
            message = (
                f"Each of the {len(hosts)} host populations is in fractions of itself, so their joint prevalence and "
                "cases weigh them all alike. If they differ in size, take each one's own, or write the model in "
                "numbers."
            )
            found.append(Diagnostic(Code.UNWEIGHTED_FRACTIONS, message))
        return tuple(found)

    def population_of(self, state: str) -> Population:
        """The population that a state belongs to.

        Args:
            state: A name with strata stands for the populations of all its elements, taken together.
        """
        names = self.model.elements(state)
        for name in names:
            require(Name(name), self.model.state_names, "a state")
        return _pooled(self.model, [one for one in self.populations if not set(names).isdisjoint(one.states)])


def interpret(model: Model) -> Interpretation:
    """How Endemia reads a model: its infected states, new infections and cases, and its hosts and vectors.

    The rest is inferred from the structure, never from names: rates are evaluated with a few compartments filled at a
    time, and the infected states are those on a cycle of transmission. docs/interpretation.md gives the rules.

    Args:
        model: Of any kind. What its `infected`, `new infections`, `cases`, `hosts` and `vectors` lines declare is taken
            as is.

    Returns:
        Interpretation: The reading that every analysis of this model uses.

    Example:
        >>> endemia.interpret(endemia.load("seir")).infected
        ('E', 'I')
    """
    return interpretation(model)


@per_model
def interpretation(model: Model) -> Interpretation:
    return _Interpreter(model).result()


def _pooled(model: Model, parts: Sequence[Population]) -> Population:
    """Its prevalence is among those that transmit, if any do: birds, and not the people whom they endanger."""
    if len(parts) == 1:
        return parts[0]
    shape = averaged(model.at_a_point)
    states, flows = np.zeros(len(shape.states), dtype=bool), np.zeros(len(model.at_a_point.flows), dtype=bool)
    counted = [one for one in parts if (one.infectious & infection(shape).infectious).any()] or parts
    members = np.any([states, *(one.members for one in parts)], axis=0)
    sizes = [one.size for one in counted if one.size is not None]
    return Population(
        tuple(np.array(shape.state_names)[members].tolist()),
        parts[0].role if parts else "host",
        any(one.declared for one in parts),
        members,
        np.any([states, *(one.susceptible for one in parts)], axis=0),
        np.any([states, *(one.infectious for one in counted)], axis=0),
        np.any([flows, *(one.cases for one in parts)], axis=0),
        np.any([flows, *(one.by_contact for one in parts)], axis=0),
        graph.paired_total(sizes) if sizes and len(sizes) == len(counted) else None,
    )


def _may_omit_the_recovered(model: Model, population: Population) -> bool:
    """Whether its infected only vanish, and sooner than the others, while no rate is divided by its size."""
    structure, drivers, own = infection(model), drivers_of(model), population.members
    infected, deaths = own & structure.infected, drivers.death_rates
    if population.size is None or structure.implied[own].any() or structure.moves[infected][:, ~infected].any():
        return False
    members = {drivers.system.states[at] for at in np.flatnonzero(own)}
    if {part for part in in_order([population.size]) if part.op == "state"} != members:
        return False  # its size is not their sum
    births = (drivers.sources < 0) & drivers.entering(own & ~infected)
    divisors = (part.args[1] for part in drivers.system.nodes if part.op == "div" and part.args[1].has_state)
    is_counted = members <= set(in_order(divisors))
    is_sooner = deaths[infected].max(initial=0) > deaths[own & ~infected].max(initial=0) * (1 + EQUAL)
    return bool(is_sooner and not is_counted and drivers.empty[births].any())


class _Interpreter:
    def __init__(self, model: Model) -> None:
        self.model, self.shape = model, averaged(model.at_a_point)
        self.structure, self.drivers = infection(self.shape), drivers_of(self.shape)
        self.system, self.names = self.drivers.system, np.array(self.shape.state_names)
        self.warnings = list(self.structure.warnings)
        self.implied_totals = self._implied_totals()
        self.totals: dict[int, Mask] = {}  # states that are a population's size, with its members
        self.groups = self._groups()

    def result(self) -> Interpretation:
        model, structure = self.model, self.structure
        if moved := next((move for move in model.moves if move.name in model.cases), None):
            hint = "Give that move another name; its own column of a run counts it."
            raise clash("a 'cases' line", f"the event's move '{moved.name}'", hint, moved.span)
        if not model.cases:
            self._warn_of_pairs()
        populations = tuple(map(self._population, self.groups, self._roles()))

        def flows(chosen: Mask) -> tuple[Flow, ...]:
            return tuple(self.shape.flows[flow] for flow in np.flatnonzero(chosen))

        return Interpretation(
            model,
            tuple(self.names[structure.infected].tolist()),
            flows(structure.new_infections),
            flows(structure.cases),
            flows(structure.predation),
            populations,
            _pooled(model, [one for one in populations if one.role == "host"]),
            tuple(key for key in ("infected", "new_infections", "cases", "hosts", "vectors") if getattr(model, key)),
            tuple(self.warnings),
        )

    def _implied_totals(self) -> dict[int, tuple[Mask, Node]]:
        """For each state that is entered from an implied N - I - R: the states that are taken off there, and N."""
        structure, drivers = self.structure, self.drivers
        flows = np.flatnonzero(structure.by_contact & (drivers.sources < 0) & ~drivers.flows(structure.taken_from))
        return {int(drivers.targets[at]): found for at in flows.tolist() if (found := drivers.implied_susceptibles(at))}

    def _groups(self) -> list[Mask]:
        position: dict[str | None, int] = {name: at for at, name in enumerate(self.shape.state_names)}
        ends = ((position.get(move.source), position.get(move.target)) for move in self.model.moves)
        links = self.structure.moves | edges_between(len(position), ends)
        for target, (taken, _) in self.implied_totals.items():
            links[target] |= taken
        touched = reached(links | links.T, self.structure.infected | self.structure.susceptible)
        for first, second in list(self._counted_together(links, touched)):
            links[first, second] = touched[first] = True
        self.totals = dict(self._totals(self._linked(links), touched))
        touched |= self.drivers.states(self.totals)
        return self._linked(links | edges_between(len(links), self._born_together(touched)))

    def _linked(self, links: Mask) -> list[Mask]:
        return [self.drivers.states(group) for group in strong_components(links | links.T)]

    def _totals(self, groups: list[Mask], touched: Mask) -> Iterator[tuple[int, Mask]]:
        """N is a total if, while it is the sum of a population's uninfected, it changes as that sum does."""
        system, structure, random = self.system, self.structure, np.random.default_rng(0)
        lone = [int(group.argmax()) for group in groups if group.sum() == 1 and not touched[group].any()]
        explicit = [group for group in groups if structure.susceptible[group].any()]
        for total, group in product(lone, explicit) if len(lone) * len(explicit) < _MOST_TRIED else ():
            state = random.uniform(0.1, 0.9, len(touched)) * (~group | structure.susceptible) * ~structure.infected
            state[total] = state[group].sum()
            values = dict(zip(system.parameters, random.uniform(0.1, 0.9, len(system.parameters)), strict=True))
            changes = np.array(evaluate(system.derivatives, system.inputs(state) | values, ABSORBING))
            is_enough = system.start_state[total] >= system.start_state[group].sum() * (1 - 1e-2)
            is_linked = system.needs[self.drivers.leaving(group) | self.drivers.entering(group), total].any()
            is_same = np.isclose(changes[total], changes[group].sum(), 1e-10, 1e-14)
            if is_enough and is_same and (is_linked or abs(changes[total]) > 1e-9):
                yield total, group

    def _counted_together(self, links: Mask, touched: Mask) -> Iterator[tuple[int, int]]:
        """Those who were immune before the start have no births, and are known by being summed with the others."""
        drivers, system = self.drivers, self.system
        if (apart := ~touched & ~reached(links | links.T, drivers.filled_by(drivers.births))).any():
            divisors = [part.args[1] for part in system.nodes if part.op == "div" and part.args[1].has_state]
            sums = [*divisors, *(system.scope[let.name] for let in self.shape.lets)]
            for gradient in gradients(sums, system.states):
                summed = drivers.states(at for at, partial in gradient.items() if partial is graph.ONE)
                if (homes := summed & self.structure.susceptible).any() and summed.sum() == len(gradient):
                    yield from ((at, int(homes.argmax())) for at in np.flatnonzero(summed & apart).tolist())

    def _born_together(self, touched: Mask) -> Iterator[tuple[int, int]]:
        """Those who are immune from birth never meet the others in a flow, but come of the same births."""
        drivers, births = self.drivers, self.drivers.births
        natives = births & drivers.entering(touched & ~self.structure.infected & ~drivers.states(self.totals))
        for flow in np.flatnonzero(births & drivers.entering(~touched & ~drivers.inert)).tolist():
            own = drivers.parameters_of(flow)
            for other in np.flatnonzero(natives & drivers.proportional(flow)).tolist():
                theirs = drivers.parameters_of(other)
                if own and (own <= theirs or theirs <= own):
                    yield int(drivers.targets[flow]), int(drivers.targets[other])
                    break

    def _roles(self) -> list[Role]:
        structure, drivers, groups = self.structure, self.drivers, self.groups
        members: Array = np.array(groups)
        hosts, vectors = (members @ np.isin(self.names, named) for named in (self.model.hosts, self.model.vectors))
        if (hosts & vectors).any():
            both = self._text(members[hosts & vectors][0])
            hint = "Individuals move between those states, so they are one population. Name it in one of the two lines."
            raise InputError("E216", f"the population of {both} is declared both as hosts and as vectors", hint)
        is_affected = (members & (structure.infected & ~structure.environment | structure.susceptible)).any(axis=1)
        # A given source of infection, such as carriers who are only removed, has no cases of its own.
        has_cases = np.array([self._own(structure.cases | structure.by_contact, group).any() for group in groups])
        is_affected &= has_cases | ~has_cases.any()
        if not is_affected.any():  # under a given force of infection, there are cases but no infected states
            is_affected = has_cases
        if is_affected.any() and hosts.any() and not (hosts & is_affected).any():
            hint = "Name a state of a population that is infected, or correct the infected states."
            raise InputError("E216", f"the hosts, {self._text(members[hosts].any(axis=0))}, are never infected", hint)
        if is_affected.sum() > 1 and not vectors.any():
            infects = who_infects_whom(self.shape, groups)
            vectors, is_doubtful = likely_vectors(self.shape, groups, infects)
            vectors &= ~hosts
            if not hosts.any():
                self._warn_of_roles(members, vectors, is_doubtful, is_affected & ~infects.any(axis=1))
        hosts = hosts if hosts.any() else is_affected & ~vectors
        if self.model.vectors and not hosts.any():
            hint = "Take one of them out of the 'vectors' line."
            raise InputError("E216", "every population with infection is declared as vectors", hint)
        kinds: list[tuple[Role, Any]] = [
            ("host", hosts),
            ("vector", vectors),
            ("reservoir", is_affected | (members & structure.infected).any(axis=1)),
            ("bystander", (members & ~drivers.inert & ~drivers.states(self.totals)).any(axis=1)),
        ]
        return [next((role for role, chosen in kinds if chosen[at]), "tally") for at in range(len(groups))]

    def _warn_of_roles(self, members: Array, vectors: Mask, is_doubtful: Mask, is_dead_end: Mask) -> None:
        def warn(code: Code, chosen: Mask, message: str) -> None:
            if chosen.any():
                self.warnings.append(Diagnostic(code, message.format(self._text(members[chosen].any(axis=0)))))

        message = (
            "The population of {} is taken as a vector, so cases, prevalence and herd immunity leave it out. It could "
            "be another sex or host: say which in a 'vectors' or a 'hosts' line."
        )
        warn(Code.UNCERTAIN_ROLE, vectors & is_doubtful, message)
        message = (
            "{} are all taken as hosts, as two sexes are. If some are vectors, say so in a 'vectors' line; a 'hosts' "
            "line confirms this reading."
        )
        warn(Code.UNCERTAIN_ROLE, ~vectors & is_doubtful, message)
        message = (
            "The hosts in {} infect nobody. Cases add up all the hosts, while prevalence is among those that transmit; "
            "to choose, add a 'hosts' line."
        )
        if self.structure.infectious[members[~vectors & ~is_dead_end].any(axis=0)].any():
            warn(Code.DEAD_END_HOST, is_dead_end, message)

    def _own(self, flows: Mask, group: Mask) -> Mask:
        drivers = self.drivers
        return np.asarray(flows & np.where(drivers.targets >= 0, drivers.entering(group), drivers.leaving(group)))

    def _population(self, group: Mask, role: Role) -> Population:
        structure, count = self.structure, len(self.model.at_a_point.flows)
        infected = structure.infected & group
        infectious = structure.infectious & group
        if not infectious.any():  # the ill, and not those who are still incubating
            infectious = infected & ~(structure.moves & infected).any(axis=1)
        declared = set(self.model.hosts + self.model.vectors)
        return Population(
            tuple(self.names[group].tolist()),
            role,
            not declared.isdisjoint(self.names[group]),
            group,
            structure.susceptible & group,
            infectious if infectious.any() else infected,
            self._own(structure.cases, group)[:count],
            self._own(structure.by_contact, group)[:count],
            self._size(group),
        )

    def _size(self, group: Mask) -> Node | None:
        structure, drivers = self.structure, self.drivers
        if own := [total for total, members in self.totals.items() if members[group].any()]:
            return self.system.states[own[0]]
        if (total := self._waned_from(group)) is not None:
            return total
        if totals := {tuple(taken): total for target, (taken, total) in self.implied_totals.items() if group[target]}:
            return graph.paired_total(list(totals.values()))
        lacks_susceptibles = structure.infected[group].any() and not structure.susceptible[group].any()
        if structure.implied[group].any() or lacks_susceptibles:
            return None
        if drivers.diluted[group].any() and self.system.start_state[group].sum() < 1.01:
            return graph.ONE
        # Where people die, a state that nobody leaves and nothing depends on holds the dead.
        is_mortal = (drivers.leaving(group & structure.susceptible) & (drivers.targets < 0) & ~structure.cases).any()
        is_counted = (group & ~drivers.inert & ~structure.infected & ~structure.susceptible).any()
        dead = drivers.inert & structure.moves[structure.infected].any(axis=0) & (is_mortal or is_counted)
        return graph.paired_total([self.system.states[at] for at in np.flatnonzero(group & ~dead)])

    def _waned_from(self, group: Mask) -> Node | None:
        """The N of an inflow w (N - S - I), which is the waning of the recovered who are not listed."""
        structure, drivers, system = self.structure, self.drivers, self.system
        inflows, infected = (drivers.sources < 0) & drivers.entering(group), np.flatnonzero(group & structure.infected)
        if (inflows & structure.new_infections).any() or not len(infected):
            return None
        for flow in np.flatnonzero(inflows & drivers.linear & system.needs[:, infected].all(axis=1)).tolist():
            gradient = jacobian([system.rates[flow]], [system.states[at] for at in infected])
            values = system.at(gradient, drivers.probe.amounts)
            if values[0] < 0 and np.allclose(values, values[0], ROUNDING, 0):
                gone = dict.fromkeys((system.states[at] for at in np.flatnonzero(group)), graph.ZERO)
                return graph.replaced([system.rates[flow]], gone)[0] / -gradient[0]
        return None

    def _warn_of_pairs(self) -> None:
        """A move of the susceptible that needs two of them."""
        structure, drivers = self.structure, self.drivers
        moves = drivers.leaving(structure.susceptible) & drivers.entering(~structure.infected) & ~drivers.linear
        moves &= ~structure.cases & ~structure.predation
        few, more = drivers.probe.rates(np.where(structure.susceptible, np.array([[1e-6], [2e-6]]), 1.0))
        if (flows := moves & (few > 0) & np.isclose(more, 4 * few, 1e-2, 0) & drivers.alone.any(axis=0)).any():
            arrows = listed(outlined(self.shape, (self.shape.flows[flow].arrow for flow in np.flatnonzero(flows))))
            message = (
                f"{arrows} looks like the forming of pairs. Cases and prevalence count a pair as one individual, and "
                "may take pairing for infection: write those you want with 'let', and add a 'cases' line."
            )
            self.warnings.append(Diagnostic(Code.PAIRS, message))

    def _text(self, states: Mask | np.bool_) -> str:
        return listed(outlined(self.shape, shortened(self.shape, self.names[states])), most=12)
