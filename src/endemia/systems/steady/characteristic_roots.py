"""The spectrum of a steady state: with delays or sojourn times, the rightmost roots of its characteristic equation."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from endemia.errors import clash
from endemia.ir.derivatives import jacobian
from endemia.ir.expression import calls_in
from endemia.ir.graph import Node
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.kernels.pointwise import Pointwise, pointwise
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.sojourn_times import LinkedSojourn, dense
from endemia.model.system import TRACE
from endemia.numerics.digraphs import strong_components
from endemia.numerics.eigenvalues import (
    Spectrum,
    Stability,
    largest_first,
    least_stable_first,
    multiplier_stability,
    spectrum,
    stability,
)
from endemia.numerics.newton import Outcome, Rows, Step, newton, newton_batch, solve_each
from endemia.numerics.tolerances import EQUAL, REAL_EIGENVALUE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.dynamics import LIFT, START, Dynamics, LinkedFixedSojourn, Setting, dynamics_of
from endemia.structure.forcing import with_recurring_events
from endemia.structure.infection import infection

_LISTED = 8
_FEWEST_POINTS, _MOST_POINTS = 24, 500


@dataclass(frozen=True)
class Distributed:
    """A distributed delay: each row also gains weighted past values of what some delays record, all of one lag."""

    lines: Array  # the rows of those delays
    weights: Array  # by Gauss point within the lag, row and line

    def within(self, chosen: Mask) -> "Distributed":
        inside = chosen[self.lines]
        return Distributed((np.cumsum(chosen) - 1)[self.lines[inside]], self.weights[:, chosen][..., inside])

    def summed(self, factors: Array) -> Array:
        """For each row of factors on the Gauss points: rows by lines."""
        return np.asarray(np.tensordot(factors, self.weights, 1))


@cache
def _gauss() -> tuple[Array, Array]:
    """Points and weights from 0 to 1. They resolve whatever the finest collocation does."""
    points, weights = np.polynomial.legendre.leggauss(256)
    return (points + 1) / 2, weights / 2


@dataclass(frozen=True)
class CharacteristicMatrix:
    """x' = A x + B w, where each w is a row of C x + D w as it was a lag ago. `matrix` is [[A, B], [C, D]]."""

    matrix: Array
    lags: Array  # for each row; NaN for a state
    spurious: tuple[complex, ...]  # roots that belong to constraints and totals, which no solution shows
    distributed: tuple[Distributed, ...] = ()

    @property
    def links(self) -> Mask:
        found = self.matrix != 0
        for part in self.distributed:
            found[:, part.lines] |= part.weights.any(axis=0)
        return np.asarray(found)

    def within(self, chosen: Mask, spurious: tuple[complex, ...] = ()) -> "CharacteristicMatrix":
        distributed = tuple(part.within(chosen) for part in self.distributed if chosen[part.lines].any())
        return CharacteristicMatrix(self.matrix[np.ix_(chosen, chosen)], self.lags[chosen], spurious, distributed)

    def characteristic(self, z: Spectrum) -> tuple[Spectrum, Spectrum]:
        """For each z, the matrix that is singular at a root, and its derivative."""
        is_state, lags = np.isnan(self.lags), np.nan_to_num(self.lags)
        fading = np.exp(-z[:, None] * lags)[..., None]
        delayed, derivative = fading * self.matrix, np.diag(1.0 * is_state)
        for part in self.distributed:
            ages = _gauss()[0] * lags[part.lines[0]]
            factors, recorded = np.exp(-z[:, None] * ages), self.matrix[part.lines]
            delayed = delayed + fading * (part.summed(factors) @ recorded)
            derivative = derivative + fading * (part.summed(factors * ages) @ recorded)
        own = np.where(is_state, z[:, None], 1)[..., None] * np.eye(len(lags))
        return own - delayed, derivative + lags[:, None] * delayed


def _variables(dynamics: Dynamics) -> tuple[Node, ...]:
    return (*dynamics.states, *(delay.value for delay in dynamics.delays))


