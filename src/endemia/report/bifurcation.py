"""Bifurcation diagrams, maps of regimes and thresholds, in words."""

import math

import numpy as np

from endemia import presentation
from endemia.analysis.equilibria import equilibria
from endemia.analysis.reproduction_number import TypeNumber, r0
from endemia.bifurcation.diagram import BifurcationPoint, Diagram
from endemia.bifurcation.limit_cycles import LimitCycles
from endemia.bifurcation.regimes import RegimeMap
from endemia.bifurcation.thresholds import Threshold
from endemia.prose import duration, listed, number, percent, wrapped
from endemia.systems.families.family import ParameterRange

_ENDS = {
    "edge": "reach the end of the range",
    "hopf": "shrink into a Hopf point",
    "endless period": "slow down without limit",
    "joins": "meet the disease-free cycle",
    "lost": "were lost",
}


def _span(axis: ParameterRange) -> str:
    return f"{axis.name} from {number(axis.low)} to {number(axis.high)}"


@presentation.summary.register
def _diagram_summary(diagram: Diagram) -> str:
    count = len(diagram.branches)
    heading = f"{_span(diagram.axis)}: {count} branch{'es' * (count != 1)}"
    return "\n".join([heading, *(wrapped(line, "  ") for line in diagram.findings)])


@presentation.findings.register
def _diagram_findings(diagram: Diagram) -> list[str]:
    name, unit = diagram.axis.name, diagram.model.time_unit
    has_rivals = len({point.invader for point in diagram.points if point.invader}) > 1
    points = list(dict.fromkeys(_point_text(point, name, unit, has_rivals) for point in diagram.points))
    cycles = [_cycles_text(cycles, name, unit) for cycles in diagram.cycles]
    return [*(points or ["no bifurcation in this range"]), *cycles]


def _point_text(point: BifurcationPoint, name: str, unit: str | None, has_rivals: bool) -> str:
    kind = " ".join(filter(None, [point.direction, point.criticality, point.kind.replace("hopf", "Hopf")]))
    notes = [f"R0 = {number(point.r0)}"] if point.r0 else []
    notes += [f"period {duration(point.period, unit)}"] if point.period else []
    notes += [f"{listed(point.invader)} can invade"] if point.invader and has_rivals else []
    notes += ["without the disease"] if point.branch == "disease-free" and point.kind != "transcritical" else []
    notes += ["the infection invades the disease-free cycle"] if point.on == "limit cycle" else []
    notes += ["on an unstable equilibrium, so no threshold"] if point.on == "unstable equilibrium" else []
    notes += [f"on a cycle of {point.periods} periods"] if point.periods > 1 else []
    return f"{kind} at {name} = {number(point.value, 8)}" + f" ({'; '.join(notes)})" * bool(notes)


def _cycles_text(cycles: LimitCycles, name: str, unit: str | None) -> str:
    kinds = {True: "stable", False: "unstable"}
    stability = " and ".join(word for stable, word in kinds.items() if stable in cycles.stable) or "neutral"
    periods = " to ".join(dict.fromkeys(duration(end, unit) for end in (cycles.period.min(), cycles.period.max())))
    turns = "".join(f" turn back at {name} = {number(fold, 6)}," for fold in cycles.folds)
    return (
        f"{stability} cycles from {name} = {number(cycles.born_at, 6)}, with periods of {periods},{turns} "
        f"{_ENDS[cycles.end]} at {name} = {number(cycles.values[-1], 6)}"
    )


@presentation.summary.register
def _regimes_summary(regimes: RegimeMap) -> str:
    lines = [f"Regimes over {listed(map(_span, regimes.axes))}"]
    for region in regimes.regions:
        example = listed(f"{name} = {number(value, 3)}" for name, value in region.example.items())
        lines.append(f"{region.regime}: {percent(region.share)} of the picture, as at {example}")
    for curve in regimes.curves:
        reach = (ParameterRange(name, values.min(), values.max()) for name, values in curve.values.items())
        lines.append(f"{curve.label} curve: {listed(map(_span, reach))}")
    return "\n  ".join(lines)


