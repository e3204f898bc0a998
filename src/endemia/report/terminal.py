"""What `endemia analyse` prints: the summary for a terminal, and the JSON record."""

from collections.abc import Iterator
from typing import Any

from endemia import presentation
from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.model.strata_summary import shortened
from endemia.prose import complex_number, duration, listed, number, percent, wrapped
from endemia.report import findings
from endemia.report.analysis import Analysis
from endemia.report.dynamics import assurance, state_text
from endemia.results import fields_of, plain
from endemia.systems.equilibrium import Equilibrium

_LONGEST_FORMULA, _MOST_HOSTS = 160, 20


@presentation.summary.register
def _summary(analysis: Analysis) -> str:
    """Blocks of a heading and indented lines."""
    unit, outbreak, reached = analysis.model.time_unit, analysis.outbreak, findings.attractor_of(analysis)
    blocks = [
        [analysis.model.title],
        analysis.fit.summary().split("\n") if analysis.fit else [],
        list(_r0(analysis)),
        _headed("Outbreak", [findings.outbreak_text(outbreak, unit)] if outbreak else []),
        list(_equilibria(analysis)),
        _headed("Travelling wave", list(findings.wave_lines(analysis.wave, unit))),
        _headed("In the long run", [findings.attractor_text(reached, unit)] if reached and not outbreak else []),
        _headed("Control", findings.control_findings(analysis)),
        analysis.ensemble.summary().split("\n") if analysis.ensemble else [],
    ]
    return "\n\n".join("\n".join(map(wrapped, block)) for block in blocks if any(block))


def _headed(heading: str, lines: list[str]) -> list[str]:
    return lines and [heading, *(f"  {line}" for line in lines)]


def _r0(analysis: Analysis) -> Iterator[str]:
    r0 = analysis.r0
    is_long = len(r0.formula_text or "") > _LONGEST_FORMULA
    yield f"R0 = {number(r0.value or 0)} (the formula is long: see --json or --report)" if is_long else r0.summary()
    yield from (f"  {line}" for line in findings.reading_lines(analysis.model))
    if r0.in_proportions:
        yield f"  {r0.assumptions[0]}"
    if r0.cycle_length:
        yield f"  This is the periodic R0, over a cycle of {duration(r0.cycle_length, analysis.model.time_unit)}."
    if (analysis.outbreak or analysis.wave or findings.is_of_an_operator(r0)) and not r0.in_proportions:
        yield from (f"  {assumption}" for assumption in r0.assumptions)
    if r0.effective_at_start is not None and r0.status != "infinite":
        yield f"  Effective number at the start: {number(r0.effective_at_start)}"
    if r0.doubling_time:
        yield f"  Doubling time: {duration(r0.doubling_time, analysis.model.time_unit)}"
    if findings.has_herd_immunity(r0):
        evenly = ", if it is evenly spread" * findings.is_of_an_operator(r0)
        yield f"  Herd immunity{evenly}: {'none is enough' if r0.herd_immunity is None else percent(r0.herd_immunity)}"
        yield from (f"    {line}" for line in findings.immunity_lines(r0))
    yield from findings.contribution_lines(r0)


def _equilibria(analysis: Analysis) -> Iterator[str]:
    points = analysis.equilibria
    yield f"Equilibria ({'; '.join(filter(None, [findings.scope(analysis), assurance(points)]))})"
    for point in points:
        yield from _equilibrium(point)
    if points.undecided:
        yield f"  {'Any others are undecided' if points.found else 'Undecided'}, because {points.undecided}."
    elif not points.found:
        yield "  none" if points.complete else "  none found"


