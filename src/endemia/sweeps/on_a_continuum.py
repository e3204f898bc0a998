"""One set of values of a model in continuous age or space, or with clocks."""

import numpy as np

from endemia.continuum.equations import equations_of
from endemia.continuum.equilibria import steady_profiles
from endemia.continuum.run import simulate
from endemia.model.definition import Model
from endemia.results import Array
from endemia.sweeps.job import Piece


def totals_named(model: Model) -> tuple[str, ...]:
    """The outputs: a `let` that differs from place to place may have no total."""
    return simulate(model, [equations_of(model).system.start_time]).names


def paths(model: Model, times: Array, names: tuple[str, ...]) -> Piece:
    """At the usual accuracy of such a run. A set that falls short of it is marked."""
    run = simulate(model, times)
    doubts = [warning.partition(":")[0] for warning in run.warnings if warning.startswith("The outputs may be wrong")]
    return Piece({name: run[name][None] for name in names}, dict(enumerate(doubts)))


def long_run(model: Model, with_period: bool) -> Piece:
    if not (found := steady_profiles(model).found):
        return Piece({}, {0: "no steady state was found"})
    totals = np.array([list(found[-1].state.values())])
    infectious = totals[:, equations_of(model).structure.infectious].sum(axis=1)
    period = found[-1].period if with_period and found[-1].kind == "endemic" else None
    return Piece(
        {"prevalence": infectious / totals.sum(), "infectious": infectious, "period": np.array([period], float)}, {}
    )
