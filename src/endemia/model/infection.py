"""Which states are infected and which flows are new infections, from the model's structure alone.

Infection is a cycle: a state drives a contact flow, whose target leads back to that state. The infected states are
those on such a cycle. docs/methods.md gives the rules in full.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from endemia.model.compact import shortened
from endemia.model.definition import Model
from endemia.model.networks import cycles, reached, reaches
from endemia.model.populations import populations, transfers
from endemia.model.probe import Probe
from endemia.model.system import per_model, system_of
from endemia.prose import listed
from endemia.results import Array, Mask


@dataclass(frozen=True)
class Infection:
    infected: Mask
    infectious: Mask
    susceptible: Mask
    new_infections: Mask  # over the flows
    by_contact: Mask  # the new infections that depend on somebody's susceptibility, unlike infected births
    taken_from: dict[int, int]  # the susceptible state of each such flow, where it is a state
    is_replenished: bool  # whether new susceptibles keep coming
    warnings: tuple[str, ...]


class _Evidence(IntEnum):
    """How surely a flow is transmission. Only the surest kind that closes a cycle is believed."""

    TRANSFER = 0  # moves people, and stops without the driver
    RAISED_TRANSFER = 1  # moves people, faster with the driver: transmission plus imports
    NONLINEAR_INFLOW = 2  # as in x' = a y (1 - x), but also as in logistic growth


@dataclass(frozen=True)
class _Contact:
    flow: int
    source: int | None
    target: int | None
    driver: int
    evidence: _Evidence


@per_model
def infection(model: Model) -> Infection:
    return _Inference(model).result()


class _Inference:
    def __init__(self, model: Model) -> None:
        self.model, self.system = model, system_of(model)
        self.size = len(model.states)
        self.warnings: list[str] = []
        self.probe = Probe.of(self.system, generic=True)
        self.single = np.eye(self.size, dtype=bool)
        self.empty = self.probe.rates(np.zeros(self.size))
        self.alone = self.probe.rates(self.single)
        self.leads = np.zeros_like(self.single)  # with no contact needed: progression, shedding, birth
        self.linear = np.zeros(len(model.flows), dtype=bool)
        self.contacts: list[_Contact] = []
        self._read_flows()

    def _read_flows(self) -> None:
        together = self.probe.rates(np.ones(self.size))
        doubled = self.probe.rates(np.full(self.size, 2.0))
        with np.errstate(invalid="ignore"):
            summed = self.empty + (self.alone - self.empty).sum(axis=0)
            self.linear = np.isclose(together, summed, 1e-11, 0) & np.isclose(
                doubled + self.empty, 2 * together, 1e-11, 0
            )
        with_source = self._with_each_source()
        for flow, (source, target) in enumerate(self.system.ends):
            if source is not None:
                self._read_transfer(flow, source, target, with_source[:, flow])
            elif target is not None:
                self._read_inflow(flow, target)

    def _with_each_source(self) -> Array:
        """States by flows: each flow's rate when only its source and that state are filled."""
        found, system = np.zeros_like(self.alone), self.system
        mixed: dict[int, list[int]] = {}
        for flow, (source, _) in enumerate(system.ends):
            if source is not None and (system.needs[flow] & ~self.single[source]).any():
                mixed.setdefault(source, []).append(flow)
            elif source is not None:
                found[:, flow] = self.alone[source, flow]
        for source, flows in mixed.items():
            others = system.needs[flows].any(axis=0) | self.single[source]
            found[:, flows] = self.alone[source, flows]
            rates = [system.rates[flow] for flow in flows]
            found[np.ix_(others, flows)] = self.probe.values(rates, self.single[others] | self.single[source])
        return found

    def _paired(self, flows: list[int], first: int) -> Array:
        """States by those flows: their rates when only that state and `first` are filled."""
        return self.probe.values([self.system.rates[flow] for flow in flows], self.single | self.single[first])

    @cached_property
    def _consumed(self) -> Mask:
        """Whether two states together lower the first one's numbers, beyond what each does alone."""
        found = np.zeros_like(self.single)
        for at, changes in enumerate(self.system.stoichiometry):
            flows = np.flatnonzero((changes != 0) & ~self.linear).tolist()
            with np.errstate(invalid="ignore"):
                joint = self._paired(flows, at) - self.alone[at, flows] - self.alone[:, flows] + self.empty[flows]
            found[at] = np.nan_to_num(joint) @ changes[flows] < 0
        return found

    def _read_transfer(self, flow: int, source: int, target: int | None, with_each: np.ndarray) -> None:
        unaided = self.alone[source, flow]
        if unaided != 0 and target is not None:
            self.leads[source, target] = True
        evidence = _Evidence.TRANSFER if unaided == 0 else _Evidence.RAISED_TRANSFER
        raised = with_each != 0 if unaided == 0 else with_each > unaided * (1 + 1e-12)
        for driver in np.flatnonzero(raised & ~self.single[source]).tolist():
            self.contacts.append(_Contact(flow, source, target, driver, evidence))

    def _read_inflow(self, flow: int, target: int) -> None:
        producers = ~np.isclose(self.alone[:, flow], self.empty[flow], 1e-12, 0) & ~(
            self.alone[:, flow] < self.empty[flow]
        )
        self.leads[producers, target] = True
        if self.linear[flow] or self.empty[flow] != 0:
            return
        for driver in np.flatnonzero(producers).tolist():
            self.contacts.append(_Contact(flow, None, target, driver, _Evidence.NONLINEAR_INFLOW))
        helpers = np.flatnonzero(self.system.needs[flow] & ~producers)
        pairs = self.single[helpers, None] | self.single[helpers]
        runs = self.probe.values([self.system.rates[flow]], pairs.reshape(-1, self.size)).reshape(pairs.shape[:2]) != 0
        for other, driver in helpers[np.argwhere(runs)].tolist():
            if self._consumed[other, driver] or not self._consumed[driver, other]:
                source = other if self._consumed[other, driver] else None
                self.contacts.append(_Contact(flow, source, target, driver, _Evidence.NONLINEAR_INFLOW))

    def _edges(self, contacts: list[_Contact]) -> Mask:
        edges = self.leads.copy()
        for contact in contacts:
            if contact.target is not None:
                edges[contact.driver, contact.target] = True
        return edges

    def _infected(self) -> Mask:
        for evidence in _Evidence:
            believed = [
                c for c in self.contacts if c.evidence in (_Evidence.TRANSFER, evidence, _Evidence.NONLINEAR_INFLOW)
            ]
            paths = reaches(self._edges(believed))
            closing = [c for c in believed if c.target is not None and paths[c.target, c.driver]]
            if chosen := [c for c in closing if c.evidence == evidence]:
                return self._on_cycles(chosen, believed)
        drivers = self._states([c.driver for c in self.contacts if c.evidence == _Evidence.TRANSFER])
        if drivers.any():
            self.warnings.append(
                f"Nobody who is infected goes on to infect others; {self._names(drivers)} was taken as the source of "
                "infection. Choose otherwise with an 'infected' line."
            )
        return drivers

    def _on_cycles(self, chosen: list[_Contact], believed: list[_Contact]) -> Mask:
        sources = self._states([c.source for c in believed if c.source is not None])
        targets = self._states([c.target for c in believed if c.target is not None and c.source is not None])
        drivers = self._states([c.driver for c in chosen])
        edges = self._edges(believed)
        # Imported cases lead from the susceptible to the infected with no contact, and would put both on the cycle.
        never_infected = sources & ~drivers & ~targets & ~self._fed_only_by(targets & ~sources)
        edges[never_infected] = False
        paths = reaches(edges)
        closed = [c.driver for c in chosen if c.target is not None and paths[c.target, c.driver]]
        infected = reached(paths & paths.T, self._states(closed))
        # Hosts that cannot grow without being there already, such as logistic ones, are not part of the disease.
        upstream = reached(edges.T, infected) & ~infected & ~sources
        infected |= upstream & ~self._filled_without(infected | upstream)
        self._warn_of_rivals(infected, sources, paths)
        # With relapse switched off, the recovered are not infected, whatever the arrows say.
        progresses = Probe.of(self.system, generic=False).running(self.single) @ (self.system.stoichiometry.T > 0)
        spreaders = self._states([c.driver for c in believed]) & infected
        infected &= (
            reached(progresses.T, spreaders)
            | targets
            | self._states([c.target for c in chosen if c.target is not None])
        )
        return infected | self._dead_end_hosts(infected)

    def _fed_only_by(self, origins: Mask) -> Mask:
        """States that lie between these and a driver, such as a latent class that can be reinfected."""
        drivers = self._states([c.driver for c in self.contacts])
        onward = self.leads & transfers(self.model) & ~drivers[:, None]
        return reached(onward, origins)

    def _filled_without(self, states: Mask) -> Mask:
        return self.probe.spread(~states)

    def _dead_end_hosts(self, infected: Mask) -> Mask:
        found = np.zeros(self.size, dtype=bool)
        untouched = [group for group in populations(self.model) if not infected[list(group)].any()]
        for contact in self.contacts:
            if contact.evidence == _Evidence.TRANSFER and infected[contact.driver] and contact.target is not None:
                found[contact.target] |= any(contact.target in group for group in untouched)
        return found & ~self._filled_without(infected | found)

    def _warn_of_rivals(self, infected: Mask, sources: Mask, paths: Mask) -> None:
        drivers = {c.driver for c in self.contacts if c.target is not None and paths[c.target, c.driver]}
        loops = [loop for loop in cycles(paths) if drivers.intersection(loop)]
        taken = [self._names(self._states(list(loop))) for loop in loops if infected[loop[0]]]
        if len(taken) > 1:
            self.warnings.append(
                f"There are {len(taken)} separate cycles of infection ({'; '.join(taken)}), and R0 is that of the "
                "strongest. To study one of them, or if one is not a disease, name its states in an 'infected' line."
            )
        hosts = reached(self.leads.T, sources)
        for loop in loops:
            if not infected[loop[0]] and not hosts[list(loop)].any():
                self.warnings.append(
                    f"{self._names(self._states(list(loop)))} could also be read as an infection, and was "
                    "not. Choose otherwise with an 'infected' line."
                )

    def _new_infections(self, infected: Mask) -> Mask:
        model, ends = self.model, self.system.ends
        if model.new_infections:
            return np.array([flow.name in model.new_infections for flow in model.flows], dtype=bool)
        enters = np.array(
            [b is not None and infected[b] and (a is None or not infected[a]) for a, b in ends], dtype=bool
        )
        produced = enters & self.linear & np.array([source is None for source, _ in ends], dtype=bool)
        also_fed = {target for flow, (_, target) in enumerate(ends) if not produced[flow]}
        shedding = produced & np.array([target not in also_fed for _, target in ends], dtype=bool)
        if not (enters & ~shedding).any():
            return enters
        by_infected = (self.alone[infected] != self.empty).any(axis=0)
        for flows, reading in ((shedding, "not counted as"), (produced & ~shedding, "counted as")):
            if (flows & by_infected).any():
                labels = listed(f"'{model.flows[flow].label}'" for flow in np.flatnonzero(flows & by_infected))
                self.warnings.append(
                    f"By convention, {labels} is {reading} new infection. The other choice gives another R0 with the "
                    "same threshold; to choose, name the flows with 'as' and list them in a 'new infections' line."
                )
        return np.asarray(enters & ~shedding)

    def _infectious(self, infected: Mask, new: Mask) -> Mask:
        """Those who transmit at the present values, directly or by shedding into a reservoir that is not counted."""
        ends = self.system.ends
        lone = self._states([group[0] for group in populations(self.model) if len(group) == 1])
        reservoirs = (
            lone
            & infected
            & np.array([all(not new[f] for f in np.flatnonzero(row > 0)) for row in self.system.stoichiometry])
        )
        sheds = np.array([target is not None and reservoirs[target] for _, target in ends], dtype=bool)
        transmits = (new & ~self.linear) | sheds
        for probe in (Probe.of(self.system, generic=False), self.probe):
            with np.errstate(invalid="ignore"):
                raises = probe.rates(~infected | self.single) > probe.rates(~infected) * (1 + 1e-12)
            if (found := raises[:, transmits].any(axis=1) & infected & ~reservoirs).any():
                return np.asarray(found)
        return infected

    def result(self) -> Infection:
        model = self.model
        infected = np.isin(model.state_names, model.infected) if model.infected else self._infected()
        new = self._new_infections(infected)
        taken_from = {
            contact.flow: contact.source
            for contact in self.contacts
            if infected[contact.driver] and contact.source is not None and not infected[contact.source]
            if new[contact.flow] or not new.any()
        }
        for flow, (source, _) in enumerate(self.system.ends):
            if new[flow] and source is not None and not infected[source] and not self.linear[flow]:
                taken_from[flow] = source  # it may need three states at once, which no pair shows
        susceptible = self._states(list(taken_from.values()))
        by_contact = new & ~self.linear if (new & ~self.linear).any() else new
        infectious = self._infectious(infected, new)
        replenished = self._is_replenished(infected, susceptible)
        return Infection(
            infected, infectious, susceptible, new, by_contact, taken_from, replenished, tuple(self.warnings)
        )

    def _is_replenished(self, infected: Mask, susceptible: Mask) -> bool:
        probe = self.probe if any(rate.has_time for rate in self.system.rates) else Probe.of(self.system, generic=False)
        running = probe.running(np.ones(self.size, dtype=bool))
        moves, born = np.zeros_like(self.single), np.zeros(self.size, dtype=bool)
        for (source, target), runs in zip(self.system.ends, running, strict=True):
            if runs and target is not None:
                (born if source is None else moves[source])[target] = True
        if susceptible.any():
            hosts = [list(group) for group in populations(self.model) if susceptible[list(group)].any()]
            refilled = reached(moves, born | infected) & susceptible
            # Mosquitoes are born all the time, yet the outbreak ends if people are not.
            return all(refilled[group].any() for group in hosts)
        # The susceptible are implied, as in 1 - I - R: they are used up only if the infected end in a state for good.
        leaves = ((self.system.stoichiometry < 0) & running).any(axis=1)
        ends_for_good = reached(moves, infected) & ~leaves
        return not ends_for_good.any()

    def _states(self, positions: list[int]) -> Mask:
        return np.isin(range(self.size), positions)

    def _names(self, states: Mask) -> str:
        return listed(shortened(self.model, np.array(self.model.state_names)[states]))
