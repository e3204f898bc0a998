"""What it takes to eliminate a disease."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import r0
from endemia.analysis.type_numbers import TypeNumber
from endemia.bifurcation.diagram import r0_at
from endemia.bifurcation.space import Axis, Space
from endemia.diagnostics import Diagnostic
from endemia.model.definition import Model
from endemia.prose import listed, number, percent, wrapped
from endemia.results import Array, Result, fields_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class ThresholdCurve:
    """The threshold at each value of a second parameter. NaN where there is none, or it is undecided."""

    parameter: str
    at: Array
    value: Array
    elimination: Array
    simple_rule: Array
    undecided: tuple[str | None, ...] = ()  # at each value, the reason if a computation failed


def type_number_text(part: TypeNumber, persists: bool = False) -> str:
    """With `persists`, an endemic state is stable although a few cases do not spread."""
    opening = f"Control aimed at the host of {listed(part.host)}"
    if part.coverage is None:
        return f"{opening} cannot be enough: the other hosts sustain the infection."
    if not part.coverage and persists:
        return (
            f"The type reproduction number of the host of {listed(part.host)} is {number(part.value)}, which "
            "speaks only of the first cases."
        )
    if not part.coverage:
        return f"{opening} is not needed: its type reproduction number is {number(part.value)}."
    return f"{opening} must protect {percent(part.coverage)}: its type reproduction number is {number(part.value)}."


@dataclass(frozen=True, repr=False, eq=False)
class Threshold(Result):
    """`value` is where R0 crosses 1, and `elimination` where the last endemic state disappears.

    Either is None if that does not happen in the range, or if `undecided` says why it could not be found. The
    infection is controlled on the `safe` side of them.
    """

    model: Model
    axis: Axis
    value: float | None
    elimination: float | None
    safe: Literal["above", "below"] | None
    crossings: tuple[float, ...]  # `value` is the nearest of these to the model's own
    r0_at_ends: tuple[float, float]
    is_endemic_throughout: bool
    simple_rule: float | None = None  # for pulses: where the effective number just stays below 1
    curve: ThresholdCurve | None = None
    warnings: tuple[Diagnostic, ...] = field(default=())
    undecided: str | None = None

    @cached_property
    def formula(self) -> Any:
        """A SymPy expression in the other parameters that gives `value`, or None if there is no short one."""
        from endemia.bifurcation.threshold_formula import threshold_formula

        return None if self.value is None else threshold_formula(Space(self.model, [self.axis]), self.value)

    @property
    def formula_text(self) -> str | None:
        from endemia.ir.to_sympy import sympy_text

        return None if self.formula is None else sympy_text(self.formula)

    @property
    def breakpoint(self) -> dict[str, float] | None:
        """At the model's own values: the unstable endemic state, below which the infection dies out by itself."""
        points = equilibria(self.model)
        is_divided = any(point.stable for point in points if point.kind == "disease-free") and len(points.endemic) > 1
        return points.endemic[0].state if is_divided and points.endemic[0].stable is False else None

    @property
    def type_numbers(self) -> tuple[TypeNumber, ...]:
        return r0(self.model).type_numbers

    @property
    def invasions(self) -> list[dict[str, Any]]:
        """Each absent strain against each endemic state, at the model's own values."""
        infected = r0(self.model).infected
        return [
            {"invader": invader, "resident": " + ".join(name for name in infected if point.state[name]), "value": value}
            for point in equilibria(self.model).endemic
            for invader, value in point.invasion_numbers.items()
        ]

    @property
    def conclusion(self) -> str:
        name, (first, last) = self.axis.name, self.r0_at_ends
        span = f"{name} from {number(self.axis.low)} to {number(self.axis.high)}"
        ends = f"from {number(first)} to {number(last)}" if math.isfinite(first + last) else ""
        if self.value is not None:
            value = " = ".join(
                filter(
                    None,
                    [self.formula_text if self.formula and self.formula.free_symbols else "", number(self.value, 6)],
                )
            )
            opening = f"R0 is below 1 with {name} {self.safe} {value}"
            if self.undecided:
                return f"{opening}. Whether that eliminates the disease is undecided, because {self.undecided}."
            if self.elimination is None:
                return f"{opening}, but nothing in the range eliminates the disease once it is established."
            if self.elimination == self.value:
                return f"{opening}."
            return f"{opening}, but elimination needs {name} {self.safe} {number(self.elimination, 6)}."
        if self.undecided:
            return f"The threshold of {name} is undecided, because {self.undecided}."
        if self.elimination is not None:
            return (
                f"R0 does not cross 1, but there is no endemic state with {name} {self.safe} "
                f"{number(self.elimination, 6)}."
            )
        if first > 1 and last > 1:
            return f"No value of {span} is enough: R0 stays above 1{f', going {ends}' * bool(ends)}."
        if math.isnan(first) != math.isnan(last):
            side = "above" if first > 1 or last > 1 else "below"
            return f"With {span}, R0 is {side} 1 where it was found, but it is not defined all through."
        if self.is_endemic_throughout:
            return f"No value of {span} is enough: there is an endemic state all through."
        return f"With {span}, R0 {'stays below 1' if ends else 'is not defined'} and no endemic state was found."

    def summary(self) -> str:
        name, lines = self.axis.name, [f"Threshold of {self.axis.name}", self.conclusion]
        if len(self.crossings) > 1:
            lines.append(f"R0 crosses 1 at {listed(number(value, 6) for value in self.crossings)}.")
        if self.simple_rule is not None:
            lines.append(
                f"The simple rule, which keeps the effective number below 1 at all times, needs {name} "
                f"{self.safe or 'at'} {number(self.simple_rule, 6)}."
            )
        if (state := self.breakpoint) is not None:
            level = listed(f"{key} = {number(state[key])}" for key in r0(self.model).infected)
            lines.append(f"At the model's own values, it dies out once it is pushed below the breakpoint, {level}.")
        if self.type_numbers:
            persists = any(point.stable is not False for point in equilibria(self.model).endemic) or bool(state)
            lines += [type_number_text(part, persists) for part in self.type_numbers]
        lines += [
            f"The invasion number of {one['invader']} against {one['resident']} is {number(one['value'])}."
            for one in self.invasions
        ]
        lines = [wrapped(line, "  ")[2:] for line in lines]
        if self.curve:
            table = self.to_pandas()
            table = table.loc[:, table.notna().any() | ((table.columns == "value") & any(self.curve.undecided))]
            texts = table.map(lambda value: number(value, 6)).mask(table.isna(), "none")
            is_open = np.array([bool(reason) for reason in self.curve.undecided])
            texts = texts.mask(table.isna() & is_open[:, None], "undecided")
            lines += ["", *texts.to_string(index=False).split("\n")]
        return "\n  ".join(lines).replace("\n  \n", "\n\n")

    def brief_dict(self) -> dict[str, Any]:
        about = {"parameter": self.axis.name, "range": [self.axis.low, self.axis.high], "formula": self.formula_text}
        return about | fields_of(self, "value elimination safe crossings r0_at_ends simple_rule conclusion undecided")

    def to_dict(self) -> dict[str, Any]:
        return self.brief_dict() | fields_of(self, "breakpoint type_numbers invasions curve warnings")

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        if self.curve is None:
            return pd.DataFrame([fields_of(self, "value elimination simple_rule")], [self.axis.name])
        curve = self.curve
        return pd.DataFrame(
            {
                curve.parameter: curve.at,
                "value": curve.value,
                "elimination": curve.elimination,
                "simple_rule": curve.simple_rule,
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curve if there is one, and otherwise R0 over the range."""
        from endemia.plots import branches

        if (curve := self.curve) is not None:
            differs = not np.allclose(curve.value, curve.elimination, equal_nan=True)
            lines = {"R0 = 1": curve.value, "simple rule": curve.simple_rule} | (
                {"elimination": curve.elimination} if differs else {}
            )
            return branches.threshold_curves(branches.frame(ax, curve.parameter, self.axis.name), curve.at, lines)
        values = np.array([self.axis.value(place) for place in np.linspace(1e-6, 1 - 1e-6, 41)])
        numbers = np.array([r0_at(self.model, **{self.axis.name: value}) for value in values])
        ax = branches.frame(ax, self.axis.name, "R0", self.axis.is_logarithmic)
        return branches.r0_curve(
            ax,
            values,
            numbers,
            {"R0 = 1": self.value, "elimination": None if self.elimination == self.value else self.elimination},
        )


def threshold_findings(found: Mapping[str, Threshold | None], undecided: Mapping[str, str]) -> list[str]:
    """What an analysis says of the thresholds that it adds by itself."""
    gaps = [
        f"The threshold of {name} is undecided, because {reason}. Try 'endemia threshold'."
        for name, reason in undecided.items()
    ]
    return [*(one.conclusion for one in found.values() if one), *gaps]