@per_model
def _compiled(model: Model) -> Pointwise:
    dynamics = dynamics_of(with_recurring_events(model))
    variables, recorded = _variables(dynamics), tuple(delay.recorded for delay in dynamics.delays)
    partials = jacobian((*dynamics.derivatives, *recorded), variables)
    return pointwise((*recorded, *partials), variables, dynamics.parameters)


@per_model
def require_conserved_totals(model: Model) -> None:
    """A total that only steady states conserve takes its value from the history, which no constraint here describes."""
    dynamics = dynamics_of(with_recurring_events(model))
    # Declared sojourns with no history lose nobody, and those in them at the start have just entered.
    if not dynamics.delays or not (model.histories or calls_in(model.formulas, "delay")):
        return
    points = np.random.default_rng(0).uniform(0.05, 0.1, (len(_variables(dynamics)), 20)) * dynamics.system.size
    inputs = dynamics.inputs(dynamics.setting()) | dict(zip(_variables(dynamics), points, strict=True))
    rates = np.nan_to_num([rate + np.zeros(20) for rate in evaluate(dynamics.rates, inputs, ABSORBING)])
    changes = conservation_laws(dynamics.system).totals @ dynamics.fold @ dynamics.stoichiometry
    if (np.abs(changes @ rates) > EQUAL * np.abs(changes) @ np.abs(rates)).any():
        hint = "Give those who are waiting a state of their own, and let them leave it with 'after'."
        cause = "a delay() that makes the size of the population depend on its history"
        raise clash("R0 and steady states", cause, hint)


def steady_point(model: Model, state: Array, setting: Setting) -> tuple[Array, dict[int, float], Array]:
    """The solver's states and then its delayed values; each sojourn's hazard; and the Jacobian of what they drive."""
    dynamics = dynamics_of(with_recurring_events(model))
    size, setting = len(dynamics.states), dynamics.with_probabilities(setting)
    parameters = np.where([part is START for part in dynamics.parameters], -np.inf, setting.parameters)
    inside = np.where(state == 0, TRACE * dynamics.system.size, state)
    inputs = dynamics.inputs(Setting(setting.time, state, parameters))
    inputs |= zip(dynamics.system.states, inside, strict=True)
    point, hazards = np.zeros(size + len(dynamics.delays)), {}
    point[: len(state)] = inside
    for sojourn in dynamics.system.sojourn_times:
        hazards[sojourn.state], length = map(float, evaluate([sojourn.hazard, sojourn.length], inputs))
        shares = (1 + hazards[sojourn.state] * length / (sojourn.stages or 1)) ** -np.arange(sojourn.stages or 1.0)
        point[dynamics.stages[sojourn.state]] = inside[sojourn.state] * shares / shares.sum()
    for linked in dynamics.system.linked_sojourns:
        _place_strata(dynamics, linked, inputs, point)
    lags = dynamics.constants([delay.lag for delay in dynamics.delays], setting)
    # An exposure keeps growing. It is taken as zero now, and so as less than that a lag ago.
    drifts = {dynamics.states[w.exposure]: hazards[w.sojourn.state] for w in dynamics.fixed_sojourns if w.exposure}
    for _ in range(len(lags) + 1):
        values = _compiled(model)(setting.time, point, parameters)
        point[size:] = values[: len(lags)] - [drifts.get(delay.recorded, 0) for delay in dynamics.delays] * lags
    return point, hazards, values[len(lags) :].reshape(len(point), -1)


def _place_strata(dynamics: Dynamics, linked: LinkedSojourn, inputs: dict[Node, Any], point: Array) -> None:
    """Fill in the stages of a sojourn, or its transition probabilities where those are states."""
    from scipy.linalg import expm

    size, states = len(linked.times), [dynamics.system.states[state] for state in linked.rows]
    generator = dense(linked.generator, evaluate(list(linked.generator.values()), inputs), size)
    lengths = np.array(evaluate([sojourn.length for sojourn in linked.times], inputs), dtype=float)
    if linked.stages:
        speeds = np.diag(linked.stages / lengths)
        onward = np.linalg.solve(speeds - generator, speeds)
        powers = np.array([np.linalg.matrix_power(onward, stage) for stage in range(linked.stages)])
        first = np.linalg.solve(powers.sum(axis=0), [inputs[state] for state in states])
        point[[dynamics.stages[state] for state in linked.rows]] = (powers @ first).T
    for joint in (joint for joint in dynamics.linked_fixed_sojourns if joint.linked is linked and joint.lately):
        probabilities, positions = expm(generator * lengths[0]), dynamics.positions
        for entry, state in joint.through.items():
            point[positions[state]] = probabilities[entry] + LIFT


