"""The catalytic model: who has antibodies at each age, under a force of infection that does not change with time."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from endemia.demography.survival import gauss
from endemia.errors import InputError
from endemia.inference.serology.shapes import Parameter, Shape
from endemia.results import Array

Setting: TypeAlias = float | Literal["fit"]

# Finer in infancy, where maternal antibodies fade.
MESH = np.concatenate([[0], np.geomspace(1 / 256, 4, 16), np.arange(5, 20), np.arange(20, 152, 2)])
_FITTED = {"maternal": Parameter("maternal", 0.5, 0.0, 10.0), "seroreversion": Parameter("seroreversion", 0.02)}


@dataclass(frozen=True)
class Catalytic:
    """Its values are the shape's, then those of `maternal` and `seroreversion` if they are fitted."""

    shape: Shape
    maternal: Setting = 0.0  # the mean years for which newborns are protected
    seroreversion: Setting = 0.0  # the yearly rate at which the infected lose antibodies and immunity
    sensitivity: float = 1.0
    specificity: float = 1.0

    def __post_init__(self) -> None:
        for name, parameter in _FITTED.items():
            value = getattr(self, name)
            if value != "fit" and (isinstance(value, str) or not 0 <= value <= parameter.high):
                unit = "years" if name == "maternal" else "a year"
                hint = f"Give a number from 0 to {parameter.high:g} {unit}, or 'fit'."
                raise InputError("E011", f"cannot use --{name} {value}", hint)
        if not (self.sensitivity <= 1 and self.specificity <= 1 and self.sensitivity + self.specificity > 1):
            message = f"cannot use a sensitivity of {self.sensitivity:g} with a specificity of {self.specificity:g}"
            raise InputError("E011", message, "Give shares, such as 0.95, that add up to more than 1.")

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.shape.parameters, *(item for name, item in _FITTED.items() if getattr(self, name) == "fit")]

    def starts(self, constant: float) -> list[list[float]]:
        extra = [item.scale for name, item in _FITTED.items() if getattr(self, name) == "fit"]
        # With waning, a strong force and a plateau can rival a weak force.
        factors = (1, 4) if self.seroreversion else (1,)
        return [[*start, *extra] for factor in factors for start in self.shape.starts(factor * constant)]

    def split(self, values: Array) -> tuple[Array, float, float]:
        """The shape's values, the years of maternal protection and the rate of seroreversion."""
        rest = list(values)
        reversion = rest.pop() if self.seroreversion == "fit" else self.seroreversion
        maternal = rest.pop() if self.maternal == "fit" else self.maternal
        return np.array(rest), float(maternal), float(reversion)

    def protection(self, values: Array) -> float:
        """The mean years of maternal protection."""
        return self.split(values)[1]

    def force(self, values: Array, ages: Array) -> Array:
        return self.shape.force(self.split(values)[0], ages)

    def susceptible(self, values: Array, ages: Array, first_time: bool = False) -> Array:
        """The share without antibodies; with `first_time`, only those who have never been infected.

        With M = exp(-a / maternal), it solves S' = M / maternal + reversion (1 - M - S) - force S.
        """
        own, maternal, reversion = self.split(values)
        reversion = 0.0 if first_time else reversion

        def spent(ages: Array) -> Array:
            # A polynomial's trial values can make it very negative.
            return np.maximum(self.shape.cumulative(own, ages), -50) + reversion * ages

        if not (maternal > 1e-9 or reversion):
            return np.asarray(np.exp(-spent(ages)))
        fading = maternal * np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12, 18, 27])
        mesh = np.concatenate([MESH, fading, self.shape.kinks])
        edges = np.unique(np.concatenate([[0], mesh[mesh < ages.max(initial=0)], ages.ravel()]))
        nodes, weights = gauss(edges)
        protected = np.exp(-nodes / maternal) if maternal > 1e-9 else np.zeros_like(nodes)
        inflow = protected / max(maternal, 1e-9) + reversion * (1 - protected)
        # What enters in each step and is left at its end is summed in logarithms, which cannot overflow.
        at_edges = spent(edges)
        left = (weights * inflow * np.exp(np.minimum(spent(nodes) - at_edges[1:, None], 50))).sum(axis=1)
        with np.errstate(divide="ignore"):
            logs = np.log(np.append(0.0 if maternal > 1e-9 else 1.0, left)) + at_edges
        return np.asarray(np.exp(np.logaddexp.accumulate(logs) - at_edges)[np.searchsorted(edges, ages)])

    def negative(self, values: Array, ages: Array) -> Array:
        """The share that tests negative."""
        return 1 - self.sensitivity + (self.sensitivity + self.specificity - 1) * self.susceptible(values, ages)
