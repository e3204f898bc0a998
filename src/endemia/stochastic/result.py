"""The result of many stochastic runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.diagnostics import Diagnostic, warning_keys
from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.model.strata_summary import totals
from endemia.prose import moment, number, percent
from endemia.results import Array, Result, fields_of, plain
from endemia.stochastic.branching import major_outbreak_probability
from endemia.stochastic.stoichiometry import stoichiometry
from endemia.structure.dynamics import dynamics_of
from endemia.structure.infection import infection
from endemia.systems.trajectory import date_column, output_names, require_output

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_DRAWN = 8


def _wilson(count: int, runs: int) -> tuple[float, float]:
    z = 1.959963984540054
    reach = z * math.sqrt(count * (runs - count) / runs + z**2 / 4)
    low, high = ((count + z**2 / 2 + side * reach) / (runs + z**2) for side in (-1, 1))
    return low * (count > 0), high if count < runs else 1.0


@dataclass(frozen=True)
class FadeOut:
    """Of the runs in which nobody is infected at the last output. Times are when the last case ended."""

    probability: float
    interval: tuple[float, float]
    mean_time: float | None
    median_time: float | None


@dataclass(frozen=True)
class MajorOutbreak:
    """A run counts as major if it has more than `threshold` new infections by the last output."""

    probability: float
    interval: tuple[float, float]
    threshold: float
    undecided: int  # runs below the threshold that are still going
    branching_process: float | None
    reason: str  # why there is no branching-process figure


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Result):
    """`runs["I"]` is runs by times, in the model's own units. With groups, it is runs by members by times."""

    model: Model
    times: Array
    heads: Array  # in people: runs, by the solver's states, named flows and new infections, by times
    fade_out_times: Array  # NaN where somebody is infected at the end
    start: Array
    people: float  # in one of the model's units
    method: str
    seed: int
    warnings: tuple[Diagnostic, ...] = field(default=())

    @property
    def runs(self) -> int:
        return len(self.heads)

    @property
    def names(self) -> tuple[str, ...]:
        return output_names(self.model)

    def __getitem__(self, name: str) -> Array:
        model, dynamics = self.model, dynamics_of(self.model)
        if name == "t":
            return self.times
        if model.stratification and (elements := model.elements(name)) != [name]:
            shape = [len(whole.group.labels) for whole in model.stratification.names.ranges(name, None)]
            return np.stack([self[element] for element in elements], axis=1).reshape(self.runs, *shape, -1)
        require_output(model, name)
        units = self.people * stoichiometry(model).volumes
        if name in model.flow_names:
            flow = next(flow for flow in (*model.flows, *model.moves) if flow.name == name)
            unit = units[model.state_names.index(flow.source or str(flow.target))]
            return np.asarray(self.heads[:, len(dynamics.states) + model.flow_names.index(name)] / unit)
        if name in model.state_names:
            at = model.state_names.index(name)
            return np.asarray(self.heads[:, dynamics.stages[at]].sum(axis=1) / units[at])
        stages = (
            self.heads[:, : len(dynamics.states)] / np.where(dynamics.holds_people, units @ dynamics.fold, 1)[:, None]
        )
        return dynamics.along(name, self.times, stages.swapaxes(0, 1))

    def quantiles(self, name: str, levels: Sequence[float] = LEVELS) -> Array:
        """Across the runs at each time: levels by times."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.quantile(self[name], levels, axis=0))

    @cached_property
    def fade_out(self) -> FadeOut | None:
        """None for a model without infection."""
        if not infection(self.model).infected.any():
            return None
        times = self.fade_out_times[~np.isnan(self.fade_out_times)]
        mean, median = (float(average(times)) if len(times) else None for average in (np.mean, np.median))
        return FadeOut(len(times) / self.runs, _wilson(len(times), self.runs), mean, median)

    @cached_property
    def major_outbreak(self) -> MajorOutbreak | None:
        """None unless somebody is infected at the start."""
        structure, start = infection(self.model), self.start[: len(self.model.states)]
        if not start[structure.infected].any():
            return None
        # Between the sizes of minor and of major outbreaks, which near R0 = 1 meet at N^(2/3) (Martin-Lof 1998).
        at_risk = start[structure.susceptible].sum() or max(self.people, start.sum())
        threshold = float(start[structure.infected].sum() ** (1 / 3) * at_risk ** (2 / 3))
        is_major = self.heads[:, -1].sum(axis=1) > threshold
        count, undecided = int(is_major.sum()), int((~is_major & np.isnan(self.fade_out_times)).sum())
        theory = major_outbreak_probability(self.model, start)
        return MajorOutbreak(count / self.runs, _wilson(count, self.runs), threshold, undecided, *theory)

    @property
    def findings(self) -> list[str]:
        found, unit = [], self.model.time_unit

        def share(part: FadeOut | MajorOutbreak) -> str:
            return (
                f"{percent(part.probability)} of runs (95% interval {percent(part.interval[0])} to "
                f"{percent(part.interval[1])})"
            )

        if fade := self.fade_out:
            when = "" if fade.median_time is None else f"; half of those are over by {moment(fade.median_time, unit)}"
            found.append(f"Nobody is infected at {moment(self.times[-1], unit)} in {share(fade)}{when}.")
        if major := self.major_outbreak:
            text = (
                f"A major outbreak, of more than {number(math.floor(major.threshold))} cases, occurs in {share(major)}"
            )
            found.append(text + f", with {major.undecided} still undecided." if major.undecided else text + ".")
            if (theory := major.branching_process) is None:
                found.append(f"A branching process cannot be set beside that, because {major.reason}.")
            else:
                found.append(
                    f"A branching process, with the susceptible held as at the start, gives {percent(theory)}."
                )
        return found

    def summary(self) -> str:
        how = "exact simulation" if self.method == "exact" else "leaping"
        return "\n  ".join([f"Stochastic runs: {self.runs:,}, by {how}, with seed {self.seed}", *self.findings])

    def columns(self) -> dict[str, Array]:
        """In long form. Runs count from 1."""
        index = {"run": np.repeat(np.arange(1, self.runs + 1), len(self.times)), "t": np.tile(self.times, self.runs)}
        if "run" in self.names:
            raise InputError(
                "E202", "'run' is the number of a stochastic run", "Give the model's own 'run' another name."
            )
        dates = {name: np.tile(column, self.runs) for name, column in date_column(self.model, self.times).items()}
        return index | {name: self[name].ravel() for name in self.names} | dates

    def to_dict(self) -> dict[str, Any]:
        bands = {name: self.quantiles(name) for name in self.names}
        summary = fields_of(self, "runs seed method fade_out major_outbreak times")
        return summary | {"quantile_levels": list(LEVELS), "quantiles": plain(bands), **warning_keys(self.warnings)}

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index(["run", "t"])

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        places = {"run": np.arange(1, self.runs + 1), "t": self.times}
        return xr.Dataset({name: (("run", "t"), self[name]) for name in self.names}, places)

    def _drawn(self) -> dict[str, Array]:
        """Each state, or if they are many its sum over groups."""
        series = {name: self[name] for name in self.model.state_names}
        return totals(series) if len(series) > _MOST_DRAWN else series

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.time_series import fans

        series = {name: np.quantile(runs, LEVELS, axis=0) for name, runs in self._drawn().items()}
        return fans(ax, self.times, series, self.model.time_unit)

    def figure(self) -> "Figure":
        """A panel for each state, with its bands and the first few runs."""
        from endemia.plots.time_series import fan_figure

        series = {name: (np.quantile(runs, LEVELS, axis=0), runs[:4]) for name, runs in self._drawn().items()}
        return fan_figure(self.times, series, self.model.time_unit)
