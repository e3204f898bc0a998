"""Lotka's stable population: its ages, its growth by the Euler-Lotka equation, and an endemic infection in it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography.age_bands import checked_edges
from endemia.demography.survival import Mortality, as_mortality, gauss
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.extras import Axes, pd
from endemia.numerics.tolerances import WHOLE_NUMBER
from endemia.presentation import Topic
from endemia.prose import number, percent
from endemia.results import Array, Result, fields_of, plain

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

        Args:
            ages: In years.
        """
        return self.mortality.survival(ages)

    def hazard(self, ages: ArrayLike) -> Array:
        """The force of mortality at each age: deaths per person a year.

        Args:
            ages: In years.
        """
        return self.mortality.hazard(ages)

    def residual_life(self, ages: ArrayLike) -> Array:
        """The life expectancy that remains at each age; NaN where nobody is alive.

        Args:
            ages: In years.
        """
        return self.mortality.residual_life(ages)

    def density(self, ages: ArrayLike) -> Array:
        """The stable population's share per year of age.

        Args:
            ages: In years.
        """
        decay = self.growth_rate * np.asarray(ages, dtype=float) + self.mortality.cumulative_hazard(ages)
        return np.asarray(self.birth_rate * np.exp(-decay))

    def shares(self, edges: Iterable[float]) -> Array:
        """The stable population's share in each age band.

        Args:
            edges: Rising ages, one more than there are bands. The last may be infinite.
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
        return pd.DataFrame(self.columns()).set_index("age")

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the `demography` command."""
        lifetimes = fields_of(self, "life_expectancy published_life_expectancy median_lifetime")
        stable = fields_of(self, "growth_rate birth_rate death_rate mean_age") | plain(self.columns())
        record = {"mortality": self.mortality.description, **lifetimes, "stable_population": stable}
        return record | fields_of(self, "renewal notes warnings")

    def plot(self, ax: Axes | None = None) -> Axes:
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


@dataclass(frozen=True)
class Approximation:
    """A textbook formula beside the exact value."""

    quantity: str
    formula: str
    exact: float
    value: float
    error: float  # relative to the exact value


@dataclass(frozen=True, repr=False)
class StablePopulation(Result):
    """An endemic infection in a stationary population. Times are in years, and totals are numbers of people."""

    topic = Topic.DEMOGRAPHY
    lifetime: Mortality
    time_to_infection: Mortality
    infectious_time: Mortality
    births: float
    population: float
    susceptible: float
    infectious: float
    ever_infected: float  # the share of newborns
    mean_age_at_infection: float
    force_of_infection: float  # averaged over the susceptible
    beta: float  # the force of infection for each infectious person
    r0: float
    approximations: tuple[Approximation, ...]
    warnings: tuple[Diagnostic, ...]

    @property
    def immune(self) -> float:
        return self.population - self.susceptible - self.infectious

    def profile(self, ages: ArrayLike) -> Array:
        """The shares that are susceptible, infectious and immune: three rows, with a column for each age.

        Args:
            ages: In years.
        """
        ages = np.atleast_1d(np.asarray(ages, dtype=float))
        susceptible, infectious = self.time_to_infection.survival(ages), np.zeros_like(ages)
        for at, age in enumerate(ages):
            onsets, probabilities = self.time_to_infection.deaths(age - self.infectious_time.panels())
            infectious[at] = probabilities[onsets <= age] @ self.infectious_time.survival(age - onsets[onsets <= age])
        return np.array([susceptible, infectious, 1 - susceptible - infectious])

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(plain(self.approximations))

    def to_dict(self) -> dict[str, Any]:
        """The totals, R0 and the approximations, as JSON holds them."""
        totals = "births population susceptible infectious immune ever_infected"
        return fields_of(self, f"{totals} mean_age_at_infection force_of_infection beta r0 approximations warnings")

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.age_and_space import stacked_by_age

        ages = np.linspace(0, 1.02 * float(self.lifetime.age_at(5)), 240)
        people = self.births * self.lifetime.survival(ages) * self.profile(ages)
        return stacked_by_age(ax, ages, dict(zip(("Susceptible", "Infectious", "Immune"), people, strict=True)))


