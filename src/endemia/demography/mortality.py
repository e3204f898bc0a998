"""The stable population under a law of mortality."""

from collections.abc import Iterable, Mapping
from typing import Any

from endemia.demography import laws
from endemia.demography.population import Demography, described
from endemia.errors import InputError
from endemia.io.tables.grids import Source


def mortality(
    law: Any,
    *,
    growth: float | None = None,
    fertility: "Source | Mapping[str, float] | None" = None,
    female_share: float | None = None,
    edges: Iterable[float] | None = None,
    **values: float,
) -> Demography:
    """Survival, life expectancy and the stable population, from a SciPy distribution or one of these laws.

    type1(lifespan), type2(lifespan), gompertz-makeham(a, b, c), siler(a1, b1, a2, a3, b3), weibull(shape, scale).
    """
    if values and not isinstance(law, str):
        raise InputError("E312", f"only a named law takes '{next(iter(values))}'", "Set it in the distribution.")
    found = laws.law(law, **values) if isinstance(law, str) else laws.as_mortality(law)
    return described(found, growth, fertility, female_share, edges)
