"""From a serosurvey to the force of infection, the mean age at infection, R0 and the critical coverage."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from endemia.demography.contacts import Contacts
from endemia.demography.mortality_laws import TypeI, as_mortality
from endemia.demography.survival import Mortality
from endemia.errors import InputError, clash, flags_spelt
from endemia.inference.serology import cautions
from endemia.inference.serology.catalytic import HIGHEST, Catalytic, Piecewise, Setting, shape_of
from endemia.inference.serology.community import MIXING, Community
from endemia.inference.serology.estimates import Estimate, Goodness
from endemia.inference.serology.likelihood import Likelihood
from endemia.inference.serology.profiles import Profiler
from endemia.inference.serology.result import Serology
from endemia.inference.serology.survey import Survey, read_survey
from endemia.io.contact_matrices import contacts as read_contacts
from endemia.io.life_tables import read_life_table
from endemia.prose import listed
from endemia.results import Array

_SHOWN_AGES = (1, 2, 5, 10, 15, 20, 30, 40, 60, 80)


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
    """Fits a force of infection by binomial maximum likelihood, with profile-likelihood intervals.

    `shape` is constant, piecewise (with `breaks`), polynomial (with `degree`) or farrington. `maternal` is the mean
    years of protection at birth and `seroreversion` a yearly rate; either may be "fit". R0 needs `lifespan`, the age
    at which all die, or `life_table`: a file, or the result of `life_table` or `mortality`. `contacts` is a file or
    the result of `contacts`. The other keywords say how to read the survey, as for `read_survey`.
    """
    rows = survey if isinstance(survey, Survey) else read_survey(survey, **reading)
    form = shape_of(shape, breaks, degree, float(rows.upper.max()))
    model = Catalytic(form, maternal, seroreversion, sensitivity, specificity)
    community, mixing = _community(model, _mortality(life_table, lifespan), growth, contacts, mixing)
    cautions.refuse_if_uninformative(rows, model)
    likelihood = Likelihood(model, rows)
    best = likelihood.best()
    negative_from = cautions.negative_from(model, best, rows)
    ages = _force_ages(model, rows)
    quantities: dict[Any, Callable[[Array], float]] = {
        item.name: lambda values, at=at: float(values[at])  # type: ignore[misc]
        for at, item in enumerate(model.parameters)
    }
    for age in ages:
        quantities[age] = lambda values, age=age: float(model.force(values, np.array(age)))  # type: ignore[misc]
    if community and negative_from is None:
        quantities |= {"mean age": community.mean_age, "r0": community.r0(mixing)}
    elif form.name == "constant" and best[0] > 0:
        quantities["mean age"] = lambda values: 1 / max(values[0], 1e-300) + model.protection(values)
    profiler = Profiler(likelihood, best)
    undecided = []
    for key, quantity in quantities.items():
        is_parameter_again = isinstance(form, Piecewise) and key in ages
        if not (is_parameter_again or profiler.explore(quantity)):
            undecided.append(f"the force at age {key:g}" if key in ages else "R0" if key == "r0" else key)
    found = {key: Estimate(quantity(best), profiler.interval(quantity)) for key, quantity in quantities.items()}
    if "r0" in found and profiler.is_capped(quantities["r0"]):
        found["r0"] = _unbounded(found["r0"], 0)
    parameters = _parameters(likelihood, best, found)
    forces = [_unbounded(found[age], HIGHEST) for age in ages]
    is_varied = community and "r0" in found and (form.name != "constant" or community.contacts)
    ways = [*MIXING, *["contacts"] * (mixing == "contacts")] if is_varied else []
    others = {way: community.r0(way)(best) for way in ways if community}
    goodness = Goodness(
        likelihood.log_likelihood(best), profiler.least, len(rows.tested), len(best), *likelihood.misfit(best)
    )
    warnings = [
        *rows.warnings,
        *cautions.of_intervals(undecided),
        *cautions.of_fit(rows, model, goodness, parameters, negative_from),
        *(cautions.of_community(community, rows, best, others, mixing) if community and "r0" in found else ()),
    ]
    return Serology(
        survey=rows,
        model=model,
        values=best,
        fitted=1 - likelihood.negative(best),
        parameters=parameters,
        force_ages=ages,
        forces=tuple(forces),
        goodness=goodness,
        community=community,
        mixing=mixing,
        mean_age=found.get("mean age"),
        reproduction=found.get("r0"),
        r0_by_mixing=others,
        warnings=tuple(warnings),
    )


def _is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "itertuples")


def _mortality(life_table: Any, lifespan: float | None) -> Mortality | None:
    if life_table is None:
        return None if lifespan is None else TypeI(lifespan)
    if lifespan is not None:
        raise clash("a life table", "a lifespan", "Give one of the two.")
    return read_life_table(life_table) if _is_table(life_table) else as_mortality(life_table)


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
    with flags_spelt(
        lambda flag: None, "Read it with `endemia contacts FILE --out NEW.csv`, and use the new file here."
    ):
        matrix = contacts if isinstance(contacts, Contacts) else read_contacts(contacts)
    return Community(model, mortality, growth, matrix), "contacts"


def _force_ages(model: Catalytic, survey: Survey) -> tuple[float, ...]:
    if isinstance(model.shape, Piecewise):
        return (0.0, *model.shape.kinks)
    oldest = float(survey.upper.max())
    return (*(float(age) for age in _SHOWN_AGES if age < 0.9 * oldest), oldest)


def _unbounded(estimate: Estimate, highest: float) -> Estimate:
    """An interval that reaches the end of the search has no upper limit."""
    low, high = estimate.interval
    return Estimate(estimate.value, (low, math.inf if high >= 0.999 * highest else high), estimate.standard_error)


def _parameters(likelihood: Likelihood, best: Array, found: dict[Any, Estimate]) -> dict[str, Estimate]:
    information, (scale, low, _) = likelihood.information(best), likelihood.box
    errors = np.full(len(best), math.nan)
    if np.linalg.cond(information) < 1e12:
        # At a bound the estimate is not normal, and only the interval means anything.
        errors = np.where(best > low, scale * np.sqrt(np.abs(np.diag(np.linalg.inv(information)))), math.nan)
    return {
        item.name: _unbounded(Estimate(found[item.name].value, found[item.name].interval, float(error)), item.high)
        for item, error in zip(likelihood.model.parameters, errors, strict=True)
    }
