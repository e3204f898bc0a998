"""Scenarios and policies in words."""

import math

from endemia import presentation
from endemia.analysis.long_run import SENSES
from endemia.interventions.policy import Policy
from endemia.interventions.scenarios import Comparison, Outcome, PopulationOutcome
from endemia.model.strata_summary import shortened
from endemia.prose import listed, moment, number, percent, wrapped

_OF_THE_LONG_RUN = "infectious", "prevalence", "age_at_infection", "period"
_MOST_POPULATIONS = 6  # that are listed


@presentation.summary.register
def _comparison(result: Comparison) -> str:
    model = result.runs[0].model
    unit, is_whole = model.time_unit, result.since == result.runs[0].times[0]
    in_units = f" ({unit})" if unit else ""
    window = "by" if is_whole else f"from {moment(result.since, unit, 6)} to"
    labels = {
        "r0": "R0",
        "infectious": "Infectious in the long run",
        "prevalence": "Prevalence",
        "cases": f"Cases {window} {moment(result.until, unit, 4 if is_whole else 6)}",
        "cases_averted": "Cases averted",
        "share_averted": "Share averted",
        "age_at_infection": f"Age at infection{in_units}",
        "period": f"Period{in_units}",
    }
    rows = [["", *(outcome.name for outcome in result.outcomes)]]
    rows += [[f"  {label}", *(_cell(one, one, key) for one in result.outcomes)] for key, label in labels.items()]
    each = [{part.states: part for part in outcome.populations} for outcome in result.outcomes]
    for states, first in each[0].items() if 1 < len(each[0]) <= _MOST_POPULATIONS else ():
        rows.append([f"  {first.role.capitalize()}: {listed(shortened(model, states), most=5)}", *[""] * len(each)])
        for key in ("infectious", "prevalence", "cases", "cases_averted"):
            cells = (_cell(one, parts.get(states), key) for one, parts in zip(result.outcomes, each, strict=True))
            rows.append([f"    {labels[key]}", *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
    sense = f"  The long run is {SENSES[result.long_run]}, after the last event. R0 is at the start."
    return "\n".join(["Scenarios", *lines, sense, *_life_expectancies(result)])


def _cell(outcome: Outcome, part: Outcome | PopulationOutcome | None, key: str) -> str:
    if (value := getattr(part, key, None)) is None:
        return "undecided" if outcome.undecided and key in _OF_THE_LONG_RUN else "none"
    if key == "infectious" and math.isinf(value):
        return "no limit"
    return percent(value) if key == "share_averted" else number(value)


def _life_expectancies(result: Comparison) -> list[str]:
    unit = result.runs[0].model.time_unit
    lines = [f"Life expectancy{f' ({unit})' * bool(unit)}"]
    for at, one in enumerate(result.outcomes):
        if one.life_expectancy is None or one.life_gained is None:
            return []
        gain = f", a gain of {number(one.life_gained, 3)}" if at else ""
        lines.append(f"  {one.name}: {number(one.life_expectancy)}{gain}")
    return lines


@presentation.summary.register
def _policy(result: Policy) -> str:
    name, first = result.axis.name, f"{number(result.outcomes[0])} at {result.axis.name} = {number(result.axis.low)}"
    lines = [f"It is {first}, and {number(result.outcomes[-1])} at {name} = {number(result.axis.high)}."]
    if result.worst is None or result.worst_outcome is None:
        lines.append(f"No value of {name} in between makes it greater than at the start.")
    else:
        ranges = listed(f"from {number(low)} to {number(high)}" for low, high in result.harmful)
        times = f", {number(result.worst_ratio, 3)} times as much" if result.worst_ratio else ""
        lines.append(f"It is greater than at the start with {name} {ranges}.")
        lines.append(f"It is greatest at {name} = {number(result.worst)}: {number(result.worst_outcome)}{times}.")
    return "\n".join([f"{result.outcome} in the steady state", *(wrapped(line, "  ") for line in lines)])
