"""The basic reproduction number, with its evidence."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.disease_free import disease_free
from endemia.analysis.field import Field
from endemia.analysis.herd_immunity import herd_immunity
from endemia.analysis.next_generation import Generations
from endemia.analysis.rt import effective_numbers
from endemia.model.cautions import cautions
from endemia.model.definition import Model
from endemia.model.infection import infection
from endemia.model.system import per_model, system_of
from endemia.prose import listed, moment, number
from endemia.results import Array, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NUDGE = 1e-5
_CHOOSE = "Check the choice with 'infected' and 'new infections' lines"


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
        from endemia.analysis.r0_formula import derive

        return derive(self.model, self.value) if self.F is not None else None

    @property
    def formula(self) -> Any:
        """A SymPy expression in the parameters that gives `value`, or None if there is no short one."""
        return self.derivation and self.derivation.formula

    @property
    def formula_text(self) -> str | None:
        from endemia.model.symbolic import sympy_text

        return None if self.formula is None else sympy_text(self.formula)

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """The percentage change in R0 for one per cent more of each parameter."""
        if self.status != "finite" or not self.value:
            return {}
        values = self.model.values
        found = {name: r0_slope(self.model, name) * values[name] / self.value for name in self.model.parameter_names}
        return {name: round(value, 9) + 0.0 for name, value in found.items() if math.isfinite(value)}

    def summary(self) -> str:
        if self.status != "finite" or self.value is None:
            return f"R0 is {self.status}: {self.reason}."
        return " = ".join(dict.fromkeys(filter(None, ["R0", self.formula_text, number(self.value)])))

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        values = {name: self.model.values[name] for name in self.model.parameter_names}
        return pd.DataFrame({"value": values, "elasticity": self.elasticities}).rename_axis("parameter")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.summaries import elasticity_bars

        return elasticity_bars(ax, self.elasticities)


@per_model
def r0(model: Model) -> ReproductionNumber:
    """R0 by the next-generation matrix at the disease-free state, with all controls in place."""
    system, structure = system_of(model), infection(model)
    result = ReproductionNumber(
        model,
        infected=tuple(np.array(model.state_names)[structure.infected].tolist()),
        new_infections=tuple(
            {flow.label: None for flow, new in zip(model.flows, structure.new_infections, strict=True) if new}
        ),
        warnings=(*cautions(model), *structure.warnings, *frozen_warning(model)),
    )
    if not result.infected:
        return replace(result, reason="no infection was found in this model; if it has one, add an 'infected' line")
    at_start = float(effective_numbers(model, np.array([system.start_time]), system.start_state[None])[0])
    result = replace(result, effective_at_start=at_start)
    free = disease_free(model)
    if free.state is None:
        return replace(result, reason=f"there is no disease-free state, because {free.why_none}")
    slopes = Field(system).flows_from_inside(free.state)[1]
    generations = Generations.of(model, slopes)
    result = replace(result, disease_free=dict(zip(model.state_names, free.state.tolist(), strict=True)))
    if free.depends_on_start:
        taken = "everyone who starts infected or recovered is returned to the susceptible state"
        opening = (
            "The population keeps its starting size, and"
            if structure.is_replenished
            else "Of the many disease-free states, R0 is for the one in which"
        )
        result = replace(result, assumptions=(f"{opening} {taken}.",))
    result = _judged(result, generations)
    if result.status != "finite":
        return result
    threshold, vectors = herd_immunity(model, slopes)
    return replace(result, herd_immunity=threshold, vectors=vectors)


def _judged(result: ReproductionNumber, generations: Generations) -> ReproductionNumber:
    value = generations.radius()
    if not generations.is_finite:
        if math.isinf(value):
            return replace(
                result, status="infinite", value=value, reason="the first cases infect at an unbounded rate each"
            )
        return replace(result, reason="the rates have no finite slope at the disease-free state")
    F, V, growth = generations.F, generations.V, generations.growth_rate
    result = replace(result, F=F, V=V, growth_rate=growth)
    if (F < 0).any() or (V - np.diag(np.diag(V)) > 0).any():
        reason = f"a flow through the infected states runs backwards there, so F and V mean nothing. {_CHOOSE}"
        return replace(result, reason=reason + ", and write gains and losses as separate flows")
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


def frozen_warning(model: Model) -> tuple[str, ...]:
    system = system_of(model)
    if not any(rate.has_time for rate in system.rates):
        return ()
    return (
        (
            "Rates change with time. R0 and the equilibria take them as they are at "
            f"{moment(system.start_time, model.time_unit, 6)}."
        ),
    )


def r0_slope(model: Model, name: str) -> float:
    """The derivative of R0 in a parameter or starting value. What depends on that value follows it."""
    value = model.values[name]
    step = _NUDGE * abs(value)
    if not step:
        return (_nearby_r0(model, name, _NUDGE**2) - _nearby_r0(model, name, 0)) / _NUDGE**2
    return (_nearby_r0(model, name, value + step) - _nearby_r0(model, name, value - step)) / (2 * step)


def _nearby_r0(model: Model, name: str, value: float) -> float:
    # The structure is the original's: a nudge that breaks an exact balance must not remove the disease-free state.
    nearby = Field(system_of(model.with_values(**{name: value})))
    state = disease_free(model).followed_to(nearby.system)
    return math.nan if state is None else Generations.of(model, nearby.flows_from_inside(state)[1]).radius()
