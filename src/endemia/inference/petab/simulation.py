"""A PEtab experiment at many sets of values, with sensitivities: its pre-equilibration, run and steady state.

A steady state is found by running on, and not by Newton's method, since with a conservation law or several stable
states only the path says which it is.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from endemia.errors import ComputationError, EndemiaError
from endemia.inference.petab.conditions import Condition
from endemia.inference.petab.tables import beyond
from endemia.inference.sensitivities import Prediction, Predictor, Windows
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.expression import Expr, Name
from endemia.ir.graph import ONE, TIME, ZERO, Node, in_order, replaced
from endemia.ir.interpreter import evaluate
from endemia.ir.operations import switches_in
from endemia.model.definition import Model
from endemia.prose import moment
from endemia.results import Array, Mask
from endemia.structure.dynamics import dynamics_of
from endemia.structure.events import jumps_of
from endemia.systems.integration.runs import Batch

_STEADY, _NOISE, _VANISHED = 1e-8, 1e-10, 1e-12  # as shares of a value; the last, of its peak
_MOST_LEVELS, _MOST_CYCLING = 28, 5  # each level runs four times as long as the one before
# Shares of a run: enough early times to see each peak, then its second quarter, and then its second half.
_SHARES = np.concatenate([[0], 0.5 ** np.arange(40, 2, -1), np.linspace(0.25, 1, 25)])
_EARLIER, _LATER = slice(-25, -16), slice(-17, None)


def _upstream(model: Model, formulas: Iterable[Expr]) -> set[Node]:
    """The states and parameters that can affect these formulas during a run."""
    dynamics = dynamics_of(model)
    jumps, position = jumps_of(dynamics), {state: at for at, state in enumerate(dynamics.states)}
    pending = [*map(dynamics.lower, formulas), *(part for d in dynamics.delays for part in (d.recorded, d.lag))]
    pending += [part for jump in jumps for part in (jump.condition, jump.first, jump.period) if part]
    found: set[Node] = set()
    while new := set(in_order(pending, known=found)) - found:
        found |= new
        states = [position[part] for part in new if part in position]
        pending = [changes[at] for changes in (dynamics.derivatives, *(jump.after for jump in jumps)) for at in states]
    return found


def _split(run: Prediction, count: int, formulas: int) -> tuple[Array, Array]:
    """Sets by times by formulas; and the same by free values, of which there are none without sensitivities."""
    found = run.found[:count]
    sensitivities = found[..., formulas:].transpose(0, 2, 3, 1)
    return found[:, 0, :, :formulas], sensitivities if sensitivities.shape[2] else np.empty(
        (count, found.shape[2], formulas, 0)
    )


class SteadyState:
    """Only the states that the `needed` formulas depend on must settle, so a tally of cases may go on rising."""

    def __init__(
        self, model: Model, free: Sequence[str], formulas: Sequence[Expr], needed: Iterable[Expr], place: str
    ) -> None:
        dynamics, used = dynamics_of(model), _upstream(model, needed)
        self.watched = [state.name for state in dynamics.states if state in used and state.name in model.declared]
        self.predictor = Predictor(model, free, [*formulas, *map(Name, self.watched)])
        self.size, self.place, self.start = len(formulas), place, dynamics.setting().time
        setup = dict(zip(dynamics.parameters, dynamics.setup(free)[1 + len(dynamics.states) :], strict=True))
        self._changes = replaced(_times_of_change(model, used, place), setup)
        system = dynamics.system
        with np.errstate(all="ignore"):
            rates = np.abs(system.at(jacobian(system.derivatives, system.states), system.start_state))
        self.first_length = 16 / (rates[np.isfinite(rates)].max(initial=0) or 1)
        self._own = np.array([[system.start_values[name] for name in free]])

    def skip_ahead(self) -> None:
        """Begin with nearly as long a run as the model's own values need."""
        trial = SteadyStateRuns(self, 1, with_sensitivities=False)
        trial.run(self._own)
        if trial.failure is None:
            self.first_length *= 4.0 ** max(len(trial.batches) - 3, 0)

    def last_change(self, values: Array) -> Array:
        times = evaluate(self._changes, dict(zip(self.predictor.free, values.T, strict=True)))
        return np.asarray(np.max([np.full(len(values), time) for time in (self.start, *times)], axis=0))


def _times_of_change(model: Model, used: set[Node], place: str) -> list[Node]:
    """When events act and switches turn. Until then, standing still proves nothing."""
    jumps = jumps_of(dynamics_of(model))
    switches = [switch for switch in switches_in(used) if switch.has_time]
    speeds = jacobian([switch.args[0] for switch in switches], [TIME])
    is_plain = not any(jump.period for jump in jumps) and not any(speed.varies for speed in speeds)
    is_plain = is_plain and all(switch.op in graph.SWITCHES and not switch.has_state for switch in switches)
    dynamics = dynamics_of(model)
    rates = [change for state, change in zip(dynamics.states, dynamics.derivatives, strict=True) if state in used]
    if not is_plain or any(rate.has_time for rate in replaced(rates, dict.fromkeys(switches, ONE))):
        raise beyond(f"rates that never stop changing with time, in {place}", "Give the measurement a finite time.")
    gaps = replaced([switch.args[0] for switch in switches], {TIME: ZERO})
    return [*(-gap / speed for gap, speed in zip(gaps, speeds, strict=True)), *(j.first for j in jumps if j.first)]


