"""Time series as they are fitted: a table and a model's `observe` lines, turned into times and measured values."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.inference.timeseries.observation_intervals import (
    Kind,
    ObservationIntervals,
    described,
    doubts,
    filling_step,
    observation_intervals,
)
from endemia.inference.timeseries.rows import Clock, Rows, Step
from endemia.io.tables.cells import folded
from endemia.io.tables.grids import Source
from endemia.io.tables.reading import Where, read_table
from endemia.io.tables.settings import OF_A_FILE, Settings, choices_of
from endemia.io.tables.table import Table
from endemia.io.tables.timeline import require_plainly_time
from endemia.ir import graph
from endemia.ir.expression import (
    Call,
    Expr,
    Labelled,
    Name,
    Quantity,
    Text,
    calls_in,
    formula_text,
    names_in,
    rewrite,
    walk,
)
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.model.statements import Observation
from endemia.model.system import system_of
from endemia.model.validation import check_call
from endemia.prose import listed, number
from endemia.results import Array, Mask
from endemia.structure.cautions import series_cautions

_DASHES = {"-", "--", "–", "—", "−"}
_EMPTY = {"", "nan", "<na>", "none"}  # as a file has it, and as pandas does
_Reading = tuple[Observation, ObservationIntervals, dict[str, str], Mask]


@dataclass(frozen=True)
class Data:
    """Rows in order of time, with any absent ones that are taken as zero."""

    name: str
    times: Array
    interval: float  # the usual time from one row to the next
    measured: tuple[Array, ...]  # for each observation; NaN where missing
    dates: tuple[datetime.date, ...]  # if the table had them
    notes: tuple[str, ...]  # what was read, and how
    columns: dict[str, Array]  # those that the distributions' arguments use
    table: Table = field(repr=False)  # with its rows in this order, for naming the place of a bad value
    clock: Clock = field(repr=False)
    places: Array = field(repr=False)  # the times, as the table counts them
    reporting: tuple[ObservationIntervals, ...] = field(repr=False)  # for each observation
    settings: Settings = ()  # the flags that it was read with
    warnings: tuple[Diagnostic, ...] = ()

    def intervals(self, series: int | None = None, times: Array | None = None) -> Array:
        """The start and end of each row's interval on the model's clock, or of those with other labels.

        By default they are those of the first series that is counted. A value at an instant has both ends the same.
        """
        if series is None:
            series = next((at for at, part in enumerate(self.reporting) if part.kind != "value"), 0)
        if self.reporting[series].kind == "value":
            return np.column_stack([self.times if times is None else times] * 2)
        ends = self.reporting[series].at(self.places if times is None else self.clock.places(times))
        return self.clock.times(np.column_stack(ends))

    def on_axis(self, times: Array) -> Array:
        """Some of the model's times as a plot shows them: as dates, if the table had them."""
        if not self.dates:
            return times
        seconds = (self.clock.places(times) - self.places[0]) * 86400
        return np.asarray(np.datetime64(self.dates[0], "s") + np.round(seconds).astype("timedelta64[s]"))

    def refusal(self, row: int, message: str, hint: str) -> InputError:
        span = self.table.span(row, 0)
        return InputError("E302", message, hint, replace(span, width=len(span.text)))


@dataclass(frozen=True)
class Observed:
    observation: Observation
    values: Array  # by rows; NaN where missing
    # For a running total that is fitted by its increases: the rows that have a total.
    totalled: Array | None = None

    @property
    def distribution(self) -> str:
        return self.observation.distribution

    @property
    def is_pooled(self) -> bool:
        """Whether it has the standard deviation that is shared and unknown, as in least squares."""
        return self.distribution in ("normal", "lognormal") and len(self.observation.args) == 1

    @property
    def is_count(self) -> bool:
        return self.distribution in ("poisson", "negbin", "binomial")

    @property
    def is_summed(self) -> bool:
        """Whether it is a running total that is fitted as if its errors were independent."""
        return self.totalled is None and self.distribution == "normal" and is_running_total(self.observation.args[0])

    @property
    def name(self) -> str:
        text = name_of(self.observation)
        return text if self.totalled is None else f"increase in {text}"


def is_running_total(formula: Expr) -> bool:
    return bool(calls_in([formula], "total"))


def name_of(observation: Observation) -> str:
    return observation.measured.text if isinstance(observation.measured, Text) else formula_text(observation.measured)


