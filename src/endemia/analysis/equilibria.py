"""Every feasible equilibrium, with its stability."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.reproduction_number import proportions_warning, steady_form
from endemia.analysis.type_numbers import invasion_numbers
from endemia.diagnostics import Code, Diagnostic
from endemia.model.continuum import or_on_a_continuum
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened, totals
from endemia.model.system import system_of
from endemia.numerics.eigenvalues import RouthHurwitz, Spectrum, Stability, routh_hurwitz, spectrum, stability
from endemia.prose import number
from endemia.results import Array, Result
from endemia.structure.cautions import cautions
from endemia.structure.conservation import Conservation, conservation
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import averaged, is_forced, long_run_warnings, require_covered
from endemia.structure.infection import infection
from endemia.structure.interpretation import Population, interpretation
from endemia.structure.populations import inert, populations
from endemia.systems.periodic.attractor import Attractor, attractor
from endemia.systems.periodic.cycles import Cycle, is_stable, multipliers, poincare_conservation
from endemia.systems.periodic.periodic_states import periodic_states
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.age_at_infection import AgeAtInfection, ages_at_infection
from endemia.systems.steady.characteristic_roots import require_settled_totals
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.locating import locate
from endemia.systems.steady.pseudo_equilibria import Rest, rest_on_a_switch
from endemia.systems.steady.vector_field import VectorField
from endemia.systems.steady.verdicts import linear_verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LONGEST_FORMULA = 26
ON_A_SWITCH = " on a switch"


@dataclass(frozen=True)
class Burden:
    """Of the infection in one population, at a steady state."""

    infectious: float
    prevalence: float | None  # their share, if the population's size is known
    incidence: float  # cases per unit of time


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A tally that keeps growing is NaN in `state`. Eigenvalues leave out conserved totals and tallies.

    They are characteristic roots for a model with delays, and multipliers for a discrete model or a cycle.
    """

    model: Model = field(repr=False)
    kind: Literal["disease-free", "endemic"]
    state: dict[str, float]
    stable: bool | None
    type: str
    eigenvalues: Spectrum
    period: float | None
    damping: float | None
    is_isolated: bool = True
    routh_hurwitz: RouthHurwitz | None = field(default=None, repr=False)
    ages: tuple[AgeAtInfection, ...] = ()
    cycle_length: float | None = None  # None for a state that stands still
    cycle: tuple[dict[str, float], ...] = ()  # the state at the start of each of its periods

    @cached_property
    def invasion_numbers(self) -> dict[str, float]:
        """Of each strain that is absent here, by its infected states. One above 1 can take hold."""
        if self.kind != "endemic" or self.cycle_length:
            return {}
        return invasion_numbers(VectorField(system_of(self.model)), np.nan_to_num(list(self.state.values())))

    @cached_property
    def burden(self) -> Burden | None:
        """Among the hosts, if this is a steady endemic state."""
        return (
            self._burden(interpretation(self.model).hosts) if self.kind == "endemic" and not self.cycle_length else None
        )

    @cached_property
    def populations(self) -> dict[str, Burden]:
        """The same for each population that has cases, by its first state."""
        return {one.states[0]: self._burden(one) for one in interpretation(self.model).affected} if self.burden else {}

    def _burden(self, population: Population) -> Burden:
        state = np.nan_to_num(list(self.state.values()))
        share, infectious = population.prevalence(self.model, state)
        return Burden(
            float(infectious), float(share) if np.isfinite(share) else None, float(self._rates[population.cases].sum())
        )

    @cached_property
    def _rates(self) -> Array:
        return VectorField(system_of(self.model)).flows_from_inside(np.nan_to_num(list(self.state.values())))[0]

    @property
    def has_multipliers(self) -> bool:
        return self.model.is_discrete or self.cycle_length is not None

    @property
    def died_out(self) -> tuple[str, ...]:
        """The states of the populations that are there at the start, and gone here. A reservoir is no population."""
        model, states = self.model, np.nan_to_num([list(state.values()) for state in self.cycle or [self.state]])
        start, infected = system_of(model).start_state, infection(model).infected
        groups = [group for group in map(list, populations(model)) if start[group].any() and not infected[group].all()]
        groups = [group for group in groups if not infection(model).implied[group].any()]
        return tuple(model.state_names[at] for group in groups if not states[:, group].any() for at in group)

    @property
    def is_exhausted(self) -> bool:
        """Whether it is free of disease only because no susceptibles are left."""
        left = np.array(list(self.state.values()))[infection(self.model).susceptible]
        return self.kind == "disease-free" and self.is_isolated and len(left) > 0 and not left.any()

    @cached_property
    def formulas(self) -> dict[str, Any]:
        """SymPy expressions in the parameters, for the states that have a short one."""
        if self.cycle_length or self.type.endswith(ON_A_SWITCH) or system_of(self.model).is_large:
            return {}
        from endemia.ir.simplification import length
        from endemia.symbolic.closed_forms import Locale, solved_state

        system, state = system_of(self.model), np.nan_to_num(list(self.state.values()))
        free = disease_free(self.model)
        if (
            free.state is not None
            and np.allclose(state[free.moving], free.state[free.moving], 1e-9, 0)
            and self.kind != "endemic"
        ):
            solved = solved_state(locale := Locale(system, state, free.empty), free.kept, free.returning)
        else:
            solved = solved_state(locale := Locale(system, state, state == 0), conservation(system))
        return {
            part.name: locale.written_out(formula)
            for part, formula in solved.items()
            if length(formula) <= _LONGEST_FORMULA and not math.isnan(self.state[part.name])
        }

    @property
    def state_text(self) -> str:
        shown = totals(self.state) if self.model.grouping else self.state
        return ", ".join(f"{name} grows" if math.isnan(x) else f"{name} = {number(x)}" for name, x in shown.items())