def _distributed(
    dynamics: Dynamics, joint: LinkedFixedSojourn, setting: Setting, point: Array, matrix: Array
) -> Distributed:
    """A change dA in the generator at the age s changes the transition probabilities by e^(As) dA e^(A(L - s)).

    Their own equations would bring in a spurious root for each, too ill-conditioned to be removed.
    """
    from scipy.linalg import expm

    variables = {part: at for at, part in enumerate(_variables(dynamics))}
    inputs = dynamics.inputs(setting) | dict(zip(variables, point, strict=True))
    size, (ages, weights) = len(joint.linked.times), _gauss()
    length, *rates = evaluate([joint.length, *joint.generator.values()], inputs)
    since = expm(dense(joint.generator, rates, size) * (length * ages)[:, None, None])
    effects = np.zeros((len(matrix), size, size))
    for (row, column), state in joint.through.items():
        effects[:, row, column] = matrix[:, variables[state]]
    lines = list(dict.fromkeys(value for value in joint.before.values() if value.has_state))
    found, rows = np.zeros((len(ages), len(matrix), len(lines))), np.flatnonzero(effects.any(axis=(1, 2)))
    for (row, column), value in joint.before.items():
        if value.has_state:  # the points are symmetric, so reversing them gives L - s
            probabilities = since[:, :, row, None] * since[::-1, None, column]
            found[:, rows, lines.index(value)] += np.tensordot(probabilities, effects[rows], ((1, 2), (1, 2)))
    return Distributed(np.array([variables[value] for value in lines]), found * (length * weights)[:, None, None])


def linearised(
    model: Model, state: Array, laws: ConservationLaws | None, setting: Setting | None = None
) -> CharacteristicMatrix:
    """About a steady state of the model. Without `laws`, only its infected states are taken, at a disease-free one."""
    dynamics = dynamics_of(with_recurring_events(model))
    setting, size = setting or dynamics.setting(), len(dynamics.states)
    point, hazards, matrix = steady_point(model, state, setting)
    lags = dynamics.constants([delay.lag for delay in dynamics.delays], setting)
    exposures = [fixed.exposure for fixed in dynamics.fixed_sojourns if fixed.exposure is not None]
    matrix = np.where(np.abs(matrix) < 1e-60 * np.abs(np.nan_to_num(matrix)).max(), 0, matrix)
    joints = [one for one in dynamics.linked_fixed_sojourns if any(rate.has_state for rate in one.generator.values())]
    distributed = tuple(_distributed(dynamics, joint, setting, point, matrix) for joint in joints if laws is not None)
    whole = CharacteristicMatrix(matrix, np.concatenate([np.full(size, np.nan), lags]), (), distributed)
    waiting = np.isin(range(size), [fixed.sojourn.state for fixed in dynamics.fixed_sojourns])
    if laws is None:
        chosen, spurious = dynamics.spread(infection(model).infected), list[complex]()
        chosen &= waiting | matrix[np.append(chosen, lags > 0), :size].any(axis=0)
    else:
        chosen = dynamics.spread(~laws.tallies) | np.isin(range(size), exposures)
        spurious = [0j] * (len(laws.totals) + len(exposures))
    recent = {fixed.sojourn.state: fixed.recent for fixed in dynamics.fixed_sojourns}
    for joint in dynamics.linked_fixed_sojourns:
        # The equations of its recent arrivals are the generator and their inflow, which does not depend on them.
        own = [recent[state] for state in recent if state in joint.linked.rows and chosen[state]]
        spurious += list(spectrum(matrix[np.ix_(own, own)]))
        waiting[list(joint.linked.rows)] = False
    spurious += [-hazards[at] for at in np.flatnonzero(waiting & chosen).tolist()]
    return whole.within(np.append(chosen, lags > 0), tuple(spurious))


