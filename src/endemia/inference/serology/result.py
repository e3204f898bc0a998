"""The results of a serosurvey: its fit, and a model's calibration to its force of infection or its R0."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from endemia import presentation
from endemia.analysis.long_run import EndemicStates
from endemia.analysis.reproduction_number import r0_value
from endemia.demography.survival import checked_ages
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError
from endemia.extras import Axes, pd
from endemia.files import write_atomically
from endemia.inference.density import ParameterTransform
from endemia.inference.estimates import Estimate
from endemia.inference.maximum_likelihood import maximise, quantile
from endemia.inference.serology.catalytic import (
    MEANINGS,
    BandAverages,
    Catalytic,
    Community,
    Goodness,
    Piecewise,
    SurveyLikelihood,
)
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
from endemia.results import Array, Result
from endemia.structure.infection import infection
from endemia.systems.continuum.equilibria import force_by_age
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system

_RANGE = 1e9  # of each calibrated parameter, to either side of its first guess
_LOOSE = 1.5  # a standard error of the logarithm, beyond which the survey is said not to determine a parameter


@dataclass(frozen=True, repr=False, eq=False)
class Serology(Result):
    """A fitted serosurvey. Ages are in years, rates are per year and intervals are 95%. What is not found is None."""

    topic = presentation.Topic.SEROLOGY

    survey: Survey
    model: Catalytic
    values: Array  # of the model's parameters
    fitted: Array  # each row's expected share of positive tests
    parameters: dict[str, Estimate]
    force_ages: tuple[float, ...]  # where `forces` are taken; for a piecewise shape, where each band starts
    forces: tuple[Estimate, ...]
    goodness: Goodness
    community: Community | None
    mixing: str
    mean_age: Estimate | None
    reproduction: Estimate | None
    r0_by_mixing: dict[str, float]
    warnings: tuple[Diagnostic, ...]

    def force(self, ages: ArrayLike) -> Array:
        """The fitted force of infection a year.

        Args:
            ages: In years.
        """
        return self.model.force(self.values, checked_ages(ages))

    def prevalence(self, ages: ArrayLike, observed: bool = False) -> Array:
        """The fitted seroprevalence, maternal antibodies included.

        Args:
            ages: In years.
            observed: Whether to give the share that this test finds, with its sensitivity and specificity.
        """
        without = self.model.negative if observed else self.model.susceptible
        return 1 - without(self.values, checked_ages(ages))

    @property
    def force_of_infection(self) -> float | list[float]:
        """A number for the constant shape, and otherwise one for each of `force_ages`."""
        return [force.value for force in self.forces] if len(self.forces) > 1 else self.forces[0].value

    @property
    def force_of_infection_interval(self) -> tuple[float, float] | list[tuple[float, float]]:
        intervals = [(force.low, force.high) for force in self.forces]
        return intervals if len(intervals) > 1 else intervals[0]

    @property
    def mean_age_at_infection(self) -> float | None:
        return self.mean_age.value if self.mean_age else None

    @property
    def mean_age_at_infection_interval(self) -> tuple[float, float] | None:
        return self.mean_age.interval if self.mean_age else None

    @property
    def r0(self) -> float | None:
        return self.reproduction.value if self.reproduction else None

    @property
    def r0_interval(self) -> tuple[float, float] | None:
        return self.reproduction.interval if self.reproduction else None

    @property
    def coverage(self) -> Estimate | None:
        if (r0 := self.reproduction) is None:
            return None
        value, low, high = (max(0, 1 - 1 / one) for one in (r0.value, r0.low, r0.high))
        return replace(r0, estimate=value, interval=(low, high))

    @property
    def critical_coverage(self) -> float | None:
        return self.coverage.value if self.coverage else None

    @property
    def critical_coverage_interval(self) -> tuple[float, float] | None:
        return self.coverage.interval if self.coverage else None

    @property
    def transmission(self) -> float | None:
        """With a contact matrix: the risk from one contact times the infectious time, in the matrix's unit of time."""
        has_matrix = self.mixing == "contacts"
        return self.community.transmission(self.values) if self.community and has_matrix and self.r0 else None

    @property
    def assumptions(self) -> list[str]:
        return list(presentation.record(self)["assumptions"])

    @property
    def notes(self) -> list[str]:
        parts = (self.survey, *((self.community.mortality, self.community.contacts) if self.community else ()))
        return [note for part in parts if part for note in part.notes]

    def calibrate(self, model: Model, *names: str) -> "Calibration":
        """Choose a model's transmission so that it explains the survey.

        With births, the model's steady force of infection is fitted to the survey's counts by maximum likelihood.
        Without, one parameter is scaled to give the survey's R0.

        Args:
            model: In continuous age or in age bands, with any vaccination that came after the survey switched off.
            *names: The parameters to calibrate, such as "beta". Their values are the first guess.

        Returns:
            Calibration: The `model` at the estimates, the `parameters` and `r0`.
        """
        chosen = list(dict.fromkeys(model.elements(*names)))
        if not chosen or not (dynamical_system(model).has_life_expectancy or _bands(model)[1]):
            hint = "Name one, such as beta, in a model with 'age 0 to 100' or a group of age bands."
            raise InputError("E248", "a survey calibrates named parameters of a model with age", hint)
        for name in chosen:
            require(Name(name), model.parameter_names, "a parameter")
            if not model.values[name] > 0:
                raise InputError("E248", f"'{name}' must start above 0 to be calibrated", "Give it a rough value.")
        return _by_force(self, model, chosen) if dynamical_system(model).can_persist else _by_r0(self, model, chosen)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page.

        Args:
            path: The file to write.
        """
        write_atomically(Path(path), presentation.page(self))

    def columns(self) -> dict[str, Array]:
        """The rows as read, with their fitted shares."""
        read = {name: getattr(self.survey, name) for name in ("lower", "upper", "tested", "positive")}
        return read | {"fitted": self.fitted}

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.columns())

    def to_dict(self) -> dict[str, Any]:
        """What `endemia serology --json` prints."""
        return presentation.record(self)

    def plot(self, ax: Axes | None = None, force: bool = False) -> Axes:
        """Draw the survey and its fit.

        Args:
            ax: By default, those of a new figure.
            force: Whether to draw the force of infection by age instead.
        """
        from endemia.plots import age_and_space as plots

        oldest, kinks = self.survey.upper.max(), np.array(self.model.shape.kinks)
        ages = np.unique([*np.linspace(0, math.sqrt(oldest), 300) ** 2, *kinks, *np.nextafter(kinks, 0)])
        if force:
            limits = np.array([one.interval for one in self.forces])
            is_stepped = self.model.shape.name in ("constant", "piecewise")
            return plots.force_of_infection(ax, (ages, self.force(ages)), np.array(self.force_ages), limits, is_stepped)
        return plots.seroprevalence(ax, (ages, self.prevalence(ages, observed=True)), *_points(self.survey))


def _points(survey: Survey, most: int = 50) -> tuple[Array, Array]:
    """Ages, and shares with Wilson's intervals. Many small rows are pooled, so that they can be seen."""
    n, count = survey.tested, len(survey.tested)
    pools = np.arange(count) if count <= most else ((np.cumsum(n) - n / 2) / n.sum() * 30).astype(int)
    starts = np.unique(pools, return_index=True)[1]
    tested, positive, ages = (
        np.add.reduceat(values, starts) for values in (n, survey.positive, n * (survey.lower + survey.upper) / 2)
    )
    share, z = positive / tested, quantile(0.975)
    middle = (positive + z**2 / 2) / (tested + z**2)
    half = z * np.sqrt(positive * (1 - share) + z**2 / 4) / (tested + z**2)
    bands = [survey.lower[starts], ages / tested, np.maximum.reduceat(survey.upper, starts)]
    return np.array(bands), np.array([middle - half, share, middle + half])


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """A model calibrated to a serosurvey. Intervals are 95%, and cover only the survey's sampling error."""

    topic = presentation.Topic.SEROLOGY

    model: Model  # with the estimates
    parameters: dict[str, Estimate]
    r0: Estimate
    matches_force: bool  # or else only R0, and then the next two are None
    deviance: float | None
    degrees_of_freedom: int | None
    fit: Serology  # with the model's force of infection, where that is what was matched
    warnings: tuple[Diagnostic, ...]

    @property
    def matched(self) -> str:
        return str(presentation.record(self)["matched"])

    @property
    def interval_method(self) -> str:
        return str(presentation.record(self)["interval_method"])

    def to_dict(self) -> dict[str, Any]:
        """The `calibration` that `endemia serology --json` prints."""
        return presentation.record(self)

    def to_pandas(self) -> "pd.DataFrame":
        rows = {name: (one.value, one.low, one.high) for name, one in self.parameters.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "low", "high"])

    def plot(self, ax: Axes | None = None) -> Axes:
        return self.fit.plot(ax)


