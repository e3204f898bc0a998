"""The summary that is printed in a terminal."""

from collections.abc import Iterator

from endemia.model.strata_summary import shortened
from endemia.prose import complex_number, duration, listed, number, percent, wrapped
from endemia.report.analysis import Analysis
from endemia.report.findings import attractor_text, control_findings, lasting, outbreak_text, waves_text
from endemia.report.interpretation import burden_lines, immunity_lines, reading_lines
from endemia.report.strata import contribution_lines, state_lines
from endemia.systems.equilibrium import Equilibrium

_LONGEST_FORMULA, _MOST_HOSTS = 160, 20


def analysis_summary(analysis: Analysis) -> str:
    """Blocks of a heading and indented lines."""
    blocks = [[analysis.model.title], analysis.fit.summary().split("\n") if analysis.fit else [], list(_r0(analysis))]
    if analysis.outbreak:
        blocks.append(["Outbreak", f"  {outbreak_text(analysis.outbreak, analysis.model.time_unit)}"])
    blocks.append([f"Equilibria ({analysis.equilibria.assurance})"])
    blocks[-1] += [line for point in analysis.equilibria for line in _equilibrium(point)] or [
        "  none" if analysis.equilibria.complete else "  none found"
    ]
    if (reached := lasting(analysis)) and not analysis.outbreak:
        blocks.append(["In the long run", f"  {attractor_text(reached, analysis.model.time_unit)}"])
    if control := control_findings(analysis):
        blocks.append(["Control", *(f"  {line}" for line in control)])
    blocks.append(analysis.ensemble.summary().split("\n") if analysis.ensemble else [])
    return "\n\n".join("\n".join(map(wrapped, block)) for block in blocks if any(block))


def _r0(analysis: Analysis) -> Iterator[str]:
    r0 = analysis.r0
    is_long = len(r0.formula_text or "") > _LONGEST_FORMULA
    yield f"R0 = {number(r0.value or 0)} (the formula is long: see --json or --report)" if is_long else r0.summary()
    yield from (f"  {line}" for line in reading_lines(analysis.model))
    if r0.in_proportions:
        yield f"  {r0.assumptions[0]}"
    if r0.cycle_length:
        yield f"  This is the periodic R0, over a cycle of {duration(r0.cycle_length, analysis.model.time_unit)}."
    if analysis.outbreak and not r0.in_proportions:
        yield from (f"  {assumption}" for assumption in r0.assumptions)
    if r0.effective_at_start is not None and r0.status != "infinite":
        yield f"  Effective number at the start: {number(r0.effective_at_start)}"
    if r0.doubling_time:
        yield f"  Doubling time: {duration(r0.doubling_time, analysis.model.time_unit)}"
    if r0.status == "finite" and r0.herd_immunity != 0:
        yield f"  Herd immunity: {'none is enough' if r0.herd_immunity is None else percent(r0.herd_immunity)}"
        yield from (f"    {line}" for line in immunity_lines(r0))
    yield from contribution_lines(r0)


def _equilibrium(point: Equilibrium) -> Iterator[str]:
    verdict = {True: "stable", False: "unstable", None: "stability undecided"}[point.stable]
    yield f"  {point.kind}, {point.type if verdict in point.type else f'{verdict} ({point.type})'}: {point.state_text}"
    if point.died_out:
        yield f"    Here {' + '.join(shortened(point.model, point.died_out))} has died out"
    elif point.is_exhausted:
        yield "    Here the infection has run out of susceptibles"
    if point.kind == "endemic" and point.model.stratification:
        yield from state_lines(point.model, point.state)
    yield from (f"    {line}" for line in burden_lines(point) if point.stable)
    if point.cycle_length:
        largest = (
            f"; its largest multiplier is {complex_number(point.eigenvalues[0])}" if len(point.eigenvalues) else ""
        )
        yield f"    It comes back to that state every {duration(point.cycle_length, point.model.time_unit)}{largest}"
    for invader, value in point.invasion_numbers.items():
        yield f"    Invasion number of {invader}: {number(value)}"
    if waves := waves_text(point):
        yield f"    Near it: {waves}"
    for age in point.ages[:_MOST_HOSTS] if point.stable else ():
        lived, waited = (duration(value, point.model.time_unit) for value in (age.of_the_infected, age.ignoring_death))
        who = f" ({listed(age.susceptible, most=6)})" if len(point.ages) > 1 else ""
        yield f"    Mean age at infection{who}: {lived} ({waited} if nobody died first)"
