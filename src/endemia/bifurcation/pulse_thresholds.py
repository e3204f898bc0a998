"""Thresholds of a pulsed or seasonal model on its disease-free cycle: by Floquet theory, and by the simple rule."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from endemia.errors import EndemiaError
from endemia.ir.expression import Expr, names_in
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.system import system_of
from endemia.numerics.roots import root_in
from endemia.structure.forcing import forcing
from endemia.systems.families.parameter_ranges import ParameterDomain, ParameterRange
from endemia.systems.periodic.next_generation import disease_free_cycle
from endemia.systems.periodic.periodic_orbits import log_invasions
from endemia.systems.periodic.poincare_map import PoincareMap
from endemia.systems.steady.next_generation import effective_numbers


def is_pulsed(model: Model) -> bool:
    return any(isinstance(jump.event.action, Flow) for jump in forcing(model).jumps)


def pulse_share(model: Model, name: str) -> ParameterRange | None:
    """If the name is the time between pulses, the one bounded parameter that says how many each reaches."""
    for event in model.events:
        if event.kind == "every" and isinstance(event.action, Flow) and isinstance(event.trigger, Expr):
            used = {part.name for part in names_in(event.action.rate)} & set(model.parameter_names) - {name}
            bounded = [ParameterRange(other, *system_of(model).bounds(other)) for other in used]
            bounded = [axis for axis in bounded if math.isfinite(axis.high - axis.low)]
            if len(bounded) == 1 and any(part.name == name for part in names_in(event.trigger)):
                return bounded[0]
    return None


class FreeCycleTests:
    """Two numbers that are positive where control fails, as functions of the values that vary."""

    def __init__(self, domain: ParameterDomain) -> None:
        self._model, self._free = domain.model, disease_free_cycle(domain.model)
        self._failure = ""

    def _test(self, changes: Mapping[str, float], is_simple: bool) -> float:
        try:
            poincare = PoincareMap(self._model, changes)
            cycle = self._free.cycle and self._free.followed_to(poincare)
        except EndemiaError as error:
            self._failure = error.message
            return math.nan
        if cycle is None:
            self._failure = "the disease-free cycle was not found"
            return math.nan
        state, dynamics = cycle.states[0], poincare.dynamics
        if not is_simple:
            return max(log_invasions(*poincare.invasion(state, cycle.periods)).values())
        times, states = poincare.halts(state, cycle.periods)
        times = np.append(times, poincare.times(cycle.periods, 400))
        states = np.vstack([states, poincare.orbit(state, cycle.periods, False, 400)])
        scope = [dynamics.scope[name] for name in self._model.parameter_names]
        inputs = dict(
            zip((*dynamics.parameters, *dynamics.states), [*poincare.setting.parameters, *states.T], strict=True)
        )
        parameters = np.column_stack([value + 0 * times for value in evaluate(scope, inputs)])
        return float(effective_numbers(self._model, times, dynamics.folded(states.T).T, parameters).max()) - 1

    def root(self, axis: ParameterRange, others: Mapping[str, float], is_simple: bool) -> tuple[float, str | None]:
        """By Floquet theory or, if `is_simple`, by keeping the effective number below 1 all through.

        It is NaN if there is none, or if that is undecided for the reason beside it.
        """

        def test(position: float) -> float:
            return self._test({**others, axis.name: axis.value(position)}, is_simple)

        def near(position: float) -> tuple[float, float]:
            """A model often degenerates at an end of its range."""
            if math.isnan(found := test(position)) and position in (0, 1):
                return (inside := abs(position - 1e-3)), test(inside)
            return position, found

        has_gap = False
        for (low, below), (high, above) in pairwise(map(near, np.linspace(0, 1, 7).tolist())):
            has_gap |= math.isnan(below + above)
            if below * above <= 0:
                try:
                    return axis.value(root_in(test, low, high, 1e-13)), None
                except ValueError:  # it fails somewhere between
                    has_gap = True
        return math.nan, self._failure or "a test is not a number" if has_gap else None
