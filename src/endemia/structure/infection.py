"""The infected states, new infections and cases, and who is susceptible and infectious. See docs/interpretation.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import Node
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import outlined
from endemia.numerics.digraphs import reached, reaches, strong_components
from endemia.numerics.tolerances import EQUAL, LINEARITY, ROUNDING
from endemia.prose import listed
from endemia.results import Mask
from endemia.structure.flow_graph import Probe
from endemia.structure.transmission import CHOOSE_INFECTED, INFLOWS, Contact, Drivers, Evidence, drivers_of

_TO_CHOOSE = "to choose, name the flows with 'as' and list them in a"


@dataclass(frozen=True)
class Infection:
    infected: Mask
    infectious: Mask
    susceptible: Mask
    implied: Mask  # the states of populations whose susceptible are not listed, as with 1 - I - R
    environment: Mask  # infected states that are only shed into, such as water: nobody in them is a case
    new_infections: Mask  # over the flows
    by_contact: Mask  # the new infections that depend on somebody's susceptibility, unlike infected births
    cases: Mask  # the new infections of individuals, and infections that lead to no others
    predation: Mask  # flows that look like infection, but in which nobody moves
    taken_from: dict[int, int]  # the susceptible state of each flow that infects, where it is a state
    moves: Mask  # whether individuals go from state i to state j
    is_replenished: bool  # whether new susceptibles keep coming
    warnings: tuple[Diagnostic, ...]


@per_model
def infection(model: Model) -> Infection:
    return _Inference(drivers_of(model)).result()


class _InfectedStates:
    """Infection is a cycle: a state drives a contact flow, whose target leads back to that state.

    The `infected` states are those on such a cycle. The `contacts`, `moves` and `groups` leave predation out.
    """

    def __init__(self, drivers: Drivers) -> None:
        self.drivers, self.model, self.system, self.leads = drivers, drivers.model, drivers.system, drivers.leads
        predation = _Predation(drivers)
        self.predation, self.warnings = predation.flows, predation.warnings
        self.contacts = [contact for contact in drivers.contacts if not self.predation[contact.flow]]
        self.moves = drivers.moves(~self.predation)
        self.groups = [drivers.states(group) for group in strong_components(self.moves | self.moves.T)]
        self.infected = predation.declared if self.model.infected else self._infected()

    def _warn(self, code: Code, reading: str) -> None:
        self.warnings.append(Diagnostic(code, f"{reading}. {CHOOSE_INFECTED}"))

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
                        taken = f"{self.drivers.names(infected)} was taken as infected"
                        self._warn(Code.UNCERTAIN_INFECTED, f"No flow is plainly transmission, and {taken}")
                    return infected
                doubted = doubted or (chosen, believed)
                contacts = [c for c in contacts if c not in unsound]
        if doubted:
            return self._on_cycles(*doubted)
        driving = self.drivers.states(c.driver for c in self.contacts if c.evidence == Evidence.TRANSFER)
        if driving.any():
            taken = f"{self.drivers.names(driving)} was taken as the source of infection"
            self._warn(Code.NO_ONWARD_TRANSMISSION, f"Nobody who is infected goes on to infect others; {taken}")
        return driving

    def _taken_up(self, contacts: list[Contact]) -> Mask:
        """Larvae that are shed and taken up again move from state to state themselves; their host only lets them."""
        shed = self.leads & ~self.moves
        uptakes = [c for c in _moving(contacts) if shed[c.target, c.source] and not shed[c.source, c.source]]
        uptakes = [c for c in uptakes if not self.leads[c.target, c.driver]]
        return self.drivers.states(end for c in uptakes for end in (c.source, c.target))

    def _without_mating(self, contacts: list[Contact]) -> list[Contact]:
        """A contact without which its own source would never be born is mating, if there is an infection besides."""
        drivers = self.drivers
        if not drivers.births.any():
            return contacts
        paths, born = reaches(self.leads), drivers.filled_by(drivers.births)
        lasting = (paths & self.leads.T).any(axis=1) | drivers.filled_by(drivers.births & (drivers.empty != 0))
        lasting |= drivers.states(c.target for c in drivers.contacts if c.evidence == Evidence.PAIRED_INFLOW)
        is_dependent = ~reached(self.leads, lasting) & reached(self.leads, born) & (drivers.death_rates > 0)
        closing = [c for c in _moving(contacts) if c.closes(paths)]
        first = [c for c in closing if is_dependent[c.source] and paths[c.target, c.source]]
        # Males are born too, whereas the infected are not.
        mating = {c.flow for c in first if reached(self.leads & self.moves, born)[c.driver]}
        others = [c for c in contacts if c.flow not in mating]
        return others if mating and drivers.closing(others, Evidence.TRANSFER) else contacts

    def _without_partners(self) -> list[Contact]:
        """Of the two states that an inflow needs, one is no driver if it is not led back to, or is there anyway."""
        drivers, moving = self.drivers, _moving(self.contacts)
        persists = np.diag(self.leads) | drivers.filled_by(drivers.empty > 0)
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
        drivers, is_weak = self.drivers, chosen[0].evidence > Evidence.PAIRED_INFLOW
        believed = [c for c in believed if c.depletes or not is_weak]
        drawing = [c for c in believed if c.source is not None and c.target is not None]
        sources = drivers.states(c.source for c in drawing)
        targets = drivers.states(c.target for c in drawing if c.depletes)
        driving, caught = drivers.states(c.driver for c in chosen), targets | drivers.states(c.target for c in chosen)
        # Imported cases lead from the susceptible to the infected with no contact, and would put both on the cycle.
        never_infected = sources & ~driving & ~targets & ~self._fed_only_by(targets & ~sources)
        if not is_weak:  # nor are those whom they fill with no contact: their young, and their vaccinated
            ill = reached(self.leads & self.moves & ~never_infected, caught)
            never_infected = reached(self.leads & ~ill, never_infected)
        edges = drivers.edges(believed) & ~never_infected[:, None]
        paths = reaches(edges)
        infected = reached(paths & paths.T, drivers.states(c.driver for c in chosen if c.closes(paths)))
        # Spillover shows that a cycle among implied susceptibles is infection, and not logistic growth.
        untouched = ~reached(self.moves | self.moves.T, infected)
        spills = [c for c in believed if c.source is None and infected[c.driver] and untouched[c.target]]
        looped = drivers.states(c.target for c in believed if c.closes(paths))
        entered = (c.target for c in spills if looped[c.target] and self._has_own_susceptibles(c, infected))
        infected |= reached(paths & paths.T, drivers.states(entered))
        # Hosts that cannot grow without being there already, such as logistic ones, are not part of the disease.
        upstream = reached(edges.T, infected) & ~infected & ~sources
        infected |= upstream & ~drivers.probe.filled_from(~(infected | upstream))
        self._warn_of_rivals(infected, sources, paths, believed)
        # With relapse switched off, the recovered are not infected, whatever the arrows say.
        running = Probe.of(self.system, generic=False).running(drivers.single)
        progresses = running @ (self.system.stoichiometry.T > 0)
        infected &= reached(progresses.T, drivers.states(c.driver for c in believed) & infected) | caught
        return infected | self._dead_end_hosts(infected)

    def _fed_only_by(self, origins: Mask) -> Mask:
        """States that lie between these and a driver, such as a latent class that can be reinfected."""
        driving = self.drivers.states(c.driver for c in self.contacts if c.evidence != Evidence.CROWDED_INFLOW)
        return reached(self.leads & self.moves & ~driving[:, None], origins)

    def _dead_end_hosts(self, infected: Mask) -> Mask:
        """Those whom the infection reaches but who pass it to nobody, up to the state from which they recover."""
        untouched = ~reached(self.moves | self.moves.T, infected)
        reaching = [c for c in self.contacts if infected[c.driver] and c.target is not None and untouched[c.target]]
        caught = (c for c in reaching if c.evidence == Evidence.TRANSFER or self._has_own_susceptibles(c, infected))
        entries = self.drivers.states(c.target for c in caught)
        found = entries & ~self.drivers.probe.filled_from(~(infected | entries))
        if not found.any():
            return found
        susceptible, onward = self.drivers.states(c.source for c in reaching), self.leads & self.moves
        born = self.drivers.filled_by(self.drivers.births)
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
            names = self.drivers.names(found) + (f", and not {self.drivers.names(later)}" if later.any() else "")
            self._warn(Code.DEAD_END_STAGES, f"In a host that infects nobody, the infected were taken to be {names}")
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
        return self._fills_up(contact) and not (implied and implied[0][infected].any())

    def _fills_up(self, contact: Contact) -> bool:
        """Whether an inflow slows as its target's population fills, as it does when the susceptible are implied."""
        assert contact.target is not None
        own = next(group for group in self.groups if group[contact.target])
        others = ~own | self.drivers.single[contact.driver]
        few, more = self.drivers.probe.values([self.system.rates[contact.flow]], np.array([others, others | own]))
        return bool(more[0] < few[0] * (1 - ROUNDING)) or self.drivers.implied_susceptibles(contact.flow) is not None

    def _warn_of_rivals(self, infected: Mask, sources: Mask, paths: Mask, believed: list[Contact]) -> None:
        driving = {c.driver for c in believed if c.closes(paths)}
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
                self._warn(Code.RIVAL_CYCLE, f"{names} could also be read as an infection, but is not")


