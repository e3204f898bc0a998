"""The residuals that least squares makes small."""

from collections.abc import Sequence

import numpy as np

from endemia.errors import InputError
from endemia.inference.data import Data
from endemia.inference.predictor import Predictor
from endemia.inference.windows import SAME_GAP, Windows
from endemia.model import graph
from endemia.model.definition import Model
from endemia.model.expression import Call, Expr, names_in, walk
from endemia.model.parts import Observation
from endemia.model.printing import formula_text
from endemia.model.system import system_of
from endemia.prose import number
from endemia.results import Array
from endemia.simulation.times import output_times


def is_running_total(formula: Expr) -> bool:
    return any(isinstance(part, Call) and part.head == "total" for part in walk(formula))


def windows_for(model: Model, observations: Sequence[Observation], data: Data, times: Array | None = None) -> Windows:
    # A total of the table's own counts begins with its first row; one that the table gives is from the start.
    from_table = any(is_running_total(observation.measured) for observation in observations)
    total_from = data.times[0] - data.interval if from_table else system_of(model).start_time
    return Windows(data.times if times is None else times, data.interval, total_from, times is None)


class Objective:
    def __init__(self, model: Model, names: Sequence[str], observations: Sequence[Observation], data: Data) -> None:
        self.data = data
        self.predictor = Predictor(model, names, [observation.args[0] for observation in observations])
        self._windows = windows_for(model, observations, data)
        self._logged = np.array([[_is_logged(observation)] for observation in observations])
        self.is_weighted = any(len(observation.args) > 1 for observation in observations)
        self._weights = np.array(
            [[1 / _deviation(model, names, part) if self.is_weighted else 1] for part in observations]
        )
        measured = np.array(data.measured)
        self.present = ~np.isnan(measured)
        if (bad := self._logged & (measured <= 0)).any():
            message = f"a lognormal observation must be positive, but one is {number(measured[bad][0])}"
            raise InputError(
                "E302", message, "Use normal(), or leave that value empty.", observations[bad.any(axis=1).argmax()].span
            )
        self.measured = self._transformed(measured)
        self.typical_size = float(np.linalg.norm(self.measured[self.present])) or 1.0
        self._last: tuple[bytes, tuple[Array, Array]] | None = None
        self._check(model, names, observations)

    def _check(self, model: Model, names: Sequence[str], observations: Sequence[Observation]) -> None:
        data, start = self.data, system_of(model).start_time
        if self.present.sum() <= len(names):
            message = f"{self.present.sum()} measured values are too few to estimate {len(names)} and their errors"
            raise InputError("E304", message, "Estimate fewer values, or give more data.")
        output_times(model, data.times)
        first = data.times[self.present.any(axis=0)][0]
        if self.predictor.uses_intervals and first - data.interval < start - SAME_GAP * data.interval:
            message = (
                f"the first count is for {number(first - data.interval, 8)} to {number(first, 8)}, but the model "
                f"starts at {number(start, 8)}"
            )
            raise InputError(
                "E303",
                message,
                "A row's time ends its interval. Start the model earlier, with a 'start' line or --start.",
            )
        for name in (name for observation in observations for name in names_in(observation.measured)):
            if name.name in names and name.name in model.parameter_names:
                message = f"'{name.name}' is estimated, so it cannot stand left of '~'"
                raise InputError(
                    "E304", message, "Move it to the model's side; put a column's name in quotes.", name.span
                )

    def _transformed(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(np.where(self._logged, np.log(values), values) * self._weights)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Expected minus measured for every value present, and the Jacobian of that."""
        if self._last is None or self._last[0] != values.tobytes():
            expected, slopes = self.predictor(values, self._windows)
            with np.errstate(all="ignore"):
                slopes = slopes * (self._weights / np.where(self._logged, expected, 1))[..., None]
            residuals = np.where(np.isfinite(slopes).all(axis=-1), self._transformed(expected) - self.measured, np.inf)
            self._last = values.tobytes(), (residuals[self.present], slopes[self.present])
        return self._last[1]


def _is_logged(observation: Observation) -> bool:
    if observation.distribution not in ("normal", "lognormal"):
        message = f"fitting is by least squares, which cannot use a {observation.distribution} observation"
        raise InputError("E305", message, "Use normal() or lognormal(), or --observe COLUMN=EXPR.", observation.span)
    return observation.distribution == "lognormal"


def _deviation(model: Model, names: Sequence[str], observation: Observation) -> float:
    hint = "Give every series a fixed, positive standard deviation, or give none and one will be estimated."
    if len(observation.args) < 2:
        raise InputError("E305", "some series have a standard deviation and this one has none", hint, observation.span)
    system, formula = system_of(model), observation.args[1]
    setup = system.setup(names)
    is_fixed = all(
        name.name in system.scope
        and not system.scope[name.name].varies
        and not any(part.op == "parameter" for part in graph.in_order([setup[name.name]]))
        for name in names_in(formula)
    )
    if not is_fixed or not system.value_of(formula) > 0:
        raise InputError(
            "E305", f"least squares cannot use the standard deviation {formula_text(formula)}", hint, observation.span
        )
    return system.value_of(formula)
