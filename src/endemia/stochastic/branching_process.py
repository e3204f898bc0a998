"""The probability that the first cases start a major outbreak, by a multitype branching process."""

import numpy as np

from endemia.ir.derivatives import jacobian
from endemia.ir.interpreter import ABSORBING
from endemia.model.definition import Model
from endemia.model.system import TRACE, system_of
from endemia.results import Array
from endemia.stochastic.reactions import stoichiometry
from endemia.structure.forcing import forcing
from endemia.structure.infection import infection


def _on_entry(stages: int | None, lengths: Array, generator: Array, gains: Array, at_end: Array) -> Array:
    """The probabilities q on entering each stratum of a sojourn. Backwards from its end, q' = generator q + gains."""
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
    types = np.flatnonzero(infected)
    firing = stoichiometry(model)
    # States by flows: how many arrive and leave when it fires, with the rest of its reaction.
    arrives, leaves = np.zeros((2, len(types), len(model.flows)))
    for flow, leader in enumerate(firing.leaders):
        arrives[:, leader] += firing.counts[flow] * (system.stoichiometry[types, flow] > 0)
        leaves[:, leader] += firing.counts[flow] * (system.stoichiometry[types, flow] < 0)
    if (arrives @ system.at(system.rates, system.start_state * ~infected, arithmetic=ABSORBING)).any():
        return None, "infection also arrives from outside"
    state = np.where(infected, TRACE * system.size, system.start_state)
    derivatives = system.at(jacobian(system.rates, [system.states[at] for at in types]), state).reshape(-1, len(types))
    derivatives = derivatives * firing.frequencies[:, None] / firing.volumes[types]
    if (np.abs(derivatives[leaves.sum(axis=0) > 1]) > np.sqrt(TRACE)).any():
        return None, "a reaction takes several of the first cases at once"
    births = derivatives.T * ((leaves.sum(axis=0) == 0) & arrives.any(axis=0))  # this and the next by state and flow
    exits = leaves * derivatives.T
    if not (np.isfinite(births).all() and np.isfinite(exits).all() and (births @ arrives.T >= 0).all()):
        return None, "the first cases have no finite rate of infecting others"
    sojourns = [(int(np.searchsorted(types, one.state)), one) for one in system.sojourn_times if infected[one.state]]
    lengths = system.at([sojourn.length for _, sojourn in sojourns], state)
    for at, sojourn in sojourns:
        exits[at, sojourn.flow] = 0

    several, linked_sojourns = arrives.sum(axis=0) > 1, []
    for linked in (linked for linked in system.linked_sojourns if infected[list(linked.rows)].any()):
        transfers = list(linked.transfers)
        if not infected[list(linked.rows)].all() or several[transfers].any():
            return None, "infection begins or ends with a move between strata during a stay"
        rows = np.searchsorted(types, list(linked.rows))
        own_lengths = system.at([sojourn.length for sojourn in linked.times], state)
        moves = (exits[:, transfers] @ arrives[:, transfers].T)[np.ix_(rows, rows)]
        linked_sojourns.append((linked, rows, own_lengths, moves))

    def major_given(probabilities: Array) -> Array:
        """The probability for one case in each state, given those for the cases that it leads to."""
        onward = arrives.T @ probabilities
        onward[several] = 1 - np.prod((1 - np.minimum(probabilities, 1))[:, None] ** arrives[:, several], axis=0)
        seeding = births @ onward
        pace = exits.sum(axis=1) + seeding
        found = np.divide(seeding + exits @ onward, pace, out=np.zeros(len(pace)), where=pace > 0)
        for (at, sojourn), length in zip(sojourns, lengths, strict=True):
            risk = pace[at] * length
            ended = -np.expm1(-risk if sojourn.stages is None else -sojourn.stages * np.log1p(risk / sojourn.stages))
            found[at] = ended * found[at] + (1 - ended) * onward[sojourn.flow]
        for linked, rows, own_lengths, moves in linked_sojourns:
            otherwise = (seeding + exits @ onward)[rows] - moves @ probabilities[rows]
            at_end = onward[[sojourn.flow for sojourn in linked.times]]
            found[rows] = _on_entry(linked.stages, own_lengths, moves - np.diag(pace[rows]), otherwise, at_end)
        return np.asarray(found)

    probabilities = np.ones(len(types))
    for _ in range(2000):
        probabilities = major_given(probabilities)
    # Near the threshold the iteration is slow, but it is then above the root, from where Newton's method is safe.
    with np.errstate(all="ignore"):
        polished = root(lambda x: major_given(np.abs(x)) - x, probabilities, tol=1e-14).x
        if not np.abs(major_given(np.abs(polished)) - polished).max() <= 1e-10:
            return None, "its equations could not be solved"
        probabilities = np.where(polished > 1e-7, np.minimum(polished, probabilities), 0)
        return float(-np.expm1(np.log1p(-probabilities)[cases[types] > 0] @ cases[types][cases[types] > 0])) + 0.0, ""
