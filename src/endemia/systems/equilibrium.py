"""Equilibria of any kind of model, each with its stability."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from endemia import presentation
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.extras import Axes, pd
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.eigenvalues import RouthHurwitz, Spectrum, Stability
from endemia.numerics.tolerances import EQUAL
from endemia.results import Array, Result, fields_of
from endemia.structure.conservation import conservation_laws
from endemia.structure.flow_graph import populations
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.periodic.periodic_orbits import Attractor
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.next_generation import invasion_numbers
from endemia.systems.steady.vector_field import VectorField
from endemia.systems.trajectory import Profile

_LONGEST_FORMULA = 26


@dataclass(frozen=True, eq=False)
class Densities:
    """Of a steady state on a mesh: enough for the solver to take it up again."""

    profile: Profile
    outputs: dict[str, float]
    rows: Array
    total: float | None  # the size of the population, where the equations leave it free


@dataclass(frozen=True)
class AgeAtInfection:
    """The mean age at first infection in one host population with births."""

    susceptible: tuple[str, ...]
    ignoring_death: float  # the mean wait: A = 1/lambda in the SIR model
    of_the_infected: float  # of those who live to be infected: A* = 1/(lambda + mu)


@dataclass(frozen=True)
class Burden:
    """Of the infection in one population, at a steady state."""

    infectious: float
    prevalence: float | None  # their share, if the population's size is known
    incidence: float  # cases per unit of time


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The spectrum at an equilibrium, least stable first, and what it says."""

    eigenvalues: Spectrum
    stability: Stability
    undecided: str | None = None  # why a computation left the stability open


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium:
    """A state at which nothing changes, or which comes back. A tally that keeps growing is NaN in `state`.

    In continuous age or space, and with clocks, `state` holds totals, for the starting size of a growing population.
    What an equilibrium does not have is None or empty.
    """

    topic: ClassVar[presentation.Topic] = presentation.Topic.ANALYSIS
    model: Model
    kind: Literal["disease-free", "endemic"]
    state: dict[str, float]
    spectrum: Linearisation | Callable[[], Linearisation]  # put off where it costs more than finding the state
    _: KW_ONLY
    is_isolated: bool = True
    is_on_a_switch: bool = False
    routh_hurwitz: RouthHurwitz | None = None
    ages: tuple[AgeAtInfection, ...] = ()
    mean_age_at_infection: float | None = None  # of the hosts who are infected
    cycle_length: float | None = None  # None for a state that stands still
    cycle: tuple[dict[str, float], ...] = ()  # the state at the start of each of its periods
    densities: Densities | None = None
    growth_rate: float = 0.0  # of the population
    incidence: float | None = None  # new infections in a unit of time, over all ages or places
    force_of_infection: float | None = None  # the mean over the susceptible
    births: float | None = None
    life_expectancy: float | None = None  # at birth, with the disease

    @cached_property
    def _linearisation(self) -> Linearisation:
        return self.spectrum() if callable(self.spectrum) else self.spectrum

    @property
    def eigenvalues(self) -> Spectrum:
        """Leaving out conservation laws and tallies. Of infinitely many, some of the least stable.

        They are characteristic roots for a model with delays, and multipliers for a discrete model or a cycle.
        """
        return self._linearisation.eigenvalues

    @property
    def stable(self) -> bool | None:
        """None where linearisation cannot decide, or where `undecided` says why it was not found."""
        return self._linearisation.stability.stable

    @property
    def undecided(self) -> str | None:
        return self._linearisation.undecided

    @property
    def type(self) -> str:
        return self._linearisation.stability.type

    @property
    def period(self) -> float | None:
        """Of the least damped waves."""
        return self._linearisation.stability.period

    @property
    def damping(self) -> float | None:
        """The factor by which their amplitude changes in one period."""
        return self._linearisation.stability.damping

    @property
    def profile(self) -> Profile | None:
        return self.densities.profile if self.densities else None

    @property
    def _vector(self) -> Array:
        """With 0 for a tally."""
        return np.nan_to_num(list(self.state.values()))

    @property
    def _is_endemic_point(self) -> bool:
        return self.kind == "endemic" and not self.cycle_length and not self.densities

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The `let` names that have one value or a total, and each named flow's rate."""
        if self.densities:
            return self.densities.outputs
        model, system, state = self.model, system_of(self.model), np.array(list(self.state.values()))
        lets = [let.name for let in model.lets]
        found = dict(zip(lets, system.at([system.scope[name] for name in lets], state).tolist(), strict=True))
        for flow, rate in zip(model.flows, system.at(system.rates, np.nan_to_num(state)).tolist(), strict=True):
            if flow.name:
                found[flow.name] = found.get(flow.name, 0.0) + rate
        return found

    @cached_property
    def invasion_numbers(self) -> dict[str, float]:
        """Of each strain that is absent here, by its infected states. One above 1 can take hold."""
        if not self._is_endemic_point:
            return {}
        return invasion_numbers(VectorField(system_of(self.model)), self._vector)

    @cached_property
    def burden(self) -> Burden | None:
        """Among the hosts, if this is a steady endemic state."""
        return self._burden(interpretation(self.model).hosts) if self._is_endemic_point else None

    @cached_property
    def populations(self) -> dict[str, Burden]:
        """The same for each population that has cases, by its first state."""
        return {one.states[0]: self._burden(one) for one in interpretation(self.model).affected} if self.burden else {}

    def _burden(self, population: Population) -> Burden:
        share, infectious = population.prevalence(self.model, self._vector)
        incidence = float(self._rates[population.cases].sum())
        return Burden(float(infectious), float(share) if np.isfinite(share) else None, incidence)

    @cached_property
    def _rates(self) -> Array:
        return VectorField(system_of(self.model)).flows_from_inside(self._vector)[0]

    @property
    def has_multipliers(self) -> bool:
        return self.model.is_discrete or self.cycle_length is not None

    @property
    def died_out(self) -> tuple[str, ...]:
        """The states of the populations that are there at the start, and gone here. A reservoir is no population."""
        if self.densities:
            return ()
        model, states = self.model, np.nan_to_num([list(state.values()) for state in self.cycle or [self.state]])
        start, infected = system_of(model).start_state, infection(model).infected
        groups = [group for group in map(list, populations(model)) if start[group].any() and not infected[group].all()]
        groups = [group for group in groups if not infection(model).implied[group].any()]
        return tuple(model.state_names[at] for group in groups if not states[:, group].any() for at in group)

    @property
    def is_exhausted(self) -> bool:
        """Whether it is free of disease only because no susceptibles are left."""
        left = np.array(list(self.state.values()))[infection(self.model.at_a_point).susceptible]
        return self.kind == "disease-free" and self.is_isolated and len(left) > 0 and not left.any()

    @cached_property
    def formulas(self) -> dict[str, Any]:
        """SymPy expressions in the parameters, for the states that have a short one."""
        if self.cycle_length or self.is_on_a_switch or self.densities or system_of(self.model).is_large:
            return {}
        from endemia.ir.computer_algebra import length
        from endemia.symbolic.closed_forms import Neighbourhood, solved_state

        system, state = system_of(self.model), self._vector
        free = disease_free(self.model)
        is_free = free.state is not None and np.allclose(state[free.moving], free.state[free.moving], EQUAL, 0)
        if is_free and self.kind != "endemic":
            near = Neighbourhood(system, state, free.empty, free.laws, free.returning)
        else:
            near = Neighbourhood(system, state, state == 0, conservation_laws(system))
        return {
            part.name: near.written_out(formula)
            for part, formula in solved_state(near).items()
            if length(formula) <= _LONGEST_FORMULA and not math.isnan(self.state[part.name])
        }

    def to_dict(self) -> dict[str, Any]:
        """As it is in the JSON of the `analyse` command."""
        more = "outputs growth_rate births life_expectancy force_of_infection mean_age_at_infection"
        return fields_of(self, f"kind state stable undecided eigenvalues period {more}")

    def __repr__(self) -> str:
        return presentation.summary(self)


