"""Sweeps and sensitivity indices in words."""

import math
from collections.abc import Mapping

import numpy as np

from endemia import presentation
from endemia.analysis.long_run import SENSES, Sense
from endemia.evaluation.formats import Layout
from endemia.evaluation.sensitivity import INDEX_NAMES, Sensitivity
from endemia.evaluation.sweep import SavedSweep, Sweep
from endemia.prose import listed, moment, number

_MOST_LINES = 12


@presentation.summary.register
def _sweep(runs: Sweep) -> str:
    return _ranges(runs.layout, runs.ranges, len(runs.errors), runs.long_run)


@presentation.summary.register
def _saved_sweep(runs: SavedSweep) -> str:
    resumed = f"\nResumed after {runs.resumed:,} sets" if runs.resumed else ""
    return f"{_ranges(runs.layout, runs.ranges, runs.failed, runs.sample.long_run)}{resumed}\nWrote {runs.path}"


def _ranges(layout: Layout, ranges: Mapping[str, tuple[float, float]], failed: int, sense: Sense | None) -> str:
    design, times = layout.design, layout.times
    when = "" if times is None else f", with {len(times):,} outputs up to {moment(times[-1], layout.model.time_unit)}"
    lines = [f"{design.size:,} set{'s' * (design.size > 1)} of {listed(design.names)}{when}; {failed or 'none'} failed"]
    for label, (low, high) in list(ranges.items())[:_MOST_LINES]:
        lines.append(f"  {label}: {'none' if math.isnan(low) else f'{number(low)} to {number(high)}'}")
    lines += [f"  and {len(ranges) - _MOST_LINES} more"] * (len(ranges) > _MOST_LINES)
    return "\n".join(lines + ([f"  The long run is {SENSES[sense]}, after the last event."] if sense else []))


@presentation.summary.register
def _sensitivity(found: Sensitivity) -> str:
    title = "Sobol indices (shares of the variance)" if found.method == "sobol" else "Partial rank correlations"
    lines = [f"{title} from {found.runs.design.size:,} sets, with 95% intervals"]
    width = max(*map(len, found.names), *(len(label) - 2 for label in found.indices))
    for label, kinds in found.indices.items():
        lines.append(f"{label:<{width + 2}}  {''.join(f'{INDEX_NAMES[kind]:<27}' for kind in kinds)}".rstrip())
        for at in np.argsort(-np.abs(list(kinds.values())[-1][:, 0]), kind="stable"):
            cells = ("{:z6.3f} ({:z.3f} to {:z.3f})".format(*table[at]) for table in kinds.values())
            lines.append(f"  {found.names[at]:<{width}} {''.join(f'{cell:<27}' for cell in cells)}".rstrip())
    return "\n".join(lines)
