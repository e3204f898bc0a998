"""What continuation needs from any kind of model: its families of steady states or cycles, and points on them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.numerics.continuation import StepSizes
from endemia.numerics.eigenvalues import Spectrum
from endemia.progress import Progress
from endemia.results import Array, Mask
from endemia.systems.families.parameter_ranges import ParameterDomain

Block: TypeAlias = tuple[int, ...]  # empty states that feed each other, and so invade together
Seed: TypeAlias = tuple["Family", Array]  # a point on or near a family


class Family(ABC):
    """Steady states or cycles in which only the states in `support` are filled, as a curve to follow.

    A point `u` is the logarithms of those states, and then the positions in the parameter ranges.
    """

    steps = StepSizes()
    periods = 1
    is_hopeless = False
    is_costly: ClassVar[bool] = False  # whether a threshold should do without its endemic branches where it can
    has_sure_seeds: ClassVar[bool] = False  # whether they are solutions and not guesses, so that none may be dropped
    spectrum_stride: ClassVar[int] = 1  # so many points apart, where nothing changes between them
    tolerance: ClassVar[float] = 1e-13  # of a bifurcation point, as a share of a step
    totals: tuple[Array, Array]  # weights on the states, and the weights on the start that they must equal
    scale = 0.0  # how large its states become, if that is known before it is followed

    def __init__(self, domain: ParameterDomain, support: Mask, infected: Mask, has_multipliers: bool) -> None:
        self.domain, self.support, self.has_multipliers = domain, support, has_multipliers
        # The longest step is shared among all the states.
        self.steps = replace(self.steps, longest=self.steps.longest * max(support.sum() / 12, 1) ** 0.5)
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

    def phases(self, u: Array) -> Array:
        """The state at the start of each period."""
        return self.state(u)[None]

    def duration(self, u: Array) -> float:
        """The time over which a multiplier acts."""
        return 1.0

    def split(self, u: Array) -> Array | None:
        if self.periods % 2:
            return None
        first, second = self.phases(u)[[0, self.periods // 2]][:, self.support]
        return np.asarray(np.log(np.maximum(second, 1e-300) / np.maximum(first, 1e-300)))

    def growths(self, values: Spectrum) -> Array:
        """Positive for each eigenvalue or multiplier that is unstable."""
        return np.log(np.maximum(np.abs(values), 1e-300)) if self.has_multipliers else values.real

    def root_near(self, u: Array, guess: complex) -> complex:
        """The eigenvalue or multiplier that continues the guess."""
        values = self.stability(u)[0]
        values = values[values.imag > 0] if guess.imag else values
        return complex(values[np.abs(values - guess).argmin()]) if len(values) else complex(np.nan)

    def monodromy(self, u: Array) -> Array:
        """The Jacobian of the map over the whole cycle, in logarithms. Only a family with multipliers has one."""
        raise NotImplementedError

    def invader(self, u: Array, block: Block) -> tuple[str, ...]:
        """The names of a block's states."""
        return tuple(self.domain.model.state_names[at] for at in block)

    def shown_at_boundary(self, u: Array) -> Array | None:
        """As `shown`, at a point where some logarithms are minus infinity. None if that cannot be had."""
        return None

    def is_steady(self, u: Array) -> bool:
        """Whether the empty states really stay empty, and no steady gain or loss hides in the rounding error."""
        return True

    def _is_lost_in_rounding(self, u: Array) -> bool:
        is_huge = self.state(u).max() > 1e4 * self.domain.system.size
        return bool(is_huge and np.linalg.svd(self.residual(u)[1][:, :-1], compute_uv=False).min() < 1e-7)

    def _seed_at(self, state: Array, u: Array) -> Seed:
        family = self.like(state > 0, self.periods)
        return family, family.point(state, u[-1:])

    @abstractmethod
    def shown(self, u: Array) -> Array:
        """`phases` in the model's own states, with NaN for a tally."""

    @abstractmethod
    def residual(self, u: Array) -> tuple[Array, Array]:
        """As a `Curve` needs it."""

    @abstractmethod
    def stability(self, u: Array) -> tuple[Spectrum, bool | None]:
        """The eigenvalues or multipliers, and whether they are stable."""

    def invasions(self, u: Array) -> dict[Block, float]:
        """For each block, a test function that is positive if a few in it would grow."""
        return {}

    def offshoots(self, u: Array, block: Block) -> Iterator[Seed]:
        """At a transcritical point: ever fewer in the block, with their due in the states that they lead to."""
        return iter(())

    @abstractmethod
    def like(self, support: Mask, periods: int) -> "Family":
        """Another family of the same model."""


@dataclass(frozen=True)
class OrbitSample:
    """What a run settles into at one position in the range."""

    position: float
    states: Array  # the model's own, with a row for each period; none if it could not be found
    seed: Seed | None = None  # if it is a cycle that continuation may have missed
    reason: str = ""  # why it could not be found


class Families(ABC):
    """All those of one model over a domain. `DynamicalSystem.families` gives them."""

    is_periodic: ClassVar[bool] = False  # whether they are cycles of a forced model, seen once a period
    longest_cycle: ClassVar[int] = 8  # periods
    slices: ClassVar[tuple[float, ...]] = (0.02, 0.26, 0.5, 0.74, 0.98)  # the lines across a plane that seed its curves
    inset: ClassVar[float] = 1e-9  # from the ends of a range, at which a model often degenerates
    most_r0_samples: ClassVar[int] = 81  # for a picture of R0 over a range

    def __init__(self, domain: ParameterDomain) -> None:
        self.domain = domain
        self.warnings: list[Diagnostic] = []  # they grow as the families are followed
        self.failures: list[tuple[float, str]] = []  # the positions at which a search failed, and why

    @abstractmethod
    def disease_free_seeds(self) -> list[Seed]:
        """The state that R0 is taken at."""

    def searched_seeds(self) -> list[Seed]:
        """From searches all over the range."""
        return []

    def further_seeds(self, thresholds: Sequence[float], is_brief: bool) -> list[Seed]:
        """From costly searches, once the positions at which R0 = 1 are known. If brief, only where R0 is below 1."""
        return []

    def orbit_samples(self, count: int, progress: Progress) -> list[OrbitSample]:
        """For an orbit diagram, which only a forced model or a map has."""
        return []

    def cycles_by_itself(self, positions: Array) -> bool:
        """Whether R0 is taken on a limit cycle, which no branch of steady states follows."""
        return False

    @property
    def without_limit_cycles(self) -> Diagnostic | None:
        """The warning to give at a Hopf point, if its limit cycles cannot be followed."""
        return None

    def family_like(self, other: Family) -> Family:
        """That of a line across the domain, as a family over the whole plane."""
        raise NotImplementedError


def leading_vector(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    return np.asarray(np.abs(vectors[:, values.real.argmax()]))