def read_data(
    model: Model, source: Source, observations: tuple[Observation, ...], where: Where | None, flags: Settings
) -> tuple[Model, Data]:
    """`flags` come before an observe line's settings, and those before the data line's.

    A model with no start is given one, if the rows have dates or wrap at New Year.
    """
    wanted = [name for observation in observations for name in _names_in(observation.measured)]
    known = {part.text: part for line in observations for part in _columns_in(line)}
    general = {name: value for name, value in model.reading if name not in OF_A_FILE} | dict(flags)
    table, columns = read_table(source, [*wanted, *known], general.get("time"), where, choices_of(general))
    if "time" not in general:
        require_plainly_time(table, columns)
    rows = Rows(model, table, columns, where or {}, general.get("time_unit"))
    if "time" not in general:
        rows.warn_of_rivals()
    kinds = [_kind(model, observation) for observation in observations]
    settings = [_settings(model, *pair, kinds, flags) for pair in zip(observations, kinds, strict=True)]
    own = [rows.filled(filling_step(rows, one)) if one.get("absent") == "zero" else rows.places for one in settings]
    places = np.unique(np.concatenate(own))
    tables = [_with_zeros(rows, line, one.get("zero")) for line, one in zip(observations, settings, strict=True)]
    # Which values are missing shapes the intervals, which set the start, on which a formula's parameters may depend.
    present = [_present(*parts, rows) for parts in zip(tables, observations, own, strict=True)]
    reports = tuple(map(partial(observation_intervals, rows), kinds, settings, own, present))
    clock, count, (first, last) = rows.clock, len(rows.places), map(rows.clock.text, rows.places[[0, -1]])
    unit = f", in {clock.unit}, which are converted to {clock.model_unit}" * (clock.scale != 1 and not clock.is_dated)
    summary = f"Read {count:,} row{'s' * (count > 1)} of {Path(table.name).name}, from {first} to {last}."
    summary += f" The time is {rows.line.description}{unit}."
    if rows.needs_start:
        model, clock = _started_before(model, rows, reports)
    if (times := clock.times(places))[0] < (start := system_of(model).start_time):
        shown = model.start if isinstance(model.start, datetime.date) else number(start, 10)
        hint = "Move the start with a 'start' line or --start, or choose later rows with --where."
        raise rows.refusal(0, f"this time is before the model's start, {shown}", hint)

    def values(table: Table, formula: Expr, at: Array) -> Array:
        found = np.full(len(places), np.nan)
        found[np.searchsorted(places, at)] = _measured(model, table, formula, rows, at)
        return found

    measured = tuple(map(values, tables, (line.measured for line in observations), own))
    given = {name: values(rows.table, part, rows.places) for name, part in known.items()}
    series = list(zip(observations, reports, settings, present, strict=True))
    notes = (summary, *table.notes, *_coverage(rows, series))
    found = *series_cautions(model), *table.warnings, *rows.doubts(), *_doubts(rows, series, dict(flags))
    warnings = tuple(dict.fromkeys(found))
    sources = np.maximum(np.searchsorted(rows.places, places, "right") - 1, 0).tolist()
    cells, lines = tuple(rows.table.rows[row] for row in sources), tuple(rows.table.lines[row] for row in sources)
    ordered = replace(table, rows=cells, lines=lines, every_row=())
    interval = min(part.step.size for part in reports) * float(clock.scale)
    read = table.name, times, interval, measured, clock.dates(places), notes, given, ordered
    return model, Data(*read, clock, places, reports, flags, warnings)


def _kind(model: Model, observation: Observation) -> Kind:
    totals = calls_in(observation.args, "total")
    flows = [name for arg in observation.args for name in names_in(arg) if name.name in model.flow_names]
    if len(flows) > len(totals) or is_running_total(observation.measured):
        return "count"
    return "total" if totals else "value"


def _settings(
    model: Model, observation: Observation, kind: Kind, kinds: Sequence[Kind], flags: Settings
) -> dict[str, str]:
    """No cases in an absent row says nothing of a total, nor of a prevalence that is reported beside the cases."""
    found = dict(model.reading + observation.reading + flags)
    is_meant = kind == "count" or (kind == "value" and ("count" not in kinds or "absent" in dict(observation.reading)))
    return found if is_meant else {name: value for name, value in found.items() if name != "absent"}


def _names_in(formula: Expr) -> list[str]:
    parts = [part for part in walk(formula) if isinstance(part, Name | Text)]
    return [part.name if isinstance(part, Name) else part.text for part in parts]


def _columns_in(observation: Observation) -> list[Text]:
    """Right of '~'."""
    return [part for arg in observation.args for part in walk(arg) if isinstance(part, Text)]


