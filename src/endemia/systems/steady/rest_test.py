"""A test of rest that fast flows cannot fool.

Each state of an equilibrium balances to within the rounding error of its largest flow. That is not enough: where the
recovered move to and fro between two towns, a trickle of recoveries is lost in the error of each town's balance, and a
closed epidemic seems to have an endemic state. In the two towns together the movement cancels, and the trickle shows.
"""

import numpy as np

from endemia.model.system import System
from endemia.results import Array, Mask

# A flow that nothing makes up for is a good part of the turnover; a rough equilibrium is off by far less.
_IMBALANCE = 1e-2


def balanced_at_every_scale(system: System, among: Mask, states: Array, rates: Array, slopes: Array) -> Mask:
    """For each row of `states`: whether the states `among`, merged along their largest flows first, always balance."""
    matrix = system.stoichiometry * among[:, None]
    joins = (matrix > 0).any(axis=0) & (matrix < 0).any(axis=0)
    rates = np.nan_to_num(rates, posinf=0, neginf=0)
    sizes = np.abs(rates) + (np.nan_to_num(np.abs(slopes), posinf=0) @ np.abs(states)[..., None])[..., 0]
    error = np.abs(rates @ matrix.T).sum(axis=1) + 1e-15 * sizes[:, joins].sum(axis=1)
    found: Mask = error <= _IMBALANCE * np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf)
    for row in np.flatnonzero(~found):
        found[row] = _clusters_balance(matrix, np.flatnonzero(joins), rates[row], sizes[row])
    return found


def unfelt(system: System, infected: Mask, states: Array, rates: Array, slopes: Array) -> Mask:
    """For each row: whether a trace of infection feeds the uninfected so little that no balance of theirs can show it.

    This finds the same false state where movement is written as separate gains and losses.
    """
    is_trace: Mask = states[:, infected].sum(axis=1) < 1e-5 * states.sum(axis=1)
    if not is_trace.any():
        return is_trace
    matrix = system.stoichiometry[~infected]
    parts = np.nan_to_num(np.abs(slopes), posinf=0) * states[:, None]
    due = parts[..., infected].sum(axis=2)
    turnover = (np.abs(rates) + parts.sum(axis=2)) @ np.abs(matrix.T)
    feeds = ((due > 0) @ (matrix.T > 0)).any(axis=1)
    return np.asarray(is_trace & feeds & (due @ np.abs(matrix.T) <= 1e-8 * turnover).all(axis=1))


def _clusters_balance(matrix: Array, joins: Array, rates: Array, sizes: Array) -> bool:
    changes, cluster = matrix.copy(), np.arange(len(matrix))
    sources, targets = matrix.argmin(axis=0), matrix.argmax(axis=0)
    for flow in joins[np.argsort(-sizes[joins], kind="stable")]:
        kept, merged = cluster[sources[flow]], cluster[targets[flow]]
        if kept != merged and sizes[flow] > 0:
            cluster[cluster == merged] = kept
            changes[kept] += changes[merged]
            if abs(changes[kept] @ rates) > _IMBALANCE * (np.abs(changes[kept]) @ sizes):
                return False
    return True
