"""The findings of an analysis in plain words: its conclusions, how the model was read, and tables by stratum."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from endemia import presentation
from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.model.definition import Model
from endemia.model.statements import Flow
from endemia.model.strata import by_base, split_name
from endemia.model.strata_summary import outlined, shortened, tabulated, totals
from endemia.numerics.tolerances import AT_THRESHOLD
from endemia.prose import duration, listed, moment, number, percent
from endemia.report.analysis import Analysis, is_subthreshold_endemic
from endemia.report.bifurcation import type_number_text
from endemia.structure.interpretation import Population, interpretation
from endemia.systems.equilibrium import Equilibrium
from endemia.systems.kinds import dynamical_system
from endemia.systems.periodic.periodic_orbits import LONGEST_CYCLE, Attractor
from endemia.systems.protocol import Outbreak, Wave
from endemia.units import DAYS_IN

_MOST_POPULATIONS = 6  # that get a line each
_ROLES = {"host": "Hosts", "vector": "Vectors", "reservoir": "Reservoirs", "bystander": "Not infected"}
_MOST_ROWS = 20


@presentation.findings.register
def findings(analysis: Analysis) -> list[str]:
    r0, unit = analysis.r0, analysis.model.time_unit
    parts = [_fit(analysis), _invasion(r0, unit), _immunity(r0), _long_run(analysis), wave_lines(analysis.wave, unit)]
    paragraphs = [*parts, control_findings(analysis), analysis.ensemble.findings if analysis.ensemble else []]
    return [text for part in paragraphs if (text := " ".join(part))]


def control_findings(analysis: Analysis) -> list[str]:
    hosts = analysis.r0.type_numbers if (analysis.r0.value or 0) > 1 else ()
    gaps = [
        f"The threshold of {name} is undecided, because {reason}. Try 'endemia threshold'."
        for name, reason in analysis.undecided_thresholds.items()
    ]
    return [*(one.conclusion for one in analysis.thresholds.values() if one), *gaps, *map(type_number_text, hosts)]


def _fit(analysis: Analysis) -> Iterator[str]:
    if (fit := analysis.fit) is None:
        return
    yield f"The model was fitted to {fit.measured_count} measured values, and all that follows uses the fitted values."
    if fit.r0 and fit.r0.interval:
        low, high = (number(end, 3) for end in fit.r0.interval)
        yield f"If the model is right, the data put R0 between {low} and {high} (95% interval)."
    elif fit.r0:
        yield "The data do not determine R0: the figure below is only one of many that fit about as well."


def _invasion(r0: ReproductionNumber, unit: str | None) -> Iterator[str]:
    if r0.status != "finite" or r0.value is None:
        yield r0.summary()
    else:
        outcome = "can spread" if r0.value > 1 else "cannot spread from a few cases"
        if r0.value <= 1 < (r0.effective_at_start or 0):
            outcome += " in the long run, though it can from the model's starting values"
        if math.isclose(r0.value, 1, rel_tol=AT_THRESHOLD):
            outcome = "is just on the threshold of spreading"
        yield f"The infection {outcome}: R0 is {number(r0.value)}."
        if r0.cycle_length:
            yield (
                f"That is the factor by which cases multiply in each generation, in the long run, while conditions "
                f"repeat every {duration(r0.cycle_length, unit)}. It is not taken from average conditions."
            )
        elif r0.in_proportions:
            yield "That is the factor by which the infected share of the population multiplies in each generation."
        elif r0.vectors:
            yield "That is the factor by which cases multiply in each generation, from host to vector or back."
        else:
            yield (
                "That is how many others a typical case infects while nobody else has had the disease, with the "
                "model's controls in place."
            )
    if r0.doubling_time:
        what = "That share" if r0.in_proportions else "Cases"
        yield f"{what} would then double every {duration(r0.doubling_time, unit)}."
    start = r0.effective_at_start
    if start is not None and math.isfinite(start) and not math.isclose(start, r0.value or 0, rel_tol=0.02):
        yield f"At the model's starting values the effective number is {number(start, 3)}."


def is_of_an_operator(r0: ReproductionNumber) -> bool:
    """Whether it was found over continuous age, space or a clock, and so has neither matrices nor a cycle."""
    return not dynamical_system(r0.model).has_kernels


def has_herd_immunity(r0: ReproductionNumber) -> bool:
    """Whether there is anything to say of it. An operator's None means that it was not sought."""
    return r0.status == "finite" and r0.herd_immunity != 0 and not (r0.herd_immunity is None and is_of_an_operator(r0))


