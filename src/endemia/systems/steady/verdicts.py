"""The eigenvalues of a steady state and what they say, whether time is continuous, delayed or discrete."""

from endemia.model.definition import Model
from endemia.numerics.eigenvalues import Spectrum, Stability, largest_first, multiplier_stability, spectrum, stability
from endemia.results import Array
from endemia.structure.conservation import ConservationLaws
from endemia.structure.dynamics import Setting, dynamics_of
from endemia.systems.steady.characteristic_roots import characteristic_roots, linearised


def linear_verdict(
    model: Model,
    kept: ConservationLaws,
    state: Array,
    matrix: Array,
    setting: Setting | None = None,
    gross: Array | None = None,
) -> tuple[Spectrum, Stability]:
    """`matrix` is the reduced Jacobian. For `gross`, see `spectrum`."""
    if model.is_discrete:
        values = largest_first(1 + spectrum(matrix))
        return values, multiplier_stability(values)
    if not dynamics_of(model).has_memory:
        return (values := spectrum(matrix, gross)), stability(values)
    values, is_sure = characteristic_roots(linearised(model, state, kept, setting))
    verdict = stability(values)
    return values, verdict if is_sure or not verdict.stable else Stability(
        None, "delay too long to resolve", None, None
    )
