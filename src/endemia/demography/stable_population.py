"""Lotka's stable population: its age distribution, and its growth rate from fertility by the Euler-Lotka equation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography.age_bands import checked_edges
from endemia.demography.survival import Mortality, gauss
from endemia.diagnostics import Diagnostic
from endemia.errors import InputError
from endemia.numerics.tolerances import WHOLE_NUMBER
from endemia.presentation import Topic
from endemia.prose import percent
from endemia.results import Array, Result, fields_of, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FEMALE_SHARE = 100 / 205  # at 105 boys for 100 girls


@dataclass(frozen=True)
class Fertility:
    edges: tuple[float, ...]
    rates: tuple[float, ...]  # births a woman a year
    notes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class Renewal:
    """What a fertility schedule gives, by the Euler-Lotka equation."""

    growth: float
    total_fertility: float
    net_reproduction: float  # daughters for each newborn girl
    generation_time: float  # the mean age of mothers in the stable population


@dataclass(frozen=True, repr=False)
class Demography(Result):
    """A mortality and the stable population that it gives. Ages are in years, and rates are per person a year."""

    topic = Topic.DEMOGRAPHY
    mortality: Mortality
    growth_rate: float
    birth_rate: float
    mean_age: float
    renewal: Renewal | None
    edges: tuple[float, ...]  # of the bands that its tables show
    notes: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]

    @property
    def life_expectancy(self) -> float:
        """At birth."""
        return self.mortality.life_expectancy

    @property
    def published_life_expectancy(self) -> float | None:
        """The life table's own, if it gives one."""
        return getattr(self.mortality, "published", None)

    @property
    def median_lifetime(self) -> float:
        return float(self.mortality.age_at(math.log(2)))

    @property
    def death_rate(self) -> float:
        return self.birth_rate - self.growth_rate

    def survival(self, ages: ArrayLike) -> Array:
        """The share of newborns who live beyond each age.

        Parameters
        ----------
        ages : array_like
            In years.
        """
        return self.mortality.survival(ages)

    def hazard(self, ages: ArrayLike) -> Array:
        """The force of mortality at each age: deaths per person a year.

        Parameters
        ----------
        ages : array_like
            In years.
        """
        return self.mortality.hazard(ages)

    def residual_life(self, ages: ArrayLike) -> Array:
        """The life expectancy that remains at each age; NaN where nobody is alive.

        Parameters
        ----------
        ages : array_like
            In years.
        """
        return self.mortality.residual_life(ages)

    def density(self, ages: ArrayLike) -> Array:
        """The stable population's share per year of age.

        Parameters
        ----------
        ages : array_like
            In years.
        """
        decay = self.growth_rate * np.asarray(ages, dtype=float) + self.mortality.cumulative_hazard(ages)
        return np.asarray(self.birth_rate * np.exp(-decay))

    def shares(self, edges: Iterable[float]) -> Array:
        """The stable population's share in each age band.

        Parameters
        ----------
        edges : iterable of float
            Rising ages, one more than there are bands. The last may be infinite.
        """
        cuts = checked_edges(edges)
        ages, people = self.mortality.people(self.growth_rate, cuts)
        return np.asarray(np.bincount(np.searchsorted(cuts, ages), people, len(cuts) + 1)[1:-1] * self.birth_rate)

    def columns(self) -> dict[str, Array]:
        """For each band of `edges`: its first age, the survival, hazard and residual life there, and its share."""
        ages = np.array(self.edges[:-1])
        return {
            "age": ages,
            "survival": self.survival(ages),
            "hazard": np.where(np.isfinite(hazard := self.hazard(ages)), hazard, np.nan),
            "residual_life": self.residual_life(ages),
            "share": self.shares(self.edges),
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).set_index("age")

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the `demography` command."""
        return {
            "mortality": self.mortality.description,
            **fields_of(self, "life_expectancy published_life_expectancy median_lifetime"),
            "stable_population": {
                **fields_of(self, "growth_rate birth_rate death_rate mean_age"),
                **plain(self.columns()),
            },
            **fields_of(self, "renewal notes warnings"),
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.age_and_space import survival_curves

        ages = np.linspace(0, 1.03 * float(self.mortality.age_at(6)), 600)
        relative = self.density(ages) / self.birth_rate if self.growth_rate else None
        return survival_curves(ax, ages, self.survival(ages), relative, self.life_expectancy)


def demography_of(
    mortality: Mortality,
    growth: float | None = None,
    fertility: Fertility | None = None,
    female_share: float | None = None,
    edges: Iterable[float] | None = None,
) -> Demography:
    """The stable population that grows at `growth`, or else as `fertility` makes it."""
    notes, warnings, renewed = list(mortality.notes), list(mortality.warnings), None
    if fertility is not None:
        share = _FEMALE_SHARE if female_share is None else female_share
        renewed = renewal(mortality, fertility, share)
        growth = renewed.growth
        notes += [*fertility.notes, f"Girls are taken to be {percent(share)} of births, and to have this mortality."]
        warnings += fertility.warnings
    ages, people = mortality.people(growth or 0.0)
    size, bands = float(people.sum()), _round_bands(mortality) if edges is None else checked_edges(edges)
    mean_age = float(people @ ages) / size
    return Demography(mortality, growth or 0.0, 1 / size, mean_age, renewed, bands, tuple(notes), tuple(warnings))


def renewal(mortality: Mortality, fertility: Fertility, female_share: float) -> Renewal:
    """Solves the Euler-Lotka equation: the integral of exp(-r a) survival(a) daughters(a) is 1."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp, softmax

    if not 0 < female_share <= 1:
        raise InputError("E011", f"cannot use a female share of {female_share:g}", "Give a share above 0, up to 1.")
    edges = np.array(fertility.edges)
    cuts = [*edges, *mortality.panels(), *np.linspace(edges[0], edges[-1], 41)]
    ages, weights = (part.ravel() for part in gauss(np.unique(np.clip(cuts, edges[0], edges[-1]))))
    rates = np.array(fertility.rates)[np.searchsorted(edges[1:-1], ages)]
    daughters = female_share * weights * rates * mortality.survival(ages)
    if not daughters.any():
        raise InputError("E312", "nobody lives to an age with any births", "Check the fertility rates and their ages.")
    ages, logs = ages[daughters > 0], np.log(daughters[daughters > 0])
    reach = abs(logsumexp(logs)) / ages.min() + 1
    growth = brentq(lambda r: logsumexp(logs - r * ages), -reach, reach, xtol=1e-15, maxiter=500)
    total = float(np.diff(edges) @ fertility.rates)
    return Renewal(growth, total, float(daughters.sum()), float(softmax(logs - growth * ages) @ ages))


def _round_bands(mortality: Mortality) -> tuple[float, ...]:
    """About twenty, as far as the age that one in a hundred reaches."""
    last = float(mortality.age_at(math.log(100)))
    unit = 10.0 ** math.floor(math.log10(last / 22))
    width = next(step * unit for step in (1, 2, 5, 10) if last / (step * unit) <= 22)
    return (*(round(width * at, 12) for at in range(math.ceil(last / width - WHOLE_NUMBER))), math.inf)
