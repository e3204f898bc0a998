"""The one place at which the kind of a model is chosen."""

from endemia.model.declarations import per_model
from endemia.model.definition import Model
from endemia.systems.compartmental import compartmental
from endemia.systems.protocol import DynamicalSystem


@per_model
def dynamical_system(model: Model) -> DynamicalSystem:
    if model.continuum is None:
        return compartmental(model)
    from endemia.systems.continuum.kinds import KINDS  # they import much of SciPy

    return KINDS[model.continuum.kind](model)
