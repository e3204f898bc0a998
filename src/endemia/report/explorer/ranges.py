"""How far each slider goes."""

import math
from dataclasses import dataclass

from endemia.ir.expression import names_in
from endemia.model.definition import Model
from endemia.model.system import system_of

_LEAST_STEPS = 200


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    step: float

    def widened(self, value: float) -> "Range":
        if self.low <= value <= self.high:
            return self
        return _stepped(min(self.low, 1.5 * value, value), max(self.high, 1.5 * value, value), self.step == 1)


def range_of(model: Model, name: str) -> Range:
    """Its declared bounds, or else from nothing to about three times its value."""
    system = system_of(model)
    value, (low, high) = system.start_values[name], system.bounds(name)
    if any(used.name == name for flow in model.flows if flow.shape is not None for used in names_in(flow.shape)):
        return Range(max(1, math.ceil(low)), math.floor(min(high, max(10, 3 * value))), 1)
    reach = float(f"{3 * abs(value):.2g}") or 1.0
    if name in model.state_names:
        # Up to everybody, where that is not far: a share of the population above 1 would mean nothing.
        reach = min(reach, system.size) if 0 < value < system.size else reach if value else system.size / 10
    low = low if math.isfinite(low) else min(-reach, high - reach)
    high = high if math.isfinite(high) else max(reach, low + reach)
    return _stepped(min(low, value), max(high, value, low + 1e-12), False)


def _stepped(low: float, high: float, is_whole: bool) -> Range:
    step = 10.0 ** math.floor(math.log10((high - low) / _LEAST_STEPS))
    return Range(low, high, max(step, 1) if is_whole else step)
