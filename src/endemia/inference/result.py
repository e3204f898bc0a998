"""A fitted model, with its uncertainty carried through to what follows from it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.analysis.reproduction import r0, r0_slope
from endemia.analysis.rt import rt
from endemia.errors import InputError
from endemia.inference.data import Data
from endemia.inference.objective import windows_for
from endemia.inference.predictor import Predictor
from endemia.inference.uncertainty import Estimate, Uncertainty
from endemia.model.definition import Model
from endemia.model.expression import Text
from endemia.model.parts import Observation
from endemia.model.printing import formula_text
from endemia.model.system import system_of
from endemia.prose import number, wrapped
from endemia.results import Array, Result, fields_of, plain
from endemia.simulation.times import survey_times
from endemia.simulation.trajectory import simulate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NUDGE = 1e-5


@dataclass(frozen=True)
class Band:
    """A curve with its pointwise 95% confidence limits, which are NaN where the data do not determine it."""

    times: Array
    value: Array
    low: Array
    high: Array


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """`model` holds the estimates, ready for any other function."""

    model: Model
    parameters: dict[str, Estimate]
    rss: float
    measured_count: int
    uncertainty: Uncertainty
    data: Data
    observations: tuple[Observation, ...]
    gradient_method: str
    warnings: tuple[str, ...] = field(default=())

    interval_method = "wald"

    @property
    def covariance(self) -> Array:
        """In the order of `parameters`, with NaN for those that the data say nothing about."""
        known = np.array([part.standard_error is not None for part in self.parameters.values()])
        return np.where(known & known[:, None], self.uncertainty.covariance, np.nan)

    @cached_property
    def r0(self) -> Estimate | None:
        """None if the fitted model has no finite R0. It has no interval if the data do not determine it."""
        try:
            value = r0(self.model).value
        except InputError:  # parts that can be run together, but have no R0 together
            return None
        if value is None or math.isinf(value):
            return None
        gradient = np.array([r0_slope(self.model, name) for name in self.parameters])
        error = float(self.uncertainty.standard_error(gradient))
        found = Estimate.of(value, error, self.uncertainty.quantile, (0, math.inf))
        # Along a long ridge a ratio can be far from linear, and its Wald interval then looks firmer than it is.
        vague = np.array(
            [not part.identifiable and part.standard_error is not None for part in self.parameters.values()]
        )
        spread = np.sqrt(np.diag(self.uncertainty.covariance))
        rests_on_vague = (np.abs(gradient) * spread * self.uncertainty.quantile > 0.5 * value)[vague].any()
        return found if found.identifiable and not rests_on_vague else Estimate(value, None, None, False)

    def rt(self, times: ArrayLike) -> Band:
        def course(**changes: float) -> Array:
            return rt(simulate(self.model.with_values(**changes), times, rtol=1e-12))

        slopes = []
        for name, part in self.parameters.items():
            step = _NUDGE * (abs(part.estimate) or _NUDGE)
            below = part.estimate - step * (
                not part.at_bound or part.interval is None or part.estimate > part.interval[0]
            )
            with np.errstate(invalid="ignore"):
                slopes.append(
                    (course(**{name: part.estimate + step}) - course(**{name: below})) / (part.estimate + step - below)
                )
        return self._band(np.array(times, dtype=float, ndmin=1), course(), np.stack(slopes, axis=-1), lowest=0)

    def expected(self, times: ArrayLike | None = None) -> list[Band]:
        """What the fitted model expects of each observed series, at the rows' times or at others."""
        wanted = self.data.times if times is None else np.array(times, dtype=float, ndmin=1)
        predictor = Predictor(self.model, list(self.parameters), [part.args[0] for part in self.observations])
        windows = windows_for(self.model, self.observations, self.data, None if times is None else wanted)
        values, slopes = predictor(np.array([part.estimate for part in self.parameters.values()]), windows)
        return [
            self._band(wanted, value, slope, 0 if (value >= 0).all() else -np.inf)
            for value, slope in zip(values, slopes, strict=True)
        ]

    def _band(self, times: Array, value: Array, slopes: Array, lowest: float) -> Band:
        reach = self.uncertainty.quantile * self.uncertainty.standard_error(slopes)
        reach = np.where(np.isfinite(reach), reach, np.nan)
        return Band(times, value, np.maximum(value - reach, lowest), value + reach)

    def curves(self) -> list[Band]:
        """The expectations on a fine grid, for drawing."""
        counts_flows = Predictor(
            self.model, list(self.parameters), [part.args[0] for part in self.observations]
        ).uses_intervals
        first, last = self.data.times[[0, -1]]
        start = system_of(self.model).start_time
        return self.expected(
            survey_times(self.model, last, 400, first if counts_flows or first - start > last - first else start)
        )

    def summary(self) -> str:
        lines = [f"Least squares on {self.measured_count} values: residual sum of squares {number(self.rss, 5)}"]
        estimates = self.parameters | ({"R0": self.r0} if self.r0 and "R0" not in self.parameters else {})
        width = max(map(len, estimates))
        lines[:0] = [wrapped(" ".join(self.data.notes))]
        return "\n".join([*lines, *(f"  {name:<{width}} = {estimate_text(part)}" for name, part in estimates.items())])

    def to_dict(self) -> dict[str, Any]:
        """What `endemia fit --json` prints."""
        method = {"interval_method": self.interval_method}
        r0 = plain(self.r0 or Estimate(math.nan, None, None, False))
        return {
            "parameters": {name: plain(part) | method for name, part in self.parameters.items()},
            "r0": {
                "value": r0["estimate"],
                **{key: r0[key] for key in ("standard_error", "interval", "identifiable")},
                **method,
            },
            "data": {"rows": len(self.data.times), **fields_of(self.data, "times dates notes")},
            **fields_of(self, "covariance rss measured_count gradient_method interval_method warnings"),
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        rows = {
            name: (
                part.estimate,
                part.standard_error,
                *(part.interval or (None, None)),
                part.identifiable,
                part.at_bound,
            )
            for name, part in self.parameters.items()
        }
        columns = ["estimate", "standard_error", "low", "high", "identifiable", "at_bound"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.curves import band, points

        for at, (observation, curve) in enumerate(zip(self.observations, self.curves(), strict=True)):
            ax = band(ax, curve.times, curve.value, (curve.low, curve.high), self.model.time_unit, colour=at)
            points(ax, self.data.times, self.data.measured[at], label(observation), colour=at)
        assert ax is not None
        return ax


def label(observation: Observation) -> str:
    return observation.measured.text if isinstance(observation.measured, Text) else formula_text(observation.measured)


def estimate_text(part: Estimate) -> str:
    if part.standard_error is None or part.interval is None:
        return f"{number(part.estimate)} (not determined by these data)"
    notes = [f"95% interval {number(part.interval[0])} to {number(part.interval[1])}"]
    notes += ["on its bound"] * part.at_bound + ["not determined by these data"] * (not part.identifiable)
    error = part.standard_error
    if 1e-4 <= error < 100:
        places = 2 - math.floor(math.log10(error))
        return f"{part.estimate:.{places}f} ± {error:.{places}f} ({'; '.join(notes)})"
    return f"{number(part.estimate, 6)} ± {number(error, 3)} ({'; '.join(notes)})"
