"""Forward sensitivities: what a model expects in each row of data, and its derivatives in the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from endemia.ir import graph
from endemia.ir.derivatives import jacobian, tangents
from endemia.ir.expression import Call, Expr, Name, Text, names_in
from endemia.ir.graph import Node, constant, in_order, larger, node, replaced, select
from endemia.ir.operations import switches_in
from endemia.kernels.jit import address
from endemia.kernels.pointwise import pointwise
from endemia.kernels.scoring import observer
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.numerics.tolerances import DEFAULT_RTOL
from endemia.results import Array
from endemia.structure.dynamics import Delay, dynamics_of
from endemia.systems.integration.program import Program, named, program_of, whole_program
from endemia.systems.integration.runs import Batch, fits_on_lanes

_DIFFERENCE_STEP = 1e-5


class Windows:
    """`spans` is series by rows by three times: when a row's count begins, when its new part of a running total begins
    (minus infinity for the model's start), and when both end. States are taken at that end.
    """

    def __init__(self, spans: Array) -> None:
        schedules, owners = np.unique(spans, axis=0, return_inverse=True) if len(spans) > 1 else (spans, np.zeros(1))
        self.owners = owners.ravel().astype(int)  # the schedule of each series; most share one
        self.grid = np.unique(schedules[np.isfinite(schedules)])
        places = np.where(np.isfinite(schedules), np.searchsorted(self.grid, schedules), -1)
        self.rows = np.concatenate([schedules[..., 2:], places], axis=-1)  # for each schedule; see `observer`

    @classmethod
    def at(cls, times: Array) -> "Windows":
        """For values at rising times, with nothing counted."""
        return cls(np.column_stack([times, times, times])[None])


class _Block(NamedTuple):
    """The model's own equations, or their derivative in one direction. The sums and the shown are inputs."""

    states: tuple[Node, ...]
    derivatives: tuple[Node, ...]
    parameters: tuple[Node, ...]
    counted: tuple[Node, ...]
    lets: tuple[Node, ...]
    delayed: tuple[Node, ...]
    recorded: tuple[Node, ...]
    counts: tuple[Node, ...]
    totals: tuple[Node, ...]
    shown: tuple[Node, ...]
    formulas: tuple[Node, ...]


@dataclass(frozen=True)
class _Plan:
    program: Program
    block: _Block
    setup: tuple[Node, ...]  # the settings of all the runs for one set of values, as graphs of those values
    runs: int


class Predictor:
    """The sensitivities s' = (dg/dx) s + dg/dtheta are integrated beside the states.

    Each estimated value gets a run of its own, with one set of them. So the kernel's size does not depend on how many
    values there are, and the runs share the SIMD lanes.
    """

    def __init__(
        self, model: Model, names: Sequence[str], formulas: Sequence[Expr], columns: Sequence[str] = ()
    ) -> None:
        self.dynamics = dynamics = dynamics_of(model)
        self.free = tuple(graph.parameter(name) for name in names)
        self.known = tuple(graph.state(f"column {column}") for column in columns)
        mentioned = {name.name for formula in formulas for name in names_in(formula)}
        flows = [name for name in model.flow_names if name in mentioned]
        counts = {name: graph.state(f"count of {name}") for name in flows}
        totals: dict[Expr, Node] = {Call("total", (Name(name),)): graph.state(f"total of {name}") for name in flows}
        shown = {name: graph.state(f"value of {name}") for name in whole_program(model).lets if name in mentioned}
        program = program_of(dynamics, [named(model, name) for name in flows], lets=list(shown))
        problem, given = program.problem, totals | dict(zip(map(Text, columns), self.known, strict=True))
        own = _Block(
            problem.states,
            problem.derivatives,
            problem.parameters,
            problem.counted,
            problem.shown,
            tuple(delay.value for delay in problem.delays),
            tuple(delay.recorded for delay in problem.delays),
            tuple(counts.values()),
            tuple(totals.values()),
            tuple(shown.values()),
            tuple(lower(formula, dynamics.scope | counts | shown, model, given) for formula in formulas),
        )
        self._plain = _Plan(program, own, dynamics.setup(names), 1)
        self.start = None if self._is_moved([self._plain.setup[0]]) else dynamics.setting().time
        self.uses_intervals = not set(own.counts).isdisjoint(in_order(own.formulas))
        self.is_on_lanes = self.start is not None and fits_on_lanes(dynamics, program)
        self.is_exact = self.start is not None and not self._has_moving_jumps()

    def _is_moved(self, parts: Sequence[Node]) -> bool:
        values = self._plain.setup[1 + len(self.dynamics.states) :]
        inputs = in_order(replaced(parts, dict(zip(self.dynamics.parameters, values, strict=True))))
        return not set(self.free).isdisjoint(inputs)

    def _has_moving_jumps(self) -> bool:
        """If the estimates move the time of a jump, the sensitivities jump too, which their equations would miss."""
        dynamics, program, model = self.dynamics, self._plain.program, self.dynamics.model
        switches = () if program.problem.is_map else switches_in(program.problem.integrands)
        steps = [switch for switch in switches if switch.op != "kink"]
        timings = [part for jump in program.jumps for part in (jump.first, jump.period) if part]
        # Python, and no graph, places a history's people, ends fixed sojourns and counts those whom an event moves.
        is_by_hand = bool(dynamics.fixed_sojourns or (dynamics.system.sojourn_times and model.histories))
        is_by_hand = is_by_hand or any(at >= len(model.flows) for counted in program.tallied for at in counted)
        is_by_state = any(step.has_state for step in steps) or any(jump.condition for jump in program.jumps)
        return bool(is_by_hand or is_by_state or self._is_moved([*steps, *timings, *(d.lag for d in dynamics.delays)]))

    def plan(self, with_sensitivities: bool) -> _Plan:
        if not with_sensitivities:
            return self._plain
        return self._with_sensitivities if self.is_exact else self._with_differences

    @cached_property
    def _with_differences(self) -> _Plan:
        setup = list(self._plain.setup)
        for free in self.free:
            # At zero, which may be a bound, only upwards.
            size = larger(free, -free)
            up = select(node("above", size), size, constant(_DIFFERENCE_STEP)) * _DIFFERENCE_STEP
            down = size * _DIFFERENCE_STEP
            setup += [part for to in (free + up, free - down) for part in replaced(self._plain.setup, {free: to})]
        return replace(self._plain, setup=tuple(setup), runs=1 + 2 * len(self.free))

    @cached_property
    def _with_sensitivities(self) -> _Plan:
        own, program, (start, *setup) = self._plain.block, self._plain.program, self._plain.setup
        starts, values = setup[: len(own.states)], setup[len(own.states) :]
        moved = {part: value for part, value in zip(own.parameters, values, strict=True) if self._is_moved([part])}
        inputs = (*own.states, *moved, *own.delayed, *own.counts, *own.totals, *own.shown)
        tangent = {part: node(part.op, name=f"#tangent of {part.name}") for part in inputs}
        change = _Block(*(tangents(parts, tangent) for parts in own._replace(parameters=tuple(moved))))
        both = _Block(*(first + second for first, second in zip(own, change, strict=True)))
        lags = [delay.lag for delay in program.problem.delays] * 2
        problem = replace(
            program.problem,
            states=both.states,
            derivatives=both.derivatives,
            parameters=both.parameters,
            counted=both.counted,
            shown=both.lets,
            delays=tuple(map(Delay, both.delayed, both.recorded, lags)),
        )
        jumps = tuple(replace(jump, after=jump.after + tangents(jump.after, tangent)) for jump in program.jumps)
        settings = [
            (start, *starts, *jacobian(starts, [free]), *values, *jacobian(list(moved.values()), [free]))
            for free in self.free
        ]
        return _Plan(Program(problem, jumps), both, tuple(chain(*settings)), len(self.free))


class Prediction:
    """Memory for `size` sets of `values`. One thread may use it at a time.

    `found` is sets by estimates by rows by the formulas and then their sensitivities; without those, sets by 1 by
    rows by formulas. `known` is rows by the predictor's columns.
    """

    def __init__(
        self, predictor: Predictor, windows: Windows, known: Array, size: int, with_sensitivities: bool
    ) -> None:
        plan, count, rows = predictor.plan(with_sensitivities), len(predictor.free), windows.rows.shape[1]
        program, block, self._runs = plan.program, plan.block, plan.runs
        self.values = np.empty((size, count))
        self.batch = Batch(predictor.dynamics, program, windows.grid, DEFAULT_RTOL, size * plan.runs, predictor.start)
        self._raw = self.found = np.empty((size, plan.runs, rows, len(block.formulas)))
        if with_sensitivities and not predictor.is_exact:
            self.found = np.empty((size, count, rows, 2 * len(block.formulas)))
        self._rows = [np.hstack([schedule, known]) for schedule in windows.rows]
        # A series has two formulas. One with intervals of its own is observed again, from the same runs.
        owners = np.resize(np.repeat(windows.owners, 2), len(block.formulas))
        self._others = [(self._rows[at], owners == at) for at in range(1, len(self._rows))]
        self._spare = np.empty(self._raw.shape if self._others else 0)
        self._set_up = pointwise(plan.setup, predictor.free, ()).code
        inputs = block.counts, block.totals, block.shown, predictor.known
        self._observe = observer(program.problem, block.formulas, *inputs)
        settings = address(self.batch.settings)
        self._set_up_with = address(self._rows[0]), address(self.values), settings
        self._observe_with = address(self.batch.outputs), settings, address(self._rows[0]), address(self._raw)
        self._sizes = len(windows.grid), rows

    def run(self, count: int, step_limit: int | None = None) -> None:
        self._set_up.call(*self._set_up_with, count)
        self.batch.run(count * self._runs, step_limit)
        self._observe.call(*self._observe_with, *self._sizes, count * self._runs)
        for rows, is_own in self._others:
            arrays = *self._observe_with[:2], address(rows), address(self._spare)
            self._observe.call(*arrays, *self._sizes, count * self._runs)
            self._raw[:count, ..., is_own] = self._spare[:count, ..., is_own]
        if self.found is not self._raw:
            raw, sizes = self._raw[:count], np.abs(self.values[:count, :, None, None])
            self.found[:count, ..., : raw.shape[-1]] = raw[:, :1]
            with np.errstate(all="ignore"):
                steps = np.where(sizes > 0, 2 * sizes, _DIFFERENCE_STEP) * _DIFFERENCE_STEP
                self.found[:count, ..., raw.shape[-1] :] = (raw[:, 1::2] - raw[:, 2::2]) / steps
