"""Whether the data determine each estimate, and each number that follows from them."""

import math
from collections.abc import Iterable

import numpy as np

from endemia.inference.intervals import Derived, Intervals, evenly
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.uncertainty import Estimate
from endemia.results import Array


def estimates(intervals: Intervals) -> dict[str, Estimate]:
    optimum, judge, limits = intervals.optimum, intervals.judge, intervals.of_estimates()
    columns = limits.value, limits.error, limits.low, limits.high, judge.values, judge.reaches, *optimum.space.limits.T
    found = {}
    for at, (value, error, low, high, best, reach, least, most) in enumerate(np.transpose(columns).tolist()):
        others = judge.rivals[:, at].tolist()
        is_known = math.isfinite(reach) and not _is_vague(best, reach, least, most)
        if intervals.method == "profile":
            is_known = high - low < math.inf and not _is_vague(best, (high - low) / 2, least, most)
            is_known &= least < low or high < most
        elif judge.is_spread[at]:
            is_open = _has_no_upper_limit(judge, at)
            is_known = not is_open and reach < math.log(10) * best
            high = most if is_open and intervals.method != "posterior" else high
        is_given = math.isfinite(error) and not math.isnan(low)
        if intervals.method != "posterior":
            low, high = min([low, *others]), max([high, *others])
        found[optimum.objective.names[at]] = Estimate(
            value,
            error if is_given else None,
            (max(low, least), min(high, most)) if is_given else None,
            is_known and not _has_rival(best, reach, others),
            float(optimum.values[at]) in (least, most),
            intervals.method,
        )
    return found


def _has_no_upper_limit(optimum: Optimum, at: int) -> bool:
    """Of a spread. The curvature cannot tell whether negative-binomial counts might as well be Poisson."""
    values = np.tile(optimum.values, (2, 1))
    values[:, at] *= 1e6
    values[0, at] = min(values[0, at], optimum.space.values(optimum.space.high)[at])
    within, beyond = optimum.objective.costs(values) - (optimum.cost + optimum.threshold)
    # A bound may come before the data's own limit. Past it, the model may also have no meaning.
    return bool(within < 0 and not 0 <= beyond < math.inf)


def _has_rival(value: float, reach: float, others: Iterable[float]) -> bool:
    return any(abs(other - value) > 2 * reach + 1e-6 * abs(value) for other in others)


def _is_vague(value: float, reach: float, least: float, most: float) -> bool:
    """Not even its order of magnitude is known, and the interval is no small part of its range."""
    return least >= 0 and reach > abs(value) and (math.isinf(most) or 4 * reach > most - least)


def derived_estimates(
    intervals: Intervals, parameters: Iterable[Estimate], quantity: Derived, highest: Array, is_slow: bool
) -> list[Estimate | None]:
    """Of numbers from zero to `highest`. None for one that does not exist at the estimates."""
    judge, limits = intervals.judge, intervals.of(quantity, is_slow=is_slow)
    reaches = judge.uncertainty.quantile * judge.uncertainty.standard_error(limits.slopes)
    vague = np.array([not part.identifiable for part in parameters]) & ~judge.is_spread
    # Along a long ridge a ratio can be far from linear, and its interval then looks firmer than it is.
    is_checked = vague.any() and intervals.method != "posterior"
    others = np.vstack([judge.values, judge.rivals, judge.walked]) if is_checked else judge.values[None]
    numbers = quantity(others[evenly(len(others), 12 if is_slow else 200)]) if is_checked else limits.value[None]
    found: list[Estimate | None] = []
    for at, (value, reach, most) in enumerate(
        zip(limits.value.tolist(), reaches.tolist(), highest.tolist(), strict=True)
    ):
        low, high, error = float(limits.low[at]), float(limits.high[at]), float(limits.error[at])
        is_given = math.isfinite(error) and not math.isnan(low)
        if intervals.method == "profile":
            reach = (high - low) / 2
        is_known = is_given and math.isfinite(reach) and not _is_vague(value, reach, 0, most)
        if is_checked and is_known:
            best, *rest = numbers[:, at].tolist()
            is_known = not _has_rival(best, min(reach, 0.5 * value), rest) and not np.isnan(rest).any()
            if len(judge.rivals):
                low, high = min([low, *rest]), max([high, *rest])
        if not is_known and intervals.method in ("wald", "bootstrap"):
            is_given = False
        interval = (max(low, 0.0), min(high, most)) if is_given else None
        estimate = Estimate(value, error if is_given else None, interval, is_known, interval_method=intervals.method)
        found.append(estimate if math.isfinite(value) else None)
    return found
