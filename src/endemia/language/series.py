"""The tables that a model's `series` name. They are read once, and travel with the model."""

import math
from collections.abc import Sequence
from typing import Any

from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.model.expression import Call, Text, calls_in
from endemia.model.parts import Definition, Series
from endemia.tables.reading import read_table


def read_series(model: Model, equations: Sequence[Definition]) -> tuple[Series, ...]:
    formulas = [*model.formulas, *(part.formula for part in (*model.parameters, *model.states, *equations))]
    found = {}
    for call in calls_in(formulas, "series"):
        match call.args:
            case (Text(file), Text(column), *_) if (file, column) not in found:
                found[file, column] = _read(model, call, file, column)
    return tuple(found[key] for key in sorted(found))


def _read(model: Model, call: Call, file: str, column: str) -> Series:
    try:
        table = read_table(model.folder / file)
    except InputError as error:
        raise InputError(error.code, error.message, error.hint, error.span or call.span) from None
    values = table.numbers(table.position(column, call.args[1].span)).tolist()
    times: list[Any] = table.dates(0) or table.numbers(0).tolist()
    rows: dict[Any, float] = {}
    for row, (time, value) in enumerate(zip(times, values, strict=True)):
        if time != time or time in rows:
            fault = "this time is in the table twice" if time in rows else "this row has no time"
            raise InputError(
                "E303", fault, "A series needs one row for each time, in the first column.", table.span(row, 0)
            )
        if not math.isnan(value):
            rows[time] = value
    if len(rows) < 2:
        raise InputError(
            "E300", f"'{column}' in {file} has fewer than two values", "Use a parameter instead.", call.span
        )
    return Series(file, column, tuple(sorted(rows)), tuple(rows[time] for time in sorted(rows)))
