"""Which states are infected, from the model's structure alone.

Infection is a cycle: a state drives a contact flow, whose target leads back to that state. The infected states are
those on such a cycle. docs/interpretation.md gives the rules in full.
"""

from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import Node
from endemia.numerics.digraphs import reached, reaches, strong_components
from endemia.numerics.tolerances import EQUAL, ROUNDING
from endemia.results import Mask
from endemia.structure.flow_graph import Probe
from endemia.structure.transmission import CHOOSE_INFECTED, INFLOWS, Contact, Drivers, Evidence


class InfectedStates:
    """`infected` is a mask. The `contacts`, `moves` and `groups` of states leave predation out."""

    def __init__(self, drivers: Drivers) -> None:
        self.drivers, self.model, self.system, self.leads = drivers, drivers.model, drivers.system, drivers.leads
        predation = _Predation(drivers)
        self.predation, self.warnings = predation.flows, predation.warnings
        self.contacts = [contact for contact in drivers.contacts if not self.predation[contact.flow]]
        self.moves = drivers.moves(~self.predation)
        self.groups = [drivers.states(group) for group in strong_components(self.moves | self.moves.T)]
        self.infected = predation.declared if self.model.infected else self._infected()

    def _infected(self) -> Mask:
        contacts = self._without_mating(self._without_partners())
        doubted = None
        for evidence in Evidence:
            if evidence == Evidence.PAIRED_INFLOW and not doubted and (parasites := self._taken_up(contacts)).any():
                return parasites
            believed = [c for c in contacts if c.evidence in (Evidence.TRANSFER, evidence, *INFLOWS)]
            if chosen := self.drivers.closing(believed, evidence):
                unsound = self._never_absent(chosen, believed)
                if sound := [c for c in chosen if c not in unsound]:
                    infected = self._on_cycles(sound, [c for c in believed if c not in unsound])
                    if doubted or evidence == Evidence.CROWDED_INFLOW:
                        names = self.drivers.names(infected)
                        message = f"No flow is plainly transmission, and {names} was taken as infected."
                        self.warnings.append(Diagnostic(Code.UNCERTAIN_INFECTED, f"{message} {CHOOSE_INFECTED}"))
                    return infected
                doubted = doubted or (chosen, believed)
                contacts = [c for c in contacts if c not in unsound]
        if doubted:
            return self._on_cycles(*doubted)
        driving = self.drivers.states(c.driver for c in self.contacts if c.evidence == Evidence.TRANSFER)
        if driving.any():
            message = (
                f"Nobody who is infected goes on to infect others; {self.drivers.names(driving)} was taken as the "
                f"source of infection. {CHOOSE_INFECTED}"
            )
            self.warnings.append(Diagnostic(Code.NO_ONWARD_TRANSMISSION, message))
        return driving

    def _taken_up(self, contacts: list[Contact]) -> Mask:
        """Larvae that are shed and taken up again move from state to state themselves; their host only lets them."""
        shed = self.leads & ~self.moves
        moving = [c for c in contacts if c.evidence == Evidence.TRANSFER and c.target is not None]
        uptakes = [c for c in moving if shed[c.target, c.source] and not shed[c.source, c.source]]
        uptakes = [c for c in uptakes if not self.leads[c.target, c.driver]]
        return self.drivers.states(end for c in uptakes for end in (c.source, c.target))

    def _without_mating(self, contacts: list[Contact]) -> list[Contact]:
        """A contact without which its own source would never be born is mating, if there is an infection besides."""
        drivers = self.drivers
        births = (drivers.sources < 0) & (drivers.targets >= 0)
        if not births.any():
            return contacts
        paths, born = reaches(self.leads), drivers.states(drivers.targets[births])
        lasting = (paths & self.leads.T).any(axis=1) | drivers.states(drivers.targets[births & (drivers.empty != 0)])
        lasting |= drivers.states(c.target for c in drivers.contacts if c.evidence == Evidence.PAIRED_INFLOW)
        is_dependent = ~reached(self.leads, lasting) & reached(self.leads, born) & (drivers.death_rates > 0)
        moving = [c for c in contacts if c.evidence == Evidence.TRANSFER and c.target is not None]
        first = [
            c for c in moving if is_dependent[c.source] and paths[c.target, c.source] and paths[c.target, c.driver]
        ]
        # Males are born too, whereas the infected are not.
        mating = {c.flow for c in first if reached(self.leads & self.moves, born)[c.driver]}
        rest = [c for c in contacts if c.flow not in mating]
        return rest if mating and drivers.closing(rest, Evidence.TRANSFER) else contacts

    def _without_partners(self) -> list[Contact]:
        """Of the two states that an inflow needs, one is no driver if it is not led back to, or is there anyway."""
        drivers = self.drivers
        persists = np.diag(self.leads) | drivers.states(drivers.targets[(drivers.empty > 0) & (drivers.targets >= 0)])
        moving = [c for c in self.contacts if c.evidence == Evidence.TRANSFER and c.target is not None]
        susceptible = persists & drivers.states(c.source for c in moving) & ~drivers.states(c.target for c in moving)
        # What the susceptible can drive goes on without any disease.
        ordinary = {c.flow for c in moving if susceptible[c.driver]}
        contacts = [c for c in self.contacts if c.flow not in ordinary]
        if all(c.depletes for c in contacts):
            return contacts
        paths = reaches(drivers.edges(c for c in contacts if c.evidence != Evidence.CROWDED_INFLOW))
        sources = drivers.states(c.source for c in contacts if c.depletes and c.target is not None)
        ill = drivers.states(c.target for c in contacts if c.source is not None and c.depletes)
        sources &= ~ill & ~self._fed_only_by(ill & ~sources)
        ill = reached(self.leads & self.moves & ~sources, ill)
        lasting = reached(self.leads & ~ill, (sources | persists) & ~ill)

        def is_partner(c: Contact) -> bool:
            if paths[c.target, c.source] != paths[c.target, c.driver]:
                return bool(paths[c.target, c.source])
            return bool(lasting[c.driver] and not lasting[c.source])

        return [c for c in contacts if c.depletes or not is_partner(c)]

    def _never_absent(self, chosen: list[Contact], believed: list[Contact]) -> set[Contact]:
        """Those on cycles that fill by themselves from the states they draw on, other than by importing cases."""
        paths = reaches(self.drivers.edges(believed))
        cycle = reached(paths & paths.T, self.drivers.states(c.driver for c in chosen))
        sources = self.drivers.states(c.source for c in believed if c.target is not None)
        between = reached(self.leads & ~cycle, self.drivers.states(c.source for c in chosen) & ~cycle) & ~sources
        fed = self.leads[between].any(axis=0) & cycle
        if chosen[0].evidence == Evidence.PAIRED_INFLOW and (partners := sources & ~cycle).any():
            fed |= reached(self.leads, partners) & cycle
        fed = reached(paths & paths.T, fed)
        return {c for c in chosen if fed[c.driver]}

    def _on_cycles(self, chosen: list[Contact], believed: list[Contact]) -> Mask:
        is_weak = chosen[0].evidence > Evidence.PAIRED_INFLOW
        believed = [c for c in believed if c.depletes or not is_weak]
        drawing = [c for c in believed if c.source is not None and c.target is not None]
        sources, targets = (
            self.drivers.states(c.source for c in drawing),
            self.drivers.states(c.target for c in drawing if c.depletes),
        )
        driving = self.drivers.states(c.driver for c in chosen)
        edges = self.drivers.edges(believed)
        # Imported cases lead from the susceptible to the infected with no contact, and would put both on the cycle.
        never_infected = sources & ~driving & ~targets & ~self._fed_only_by(targets & ~sources)
        if not is_weak:
            never_infected = self._only_born_of(never_infected, targets, chosen)
        edges[never_infected] = False
        paths = reaches(edges)
        closed = [c.driver for c in chosen if c.target is not None and paths[c.target, c.driver]]
        infected = reached(paths & paths.T, self.drivers.states(closed))
        # Spillover shows that a cycle among implied susceptibles is infection, and not logistic growth.
        untouched = ~reached(self.moves | self.moves.T, infected)
        spills = [c for c in believed if c.source is None and infected[c.driver] and untouched[c.target]]
        looped = self.drivers.states(c.target for c in believed if c.target is not None and paths[c.target, c.driver])
        entered = self.drivers.states(
            c.target for c in spills if looped[c.target] and self._has_own_susceptibles(c, infected)
        )
        infected |= reached(paths & paths.T, entered)
        # Hosts that cannot grow without being there already, such as logistic ones, are not part of the disease.
        upstream = reached(edges.T, infected) & ~infected & ~sources
        infected |= upstream & ~self.drivers.probe.filled_from(~(infected | upstream))
        self._warn_of_rivals(infected, sources, paths, believed)
        # With relapse switched off, the recovered are not infected, whatever the arrows say.
        running = Probe.of(self.system, generic=False).running(self.drivers.single)
        progresses = running @ (self.system.stoichiometry.T > 0)
        spreaders = self.drivers.states(c.driver for c in believed) & infected
        infected &= reached(progresses.T, spreaders) | targets | self.drivers.states(c.target for c in chosen)
        return infected | self._dead_end_hosts(infected)

    def _only_born_of(self, susceptible: Mask, targets: Mask, chosen: list[Contact]) -> Mask:
        """Those states, and the ones that they fill with no contact: their young, and their vaccinated."""
        ill = targets | self.drivers.states(c.target for c in chosen)
        ill = reached(self.leads & self.moves & ~susceptible, ill)
        return reached(self.leads & ~ill, susceptible)

    def _fed_only_by(self, origins: Mask) -> Mask:
        """States that lie between these and a driver, such as a latent class that can be reinfected."""
        driving = self.drivers.states(c.driver for c in self.contacts if c.evidence != Evidence.CROWDED_INFLOW)
        return reached(self.leads & self.moves & ~driving[:, None], origins)

    def _dead_end_hosts(self, infected: Mask) -> Mask:
        """Those whom the infection reaches but who pass it to nobody, up to the state from which they recover."""
        untouched = ~reached(self.moves | self.moves.T, infected)
        reaching = [c for c in self.contacts if infected[c.driver] and c.target is not None and untouched[c.target]]
        entries = self.drivers.states(
            c.target for c in reaching if c.evidence == Evidence.TRANSFER or self._has_own_susceptibles(c, infected)
        )
        found = entries & ~self.drivers.probe.filled_from(~(infected | entries))
        if not found.any():
            return found
        susceptible, onward = self.drivers.states(c.source for c in reaching), self.leads & self.moves
        born = self.drivers.states(self.drivers.targets[(self.drivers.sources < 0) & (self.drivers.targets >= 0)])
        susceptible &= reached(onward & ~susceptible[:, None], born) | (self.system.start_state > 0)
        after = ~self.drivers.probe.filled_from(~(infected | reached(onward & ~susceptible, found)))
        onward = self.drivers.moves(~self.predation & ~self._replacements(after & ~infected, susceptible)) & onward
        # The recovered stay where they are, or become susceptible again.
        is_last = ~(onward & after).any(axis=1)
        is_latent = found & onward.any(axis=1) & ~(onward & (is_last | ~after)).any(axis=1)
        while (newest := onward[is_latent].any(axis=0) & ~found).any():
            found |= newest
            is_latent = newest & ~(onward & (is_last | ~after)).any(axis=1)
        # So do the dying, but they die faster than the susceptible.
        deaths = self.drivers.death_rates
        is_dying = (deaths > 2 * deaths[susceptible].max(initial=0)) & susceptible.any()
        found |= onward[found].any(axis=0) & after & is_last & is_dying
        later = reached(onward & after, found) & ~found
        if (found & ~entries).any() or (later & onward.any(axis=1)).any():
            message = (
                f"In a host that infects nobody, the infected were taken to be {self.drivers.names(found)}"
                f"{f', and not {self.drivers.names(later)}' if later.any() else ''}. {CHOOSE_INFECTED}"
            )
            self.warnings.append(Diagnostic(Code.DEAD_END_STAGES, message))
        return found

    def _replacements(self, states: Mask, susceptible: Mask) -> Mask:
        """Moves at a rate that all those states share: deaths, each replaced by a birth."""
        drivers, found = self.drivers, np.zeros(len(self.model.flows), dtype=bool)
        for group in (group & states for group in self.groups):
            back = np.flatnonzero(drivers.leaving(group) & drivers.entering(susceptible | group))
            per_head = drivers.alone[drivers.sources[back], back] / drivers.probe.amounts[drivers.sources[back]]
            for flow, rate in zip(back, per_head, strict=True):
                found[flow] = 1 < group.sum() <= np.isclose(per_head, rate, ROUNDING, 0).sum()
        return found

    def _has_own_susceptibles(self, contact: Contact, infected: Mask) -> bool:
        implied = self.drivers.implied_susceptibles(contact.flow)
        return self.fills_up(contact) and not (implied and implied[0][infected].any())

    def fills_up(self, contact: Contact) -> bool:
        """Whether an inflow slows as its target's population fills, as it does when the susceptible are implied."""
        assert contact.target is not None
        own = next(group for group in self.groups if group[contact.target])
        rest = ~own | self.drivers.single[contact.driver]
        few, more = self.drivers.probe.values([self.system.rates[contact.flow]], np.array([rest, rest | own]))
        return bool(more[0] < few[0] * (1 - ROUNDING)) or self.drivers.implied_susceptibles(contact.flow) is not None

    def _warn_of_rivals(self, infected: Mask, sources: Mask, paths: Mask, believed: list[Contact]) -> None:
        driving = {c.driver for c in believed if c.target is not None and paths[c.target, c.driver]}
        loops = [loop for loop in strong_components(paths) if driving.intersection(loop)]
        taken = [self.drivers.names(self.drivers.states(loop)) for loop in loops if infected[loop[0]]]
        if len(taken) > 1:
            message = (
                f"There are {len(taken)} separate cycles of infection ({'; '.join(taken)}), and R0 is that of the "
                "strongest. To study one of them, or if one is not a disease, name its states in an 'infected' line."
            )
            self.warnings.append(Diagnostic(Code.SEVERAL_CYCLES, message))
        hosts = reached(self.leads.T, sources | self.drivers.states(self.drivers.sources[self.predation]))
        for loop in loops:
            if not infected[loop[0]] and not hosts[list(loop)].any():
                names = self.drivers.names(self.drivers.states(loop))
                message = f"{names} could also be read as an infection, but is not. {CHOOSE_INFECTED}"
                self.warnings.append(Diagnostic(Code.RIVAL_CYCLE, message))


