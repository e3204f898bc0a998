"""The likelihood of a PEtab problem as a log density, and the priors in its parameter table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from endemia.errors import EndemiaError
from endemia.inference.density import ParameterTransform
from endemia.inference.families import ObservationLikelihood, Observations, ObservationWorkspace
from endemia.inference.petab.conditions import Condition
from endemia.inference.petab.measurements import Term, cell_of
from endemia.inference.petab.simulation import Runs, Simulator
from endemia.inference.petab.tables import beyond, faulty
from endemia.inference.priors import Prior
from endemia.io.sbml.mathml import TIME
from endemia.ir import graph
from endemia.ir.derivatives import jacobian
from endemia.ir.interpreter import evaluate
from endemia.model.definition import Model
from endemia.model.lowering import lower
from endemia.results import Array
from endemia.systems.integration.runs import Batch

_LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
# How many numbers each prior takes. Format 1 spells log-normal as logNormal, and so on.
_COUNTS = dict.fromkeys(("uniform", "normal", "laplace", "cauchy", "gamma"), 2)
_COUNTS |= dict.fromkeys(("loguniform", "lognormal", "loglaplace"), 2)
_COUNTS |= dict.fromkeys(("chisquare", "exponential", "rayleigh"), 1)
_LARGEST_LOGARITHM = 700


class PetabLikelihood(ObservationLikelihood):
    """`values` has every parameter of the table, and `names` are those that are estimated."""

    batch_size = 32
    hint = "Look for a spread that is not positive, or the logarithm of zero; or start elsewhere with --set."

    def __init__(
        self,
        conditions: Mapping[str, Condition],
        terms: Sequence[Term],
        values: Mapping[str, float],
        names: Sequence[str],
        transform: ParameterTransform,
    ) -> None:
        super().__init__(names, transform, sum(len(term.rows) for term in terms))
        self.conditions, self.terms, self.values = conditions, terms, values
        self.times = {
            key: np.unique(np.concatenate([term.times for term in terms if term.condition == key]))
            for key, part in conditions.items()
            if part.quantities
        }
        self.simulators = {key: Simulator(conditions[key], names, times) for key, times in self.times.items()}
        self.is_quick = all(part.is_on_lanes for part in self.simulators.values())
        self.graphs = [_graphs(term) for term in terms]

    def __reduce__(self) -> tuple[Any, ...]:
        return PetabLikelihood, (self.conditions, self.terms, self.values, self.names, self.transform)

    def new_workspace(self, size: int, with_gradient: bool) -> ObservationWorkspace:
        return _Experiments(self, size, with_gradient)

    def observations(self, values: Array) -> Sequence[Observations]:
        """For each term, at one set of values, even if they have no likelihood."""
        work = self.new_workspace(1, False)
        work.values[0] = values
        work.run(1)
        if work.failure:
            raise work.failure
        return work.observations


def _graphs(term: Term) -> tuple[list[str], tuple[graph.Node, ...]]:
    """The names that it uses; then the family's two arguments, and the derivatives of both in each name."""
    names = term.names
    scope = {name: graph.state(name) for name in names}
    both = [lower(formula, scope, Model()) for formula in (term.expected, term.dispersion)]
    return names, (*both, *(part for name in names for part in jacobian(both, [scope[name]])))


