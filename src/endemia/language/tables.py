"""The tables that a model names: series, life tables and contact matrices. Each is read once, and travels with it.

The readers are imported only for a model that has such a table, to keep the first run quick.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from endemia.diagnostics import Code
from endemia.errors import Flag, Hint, InputError
from endemia.io.tables.calendars import dates_of_years
from endemia.io.tables.settings import OF_A_SERIES, OF_A_TABLE, choices_of, settings_of
from endemia.ir.expression import Call, Text, calls_in
from endemia.model.definition import Model
from endemia.model.statements import INTEGRALS, ContactTable, Continuum, Deaths, Definition, Series
from endemia.model.table_calls import arguments_of, errors_at, with_arguments, without_flags
from endemia.units import DAYS_IN

if TYPE_CHECKING:
    from endemia.io.tables.table import Table
    from endemia.io.tables.timeline import Timeline

_LIFE_TABLE = 'mortality life_table("life.csv", "females", "year=2019", "sheet=UK")'


def read_series(model: Model, equations: Sequence[Definition]) -> tuple[Series, ...]:
    formulas = [*model.formulas, *(part.formula for part in (*model.parameters, *model.states, *equations))]
    found = {}
    for call in calls_in(formulas, "series"):
        match call.args:
            case (Text(), Text(), *_) if (key := Series.key_of(call)) not in found:
                with errors_at(call, 'series("births.csv", "births", "town=York", "time=year")'):
                    found[key] = _series(model, call, *key)
    return tuple(found[key] for key in sorted(found))


def _series(model: Model, call: Call, file: str, column: str, *choices: str) -> Series:
    from endemia.io.tables.reading import read_table, rising_order
    from endemia.io.tables.timeline import timeline, warn_of_rivals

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


def _warn_of_conversion(model: Model, table: "Table", line: "Timeline", times: list[Any]) -> None:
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


def with_tables(model: Model, continuum: Continuum, equations: Sequence[Definition]) -> Continuum:
    calls = calls_in([*model.formulas, *(part.formula for part in equations)], "contacts")
    files = {call.args[0].text: call for call in calls if call.args and isinstance(call.args[0], Text)}
    deaths = continuum.deaths
    for call in [*files.values(), *([deaths.source] if deaths else [])]:
        if not model.time_unit:
            hint = "Add a line such as: time years"
            raise InputError("E204", f"{call.head}() is in years, so the model needs a unit of time", hint, call.span)
    return replace(
        continuum,
        deaths=_life_table(model, deaths) if deaths and deaths.source.head == "life_table" else deaths,
        contacts=tuple(_contacts(model, file, files[file]) for file in sorted(files)),
    )


def _life_table(model: Model, deaths: Deaths) -> Deaths:
    from endemia.io.life_tables import read_life_table

    call = deaths.source
    if (given := arguments_of(call)) is None or len(given.names) > 2:
        raise InputError("E242", "life_table() cannot be used like this", f"Write it like: {_LIFE_TABLE}", call.span)
    file, column = given.names[0], next(iter(given.names[1:]), None)
    with errors_at(call, _LIFE_TABLE):
        table = read_life_table(model.path_of(file), column, **given.reading)
    return replace(deaths, table=table)


def _contacts(model: Model, file: str, call: Call) -> ContactTable:
    from endemia.io.contact_matrices import contacts

    with errors_at(call, INTEGRALS["contacts"]):
        found = contacts(model.path_of(file))
    if found.edges is None or found.edges[0] > 0:
        hint = "Label them like 0-4, 5-14 and 15+; 'endemia contacts --ages' does that."
        raise InputError("E313", f"the groups in {found.name} are not age bands from birth", hint, call.span)
    warnings = tuple(map(without_flags, found.warnings))
    return ContactTable(file, tuple(found.edges), tuple(map(tuple, found.matrix.tolist())), warnings)
