"""Every feasible equilibrium with its stability, and the phase plane whose nullclines cross at them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.newton import Rows, Step, newton_batch, solve_each
from endemia.numerics.tolerances import SAME_STATE
from endemia.results import Array
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.infection import infection
from endemia.systems.equilibrium import Equilibria
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import proportions_warning
from endemia.systems.steady.vector_field import VectorField

_POINTS = 70  # along each axis of a phase plane


@per_model
def equilibria(model: Model) -> Equilibria:
    """The states at which nothing changes, or which come back.

    A small model with rational rates is solved in exact arithmetic, which proves the list complete. Others are
    searched by Newton's method, on a Poincaré map if they are forced, and along the branch that leaves the disease-free
    state in continuous age or space.

    Args:
        model: The model. Its initial conditions fix the totals that are conserved.

    Returns:
        Equilibria: A sequence with the disease-free states first. No state is negative in any. If the population grows
        or shrinks exponentially, they are those of its proportions; in uniform space, those of any one place.

    Example:
        >>> endemic = endemia.equilibria(endemia.load("measles"))[-1]
        >>> endemic.stable
        True
    """
    system = dynamical_system(model)
    if system.homogeneous is not None:
        return system.with_diffusion(equilibria(system.homogeneous))
    if system.proportions is not None:
        found = equilibria(system.proportions)
        said = dict.fromkeys([*system.cautions, *system.start_cautions, *found.warnings, proportions_warning(model)])
        return replace(found, warnings=tuple(said), in_proportions=True)
    return system.steady_states()


@dataclass(frozen=True)
class PhaseView:
    shown: tuple[int, ...]  # the states on the axes
    grids: list[Array]
    changes: list[Array]  # their rates of change over the grid
    is_exact: bool  # False if other states were taken to be at rest


def phase_view(model: Model, marks: Array) -> PhaseView | None:
    """Over a region that holds the `marks`, which are rows of states.

    The other states follow from the conserved totals, and beyond that are put at rest. The nullclines then still
    cross exactly at the equilibria.
    """
    system = system_of(model)
    laws = conservation_laws(system)
    shown = _axes(model, laws, marks)
    if not shown:
        return None
    ranges = [_range(marks[:, at]) for at in shown]
    grids = list(np.meshgrid(*(np.linspace(*ends, _POINTS if len(shown) == 2 else 400) for ends in ranges)))
    states = np.tile(np.nanmean(np.nan_to_num(marks), axis=0), (grids[0].size, 1))
    states[:, shown] = np.column_stack([grid.ravel() for grid in grids])
    hidden = [at for at in np.flatnonzero(~laws.tallies).tolist() if at not in shown]
    fixed: list[int] = []  # by the totals
    for at in reversed(hidden):
        if len(fixed) < len(laws.totals) and np.linalg.matrix_rank(laws.totals[:, [*fixed, at]]) > len(fixed):
            fixed.append(at)
    resting = [at for at in hidden if at not in fixed]
    field = VectorField(system)

    def step_at(points: Array, _: Rows) -> Step:
        rates, jacobian = field.flows(points)
        residual = np.hstack([rates @ system.stoichiometry[resting].T, (points - system.start_state) @ laws.totals.T])
        matrix = np.hstack([system.stoichiometry[resting] @ jacobian, np.tile(laws.totals, (len(points), 1, 1))])
        matrix, step = np.nan_to_num(matrix[..., hidden], posinf=0, neginf=0), np.zeros_like(points)
        step[:, hidden] = -solve_each(matrix, residual[..., None])[..., 0]
        return Step(step, np.abs(step).max(axis=1) <= SAME_STATE * np.abs(points + step).max(axis=1))

    if hidden:
        found = newton_batch(step_at, states, 12)
        states = np.where(found.converged[:, None], found.point, np.nan)
    with np.errstate(all="ignore"):
        changes = field.flows(states)[0] @ system.stoichiometry[list(shown)].T
    return PhaseView(shown, grids, [column.reshape(grids[0].shape) for column in changes.T], not resting)


def _axes(model: Model, laws: ConservationLaws, marks: Array) -> tuple[int, ...]:
    structure = infection(model)
    varies = np.ptp(np.nan_to_num(marks), axis=0) > 0
    usable = np.flatnonzero(~laws.tallies & varies).tolist()
    upward = sorted(usable, key=lambda at: (not structure.infectious[at], not structure.infected[at]))
    across = sorted(usable, key=lambda at: (not structure.susceptible[at], not structure.infectious[at]))
    for shown in [*((x, y) for y, x in itertools.product(upward, across) if x != y), *((y,) for y in upward)]:
        hidden = ~laws.tallies & ~np.isin(range(len(varies)), shown)
        if not len(laws.totals) or (hidden.any() and np.linalg.matrix_rank(laws.totals[:, hidden]) == len(laws.totals)):
            return shown
    return ()


def _range(values: Array) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.08 * (high - low)
    return max(low - margin, 1e-4 * margin) if low >= 0 else low - margin, high + margin