class _Experiments(ObservationWorkspace):
    def __init__(self, likelihood: PetabLikelihood, size: int, with_gradient: bool) -> None:
        super().__init__(np.zeros((size, len(likelihood.names))), with_gradient)
        simulators, self._likelihood = likelihood.simulators.items(), likelihood
        self._runs = {key: Runs(simulator, size, with_gradient) for key, simulator in simulators}
        self._columns = {key: [*map(likelihood.names.index, simulator.free)] for key, simulator in simulators}

    @property
    def batches(self) -> Sequence[Batch]:
        return [batch for run in self._runs.values() for batch in run.batches]

    @property
    def failure(self) -> EndemiaError | None:
        return next(filter(None, (run.failure for run in self._runs.values())), None)

    def observe(self, values: Array, step_limit: int | None) -> list[Observations]:
        for key, run in self._runs.items():
            run.run(values[:, self._columns[key]], step_limit)
        likelihood, size, found = self._likelihood, self.gradient.shape[1], []
        for term, (names, graphs) in zip(likelihood.terms, likelihood.graphs, strict=True):
            shape, inputs = (len(values), len(term.times)), [self._input(term, name, values) for name in names]
            known = {graph.state(name): value for name, (value, _, _) in zip(names, inputs, strict=True)}
            numbers = [np.broadcast_to(part, shape) for part in evaluate(graphs if size else graphs[:2], known)]
            sensitivities = np.zeros((2, *shape, size))
            for at, (_, columns, changes) in enumerate(inputs if size else ()):
                for side in (0, 1):
                    if columns and graphs[2 + 2 * at + side] is not graph.ZERO:
                        sensitivities[side][..., columns] += numbers[2 + 2 * at + side][..., None] * changes
            found.append(Observations(term.family, term.measured, numbers[0], numbers[1], sensitivities))
        return found

    def _input(self, term: Term, name: str, values: Array) -> tuple[Array, list[int], Array | float]:
        """A name's values, the estimates that move it, and its derivatives in those."""
        likelihood, key = self._likelihood, term.condition
        if name in (quantities := list(likelihood.conditions[key].quantities)):
            at, rows = quantities.index(name), np.searchsorted(likelihood.times[key], term.times)
            run, columns = self._runs[key], self._columns[key] if self.gradient.size else []
            return run.found[:, rows, at], columns, run.sensitivities[:, rows, at] if columns else 0.0
        if name in likelihood.names:
            columns = [likelihood.names.index(name)]
            return values[:, columns], columns, 1.0
        fixed = term.times if name == TIME.name else term.numbers.get(name, likelihood.values.get(name))
        return np.asarray(fixed, dtype=float), [], 0.0


def prior_of(name: str, row: Any, version: int) -> Prior:
    """From a row of the parameter table, in either format."""
    columns = (
        ("objectivePriorType", "objectivePriorParameters") if version == 1 else ("priorDistribution", "priorParameters")
    )
    given, cell = (
        cell_of(row, columns[0], "parameterScaleUniform" if version == 1 else "uniform"),
        cell_of(row, columns[1]),
    )
    is_scaled = version == 1 and given.startswith("parameterScale")
    kind = (given.removeprefix("parameterScale") if is_scaled else given).lower().replace("-", "")
    if kind not in _COUNTS:
        raise beyond(f"the {given} prior of '{name}'", "Choose one of those that the format lists.")
    if kind == "uniform" and not cell:
        return Prior("uniform", -math.inf, math.inf)
    try:
        numbers = [float(part) for part in cell.split(";")]
    except ValueError:
        numbers = []
    if len(numbers) != _COUNTS[kind] or not (np.isfinite(numbers).all() or "uniform" in kind):
        wanted = "one number" if _COUNTS[kind] == 1 else "two numbers, with a semicolon between"
        raise faulty(f"the prior of '{name}' needs {wanted}")
    first, last = numbers[0], numbers[-1]
    base = _LOG_BASES[row["parameterScale"]] if is_scaled else 0.0
    if kind == "uniform":
        low, high = (math.exp(min(end * base, _LARGEST_LOGARITHM)) if base else end for end in numbers)
        return Prior(kind, low, high)
    if not last > 0 or (kind in ("gamma", "loguniform") and not first > 0):
        fault = "spread" if first > 0 or last <= 0 else "first number"
        raise faulty(f"the prior of '{name}' must have a positive {fault}")
    if kind in ("lognormal", "loglaplace") or (base and kind in ("normal", "laplace")):
        if abs(location := first * (base or 1)) > _LARGEST_LOGARITHM:
            raise faulty(f"the prior of '{name}' is centred on {first:g}", "Give the mean of the logarithm.")
        return Prior(f"log{kind.removeprefix('log')}", math.exp(location), last * (base or 1), bool(base))
    match kind:
        case "gamma":
            return Prior(kind, first, 1 / last)
        case "chisquare":
            return Prior("gamma", first / 2, 0.5)
        case "exponential":
            return Prior(kind, 1 / first)
    return Prior(kind, first, last)
