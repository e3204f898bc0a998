"""Fits to the same data, ranked by Akaike's information criterion."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.results import Result, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from endemia.inference.timeseries.result import Fit


@dataclass(frozen=True)
class Rank:
    name: str
    estimated: int
    log_likelihood: float
    aic: float
    aicc: float
    difference: float  # of its AIC from the best
    weight: float


@dataclass(frozen=True, repr=False)
class Ranking(Result):
    """The best is first."""

    ranks: tuple[Rank, ...]
    warnings: tuple[Diagnostic, ...] = field(default=())

    def summary(self) -> str:
        width = max(len(rank.name) for rank in self.ranks)
        rows = [
            f"  {rank.name:<{width}}  AIC {rank.aic:.2f} (+{rank.difference:.2f}), weight {rank.weight:.3f}, "
            f"{rank.estimated} estimated"
            for rank in self.ranks
        ]
        return "\n".join(["Models by AIC, the best first; a difference below 2 says little", *rows])

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(plain(self.ranks)).set_index("name")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.sweeps import ranked_bars

        return ranked_bars(ax, {rank.name: rank.difference for rank in self.ranks}, "AIC above the best")


def ranking(fits: Mapping[str, "Fit"]) -> Ranking:
    objectives = [fit.intervals.optimum.objective for fit in fits.values()]
    values = [np.sort(part.measured[part.present]) for part in objectives]
    if any(len(own) != len(values[0]) or not np.allclose(own, values[0], 1e-12, 0) for own in values):
        hint = "Observe the same columns and rows in each, with the same formula left of '~'."
        raise InputError("E304", "AIC cannot compare fits to different values", hint)
    aics = np.array([fit.aic for fit in fits.values()])
    weights = np.exp((aics.min() - aics) / 2)
    ranks = [
        Rank(name, fit.estimated_count, fit.log_likelihood, fit.aic, fit.aicc, fit.aic - aics.min(), weight)
        for (name, fit), weight in zip(fits.items(), (weights / weights.sum()).tolist(), strict=True)
    ]
    is_mixed = len({sum(series.is_count for series in part.series) for part in objectives}) > 1
    mixed = "These fits mix probabilities of counts with densities, which compare well only if the counts are large."
    return Ranking(
        tuple(sorted(ranks, key=lambda rank: rank.aic)), (Diagnostic(Code.MIXED_LIKELIHOODS, mixed),) * is_mixed
    )
