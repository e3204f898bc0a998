"""The equilibria of an autonomous model: exact or searched for, then polished, verified and listed once each."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.model.system import System, system_of
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.eigenvalues import Stability, routh_hurwitz, spectrum, stability
from endemia.numerics.newton import Rows, Step, newton_batch
from endemia.numerics.tolerances import EMPTY_STATE, EQUAL, ROUNDING, SAME_STATE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.dynamics import dynamics_of
from endemia.structure.flow_graph import Probe, inert, populations
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.equilibrium import AgeAtInfection, Equilibria, Equilibrium, Linearisation
from endemia.systems.steady.characteristic_roots import linear_stability, require_conserved_totals
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.pseudo_equilibria import PseudoEquilibrium, pseudo_equilibrium
from endemia.systems.steady.vector_field import VectorField, balanced_at_every_scale, unfelt

# The rates and their Jacobian at rows of states, given also the number of the search that each row is in.
Flows: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
_MOST_FACES, _MOST_LARGE_FACES = 64, 12
_STARTS = 96
_NEWTON_STEPS = 60


def fixed_points(model: Model) -> Equilibria:
    """With no state negative, and the totals of the initial conditions."""
    require_conserved_totals(model)
    vector_field = VectorField(system_of(model))
    laws, points, complete = _located(vector_field)
    found = [described(vector_field, laws, state, is_isolated) for state, is_isolated in points]
    found = [point for point in found if not _is_overfull(point)]
    found += [_described_pseudo(model, laws, pseudo) for pseudo in _pseudo_equilibria(model)]
    complete = complete and not model.signed  # negative values were not sought
    conserved = tuple(total_text(model, weights) for weights in laws.totals)
    return Equilibria(model, tuple(found), complete, conserved, tuple(_missed(model, found, complete)))


def nearby_fixed_points(model: Model, before: Equilibria, can_invade: bool) -> Equilibria | None:
    """From those at nearby values, and the disease-free state. None if any is singular, or may lie on a line."""
    system, infected = system_of(model), infection(model).infected
    field, laws, states = VectorField(system), conservation_laws(system), list[Array]()

    def add(seeds: Iterable[Array]) -> None:
        for seed in map(np.nan_to_num, seeds):
            state = _solved(field, laws, seed, ~laws.tallies & ((seed > 0) | ~infected))
            if state is not None and not any(_same(field, laws, state, other) for other in states):
                states.append(state)

    free = disease_free(model).state if infected.any() else None
    add([*([] if free is None else [free]), *(np.array(list(point.state.values())) for point in before)])
    if can_invade and not any(state[infected].any() for state in states):
        add(searched_equilibria(field, laws))
    found = tuple(described(field, laws, state) for state in sorted(states, key=lambda state: state[infected].sum()))
    is_regular = all(len(point.eigenvalues) and point.eigenvalues.all() for point in found)
    return Equilibria(model, found, False, ()) if is_regular and all(state.any() for state in states) else None


def _located(vector_field: VectorField) -> tuple[ConservationLaws, list[tuple[Array, bool]], bool]:
    """The totals that are held, and then as `locate`.

    A rate of zero can conserve more, as no transmission does the susceptible, and the disease-free state that R0 is
    taken at need not have those totals. It is then no rival of the states that do. They lie on one line of equilibria
    with it, as at other values, unless the totals decide whether there is an endemic state.
    """
    system, laws = vector_field.system, conservation_laws(vector_field.system)
    points, complete = locate(vector_field, laws)
    if not (infected := infection(system.model).infected).any():
        return laws, points, complete
    fewer = laws.unchanged_along(disease_free(system.model).returning.T - np.eye(len(infected)))
    if fewer is laws:
        return laws, points, complete
    start = laws.totals @ system.start_state
    own = [point for point in points if np.allclose(laws.totals @ point[0], start, EQUAL, ROUNDING * system.size)]
    wider, is_proven = locate(vector_field, fewer)
    if all(state[infected].any() for state, _ in own) or not any(state[infected].any() for state, _ in wider):
        return fewer, wider, is_proven
    return laws, own, complete


def _missed(model: Model, found: list[Equilibrium], complete: bool) -> list[Diagnostic]:
    """Infection that can invade, and that keeps getting susceptibles, should have an endemic state somewhere."""
    structure = infection(model)
    if complete or not structure.is_replenished or any(point.kind == "endemic" for point in found):
        return []
    if not structure.infected.any() or (free := disease_free(model).state) is None:
        return []
    own = np.ix_(structure.infected, structure.infected)
    vector_field = VectorField(system_of(model))
    matrix, gross = vector_field.jacobian(free)[own], vector_field.gross_jacobian(free)[own]
    if not np.isfinite(matrix).all() or spectrum(matrix, gross)[0].real <= 0:
        return []
    message = (
        "Whether there is an endemic state is undecided: the infection can invade, but the search found none. A long "
        "run shows where the model goes."
    )
    return [Diagnostic(Code.EQUILIBRIA_UNDECIDED, message)]


def _is_overfull(point: Equilibrium) -> bool:
    """Whether the states add up to more than their population, so that one which is only implied is negative."""
    model, state = point.model, np.nan_to_num(list(point.state.values()))
    sized = [one for one in interpretation(model).affected if one.size is not None] if point.kind == "endemic" else []
    sizes = system_of(model).at([one.size for one in sized if one.size], state)
    listed = [state[one.members & ~inert(model)].sum() for one in sized]
    return bool((listed > sizes * (1 + EQUAL)).any())


def described(vector_field: VectorField, laws: ConservationLaws, state: Array, is_isolated: bool = True) -> Equilibrium:
    model = vector_field.system.model
    matrix = laws.reduced(vector_field.jacobian(state))
    is_smooth = bool(np.isfinite(matrix).all()) and (state.any() or np.isfinite(vector_field.flows(state)[1]).all())
    is_ordinary = not (model.is_discrete or dynamics_of(model).has_memory)
    eigenvalues, classified = np.empty(0, dtype=complex), Stability(None, "singular point", None, None)
    if is_smooth:
        gross = laws.reduced_bound(vector_field.gross_jacobian(state))
        eigenvalues, classified = linear_stability(model, laws, state, matrix, gross=gross)
    if not is_isolated:
        shape = "line" if (eigenvalues == model.is_discrete).sum() <= 1 else "surface"
        classified = replace(classified, type=f"{shape} of equilibria")
    growing = laws.tallies & ~vector_field.balanced_states(state)
    point = _point(model, state, growing, Linearisation(eigenvalues, classified))
    ages = _ages_at_infection(vector_field, state) if point.kind == "endemic" and is_ordinary else ()
    of_hosts = [one for one in ages if one.susceptible[0] in interpretation(model).hosts.states]
    mean_age = of_hosts[0].of_the_infected if len(of_hosts) == 1 else None
    conditions = routh_hurwitz(matrix) if is_smooth and is_ordinary else None
    return replace(point, is_isolated=is_isolated, routh_hurwitz=conditions, ages=ages, mean_age_at_infection=mean_age)


def _point(model: Model, state: Array, growing: Mask, linear: Linearisation) -> Equilibrium:
    values = dict(zip(model.state_names, np.where(growing, np.nan, state).tolist(), strict=True))
    is_endemic = state[infection(model).infected].any()
    return Equilibrium(model, "endemic" if is_endemic else "disease-free", values, linear)


def _pseudo_equilibria(model: Model) -> list[PseudoEquilibrium]:
    start, infected = system_of(model).start_state, infection(model).infected
    free = pseudo_equilibrium(model, disease_free(model).returning @ start)
    reached = pseudo_equilibrium(model, start) if start[infected].any() else None
    return [pseudo for pseudo in (free, reached if reached and reached.state[infected].any() else None) if pseudo]


def _described_pseudo(model: Model, laws: ConservationLaws, pseudo: PseudoEquilibrium) -> Equilibrium:
    values = list(spectrum(laws.reduced(pseudo.jacobian)))
    for _ in pseudo.switches:  # no disturbance across a switch lasts
        values.remove(min(values, key=abs))
    classified = stability(eigenvalues := np.array(values, dtype=complex))
    classified = replace(classified, type=f"{classified.type} on a switch")
    point = _point(model, pseudo.state, laws.tallies & pseudo.is_moving, Linearisation(eigenvalues, classified))
    return replace(point, is_on_a_switch=True)


def total_text(model: Model, weights: Array) -> str:
    if np.isin(weights, (0, 1)).all():
        names = np.array(model.state_names)[weights == 1]
        whole = set(shortened(model, names, bare=True)) - set(names)
        return " + ".join(f"sum({name})" if name in whole else name for name in shortened(model, names, bare=True))
    terms = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):.10g} * '}{name}"
        for name, weight in zip(model.state_names, weights, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def locate(field: VectorField, laws: ConservationLaws, exactly: bool = True) -> tuple[list[tuple[Array, bool]], bool]:
    """Each equilibrium with whether it is isolated, and whether the list is proven complete."""
    system = field.system
    infected, totals, exact = infection(system.model).infected, laws.totals @ system.start_state, None
    if exactly and not system.is_large:
        from endemia.symbolic.exact_equilibria import exact_equilibria

        exact = exact_equilibria(system, laws)
    free = disease_free(system.model).state if infected.any() else None
    points = _verified(field, laws, exact or [])
    if not (complete := exact is not None and len(points) == len(exact)):
        found = _verified(field, laws, searched_equilibria(field, laws))
        points += [point for point in found if not _is_a_trace(field, laws, point, free)]
        if free is not None and not any(point[infected].any() for point in points):
            found = _verified(field, laws, _invaded(field, free))
            points += [point for point in found if point[infected].any() and not _is_a_trace(field, laws, point, free)]
    # Where rates divide by the population, its extinction is no root of their numerators.
    if not totals.any() and _is_feasible(field, laws, nobody := np.zeros(len(infected))):
        points.append(nobody)
    points.sort(key=lambda point: -np.count_nonzero(point))
    if free is not None and _is_feasible(field, laws, free):
        points.insert(0, free)
    listed: list[tuple[Array, bool]] = []
    for point in points:
        if any(_same(field, laws, point, other) for other, _ in listed):
            continue
        lines, present = [other[infected] > 0 for other, is_isolated in listed if not is_isolated], point[infected] > 0
        may_be_on_a_line = any(line.any() == present.any() and (present <= line).all() for line in lines)
        if not (may_be_on_a_line and _is_singular(field, laws, point)):
            listed.append((point, not _has_neighbours(field, laws, point)))
    return sorted(listed, key=lambda pair: float(pair[0][infected].sum())), complete


def _solved(field: VectorField, laws: ConservationLaws, guess: Array, moving: Mask) -> Array | None:
    point = field.polished(guess, moving, laws, laws.totals @ field.system.start_state)
    return point if point is not None and _is_feasible(field, laws, point) else None


def _verified(field: VectorField, laws: ConservationLaws, candidates: list[Array]) -> list[Array]:
    return [point for guess in candidates if (point := _solved(field, laws, guess, guess > 0)) is not None]


def _invaded(field: VectorField, free: Array) -> list[Array]:
    """Starts beside an unstable disease-free state. An endemic state very near it is easy for the search to miss."""
    system, matrix = field.system, field.jacobian(free)
    structure = infection(system.model)
    if not (structure.is_replenished and np.isfinite(matrix).all()):
        return []
    growth = np.linalg.eigvals(matrix[np.ix_(structure.infected, structure.infected)]).real.max()
    if growth <= 0:
        return []
    # The shape that an introduction takes in all states, by one step of inverse iteration.
    shape = np.linalg.lstsq(1.001 * growth * np.eye(len(free)) - matrix, 1.0 * structure.infected)[0]
    shape = np.where(np.abs(shape) > 1e-14 * np.abs(shape).max(), shape, 0) / max(np.abs(shape).max(), 1e-300)
    return [np.abs(free + share * free.sum() * shape) for share in (1e-1, 1e-3, 1e-5)]


def _is_a_trace(field: VectorField, laws: ConservationLaws, point: Array, free: Array | None) -> bool:
    """At R0 = 1, Newton's method creeps towards the disease-free state, and rounding error stops it just short."""
    if free is None or np.abs(point - free)[~laws.tallies].max() > SAME_STATE * free.sum():
        return False
    return field.is_steady((point + free) / 2, ~laws.tallies)


