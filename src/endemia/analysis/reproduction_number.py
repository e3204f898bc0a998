"""The basic reproduction number, with its evidence."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.effective_number import effective_numbers
from endemia.analysis.type_numbers import MOST_HOSTS, TypeNumber, type_numbers
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError, clash
from endemia.model.continuum import or_on_a_continuum
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.model.strata_summary import shortened
from endemia.model.system import system_of
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.eigenvalues import spectrum
from endemia.prose import listed, number, percent
from endemia.results import Array, Mask, Result
from endemia.structure.cautions import cautions
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import averaged, is_forced, long_run_warnings, require_covered
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.structure.proportions import diluted
from endemia.systems.periodic.next_generation import (
    Invasion,
    disease_free_map,
    free_cycle,
    has_free_cycle,
    mean_flow_jacobian,
    slightly_changed_r0,
)
from endemia.systems.steady.characteristic_roots import characteristic_roots, linearised, require_settled_totals
from endemia.systems.steady.contributions import Contribution, contributions
from endemia.systems.steady.disease_free import disease_free
from endemia.systems.steady.herd_immunity import herd_immunity, stops_growth
from endemia.systems.steady.next_generation import NextGenerationMatrix, by_infected
from endemia.systems.steady.vector_field import VectorField

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NUDGE = 1e-5
_MOST_ELASTICITIES = 60
_CHOOSE = "Check the choice with 'infected' and 'new infections' lines"
_UNBOUNDED = "the first cases infect at an unbounded rate each"
_BACKWARDS = (
    f"a flow through the infected states runs backwards there, so F and V mean nothing. {_CHOOSE}, and write gains "
    "and losses as separate flows"
)


@dataclass(frozen=True, repr=False, eq=False)
class ReproductionNumber(Result):
    """`value` is infinite or None as `status` says, and `reason` then says why. Rows of F and V follow `infected`."""

    model: Model
    status: Literal["finite", "infinite", "undefined"] = "undefined"
    value: float | None = None
    reason: str = ""
    infected: tuple[str, ...] = ()
    new_infections: tuple[str, ...] = ()
    disease_free: dict[str, float] | None = None
    cycle_length: float | None = None  # if it is a cycle, `disease_free` is its state at phase 0, and F and V are None
    F: Array | None = None
    V: Array | None = None
    growth_rate: float | None = None
    herd_immunity: float | None = None
    vectors: tuple[str, ...] = ()  # the infected states of those whom `herd_immunity` leaves susceptible
    effective_at_start: float | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = field(default=())
    in_proportions: bool = False  # whether the population grows or shrinks, so that `model` is the one in shares

    @property
    def doubling_time(self) -> float | None:
        return math.log(2) / self.growth_rate if self.growth_rate and self.growth_rate > 0 else None

    @cached_property
    def derivation(self) -> Any:
        """F, V and the disease-free state as SymPy expressions, or None if they are beyond the budget."""
        if self.F is None or system_of(self.model).is_large:
            return None
        from endemia.symbolic.r0_formula import derive

        return derive(self.model, self.value)

    @property
    def formula(self) -> Any:
        """A SymPy expression in the parameters that gives `value`, or None if there is no short one."""
        return self.derivation and self.derivation.formula

    @property
    def formula_text(self) -> str | None:
        if self.formula is None:
            return None
        from endemia.ir.to_sympy import sympy_text

        return sympy_text(self.formula)

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """The percentage change in R0 for one per cent more of each parameter."""
        if self.status != "finite" or not self.value:
            return {}
        values = self.model.values
        names = self.model.parameter_names
        # Of a large model, all the elements of a parameter rise together.
        together = by_base(names) if len(names) > _MOST_ELASTICITIES else {name: [name] for name in names}
        found = {}
        for name, elements in together.items():
            ahead, behind = (
                _nearby_r0(self.model, {element: values[element] * (1 + step) for element in elements})
                for step in (_NUDGE, -_NUDGE)
            )
            found[name] = (ahead - behind) / (2 * _NUDGE * self.value)
        return {
            name: round(value, 6 if self.cycle_length else 9) + 0.0
            for name, value in found.items()
            if math.isfinite(value)
        }

    @cached_property
    def herd_immunities(self) -> dict[str, float | None]:
        """By each population's first state: the threshold if it alone is protected; None if that is not enough."""
        reading = interpretation(self.model)
        if self.status != "finite" or len(reading.affected) > MOST_HOSTS:
            return {}
        if len(reading.affected) == 1 and reading.affected[0] is reading.hosts:
            return {reading.hosts.states[0]: self.herd_immunity}
        return (
            {} if self.model.continuum else {one.states[0]: self._coverage(one.by_contact) for one in reading.affected}
        )

    def _coverage(self, protected: Mask) -> float | None:
        model = self.model
        if self.F is None or self.V is None:
            cycle = free_cycle(model).cycle
            assert cycle is not None
            return Invasion(disease_free_map(model), cycle).herd_immunity(protected, self.value)
        return herd_immunity(NextGenerationMatrix(self.F, self.V), by_infected(model, _free_slopes(model), protected))

    @cached_property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        """For control aimed at one host, where there are several."""
        if self.status != "finite":
            return ()
        return type_numbers(
            self.model, None if self.F is None or self.V is None else NextGenerationMatrix(self.F, self.V)
        )

    @cached_property
    def contributions(self) -> dict[str, dict[str, Contribution]]:
        """For each group, what each member does for R0. With seasons, these are taken on average conditions."""
        if self.status != "finite" or not self.value or not self.model.grouping:
            return {}
        if self.F is not None and self.V is not None:
            return contributions(self.model, NextGenerationMatrix(self.F, self.V))
        cycle, shape = free_cycle(self.model).cycle, averaged(self.model)
        assert cycle is not None
        return contributions(
            shape, NextGenerationMatrix.of(shape, mean_flow_jacobian(disease_free_map(self.model), cycle))
        )

    def summary(self) -> str:
        if self.status != "finite" or self.value is None:
            return f"R0 is {self.status}: {self.reason}."
        return " = ".join(dict.fromkeys(filter(None, ["R0", self.formula_text, number(self.value)])))

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        values, names = self.model.values, self.model.parameter_names
        shown = {
            name: values.get(name, math.nan)
            for name in (self.elasticities if len(names) > _MOST_ELASTICITIES else names)
        }
        return pd.DataFrame({"value": shown, "elasticity": self.elasticities}).rename_axis("parameter")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.sweeps import elasticity_bars

        return elasticity_bars(ax, self.elasticities)


