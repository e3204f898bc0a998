"""A run in continuous age or space, or with clocks: its cells, its initial conditions and its mesh refinement."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.ir.expression import Number
from endemia.model.continuum import constant_value
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh
from endemia.numerics.tolerances import DEFAULT_RTOL, EQUAL
from endemia.progress import Progress
from endemia.prose import listed, number, percent
from endemia.results import Array
from endemia.structure.forcing import require_covered
from endemia.structure.interpretation import Population
from endemia.systems.continuum.disease_free import last_age, oldest_age
from endemia.systems.continuum.equations import Equations, continuum_cautions, equations_of
from endemia.systems.continuum.equilibria import solver_state, steady_profiles
from endemia.systems.continuum.newton_krylov import NoSteadyState, restaged
from endemia.systems.continuum.rates import Rates, profile_of
from endemia.systems.continuum.time_stepping import Characteristics, MethodOfLines, Record
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.trajectory import Profile, Solution, Trajectory

_USUAL = {"age": 1e-4, "space": 1e-3, "clock": 1e-4}  # the error aimed at
_METHODS = {"age": "cohorts along characteristics", "space": "finite volumes", "clock": "Galerkin stages"}
_MOST_WORK, _MOST_CELLS, _MOST_WITH_A_KERNEL = 1.2e8, 30_000, 1700  # past these, cells are not halved again
_NEGLIGIBLE = 1e-7  # of the greatest density, where ages have no end
_FEWEST, _MOST_TO_FIT = 100, 3000  # cells


@dataclass(frozen=True, eq=False)
class MeshSolution(Solution):
    """Totals over age or space at every output time, and the densities at some."""

    model: Model
    times: Array
    mesh: Mesh
    record: Record
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.record.names

    @property
    def states(self) -> Array:
        return self.record.totals[: len(self.model.states)]

    def output(self, name: str) -> Array:
        return np.asarray(self.record.totals[self.names.index(name)])

    def along(self, name: str) -> Array:
        return self.output(name) if name in self.names else np.full(len(self.times), self.model.values[name])

    def cases_in(self, populations: Sequence[Population]) -> Array:
        totals = self.record.totals
        if not (apart := equations_of(self.model).cases_apart):
            return np.array([totals[-1] * bool(one.cases.any()) for one in populations])
        is_among = [[bool((one.members & population.members).any()) for one in apart] for population in populations]
        return np.asarray(is_among @ totals[len(self.names) : -1])

    def profile(self, time: float | None) -> Profile:
        if (equations := equations_of(self.model)).continuum.extent is None:
            return super().profile(time)
        snapshots = self.record.snapshots
        at = len(self.times) - 1 if time is None else min(snapshots, key=lambda at: abs(self.times[at] - time))
        if time is not None and not math.isclose(self.times[at], time, rel_tol=EQUAL, abs_tol=1e-12):
            hint = f"The nearest is at {number(self.times[at], 10)}. A run with few output times keeps them all."
            raise InputError("E010", f"the run kept no profile at {number(time, 10)}", hint)
        mesh, densities = snapshots[at]
        return profile_of(Rates(equations, mesh), densities, float(self.times[at]), self.warnings)

    def densities(self, states: Sequence[str]) -> tuple[Array, Array, Array]:
        rows = equations_of(self.model).folding[[self.model.state_names.index(name) for name in states]].sum(axis=0)
        snapshots, nodes = self.record.snapshots, self.mesh.nodes
        found = [mesh.interpolated(rows @ densities, nodes) for mesh, densities in snapshots.values()]
        return self.times[list(snapshots)], nodes, np.array(found)


def integrate(model: Model, times: Array, rtol: float) -> Trajectory:
    """Cells are halved until the outputs stop changing. The default `rtol` stands for the usual aim."""
    equations = equations_of(model)
    kind, start = equations.continuum.kind, equations.system.start_time
    require_covered(model.at_a_point, start, float(times[-1]))
    goal = _USUAL[kind] if rtol == DEFAULT_RTOL else rtol
    mesh, halvings = _first_cells(equations), 0
    has_kernel = any(hasattr(one, "op") for one in equations.integrals.kinds)
    most_cells = _MOST_WITH_A_KERNEL if has_kernel else _MOST_CELLS
    with Progress() as progress:
        fine = run_on_mesh(equations, mesh, times, goal, progress)
        while True:
            halvings += 1
            if kind == "clock":
                equations = Equations(model, halvings)
            else:
                mesh = Mesh(np.linspace(mesh.edges[0], mesh.edges[-1], 2 * len(mesh.widths) + 1), 1)
            coarse, fine = fine, run_on_mesh(equations, mesh, times, goal, progress)
            # Second order makes the finer run's error a third of the difference, but not between whole steps.
            is_regular = kind == "space" or (kind == "age" and _are_multiples(times - start, 2 * mesh.widths[0]).all())
            error = _difference(coarse, fine) / (3 if is_regular else 1)
            is_spent = fine.work > _MOST_WORK * (1 if rtol == DEFAULT_RTOL else 8) or len(mesh.nodes) > most_cells
            if error <= goal or is_spent or (kind == "clock" and halvings == 3):
                break
    warnings = [*continuum_cautions(model), *_moved(equations, mesh)]
    warnings += _start_warnings(model) if equations.continuum.starts_steady else []
    if error > (10 * goal if rtol == DEFAULT_RTOL else goal):
        wrong = f"The outputs may be wrong by about {percent(min(error, 1))} of their peaks"
        message = f"{wrong}: finer cells would take too long. A shorter run is more accurate."
        warnings.append(Diagnostic(Code.COARSE_CELLS, message))
    solution = MeshSolution(model, times, mesh, fine, tuple(warnings))
    return Trajectory(model, times, solution, (_METHODS[kind],), rtol, error)


def run_on_mesh(equations: Equations, mesh: Mesh, times: Array, goal: float, progress: Progress) -> Record:
    rates = Rates(equations, mesh)
    densities = _steady_start(rates) if equations.continuum.starts_steady else rates.start
    method = Characteristics if equations.continuum.kind == "age" else MethodOfLines
    return method(rates, densities, max(goal / 300, 1e-13)).run(times, progress)


def _difference(coarse: Record, fine: Record) -> float:
    peaks = np.nan_to_num(np.abs(fine.totals)).max(axis=1)
    gaps = np.nan_to_num(np.abs(fine.totals - coarse.totals)).max(axis=1)
    return float((gaps[peaks > 0] / peaks[peaks > 0]).max(initial=0))


def _moved(equations: Equations, mesh: Mesh) -> list[Diagnostic]:
    if equations.continuum.kind != "age":
        return []
    last = [] if equations.is_endless else [equations.high]
    ages = np.array([*equations.age_events, *equations.marks(mesh.edges[-1]), *last])
    missed = np.unique(ages[~_are_multiples(ages - equations.low, mesh.widths[0])])
    message = f"In the run, ages move in steps of {number(mesh.widths[0])}, so what happens at"
    message = f"{message} {listed(map(number, missed[:5]))} is moved to the nearest step."
    return [Diagnostic(Code.AGES_MOVED, message)] if len(missed) else []


@per_model
def _earlier_state(model: Model) -> Equilibrium:
    """The one with most infection, at the values that held before the start."""
    before = equations_of(model).continuum.before
    formulas = {name: one for part in before for name, one in model.each(part.name, part.formula).items()}
    values = {name: constant_value(model, formula) for name, formula in formulas.items()}
    changed = {name: value for name, value in values.items() if value != model.values[name]}
    return steady_profiles(model.with_values(**changed)).last


def _start_warnings(model: Model) -> list[Diagnostic]:
    point, found = _earlier_state(model), list[Diagnostic]()
    if point.kind != "endemic":
        message = "No endemic steady state was found, so the run starts with nobody infected."
        found.append(Diagnostic(Code.STARTS_UNINFECTED, message))
    is_sized_by_births = point.births is not None and solver_state(point).total is None
    if is_sized_by_births and any(state.formula != Number(0) for state in model.states):
        message = "The run starts from the equilibrium, so the states' starting values are not used."
        found.append(Diagnostic(Code.STARTING_VALUES_UNUSED, message))
    return found


def _steady_start(rates: Rates) -> Array:
    """As means over the cells."""
    model, cells = rates.equations.model, rates.mesh
    steady = solver_state(_earlier_state(model))
    mesh = steady.balance.mesh
    fine = Mesh(np.union1d(cells.edges, mesh.edges[mesh.edges < cells.edges[-1]]), 8)
    amounts = mesh.interpolated(steady.densities, fine.nodes) * fine.weights * (fine.nodes < mesh.edges[-1])
    means = np.add.reduceat(amounts, np.searchsorted(fine.nodes, cells.edges[:-1]), axis=1) / cells.widths
    return restaged(means, steady.balance.equations, rates.equations)


def _top_age(equations: Equations) -> float:
    if not equations.is_endless:
        return equations.high
    try:
        top = oldest_age(equations, _NEGLIGIBLE)
    except NoSteadyState as error:
        if not error.is_certain:
            raise
        top = equations.low + equations.year  # nobody is born
    if equations.continuum.starts_steady:
        return top
    mesh = Mesh(equations.low + (top - equations.low) * np.append(0, np.geomspace(1, 4096, 120)), 1)
    start = Rates(equations, mesh).start
    if (last := last_age(mesh, start, _NEGLIGIBLE)) is None:
        hint = "A starting value is people per unit of age. Make it fall with age, as in 1000 * survival."
        raise InputError("E245", "ages have no end, so the starting values hold infinitely many people", hint)
    return last


def _common_step(lengths: Iterable[float], least: float) -> float | None:
    """The longest of which the lengths are all multiples, leaving out any that would make it shorter than `least`."""
    step = None
    for length in (float(length) for length in lengths if length >= least):
        ratio = Fraction(length / (step or length)).limit_denominator(int((step or length) / least))
        if math.isclose(ratio, length / (step or length), rel_tol=EQUAL):
            step = (step or length) / ratio.denominator
    return step


def _first_cells(equations: Equations) -> Mesh:
    """The coarsest worth running. In age, a width is also the step in time, and edges fall where something happens."""
    if equations.continuum.kind != "age":
        return Mesh(np.linspace(equations.low, equations.high, 201 if equations.continuum.extent else 2), 1)
    top = _top_age(equations)
    low, span = equations.low, top - equations.low
    ends = [] if equations.is_endless else [span]
    lengths = [*(age - low for age in equations.age_events), *ends, *(equations.marks(top) - low)]
    lengths += [equations.year] if ends else []  # outputs and changes of policy tend to fall on whole years
    step = _common_step(lengths, span / _MOST_TO_FIT / (1 + equations.is_endless))
    step = step or equations.year * 2 ** math.ceil(math.log2(span / equations.year))
    while step > span / _FEWEST / (1 + 4 * equations.is_endless):
        step /= 2
    return Mesh(low + step * np.arange(round(span / step) + 1), 1)


def _are_multiples(lengths: Array, step: float) -> Array:
    return np.asarray(np.abs(lengths / step - np.round(lengths / step)) < 1e-6)
