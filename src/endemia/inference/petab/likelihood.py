"""The likelihood and priors of a PEtab problem, from each experiment's pre-equilibration, run and steady state.

A steady state is found by running on, and not by Newton's method, since with a conservation law or several stable
states only the path says which it is.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from endemia.errors import ComputationError, EndemiaError
from endemia.inference.bayesian import Prior
from endemia.inference.density import ParameterTransform
from endemia.inference.families import ObservationLikelihood, Observations, ObservationWorkspace
from endemia.inference.petab.conditions import Condition
from endemia.inference.petab.tables import Term, beyond, cell_of, faulty
from endemia.inference.sensitivities import Prediction, Predictor, Windows
from endemia.io.sbml import mathml
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.expression import Expr, Name
from endemia.ir.graph import ONE, TIME, ZERO, Node, in_order, replaced
from endemia.ir.interpreter import evaluate
from endemia.ir.operations import switches_in
from endemia.model.definition import Model
from endemia.model.lowering import lower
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
_LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
# How many numbers each prior takes. Format 1 spells log-normal as logNormal, and so on.
_COUNTS = dict.fromkeys(("uniform", "normal", "laplace", "cauchy", "gamma"), 2)
_COUNTS |= dict.fromkeys(("loguniform", "lognormal", "loglaplace"), 2)
_COUNTS |= dict.fromkeys(("chisquare", "exponential", "rayleigh"), 1)
_LARGEST_LOGARITHM = 700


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
    if not sensitivities.shape[2]:
        sensitivities = np.empty((count, found.shape[2], formulas, 0))
    return found[:, 0, :, :formulas], sensitivities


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
    jumps = jumps_of(dynamics := dynamics_of(model))
    switches = [switch for switch in switches_in(used) if switch.has_time]
    speeds = jacobian([switch.args[0] for switch in switches], [TIME])
    is_plain = not any(jump.period for jump in jumps) and not any(speed.varies for speed in speeds)
    is_plain = is_plain and all(switch.op in graph.SWITCHES and not switch.has_state for switch in switches)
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
    watched = [formula for name, formula in carried.items() if name in needed]
    place = f"the pre-equilibration of '{condition.name}'"
    return SteadyState(condition.before.model, names, list(carried.values()), watched, place)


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


class PetabLikelihood(ObservationLikelihood):
    """`values` has every parameter of the table, and `names` are those that are estimated."""

    batch_size = 32
    hint = "Look for a spread that is not positive, or the logarithm of zero; or start elsewhere with --set."

    def __init__(
        self,
        conditions: Mapping[str, Condition],
        terms: Sequence[Term],
        values: Mapping[str, float],
        names: Sequence[str],
        transform: ParameterTransform,
    ) -> None:
        super().__init__(names, transform, sum(len(term.rows) for term in terms))
        self.conditions, self.terms, self.values = conditions, terms, values
        self.times = {
            key: np.unique(np.concatenate([term.times for term in terms if term.condition == key]))
            for key, part in conditions.items()
            if part.quantities
        }
        self.simulators = {key: Simulator(conditions[key], names, times) for key, times in self.times.items()}
        self.is_quick = all(part.is_on_lanes for part in self.simulators.values())
        self.graphs = [_graphs(term) for term in terms]

    def __reduce__(self) -> tuple[Any, ...]:
        return PetabLikelihood, (self.conditions, self.terms, self.values, self.names, self.transform)

    def new_workspace(self, size: int, with_gradient: bool) -> ObservationWorkspace:
        return _Experiments(self, size, with_gradient)

    def observations(self, values: Array) -> Sequence[Observations]:
        """For each term, at one set of values, even if they have no likelihood."""
        work = self.new_workspace(1, False)
        work.values[0] = values
        work.run(1)
        if work.failure:
            raise work.failure
        return work.observations


def _graphs(term: Term) -> tuple[list[str], tuple[graph.Node, ...]]:
    """The names that it uses; then the family's two arguments, and the derivatives of both in each name."""
    names = term.names
    scope = {name: graph.state(name) for name in names}
    both = [lower(formula, scope, Model()) for formula in (term.expected, term.dispersion)]
    return names, (*both, *(part for name in names for part in jacobian(both, [scope[name]])))


