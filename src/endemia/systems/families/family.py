"""What continuation needs from any kind of model: parameter ranges, and the families of steady states or cycles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.ir.expression import Name, names_in
from endemia.ir.graph import Node, in_order, parameter
from endemia.model.definition import Model
from endemia.model.formula_parser import Formula
from endemia.model.system import system_of
from endemia.model.validation import check_formula, require
from endemia.numerics.continuation import StepSizes
from endemia.numerics.eigenvalues import Spectrum
from endemia.progress import Progress
from endemia.prose import listed, number
from endemia.results import Array, Mask

# A name alone stands for its declared bounds.
Vary: TypeAlias = Mapping[str, tuple[Formula, Formula] | None] | str
Block: TypeAlias = tuple[int, ...]  # empty states that feed each other, and so invade together
Seed: TypeAlias = tuple["Family", Array]  # a point on or near a family


@dataclass(frozen=True)
class ParameterRange:
    """A position on it runs from 0 to 1, in proportion to the value or, over a wide range, to its logarithm."""

    name: str
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 1000 * self.low

    def value(self, position: float) -> float:
        if position in (0, 1):
            return self.high if position else self.low
        if self.is_logarithmic:
            return self.low * math.exp(min(position, 2) * math.log(self.high / self.low))
        return float(self.low + position * (self.high - self.low))

    def derivative(self, position: float) -> float:
        return self.value(position) * math.log(self.high / self.low) if self.is_logarithmic else self.high - self.low

    def position(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def describe(self, position: float) -> str:
        return f"{self.name} = {number(self.value(position), 6)}"


def ranges_of(model: Model, vary: Vary) -> list[ParameterRange]:
    ranges = {vary: None} if isinstance(vary, str) else vary
    if not isinstance(ranges, Mapping) or not 1 <= len(ranges) <= 2:
        raise InputError("E014", "one or two values must vary", 'Write --vary beta=0:2, or in Python {"beta": (0, 2)}.')
    return [_range(model, name, ends) for name, ends in ranges.items()]


def one_range(model: Model, vary: Vary) -> ParameterRange:
    axis, *others = ranges_of(model, vary)
    if others:
        raise InputError("E014", "only one value can vary here", "Give one --vary, and change the other with --set.")
    return axis


def _range(model: Model, name: str, ends: tuple[Formula, Formula] | None) -> ParameterRange:
    name, *others = model.elements(name)
    if others:
        hint = f"Vary one of them, such as '{name}', or multiply them all by a new parameter and vary that."
        raise InputError("E014", f"{name.partition('[')[0]} has {len(others) + 1} values", hint)
    point = model.at_a_point
    require(Name(name), point.values, "a parameter or a state")
    require(Name(name), model.values, "a parameter")  # a density has no one value
    system, hint = system_of(point), f"Give two finite ends, the lower first: --vary {name}=LOW:HIGH"
    if ends is not None and (isinstance(ends, str) or not isinstance(ends, Sequence | np.ndarray) or len(ends) != 2):
        raise InputError("E014", f"the range of '{name}' is not a pair", hint)
    formulas = [model.formula(end, f"the range of {name}") for end in (() if ends is None else ends)]
    for formula in formulas:
        check_formula(point, formula)
    low, high = map(system.value_of, formulas) if formulas else system.bounds(name)
    if not -math.inf < low < high < math.inf:
        raise InputError("E014", f"'{name}' cannot vary from {number(low)} to {number(high)}", hint)
    if any(used.name == name for flow in model.flows if flow.shape is not None for used in names_in(flow.shape)):
        hint = "Use 'compare' for some shapes."
        raise InputError("E014", f"'{name}' is the shape of a stay, so it must stay whole", hint)
    return ParameterRange(name, low, high)


class ParameterDomain:
    """`model` is the `given` one at generic positions, where no term vanishes or balances by coincidence."""

    def __init__(self, model: Model, axes: Sequence[ParameterRange]) -> None:
        self.given, self.axes = model, tuple(axes)
        self.names = [axis.name for axis in axes]
        self.middle = np.array([0.4142135623, 0.5772156649])[: len(axes)]
        self.model = self.model_at(self.middle)
        self.system = system_of(self.model.at_a_point)
        self.varied = tuple(map(parameter, self.names))

    @cached_property
    def free(self) -> list[str]:
        """The names that vary, and then those that do not follow from them."""
        needs = self.system.setup(self.names)
        others = (name for name in self.given.values if set(self.varied).isdisjoint(in_order([needs[name]])))
        return [*self.names, *others]

    @property
    def others(self) -> tuple[Node, ...]:
        """As inputs of a kernel and not as constants, so that other values of them need no new compilation."""
        return tuple(map(parameter, self.free[len(self.names) :]))

    @cached_property
    def other_values(self) -> Array:
        return np.array([self.system.start_values[name] for name in self.free[len(self.names) :]])

    def changes(self, positions: Array) -> dict[str, float]:
        return {axis.name: axis.value(position) for axis, position in zip(self.axes, positions.tolist(), strict=True)}

    def derivatives(self, positions: Array) -> list[float]:
        return [axis.derivative(position) for axis, position in zip(self.axes, positions.tolist(), strict=True)]

    def model_at(self, positions: Array) -> Model:
        return self.given.with_values(**self.changes(positions))

    def describe(self, positions: Array) -> str:
        return listed(f"{name} = {number(value, 6)}" for name, value in self.changes(positions).items())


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
    def kind(self) -> Literal["disease-free", "endemic"]:
        return "endemic" if self.is_endemic else "disease-free"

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
