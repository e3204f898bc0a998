"""Samples of parameter values: grids, Latin hypercubes, Sobol sequences, and tables with a row for each set."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, suggest
from endemia.io.tables.cells import folded, is_missing
from endemia.io.tables.grids import Source, grids, only_sheet
from endemia.io.tables.reading import table_under
from endemia.io.tables.settings import Choices
from endemia.model.definition import Model
from endemia.model.strata import by_base
from endemia.model.system import system_of
from endemia.model.validation import check_formula
from endemia.prose import listed, number
from endemia.results import Array
from endemia.workers import require_whole

DESIGNS = ("grid", "lhs", "sobol")
SAMPLES = 1024
_MOST_SETS = 10**10
_MOST_SAMPLED = 10**8  # values, which are all kept in memory
_MOST_TITLES = 60  # rows
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


@dataclass(frozen=True, eq=False)
class Samples:
    """Either `axes`, which are crossed with the first slowest and never written out, or a `table` of sets by names."""

    names: tuple[str, ...]
    axes: tuple[Array, ...] = ()
    table: Array | None = None
    notes: tuple[Diagnostic, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes)) if self.table is None else (len(self.table),)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> Sequence[Array]:
        """The values that each name takes."""
        return self.axes if self.table is None else list(self.table.T)

    def rows(self, first: int, stop: int) -> Array:
        return self.at(np.arange(first, min(stop, self.size))) if self.table is None else self.table[first:stop]

    def at(self, positions: Array) -> Array:
        if self.table is not None:
            return np.asarray(self.table[positions])
        indices = np.unravel_index(positions, self.shape)
        return np.column_stack([axis[at] for axis, at in zip(self.axes, indices, strict=True)])


OWN_VALUES = Samples((), table=np.empty((1, 0)))  # one set, in which nothing is changed


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    is_log: bool = False

    def at(self, shares: Array) -> Array:
        if self.is_log:
            return np.asarray(self.low * (self.high / self.low) ** shares)
        return np.asarray(self.low + (self.high - self.low) * shares)

    def evenly(self, count: int) -> Array:
        spaced = (np.geomspace if self.is_log else np.linspace)(self.low, self.high, count)
        # So that 0.3 is not 0.30000000000000004, and can be looked up.
        spaced[1:-1] = [float(f"{value:.15g}") for value in spaced[1:-1].tolist()]
        return np.where(np.abs(spaced) < 1e-15 * (-self.low), 0.0, spaced)


def settable(model: Model, names: Sequence[str]) -> dict[str, int]:
    """Each parameter or state that varies, and the position of its name. A name with strata moves all its elements."""
    known, found = model.parameter_names + model.state_names, dict[str, int]()
    if not names:
        raise InputError("E033", "nothing is varied", f"Vary one or more of {listed(by_base(known))}.")
    for at, name in enumerate(names):
        for element in model.elements(str(name)):
            if element not in known:
                hint = suggest(element, by_base(known), f"These can be varied: {listed(by_base(known))}.")
                raise InputError("E201", f"cannot vary '{name}': it is not a parameter or a state", hint)
            if found.setdefault(element, at) != at:
                hint = f"Leave out '{name}' or '{names[found[element]]}'."
                raise InputError("E033", f"{element} is varied twice", hint)
    return found


def _value_of(model: Model, name: str, given: Any) -> float:
    """A number, or a formula such as "1 / (5 days)" at the model's own values."""
    formula = model.formula(given, f"a value of {name}")
    check_formula(model.at_a_point, formula)
    if not math.isfinite(value := system_of(model.at_a_point).value_of(formula)):
        raise InputError("E033", f"{name} cannot be {given}", "Give a finite number.")
    return value


