"""Where a model settles, at many sets of values."""

from dataclasses import dataclass

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction import r0
from endemia.errors import ComputationError, EndemiaError
from endemia.model.definition import Model
from endemia.model.forcing import averaged
from endemia.model.infection import infection
from endemia.model.populations import populations
from endemia.model.system import system_of
from endemia.results import Array, Mask
from endemia.simulation.strobe import Strobe

_IRREGULAR_PERIODS, _POINTS_A_PERIOD = 500, 400


@dataclass(frozen=True)
class Hosts:
    """The states of those who have the disease, unlike its vectors."""

    everyone: Mask
    infectious: Mask
    susceptible: Mask
    is_share: bool  # whether the uninfected are implied, as in 1 - I

    @staticmethod
    def of(model: Model) -> "Hosts":
        steady, structure = averaged(model), infection(model)
        try:
            is_vector = np.isin(model.state_names, r0(steady).vectors)
        except EndemiaError:
            is_vector = np.zeros(len(model.states), dtype=bool)
        ill = structure.infected & ~is_vector
        groups = [list(group) for group in populations(steady) if ill[list(group)].any()]
        # What is shed into water has no uninfected of its own, and is no part of the population.
        groups = [group for group in groups if not structure.infected[group].all()] or groups
        everyone = np.isin(range(len(ill)), [at for group in groups for at in group])
        infectious = structure.infectious & everyone
        vectors = [at for group in populations(steady) if is_vector[list(group)].any() for at in group]
        susceptible = structure.susceptible & (everyone | ~np.isin(range(len(ill)), vectors))
        return Hosts(
            everyone, infectious if infectious.any() else ill & everyone, susceptible, bool(ill[everyone].all())
        )

    def prevalence(self, model: Model, states: Array) -> tuple[Array, Array]:
        """The share who are infectious and their number, for each row of states."""
        infectious = states[:, self.infectious].sum(axis=1)
        if self.is_share:
            is_one_share = self.everyone.sum() == 1 and system_of(model).size < 1
            return np.where(is_one_share & (infectious <= 1), infectious, np.nan), infectious
        everyone = np.nansum(states[:, self.everyone], axis=1)
        return infectious / np.where(everyone > 0, everyone, np.nan), infectious


def settled(model: Model) -> Array:
    """The state and the period, as `Variants.endemic` gives them, from the whole analysis of an unforced model."""
    for point in reversed(equilibria(model).endemic):
        is_left = ((point.eigenvalues.imag == 0) & (point.eigenvalues.real > point.has_multipliers)).any()
        if point.cycle_length is None and not is_left:
            return np.array([*point.state.values(), point.period or np.nan])
    return np.full(len(model.states) + 1, np.nan)


def cycle_mean(model: Model) -> Array:
    """For a forced model: the mean state on the cycle that it reaches from its start, and that cycle's length."""
    reached = equilibria(model).attractor
    if reached is None or reached.kind == "unsettled":
        cause = f"the model does not settle{f': {reached.reason}' if reached else ''}"
        raise ComputationError("E404", cause, "Look at one run.")
    strobe = Strobe(model)
    periods, has_disease = reached.periods or _IRREGULAR_PERIODS, reached.kind != "disease-free"
    states = strobe.dynamics.folded(strobe.orbit(reached.state, periods, has_disease, _POINTS_A_PERIOD)[1:].T)
    return np.append(states.mean(axis=1), reached.cycle_length or np.nan if reached.kind == "cycle" else np.nan)
