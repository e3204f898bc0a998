"""A sweep as a table or a labelled grid, and as CSV, Parquet or NetCDF, written a chunk at a time."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TextIO, TypeAlias

import numpy as np

from endemia.errors import InputError
from endemia.evaluation.job import Evaluation
from endemia.evaluation.samples import Samples
from endemia.extras import needed, pd, xr
from endemia.model.definition import Model
from endemia.results import Array
from endemia.systems.trajectory import date_column

Chunks: TypeAlias = Iterable[tuple[int, Evaluation]]
_ROWS_IN_A_GROUP = 65_536


@dataclass(frozen=True, eq=False)
class Layout:
    """`times` is None unless an output is a trajectory."""

    model: Model
    design: Samples
    times: Array | None
    labels: tuple[str, ...]

    @cached_property
    def varied(self) -> list[str]:
        """A starting value I is not the trajectory I, nor a parameter `period` the summary."""
        return [f"{name}_given" if name in self.labels else name for name in self.design.names]

    def spare(self, word: str) -> str:
        """The heading of a column of our own, which gives way to the model's names."""
        return self.spare(f"{word}_") if word in (*self.labels, *self.varied) else word

    @cached_property
    def _clock(self) -> dict[str, Array]:
        if self.times is None:
            return {}
        return {"t": self.times} | {self.spare(k): v for k, v in date_column(self.model, self.times).items()}

    def table(self, first: int, chunk: Evaluation) -> dict[str, Array]:
        """A row for each set, or for each set and time. Sets count from 1."""
        count, repeats = chunk.size, 1 if self.times is None else len(self.times)
        given = {self.spare("set"): np.arange(first, first + count) + 1}
        given |= zip(self.varied, self.design.rows(first, first + count).T, strict=True)
        return {
            **{name: values.repeat(repeats) for name, values in given.items()},
            **{name: np.tile(values, count) for name, values in self._clock.items()},
            **{name: part.repeat(repeats) if part.ndim == 1 else part.ravel() for name, part in chunk.values.items()},
            self.spare("error"): error_texts(chunk.errors, count).repeat(repeats),
        }

    @property
    def dimensions(self) -> tuple[str, ...]:
        """Those of the sets."""
        return tuple(self.varied) if self.design.table is None else (self.spare("set"),)

    @property
    def coordinates(self) -> dict[str, tuple[str, Array]]:
        """Each with its dimension."""
        found = {name: (name, axis) for name, axis in zip(self.varied, self.design.axes, strict=False)}
        if (table := self.design.table) is not None:
            (along,) = self.dimensions
            found = {along: (along, np.arange(len(table)) + 1)}
            found |= {name: (along, values) for name, values in zip(self.varied, table.T, strict=True)}
        return found | ({} if self.times is None else {"t": ("t", self.times)})


def error_texts(errors: Mapping[int, str], count: int) -> Array:
    texts = np.full(count, "", dtype=object)
    texts[list(errors)] = list(errors.values())
    return texts


def _cells(column: Array) -> list[Any]:
    """Missing numbers are empty."""
    cells: list[Any] = column.tolist()
    for at in np.flatnonzero(np.isnan(column)).tolist() if column.dtype.kind == "f" else ():
        cells[at] = None
    return cells


def put_csv(file: TextIO, layout: Layout, chunks: Chunks) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for first, chunk in chunks:
        table = layout.table(first, chunk)
        writer.writerows([table] * (first == 0))
        writer.writerows(zip(*map(_cells, table.values()), strict=True))


def _write_csv(path: Path, layout: Layout, chunks: Chunks) -> None:
    is_ascii = "".join([*layout.varied, *layout.labels]).isascii()  # Excel needs the mark to read UTF-8
    with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        put_csv(file, layout, chunks)


