"""An endemic infection in a stationary population, for any distributions of its three waiting times."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.demography.mortality_laws import as_mortality
from endemia.demography.survival import Mortality, gauss
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.presentation import Topic
from endemia.prose import number
from endemia.results import Array, Result, fields_of, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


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

        Parameters
        ----------
        ages : array_like
            In years.
        """
        ages = np.atleast_1d(np.asarray(ages, dtype=float))
        susceptible, infectious = self.time_to_infection.survival(ages), np.zeros_like(ages)
        for at, age in enumerate(ages):
            onsets, probabilities = self.time_to_infection.deaths(age - self.infectious_time.panels())
            infectious[at] = probabilities[onsets <= age] @ self.infectious_time.survival(age - onsets[onsets <= age])
        return np.array([susceptible, infectious, 1 - susceptible - infectious])

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(plain(self.approximations))

    def to_dict(self) -> dict[str, Any]:
        """The totals, R0 and the approximations, as JSON holds them."""
        return fields_of(
            self,
            "births population susceptible infectious immune ever_infected mean_age_at_infection force_of_infection "
            "beta r0 approximations warnings",
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.plots.age_and_space import stacked_by_age

        ages = np.linspace(0, 1.02 * float(self.lifetime.age_at(5)), 240)
        people = self.births * self.lifetime.survival(ages) * self.profile(ages)
        return stacked_by_age(ax, ages, dict(zip(("Susceptible", "Infectious", "Immune"), people, strict=True)))


def stable_population(
    lifetime: Any, time_to_infection: Any, infectious_time: Any, births: float = 1000.0, beta: float | None = None
) -> StablePopulation:
    """Exact totals, mean age at infection and R0 of an endemic infection, beside the usual approximations.

    Parameters
    ----------
    lifetime, time_to_infection, infectious_time : distribution, float or Demography
        Independent, and in years; the last two are as they would be if nobody died. Each is a frozen SciPy
        distribution, a number that is the same for all, or the result of `life_table` or `mortality`.
    births : float
        The births a year. The population is of constant size.
    beta : float, optional
        The force of infection for each infectious person. By default, the one that sustains this infection.

    Returns
    -------
    StablePopulation
        With `susceptible`, `infectious`, `mean_age_at_infection`, `r0` and `approximations`.

    Notes
    -----
    Integrals over age are by Gauss-Legendre quadrature. R0 is that of homogeneous mixing.

    Examples
    --------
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
        warnings.append(
            Diagnostic(
                Code.WAIT_NOT_EXPONENTIAL,
                "Free mixing makes the time to infection exponential, and this one is not. R0 is that of free mixing "
                "with the same average force of infection; the totals and the mean age are exact.",
            )
        )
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
    return np.asarray(
        np.interp(limits, edges, np.append(0, np.cumsum((weights * illness.survival(since)).sum(axis=1))))
    )
