"""A bifurcation diagram in one parameter."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.bifurcation.bifurcation_points import Kind
from endemia.bifurcation.r0_crossings import r0_at
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.prose import duration, listed, number, wrapped
from endemia.results import Array, Result, fields_of, plain
from endemia.systems.families.parameter_ranges import ParameterRange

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


@dataclass(frozen=True, eq=False)
class BifurcationPoint:
    """A "hopf" point of a forced or discrete model is the birth of a quasi-periodic motion, and has no criticality."""

    kind: Kind
    value: float
    branch: Literal["disease-free", "endemic"]
    state: dict[str, float]
    r0: float | None
    direction: Literal["forward", "backward"] | None = None  # as the invader's reproduction number rises
    period: float | None = None
    criticality: Literal["supercritical", "subcritical"] | None = None
    periods: int = 1  # the length of the cycle that it lies on
    invader: tuple[str, ...] = ()
    # Where the population cycles without the disease, the invasion of that cycle is the threshold, and not the other.
    on: Literal["limit cycle", "unstable equilibrium"] | None = None

    def text(self, name: str, unit: str | None, has_rivals: bool = False) -> str:
        kind = " ".join(filter(None, [self.direction, self.criticality, self.kind.replace("hopf", "Hopf")]))
        notes = [f"R0 = {number(self.r0)}"] if self.r0 else []
        notes += [f"period {duration(self.period, unit)}"] if self.period else []
        notes += [f"{listed(self.invader)} can invade"] if self.invader and has_rivals else []
        notes += ["without the disease"] if self.branch == "disease-free" and self.kind != "transcritical" else []
        notes += ["the infection invades the disease-free cycle"] if self.on == "limit cycle" else []
        notes += ["on an unstable equilibrium, so no threshold"] if self.on == "unstable equilibrium" else []
        notes += [f"on a cycle of {self.periods} periods"] if self.periods > 1 else []
        return f"{kind} at {name} = {number(self.value, 8)}" + f" ({'; '.join(notes)})" * bool(notes)


@dataclass(frozen=True, eq=False)
class Branch:
    """Steady states, or states that come back after so many periods. `stable` is None at a bifurcation."""

    kind: Literal["disease-free", "endemic"]
    periods: int
    values: Array
    states: dict[str, Array]  # at phase 0
    stable: tuple[bool | None, ...]
    ends: tuple[str, str]
    phases: Array = field(repr=False)  # points, by periods, by states


@dataclass(frozen=True, eq=False)
class LimitCycles:
    """Those born at one Hopf point. `amplitude` is from the lowest to the highest of the sum that is drawn."""

    born_at: float
    values: Array
    period: Array
    amplitude: Array
    lowest: dict[str, Array]
    highest: dict[str, Array]
    stable: tuple[bool | None, ...]
    folds: tuple[float, ...]
    end: str
    envelope: Array = field(repr=False)  # the lowest and the highest of the sum


@dataclass(frozen=True, eq=False)
class OrbitDiagram:
    """What is reached at each value, once a period. A value comes once for each state that is seen there."""

    values: Array
    states: dict[str, Array]


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Result):
    """Pictures show the sum of the `shown` states."""

    model: Model
    axis: ParameterRange
    shown: tuple[str, ...]
    points: tuple[BifurcationPoint, ...]
    branches: tuple[Branch, ...]
    cycles: tuple[LimitCycles, ...]
    orbits: OrbitDiagram | None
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
        positions = np.linspace(1e-6, 1 - 1e-6, 21 if self.orbits else 81)
        values = np.unique([*map(self.axis.value, positions), *(point.value for point in self.points)])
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
