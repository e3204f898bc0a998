"""Data, beside what the model expects of them at the present values."""

from collections.abc import Mapping
from dataclasses import dataclass

from endemia.errors import InputError
from endemia.inference.data import Data, read_data
from endemia.inference.families import centre
from endemia.inference.objective import Objective
from endemia.inference.preparing import observations_for, table_for
from endemia.io.tables.grids import Source
from endemia.io.tables.selecting import GivenWhere, where_of
from endemia.io.tables.settings import OF_A_TABLE, Given, settings_of
from endemia.model.checks import with_columns_quoted
from endemia.model.definition import Formula, Model
from endemia.model.parts import Observation
from endemia.model.system import system_of
from endemia.results import Array
from endemia.systems.integration.times import survey_times

_POINTS = 300


@dataclass(frozen=True)
class Pairing:
    name: str
    row_times: Array
    measured: Array
    times: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class Overlay:
    observations: tuple[Observation, ...]
    data: Data

    def beside(self, model: Model) -> list[Pairing]:
        """Through a fit's own machinery, so that intervals, totals and reporting mean what they do there."""
        objective, rows = Objective(model, (), self.observations, self.data), self.data.times
        is_by_row = objective.predictor.uses_intervals or any(one.totalled is not None for one in objective.series)
        times = None
        if not (is_by_row or self.data.columns or len(rows) >= _POINTS):
            start = system_of(model).start_time
            times = survey_times(model, rows[-1], _POINTS, start if rows[0] - start < rows[-1] - rows[0] else rows[0])
        prediction = objective.prediction(1, False, times)
        prediction.run(1)
        if error := next(filter(None, prediction.batch.errors.values()), None):
            raise error
        objective.increases(prediction.found)
        pairs = prediction.found[0, 0].T.reshape(len(objective.series), 2, -1)
        return [
            Pairing(one.name, rows, one.values, rows if times is None else times, centre(one.distribution, *pair))
            for one, pair in zip(objective.series, pairs, strict=True)
        ]


def read_overlay(
    model: Model,
    data: "Source | None",
    *,
    observe: Mapping[str, Formula] | None = None,
    where: GivenWhere | None = None,
    **settings: Given,
) -> tuple[Model, Overlay | None]:
    """`settings` are `fit`'s arguments for reading a table. A model with no start may be given one."""
    if unknown := settings.keys() - set(OF_A_TABLE):
        raise TypeError(f"explore() got an unexpected keyword argument '{min(unknown)}'")
    flags = settings_of(settings)
    observations = tuple(with_columns_quoted(model, part) for part in observations_for(model, observe))
    if data is None and not (model.data and observations):
        if observe or where or settings.get("time"):
            raise InputError("E304", "there are no data to draw", "Name a CSV or Excel file with --data.")
        return model, None
    if not observations:
        hint = "Use --observe COLUMN=EXPR, or add a line such as: observe cases ~ normal(I)"
        raise InputError("E304", "nothing says what the data measure", hint)
    source, where, flags = table_for(model, data, where_of(where), flags)
    model, rows = read_data(model, source, observations, where, flags)
    return model, Overlay(observations, rows)
