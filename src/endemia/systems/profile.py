"""Densities over age or space, at one time or in a steady state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError, suggest
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import ROUNDING, WHOLE_NUMBER
from endemia.presentation import Topic
from endemia.prose import listed, number
from endemia.results import Array, Result, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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

        Parameters
        ----------
        name : str
            A state, a `let` or a named flow.
        places : array_like
            Within the extent of the model.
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

        Parameters
        ----------
        name : str
            A state, a `let` or a named flow.
        low, high : float
            The ages or places between which it is taken; by default, all.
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
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index(self.axis)

    def plot(self, ax: "Axes | None" = None, names: "list[str] | None" = None) -> "Axes":
        """Draw the densities against age or place.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on a new figure.
        names : list of str, optional
            What to draw; by default, the states.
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
