"""A PEtab problem: a model, the conditions that it was observed under, and what to estimate."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from endemia.errors import ComputationError, InputError
from endemia.inference.estimates import estimates
from endemia.inference.intervals import Intervals
from endemia.inference.maximum_likelihood import Optimum
from endemia.inference.multistart import Ends, search
from endemia.inference.petab.conditions import Condition, Experiment, Setting, aliases_of, experiments_of
from endemia.inference.petab.likelihood import Likelihood, Scores
from endemia.inference.petab.measurements import Term, cell_of, measured_terms
from endemia.inference.petab.priors import Prior, prior_of
from endemia.inference.petab.result import PetabFit, fit_of
from endemia.inference.petab.scattering import Box
from endemia.inference.petab.simulation import model_at
from endemia.inference.petab.tables import Tables, faulty, read_tables
from endemia.inference.profile_likelihood import Profiled
from endemia.inference.space import Space
from endemia.inference.timeseries.likelihood import Objective
from endemia.inference.uncertainty import Uncertainty
from endemia.io.model_files import with_infected
from endemia.io.sbml.importing import Sbml, read_sbml
from endemia.ir.expression import Name
from endemia.model.definition import Model
from endemia.model.validation import require
from endemia.progress import Progress
from endemia.workers import Workers, require_whole

_WIDE = 100  # bounds this many times apart are searched on a logarithmic scale


def petab(path: str | os.PathLike[str], infected: Sequence[str] = ()) -> "Problem":
    """The PEtab problem of that YAML file."""
    tables = read_tables(Path(path))
    values = {str(name): _nominal(row) for name, row in tables.parameters.iterrows()}
    for name in (name for name, value in values.items() if not math.isfinite(value)):
        raise faulty(f"the parameter '{name}' has no nominal value")
    problem = Problem(tables, read_sbml(tables.sbml), values, infected)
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
class Problem:
    """`values` are the nominal ones, on a linear scale."""

    tables: Tables
    sbml: Sbml
    values: dict[str, float]
    infected: Sequence[str] = ()

    @cached_property
    def _aliases(self) -> dict[str, str]:
        return aliases_of(self.tables, self.sbml.contents)

    @cached_property
    def _experiments(self) -> tuple[dict[str, Experiment], list[str]]:
        return experiments_of(self.tables, {*self.sbml.contents.symbols, *self.values}, self._aliases)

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
        """Under one condition or experiment, at the nominal values, starting from any pre-equilibration."""
        require(Name(condition), list(self._experiments[0]), "a condition")
        return model_at(self._condition(condition), {})

    def models_at(self, values: Mapping[str, float]) -> dict[str, Model]:
        return {key: model_at(part, dict(values)) for key, part in self.conditions.items()}

    def with_values(self, /, **values: float | str) -> "Problem":
        """With other nominal values, which is where a fit starts and what it leaves the fixed parameters at."""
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

    def nominal(self) -> PetabFit:
        """The model beside the measurements at the nominal values, with nothing estimated."""
        scores = Likelihood(self.conditions, self.terms, self.values, ()).at(np.empty(0), with_slopes=False)
        if scores.failure:
            raise scores.failure
        return fit_of(self, scores.found, None, {})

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
    ) -> PetabFit:
        """The arguments are those of `endemia.fit`. `estimate` and `bounds` take the place of the table's."""
        require(Name(intervals), ("wald", "profile"), "a kind of interval for a PEtab problem")
        require_whole(1, starts=starts)
        require_whole(0, seed=seed)
        table = self.tables.parameters
        names = list(
            dict.fromkeys([estimate] if isinstance(estimate, str) else estimate or table.index[table["estimate"] == 1])
        )
        if not names:
            raise InputError("E304", "the parameter table estimates nothing", "Use --estimate a,b, or --nominal.")
        limits, priors = self._limits_and_priors(names, bounds or {})
        likelihood = Likelihood(self.conditions, self.terms, self.values, names, priors)
        if likelihood.count + len(priors) <= len(names):
            message = f"{likelihood.count} measured values are too few to estimate {len(names)}"
            raise InputError("E304", message, "Estimate fewer, with --estimate.")
        is_logged = np.array([_is_logged(table.loc[name]) for name in names])
        space = Box.of(np.array([self.values[name] for name in names]), limits, is_logged)
        # Threads gain nothing, since Python adds up the terms.
        helpers = Workers(1 if workers is None else workers, executor)
        ends = search(cast(Objective, likelihood), space, starts, seed, helpers)
        scores = likelihood.at(space.values(ends.points[ends.best]))
        best = _optimum(likelihood, space, ends, scores)
        with Progress() as progress, likelihood.reporting(lambda: progress("Checking what the data determine")):
            found = Profiled(best) if intervals == "profile" else Intervals(best)
            parameters = estimates(found)
            return fit_of(self, scores.found, found, parameters)

    def _limits_and_priors(
        self, names: Sequence[str], bounds: Mapping[str, tuple[float, float]]
    ) -> tuple[np.ndarray, list[Prior]]:
        for name in bounds:
            require(Name(name), names, "estimated")
        limits, priors = [], []
        for name in names:
            require(Name(name), self.values, "in the parameter table")
            row = self.tables.parameters.loc[name].to_dict()
            low, high = bounds.get(name, (row.get("lowerBound", math.nan), row.get("upperBound", math.nan)))
            low = (0 if self.values[name] >= 0 else -math.inf) if math.isnan(low) else low
            high = math.inf if math.isnan(high) else high
            prior = prior_of(name, row, self.tables.version)
            priors += [] if prior.is_flat else [prior]
            low, high = max(low, prior.limits[0]), min(high, prior.limits[1])
            if not low < high:
                raise InputError("E211", f"the bounds of '{name}' leave no room", "Write the lower bound first.")
            limits.append((low, high))
        return np.array(limits, dtype=float), priors

    def __repr__(self) -> str:
        sizes = (
            f"{len(self.tables.measurements)} measurements, {int(self.tables.parameters['estimate'].sum())} estimates"
        )
        return f"<PEtab problem {self.tables.files[0].name}: {sizes}; conditions {', '.join(self.conditions)}>"


