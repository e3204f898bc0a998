"""A fitted serosurvey, and a model's calibration to it: in words, as JSON and as a page that needs no network."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from endemia import presentation
from endemia.demography.age_bands import band_labels
from endemia.inference.estimates import Estimate
from endemia.inference.serology.catalytic import MEANINGS
from endemia.inference.serology.result import Calibration, Serology
from endemia.prose import number, percent, wrapped
from endemia.results import fields_of, plain

_HEADLINES = ("force_of_infection", "mean_age_at_infection", "r0", "critical_coverage")
_BY_FORCE = "the model's steady force of infection, by binomial likelihood"
_BY_R0 = "R0, as the model has no births and so no steady state"


@presentation.summary.register
def serology_summary(fit: Serology) -> str:
    def table(rows: list[tuple[str, str, str]]) -> list[str]:
        return [f"  {name:<24}{value:<16}(95%: {limits})" for name, value, limits in rows]

    def section(title: str, lines: list[str]) -> list[str]:
        return [title, *lines] if lines else []

    def prose(lines: list[str]) -> list[str]:
        return [wrapped(line, "  ") for line in lines]

    by_mixing = [f"  {_short(value):<7}if {MEANINGS[way]}" for way, value in fit.r0_by_mixing.items()]
    return "\n".join(
        [
            f"Serosurvey {fit.survey.name}, with a {fit.model.shape.name} force of infection",
            f"  {_scope(fit)}",
            *table(_headlines(fit)),
            *section("Force of infection a year, by age", table(_forces(fit)) if len(fit.forces) > 1 else []),
            *section(f"Parameters, with {fit.model.shape.formula}", table(_parameters(fit))),
            *section("R0 under each assumption about mixing", by_mixing),
            *section("Fit", prose(_goodness(fit))),
            *section("Assumptions", prose(_assumptions(fit))),
            *section("Notes", prose(fit.notes)),
        ]
    )


@presentation.record.register
def serology_record(fit: Serology) -> dict[str, Any]:
    return {
        "shape": fit.model.shape.name,
        **fields_of(fit, " ".join(f"{name} {name}_interval" for name in _HEADLINES)),
        "interval_method": "profile likelihood",
        "mixing": fit.mixing if fit.reproduction else None,
        **fields_of(fit, "force_ages r0_by_mixing transmission"),
        "parameters": {
            name: fields_of(one, "estimate standard_error interval") for name, one in fit.parameters.items()
        },
        **fields_of(fit.goodness, "log_likelihood aic deviance degrees_of_freedom"),
        "goodness_of_fit": fields_of(fit.goodness, "pearson pearson_degrees_of_freedom p_value"),
        "rows": plain(fit.columns()),
        "assumptions": _assumptions(fit),
        **fields_of(fit, "notes warnings"),
    }


@presentation.page.register
def serology_page(fit: Serology) -> str:
    from endemia.report.templating import pictured, template

    caption = "The share testing positive at each age, and the fit. A level bar spans the ages that a point stands for."
    by_age = pictured(partial(fit.plot, force=True), "The force of infection by age.") if len(fit.forces) > 1 else None
    return template("serosurvey.html").render(
        fit=fit,
        scope=_scope(fit),
        headlines=_headlines(fit),
        goodness=_goodness(fit),
        forces=_forces(fit),
        parameters=_parameters(fit),
        meanings=MEANINGS,
        shares=pictured(fit.plot, caption),
        by_age=by_age,
        rows=zip(*fit.columns().values(), strict=True),
    )


@presentation.summary.register
def calibration_summary(found: Calibration) -> str:
    lines = [f"It matches {found.matched}."]
    for name, one in [*found.parameters.items(), ("R0", found.r0)]:
        lines.append(f"{name} = {number(one.value)} (95%: {number(one.low)} to {number(one.high)})")
    if found.deviance is not None:
        lines.append(f"The deviance is {number(found.deviance)} on {found.degrees_of_freedom} degrees of freedom.")
    return "\n".join([f"Calibration of {found.model.title or 'the model'}", *(wrapped(line, "  ") for line in lines)])


@presentation.record.register
def calibration_record(found: Calibration) -> dict[str, Any]:
    return {
        "parameters": {name: fields_of(one, "estimate interval") for name, one in found.parameters.items()},
        "r0": fields_of(found.r0, "value interval"),
        "matched": _BY_FORCE if found.matches_force else _BY_R0,
        "interval_method": "Wald, on the logarithm" if found.matches_force else "profile likelihood",
        **fields_of(found, "deviance degrees_of_freedom warnings"),
    }


def _short(value: float) -> str:
    return number(value, 3)


def _limits(one: Estimate, written: Callable[[float], str] = number) -> str:
    return f"{written(one.low)} to {written(one.high)}" if math.isfinite(one.high) else f"{written(one.low)} or more"


def _scope(fit: Serology) -> str:
    rows = fit.survey
    return (
        f"{rows.tested.sum():,.0f} people aged {_short(rows.lower.min())} to {_short(rows.upper.max())}, of whom "
        f"{percent(rows.positive.sum() / rows.tested.sum())} are positive."
    )


def _headlines(fit: Serology) -> list[tuple[str, str, str]]:
    """Names, values and intervals."""
    rows = [
        ("Force of infection", fit.forces[0] if len(fit.forces) == 1 else None, _short, " a year"),
        ("Mean age at infection", fit.mean_age, _short, " years"),
        ("R0", fit.reproduction, _short, ""),
        ("Critical coverage", fit.coverage, percent, ""),
    ]
    return [(name, written(one.value) + unit, _limits(one, written)) for name, one, written, unit in rows if one]


def _forces(fit: Serology) -> list[tuple[str, str, str]]:
    is_stepped = fit.model.shape.name in ("constant", "piecewise")
    ages = band_labels((*fit.force_ages, math.inf)) if is_stepped else [f"{age:.4g}" for age in fit.force_ages]
    return [(age, _short(one.value), _limits(one, _short)) for age, one in zip(ages, fit.forces, strict=True)]


def _parameters(fit: Serology) -> list[tuple[str, str, str]]:
    """Those that are not forces."""
    units = {"maternal": " years", "seroreversion": " a year"}
    return [
        (name, number(one.value) + units.get(name, ""), _limits(one))
        for name, one in fit.parameters.items()
        if not name.startswith("force")
    ]


def _goodness(fit: Serology) -> list[str]:
    found = fit.goodness
    lines = [f"AIC {found.aic:.2f}; deviance {found.deviance:.2f} on {found.degrees_of_freedom} degrees of freedom."]
    if found.p_value is not None:
        lines.append(
            f"Pearson's test, with small rows pooled: {found.pearson:.1f} on {found.pearson_degrees_of_freedom} "
            f"degrees of freedom, p {found.p_text}."
        )
    return lines


def _assumptions(fit: Serology) -> list[str]:
    model, community = fit.model, fit.community
    found = [
        "The force of infection has not changed during these people's lives, and nobody was vaccinated.",
        "All are born with antibodies, which fade at a constant rate"
        + ("." if model.maternal == "fit" else f" and last {number(float(model.maternal))} years on average.")
        if model.maternal
        else "Nobody is born with antibodies.",
        "Antibodies are lost"
        + ("" if model.seroreversion == "fit" else f" at {number(float(model.seroreversion))} a year")
        + ", and immunity with them. The mean age is that of first infection."
        if model.seroreversion
        else "Antibodies and immunity last for life.",
        f"The test's sensitivity is {percent(model.sensitivity)} and its specificity {percent(model.specificity)}.",
        "Intervals are 95%, by profile likelihood, for a simple random sample. They cover sampling error only.",
    ]
    if community is None:
        ignoring = "The mean age ignores deaths. R0 needs" if fit.mean_age else "The mean age and R0 need"
        return [*found, f"{ignoring} --life-table FILE or --lifespan YEARS."]
    trend = f"grows at {number(community.growth)} a year" if community.growth else "is of constant size"
    mixing = MEANINGS[fit.mixing] if fit.r0_by_mixing else "all ages mix freely"
    return [
        *found,
        f"The population {trend}, with the ages that follow from {community.mortality.description}.",
        f"For R0, infection is brief and does not kill, and {mixing}.",
        "The critical coverage, 1 - 1/R0, is the share to immunise for life at birth.",
    ]