class _Predation:
    """Which `flows` are predation.

    To the equations, a predator is an infection of its prey, so it is told apart only beside a likelier disease.
    """

    def __init__(self, drivers: Drivers) -> None:
        self.drivers, self.model, self.system, self.leads = drivers, drivers.model, drivers.system, drivers.leads
        self.warnings: list[Diagnostic] = []
        self.declared = np.isin(self.model.state_names, self.model.infected)
        self.flows = self._found() | self._feeding_of_parents()

    def _found(self) -> Mask:
        drivers, found = self.drivers, np.zeros(len(self.model.flows), dtype=bool)
        believed = [c for c in drivers.contacts if c.target is not None and c.evidence in (Evidence.TRANSFER, *INFLOWS)]
        taking = [c for c in believed if c.source is not None and c.depletes]
        onward = reaches(self.leads)
        direct = [c for c in taking if onward[c.target, c.driver] and not self.declared[c.driver]]
        if not self.model.infected:
            driving = drivers.states(c.driver for c in believed if c.evidence != Evidence.NONLINEAR_INFLOW)
            if len(strong_components(reaches(drivers.edges(believed))[np.ix_(driving, driving)])) < 2:
                return found
        hunts = [c for c in direct if self._looks_like_predation(c, taking)]
        predators = drivers.states(c.target for c in hunts)
        # All that its species takes from its prey is eaten too, whichever of its states eats or is born.
        prey = drivers.states(c.source for c in direct if predators[c.target])
        feeding = [c for c in taking if prey[c.source]]
        kin = drivers.moves(~np.isin(range(len(found)), [c.flow for c in feeding]))
        hunters = reached(kin | kin.T, predators)
        found[[c.flow for c in hunts] + [c.flow for c in feeding if hunters[c.target] > hunters[c.source]]] = True
        if self.model.infected or not found.any():
            return found
        rest = [c for c in believed if not found[c.flow]]
        if not any(drivers.closing(rest, evidence) for evidence in (Evidence.TRANSFER, Evidence.PAIRED_INFLOW)):
            return np.zeros_like(found)
        message = (
            f"{drivers.names(predators)} is read as a predator or consumer, and not as an infection. {CHOOSE_INFECTED}"
        )
        self.warnings.append(Diagnostic(Code.TAKEN_AS_PREDATOR, message))
        return found

    def _feeding_of_parents(self) -> Mask:
        """What one class eats may become young of another, as when the recovered bear young who are immune."""
        drivers, found = self.drivers, np.zeros(len(self.model.flows), dtype=bool)
        for contact in drivers.contacts:
            prey, young = contact.source, contact.target
            if prey is None or young is None or not contact.depletes or self._returns[young, contact.driver]:
                continue
            breeds = (drivers.alone[prey] > drivers.empty)[(drivers.sources < 0) & (drivers.targets == prey)].any()
            if breeds and self._is_partly_lost(contact):
                moves = drivers.moves((drivers.sources != prey) | drivers.linear)
                kin = reached(moves | moves.T, drivers.single[young])
                found[contact.flow] |= kin[contact.driver] and not kin[prey]
        return found

    def _is_partly_lost(self, contact: Contact) -> bool:
        """Infection keeps each individual, whereas only a share of what is eaten becomes predators."""
        drivers = self.drivers
        losses = (drivers.sources == contact.source) & (drivers.targets < 0)
        return bool((drivers.proportional(contact.flow) & losses).any())

    def _looks_like_predation(self, contact: Contact, taking: list[Contact]) -> bool:
        drivers, prey, predator = self.drivers, contact.source, contact.target
        assert prey is not None and predator is not None
        if self._returns[predator, prey]:
            return False
        if contact.evidence != Evidence.TRANSFER:
            return not self._returns[prey, predator]
        if self._is_partly_lost(contact):
            return True
        others = [c for c in taking if not self._returns[predator, c.target] and c.source == prey]
        ill = reached(self._returns, drivers.states(c.target for c in others)) & ~drivers.single[prey]
        eats_the_ill = any(c.target == predator and ill[c.source] for c in taking)
        if eats_the_ill and self._dies_of(prey) and self._dies_of(prey).isdisjoint(self._dies_of(predator)):
            return True
        births = (drivers.sources < 0) & (drivers.targets == prey) & (drivers.empty == 0)
        breeders = self.system.needs[births].any(axis=0)
        if not (drivers.alone[prey, births] > 0).any() or breeders[predator]:
            return False
        both = 1.0 * (drivers.single[prey] | drivers.single[predator])
        rows = np.array([both, both + drivers.single[prey], both + drivers.single[predator]])
        once, fuller, keener = drivers.probe.rates(rows)[:, contact.flow]
        is_saturating = fuller < 2 * once * (1 - EQUAL) and np.isclose(keener, 2 * once, EQUAL, 0)
        is_a_host = any(c.source == predator and c.target != prey for c in taking)
        return bool(is_saturating or is_a_host or eats_the_ill or (ill & breeders).any())

    def _dies_of(self, state: int) -> set[Node]:
        """The parameters of its deaths, which a species shares among its states."""
        drivers = self.drivers
        deaths = np.flatnonzero((drivers.sources == state) & (drivers.targets < 0) & (drivers.alone[state] != 0))
        return set().union(*map(drivers.parameters_of, deaths.tolist()))

    @cached_property
    def _returns(self) -> Mask:
        """Whether individuals get from state i to state j with no contact."""
        return reaches(self.leads & self.drivers.moves(np.ones(len(self.model.flows), dtype=bool)))
