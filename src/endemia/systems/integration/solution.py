"""A run of a compartmental model on the compiled integrator, and the outputs that follow from its states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from endemia import limits
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.ir.graph import in_order
from endemia.model.definition import Model
from endemia.numerics.tolerances import DEFAULT_RTOL
from endemia.prose import listed, moment
from endemia.results import Array
from endemia.structure.cautions import cautions
from endemia.structure.dynamics import dynamics_of
from endemia.structure.interpretation import Population
from endemia.systems.integration.program import program_of, whole_program
from endemia.systems.integration.single_run import integrate, trough_warnings
from endemia.systems.trajectory import Solution, Trajectory, output_names


def solve(model: Model, times: Array, rtol: float = DEFAULT_RTOL) -> Trajectory:
    dynamics = dynamics_of(model)
    if (count := len(times) * len(output_names(model))) > limits.OUTPUT_NUMBERS:
        message = f"the run would have {count:,} numbers, and the limit is {limits.OUTPUT_NUMBERS:,}"
        raise InputError("E010", message, "Ask for fewer times, or a longer step.")
    program = whole_program(model)
    run = integrate(dynamics, program, times, dynamics.setting(), rtol)
    outputs, size, width = run.outputs, len(dynamics.states), program.problem.width
    shown = dict(zip(program.lets, outputs[width:], strict=True))
    solution = CompartmentalSolution(
        model, times, rtol, outputs[:size], outputs[size:width], shown, tuple(run.warnings)
    )
    return Trajectory(model, times, solution, tuple(run.methods), rtol)


@dataclass(frozen=True, eq=False)
class CompartmentalSolution(Solution):
    model: Model
    times: Array
    rtol: float
    stages: Array  # the solver's states by times: see `Dynamics`
    counts: Array  # named flows by times
    shown: dict[str, Array]  # the `let` names that cannot be worked out from the states afterwards
    solver_warnings: tuple[Diagnostic, ...]

    @cached_property
    def states(self) -> Array:
        return dynamics_of(self.model).folded(self.stages)

    @property
    def names(self) -> tuple[str, ...]:
        return output_names(self.model)

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:
        troughs = trough_warnings(self.model, self.times, self.states)
        return (*cautions(self.model), *self.solver_warnings, *self._gaps(), *troughs)

    def _gaps(self) -> list[Diagnostic]:
        """A `let` that no flow uses can lose its value without stopping the run."""
        dynamics = dynamics_of(self.model)
        used = set(in_order(dynamics.derivatives))
        spare = (let.name for let in self.model.lets if dynamics.scope[let.name] not in used)
        firsts = {name: self.times[lost.argmax()] for name in spare if (lost := ~np.isfinite(self.output(name))).any()}
        places = [f"{name} (first at {moment(time, self.model.time_unit, 6)})" for name, time in firsts.items()]
        cause = "Look for a division by zero, or the root or logarithm of a negative number."
        message = f"Not every value is a finite number in {listed(places, most=6)}. {cause}"
        return [Diagnostic(Code.OUTPUT_NOT_FINITE, message)] if places else []

    def output(self, name: str) -> Array:
        model = self.model
        if name in model.state_names:
            return np.asarray(self.states[model.state_names.index(name)])
        if name in model.flow_names:
            return np.asarray(self.counts[model.flow_names.index(name)])
        return self.shown[name] if name in self.shown else self.along(name)

    def along(self, name: str) -> Array:
        return dynamics_of(self.model).along(name, self.times, self.stages)

    def cases_in(self, populations: Sequence[Population]) -> Array:
        """By a second run, since a flow is counted only if it has a name."""
        dynamics = dynamics_of(self.model)
        program = program_of(dynamics, [np.flatnonzero(one.cases).tolist() for one in populations])
        return integrate(dynamics, program, self.times, dynamics.setting(), self.rtol).outputs[-len(populations) :]
