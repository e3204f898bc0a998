"""A PEtab problem's model beside its measurements, at the estimates or at the nominal values."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from endemia.analysis.parameter_sets import Variants
from endemia.analysis.reproduction_number import r0
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError
from endemia.inference.estimates import derived_estimates
from endemia.inference.intervals import Intervals
from endemia.inference.petab.conditions import Condition
from endemia.inference.petab.likelihood import Found
from endemia.inference.petab.simulation import Settling, preequilibration
from endemia.inference.telling import derived_record
from endemia.inference.uncertainty import Estimate
from endemia.io.model_files import convert
from endemia.model.definition import Model
from endemia.prose import listed, number, wrapped
from endemia.results import Array, Result, fields_of, plain
from endemia.structure.forcing import long_run_warnings
from endemia.structure.infection import infection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from endemia.inference.petab.problem import Problem


@dataclass(frozen=True, repr=False, eq=False)
class PetabFit(Result):
    problem: "Problem"
    found: list[Found]
    intervals: Intervals | None  # None at the nominal values
    parameters: dict[str, Estimate]
    r0: dict[str, Estimate | None]  # by condition
    undecided: tuple[Diagnostic, ...] = ()  # why an R0 is None

    @cached_property
    def models(self) -> dict[str, Model]:
        """For each condition that has measurements, ready for any other function."""
        return self.problem.models_at({name: part.estimate for name, part in self.parameters.items()})

    @property
    def log_likelihood(self) -> float:
        """Without any priors."""
        with np.errstate(all="ignore"):
            return -float(sum(part.costs.sum() for part in self.found))

    @property
    def chi2(self) -> float:
        with np.errstate(all="ignore"):
            return float(sum(np.square(part.errors).sum() for part in self.found))

    @property
    def aic(self) -> float:
        return 2 * (len(self.parameters) - self.log_likelihood) if self.intervals else math.nan

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:  # type: ignore[override]
        frozen = (
            warning for name, model in self.models.items() if self.r0[name] for warning in long_run_warnings(model)
        )
        readings = (warning for part in self.problem.conditions.values() for warning in part.warnings)
        return tuple(dict.fromkeys([*readings, *self._doubts(), *self.undecided, *frozen]))

    def _doubts(self) -> Iterator[Diagnostic]:
        if not math.isfinite(self.log_likelihood):
            message = "The likelihood is not finite: a spread is not positive, or an expected value has no logarithm."
            yield Diagnostic(Code.LIKELIHOOD_NOT_FINITE, message)
        if self.intervals is None:
            return
        if vague := [name for name, part in self.parameters.items() if not part.identifiable]:
            message = f"The data do not determine {listed(vague)}: very different values fit about as well."
            yield Diagnostic(Code.NOT_IDENTIFIABLE, message)
        if stuck := [name for name, part in self.parameters.items() if part.at_bound]:
            yield Diagnostic(
                Code.ESTIMATE_ON_BOUND, f"On a bound, so that the intervals are only rough: {listed(stuck)}."
            )
        ends, mend = self.intervals.optimum.ends, "Try more starts with --starts."
        if not ends.is_settled[ends.best]:
            message = f"The search stopped before it settled, so a better fit may exist. {mend}"
            yield Diagnostic(Code.SEARCH_NOT_CONVERGED, message)
        elif ends.starts > 1 and ends.agreeing == 1:
            yield Diagnostic(
                Code.OPTIMUM_FOUND_ONCE, f"Only one start reached this fit, so a better one may exist. {mend}"
            )
        if getattr(self.intervals, "better", None) is not None:
            yield Diagnostic(Code.BETTER_FIT_SEEN, f"A profile came upon a better fit than this one. {mend}")
        yield from self.intervals.warnings
        if runs := [name for name, errors in self._residuals() if _is_correlated(errors)]:
            message = (
                f"Neighbouring residuals of {listed(dict.fromkeys(runs))} are alike, as they are for running totals. "
                "PEtab takes them to be independent, so the intervals are too narrow."
            )
            yield Diagnostic(Code.AUTOCORRELATED_RESIDUALS, message)

    def _residuals(self) -> Iterator[tuple[str, Any]]:
        for (_, name), rows in self._labelled().groupby(["condition", "observableId"], sort=False):
            yield str(name), rows.sort_values("time")["residual"].to_numpy()

    def _labelled(self) -> pd.DataFrame:
        return self.to_pandas().assign(condition=self.problem.measured_in)

    def to_pandas(self) -> pd.DataFrame:
        """The measurement table, with the model's `simulation` and the `residual` in units of the spread."""
        table = self.problem.tables.measurements.copy()
        columns = np.empty((2, len(table)))
        with np.errstate(all="ignore"):
            for part in self.found:
                columns[:, part.term.rows] = part.expected[0], -part.errors[0]
        return table.assign(simulation=columns[0], residual=columns[1])

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the model with its estimates. If there are several conditions, each adds its id to the file's name."""
        path, written = Path(path), []
        for name, model in self.models.items():
            suffix = re.sub(r"\W", "_", name)
            written.append(path if len(self.models) == 1 else path.with_stem(f"{path.stem}-{suffix}"))
            convert(model, written[-1])
        return written

    def summary(self) -> str:
        count = len(self.problem.tables.measurements)
        has_priors = self.intervals is not None and bool(getattr(self.intervals.optimum.objective, "priors", ()))
        how = "Most probable values, with the table's priors," if has_priors else "Maximum likelihood"
        how = how if self.intervals else "Nominal parameters"
        heading = f"{how} on {count} values: log-likelihood {self.log_likelihood:.2f}, "
        heading += f"AIC {self.aic:.2f}" if self.intervals else f"chi-squared {number(self.chi2, 6)}"
        rows = {name: str(part) for name, part in self.parameters.items()}
        for name, part in self.r0.items():
            if part:
                rows[f"R0 in {name}"] = number(part.estimate) if part.interval_method == "none" else str(part)
        width = max(map(len, rows), default=0)
        lines = [heading, *(f"  {name:<{width}} = {text}" for name, text in rows.items())]
        if self.intervals and (ends := self.intervals.optimum.ends).starts > 1:
            lines.append(wrapped(f"{ends.agreeing} of {ends.starts} starts reached the best fit.", "  "))
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """What `endemia fit --json` prints. Its `r0` has a value only if there is one condition."""
        table, keys = self.to_pandas(), ["simulationConditionId"]
        if self.problem.tables.version > 1:
            keys += ["experimentId"]
            table = table.assign(**dict.fromkeys(keys, self.problem.measured_in))
        elif "preequilibrationConditionId" in table and table["preequilibrationConditionId"].notna().any():
            keys += ["preequilibrationConditionId"]
        table = table[["observableId", *keys, "time", "measurement", "simulation"]]
        return {
            "parameters": plain(self.parameters),
            "r0": derived_record(next(iter(self.r0.values())) if len(self.r0) == 1 else None),
            "conditions": {name: {"r0": derived_record(part)} for name, part in self.r0.items()},
            "simulation": plain(table.to_dict("records")),
            "search": self.intervals and self.intervals.optimum.ends.record(),
            **fields_of(self, "log_likelihood chi2 aic warnings"),
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from endemia.inference.petab.drawing import together

        return together(ax, self._labelled(), self.problem.sbml.time_unit)

    def figure(self) -> "Figure":
        """Like `plot`, but with a panel for each observable and condition."""
        from endemia.inference.petab.drawing import panels

        return panels(self._labelled(), self.problem.sbml.time_unit)


def fit_of(
    problem: "Problem", found: list[Found], intervals: Intervals | None, parameters: dict[str, Estimate]
) -> PetabFit:
    """With R0 under each condition. Where a model has infection but no finite R0, a warning says why."""
    numbers: dict[str, Estimate | None] = {}
    undecided = []
    for name, model in problem.models_at({name: part.estimate for name, part in parameters.items()}).items():
        try:
            own, numbers[name] = r0(model), None
            reason = own.reason if infection(model).infected.any() else ""
            if own.status == "finite" and own.value is not None:
                numbers[name], reason = _r0(own.value, model, problem.conditions[name], intervals, parameters), ""
        except EndemiaError as error:
            numbers[name], reason = None, error.message if infection(model).infected.any() else ""
        if reason:
            undecided.append(
                Diagnostic(Code.CONSEQUENCE_UNDECIDED, f"R0 in {name} is not given: {reason.rstrip('.')}.")
            )
    return PetabFit(problem, found, intervals, parameters, numbers, tuple(undecided))


def _r0(
    value: float, model: Model, condition: Condition, intervals: Intervals | None, parameters: dict[str, Estimate]
) -> Estimate | None:
    own, earlier = (
        {name: at for at, name in enumerate(parameters) if part and name in part.parameters}
        for part in (condition, condition.before)
    )
    if not (intervals and (own or earlier)):
        return Estimate(value, None, None, True, interval_method="none")
    # The size of the population, and so R0, may depend on the estimates through the pre-equilibration.
    variants = Variants(model, [*own, *(condition.before.quantities if condition.before and earlier else ())])
    steady = preequilibration(condition, list(earlier)) if earlier else None

    def at_each(values: Array) -> Array:
        inputs = values[:, list(own.values())]
        if steady:
            carried, _ = Settling(steady, len(values), with_slopes=False).run(values[:, list(earlier.values())])
            inputs = np.hstack([inputs, carried])
        found, is_known = np.full((len(values), 1), np.nan), np.isfinite(inputs).all(axis=1)
        if is_known.any():
            found[is_known] = variants.thresholds(inputs[is_known])[:, :1]
        return found

    return derived_estimates(intervals, parameters.values(), at_each, np.array([math.inf]), variants.is_slow)[0]


def _is_correlated(errors: Any) -> bool:
    """Beyond what independent errors would show about once in 700 times."""
    return bool(len(errors) >= 10 and errors[1:] @ errors[:-1] > 3 / math.sqrt(len(errors)) * (errors @ errors))
