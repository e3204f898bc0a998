"""The analysis of a model with a continuum, in words."""

from collections.abc import Iterator

from endemia.prose import duration, moment, number, percent, wrapped
from endemia.report.bifurcation import threshold_findings
from endemia.report.continuum import ContinuumAnalysis
from endemia.report.findings import outbreak_text
from endemia.report.interpretation import reading_lines
from endemia.report.strata import contribution_lines
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.protocol import Wave

VERDICTS = {True: "stable", False: "unstable", None: "stability undecided"}


def r0_lines(analysis: ContinuumAnalysis) -> Iterator[str]:
    r0, unit = analysis.r0, analysis.model.time_unit
    yield from reading_lines(analysis.model)
    yield from r0.assumptions
    if r0.doubling_time:
        yield f"Doubling time: {duration(r0.doubling_time, unit)}"
    if r0.herd_immunity:
        yield f"Herd immunity, if it is evenly spread: {percent(r0.herd_immunity)}"


def state_lines(point: Equilibrium) -> Iterator[str]:
    unit = point.model.time_unit
    if point.densities:
        if point.growth_rate:
            yield f"The population grows at the rate {number(point.growth_rate)}; totals are for its starting size."
        if point.force_of_infection:
            yield f"Force of infection, averaged over the susceptible: {number(point.force_of_infection)}"
        if point.mean_age_at_infection:
            yield f"Mean age at infection: {duration(point.mean_age_at_infection, unit)}"
        if point.life_expectancy:
            yield f"Life expectancy: {number(point.life_expectancy)} {unit or 'time units'}"
    # With age, the least damped waves are often an echo of the lifespan, and not the epidemic's own.
    if point.period and not (point.densities and point.births):
        yield f"Its least damped waves have a period of {duration(point.period, unit)}"


def wave_lines(wave: Wave, unit: str | None) -> Iterator[str]:
    each = f"units of space per {unit.removesuffix('s') if unit else 'unit of time'}"
    if wave.speed:
        yield f"From the linearisation, a wave travels {number(wave.speed)} {each}."
    if wave.simulated_speed and wave.between:
        when = " to ".join(moment(time, unit) for time in wave.between)
        lag = f" A front so young is expected to lag, at {number(wave.expected_speed)}." if wave.expected_speed else ""
        yield f"In the run, the front travels at {number(wave.simulated_speed)}, from {when}.{lag}"
    if wave.reason:
        yield f"{wave.reason[0].upper()}{wave.reason[1:]}."


def findings(analysis: ContinuumAnalysis) -> list[str]:
    r0, unit = analysis.r0, analysis.model.time_unit
    found = [r0.summary()]
    if r0.status == "finite" and r0.value is not None:
        found = [f"R0 is {number(r0.value)}, so a few cases {'spread' if r0.value > 1 else 'do not spread'}."]
    for point in analysis.equilibria.endemic:
        age = point.mean_age_at_infection if point.densities else None
        when = f", with a mean age at infection of {duration(age, unit)}" if age else ""
        found.append(f"There is an endemic state ({VERDICTS[point.stable]}){when}.")
    found += wave_lines(analysis.wave, unit) if analysis.wave else []
    found += [outbreak_text(analysis.outbreak, unit)] if analysis.outbreak else []
    return [*found, *threshold_findings(analysis.thresholds, analysis.undecided_thresholds)]


def summary(analysis: ContinuumAnalysis) -> str:
    model, states = analysis.model, []
    for point in analysis.equilibria:
        states += [
            f"{point.kind}, {VERDICTS[point.stable]}: {point.state_text}",
            *(f"  {line}" for line in state_lines(point)),
        ]
    if reason := getattr(analysis.equilibria, "undecided", None):
        states.append(f"{'Any others are undecided' if states else 'Undecided'}, because {reason}.")
    kind = (
        "totals, found by search"
        if any(point.densities for point in analysis.equilibria)
        else "the same at every place"
    )
    blocks = {
        analysis.r0.summary(): [*r0_lines(analysis), *(line[2:] for line in contribution_lines(analysis.r0))],
        f"Equilibria ({kind})" if states else "Equilibria": states or ["none"],
    }
    optional = {
        "Travelling wave": list(wave_lines(analysis.wave, model.time_unit)) if analysis.wave else [],
        "Outbreak": [outbreak_text(analysis.outbreak, model.time_unit)] if analysis.outbreak else [],
        "Control": threshold_findings(analysis.thresholds, analysis.undecided_thresholds),
    }
    blocks |= {heading: lines for heading, lines in optional.items() if lines}
    texts = [
        "\n".join([wrapped(heading), *(wrapped(line, "  ") for line in lines)]) for heading, lines in blocks.items()
    ]
    return "\n\n".join(filter(None, [model.title, *texts]))