def _immunity(r0: ReproductionNumber) -> Iterator[str]:
    if not has_herd_immunity(r0):
        return
    if r0.herd_immunity is None:
        yield "No level of immunity stops it: it would keep going even if no host could be infected by contact."
        return
    who = "those who would be susceptible"
    if r0.vectors:
        who = f"hosts (taking {listed(shortened(r0.model, r0.vectors))} as the vector)"
    evenly = ", if immunity is evenly spread" * is_of_an_operator(r0)
    yield f"To stop it spreading from a few cases, {percent(r0.herd_immunity)} of {who} must be immune{evenly}."


def attractor_of(analysis: Analysis) -> Attractor | None:
    """What a forced or discrete model reaches from its start, unless that merely stands still."""
    reached = analysis.equilibria.attractor
    return reached if reached and (reached.periods != 1 or dynamical_system(analysis.model).is_periodic) else None


def _long_run(analysis: Analysis) -> Iterator[str]:
    points, unit = analysis.equilibria, analysis.model.time_unit
    if analysis.outbreak:
        yield outbreak_text(analysis.outbreak, unit)
        return
    if reached := attractor_of(analysis):
        yield attractor_text(reached, unit)
        if points.is_bistable:
            yield "More than one state is stable, so other starting values can lead elsewhere."
        return
    stable = [point for point in points.endemic if point.stable]
    if is_subthreshold_endemic(analysis.r0, points):
        yield "R0 below 1 is not enough here: a small introduction dies out, but a large one can settle in for good."
    for point in stable:
        level = _infected_text(point)
        what = "share of the population" if point.growth_rate else "level"
        yield f"The disease can settle at a steady {what}{f', with {level}' * (level != 'none')}."
        yield from _growth_lines(point)
        if waves := waves_text(point):
            yield f"It gets there in {waves}."
        for age in point.ages:
            who = f" from {listed(age.susceptible, most=6)}" if len(point.ages) > 1 else ""
            yield f"The mean age at first infection{who} is then {duration(age.of_the_infected, unit)}."
        if point.densities and point.mean_age_at_infection:
            yield f"The mean age at infection is then {duration(point.mean_age_at_infection, unit)}."
    if points.endemic and not stable:
        point = points.endemic[-1]
        level, period = _infected_text(point), duration(point.period or 0, unit)
        opening = f"There is a steady level ({level}), but it is"
        if point.type == "centre":
            yield f"Outbreaks recur around a steady level of {level}; small ones come every {period}."
        elif point.type == "unstable spiral":
            yield f"{opening} unstable: waves around it grow, at first every {period}."
        else:
            yield f"{opening} {'unstable' if point.stable is False else 'not known to be stable'}."
        yield from _growth_lines(point)
    if not points.endemic and points.undecided:
        yield f"Whether there is a steady endemic level is undecided, because {points.undecided}."
    elif not points.endemic and analysis.r0.infected:
        yield "The disease has no steady endemic level." if points.complete else "No steady endemic level was found."
    if gone := next((point.died_out for point in points if point.stable and point.died_out), ()):
        where = "From some starting values, " * points.is_bistable
        yield f"{where}{_sum_text(analysis.model, gone)} dies out altogether."


def attractor_name(reached: Attractor, unit: str | None) -> str:
    if reached.kind != "cycle" or reached.cycle_length is None:
        return reached.kind
    years = round(reached.cycle_length * DAYS_IN[unit] / DAYS_IN["years"] * 100) / 100 if unit else 0
    return {1.0: "annual", 2.0: "biennial", 3.0: "triennial"}.get(years) or f"period-{reached.periods}"