def characteristic_roots(linear: CharacteristicMatrix) -> tuple[Spectrum, bool]:
    """The rightmost, and whether the collocation was fine enough to be sure that none lies further right."""
    found: list[complex] = []
    is_sure, is_endless = True, False
    for block in strong_components(linear.links):
        part = linear.within(np.isin(range(len(linear.lags)), block))
        if np.isnan(part.lags).all():
            found += list(spectrum(part.matrix))
        elif part.matrix.any():
            wanted = _FEWEST_POINTS + math.ceil(0.7 * _fastest_wave(part) * np.nanmax(part.lags))
            points = min(wanted, _MOST_POINTS // math.ceil(np.isfinite(part.lags).sum() ** 0.5))
            found += _polished(part, np.linalg.eigvals(_collocated(part, points)), len(linear.spurious))
            is_sure, is_endless = is_sure and points == wanted, True
    longest = np.nan_to_num(linear.lags).max(initial=0)
    for root in linear.spurious:
        nearest = min(found, key=lambda z: abs(z - root), default=math.inf)
        # One far to the left may not be among those found.
        if abs(nearest - root) * longest <= 1e-3:
            found.remove(nearest)
    noise = 1e-11 * np.abs(np.diag(linear.matrix)[np.isnan(linear.lags)]).max(initial=0)
    found = [z if abs(z.imag) > noise + REAL_EIGENVALUE * abs(z) else complex(z.real) for z in found]
    roots = least_stable_first([z if abs(z.real) > noise else complex(0, z.imag) for z in found])
    count = max(_LISTED, int((roots.real >= 0).sum()) + 2) if is_endless else len(roots)
    return roots[: count + int((roots[count - 1 : count].imag > 0).any())], is_sure


def _fastest_wave(part: CharacteristicMatrix) -> float:
    """A frequency above which the delays feed back too weakly for a root to lie near the imaginary axis."""
    own, lag = np.isnan(part.lags), float(np.nanmax(part.lags))
    (A, B), (C, D) = ([part.matrix[np.ix_(rows, columns)] for columns in (own, ~own)] for rows in (own, ~own))
    waves = np.concatenate([np.geomspace(1, 1e5, 70) / lag, np.abs(np.linalg.eigvals(A).imag)])
    if part.distributed:
        columns = np.tile(part.matrix.astype(complex), (len(waves), 1, 1))
        for one in part.distributed:  # beyond the waves that its points resolve, it has faded
            turns = waves[:, None] * part.lags[one.lines[0]]
            columns[..., one.lines] += one.summed(np.exp(1j * turns * (1 - _gauss()[0])) * (turns < _MOST_POINTS))
        B, D = (columns[:, rows][..., ~own] for rows in (own, ~own))
    shifted = (1j * waves + 1e-3 / lag)[:, None, None] * np.eye(len(A)) - A
    response = np.linalg.solve(shifted, np.broadcast_to(B, (len(waves), *B.shape[-2:])))
    gains = np.abs(np.linalg.eigvals(C @ response + D)).max(axis=1)
    return float(waves[gains >= 0.5 * min(1, gains.max())].max())


@cache
def _differentiation(points: int) -> Array:
    """At Chebyshev points from 0 down to -1."""
    nodes = (np.cos(np.pi * np.arange(points + 1) / points) - 1) / 2
    weights = (-1.0) ** np.arange(points + 1) * np.r_[2, np.ones(points - 1), 2]
    matrix = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(points + 1))
    return np.asarray(matrix - np.diag(matrix.sum(axis=1)))


