"""The working memory of a stepper, seen as arrays with one column for each lane."""

import numpy as np
from numpy.typing import ArrayLike

from endemia.kernels.problem import Problem
from endemia.kernels.series import ROW
from endemia.kernels.stepper import Slot, Status, stepper
from endemia.results import Array


class Lanes:
    def __init__(self, problem: Problem, times: Array, lanes: int = 1) -> None:
        self.times = np.append(times, np.inf)
        self.outputs = np.full((lanes, problem.width, len(times)), np.nan)
        self._lanes = lanes
        self._lay_out(problem)
        self.slots[Slot.OUTPUT_LIMIT] = len(times)

    def _lay_out(self, problem: Problem) -> None:
        self.problem = problem
        self._stepper = kernel = stepper(problem, self._lanes)
        # Aligned to cache lines, since a vector that straddles two costs double.
        spare = np.zeros(kernel.slots * self._lanes + 8)
        first = -spare.ctypes.data % 64 // 8
        self.slots = spare[first : first + kernel.slots * self._lanes].reshape(kernel.slots, self._lanes)
        self.parameters = self.slots[kernel.parameters : kernel.floors]
        self.floors = self.slots[kernel.floors : kernel.watched]
        self.watched = self.slots[kernel.watched : kernel.watched + len(problem.watched)]
        self.series = self.slots[kernel.table :].reshape(-1, ROW, self._lanes)
        self.values = self.series[: problem.width, 0]
        self.states = self.values[: len(problem.states)]
        self.floors[:] = -np.inf
        self.watched[:] = np.nan
        self._addresses = self.slots.ctypes.data, self.times.ctypes.data, self.outputs.ctypes.data

    def begin(self, time: ArrayLike, states: Array, parameters: Array, tolerance: float, scale: float) -> None:
        """`states` and `parameters` have a column for each lane, or one for all."""
        self.states[:], self.parameters[:] = states, parameters
        self.slots[Slot.TIME], self.slots[Slot.TOLERANCE], self.slots[Slot.SCALE] = time, tolerance, scale

    def aim(self, stop: float) -> None:
        self.slots[Slot.STOP], self.slots[Slot.STATUS] = stop, Status.RUNNING

    def advance(self, steps: int) -> None:
        self._stepper.code.call(*self._addresses, len(self.times) - 1, steps)