def _positions(rows: Rows, observation: Observation) -> list[int]:
    """Of the columns left of '~'. One that the table lacks is refused when the formula is evaluated."""
    table, header = rows.table, list(map(folded, rows.table.header))
    names = [name for name in _names_in(observation.measured) if folded(name) in header]
    parameters = {name.name for name in names_in(observation.measured)} & set(rows.model.parameter_names)
    return [table.position(name) for name in names if name in table.header or name not in parameters]


def _with_zeros(rows: Rows, observation: Observation, mark: str | None) -> Table:
    table = rows.table
    if mark is None:
        return table
    marks = _DASHES if mark in _DASHES else {mark.casefold()}
    if mark in ("", "empty"):
        marks = _EMPTY if table.separator is None else {""}
    cells = [list(row) for row in table.rows]
    for at in _positions(rows, observation):
        marked = [row for row in cells if row[at].casefold() in marks]
        for row in marked:
            row[at] = "0"
        shown = "empty" if mark in ("", "empty") else repr(mark)
        table.note(f"In '{table.header[at]}', {len(marked):,} of {len(cells):,} values are {shown}, and count as zero.")
    return replace(table, rows=tuple(map(tuple, cells)))


def _present(table: Table, observation: Observation, places: Array, rows: Rows) -> Mask:
    found = np.ones(len(places), dtype=bool)
    for at in set(_positions(rows, observation)) - set(rows.columns):
        found[np.searchsorted(places, rows.places)] &= ~np.isnan(table.numbers(at))
    return found


def _started_before(model: Model, rows: Rows, reports: Sequence[ObservationIntervals]) -> tuple[Model, Clock]:
    counted = [part for part in reports if part.kind != "value"] or reports
    first = float(min(min(part.opens[0] for part in counted), rows.places[0]))
    rows.table.note(
        f"The model has no start, so its starting values are taken to hold {'on' if rows.clock.is_dated else 'at'} "
        f"{rows.clock.text(first)}, as the first interval opens."
    )
    if not rows.clock.is_dated:
        return model.with_start(float(rows.clock.times(np.array(first)))), rows.clock
    model = model.with_start(datetime.date.fromordinal(round(first)))
    return model, Clock.for_dates(model)


def _coverage(rows: Rows, series: Sequence[_Reading]) -> Iterator[str]:
    """What each count covers, once for all the series that agree."""
    said: dict[str, list[str]] = {}
    for observation, part, _, has_value in series:
        text = ""
        if part.kind == "count" and has_value.any():
            text = described(part, rows.clock, has_value)
            if len(gaps := part.gaps):
                length = rows.clock.length_text(Step(gaps.sum()))
                text += f" Rows are absent in {len(gaps):,} gap{'s' * (len(gaps) > 1)}, of {length} in all, and are not"
                text += " taken as zero."
        elif part.kind == "total":
            last = part.at(part.places[-1:])[1][0] - part.shift
            text = f"is a running total, and the last is up to {rows.clock.text(last)}."
        if added := len(part.places) - len(rows.places):
            text = text or "is for its row's time."
            text += f" {added:,} absent row{'s are' if added > 1 else ' is'} taken as zero."
        if text:
            said.setdefault(text, []).append(name_of(observation))
    for text, names in said.items():
        yield f"Each value of {listed(names)} {text}"


def _doubts(rows: Rows, series: Sequence[_Reading], flags: Mapping[str, str]) -> Iterator[Diagnostic]:
    table = rows.table
    for observation, part, settings, has_value in series:
        if part.kind == "count" and has_value.any():
            yield from doubts(rows, part, settings, has_value, name_of(observation))
        is_open = "zero" not in settings and settings.get("absent") != "missing"
        is_count = part.kind == "count" or observation.distribution in ("poisson", "negbin")
        for at in _positions(rows, observation) if is_open and is_count else ():
            dashes = sum(cells[at] in _DASHES for cells in table.rows)
            if dashes and not (table.numbers(at) == 0).any():
                yield Diagnostic(
                    Code.DASH_MAY_BE_ZERO,
                    f"'{table.header[at]}' has no zeros, but a dash in {dashes:,} of {len(table.rows):,} rows, which "
                    "are left out. If a dash means no cases, add --zero -; if not known, --absent missing.",
                )
        if part.kind == "value":
            unused = {name for name, _ in observation.reading}
            unused |= flags.keys() if all(other.kind == "value" for _, other, *_ in series) else set()
            for name in sorted(unused & {"interval", "labels"}):
                yield Diagnostic(
                    Code.CHOICE_NOT_USED,
                    f"'{name}' has no effect on {name_of(observation)}, which is taken at each row's time. To count "
                    "over an interval, observe the name of a flow.",
                )


