"""An estimate with its interval, and the measures of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from endemia.prose import number


@dataclass(frozen=True)
class Estimate:
    value: float
    interval: tuple[float, float]
    standard_error: float = math.nan

    def limits(self, written: Callable[[float], str] = number) -> str:
        low, high = self.interval
        return f"{written(low)} to {written(high)}" if math.isfinite(high) else f"{written(low)} or more"


@dataclass(frozen=True)
class Goodness:
    log_likelihood: float
    deviance: float
    rows: int
    parameters: int
    pearson: float  # on pooled rows
    pearson_degrees_of_freedom: int
    p_value: float | None

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)

    @property
    def degrees_of_freedom(self) -> int:
        return self.rows - self.parameters

    @property
    def p_text(self) -> str:
        return "< 0.0001" if (self.p_value or 0) < 1e-4 else f"= {number(self.p_value or 0, 2)}"
