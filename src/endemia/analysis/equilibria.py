"""Every feasible equilibrium, with its stability."""

from dataclasses import replace

from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.systems.equilibrium import Equilibria
from endemia.systems.kinds import dynamical_system
from endemia.systems.protocol import proportions_warning


@per_model
def equilibria(model: Model) -> Equilibria:
    """The states at which nothing changes, or which come back.

    Parameters
    ----------
    model
        The model. Its initial conditions fix the totals that are conserved.

    Returns
    -------
    Equilibria
        A sequence with the disease-free states first. No state is negative in any. If the population grows or shrinks
        exponentially, they are those of its proportions; in uniform space, those of any one place.

    Notes
    -----
    A small model with rational rates is solved in exact arithmetic, which proves the list complete. Others are
    searched by Newton's method, on a Poincaré map if they are forced, and along the branch that leaves the disease-free
    state in continuous age or space.

    Examples
    --------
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
