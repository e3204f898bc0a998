"""A fitted serosurvey in words, for the terminal and the report."""

import math
from typing import TYPE_CHECKING

from endemia.demography.age_bands import band_labels
from endemia.inference.serology.community import MEANINGS
from endemia.prose import number, percent, wrapped

if TYPE_CHECKING:
    from endemia.inference.serology.result import Serology


def _short(value: float) -> str:
    return number(value, 3)


def scope(fit: "Serology") -> str:
    rows = fit.survey
    return (
        f"{rows.tested.sum():,.0f} people aged {_short(rows.lower.min())} to {_short(rows.upper.max())}, of whom "
        f"{percent(rows.positive.sum() / rows.tested.sum())} are positive."
    )


def headlines(fit: "Serology") -> list[tuple[str, str, str]]:
    """Names, values and intervals."""
    rows = [
        ("Force of infection", fit.forces[0] if len(fit.forces) == 1 else None, _short, " a year"),
        ("Mean age at infection", fit.mean_age, _short, " years"),
        ("R0", fit.reproduction, _short, ""),
        ("Critical coverage", fit.coverage, percent, ""),
    ]
    return [(name, written(one.value) + unit, one.limits(written)) for name, one, written, unit in rows if one]


def forces(fit: "Serology") -> list[tuple[str, str, str]]:
    is_stepped = fit.model.shape.name in ("constant", "piecewise")
    ages = band_labels((*fit.force_ages, math.inf)) if is_stepped else [f"{age:.4g}" for age in fit.force_ages]
    return [(age, _short(one.value), one.limits(_short)) for age, one in zip(ages, fit.forces, strict=True)]


def parameters(fit: "Serology") -> list[tuple[str, str, str]]:
    """Those that are not forces."""
    units = {"maternal": " years", "seroreversion": " a year"}
    return [
        (name, number(one.value) + units.get(name, ""), one.limits())
        for name, one in fit.parameters.items()
        if not name.startswith("force")
    ]


def goodness(fit: "Serology") -> list[str]:
    found = fit.goodness
    lines = [f"AIC {found.aic:.2f}; deviance {found.deviance:.2f} on {found.degrees_of_freedom} degrees of freedom."]
    if found.p_value is not None:
        lines.append(
            f"Pearson's test, with small rows pooled: {found.pearson:.1f} on {found.pearson_degrees_of_freedom} "
            f"degrees of freedom, p {found.p_text}."
        )
    return lines


def assumptions(fit: "Serology") -> list[str]:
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


def summary(fit: "Serology") -> str:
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
            f"  {scope(fit)}",
            *table(headlines(fit)),
            *section("Force of infection a year, by age", table(forces(fit)) if len(fit.forces) > 1 else []),
            *section(f"Parameters, with {fit.model.shape.formula}", table(parameters(fit))),
            *section("R0 under each assumption about mixing", by_mixing),
            *section("Fit", prose(goodness(fit))),
            *section("Assumptions", prose(fit.assumptions)),
            *section("Notes", prose(fit.notes)),
        ]
    )