def _is_feasible(field: VectorField, laws: ConservationLaws, point: Array) -> bool:
    return bool((point >= 0).all()) and field.is_steady(point, ~laws.tallies)


def _same(field: VectorField, laws: ConservationLaws, first: Array, second: Array) -> bool:
    def agree(rtol: float) -> bool:
        return bool(np.isclose(first, second, rtol=rtol, atol=EMPTY_STATE * np.abs(first).max())[~laws.tallies].all())

    # Near a bifurcation, rounding error leaves an equilibrium less sharply placed.
    return agree(SAME_STATE) or (agree(1e-2) and field.is_steady((first + second) / 2, ~laws.tallies))


def _is_singular(field: VectorField, laws: ConservationLaws, point: Array) -> bool:
    matrix = laws.reduced(field.jacobian(point))
    if not (matrix.size and np.isfinite(matrix).all()):
        return False
    if (spectrum(matrix, laws.reduced_bound(field.gross_jacobian(point))) == 0).any():
        return True
    # Beside a second small eigenvalue, as near R0 = 1, rounding moves a zero one far more than it moves the rank.
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-200)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def _has_neighbours(field: VectorField, laws: ConservationLaws, point: Array) -> bool:
    """Whether Newton's method, started nearby, stops nearby but elsewhere. A bifurcation point is singular too."""
    if not _is_singular(field, laws, point):
        return False
    model = field.system.model
    infected = infection(model).infected
    moving = ~laws.tallies & (~infected | point[infected].any())
    scale = np.zeros(len(point))
    for group in map(list, populations(model)):
        scale[group] = point[group].sum() or field.system.size
    random = np.random.default_rng(0)
    for _ in range(8):
        nearby = point + 1e-2 * np.where(point > 0, point, scale) * random.random(len(point)) * moving
        other = field.polished(nearby, moving, laws, laws.totals @ point)
        if other is not None and _is_feasible(field, laws, other) and _is_singular(field, laws, other):
            distance = np.abs((other - point) / np.where(point > 0, point, scale)).max()
            if 1e-4 < distance < 0.2:
                return True
    return False