def attractor_text(reached: Attractor, unit: str | None) -> str:
    opening = "From its starting values"
    if reached.kind == "unsettled":
        return f"{opening}, the model could not be followed to its long-run behaviour: {reached.reason}."
    if reached.kind == "disease-free":
        return f"{opening}, the model ends up free of infection."
    if reached.cycle_length:
        name, length = attractor_name(reached, unit), duration(reached.cycle_length, unit)
        article = "an" if name == "annual" else "a"
        return f"{opening}, the model settles into {article} {name} cycle, which repeats every {length}."
    text = f"{opening}, the model stays irregular: it does not repeat within {LONGEST_CYCLE} periods."
    if (rate := reached.lyapunov_exponent) and rate * reached.period > 0.02:
        text += f" It is chaotic: a small difference doubles about every {duration(math.log(2) / rate, unit)}."
    return text


def _infected_text(point: Equilibrium) -> str:
    notes = {state.name: state.note for state in point.model.states}
    infectious = np.array(point.model.state_names)[interpretation(point.model).spreaders]
    if point.model.stratification:
        sums = totals({name: point.state[name] for name in infectious})
        return listed(f"{name} = {number(x)}" for name, x in sums.items())
    return listed(
        f"{name} = {number(point.state[name])}" + (f" ({notes[name]})" if notes[name] else "")
        for name in infectious
        if point.state[name] or len(infectious) == 1
    )


def waves_text(point: Equilibrium) -> str:
    """Empty if there are none, or if they fade before a second could be seen."""
    if not (point.period and point.damping and point.damping > 0.001) or point.type in ("saddle", "unstable node"):
        return ""
    period = duration(point.period, point.model.time_unit)
    return f"waves {period} apart, each {100 * point.damping:.3g}% the size of the last"


def _growth_lines(point: Equilibrium) -> Iterator[str]:
    if rate := point.growth_rate:
        yield (
            f"The population {'grows' if rate > 0 else 'shrinks'} at the rate {number(abs(rate))}, so only its shares "
            "are steady; totals are for its starting size."
        )


def profile_lines(point: Equilibrium) -> Iterator[str]:
    """What a steady state has only if it is made of densities."""
    unit = point.model.time_unit
    if not point.densities:
        return
    yield from _growth_lines(point)
    if point.force_of_infection:
        yield f"Force of infection, averaged over the susceptible: {number(point.force_of_infection)}"
    if point.mean_age_at_infection:
        yield f"Mean age at infection: {duration(point.mean_age_at_infection, unit)}"
    if point.life_expectancy:
        yield f"Life expectancy: {number(point.life_expectancy)} {unit or 'time units'}"
    # With age, the least damped waves are often an echo of the lifespan, and not the epidemic's own.
    if point.period and not point.births:
        yield f"Its least damped waves have a period of {duration(point.period, unit)}"


def wave_lines(wave: Wave | None, unit: str | None) -> Iterator[str]:
    if wave is None:
        return
    each = f"units of space per {unit.removesuffix('s') if unit else 'unit of time'}"
    if wave.speed:
        yield f"From the linearisation, a wave travels {number(wave.speed)} {each}."
    if wave.simulated_speed and wave.between:
        when = " to ".join(moment(time, unit) for time in wave.between)
        lag = f" A front so young is expected to lag, at {number(wave.expected_speed)}." if wave.expected_speed else ""
        yield f"In the run, the front travels at {number(wave.simulated_speed)}, from {when}.{lag}"
    if wave.reason:
        yield f"{wave.reason[0].upper()}{wave.reason[1:]}."


def scope(analysis: Analysis) -> str:
    """What the states of its equilibria are, where they are not plain amounts."""
    if any(point.densities for point in analysis.equilibria):
        return "totals"
    return "the same at every place" * bool(analysis.wave and analysis.equilibria.found)


