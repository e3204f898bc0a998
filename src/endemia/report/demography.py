"""Summaries of a stable population, of an endemic infection in one, and of a contact matrix."""

import math
from collections.abc import Sequence

from endemia import presentation
from endemia.demography.age_bands import band_labels
from endemia.demography.contacts import Contacts
from endemia.demography.stable_population import Demography, StablePopulation
from endemia.prose import number, percent, wrapped

_MOST_PRINTED = 10  # groups of a contact matrix


@presentation.summary.register
def _demography(result: Demography) -> str:
    own, growth = result.published_life_expectancy, result.growth_rate
    trend = f"{'growing' if growth > 0 else 'shrinking'} at a rate of {number(abs(growth), 3)} a year"
    lines = [
        f"Life expectancy at birth: {number(result.life_expectancy)} years"
        + (f" (the table gives {number(own)})" if own else ""),
        wrapped(f"From {result.mortality.description}.", "  "),
        f"  Half are dead by age {number(result.median_lifetime, 3)}.",
        f"Stable population, {'of constant size' if abs(growth) < 1e-12 else trend}",
        f"  {number(1000 * result.birth_rate, 3)} births and {number(1000 * result.death_rate, 3)} deaths per 1,000 a "
        f"year. The mean age is {number(result.mean_age, 3)}.",
    ]
    if result.renewal:
        lines.append(
            f"  {number(result.renewal.total_fertility, 3)} children a woman, "
            f"{number(result.renewal.net_reproduction, 3)} daughters for each newborn girl, and "
            f"{number(result.renewal.generation_time, 3)} years a generation."
        )
    lines.append(f"  {'Ages':<11}{'Share':>9}{'Reach it':>11}{'Years left':>12}")
    columns = result.columns()
    for label, share, alive, left in zip(
        band_labels(result.edges), columns["share"], columns["survival"], columns["residual_life"], strict=True
    ):
        years = number(left, 3) if math.isfinite(left) else "-"
        lines.append(f"  {label:<11}{percent(share):>9}{percent(alive):>11}{years:>12}")
    return "\n".join([*lines, *_notes(result.notes)])


@presentation.summary.register
def _endemic_infection(result: StablePopulation) -> str:
    lines = [
        f"Endemic infection with {number(result.births)} births a year: R0 = {number(result.r0)} under free mixing",
        f"  Of N = {number(result.population)} people, X = {number(result.susceptible)} are susceptible and "
        f"Y = {number(result.infectious)} infectious.",
        f"  {'':<24}{'Exact':>10}  {'Approximation':<16}{'Value':>10}{'Error':>10}",
        *(
            f"  {row.quantity:<24}{number(row.exact):>10}  {row.formula:<16}{number(row.value):>10}"
            f"{round(100 * row.error, 2) + 0.0:>+9.2f}%"
            for row in result.approximations
        ),
        wrapped(
            "B is the births a year, L the mean lifetime, 1/lambda the mean time to infection and 1/v the mean "
            "infectious time, were nobody to die, and A the exact mean age at infection.",
            "  ",
        ),
    ]
    return "\n".join(lines)


@presentation.summary.register
def _contacts(result: Contacts) -> str:
    gap, few = result.reciprocity_gap, len(result.labels) <= _MOST_PRINTED
    width = max(8, *map(len, result.labels)) + 2
    lines = [
        f"Contacts among {len(result.labels)} groups, from {result.name}",
        f"  The dominant eigenvalue is {number(result.dominant_eigenvalue)}.",
        "  Without populations, its orientation and reciprocity cannot be checked."
        if gap is None
        else f"  {percent(round(gap, 6))} of the contacts between groups are not matched by the other side.",
        "  Each row holds the contacts of one person:",
        "  " + "".join(f"{name:>{width}}" for name in ("", *result.labels * few, "In all")),
    ]
    for label, row in zip(result.labels, result.matrix, strict=True):
        values = [*(row if few else ()), row.sum()]
        lines.append(f"  {label:<{width}}" + "".join(f"{number(value, 3):>{width}}" for value in values))
    return "\n".join([*lines, *_notes(result.notes)])


def _notes(notes: Sequence[str]) -> list[str]:
    return ["Notes", *(wrapped(note, "  ") for note in notes)] if notes else []
