"""The priors of a PEtab problem, in either format."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from endemia.inference.petab.measurements import cell_of
from endemia.inference.petab.tables import beyond, faulty
from endemia.results import Array

_DIVISORS = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
# How many numbers each takes. Format 1 spells log-normal as logNormal, and so on.
_COUNTS = dict.fromkeys(("uniform", "normal", "laplace", "cauchy", "gamma"), 2)
_COUNTS |= dict.fromkeys(("loguniform", "lognormal", "loglaplace"), 2)
_COUNTS |= dict.fromkeys(("chisquare", "exponential", "rayleigh"), 1)


@dataclass(frozen=True)
class Prior:
    """The density is x^power * exp(-rate * x), times a curve in x or, with a `divisor`, in log(x) / divisor."""

    name: str
    limits: tuple[float, float] = (-math.inf, math.inf)
    curve: str | None = None  # normal, laplace or cauchy
    location: float = 0.0
    scale: float = 1.0
    divisor: float = 0.0
    power: float = 0.0
    rate: float = 0.0

    @property
    def is_flat(self) -> bool:
        return not (self.curve or self.power or self.rate)

    def at(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Minus the log density, but for a constant; its slope; a curvature to step by; and the information."""
        cost, slope, information = self.rate * x, np.full_like(x, self.rate), np.zeros_like(x)
        if self.power:
            cost, slope = cost - self.power * np.log(x), slope - self.power / x
            information = max(self.power, 0) / x**2
        if self.curve is None:
            return cost, slope, information, information
        z = ((np.log(x) / self.divisor if self.divisor else x) - self.location) / self.scale
        stretch = (1 / (x * self.divisor) if self.divisor else 1) / self.scale
        # The slope of the curve's cost is z times this weight.
        if self.curve == "laplace":
            own, pull, weight, sharpness = np.abs(z), np.sign(z), 1 / np.maximum(np.abs(z), 1e-8), 1.0
        elif self.curve == "cauchy":
            own, pull, weight, sharpness = np.log1p(z**2), 2 * z / (1 + z**2), 2 / (1 + z**2), 0.5
        else:
            own, pull, weight, sharpness = z**2 / 2, z, np.ones_like(z), 1.0
        return (
            cost + own,
            slope + pull * stretch,
            information + weight * stretch**2,
            information + sharpness * stretch**2,
        )


def prior_of(name: str, row: Any, version: int) -> Prior:
    columns = (
        ("objectivePriorType", "objectivePriorParameters") if version == 1 else ("priorDistribution", "priorParameters")
    )
    given, cell = (
        cell_of(row, columns[0], "parameterScaleUniform" if version == 1 else "uniform"),
        cell_of(row, columns[1]),
    )
    is_scaled = version == 1 and given.startswith("parameterScale")
    kind = (given.removeprefix("parameterScale") if is_scaled else given).lower().replace("-", "")
    if kind not in _COUNTS:
        raise beyond(f"the {given} prior of '{name}'", "Choose one of those that the format lists.")
    if kind == "uniform" and not cell:
        return Prior(name)
    try:
        numbers = [float(part) for part in cell.split(";")]
    except ValueError:
        numbers = []
    if len(numbers) != _COUNTS[kind] or not (np.isfinite(numbers).all() or "uniform" in kind):
        wanted = "one number" if _COUNTS[kind] == 1 else "two numbers, with a semicolon between"
        raise faulty(f"the prior of '{name}' needs {wanted}")
    first, last, positive = numbers[0], numbers[-1], (0.0, math.inf)
    divisor = _DIVISORS[row["parameterScale"]] if is_scaled else 0.0
    if kind == "uniform":
        low, high = (math.exp(min(end * divisor, 700)) if divisor else end for end in numbers)
        return Prior(name, (low, high))
    if not last > 0 or (kind in ("gamma", "loguniform") and not first > 0):
        raise faulty(
            f"the prior of '{name}' must have a positive {'spread' if first > 0 or last <= 0 else 'first number'}"
        )
    match kind:
        case "loguniform":
            return Prior(name, (first, last), power=-1)
        case "lognormal" | "loglaplace":
            return Prior(name, positive, kind.removeprefix("log"), first, last, divisor=1, power=-1)
        case "gamma":
            return Prior(name, positive, power=first - 1, rate=1 / last)
        case "chisquare":
            return Prior(name, positive, power=first / 2 - 1, rate=0.5)
        case "exponential":
            return Prior(name, positive, rate=1 / first)
        case "rayleigh":
            return Prior(name, positive, "normal", 0, first, power=1)
    return Prior(name, positive if divisor else (-math.inf, math.inf), kind, first, last, divisor)
