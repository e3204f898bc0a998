"""`serology`: from a serosurvey to the force of infection, the mean age at infection, R0 and the critical coverage."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from endemia.demography.contacts import Contacts
from endemia.demography.survival import Mortality, TypeI, as_mortality
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import ComputationError, InputError, clash, flags_spelt
from endemia.inference.estimates import Estimate
from endemia.inference.intervals import ProfileLikelihood, profiled
from endemia.inference.maximum_likelihood import SAME_COST, maximise
from endemia.inference.serology.catalytic import (
    HIGHEST,
    MIXING,
    Catalytic,
    CatalyticLikelihood,
    Community,
    Goodness,
    Piecewise,
    Setting,
    shape_of,
)
from endemia.inference.serology.result import Serology
from endemia.inference.serology.survey import Survey, read_survey
from endemia.io.contact_matrices import contacts as read_contacts
from endemia.io.life_tables import read_life_table
from endemia.prose import listed, number, percent
from endemia.results import Array

_SHOWN_AGES = (1, 2, 5, 10, 15, 20, 30, 40, 60, 80)
# An evaluation is cheap and nearly exact, so these are tighter than for a model that must be integrated.
_FIT_TOLERANCE, _PROFILE_TOLERANCE = 1e-14, 1e-6
_REJECTED = 0.01  # a p-value
_MOST_UNSEEN = 0.1  # the share of infections that may be at ages beyond the survey
_MOST_APART = 1.25  # between the R0 of different assumptions about mixing


def serology(
    survey: Any,
    shape: str | None = None,
    *,
    breaks: Sequence[float] | None = None,
    degree: int | None = None,
    maternal: Setting = 0.0,
    seroreversion: Setting = 0.0,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    life_table: Any = None,
    lifespan: float | None = None,
    growth: float = 0.0,
    contacts: Any = None,
    mixing: str | None = None,
    **reading: Any,
) -> Serology:
    """Estimate the force of infection from a survey of antibodies by age, with a catalytic model.

    Ages are in years, and rates are per year.

    The fit is by binomial maximum likelihood, with prevalence averaged over each band. Every interval is by profile
    likelihood.

    Args:
        survey: Counts by age or band, a frequency table, or one row a person.
        shape: How the force changes with age. By default it is constant, unless `breaks` or `degree` is given.
        breaks: The ages at which a piecewise force changes.
        degree: Of a polynomial force, from 1 to 4.
        maternal: The mean years for which newborns are protected by maternal antibodies.
        seroreversion: The rate at which antibodies, and immunity with them, are lost.
        sensitivity, specificity: Of the test, as known shares.
        life_table: A life table, or the result of `life_table` or `mortality`. R0 needs this or `lifespan`.
        lifespan: The age at which everyone dies.
        growth: The population's growth rate.
        contacts: A contact matrix in age bands from birth, to which transmission is proportional.
        mixing: What R0 assumes about who infects whom, if there is no contact matrix; by default, "uniform".
        **reading: How to read the survey. `age`, `positive`, `tested`, `count` and `weights` name columns; `where`
            chooses rows; `sheet`, `decimal` and `encoding` are the sheet, the decimal mark and the code page; with
            `completed_years`, age 5 means from 5 up to 6; and `oldest` is where an open band such as 60+ ends.

    Returns:
        Serology: The force of infection, the mean age at infection, R0 and the critical coverage, each with its 95%
        interval.

    Example:
        >>> found = endemia.serology("survey.csv", breaks=[5, 15], maternal=0.5, lifespan=75)  # doctest: +SKIP
        >>> found.force_of_infection, found.r0, found.r0_interval  # doctest: +SKIP
    """
    rows = survey if isinstance(survey, Survey) else read_survey(survey, **reading)
    oldest = float(rows.upper.max())
    form = shape_of(shape, breaks, degree, oldest)
    model = Catalytic(form, maternal, seroreversion, sensitivity, specificity)
    community, mixing = _community(model, _mortality(life_table, lifespan), growth, contacts, mixing)
    _refuse_if_uninformative(rows, model)
    likelihood = CatalyticLikelihood(model, rows)
    profile = profiled(maximise(likelihood, 1, tolerance=_FIT_TOLERANCE), _PROFILE_TOLERANCE)
    if not profile.optimum.searches.converged[profile.optimum.searches.best]:
        raise ComputationError("E405", "the fit does not converge", likelihood.hint)
    best, found = profile.values, _Estimates(profile)
    ages, forces = (0.0, *form.kinks), []  # a piecewise shape's forces are its parameters
    if not isinstance(form, Piecewise):
        ages = (*(float(age) for age in _SHOWN_AGES if age < 0.9 * oldest), oldest)
        names = [f"the force at age {age:g}" for age in ages]
        forces = found.of(partial(model.force, ages=np.array(ages)), *names, highest=HIGHEST)
    grid = np.linspace(0, oldest, 2001)
    negative_from = next(iter(grid[model.force(best, grid) < -1e-9].tolist()), None)
    mean_age = r0 = None
    if community and negative_from is None:
        (mean_age,), (r0,) = found.of(community.mean_age, "mean age"), found.of(community.r0(mixing), "R0")
    elif form.name == "constant" and best[0] > 0:
        (mean_age,) = found.of(lambda values: 1 / max(values[0], 1e-300) + model.split(values)[1], "mean age")
    parameters = found.parameters()
    is_varied = community and r0 and (form.name != "constant" or community.contacts)
    ways = [*MIXING, *["contacts"] * (mixing == "contacts")] if is_varied else []
    others, goodness = {way: community.r0(way)(best) for way in ways if community}, likelihood.goodness(best)
    warnings = list(rows.warnings)
    if found.undecided:
        message = f"The interval of {listed(found.undecided)} is undecided, because the search for its ends did not "
        message += "converge. It is at least as wide as shown."
        warnings.append(Diagnostic(Code.SURVEY_INTERVAL_UNDECIDED, message))
    warnings += _fit_warnings(rows, model, goodness, parameters, negative_from)
    warnings += _community_warnings(community, oldest, best, others, mixing) if community and r0 else ()
    return Serology(
        survey=rows,
        model=model,
        values=best,
        fitted=1 - likelihood.negative(best),
        parameters=parameters,
        force_ages=ages,
        forces=tuple(forces or parameters.values())[: len(ages)],
        goodness=goodness,
        community=community,
        mixing=mixing,
        mean_age=mean_age,
        reproduction=r0,
        r0_by_mixing=others,
        warnings=tuple(warnings),
    )


class _Estimates:
    """With intervals by profile likelihood. One that reaches the end of the search has no upper limit."""

    def __init__(self, profile: ProfileLikelihood) -> None:
        self._profile, self._optimum = profile, profile.optimum
        self.undecided = [*compress(profile.optimum.density.names, ~profile.is_decided)]

    def parameters(self) -> dict[str, Estimate]:
        optimum, limits, (least, most) = self._optimum, self._profile.of_estimates(), self._optimum.transform.limits.T
        # At a bound the estimate is not normal, and only the interval means anything.
        condition = np.linalg.cond(optimum.information.root * optimum.transform.scale)
        is_regular = (optimum.values > least) & (condition < 1e6)
        errors, highs = np.where(is_regular, optimum.standard_errors, np.nan), _unbounded(limits.high, most)
        found = _estimates(optimum.values, errors, limits.low, highs)
        at_bound = (optimum.values == [least, most]).any(0)
        return {name: replace(found[at], at_bound=bool(at_bound[at])) for at, name in enumerate(optimum.density.names)}

    def of(self, function: Callable[[Array], Array | float], *names: str, highest: float = math.inf) -> list[Estimate]:
        """Of a function of one set of values. `highest` is as good as infinite."""

        def quantity(values: Array) -> Array:
            return np.array([function(row) for row in values]).reshape(len(values), len(names))

        optimum, found = self._optimum, self._profile.ranges(quantity)
        self.undecided += compress(names, ~found.is_decided)
        # A number may be greatest where a parameter's search had to stop, and go on rising in fits that are as good.
        ends, most = optimum.transform.values(found.highest_at), optimum.transform.limits[:, 1]
        beyond = np.where(ends >= 0.999 * most, 10 * ends, ends)
        is_open = np.diag(quantity(beyond)) > found.high + 1e-6 * np.abs(found.high)
        is_open &= optimum.density.costs(beyond) < optimum.cost + optimum.likelihood_drop() + SAME_COST
        highs = np.where(is_open, np.inf, _unbounded(found.high, highest))
        return _estimates(quantity(optimum.values[None])[0], np.full(len(names), np.nan), found.low, highs)


def _unbounded(highs: Array, highest: Array | float) -> Array:
    return np.where(highs >= 0.999 * highest, np.inf, highs)


def _estimates(values: Array, errors: Array, lows: Array, highs: Array) -> list[Estimate]:
    return [
        Estimate(value, error, (low, high), math.isfinite(high), interval_method="profile")
        for value, error, low, high in np.column_stack([values, errors, lows, highs]).tolist()
    ]


def _mortality(life_table: Any, lifespan: float | None) -> Mortality | None:
    if life_table is None:
        return None if lifespan is None else TypeI(lifespan)
    if lifespan is not None:
        raise clash("a life table", "a lifespan", "Give one of the two.")
    is_table = isinstance(life_table, str | os.PathLike) or hasattr(life_table, "itertuples")
    return read_life_table(life_table) if is_table else as_mortality(life_table)


def _community(
    model: Catalytic, mortality: Mortality | None, growth: float, contacts: Any, mixing: str | None
) -> tuple[Community | None, str]:
    if mixing not in (None, *MIXING):
        raise InputError("E013", f"cannot use --mixing {mixing}", f"Choose {listed(MIXING, 'or')}.")
    if mixing and contacts is not None:
        raise clash("--mixing", "a contact matrix", "Give one of the two.")
    if mortality is None:
        if growth or mixing or contacts is not None:
            hint = "Add --life-table FILE or --lifespan YEARS."
            raise InputError("E013", "--contacts, --mixing and --growth are for R0, which needs a mortality", hint)
        return None, "uniform"
    if contacts is None:
        return Community(model, mortality, growth), mixing or "uniform"
    hint = "Read it with `endemia contacts FILE --out NEW.csv`, and use the new file here."
    with flags_spelt(lambda flag: None, hint):
        matrix = contacts if isinstance(contacts, Contacts) else read_contacts(contacts)
    return Community(model, mortality, growth, matrix), "contacts"


def _refuse_if_uninformative(survey: Survey, model: Catalytic) -> None:
    positive, count = survey.positive.sum(), len(model.parameters)
    if positive in (0, survey.tested.sum()):
        message = f"{'everyone' if positive else 'nobody'} in {survey.name} is positive"
        raise InputError("E316", message, "A force of infection needs both results. Check the columns that were read.")
    if count > len(survey.tested):
        message = f"{count} parameters cannot be fitted to {len(survey.tested)} ages or bands"
        raise InputError("E316", message, "Choose a simpler shape, or give finer bands.")


def _fit_warnings(
    survey: Survey, model: Catalytic, goodness: Goodness, parameters: dict[str, Estimate], negative: float | None
) -> Iterator[Diagnostic]:
    if goodness.p_value is None:
        yield Diagnostic(Code.SHAPE_UNTESTED, "The survey has too few ages or people to test whether this shape fits.")
    elif goodness.p_value < _REJECTED:
        infants = (survey.lower < 1) & (2 * survey.positive > survey.tested)
        others = ["another --shape", *["--seroreversion"] * (not model.seroreversion)]
        others += ["--maternal, as most infants are positive"] * bool(infants.any() and not model.maternal)
        message = (
            f"The {model.shape.name} shape does not fit (p {goodness.p_text}), so the estimates may be biased and "
            f"their intervals are too narrow. Try {listed(others, 'or')}. After an epidemic or vaccination, "
            "prevalence by age does not show a steady force at all."
        )
        yield Diagnostic(Code.SHAPE_REJECTED, message)
    if negative is not None:
        message = f"The fitted force of infection is negative at age {number(negative, 3)}, which is impossible, so no "
        message += "mean age or R0 is given. A piecewise or farrington shape cannot be negative."
        yield Diagnostic(Code.NEGATIVE_FORCE, message)
    if loose := [name for name, estimate in parameters.items() if math.isinf(estimate.high)]:
        message = f"The survey sets no upper limit on {listed(loose)}, so the estimate means little. Fit fewer."
        yield Diagnostic(Code.SURVEY_UNINFORMATIVE, message)


def _community_warnings(
    community: Community, oldest: float, values: Array, r0s: dict[str, float], mixing: str
) -> Iterator[Diagnostic]:
    yield from community.mortality.warnings
    yield from community.contacts.warnings if community.contacts else ()
    if oldest > 1.5 * community.mortality.oldest:
        message = f"The survey reaches age {oldest:g}, but nobody is taken to outlive {community.mortality.oldest:g}."
        yield Diagnostic(Code.SURVEY_OUTLIVES_TABLE, message)
    ages, cases = community.first_infections(values)
    if (unseen := cases[ages > oldest].sum() / cases.sum()) > _MOST_UNSEEN:
        message = f"{percent(unseen)} of infections would be at ages above the survey's oldest, {oldest:g}, so the "
        message += "mean age and R0 rest on extending the force beyond the data."
        yield Diagnostic(Code.FORCE_EXTRAPOLATED, message)
    if r0s and (most := max(r0s.values())) > _MOST_APART * (least := min(r0s.values())):
        message = f"R0 depends on who infects whom, which a survey cannot show: it runs from {number(least, 3)} to "
        message += f"{number(most, 3)} under other assumptions. Its interval leaves that out."
        message += " A contact matrix (--contacts) narrows the choice." * (mixing != "contacts")
        yield Diagnostic(Code.MIXING_ASSUMED, message)
