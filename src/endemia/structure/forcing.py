"""Forcing: what repeats in a model and how often, and the times that its series cover.

Periods are read off the formulas, since sampling would miss a short season.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, clash
from endemia.ir import graph
from endemia.ir.expression import Expr, Name, Text, calls_in
from endemia.ir.graph import ONE, SWITCHES, TIME, ZERO, Node, in_order, node, replaced
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.declarations import per_model, times_of
from endemia.model.definition import Model
from endemia.model.statements import Definition, Flow
from endemia.numerics.tolerances import ROUNDING
from endemia.prose import duration, listed, moment, number
from endemia.structure.dynamics import Dynamics, Setting, dynamics_of
from endemia.structure.events import Jump, jumps_of

_LONGEST_COMMON = 100  # times the longest period
FROZEN = graph.parameter("#frozen")  # the time, where it changes a rate without repeating


@dataclass(frozen=True)
class Forcing:
    """The equations and the recurring events, with all that varies but does not repeat held as at the start."""

    dynamics: Dynamics
    rates: tuple[Node, ...]
    derivatives: tuple[Node, ...]
    jumps: tuple[Jump, ...]
    periods: tuple[Node, ...]
    is_frozen: bool

    def period(self, setting: Setting) -> float:
        """The shortest in which everything repeats."""
        lengths = np.abs(self.dynamics.constants(self.periods, setting)).tolist()
        lengths += [1.0] * self.dynamics.model.is_discrete
        common = max(lengths)
        for length in lengths:
            ratio = Fraction(common / length).limit_denominator(_LONGEST_COMMON)
            common *= ratio.denominator
            is_whole = math.isclose(common / length, ratio.numerator, rel_tol=1e-10)
            if not is_whole or common > _LONGEST_COMMON * max(lengths):
                hint = "Make them fit a common period, or use 'simulate', which needs none."
                periods = listed(dict.fromkeys(number(length, 8) for length in lengths))
                raise clash("R0 and steady states", f"periods that never repeat together ({periods})", hint)
        return float(round(common) if self.dynamics.model.is_discrete else common)


@per_model
def forcing(model: Model) -> Forcing:
    dynamics = dynamics_of(with_recurring_events(model))
    setting, jumps = dynamics.setting(), jumps_of(dynamics)
    if not jumps and not any(part.has_time for part in (*dynamics.rates, *dynamics.system.uncoupled.rates)):
        return Forcing(dynamics, tuple(dynamics.rates), dynamics.derivatives, (), (), False)
    groups = [dynamics.rates, dynamics.derivatives, *((jump.amount, *jump.after) for jump in jumps)]
    # A history brings the time into the derivatives, but only near the start.
    groups[1] = dynamics.system.uncoupled.rates if dynamics.delays else groups[1]
    written = _without_zeros(dynamics, [part for group in groups for part in group])
    finder = PeriodFinder(dynamics, graph.constant(setting.time))
    outputs, is_frozen = finder.periodic(written), finder.is_frozen
    periods = list(finder.periods)
    if model.period is not None and any(part.has_time for part in written):
        periods = [period := dynamics.system.lower(model.period)]
        if _repeats(dynamics, written, period) and is_frozen:
            require_covered(model, setting.time, setting.time + dynamics.system.value_of(model.period))
            turns = node("floor", (TIME - setting.time) / period)
            outputs, is_frozen = replaced(written, {TIME: TIME - period * turns}), False
        elif not (finder.periods and _repeats(dynamics, outputs, period)):
            hint = "Give a period that they do have, or remove the line."
            raise InputError("E232", "the rates do not repeat with this period", hint, model.period.span)
    flat = iter(outputs)
    rates, derivatives, *effects = (tuple(next(flat) for _ in group) for group in groups)
    acting = [replace(jump, amount=effect[0], after=effect[1:]) for jump, effect in zip(jumps, effects, strict=True)]
    acting = [jump for jump in acting if jump.amount is not ZERO or isinstance(jump.event.action, Definition)]
    periods += [jump.period for jump in acting if jump.period]
    return Forcing(dynamics, rates, derivatives, tuple(acting), tuple(dict.fromkeys(periods)), is_frozen)


def is_forced(model: Model) -> bool:
    return bool(forcing(model).periods)


@per_model
def with_recurring_events(model: Model) -> Model:
    """Without the events that do not repeat."""
    repeating = tuple(event for event in model.events if event.kind == "every")
    return model if repeating == model.events else replace(model, events=repeating)


@per_model
def averaged(model: Model) -> Model:
    """With repeating events spread out as flows. It shows who can go where, and gives first guesses: never results."""
    flows = []
    for event in with_recurring_events(model).events:
        action, period = event.action, event.trigger
        assert isinstance(period, Expr)
        if isinstance(action, Flow):
            flows.append(replace(action, rate=action.rate / period))
        elif action.name in model.state_names:
            flows.append(Flow(None, action.name, action.formula / period))
            flows.append(Flow(action.name, None, Name(action.name) / period))
    return replace(model, flows=(*model.flows, *flows), events=()) if model.events else model


def long_run_warnings(model: Model) -> tuple[Diagnostic, ...]:
    """What R0 and the steady states leave out."""
    found, start = [], moment(dynamics_of(model).setting().time, model.time_unit, 6)
    if forcing(model).is_frozen:
        which = "Some rates change without repeating" if is_forced(model) else "Rates change with time"
        found.append(Diagnostic(Code.RATES_FROZEN, f"{which}. R0 and the equilibria take them as they are at {start}."))
    if once := [f"'{event.label}'" for event in model.events if event.kind != "every"]:
        message = f"R0 and the equilibria leave out the events that do not repeat: {listed(dict.fromkeys(once))}."
        found.append(Diagnostic(Code.EVENTS_LEFT_OUT, message))
    return tuple(found)


def last_covered(model: Model) -> float:
    return min((times[-1] + lag for lag, times in _series_ranges(model)), default=math.inf)


def require_covered(model: Model, start: float, stop: float) -> None:
    for lag, times in _series_ranges(model):
        low, high = times[0] + lag, times[-1] + lag
        slack = ROUNDING * (abs(low) + abs(high))
        if start < low - slack or stop > high + slack:
            series = next(series for series in model.series if times_of(model, series) == times)
            is_early = start < low - slack
            time = start if is_early else stop
            shown = times[0], times[-1], time - lag, time
            first, last, wanted, now = (moment(one, model.time_unit, 8) for one in shown)
            message = f"'{series.column}' in {series.file} covers {first} to {last}, but is needed at {wanted}"
            if lag:
                message += f", because at {now} the model looks back {duration(lag, model.time_unit)}"
            hint = f"Add rows to the table, or {'move the start' if is_early else 'end the run earlier'}."
            named = Text(series.file), Text(series.column)
            spans = (call.span for call in calls_in(model.formulas, "series") if call.args[:2] == named)
            raise InputError("E233", message, hint, next(spans, None))


@per_model
def _series_ranges(model: Model) -> list[tuple[float, tuple[float, ...]]]:
    """For each use of a series, how far back it looks, and the times in its table."""
    if not model.series:
        return []
    dynamics = dynamics_of(model)
    used = [*dynamics.derivatives, *(dynamics.lower(formula) for formula in model.formulas)]
    segments = [part for part in in_order(used) if part.op == "segment"]
    lags = dynamics.constants([TIME - part.args[0] for part in segments], dynamics.setting()).tolist()
    return [(lag, part.table) for part, lag in zip(segments, lags, strict=True)]


def _without_zeros(dynamics: Dynamics, outputs: Sequence[Node]) -> tuple[Node, ...]:
    """A season with no amplitude is no season, and neither is one in a branch that is switched off."""
    constants = [arg for part in in_order(outputs) if part.varies for arg in part.args if not arg.varies]
    values = dict(zip(constants, dynamics.constants(constants, dynamics.setting()), strict=True))
    switched_on = [part.args[0] for part in in_order(outputs) if part.op == "select" and part.has_time]
    flags = {part: ONE for part in switched_on if values.get(part) and part.op in SWITCHES}
    return replaced(outputs, flags | {part: ZERO for part, value in values.items() if value == 0})


def _repeats(dynamics: Dynamics, outputs: Sequence[Node], period: Node) -> bool:
    setting = dynamics.setting()
    (length,) = dynamics.constants([period], setting)
    random = np.random.default_rng(0)
    times = setting.time + length * random.random(4000)
    later = times + length * np.floor(1000 ** random.random(len(times)) ** 3)
    if dynamics.model.is_discrete:
        times, later = (setting.time + np.floor(part - setting.time) for part in (times, later))
    is_covered = later <= last_covered(dynamics.model)
    inputs = dynamics.inputs(setting)
    timed = [part for part in in_order(outputs) if part.has_time and not part.has_state]
    used = {*outputs, *(arg for part in in_order(outputs) if part.has_state for arg in part.args)}
    timed = [part for part in timed if part in used]
    now, then = (np.nan_to_num(evaluate(timed, inputs | {TIME: at[is_covered]}, ABSORBING)) for at in (times, later))
    return bool((np.abs(now - then) <= 1e-6 * np.abs(now).max(axis=-1, keepdims=True, initial=0)).all())


class PeriodFinder:
    """Reads each function of time as drift * t plus something periodic."""

    def __init__(self, dynamics: Dynamics, frozen: Node) -> None:
        self._dynamics, self._setting, self._frozen = dynamics, dynamics.setting(), frozen
        self._drifts: dict[Node, Node] = {TIME: ONE}
        self._cycles: dict[Node, list[Node]] = {}
        self.periods: dict[Node, None] = {}
        self.is_frozen = False

    def periodic(self, outputs: Sequence[Node]) -> tuple[Node, ...]:
        """With `frozen` for the time wherever it does not repeat."""
        new: dict[Node, Node] = {}
        for old in in_order(outputs):
            new[old] = self._read(replaced([old], {arg: new[arg] for arg in old.args})[0])
        found = tuple(self._still(new[output]) for output in outputs)
        self.periods = {period: None for part in in_order(found) for period in self._cycles.get(part, ())}
        return found

    def _still(self, part: Node) -> Node:
        if part not in self._drifts:
            return part
        self.is_frozen = True
        return replaced([part], {TIME: self._frozen})[0]

    def _read(self, part: Node) -> Node:
        if not any(arg in self._drifts for arg in part.args):
            return part
        (u, v), (du, dv) = (part.args[0], part.args[-1]), (self._drifts.get(part.args[at], ZERO) for at in (0, -1))
        if part.op in ("sin", "cos"):
            self._cycles[part] = [graph.constant(2 * math.pi) / du]
        elif part.op == "floor":
            self._cycles[part], self._drifts[part] = [ONE / du], du
        elif part.op in ("add", "sub") and not part.has_state:
            drift = du + dv if part.op == "add" else du - dv
            size, net = np.abs(self._dynamics.constants(replaced([du, drift], {FROZEN: TIME}), self._setting))
            if net > ROUNDING * size:
                self._drifts[part] = drift
        elif part.op == "neg":
            self._drifts[part] = -du
        elif part.op in ("mul", "div") and not v.varies:
            self._drifts[part] = du * v if part.op == "mul" else du / v
        elif part.op == "mul" and not u.varies:
            self._drifts[part] = u * dv
        else:
            return replaced([part], {arg: self._still(arg) for arg in part.args})[0]
        return part
