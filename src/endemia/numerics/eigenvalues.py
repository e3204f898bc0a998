"""Eigenvalues and linear stability: the spectrum of a Jacobian, the type of an equilibrium, and Routh-Hurwitz."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from endemia.numerics.digraphs import strong_components
from endemia.numerics.tolerances import NEUTRAL_MULTIPLIER, REAL_EIGENVALUE, ROUNDING
from endemia.results import Array

Spectrum = NDArray[np.complex128]

_MAX_REFINED = 12  # states


def spectrum(matrix: Array, gross: Array | None = None) -> Spectrum:
    """Eigenvalues, least stable first. Parts within rounding error of zero are made zero.

    `gross` has the sizes of the terms in each entry. With it, slow modes are told from zero beside far faster ones.
    """
    found: list[complex] = []
    # Block by block, repeated rates in a chain stay exact instead of scattering into the complex plane.
    fastest = np.abs(np.diag(matrix)).max(initial=0)
    turnover = [fastest] if gross is None else np.sort(np.diag(gross)[np.diag(gross) > 0]).tolist() or [0.0]
    typical = turnover[(len(turnover) - 1) // 2]  # the median over the states
    for block in strong_components(matrix != 0):
        own = np.ix_(block, block)
        is_single = len(block) == 1 and math.isfinite(matrix[own].item())
        values = (matrix[own][0] if is_single else np.linalg.eigvals(matrix[own])).astype(complex)
        noise: Array = np.asarray(ROUNDING * max(np.abs(values).max(), fastest))
        is_hidden = fastest > 1e3 * typical and (np.abs(values.real) < 1e6 * noise).any()
        if gross is not None and is_hidden and len(block) <= _MAX_REFINED:
            values, errors = _refined(matrix[own], gross[own])
            noise = np.minimum(noise, ROUNDING * np.maximum(errors, typical))
        real = np.where(np.abs(values.real) < noise, 0, values.real)
        imaginary = np.where(np.abs(values.imag) < REAL_EIGENVALUE * np.abs(real) + noise, 0, values.imag)
        found += list(real + 1j * imaginary)
    return least_stable_first(found)


def _refined(matrix: Array, gross: Array) -> tuple[Spectrum, Array]:
    """The eigenvalues in high precision, and how far each moves for a relative change in the terms."""
    if len(matrix) == 1:
        return matrix[0].astype(complex), gross[0]
    import mpmath

    context = mpmath.MPContext()
    context.dps = 50
    values, *vectors = context.eig(context.matrix(matrix.tolist()), left=True, right=True)
    left, right = (np.array(part.tolist(), dtype=complex) for part in vectors)
    moved = np.diag(np.abs(left) @ gross @ np.abs(right))
    return np.array(values, dtype=complex), moved / np.maximum(np.abs(np.diag(left @ right)), 1e-200)


def least_stable_first(values: list[complex]) -> Spectrum:
    return np.array(sorted(values, key=lambda z: (-float(f"{z.real:.11e}"), -z.imag)), dtype=complex)


@dataclass(frozen=True)
class Stability:
    stable: bool | None  # None where linearisation cannot decide
    type: str
    period: float | None
    damping: float | None  # the factor by which an oscillation's amplitude changes in one period


def stability(rates: Spectrum) -> Stability:
    """From growth rates in continuous time, least stable first."""
    real = rates.real
    stable = False if (real > 0).any() else None if (real == 0).any() else True
    turning = rates[rates.imag > 0]
    period = 2 * math.pi / float(turning[0].imag) if len(turning) else None
    damping = math.exp(min(float(turning[0].real) * period, 700)) if period else None
    if stable is None:
        name = "centre" if (rates[real == 0].imag != 0).all() else "degenerate point"
    elif stable or rates[0].imag:
        name = f"{'stable' if stable else 'unstable'} {'spiral' if period else 'node'}"
    else:
        name = "saddle" if (real < 0).any() else "unstable node"
    return Stability(stable, name, period, damping)


def multiplier_stability(multipliers: Spectrum, noise: float = NEUTRAL_MULTIPLIER) -> Stability:
    """From the factors by which disturbances grow in one step, largest first."""
    sizes = np.abs(multipliers)
    growth = np.where(np.abs(sizes - 1) < noise, 0, np.log(np.clip(sizes, 1e-300, 1e300)))
    return stability(growth + 1j * np.where(multipliers.imag != 0, np.angle(multipliers), 0))


def largest_first(multipliers: Spectrum | list[complex]) -> Spectrum:
    return np.array(sorted(multipliers, key=lambda z: (-float(f"{abs(z):.11e}"), -z.imag)), dtype=complex)


@dataclass(frozen=True)
class RouthHurwitz:
    """The stability conditions on z^n + a1 z^(n-1) + ... + an, for two or three independent states."""

    coefficients: tuple[float, ...]
    conditions: tuple[tuple[str, float], ...]  # each must be positive

    @property
    def trace(self) -> float:
        return -self.coefficients[0]

    @property
    def determinant(self) -> float:
        return float(self.coefficients[-1] * (-1) ** len(self.coefficients))


def routh_hurwitz(matrix: Array) -> RouthHurwitz | None:
    """From the matrix itself and not from its eigenvalues, so that each checks the other."""
    if len(matrix) not in (2, 3):
        return None
    a1 = -float(np.trace(matrix))
    pairs = [(i, j) for i in range(len(matrix)) for j in range(i)]
    a2 = float(sum(matrix[i, i] * matrix[j, j] - matrix[i, j] * matrix[j, i] for i, j in pairs))
    if len(matrix) == 2:
        return RouthHurwitz((a1, a2), (("a1", a1), ("a2", a2)))
    a3 = -float(np.linalg.det(matrix))
    return RouthHurwitz((a1, a2, a3), (("a1", a1), ("a3", a3), ("a1 * a2 - a3", a1 * a2 - a3)))