@dataclass(frozen=True, repr=False, eq=False)
class Equilibria(Result):
    """A sequence, disease-free first. `complete` says whether it is proven to be all, or only searched for."""

    model: Model
    found: tuple[Equilibrium, ...]
    complete: bool
    conserved: tuple[str, ...]
    warnings: tuple[Diagnostic, ...] = field(default=())
    attractor: Attractor | None = None  # of a forced or discrete model, from its start
    in_proportions: bool = False  # whether the population grows or shrinks, so that `model` is the one in shares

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
    def is_bistable(self) -> bool:
        return sum(bool(point.stable) for point in self) > 1

    @property
    def oscillates(self) -> bool:
        """Whether waves arise by themselves, beyond any that the seasons force."""
        if self.attractor is not None and (self.attractor.kind == "irregular" or (self.attractor.periods or 0) > 1):
            return True
        unstable = [point for point in self.endemic if point.stable is False and point.cycle_length is None]
        return any(point.eigenvalues[0].imag != 0 for point in unstable)

    @property
    def assurance(self) -> str:
        found = "proven complete" if self.complete else "found by search; there may be others"
        return f"in proportions; {found}" if self.in_proportions else found

    def summary(self) -> str:
        return "\n".join([f"Equilibria ({self.assurance})", *(f"  {p.kind}, {p.type}: {p.state_text}" for p in self)])

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        about = pd.DataFrame(
            [(p.kind, p.stable, p.type, p.period) for p in self], columns=["kind", "stable", "type", "period"]
        )
        return pd.concat([about, pd.DataFrame([point.state for point in self])], axis=1)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.stability import eigenvalue_plane

        return eigenvalue_plane(
            ax,
            {f"{at}: {point.kind}": point.eigenvalues for at, point in enumerate(self, 1)},
            self.attractor is not None,
        )


