"""Which flows are new infections and cases, and who is susceptible and infectious. See docs/interpretation.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.derivatives import jacobian
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import outlined
from endemia.numerics.digraphs import reached
from endemia.numerics.tolerances import LINEARITY, ROUNDING
from endemia.prose import listed
from endemia.results import Mask
from endemia.structure.flow_graph import Probe
from endemia.structure.infected_states import InfectedStates
from endemia.structure.transmission import Contact, Evidence, drivers_of

_NAME_THEM = "name the flows with 'as' and list them in a"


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
    return _Inference(model).result()


class _Inference:
    def __init__(self, model: Model) -> None:
        self.model, self.drivers, self.size = model, drivers_of(model), len(model.states)
        self.system, self.leads, self.found = self.drivers.system, self.drivers.leads, InfectedStates(self.drivers)
        self.contacts, self.moves, self.groups = self.found.contacts, self.found.moves, self.found.groups
        self.predation, self.warnings = self.found.predation, self.found.warnings

    def result(self) -> Infection:
        drivers, infected = self.drivers, self.found.infected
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
        unlisted = by_contact & unaided & (drivers.sources < 0) & ~np.isin(range(len(new)), list(taken_from))
        cases = self._cases(infected, new & ~drivers.entering(environment), taken_from, unlisted)
        taken_from |= {
            flow: int(drivers.sources[flow])
            for flow in np.flatnonzero(cases & ~new & drivers.leaving(susceptible)).tolist()
        }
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
        drivers, found = self.drivers, np.zeros(self.size, dtype=bool)
        for group in self.groups:
            if infected[group].all() and (inflows := enters & drivers.entering(group)).any():
                shed = inflows & (drivers.sources < 0) & (np.nan_to_num(drivers.probe.rates(~group)) != 0)
                contacts = [c for c in self.contacts if inflows[c.flow] and not group[c.driver]]
                is_caught = any((c.source is not None and c.depletes) or self.found.fills_up(c) for c in contacts)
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
        also_fed = drivers.states(drivers.targets[~produced & (drivers.targets >= 0)])
        left_out = produced & ~drivers.entering(also_fed | reached(self.moves | self.moves.T, caught))
        new = enters & ~left_out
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
                        f"with the same threshold; to choose, {_NAME_THEM} 'new infections' line."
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
        births = ((drivers.sources < 0) | self.predation) & (drivers.targets >= 0) & drivers.probe.running(~infected)
        is_filled = drivers.states(drivers.targets[births])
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
        found = new | np.isin(range(len(new)), list(taken_from))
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
            siblings = found & (drivers.sources == source) if susceptible[source] else np.zeros_like(found)
            alike = (
                siblings & (drivers.proportional(flow) | self.system.needs[:, contact.driver]) if siblings.any() else ()
            )
            if np.any(alike) and self._is_a_share_of(flow, np.flatnonzero(alike).tolist()):
                back = self.leads & self.moves & susceptible
                is_released = target is not None and (susceptible[target] or back[target].any())
                is_case[flow] = not is_released or bool(back[infected].any() and not susceptible[target])
        for is_counted in (True, False):
            flows = np.isin(range(len(new)), [flow for flow, counts in is_case.items() if counts == is_counted])
            found |= flows & is_counted
            if flows.any():
                reading = (
                    "is counted among the cases, as infections that infect nobody. It could be uninfected contacts"
                    if is_counted
                    else "is read as uninfected contacts, and not counted among the cases. It could be infections"
                )
                message = f"{self._labels(flows)} {reading}; to choose, {_NAME_THEM} 'cases' line."
                self.warnings.append(Diagnostic(Code.UNCERTAIN_CASES, message))
        again = [c.flow for c in self.contacts if c.evidence == Evidence.TRANSFER and infected[c.driver]]
        flows = np.isin(range(len(new)), again) & drivers.leaving(infected) & drivers.entering(infected)
        if flows.any():
            message = f"{self._labels(flows)} infects those who already are, and is not counted among the cases"
            self.warnings.append(Diagnostic(Code.UNCERTAIN_CASES, f"{message}; to choose, {_NAME_THEM} 'cases' line."))
        return found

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
        running = Probe.of(self.system, generic=is_timed).running(np.ones(self.size, dtype=bool))
        moves = drivers.moves(running & ~self.predation)
        born = drivers.states(
            drivers.targets[running & ((drivers.sources < 0) | self.predation) & (drivers.targets >= 0)]
        )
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
