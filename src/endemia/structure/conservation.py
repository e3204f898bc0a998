"""Conservation laws: the totals that never change, found from the equations at the present parameter values.

The arrows alone would miss births that balance deaths, so the rates are sampled at many states: a total is conserved
if no sample changes it.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.ir.operations import switches_in
from endemia.model.system import System
from endemia.numerics.tolerances import EQUAL
from endemia.results import Array, Mask
from endemia.structure.flow_graph import counts_only, inert

_ROUNDING = 1e-13
_FAR_APART = 1e7


@dataclass(frozen=True)
class ConservationLaws:
    totals: Array  # a row of weights on the states for each total
    pivots: list[int]  # the state that each total determines
    tallies: Mask  # states that only count, and need not converge

    @property
    def independent(self) -> Mask:
        """The states that are neither tallies nor fixed by a total."""
        chosen = ~self.tallies
        chosen[self.pivots] = False
        return chosen

    def conserves(self, weights: Array) -> bool:
        return bool(np.allclose(weights[self.pivots] @ self.totals, weights))

    def reduced(self, jacobian: Array) -> Array:
        """The Jacobian of the independent states, the others following from the totals."""
        free = self.independent
        return np.asarray(jacobian[free][:, free] - jacobian[free][:, self.pivots] @ self.totals[:, free])

    def reduced_bound(self, gross: Array) -> Array:
        """The same for the sizes of the Jacobian's terms, which do not cancel."""
        return replace(self, totals=-np.abs(self.totals)).reduced(gross)

    def unchanged_along(self, moves: Array) -> "ConservationLaws":
        """Only the totals that these rows of changes in the states keep as well."""
        if np.allclose(self.totals @ moves.T, 0, atol=EQUAL):
            return self
        return _shared([self], moves, ~self.tallies, self.tallies)


def conservation_laws(system: System, empty: Mask | None = None, frozen: bool = True) -> ConservationLaws:
    """What is conserved while the `empty` states stay empty, and with rates `frozen` at the start or not."""
    size = len(system.states)
    empty = np.zeros(size, dtype=bool) if empty is None else empty
    rates = _sampled_rates(system, empty, frozen)
    if (separate := _separated(rates)) is not rates:
        # A rate such as S - (1 - p) * S - p * S is only rounding error, which the least nudge changes altogether.
        gaps = np.linalg.norm(rates - _sampled_rates(system, empty, frozen, 1 + 1e-9), axis=0)
        is_noise = gaps > 1e-2 * np.linalg.norm(rates, axis=0)
        rates = _separated(rates * ~is_noise) if is_noise.any() else separate
    included = ~empty & ~counts_only(system.model)
    changes, gross = rates @ system.stoichiometry[included].T, np.abs(rates) @ np.abs(system.stoichiometry[included].T)
    # Scaled so that rounding error is alike in every entry, and a slow leak shows beside fast flows.
    scale = np.where(gross.any(axis=0), gross.mean(axis=0), 1.0)
    changes = changes / scale / np.maximum((gross / scale).max(axis=1, keepdims=True, initial=0), 1e-300)
    return unchanged_by(changes, scale, included, inert(system.model) & ~empty, _ROUNDING)


def unchanged_by(changes: Array, scale: Array, included: Mask, unused: Mask, noise: float) -> ConservationLaws:
    """From rows of changes in the `included` states, in units of `scale`. An `unused` state in no total is a tally."""
    size = len(included)
    totals = np.zeros((0, size))
    pivots: list[int] = []
    if included.any():
        _, strengths, directions = np.linalg.svd(changes, full_matrices=False)
        weights, columns = _echelon(directions[strengths < noise * np.sqrt(len(changes))], scale, 100 * noise)
        # Beside a total that is all but conserved, the weights come out blurred. Whole ones are taken if they do.
        whole = np.round(weights)
        misses = np.linalg.norm(changes @ (whole * scale).T, axis=0)
        is_whole = np.isclose(weights, whole, 1e-2, 1e-2).all(axis=1)
        is_whole &= misses < 0.01 * noise * np.sqrt(len(changes)) * np.linalg.norm(whole * scale, axis=1)
        weights[is_whole] = whole[is_whole] + 0.0
        totals = np.zeros((len(weights), size))
        totals[:, included] = weights
        pivots = np.flatnonzero(included)[columns].tolist()
    return ConservationLaws(totals, pivots, unused & ~totals.any(axis=0))


