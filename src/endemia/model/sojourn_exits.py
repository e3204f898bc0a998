"""Steady exits from a sojourn in linked strata, by partial fractions: graphs of how many are in each stratum.

With the generator A and the lengths L, let Y = -A L. The exits are then g(Y) x / L, where g(y) = y / ((1 + y/k)^k - 1)
for an Erlang time and y / (e^y - 1) for a fixed one. As partial fractions, g takes one sparse linear solve for each
pair of poles, which is plain arithmetic and so has exact derivatives.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np

from endemia import limits
from endemia.errors import clash, require_within
from endemia.ir.graph import ZERO, Node, constant, state
from endemia.ir.interpreter import evaluate
from endemia.model.initial_conditions import Evaluator
from endemia.model.sojourn_times import Entries, LinkedSojourn, dense
from endemia.results import Array

# Poles and residues: g(y) is the sum of the real parts of residue / (y - pole).
Fractions: TypeAlias = tuple[tuple[complex, complex], ...]
_TOLERANCE = 1e-9
_WIDTHS = (8, 32, 64, 128)
_SPEEDS = 2.0 ** np.arange(-6, 7)  # the approximation must also hold when a sweep or a fit changes the rates so much


@dataclass(frozen=True)
class _Complex:
    real: Node
    imag: Node = ZERO

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "_Complex") -> "_Complex":
        (a, b), (c, d) = (self.real, self.imag), (other.real, other.imag)
        return _Complex(a * c - b * d, a * d + b * c)

    @property
    def inverse(self) -> "_Complex":
        size = self.real * self.real + self.imag * self.imag
        return _Complex(self.real / size, ZERO - self.imag / size)


def _number(value: complex) -> _Complex:
    return _Complex(constant(value.real), constant(value.imag))


def steady_exits(evaluator: Evaluator, linked: LinkedSojourn, amounts: Sequence[Node]) -> list[Node]:
    lengths = [sojourn.length for sojourn in linked.times]
    matrix = {(row, column): -(rate * lengths[column]) for (row, column), rate in linked.generator.items()}
    fractions = _erlang(linked.stages) if linked.stages else _approximation(evaluator, linked, matrix)
    hint = "Use fewer strata, fewer routes between them, or 'after erlang(...)' with a small shape."
    what = "operations in the steady state of a stay during which people move"
    span = evaluator.model.flows[linked.times[0].flow].span
    require_within(len(fractions) * _cost(linked), limits.SOJOURN_OPERATIONS, what, hint, span)
    fluxes, exits = [amount / length for amount, length in zip(amounts, lengths, strict=True)], [ZERO] * len(lengths)
    for pole, residue in fractions:
        parts = _solved(matrix, pole, fluxes)
        exits = [total + (_number(residue) * part).real for total, part in zip(exits, parts, strict=True)]
    return exits


def exits_per_head(evaluator: Evaluator, linked: LinkedSojourn, inputs: Mapping[Node, Array]) -> Array:
    """For each point of the inputs, the matrix that takes the numbers in the strata to the exits."""
    amounts, size = [state(f"#in stratum {row}") for row in range(len(linked.times))], len(linked.times)
    shape = len(next(iter(inputs.values()))), size
    given = {part: values[:, None] for part, values in inputs.items()} | dict(zip(amounts, np.eye(size), strict=True))
    given = {part: np.broadcast_to(values, shape) for part, values in given.items()}
    return np.stack(evaluate(steady_exits(evaluator, linked, amounts), given), axis=1)


def _cost(linked: LinkedSojourn) -> int:
    """Roughly, of one solve and its Jacobian."""
    filled = linked.links | np.eye(len(linked.links), dtype=bool)
    for pivot in range(len(filled)):
        filled[pivot + 1 :, pivot:] |= np.outer(filled[pivot + 1 :, pivot], filled[pivot, pivot:])
    return 8 * int(filled.sum()) * len(linked.paths) // len(filled)


def _solved(matrix: Entries, pole: complex, right: Sequence[Node]) -> list[_Complex]:
    """(matrix - pole)^-1 right. No pivoting is needed, since each leading block is a generator too."""
    rows: list[dict[int, _Complex]] = [{} for _ in right]
    for (row, column), entry in matrix.items():
        rows[row][column] = _Complex(entry) - _number(pole * (row == column))
    found, nothing = list(map(_Complex, right)), _Complex(ZERO)
    for pivot, upper in enumerate(rows):
        scale = upper.pop(pivot).inverse
        upper.update({column: entry * scale for column, entry in upper.items()})
        found[pivot] *= scale
        for at in (at for at in range(pivot + 1, len(rows)) if pivot in rows[at]):
            factor = rows[at].pop(pivot)
            rows[at].update({column: rows[at].get(column, nothing) - factor * entry for column, entry in upper.items()})
            found[at] -= factor * found[pivot]
    for pivot in reversed(range(len(rows))):
        for column, factor in rows[pivot].items():
            found[pivot] -= factor * found[column]
    return found


def _erlang(stages: int) -> Fractions:
    """Exact. Each complex pole stands for its conjugate too."""
    roots = [cmath.exp(2j * math.pi * at / stages) for at in range(1, (stages + 1) // 2)]
    paired = tuple((stages * (root - 1), 2 * stages * (root - 1) * root) for root in roots)
    return paired + ((complex(-2 * stages), complex(2 * stages)),) * (stages % 2 == 0)


@cache
def _fixed(width: int) -> Fractions:
    """A rational approximation inside the parabola Im^2 = width Re, where a generator has its eigenvalues."""
    along = np.concatenate([np.linspace(0.002, 7, 400 + 6 * width) ** 2, np.geomspace(50, 1e12, 200)])
    edge = along + 1j * np.sqrt(width * along)
    values = edge * np.exp(-edge) / -np.expm1(-edge)
    mapped = _poles((edge - 20) / (edge + 20), values)  # on a bounded curve, or the far points would swamp the near
    poles = 20 * (1 + mapped) / (1 - mapped)
    poles = poles[poles.imag**2 > width * poles.real]  # one inside is cancelled by a zero beside it
    basis = _paired(1 / (edge[:, None] - poles), 1 / (edge[:, None] - poles.conj())) / 2
    weights = np.linalg.lstsq(np.vstack([basis.real, basis.imag]), np.r_[values.real, values.imag], rcond=1e-15)[0]
    return tuple(zip(poles.tolist(), (weights[: len(poles)] + 1j * weights[len(poles) :]).tolist(), strict=True))


def _paired(own: Array, mirrored: Array) -> Array:
    """Columns for the real and the imaginary parts of weights, whose conjugates go on the `mirrored` columns."""
    return np.hstack([own + mirrored, 1j * (own - mirrored)])


def _poles(points: Array, values: Array) -> Array:
    """By the AAA algorithm (Nakatsukasa, Sete and Trefethen 2018). SciPy's does not keep them in conjugate pairs."""
    from scipy.linalg import eigvals

    chosen, errors = np.zeros(len(points), dtype=bool), np.abs(values)
    while errors.max() > 1e-13 and chosen.sum() < 40:
        chosen[errors.argmax()] = True
        own, mirrored = (1 / (points[~chosen, None] - ends) for ends in (points[chosen], points[chosen].conj()))
        above, below = _paired(own * values[chosen], mirrored * values[chosen].conj()), _paired(own, mirrored)
        loewner = values[~chosen, None] * below - above
        loewner = np.vstack([loewner.real, loewner.imag])
        sizes = np.linalg.norm(loewner, axis=0)
        weights = np.linalg.svd(loewner / sizes, full_matrices=False)[2][-1] / sizes
        errors[chosen], errors[~chosen] = 0, np.abs(above @ weights / (below @ weights) - values[~chosen])
    real, imag, count = np.diag(points[chosen].real), np.diag(points[chosen].imag), chosen.sum()
    pencil = np.zeros((2 * count + 1,) * 2)
    pencil[0, 1:], pencil[1 : count + 1, 0], pencil[1:, 1:] = weights, 1, np.block([[real, imag], [-imag, real]])
    poles = eigvals(pencil, np.diag(np.arange(len(pencil)) > 0) * 1.0)
    return np.asarray(poles[np.isfinite(poles) & (poles.imag >= 0)])


