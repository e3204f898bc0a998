"""The steady states of a model with a continuum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.equilibria import Equilibria
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.prose import listed, number
from endemia.results import Array, Result, fields_of
from endemia.systems.continuum.balance import AlongAge, InPlace
from endemia.systems.continuum.branch import branch, endemic_states, imposed_state
from endemia.systems.continuum.cautions import steady_cautions
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.generations import is_imported
from endemia.systems.continuum.patterns import uniform_equilibria
from endemia.systems.continuum.population import uninfected
from endemia.systems.continuum.profile import Profile
from endemia.systems.continuum.reproduction import NO_INFECTION, r0, r0_value, scales_freely
from endemia.systems.continuum.spectrum import Verdict, verdict_on
from endemia.systems.continuum.steady import NoSteadyState, Steady, is_growing
from endemia.systems.continuum.summaries import Summary, summary_of
from endemia.systems.continuum.uniform import uniform_model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyProfile(Summary):
    """`state` holds totals. Stability is worked out when it is first asked for."""

    model: Model = field(repr=False)
    kind: Literal["disease-free", "endemic"]
    profile: Profile = field(repr=False)
    _rows: Array = field(repr=False)
    _total: float | None = field(repr=False)

    def steady(self) -> Steady:
        """The solver's own form, which does not pickle."""
        equations = equations_of(self.model)
        balance = (AlongAge if equations.continuum.kind == "age" else InPlace)(equations, self.profile.mesh)
        return Steady(balance, self._rows, self.growth_rate, 1.0, self._total)

    @cached_property
    def _verdict(self) -> Verdict:
        first = r0(self.model)
        if self.kind == "endemic" or first.value is None:
            return verdict_on(self.steady())
        rates = [] if first.growth_rate is None else [first.growth_rate - self.growth_rate]
        stable = None if abs(first.value - 1) < 1e-9 else first.value < 1
        return Verdict(stable, np.array(rates, dtype=complex), "R0 is 1")

    @property
    def undecided(self) -> str | None:
        """Why `stable` is None, if it is."""
        return self._verdict.reason if self.stable is None else None

    @property
    def stable(self) -> bool | None:
        return self._verdict.stable

    @property
    def eigenvalues(self) -> Array:
        """Some of the least stable; there are infinitely many. Of a disease-free state, only that of invasion."""
        return self._verdict.eigenvalues

    @property
    def period(self) -> float | None:
        return next((2 * math.pi / value.imag for value in self.eigenvalues if value.imag > 0), None)

    @property
    def state_text(self) -> str:
        return ", ".join(f"{name} = {number(value)}" for name, value in self.state.items())

    def to_dict(self) -> dict[str, Any]:
        more = "outputs growth_rate births life_expectancy force_of_infection mean_age_at_infection"
        return fields_of(self, f"kind state stable undecided eigenvalues period {more}")


@dataclass(frozen=True, repr=False, eq=False)
class SteadyProfiles(Result):
    """A sequence, disease-free first. They are searched for, and never proven to be all."""

    model: Model
    found: tuple[SteadyProfile, ...]
    warnings: tuple[Diagnostic, ...] = ()
    undecided: str | None = None  # why the search failed, so that states may be missing
    complete = False

    def __iter__(self) -> Iterator[SteadyProfile]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, at: int) -> SteadyProfile:
        return self.found[at]

    @property
    def endemic(self) -> list[SteadyProfile]:
        return [point for point in self if point.kind == "endemic"]

    @property
    def last(self) -> SteadyProfile:
        """The one with most infection."""
        if not self.found:
            raise InputError("E247", "this model has no steady state", " ".join(self.warnings))
        return self.found[-1]

    def summary(self) -> str:
        return "\n".join(f"{point.kind}, in all: {point.state_text}" for point in self) or "No steady state was found."

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([{"kind": point.kind, "stable": point.stable, **point.state} for point in self])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.sweeps import totals_bars

        has_profile = equations_of(self.model).continuum.extent is not None
        return self.last.profile.plot(ax) if has_profile else totals_bars(ax, self.last.state)


def equilibria(model: Model) -> "SteadyProfiles | Equilibria":
    return uniform_equilibria(model) if uniform_model(model) else steady_profiles(model)


@per_model
def steady_profiles(model: Model) -> SteadyProfiles:
    equations, warnings, states = equations_of(model), list(steady_cautions(model)), list[Steady]()
    undecided = None
    try:
        free = uninfected(model)
        if is_imported(free):
            states.append(imposed_state(model))
        else:
            states.append(replace(free, strength=1.0))
            if not equations.structure.new_infections.any():
                warnings.append(
                    Diagnostic(Code.NO_INFECTION_IN_CONTINUUM, f"{NO_INFECTION[0].upper()}{NO_INFECTION[1:]}.")
                )
            elif equations.can_persist and r0_value(model) < math.inf:
                states += endemic_states(model)
                warnings += _other_strains(model, states[1:])
                if stopped := branch(model).stopped:
                    undecided = f"the search for endemic states stopped early: {stopped}"
                elif len(states) == 1 and r0_value(model) > 1:
                    undecided = "R0 is above 1, yet no endemic steady state was found"
    except NoSteadyState as error:
        said = f"{'an endemic' if states else 'a'} steady state was not found: {error.reason}"
        if error.is_certain:
            warnings.append(Diagnostic(Code.NO_STEADY_PROFILE, f"{said[0].upper()}{said[1:]}."))
        else:
            undecided = said
    if undecided:
        said = f"Which steady states there are is undecided, because {undecided}."
        warnings.append(Diagnostic(Code.STEADY_STATE_UNDECIDED, said))
    lasting = [state for state in states if not is_growing(state) or scales_freely(state)]
    if len(lasting) < len(states):
        said = "With infection the population keeps changing in size, and so do its shares: none is steady."
        warnings.append(Diagnostic(Code.NO_STEADY_PROFILE, said))
    return SteadyProfiles(model, tuple(map(described, lasting)), tuple(warnings), undecided)


def _other_strains(model: Model, endemic: list[Steady]) -> list[Diagnostic]:
    found, infected = list[Diagnostic](), equations_of(model).structure.infected
    for state in endemic[-1:]:
        peaks = np.abs(state.states).max(axis=1)
        if absent := np.array(model.state_names)[infected & (peaks < 1e-12 * peaks.max())].tolist():
            said = f"Only the infection with the greatest R0 was followed: states with {listed(absent)} were not."
            found.append(Diagnostic(Code.ONE_STRAIN_FOLLOWED, said))
    return found


def described(state: Steady) -> SteadyProfile:
    balance = state.balance
    state = state if is_growing(state) else replace(state, growth=0.0)
    is_endemic = state.densities[balance.equations.infected].any() or balance.incidence(state.densities).any()
    return SteadyProfile(
        **vars(summary_of(state)),
        model=balance.equations.model,
        kind="endemic" if is_endemic else "disease-free",
        profile=Profile.of(balance.rates, state.densities),
        _rows=state.densities,
        _total=state.total,
    )
