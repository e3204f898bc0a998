"""An ensemble of stochastic runs in words."""

import math

from endemia import presentation
from endemia.prose import moment, number, percent
from endemia.stochastic.ensemble import Ensemble, FadeOut, MajorOutbreak


@presentation.summary.register
def _summary(runs: Ensemble) -> str:
    how = "exact simulation" if runs.method == "exact" else "tau-leaping"
    return "\n  ".join([f"Stochastic runs: {runs.runs:,}, by {how}, with seed {runs.seed}", *_findings(runs)])


@presentation.findings.register
def _findings(runs: Ensemble) -> list[str]:
    found, unit = [], runs.model.time_unit
    if fade := runs.fade_out:
        when = "" if fade.median_time is None else f"; half of those are over by {moment(fade.median_time, unit)}"
        found.append(f"Nobody is infected at {moment(runs.times[-1], unit)} in {_share(fade)}{when}.")
    if major := runs.major_outbreak:
        text = f"A major outbreak, of more than {number(math.floor(major.threshold))} cases, occurs in {_share(major)}"
        found.append(text + f", with {major.undecided} still undecided." if major.undecided else text + ".")
        if (theory := major.branching_process) is None:
            found.append(f"A branching process cannot be set beside that, because {major.reason}.")
        else:
            found.append(f"A branching process, with the susceptible held as at the start, gives {percent(theory)}.")
    return found


def _share(part: FadeOut | MajorOutbreak) -> str:
    low, high = map(percent, part.interval)
    return f"{percent(part.probability)} of runs (95% interval {low} to {high})"