class _Experiments(ObservationWorkspace):
    def __init__(self, likelihood: PetabLikelihood, size: int, with_gradient: bool) -> None:
        super().__init__(np.zeros((size, len(likelihood.names))), with_gradient)
        simulators, self._likelihood = likelihood.simulators.items(), likelihood
        self._runs = {key: Runs(simulator, size, with_gradient) for key, simulator in simulators}
        self._columns = {key: [*map(likelihood.names.index, simulator.free)] for key, simulator in simulators}

    @property
    def batches(self) -> Sequence[Batch]:
        return [batch for run in self._runs.values() for batch in run.batches]

    @property
    def failure(self) -> EndemiaError | None:
        return next(filter(None, (run.failure for run in self._runs.values())), None)

    def observe(self, values: Array, step_limit: int | None) -> list[Observations]:
        for key, run in self._runs.items():
            run.run(values[:, self._columns[key]], step_limit)
        likelihood, size, found = self._likelihood, self.gradient.shape[1], []
        for term, (names, graphs) in zip(likelihood.terms, likelihood.graphs, strict=True):
            shape, inputs = (len(values), len(term.times)), [self._input(term, name, values) for name in names]
            known = {graph.state(name): value for name, (value, _, _) in zip(names, inputs, strict=True)}
            numbers = [np.broadcast_to(part, shape) for part in evaluate(graphs if size else graphs[:2], known)]
            sensitivities = np.zeros((2, *shape, size))
            for at, (_, columns, changes) in enumerate(inputs if size else ()):
                for side in (0, 1):
                    if columns and graphs[2 + 2 * at + side] is not graph.ZERO:
                        sensitivities[side][..., columns] += numbers[2 + 2 * at + side][..., None] * changes
            found.append(Observations(term.family, term.measured, numbers[0], numbers[1], sensitivities))
        return found

    def _input(self, term: Term, name: str, values: Array) -> tuple[Array, list[int], Array | float]:
        """A name's values, the estimates that move it, and its derivatives in those."""
        likelihood, key = self._likelihood, term.condition
        if name in (quantities := list(likelihood.conditions[key].quantities)):
            at, rows = quantities.index(name), np.searchsorted(likelihood.times[key], term.times)
            run, columns = self._runs[key], self._columns[key] if self.gradient.size else []
            return run.found[:, rows, at], columns, run.sensitivities[:, rows, at] if columns else 0.0
        if name in likelihood.names:
            columns = [likelihood.names.index(name)]
            return values[:, columns], columns, 1.0
        fixed = term.times if name == mathml.TIME.name else term.numbers.get(name, likelihood.values.get(name))
        return np.asarray(fixed, dtype=float), [], 0.0


def prior_of(name: str, row: Any, version: int) -> Prior:
    """From a row of the parameter table, in either format."""
    if version == 1:
        given = cell_of(row, "objectivePriorType", "parameterScaleUniform")
        cell = cell_of(row, "objectivePriorParameters")
    else:
        given, cell = cell_of(row, "priorDistribution", "uniform"), cell_of(row, "priorParameters")
    is_scaled = version == 1 and given.startswith("parameterScale")
    kind = (given.removeprefix("parameterScale") if is_scaled else given).lower().replace("-", "")
    if kind not in _COUNTS:
        raise beyond(f"the {given} prior of '{name}'", "Choose one of those that the format lists.")
    if kind == "uniform" and not cell:
        return Prior("uniform", -math.inf, math.inf)
    try:
        numbers = [float(part) for part in cell.split(";")]
    except ValueError:
        numbers = []
    if len(numbers) != _COUNTS[kind] or not (np.isfinite(numbers).all() or "uniform" in kind):
        wanted = "one number" if _COUNTS[kind] == 1 else "two numbers, with a semicolon between"
        raise faulty(f"the prior of '{name}' needs {wanted}")
    first, last = numbers[0], numbers[-1]
    base = _LOG_BASES[row["parameterScale"]] if is_scaled else 0.0
    if kind == "uniform":
        low, high = (math.exp(min(end * base, _LARGEST_LOGARITHM)) if base else end for end in numbers)
        return Prior(kind, low, high)
    if not last > 0 or (kind in ("gamma", "loguniform") and not first > 0):
        fault = "spread" if first > 0 or last <= 0 else "first number"
        raise faulty(f"the prior of '{name}' must have a positive {fault}")
    if kind in ("lognormal", "loglaplace") or (base and kind in ("normal", "laplace")):
        if abs(location := first * (base or 1)) > _LARGEST_LOGARITHM:
            raise faulty(f"the prior of '{name}' is centred on {first:g}", "Give the mean of the logarithm.")
        return Prior(f"log{kind.removeprefix('log')}", math.exp(location), last * (base or 1), bool(base))
    match kind:
        case "gamma":
            return Prior(kind, first, 1 / last)
        case "chisquare":
            return Prior("gamma", first / 2, 0.5)
        case "exponential":
            return Prior(kind, 1 / first)
    return Prior(kind, first, last)
