"""Reproduction numbers: R0 with its evidence, type reproduction numbers, herd immunity, and Rt along a run."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.extras import Axes, pd
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.presentation import Topic
from endemia.prose import number, percent
from endemia.results import Array, Result
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.structure.interpretation import interpretation
from endemia.systems.kinds import dynamical_system
from endemia.systems.next_generation import Contribution, NextGeneration, SpectralRadius
from endemia.systems.protocol import proportions_warning
from endemia.systems.steady.next_generation import effective_numbers
from endemia.systems.trajectory import Trajectory

_MOST_ELASTICITIES, _MOST_HOSTS = 60, 20
_MOST_DERIVATIVES = 1_000_000  # held at once


@dataclass(frozen=True)
class TypeNumber:
    """Cases in one host from one case in it, by any way through the others (Roberts and Heesterbeek 2003)."""

    host: tuple[str, ...]  # its infected states
    value: float  # infinite if the others sustain the infection alone
    coverage: float | None  # the share of that host to protect; None if all would not be enough


@dataclass(frozen=True, repr=False, eq=False)
class ReproductionNumber(SpectralRadius, Result):
    """`value` is infinite or None as `status` says, and `reason` then says why. Rows of F and V follow `infected`."""

    topic = Topic.ANALYSIS
    infected: tuple[str, ...] = ()
    new_infections: tuple[str, ...] = ()
    growth_rate: float | None = None
    herd_immunity: float | None = None
    vectors: tuple[str, ...] = ()  # the infected states of those whom `herd_immunity` leaves susceptible
    in_proportions: bool = False  # whether the population grows or shrinks, so that `model` is the one in shares

    @property
    def _operator(self) -> NextGeneration:
        """It is not kept, since its compiled code cannot be pickled."""
        return dynamical_system(self.model).next_generation()

    @property
    def doubling_time(self) -> float | None:
        return math.log(2) / self.growth_rate if self.growth_rate and self.growth_rate > 0 else None

    @cached_property
    def derivation(self) -> Any:
        """F, V and the disease-free state as SymPy expressions, or None if they are beyond the budget."""
        return self._operator.derivation(self.value)

    @property
    def formula(self) -> Any:
        """A SymPy expression in the parameters that gives `value`, or None if there is no short one."""
        return self.derivation and self.derivation.formula

    @property
    def formula_text(self) -> str | None:
        if self.formula is None:
            return None
        from endemia.ir.computer_algebra import sympy_text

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
        operator, found = self._operator, {}
        for name, elements in together.items():
            ahead, behind = (
                operator.radius_at({element: values[element] * (1 + step) for element in elements})
                for step in (operator.step, -operator.step)
            )
            found[name] = (ahead - behind) / (2 * operator.step * self.value)
        return {name: round(value, operator.digits) + 0.0 for name, value in found.items() if math.isfinite(value)}

    @cached_property
    def herd_immunities(self) -> dict[str, float | None]:
        """By each population's first state: the threshold if it alone is protected; None if that is not enough."""
        reading = interpretation(self.model)
        if self.status != "finite" or len(reading.affected) > _MOST_HOSTS:
            return {}
        if len(reading.affected) == 1 and reading.affected[0] is reading.hosts:
            return {reading.hosts.states[0]: self.herd_immunity}
        operator = self._operator
        return {one.states[0]: operator.herd_immunity(one) for one in reading.affected if operator.can_target}

    @cached_property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        """For control aimed at one host, where there are several."""
        if self.status != "finite" or not self._operator.can_target:
            return ()
        shape = dynamical_system(self.model).skeleton
        structure, found = infection(shape), []
        arrivals = (system_of(shape).stoichiometry > 0) & structure.new_infections
        hosts = [structure.infected & one.members for one in interpretation(self.model).populations]
        hosts = [host for host in hosts if arrivals[host].any()]
        for host in hosts if 1 < len(hosts) <= _MOST_HOSTS else ():
            names, value = tuple(np.array(shape.state_names)[host].tolist()), self._operator.type_number(host)
            found.append(TypeNumber(names, value, None if math.isinf(value) else 1 - 1 / max(value, 1)))
        return tuple(found)

    @cached_property
    def contributions(self) -> dict[str, dict[str, Contribution]]:
        """For each group, what each member does for R0. With seasons, these are taken on average conditions."""
        if self.status != "finite" or not self.value or not self.model.stratification:
            return {}
        return self._operator.contributions()

    def to_pandas(self) -> "pd.DataFrame":
        values, names = self.model.values, self.model.parameter_names
        listed = self.elasticities if len(names) > _MOST_ELASTICITIES else names
        shown = {name: values.get(name, math.nan) for name in listed}
        return pd.DataFrame({"value": shown, "elasticity": self.elasticities}).rename_axis("parameter")

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.sweeps import elasticity_bars

        return elasticity_bars(ax, self.elasticities)


