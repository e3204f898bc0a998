"""The next-generation operator (Diekmann, Heesterbeek and Metz 1990), applied without being written out."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.results import Array
from endemia.systems.continuum.balance import InPlace
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.population import uninfected
from endemia.systems.continuum.steady import NoSteadyState, Steady, krylov, resolved

UNBOUNDED = 1e7


@dataclass(frozen=True, eq=False)
class Invasion:
    free: Steady
    number: float
    cases: Array  # the infected rows of a late generation, summed over its time; the other rows are 0


class Generation:
    """From the infected rows of one generation to those of the next."""

    def __init__(self, free: Steady) -> None:
        self._free, self.rows = free, free.balance.equations.infected.copy()
        self.is_endless = False  # whether some cases go on infecting for ever
        if isinstance(free.balance, InPlace):
            # A row that nobody leaves, such as a clock's last, would make the equations singular.
            each = np.eye(len(self.rows))[:, self.rows, None] * np.ones(free.densities.shape[1])
            leaves, infects = (free.slope(each, growth=0.0, strength=k)[self.rows].any(axis=(0, 2)) for k in (0.0, 1.0))
            self.is_endless = bool((infects & ~leaves).any()) and not free.growth
            self.rows[self.rows] = leaves | infects
        self._inverse = free.near_inverse(self.rows)

    def whole(self, infected: Array) -> Array:
        densities = np.zeros(self._free.densities.shape)
        densities[self.rows] = infected.reshape(densities[self.rows].shape)
        return densities

    def offspring(self, infected: Array, weights: Array | None = None) -> Array:
        """`weights` multiplies the new infections into each row."""
        free, rows, inverse, whole = self._free, self.rows, self._inverse, self.whole
        new = free.slope(whole(infected)) - free.slope(whole(infected), strength=1.0)
        new = (new if weights is None else new * weights[:, None])[rows]
        return krylov(lambda guess: inverse(free.slope(whole(guess))[rows]), inverse(new), 1e-12).ravel()


def invasion_of(free: Steady, discount: float = 0.0, weights: Array | None = None) -> Invasion:
    """Each case's offspring count for exp(-discount * their delay), times the weight of the row that they enter."""
    free = replace(free, growth=free.growth + discount, strength=0.0)
    generation = Generation(free)
    whole, offspring = generation.whole, partial(generation.offspring, weights=weights)
    anywhere = np.ones(free.densities[generation.rows].shape)
    if generation.is_endless or not anywhere.size:
        return Invasion(free, math.inf if generation.is_endless else 0.0, whole(anywhere))
    first = offspring(anywhere)
    second = offspring(first / np.abs(first).max()) if first.any() else first
    if not np.isfinite(second).all() or np.abs(second).max() < 1e-12 or np.abs(second).max() > UNBOUNDED**2:
        return Invasion(free, 0.0 if np.abs(second).max() < 1e-12 else math.inf, whole(np.nan_to_num(first)))
    operator = LinearOperator((first.size,) * 2, offspring, dtype=float)
    try:
        if first.size < 16:
            values, vectors = np.linalg.eig(operator @ np.eye(first.size))
        else:
            values, vectors = eigs(operator, 1, which="LR", v0=first, ncv=8, tol=1e-11, maxiter=300)
    except ArpackError:
        raise NoSteadyState.because("the next-generation operator has no clear dominant eigenvalue") from None
    vector = vectors[:, values.real.argmax()]
    return Invasion(free, float(values.real.max()), whole((vector / vector[np.abs(vector).argmax()]).real))


@per_model
def invasion(model: Model) -> Invasion:
    found = []

    def solve(free: Steady) -> tuple[Steady, Array]:
        found.append(invasion_of(free))
        return free, equations_of(model).folding @ found[-1].cases

    resolved(uninfected(model), solve)
    return found[-1]


def is_imported(free: Steady) -> bool:
    """Whether people are infected though nobody is infectious."""
    balance = free.balance
    rows = balance.equations.infected
    without, including = (balance.residual(free.densities, free.growth, strength) for strength in (0.0, 1.0))
    return bool(without[rows].any() or (without != including).any())


def growth_rate(first: Invasion) -> float | None:
    """Of the infected: the discount at which each case leaves one (the Euler-Lotka equation)."""

    def excess(discount: float) -> float:
        found = invasion_of(first.free, discount)
        # Past the rate at which infection ends, the sum over a case's life has no meaning.
        return math.log(found.number) if 0 < found.number < math.inf and found.cases.min() > -0.5 else math.nan

    if not 0 < first.number < math.inf:
        return None
    near, near_excess = 0.0, math.log(first.number)
    step = math.copysign(1e-3 / np.ptp(first.free.balance.mesh.edges), near_excess)
    for _ in range(40):
        try:
            far_excess = excess(near + step)
        except NoSteadyState:
            far_excess = math.nan
        if math.isnan(far_excess) or (far_excess - near_excess) * step >= 0:
            step /= 2
        elif far_excess * near_excess <= 0:
            return float(brentq(excess, near, near + step, xtol=1e-14, rtol=1e-10)) + first.free.growth
        else:
            near, step, near_excess = near + step, 1.2 * step * far_excess / (near_excess - far_excess), far_excess
    return None