def _equilibrium(point: Equilibrium) -> Iterator[str]:
    stability = {True: "stable", False: "unstable", None: "stability undecided"}[point.stable]
    described = point.type if stability in point.type else f"{stability} ({point.type})"
    yield f"  {point.kind}, {described}: {state_text(point)}"
    if point.died_out:
        yield f"    Here {' + '.join(shortened(point.model, point.died_out))} has died out"
    elif point.is_exhausted:
        yield "    Here the infection has run out of susceptibles"
    if point.kind == "endemic" and point.model.stratification:
        yield from findings.state_lines(point.model, point.state)
    yield from (f"    {line}" for line in findings.burden_lines(point) if point.stable)
    yield from (f"    {line}" for line in findings.profile_lines(point))
    if point.cycle_length:
        largest = "".join(f"; its largest multiplier is {complex_number(value)}" for value in point.eigenvalues[:1])
        yield f"    It comes back to that state every {duration(point.cycle_length, point.model.time_unit)}{largest}"
    for invader, value in point.invasion_numbers.items():
        yield f"    Invasion number of {invader}: {number(value)}"
    if waves := findings.waves_text(point):
        yield f"    Near it: {waves}"
    for age in point.ages[:_MOST_HOSTS] if point.stable else ():
        lived, waited = (duration(value, point.model.time_unit) for value in (age.of_the_infected, age.ignoring_death))
        who = f" ({listed(age.susceptible, most=6)})" if len(point.ages) > 1 else ""
        yield f"    Mean age at infection{who}: {lived} ({waited} if nobody died first)"


@presentation.record.register
def _record(analysis: Analysis) -> dict[str, Any]:
    model = analysis.model
    return {
        "model": fields_of(model, "title time_unit values groups"),
        "interpretation": findings.reading_record(model),
        "r0": _r0_record(analysis.r0),
        "equilibria": [_equilibrium_record(point) for point in analysis.equilibria],
        "equilibria_complete": analysis.equilibria.complete,
        "equilibria_undecided": analysis.equilibria.undecided,
        "conserved": list(analysis.equilibria.conserved),
        "outbreak": plain(analysis.outbreak),
        "wave": plain(analysis.wave),
        "attractor": (reached := analysis.equilibria.attractor)
        and fields_of(reached, "kind periods cycle_length lyapunov_exponent")
        | {"name": findings.attractor_name(reached, model.time_unit)},
        "stochastic": analysis.ensemble and analysis.ensemble.to_dict(),
        "thresholds": [part.brief_dict() for part in analysis.thresholds.values() if part],
        **fields_of(analysis.equilibria, "is_bistable oscillates"),
        "well_posed": analysis.well_posed and fields_of(analysis.well_posed, "non_negative bounded"),
        "fit": analysis.fit and analysis.fit.to_dict(),
        **fields_of(analysis, "undecided_thresholds findings warnings"),
    }


def _r0_record(r0: ReproductionNumber) -> dict[str, Any]:
    evidence = "infected new_infections disease_free cycle_length F V assumptions in_proportions vectors"
    consequences = "herd_immunities growth_rate doubling_time herd_immunity effective_at_start type_numbers"
    return {
        **fields_of(r0, "value status"),
        "formula": r0.formula_text,
        "reason": r0.reason or None,
        **fields_of(r0, f"{evidence} {consequences} contributions"),
        # On a mesh they would take seconds.
        "elasticities": None if findings.is_of_an_operator(r0) else r0.elasticities,
    }


def _text(formula: Any) -> str:
    from endemia.ir.computer_algebra import sympy_text

    return sympy_text(formula)


def _equilibrium_record(point: Equilibrium) -> dict[str, Any]:
    return {
        **fields_of(point, "kind state stable undecided type eigenvalues period damping cycle_length cycle"),
        "invasion_numbers": plain(point.invasion_numbers),
        "isolated": point.is_isolated,
        "hosts": plain(point.burden),
        "populations": plain(point.populations),
        "formulas": {name: _text(formula) for name, formula in point.formulas.items()},
        "mean_age_at_infection": plain(point.ages),
        "routh_hurwitz": point.routh_hurwitz
        and {
            **fields_of(point.routh_hurwitz, "trace determinant coefficients"),
            "conditions": plain(dict(point.routh_hurwitz.conditions)),
        },
        **(point.to_dict() if point.densities else {}),
    }