class SteadyStateRuns:
    """Memory for `size` sets of values. One thread may use it at a time."""

    def __init__(self, steady: SteadyState, size: int, with_sensitivities: bool) -> None:
        self._steady, self._size = steady, size
        self._free_count = len(steady.predictor.free) * with_sensitivities
        self._levels: list[Prediction] = []
        self.failure: EndemiaError | None = None

    @property
    def batches(self) -> list[Batch]:
        return [level.batch for level in self._levels]

    def run(self, values: Array, step_limit: int | None = None) -> tuple[Array, Array]:
        """Sets by formulas, and the same by free values. Both are NaN where there is no steady state."""
        steady, self.failure = self._steady, None
        found = np.full((len(values), steady.size), np.nan)
        sensitivities = np.full((*found.shape, self._free_count), np.nan)
        going, last_change = np.arange(len(values)), steady.last_change(values)
        cycling, previous = np.zeros(len(values)), np.zeros(len(values))
        for level in range(_MOST_LEVELS):
            length = steady.first_length * 4.0**level
            if level == len(self._levels):
                windows, known = Windows.at(steady.start + length * _SHARES), np.empty((len(_SHARES), 0))
                self._levels.append(Prediction(steady.predictor, windows, known, self._size, self._free_count > 0))
            run = self._levels[level]
            run.values[: len(going)] = values[going]
            run.run(len(going), step_limit)
            course, changes = _split(run, len(going), steady.size + len(steady.watched))
            with np.errstate(all="ignore"):
                has_vanished, is_steady, swings = _steadiness(course, steady.size)
            is_free = last_change[going] <= steady.start + length / 4
            is_steady &= is_free
            remains = ~has_vanished[is_steady, : steady.size]
            found[going[is_steady]] = np.where(remains, course[is_steady, -1, : steady.size], 0)
            sensitivities[going[is_steady]] = np.where(remains[..., None], changes[is_steady, -1, : steady.size], 0)
            cycling[going] = (cycling[going] + 1) * (swings > previous[going] / 2) * is_free
            previous[going] = swings
            is_lost = ~np.isfinite(course[..., steady.size :]).all(axis=(1, 2))
            is_hopeless = ~is_steady & (is_lost | (cycling[going] > _MOST_CYCLING) | (level == _MOST_LEVELS - 1))
            if is_hopeless.any():
                self.failure = self._why_unsteady(run, course[is_hopeless.argmax()], steady.start + length)
            if not len(going := going[~is_steady & ~is_hopeless]):
                break
        return found, sensitivities

    def _why_unsteady(self, run: Prediction, course: Array, time: float) -> EndemiaError:
        steady = self._steady
        if error := next(filter(None, run.batch.errors.values()), None):
            return ComputationError("E405", f"no steady state was found in {steady.place}: {error.message}", error.hint)
        with np.errstate(all="ignore"):
            moves = np.ptp(course[_LATER, steady.size :], axis=0) / np.abs(course[:, steady.size :]).max(axis=0)
        name = steady.watched[int(np.nan_to_num(moves).argmax())]
        when = moment(time, steady.predictor.dynamics.model.time_unit)
        hint = "The model may cycle or grow at these values. If that state only counts, set it in the next condition."
        message = f"no steady state was found in {steady.place}: {name} is still changing at {when}"
        return ComputationError("E405", message, hint)


def _steadiness(course: Array, first: int) -> tuple[Mask, Mask, Array]:
    """Which columns have died away, whether those from `first` on are all at rest, and how far any of those swings."""
    peaks, ends = np.abs(course).max(axis=1), np.abs(course[:, -1])
    # What is left of a decay would seed an outbreak, at a time that depended only on when the run was stopped.
    has_vanished = (ends <= _VANISHED * peaks) & (ends <= np.abs(course[:, _LATER.start]) / 2)
    earlier, later = (np.ptp(course[:, window], axis=1) for window in (_EARLIER, _LATER))
    before, now = (
        np.where(has_vanished, 0, span / ends)[:, first:].max(axis=1, initial=0) for span in (earlier, later)
    )
    # A slow drift is small too, but it grows with the window.
    is_steady = (now <= _STEADY) & (now <= np.maximum(before, _NOISE))
    is_swinging = (np.abs(np.diff(course[:, _LATER], axis=1)).sum(axis=1) > 2.5 * later) & (later > _STEADY * peaks)
    return has_vanished, is_steady, np.where(is_swinging, later / peaks, 0)[:, first:].max(axis=1, initial=0)