class _Inference(_InfectedStates):
    """What follows once the infected states are known."""

    def result(self) -> Infection:
        drivers, infected = self.drivers, self.infected
        # With only the infected there, these still run: births, shedding, or contact with the implied susceptibles.
        unaided = np.nan_to_num(drivers.probe.rates(infected)) != 0
        enters = drivers.entering(infected) & ~drivers.leaving(infected)
        environment = self._environment(infected, enters)
        new = self._new_infections(infected, enters, environment, unaided)
        by_contact = self._by_contact(infected, new & ~drivers.entering(environment), unaided)
        taken_from = {
            contact.flow: contact.source
            for contact in self.contacts
            if infected[contact.driver] and contact.source is not None and contact.depletes
            if not infected[contact.source] and (by_contact[contact.flow] or not new.any())
        }
        for flow in np.flatnonzero(by_contact & ~drivers.linear).tolist():
            source = drivers.ends[flow][0] if drivers.sources[flow] >= 0 else self.system.ends[flow][0]
            if source is not None and not infected[source]:
                taken_from[flow] = source  # it may need three states at once, which no pair shows
        susceptible = drivers.states(taken_from.values())
        unlisted = by_contact & unaided & (drivers.sources < 0) & ~drivers.flows(taken_from)
        cases = self._cases(infected, new & ~drivers.entering(environment), taken_from, unlisted)
        for flow in np.flatnonzero(cases & ~new & drivers.leaving(susceptible)).tolist():
            taken_from[flow] = int(drivers.sources[flow])
        return Infection(
            infected,
            self._infectious(infected, environment, by_contact),
            susceptible,
            reached(self.moves | self.moves.T, drivers.states(drivers.targets[unlisted])),
            environment,
            new,
            by_contact,
            cases,
            self.predation,
            taken_from,
            self.moves,
            self._is_replenished(infected, susceptible),
            tuple(self.warnings),
        )

    def _environment(self, infected: Mask, enters: Mask) -> Mask:
        drivers, found = self.drivers, np.zeros_like(infected)
        for group in self.groups:
            if infected[group].all() and (inflows := enters & drivers.entering(group)).any():
                shed = inflows & (drivers.sources < 0) & (np.nan_to_num(drivers.probe.rates(~group)) != 0)
                contacts = [c for c in self.contacts if inflows[c.flow] and not group[c.driver]]
                is_caught = any((c.source is not None and c.depletes) or self._fills_up(c) for c in contacts)
                # Multiplied out, a y (1 - x) is a gain and a loss that the same infected drive.
                is_caught |= any(group[c.source] and infected[c.driver] > group[c.driver] for c in self._removals)
                found |= group & (shed.any() and not is_caught)
        return found if (enters & ~drivers.entering(found)).any() else np.zeros_like(found)

    @cached_property
    def _removals(self) -> list[Contact]:
        """Losses that another state drives, as it drives a gain of the same state."""
        gains = {(c.target, c.driver) for c in self.drivers.contacts if c.source is None}
        return [c for c in self.contacts if c.target is None and (c.source, c.driver) in gains]

    def _new_infections(self, infected: Mask, enters: Mask, environment: Mask, unaided: Mask) -> Mask:
        model, drivers = self.model, self.drivers
        if model.new_infections:
            return np.array([flow.name in model.new_infections for flow in model.flows], dtype=bool)
        nobody, once, twice = drivers.probe.rates(np.where(infected, np.array([[0], [1], [2]]), 1.0))
        is_linear = drivers.linear | (np.isclose(twice, 2 * once, LINEARITY, 0) & drivers.entering(environment))
        produced = enters & is_linear & (drivers.sources < 0) & ~(self.system.stoichiometry < 0).any(axis=0)
        # Infected eggs and shed virus are both made in proportion to the infected, but only eggs join a population.
        caught = drivers.states(drivers.targets[enters & ~produced])
        joined = drivers.filled_by(~produced) | reached(self.moves | self.moves.T, caught)
        new = enters & (~produced | drivers.entering(joined))
        if not new.any():
            return enters
        by_infected = (once != nobody) & (unaided | (drivers.sources < 0) | self.predation)
        doubtful = by_infected & enters & (drivers.entering(environment) | ~self._by_contact(infected, new, unaided))
        for is_counted in (False, True):
            for is_shed, code in ((True, Code.SHEDDING), (False, Code.INFECTED_BIRTHS)):
                flows = doubtful & (new == is_counted) & (drivers.entering(environment) == is_shed)
                if flows.any():
                    message = (
                        f"By convention, {self._labels(flows)} ({'shedding' if is_shed else 'infected births'}) is "
                        f"{'' if is_counted else 'not '}counted as new infection. The other choice gives another R0 "
                        f"with the same threshold; {_TO_CHOOSE} 'new infections' line."
                    )
                    self.warnings.append(Diagnostic(code, message))
        return np.asarray(new)

    def _by_contact(self, infected: Mask, new: Mask, unaided: Mask) -> Mask:
        """In each population: those that need the susceptible or, where these are implied, the nonlinear ones."""
        drivers = self.drivers
        found = new & ~drivers.linear & ((drivers.sources >= 0) | ~unaided) & ~self.predation
        few, fewer = drivers.probe.rates(np.where(infected, np.array([[1e-6], [1e-9]]), 1.0))
        matters = ~drivers.linear & (np.abs(fewer) > 1e-4 * np.abs(few))  # to the first few cases, unlike a y^2
        # The recovered may be infected again, but they do not show that the susceptible are listed.
        is_filled = drivers.filled_by((drivers.births | self.predation) & drivers.probe.running(~infected))
        after = reached(self.moves, infected) & ~is_filled
        first = found & ~drivers.leaving(after) | drivers.entering(~infected & is_filled)
        for group in self.groups:
            own = new & drivers.entering(group)
            if own.any() and not (drivers.entering(group) & first).any():
                is_any = (own & (matters | found)).any()
                found |= own & (matters & unaided if is_any else True)
        return found if found.any() else new

    def _cases(self, infected: Mask, new: Mask, taken_from: dict[int, int], unlisted: Mask) -> Mask:
        model, drivers = self.model, self.drivers
        if model.cases:
            return np.array([flow.name in model.cases for flow in model.flows], dtype=bool)
        found = new | drivers.flows(taken_from)
        susceptible, is_case = drivers.states(taken_from.values()), dict[int, bool]()
        for contact in self.contacts:
            flow, source, target = contact.flow, drivers.sources[contact.flow], contact.target
            if found[flow] or flow in is_case or not infected[contact.driver]:
                continue
            if source < 0:  # from the implied susceptible, whom a tally does not lessen
                implied = drivers.implied_susceptibles(flow) if unlisted.any() else None
                if implied and (unlisted & drivers.entering(implied[0])).any():
                    is_case[flow] = True
                continue
            if not (susceptible[source] and (siblings := found & (drivers.sources == source)).any()):
                continue
            alike = siblings & (drivers.proportional(flow) | self.system.needs[:, contact.driver])
            if alike.any() and self._is_a_share_of(flow, np.flatnonzero(alike).tolist()):
                back = self.leads & self.moves & susceptible
                is_released = target is not None and (susceptible[target] or back[target].any())
                is_case[flow] = not is_released or bool(back[infected].any() and not susceptible[target])
        counted = drivers.flows(flow for flow in is_case if is_case[flow])
        again = drivers.flows(c.flow for c in self.contacts if c.evidence == Evidence.TRANSFER and infected[c.driver])
        again &= drivers.leaving(infected) & drivers.entering(infected)
        uncounted = drivers.flows(is_case) & ~counted
        for flows, reading in (
            (counted, "is counted among the cases, as infections that infect nobody. It could be uninfected contacts"),
            (uncounted, "is read as uninfected contacts, and not counted among the cases. It could be infections"),
            (again, "infects those who already are, and is not counted among the cases"),
        ):
            if flows.any():
                message = f"{self._labels(flows)} {reading}; {_TO_CHOOSE} 'cases' line."
                self.warnings.append(Diagnostic(Code.UNCERTAIN_CASES, message))
        return found | counted

    def _is_a_share_of(self, flow: int, infections: list[int]) -> bool:
        """Whether a parameter of transmission raises or lowers this flow too, as beta and q do in q beta S I."""
        drivers, system = self.drivers, self.system
        own = drivers.parameters_of(flow)
        if not own:
            return bool(drivers.proportional(flow)[infections].any())
        shared = tuple(own & set().union(*map(drivers.parameters_of, infections)))
        rates = [system.rates[at] for at in (flow, *infections)]
        derivatives = system.at(jacobian(rates, shared), drivers.probe.amounts).reshape(len(rates), len(shared))
        mine, theirs = derivatives[0], derivatives[1:].sum(axis=0)
        # A total that both are divided by says nothing.
        return bool(((mine != 0) & (theirs != 0) & ((mine > 0) | (theirs > 0))).any())

    def _infectious(self, infected: Mask, environment: Mask, by_contact: Mask) -> Mask:
        """Those who transmit at the present values, directly or by shedding into the environment."""
        transmits = (by_contact & ~self.drivers.linear) | self.drivers.entering(environment)
        for probe in (Probe.of(self.system, generic=False), self.drivers.probe):
            with np.errstate(invalid="ignore"):
                raises = probe.rates(~infected | self.drivers.single) > probe.rates(~infected) * (1 + ROUNDING)
            if (found := raises[:, transmits].any(axis=1) & infected & ~environment).any():
                return np.asarray(found)
        return infected

    def _is_replenished(self, infected: Mask, susceptible: Mask) -> bool:
        drivers = self.drivers
        is_timed = any(rate.has_time for rate in self.system.rates)
        running = Probe.of(self.system, generic=is_timed).running(np.ones_like(infected))
        moves = drivers.moves(running & ~self.predation)
        born = drivers.filled_by(running & (drivers.births | self.predation))
        if susceptible.any():
            refilled = reached(moves, born | infected) & susceptible
            # Mosquitoes are born all the time, yet the outbreak ends if people are not.
            return all(refilled[group].any() for group in self.groups if susceptible[group].any())
        # The susceptible are implied, as in 1 - I - R: they are used up only if the infected end in a state for good.
        leaves = ((self.system.stoichiometry < 0) & running).any(axis=1)
        ends_for_good = reached(moves, infected) & ~leaves
        return not ends_for_good.any()

    def _labels(self, flows: Mask) -> str:
        labels = outlined(self.model, (self.model.flows[flow].label for flow in np.flatnonzero(flows)))
        return listed(f"'{label}'" for label in labels)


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
        direct = [c for c in taking if c.closes(onward) and not self.declared[c.driver]]
        if not self.model.infected:
            driving = drivers.states(c.driver for c in believed if c.evidence != Evidence.NONLINEAR_INFLOW)
            if len(strong_components(reaches(drivers.edges(believed))[np.ix_(driving, driving)])) < 2:
                return found
        hunts = [c for c in direct if self._looks_like_predation(c, taking)]
        predators = drivers.states(c.target for c in hunts)
        # All that its species takes from its prey is eaten too, whichever of its states eats or is born.
        prey = drivers.states(c.source for c in direct if predators[c.target])
        feeding = [c for c in taking if prey[c.source]]
        kin = drivers.moves(~drivers.flows(c.flow for c in feeding))
        hunters = reached(kin | kin.T, predators)
        found[[c.flow for c in hunts] + [c.flow for c in feeding if hunters[c.target] > hunters[c.source]]] = True
        if self.model.infected or not found.any():
            return found
        others = [c for c in believed if not found[c.flow]]
        if not any(drivers.closing(others, evidence) for evidence in (Evidence.TRANSFER, Evidence.PAIRED_INFLOW)):
            return np.zeros_like(found)
        reading = f"{drivers.names(predators)} is read as a predator or consumer, and not as an infection"
        self.warnings.append(Diagnostic(Code.TAKEN_AS_PREDATOR, f"{reading}. {CHOOSE_INFECTED}"))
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
        losses = self.drivers.deaths & (self.drivers.sources == contact.source)
        return bool((self.drivers.proportional(contact.flow) & losses).any())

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


def _moving(contacts: list[Contact]) -> list[Contact]:
    """Those that take individuals to another state, and stop without their driver."""
    return [c for c in contacts if c.evidence == Evidence.TRANSFER and c.target is not None]
