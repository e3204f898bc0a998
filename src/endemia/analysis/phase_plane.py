"""A model seen in one or two of its states."""

import itertools
from dataclasses import dataclass

import numpy as np

from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.newton import Rows, Step, newton_batch, solve_each
from endemia.numerics.tolerances import SAME_STATE
from endemia.results import Array
from endemia.structure.conservation import ConservationLaws, conservation_laws
from endemia.structure.infection import infection
from endemia.systems.steady.vector_field import VectorField

_POINTS = 70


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
    resting = _not_fixed_by_totals(laws, hidden)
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


def _not_fixed_by_totals(laws: ConservationLaws, hidden: list[int]) -> list[int]:
    fixed: list[int] = []
    for at in reversed(hidden):
        if len(fixed) < len(laws.totals) and np.linalg.matrix_rank(laws.totals[:, [*fixed, at]]) > len(fixed):
            fixed.append(at)
    return [at for at in hidden if at not in fixed]


def _range(values: Array) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.08 * (high - low)
    return max(low - margin, 1e-4 * margin) if low >= 0 else low - margin, high + margin
