"""One set of values of a model in continuous age or space, or with clocks."""

from endemia.diagnostics import Code
from endemia.evaluation.job import CASES, Evaluation, population_named
from endemia.model.definition import Model
from endemia.prose import percent
from endemia.results import Array
from endemia.systems.continuum.equations import equations_of
from endemia.systems.continuum.run import simulate


def totals_named(model: Model) -> tuple[str, ...]:
    """The outputs: a `let` that differs from place to place may have no total."""
    return simulate(model, [equations_of(model).system.start_time]).names


def paths(model: Model, times: Array, names: tuple[str, ...]) -> Evaluation:
    """At the usual accuracy of such a run. A set that falls short of it is marked."""
    run = simulate(model, times)
    is_coarse = any(warning.code is Code.COARSE_CELLS for warning in run.warnings)
    doubt = f"The outputs may be wrong by about {percent(min(run.error, 1))} of their peaks"
    found = {
        name: run.cases_in(population_named(model, name.removeprefix(CASES))) if name.startswith(CASES) else run[name]
        for name in names
    }
    return Evaluation({name: values[None] for name, values in found.items()}, {0: doubt} if is_coarse else {})
