"""Calibration of a model to a serosurvey: its transmission, chosen to match the force of infection by age, or R0."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from endemia.analysis.long_run import EndemicStates
from endemia.analysis.reproduction_number import r0_value
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError
from endemia.inference.density import ParameterTransform
from endemia.inference.estimates import Estimate
from endemia.inference.maximum_likelihood import maximise
from endemia.inference.serology.catalytic import Catalytic, Piecewise
from endemia.inference.serology.likelihood import BandAverages, Goodness, SurveyLikelihood
from endemia.inference.serology.survey import Survey
from endemia.ir.expression import Name
from endemia.model.continuum import year_of
from endemia.model.definition import Model
from endemia.model.strata import split_name
from endemia.model.system import system_of
from endemia.model.validation import require
from endemia.numerics.newton import AT_ROOT, Step, newton
from endemia.progress import Progress
from endemia.prose import listed, number
from endemia.results import Array
from endemia.structure.infection import infection
from endemia.systems.continuum.equilibria import force_by_age
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system

_RANGE = 1e9  # of each parameter, to either side of its first guess
_LOOSE = 1.5  # a standard error of the logarithm, beyond which the survey is said not to determine a parameter


@dataclass(frozen=True)
class ForceMatch:
    """The estimates, and the piecewise force of infection that the model has at them."""

    parameters: dict[str, Estimate]
    r0: Estimate
    catalytic: Catalytic
    forces: Array
    negative: Array  # each row's expected share of negative tests
    goodness: Goodness
    warnings: tuple[Diagnostic, ...]


def calibrated_names(model: Model, given: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(model.elements(*given)))
    if not names or not (dynamical_system(model).has_life_expectancy or _bands(model)[1]):
        message = "a survey calibrates named parameters of a model with age"
        hint = "Name one, such as beta, in a model with 'age 0 to 100' or a group of age bands."
        raise InputError("E248", message, hint)
    for name in names:
        require(Name(name), model.parameter_names, "a parameter")
        if not model.values[name] > 0:
            raise InputError("E248", f"'{name}' must start above 0 to be calibrated", "Give it a rough value.")
    return names


def match_r0(model: Model, name: str, wanted: Estimate) -> Estimate:
    """The values of that parameter that give the model this R0, and the ends of its interval."""
    value, *ends = (
        model.values[name] * _factor_for(model, [name], one, 1e-10) if math.isfinite(one) else math.inf
        for one in (wanted.value, wanted.low, wanted.high)
    )
    return replace(wanted, estimate=value, interval=(min(ends), max(ends)))


def match_force(
    model: Model, names: list[str], antibodies: Catalytic, survey: Survey, rough_r0: float | None
) -> ForceMatch:
    """By maximum likelihood. `antibodies` says how they are gained, lost and tested for; its shape is not used."""
    # Any start with an endemic state will do.
    guess = _factor_for(model, names, max(rough_r0 or 6, 1.5), 0.02) * np.array([model.values[name] for name in names])
    with Progress() as progress:
        likelihood = _ModelLikelihood(model, names, guess, antibodies, survey, progress)
        best = maximise(likelihood, 1)
        if not best.searches.converged[0]:
            raise ComputationError("E405", "the calibration does not converge", likelihood.hint)
        r0_at = partial(np.apply_along_axis, lambda values: [_r0_with(model, names, values)], 1)
        (r0,), gradients = best.transform.differences(r0_at, best.values, likelihood.difference_step)
    on_logarithm = partial(_wald_on_logarithm, best.quantile)
    parameters = dict(zip(names, map(on_logarithm, best.values.tolist(), best.standard_errors.tolist()), strict=True))
    warnings = list(likelihood.steady_states.warnings)
    if loose := [name for name, one in parameters.items() if not one.identifiable]:
        message = f"The survey does not determine {listed(loose)}. Calibrate fewer parameters."
        warnings.append(Diagnostic(Code.SURVEY_UNINFORMATIVE, message))
    number_of = on_logarithm(float(r0), float(best.covariance.standard_error(gradients)[0]))
    fitted = *likelihood.force(best.values), likelihood.negative(best.values), likelihood.goodness(best.values)
    return ForceMatch(parameters, number_of, *fitted, tuple(warnings))


class _ModelLikelihood(SurveyLikelihood):
    """The estimates are a model's parameters, and the force of infection is that of its endemic state."""

    difference_step = 1e-4  # a steady state has fewer good digits than a formula
    hint = "Calibrate fewer parameters."

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        guess: Array,
        antibodies: Catalytic,
        survey: Survey,
        progress: Callable[[str], None],
    ) -> None:
        transform = ParameterTransform.with_scale(guess, np.outer(guess, [1 / _RANGE, _RANGE]), guess / _RANGE)
        super().__init__(survey, names, transform)
        self.steady_states, self._antibodies, self._progress = EndemicStates(model), antibodies, progress
        self._forces: dict[tuple[float, ...], tuple[Catalytic, Array]] = {}

    def force(self, values: Array) -> tuple[Catalytic, Array]:
        """As a piecewise catalytic model, and its values."""
        if (key := tuple(values.tolist())) not in self._forces:
            self._progress(f"Calibrating: {listed(map(number, key))}")
            point = self.steady_states(dict(zip(self.names, key, strict=True)))
            cuts, forces = _stepped_force(point, float(self.survey.upper.max()))
            self._forces[key] = replace(self._antibodies, shape=Piecewise(cuts, "piecewise")), forces
        return self._forces[key]

    def negative(self, values: Array) -> Array:
        catalytic, forces = self.force(values)
        return BandAverages(self.survey, catalytic.shape.kinks).negative(catalytic, forces)