def _write_parquet(path: Path, layout: Layout, chunks: Chunks) -> None:
    arrow, parquet = (needed(name, "sweep", "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    tables = (arrow.table(layout.table(first, chunk)) for first, chunk in chunks)
    group = [next(tables)]
    with path.open("wb") as file, parquet.ParquetWriter(file, group[0].schema) as writer:
        rows = len(group[0])
        for table in tables:
            if rows >= _ROWS_IN_A_GROUP:
                writer.write_table(arrow.concat_tables(group))
                group, rows = [], 0
            group.append(table)
            rows += len(table)
        writer.write_table(arrow.concat_tables(group))


def _blocks(shape: tuple[int, ...], first: int, stop: int) -> Iterator[tuple[tuple[Any, ...], int, tuple[int, ...]]]:
    """A stretch of a flattened grid as rectangular blocks: each one's index, first position and shape."""
    while first < stop:
        index = [int(at) for at in np.unravel_index(first, shape)]
        for axis in range(len(shape)):
            inner = math.prod(shape[axis + 1 :])
            if first % inner == 0 and (count := min((stop - first) // inner, shape[axis] - index[axis])):
                yield (*index[:axis], slice(index[axis], index[axis] + count)), first, (count, *shape[axis + 1 :])
                first += count * inner
                break


def _write_netcdf(path: Path, layout: Layout, chunks: Chunks) -> None:
    netcdf, text = needed("h5netcdf", "sweep", "NetCDF"), needed("h5py", "sweep", "NetCDF").string_dtype()
    with netcdf.File(path, "w") as file:
        coordinates = layout.coordinates
        file.dimensions = {along: len(values) for along, values in coordinates.values()}
        for name, (along, values) in coordinates.items():
            file.create_variable(name, (along,), data=values)
        if layout.times is not None and layout.model.time_unit:
            # Under "units", a reader would take these for durations or dates.
            file["t"].attrs["long_name"] = f"time in {layout.model.time_unit}"
        errors = file.create_variable(layout.spare("error"), layout.dimensions, text)
        labels = " ".join(name for name, (along, _) in coordinates.items() if name != along)
        for first, chunk in chunks:
            for name, values in chunk.values.items() if first == 0 else ():
                variable = file.create_variable(name, layout.dimensions + ("t",) * (values.ndim - 1), float)
                variable.attrs.update({"coordinates": labels} if labels else {})
            columns = [(file[name], values) for name, values in chunk.values.items()]
            columns.append((errors, error_texts(chunk.errors, chunk.size)))
            for index, start, shape in _blocks(layout.design.shape, first, first + chunk.size):
                for variable, values in columns:
                    variable[index] = values[start - first :][: math.prod(shape)].reshape(shape + values.shape[1:])


_FORMATS: dict[str, tuple[Callable[[Path, Layout, Chunks], None], str, tuple[str, ...]]] = {
    ".csv": (_write_csv, "CSV", ()),
    ".parquet": (_write_parquet, "Parquet", ("pyarrow",)),
    ".nc": (_write_netcdf, "NetCDF", ("h5netcdf", "h5py")),
}


def writer_for(path: Path) -> Callable[[Path, Layout, Chunks], None]:
    """It refuses now, and not after the work, what it could not write."""
    if path.suffix.lower() not in _FORMATS:
        hint = "End its name in .csv, .parquet or .nc."
        raise InputError("E012", f"cannot tell what kind of file {path} should be", hint)
    write, kind, libraries = _FORMATS[path.suffix.lower()]
    for library in libraries:
        needed(library, "sweep", kind)
    return write


def read_back(path: Path, layout: Layout) -> "pd.DataFrame":
    if path.suffix.lower() == ".nc":
        order = [*layout.dimensions, *(() if layout.times is None else ["t"])]
        return xr.load_dataset(path, engine="h5netcdf").to_dataframe(order)
    if path.suffix.lower() == ".parquet":
        return pd.read_parquet(path).set_index(layout.spare("set"))
    frame = pd.read_csv(path, index_col=0, dtype={layout.spare("error"): str})
    return frame.fillna({layout.spare("error"): ""})
