"""How long a run must be to show what a model with a continuum does."""

import math

import numpy as np

from endemia.model.definition import Model
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.reproduction import r0
from endemia.systems.continuum.run import simulate
from endemia.systems.continuum.waves import linear_wave, room_ahead


def telling_end(model: Model) -> float:
    equations = equations_of(model)
    start, kind = equations.system.start_time, equations.continuum.kind
    if kind == "age":
        return start + _rounded(min((equations.high - equations.low) / 2, 30 * equations.year))
    if (
        kind == "space"
        and (speed := linear_wave(model).speed)
        and room_ahead(model)[0] > 0.2 * (equations.high - equations.low)
    ):
        return start + _rounded(0.85 * room_ahead(model)[0] / speed)
    rate = abs(r0(model).growth_rate or 0)
    longest = max((block.clock.edges[-1] for block in equations.blocks.values() if block.clock), default=0)
    length = max(min(30 / rate, 1e4 * longest or math.inf) if rate else 100, 2 * longest)
    for _ in range(6 if kind == "clock" and not equations.can_persist else 0):
        infected = (
            simulate(model, start + np.linspace(0, length, 50), 1e-2).states[equations.structure.infected].sum(axis=0)
        )
        if infected[-1] <= 1e-7 * infected.max():
            break
        length *= 2
    return start + _rounded(length)


def _rounded(length: float) -> float:
    return float(f"{length:.2g}")