def stable_population(
    lifetime: Any, time_to_infection: Any, infectious_time: Any, births: float = 1000.0, beta: float | None = None
) -> StablePopulation:
    """Exact totals, mean age at infection and R0 of an endemic infection, beside the usual approximations.

    Integrals over age are by Gauss-Legendre quadrature. R0 is that of homogeneous mixing.

    Args:
        lifetime, time_to_infection, infectious_time: Independent, and in years; the last two are as they would be if
            nobody died. Each is a frozen SciPy distribution, a number that is the same for all, or the result of
            `life_table` or `mortality`.
        births: The births a year. The population is of constant size.
        beta: The force of infection for each infectious person. By default, the one that sustains this infection.

    Returns:
        StablePopulation: With `susceptible`, `infectious`, `mean_age_at_infection`, `r0` and `approximations`.

    Example:
        >>> from scipy import stats
        >>> found = endemia.stable_population(70, stats.expon(scale=5), 0.02)
        >>> round(found.r0, 1)
        14.0
    """
    life, wait = as_mortality(lifetime), as_mortality(time_to_infection, "time to infection")
    illness = as_mortality(infectious_time, "infectious time")
    for name, value in (("births", births), ("beta", 1 if beta is None else beta)):
        if not 0 < value < math.inf:
            raise InputError("E011", f"cannot use {name} = {value:g}", "Give a positive number, per year.")
    ages, people = life.people(cuts=np.concatenate([wait.panels(), illness.panels()]))
    N, X = births * life.life_expectancy, births * float(people @ wait.survival(ages))
    # Those infected just before a fixed age of death have their illness cut short.
    onsets, probabilities = wait.deaths(np.concatenate([life.panels(), life.panels()[-1] - illness.panels()]))
    infected = probabilities * life.survival(onsets)
    if not (ever := float(infected.sum())) > 1e-12:
        raise InputError("E312", "nobody lives long enough to be infected", "Give all three times in years.")
    Y = births * float(probabilities @ _years_ill(life, illness, onsets))
    A, force = float(infected @ onsets) / ever, births * ever / X
    # The years that a case of random age is infectious, E[min(T_I, L*)], times the mean lifetime.
    infectious_years = float(people @ _years_within(illness, ages))
    sustaining, L, lam, v = force / Y, life.life_expectancy, 1 / wait.life_expectancy, 1 / illness.life_expectancy
    used = sustaining if beta is None else beta
    r0, implied = used * births * infectious_years, sustaining * births * infectious_years
    of_profile = "R0" if beta is None else "R0 that sustains it"
    rows = [
        ("Susceptible", "B / lambda", X, births / lam),
        ("Infectious", "B / v", Y, births / v),
        ("Mean age at infection", "1 / lambda", A, 1 / lam),
        (of_profile, "N / X", implied, N / X),
        (of_profile, "L / A", implied, L / A),
        (of_profile, "lambda L", implied, lam * L),
        (of_profile, "1 + lambda L", implied, 1 + lam * L),
        ("R0", "beta N / v", r0, used * N / v),
    ]
    warnings = list(life.warnings)
    if not np.allclose(wait.cumulative_hazard(np.array([0.3, 1, 3]) / lam), [0.3, 1, 3], rtol=1e-3):
        message = "Free mixing makes the time to infection exponential, and this one is not. R0 is that of free mixing "
        message += "with the same average force of infection; the totals and the mean age are exact."
        warnings.append(Diagnostic(Code.WAIT_NOT_EXPONENTIAL, message))
    if abs(used / sustaining - 1) > 0.02:
        message = f"This much infection would be sustained by beta = {number(sustaining)}, not {number(used)}."
        warnings.append(Diagnostic(Code.BETA_NOT_SUSTAINING, message))
    table = tuple(Approximation(*row, row[3] / row[2] - 1) for row in rows)
    return StablePopulation(life, wait, illness, births, N, X, Y, ever, A, force, used, r0, table, tuple(warnings))


def _years_ill(life: Mortality, illness: Mortality, onsets: Array) -> Array:
    """For each age of onset, the integral over u of P(T_I > u) P(L > onset + u)."""
    found, own, of_life = np.zeros_like(onsets), illness.panels(), life.panels()
    for part in np.array_split(np.arange(len(onsets)), len(onsets) // 200 + 1):
        starts = onsets[part, None]
        # Survival's panels, as seen from each onset; only those that the illness reaches are kept.
        first = np.searchsorted(of_life, starts)
        reach = int((np.searchsorted(of_life, starts + own[-1]) - first).max())
        ahead = of_life[np.minimum(first + np.arange(reach), len(of_life) - 1)] - starts
        edges = np.sort(np.clip(np.hstack([np.tile(own, (len(part), 1)), ahead]), 0, own[-1]))
        since, weights = gauss(edges)
        found[part] = (weights * illness.survival(since) * life.survival(starts[..., None] + since)).sum(axis=(1, 2))
    return found


def _years_within(illness: Mortality, limits: Array) -> Array:
    """E[min(T_I, limit)] for each limit."""
    edges = illness.panels(limits)
    since, weights = gauss(edges)
    years = np.cumsum((weights * illness.survival(since)).sum(axis=1))
    return np.asarray(np.interp(limits, edges, np.append(0, years)))
