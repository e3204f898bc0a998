"""Which flows are predation. To the equations, a predator is an infection of its prey."""

from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.graph import Node
from endemia.numerics.digraphs import reached, reaches, strong_components
from endemia.results import Mask
from endemia.structure.transmission import CHOOSE_INFECTED, INFLOWS, Contact, Drivers, Evidence


class Predation:
    """`flows` is a mask. A predator is told apart only beside a likelier disease."""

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
        is_saturating = fuller < 2 * once * (1 - 1e-9) and np.isclose(keener, 2 * once, 1e-9, 0)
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
