"""The course of any kind of model over time, and its profiles: the densities over age or space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError, suggest
from endemia.extras import Axes, Figure, pd, xr
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.strata import by_base, element_names, split_name
from endemia.model.strata_summary import totals
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import ROUNDING, WHOLE_NUMBER
from endemia.presentation import Topic
from endemia.prose import listed, number
from endemia.results import Array, Result, fields_of, plain
from endemia.structure.interpretation import Population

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
        hint = suggest(name, names, f"The outputs are {listed(names)}.")
        raise InputError("E201", f"the run has no output '{name}'", hint)


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """`profile["I"]` is a state, a `let` or a named flow's rate at each of `places`, which are ages or places."""

    topic = Topic.RUNS
    model: Model
    time: float | None  # None in a steady state
    mesh: Mesh
    curves: dict[str, Array]  # at the mesh's nodes
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def has_extent(self) -> bool:
        """A model with clocks alone has one cell."""
        return bool(self.model.continuum and self.model.continuum.extent)

    @property
    def axis(self) -> str:
        extent = self.model.continuum and self.model.continuum.extent
        return extent.name if extent else "place"

    @property
    def places(self) -> Array:
        """Round steps for a steady profile over age; otherwise the middles of the solver's cells."""
        if self.mesh.order == 1:
            return self.mesh.nodes
        low, high = self.mesh.edges[0], self._last(1e-6)
        per_unit = 10.0 ** -np.floor(np.log10((high - low) / 200) + WHOLE_NUMBER)
        return np.append(low + np.arange(np.ceil((high - low) * per_unit * (1 - ROUNDING))) / per_unit, high)

    @property
    def drawn_places(self) -> Array:
        """With the solver's own nodes, and without the ages that hardly anyone reaches."""
        places = np.union1d(self.places, self.mesh.nodes)
        return np.asarray(places[places <= self._last(0.01)])

    def _last(self, share: float) -> float:
        people = sum(np.abs(self.curves[name]) for name in self.model.state_names)
        occupied = np.flatnonzero(people >= share * np.max(people)).max()
        return float(self.mesh.edges[occupied // self.mesh.order + 1] if self.axis == "age" else self.mesh.edges[-1])

    def at(self, name: str, places: ArrayLike) -> Array:
        """A density at any ages or places. At an age at which people move, it is the value just after the move.

        Args:
            name: A state, a `let` or a named flow.
            places: Within the extent of the model.
        """
        if name not in self.curves:
            hint = suggest(name, self.curves, f"It has {listed(self.curves)}.")
            raise InputError("E201", f"the profile has no '{name}'", hint)
        wanted, mesh = np.asarray(places, dtype=float), self.mesh
        if not ((wanted >= mesh.edges[0]) & (wanted <= mesh.edges[-1])).all():
            hint = f"Ask for {self.axis} from {number(mesh.edges[0])} to {number(mesh.edges[-1])}."
            raise InputError("E011", "the profile does not reach so far", hint)
        values = self.curves[name]
        found = mesh.interpolated(values, wanted) if mesh.order > 1 else np.interp(wanted, mesh.nodes, values)
        # Rounding leaves a trace below zero where there is nobody.
        return np.where((found < 0) & (found > -1e-8 * np.abs(values).max()), 0.0, found)

    def __getitem__(self, name: str) -> Array:
        return self.places if name == self.axis else self.at(name, self.places)

    def total(self, name: str, low: float = -np.inf, high: float = np.inf) -> float:
        """The integral of a density.

        Args:
            name: A state, a `let` or a named flow.
            low, high: The ages or places between which it is taken; by default, all.
        """
        self.at(name, [])
        if not low <= high:
            raise InputError("E011", f"cannot sum from {low} to {high}", "Give the lower end first.")
        edges = np.unique(np.clip(self.mesh.edges, low, high).clip(*self.mesh.edges[[0, -1]]))
        part = Mesh(edges, self.mesh.order)
        return float(self.mesh.interpolated(self.curves[name], part.nodes) @ part.weights) if len(edges) > 1 else 0.0

    def columns(self) -> dict[str, Array]:
        """The ages or places, and every density at them."""
        return {name: self[name] for name in (self.axis, *self.curves)}

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the `profile` command."""
        return {"time": self.time, "columns": plain(self.columns()), **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.columns()).set_index(self.axis)

    def plot(self, ax: Axes | None = None, names: "list[str] | None" = None) -> Axes:
        """Draw the densities against age or place.

        Args:
            ax: Where to draw; by default, on a new figure.
            names: What to draw; by default, the states.
        """
        from endemia.plots.age_and_space import density_curves

        places = self.drawn_places
        curves = {name: self.at(name, places) for name in names or self.model.state_names}
        ax = density_curves(ax, places, curves, axis_label(self.model))
        ax.set_ylabel("" if names else f"Per unit of {self.axis}")
        return ax


def axis_label(model: Model) -> str:
    extent = model.continuum and model.continuum.extent
    if extent and extent.kind == "space":
        return extent.name
    return f"Age ({model.time_unit})" if model.time_unit else "Age"


class Solution(ABC):
    """What a solver keeps of a run, and how the outputs follow from it."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def states(self) -> Array: ...

    @property
    @abstractmethod
    def warnings(self) -> tuple[Diagnostic, ...]: ...

    @abstractmethod
    def output(self, name: str) -> Array: ...

    @abstractmethod
    def cases_in(self, populations: Sequence[Population]) -> Array: ...

    @abstractmethod
    def along(self, name: str) -> Array:
        """A state or a parameter at each output time, since an event may set either."""

    def profile(self, time: float | None) -> Profile:
        raise no_profile()

    def densities(self, states: Sequence[str]) -> tuple[Array, Array, Array]:
        """The times at which profiles were kept, some ages or places, and the sum of the states at those."""
        raise no_profile()


def no_profile() -> InputError:
    hint = "Add a line such as 'age 0 to 100' or 'space x 0 to 400'. Groups are columns in 'simulate'."
    return InputError("E241", "only a model in continuous age or space has a profile", hint)


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Result):
    """A run. `run["I"]` is a state, a `let`, or a named flow's count since the previous output time.

    In continuous age or space each is a total, and `error` estimates the greatest error of any, as a share of its peak.
    """

    topic = Topic.RUNS
    model: Model
    times: Array
    solution: Solution
    methods: tuple[str, ...]
    rtol: float
    error: float | None = None

    @property
    def states(self) -> Array:
        """The model's states by times."""
        return self.solution.states

    @property
    def names(self) -> tuple[str, ...]:
        return self.solution.names

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:  # type: ignore[override]
        return self.solution.warnings

    def __getitem__(self, name: str) -> Array:
        model = self.model
        if name == "t":
            return self.times
        if model.stratification and (elements := model.elements(name)) != [name]:
            shape = [len(whole.group.labels) for whole in model.stratification.names.ranges(name, None)]
            return np.array([self[element] for element in elements]).reshape(*shape, -1)
        if name not in self.names and any(let.name == name for let in model.lets):
            hint = f"It has no total: use run.profile(TIME)[{name!r}]."
            raise InputError("E201", f"the run has no output '{name}'", hint)
        require_output(model, name)
        return self.solution.output(name)

    def cases_in(self, *populations: Population) -> Array:
        """Cases since the previous output time, with a row for each population.

        Args:
            *populations: From `interpret(model)`: its `.hosts`, or any of its `.populations`.
        """
        return self.solution.cases_in(populations)

    def profile(self, time: float | None = None) -> Profile:
        """The densities over continuous age or space.

        Args:
            time: One of the output times; by default the last.
        """
        return self.solution.profile(time)

    def columns(self) -> dict[str, Array]:
        """The times, every output, and the dates if the model starts on one."""
        return {name: self[name] for name in ("t", *self.names)} | date_column(self.model, self.times)

    def to_dict(self) -> dict[str, Any]:
        """How the run was made, and its warnings. The numbers are in `columns`."""
        return fields_of(self, f"methods {'error' * (self.error is not None)} warnings")

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self.columns()).set_index("t")

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.time_series import time_course

        series = dict(zip(self.model.state_names, self.states, strict=True))
        lines = totals(series) if len(series) > _MOST_LINES else series
        return time_course(ax, self.times, lines, self.model.time_unit)

    def figure(self) -> Figure:
        """Like `plot`, but with a panel for each state if they differ much in size."""
        from endemia.plots.time_series import hide_noise

        drawing = states_figure(self.model, self.times, self.states)
        if self.error is not None:
            hide_noise(drawing, self.error)
        return drawing

    def to_xarray(self) -> "xr.Dataset":
        """With a dimension for each group."""
        axes, columns = self.model.stratification.axes if self.model.stratification else {}, {}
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


def states_figure(model: Model, times: Array, states: Array) -> Figure:
    from endemia.plots.time_series import grouped_figure, time_course_figure

    series = dict(zip(model.state_names, states, strict=True))
    if not model.stratification:
        return time_course_figure(times, series, model.time_unit)
    members = {
        base: {", ".join(split_name(name)[1]): series[name] for name in names}
        for base, names in by_base(series).items()
    }
    return grouped_figure(times, members, model.time_unit)