def preequilibration(condition: Condition, names: Sequence[str]) -> SteadyState:
    """It gives the parameters that the condition's model takes over, as functions of those `names`."""
    assert condition.before is not None
    dynamics, carried = dynamics_of(condition.model), condition.before.quantities
    used, setup = _upstream(condition.model, condition.quantities.values()), dynamics.setup(list(carried))
    inputs = zip((*dynamics.states, *dynamics.parameters), setup[1:], strict=True)
    needed = {part.name for part in in_order([start for part, start in inputs if part in used])}
    return SteadyState(
        condition.before.model,
        names,
        list(carried.values()),
        [formula for name, formula in carried.items() if name in needed],
        f"the pre-equilibration of '{condition.name}'",
    )


def model_at(condition: Condition, values: dict[str, float]) -> Model:
    """With those values, and starting from its pre-equilibration at them."""
    model = condition.model.with_values(**{name: values[name] for name in values if name in condition.parameters})
    if condition.before is None:
        return model
    names = [name for name in values if name in condition.before.parameters]
    runs = SteadyStateRuns(preequilibration(condition, names), 1, with_sensitivities=False)
    found, _ = runs.run(np.array([[values[name] for name in names]]))
    if runs.failure:
        raise runs.failure
    return model.with_values(**dict(zip(condition.before.quantities, found[0].tolist(), strict=True)))


class Simulator:
    """`free` are those of the `names` that it depends on. `times` are rising, and only the last may be infinite."""

    def __init__(self, condition: Condition, names: Sequence[str], times: Array) -> None:
        earlier = [name for name in names if condition.before and name in condition.before.parameters]
        self.own = [name for name in names if name in condition.parameters]
        self.free = list(dict.fromkeys([*self.own, *earlier]))
        self.earlier = [self.free.index(name) for name in earlier]
        self.size, formulas = len(condition.quantities), list(condition.quantities.values())
        # What is carried over is free in the run that follows, and the chain rule joins the two.
        inputs = [*self.own, *(condition.before.quantities if condition.before and earlier else ())]
        model = condition.model if earlier else model_at(condition, {})
        self.before = preequilibration(condition, earlier) if earlier else None
        self.times = times[np.isfinite(times)] + condition.origin
        self.during = Predictor(model, inputs, formulas) if len(self.times) else None
        place = f"the measurements at steady state of '{condition.name}'"
        self.after = SteadyState(model, inputs, formulas, formulas, place) if np.isinf(times[-1]) else None
        steadies = [steady for steady in (self.before, self.after) if steady]
        for steady in steadies if self.free else ():
            steady.skip_ahead()
        predictors = [self.during, *(steady.predictor for steady in steadies)]
        self.is_on_lanes = all(predictor.is_on_lanes for predictor in predictors if predictor)


class Runs:
    """For `size` sets of values. `found` is sets by times by quantities; `sensitivities` is that by free values."""

    def __init__(self, simulator: Simulator, size: int, with_sensitivities: bool) -> None:
        self._simulator, self._with_sensitivities = simulator, with_sensitivities and bool(simulator.free)
        self._before, self._after = (
            SteadyStateRuns(steady, size, self._with_sensitivities) if steady else None
            for steady in (simulator.before, simulator.after)
        )
        self._during = None
        if during := simulator.during:
            windows, known = Windows.at(simulator.times), np.empty((len(simulator.times), 0))
            self._during = Prediction(during, windows, known, size, self._with_sensitivities and bool(during.free))
        self.found = self.sensitivities = np.empty(0)

    @property
    def batches(self) -> list[Batch]:
        settled = [batch for part in (self._before, self._after) if part for batch in part.batches]
        return [*settled, self._during.batch] if self._during else settled

    @property
    def failure(self) -> EndemiaError | None:
        during = self._during.batch.errors.values() if self._during else ()
        first, last = (part.failure if part else None for part in (self._before, self._after))
        return next(filter(None, [first, *during, last]), None)

    def run(self, values: Array, step_limit: int | None) -> None:
        simulator, own = self._simulator, len(self._simulator.own)
        inputs, parts = values[:, :own], []
        if self._before:
            carried, onward = self._before.run(values[:, simulator.earlier], step_limit)
            inputs = np.hstack([inputs, carried])
        if self._during:
            self._during.values[: len(values)] = inputs
            self._during.run(len(values), step_limit)
            parts.append(_split(self._during, len(values), simulator.size))
        if self._after:
            found, sensitivities = self._after.run(inputs, step_limit)
            parts.append((found[:, None], sensitivities[:, None]))
        self.found, self.sensitivities = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
        if self._before:
            self.found = np.where(np.isfinite(carried.sum(axis=1))[:, None, None], self.found, np.nan)
        if self._before and self._with_sensitivities:
            direct, self.sensitivities = self.sensitivities, np.zeros((*self.found.shape, len(simulator.free)))
            self.sensitivities[..., :own] = direct[..., :own]
            # An outbreak from a start of exactly zero can overflow, yet no estimate moves that start.
            moves = np.count_nonzero(onward, axis=2)[:, None, None] > 0
            self.sensitivities[..., simulator.earlier] += np.where(moves, direct[..., own:], 0) @ onward[:, None]
