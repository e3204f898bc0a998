"""What follows from the estimates, with their uncertainty carried through."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.equilibria import equilibria
from endemia.analysis.parameter_sets import Variants
from endemia.analysis.reproduction_number import r0, rt
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError
from endemia.inference.estimates import derived_estimates
from endemia.inference.intervals import Intervals
from endemia.inference.timeseries.forecasts import Band
from endemia.inference.uncertainty import Estimate
from endemia.ir import graph
from endemia.ir.graph import TIME
from endemia.ir.interpreter import evaluate
from endemia.kernels.pointwise import pointwise
from endemia.model.definition import Model
from endemia.results import Array
from endemia.structure.dynamics import dynamics_of
from endemia.structure.forcing import is_forced
from endemia.structure.infection import infection
from endemia.systems.integration.batch import Batch
from endemia.systems.integration.program import program_of
from endemia.systems.integration.times import output_times
from endemia.systems.steady.next_generation import effective_numbers

_POINTS_AT_ONCE = 50_000


def undecided(what: str, error: EndemiaError) -> Diagnostic:
    return Diagnostic(Code.CONSEQUENCE_UNDECIDED, f"{what} is undecided, because {error.message}. {error.hint}")


def thresholds(model: Model, intervals: Intervals, parameters: Iterable[Estimate]) -> list[Estimate | None]:
    """R0 and the critical coverage."""
    if r0(model).status != "finite":
        return [None, None]
    variants = Variants(model, intervals.optimum.objective.names)
    number, coverage = derived_estimates(
        intervals, parameters, variants.thresholds, np.array([math.inf, 1]), variants.is_slow
    )
    if number and coverage and coverage.interval == (0, 0):
        coverage = _when_none_is_needed(coverage, number, intervals, variants)
    return [number, coverage]


def _when_none_is_needed(coverage: Estimate, number: Estimate, intervals: Intervals, variants: Variants) -> Estimate:
    """Below an R0 of 1 the coverage is 0 and has no slope, which must not pass for certainty."""
    unknown = replace(coverage, standard_error=None, interval=None, identifiable=False)
    if number.interval is None or number.interval[1] <= 1:
        return coverage if number.interval else unknown
    optimum, slopes = intervals.judge, intervals.of(variants.thresholds).slopes[0]
    step = optimum.uncertainty.covariance @ slopes
    highest = optimum.values + step * (number.interval[1] - number.estimate) / (slopes @ step)
    needed = float(variants.thresholds(np.clip(highest, *optimum.space.limits.T)[None])[0, 1])
    if not needed > 0:
        return unknown
    return replace(coverage, standard_error=needed / optimum.uncertainty.quantile, interval=(0.0, min(needed, 1.0)))


def endemic_state(model: Model, intervals: Intervals, parameters: Iterable[Estimate]) -> list[Estimate | None]:
    """Each state, then the period of the waves that lead there."""
    variants, size = Variants(model, intervals.optimum.objective.names), len(model.states)
    infected = np.append(infection(model).infected, False)
    if np.isnan(variants.endemic(intervals.values[None])).all():
        is_expected = infected.any() and infection(model).is_replenished and not is_forced(model)
        if (
            is_expected
            and (r0(model).value or 0) > 1
            and not (points := equilibria(model)).endemic
            and not points.complete
        ):
            hint = "A long run shows where the model goes."
            raise ComputationError("E405", "the infection can invade, but the search found no endemic state", hint)
        return [None] * (size + 1)

    def quantity(values: Array) -> Array:
        found = variants.endemic(values)
        # Nobody is infected where the infection cannot invade. Anywhere else, the state was merely not found.
        if (is_free := np.asarray(np.isnan(found).all(axis=1))).any():
            is_free[is_free] = variants.thresholds(values[is_free], False)[:, 0] <= 1
        return np.where(is_free[:, None] & infected, 0, found)

    return derived_estimates(intervals, parameters, quantity, np.full(size + 1, np.inf), dynamics_of(model).has_memory)


def effective_number(model: Model, intervals: Intervals, times: ArrayLike) -> Band:
    wanted, dynamics, names = output_times(model, times), dynamics_of(model), intervals.optimum.objective.names
    rt(simulate(model, wanted[:1]))  # for its refusal of a model with no infection
    setup = pointwise(dynamics.setup(names), tuple(map(graph.parameter, names)), ())
    size, count = len(dynamics.states), min(max(_POINTS_AT_ONCE // len(wanted), 1), 256)
    start = intervals.optimum.objective.predictor.start
    batch = Batch(dynamics, program_of(dynamics), wanted, 1e-12, count, start)

    def some(values: Array) -> Array:
        batch.settings[: len(values)] = settings = setup(0, values, np.empty(0))
        batch.run(len(values))
        stages = np.maximum(batch.outputs[: len(values), :size].transpose(1, 0, 2).reshape(size, -1), 0)
        at, ran = np.tile(wanted, len(values)), ~np.isnan(stages[0])
        inputs = [*np.repeat(settings[:, 1 + size :].T, len(wanted), axis=1), *stages, at]
        known = dict(zip((*dynamics.parameters, *dynamics.states, TIME), inputs, strict=True))
        parameters = np.array(evaluate([dynamics.scope[name] for name in model.parameter_names], known), ndmin=2)
        found = np.full(len(at), np.nan)
        if ran.any():
            parameters = parameters.reshape(-1, len(at))
            found[ran] = effective_numbers(model, at[ran], dynamics.folded(stages).T[ran], parameters.T[ran])
        return found.reshape(len(values), -1)

    def quantity(values: Array) -> Array:
        return np.vstack([some(values[first : first + count]) for first in range(0, len(values), count)])

    limits = intervals.of(quantity, is_slow=len(wanted) > 200)
    return Band(wanted, limits.value, np.maximum(limits.low, 0), limits.high)
