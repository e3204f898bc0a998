"""Global sensitivity analysis: Sobol's indices, and partial rank correlation coefficients (PRCC)."""

import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from endemia.diagnostics import Code, Diagnostic, warning_keys
from endemia.errors import ComputationError, InputError, suggest
from endemia.evaluation.evaluate import Plan, job_of
from endemia.evaluation.samples import SAMPLES, Range, Samples, range_of, require_few_enough, samples_of, settable
from endemia.evaluation.sweep import Sweep, in_memory
from endemia.extras import Axes, Figure, needed, pd
from endemia.model.definition import Model
from endemia.numerics.tolerances import COARSE_RTOL
from endemia.presentation import Topic
from endemia.prose import listed
from endemia.results import Array, Result, plain
from endemia.workers import Workers, require_whole

_METHODS = ("sobol", "prcc")
INDEX_NAMES = {"first_order": "alone", "total": "with interactions", "prcc": "PRCC"}
_Z = 1.959963984540054
_WIDE, _MONOTONE = 0.1, 0.6  # half an interval; the share of the ranks' variance that a linear fit explains


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """`indices[output][kind]` is names by the index and the ends of its 95% interval. `runs` is the sweep behind it."""

    topic = Topic.EVALUATION

    method: str
    indices: dict[str, dict[str, Array]]
    runs: Sweep
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.runs.design.names

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        outputs = {
            label: {
                name: {kind: {"value": table[at, 0], "interval": table[at, 1:]} for kind, table in kinds.items()}
                for at, name in enumerate(self.names)
            }
            for label, kinds in self.indices.items()
        }
        record = {"method": self.method, "sets": self.runs.design.size, "outputs": outputs}
        return dict(plain(record | {"long_run": self.runs.long_run, **warning_keys(self.warnings)}))

    def to_pandas(self) -> "pd.DataFrame":
        frames = {}
        for label, kinds in self.indices.items():
            headings = [kind + end for kind in kinds for end in ("", "_low", "_high")]
            frames[label] = pd.DataFrame(np.hstack(list(kinds.values())), list(self.names), headings)
        return pd.concat(frames, names=["output", "parameter"])

    def _titled(self, label: str) -> dict[str, Array]:
        if label not in self.indices:
            raise InputError("E201", f"there are no indices for '{label}'", f"There are for {listed(self.indices)}.")
        return {INDEX_NAMES[kind].capitalize(): table for kind, table in self.indices[label].items()}

    def plot(self, ax: Axes | None = None, output: str | None = None) -> Axes:
        """Bars for the indices of one output.

        Args:
            ax: The Matplotlib axes to draw on; by default those of a new figure.
            output: The label of the output; by default the first.
        """
        from endemia.plots.sweeps import index_bars

        label = output or next(iter(self.indices))
        return index_bars(ax, self.names, self._titled(label), label)

    def figure(self) -> Figure:
        """Like `plot`, with a panel for each output."""
        from endemia.plots.sweeps import index_figure

        return index_figure(self.names, {label: self._titled(label) for label in self.indices})


