"""What drives each flow: contact, progression, birth or shedding, found by filling a few compartments at a time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from endemia.ir.derivatives import gradients
from endemia.ir.expression import calls_in
from endemia.ir.graph import ZERO, Node, in_order, replaced
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.numerics.digraphs import reached, reaches
from endemia.numerics.tolerances import EQUAL, LINEARITY, ROUNDING
from endemia.prose import listed
from endemia.results import Array, Mask
from endemia.structure.flow_graph import Probe, edges_between, inert


class Evidence(IntEnum):
    """How surely a flow is transmission. Only the surest kind that closes a cycle is believed."""

    TRANSFER = 0  # moves people, and stops without the driver
    RAISED_TRANSFER = 1  # moves people, faster with the driver: transmission plus imports
    PAIRED_INFLOW = 2  # needs two states, as in beta (N - I) I with N a state
    NONLINEAR_INFLOW = 3  # as in x' = a y (1 - x), but also as in logistic growth
    CROWDED_INFLOW = 4  # linear, beside a nonlinear loss: x' = a x - a x^2


INFLOWS = Evidence.PAIRED_INFLOW, Evidence.NONLINEAR_INFLOW
CHOOSE_INFECTED = "Choose otherwise with an 'infected' line."


@dataclass(frozen=True, eq=False)
class Contact:
    flow: int
    source: int | None  # the state that it draws on
    target: int | None
    driver: int
    evidence: Evidence
    depletes: bool = True  # whether the source loses by it

    def closes(self, paths: Mask) -> bool:
        """Whether its target leads back to its driver."""
        return self.target is not None and bool(paths[self.target, self.driver])


class Drivers:
    """Masks and arrays over the flows have states by flows. Coefficients that are zero are taken as switched on."""

    def __init__(self, model: Model) -> None:
        self.model, self.system = model, system_of(model).uncoupled
        self.size = len(model.states)
        self.probe = Probe.of(self.system, generic=True)
        self.single = np.eye(self.size, dtype=bool)
        self.empty = self.probe.rates(np.zeros(self.size))
        self.alone = self.probe.rates(self.single)
        self.samples = self.probe.rates(np.random.default_rng(1).uniform(0.5, 1.5, (3, self.size)))
        self.linear, self.inert = self._linear(), inert(model)
        self.ends = self._true_ends()
        self.diluted = self._take_out_dilution()
        # Of each flow, with -1 for the outside.
        self.sources = np.array([-1 if source is None else source for source, _ in self.ends], dtype=int)
        self.targets = np.array([-1 if target is None else target for _, target in self.ends], dtype=int)
        self.births, self.deaths = (self.sources < 0) & (self.targets >= 0), (self.sources >= 0) & (self.targets < 0)
        self.leads = np.zeros_like(self.single)  # with no contact needed: progression, shedding, birth
        self.contacts: list[Contact] = []
        with_source = self._with_each_source()
        for flow, (source, target) in enumerate(self.ends):
            if source is not None:
                self._read_transfer(flow, source, target, with_source)
            elif target is not None:
                self._read_inflow(flow, target)

    def _linear(self) -> Mask:
        together, doubled = self.probe.rates(np.ones(self.size)), self.probe.rates(np.full(self.size, 2.0))
        with np.errstate(invalid="ignore"):
            summed = self.empty + (self.alone - self.empty).sum(axis=0)
            is_additive: Mask = np.isclose(together, summed, LINEARITY, 0)
            return np.asarray(is_additive & np.isclose(doubled + self.empty, 2 * together, LINEARITY, 0))

    def _true_ends(self) -> list[tuple[int | None, int | None]]:
        """Who really moves. A loss and an equal gain are one move, and a move that runs with its source empty is births
        that were written as arriving there first.
        """
        system, ends = self.system, list(self.system.ends)
        driven = system.needs.any(axis=1) & (self.empty == 0)
        runs = np.nan_to_num(self.alone) != 0
        for flow, (source, target) in enumerate(ends):
            if source is None or target is None or not driven[flow] or self.probe.divisors[source]:
                continue
            if runs[:, flow].sum() > runs[source, flow] and not calls_in([self.model.flows[flow].rate], "delay"):
                ends[flow] = None, target
        gains = [flow for flow, (source, _) in enumerate(system.ends) if source is None and driven[flow]]
        for gain in sorted(gains, key=lambda flow: bool(self.inert[ends[flow][1]])):
            alike = np.flatnonzero(np.isclose(self.samples, self.samples[:, [gain]], ROUNDING, 0).all(axis=0)).tolist()
            if any(None not in ends[flow] for flow in alike):
                continue  # it only counts a move that is there already
            for loss in alike:
                source, target = ends[loss]
                if source in (None, ends[gain][1]) or target is not None or not system.needs[loss, source]:
                    continue
                if self.parameters_of(loss) == self.parameters_of(gain) and not self._is_natural_death(loss, gains):
                    ends[gain], ends[loss] = (source, ends[gain][1]), (None, None)
                    break
        return ends

    def _take_out_dilution(self) -> Mask:
        """The states that gain a i s, as shares do when others die. Nobody arrives by it, so it is given no ends."""
        found, needs = np.zeros(self.size, dtype=bool), self.system.needs
        inflows = [(flow, at) for flow, (source, at) in enumerate(self.ends) if source is None and at is not None]
        inflows = [(flow, at) for flow, at in inflows if needs[flow, at] and not self.linear[flow]]
        if not inflows:
            return found
        links = edges_between(self.size, self.ends)
        once, twice = self.probe.rates(np.array([[1.0], [2.0]]) * np.ones(self.size))
        losses = np.array([source is not None and target is None for source, target in self.ends])
        for flow, target in inflows:
            is_own = not (needs[flow] & ~reached(links | links.T, self.single[target])).any()
            is_quadratic = math.isclose(twice[flow], 4 * once[flow], rel_tol=LINEARITY) and once[flow] > 0
            if is_own and is_quadratic and not (self.proportional(flow) & losses).any():
                self.ends[flow], found[target] = (None, None), True
        return found

    def _is_natural_death(self, loss: int, gains: list[int]) -> bool:
        """Whether another state loses as many per head for good. A gain that equals this loss is then births."""
        deaths = [(flow, at) for flow, (at, target) in enumerate(self.system.ends) if at is not None and target is None]
        per_head = {flow: self.alone[at, flow] / self.probe.amounts[at] for flow, at in deaths}
        return bool(self.linear[loss]) and any(
            math.isclose(rate, per_head[loss], rel_tol=ROUNDING)
            and self.parameters_of(flow) == self.parameters_of(loss) != set()
            and not np.isclose(self.samples[:, gains], self.samples[:, [flow]], ROUNDING, 0).all(axis=0).any()
            for flow, rate in per_head.items()
        )

    def parameters_of(self, flow: int) -> set[Node]:
        return {part for part in in_order([self.system.rates[flow]]) if part.op == "parameter"}

    @cached_property
    def death_rates(self) -> Array:
        """Per head of each state, when it is alone."""
        deaths = np.flatnonzero(self.deaths)
        # A rate such as mu / (1 - rho) is infinite at a bound. It stays the largest, with room for sums and ratios.
        rates = np.nan_to_num(self.alone[self.sources[deaths], deaths], posinf=1e100, neginf=-1e100)
        return np.asarray(np.bincount(self.sources[deaths], rates, self.size) / self.probe.amounts)

    def leaving(self, states: Mask) -> Mask:
        """The flows out of those states."""
        return np.asarray(np.append(states, False)[self.sources])

    def entering(self, states: Mask) -> Mask:
        return np.asarray(np.append(states, False)[self.targets])

    def moves(self, flows: Mask) -> Mask:
        """Whether one of those flows leads from state i to state j."""
        edges, between = np.zeros_like(self.single), flows & (self.sources >= 0) & (self.targets >= 0)
        edges[self.sources[between], self.targets[between]] = True
        return edges

    def edges(self, contacts: Iterable[Contact]) -> Mask:
        """Whether state i fills state j, by itself or by driving one of those contacts."""
        return self.leads | edges_between(self.size, ((c.driver, c.target) for c in contacts))

    def closing(self, believed: list[Contact], evidence: Evidence) -> list[Contact]:
        """Those with that evidence whose target leads back to their driver."""
        paths = reaches(self.edges(believed))
        return [c for c in believed if c.evidence == evidence and c.closes(paths)]

    def states(self, positions: Iterable[int | None]) -> Mask:
        found = np.zeros(self.size, dtype=bool)
        found[[at for at in positions if at is not None]] = True
        return found

    def flows(self, positions: Iterable[int]) -> Mask:
        return np.isin(range(len(self.ends)), list(positions))

    def filled_by(self, flows: Mask) -> Mask:
        """The states that those flows enter."""
        return self.states(self.targets[flows & (self.targets >= 0)])

    def names(self, states: Mask) -> str:
        return listed(shortened(self.model, np.array(self.model.state_names)[states]))

    def proportional(self, flow: int) -> Mask:
        """The flows whose rates are a constant times this one's."""
        with np.errstate(all="ignore"):
            ratios = self.samples / self.samples[:, [flow]]
            return np.asarray(np.isclose(ratios, ratios[0], EQUAL, 0).all(axis=0) & (ratios[0] > 0))

    def implied_susceptibles(self, flow: int) -> tuple[Mask, Node] | None:
        """If an inflow has a factor such as N - I - R that holds its target: the states taken off there, and N."""
        system, target = self.system, self.targets[flow]
        for factor in _factors(system.rates[flow]):
            (gradient,) = gradients([factor], system.states)
            values = dict(zip(gradient, system.at(list(gradient.values()), self.probe.amounts), strict=True))
            if values.get(target, 0) < 0:
                taken = [at for at, value in values.items() if np.isclose(value, values[target], EQUAL, 0)]
                gone = dict.fromkeys((system.states[at] for at in taken), ZERO)
                if gone.keys().isdisjoint(in_order([gradient[target]])):
                    return np.isin(range(self.size), taken), replaced([factor], gone)[0] / -gradient[target]
        return None

    def _with_each_source(self) -> Array:
        """Each flow's rate when only its source and that state are filled."""
        found, system = np.zeros_like(self.alone), self.system
        mixed: dict[int, list[int]] = {}
        for flow, (source, _) in enumerate(self.ends):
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

    @cached_property
    def _consumed(self) -> Mask:
        """Whether two states together lower the first one's numbers, beyond what each does alone."""
        found = np.zeros_like(self.single)
        for at, changes in enumerate(self.system.stoichiometry):
            flows = np.flatnonzero((changes != 0) & ~self.linear).tolist()
            paired = self.probe.values([self.system.rates[flow] for flow in flows], self.single | self.single[at])
            with np.errstate(invalid="ignore"):
                joint = paired - self.alone[at, flows] - self.alone[:, flows] + self.empty[flows]
            found[at] = np.nan_to_num(joint, posinf=0, neginf=0) @ changes[flows] < 0
        return found

    def _read_transfer(self, flow: int, source: int, target: int | None, with_source: Array) -> None:
        unaided, with_each = self.alone[source, flow], with_source[:, flow]
        if unaided != 0 and target is not None:
            self.leads[source, target] = True
        evidence = Evidence.TRANSFER if unaided == 0 else Evidence.RAISED_TRANSFER
        raised = with_each != 0 if unaided == 0 else with_each > unaided * (1 + ROUNDING)
        if unaided != 0 and target is not None and raised.any():  # a share that only shifts between exits is no contact
            exits = (self.sources == source) & (self.alone[source] != 0)
            raised &= ~np.isclose(with_source[:, exits].sum(axis=1), self.alone[source, exits].sum(), ROUNDING, 0)
        for driver in np.flatnonzero(raised & ~self.single[source]).tolist():
            self.contacts.append(Contact(flow, source, target, driver, evidence))

    def _read_inflow(self, flow: int, target: int) -> None:
        rates = self.alone[:, flow]
        producers = ~np.isclose(rates, self.empty[flow], ROUNDING, 0) & ~(rates < self.empty[flow])
        self.leads[producers, target] = True
        if self.empty[flow] != 0 or (self.linear[flow] and not self._is_crowded[target]):
            return
        evidence = Evidence.CROWDED_INFLOW if self.linear[flow] else Evidence.NONLINEAR_INFLOW
        self.contacts += [Contact(flow, None, target, at, evidence) for at in np.flatnonzero(producers).tolist()]
        helpers = np.flatnonzero(self.system.needs[flow] & ~producers & ~self.probe.divisors)
        if self.linear[flow] or len(helpers) < 2:
            return
        pairs = self.single[helpers, None] | self.single[helpers]
        # The pair's first is made plentiful, so that the room left in N - I is positive.
        filled = np.maximum(pairs, 1e6 * self.single[helpers, None]).reshape(-1, self.size)
        runs = self.probe.values([self.system.rates[flow]], filled).reshape(pairs.shape[:2]) > 0
        # What breeds by itself is another species, even if it gains where another loses.
        breeds = (self.alone[target] > self.empty)[self.targets == target].any()
        for other, driver in helpers[np.argwhere(runs)].tolist():
            if self._consumed[other, driver] or not self._consumed[driver, other]:
                depletes = bool(self._consumed[other, driver] and (driver == target or not breeds))
                self.contacts.append(Contact(flow, other, target, driver, Evidence.PAIRED_INFLOW, depletes))

    @cached_property
    def _is_crowded(self) -> Mask:
        # With a total that is never emptied, P^2 / N passes for linear.
        once, twice = self.probe.rates(np.array([[1.0], [2.0]]) * ~self.probe.divisors)
        is_linear = self.linear & np.isclose(twice + self.empty, 2 * once, LINEARITY, 0)
        crowded = np.isin(range(self.size), self.sources[~is_linear & (self.targets < 0)])
        return reached(self.moves(np.ones_like(self.linear)).T, crowded)


def _factors(rate: Node) -> list[Node]:
    if rate.op in ("mul", "div"):
        return [factor for arg in rate.args[: 1 + (rate.op == "mul")] for factor in _factors(arg)]
    return [rate] if rate.has_state else []


@per_model
def drivers_of(model: Model) -> Drivers:
    return Drivers(model)
