"""What a sweep gives: its numbers, or the file that holds them."""

import html
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.analysis.long_run import SENSES
from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError, suggest
from endemia.evaluation.formats import Layout, error_texts
from endemia.evaluation.job import Evaluation
from endemia.evaluation.samples import Samples
from endemia.model.definition import Model
from endemia.prose import listed, moment, number
from endemia.results import Array, Mask, Result, plain

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_LINES = 12


def _summary(layout: Layout, ranges: Mapping[str, tuple[float, float]], failed: int, sense: str | None) -> str:
    design, times = layout.design, layout.times
    when = "" if times is None else f", with {len(times):,} outputs up to {moment(times[-1], layout.model.time_unit)}"
    lines = [f"{design.size:,} set{'s' * (design.size > 1)} of {listed(design.names)}{when}; {failed or 'none'} failed"]
    for label, (low, high) in list(ranges.items())[:_MOST_LINES]:
        lines.append(f"  {label}: {'none' if math.isnan(low) else f'{number(low)} to {number(high)}'}")
    lines += [f"  and {len(ranges) - _MOST_LINES} more"] * (len(ranges) > _MOST_LINES)
    return "\n".join(lines + ([f"  The long run is {SENSES[sense]}, after the last event."] if sense else []))


def _record(layout: Layout, ranges: Mapping[str, tuple[float, float]], failed: int) -> dict[str, Any]:
    return {"sets": layout.design.size, "varied": list(layout.design.names), "failed": failed, "ranges": plain(ranges)}


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """`runs["I"]` is sets by times; a summary or a varied name has one value for each set. NaN is what is missing."""

    model: Model
    design: Samples
    times: Array | None
    outputs: dict[str, Array]
    errors: dict[int, str]  # by the position of each set that failed
    ranges: dict[str, tuple[float, float]]
    warnings: tuple[Diagnostic, ...] = ()
    long_run: str | None = None  # what `prevalence` is of: the "endemic" state, or with seasons the one "reached"

    @cached_property
    def values(self) -> dict[str, Array]:
        """Of each varied name, in each set."""
        return dict(zip(self.design.names, self.design.rows(0, self.design.size).T, strict=True))

    @property
    def failed(self) -> Mask:
        return np.isin(np.arange(self.design.size), list(self.errors))

    def __getitem__(self, name: str) -> Array:
        if name in self.outputs:
            return self.outputs[name]
        if (elements := self.model.elements(name)) and all(element in self.outputs for element in elements):
            return (
                self.outputs[elements[0]]
                if "[" in name and len(elements) == 1
                else np.stack([self.outputs[element] for element in elements], axis=1)
            )
        known = self.values | ({} if self.times is None else {"t": self.times})
        if name not in known:
            names = [*self.outputs, *known]
            raise InputError("E201", f"the sweep has no '{name}'", suggest(name, names, f"It has {listed(names)}."))
        return known[name]

    @cached_property
    def _layout(self) -> Layout:
        has_paths = any(values.ndim > 1 for values in self.outputs.values())
        return Layout(self.model, self.design, self.times if has_paths else None, tuple(self.outputs))

    def summary(self) -> str:
        return _summary(self._layout, self.ranges, len(self.errors), self.long_run)

    def columns(self) -> dict[str, Array]:
        return self._layout.table(0, Evaluation(self.outputs, self.errors))

    def csv(self) -> str:
        from endemia.evaluation.formats import put_csv

        put_csv(text := io.StringIO(), self._layout, [(0, Evaluation(self.outputs, self.errors))])
        return text.getvalue()

    def to_dict(self) -> dict[str, Any]:
        record = _record(self._layout, self.ranges, len(self.errors))
        return record | {"long_run": self.long_run, "columns": plain(self.columns()), **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index(self._layout.spare("set"))

    def to_xarray(self) -> "xr.Dataset":
        """A grid has a dimension for each name."""
        import xarray as xr

        layout, shape = self._layout, self.design.shape
        every = self.outputs | {layout.spare("error"): error_texts(self.errors, self.design.size)}
        variables = {
            name: (layout.dimensions + ("t",) * (values.ndim - 1), values.reshape(shape + values.shape[1:]))
            for name, values in every.items()
        }
        return xr.Dataset(variables, layout.coordinates)

    def plot(self, ax: "Axes | None" = None, output: str | None = None) -> "Axes":
        """One output, by default the first: its trajectories, a map over a grid of two names, or against one name."""
        from endemia.plots import sweeps

        label = output or next(iter(self.outputs))
        values, names, axes = self[label], self._layout.varied, self.design.axes
        first = self.values[self.design.names[0]]
        if values.ndim > 1:
            return sweeps.trajectories(ax, self["t"], values, label, first, names[0], self.model.time_unit)
        if len(axes) == 2 and min(self.design.shape) > 1:
            return sweeps.surface(ax, axes, names, values.reshape(self.design.shape), label)
        return sweeps.against(ax, first, names[0], values, label, is_curve=len(names) == 1)


@dataclass(frozen=True, repr=False, eq=False)
class SavedSweep(Result):
    """A sweep that went to a file. `resumed` sets had been done before it was called."""

    path: Path
    layout: Layout
    ranges: dict[str, tuple[float, float]]
    failed: int
    resumed: int
    sample: Sweep  # enough of it to draw
    warnings: tuple[Diagnostic, ...] = ()

    def summary(self) -> str:
        resumed = f"\nResumed after {self.resumed:,} sets" if self.resumed else ""
        return f"{_summary(self.layout, self.ranges, self.failed, self.sample.long_run)}{resumed}\nWrote {self.path}"

    def to_dict(self) -> dict[str, Any]:
        record = _record(self.layout, self.ranges, self.failed)
        record |= {"long_run": self.sample.long_run}
        return record | {"file": str(self.path), "resumed": self.resumed, **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        """Reads the whole file."""
        from endemia.evaluation.formats import read_back

        return read_back(self.path, self.layout)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self, ax: "Axes | None" = None, output: str | None = None) -> "Axes":
        return self.sample.plot(ax, output)
