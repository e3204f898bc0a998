"""A model's transmission, chosen so that its steady force of infection explains a serosurvey."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, special

from endemia.analysis.long_run import EndemicStates
from endemia.analysis.reproduction_number import r0_value
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError
from endemia.inference.serology.catalytic import Piecewise
from endemia.inference.serology.community import MEANINGS
from endemia.inference.serology.estimates import Estimate
from endemia.inference.serology.likelihood import Likelihood
from endemia.inference.serology.model_force import has_age, has_births, stepped_force
from endemia.inference.serology.result import Serology
from endemia.ir.expression import Name
from endemia.model.definition import Model
from endemia.model.validation import require
from endemia.progress import Progress
from endemia.prose import listed, number, wrapped
from endemia.results import Array, Result, fields_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_Z, _NUDGE = 1.959964, 1e-4
_BY_FORCE = "the model's steady force of infection, by binomial likelihood"
_BY_R0 = "R0, as the model has no births and so no steady state"


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """`model` has the estimates. Intervals are 95%, and cover only the survey's sampling error."""

    model: Model
    parameters: dict[str, Estimate]
    r0: Estimate
    matched: str
    deviance: float | None
    degrees_of_freedom: int | None
    fit: Serology  # with the model's force of infection, where that is what was matched
    warnings: tuple[Diagnostic, ...]

    @property
    def interval_method(self) -> str:
        return "Wald, on the logarithm" if self.matched == _BY_FORCE else "profile likelihood"

    def summary(self) -> str:
        lines = [f"It matches {self.matched}."]
        for name, one in [*self.parameters.items(), ("R0", self.r0)]:
            lines.append(f"{name} = {number(one.value)} (95%: {' to '.join(map(number, one.interval))})")
        if self.deviance is not None:
            lines.append(f"The deviance is {number(self.deviance)} on {self.degrees_of_freedom} degrees of freedom.")
        return "\n".join(
            [f"Calibration of {self.model.title or 'the model'}", *(wrapped(line, "  ") for line in lines)]
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameters": {
                name: {"estimate": one.value, **fields_of(one, "interval")} for name, one in self.parameters.items()
            },
            "r0": fields_of(self.r0, "value interval"),
            **fields_of(self, "matched interval_method deviance degrees_of_freedom warnings"),
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {name: (one.value, *one.interval) for name, one in self.parameters.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "low", "high"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        return self.fit.plot(ax)


def calibrate(fit: Serology, model: Model, given: Sequence[str]) -> Calibration:
    names = list(dict.fromkeys(model.elements(*given)))
    if not names or not has_age(model):
        message = "a survey calibrates named parameters of a model with age"
        hint = "Name one, such as beta, in a model with 'age 0 to 100' or a group of age bands."
        raise InputError("E248", message, hint)
    for name in names:
        require(Name(name), model.parameter_names, "a parameter")
        if not model.values[name] > 0:
            raise InputError("E248", f"'{name}' must start above 0 to be calibrated", "Give it a rough value.")
    if not has_births(model):
        return _by_r0(fit, model, names)
    # Any start with an endemic state will do.
    factor = _factor_for(model, names, max(fit.r0 or 6, 1.5), 0.02)
    return _by_force(fit, model, names, np.log([factor * model.values[name] for name in names]))


def _r0_with(model: Model, names: list[str], values: Array) -> float:
    changed = model.with_values(**dict(zip(names, values.tolist(), strict=True)))
    return r0_value(changed) or math.nan


def _factor_for(model: Model, names: list[str], wanted: float, tolerance: float) -> float:
    """By which to multiply the parameters for that R0."""
    values = np.array([model.values[name] for name in names])

    def gap(power: float) -> float:
        return math.log(_r0_with(model, names, values * math.exp(power)) / wanted or math.nan)

    near, near_gap, step = 0.0, gap(0.0), 0.1
    for _ in range(30):
        if abs(near_gap) < tolerance:
            return math.exp(near)
        if not math.isfinite(far_gap := gap(near + step)) or not abs(far_gap - near_gap) > 1e-9 * abs(step):
            break
        near, near_gap, step = near + step, far_gap, float(np.clip(step * far_gap / (near_gap - far_gap), -5, 5))
    message = f"no value of {listed(names)} gives the model an R0 of {number(wanted)}"
    raise InputError("E248", message, "Choose a parameter that scales transmission, in a model whose R0 is defined.")


def _by_r0(fit: Serology, model: Model, names: list[str]) -> Calibration:
    if fit.reproduction is None or len(names) > 1:
        hint = "Name one parameter, and give the survey --lifespan or --life-table; or give the model births."
        raise InputError("E248", "a model without births can only be given the survey's R0", hint)
    (name,), wanted = names, fit.reproduction
    value, *ends = (
        model.values[name] * _factor_for(model, names, one, 1e-10) if math.isfinite(one) else math.inf
        for one in (wanted.value, *wanted.interval)
    )
    message = f"That R0 assumes that {MEANINGS[fit.mixing]}, which may not be how the model mixes."
    warning = Diagnostic(Code.MIXING_ASSUMED, message)
    estimates = {name: Estimate(value, (min(ends), max(ends)))}
    return Calibration(model.with_values(**{name: value}), estimates, wanted, _BY_R0, None, None, fit, (warning,))


def _by_force(fit: Serology, model: Model, names: list[str], start: Array) -> Calibration:
    settling, oldest = EndemicStates(model), float(fit.survey.upper.max())
    _, maternal, reversion = fit.model.split(fit.values)

    def predicted(logs: Array) -> tuple[Likelihood, Array]:
        progress(f"Calibrating: {listed(map(number, np.exp(logs)))}")
        cuts, forces = stepped_force(settling(dict(zip(names, np.exp(logs).tolist(), strict=True))), oldest)
        catalytic = replace(fit.model, shape=Piecewise(cuts, "piecewise"), maternal=maternal, seroreversion=reversion)
        return Likelihood(catalytic, fit.survey), forces

    def slopes(function: Any, logs: Array) -> Array:
        return np.asarray(optimize.approx_fprime(logs, function, _NUDGE)).reshape(-1, len(logs))

    def residuals(logs: Array) -> Array:
        likelihood, forces = predicted(logs)
        return likelihood.residuals(forces)

    with Progress() as progress:
        found = optimize.least_squares(
            lambda step: residuals(start + step),
            0 * start,
            lambda step: slopes(residuals, start + step),
            xtol=1e-7,
            max_nfev=80,
        )
        if found.status <= 0:
            raise ComputationError("E405", "the calibration does not converge", "Calibrate fewer parameters.")
        likelihood, forces = predicted(logs := start + found.x)
        rise = slopes(lambda logs: math.log(_r0_with(model, names, np.exp(logs))), logs)[0]
    # A direction that the survey does not see gets a huge variance, where a pseudo-inverse would give it none.
    covariance = np.linalg.inv(found.jac.T @ found.jac + 1e-9 * np.eye(len(names)))
    spreads = np.sqrt(np.diag(covariance))
    estimates = {name: _estimate(log, spread) for name, log, spread in zip(names, logs, spreads, strict=True)}
    number_of = _estimate(math.log(_r0_with(model, names, np.exp(logs))), math.sqrt(rise @ covariance @ rise))
    deviance, freedom = likelihood.deviance(forces), len(fit.survey.tested) - len(names)
    warnings = list(settling.warnings)
    if loose := [name for name, spread in zip(names, spreads, strict=True) if spread > 1.5]:
        warnings.append(
            Diagnostic(
                Code.SURVEY_UNINFORMATIVE, f"The survey does not determine {listed(loose)}. Calibrate fewer parameters."
            )
        )
    if _misfits(fit, likelihood, forces, len(names)):
        warnings.append(
            Diagnostic(
                Code.CALIBRATION_REJECTED,
                f"The model does not fit the survey: its deviance is {number(deviance)}, against "
                f"{number(fit.goodness.deviance)} for the {fit.model.shape.name} shape. The intervals are then too "
                "narrow. Look at its mixing, and switch off any vaccination that came after the survey.",
            )
        )
    shown = replace(fit, model=likelihood.model, values=forces, fitted=1 - likelihood.negative(forces))
    calibrated = model.with_values(**{name: one.value for name, one in estimates.items()})
    return Calibration(calibrated, estimates, number_of, _BY_FORCE, deviance, freedom, shown, tuple(warnings))


def _estimate(log: float, spread: float) -> Estimate:
    reach = _Z * spread if spread < 50 else math.inf
    return Estimate(math.exp(log), (math.exp(log - reach), math.exp(log + reach)))


def _misfits(fit: Serology, likelihood: Likelihood, forces: Array, count: int) -> bool:
    """By Pearson's test, or because the survey's own shape does far better."""
    chance = likelihood.misfit(forces, estimated=count)[2]
    lost, more = likelihood.deviance(forces) - fit.goodness.deviance, max(len(fit.values) - count, 1)
    return (chance is not None and chance < 0.01) or special.chdtrc(more, max(lost, 0)) < 0.001
