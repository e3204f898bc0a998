"""A steady state as the start of a run."""

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.ir.expression import Number
from endemia.model.continuum import constant_value
from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.equilibria import SteadyProfile, steady_profiles
from endemia.systems.continuum.rates import Rates
from endemia.systems.continuum.steady import restaged


@per_model
def earlier_state(model: Model) -> SteadyProfile:
    """The one with most infection, at the values that held before the start."""
    before = equations_of(model).continuum.before
    formulas = {name: one for part in before for name, one in model.each(part.name, part.formula).items()}
    values = {name: constant_value(model, formula) for name, formula in formulas.items()}
    changed = {name: value for name, value in values.items() if value != model.values[name]}
    return steady_profiles(model.with_values(**changed)).last


def start_warnings(model: Model) -> list[Diagnostic]:
    point, found = earlier_state(model), list[Diagnostic]()
    if point.kind != "endemic":
        found.append(
            Diagnostic(
                Code.STARTS_UNINFECTED, "No endemic steady state was found, so the run starts with nobody infected."
            )
        )
    is_sized_by_births = point.births is not None and point.steady().total is None
    if is_sized_by_births and any(state.formula != Number(0) for state in model.states):
        found.append(
            Diagnostic(
                Code.STARTING_VALUES_UNUSED,
                "The run starts from the equilibrium, so the states' starting values are not used.",
            )
        )
    return found


def steady_start(rates: Rates) -> Array:
    """As means over the cells."""
    model, cells = rates.equations.model, rates.mesh
    steady = earlier_state(model).steady()
    mesh = steady.balance.mesh
    fine = Mesh(np.union1d(cells.edges, mesh.edges[mesh.edges < cells.edges[-1]]), 8)
    amounts = mesh.interpolated(steady.densities, fine.nodes) * fine.weights * (fine.nodes < mesh.edges[-1])
    means = np.add.reduceat(amounts, np.searchsorted(fine.nodes, cells.edges[:-1]), axis=1) / cells.widths
    return restaged(means, steady.balance.equations, rates.equations)