def range_of(model: Model, name: str, given: Any) -> Range:
    """From (low, high), (low, high, "log"), or None for the declared bounds."""
    elements = settable(model, [name])
    if given is None:
        (low, high), *others = set(map(system_of(model.at_a_point).bounds, elements))
        if others or not math.isfinite(high - low):
            raise InputError("E033", f"{name} has no declared range", f"Give one, as in {name}=LOW:HIGH.")
        return Range(low, high)
    ends = list(given) if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str) else []
    if len(ends) < 2 or ends[2:] not in ([], ["log"]):
        raise InputError("E033", f"cannot read the range of {name}", 'Give (low, high) or (low, high, "log").')
    low, high = (_value_of(model, name, end) for end in ends[:2])
    if not 0 < high - low < math.inf:
        message = f"the range of {name}, {number(low)} to {number(high)}, is empty"
        raise InputError("E033", message, "Write the lower end first.")
    if ends[2:] and low <= 0:
        raise InputError("E033", f"a log scale for {name} cannot reach {number(low)}", "Start the range above zero.")
    return Range(low, high, len(ends) > 2)


def require_few_enough(sets: int, names: int) -> None:
    if sets * names > _MOST_SAMPLED:
        hint = "Ask for fewer, or make several sweeps with different seeds."
        raise InputError("E033", f"{sets:,} sets of {names} values are too many to hold", hint)


def samples_of(
    model: Model, vary: Any, kind: str, samples: int | None, seed: int, choices: Choices | None = None
) -> Samples:
    require_whole(1, samples=samples)
    require_whole(0, seed=seed)
    if kind not in DESIGNS:
        raise InputError("E033", f"unknown design '{kind}'", suggest(str(kind), DESIGNS, "Choose grid, lhs or sobol."))
    is_table = isinstance(vary, str | os.PathLike) or hasattr(vary, "itertuples")
    if is_table and (kind != "grid" or samples):
        raise InputError("E033", "a table of sets is not sampled", "Leave out the design and the number of samples.")
    if is_table:
        return _read(model, vary, choices or Choices())
    if not isinstance(vary, Mapping):
        hint = 'Give a mapping such as {"beta": [1, 2, 3]}, a DataFrame or a file name.'
        raise InputError("E033", f"what varies cannot be a {type(vary).__name__}", hint)
    settable(model, list(vary))
    if kind != "grid":
        return _sampled({name: range_of(model, name, vary[name]) for name in vary}, kind, samples or SAMPLES, seed)
    if samples:
        raise InputError("E033", "a grid is not sampled", "Choose the design lhs or sobol, or leave out the samples.")
    design = Samples(tuple(vary), tuple(_axis(model, name, values) for name, values in vary.items()))
    if design.size > _MOST_SETS:
        raise InputError("E033", f"the grid has {design.size:,} sets", "Use fewer values, or the design sobol.")
    return design


def _axis(model: Model, name: str, given: Any) -> Array:
    values = np.array(given, ndmin=1, dtype=None if isinstance(given, np.ndarray) else object)
    if values.ndim != 1 or not len(values):
        raise InputError("E033", f"cannot read the values of {name}", "Give a flat list of one or more numbers.")
    if values.dtype.kind in "fiub":
        return values.astype(float)
    return np.array([value if isinstance(value, float) else _value_of(model, name, value) for value in values.tolist()])


def _sampled(ranges: Mapping[str, Range], kind: str, samples: int, seed: int) -> Samples:
    from scipy.stats import qmc

    require_few_enough(samples, len(ranges))
    sampler = (qmc.LatinHypercube if kind == "lhs" else qmc.Sobol)(len(ranges), seed=int(seed))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = sampler.random(int(samples))
    for at, span in enumerate(ranges.values()):
        table[:, at] = span.at(table[:, at])
    is_uneven = kind == "sobol" and samples & (samples - 1)
    note = f"A Sobol design is most even for a power of two, such as {2 ** int(samples).bit_length():,} samples."
    return Samples(tuple(ranges), table=table, notes=(Diagnostic(Code.UNEVEN_DESIGN, note),) if is_uneven else ())