@presentation.summary.register
def _threshold_summary(found: Threshold) -> str:
    name, lines = found.axis.name, [f"Threshold of {found.axis.name}", found.conclusion]
    if len(found.crossings) > 1:
        lines.append(f"R0 crosses 1 at {listed(number(value, 6) for value in found.crossings)}.")
    if found.simple_rule is not None:
        lines.append(
            f"The simple rule, which keeps the effective number below 1 at all times, needs {name} "
            f"{found.safe or 'at'} {number(found.simple_rule, 6)}."
        )
    if (state := found.breakpoint) is not None:
        level = listed(f"{key} = {number(state[key])}" for key in r0(found.model).infected)
        lines.append(f"At the model's own values, it dies out once it is pushed below the breakpoint, {level}.")
    if found.type_numbers:
        persists = any(point.stable is not False for point in equilibria(found.model).endemic) or bool(state)
        lines += [type_number_text(part, persists) for part in found.type_numbers]
    lines += [
        f"The invasion number of {one['invader']} against {one['resident']} is {number(one['value'])}."
        for one in found.invasions
    ]
    lines = [wrapped(line, "  ")[2:] for line in lines]
    if found.curve:
        table = found.to_pandas()
        table = table.loc[:, table.notna().any() | ((table.columns == "value") & any(found.curve.undecided))]
        texts = table.map(lambda value: number(value, 6)).mask(table.isna(), "none")
        is_open = np.array([bool(reason) for reason in found.curve.undecided])
        texts = texts.mask(table.isna() & is_open[:, None], "undecided")
        lines += ["", *texts.to_string(index=False).split("\n")]
    return "\n  ".join(lines).replace("\n  \n", "\n\n")


@presentation.findings.register
def _threshold_findings(found: Threshold) -> list[str]:
    return [_conclusion(found)]


def _conclusion(found: Threshold) -> str:
    name, (first, last) = found.axis.name, found.r0_at_ends
    span = _span(found.axis)
    ends = f"from {number(first)} to {number(last)}" if math.isfinite(first + last) else ""
    if found.value is not None:
        formula = f"{found.formula_text} = " if found.formula and found.formula.free_symbols else ""
        opening = f"R0 is below 1 with {name} {found.safe} {formula}{number(found.value, 6)}"
        if found.undecided:
            return f"{opening}. Whether that eliminates the disease is undecided, because {found.undecided}."
        if found.elimination is None:
            return f"{opening}, but nothing in the range eliminates the disease once it is established."
        if found.elimination == found.value:
            return f"{opening}."
        return f"{opening}, but elimination needs {name} {found.safe} {number(found.elimination, 6)}."
    if found.undecided:
        return f"The threshold of {name} is undecided, because {found.undecided}."
    if found.elimination is not None:
        return (
            f"R0 does not cross 1, but there is no endemic state with {name} {found.safe} "
            f"{number(found.elimination, 6)}."
        )
    if first > 1 and last > 1:
        return f"No value of {span} is enough: R0 stays above 1{f', going {ends}' * bool(ends)}."
    if math.isnan(first) != math.isnan(last):
        side = "above" if first > 1 or last > 1 else "below"
        return f"With {span}, R0 is {side} 1 where it was found, but it is not defined all through."
    if found.is_endemic_throughout:
        return f"No value of {span} is enough: there is an endemic state all through."
    return f"With {span}, R0 {'stays below 1' if ends else 'is not defined'} and no endemic state was found."


def type_number_text(part: TypeNumber, persists: bool = False) -> str:
    """With `persists`, an endemic state is stable although a few cases do not spread."""
    opening = f"Control aimed at the host of {listed(part.host)}"
    if part.coverage is None:
        return f"{opening} cannot be enough: the other hosts sustain the infection."
    if not part.coverage and persists:
        return (
            f"The type reproduction number of the host of {listed(part.host)} is {number(part.value)}, which "
            "speaks only of the first cases."
        )
    if not part.coverage:
        return f"{opening} is not needed: its type reproduction number is {number(part.value)}."
    return f"{opening} must protect {percent(part.coverage)}: its type reproduction number is {number(part.value)}."