def _exact(matrix: Array) -> Array:
    from scipy.linalg import expm

    size = len(matrix)
    both = expm(np.block([[-matrix, np.eye(size)], [np.zeros((size, 2 * size))]]))[:size]
    return np.asarray(np.linalg.solve(both[:, size:], both[:, :size]))


def _approximation(evaluator: Evaluator, linked: LinkedSojourn, entries: Entries) -> Fractions:
    """The shortest approximation that agrees with the matrix exponential."""
    values = np.nan_to_num(evaluator.at(list(entries.values()), evaluator.start_state), posinf=0, neginf=0)
    matrix, one = dense(entries, values, len(linked.times)), np.eye(len(linked.times))
    wanted = [(speed * matrix, _exact(speed * matrix)) for speed in _SPEEDS]
    for width in _WIDTHS:
        fractions = _fixed(width)
        if all(
            np.abs(sum((residue * np.linalg.inv(y - pole * one)).real for pole, residue in fractions) - exact).max()
            <= _TOLERANCE * (1 + 1e-3 * np.abs(y).max())
            for y, exact in wanted
        ):
            return fractions
    flow = evaluator.model.flows[linked.times[0].flow]
    what = f"a fixed stay in {flow.source} during which people go round so many strata"
    raise clash("R0 and steady states", what, "Use 'after erlang(SHAPE, MEAN)', or 'simulate'.", flow.span)
