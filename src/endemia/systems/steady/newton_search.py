"""Equilibria of any model, by Newton's method from many starts on each face of the non-negative orthant."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from endemia.model.system import System
from endemia.numerics.digraphs import strong_components
from endemia.numerics.newton import Rows, Step, newton_batch
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws
from endemia.structure.flow_graph import Probe
from endemia.structure.infection import infection
from endemia.systems.steady.vector_field import VectorField, balanced_at_every_scale, unfelt

# The rates and their Jacobian at rows of states, given also the number of the search that each row is in.
Flows: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_MOST_FACES, _MOST_LARGE_FACES = 64, 12
_STARTS = 96
_STEPS = 60


def fewer_when_large(starts: int, system: System, least: int) -> int:
    """A search costs about the square of the number of states, or more."""
    return max(int(starts * min(20 / len(system.states), 1) ** 2), least) if system.is_large else starts


def searched_equilibria(field: VectorField, laws: ConservationLaws) -> list[Array]:
    """Rough candidates, with few repeats."""
    system, found = field.system, {}
    starts = fewer_when_large(_STARTS, system, least=3)
    totals = np.tile(laws.totals @ system.start_state, (starts, 1))
    for face in faces(system, laws):
        for _, state in search_face(system, laws, face, lambda states, _: field.flows(states), totals):
            found[face.tobytes(), np.round(np.log(state[face]), 3).tobytes()] = state
    return list(found.values())


def faces(system: System, laws: ConservationLaws) -> list[Mask]:
    """The sets of states that can be filled while the rest stay empty."""
    probe, size = Probe.of(system, generic=False), len(system.states)
    seen = {face.tobytes(): face for face in probe.filled_from(np.array([[False] * size, [True] * size]))}
    seeds, most = np.eye(size, dtype=bool), _MOST_FACES
    if system.is_large:
        # The whole uninfected population, and one seed for each separate cycle of infection.
        infected, most = infection(system.model).infected, _MOST_LARGE_FACES
        healthy = probe.filled_from(~infected & (system.start_state > 0)) & ~infected
        links = (np.abs(system.stoichiometry) @ system.needs > 0) & infected & infected[:, None]
        seeds = np.array(
            [healthy, *(healthy | seeds[block[0]] for block in strong_components(links) if infected[block[0]])]
        )
        seeds = seeds[: most + 1]
    pending, enough, batch = list(seen.values()), (2 if system.is_large else 40) * most, 1 if system.is_large else 64
    while pending and len(seen) < enough:
        some, pending = np.array(pending[:batch]), pending[batch:]
        for widened in probe.filled_from((some[:, None] | seeds).reshape(-1, size)).reshape(len(some), -1, size):
            for wider in widened if len(seen) < enough else ():
                if wider.tobytes() not in seen:
                    pending.append(seen.setdefault(wider.tobytes(), wider))
    # No equilibrium has anybody in a state that they can only leave.
    never_entered = ~(system.stoichiometry > 0).any(axis=1)
    viable, found = {}, np.array(list(seen.values()))
    for some in np.split(found, range(batch, len(found), batch)):
        filled = (some[:, None] * np.logspace(-3, 3, 7)[:, None]).reshape(-1, size)
        changes = (np.nan_to_num(probe.rates(filled)) @ system.stoichiometry.T).reshape(len(some), -1, size)
        for face in some[~(never_entered & (changes < 0).all(axis=1)).any(axis=1)] & ~laws.tallies:
            viable[face.tobytes()] = face
    return list(viable.values())[:most]


def search_face(
    system: System,
    laws: ConservationLaws,
    face: Mask,
    flows: Flows,
    totals: Array,
    guess: Array | None = None,
    seed: int = 0,
) -> list[tuple[int, Array]]:
    """One search for each row of `totals`, from the guess or at random. Returns the rows and states that converge."""
    if not face.any():
        return [(0, np.zeros(len(face)))]
    count, infected = len(totals), infection(system.model).infected
    random = np.random.default_rng(seed)
    typical = np.log(np.maximum(np.abs(system.start_state), 1e-2 * system.size))[face]
    overall = random.uniform(-9, 7, (count, 1)) * (random.random((count, 1)) < 0.5)
    logs = typical + overall + random.uniform(-8, 3, (count, face.sum())) * random.random((count, 1)) ** 0.5
    cushion = 10 ** random.uniform(-9, 1, (count, 1))
    if guess is not None:
        logs[:], cushion[:] = np.log(guess[face]), 1e-9
    found: list[tuple[int, Array]] = []

    def step_at(logs: Array, starts: Rows) -> Step:
        states = np.zeros((len(logs), len(face)))
        states[:, face] = np.exp(logs)
        rates, by_state = flows(states, starts)
        residual, matrix = _log_balance(system, laws, face, states, (rates, by_state), totals[starts], cushion[starts])
        alive = np.isfinite(residual).all(axis=1) & np.isfinite(matrix).all(axis=(1, 2))
        alive &= np.abs(logs - typical).max(axis=1) < 60
        matrix, step = matrix[alive], np.full(logs.shape, np.nan)
        normal = matrix.mT @ matrix + 1e-13 * np.eye(face.sum()) * (1 + (matrix**2).sum(axis=(1, 2)))[:, None, None]
        step[alive] = -np.linalg.solve(normal, matrix.mT @ residual[alive, :, None])[..., 0]
        done = (np.abs(step).max(axis=1) < 1e-4) & (np.abs(residual).max(axis=1, initial=0) < 1e-8)
        if (is_root := done.copy()).any():  # judged here, where the flows are at hand
            there = states[done], rates[done], by_state[done]
            is_root[done] = balanced_at_every_scale(system, face, *there) & ~unfelt(system, infected, *there)
        found.extend(zip(starts[is_root].tolist(), states[is_root], strict=True))
        return Step(step, done)

    newton_batch(step_at, logs, _STEPS, radius=3)
    return found


def _log_balance(
    system: System,
    laws: ConservationLaws,
    face: Mask,
    states: Array,
    flows: tuple[Array, Array],
    totals: Array,
    cushion: Array,
) -> tuple[Array, Array]:
    """log(gains/losses) of each state and total, and its Jacobian in the logarithms of the states.

    Products of states are linear in these terms, and a state that sinks to zero is no solution. The cushion, added to
    both sides, keeps the ratio finite for a state whose one flow changes sign.
    """
    (rates, by_state), rows = flows, face & laws.independent
    with np.errstate(all="ignore"):
        by_state = by_state[..., face] * states[:, None, face]
        own = np.eye(len(face))[rows][:, face]
        matrix = system.stoichiometry[rows]
        changes, net = matrix * rates[:, None], matrix @ by_state
        pad = (cushion * np.abs(net).max(axis=2, initial=0) + 1e-200)[..., None]
        sides = []
        for sign in (1, -1):
            chosen = sign * matrix * (sign * changes > 0)
            amount = chosen @ rates[..., None] + pad
            total = np.maximum(sign * laws.totals, 0)
            held = states @ total.T + np.maximum(-sign * totals, 0) + 1e-200
            level = np.concatenate([np.log(amount[..., 0]), np.log(held)], axis=1)
            gradient = [
                (chosen @ by_state + pad * own) / amount,
                (total * states[:, None])[..., face] / held[..., None],
            ]
            sides.append((level, np.concatenate(gradient, axis=1)))
        return sides[0][0] - sides[1][0], sides[0][1] - sides[1][1]
