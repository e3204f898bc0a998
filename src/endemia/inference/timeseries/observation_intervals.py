"""Observation (reporting) intervals: the stretch of time that each count covers, and what is doubtful about it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.inference.timeseries.rows import SAME_GAP, Clock, HalfStep, Rows, Step
from endemia.io.tables.settings import PREVIOUS, PREVIOUS_VALUE, length_in
from endemia.io.tables.timeline import end_named, unit_named
from endemia.results import Array, Mask
from endemia.units import DAYS_IN

# Counts of a flow; a running total that the table gives; or a value at an instant, such as a prevalence.
Kind: TypeAlias = Literal["count", "total", "value"]
# How the intervals were found: from the spacing, a given length, the rows before, or two columns of the table.
Rule: TypeAlias = Literal["spacing", "length", "previous", "previous-value", "columns"]
_LAST_GAPS = 5  # that set the step of a forecast, where each count runs from the one before


@dataclass(frozen=True)
class ObservationIntervals:
    """Of one series, in places. A date stands for the end of its day, so a count includes the day that labels it."""

    kind: Kind
    rule: Rule
    labels: str  # "start", "middle" or "end"
    step: Step  # the length of an interval that is no row's
    lead: Step  # from the opening of an interval to its label, unless that ends it
    shift: int  # 1 where a date stands for the beginning of its day
    places: Array  # of the rows
    opens: Array
    closes: Array

    def at(self, places: Array) -> tuple[Array, Array]:
        """Where intervals with these labels open and close. A row's label has that row's own."""
        if self.kind == "value":
            return places, places
        if self.labels != "end":
            opens = self.lead.after(places, -1)
            closes = self.step.after(opens)
        else:
            opens, closes = self.step.after(places, -1), places
        near = 1e-7 * self.step.size
        row = np.minimum(np.searchsorted(self.places, places - near), len(self.places) - 1)
        is_row = np.abs(self.places[row] - places) <= near
        opens, closes = np.where(is_row, self.opens[row], opens), np.where(is_row, self.closes[row], closes)
        return opens + self.shift, closes + self.shift

    def ahead(self, last: float, count: int) -> Array:
        """The labels of the intervals that follow the row at `last`, without a gap."""
        if self.labels == "end" or self.kind == "value":
            return self.step.after(np.array(last), np.arange(1, count + 1))
        return self.lead.after(self.step.after(self.at(np.array([last]))[1] - self.shift, np.arange(count)))

    @property
    def gaps(self) -> Array:
        """The lengths of the stretches between rows that no interval covers."""
        gaps = self.opens[1:] - self.closes[:-1]
        return np.asarray(gaps[gaps > 1e-9 * self.step.size])

    @property
    def is_even(self) -> bool:
        """Whether one smooth curve can stand for all the rows."""
        return bool(np.abs(self.closes - self.opens - self.step.size).max() < self.step.size / 50)


def filling_step(rows: Rows, settings: Mapping[str, str]) -> Step:
    """Between the rows of a series whose absent rows are zero."""
    if (given := settings.get("interval")) in (PREVIOUS, PREVIOUS_VALUE):
        hint = "A gap either had no cases or is covered by the next count. Keep one of the two."
        raise InputError("E013", f"--absent zero cannot be used with --interval {given}", hint)
    if given and (length := length_in(given)):
        return rows.clock.step(length)
    if rows.ends is not None:
        return rows.spacing(np.array([rows.ends[0][-1], max(rows.ends[1][-1], rows.ends[0][-1] + 1e-9)]))
    if rows.suggested or len(rows.places) == 1:
        return rows.suggested or Step(1)
    least = rows.spacing(rows.places, least=True)
    if rows.clock.is_dated and not least.months:
        return Step(float(np.gcd.reduce(np.diff(rows.places).astype(int))))
    return least


def observation_intervals(
    rows: Rows, kind: Kind, settings: Mapping[str, str], places: Array, has_value: Mask
) -> ObservationIntervals:
    """`places` are those of the rows, with any that were filled in for this series."""
    given, named = settings.get("interval"), end_named(rows.header)
    is_paired = kind != "value" and not given and rows.ends is not None
    is_paired = is_paired and (rows.shares_days or settings.get("labels") in (None, named or "end"))
    labels = settings.get("labels") or (named if len(rows.columns) == 1 else None) or "end"
    lead = rows.period or Step(float(rows.clock.is_dated))
    rule: Rule = "spacing"
    if is_paired:
        rule, step = "columns", filling_step(rows, settings)
    elif kind == "total" or given in (PREVIOUS, PREVIOUS_VALUE):
        rule = "previous" if given == PREVIOUS and kind != "total" else "previous-value"
        own = places if rule == "previous" or has_value.sum() < 2 else places[has_value]
        step = _usual_step(rows, own if kind == "total" else own[-_LAST_GAPS - 1 :])
    elif settings.get("absent") == "zero" or given:
        rule, step = "length", filling_step(rows, settings)
    else:
        step = _usual_step(rows, places)
    # Where two rows name one day, it belongs to the row that starts on it.
    is_end_excluded = is_paired and rows.shares_days and settings.get("labels") != "end"
    if is_paired and rows.shares_days:
        labels = "start" if is_end_excluded or (named == "start" and len(rows.columns) == 1) else "end"
    if labels == "middle" and not rows.period:
        if given in (PREVIOUS, PREVIOUS_VALUE):
            hint = "Give the length that a count covers, or use --labels start or --labels end."
            raise InputError("E013", f"--labels middle cannot be used with --interval {given}", hint)
        months = Step.of_months(round(step.size / Step.of_months(1).size)) if rows.clock.is_dated else step
        if not given and abs(step.size - months.size) < 1.5 < months.size:  # a month's middle is not always one day
            step = months
        lead = HalfStep(step.size, step.months) if rows.clock.is_dated else Step(step.size / 2)
    marks = places if labels == "end" else lead.after(places, -1)
    found = ObservationIntervals(kind, rule, labels, step, lead, 0, places, marks, marks)
    if is_paired:
        found = _from_columns(rows, found, is_end_excluded)
    elif rule in ("spacing", "length"):
        found = _of_one_length(rows, found, marks, has_value)
    else:
        found = _one_after_another(rows, found, marks, has_value | (rule == "previous") | (not has_value.any()))
    if kind == "count":
        _refuse_overlaps(rows, found, has_value)
    # A decimal year is at the beginning of its day. So is a model's start, if the first count starts on that day.
    is_whole_days = found.opens[0] != found.places[0] if is_paired else labels != "end" and not rows.period
    if rows.clock.origin is None:
        return replace(found, shift=int(is_whole_days or rows.period == Step.of_months(12)))
    return replace(found, shift=int(rows.clock.is_dated and is_whole_days and found.opens[0] + 1 == rows.start))


def _usual_step(rows: Rows, places: Array) -> Step:
    if len(places) == 1:
        since = None if rows.start is None else places[0] - rows.start
        return rows.suggested or Step(since or 1)
    step = rows.spacing(places)
    multiples = np.diff(places) / step.size
    is_ragged = (np.abs(multiples - np.maximum(np.round(multiples), 1)) > SAME_GAP).any()
    return rows.period if rows.period and is_ragged else step


def _from_columns(rows: Rows, found: ObservationIntervals, is_end_excluded: bool) -> ObservationIntervals:
    assert rows.ends is not None
    opens, closes = (end - is_end_excluded for end in rows.ends)
    lead = Step(rows.places[0] - opens[0]) if found.labels == "start" and not rows.period else found.lead
    # Absent rows that were filled in are like the last, but give way to the table's own.
    own = replace(found, lead=lead, places=rows.places, opens=opens, closes=closes)
    (first, last), row = own.at(found.places), np.searchsorted(rows.places, found.places)
    if (is_added := ~np.isin(found.places, rows.places)).any():
        first[is_added] = np.maximum(first, np.append(-np.inf, closes)[row])[is_added]
        last[is_added] = np.minimum(last, np.append(opens, np.inf)[row])[is_added]
    return replace(own, places=found.places, opens=first, closes=last)


def _of_one_length(rows: Rows, found: ObservationIntervals, marks: Array, has_value: Mask) -> ObservationIntervals:
    """Neither a gap nor the time before the first row is counted. A spacing that was only inferred gives way."""
    sign, step = -1 if found.labels == "end" else 1, found.step
    others = step.after(marks, sign)
    # A length that is given is exact, unless the times or the months are too ragged to show it.
    is_exact = found.rule == "length" and not (marks % 1).any() and step.size % 1 == 0 and not step.months
    chain = np.flatnonzero(has_value) if found.rule == "length" else np.arange(len(marks))
    chain = chain if sign < 0 else chain[::-1]
    excess = np.abs(np.diff(marks[chain])) / step.size - 1
    meets = (np.abs(excess) <= (0 if is_exact else SAME_GAP)) | ((excess < 0) & (found.rule == "spacing"))
    others[chain[1:][meets]] = marks[chain[:-1][meets]]
    if found.rule == "spacing" and len(excess) and excess[0] < -SAME_GAP:
        others[chain[0]] = 2 * marks[chain[0]] - marks[chain[1]]
    return replace(found, closes=others) if sign > 0 else replace(found, opens=others)


def _one_after_another(rows: Rows, found: ObservationIntervals, marks: Array, is_linked: Mask) -> ObservationIntervals:
    """Each count reaches to its neighbour. The outermost has none, and is like those beside it."""
    links, own = marks[is_linked], found.places[is_linked]
    beyond = rows.neighbour(found.labels == "start") if found.rule == "previous" else None
    if found.labels != "end":
        last = found.step.after(links[-1:]) if beyond is None else found.lead.after(np.array([beyond]), -1)
        closes = np.append(links, last)[np.minimum(np.searchsorted(links, marks, "right"), len(links))]
        return replace(found, closes=np.where(closes > marks, closes, found.step.after(marks)))
    if beyond is None:
        steps = sorted((_usual_step(rows, own), _usual_step(rows, own[:2])), key=lambda step: step.size)
        since = np.inf if rows.start is None else links[0] - rows.start
        is_near = 0 < since <= steps[1].size * (1 + SAME_GAP)
        beyond = rows.start if found.kind == "total" or is_near else None
        if beyond is None:
            beyond = float(steps[0].after(links[:1], -1)[0])
    opens = np.append([beyond], links)[np.searchsorted(links, marks)]
    return replace(found, opens=np.where(opens <= marks, opens, found.step.after(marks, -1)))


def _refuse_overlaps(rows: Rows, found: ObservationIntervals, has_value: Mask) -> None:
    opens, closes = found.opens, found.closes
    kept = np.flatnonzero(has_value) if found.rule != "columns" else np.arange(len(opens))
    if (overlaps := opens[kept[1:]] < closes[kept[:-1]]).any():
        row = min(int(np.searchsorted(rows.places, found.places[kept[1:][overlaps][0]])), len(rows.places) - 1)
        if found.rule == "columns":
            raise rows.refusal(row, "this row starts before the one above it ends", "Mend it, or use --interval.")
        length = rows.clock.length_text(found.step)
        message = f"an interval of {length} would count the same time in this row and the one before"
        hint = "If each count is since the last, use --interval previous. Of a rolling sum, keep rows that far apart."
        raise rows.refusal(row, message, hint)


def described(found: ObservationIntervals, clock: Clock, has_value: Mask) -> str:
    """What follows 'Each count', with the first and the last."""
    opens, closes = found.opens[has_value], found.closes[has_value]
    lengths, is_start = closes - opens, found.labels == "start"
    if found.rule in ("spacing", "length"):
        is_cut = (lengths < found.step.size * (1 - SAME_GAP)).any()
        relation = {"start": "starting with", "middle": "around", "end": "ending with"}[found.labels]
        rule = f"{clock.length_text(found.step)}, {relation} its row's time"
        rule += ", or less where the rows are closer" * bool(is_cut)
    elif found.rule == "columns":
        rule = "the period that its row gives"
    else:
        noun = "row" if found.rule == "previous" else "value"
        rule = f"the time until the next {noun}" if is_start else f"the time since the {noun} before"

    def span(row: int) -> str:
        end = clock.text(closes[row])
        return end if clock.is_dated and lengths[row] <= 1 else f"{clock.text(opens[row] + clock.is_dated)} to {end}"

    spans = f"the first is for {span(0)}, and the last for {span(-1)}" if len(opens) > 1 else span(0)
    return f"covers {rule}: {spans}."


def doubts(
    rows: Rows, found: ObservationIntervals, settings: Mapping[str, str], has_value: Mask, name: str
) -> Iterator[Diagnostic]:
    """Other readings of a series of counts that are plausible, each with the flag that settles it."""
    clock, step = rows.clock, found.step
    if found.rule == "spacing":
        yield from _about_spacing(rows, found, "absent" in settings, has_value, name)
    first = f"the first count is for {clock.text(found.opens[0] + clock.is_dated)} to {clock.text(found.closes[0])}"
    if found.rule == "columns" and rows.shares_days and "labels" not in settings:
        yield Diagnostic(
            Code.LABELS_MAY_START,
            f"Each row ends on the date on which the next starts. That day is taken to be the later row's, so {first}. "
            "If that is right, add --labels start; if it is the earlier row's, --labels end.",
        )
    is_open = found.rule != "columns" and "labels" not in settings and not end_named(rows.header) and not rows.period
    taken = f"Each time in '{rows.header}' is taken to end its interval, so {first}."
    if is_open and (sign := _sign_of_starting(rows, step)):
        mend = "If they start their intervals, add --labels start; if not, --labels end."
        yield Diagnostic(Code.LABELS_MAY_START, f"{taken} But {sign}. {mend}")
    elif is_open and clock.is_dated and step.size >= 29:
        # Dates a month or more apart, in mid-month; or on any day but the last, under a header that says months.
        is_of_months = step.months and unit_named(rows.header) == "months"
        is_within = is_of_months and any(day.day > 1 for day in clock.dates(rows.places + 1))
        if is_within or all(14 <= date.day <= 17 for date in clock.dates(rows.places)):
            mend = "If they stand for the periods around them, add --labels middle; if not, --labels end."
            yield Diagnostic(Code.LABELS_MAY_START, f"{taken} But all fall within a month, and not at its end. {mend}")


def _about_spacing(
    rows: Rows, found: ObservationIntervals, is_absence_known: bool, has_value: Mask, name: str
) -> Iterator[Diagnostic]:
    clock, size, length = rows.clock, found.step.size, rows.clock.length_text(found.step)
    is_cut = bool((found.closes - found.opens < size * (1 - SAME_GAP)).any())
    if not is_absence_known and (len(found.gaps) or is_cut):
        yield Diagnostic(
            Code.UNEVEN_ROWS,
            f"The rows are unevenly spaced. Each count is taken to cover {'at most ' * is_cut}{length}, and "
            "any time between is left out. If a count is of all since the row before, add --interval previous. If "
            "the absent rows had no cases, add --absent zero; if they are not known, --absent missing.",
        )
    year = float(DAYS_IN["years"] / DAYS_IN[clock.unit]) if clock.unit else np.inf
    usual = rows.suggested or (Step.of_months(12) if clock.is_dated else Step(year))
    if len(found.places) == 1 and not rows.period:
        message = f"One row does not show what its count covers, so that is taken as {length}. Say it with --interval."
        yield Diagnostic(Code.LONG_INTERVAL, message)
    elif size > usual.size * (1 + SAME_GAP):
        shorter = clock.length_text(usual)
        mend = f'If it covers {shorter}, add --interval "{shorter}"; if not, --interval "{length}".'
        message = f"The rows are {length} apart, so each count is taken to cover {length}. {mend}"
        yield Diagnostic(Code.LONG_INTERVAL, message)
    if not is_absence_known and _is_sparse(has_value):
        mend = f'If it is of all since the last value, write "interval {PREVIOUS_VALUE}" after its observe line'
        if has_value.sum() == 1:
            mend = 'If it covers more, write "interval LENGTH" after its observe line'
        yield Diagnostic(
            Code.SPARSE_SERIES,
            f"{name} has a value in {has_value.sum():,} of {len(has_value):,} rows, and each count is taken to "
            f'cover only {length}. {mend}, or use that flag. If it is right, add --interval "{length}".',
        )


def _is_sparse(has_value: Mask) -> bool:
    """Whether the values, however few, are evenly or far apart, or the empty rows follow a pattern."""
    present = np.flatnonzero(has_value)
    if len(gaps := np.diff(present)) < 2:
        return bool(gaps[0] > 2) if len(gaps) else len(has_value) > 3
    apart = int((gaps > 1).sum())
    if apart >= 0.9 * len(gaps) and (gaps.mean() >= 4 or np.ptp(gaps) == 0):
        return True
    # The empty rows may repeat, as weekends do, instead of being scattered.
    inner = has_value[present[0] : present[-1] + 1]
    pairs = ((inner[lag:], inner[:-lag]) for lag in range(2, min(len(inner) // 2, 32) + 1))
    repeats = (np.mean(now == then) >= 0.9 and np.sum(~now & ~then) >= 0.8 * np.sum(~now) > 0 for now, then in pairs)
    return apart >= max(3, len(gaps) / 10) and any(repeats)


def _sign_of_starting(rows: Rows, step: Step) -> str | None:
    if rows.are_calendar_years:
        return "a year's count is usually for the year that begins then"
    if rows.are_decimal_years:
        return "a decimal year usually marks the beginning of its period"
    dates = rows.clock.dates(rows.places)
    if dates and step.size > 27 and all(date.day == 1 for date in dates):
        return "all are the first of a month"
    # With no start of its own, the model moves with the rows, and only its dates would differ.
    days = {date.weekday() for date in dates} if step.size >= 7 and not rows.needs_start else set()
    if days == {0} or (days == {6} and unit_named(rows.header) == "weeks"):
        return f"all are {'Mondays' if days == {0} else 'Sundays'}"
    return None
