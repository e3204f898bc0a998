"""Reasons not to take a fit at face value."""

from collections.abc import Iterator

import numpy as np

from endemia.inference.objective import Objective, is_running_total
from endemia.inference.result import Fit, label
from endemia.model.system import system_of
from endemia.prose import listed, moment, number
from endemia.results import Array


def fit_warnings(fit: Fit, objective: Objective, residuals: Array) -> tuple[str, ...]:
    return (*_about_estimates(fit), *_about_data(fit, objective, residuals))


def _about_estimates(fit: Fit) -> Iterator[str]:
    if vague := [name for name, part in fit.parameters.items() if not part.identifiable]:
        yield (
            f"The data do not determine {listed(vague)}: very different values fit about as well. "
            "Fix a value from other evidence, or add data of another kind."
        )
    for name, part in fit.parameters.items():
        if part.at_bound:
            yield f"The estimate of {name} is on its bound, {number(part.estimate)}, so the intervals are only rough."


def _about_data(fit: Fit, objective: Objective, residuals: Array) -> Iterator[str]:
    times, start = fit.data.times, system_of(fit.model).start_time
    if times[0] - start > 10 * (times[-1] - times[0]) and fit.model.start is None:
        yield (
            f"The model starts at 0, long before the first row at {moment(times[0], fit.model.time_unit, 6)}. "
            "If that is not meant, move the start with a 'start' line or --start."
        )
    by_series = np.split(residuals, np.cumsum(objective.present.sum(axis=1))[:-1])
    for observation, measured, present, errors in zip(
        fit.observations, objective.measured, objective.present, by_series, strict=True
    ):
        values, name = measured[present], label(observation)
        if len(values) < 3:
            continue
        if errors @ errors > 0.9 * len(values) * values.var() > 0:
            yield (
                f"The fit to {name} is hardly better than a flat line. If the data are not flat, the search may have "
                "stopped at a false optimum: try other starting values with --set."
            )
        if is_running_total(observation.args[0]):
            yield f"{name} is a running total, whose errors are not independent, so the standard errors are too small."
        elif len(values) >= 8 and (np.diff(values) >= 0).all() and values[-1] > values[0]:
            yield f"{name} never falls, so it may be cumulative. If so, take its differences and observe a named flow."
        elif len(values) >= 12 and errors[1:] @ errors[:-1] > max(0.5, 3 / np.sqrt(len(values))) * (errors @ errors):
            yield (
                f"The residuals of {name} run in long streaks, so the model misses something and the intervals are "
                "too narrow."
            )
