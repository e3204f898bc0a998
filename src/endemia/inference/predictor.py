"""What a model expects in each row of data, and its exact derivatives in the estimated values."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from endemia.inference.windows import Windows
from endemia.kernels.pointwise import pointwise
from endemia.kernels.problem import Problem
from endemia.model import graph
from endemia.model.definition import Model
from endemia.model.derivatives import jacobian, tangents
from endemia.model.dynamics import Setting, dynamics_of
from endemia.model.expression import Call, Expr, Name, names_in
from endemia.model.graph import TIME, ZERO, Node, in_order, replaced, switches_in
from endemia.model.interpreter import evaluate
from endemia.model.lowering import lower
from endemia.results import Array
from endemia.simulation.course import run_course
from endemia.simulation.program import Program, named, program_of, whole_program

_RTOL = 1e-11
_NUDGE = 1e-5


class _Block(NamedTuple):
    """The model's own equations, or their derivative in one estimated value."""

    states: Sequence[Node]
    derivatives: Sequence[Node]
    parameters: Sequence[Node]
    counted: Sequence[Node]
    starts: Sequence[Node]  # this and the next are graphs of the estimated values
    parameter_values: Sequence[Node]
    sums: Sequence[Node]  # inputs that stand for each counted flow's count in a row, then for its running total
    outputs: Sequence[Node]

    def derivative(self, free: Node) -> "_Block":
        seeds = dict(zip(self.parameters, jacobian(self.parameter_values, [free]), strict=True))
        seeds = {part: seed for part, seed in seeds.items() if seed is not ZERO}
        slope = {
            part: graph.node(part.op, name=f"d {part.name} / d {free.name}")
            for part in (*self.states, *self.sums, *seeds)
        }
        return _Block(
            states=[slope[part] for part in self.states],
            derivatives=tangents(self.derivatives, slope),
            parameters=[slope[part] for part in seeds],
            counted=tangents(self.counted, slope),
            starts=jacobian(self.starts, [free]),
            parameter_values=list(seeds.values()),
            sums=[slope[part] for part in self.sums],
            outputs=tangents(self.outputs, slope),
        )


class Predictor:
    """Integrates the sensitivities s' = (dg/dx) s + dg/dtheta beside the states, as more equations of the same kind."""

    def __init__(self, model: Model, names: Sequence[str], formulas: Sequence[Expr]) -> None:
        self._dynamics = dynamics = dynamics_of(model)
        self._free = [graph.parameter(name) for name in names]
        start, *setup = dynamics.setup(names)
        mentioned = {name.name for formula in formulas for name in names_in(formula)}
        flows = [name for name in model.flow_names if name in mentioned]
        counts = {name: graph.state(f"count of {name}") for name in flows}
        totals: dict[Expr, Node] = {Call("total", (Name(name),)): graph.state(f"total of {name}") for name in flows}
        lets = [name for name in whole_program(model).lets if name in mentioned and not dynamics.is_plain]
        shown = {name: graph.state(f"value of {name}") for name in lets}
        self._program = program_of(dynamics, [named(model, name) for name in flows], lets=lets)
        own = _Block(
            states=dynamics.states,
            derivatives=dynamics.derivatives,
            parameters=dynamics.parameters,
            counted=self._program.problem.counted,
            starts=setup[: len(dynamics.states)],
            parameter_values=setup[len(dynamics.states) :],
            sums=[*counts.values(), *totals.values()],
            outputs=[lower(formula, dynamics.scope | counts | shown, model, totals) for formula in formulas],
        )
        self.uses_intervals = not set(counts.values()).isdisjoint(in_order(own.outputs))
        self.is_exact = dynamics.is_plain and not self._moves_a_jump(own, start)
        self._blocks = [own, *(own.derivative(free) for free in self._free if self.is_exact)]
        every = _Block(*(tuple(chain(*parts)) for parts in zip(*self._blocks, strict=True)))
        if self.is_exact:
            self._program = Program(
                Problem(tuple(every.states), tuple(every.derivatives), tuple(every.parameters), tuple(every.counted))
            )
        self._setup = (start, *every.starts, *every.parameter_values)
        sums = [
            part
            for half in (slice(len(flows)), slice(len(flows), None))
            for block in self._blocks
            for part in block.sums[half]
        ]
        self._observe = pointwise(
            tuple(every.outputs), (TIME, *every.states, *sums, *shown.values()), tuple(every.parameters)
        )

    def _moves_a_jump(self, own: _Block, start: Node) -> bool:
        """If the estimates move a jump in a rate, the sensitivities jump too, which their equations would miss."""
        jumps = [switch for switch in switches_in(own.derivatives) if switch.op != "kink"]
        timings = replaced([start, *jumps], dict(zip(own.parameters, own.parameter_values, strict=True)))
        return any(jump.has_state for jump in jumps) or not set(self._free).isdisjoint(in_order(timings))

    def __call__(self, values: Array, windows: Windows) -> tuple[Array, Array]:
        """Expectations as formulas by rows, and their derivatives as formulas by rows by estimates."""
        found = self._run(values, windows)
        if self.is_exact:
            return found[0], np.moveaxis(found[1:], 0, -1)
        nudges = np.diag(_NUDGE * np.where(values == 0, _NUDGE, np.abs(values)))
        slopes = [
            (self._run(values + nudge, windows)[0] - self._run(values - nudge, windows)[0]) / (2 * nudge.sum())
            for nudge in nudges
        ]
        return found[0], np.stack(slopes, axis=-1)

    def _run(self, values: Array, windows: Windows) -> Array:
        size, width = len(self._program.problem.states), self._program.problem.width
        start, *rest = evaluate(self._setup, dict(zip(self._free, values, strict=True)))
        state, parameters = np.array(rest[:size], dtype=float), np.array(rest[size:], dtype=float)
        grid = np.maximum(windows.grid, start)
        outputs = run_course(
            self._dynamics, self._program, grid, Setting(float(start), state, parameters), _RTOL
        ).outputs
        points = np.vstack(
            [
                windows.times,
                outputs[:size, windows.ends],
                *windows.summed(outputs[size:width]),
                outputs[width:, windows.ends],
            ]
        )
        found = self._observe(0, points.T, parameters)
        return found.reshape(len(windows.times), len(self._blocks), -1).transpose(1, 2, 0)