@per_model
@or_on_a_continuum("systems.continuum.equilibria")
def equilibria(model: Model) -> Equilibria:
    """The states, with none negative and the starting totals, at which nothing changes, or which come back."""
    system, warnings = system_of(model), (*cautions(model), *long_run_warnings(model))
    require_covered(model, system.start_time, system.start_time)
    if (shares := steady_form(model)) is not model:
        said = dict.fromkeys([*warnings, *equilibria(shares).warnings, proportions_warning(model)])
        return replace(equilibria(shares), warnings=tuple(said), in_proportions=True)
    found: list[Equilibrium] = []
    complete, held, reached = False, np.empty((0, 0)), None
    if not is_forced(model):
        require_settled_totals(model)
        vector_field = VectorField(system)
        kept, points, complete = _located(vector_field)
        found, held = (
            [_described(vector_field, kept, state, is_isolated) for state, is_isolated in points],
            kept.totals,
        )
        complete = complete and not model.signed  # negative values were not sought
        found = [point for point in found if not _is_overfull(point)]
        found += [_described_rest(model, kept, rest) for rest in _rests(model)]
        warnings += tuple(_missed(model, found, complete))
    if is_forced(model) or model.is_discrete:
        poincare = PoincareMap(model)
        kept = poincare_conservation(poincare)
        reached, held = attractor(poincare, poincare.setting.state, kept), kept.totals[:, : len(model.states)]
        found += [_described_cycle(poincare, kept, cycle) for cycle in periodic_states(poincare, kept, reached)]
        if reached.kind == "unsettled" and infection(averaged(model)).is_replenished:
            message = f"Where the model goes from its start is undecided, because {reached.reason}."
            warnings += (Diagnostic(Code.EQUILIBRIA_UNDECIDED, message),)
    found.sort(key=lambda point: point.kind == "endemic")
    return Equilibria(
        model, tuple(found), complete, tuple(_total_text(model, weights) for weights in held), warnings, reached
    )


def _located(vector_field: VectorField) -> tuple[Conservation, list[tuple[Array, bool]], bool]:
    """The totals that are held, and then as `locate`.

    A rate of zero can conserve more, as no transmission does the susceptible, and the disease-free state that R0 is
    taken at need not have those totals. It is then no rival of the states that do. They lie on one line of equilibria
    with it, as at other values, unless the totals decide whether there is an endemic state.
    """
    system, kept = vector_field.system, conservation(vector_field.system)
    points, complete = locate(vector_field, kept)
    if not (infected := infection(system.model).infected).any():
        return kept, points, complete
    fewer = kept.unchanged_along(disease_free(system.model).returning.T - np.eye(len(infected)))
    if fewer is kept:
        return kept, points, complete
    start = kept.totals @ system.start_state
    own = [point for point in points if np.allclose(kept.totals @ point[0], start, 1e-9, 1e-12 * system.size)]
    wider, is_proven = locate(vector_field, fewer)
    if all(state[infected].any() for state, _ in own) or not any(state[infected].any() for state, _ in wider):
        return fewer, wider, is_proven
    return kept, own, complete


def _missed(model: Model, found: list[Equilibrium], complete: bool) -> list[Diagnostic]:
    """Infection that can invade, and that keeps getting susceptibles, should have an endemic state somewhere."""
    structure = infection(model)
    if complete or not structure.is_replenished or any(point.kind == "endemic" for point in found):
        return []
    if not structure.infected.any() or (free := disease_free(model).state) is None:
        return []
    own = np.ix_(structure.infected, structure.infected)
    vector_field = VectorField(system_of(model))
    matrix, gross = vector_field.jacobian(free)[own], vector_field.gross_jacobian(free)[own]
    if not np.isfinite(matrix).all() or spectrum(matrix, gross)[0].real <= 0:
        return []
    message = (
        "Whether there is an endemic state is undecided: the infection can invade, but the search found none. A long "
        "run shows where the model goes."
    )
    return [Diagnostic(Code.EQUILIBRIA_UNDECIDED, message)]


def _is_overfull(point: Equilibrium) -> bool:
    """Whether the states add up to more than their population, so that one which is only implied is negative."""
    model, state = point.model, np.nan_to_num(list(point.state.values()))
    sized = [one for one in interpretation(model).affected if one.size is not None] if point.kind == "endemic" else []
    sizes = system_of(model).at([one.size for one in sized if one.size], state)
    listed = [state[one.members & ~inert(model)].sum() for one in sized]
    return bool((listed > sizes * (1 + 1e-9)).any())


def is_saddle(point: Equilibrium) -> bool:
    """Whether it is left without turning, as a breakpoint is, or a strain that another can replace."""
    values = point.eigenvalues
    return point.cycle_length is not None or bool(((values.imag == 0) & (values.real > point.has_multipliers)).any())