@per_model
def r0(model: Model) -> ReproductionNumber:
    """The basic reproduction number, with all controls in place.

    It is the spectral radius of the next-generation matrix at the disease-free state, or of the operator on the
    disease-free cycle or over continuous age or space.

    Args:
        model: The model. Rates that change without repeating are taken as at its start.

    Returns:
        ReproductionNumber: With F and V, a formula, the growth rate, herd immunity and elasticities. If the population
        grows or shrinks exponentially, it is that of the proportions.

    Example:
        >>> vaccinated = endemia.load("measles").with_values(p=0.95)
        >>> endemia.r0(vaccinated).value < 1
        True
    """
    system = dynamical_system(model)
    if system.homogeneous is not None:
        local, said = r0(system.homogeneous), "It is the same at every place, and is taken ahead of the first cases."
        return replace(local, effective_at_start=None, assumptions=(*local.assumptions, said))
    if system.proportions is not None:
        return _in_proportions(model, r0(system.proportions))
    reading, structure, names = interpretation(model), infection(system.skeleton), np.array(model.state_names)
    new = (flow.label for flow, is_new in zip(system.skeleton.flows, structure.new_infections, strict=True) if is_new)
    said_first = (*system.cautions, *reading.warnings, *system.start_cautions)
    operator = system.next_generation()
    result = ReproductionNumber(
        **{part.name: getattr(operator, part.name) for part in fields(SpectralRadius)},
        infected=tuple(names[structure.infected].tolist()),
        new_infections=tuple(dict.fromkeys(new)),
        vectors=tuple(names[structure.infected & reading.vectors].tolist()),
        growth_rate=operator.growth_rate(),
    )
    assumptions = (*filter(None, [operator.size_assumption]), *result.assumptions)
    result = replace(result, assumptions=assumptions, warnings=(*said_first, *result.warnings))
    if result.status != "finite":
        return result
    if result.growth_rate is None and (result.value or 0) > 1:  # below 1 there need be none
        said = "The growth rate is undecided, because the Euler-Lotka equation could not be solved."
        result = replace(result, warnings=(*result.warnings, Diagnostic(Code.GROWTH_RATE_UNDECIDED, said)))
    threshold = operator.herd_immunity(reading.hosts)
    if threshold and not operator.stops_growth(reading.hosts, threshold):
        reason = f"it falls to 1 with {percent(threshold)} immune, but infection does not stop growing there"
        return result.refuted(reason)
    return replace(result, herd_immunity=threshold)


def r0_value(model: Model) -> float | None:
    """The value alone, which is far quicker on a mesh. None where there is none; it raises if that is undecided."""
    system = dynamical_system(model)
    found = r0(model) if system.has_kernels or system.homogeneous else system.next_generation()
    if found.failure:
        raise found.failure
    return found.value


def _in_proportions(model: Model, found: ReproductionNumber) -> ReproductionNumber:
    said = "The population changes in size, so R0, the growth rate and the doubling time are those of proportions."
    system, operator = dynamical_system(model), found._operator
    if found.status == "finite" and (in_numbers := operator.radius_of_first(len(model.flows))) is not None:
        said += f" Without that dilution, a case causes {number(in_numbers)} others."
    warnings = dict.fromkeys([*system.cautions, *found.warnings, *system.start_cautions, proportions_warning(model)])
    return replace(found, in_proportions=True, assumptions=(said, *operator.assumptions), warnings=tuple(warnings))


def rt(run: Trajectory) -> Array:
    """The effective reproduction number: how many people one case infects, if conditions stayed as they are.

    It is the spectral radius of F V^-1 with flows per head, so it is R0 S/N in the SIR model, and 1 at every endemic
    equilibrium.

    Args:
        run: From `simulate`, for a model without continuous age, space or clocks.

    Returns:
        numpy.ndarray: One value for each output time.

    Example:
        >>> run = endemia.simulate(endemia.load("sir"), range(100))
        >>> is_falling = endemia.rt(run) < 1
    """
    return rt_at_every(run, 1)


def rt_at_every(run: Trajectory, stride: int) -> Array:
    """At `run.times[::stride]`."""
    model = run.model
    if not infection(model).infected.any():
        raise InputError("E214", "this model has no infected states, so it has no Rt", "Add a line such as: infected I")
    system, times, states = system_of(model), run.times[::stride], run.states.T[::stride]
    changing = {
        at: run.solution.along(part.name)[::stride]
        for at, part in enumerate(system.parameters)
        if dynamics_of(model).scope[part.name].varies
    }
    found, step = [], max(_MOST_DERIVATIVES // (len(system.rates) * len(system.states) + len(system.parameters)), 1)
    for some in (slice(first, first + step) for first in range(0, len(times), step)):
        parameters = np.tile(system.parameter_values, (len(times[some]), 1))
        for at, values in changing.items():
            parameters[:, at] = values[some]
        found.append(effective_numbers(model, times[some], states[some], parameters))
    return np.concatenate(found)
