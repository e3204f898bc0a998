"""The negative log-likelihood of a PEtab problem, in the form that `inference.search` works on."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from endemia.errors import EndemiaError
from endemia.inference.costing import Costing, patience_after
from endemia.inference.petab.conditions import Condition
from endemia.inference.petab.measurements import Term
from endemia.inference.petab.priors import Prior
from endemia.inference.petab.simulation import Runs, Simulator
from endemia.io.sbml.mathml import TIME
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.results import Array

_AT_ONCE = 32


@dataclass(frozen=True)
class Found:
    """A term at several sets of values: sets by rows, and for the slopes sets by rows by estimates."""

    term: Term
    expected: Array
    spread: Array
    expected_slopes: Array
    spread_slopes: Array

    @property
    def errors(self) -> Array:
        return np.asarray((self.term.scaled(self.expected) - self.term.scaled(self.term.measured)) / self.spread)

    @property
    def costs(self) -> Array:
        term, errors = self.term, self.errors
        shape = np.abs(errors) + math.log(2) if term.is_laplace else (errors**2 + math.log(2 * math.pi)) / 2
        return np.asarray(shape + np.log(self.spread / term.stretch(term.measured)))

    @property
    def roots(self) -> tuple[Array, Array]:
        """Their squares are the information that lies in the expected values, and in the spreads."""
        return (
            self.expected_slopes * (self.term.stretch(self.expected) / self.spread)[..., None],
            self.spread_slopes / self.spread[..., None] * (1 if self.term.is_laplace else math.sqrt(2)),
        )

    def for_search(self) -> tuple[Array, Array]:
        """The gradient, and the root of a curvature to step by."""
        errors, (first, second) = self.errors[..., None], self.roots
        if self.term.is_laplace:  # by reweighting, since an absolute error has no curvature of its own
            gradient = np.sign(errors) * first + (1 - np.abs(errors)) * second
            first = first / np.sqrt(np.maximum(np.abs(errors), 1e-8))
        else:
            gradient = errors * first + (1 - errors**2) * second / math.sqrt(2)
        return gradient.sum(axis=1), np.concatenate([first, second], axis=1)


class Likelihood(Costing["Scores"]):
    """`values` has every parameter of the table, and `names` are those that are estimated."""

    def __init__(
        self,
        conditions: Mapping[str, Condition],
        terms: Sequence[Term],
        values: Mapping[str, float],
        names: Sequence[str],
        priors: Sequence[Prior] = (),
    ) -> None:
        super().__init__(_AT_ONCE)
        self.conditions, self.terms, self.values, self.names = conditions, terms, values, tuple(names)
        self.priors, self.count = priors, sum(len(term.rows) for term in terms)
        self.times = {
            key: np.unique(np.concatenate([term.times for term in terms if term.condition == key]))
            for key, part in conditions.items()
            if part.quantities
        }
        self.simulators = {key: Simulator(conditions[key], names, times) for key, times in self.times.items()}
        self.predictor = SimpleNamespace(is_on_lanes=all(part.is_on_lanes for part in self.simulators.values()))
        self.graphs = [_graphs(term) for term in terms]
        self.report: Callable[[], None] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.conditions, self.terms, self.values, self.names, self.priors)

    @contextmanager
    def reporting(self, report: Callable[[], None]) -> Iterator[None]:
        """`report` is called at every evaluation meanwhile."""
        self.report = report
        try:
            yield
        finally:
            self.report = None

    def _new_scores(self, size: int, with_slopes: bool) -> "Scores":
        return Scores(self, size, with_slopes)

    def at(self, values: Array, with_slopes: bool = True) -> "Scores":
        scores = Scores(self, 1, with_slopes)
        scores.values[0] = values
        scores.run(1)
        return scores

    def patience_near(self, values: Array) -> int | None:
        return patience_after([batch for run in self.at(values).runs.values() for batch in run.batches])


def _graphs(term: Term) -> tuple[list[str], tuple[graph.Node, ...]]:
    """The names that it uses; then the expected value and the spread, and the slopes of both in each name."""
    names = term.names
    scope = {name: graph.state(name) for name in names}
    both = [lower(formula, scope, Model()) for formula in (term.expected, term.spread)]
    return names, (*both, *(slope for name in names for slope in jacobian(both, [scope[name]])))


class Scores:
    """A row of `table` is the cost, its gradient and the information matrix at that row of `values`."""

    def __init__(self, likelihood: Likelihood, size: int, with_slopes: bool) -> None:
        self._likelihood, self._slopes = likelihood, len(likelihood.names) * with_slopes
        self.values, self.which = np.zeros((size, len(likelihood.names))), np.zeros(size)
        self.table = np.zeros((size + 2, 1 + self._slopes + self._slopes**2))
        self.prediction = self  # where a search puts its values
        self.found: list[Found] = []
        self.runs = {key: Runs(simulator, size, with_slopes) for key, simulator in likelihood.simulators.items()}

    @property
    def failure(self) -> EndemiaError | None:
        return next(filter(None, (run.failure for run in self.runs.values())), None)

    def run(self, count: int, patience: int | None = None, measured: None = None) -> None:
        likelihood, size, table = self._likelihood, self._slopes, self.table[:count]
        for key, run in self.runs.items():
            with np.errstate(all="ignore"):
                run.run(self.values[:count, self._columns(key)], patience)
        if likelihood.report:
            likelihood.report()
        table[:] = 0
        with np.errstate(all="ignore"):
            self.found = list(self._terms(count))
            table[:, 0] = sum(part.costs.sum(axis=1) for part in self.found)
            if size:
                gradients, roots = zip(*(part.for_search() for part in self.found), strict=True)
                root = np.concatenate(roots, axis=1)
                table[:, 1 : 1 + size] = sum(gradients)
                table[:, 1 + size :] = (root.transpose(0, 2, 1) @ root).reshape(count, len(likelihood.names) ** 2)
            for prior in likelihood.priors:
                at = likelihood.names.index(prior.name)
                cost, slope, curvature, _ = prior.at(self.values[:count, at])
                table[:, 0] += cost
                if size:
                    table[:, 1 + at] += slope
                    table[:, 1 + size + at * (size + 1)] += curvature
        table[~np.isfinite(table).all(axis=1), 0] = np.inf

    def _columns(self, condition: str) -> list[int]:
        return [self._likelihood.names.index(name) for name in self._likelihood.simulators[condition].free]

    def _terms(self, count: int) -> Iterator[Found]:
        likelihood = self._likelihood
        for term, (names, graphs) in zip(likelihood.terms, likelihood.graphs, strict=True):
            shape, inputs = (count, len(term.times)), [self._input(term, name, count) for name in names]
            known = {graph.state(name): value for name, (value, _, _) in zip(names, inputs, strict=True)}
            numbers = [np.broadcast_to(part, shape) for part in evaluate(graphs if self._slopes else graphs[:2], known)]
            slopes = np.zeros((2, *shape, self._slopes))
            for at, (_, columns, changes) in enumerate(inputs if self._slopes else ()):
                for side in (0, 1):
                    if columns and graphs[2 + 2 * at + side] is not graph.ZERO:
                        slopes[side][..., columns] += numbers[2 + 2 * at + side][..., None] * changes
            yield Found(term, numbers[0], numbers[1], slopes[0], slopes[1])

    def _input(self, term: Term, name: str, count: int) -> tuple[Any, list[int], Any]:
        """A name's values, the estimates that move it, and its slopes in those."""
        likelihood, key = self._likelihood, term.condition
        if name in (quantities := list(likelihood.conditions[key].quantities)):
            at, rows = quantities.index(name), np.searchsorted(likelihood.times[key], term.times)
            run, columns = self.runs[key], self._columns(key) if self._slopes else []
            return run.found[:, rows, at], columns, columns and run.slopes[:, rows, at]
        if name in likelihood.names:
            return self.values[:count, [likelihood.names.index(name)]], [likelihood.names.index(name)], 1.0
        fixed = term.times if name == TIME.name else term.numbers.get(name, likelihood.values.get(name))
        return np.asarray(fixed, dtype=float), [], None
