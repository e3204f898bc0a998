"""The basic reproduction number, with its evidence."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.characteristic import characteristic_roots, linearised, require_settled_totals
from endemia.analysis.contributions import Contribution, contributions
from endemia.analysis.disease_free import disease_free
from endemia.analysis.field import Field
from endemia.analysis.herd_immunity import herd_immunity
from endemia.analysis.next_generation import Generations
from endemia.analysis.periodic_r0 import Invasion, free_cycle, has_free_cycle, mean_slopes, slightly_changed_r0
from endemia.analysis.rt import effective_numbers
from endemia.analysis.targets import TypeNumber, type_numbers
from endemia.errors import EndemiaError, InputError
from endemia.model.cautions import cautions
from endemia.model.continuum import or_on_a_continuum
from endemia.model.coverage import require_covered
from endemia.model.definition import Model
from endemia.model.dynamics import dynamics_of
from endemia.model.forcing import averaged, is_forced, long_run_warnings
from endemia.model.groups import by_base
from endemia.model.infection import infection
from endemia.model.system import per_model, system_of
from endemia.prose import listed, number
from endemia.results import Array, Result
from endemia.simulation.strobe import Strobe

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
    warnings: tuple[str, ...] = field(default=())

    @property
    def doubling_time(self) -> float | None:
        return math.log(2) / self.growth_rate if self.growth_rate and self.growth_rate > 0 else None

    @cached_property
    def derivation(self) -> Any:
        """F, V and the disease-free state as SymPy expressions, or None if they are beyond the budget."""
        if self.F is None or system_of(self.model).is_large:
            return None
        from endemia.analysis.r0_formula import derive

        return derive(self.model, self.value)

    @property
    def formula(self) -> Any:
        """A SymPy expression in the parameters that gives `value`, or None if there is no short one."""
        return self.derivation and self.derivation.formula

    @property
    def formula_text(self) -> str | None:
        if self.formula is None:
            return None
        from endemia.model.symbolic import sympy_text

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
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        """For control aimed at one host, where there are several."""
        if self.status != "finite":
            return ()
        return type_numbers(self.model, None if self.F is None or self.V is None else Generations(self.F, self.V))

    @cached_property
    def contributions(self) -> dict[str, dict[str, Contribution]]:
        """For each group, what each member does for R0. With seasons, these are taken on average conditions."""
        if self.status != "finite" or not self.value or not self.model.grouping:
            return {}
        if self.F is not None and self.V is not None:
            return contributions(self.model, Generations(self.F, self.V))
        cycle, shape = free_cycle(self.model).cycle, averaged(self.model)
        assert cycle is not None
        return contributions(shape, Generations.of(shape, mean_slopes(Strobe(self.model), cycle)))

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
        from endemia.plots.summaries import elasticity_bars

        return elasticity_bars(ax, self.elasticities)


@per_model
@or_on_a_continuum("continuum.reproduction")
def r0(model: Model) -> ReproductionNumber:
    """R0 by the next-generation matrix at the disease-free state, with all controls in place."""
    shape = averaged(model) if is_forced(model) else model
    system, structure = system_of(model), infection(shape)
    require_covered(model, system.start_time, system.start_time)
    result = ReproductionNumber(
        model,
        infected=tuple(np.array(model.state_names)[structure.infected].tolist()),
        new_infections=tuple(
            {flow.label: None for flow, new in zip(shape.flows, structure.new_infections, strict=True) if new}
        ),
        warnings=(*cautions(model), *structure.warnings, *long_run_warnings(model)),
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
    free = disease_free(model)
    if free.state is None:
        return replace(result, reason=f"there is no disease-free state, because {free.why_none}")
    slopes = Field(system).flows_from_inside(free.state)[1]
    generations = Generations.of(model, slopes)
    result = replace(result, disease_free=dict(zip(model.state_names, free.state.tolist(), strict=True)))
    if free.depends_on_start:
        result = replace(result, assumptions=(_start_assumption(model),))
    if system.stays:
        stays = "Each stay enters V as the constant rate at which as many get through it, and stay as long."
        result = replace(result, assumptions=(*result.assumptions, stays))
    result = _judged(result, generations)
    if result.status != "finite":
        return result
    threshold, vectors = herd_immunity(model, slopes)
    return replace(result, herd_immunity=threshold, vectors=vectors)


def _start_assumption(model: Model) -> str:
    taken = "everyone who starts infected or recovered is returned to the susceptible state"
    if infection(model).is_replenished:
        return f"The population keeps its starting size, and {taken}."
    return f"Of the many disease-free states, R0 is for the one in which {taken}."


def _on_a_cycle(result: ReproductionNumber) -> ReproductionNumber:
    model, free = result.model, free_cycle(result.model)
    if free.cycle is None:
        return replace(result, reason=f"there is no disease-free state, because {free.why_none}")
    strobe, shape = Strobe(model), averaged(model)
    state = strobe.dynamics.folded(free.cycle.states[0])
    result = replace(
        result,
        disease_free=dict(zip(model.state_names, state.tolist(), strict=True)),
        cycle_length=strobe.period * free.cycle.periods,
        assumptions=(_start_assumption(shape),) * bool(len(free.kept.totals)),
    )
    mean = Generations.of(shape, mean_slopes(strobe, free.cycle))
    if not mean.is_finite or np.abs(mean.F).max() * strobe.period > 1e7:
        return replace(result, status="infinite", value=math.inf, reason=_UNBOUNDED)
    if _runs_backwards(mean):
        return replace(result, reason=_BACKWARDS)
    invasion = Invasion(strobe, free.cycle)
    result = replace(result, growth_rate=invasion.growth_rate, value=invasion.number())
    if result.value == math.inf:
        return replace(result, status="infinite", reason="the infection lasts even without new cases")
    threshold, vectors = invasion.herd_immunity(result.value)
    return replace(result, status="finite", herd_immunity=threshold, vectors=vectors)


def _runs_backwards(generations: Generations) -> bool:
    F, V = generations.F, generations.V
    return bool((-1e-13 * np.abs(F).max() > F).any() or (V - np.diag(np.diag(V)) > 1e-13 * np.abs(V).max()).any())


def _growth_rate(model: Model, generations: Generations) -> float:
    """Per unit of time, whether time is discrete or not."""
    if model.is_discrete:
        return math.log(max(1 + generations.growth_rate, 1e-300))
    state = disease_free(model).state
    if state is None or not dynamics_of(model).has_memory:
        return generations.growth_rate
    roots, _ = characteristic_roots(linearised(model, state, None))
    return float(roots[0].real) if len(roots) else -math.inf


def _judged(result: ReproductionNumber, generations: Generations) -> ReproductionNumber:
    value = generations.radius()
    if not generations.is_finite:
        if math.isinf(value):
            return replace(result, status="infinite", value=value, reason=_UNBOUNDED)
        return replace(result, reason="the rates have no finite slope at the disease-free state")
    F, V, growth = generations.F, generations.V, _growth_rate(result.model, generations)
    result = replace(result, F=F, V=V, growth_rate=growth)
    if _runs_backwards(generations):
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
        return replace(result, reason=f"{disagreement}. {_CHOOSE}")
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
        nearby = Field(system_of(model.with_values(**changes)) if system.stays else system.changed(changes))
    except InputError:  # the shape of a stay must be whole
        return math.nan
    state = disease_free(model).followed_to(nearby.system)
    return math.nan if state is None else Generations.of(model, nearby.flows_from_inside(state)[1]).radius()
