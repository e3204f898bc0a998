"""A model's course over time."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia import limits
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, suggest
from endemia.ir.graph import in_order
from endemia.model.continuum import or_on_a_continuum
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata import by_base, element_names, split_name
from endemia.model.strata_summary import totals
from endemia.prose import listed, moment, number
from endemia.results import Array, Result, fields_of
from endemia.structure.cautions import cautions
from endemia.structure.dynamics import dynamics_of
from endemia.systems.integration.program import whole_program
from endemia.systems.integration.single_run import integrate, trough_warnings
from endemia.systems.integration.times import output_times

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RTOL = 1e-10
_MOST_LINES = 14


@per_model
def output_names(model: Model) -> tuple[str, ...]:
    return (*model.state_names, *(let.name for let in model.lets), *model.flow_names)


def date_column(model: Model, times: Array) -> dict[str, Array]:
    """Empty unless the start is a date. The time of day is shown if any output is not at midnight."""
    if model.date_of(times[-1]) is None or "date" in output_names(model):
        return {}
    texts = [str(model.date_of(time)) for time in times.tolist()]
    is_daily = all(text.endswith("00:00:00") for text in texts)
    return {"date": np.array([text[:10] for text in texts] if is_daily else texts)}


def require_output(model: Model, name: str) -> None:
    if name not in (names := output_names(model)):
        raise InputError(
            "E201", f"the run has no output '{name}'", suggest(name, names, f"The outputs are {listed(names)}.")
        )


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Result):
    """`run["I"]` is a state, a `let`, or a named flow's count since the previous output time."""

    model: Model
    times: Array
    stages: Array  # the solver's states by times: see `Dynamics`
    counts: Array  # named flows by times
    shown: dict[str, Array]  # the `let` names that cannot be worked out from the states afterwards
    methods: tuple[str, ...]
    rtol: float
    solver_warnings: tuple[Diagnostic, ...] = ()

    @cached_property
    def states(self) -> Array:
        """The model's states by times."""
        return dynamics_of(self.model).folded(self.stages)

    @property
    def names(self) -> tuple[str, ...]:
        return output_names(self.model)

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:  # type: ignore[override]
        troughs = trough_warnings(self.model, self.times, self.states)
        return (*cautions(self.model), *self.solver_warnings, *self._gaps(), *troughs)

    def _gaps(self) -> list[Diagnostic]:
        """A `let` that no flow uses can lose its value without stopping the run."""
        dynamics = dynamics_of(self.model)
        used = set(in_order(dynamics.derivatives))
        spare = (let.name for let in self.model.lets if dynamics.scope[let.name] not in used)
        firsts = {name: self.times[lost.argmax()] for name in spare if (lost := ~np.isfinite(self[name])).any()}
        places = [f"{name} (first at {moment(time, self.model.time_unit, 6)})" for name, time in firsts.items()]
        cause = "Look for a division by zero, or the root or logarithm of a negative number."
        message = f"Not every value is a finite number in {listed(places, most=6)}. {cause}"
        return [Diagnostic(Code.OUTPUT_NOT_FINITE, message)] if places else []

    def __getitem__(self, name: str) -> Array:
        model = self.model
        if name == "t":
            return self.times
        if model.grouping and (elements := model.elements(name)) != [name]:
            shape = [len(whole.group.labels) for whole in model.grouping.names.ranges(name, None)]
            return np.array([self[element] for element in elements]).reshape(*shape, -1)
        require_output(model, name)
        if name in model.state_names:
            return np.asarray(self.states[model.state_names.index(name)])
        if name in model.flow_names:
            return np.asarray(self.counts[model.flow_names.index(name)])
        return self.shown[name] if name in self.shown else dynamics_of(model).along(name, self.times, self.stages)

    def columns(self) -> dict[str, Array]:
        return {name: self[name] for name in ("t", *self.names)} | date_column(self.model, self.times)

    def summary(self) -> str:
        unit = self.model.time_unit
        last = dict(zip(self.model.state_names, self.states[:, -1], strict=True))
        ends = (totals(last) if len(last) > _MOST_LINES else last).items()
        return (
            f"{len(self.times)} outputs from {moment(self.times[0], unit)} to {moment(self.times[-1], unit)}, by "
            f"{listed(self.methods)}.\nAt the end: {', '.join(f'{name} = {number(value)}' for name, value in ends)}"
        )

    def to_dict(self) -> dict[str, Any]:
        return fields_of(self, "methods warnings")

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("t")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.time_series import time_course

        series = dict(zip(self.model.state_names, self.states, strict=True))
        return time_course(
            ax, self.times, totals(series) if len(series) > _MOST_LINES else series, self.model.time_unit
        )

    def figure(self) -> "Figure":
        """Like `plot`, but with a panel for each state if they differ much in size."""
        return states_figure(self.model, self.times, self.states)

    def to_xarray(self) -> "xr.Dataset":
        """With a dimension for each group."""
        import xarray as xr

        axes, columns = self.model.grouping.axes if self.model.grouping else {}, {}
        for base, names in by_base(self.names).items():
            if base in axes and names == element_names(base, axes[base]):
                given = [axis.name for axis in axes[base]]
                columns[base] = [name + "_" * given[:at].count(name) for at, name in enumerate(given)], self[base]
            else:
                columns |= {name: ([], self[name]) for name in names}
        labels = {
            name: list(self.model.groups.get(name) or self.model.groups[name[:-1]])
            for dims, _ in columns.values()
            for name in dims
        }
        return xr.Dataset(
            {name: ([*dims, "t"], data) for name, (dims, data) in columns.items()}, labels | {"t": self.times}
        )


def states_figure(model: Model, times: Array, states: Array) -> "Figure":
    from endemia.plots.time_series import grouped_figure, time_course_figure

    series = dict(zip(model.state_names, states, strict=True))
    if not model.grouping:
        return time_course_figure(times, series, model.time_unit)
    members = {
        base: {", ".join(split_name(name)[1]): series[name] for name in names}
        for base, names in by_base(series).items()
    }
    return grouped_figure(times, members, model.time_unit)


@or_on_a_continuum("systems.continuum.run")
def simulate(model: Model, times: ArrayLike, rtol: float = RTOL) -> Trajectory:
    """Run the model from its start, with output at `times`. The error in each state is relative to that state."""
    dynamics, wanted = dynamics_of(model), output_times(model, times)
    if not 1e-15 <= rtol <= 1e-2:
        raise InputError("E011", f"rtol = {rtol} is out of range", "Choose a tolerance from 1e-15 to 1e-2.")
    if (count := len(wanted) * len(output_names(model))) > limits.OUTPUT_NUMBERS:
        message = f"the run would have {count:,} numbers, and the limit is {limits.OUTPUT_NUMBERS:,}"
        raise InputError("E010", message, "Ask for fewer times, or a longer step.")
    program = whole_program(model)
    run = integrate(dynamics, program, wanted, dynamics.setting(), rtol)
    outputs, size, width = run.outputs, len(dynamics.states), program.problem.width
    shown = dict(zip(program.lets, outputs[width:], strict=True))
    return Trajectory(
        model, wanted, outputs[:size], outputs[size:width], shown, tuple(run.methods), rtol, tuple(run.warnings)
    )