def outbreak_text(outbreak: Outbreak, unit: str | None) -> str:
    names = infectious_text(outbreak)
    if outbreak.undecided:
        so_far = f"The highest {names} until then is {number(outbreak.peak)}."
        return f"The size of the outbreak is undecided, because {outbreak.undecided}. {so_far}"
    text = f"{names} rises towards {number(outbreak.peak)}."
    if outbreak.peak_time is not None:
        text = f"{names} peaks at {number(outbreak.peak)} at {moment(outbreak.peak_time, unit)}."
    if outbreak.attack_rate is not None:
        text += f" In all, {percent(outbreak.attack_rate)} of those susceptible at the start are infected."
    if outbreak.populations and not outbreak.attack_rates:
        shares = (f"{percent(share)} of {name}" for name, share in outbreak.populations.items())
        text += f" By population: {listed(shares)}."
    if not (rates := outbreak.attack_rates):
        return text
    is_one_state = len(by_base(rates)) == 1
    shown = {", ".join(split_name(name)[1]) if is_one_state else name: percent(rate) for name, rate in rates.items()}
    if len(shown) > _MOST_ROWS:
        return f"{text} By group, it runs from {percent(min(rates.values()))} to {percent(max(rates.values()))}."
    return f"{text} By group: {listed(f'{rate} of {label}' for label, rate in shown.items())}."


def infectious_text(outbreak: Outbreak) -> str:
    return " + ".join(totals(dict.fromkeys(outbreak.infectious, 0)))


def reading_lines(model: Model) -> Iterator[str]:
    """What is plain, such as that one population is the hosts, goes unsaid."""
    reading = interpretation(model)

    def source(*parts: str) -> str:
        return "declared" if set(parts) & set(reading.declared) else "inferred"

    def flows(some: Iterable[Flow]) -> str:
        return listed(outlined(model, (flow.label for flow in some)))

    if not reading.infected:
        return
    yield (
        f"Infected states: {', '.join(shortened(model, reading.infected))} ({source('infected')}). "
        f"New infections: {flows(reading.new_infections)} ({source('new_infections')})."
    )
    if reading.cases != reading.new_infections or model.cases:
        yield f"Cases: {flows(reading.cases)} ({source('cases')})."
    if paired := [flow.arrow for flow in model.flows if flow.is_paired and flow.source and flow.target]:
        yield f"Flows between states: {listed(outlined(model, paired))} (inferred from the equations)."
    kinds: dict[str, dict[str, list[str]]] = {role: {} for role in _ROLES}  # the populations, with like strata as one
    for one in (one for one in reading.populations if one.role in _ROLES):
        kinds[one.role].setdefault(" + ".join(outlined(model, one.states)), []).extend(one.states)
    if sum(map(len, kinds.values())) > 1 or model.hosts:
        names = {role: [_sum_text(model, states) for states in some.values()] for role, some in kinds.items()}
        roles = (f"{_ROLES[role]}: {'; '.join(some)}" for role, some in names.items() if some)
        yield f"{'. '.join(roles)} ({source('hosts', 'vectors')})."


def _sum_text(model: Model, states: Sequence[str]) -> str:
    return " + ".join(shortened(model, states))


def _apart(model: Model) -> tuple[Population, ...]:
    """Those that are worth a line each: not one alone, and not strata of the same hosts, which have tables."""
    affected = interpretation(model).affected
    kinds = {(one.role, *outlined(model, one.states)) for one in affected}
    return affected if len(kinds) > 1 and len(affected) <= _MOST_POPULATIONS else ()


def immunity_lines(r0: ReproductionNumber) -> Iterator[str]:
    for one in _apart(r0.model) if r0.herd_immunity != 0 else ():
        if one.states[0] in r0.herd_immunities:
            share = r0.herd_immunities[one.states[0]]
            yield f"In {_sum_text(r0.model, one.states)} alone: {'none is enough' if share is None else percent(share)}"


