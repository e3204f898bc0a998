"""From a model, a table and the user's choices to what the search needs."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from endemia.errors import InputError
from endemia.inference.data import read_data
from endemia.inference.objective import Objective
from endemia.inference.space import Space
from endemia.model.checks import require, with_columns_quoted
from endemia.model.definition import BUILT_IN, Model
from endemia.model.expression import Name
from endemia.model.parts import Observation
from endemia.model.system import system_of
from endemia.prose import number
from endemia.tables.grids import Source
from endemia.tables.selecting import Where
from endemia.tables.table import Choices

_LARGEST_KEPT = 1_000_000  # bytes


@dataclass(frozen=True)
class Request:
    observations: tuple[Observation, ...]
    names: tuple[str, ...]
    time: str | None
    where: Where | None
    choices: Choices
    held_out: int


def prepared(
    model: Model, data: "Source | None", request: Request, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Objective, Space]:
    """Reading a small table takes longer than fitting it, so a model keeps its last until the file changes."""
    if data is None and model.data is None:
        raise InputError(
            "E304", "there are no data to fit", 'Name a CSV or Excel file, or add a line: data "cases.csv"'
        )
    source = model.path_of(str(model.data)) if data is None else data
    if isinstance(source, str | Path) and str(source).startswith(BUILT_IN):
        source = model.path_of(str(source))
    key = _content(source), replace(request, where=dict(request.where or {})), dict(bounds)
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
    model, rows = read_data(model, source, observations, request.time, request.where, request.choices)
    if request.held_out >= len(rows.times):
        raise InputError("E304", f"all {len(rows.times)} rows would be held out", "Hold out fewer.")
    limits = np.array([bounds.get(name) or system_of(model).bounds(name) for name in names], dtype=float)
    space = Space.around(np.array([model.values[name] for name in names]), limits)
    return Objective(model, names, observations, rows, request.held_out), space