def _ages_at_infection(field: VectorField, state: Array) -> tuple[AgeAtInfection, ...]:
    """One for each host population with births. A newborn moves through the uninfected states as a Markov chain."""
    system, size = field.system, len(state)
    structure = infection(system.model)
    births, deaths, force, moves = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros((size, size))
    for flow, (rate, (source, target)) in enumerate(zip(field.flows_from_inside(state)[0], system.ends, strict=True)):
        if source is None or structure.predation[flow]:
            births[target] += rate
        if source is not None and state[source] > 0 and not structure.infected[source]:
            if flow in structure.taken_from:
                force[source] += rate / state[source]
            elif target is None or structure.predation[flow]:
                deaths[source] += rate / state[source]
            else:
                moves[source, target] += rate / state[source]
    found, names = [], np.array(system.model.state_names)
    for group in populations(system.model):
        at_risk = reached(moves.T > 0, force > 0) & ~structure.infected & np.isin(range(size), group)
        if births[at_risk].sum() > 0 and (births[at_risk] >= 0).all():
            ages = []
            for dying in (0, deaths):
                leaving = (np.diag(force + dying + moves.sum(axis=1)) - moves)[np.ix_(at_risk, at_risk)]
                probability = np.linalg.solve(leaving, force[at_risk])
                ages.append(
                    float(births[at_risk] @ np.linalg.solve(leaving, probability) / (births[at_risk] @ probability))
                )
            found.append(AgeAtInfection(tuple(names[at_risk & (force > 0)].tolist()), *ages))
    return tuple(found)


def fewer_when_large(starts: int, system: System, least: int) -> int:
    """A search costs about the square of the number of states, or more."""
    return max(int(starts * min(20 / len(system.states), 1) ** 2), least) if system.is_large else starts


def searched_equilibria(field: VectorField, laws: ConservationLaws) -> list[Array]:
    """Rough candidates with few repeats, by Newton's method from many starts on each face of the positive orthant."""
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
        firsts = [block[0] for block in strong_components(links) if infected[block[0]]]
        seeds = np.vstack([healthy, healthy | seeds[firsts[:most]]])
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

    newton_batch(step_at, logs, _NEWTON_STEPS, radius=3)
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
            of_totals = (total * states[:, None])[..., face] / held[..., None]
            sides.append((level, np.concatenate([(chosen @ by_state + pad * own) / amount, of_totals], axis=1)))
        return sides[0][0] - sides[1][0], sides[0][1] - sides[1][1]
