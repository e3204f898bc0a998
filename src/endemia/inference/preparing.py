"""From a model, a table and the user's choices to what the search needs."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from endemia.errors import InputError
from endemia.inference.data import name_of, read_data
from endemia.inference.objective import Objective
from endemia.inference.space import Space
from endemia.io.tables.cells import folded
from endemia.io.tables.grids import Source
from endemia.io.tables.selection import Where
from endemia.io.tables.settings import OF_A_FILE, Settings
from endemia.ir.expression import Name, Text
from endemia.model.checks import check_observation, require, with_columns_quoted
from endemia.model.definition import BUILT_IN, Formula, Model
from endemia.model.parts import Observation
from endemia.model.system import system_of
from endemia.prose import number

_LARGEST_KEPT = 1_000_000  # bytes


@dataclass(frozen=True)
class Request:
    observations: tuple[Observation, ...]
    names: tuple[str, ...]
    where: Where | None
    flags: Settings
    held_out: int


def observations_for(model: Model, observe: Mapping[str, Formula] | None) -> tuple[Observation, ...]:
    """Least squares on what `observe` gives, or else the model's own."""
    given = tuple(
        Observation(Text(column), "normal", (model.formula(formula, f"what {column} measures"),))
        for column, formula in (observe or {}).items()
    )
    for observation in given:
        check_observation(model, observation)
    return read_as_in(model, given) or model.observations


def read_as_in(model: Model, observations: tuple[Observation, ...]) -> tuple[Observation, ...]:
    """What the model says that a column covers is true of the table, whatever is fitted to it."""
    readings = {folded(name_of(line)): line.reading for line in model.observations}
    return tuple(
        replace(line, reading=line.reading or readings.get(folded(name_of(line)), ())) for line in observations
    )


def table_for(
    model: Model, data: "Source | None", where: Where | None, flags: Settings
) -> tuple[Source, Where, Settings]:
    """The model's choice of rows, sheet and encoding goes with the file that it names, or with any if it names none."""
    if data is None or model.data is None:
        where = where or dict(model.where)
        flags = tuple(pair for pair in model.reading if pair[0] in OF_A_FILE) + flags
    source = model.path_of(str(model.data)) if data is None else data
    if isinstance(source, str | Path) and str(source).startswith(BUILT_IN):
        source = model.path_of(str(source))
    return source, dict(where or {}), flags


def prepared(
    model: Model, data: "Source | None", request: Request, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Objective, Space]:
    """Reading a small table takes longer than fitting it, so a model keeps its last until the file changes."""
    if data is None and model.data is None:
        raise InputError(
            "E304", "there are no data to fit", 'Name a CSV or Excel file, or add a line: data "cases.csv"'
        )
    source, where, flags = table_for(model, data, request.where, request.flags)
    request = replace(request, where=where, flags=flags)
    key = _content(source), request, dict(bounds)
    kept = model.derived.get(prepared)
    if key[0] is None or kept is None or kept[0] != key:
        kept = model.derived[prepared] = key, _read(model, source, request, bounds)
    found: tuple[Objective, Space] = kept[1]
    return found


def _content(source: Source) -> tuple[str, bytes] | None:
    if isinstance(source, str | os.PathLike):
        with contextlib.suppress(OSError), open(source, "rb", buffering=0) as file:  # noqa: PTH123
            # A pipe can be read only once.
            if file.seekable() and os.fstat(file.fileno()).st_size <= _LARGEST_KEPT:
                return os.fspath(source), file.read()
    return None


def _read(
    model: Model, source: Source, request: Request, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Objective, Space]:
    names, observations = request.names, tuple(with_columns_quoted(model, part) for part in request.observations)
    for name, (low, high) in bounds.items():
        require(Name(name), names, "being estimated")
        if not low < high:
            message = f"the bounds of '{name}', {number(low)} and {number(high)}, leave no room"
            raise InputError("E211", message, "Write the lower bound first.")
    model, rows = read_data(model, source, observations, request.where, request.flags)
    if request.held_out >= len(rows.times):
        raise InputError("E304", f"all {len(rows.times)} rows would be held out", "Hold out fewer.")
    limits = np.array([bounds.get(name) or system_of(model).bounds(name) for name in names], dtype=float)
    space = Space.around(np.array([model.values[name] for name in names]), limits)
    return Objective(model, names, observations, rows, request.held_out), space