def sensitivity(
    model: Model,
    vary: Mapping[str, Any],
    times: ArrayLike | None = None,
    outputs: Sequence[str] | None = None,
    *,
    method: str = "sobol",
    samples: int = SAMPLES,
    seed: int = 0,
    rtol: float = COARSE_RTOL,
    workers: int | None = None,
    executor: Executor | None = None,
    processes: bool = False,
) -> Sensitivity:
    """How much each value matters to each output, when all vary independently and evenly over their ranges.

    Args:
        model: The model.
        vary: Names, each with `(low, high)`, `(low, high, "log")`, or None for its declared bounds.
        times: The output times, for outputs that are taken from a run.
        outputs: Labels as in `sweep`, each of one number for a set. By default "peak" and "final_size" if there are
            times, and otherwise the summaries that suit the model.
        method: "sobol" for shares of the variance, by Saltelli's design; "prcc" for rank correlations, on a Latin
            hypercube.
        samples: "prcc" runs this many sets, and "sobol" this many times two more than the number of names.
        seed: That of the design, and of the bootstrap behind the intervals of "sobol".
        rtol: The tolerance of each run, relative to each state.
        workers: The number of threads or processes; by default one for each core. No result depends on it.
        executor: Any `concurrent.futures` executor, such as Dask's, in place of the threads.
        processes: Whether sets that cannot share the SIMD lanes may use all cores. A script then needs a `__main__`
            guard.

    Returns:
        Sensitivity: The indices with their 95% intervals, and the sweep behind them.

    Example:
        >>> ranges = {"beta": (0.3, 1), "gamma": (0.1, 0.25)}
        >>> found = endemia.sensitivity(endemia.load("sir"), ranges, outputs=["peak"], method="prcc")
        >>> bool(found.to_pandas().loc[("peak", "gamma"), "prcc"] < 0)
        True
    """
    if method not in _METHODS:
        raise InputError("E011", f"unknown method '{method}'", suggest(str(method), _METHODS, "Choose sobol or prcc."))
    if not isinstance(vary, Mapping):
        raise InputError("E033", "sensitivity needs ranges", 'Give a mapping such as {"beta": (1, 3)}.')
    settable(model, list(vary))
    require_whole(max(16, len(vary) + 4), samples=samples)
    require_whole(0, seed=seed)
    if method == "sobol":
        design = _saltelli({name: range_of(model, name, vary[name]) for name in vary}, int(samples), int(seed))
    else:
        design = samples_of(model, vary, "lhs", samples, seed)
    outputs = outputs or (None if times is None else ["peak", "final_size"])
    job = job_of(model, design, outputs, times, rtol, infinity=math.nan)
    for output in job.quantities:
        if job.shape_of(output):
            hint = f"Take one number from each run: final({output.label}), max({output.label}), or total() of a flow."
            raise InputError("E034", f"'{output.label}' is a whole trajectory", hint)
    runs = in_memory(model, Plan(job, design, Workers(workers, executor), processes))
    notes, indices = list(runs.warnings), {}
    for label, values in runs.outputs.items():
        known = values[np.isfinite(values)]
        if len(known) < (len(values) if method == "sobol" else max(len(values) // 4, len(vary) + 4)):
            mend = "Narrow the ranges" + (", or use the method prcc, which leaves them out" * (method == "sobol"))
            said = f"{label} has no indices: {len(values) - len(known):,} sets give it no value. {mend}."
            notes.append(Diagnostic(Code.NO_INDICES, said))
        elif np.ptp(known) <= 100 * rtol * np.abs(known).max():
            notes.append(Diagnostic(Code.NO_INDICES, f"{label} has no indices: it does not change over these ranges."))
        elif method == "sobol":
            indices[label] = _sobol(design, values, int(seed), label, notes)
        else:
            indices[label] = _prcc(design, values, label, notes)
    if not indices:
        raise ComputationError("E035", "no output has indices", "\n  ".join(notes))
    return Sensitivity(method, indices, runs, tuple(notes))


def _unit_cube(count: int) -> dict[str, Any]:
    return {"num_vars": count, "names": [f"x{at}" for at in range(count)], "bounds": [[0.0, 1.0]] * count}


def _saltelli(ranges: Mapping[str, Range], samples: int, seed: int) -> Samples:
    require_few_enough(samples * (len(ranges) + 2), len(ranges))
    sampler = needed("SALib.sample.sobol", "sweep", "The method sobol")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that a power of two would be more even
        shares = sampler.sample(_unit_cube(len(ranges)), samples, calc_second_order=False, seed=seed)
    columns = [span.at(column) for span, column in zip(ranges.values(), shares.T, strict=True)]
    return Samples(tuple(ranges), table=np.column_stack(columns))


def _sobol(design: Samples, values: Array, seed: int, label: str, notes: list[Diagnostic]) -> dict[str, Array]:
    analyser = needed("SALib.analyze.sobol", "sweep", "The method sobol")
    # SALib takes a seed of 0 for none.
    found = analyser.analyze(_unit_cube(len(design.names)), values, calc_second_order=False, seed=seed + 1)
    if max(found["S1_conf"].max(), found["ST_conf"].max()) > _WIDE:
        said = f"Some intervals for {label} are wide. Four times the samples would halve them."
        notes.append(Diagnostic(Code.WIDE_INDICES, said))
    keys = {"first_order": "S1", "total": "ST"}
    return {kind: found[key][:, None] + found[f"{key}_conf"][:, None] * [0, -1, 1] for kind, key in keys.items()}


def _prcc(design: Samples, values: Array, label: str, notes: list[Diagnostic]) -> dict[str, Array]:
    """The correlation of ranks after the other names' ranks are regressed out, with Fisher's interval."""
    from scipy.stats import rankdata

    is_known, count = np.isfinite(values), len(design.names)
    if not is_known.all():
        said = f"{label} has no value in {(~is_known).sum():,} sets. Its correlations describe only the others."
        notes.append(Diagnostic(Code.SETS_LEFT_OUT, said))
    ranks = rankdata(np.column_stack([design.rows(0, design.size), values])[is_known], axis=0)
    ranks -= ranks.mean(axis=0)
    found = np.zeros(count)
    for at in range(count):
        others, pair = np.delete(ranks, [at, count], axis=1), ranks[:, [at, count]]
        own, output = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        if output @ output > 1e-18 * (pair[:, 1] @ pair[:, 1]):  # otherwise the others explain it all
            found[at] = own @ output / np.sqrt((own @ own) * (output @ output))
    left = ranks[:, -1] - ranks[:, :-1] @ np.linalg.lstsq(ranks[:, :-1], ranks[:, -1])[0]
    if (explained := 1 - (left @ left) / (ranks[:, -1] @ ranks[:, -1])) < _MONOTONE:
        said = (
            f"Steady rises and falls explain only {explained:.0%} of the ranks of {label}, so these correlations can "
            "miss what matters. Use the method sobol."
        )
        notes.append(Diagnostic(Code.NOT_MONOTONE, said))
    centre, reach = np.arctanh(found.clip(-1 + 1e-16, 1 - 1e-16)), _Z / np.sqrt(len(ranks) - count - 2)
    return {"prcc": np.tanh(centre[:, None] + [0, -reach, reach])}
