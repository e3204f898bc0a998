"""Least squares within bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from endemia.errors import ComputationError, InputError
from endemia.inference.data import read_data
from endemia.inference.diagnosis import fit_warnings
from endemia.inference.objective import Objective
from endemia.inference.result import Fit
from endemia.inference.uncertainty import Estimate, Uncertainty
from endemia.model.checks import check_observation, require
from endemia.model.definition import Formula, Model, as_formula
from endemia.model.expression import Name, Text
from endemia.model.parts import Observation
from endemia.model.system import system_of
from endemia.prose import number
from endemia.results import Array
from endemia.tables.grids import Source
from endemia.tables.selecting import Where
from endemia.tables.table import Choices

_MOST_EVALUATIONS = 1000


def fit(
    model: Model,
    data: "Source | None" = None,
    *,
    estimate: Sequence[str] | None = None,
    observe: Mapping[str, Formula] | None = None,
    time: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    where: Where | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
) -> Fit:
    """Fit parameters or starting values to a file or a DataFrame. Each argument overrides the model's own line.

    `observe` maps a column to what it measures, `time` names the column of times, and the search starts from the
    model's present values. `where` chooses rows, and the last four settle what a file leaves open.
    """
    observations = _observations(model, observe)
    names = _names(model, estimate)
    limits = _limits(model, names, bounds or {})
    if data is None and model.data is None:
        raise InputError(
            "E304", "there are no data to fit", 'Name a CSV or Excel file, or add a line: data "cases.csv"'
        )
    source = model.folder / str(model.data) if data is None else data
    model, rows = read_data(model, source, observations, time, where, Choices(sheet, decimal, dates, weeks))
    objective = Objective(model, names, observations, rows)
    values, at_bound = _minimise(objective, np.array([model.values[name] for name in names]), limits)
    residuals, jacobian = objective(values)
    rss, freedom = float(residuals @ residuals), len(residuals) - len(names)
    uncertainty = Uncertainty.of(jacobian, *((1.0, None) if objective.is_weighted else (rss / freedom, freedom)))
    errors = uncertainty.standard_error(np.eye(len(names)))
    estimates = {
        name: Estimate.of(
            float(values[at]), float(errors[at]), uncertainty.quantile, tuple(limits[at]), bool(at_bound[at])
        )
        for at, name in enumerate(names)
    }
    fitted = model.with_values(**dict(zip(names, values.tolist(), strict=True)))
    method = "forward sensitivities" if objective.predictor.is_exact else "central differences"
    result = Fit(fitted, estimates, rss, len(residuals), uncertainty, objective.data, observations, method)
    return replace(result, warnings=fit_warnings(result, objective, residuals))


def _observations(model: Model, observe: Mapping[str, Formula] | None) -> tuple[Observation, ...]:
    given = tuple(
        Observation(Text(column), "normal", (as_formula(formula, f"what {column} measures"),))
        for column, formula in (observe or {}).items()
    )
    for observation in given:
        check_observation(model, observation)
    if not given and not model.observations:
        hint = "Use --observe COLUMN=EXPR, or add a line such as: observe cases ~ normal(I)"
        raise InputError("E304", "nothing says what the data measure", hint)
    return given or model.observations


def _names(model: Model, estimate: Sequence[str] | None) -> tuple[str, ...]:
    names = tuple(dict.fromkeys([estimate] if isinstance(estimate, str) else estimate or model.estimate))
    if not names:
        raise InputError("E304", "nothing says what to estimate", "Use --estimate a,b, or add a line: estimate a, b")
    for name in names:
        require(Name(name), model.values, "a parameter or a state")
    return names


def _limits(model: Model, names: Sequence[str], given: Mapping[str, tuple[float, float]]) -> Array:
    for name, (low, high) in given.items():
        require(Name(name), names, "being estimated")
        if not low < high:
            message = f"the bounds of '{name}', {number(low)} and {number(high)}, leave no room"
            raise InputError("E211", message, "Write the lower bound first.")
    return np.array([given.get(name) or system_of(model).bounds(name) for name in names], dtype=float)


def _minimise(objective: Objective, start: Array, limits: Array) -> tuple[Array, np.ndarray]:
    from scipy.optimize import least_squares

    low, high = limits.T
    start = np.clip(start, low, high)
    # In units of the starting values and of the data, so that the tolerances mean the same for every model.
    unit = np.where(start != 0, np.abs(start), np.where(np.isfinite(high - low), (high - low) / 10, 1.0))
    start = np.where(start == low, low + 1e-3 * unit, np.where(start == high, high - 1e-3 * unit, start)).clip(
        low, high
    )
    first = objective(start)[0]
    if not np.isfinite(first).all():
        hint = "Look for a logarithm of zero, or start from other values with --set."
        raise ComputationError(
            "E405", "at the starting values, the model's expectation is not finite in every row", hint
        )
    size = objective.typical_size

    def residuals(scaled: Array) -> Array:
        try:
            return objective(scaled * unit)[0] / size
        except ComputationError:  # a trial step went where the model cannot be run: the optimiser then steps back
            return np.full(len(first), math.inf)

    found = least_squares(
        residuals, start / unit, lambda scaled: objective(scaled * unit)[1] * unit / size, (low / unit, high / unit),
        x_scale="jac", ftol=1e-13, xtol=1e-11, gtol=1e-15, max_nfev=_MOST_EVALUATIONS,
    )  # fmt: skip
    if found.status == 0:
        hint = "Start nearer the data with --set, narrow the search with --bounds, or estimate fewer values."
        raise ComputationError("E405", f"the fit did not converge in {_MOST_EVALUATIONS} runs of the model", hint)
    return _onto_bounds(objective, found.x * unit, limits, unit)


def _onto_bounds(objective: Objective, values: Array, limits: Array, unit: Array) -> tuple[Array, np.ndarray]:
    """The optimiser stays strictly inside, so a value that ends next to a bound and presses on it is put there."""
    residuals, jacobian = objective(values)
    pressed = np.where(residuals @ jacobian > 0, limits[:, 0], limits[:, 1])
    at_bound = np.abs(values - pressed) < 1e-7 * unit
    try:
        is_defined = all(np.isfinite(part).all() for part in objective(np.where(at_bound, pressed, values)))
    except ComputationError:
        is_defined = False
    return np.where(at_bound & is_defined, pressed, values), at_bound
