"""What the data do determine, where they leave single estimates free."""

import math
from dataclasses import dataclass

import numpy as np

from endemia.inference.intervals import evenly
from endemia.inference.maximum_likelihood import Optimum, optimum
from endemia.ir.expression import Name, formula_text, product_of, signed_sum
from endemia.results import Array, Mask

_SIMPLE = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])
_WEAK = 0.05  # a singular value, with the columns at unit length


@dataclass(frozen=True)
class Combination:
    formula: str  # in the model language
    estimate: float
    standard_error: float
    is_rough: bool  # it describes the ridge only near the estimates


def combinations(best: Optimum, vague: Mask) -> tuple[Combination, ...]:
    """Sums or products of the vague estimates: whichever stays more nearly constant along the ridge."""
    if vague.sum() < 2:
        return ()
    found = _combinations(best, vague, best.walked)
    # The optimum may be a dimple in a plateau, where only the plateau has a simple form.
    for point in best.space.points(best.rivals[evenly(len(best.rivals), 12)]):
        other = _combinations(optimum(best.objective, best.space, best.ends, point), vague, best.walked)
        found = max(found, other, key=lambda parts: (sum(not part.is_rough for part in parts), bool(parts)))
    return found


def _combinations(best: Optimum, vague: Mask, walked: Array) -> tuple[Combination, ...]:
    lengths = np.linalg.norm(best.jacobian, axis=0)
    vague = vague & ~best.is_spread & (lengths > 0)
    if vague.sum() < 2:
        return ()
    columns = best.jacobian / np.where(lengths > 0, lengths, 1)
    own, others = columns[:, vague], columns[:, ~vague]
    own = own - others @ np.linalg.lstsq(others, own, rcond=1e-7)[0]
    _, strengths, directions = np.linalg.svd(own, full_matrices=False)
    is_firm = strengths > max(_WEAK * strengths[0], 1e-7)
    if is_firm.all() or not is_firm.any():
        return ()
    firm, names, values = directions[is_firm], np.array(best.objective.names)[vague], best.values[vague]
    rows, walked, found = _echelon(firm), walked[:, vague], []
    for row in rows:
        error = float(np.linalg.norm(firm @ row / strengths[is_firm])) * math.sqrt(best.inflation)
        weights = np.where(np.abs(row) > _WEAK * np.abs(row).max(), row, 0) * lengths[vague]
        if np.count_nonzero(weights) < 2:
            continue
        forms = [_sum(names, weights, error, values, walked), _product(names, weights, error, values, walked)]
        _, simplest = min(filter(None, forms), key=lambda form: form[0])
        if simplest.standard_error * best.uncertainty.quantile < abs(simplest.estimate):
            found.append(simplest)
    return tuple(found)


def _echelon(rows: Array) -> Array:
    """The same space, with each row leading on an estimate that the others leave out."""
    from scipy.linalg import qr

    leading = np.sort(qr(rows * np.linspace(1.2, 1, rows.shape[1]), pivoting=True)[2][: len(rows)])
    return np.asarray(np.linalg.solve(rows[:, leading], rows))


def _tidied(weights: Array) -> tuple[Array, float, bool]:
    """Divided by the first and rounded to simple numbers if near any; that divisor; and whether all were near."""
    first = float(weights[np.flatnonzero(weights)[0]])
    nearest = _SIMPLE[np.abs(weights[:, None] / first - _SIMPLE).argmin(axis=1)]
    is_near = np.abs(weights / first - nearest) <= 0.05 * np.abs(nearest)
    return np.where(is_near, nearest, [float(f"{w:.3g}") for w in weights / first]), abs(first), bool(is_near.all())


def _sum(names: Array, weights: Array, error: float, values: Array, walked: Array) -> tuple[float, Combination]:
    weights, divisor, is_simple = _tidied(weights)
    terms = [
        (1 if weight > 0 else -1, Name(name) if abs(weight) == 1 else abs(weight) * Name(name))
        for name, weight in zip(names.tolist(), weights.tolist(), strict=True)
        if weight
    ]
    drift = np.median(np.abs((walked - values) @ weights)) / (error / divisor)
    found = Combination(formula_text(signed_sum(terms)), float(values @ weights), error / divisor, not is_simple)
    return drift + (not is_simple), found


def _product(
    names: Array, weights: Array, error: float, values: Array, walked: Array
) -> tuple[float, Combination] | None:
    used = weights != 0
    if (values[used] <= 0).any():
        return None
    powers, divisor, is_simple = _tidied((weights * values)[used])
    above, below = (
        [
            Name(name) if power == sign else Name(name) ** abs(power)
            for name, power in zip(names[used].tolist(), powers.tolist(), strict=True)
            if power * sign > 0
        ]
        for sign in (1, -1)
    )
    with np.errstate(all="ignore"):
        drift = np.median(np.abs(np.log(walked[:, used] / values[used]) @ powers)) / (error / divisor)
        value = float(np.prod(values[used] ** powers))
    formula = formula_text(product_of(above) / product_of(below) if below else product_of(above))
    return drift + (not is_simple), Combination(formula, value, value * error / divisor, not is_simple)