def _collocated(part: CharacteristicMatrix, points: int) -> Array:
    own = np.isnan(part.lags)
    states, lines = int(own.sum()), np.flatnonzero(~own)
    place = np.concatenate([np.arange(states), states + points * np.arange(1, len(lines) + 1) - 1])
    matrix, differences = np.zeros((states + points * len(lines),) * 2), _differentiation(points)
    changes = np.zeros((len(own), len(matrix)))  # each row's, in the states and the points of the lines
    changes[:, place] = part.matrix
    for one in part.distributed:
        from scipy.interpolate import BarycentricInterpolator

        nodes = (1 - np.cos(np.pi * np.arange(points + 1) / points)) / 2
        signs = (-1.0) ** np.arange(points + 1) * np.r_[0.5, np.ones(points - 1), 0.5]
        weights = one.summed(BarycentricInterpolator(nodes, np.eye(points + 1), wi=signs)(_gauss()[0]).T)
        changes += weights[0] @ changes[one.lines]
        for at, first in enumerate(states + points * np.searchsorted(lines, one.lines)):
            changes[:, first : first + points] += weights[1:, :, at].T
    matrix[:states] = changes[own]
    for at, line in enumerate(lines):
        rows = slice(states + at * points, states + (at + 1) * points)
        matrix[rows, rows] = differences[1:, 1:] / part.lags[line]
        matrix[rows] += np.outer(differences[1:, 0], changes[line]) / part.lags[line]
    return matrix


def _newton_steps(linear: CharacteristicMatrix, roots: Array) -> Array:
    """On the determinant, whose logarithm has the derivative tr(M^-1 M'). Zero at an exact root."""
    ratios = solve_each(*linear.characteristic(roots))
    return np.where(ratios.any(axis=(1, 2)), -1 / ratios.trace(axis1=1, axis2=2), 0)


def root_near(linear: CharacteristicMatrix, guess: complex) -> complex:
    """By Newton's method alone. NaN if it does not converge."""

    def step_at(root: Array) -> Step | None:
        if not root[0].real * np.nan_to_num(linear.lags).max() > -300:
            return None
        step = _newton_steps(linear, root)
        return Step(step, np.abs(step[0]) <= 1e-9 * np.abs(root + step)[0])

    found = newton(step_at, np.array([guess], dtype=complex), 12)
    return complex(found.point[0] if found.converged else math.nan)


def _polished(part: CharacteristicMatrix, estimates: Array, spare: int) -> list[complex]:
    """The estimates that Newton's method confirms. The rest belong to the collocation and not to the model."""
    lag = float(np.nanmax(part.lags))
    estimates = estimates[(estimates.imag >= 0) & (estimates.real * lag > -300)].astype(complex)
    estimates = estimates[np.argsort(-estimates.real)][: int((estimates.real >= 0).sum()) + 3 * _LISTED + spare]
    reach = 1e-3 * (np.abs(estimates.imag) ** 0.5 / lag**0.5 + 1 / lag)

    def step_at(roots: Array, rows: Rows) -> Step:
        steps = _newton_steps(part, roots[:, 0])
        has_strayed = np.abs(roots[:, 0] + steps - estimates[rows]) >= reach[rows]
        return Step(steps[:, None], has_strayed | (np.abs(steps) <= 1e-10 * reach[rows]))

    found = newton_batch(step_at, estimates[:, None], 6)
    roots = np.where(found.outcome == Outcome.UNDEFINED, np.nan, found.point[:, 0])
    roots = np.where(estimates.imag == 0, roots.real, roots)[np.abs(roots - estimates) < reach]
    return [*roots.tolist(), *roots[roots.imag != 0].conj().tolist()]


def linear_stability(
    model: Model,
    laws: ConservationLaws,
    state: Array,
    matrix: Array,
    setting: Setting | None = None,
    gross: Array | None = None,
) -> tuple[Spectrum, Stability]:
    """`matrix` is the reduced Jacobian. For `gross`, see `spectrum`."""
    if model.is_discrete:
        values = largest_first(1 + spectrum(matrix))
        return values, multiplier_stability(values)
    if not dynamics_of(model).has_memory:
        return (values := spectrum(matrix, gross)), stability(values)
    values, is_sure = characteristic_roots(linearised(model, state, laws, setting))
    if (classified := stability(values)).stable and not is_sure:
        return values, Stability(None, "delay too long to resolve", None, None)
    return values, classified