def _by_r0(fit: Serology, model: Model, names: list[str]) -> Calibration:
    if fit.reproduction is None or len(names) > 1:
        hint = "Name one parameter, and give the survey --lifespan or --life-table; or give the model births."
        raise InputError("E248", "a model without births can only be given the survey's R0", hint)
    (name,), r0 = names, fit.reproduction
    value, *ends = (
        model.values[name] * _factor_for(model, names, one, 1e-10) if math.isfinite(one) else math.inf
        for one in (r0.value, r0.low, r0.high)
    )
    found = {name: replace(r0, estimate=value, interval=(min(ends), max(ends)))}
    message = f"That R0 assumes that {MEANINGS[fit.mixing]}, which may not be how the model mixes."
    warnings = (Diagnostic(Code.MIXING_ASSUMED, message),)
    return Calibration(model.with_values(**{name: value}), found, r0, False, None, None, fit, warnings)


def _by_force(fit: Serology, model: Model, names: list[str]) -> Calibration:
    """By maximum likelihood, with antibodies gained, lost and tested for as in the survey's own fit."""
    with Progress() as progress:
        likelihood = _ModelLikelihood(fit, model, names, progress)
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
    (catalytic, forces), goodness = likelihood.force(best.values), likelihood.goodness(best.values)
    # By Pearson's test, or because the survey's own shape does far better.
    lost, more = max(goodness.deviance - fit.goodness.deviance, 0), max(len(fit.values) - len(names), 1)
    if (goodness.p_value is not None and goodness.p_value < 0.01) or special.chdtrc(more, lost) < 0.001:
        message = (
            f"The model does not fit the survey: its deviance is {number(goodness.deviance)}, against "
            f"{number(fit.goodness.deviance)} for the {fit.model.shape.name} shape. The intervals are then too "
            "narrow. Look at its mixing, and switch off any vaccination that came after the survey."
        )
        warnings.append(Diagnostic(Code.CALIBRATION_REJECTED, message))
    return Calibration(
        model=model.with_values(**{name: one.value for name, one in parameters.items()}),
        parameters=parameters,
        r0=on_logarithm(float(r0), float(best.covariance.standard_error(gradients)[0])),
        matches_force=True,
        deviance=goodness.deviance,
        degrees_of_freedom=goodness.degrees_of_freedom,
        fit=replace(fit, model=catalytic, values=forces, fitted=1 - likelihood.negative(best.values)),
        warnings=tuple(warnings),
    )


class _ModelLikelihood(SurveyLikelihood):
    """The estimates are a model's parameters, and the force of infection is that of its endemic state."""

    difference_step = 1e-4  # a steady state has fewer good digits than a formula
    hint = "Calibrate fewer parameters."

    def __init__(self, fit: Serology, model: Model, names: list[str], progress: Callable[[str], None]) -> None:
        # Any start with an endemic state will do.
        guess = _factor_for(model, names, max(fit.r0 or 6, 1.5), 0.02) * np.array([model.values[one] for one in names])
        transform = ParameterTransform.with_scale(guess, np.outer(guess, [1 / _RANGE, _RANGE]), guess / _RANGE)
        super().__init__(fit.survey, names, transform)
        _, maternal, reversion = fit.model.split(fit.values)
        self._antibodies = replace(fit.model, maternal=maternal, seroreversion=reversion)
        self.steady_states, self._progress = EndemicStates(model), progress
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


def _wald_on_logarithm(z: float, value: float, error: float) -> Estimate:
    factor = math.exp(z * error / value) if error < 50 * value else math.inf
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
