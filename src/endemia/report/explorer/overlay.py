"""Data, beside what the model expects of them at the present values."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from endemia.errors import InputError
from endemia.inference.data import Data, read_data
from endemia.inference.families import centre
from endemia.inference.objective import Objective
from endemia.model.checks import check_observation, with_columns_quoted
from endemia.model.definition import BUILT_IN, Formula, Model
from endemia.model.expression import Text
from endemia.model.parts import Observation
from endemia.model.system import system_of
from endemia.results import Array
from endemia.simulation.times import survey_times
from endemia.tables.grids import Source
from endemia.tables.selecting import Where
from endemia.tables.table import Choices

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
    time: str | None = None,
    where: Where | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
) -> tuple[Model, Overlay | None]:
    """A model with no start is given one, if the rows have dates."""
    given = tuple(
        Observation(Text(column), "normal", (model.formula(formula, f"what {column} measures"),))
        for column, formula in (observe or {}).items()
    )
    for observation in given:
        check_observation(model, observation)
    observations = tuple(with_columns_quoted(model, part) for part in given or model.observations)
    if data is None and not (model.data and observations):
        if given or time or where:
            raise InputError("E304", "there are no data to draw", "Name a CSV or Excel file with --data.")
        return model, None
    if not observations:
        hint = "Use --observe COLUMN=EXPR, or add a line such as: observe cases ~ normal(I)"
        raise InputError("E304", "nothing says what the data measure", hint)
    if data is None:
        data, where = model.path_of(str(model.data)), where or dict(model.where)
    elif isinstance(data, str | Path) and str(data).startswith(BUILT_IN):
        data = model.path_of(str(data))
    model, rows = read_data(model, data, observations, time, where, Choices(sheet, decimal, dates, weeks))
    return model, Overlay(observations, rows)