@per_model
@or_on_a_continuum("systems.continuum.reproduction")
def r0(model: Model) -> ReproductionNumber:
    """The basic reproduction number of `model`, by the next-generation matrix at its disease-free state or on its
    disease-free cycle, with all controls in place. If the population grows or shrinks exponentially, it is that of the
    proportions.
    """
    require_covered(model, system_of(model).start_time, system_of(model).start_time)
    if (shares := steady_form(model)) is not model:
        return _in_proportions(model, r0(shares))
    shape, reading = averaged(model) if is_forced(model) else model, interpretation(model)
    system, structure = system_of(model), infection(shape)
    result = ReproductionNumber(
        model,
        infected=tuple(np.array(model.state_names)[structure.infected].tolist()),
        new_infections=tuple(
            {flow.label: None for flow, new in zip(shape.flows, structure.new_infections, strict=True) if new}
        ),
        vectors=tuple(np.array(model.state_names)[structure.infected & reading.vectors].tolist()),
        warnings=(*cautions(model), *reading.warnings, *long_run_warnings(model)),
    )
    if not result.infected:
        return replace(result, reason="no infection was found in this model; if it has one, add an 'infected' line")
    at_start = float(
        effective_numbers(
            model, np.array([system.start_time]), system.start_state[None], system.parameter_values[None]
        )[0]
    )
    result = replace(result, effective_at_start=at_start)
    if has_free_cycle(model):
        return _on_a_cycle(result)
    require_settled_totals(model)
    if any(structure.new_infections[list(sojourn.transfers)].any() for sojourn in system.coupled):
        raise clash("R0", "infection as a move between strata during a stay", "Give the infected a state of their own.")
    free = disease_free(model)
    if free.state is None:
        return replace(result, reason=free.why_none)
    slopes = _free_slopes(model)
    generations = NextGenerationMatrix.of(model, slopes)
    result = replace(result, disease_free=dict(zip(model.state_names, free.state.tolist(), strict=True)))
    if free.depends_on_start:
        result = replace(result, assumptions=(_start_assumption(model),))
    if system.stays:
        stays = "Each stay enters V as the constant rate at which as many get through it, and stay as long."
        if system.coupled:
            stays += " Where people move during a stay, the inverse of V holds their exact time in each stratum."
        result = replace(result, assumptions=(*result.assumptions, stays))
    result = _checked_outside(_judged(result, generations), model, slopes)
    if result.status != "finite":
        return result
    removable = by_infected(model, slopes, reading.hosts.by_contact)
    threshold = herd_immunity(generations, removable)
    if threshold and not (dynamics_of(model).has_memory or stops_growth(generations, removable, threshold)):
        cause = f"it falls to 1 with {percent(threshold)} immune, but infection does not stop growing there"
        return _refuted(result, f"{cause}. {_CHOOSE}")
    return replace(result, herd_immunity=threshold)


