"""Derived quantities: R0, the critical coverage, the endemic state and Rt, with a fit's uncertainty carried through."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import r0, rt
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError
from endemia.evaluation.evaluate import local_evaluator
from endemia.inference.estimates import Derived, Estimate, derived_estimates
from endemia.inference.intervals import Band, Intervals, Quantity
from endemia.model.definition import Model
from endemia.structure.infection import infection
from endemia.systems.integration.times import output_times
from endemia.systems.kinds import dynamical_system


def undecided(what: str, error: EndemiaError) -> Diagnostic:
    return Diagnostic(Code.CONSEQUENCE_UNDECIDED, f"{what} is undecided, because {error.message}. {error.hint}")


def quantities(model: Model, names: Sequence[str], labels: Sequence[str]) -> tuple[Quantity, bool]:
    """Those of `evaluate`, as a function of rows of values of `names`; and whether each row is slow."""
    evaluator = local_evaluator(model, names, labels)
    return (lambda values: evaluator(values).table), not evaluator.is_batched


def thresholds(model: Model, intervals: Intervals, parameters: Iterable[Estimate]) -> Derived:
    """R0 and the critical coverage."""
    if r0(model).status != "finite":
        return Derived([None, None])
    quantity, is_slow = quantities(model, intervals.optimum.density.names, ["r0", "herd_immunity"])
    (number, coverage), warnings = derived_estimates(
        "R0", intervals, parameters, quantity, np.array([math.inf, 1]), is_slow
    )
    if number and coverage and coverage.interval == (0, 0):
        coverage = _when_none_is_needed(coverage, number, intervals, quantity)
    return Derived([number, coverage], warnings)


def _when_none_is_needed(coverage: Estimate, number: Estimate, intervals: Intervals, quantity: Quantity) -> Estimate:
    """Below an R0 of 1 the coverage is 0 and has no gradient, which must not pass for certainty."""
    unknown = replace(coverage, standard_error=None, interval=None, identifiable=False)
    if number.interval is None or number.interval[1] <= 1:
        return coverage if number.interval else unknown
    optimum, gradients = intervals.reference, intervals.of(quantity).gradients[0]
    step = optimum.covariance.matrix @ gradients
    highest = optimum.values + step * (number.interval[1] - number.estimate) / (gradients @ step)
    needed = float(quantity(np.clip(highest, *optimum.transform.limits.T)[None])[0, 1])
    if not needed > 0:
        return unknown
    return replace(coverage, standard_error=needed / optimum.quantile, interval=(0.0, min(needed, 1.0)))


def endemic_state(model: Model, intervals: Intervals, parameters: Iterable[Estimate]) -> Derived:
    """Each state, then the period of the waves that lead there."""
    system, labels = dynamical_system(model), [*(f"equilibrium({name})" for name in model.state_names), "period"]
    if system.is_periodic or not system.can_persist:
        return Derived([None] * len(labels))
    quantity, is_slow = quantities(model, intervals.optimum.density.names, labels)
    if np.nansum(quantity(intervals.values[None])[0, :-1][infection(model).infected]) > 0:
        return derived_estimates(
            "the endemic state", intervals, parameters, quantity, np.full(len(labels), np.inf), is_slow
        )
    if (r0(model).value or 0) > 1 and not (points := equilibria(model)).endemic and not points.complete:
        hint = "A long run shows where the model goes."
        raise ComputationError("E405", "the infection can invade, but the search found no endemic state", hint)
    return Derived([None] * len(labels))


def effective_number(model: Model, intervals: Intervals, times: ArrayLike) -> Band:
    wanted = output_times(model, times)
    rt(simulate(model, wanted[:1]))  # for its refusal of a model with no infection
    evaluator = local_evaluator(model, intervals.optimum.density.names, ["rt"], wanted, 1e-12)
    limits = intervals.of(lambda values: evaluator(values).table, is_slow=len(wanted) > 200)
    return Band(wanted, limits.value, np.maximum(limits.low, 0), limits.high)
