"""What every kind of model gives to the analyses. `kinds.dynamical_system` chooses the kind."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.prose import listed, number
from endemia.results import Array, Mask
from endemia.structure.forcing import averaged, is_forced
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.equilibrium import Equilibria, Equilibrium
from endemia.systems.families.family import Families, ParameterDomain
from endemia.systems.next_generation import NextGeneration
from endemia.systems.trajectory import Trajectory


@dataclass(frozen=True)
class Outbreak:
    """The peak and the end of an epidemic that uses up its susceptibles."""

    infectious: tuple[str, ...]  # the states that `peak` sums
    peak: float
    peak_time: float | None  # None if they rise for ever
    final_state: dict[str, float]  # NaN for a state that does not settle
    attack_rate: float | None  # the share of those susceptible at the start who are ever infected
    attack_rates: dict[str, float] = field(default_factory=dict)  # the same for each susceptible state, with groups
    undecided: str | None = None  # why it could not be followed to its end; the peak is then the highest so far
    populations: dict[str, float] = field(default_factory=dict)  # the attack rate of each, by its first state


@dataclass(frozen=True)
class Wave:
    """Speeds are in units of space for each unit of time. What does not exist is None, and `reason` says why."""

    speed: float | None = None  # from the linearisation
    decay: float | None = None  # ahead of the front, the infected fall like exp(-decay * distance)
    simulated_speed: float | None = None
    between: tuple[float, float] | None = None  # the times over which that was measured
    expected_speed: float | None = None  # over those times: a front nears its speed only slowly (Bramson 1983)
    reason: str = ""

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        if self.simulated_speed and self.expected_speed and abs(self.simulated_speed / self.expected_speed - 1) > 0.05:
            said = (
                f"The simulated front moves at {number(self.simulated_speed)}, not the {number(self.expected_speed)} "
                "that the linearisation predicts. It may not have formed yet, be pushed from behind, or follow a "
                "start that fades too slowly with distance."
            )
            return (Diagnostic(Code.WAVE_SPEEDS_DIFFER, said),)
        return ()


@dataclass(frozen=True, eq=False)
class AfterLastEvent:
    """`model` has only what repeats, and starts where `whole` is at `time`. It is the given one if nothing changes."""

    model: Model
    whole: Model  # the given one, able to run for ever
    time: float
    stages: dict[str, float]  # the solver's states then, by name
    ever_infected: Mask  # the infected states that had somebody in them before an event
    cycle: tuple[float, float] | None = None  # where `when` events never stop: the ends of one round of them


def undecided(reason: str) -> ComputationError:
    return ComputationError("E404", reason, "'simulate' shows what happens.")


class DynamicalSystem(Protocol):
    """A model as ordinary or delay equations, a map, or partial differential equations in age, space or a clock.

    The kinds inherit from it. Each gives what is abstract, and has none of the rest unless it says so.
    """

    model: Model
    has_kernels: bool = False  # whether runs are compiled: they then go in batches, and can be followed to their end
    has_profiles: bool = False  # whether its states are densities over age or space
    has_life_expectancy: bool = False
    has_steps: bool = False  # whether time is discrete
    has_memory: bool = False  # whether the past matters, through delays or sojourn times that are not exponential
    has_delays: bool = False  # whether the spectrum is of a characteristic equation with infinitely many roots
    most_unasked_thresholds: float  # that an analysis seeks by itself

    @property
    @abstractmethod
    def skeleton(self) -> Model:
        """An autonomous compartmental model whose flows show who can go where. Its numbers are never results."""

    @property
    def homogeneous(self) -> Model | None:
        """The model of any one place, if it is in space and all places are alike."""
        return None

    @property
    def proportions(self) -> Model | None:
        """The model in shares, under the same names, if only those settle without the disease."""
        return None

    @property
    def is_periodic(self) -> bool:
        """Whether seasons or repeated events force it, so that cycles take the place of steady states."""
        return is_forced(self.model.at_a_point)

    @property
    def can_persist(self) -> bool:
        """Whether new susceptibles keep coming for an infection to live on."""
        return infection(averaged(self.model)).is_replenished

    @property
    def has_phase_plane(self) -> bool:
        """Whether the present state alone settles the motion, as nullclines and the Routh-Hurwitz conditions need."""
        return False

    @property
    @abstractmethod
    def output_names(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def cautions(self) -> tuple[Diagnostic, ...]:
        """What to know before believing any of its numbers."""

    @property
    @abstractmethod
    def start_cautions(self) -> tuple[Diagnostic, ...]:
        """What R0 and the steady states leave out, by taking the model as at its start."""

    @abstractmethod
    def simulate(self, times: Array, rtol: float) -> Trajectory: ...

    @abstractmethod
    def overview(self, until: float) -> Trajectory:
        """A run with the outputs and the accuracy that a picture needs."""

    def horizon(self) -> float | None:
        """When such a run should end. None if that follows from the equilibria and their spectra."""
        return None

    @abstractmethod
    def next_generation(self) -> NextGeneration: ...

    @abstractmethod
    def steady_states(self) -> Equilibria:
        """Disease-free first, each with its spectrum."""

    @abstractmethod
    def nearby_steady_states(self, before: Equilibria) -> Equilibria | None:
        """By Newton's method from those at nearby values, so some may be missed. None where that does not apply."""

    def followed(self, near: Equilibrium) -> Equilibrium | None:
        """The endemic state that continues one at nearby values, where that is quicker than a search, and succeeds."""
        return None

    def with_diffusion(self, local: Equilibria) -> Equilibria:
        """The equilibria of `homogeneous`, with their stability in space."""
        return local

    def forms_pattern(self, state: dict[str, float]) -> bool:
        """Whether diffusion upsets that steady state of `homogeneous` (Turing's instability)."""
        return False

    @abstractmethod
    def families(self, domain: ParameterDomain) -> Families:
        """Its steady states or cycles as curves for continuation, over a domain whose generic model it is."""

    def diagram_refusal(self, ranges: int) -> InputError | None:
        """Why those are too incomplete for a bifurcation diagram over so many parameter ranges, if they are."""
        return None

    def outbreak(self) -> Outbreak | None:
        """None unless it is a closed epidemic, with infection at the start or brought in."""
        return None

    def wave(self, run: Trajectory | None) -> Wave | None:
        """None unless it is in space. The speed of the front is measured in the run, if there is one."""
        return None

    @abstractmethod
    def after_last_event(self, settling_time: Callable[[Model], float]) -> AfterLastEvent:
        """It raises if that is undecided. `settling_time` is how long a model takes to near its attractor."""


def proportions_warning(model: Model) -> Diagnostic:
    """For a model that has `proportions`."""
    message = (
        f"The population has no steady size without the disease, so R0 and the equilibria are for its proportions: "
        f"R0 is above 1 if the share in {listed(shortened(model, interpretation(model).infected))} can grow."
    )
    return Diagnostic(Code.IN_PROPORTIONS, message)
