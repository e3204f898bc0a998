"""R0 of a model with a continuum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from endemia.analysis import reproduction_number
from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.analysis.type_numbers import TypeNumber
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.prose import number
from endemia.systems.continuum.cautions import steady_cautions
from endemia.systems.continuum.contributions import contributions
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.generations import UNBOUNDED, growth_rate, invasion, invasion_of, is_imported
from endemia.systems.continuum.population import uninfected
from endemia.systems.continuum.steady import NoSteadyState, Steady, is_growing
from endemia.systems.continuum.uniform import uniform_model
from endemia.systems.steady.contributions import Contribution

_NUDGE = 1e-4
NO_INFECTION = "no infection was found in this model; if it has one, add an 'infected' or a 'new infections' line"


@dataclass(frozen=True, repr=False, eq=False)
class OperatorNumber(ReproductionNumber):
    """The dominant eigenvalue of the next-generation operator. `disease_free` holds totals; F and V are None."""

    failure: NoSteadyState | None = None  # of the computation, which leaves it undecided

    def summary(self) -> str:
        return f"R0 is undecided, because {self.failure.message}." if self.failure else super().summary()

    @cached_property
    def elasticities(self) -> dict[str, float]:
        if self.status != "finite" or not self.value:
            return {}
        found = {}
        for name in self.model.parameter_names:
            low, high = (r0_at(self.model, name, self.model.values[name] * (1 + way * _NUDGE)) for way in (-1, 1))
            found[name] = round((high - low) / (2 * _NUDGE * self.value), 5) + 0.0
        return {name: value for name, value in found.items() if math.isfinite(value)}

    @cached_property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        return ()

    @cached_property
    def contributions(self) -> dict[str, dict[str, Contribution]]:
        return contributions(self.model) if self.status == "finite" and self.value and self.model.grouping else {}


def scales_freely(state: Steady) -> bool:
    """Whether twice as many people have twice the flows, as they must if shares are to stay steady while they grow."""
    once, twice = (state.balance.residual(factor * state.densities, state.growth, state.strength) for factor in (1, 2))
    return bool((np.abs(twice - 2 * once).max(axis=1) <= 1e-9 * np.abs(state.densities).max(axis=1) + 1e-300).all())


def r0_value(model: Model) -> float:
    """NaN where there is none."""
    found = (r0 if uniform_model(model) else _number)(model).value
    return math.nan if found is None else found


def decided_r0(model: Model) -> float | None:
    """None where there is none. It raises if the computation failed."""
    found = (r0 if uniform_model(model) else _number)(model)
    if isinstance(found, OperatorNumber) and found.failure:
        raise found.failure
    return found.value


def r0_at(model: Model, name: str, value: float) -> float:
    try:
        return r0_value(model if value == model.values.get(name) else model.with_values(**{name: value}))
    except EndemiaError:
        return math.nan


@per_model
def r0(model: Model) -> ReproductionNumber:
    if (uniform := uniform_model(model)) is not None:
        local = reproduction_number.r0(uniform)
        said = "It is the same at every place, and is taken ahead of the first cases."
        return replace(local, effective_at_start=None, assumptions=(*local.assumptions, said))
    result = _number(model)
    if result.status != "finite":
        return result
    rate = growth_rate(invasion(model))
    if rate is None and (result.value or 0) > 1:  # below 1 there need be none
        said = "The growth rate is undecided, because the Euler-Lotka equation could not be solved."
        return replace(result, warnings=(*result.warnings, Diagnostic(Code.GROWTH_RATE_UNDECIDED, said)))
    return replace(result, growth_rate=rate)


@per_model
def _number(model: Model) -> ReproductionNumber:
    equations = equations_of(model)
    structure, flows = equations.structure, model.at_a_point.flows
    result = OperatorNumber(
        model,
        infected=tuple(np.array(model.state_names)[structure.infected].tolist()),
        new_infections=tuple(
            {one.label: None for one, new in zip(flows, structure.new_infections, strict=True) if new}
        ),
        warnings=steady_cautions(model),
    )
    if not result.new_infections:
        return replace(result, reason=NO_INFECTION)
    try:
        if is_imported(uninfected(model)) or not result.infected:
            return replace(result, reason="the force of infection is given, or infection comes from outside")
        first = invasion(model)
    except NoSteadyState as error:
        if error.is_certain:
            return replace(result, reason=f"there is no disease-free state, because {error.reason}")
        doubt = Diagnostic(Code.STEADY_STATE_UNDECIDED, f"R0 is undecided, because {error.message}.")
        reason = f"it is undecided, because {error.message}"
        return replace(result, reason=reason, failure=error, warnings=(*result.warnings, doubt))
    free = first.free
    totals = free.states @ free.balance.mesh.weights
    result = replace(result, disease_free=dict(zip(model.state_names, totals.tolist(), strict=True)))
    if equations.continuum.kind != "age" and not structure.is_replenished:
        result = replace(result, assumptions=("Everyone who starts infected or recovered is made susceptible again.",))
    if is_growing(free):
        larger = invasion_of(replace(free, densities=2 * free.densities))
        if not math.isclose(larger.number, first.number, rel_tol=1e-7):
            return replace(result, reason="it changes as the population grows; divide transmission by integral(N)")
        said = (
            f"The population grows at the rate {number(free.growth)}, and each case is discounted by that: R0 is "
            "above 1 if the infected share can grow."
        )
        result = replace(result, assumptions=(said,))
    if first.number > UNBOUNDED:
        return replace(result, status="infinite", value=math.inf, reason="a case infects others without limit")
    if first.number < 0 or (first.number and (equations.folding @ first.cases).min() < -1e-3 * first.cases.max()):
        reason = "infection lasts without new cases, or a flow runs backwards. Check the 'new infections' line"
        return replace(result, reason=reason)
    is_one_host = len({one.flow.source for one in equations.channels if one.is_new}) == 1
    is_all_by_contact = not any(one.is_new for gate in equations.gates.values() for one in gate)
    herd = max(0.0, 1 - 1 / max(first.number, 1)) if is_one_host and is_all_by_contact else None
    return replace(result, status="finite", value=first.number, herd_immunity=herd)
