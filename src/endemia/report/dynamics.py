"""Runs, profiles, R0 and equilibria in a few lines each."""

import math

from endemia import presentation
from endemia.analysis.reproduction_number import ReproductionNumber
from endemia.analysis.well_posedness import WellPosedness
from endemia.model.strata_summary import totals
from endemia.prose import listed, moment, number
from endemia.systems.equilibrium import Equilibria, Equilibrium
from endemia.systems.trajectory import Profile, Trajectory

_MOST_STATES = 14
_BOUNDS = {
    "conserved": "The population is bounded, because its total is conserved.",
    "sampled": "The population is bounded: when very large, it does not grow at any point sampled.",
    "not sought": "Events add to the population, so no bound was sought.",
}


@presentation.summary.register
def _run(run: Trajectory) -> str:
    unit, last = run.model.time_unit, dict(zip(run.model.state_names, run.states[:, -1], strict=True))
    shown = totals(last) if len(last) > _MOST_STATES else last
    ends = ", ".join(f"{name} = {number(x)}" for name, x in shown.items())
    error, in_all = ("", "") if run.error is None else (f", with an error near {run.error:.0e}", ", in all")
    return (
        f"{len(run.times)} outputs from {moment(run.times[0], unit)} to {moment(run.times[-1], unit)}, by "
        f"{listed(run.methods)}{error}.\nAt the end{in_all}: {ends}"
    )


@presentation.summary.register
def _profile(profile: Profile) -> str:
    when = "in the steady state" if profile.time is None else f"at {moment(profile.time, profile.model.time_unit)}"
    sums = ", ".join(f"{name} = {number(profile.total(name))}" for name in profile.model.state_names)
    return f"The profile over {profile.axis} {when}. In all: {sums}"


@presentation.summary.register
def _reproduction_number(r0: ReproductionNumber) -> str:
    if r0.failure:
        return f"R0 is undecided, because {r0.failure.message}."
    if r0.status != "finite" or r0.value is None:
        return f"R0 is {r0.status}: {r0.reason}."
    return " = ".join(dict.fromkeys(filter(None, ["R0", r0.formula_text, number(r0.value)])))


def state_text(point: Equilibrium) -> str:
    shown = totals(point.state) if point.model.stratification else point.state
    return ", ".join(f"{name} grows" if math.isnan(x) else f"{name} = {number(x)}" for name, x in shown.items())


def assurance(points: Equilibria) -> str:
    found = "proven complete" if points.complete else "found by search; there may be others"
    return f"in proportions; {found}" if points.in_proportions else found


@presentation.summary.register
def _equilibrium(point: Equilibrium) -> str:
    """On a mesh the stability takes seconds, so it waits to be asked for."""
    return f"{point.kind}, {'in all' if point.densities else point.type}: {state_text(point)}"


@presentation.summary.register
def _equilibria(points: Equilibria) -> str:
    return "\n".join([f"Equilibria ({assurance(points)})", *(f"  {point!r}" for point in points)])


@presentation.findings.register
def _well_posedness(posed: WellPosedness) -> list[str]:
    all_clear = "No state can go negative: at no point sampled does more leave one than is there."
    signs = list[str](posed.warnings) or [all_clear]
    if posed.unbounded:
        names = listed(" + ".join(states) for states in posed.unbounded)
        return [*signs, f"{names} could not be shown to be bounded: it may still grow when it is very large."]
    return [*signs, _BOUNDS[posed.evidence]]