def _optimum(likelihood: Likelihood, space: Space, ends: Ends, scores: Scores) -> Optimum:
    if not math.isfinite(cost := float(scores.table[0, 0])):
        hint = "Look for a spread that is not positive, or the logarithm of zero; or start elsewhere with --set."
        raise scores.failure or ComputationError("E405", "the data have no finite likelihood at any values tried", hint)
    roots = [part.roots for part in scores.found]
    moves = [np.vstack([pair[side][0] for pair in roots]).any(axis=0) for side in (0, 1)]
    of_priors = np.zeros((len(likelihood.priors), len(likelihood.names)))
    for row, prior in zip(of_priors, likelihood.priors, strict=True):
        at = likelihood.names.index(prior.name)
        row[at] = math.sqrt(prior.at(scores.values[:1, at])[3][0])
    jacobian = np.vstack([*(root[0] for pair in roots for root in pair), of_priors])
    is_spread = np.asarray(moves[1] & ~moves[0])
    freedom = max(likelihood.count - int((~is_spread).sum()), 1) if is_spread.any() else None
    uncertainty = Uncertainty.of(jacobian, 1.0 if freedom is None else likelihood.count / freedom, freedom)
    return Optimum(
        objective=cast(Objective, likelihood),
        space=space,
        ends=ends,
        point=ends.points[ends.best],
        values=scores.values[0],
        cost=cost,
        found=np.empty(0),
        jacobian=jacobian,
        rss=math.nan,
        is_spread=is_spread,
        freedom=freedom,
        uncertainty=uncertainty,
    )