def _rests(model: Model) -> list[Rest]:
    start, infected = system_of(model).start_state, infection(model).infected
    free = rest_on_a_switch(model, disease_free(model).returning @ start)
    reached = rest_on_a_switch(model, start) if start[infected].any() else None
    return [rest for rest in (free, reached if reached and reached.state[infected].any() else None) if rest]


def _described_rest(model: Model, kept: Conservation, rest: Rest) -> Equilibrium:
    values = list(spectrum(kept.reduced(rest.slopes)))
    for _ in rest.switches:  # no disturbance across a switch lasts
        values.remove(min(values, key=abs))
    verdict, state = (
        stability(np.array(values, dtype=complex)),
        np.where(kept.tallies & rest.is_moving, np.nan, rest.state),
    )
    return Equilibrium(
        model,
        "endemic" if rest.state[infection(model).infected].any() else "disease-free",
        dict(zip(model.state_names, state.tolist(), strict=True)),
        verdict.stable,
        verdict.type + ON_A_SWITCH,
        np.array(values, dtype=complex),
        verdict.period,
        verdict.damping,
    )


def _described_cycle(poincare: PoincareMap, kept: Conservation, cycle: Cycle) -> Equilibrium:
    model, values = poincare.model, multipliers(poincare, cycle, kept)
    is_growing = kept.tallies & (
        poincare.orbit(cycle.states[0], cycle.periods, cycle.has_disease)[-1] != cycle.states[0]
    )
    rows = np.where(poincare.dynamics.folded(1.0 * is_growing), np.nan, poincare.dynamics.folded(cycle.states.T).T)
    states = tuple(dict(zip(model.state_names, row, strict=True)) for row in rows.tolist())
    stable = is_stable(values)
    name = {True: "stable cycle", False: "unstable cycle", None: "neutral cycle"}[stable]
    kind: Literal["disease-free", "endemic"] = "endemic" if cycle.has_disease else "disease-free"
    return Equilibrium(
        model,
        kind,
        states[0],
        stable,
        name,
        values,
        None,
        None,
        cycle_length=poincare.period * cycle.periods,
        cycle=states,
    )


def _described(vector_field: VectorField, kept: Conservation, state: Array, is_isolated: bool) -> Equilibrium:
    model = vector_field.system.model
    matrix = kept.reduced(vector_field.jacobian(state))
    is_smooth = bool(np.isfinite(matrix).all()) and (state.any() or np.isfinite(vector_field.flows(state)[1]).all())
    is_ordinary = not (model.is_discrete or dynamics_of(model).has_memory)
    eigenvalues, verdict = np.empty(0, dtype=complex), Stability(None, "singular point", None, None)
    if is_smooth:
        gross = kept.reduced_bound(vector_field.gross_jacobian(state))
        eigenvalues, verdict = linear_verdict(model, kept, state, matrix, gross=gross)
    kind: Literal["disease-free", "endemic"] = "endemic" if state[infection(model).infected].any() else "disease-free"
    growing = kept.tallies & ~vector_field.resting(state)
    continuum = "line of equilibria" if (eigenvalues == model.is_discrete).sum() <= 1 else "surface of equilibria"
    return Equilibrium(
        model,
        kind,
        dict(zip(model.state_names, np.where(growing, np.nan, state).tolist(), strict=True)),
        verdict.stable,
        verdict.type if is_isolated else continuum,
        eigenvalues,
        verdict.period,
        verdict.damping,
        is_isolated,
        routh_hurwitz(matrix) if is_smooth and is_ordinary else None,
        ages_at_infection(vector_field, state) if kind == "endemic" and is_ordinary else (),
    )


def _total_text(model: Model, weights: Array) -> str:
    if np.isin(weights, (0, 1)).all():
        names = np.array(model.state_names)[weights == 1]
        whole = set(shortened(model, names, bare=True)) - set(names)
        return " + ".join(f"sum({name})" if name in whole else name for name in shortened(model, names, bare=True))
    terms = [
        f"{'+' if weight > 0 else '-'} {'' if abs(weight) == 1 else f'{abs(weight):.10g} * '}{name}"
        for name, weight in zip(model.state_names, weights, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
