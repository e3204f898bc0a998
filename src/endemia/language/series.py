"""The tables that a model's `series` name. They are read once, and travel with the model."""

import datetime
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from endemia.diagnostics import Code
from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.calendars import dates_of_years
from endemia.io.tables.reading import read_table, rising_order
from endemia.io.tables.settings import OF_A_SERIES, OF_A_TABLE, choices_of, settings_of
from endemia.io.tables.table import Table
from endemia.io.tables.timeline import Timeline, timeline, warn_of_rivals
from endemia.ir.expression import Call, Text, calls_in
from endemia.model.definition import Model
from endemia.model.statements import Definition, Series
from endemia.model.table_calls import placed, with_arguments
from endemia.units import DAYS_IN


def read_series(model: Model, equations: Sequence[Definition]) -> tuple[Series, ...]:
    formulas = [*model.formulas, *(part.formula for part in (*model.parameters, *model.states, *equations))]
    found = {}
    for call in calls_in(formulas, "series"):
        match call.args:
            case (Text(), Text(), *_) if (key := Series.key_of(call)) not in found:
                with placed(call, 'series("births.csv", "births", "town=York", "time=year")'):
                    found[key] = _read(model, call, *key)
    return tuple(found[key] for key in sorted(found))


def _read(model: Model, call: Call, file: str, column: str, *choices: str) -> Series:
    where = {name.strip(): value.strip() for name, _, value in (choice.partition("=") for choice in choices)}
    names = (name for name in OF_A_TABLE if name not in OF_A_SERIES)
    settings = dict(settings_of({name: where.pop(name.replace("_", "-"), None) for name in names}))
    table, columns = read_table(model.path_of(file), [column], settings.get("time"), where, choices_of(settings))
    at = table.position(column, call.args[1].span)
    if at in columns:
        hint = Hint("Name the column of times, with ", Flag("time"), ".")
        raise InputError("E303", f"'{column}' is taken as the time in {file}", hint)
    values, line = table.numbers(at).tolist(), timeline(table, columns)
    times = _on_the_clock(model, list(line.times), settings.get("time_unit") or line.unit)
    if "time" not in settings:
        warn_of_rivals(table, columns, line)
    if "time_unit" not in settings:
        _warn_of_conversion(model, table, line, times)
    rows = {times[row]: values[row] for row in rising_order(table, columns, times) if not math.isnan(values[row])}
    if len(rows) < 2:
        raise InputError("E300", f"'{column}' in {file} has fewer than two values", "Use a parameter instead.")
    warnings = tuple(with_arguments(one, f"The series '{column}' of {Path(file).name}") for one in table.warnings)
    return Series(file, column, tuple(rows), tuple(rows.values()), choices, warnings)


def _warn_of_conversion(model: Model, table: Table, line: Timeline, times: list[Any]) -> None:
    """Nothing else says how a series was read, and its numbers may have been meant for the model's clock."""
    if line.unit is None or (times == line.times and not line.wraps):
        return
    remedy = Hint("If that is right, add the argument ", Flag("time-unit", line.unit))
    if model.time_unit not in (None, line.unit):
        remedy = Hint(remedy, "; if the numbers are on the model's clock, ", Flag("time-unit", model.time_unit))
    last = times[-1] if isinstance(times[-1], datetime.date) else f"{times[-1]:.10g} {model.time_unit or ''}".strip()
    message = f"The time is {line.description}, and is read as {line.unit}, so the last row is at {last}."
    table.warn(Code.TIME_UNIT_IN_DOUBT, message, Hint(remedy, "."))


def _on_the_clock(model: Model, times: list[Any], unit: str | None) -> list[Any]:
    """Numbers in another unit are converted. For a model that starts on a date, calendar years are dates."""
    if unit is None or model.time_unit is None or isinstance(times[0], datetime.date):
        return times
    if unit == "years" and isinstance(model.start, datetime.date) and 1000 <= min(times) <= max(times) < 9000:
        return dates_of_years(times)
    ratio = DAYS_IN[unit] / DAYS_IN[model.time_unit]
    return [time * ratio.numerator / ratio.denominator for time in times]