def conserved_in_both(system: System, other: System) -> ConservationLaws:
    """For one model at two sets of values. A total whose weights depend on those values is left out."""
    first, second = conservation_laws(system), conservation_laws(other)
    if first.totals.shape == second.totals.shape and np.allclose(first.totals, second.totals, 1e-6, 0):
        return first
    return _shared([first, second], np.zeros((0, len(system.states))), ~counts_only(system.model), inert(system.model))


def _shared(laws: list[ConservationLaws], moves: Array, included: Mask, unused: Mask) -> ConservationLaws:
    """The totals of the `included` states that all the `laws` conserve, and that the `moves` do not change."""
    allowed = [np.linalg.svd(one.totals[:, included])[2][len(one.totals) :] for one in laws]
    changes = np.vstack([*allowed, moves[:, included], np.zeros((included.sum(),) * 2)])
    return unchanged_by(changes, np.ones(included.sum()), included, unused, EQUAL)


def _sampled_rates(system: System, empty: Mask, frozen: bool, factor: float = 1.0) -> Array:
    random = np.random.default_rng(0)
    count = 60 + min(10 * len(system.states), 300 + len(system.states))
    states = factor * system.size * 10 ** random.uniform(-4, 0, (count, len(system.states))) * ~empty
    times = None if frozen else system.start_time + 10 ** random.uniform(-3, 3, count)
    inputs = system.inputs(states.T, times)
    for switch in switches_in(system.rates):
        if switch.op in ("above", "at_least") and (not frozen or (switch.has_state and not empty.any())):
            inputs[switch] = random.integers(0, 2, count).astype(float)
    rates = np.zeros((count, len(system.rates)))
    for column, value in enumerate(evaluate(system.rates, inputs, ABSORBING)):
        rates[:, column] = value
    return np.where(np.isfinite(rates).all(axis=1, keepdims=True), rates, 0.0)


def _separated(rates: Array) -> Array:
    """Combinations of the samples in which each independent flow runs alone, so that a fast one hides no slow one."""
    sizes = np.linalg.norm(rates, axis=0)
    running = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    if not 0 < len(running) <= len(rates) // 2 or sizes[running[0]] < _FAR_APART * sizes[running[-1]]:
        return rates
    shapes = rates / np.where(sizes > 0, sizes, 1)
    basis: list[int] = []
    remainders = shapes.copy()
    for flow in running.tolist():
        if (length := np.linalg.norm(remainders[:, flow])) > 1e-13:
            if length < 1e-4:  # too nearly dependent to be told apart
                return rates
            basis.append(flow)
            direction = remainders[:, flow] / length
            remainders -= np.outer(direction, direction @ remainders)
    weights = np.linalg.lstsq(shapes[:, basis], shapes)[0]
    weights[np.abs(weights) < 1e-14] = 0
    weights[:, basis] = np.eye(len(basis))
    separate = weights * sizes
    return np.resize(separate / np.abs(separate).max(axis=1, keepdims=True), rates.shape)


def _echelon(rows: Array, scale: Array, noise: float) -> tuple[Array, list[int]]:
    """Reduced row echelon form in the states' own units, with pivots as late as possible: R = N - S - I."""
    rows, pivots = rows.copy(), list[int]()
    for column in reversed(range(rows.shape[1])):
        done = len(pivots)
        if done < len(rows) and np.abs(rows[done:, column]).max() > 1e-7:
            best = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, best]] = rows[[best, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            pivots.append(column)
    rows[np.abs(rows) < noise * np.abs(rows).max(axis=1, keepdims=True, initial=0)] = 0
    rows = rows / scale * scale[pivots, None]
    return np.vectorize(_snapped, otypes=[float])(rows)[::-1], pivots[::-1]


def _snapped(weight: float) -> float:
    simple = float(Fraction(weight).limit_denominator(100))
    return simple if abs(simple - weight) < 1e-7 * abs(weight) else weight