def _meant(heading: str, known: tuple[str, ...]) -> str | None:
    """Letter case and spaces are overlooked, where that leaves no doubt."""
    alike = [name for name in known if folded(name.replace(" ", "")) == folded(heading.replace(" ", ""))]
    return heading if heading in known else alike[0] if len(alike) == 1 else None


def _matched(
    header: list[str], known: tuple[str, ...], source: str
) -> tuple[tuple[str, ...], list[int], tuple[Diagnostic, ...]]:
    """The names, their columns, and a note on the other columns."""
    meant = [_meant(heading, known) for heading in header]
    names = tuple(name for name in meant if name)
    if not names:
        hint = f"Head each column with a name such as {listed(known[:5], 'or')}."
        raise InputError("E301", f"no column of {source} is a parameter or a state", hint)
    for name in names:
        if names.count(name) > 1:
            raise InputError("E301", f"{source} has {names.count(name)} columns for '{name}'", "Keep one.")
    others = [heading for heading, name in zip(header, meant, strict=True) if heading and not name]
    said = "The column '{}' is left out: it is not a parameter or a state. {}"
    notes = tuple(Diagnostic(Code.COLUMN_NOT_VARIED, said.format(k, suggest(k, known, "")).strip()) for k in others)
    return names, [at for at, name in enumerate(meant) if name], notes


def _read(model: Model, source: Source, choices: Choices) -> Samples:
    """A table with a column for each name. The notes say what was decided in reading it."""
    elements = model.parameter_names + model.state_names
    known = tuple(dict.fromkeys([*(name.partition("[")[0] for name in elements), *elements]))
    # Numbers need not be read as text, which is slow for a million.
    if not isinstance(source, str | os.PathLike) and len(source):
        names, columns, notes = _matched(list(map(str, source.columns)), known, "the table")
        if all(source.dtypes.iloc[at].kind in "fiu" for at in columns):
            values = source.iloc[:, columns].to_numpy(float, na_value=np.nan)
            return Samples(names, table=np.ascontiguousarray(values), notes=notes)
    scores = {
        grid: [sum(bool(_meant(cell, known)) for cell in cells) for cells in grid.rows[:_MOST_TITLES]] or [0]
        for grid in grids(source, choices.sheet, choices.encoding, known)
    }
    tops = {grid.name: found.index(max(found)) for grid, found in scores.items() if any(found)}
    grid = only_sheet([grid for grid in scores if grid.name in tops] or list(scores)[:1])
    table = table_under(grid, tops.get(grid.name, 0), choices)
    names, columns, notes = _matched(list(table.header), known, table.name)
    last = len(table.rows)
    while last > 1 and _is_footnote(table.rows[last - 1], columns):
        last -= 1
    if last < len(table.rows):
        said = f"Left out as totals or footnotes: the lines from {table.lines[last]} on."
        notes += (Diagnostic(Code.ROWS_NOT_SETS, said),)
    table = replace(table, rows=table.rows[:last], lines=table.lines[:last], every_row=table.rows[:last])
    values = np.column_stack([table.numbers(at) for at in columns])
    for row, at in np.argwhere(np.isnan(values))[:1].tolist():
        raise table.refusal(row, columns[at], "is a missing value", "Give every set a number in every column.")
    as_read = (Diagnostic(Code.TABLE_AS_READ, note) for note in table.notes)
    return Samples(names, table=values, notes=(*as_read, *table.warnings, *notes))


def _is_footnote(cells: tuple[str, ...], columns: list[int]) -> bool:
    is_remark = " " in cells[0] and any(map(str.isalpha, cells[0])) and not cells[0][0].isdigit()
    return any(folded(cell).strip(":") in _TOTALS for cell in cells) or (
        is_remark and all(is_missing(cells[at]) or cells[at][0].isalpha() for at in columns if at)
    )
