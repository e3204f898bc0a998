"""`petab`: a PEtab problem, which is a model, its experiments and what to estimate; and its fit."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from endemia import presentation
from endemia.analysis.reproduction_number import r0
from endemia.diagnostics import Code, Diagnostic
from endemia.errors import EndemiaError, InputError
from endemia.extras import Axes, Figure
from endemia.files import write_atomically
from endemia.inference.bayesian import Posterior, Prior
from endemia.inference.density import ParameterTransform
from endemia.inference.estimates import Derived, Estimate, derived_estimates, estimates, quantities
from endemia.inference.families import Observations, standardised
from endemia.inference.intervals import Intervals, ProfileLikelihood
from endemia.inference.maximum_likelihood import maximise
from endemia.inference.petab.conditions import (
    Condition,
    Experiment,
    Setting,
    aliases_of,
    from_conditions,
    from_experiments,
)
from endemia.inference.petab.likelihood import PetabLikelihood, SteadyStateRuns, model_at, preequilibration, prior_of
from endemia.inference.petab.tables import Tables, Term, cell_of, faulty, measured_terms, read_tables
from endemia.io.model_files import convert, with_infected
from endemia.io.sbml.importing import Sbml, read_sbml
from endemia.ir.expression import Name
from endemia.model.definition import Model
from endemia.model.validation import require
from endemia.prose import listed
from endemia.results import Array, Result
from endemia.structure.forcing import long_run_warnings
from endemia.structure.infection import infection
from endemia.workers import Workers, require_whole

_WIDE = 100  # bounds this many times apart are searched on a logarithmic scale


def petab(path: str | os.PathLike[str], infected: Sequence[str] = ()) -> "PetabProblem":
    """Read a parameter estimation problem in the PEtab format, version 1 or 2.

    Args:
        path: The problem's YAML file, which names its SBML model and its tables. They must lie beside it.
        infected: The infected species, if they are not found rightly from the reactions. They matter only for R0.

    Returns:
        PetabProblem: With `fit()`, `nominal()`, `model(condition)` and `with_values(...)`.

    Example:
        >>> found = endemia.petab("problem.yaml").fit(starts=20)  # doctest: +SKIP
        >>> found.parameters, found.log_likelihood, found.r0  # doctest: +SKIP
    """
    tables = read_tables(Path(path))
    values = {str(name): _nominal(row) for name, row in tables.parameters.iterrows()}
    for name in (name for name, value in values.items() if not math.isfinite(value)):
        raise faulty(f"the parameter '{name}' has no nominal value")
    problem = PetabProblem(tables, read_sbml(tables.sbml), values, infected)
    if not problem.conditions:
        raise faulty(f"{path} has no measurements", "Check its measurement table.")
    return problem


def _nominal(row: "pd.Series[float]") -> float:
    """An estimate that has none starts midway between its bounds."""
    value, low, high = (float(row.get(column, math.nan)) for column in ("nominalValue", "lowerBound", "upperBound"))
    if not math.isnan(value) or not row["estimate"]:
        return value
    return math.sqrt(low * high) if _is_logged(row) and low > 0 else (low + high) / 2


def _is_logged(row: Any) -> bool:
    """Format 2 leaves the scale to the program."""
    if scale := cell_of(row, "parameterScale"):
        return scale != "lin"
    return bool(0 < _WIDE * row.get("lowerBound", math.nan) <= row.get("upperBound", math.nan))


@dataclass(frozen=True, eq=False, repr=False)
class PetabProblem:
    """A model, the experiments that it was measured in, and what to estimate. `values` are nominal, and linear."""

    tables: Tables
    sbml: Sbml
    values: dict[str, float]
    infected: Sequence[str] = ()

    @cached_property
    def _aliases(self) -> dict[str, str]:
        return aliases_of(self.tables, self.sbml.contents)

    @cached_property
    def _experiments(self) -> tuple[dict[str, Experiment], list[str]]:
        tables, symbols, aliases = self.tables, {*self.sbml.contents.symbols, *self.values}, self._aliases
        return from_conditions(tables, symbols) if tables.version == 1 else from_experiments(tables, symbols, aliases)

    @property
    def measured_in(self) -> list[str]:
        """For each measurement, the name of its condition or experiment."""
        return self._experiments[1]

    @cached_property
    def terms(self) -> list[Term]:
        tables, experiments, symbols = self.tables, self._experiments[0], self.sbml.contents.symbols
        targets = set(tables.conditions.columns if tables.version == 1 else tables.conditions["targetId"])
        targets -= {"conditionName", *self._aliases}
        starts = [(name, experiments[name].periods[0][0]) for name in self.measured_in]
        terms = list(measured_terms(tables, {*symbols, *self.values, *targets, *self._aliases}, self._aliases, starts))
        formulas = " ".join(tables.observables[["observableFormula", "noiseFormula"]].astype(str).to_numpy().ravel())
        observed = {*re.findall(r"\w+", formulas), *(name for term in terms for name in term.names)}
        for target in sorted(targets - {*symbols, *observed}):
            raise faulty(f"the condition table sets '{target}', which is not in the model")
        for term in terms:
            known = {*symbols, *self.values, *experiments[term.condition].targets}
            for name in sorted(targets.intersection(term.names) - known):
                raise faulty(f"the condition '{term.condition}' gives no value to '{name}', which an observable uses")
        return terms

    @cached_property
    def conditions(self) -> dict[str, Condition]:
        """The conditions, or in format 2 the experiments, that have measurements."""
        return {name: self._condition(name) for name in dict.fromkeys(term.condition for term in self.terms)}

    def _condition(self, name: str) -> Condition:
        observed = {used for term in self.terms if term.condition == name for used in term.names}
        setting = Setting(self.sbml, self.values, self._aliases, self.tables.version)
        found = setting.condition(self._experiments[0][name], observed)
        return replace(found, model=with_infected(found.model, self.infected))

    def model(self, condition: str) -> Model:
        """The model at the nominal values, starting from any pre-equilibration.

        Args:
            condition: The id of a condition, or in format 2 of an experiment.
        """
        require(Name(condition), list(self._experiments[0]), "a condition")
        return model_at(self._condition(condition), {})

    def _models_at(self, parameters: Mapping[str, Estimate]) -> dict[str, Model]:
        """For each condition that has measurements, with these in place of some nominal values."""
        values = {name: part.estimate for name, part in parameters.items()}
        return {key: model_at(part, values) for key, part in self.conditions.items()}

    def with_values(self, /, **values: float | str) -> "PetabProblem":
        """The problem with other nominal values, which is where a fit starts and what it leaves the fixed ones at.

        Args:
            **values: By their ids in the parameter table, on a linear scale.
        """
        numbers = {}
        for name, value in values.items():
            require(Name(name), self.values, "in the parameter table")
            try:
                numbers[name] = float(value)
            except (TypeError, ValueError):
                numbers[name] = math.nan
            if not math.isfinite(numbers[name]):
                raise InputError("E206", f"the value of {name} cannot be {value!r}", "Give one finite number.")
        return replace(self, values=self.values | numbers) if numbers else self

    def nominal(self) -> "PetabFit":
        """The model beside the measurements at the nominal values, with nothing estimated."""
        likelihood = self._likelihood((), np.empty((0, 2)))
        return _result(self, likelihood.observations(np.empty(0)), None, False)

    def fit(
        self,
        *,
        estimate: Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        intervals: str = "wald",
        starts: int | None = None,
        seed: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> "PetabFit":
        """Estimate the parameters by maximum likelihood, or with the table's priors as the posterior's mode.

        Args:
            estimate: The parameters to estimate, in place of those that the table marks.
            bounds: The lowest and highest value of some estimates, in place of the table's.
            intervals: Whether the 95% intervals are from the Fisher information, or by profile likelihood.
            starts: The number of local searches; 1 starts only from the nominal values. By default, until they find
                little new.
            seed: Of the random starts, which fill the bounds on each parameter's own scale.
            workers: The number of threads; 1 by default.
            executor: To use in place of threads.

        Returns:
            PetabFit: The `parameters` with their intervals, and the `models` and `r0` of each condition.
        """
        require(Name(intervals), ("wald", "profile"), "a kind of interval for a PEtab problem")
        require_whole(1, starts=starts)
        require_whole(0, seed=seed)
        table = self.tables.parameters
        chosen = [estimate] if isinstance(estimate, str) else estimate or table.index[table["estimate"] == 1]
        names = list(dict.fromkeys(chosen))
        if not names:
            raise InputError("E304", "the parameter table estimates nothing", "Use --estimate a,b, or --nominal.")
        limits, priors = self._limits_and_priors(names, bounds or {})
        posterior = Posterior(likelihood := self._likelihood(names, limits), priors)
        if likelihood.count + len(posterior.informative) <= len(names):
            message = f"{likelihood.count} measured values are too few to estimate {len(names)}"
            raise InputError("E304", message, "Estimate fewer, with --estimate.")
        # Threads gain nothing, since Python adds up the terms.
        best = maximise(posterior, starts, seed, Workers(1 if workers is None else workers, executor))
        found = ProfileLikelihood(best) if intervals == "profile" else Intervals(best)
        return _result(self, likelihood.observations(best.values), found, bool(posterior.informative))

    def _likelihood(self, names: Sequence[str], limits: Array) -> PetabLikelihood:
        """PEtab's bounds are meant to be searched throughout, on each parameter's own scale."""
        is_logged = np.array([_is_logged(self.tables.parameters.loc[name]) for name in names], dtype=bool)
        transform = ParameterTransform.around(np.array([self.values[name] for name in names]), limits)
        transform = replace(transform.logarithmic(is_logged), fills_bounds=True)
        return PetabLikelihood(self.conditions, self.terms, self.values, names, transform)

    def _limits_and_priors(
        self, names: Sequence[str], bounds: Mapping[str, tuple[float, float]]
    ) -> tuple[Array, list[Prior]]:
        for name in bounds:
            require(Name(name), names, "estimated")
        limits, priors = [], []
        for name in names:
            require(Name(name), self.values, "in the parameter table")
            row = self.tables.parameters.loc[name].to_dict()
            low, high = bounds.get(name, (row.get("lowerBound", math.nan), row.get("upperBound", math.nan)))
            low = (0 if self.values[name] >= 0 else -math.inf) if math.isnan(low) else low
            high = math.inf if math.isnan(high) else high
            priors.append(prior := prior_of(name, row, self.tables.version))
            low, high = max(low, prior.support[0]), min(high, prior.support[1])
            if not low < high:
                raise InputError("E211", f"the bounds of '{name}' leave no room", "Write the lower bound first.")
            limits.append((low, high))
        return np.array(limits, dtype=float), priors

    def __repr__(self) -> str:
        estimated = int(self.tables.parameters["estimate"].sum())
        sizes = f"{len(self.tables.measurements)} measurements, {estimated} estimates"
        return f"<PEtab problem {self.tables.files[0].name}: {sizes}; conditions {', '.join(self.conditions)}>"


@dataclass(frozen=True, repr=False, eq=False)
class PetabFit(Result):
    """A PEtab problem's model beside its measurements, at the estimates or at the nominal values."""

    topic = presentation.Topic.PETAB

    problem: PetabProblem
    observations: Sequence[Observations]  # for each of the problem's terms
    intervals: Intervals | None  # None at the nominal values
    has_priors: bool
    parameters: dict[str, Estimate]
    r0: dict[str, Estimate | None]  # by condition
    undecided: tuple[Diagnostic, ...] = ()  # why an R0 is None

    @cached_property
    def models(self) -> dict[str, Model]:
        """For each condition that has measurements, ready for any other function."""
        return self.problem._models_at(self.parameters)

    @property
    def log_likelihood(self) -> float:
        """Without any priors."""
        return sum(part.log_likelihood for part in self.observations)

    @property
    def chi2(self) -> float:
        """The sum of the squared residuals, in units of the noise."""
        with np.errstate(all="ignore"):
            return float(np.square(self.to_pandas()["residual"].to_numpy()).sum())

    @property
    def aic(self) -> float:
        """NaN at the nominal values."""
        return 2 * (len(self.parameters) - self.log_likelihood) if self.intervals else math.nan

    @cached_property
    def warnings(self) -> tuple[Diagnostic, ...]:  # type: ignore[override]
        frozen = (one for name, model in self.models.items() if self.r0[name] for one in long_run_warnings(model))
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
            message = f"On a bound, so that the intervals are only rough: {listed(stuck)}."
            yield Diagnostic(Code.ESTIMATE_ON_BOUND, message)
        ends, mend = self.intervals.optimum.searches, "Try more starts with --starts."
        if not ends.converged[ends.best]:
            message = f"The search stopped before it settled, so a better fit may exist. {mend}"
            yield Diagnostic(Code.SEARCH_NOT_CONVERGED, message)
        elif ends.starts > 1 and ends.agreeing == 1:
            message = f"Only one start reached this fit, so a better one may exist. {mend}"
            yield Diagnostic(Code.OPTIMUM_FOUND_ONCE, message)
        if self.intervals.better is not None:
            yield Diagnostic(Code.BETTER_FIT_SEEN, f"A profile came upon a better fit than this one. {mend}")
        yield from self.intervals.warnings
        series = self._labelled().groupby(["condition", "observableId"], sort=False)
        if runs := [str(name) for (_, name), rows in series if _is_correlated(rows)]:
            message = (
                f"Neighbouring residuals of {listed(dict.fromkeys(runs))} are alike, as they are for running totals. "
                "PEtab takes them to be independent, so the intervals are too narrow."
            )
            yield Diagnostic(Code.AUTOCORRELATED_RESIDUALS, message)

    def _labelled(self) -> pd.DataFrame:
        return self.to_pandas().assign(condition=self.problem.measured_in)

    def to_pandas(self) -> pd.DataFrame:
        """The measurement table, with the model's `simulation` and the `residual` in units of the noise."""
        table = self.problem.tables.measurements.copy()
        columns = np.empty((2, len(table)))
        for term, part in zip(self.problem.terms, self.observations, strict=True):
            columns[0, term.rows] = part.first[0]
            columns[1, term.rows] = standardised(part.family, part.measured, part.first[0], part.second[0])
        return table.assign(simulation=columns[0], residual=columns[1])

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the model with its estimates, and return the files written.

        Args:
            path: A `.epi` or SBML file. If there are several conditions, each adds its id to the name.
        """
        path, written = Path(path), []
        for name, model in self.models.items():
            suffix = re.sub(r"\W", "_", name)
            written.append(path if len(self.models) == 1 else path.with_stem(f"{path.stem}-{suffix}"))
            convert(model, written[-1])
        return written

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Write PEtab's simulation table: the measurement table with the model's values in place of the measured.

        Args:
            path: Its columns are separated by tabs if its name ends in `.tsv`, and otherwise by commas.
        """
        table = self.to_pandas().drop(columns=["measurement", "residual"])
        # The cells are a stranger's, and a spreadsheet would take these for formulas.
        table = table.replace(r"^(?=[=@]|[-+](?![\d.;eE+-]*$))", "'", regex=True)
        table = table.rename(columns=lambda title: title.lstrip("=@+-"))
        separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
        write_atomically(Path(path), table.to_csv(sep=separator, index=False, lineterminator="\n"))

    def to_dict(self) -> dict[str, Any]:
        """What `endemia fit --json` prints. Its `r0` has a value only if there is one condition."""
        return presentation.record(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        from endemia.plots.measurements import together

        return together(ax, self._labelled(), self.problem.sbml.time_unit)

    def figure(self) -> Figure:
        """Like `plot`, but with a panel for each observable and condition."""
        from endemia.plots.measurements import panels

        return panels(self._labelled(), self.problem.sbml.time_unit)


def _result(
    problem: PetabProblem, observations: Sequence[Observations], intervals: Intervals | None, has_priors: bool
) -> PetabFit:
    """With R0 under each condition. Where a model has infection but no finite R0, a warning says why."""
    parameters = estimates(intervals) if intervals else {}
    numbers, undecided = dict[str, Estimate | None](), list[Diagnostic]()
    for name, model in problem._models_at(parameters).items():
        try:
            numbers[name], reason = None, (own := r0(model)).reason
            if own.status == "finite" and own.value is not None:
                found = _r0(own.value, model, problem.conditions[name], intervals, parameters)
                numbers[name], reason, undecided = found.estimates[0], "", [*undecided, *found.warnings]
        except EndemiaError as error:
            numbers[name], reason = None, error.message
        if reason and infection(model).infected.any():
            message = f"R0 in {name} is not given: {reason.rstrip('.')}."
            undecided.append(Diagnostic(Code.CONSEQUENCE_UNDECIDED, message))
    return PetabFit(problem, observations, intervals, has_priors, parameters, numbers, tuple(undecided))


def _r0(
    value: float, model: Model, condition: Condition, intervals: Intervals | None, parameters: dict[str, Estimate]
) -> Derived:
    own, earlier = (
        {name: at for at, name in enumerate(parameters) if part and name in part.parameters}
        for part in (condition, condition.before)
    )
    if not (intervals and (own or earlier)):
        return Derived([Estimate(value, None, None, True, interval_method="none")])
    # The size of the population, and so R0, may depend on the estimates through the pre-equilibration.
    names = [*own, *(condition.before.quantities if condition.before and earlier else ())]
    r0_at, is_slow = quantities(model, names, ["r0"])
    steady = preequilibration(condition, list(earlier)) if earlier else None

    def at_each(values: Array) -> Array:
        inputs = values[:, list(own.values())]
        if steady:
            runs = SteadyStateRuns(steady, len(values), with_sensitivities=False)
            inputs = np.hstack([inputs, runs.run(values[:, list(earlier.values())])[0]])
        return r0_at(inputs)

    what = f"R0 in {condition.name}"
    return derived_estimates(what, intervals, parameters.values(), at_each, np.array([math.inf]), is_slow)


def _is_correlated(rows: pd.DataFrame) -> bool:
    """Beyond what independent errors would show about once in 700 times."""
    errors = rows.sort_values("time")["residual"].to_numpy()
    return bool(len(errors) >= 10 and errors[1:] @ errors[:-1] > 3 / math.sqrt(len(errors)) * (errors @ errors))
