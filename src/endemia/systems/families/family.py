"""Steady states or cycles of one kind, as a curve to follow."""

from abc import ABC, abstractmethod

import numpy as np

from endemia.numerics.eigenvalues import Spectrum
from endemia.results import Array, Mask
from endemia.systems.families.parameter_ranges import ParameterDomain

Block = tuple[int, ...]


class Family(ABC):
    """Only the states in `support` are filled. A point `u` is their logarithms, and then the positions on the axes."""

    longest_step: float = 1.5
    periods = 1
    is_hopeless = False
    totals: tuple[Array, Array]  # weights on the states, and the weights on the start that they must equal

    def __init__(self, domain: ParameterDomain, support: Mask, infected: Mask, has_multipliers: bool) -> None:
        self.domain, self.support, self.has_multipliers = domain, support, has_multipliers
        self.longest_step *= max(support.sum() / 12, 1) ** 0.5  # it is shared among all the states
        self.axes, self.infected = len(domain.axes), infected
        self.is_endemic = bool(support[infected].any())

    @property
    def key(self) -> tuple[bytes, int]:
        return self.support.tobytes(), self.periods

    def point(self, state: Array, positions: Array) -> Array:
        return np.concatenate([np.log(state[self.support]), positions])

    def state(self, u: Array) -> Array:
        state = np.zeros(len(self.support))
        state[self.support] = np.exp(u[: -self.axes])
        return state

    def growths(self, values: Spectrum) -> Array:
        """Positive for each eigenvalue or multiplier that is unstable."""
        return np.log(np.maximum(np.abs(values), 1e-300)) if self.has_multipliers else values.real

    def root_near(self, u: Array, guess: complex) -> complex:
        """The eigenvalue or multiplier that continues the guess."""
        values = self.stability(u)[0]
        values = values[values.imag > 0] if guess.imag else values
        return complex(values[np.abs(values - guess).argmin()]) if len(values) else complex(np.nan)

    def phases(self, u: Array) -> Array:
        """The state at the start of each period."""
        return self.state(u)[None]

    def split(self, u: Array) -> Array | None:
        if self.periods % 2:
            return None
        first, second = self.phases(u)[[0, self.periods // 2]][:, self.support]
        return np.asarray(np.log(np.maximum(second, 1e-300) / np.maximum(first, 1e-300)))

    @abstractmethod
    def shown(self, u: Array) -> Array:
        """`phases` in the model's own states, with NaN for a tally."""

    @abstractmethod
    def residual(self, u: Array) -> tuple[Array, Array]:
        """As a `Curve` needs it."""

    @abstractmethod
    def is_at_rest(self, u: Array) -> bool:
        """Whether the empty states really stay empty."""

    @abstractmethod
    def stability(self, u: Array) -> tuple[Spectrum, bool | None]:
        """The eigenvalues or multipliers, and whether they are stable."""

    @abstractmethod
    def invasions(self, u: Array) -> dict[Block, float]:
        """For each set of empty states that feed each other, a number that is positive if a few in them would grow."""

    @abstractmethod
    def invaded(self, u: Array, block: Block, amount: float) -> Array:
        """The state with that many in the block, and their due in the states that they lead to."""

    @abstractmethod
    def monodromy(self, u: Array) -> Array:
        """Of the map over the whole cycle, in logarithms, on the support."""

    @abstractmethod
    def like(self, support: Mask, periods: int) -> "Family":
        """Another family of the same model."""


def leading_vector(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    return np.asarray(np.abs(vectors[:, values.real.argmax()]))
