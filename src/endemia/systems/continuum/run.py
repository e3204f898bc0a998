"""The course in time of a model with a continuum."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError, suggest
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh
from endemia.progress import Progress
from endemia.prose import listed, moment, number, percent
from endemia.results import Array, Result, fields_of
from endemia.structure.forcing import require_covered
from endemia.structure.interpretation import Population
from endemia.systems.continuum.cautions import continuum_cautions
from endemia.systems.continuum.cells import age_cells, are_multiples, halved, top_of
from endemia.systems.continuum.cohorts import Cohorts
from endemia.systems.continuum.equations import Equations, equations_of
from endemia.systems.continuum.marching import Record, Spreading
from endemia.systems.continuum.profile import Profile
from endemia.systems.continuum.rates import Rates
from endemia.systems.continuum.starting import start_warnings, steady_start
from endemia.systems.integration.times import output_times
from endemia.systems.integration.trajectory import RTOL, date_column, states_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL = {"age": 1e-4, "space": 1e-3, "clock": 1e-4}  # the error aimed at
_METHODS = {"age": "cohorts along characteristics", "space": "finite volumes", "clock": "Galerkin stages"}
_MOST_WORK, _MOST_CELLS, _MOST_WITH_A_KERNEL = 1.2e8, 30_000, 1700  # past these, cells are not halved again


@dataclass(frozen=True, repr=False, eq=False)
class ContinuumRun(Result):
    """`run["I"]` is a total over age or space, or a named flow's count since the previous output time.

    `error` estimates the greatest error of any output, as a share of that output's peak.
    """

    model: Model
    times: Array
    names: tuple[str, ...]
    totals: Array
    mesh: Mesh
    kept: dict[int, tuple[Mesh, Array]]
    error: float
    methods: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]

    @property
    def states(self) -> Array:
        return self.totals[: len(self.model.states)]

    @property
    def cases(self) -> Array:
        """All new infections since the previous output time."""
        return np.asarray(self.totals[-1])

    def cases_in(self, population: Population) -> Array:
        """Those of one population, or of several taken together, since the previous output time."""
        if not (apart := equations_of(self.model).cases_apart):
            return self.cases * bool(population.cases.any())
        is_among = [bool((one.members & population.members).any()) for one in apart]
        return np.asarray(is_among @ self.totals[len(self.names) : -1])

    def __getitem__(self, name: str) -> Array:
        if name == "t":
            return self.times
        if name not in self.names:
            hint = suggest(name, self.names, f"The outputs are {listed(self.names)}.")
            hint = f"It has no total: use run.profile(TIME)[{name!r}]." if name in self.model.declared else hint
            raise InputError("E201", f"the run has no output '{name}'", hint)
        return np.asarray(self.totals[self.names.index(name)])

    def profile(self, time: float | None = None) -> Profile:
        """At one of the output times; by default the last."""
        if (equations := equations_of(self.model)).continuum.extent is None:
            raise InputError("E241", "only a model with age or space has a profile", "Use its totals.")
        at = len(self.times) - 1 if time is None else min(self.kept, key=lambda at: abs(self.times[at] - time))
        if time is not None and not math.isclose(self.times[at], time, rel_tol=1e-9, abs_tol=1e-12):
            hint = f"The nearest is at {number(self.times[at], 10)}. A run with few output times keeps them all."
            raise InputError("E010", f"the run kept no profile at {number(time, 10)}", hint)
        mesh, densities = self.kept[at]
        return Profile.of(Rates(equations, mesh), densities, float(self.times[at]), self.warnings)

    def densities(self, *states: str) -> tuple[Array, Array]:
        """The times at which profiles were kept, and the sum of the states at those times by `mesh.nodes`."""
        rows = equations_of(self.model).folding[[self.model.state_names.index(name) for name in states]].sum(axis=0)
        found = [mesh.interpolated(rows @ densities, self.mesh.nodes) for mesh, densities in self.kept.values()]
        return self.times[list(self.kept)], np.array(found)

    def columns(self) -> dict[str, Array]:
        return {name: self[name] for name in ("t", *self.names)} | date_column(self.model, self.times)

    def summary(self) -> str:
        unit = self.model.time_unit
        ends = ", ".join(f"{name} = {number(self[name][-1])}" for name in self.model.state_names)
        return (
            f"{len(self.times)} outputs from {moment(self.times[0], unit)} to {moment(self.times[-1], unit)}, by "
            f"{listed(self.methods)}, with an error near {self.error:.0e}.\nAt the end, in all: {ends}"
        )

    def to_dict(self) -> dict[str, Any]:
        return fields_of(self, "methods error warnings")

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("t")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.time_series import time_course

        return time_course(ax, self.times, {name: self[name] for name in self.model.state_names}, self.model.time_unit)

    def figure(self) -> "Figure":
        from endemia.plots.time_series import hide_noise

        hide_noise(drawing := states_figure(self.model, self.times, self.states), self.error)
        return drawing


def simulate(model: Model, times: ArrayLike, rtol: float = RTOL) -> ContinuumRun:
    """Cells are halved until the outputs stop changing. The default `rtol` stands for the usual aim."""
    equations, wanted = equations_of(model), output_times(model, times)
    if not 1e-15 <= rtol <= 1e-2:
        raise InputError("E011", f"rtol = {rtol} is out of range", "Choose a tolerance from 1e-15 to 1e-2.")
    kind, start = equations.continuum.kind, equations.system.start_time
    require_covered(model.at_a_point, start, float(wanted[-1]))
    goal = _USUAL[kind] if rtol == RTOL else rtol
    mesh, halvings = _first_cells(equations), 0
    has_kernel = any(hasattr(one, "op") for one in equations.integrals.kinds)
    most_cells = _MOST_WITH_A_KERNEL if has_kernel else _MOST_CELLS
    with Progress() as progress:
        fine = march(equations, mesh, wanted, goal, progress)
        while True:
            halvings += 1
            mesh, equations = (mesh, Equations(model, halvings)) if kind == "clock" else (halved(mesh), equations)
            coarse, fine = fine, march(equations, mesh, wanted, goal, progress)
            # Second order makes the finer run's error a third of the difference, but not between whole steps.
            is_regular = kind == "space" or (kind == "age" and are_multiples(wanted - start, 2 * mesh.widths[0]).all())
            error = _difference(coarse, fine) / (3 if is_regular else 1)
            is_spent = fine.work > _MOST_WORK * (1 if rtol == RTOL else 8) or len(mesh.nodes) > most_cells
            if error <= goal or is_spent or (kind == "clock" and halvings == 3):
                break
    warnings = [*continuum_cautions(model), *_moved(equations, mesh)]
    warnings += start_warnings(model) if equations.continuum.starts_steady else []
    if error > (10 * goal if rtol == RTOL else goal):
        warnings.append(
            Diagnostic(
                Code.COARSE_CELLS,
                f"The outputs may be wrong by about {percent(min(error, 1))} of their peaks: finer cells "
                "would take too long. A shorter run is more accurate.",
            )
        )
    return ContinuumRun(
        model, wanted, fine.names, fine.totals, mesh, fine.kept, error, (_METHODS[kind],), tuple(warnings)
    )


def march(equations: Equations, mesh: Mesh, times: Array, goal: float, progress: Progress) -> Record:
    rates = Rates(equations, mesh)
    densities = steady_start(rates) if equations.continuum.starts_steady else rates.start
    method = Cohorts if equations.continuum.kind == "age" else Spreading
    return method(rates, densities, max(goal / 300, 1e-13)).run(times, progress)


def _first_cells(equations: Equations) -> Mesh:
    if equations.continuum.kind != "age":
        return Mesh(np.linspace(equations.low, equations.high, 201 if equations.continuum.extent else 2), 1)
    return age_cells(equations, top_of(equations))


def _difference(coarse: Record, fine: Record) -> float:
    peaks = np.nan_to_num(np.abs(fine.totals)).max(axis=1)
    gaps = np.nan_to_num(np.abs(fine.totals - coarse.totals)).max(axis=1)
    return float((gaps[peaks > 0] / peaks[peaks > 0]).max(initial=0))


def _moved(equations: Equations, mesh: Mesh) -> list[Diagnostic]:
    if equations.continuum.kind != "age":
        return []
    ages = np.array(
        [*equations.gates, *equations.marks(mesh.edges[-1]), *[equations.high] * (not equations.is_endless)]
    )
    missed = np.unique(ages[~are_multiples(ages - equations.low, mesh.widths[0])])
    said = f"In the run, ages move in steps of {number(mesh.widths[0])}, so what happens at"
    said = f"{said} {listed(map(number, missed[:5]))} is moved to the nearest step."
    return [Diagnostic(Code.AGES_MOVED, said)] if len(missed) else []
