"""A bifurcation diagram in one parameter."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from endemia.analysis.reproduction_number import r0
from endemia.bifurcation.records import Branch, LimitCycles, Orbits, Point
from endemia.bifurcation.space import Axis
from endemia.diagnostics import Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.model.compact import shortened
from endemia.model.definition import Model
from endemia.prose import duration, number, wrapped
from endemia.results import Array, Result, fields_of, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_ENDS = {
    "edge": "reach the end of the range",
    "hopf": "shrink into a Hopf point",
    "endless period": "slow down without limit",
    "joins": "meet the disease-free cycle",
    "lost": "were lost",
}


def r0_at(model: Model, **values: float) -> float:
    """NaN where there is none."""
    try:
        value = r0(model.with_values(**values)).value
    except EndemiaError:
        value = None
    return math.nan if value is None else value


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Result):
    """Pictures show the sum of the `shown` states."""

    model: Model
    axis: Axis
    shown: tuple[str, ...]
    points: tuple[Point, ...]
    branches: tuple[Branch, ...]
    cycles: tuple[LimitCycles, ...]
    orbits: Orbits | None
    warnings: tuple[Diagnostic, ...] = field(default=())

    @property
    def findings(self) -> list[str]:
        name, unit = self.axis.name, self.model.time_unit
        has_rivals = len({point.invader for point in self.points if point.invader}) > 1
        found = list(dict.fromkeys(point.text(name, unit, has_rivals) for point in self.points)) or [
            "no bifurcation in this range"
        ]
        for cycles in self.cycles:
            kinds = {True: "stable", False: "unstable"}
            stability = " and ".join(word for verdict, word in kinds.items() if verdict in cycles.stable) or "neutral"
            periods = " to ".join(
                dict.fromkeys(duration(end, unit) for end in (cycles.period.min(), cycles.period.max()))
            )
            turns = "".join(f" turn back at {name} = {number(fold, 6)}," for fold in cycles.folds)
            found.append(
                f"{stability} cycles from {name} = {number(cycles.born_at, 6)}, with periods of {periods},{turns} "
                f"{_ENDS[cycles.end]} at {name} = {number(cycles.values[-1], 6)}"
            )
        return found

    def summary(self) -> str:
        axis, count = self.axis, len(self.branches)
        heading = f"{axis.name} from {number(axis.low)} to {number(axis.high)}: {count} branch{'es' * (count != 1)}"
        return "\n".join([heading, *(wrapped(line, "  ") for line in self.findings)])

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.axis.name,
            "range": [self.axis.low, self.axis.high],
            "points": plain(self.points),
            "branches": [fields_of(branch, "kind periods values states stable ends") for branch in self.branches],
            "cycles": [
                fields_of(part, "born_at values period amplitude lowest highest stable folds end")
                for part in self.cycles
            ],
            **fields_of(self, "shown orbits warnings"),
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point of each branch."""
        import pandas as pd

        frames = [
            pd.concat(
                [
                    pd.DataFrame(
                        {"branch": at, "kind": b.kind, "periods": b.periods, "value": b.values, "stable": b.stable}
                    ),
                    pd.DataFrame(b.states),
                ],
                axis=1,
            )
            for at, b in enumerate(self.branches, 1)
        ]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    @cached_property
    def _r0_curve(self) -> tuple[Array, Array]:
        places = np.linspace(1e-6, 1 - 1e-6, 21 if self.orbits else 81)
        values = np.unique([*map(self.axis.value, places), *(point.value for point in self.points)])
        numbers = np.array([r0_at(self.model, **{self.axis.name: value}) for value in values])
        if not (np.isfinite(numbers).all() and np.ptp(numbers) > 1e-6):
            hint = "Draw it against the parameter."
            raise InputError(
                "E014", f"R0 does not change with {self.axis.name}, or is not finite all through the range", hint
            )
        return values, numbers

    def plot(self, ax: "Axes | None" = None, against_r0: bool = False) -> "Axes":
        from scipy.interpolate import PchipInterpolator

        from endemia.plots import branches

        across = PchipInterpolator(*self._r0_curve) if against_r0 else np.asarray
        is_shown, label = np.isin(self.model.state_names, self.shown), " + ".join(shortened(self.model, self.shown))
        ax = branches.frame(
            ax,
            None if against_r0 else self.axis.name,
            label + ", once a period" * bool(self.orbits and not self.model.is_discrete),
            self.axis.is_logarithmic and not against_r0,
        )
        if self.orbits:
            branches.orbits(
                ax, across(self.orbits.values), sum((self.orbits.states[name] for name in self.shown), np.zeros(1))
            )
        for branch in self.branches:
            branches.line(
                ax, across(branch.values), branch.phases[..., is_shown].sum(axis=-1), branch.stable, branch.kind
            )
        for cycles in self.cycles:
            branches.line(ax, across(cycles.values), cycles.envelope, cycles.stable, "limit cycle")
        branches.marks(
            ax, [(p.kind, float(across(p.value)), sum(p.state[name] for name in self.shown)) for p in self.points]
        )
        return branches.finished(
            ax,
            np.sort(across([self.axis.low, self.axis.high])) if not against_r0 else None,
            self.model.values[self.axis.name],
        )
