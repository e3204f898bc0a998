"""Which populations are vectors.

A host and its vector infect each other in turn, but so do two sexes. What tells them apart is circumstantial, so the
signs are weighed, and a narrow margin gets a warning. docs/interpretation.md lists them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.numerics.digraphs import reached, reaches
from endemia.numerics.tolerances import EQUAL, ROUNDING
from endemia.results import Array, Mask
from endemia.structure.flow_graph import Probe
from endemia.structure.infection import infection
from endemia.structure.transmission import drivers_of

_SURE = 4  # the weight of signs that needs no warning
_ALIKE = 1.5  # two durations or sizes within this factor


@dataclass(frozen=True)
class _Biology:
    lifespan: float  # of the susceptible; infinite if they never die, and NaN if they are implied
    infected_for: float
    recovers: bool
    becomes_immune: bool
    is_fatal: bool
    is_replaced: bool  # whether all of its infected go straight back to being susceptible, and nothing else happens
    size: float
    members: Mask
    parents: Mask  # those of another population who alone give birth to it, as one sex does to the other

    @property
    def is_implied(self) -> bool:
        return math.isnan(self.lifespan)


def who_infects_whom(model: Model, groups: Sequence[Mask]) -> Mask:
    """Whether population i infects population j by contact, directly or through the environment."""
    structure, drivers = infection(model), drivers_of(model)
    # Between strata, a zero in the matrix of contacts is meant; elsewhere it is a route that is switched off for now.
    probe, infected = Probe.of(drivers.system, generic=model.stratification is None), structure.infected
    members = np.array(groups)
    with np.errstate(invalid="ignore"):
        raises = probe.rates(~infected | members) > probe.rates(~infected) * (1 + ROUNDING)
    transmits = structure.by_contact | drivers.entering(structure.environment)
    reaching = 1.0 * (raises & transmits) @ np.array([drivers.entering(group) for group in groups]).T > 0
    is_passage = np.asarray((members & structure.environment).any(axis=1))
    return np.asarray(1.0 * reaching @ reaches(reaching & is_passage[:, None]) > 0) & ~is_passage & ~is_passage[:, None]


def likely_vectors(model: Model, groups: Sequence[Mask], infects: Mask) -> tuple[Mask, Mask]:
    """For each population, whether it is taken as a vector, and whether that could well be wrong."""
    names = [set(by_base(np.array(model.state_names)[group].tolist())) for group in groups]
    others = ~np.eye(len(groups), dtype=bool)
    partners = infects & infects.T & others
    is_infected = np.asarray((infects & others).any(axis=0))
    partners |= infects & others & is_infected[:, None] & ~partners.any(axis=1, keepdims=True)
    candidates = [
        at
        for at, row in enumerate(partners)
        if row.any() and not (infects[at, at] and any(names[at] == names[other] for other in np.flatnonzero(row)))
    ]
    weights, is_like = np.full(len(groups), -math.inf), np.ones(len(groups), dtype=bool)
    if not candidates:
        return ~is_like, ~is_like
    biology = {at: _biology(model, groups[at]) for at in {*candidates, *np.nonzero(partners[candidates])[1].tolist()}}
    for at in candidates:
        own, theirs = biology[at], [biology[other] for other in np.flatnonzero(partners[at]).tolist()]
        bites = _weight_of_incidence(model, groups[at], np.array(groups)[partners[at]].any(axis=0))
        weights[at] = bites + min(_weight_of_biology(own, other) for other in theirs)
        if infects[at, at] and not (bites > 0 and weights[at] >= _SURE):
            weights[at] = -math.inf
        else:
            # One that depends on a partner which keeps the infection going by itself is unlike it.
            is_dependent = weights[at] >= 0 and not own.recovers and infects.diagonal()[partners[at]].any()
            is_like[at] = all(_are_alike(own, other) for other in theirs) and not is_dependent
            if own.is_implied or own.recovers or own.is_fatal or any(other.is_replaced for other in theirs):
                weights[at] = min(weights[at], _SURE - 1)
    is_vector = (weights >= 1) & (weights > np.where(partners, weights, -math.inf).max(axis=1))
    is_beside_a_vector = (partners & is_vector).any(axis=1)
    is_between_hosts = np.isfinite(weights) & ~is_like & ~is_vector & ~is_beside_a_vector
    return is_vector, (is_vector & (weights < _SURE)) | is_between_hosts


def _weight_of_biology(own: _Biology, other: _Biology) -> int:
    if own.becomes_immune or (own.parents & other.members).any():
        return -2 * _SURE
    if own.recovers:  # as hands are washed, or as deaths that are replaced at once seem to
        is_brief = own.lifespan == math.inf and own.infected_for < other.infected_for / 20
        is_replaced = own.is_replaced and own.infected_for < other.infected_for
        is_unlike = other.becomes_immune or math.isfinite(other.lifespan) or not 0.5 <= own.size / other.size <= 2
        return 1 if is_brief or (is_replaced and is_unlike) else -2 if math.isfinite(own.lifespan) else 0
    if other.is_replaced and other.infected_for < own.infected_for / 20:
        return -2
    if own.is_implied and other.is_implied:
        return int(other.becomes_immune or own.infected_for < 0.99 * other.infected_for)
    life, their_life = (one.infected_for if one.is_implied else one.lifespan for one in (own, other))
    return 2 * other.recovers + sum(life < their_life / factor for factor in (3, 30, 300))


def _weight_of_incidence(model: Model, own: Mask, others: Mask) -> int:
    """Bites are set by the number of vectors and shared among the hosts. Each sex has its own rate of partners."""
    structure, drivers = infection(model), drivers_of(model)
    if not (structure.susceptible[own].any() and structure.susceptible[others].any()):
        return 0
    rates = drivers.probe.rates(1.0 + np.array([np.zeros_like(own), own, others]))
    # How the infection of each grows with the size of this population, and with that of the others.
    totals = [rates[:, structure.by_contact & drivers.entering(group)].sum(axis=1) for group in (own, others)]
    with np.errstate(all="ignore"):
        degrees = np.concatenate([np.log2(total[1:] / total[0]) for total in totals])
    signs = {(1, 0, 1, 0): 2, (0, 1, 0, 1): -2, (1, 0, 0, 1): -1}
    return next((weight for pattern, weight in signs.items() if (np.abs(degrees - pattern) < 0.25).all()), 0)


def _are_alike(own: _Biology, other: _Biology) -> bool:
    def near(first: float, second: float) -> bool:
        return not (first > _ALIKE * second or second > _ALIKE * first)

    if own.is_implied or other.is_implied or own.recovers != other.recovers:
        return False
    is_infected_alike = near(own.infected_for, other.infected_for) or math.isfinite(own.lifespan)
    return near(own.lifespan, other.lifespan) and is_infected_alike


def _biology(model: Model, group: Mask) -> _Biology:
    structure, drivers = infection(model), drivers_of(model)
    system, infected, susceptible = drivers.system, structure.infected & group, structure.susceptible & group
    state = np.maximum(system.start_state, 1e-6 * drivers.probe.amounts)
    rates = np.nan_to_num(system.at(system.rates, state))
    deaths = rates[drivers.leaving(susceptible) & (drivers.targets < 0) & ~structure.cases].sum()
    is_listed = susceptible.any() and not structure.implied[group].any()
    lifespan = (float(state[susceptible].sum() / deaths) if deaths > 0 else math.inf) if is_listed else math.nan
    # The dead are listed only to be counted, so that nothing depends on them; without deaths, neither do the immune.
    living = ~drivers.inert if deaths > 0 else np.ones_like(group)
    # A move at the rate at which the susceptible die is a death, and the birth that replaces it.
    per_head = rates / state[drivers.sources]
    moves = drivers.moves(~structure.predation & ((per_head == 0) | ~np.isclose(per_head, 1 / lifespan, EQUAL, 0)))
    after = moves[infected].any(axis=0) & ~structure.infected & living
    after |= moves[infected & structure.infectious].any(axis=0) & ~structure.infectious & living
    onward = reached(structure.moves & ~structure.susceptible[:, None] & ~structure.infected, after)
    births = (drivers.sources < 0) & drivers.entering(group & ~infected) & ~structure.cases
    parents = np.asarray(system.needs[births].any(axis=0))
    dying = drivers.death_rates + (structure.moves & ~living).any(axis=1) * (drivers.death_rates.max() + 1)
    all_return = structure.moves[np.ix_(infected, susceptible)].any(axis=1).all()
    return _Biology(
        lifespan,
        _time_infected(model, infected, per_head),
        bool(after.any()),
        bool((onward & living & ~structure.susceptible).any()),
        bool(dying[infected].max(initial=0) > _ALIKE * dying[susceptible].max(initial=0)),
        bool(deaths == 0 and all_return and (group & ~infected).sum() <= 1),
        float(state[group].sum()),
        group,
        parents * (not parents[group].any()),
    )


def _time_infected(model: Model, infected: Mask, per_head: Array) -> float:
    drivers, size = drivers_of(model), len(infected)
    leaving, exits = drivers.leaving(infected), np.zeros((size, size + 1))
    np.add.at(exits, (drivers.sources[leaving], drivers.targets[leaving]), per_head[leaving])
    matrix = (np.diag(exits.sum(axis=1)) - exits[:, :-1])[np.ix_(infected, infected)]
    if not infected.any() or np.linalg.matrix_rank(matrix) < len(matrix):
        return math.inf
    return float(np.linalg.solve(matrix, np.ones(len(matrix))).max())
