"""What every kind of model gives to the analyses. `kinds.dynamical_system` chooses the kind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.prose import listed, number
from endemia.results import Array, Mask
from endemia.structure.interpretation import interpretation
from endemia.systems.equilibrium import Equilibria, Equilibrium
from endemia.systems.families.family import Families
from endemia.systems.families.parameter_ranges import ParameterDomain
from endemia.systems.next_generation import NextGeneration
from endemia.systems.trajectory import Trajectory

if TYPE_CHECKING:
    pass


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
    """A model as ordinary or delay equations, a map, or partial differential equations in age, space or a clock."""

    @property
    def model(self) -> Model: ...

    @property
    def is_compartmental(self) -> bool:
        """Whether a few numbers are its whole state: it then has compiled kernels, and long runs are cheap."""

    @property
    def is_age_structured(self) -> bool:
        """Whether its states are densities over age, so that it has a life expectancy."""

    @property
    def is_periodic(self) -> bool:
        """Whether seasons or repeated events force it, so that it has cycles in place of steady states."""

    @property
    def can_persist(self) -> bool:
        """Whether new susceptibles keep coming for an infection to live on."""

    @property
    def has_profiles(self) -> bool:
        """Whether its states are densities over age or space."""

    @property
    def has_steps(self) -> bool:
        """Whether time is discrete."""

    @property
    def has_memory(self) -> bool:
        """Whether the states' own past matters, through delays or sojourn times that are not exponential."""

    @property
    def has_delays(self) -> bool:
        """Whether the spectrum is of a characteristic equation with infinitely many roots."""

    @property
    def has_phase_plane(self) -> bool:
        """Whether the present state alone settles the motion, as nullclines and the Routh-Hurwitz conditions need."""

    @property
    def skeleton(self) -> Model:
        """An autonomous compartmental model whose flows show who can go where. Its numbers are never results."""

    @property
    def homogeneous(self) -> Model | None:
        """The model of any one place, if it is in space and all places are alike."""

    @property
    def proportions(self) -> Model | None:
        """The model in shares, under the same names, if only those settle without the disease."""

    @property
    def output_names(self) -> tuple[str, ...]: ...

    @property
    def cautions(self) -> tuple[Diagnostic, ...]:
        """What to know before believing any of its numbers."""

    @property
    def start_cautions(self) -> tuple[Diagnostic, ...]:
        """What R0 and the steady states leave out, by taking the model as at its start."""

    @property
    def most_unasked_thresholds(self) -> float:
        """How many an analysis seeks by itself."""

    def simulate(self, times: Array, rtol: float) -> Trajectory: ...

    def overview(self, until: float) -> Trajectory:
        """A run with the outputs and the accuracy that a picture needs."""

    def horizon(self) -> float | None:
        """When such a run should end. None if that follows from the equilibria and their spectra."""

    def next_generation(self) -> NextGeneration: ...

    def steady_states(self) -> Equilibria:
        """Disease-free first, each with its spectrum."""

    def with_diffusion(self, local: Equilibria) -> Equilibria:
        """The equilibria of `homogeneous`, with their stability in space."""

    def nearby_steady_states(self, before: Equilibria) -> Equilibria | None:
        """By Newton's method from those at nearby values, so some may be missed. None where that does not apply."""

    def forms_pattern(self, state: dict[str, float]) -> bool:
        """Whether diffusion upsets that steady state of `homogeneous` (Turing's instability)."""

    def families(self, domain: ParameterDomain) -> Families:
        """Its steady states or cycles as curves for continuation, over a domain whose generic model it is."""

    def diagram_refusal(self, ranges: int) -> InputError | None:
        """Why those are too incomplete for a bifurcation diagram over so many parameter ranges, if they are."""

    def followed(self, near: Equilibrium) -> Equilibrium | None:
        """The endemic state that continues one at nearby values, where that is quicker than a search, and succeeds."""

    def outbreak(self) -> Outbreak | None:
        """None unless it is a closed epidemic, with infection at the start or brought in."""

    def wave(self, run: Trajectory | None) -> Wave | None:
        """None unless it is in space. The speed of the front is measured in the run, if there is one."""

    def after_last_event(self, settling_time: Callable[[Model], float]) -> AfterLastEvent:
        """It raises if that is undecided. `settling_time` is how long a model takes to near its attractor."""


def proportions_warning(model: Model) -> Diagnostic:
    """For a model that is not its own `steady_form`."""
    message = (
        f"The population has no steady size without the disease, so R0 and the equilibria are for its proportions: "
        f"R0 is above 1 if the share in {listed(shortened(model, interpretation(model).infected))} can grow."
    )
    return Diagnostic(Code.IN_PROPORTIONS, message)