def burden_lines(point: Equilibrium) -> Iterator[str]:
    model, apart = point.model, _apart(point.model)
    hosts = [("the hosts", point.burden)] * (sum(one.role == "host" for one in apart) > 1)
    for name, burden in hosts + [(_sum_text(model, one.states), point.populations.get(one.states[0])) for one in apart]:
        if burden is not None:
            share = "" if burden.prevalence is None else f"prevalence {number(burden.prevalence)}, "
            unit = (model.time_unit or "unit of time").removesuffix("s")
            yield f"In {name}: {share}{number(burden.incidence)} cases per {unit}"


def reading_record(model: Model) -> dict[str, Any]:
    reading = interpretation(model)

    def labels(flows: Iterable[Flow]) -> list[str]:
        return list(dict.fromkeys(flow.label for flow in flows))

    return {
        "infected": list(reading.infected),
        "new_infections": labels(reading.new_infections),
        "cases": labels(reading.cases),
        "predation": labels(reading.predation),
        "paired_flows": labels(flow for flow in model.flows if flow.is_paired),
        "populations": [
            {"states": list(one.states), "role": one.role, "declared": one.declared} for one in reading.populations
        ],
        "declared": list(reading.declared),
    }


def _table_lines(corner: str, rows: Mapping[str, Mapping[str, str]]) -> list[str]:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    cells = [[corner, *columns]]
    cells += ([label, *(row.get(column, "") for column in columns)] for label, row in rows.items())
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["    " + "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def state_lines(model: Model, state: Mapping[str, float]) -> Iterator[str]:
    for groups, rows in tabulated(model, state).items():
        if groups and len(rows) <= _MOST_ROWS:
            texts = {label: {name: number(x) for name, x in row.items()} for label, row in rows.items()}
            yield from _table_lines(groups, texts)


def contribution_rows(r0: ReproductionNumber, most: int | None = None) -> dict[str, dict[str, dict[str, str]]]:
    """Of a group with more than `most` members, only those with the largest shares."""
    tables = {}
    for group, members in r0.contributions.items():
        ranked = sorted(members, key=lambda label: -members[label].share)
        largest = ranked[:5] if most and len(members) > most else ranked
        tables[group if len(largest) == len(members) else f"{group} (top 5)"] = {
            label: {
                "share of R0": "tied" if math.isnan(part.share) else percent(round(part.share, 4)),
                "share of cases": "tied" if math.isnan(part.cases) else percent(round(part.cases, 4)),
                "infected by one case": "" if part.secondary_cases is None else number(part.secondary_cases),
            }
            for label, part in members.items()
            if label in largest
        }
    return tables


def contribution_lines(r0: ReproductionNumber) -> Iterator[str]:
    for group, rows in contribution_rows(r0, _MOST_ROWS).items():
        yield from _table_lines(group, rows)


def listed_singly(model: Model, names: Sequence[str]) -> list[str]:
    """Those that `declared` leaves out. A density has a formula, and no value to put in a list."""
    values = model.values
    return [name for name in names if not (model.stratification and "[" in name and name in values)]


def declared(model: Model, every: Sequence[str]) -> list[tuple[str, str, str]]:
    """For each name that has strata: the name, its values or their range, and its meaning."""
    values, singly, found = model.values, set(listed_singly(model, every)), []
    for names in by_base(name for name in every if name not in singly).values():
        numbers = [values[name] for name in names]
        by_row = groupby(names, lambda name: split_name(name)[1][:-1])
        rows = [", ".join(number(values[name], 5) for name in row) for _, row in by_row]
        text = rows[0] if len(rows) == 1 else ", ".join(f"[{row}]" for row in rows)
        if len(set(numbers)) == 1:
            text = f"all {number(numbers[0], 5)}"
        elif len(numbers) > _MOST_ROWS:
            text = f"{len(numbers):,} values from {number(min(numbers))} to {number(max(numbers))}"
        found.append((outlined(model, names[:1])[0], text, model.declared[names[0]].note))
    return found
