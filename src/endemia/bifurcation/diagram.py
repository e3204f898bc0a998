"""A bifurcation diagram in one parameter, and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia import presentation
from endemia.bifurcation.bifurcation_points import Kind
from endemia.bifurcation.r0_crossings import r0_curve
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.model.definition import Model
from endemia.model.strata_summary import shortened
from endemia.presentation import Topic
from endemia.results import Array, Result, fields_of, plain
from endemia.systems.families.parameter_ranges import ParameterRange

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class BifurcationPoint:
    """A "fold" is a saddle-node. The "hopf" point of a forced model or a map starts a quasi-periodic motion."""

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
    """Pictures show the sum of the `shown` states. In continuous age, every state is a total over all ages."""

    topic = Topic.BIFURCATION

    model: Model
    axis: ParameterRange
    shown: tuple[str, ...]
    points: tuple[BifurcationPoint, ...]
    branches: tuple[Branch, ...]
    cycles: tuple[LimitCycles, ...]
    orbits: OrbitDiagram | None
    warnings: tuple[Diagnostic, ...] = ()
    is_periodic: bool = False  # whether the model is forced, so that it is seen once a period
    r0_samples: int = 81  # the values at which R0 is found, to draw against it

    @property
    def findings(self) -> list[str]:
        """A line for each bifurcation point and each family of limit cycles."""
        return presentation.findings(self)

    def to_dict(self) -> dict[str, Any]:
        """What `endemia bifurcate --json` prints."""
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

        frames = []
        for at, b in enumerate(self.branches, 1):
            about = {"branch": at, "kind": b.kind, "periods": b.periods, "value": b.values, "stable": b.stable}
            frames.append(pd.concat([pd.DataFrame(about), pd.DataFrame(b.states)], axis=1))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    @cached_property
    def _r0_curve(self) -> tuple[Array, Array]:
        values, numbers = r0_curve(self.model, self.axis, self.r0_samples, (point.value for point in self.points))
        if not (np.isfinite(numbers).all() and np.ptp(numbers) > 1e-6):
            hint = "Draw it against the parameter."
            raise InputError(
                "E014", f"R0 does not change with {self.axis.name}, or is not finite all through the range", hint
            )
        return values, numbers

    def plot(self, ax: "Axes | None" = None, against_r0: bool = False) -> "Axes":
        """Draw it, with stable branches solid, unstable ones dashed and undecided ones dotted.

        Parameters
        ----------
        ax
            Where to draw; by default a new figure.
        against_r0
            Put R0 along the bottom, in place of the parameter.
        """
        from scipy.interpolate import PchipInterpolator

        from endemia.plots import branches

        across = PchipInterpolator(*self._r0_curve) if against_r0 else np.asarray
        is_shown, label = np.isin(self.model.state_names, self.shown), " + ".join(shortened(self.model, self.shown))
        label += ", once a period" * bool(self.orbits and self.is_periodic)
        axis = self.axis
        ax = branches.frame(ax, None if against_r0 else axis.name, label, axis.is_logarithmic and not against_r0)

        def level(states: Mapping[str, Any]) -> Any:
            return sum(states[name] for name in self.shown)

        if self.orbits:
            branches.orbits(ax, across(self.orbits.values), level(self.orbits.states))
        for one in self.branches:
            branches.line(ax, across(one.values), one.phases[..., is_shown].sum(axis=-1), one.stable, one.kind)
        for cycles in self.cycles:
            branches.line(ax, across(cycles.values), cycles.envelope, cycles.stable, "limit cycle")
        branches.marks(ax, [(point.kind, float(across(point.value)), level(point.state)) for point in self.points])
        ends = None if against_r0 else np.array([axis.low, axis.high])
        return branches.finished(ax, ends, self.model.values[axis.name])
