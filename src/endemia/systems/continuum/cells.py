"""The equal cells of a run. In age, a cell's width is also the step in time."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from endemia.errors import InputError
from endemia.numerics.radau_mesh import Mesh
from endemia.results import Array
from endemia.systems.continuum.equations import Equations
from endemia.systems.continuum.population import last_age, oldest_age
from endemia.systems.continuum.rates import Rates
from endemia.systems.continuum.steady import NoSteadyState

_NEGLIGIBLE = 1e-7  # of the greatest density, where ages have no end
_FEWEST, _MOST_TO_FIT = 100, 3000  # cells


def top_of(equations: Equations) -> float:
    if not equations.is_endless:
        return equations.high
    try:
        top = oldest_age(equations, _NEGLIGIBLE)
    except NoSteadyState as error:
        if not error.is_certain:
            raise
        top = equations.low + equations.year  # nobody is born
    if equations.continuum.starts_steady:
        return top
    mesh = Mesh(equations.low + (top - equations.low) * np.append(0, np.geomspace(1, 4096, 120)), 1)
    start = Rates(equations, mesh).start
    if (last := last_age(mesh, start, _NEGLIGIBLE)) is None:
        hint = "A starting value is people per unit of age. Make it fall with age, as in 1000 * survival."
        raise InputError("E245", "ages have no end, so the starting values hold infinitely many people", hint)
    return last


def common_step(lengths: Iterable[float], least: float) -> float | None:
    """The longest of which the lengths are all multiples, leaving out any that would make it shorter than `least`."""
    step = None
    for length in (float(length) for length in lengths if length >= least):
        ratio = Fraction(length / (step or length)).limit_denominator(int((step or length) / least))
        if math.isclose(ratio, length / (step or length), rel_tol=1e-9):
            step = (step or length) / ratio.denominator
    return step


def age_cells(equations: Equations, top: float) -> Mesh:
    """The coarsest worth running. Its edges fall on the ages at which something happens, as far as they can."""
    low, span = equations.low, top - equations.low
    ends = [] if equations.is_endless else [span]
    lengths = [*(age - low for age in equations.gates), *ends, *(equations.marks(top) - low)]
    lengths += [equations.year] if ends else []  # outputs and changes of policy tend to fall on whole years
    step = common_step(lengths, span / _MOST_TO_FIT / (1 + equations.is_endless))
    step = step or equations.year * 2 ** math.ceil(math.log2(span / equations.year))
    while step > span / _FEWEST / (1 + 4 * equations.is_endless):
        step /= 2
    return Mesh(low + step * np.arange(round(span / step) + 1), 1)


def halved(mesh: Mesh) -> Mesh:
    return Mesh(np.linspace(mesh.edges[0], mesh.edges[-1], 2 * len(mesh.widths) + 1), 1)


def are_multiples(lengths: Array, step: float) -> Array:
    return np.asarray(np.abs(lengths / step - np.round(lengths / step)) < 1e-6)