def _measured(model: Model, table: Table, formula: Expr, rows: Rows, places: Array) -> Array:
    """At `places`. Where those are not rows, every column is 0."""
    time_at, filled = rows.columns, np.searchsorted(places, rows.places)
    values = system_of(model).start_values
    inputs: dict[graph.Node, Array | float] = {}

    def column(part: Expr) -> Array:
        assert isinstance(part, Name | Text)
        at = table.position(part.name if isinstance(part, Name) else part.text, part.span)
        if at in time_at:
            message = f"'{table.header[at]}' is taken as the time, so it cannot be observed"
            raise InputError("E303", message, "Name the time column with --time.", part.span)
        found = np.zeros(len(places))
        found[filled] = table.numbers(at)
        return found

    def as_input(part: Expr) -> Expr | None:
        match part:
            case Name(name) if name not in table.header and name in model.parameter_names:
                known: Array | float = values[name]
            case Name() | Text():
                known = column(part)
            case Call("total", (Name() | Text() as inner,)):
                known = np.cumsum(column(inner))
                if np.isnan(known).any():
                    message = f"{formula_text(part)} cannot be added up past a missing value"
                    raise InputError("E302", message, "Observe the counts themselves, without total().", part.span)
            case _:
                return None
        inputs[graph.parameter(f"#{len(inputs)}")] = known
        return Name(f"#{len(inputs) - 1}")

    arithmetic = rewrite(formula, as_input)
    for part in walk(arithmetic):
        if isinstance(part, Call):
            check_call(part)
        is_of_time = isinstance(part, Call) and part.head in ("delay", "series", "slope")
        if is_of_time or isinstance(part, Labelled | Quantity):
            raise InputError("E101", "this cannot stand left of '~'", "Use columns, parameters and numbers.", part.span)
    (result,) = evaluate([lower(arithmetic, {part.name: part for part in inputs}, model)], inputs)
    missing = np.isnan(sum(inputs.values(), np.zeros(len(places))))
    if (bad := ~np.isfinite(result) & ~missing).any():
        message = f"{formula_text(formula)} has no finite value in this row"
        hint = "Look for a logarithm of zero or a division by zero."
        row = min(int(np.searchsorted(filled, bad.argmax())), len(filled) - 1)
        raise InputError("E302", message, hint, table.span(row, time_at[-1]))
    return np.where(missing, np.nan, result)


def observed(observation: Observation, measured: Array, data: Data, by_increases: bool) -> Observed:
    """A running total of counts is always fitted by its increases; others are if `by_increases`."""
    values = measured.copy()
    for part in _columns_in(observation):
        if (is_missing := np.isnan(data.columns[part.text])).all():
            hint = "Fill it in, or leave out the 'observe' line that uses it."
            raise InputError("E302", f"the column '{part.text}' has no values", hint, part.span)
        values[is_missing] = np.nan
    series = Observed(observation, values)
    if series.distribution == "lognormal":
        hint = "Use normal(), or negbin() for counts, or leave that value empty."
        _refuse(series, data, values <= 0, "a lognormal observation must be positive, but {} is {}", hint)
    if series.is_count:
        _refuse(series, data, values < 0, "a count cannot be negative, but {} is {}", "Mend it, or leave it empty.")
    if series.distribution == "binomial" and isinstance(trials := observation.args[0], Text):
        message = "{} is {}, which is more than the number of trials"
        _refuse(series, data, values > data.columns[trials.text], message, "Write binomial(TRIALS, CHANCE).")
    if not series.is_count and not series.is_pooled and isinstance(deviation := observation.args[1], Text):
        message = "{} is {}, with a standard deviation that is not positive"
        is_bad = (data.columns[deviation.text] <= 0) & ~np.isnan(values)
        _refuse(series, data, is_bad, message, "Mend it, or leave it empty to skip the row.")
    is_differenced = series.distribution in ("poisson", "negbin") or (by_increases and series.is_summed)
    if not (is_differenced and is_running_total(observation.args[0])):
        return series
    rows = np.flatnonzero(~np.isnan(values))
    values[rows[1:]] = np.diff(values[rows])
    # A table's first total may hold cases from before the model's start, so it only serves as the base.
    values[rows[:1]] = values[rows[:1]] if is_running_total(observation.measured) else np.nan
    series = replace(series, totalled=rows)
    hint = "A total cannot fall. If it was revised, leave the values that were too high empty."
    _refuse(series, data, (values < 0) & series.is_count, "the {} is {}", hint)
    return series


def _refuse(series: Observed, data: Data, is_bad: Mask, message: str, hint: str) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        raise data.refusal(row, message.format(series.name, number(series.values[row], 8)), hint)
