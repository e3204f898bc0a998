"""One experiment at many sets of values: its pre-equilibration, its run, and any steady state that is measured."""

from collections.abc import Sequence

import numpy as np

from endemia.errors import EndemiaError
from endemia.inference.petab.conditions import Condition
from endemia.inference.petab.steady import Settling, SteadyState, upstream, values_and_slopes
from endemia.inference.predictor import Prediction, Predictor
from endemia.inference.windows import Windows
from endemia.ir.graph import in_order
from endemia.model.definition import Model
from endemia.model.dynamics import dynamics_of
from endemia.results import Array
from endemia.systems.integration.batch import Batch


def preequilibration(condition: Condition, names: Sequence[str]) -> SteadyState:
    """It gives the parameters that the condition's model takes over, as functions of those `names`."""
    assert condition.before is not None
    dynamics, carried = dynamics_of(condition.model), condition.before.quantities
    used, setup = upstream(condition.model, condition.quantities.values()), dynamics.setup(list(carried))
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
    settling = Settling(preequilibration(condition, names), 1, with_slopes=False)
    found, _ = settling.run(np.array([[values[name] for name in names]]))
    if settling.failure:
        raise settling.failure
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
    """Memory for `size` sets of values. `found` is sets by times by quantities, and `slopes` that by free values."""

    def __init__(self, simulator: Simulator, size: int, with_slopes: bool) -> None:
        self._simulator, self._with_slopes = simulator, with_slopes and bool(simulator.free)
        self._before, self._after = (
            Settling(steady, size, self._with_slopes) if steady else None
            for steady in (simulator.before, simulator.after)
        )
        self._during = None
        if during := simulator.during:
            windows, known = Windows.at(simulator.times), np.empty((len(simulator.times), 0))
            self._during = Prediction(during, windows, known, size, self._with_slopes and bool(during.free))
        self.found = self.slopes = np.empty(0)

    @property
    def batches(self) -> list[Batch]:
        settled = [batch for part in (self._before, self._after) if part for batch in part.batches]
        return [*settled, self._during.batch] if self._during else settled

    @property
    def failure(self) -> EndemiaError | None:
        during = self._during.batch.errors.values() if self._during else ()
        first, last = (part.failure if part else None for part in (self._before, self._after))
        return next(filter(None, [first, *during, last]), None)

    def run(self, values: Array, patience: int | None) -> None:
        simulator, own = self._simulator, len(self._simulator.own)
        inputs, parts = values[:, :own], []
        if self._before:
            carried, onward = self._before.run(values[:, simulator.earlier], patience)
            inputs = np.hstack([inputs, carried])
        if self._during:
            self._during.values[: len(values)] = inputs
            self._during.run(len(values), patience)
            parts.append(values_and_slopes(self._during, len(values), simulator.size))
        if self._after:
            found, slopes = self._after.run(inputs, patience)
            parts.append((found[:, None], slopes[:, None]))
        self.found, self.slopes = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
        if self._before:
            self.found = np.where(np.isfinite(carried.sum(axis=1))[:, None, None], self.found, np.nan)
        if self._before and self._with_slopes:
            direct, self.slopes = self.slopes, np.zeros((*self.found.shape, len(simulator.free)))
            self.slopes[..., :own] = direct[..., :own]
            # An outbreak from a start of exactly zero can overflow, yet no estimate moves that start.
            moves = np.count_nonzero(onward, axis=2)[:, None, None] > 0
            self.slopes[..., simulator.earlier] += np.where(moves, direct[..., own:], 0) @ onward[:, None]
