"""The tables that a model's `series` name. They are read once, and travel with the model."""

import math
from collections.abc import Sequence
from typing import Any

from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.model.expression import Call, Text, calls_in
from endemia.model.parts import Definition, Series
from endemia.tables.reading import read_table, rising_order
from endemia.tables.timeline import timeline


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
        table, columns = read_table(model.path_of(file), [column])
        at = table.position(column, call.args[1].span)
        if at in columns:
            raise InputError("E303", f"'{column}' is taken as the time in {file}", "Put the times in the first column.")
        values, times = table.numbers(at).tolist(), list[Any](timeline(table, columns).times)
        rows = {times[row]: values[row] for row in rising_order(table, columns, times) if not math.isnan(values[row])}
    except InputError as error:
        hint = (
            "A series takes no flags: save one series, with decimal points and year-month-day."
            if "--" in error.hint
            else error.hint
        )
        raise InputError(error.code, error.message, hint, error.span or call.span) from None
    if len(rows) < 2:
        raise InputError(
            "E300", f"'{column}' in {file} has fewer than two values", "Use a parameter instead.", call.span
        )
    return Series(file, column, tuple(rows), tuple(rows.values()))
