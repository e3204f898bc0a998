"""R0 as a formula. It is shown only if it gives the number that was found without it."""

import math
from dataclasses import dataclass

import numpy as np
import sympy

from endemia.ir import graph
from endemia.ir.computer_algebra import Symbolic, length, tidy, value_of
from endemia.ir.derivatives import jacobian
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.ir.symbolic_budget import CALLS, TooHard, within_budget
from endemia.model.definition import Model
from endemia.model.system import system_of
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.tolerances import FORMULA_AGREES, NEGLIGIBLE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws
from endemia.structure.infection import infection
from endemia.symbolic.closed_forms import Neighbourhood, solved_state

Rows = list[list[Symbolic]]
_LONGEST = 400


@dataclass(frozen=True)
class Derivation:
    disease_free: dict[str, Symbolic]
    F: Rows
    V: Rows
    formula: Symbolic


@dataclass(frozen=True)
class Numbers:
    """The disease-free state as it was found, with what it must keep, and what the formulas must give."""

    state: Array
    empty: Mask
    laws: ConservationLaws
    returning: Array
    F: Array
    V: Array
    value: float | None


def derive(model: Model, free: Numbers) -> Derivation | None:
    # A parameter that is zero can make the general formula singular; it is then left out.
    zeros = [name for name in model.parameter_names if model.values[name] == 0]
    found = _derive(model, free, [name for name in zeros if _imports_infection(model, free.state, name)])
    if zeros and (found is None or (found.formula is None and free.value is not None and math.isfinite(free.value))):
        return _derive(model, free, zeros) or found
    return found


def _imports_infection(model: Model, state: Array, name: str) -> bool:
    """Whether there is a disease-free state only while this parameter is zero."""
    system = system_of(model)
    gains = [system.derivatives[at] for at in np.flatnonzero(infection(model).infected)]
    return any(evaluate(gains, system.inputs(state) | {graph.parameter(name): np.float64(0.1)}, ABSORBING))


def _derive(model: Model, free: Numbers, dropped: list[str]) -> Derivation | None:
    system, value = system_of(model), free.value
    local = Neighbourhood(system, free.state, free.empty, dropped)
    state = solved_state(local, free.laws, free.returning)
    is_known = all(part in state for part, tally in zip(system.states, free.laws.tallies, strict=True) if not tally)
    matrices = within_budget(lambda: _matrices(local, state), 2 * CALLS) if is_known else None
    if matrices is None:
        return None
    for rows, numbers in zip(matrices, (free.F, free.V), strict=True):
        if not np.allclose(_numbers(rows, local.values), numbers, rtol=FORMULA_AGREES, atol=0):
            return None
    formula = None
    if value is not None and math.isfinite(value):
        formula = local.written_out(within_budget(lambda: _radius(*matrices, local.values), 2 * CALLS))
        if formula is not None and not math.isclose(value_of(formula, model.values), value, rel_tol=FORMULA_AGREES):
            formula = None
    F, V = ([list(map(local.written_out, row)) for row in rows] for rows in matrices)
    return Derivation({part.name: local.written_out(solved) for part, solved in state.items()}, F, V, formula)


def _matrices(local: Neighbourhood, state: dict[graph.Node, Symbolic]) -> tuple[Rows, Rows]:
    system = local.system
    structure = infection(system.model)
    sick = [system.states[at] for at in np.flatnonzero(structure.infected)]

    def linearised(flows: np.ndarray, sign: int) -> Rows:
        def summed(chosen: np.ndarray) -> graph.Node:
            return graph.total(system.rates[flow] for flow in np.flatnonzero(chosen & flows))

        net = [summed(sign * row > 0) - summed(sign * row < 0) for row in system.stoichiometry[structure.infected]]
        entries = [tidy(entry, local.values) for entry in local.formulas(jacobian(net, sick), state)]
        return [entries[at : at + len(sick)] for at in range(0, len(entries), len(sick))]

    return linearised(structure.new_infections, 1), linearised(~structure.new_infections, -1)


def _numbers(rows: Rows, values: dict[str, float]) -> Array:
    return np.array([[value_of(entry, values) for entry in row] for row in rows]).reshape(len(rows), len(rows))