def _wald_on_logarithm(quantile: float, value: float, error: float) -> Estimate:
    factor = math.exp(quantile * error / value) if error < 50 * value else math.inf
    return Estimate(value, error, (value / factor, value * factor), error <= _LOOSE * value)


def _r0_with(model: Model, names: list[str], values: Array) -> float:
    return r0_value(model.with_values(**dict(zip(names, values.tolist(), strict=True)))) or math.nan


def _factor_for(model: Model, names: list[str], wanted: float, tolerance: float) -> float:
    """By which to multiply the parameters for that R0. Newton's method works on the logarithms of both."""
    values = np.array([model.values[name] for name in names])

    def gap(power: Array) -> float:
        return math.log(_r0_with(model, names, values * np.exp(power)) / wanted or math.nan)

    def step_at(power: Array) -> Step | None:
        if abs(here := gap(power)) < tolerance:
            return AT_ROOT
        elasticity = (gap(power + 0.01) - here) / 0.01
        return Step(np.array([-here / elasticity])) if abs(elasticity) > 1e-9 else None

    if not (found := newton(step_at, np.zeros(1), 30, radius=5)).converged:
        message = f"no value of {listed(names)} gives the model an R0 of {number(wanted)}"
        hint = "Choose a parameter that scales transmission, in a model whose R0 is defined."
        raise InputError("E248", message, hint)
    return math.exp(found.point[0])


def _bands(model: Model) -> tuple[tuple[float, ...], dict[int, int]]:
    """The edges of the age bands, and the band of each susceptible state that has one."""
    edges, found = tuple[float, ...](), {}
    for at in np.flatnonzero(infection(model).susceptible).tolist() if model.stratification else ():
        assert model.stratification is not None
        base, labels = split_name(model.state_names[at])
        for group, label in zip(model.stratification.axes.get(base, ()), labels, strict=True):
            if group.edges and edges in ((), group.edges):
                edges, found[at] = group.edges, group.positions[label]
    return edges, found


def _stepped_force(point: Equilibrium, oldest: float) -> tuple[tuple[float, ...], Array]:
    """The ages up to `oldest` at which it changes, and its value from birth and from each of them."""
    if point.model.time_unit is None:
        raise InputError("E204", "a survey is in years, so the model needs a unit of time", "Add: time years")
    year = year_of(point.model)
    if point.profile is not None:
        # Each node stands for a stretch as long as its weight, so the sum over a panel is the exact integral.
        mesh = point.profile.mesh
        edges, forces = (mesh.edges[0] + np.append(0, np.cumsum(mesh.weights))) / year, force_by_age(point)
    else:
        edges, forces = _by_band(point)
    if edges[0] > 0:
        raise InputError("E248", f"the model's ages start at {edges[0]:g}", "A survey needs them from birth.")
    cuts = edges[1:-1][edges[1:-1] < oldest]
    return tuple(cuts.tolist()), np.maximum(forces[: len(cuts) + 1] * year, 1e-12)


def _by_band(point: Equilibrium) -> tuple[Array, Array]:
    model, system = point.model, system_of(point.model)
    (edges, bands), state = _bands(model), np.nan_to_num(list(point.state.values()))
    state[list(bands)] = np.maximum(state[list(bands)], 1e-30 * state.max())
    rates, cases = system.at(system.rates, state), np.zeros(len(edges) - 1)
    for flow, source in infection(model).taken_from.items():
        if source in bands:
            cases[bands[source]] += rates[flow]
    people = np.bincount(list(bands.values()), state[list(bands)], len(cases))
    return np.array(edges), cases / np.maximum(people, 1e-300)
