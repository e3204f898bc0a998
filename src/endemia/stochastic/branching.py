"""The chance that the first cases start a major outbreak, by a branching process with a type for each state."""

import numpy as np

from endemia.ir.derivatives import jacobian
from endemia.ir.interpreter import ABSORBING
from endemia.model.definition import Model
from endemia.model.system import TRACE, system_of
from endemia.results import Array
from endemia.stochastic.stoichiometry import stoichiometry
from endemia.structure.forcing import forcing
from endemia.structure.infection import infection


def _on_entry(stages: int | None, lengths: Array, generator: Array, gains: Array, at_end: Array) -> Array:
    """The chances q on entering each stratum of a sojourn. Backwards from its end, q' = generator q + gains."""
    from scipy.linalg import expm

    pace = np.vstack([np.column_stack([generator, gains]) * lengths[:, None], np.zeros(len(gains) + 1)])
    whole = np.linalg.matrix_power(np.linalg.inv(np.eye(len(pace)) - pace / stages), stages) if stages else expm(pace)
    return np.asarray(whole[:-1] @ np.append(at_end, 1))


def major_outbreak_probability(model: Model, cases: Array) -> tuple[float | None, str]:
    """From the number in each state, with the uninfected held as at the start. If there is none, the text says why."""
    from scipy.optimize import root

    system, infected = system_of(model).uncoupled, infection(model).infected
    if not cases[infected].any():
        return None, "nobody is infected at the start"
    if model.events or forcing(model).periods or forcing(model).is_frozen:
        return None, "the rates change with time, or there are events"
    sick = np.flatnonzero(infected)
    firing = stoichiometry(model)
    # States by flows: how many arrive and leave when it fires, with the rest of its reaction.
    arrives, leaves = np.zeros((2, len(sick), len(model.flows)))
    for flow, leader in enumerate(firing.leaders):
        arrives[:, leader] += firing.counts[flow] * (system.stoichiometry[sick, flow] > 0)
        leaves[:, leader] += firing.counts[flow] * (system.stoichiometry[sick, flow] < 0)
    if (arrives @ system.at(system.rates, system.start_state * ~infected, arithmetic=ABSORBING)).any():
        return None, "infection also arrives from outside"
    state = np.where(infected, TRACE * system.size, system.start_state)
    slopes = system.at(jacobian(system.rates, [system.states[at] for at in sick]), state).reshape(-1, len(sick))
    slopes = slopes * firing.frequencies[:, None] / firing.volumes[sick]
    if (np.abs(slopes[leaves.sum(axis=0) > 1]) > np.sqrt(TRACE)).any():
        return None, "a reaction takes several of the first cases at once"
    births = slopes.T * ((leaves.sum(axis=0) == 0) & arrives.any(axis=0))  # this and the next by state and flow
    exits = leaves * slopes.T
    if not (np.isfinite(births).all() and np.isfinite(exits).all() and (births @ arrives.T >= 0).all()):
        return None, "the first cases have no finite rate of infecting others"
    stays = [(int(np.searchsorted(sick, stay.state)), stay) for stay in system.stays if infected[stay.state]]
    lengths = system.at([stay.length for _, stay in stays], state)
    for at, stay in stays:
        exits[at, stay.flow] = 0

    several, linked_sojourns = arrives.sum(axis=0) > 1, []
    for sojourn in (sojourn for sojourn in system.linked_sojourns if infected[list(sojourn.rows)].any()):
        transfers = list(sojourn.transfers)
        if not infected[list(sojourn.rows)].all() or several[transfers].any():
            return None, "infection begins or ends with a move between strata during a stay"
        rows = np.searchsorted(sick, list(sojourn.rows))
        own_lengths = system.at([stay.length for stay in sojourn.stays], state)
        linked_sojourns.append(
            (sojourn, rows, own_lengths, (exits[:, transfers] @ arrives[:, transfers].T)[np.ix_(rows, rows)])
        )

    def takes_off(chances: Array) -> Array:
        """The chance for one case in each state, given those for the cases that it leads to."""
        onward = arrives.T @ chances
        onward[several] = 1 - np.prod((1 - np.minimum(chances, 1))[:, None] ** arrives[:, several], axis=0)
        seeding = births @ onward
        pace = exits.sum(axis=1) + seeding
        found = np.divide(seeding + exits @ onward, pace, out=np.zeros(len(pace)), where=pace > 0)
        for (at, stay), length in zip(stays, lengths, strict=True):
            risk = pace[at] * length
            ended = -np.expm1(-risk if stay.stages is None else -stay.stages * np.log1p(risk / stay.stages))
            found[at] = ended * found[at] + (1 - ended) * onward[stay.flow]
        for sojourn, rows, own_lengths, moves in linked_sojourns:
            otherwise = (seeding + exits @ onward)[rows] - moves @ chances[rows]
            at_end = onward[[stay.flow for stay in sojourn.stays]]
            found[rows] = _on_entry(sojourn.stages, own_lengths, moves - np.diag(pace[rows]), otherwise, at_end)
        return np.asarray(found)

    chances = np.ones(len(sick))
    for _ in range(2000):
        chances = takes_off(chances)
    # Near the threshold the iteration is slow, but it is then above the root, from where Newton's method is safe.
    with np.errstate(all="ignore"):
        polished = root(lambda x: takes_off(np.abs(x)) - x, chances, tol=1e-14).x
        if not np.abs(takes_off(np.abs(polished)) - polished).max() <= 1e-10:
            return None, "its equations could not be solved"
        chances = np.where(polished > 1e-7, np.minimum(polished, chances), 0)
        return float(-np.expm1(np.log1p(-chances)[cases[sick] > 0] @ cases[sick][cases[sick] > 0])) + 0.0, ""
