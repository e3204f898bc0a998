"""Estimates with their intervals and practical identifiability, and the quantities derived from them, such as R0."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import r0, rt
from endemia.analysis.simulation import simulate
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, EndemiaError
from endemia.evaluation.evaluate import local_evaluator
from endemia.inference.intervals import Band, Intervals, Quantity, evenly
from endemia.inference.maximum_likelihood import Optimum
from endemia.ir.expression import Name, formula_text, product_of, signed_sum
from endemia.model.definition import Model
from endemia.prose import number
from endemia.results import Array, Mask
from endemia.structure.infection import infection
from endemia.systems.integration.times import output_times
from endemia.systems.kinds import dynamical_system

_SIMPLE = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])  # weights and powers to round to
_WEAK = 0.05  # a singular value, with the columns at unit length


@dataclass(frozen=True)
class Estimate:
    """A fitted value, or a number that follows from a fit, with its uncertainty.

    Attributes:
        estimate: The best value, or the posterior median. `value` is another name for it.
        standard_error: None if the data say nothing about it; NaN if it has an interval but no standard error.
        interval: The 95% interval, whose ends are also `low` and `high`. None if the data say nothing about it.
        identifiable: Whether the data determine it.
        at_bound: Whether the best value is on a bound.
        interval_method: "wald", "profile", "bootstrap" or "posterior"; "none" if it does not depend on the estimates.
    """

    estimate: float
    standard_error: float | None
    interval: tuple[float, float] | None
    identifiable: bool
    at_bound: bool = False
    interval_method: str = "wald"

    @property
    def value(self) -> float:
        return self.estimate

    @property
    def low(self) -> float:
        return self.interval[0] if self.interval else math.nan

    @property
    def high(self) -> float:
        return self.interval[1] if self.interval else math.nan

    def __str__(self) -> str:
        if self.standard_error is None or self.interval is None:
            return f"{number(self.estimate)} (not determined by these data)"
        notes = [f"95% interval {number(self.interval[0])} to {number(self.interval[1])}"]
        notes += ["on its bound"] * self.at_bound + ["not determined by these data"] * (not self.identifiable)
        error, value = self.standard_error, self.estimate
        if math.isnan(error):
            shown = number(value)
        elif 1e-7 <= error < min(3 * abs(value), 1e10):
            places = max(2 - math.floor(math.log10(error)), 0)
            shown = f"{value:,.{places}f} ± {error:,.{places}f}"
        else:
            shown = f"{number(value, 6 if error < abs(value) else 4)} ± {number(error, 3)}"
        return f"{shown} ({'; '.join(notes)})"


class Derived(NamedTuple):
    estimates: list[Estimate | None]  # None for a number that does not exist at the estimates
    warnings: tuple[Diagnostic, ...] = ()


def estimates(intervals: Intervals) -> dict[str, Estimate]:
    optimum, reference, limits = intervals.optimum, intervals.reference, intervals.of_estimates()
    columns = limits.value, limits.error, limits.low, limits.high, reference.values, reference.half_widths
    rows = np.column_stack([*columns, optimum.transform.limits]).tolist()
    found = {}
    for at, (value, error, low, high, best, half_width, least, most) in enumerate(rows):
        others = reference.rivals[:, at].tolist()
        is_known = math.isfinite(half_width) and not _is_vague(best, half_width, least, most)
        if intervals.method == "profile":
            is_known = high - low < math.inf and not _is_vague(best, (high - low) / 2, least, most)
            is_known &= least < low or high < most
        elif reference.is_dispersion[at]:
            is_open = _has_no_upper_limit(reference, at)
            is_known = not is_open and half_width < math.log(10) * best
            high = most if is_open and intervals.method != "posterior" else high
        is_given = math.isfinite(error) and not math.isnan(low)
        if intervals.method != "posterior":
            low, high = min([low, *others]), max([high, *others])
        found[optimum.density.names[at]] = Estimate(
            value,
            error if is_given else None,
            (max(low, least), min(high, most)) if is_given else None,
            is_known and not _has_rival(best, half_width, others),
            float(optimum.values[at]) in (least, most),
            intervals.method,
        )
    return found


def _has_no_upper_limit(optimum: Optimum, at: int) -> bool:
    """Of a dispersion. The curvature cannot tell whether negative-binomial counts might as well be Poisson."""
    values = np.tile(optimum.values, (2, 1))
    values[:, at] *= 1e6
    values[0, at] = min(values[0, at], optimum.transform.values(optimum.transform.high)[at])
    within, beyond = optimum.density.costs(values) - (optimum.cost + optimum.likelihood_drop())
    # A bound may come before the data's own limit. Past it, the model may also have no meaning.
    return bool(within < 0 and not 0 <= beyond < math.inf)


def _has_rival(value: float, half_width: float, others: Iterable[float]) -> bool:
    return any(abs(other - value) > 2 * half_width + 1e-6 * abs(value) for other in others)


def _is_vague(value: float, half_width: float, least: float, most: float) -> bool:
    """Not even its order of magnitude is known, and the interval is no small part of its range."""
    return least >= 0 and half_width > abs(value) and (math.isinf(most) or 4 * half_width > most - least)


def derived_estimates(
    what: str, intervals: Intervals, parameters: Iterable[Estimate], quantity: Quantity, highest: Array, is_slow: bool
) -> Derived:
    """Of numbers from zero to `highest`."""
    reference, limits = intervals.reference, intervals.of(quantity, is_slow=is_slow)
    half_widths = reference.quantile * reference.covariance.standard_error(limits.gradients)
    vague = np.array([not part.identifiable for part in parameters]) & ~reference.is_dispersion
    # Along a long ridge a ratio can be far from linear, and its interval then looks firmer than it is.
    is_checked = vague.any() and intervals.method != "posterior"
    others = np.vstack([reference.values, reference.rivals, reference.ridge]) if is_checked else reference.values[None]
    numbers = quantity(others[evenly(len(others), 12 if is_slow else 200)]) if is_checked else limits.value[None]
    found: list[Estimate | None] = []
    rows = np.column_stack([limits.value, limits.error, limits.low, limits.high, half_widths, highest]).tolist()
    for at, (value, error, low, high, half_width, most) in enumerate(rows):
        is_given = math.isfinite(error) and not math.isnan(low)
        if intervals.method == "profile":
            half_width = (high - low) / 2
        is_known = is_given and math.isfinite(half_width) and not _is_vague(value, half_width, 0, most)
        if is_checked and is_known:
            best, *rest = numbers[:, at].tolist()
            is_known = not _has_rival(best, min(half_width, 0.5 * value), rest) and not np.isnan(rest).any()
            if len(reference.rivals):
                low, high = min([low, *rest]), max([high, *rest])
        if not is_known and intervals.method in ("wald", "bootstrap"):
            is_given = False
        interval = (max(low, 0.0), min(high, most)) if is_given else None
        estimate = Estimate(value, error if is_given else None, interval, is_known, interval_method=intervals.method)
        found.append(estimate if math.isfinite(value) else None)
    message = f"The profile of {what} did not converge, so an interval may be wider than is shown."
    return Derived(found, () if limits.is_decided else (Diagnostic(Code.PROFILE_UNDECIDED, message),))


def quantities(model: Model, names: Sequence[str], labels: Sequence[str]) -> tuple[Quantity, bool]:
    """Those of `evaluate`, as a function of rows of values of `names`; and whether each row is slow."""
    evaluator = local_evaluator(model, names, labels)
    return (lambda values: evaluator(values).table), not evaluator.is_batched


def thresholds(model: Model, intervals: Intervals, parameters: Iterable[Estimate]) -> Derived:
    """R0 and the critical coverage."""
    if r0(model).status != "finite":
        return Derived([None, None])
    quantity, is_slow = quantities(model, intervals.optimum.density.names, ["r0", "herd_immunity"])
    highest = np.array([math.inf, 1])
    (r_zero, coverage), warnings = derived_estimates("R0", intervals, parameters, quantity, highest, is_slow)
    if not (r_zero and coverage and coverage.interval == (0, 0)) or r_zero.high <= 1:
        return Derived([r_zero, coverage], warnings)
    # Below an R0 of 1 the coverage is 0 and has no gradient, which must not pass for certainty.
    if r_zero.interval:
        optimum, gradients = intervals.reference, intervals.of(quantity).gradients[0]
        step = optimum.covariance.matrix @ gradients
        furthest = optimum.values + step * (r_zero.high - r_zero.estimate) / (gradients @ step)
        if (needed := float(quantity(np.clip(furthest, *optimum.transform.limits.T)[None])[0, 1])) > 0:
            coverage = replace(coverage, standard_error=needed / optimum.quantile, interval=(0.0, min(needed, 1.0)))
            return Derived([r_zero, coverage], warnings)
    return Derived([r_zero, replace(coverage, standard_error=None, interval=None, identifiable=False)], warnings)


def endemic_state(model: Model, intervals: Intervals, parameters: Iterable[Estimate]) -> Derived:
    """Each state, then the period of the waves that lead there."""
    system, labels = dynamical_system(model), [*(f"equilibrium({name})" for name in model.state_names), "period"]
    if system.is_periodic or not system.can_persist:
        return Derived([None] * len(labels))
    quantity, is_slow = quantities(model, intervals.optimum.density.names, labels)
    if np.nansum(quantity(intervals.values[None])[0, :-1][infection(model).infected]) > 0:
        highest = np.full(len(labels), np.inf)
        return derived_estimates("the endemic state", intervals, parameters, quantity, highest, is_slow)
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


def undecided(what: str, error: EndemiaError) -> Diagnostic:
    return Diagnostic(Code.CONSEQUENCE_UNDECIDED, f"{what} is undecided, because {error.message}. {error.hint}")


@dataclass(frozen=True)
class Combination:
    """A sum or product that the data determine, of estimates that they leave free."""

    formula: str  # in the model language
    estimate: float
    standard_error: float
    is_rough: bool  # it describes the ridge only near the estimates


def combinations(best: Optimum, vague: Mask) -> tuple[Combination, ...]:
    """Sums or products of the vague estimates: whichever stays more nearly constant along the ridge."""
    if vague.sum() < 2:
        return ()
    found = _combinations(best, vague, best.ridge)
    # The optimum may be a dimple in a plateau, where only the plateau has a simple form.
    for point in best.transform.points(best.rivals[evenly(len(best.rivals), 12)]):
        other = _combinations(Optimum.of(best.density, best.searches, point), vague, best.ridge)
        found = max(found, other, key=lambda parts: (sum(not part.is_rough for part in parts), bool(parts)))
    return found


def _combinations(best: Optimum, vague: Mask, ridge: Array) -> tuple[Combination, ...]:
    lengths = np.linalg.norm(best.information.root, axis=0)
    vague = vague & ~best.is_dispersion & (lengths > 0)
    if vague.sum() < 2:
        return ()
    columns = best.information.root / np.where(lengths > 0, lengths, 1)
    own, others = columns[:, vague], columns[:, ~vague]
    own = own - others @ np.linalg.lstsq(others, own, rcond=1e-7)[0]
    _, strengths, directions = np.linalg.svd(own, full_matrices=False)
    is_firm = strengths > max(_WEAK * strengths[0], 1e-7)
    if is_firm.all() or not is_firm.any():
        return ()
    from scipy.linalg import qr

    firm, names, values = directions[is_firm], np.array(best.density.names)[vague], best.values[vague]
    # The same span, with each row leading on an estimate that the others leave out.
    leading = np.sort(qr(firm * np.linspace(1.2, 1, firm.shape[1]), pivoting=True)[2][: len(firm)])
    ridge, found = ridge[:, vague], []
    for row in np.linalg.solve(firm[:, leading], firm):
        error = float(np.linalg.norm(firm @ row / strengths[is_firm])) * math.sqrt(best.inflation)
        weights = np.where(np.abs(row) > _WEAK * np.abs(row).max(), row, 0) * lengths[vague]
        if np.count_nonzero(weights) < 2:
            continue
        forms = [_sum(names, weights, error, values, ridge), _product(names, weights, error, values, ridge)]
        _, simplest = min(filter(None, forms), key=lambda form: form[0])
        if simplest.standard_error * best.quantile < abs(simplest.estimate):
            found.append(simplest)
    return tuple(found)


def _tidied(weights: Array) -> tuple[Array, float, bool]:
    """Divided by the first and rounded to simple numbers if near any; that divisor; and whether all were near."""
    first = float(weights[np.flatnonzero(weights)[0]])
    nearest = _SIMPLE[np.abs(weights[:, None] / first - _SIMPLE).argmin(axis=1)]
    is_near = np.abs(weights / first - nearest) <= 0.05 * np.abs(nearest)
    return np.where(is_near, nearest, [float(f"{w:.3g}") for w in weights / first]), abs(first), bool(is_near.all())


def _sum(names: Array, weights: Array, error: float, values: Array, ridge: Array) -> tuple[float, Combination]:
    weights, divisor, is_simple = _tidied(weights)
    terms = [
        (1 if weight > 0 else -1, Name(name) if abs(weight) == 1 else abs(weight) * Name(name))
        for name, weight in zip(names.tolist(), weights.tolist(), strict=True)
        if weight
    ]
    drift = np.median(np.abs((ridge - values) @ weights)) / (error / divisor)
    found = Combination(formula_text(signed_sum(terms)), float(values @ weights), error / divisor, not is_simple)
    return drift + (not is_simple), found


def _product(
    names: Array, weights: Array, error: float, values: Array, ridge: Array
) -> tuple[float, Combination] | None:
    used = weights != 0
    if (values[used] <= 0).any():
        return None
    powers, divisor, is_simple = _tidied((weights * values)[used])
    factors = [
        (power, Name(name) if abs(power) == 1 else Name(name) ** abs(power))
        for name, power in zip(names[used].tolist(), powers.tolist(), strict=True)
    ]
    above, below = ([factor for power, factor in factors if power * sign > 0] for sign in (1, -1))
    with np.errstate(all="ignore"):
        drift = np.median(np.abs(np.log(ridge[:, used] / values[used]) @ powers)) / (error / divisor)
        value = float(np.prod(values[used] ** powers))
    formula = formula_text(product_of(above) / product_of(below) if below else product_of(above))
    return drift + (not is_simple), Combination(formula, value, value * error / divisor, not is_simple)