@per_model
def steady_form(model: Model) -> Model:
    """The model itself or, if only its proportions settle, the model in those. The states keep their names."""

    def settles(one: Model) -> bool:
        return (free_cycle(one).cycle if is_forced(one) else disease_free(one).state) is not None

    if model.continuum or not interpretation(model).infected or (not is_forced(model) and settles(model)):
        return model
    shares = diluted(model)
    return shares if shares is not None and not settles(model) and settles(shares) else model


def proportions_warning(model: Model) -> Diagnostic:
    """For a model that is not its own `steady_form`."""
    message = (
        f"The population has no steady size without the disease, so R0 and the equilibria are for its proportions: "
        f"R0 is above 1 if the share in {listed(shortened(model, interpretation(model).infected))} can grow."
    )
    return Diagnostic(Code.IN_PROPORTIONS, message)


def _in_proportions(model: Model, found: ReproductionNumber) -> ReproductionNumber:
    said = "The population changes in size, so R0, the growth rate and the doubling time are those of proportions."
    shares = found.model
    if found.status == "finite" and found.F is not None:
        is_own = np.arange(len(shares.flows)) < len(model.flows)
        in_numbers = NextGenerationMatrix.of(shares, _free_slopes(shares) * is_own[:, None]).radius()
        said += f" Without that dilution, a case causes {number(in_numbers)} others." * (not system_of(model).stays)
    warnings = dict.fromkeys([*cautions(model), *found.warnings, *long_run_warnings(model), proportions_warning(model)])
    assumptions = (said, *(line for line in found.assumptions if line != _start_assumption(averaged(shares))))
    return replace(found, in_proportions=True, assumptions=assumptions, warnings=tuple(warnings))


@per_model
def _free_slopes(model: Model) -> Array:
    state = disease_free(model).state
    assert state is not None
    return VectorField(system_of(model)).flows_from_inside(state)[1]


def _refuted(result: ReproductionNumber, reason: str) -> ReproductionNumber:
    """With no number, since two calculations disagree."""
    warning = Diagnostic(Code.FAILED_CHECK, f"R0 is not given, because {reason}.")
    return replace(result, status="undefined", value=None, reason=reason, warnings=(*result.warnings, warning))


def _checked_outside(result: ReproductionNumber, shape: Model, slopes: Array) -> ReproductionNumber:
    """F and V see only the states that were taken as infected. The whole Jacobian shows whether those are all."""
    if result.status != "finite":
        return result
    system, infected, free = system_of(shape), infection(shape).infected, disease_free(shape)
    jacobian = system.stoichiometry @ np.nan_to_num(slopes, posinf=0, neginf=0)
    leads = (1e-13 * np.abs(jacobian).max() < jacobian.T) & free.empty & free.empty[:, None]
    names = np.array(shape.state_names)
    if (missed := reached(leads, infected) & reached(leads.T, infected) & ~infected).any():
        cause = (
            f"infection also passes through {listed(shortened(shape, names[missed]))}, which is not taken as infected"
        )
        return _refuted(result, f"{cause}. {_CHOOSE}")
    absent = free.empty & ~infected
    rates = spectrum(jacobian[np.ix_(absent, absent)])
    if not shape.infected and result.cycle_length is None and len(rates) and rates[0].real > 0:
        blocks = [list(block) for block in strong_components(leads & absent) if absent[block[0]]]
        growing = [at for block in blocks if spectrum(jacobian[np.ix_(block, block)])[0].real > 0 for at in block]
        message = (
            f"R0 is taken where {listed(shortened(shape, names[growing]))} is absent, as at the start, though a few "
            "there would multiply. To take it where they have settled, give them a starting value."
        )
        return replace(result, warnings=(*result.warnings, Diagnostic(Code.INVADABLE, message)))
    return result


def _start_assumption(model: Model) -> str:
    taken = "everyone who starts infected or recovered is returned to the susceptible state"
    if infection(model).is_replenished:
        return f"The population keeps its starting size, and {taken}."
    return f"Of the many disease-free states, R0 is for the one in which {taken}."


