"""When a survey cannot be fitted, and when its fit should not be trusted."""

import math

import numpy as np

from endemia.diagnostics import Code, Diagnostic
from endemia.errors import InputError
from endemia.inference.serology.catalytic import Catalytic
from endemia.inference.serology.community import Community
from endemia.inference.serology.estimates import Estimate, Goodness
from endemia.inference.serology.survey import Survey
from endemia.prose import listed, number, percent
from endemia.results import Array

_REJECTED = 0.01  # a p-value
_MOST_UNSEEN = 0.1  # the share of infections that may be at ages beyond the survey
_MOST_SPREAD = 1.25  # between the R0 of different assumptions about mixing


def refuse_if_uninformative(survey: Survey, model: Catalytic) -> None:
    positive, count = survey.positive.sum(), len(model.parameters)
    if positive in (0, survey.tested.sum()):
        message = f"{'everyone' if positive else 'nobody'} in {survey.name} is positive"
        raise InputError("E316", message, "A force of infection needs both results. Check the columns that were read.")
    if count > len(survey.tested):
        message = f"{count} parameters cannot be fitted to {len(survey.tested)} ages or bands"
        raise InputError("E316", message, "Choose a simpler shape, or give finer bands.")


def negative_from(model: Catalytic, values: Array, survey: Survey) -> float | None:
    ages = np.linspace(0, survey.upper.max(), 2001)
    below = ages[model.force(values, ages) < -1e-9]
    return float(below[0]) if len(below) else None


def of_fit(
    survey: Survey, model: Catalytic, goodness: Goodness, parameters: dict[str, Estimate], negative: float | None
) -> list[Diagnostic]:
    found = []
    if goodness.p_value is None:
        found.append(
            Diagnostic(Code.SHAPE_UNTESTED, "The survey has too few ages or people to test whether this shape fits.")
        )
    elif goodness.p_value < _REJECTED:
        infants = (survey.lower < 1) & (2 * survey.positive > survey.tested)
        others = ["another --shape", *["--seroreversion"] * (not model.seroreversion)]
        others += ["--maternal, as most infants are positive"] * bool(infants.any() and not model.maternal)
        found.append(
            Diagnostic(
                Code.SHAPE_REJECTED,
                f"The {model.shape.name} shape does not fit (p {goodness.p_text}), so the estimates may be biased and "
                f"their intervals are too narrow. Try {listed(others, 'or')}. After an epidemic or vaccination, "
                "prevalence by age does not show a steady force at all.",
            )
        )
    if negative is not None:
        found.append(
            Diagnostic(
                Code.NEGATIVE_FORCE,
                f"The fitted force of infection is negative at age {number(negative, 3)}, which is impossible, so no "
                "mean age or R0 is given. A piecewise or farrington shape cannot be negative.",
            )
        )
    if loose := [name for name, estimate in parameters.items() if math.isinf(estimate.interval[1])]:
        found.append(
            Diagnostic(
                Code.SURVEY_UNINFORMATIVE,
                f"The survey sets no upper limit on {listed(loose)}, so the estimate means little. Fit fewer.",
            )
        )
    return found


def of_intervals(undecided: list[str]) -> list[Diagnostic]:
    if not undecided:
        return []
    message = f"The interval of {listed(undecided)} is undecided, because the search for its ends did not converge."
    return [Diagnostic(Code.SURVEY_INTERVAL_UNDECIDED, f"{message} It is at least as wide as shown.")]


def of_community(
    community: Community, survey: Survey, values: Array, r0s: dict[str, float], mixing: str
) -> list[Diagnostic]:
    found = [*community.mortality.warnings, *(community.contacts.warnings if community.contacts else ())]
    oldest = float(survey.upper.max())
    if oldest > 1.5 * community.mortality.oldest:
        found.append(
            Diagnostic(
                Code.SURVEY_OUTLIVES_TABLE,
                f"The survey reaches age {oldest:g}, but nobody is taken to outlive {community.mortality.oldest:g}.",
            )
        )
    ages, cases = community.first_infections(values)
    if (unseen := cases[ages > oldest].sum() / cases.sum()) > _MOST_UNSEEN:
        found.append(
            Diagnostic(
                Code.FORCE_EXTRAPOLATED,
                f"{percent(unseen)} of infections would be at ages above the survey's oldest, {oldest:g}, so the mean "
                "age and R0 rest on extending the force beyond the data.",
            )
        )
    if r0s and max(r0s.values()) > _MOST_SPREAD * min(r0s.values()):
        found.append(
            Diagnostic(
                Code.MIXING_ASSUMED,
                "R0 depends on who infects whom, which a survey cannot show: it runs from "
                f"{number(min(r0s.values()), 3)} to {number(max(r0s.values()), 3)} under other assumptions. Its "
                "interval leaves that out."
                + " A contact matrix (--contacts) narrows the choice."
                * (mixing != "contacts"),
            )
        )
    return found
