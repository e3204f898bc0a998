"""A model seen in one or two of its states."""

import itertools
from dataclasses import dataclass

import numpy as np

from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.results import Array
from endemia.structure.conservation import Conservation, conservation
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
    kept = conservation(system)
    shown = _axes(model, kept, marks)
    if not shown:
        return None
    ranges = [_range(marks[:, at]) for at in shown]
    grids = list(np.meshgrid(*(np.linspace(*ends, _POINTS if len(shown) == 2 else 400) for ends in ranges)))
    states = np.tile(np.nanmean(np.nan_to_num(marks), axis=0), (grids[0].size, 1))
    states[:, shown] = np.column_stack([grid.ravel() for grid in grids])
    hidden = [at for at in np.flatnonzero(~kept.tallies).tolist() if at not in shown]
    resting = _not_fixed_by_totals(kept, hidden)
    field = VectorField(system)
    with np.errstate(all="ignore"):
        for _ in range(12 if hidden else 0):
            rates, slopes = field.flows(states)
            residual = np.hstack(
                [rates @ system.stoichiometry[resting].T, (states - system.start_state) @ kept.totals.T]
            )
            matrix = np.concatenate(
                [system.stoichiometry[resting] @ slopes, np.tile(kept.totals, (len(states), 1, 1))], axis=1
            )
            matrix = np.nan_to_num(matrix[..., hidden], posinf=0, neginf=0)
            solvable = np.linalg.slogdet(matrix)[0] != 0
            step = np.zeros((len(states), len(hidden)))
            step[solvable] = np.linalg.solve(matrix[solvable], residual[solvable, :, None])[..., 0]
            states[:, hidden] -= step
            unsettled = ~(np.abs(step).max(axis=1) <= 1e-6 * np.abs(states).max(axis=1))
            if not unsettled.any():
                break
        changes = field.flows(states)[0] @ system.stoichiometry[list(shown)].T
    if hidden:
        changes[unsettled] = np.nan
    return PhaseView(shown, grids, [column.reshape(grids[0].shape) for column in changes.T], not resting)


def _axes(model: Model, kept: Conservation, marks: Array) -> tuple[int, ...]:
    structure = infection(model)
    varies = np.ptp(np.nan_to_num(marks), axis=0) > 0
    usable = np.flatnonzero(~kept.tallies & varies).tolist()
    upward = sorted(usable, key=lambda at: (not structure.infectious[at], not structure.infected[at]))
    across = sorted(usable, key=lambda at: (not structure.susceptible[at], not structure.infectious[at]))
    for shown in [*((x, y) for y, x in itertools.product(upward, across) if x != y), *((y,) for y in upward)]:
        hidden = ~kept.tallies & ~np.isin(range(len(varies)), shown)
        if not len(kept.totals) or (hidden.any() and np.linalg.matrix_rank(kept.totals[:, hidden]) == len(kept.totals)):
            return shown
    return ()


def _not_fixed_by_totals(kept: Conservation, hidden: list[int]) -> list[int]:
    fixed: list[int] = []
    for at in reversed(hidden):
        if len(fixed) < len(kept.totals) and np.linalg.matrix_rank(kept.totals[:, [*fixed, at]]) > len(fixed):
            fixed.append(at)
    return [at for at in hidden if at not in fixed]


def _range(values: Array) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.08 * (high - low)
    return max(low - margin, 1e-4 * margin) if low >= 0 else low - margin, high + margin