def _on_a_cycle(result: ReproductionNumber) -> ReproductionNumber:
    model, free = result.model, free_cycle(result.model)
    if free.cycle is None:
        return replace(result, reason=free.why_none)
    poincare, shape = disease_free_map(model), averaged(model)
    state = poincare.dynamics.folded(free.cycle.states[0])
    result = replace(
        result,
        disease_free=dict(zip(model.state_names, state.tolist(), strict=True)),
        cycle_length=poincare.period * free.cycle.periods,
        assumptions=(_start_assumption(shape),) * bool(len(free.kept.totals)),
    )
    mean = NextGenerationMatrix.of(shape, slopes := mean_flow_jacobian(poincare, free.cycle))
    if not mean.is_finite or np.abs(mean.F).max() * poincare.period > 1e7:
        return replace(result, status="infinite", value=math.inf, reason=_UNBOUNDED)
    if _runs_backwards(shape, mean):
        return replace(result, reason=_BACKWARDS)
    invasion = Invasion(poincare, free.cycle)
    result = replace(result, growth_rate=invasion.growth_rate, value=invasion.number())
    if result.value == math.inf:
        return replace(result, status="infinite", reason="the infection lasts even without new cases")
    threshold = invasion.herd_immunity(interpretation(model).hosts.by_contact, result.value)
    return _checked_outside(replace(result, status="finite", herd_immunity=threshold), shape, slopes)


def _runs_backwards(model: Model, generations: NextGenerationMatrix) -> bool:
    F, V = generations.F, generations.V.copy()
    for sojourn in system_of(model).coupled:  # the exit from one stratum weighs the others with either sign
        V[:, np.isin(np.flatnonzero(infection(model).infected), list(sojourn.rows))] = 0
    return bool((-1e-13 * np.abs(F).max() > F).any() or (V - np.diag(np.diag(V)) > 1e-13 * np.abs(V).max()).any())


def _growth_rate(model: Model, generations: NextGenerationMatrix) -> float:
    """Per unit of time, whether time is discrete or not."""
    if model.is_discrete:
        return math.log(max(1 + generations.growth_rate, 1e-300))
    state = disease_free(model).state
    if state is None or not dynamics_of(model).has_memory:
        return generations.growth_rate
    # With positive feedback alone the rightmost root is real, so a root of high frequency that is missed is not it.
    roots, _ = characteristic_roots(linearised(model, state, None))
    return float(roots[0].real) if len(roots) else -math.inf


def _judged(result: ReproductionNumber, generations: NextGenerationMatrix) -> ReproductionNumber:
    value = generations.radius()
    if not generations.is_finite:
        if math.isinf(value):
            return replace(result, status="infinite", value=value, reason=_UNBOUNDED)
        return replace(result, reason="the rates have no finite slope at the disease-free state")
    F, V, growth = generations.F, generations.V, _growth_rate(result.model, generations)
    result = replace(result, F=F, V=V, growth_rate=growth)
    if _runs_backwards(result.model, generations):
        return replace(result, reason=_BACKWARDS)
    if result.model.is_discrete and (np.diag(V) > 1 + 1e-12).any():
        return replace(
            result, reason="more leave an infected state in one step than are in it, so F and V mean nothing"
        )
    if math.isinf(value):
        names = listed(np.array(result.infected)[generations.active])
        return replace(
            result,
            status="infinite",
            value=value,
            reason=f"infection in {names} never ends (V has no positive inverse)",
        )
    if (growth > 0) != (value > 1) and abs(value - 1) > 1e-9:
        disagreement = f"the matrices give {number(value)}, but infection grows at the rate {number(growth)}"
        return _refuted(result, f"{disagreement}. {_CHOOSE}")
    return replace(result, status="finite", value=value)


def _nearby_r0(model: Model, changes: dict[str, float]) -> float:
    if has_free_cycle(model):
        try:
            return slightly_changed_r0(model, changes, r0(model).value or math.nan)
        except EndemiaError:  # two periods no longer fit each other
            return math.nan
    # The structure is the original's: a nudge that breaks an exact balance must not remove the disease-free state.
    try:
        system = system_of(model)
        nearby = VectorField(system_of(model.with_values(**changes)) if system.stays else system.changed(changes))
    except InputError:  # the shape of a stay must be whole
        return math.nan
    state = disease_free(model).followed_to(nearby.system)
    return math.nan if state is None else NextGenerationMatrix.of(model, nearby.flows_from_inside(state)[1]).radius()
