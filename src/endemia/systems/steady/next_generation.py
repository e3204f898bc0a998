"""The next-generation matrix F V^-1 (van den Driessche and Watmough 2002)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.digraphs import reaches
from endemia.numerics.eigenvalues import spectrum
from endemia.results import Array, Mask
from endemia.structure.infection import infection


def by_infected(model: Model, slopes: Array, flows: Mask) -> Array:
    """What the chosen flows add to each infected state, per head of each infected state."""
    infected = infection(model).infected
    changes = system_of(model).stoichiometry[infected]
    used = flows & changes.any(axis=0)
    with np.errstate(invalid="ignore"):
        return np.asarray(changes[:, used] @ slopes[..., used, :][..., infected] + 0.0)


@dataclass(frozen=True)
class NextGenerationMatrix:
    F: Array  # new infections
    V: Array  # all other movement out of (positive) and into (negative) infected states

    @staticmethod
    def of(model: Model, slopes: Array) -> "NextGenerationMatrix":
        new = infection(model).new_infections
        return NextGenerationMatrix(by_infected(model, slopes, new), 0.0 - by_infected(model, slopes, ~new))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.F).all() and np.isfinite(self.V).all())

    @cached_property
    def active(self) -> Mask:
        """The states between being infected and infecting. Others, such as a dead end, may make V singular."""
        leads = reaches(self.V.T != 0)
        return np.asarray(leads[self.F.any(axis=1)].any(axis=0) & leads[:, self.F.any(axis=0)].any(axis=1))

    def within(self, matrix: Array) -> Array:
        return matrix[np.ix_(self.active, self.active)]

    @cached_property
    def infection_ends(self) -> bool:
        return bool((spectrum(self.within(self.V), np.abs(self.within(self.V))).real > 0).all())

    @cached_property
    def durations(self) -> Array:
        """V^-1 over the active states: the time spent in state i by somebody who enters state j."""
        return np.linalg.inv(self.within(self.V))

    def radius(self, F: Array | None = None) -> float:
        """The spectral radius of F V^-1, or of another F with the same V."""
        if not self.is_finite:
            return math.inf if np.isinf(self.F).any() else math.nan
        if not self.infection_ends:
            return math.inf
        new = self.within(self.F if F is None else F)
        entered = new.any(axis=1)
        return float(np.abs(spectrum(new[entered] @ self.durations[:, entered])).max(initial=0))

    def shares(self) -> tuple[Array, Array]:
        """For each infected state: its share of the new cases in the first generations, and of R0.

        The second is the elasticity of R0 in infection of that state. Both are NaN where two separate cycles tie.
        """
        cases, importance = np.zeros((2, len(self.F)))
        K = self.within(self.F) @ self.durations
        (values, rights), (others, lefts) = np.linalg.eig(K), np.linalg.eig(K.T)
        right, left = np.abs(rights[:, values.real.argmax()]), np.abs(lefts[:, others.real.argmax()])
        if np.isclose(values, values.real.max(), rtol=1e-9, atol=0).sum() > 1:
            return cases + np.nan, importance + np.nan
        cases[self.active], importance[self.active] = right / right.sum(), left * right / (left @ right)
        return cases, importance

    def radii(self) -> Array:
        """Like `radius`, where F and V are finite and are stacks of matrices."""
        active = NextGenerationMatrix(np.abs(self.F).max(axis=0), np.abs(self.V).max(axis=0)).active
        F, V = (matrices[:, active][:, :, active] for matrices in (self.F, self.V))
        if not active.any():
            return np.zeros(len(F))
        ends = np.linalg.eigvals(V).real.min(axis=1) > 1e-12 * np.abs(V).max(axis=(1, 2))
        for at in np.flatnonzero(~ends):  # a very fast stage can hide a slow way out
            ends[at] = (spectrum(V[at], np.abs(V[at])).real > 0).all()
        radii = np.where(F.any(axis=(1, 2)), math.inf, 0.0)
        radii[ends] = np.abs(np.linalg.eigvals(np.linalg.solve(V[ends], F[ends]))).max(axis=1)
        return radii

    @property
    def growth_rate(self) -> float:
        # A state that nobody leaves and that infects nobody would add a zero which says nothing about the infection.
        counted = self.F.any(axis=0) | self.V.any(axis=0)
        own = np.ix_(counted, counted)
        rates = spectrum((self.F - self.V)[own], (np.abs(self.F) + np.abs(self.V))[own])
        return float(rates[0].real) if len(rates) else 0.0
