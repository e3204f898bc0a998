"""A model's course over time."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from endemia.errors import InputError, suggest
from endemia.model.cautions import cautions
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.prose import listed, moment, number
from endemia.results import Array, Result
from endemia.simulation.integrator import integrate, plain_problem
from endemia.simulation.times import output_times
from endemia.simulation.troughs import trough_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RTOL = 1e-10


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Result):
    """`run["I"]` is a state, a `let`, or a named flow's count since the previous output time."""

    model: Model
    times: Array
    states: Array  # states by times
    counts: Array  # named flows by times
    methods: tuple[str, ...]
    rtol: float
    solver_warnings: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.model.state_names, *(let.name for let in self.model.lets), *self.model.flow_names)

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*cautions(self.model), *self.solver_warnings, *trough_warnings(self.model, self.times, self.states))

    def __getitem__(self, name: str) -> Array:
        model, system = self.model, system_of(self.model)
        if name == "t":
            return self.times
        if name not in self.names:
            hint = suggest(name, self.names, f"The outputs are {listed(self.names)}.")
            raise InputError("E201", f"the run has no output '{name}'", hint)
        if name in model.state_names:
            return np.asarray(self.states[model.state_names.index(name)])
        if name in model.flow_names:
            return np.asarray(self.counts[model.flow_names.index(name)])
        return system.at([system.scope[name]], self.states.T, self.times)[:, 0]

    def columns(self) -> dict[str, Array]:
        return {name: self[name] for name in ("t", *self.names)}

    def summary(self) -> str:
        unit = self.model.time_unit
        ends = zip(self.model.state_names, self.states[:, -1], strict=True)
        return (
            f"{len(self.times)} outputs from {moment(self.times[0], unit)} to {moment(self.times[-1], unit)}, by "
            f"{listed(self.methods)}.\nAt the end: {', '.join(f'{name} = {number(value)}' for name, value in ends)}"
        )

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("t")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.curves import time_course

        return time_course(
            ax, self.times, dict(zip(self.model.state_names, self.states, strict=True)), self.model.time_unit
        )

    def figure(self) -> "Figure":
        """Like `plot`, but with a panel for each state if they differ much in size."""
        from endemia.plots.curves import time_course_figure

        return time_course_figure(
            self.times, dict(zip(self.model.state_names, self.states, strict=True)), self.model.time_unit
        )


def simulate(model: Model, times: ArrayLike, rtol: float = RTOL) -> Trajectory:
    """Run the model from its start, with output at `times`. The error in each state is relative to that state."""
    system = system_of(model)
    wanted = output_times(times, system.start_time)
    if not 1e-15 <= rtol <= 1e-2:
        raise InputError("E011", f"rtol = {rtol} is out of range", "Choose a tolerance from 1e-15 to 1e-2.")
    problem = plain_problem(system, counted=True)
    run = integrate(system, problem, wanted, system.start_time, system.start_state, system.parameter_values, rtol)
    outputs, size = run.outputs, len(system.states)
    return Trajectory(model, wanted, outputs[:size], outputs[size:], tuple(run.methods), rtol, tuple(run.warnings))