@dataclass(frozen=True, repr=False, eq=False)
class Equilibria(Result):
    """A sequence, disease-free first. `complete` says whether it is proven to be all, or only searched for."""

    topic = presentation.Topic.ANALYSIS
    model: Model
    found: tuple[Equilibrium, ...]
    complete: bool
    conserved: tuple[str, ...]
    warnings: tuple[Diagnostic, ...] = ()
    attractor: Attractor | None = None  # of a forced or discrete model, from its start
    in_proportions: bool = False  # whether the population grows or shrinks, so that `model` is the one in shares
    undecided: str | None = None  # why the search failed, so that states may be missing

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, at: int) -> Equilibrium:
        return self.found[at]

    @property
    def endemic(self) -> list[Equilibrium]:
        return [point for point in self if point.kind == "endemic"]

    @property
    def last(self) -> Equilibrium:
        """The one with most infection."""
        if not self.found:
            raise InputError("E247", "this model has no steady state", " ".join(self.warnings))
        return self.found[-1]

    @property
    def is_bistable(self) -> bool:
        return sum(bool(point.stable) for point in self) > 1

    @property
    def oscillates(self) -> bool:
        """Whether waves arise by themselves, beyond any that the seasons force."""
        if self.attractor is not None and (self.attractor.kind == "irregular" or (self.attractor.periods or 0) > 1):
            return True
        unstable = [point for point in self.endemic if point.stable is False and point.cycle_length is None]
        return any(point.eigenvalues[:1].imag.any() for point in unstable)

    def to_pandas(self) -> "pd.DataFrame":
        columns = ["kind", "stable", "type", "period"]
        about = pd.DataFrame([(p.kind, p.stable, p.type, p.period) for p in self], columns=columns)
        return pd.concat([about, pd.DataFrame([point.state for point in self])], axis=1)

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.stability import eigenvalue_plane
        from endemia.plots.sweeps import totals_bars

        if self.found and (profile := self.last.profile) is not None:
            return profile.plot(ax) if profile.has_extent else totals_bars(ax, self.last.state)
        spectra = {f"{at}: {point.kind}": point.eigenvalues for at, point in enumerate(self, 1)}
        return eigenvalue_plane(ax, spectra, self.attractor is not None)


def is_saddle(point: Equilibrium) -> bool:
    """Whether it is left without turning, as a breakpoint is, or a strain that another can replace."""
    values = point.eigenvalues
    return point.cycle_length is not None or bool(((values.imag == 0) & (values.real > point.has_multipliers)).any())