def _radius(F: Rows, V: Rows, values: dict[str, float]) -> Symbolic:
    new, moves = (np.array([[entry != 0 for entry in row] for row in rows], dtype=bool) for rows in (F, V))
    active = np.flatnonzero(reached(moves.T, new.sum(axis=1) > 0) & reached(moves, new.sum(axis=0) > 0)).tolist()
    F, V = ([[rows[i][j] for j in active] for i in active] for rows in (F, V))
    F, V = _lumped(F, V, values)
    # Only the states at which infection starts matter (Diekmann, Heesterbeek and Roberts 2010).
    entries = [at for at, row in enumerate(F) if any(row)]
    sojourns = [[tidy(time, values) for time in _time_spent(V, entry)] for entry in entries]
    K = [
        [tidy(sympy.Add(*(f * time for f, time in zip(F[i], column, strict=True))), values) for column in sojourns]
        for i in entries
    ]
    if any(length(entry) > _LONGEST for row in K for entry in row):
        raise TooHard
    blocks = strong_components(
        np.array([[entry != 0 for entry in row] for row in K], dtype=bool).reshape(len(K), len(K))
    )
    radii = [_block_radius([[K[i][j] for j in block] for i in block], values) for block in blocks]
    radii = list(dict.fromkeys(radius for radius in radii if radius != 0))
    return sympy.Max(*radii, evaluate=False) if len(radii) > 1 else sympy.Add(*radii)


def _lumped(F: Rows, V: Rows, values: dict[str, float]) -> tuple[Rows, Rows]:
    """With like states, such as those of like patches, taken together. That leaves the spectral radius as it is.

    States are alike if each causes as much, and sends as many, into every set of like states.
    """
    samples = [_numbers(rows, _arbitrary(values)) for rows in (F, V)]
    if not all(np.isfinite(sample).all() for sample in samples):
        return F, V
    sets = [list(range(len(F)))]
    while len(sets) < len(F):
        sums = np.array([sample[members].sum(axis=0) for sample in samples for members in sets])
        noise = NEGLIGIBLE * np.array([np.abs(sample[members]).sum(axis=0) for sample in samples for members in sets])
        alike = (np.abs(sums[:, :, None] - sums[:, None]) <= noise[:, :, None] + noise[:, None]).all(axis=0)
        finer = [
            [members[at] for at in part]
            for members in sets
            for part in strong_components(alike[np.ix_(members, members)])
        ]
        if len(finer) == len(sets):
            F, V = (
                [[tidy(sympy.Add(*(rows[i][one[0]] for i in other)), values) for one in sets] for other in sets]
                for rows in (F, V)
            )
            break
        sets = sorted(finer)
    return F, V


def _arbitrary(values: dict[str, float]) -> dict[str, float]:
    """Values at which nothing is equal by coincidence."""
    random = np.random.default_rng(0)
    return {name: (value or 0.1) * random.uniform(0.7, 0.95) for name, value in values.items()}


def _time_spent(V: Rows, entry: int) -> list[Symbolic]:
    """A column of V^-1, by elimination that never multiplies out, so that (gamma + mu) stays in one piece."""
    size = len(V)
    rows = [[*row, sympy.Integer(at == entry)] for at, row in enumerate(V)]
    for pivot in range(size):
        for row in rows[pivot + 1 :]:
            if row[pivot] != 0:
                ratio = row[pivot] / rows[pivot][pivot]
                row[:] = [own - ratio * above for own, above in zip(row, rows[pivot], strict=True)]
    column = [sympy.S.Zero] * size
    for at in reversed(range(size)):
        later = sympy.Add(*(rows[at][other] * column[other] for other in range(at + 1, size)))
        column[at] = (rows[at][size] - later) / rows[at][at]
    return column


def _root(radicand: Symbolic, degree: int) -> Symbolic:
    # Left to itself, SymPy would pull the numbers out: sqrt(10) * sqrt(a)/1000.
    return sympy.Pow(radicand, sympy.Rational(1, degree), evaluate=not radicand.free_symbols)


def _block_radius(K: Rows, values: dict[str, float]) -> Symbolic:
    size = len(K)
    trace = sympy.Add(*(K[at][at] for at in range(size)))
    if size == 1:
        return trace
    if all(sum(entry != 0 for entry in row) == 1 for row in K):
        return _root(tidy(sympy.Mul(*(entry for row in K for entry in row if entry != 0)), values), size)
    # The rank at arbitrary values is the rank for all values but special ones.
    sample = _numbers(K, _arbitrary(values))
    if not np.isfinite(sample).all():
        raise TooHard
    moduli = np.abs(np.linalg.eigvals(sample))
    rank = int((moduli > 1e-6 * moduli.max()).sum())
    pairs = [(i, j) for i in range(size) for j in range(i)]
    if rank == 1:
        return tidy(trace, values)
    if rank > 2:
        raise TooHard
    crossed = sympy.Add(*(tidy(K[i][j] * K[j][i], values) for i, j in pairs))
    if trace == 0:
        return _root(tidy(crossed, values), 2)
    gap = (K[0][0] - K[1][1]) ** 2 if size == 2 else trace**2 - 4 * sympy.Add(*(K[i][i] * K[j][j] for i, j in pairs))
    return sympy.Mul(sympy.S.Half, trace + sympy.sqrt(gap + 4 * crossed), evaluate=False)
