"""Closed forms for an equilibrium, and for R0, that are already known as numbers. Each must give those numbers.

The numbers choose the way at every fork (which factor vanishes, which root, which branch of an `if`), so that only
one solution is ever worked out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import sympy
from sympy.polys.fields import sfield

from endemia.ir import graph
from endemia.ir.computer_algebra import (
    Symbolic,
    cheapest_linear,
    coefficients,
    eliminated,
    factored,
    length,
    tidy,
    to_sympy,
    value_of,
)
from endemia.ir.derivatives import jacobian
from endemia.ir.graph import Node, in_order, replaced
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.ir.operations import switches_in
from endemia.ir.symbolic_budget import CALLS, TooHard, within_budget
from endemia.model.sojourn_times import SojournTime
from endemia.model.system import TRACE, System
from endemia.numerics.digraphs import reached, strong_components
from endemia.numerics.tolerances import EMPTY_STATE, FORMULA_AGREES, NEGLIGIBLE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws
from endemia.structure.infection import infection

Rows = list[list[Symbolic]]
_LONGEST = 400


@dataclass(eq=False)
class Neighbourhood:
    """The model near one state, at which the `empty` states and `dropped` parameters are exactly zero."""

    system: System
    state: Array
    empty: Mask
    laws: ConservationLaws
    returning: Array | None = None  # the totals are the start's, after this matrix
    dropped: Sequence[str] = ()

    def __post_init__(self) -> None:
        system, state, empty = self.system, self.state, self.empty
        self.values = system.start_values | dict(zip(system.model.state_names, state.tolist(), strict=True))
        self.setup = system.setup(system.model.parameter_names)
        inside = np.where(state == 0, TRACE * system.size, state)
        forks = switches_in(system.rates)
        self._fixed = dict(zip(forks, map(graph.constant, system.at(forks, inside)), strict=True))
        self._fixed |= {graph.parameter(name): graph.ZERO for name in self.dropped}
        self._fixed[graph.TIME] = self.setup["t"]
        self._survivals: dict[Symbolic, Symbolic] = {}
        for sojourn in system.sojourn_times:
            if not sojourn.hazard.has_state:
                self._abbreviate(sojourn)
        # The exits of a sojourn through several strata are a matrix function, which has no short formula.
        self._has_no_formula = False
        for linked in system.coupled:
            exits, states = [system.rates[sojourn.flow] for sojourn in linked.times], list(linked.rows)
            if empty[states].all() and not infection(system.model).infected[states].any():
                self._fixed |= dict.fromkeys(exits, graph.ZERO)
            else:
                self._has_no_formula = True
        self._zeros = [part for part, is_empty in zip(system.states, empty, strict=True) if is_empty]

    def _abbreviate(self, sojourn: SojournTime) -> None:
        """The probability of completing a sojourn is one symbol during the algebra, which would multiply it out."""
        hazard, length = replaced([sojourn.hazard, sojourn.length], self._fixed)
        if hazard is graph.ZERO:
            self._fixed[sojourn.steady_rate] = graph.ONE / length
            return
        probability, (risk,) = graph.parameter(f"#through {sojourn.state}"), to_sympy([hazard * length])
        formula = sympy.exp(-risk) if sojourn.stages is None else (1 + risk / sojourn.stages) ** -sojourn.stages
        self._survivals[sympy.Symbol(probability.name)] = formula
        self.values[probability.name] = value_of(formula, self.values)
        self._fixed[sojourn.steady_rate] = hazard * probability / (graph.ONE - probability)

    def written_out(self, formula: Symbolic) -> Symbolic:
        return formula.xreplace(self._survivals) if self._survivals and formula is not None else formula

    def formulas(self, outputs: Sequence[Node], state: dict[Node, Symbolic]) -> list[Symbolic]:
        if self._has_no_formula:
            raise TooHard
        outputs = replaced(outputs, self._fixed)
        zeros = dict.fromkeys(self._zeros, sympy.S.Zero)
        found = to_sympy(outputs, state | zeros)
        for at, output in enumerate(outputs):
            if found[at].has(sympy.nan, sympy.zoo):
                found[at] = self._limit(output, state)
        return found

    def _limit(self, output: Node, state: dict[Node, Symbolic]) -> Symbolic:
        few = sympy.Dummy(positive=True)
        (near,) = to_sympy([output], state | dict.fromkeys(self._zeros, few))
        if (limit := _rational_limit(near, few)) is not None:
            return limit
        parameters = [part for part in in_order([output]) if part.op == "parameter"]
        positive = {part: sympy.Dummy(positive=True) for part in parameters}
        (near,) = to_sympy([output], state | positive | dict.fromkeys(self._zeros, few))
        try:
            limit = sympy.limit(near, few, 0)
        except (NotImplementedError, ValueError, TypeError, sympy.PoleError):
            raise TooHard from None
        return limit.xreplace({dummy: sympy.Symbol(part.name) for part, dummy in positive.items()})


def _rational_limit(formula: Symbolic, few: Symbolic) -> Symbolic:
    """By cancelling, once each exponential that tends to 1 is a short series. SymPy's own limit is far slower."""
    vanishing = [part for part in formula.atoms(sympy.exp) if part.has(few) and part.exp.xreplace({few: 0}) == 0]
    field, fraction = sfield(formula.xreplace({part: 1 + part.exp + part.exp**2 / 2 for part in vanishing}))
    if any(symbol != few and symbol.has(few) for symbol in field.symbols):
        return None
    above, below = (part.as_expr().xreplace({few: 0}) for part in (fraction.numer, fraction.denom))
    return above / below if below != 0 else None


def solved_state(local: Neighbourhood) -> dict[Node, Symbolic]:
    """As many states as the budget allows, as formulas of the parameters."""
    system, laws, returning = local.system, local.laws, local.returning
    moving = ~local.empty & ~laws.tallies
    unknowns = [system.states[at] for at in np.flatnonzero(moving)]
    starts = [local.setup[name] for name in system.model.state_names]
    equations = [system.derivatives[at] for at in np.flatnonzero(moving & laws.independent)]
    for weights in laws.totals:
        at_start = weights if returning is None else weights @ returning
        equations.append(graph.weighted(weights, system.states) - graph.weighted(at_start, starts))
    solved = dict.fromkeys((system.states[at] for at in np.flatnonzero(local.empty)), sympy.S.Zero)

    def solve() -> None:
        for symbol, formula in _solutions(local.formulas(equations, {}), to_sympy(unknowns), local.values):
            found, expected = value_of(formula, local.values), local.values[symbol.name]
            if math.isclose(found, expected, rel_tol=1e-7, abs_tol=EMPTY_STATE * system.size):
                solved[graph.state(symbol.name)] = formula

    if unknowns:
        within_budget(solve, 5 * CALLS // 4)  # the endemic state of an SEIR model with vaccination takes nearly CALLS
    return {part: solved[part] for part in system.states if part in solved}


def _solutions(
    equations: list[Symbolic], unknowns: list[Symbolic], values: dict[str, float]
) -> Iterator[tuple[Symbolic, Symbolic]]:
    field, fractions = sfield([*equations, *unknowns])
    if any(not symbol.is_Symbol and symbol.free_symbols & set(unknowns) for symbol in field.symbols):
        raise TooHard
    point = [value_of(symbol, values) for symbol in field.symbols]

    def imbalance(polynomial: Symbolic) -> float:
        terms = [float(factor) * math.prod(map(pow, point, powers)) for powers, factor in polynomial.terms()]
        return abs(sum(terms)) / (sum(map(abs, terms)) or 1)

    def vanishing_factor(polynomial: Symbolic) -> Symbolic:
        # Full factoring is slow, and most equations are linear once their common monomial is gone.
        common = tuple(map(min, zip(*polynomial, strict=True)))
        bare = polynomial.quo_term((common, polynomial.ring.domain.one))
        is_linear = all(sum(powers[x] for x in left) <= 1 for powers in bare)
        factors = [bare] if is_linear and imbalance(bare) < 1e-9 else [part for part, _ in polynomial.factor_list()[1]]
        factors = [factor for factor in factors if any(factor.degree(x) for x in left)]
        return min(factors, key=lambda factor: (imbalance(factor) > 1e-9, len(factor)), default=None)

    left = [field.symbols.index(unknown) for unknown in unknowns]
    polynomials = [fraction.numer for fraction in fractions[: len(equations)]]
    steps = []
    while left:
        polynomials = [factor for factor in map(vanishing_factor, filter(None, polynomials)) if factor is not None]
        choice = cheapest_linear(polynomials, left, lambda leading: imbalance(leading) > 1e-9)
        if choice is None:
            break
        polynomial, x = choice
        rest, leading = coefficients(polynomial, x)
        polynomials = [eliminated(other, x, leading, rest) for other in polynomials if other is not polynomial]
        steps.append((x, leading, rest))
        left.remove(x)
    if not left:
        yield from _back_substituted(field, steps, values)
    elif len(left) == 1 and polynomials and polynomials[0].degree(left[0]) == 2:
        solution = {field.symbols[left[0]]: _root(coefficients(polynomials[0], left[0]), point[left[0]], values)}
        for x, leading, rest in reversed(steps):
            solution[field.symbols[x]] = (-rest.as_expr() / leading.as_expr()).xreplace(solution)
        yield from solution.items()


def _root(quadratic: list[Symbolic], near: float, values: dict[str, float]) -> Symbolic:
    sign = 1 if value_of(quadratic[2].as_expr(), values) > 0 else -1
    c, b, a = (tidy((sign * part).as_expr(), values) for part in quadratic)
    roots = [(-b + side * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for side in (1, -1)]
    return min(roots, key=lambda root: abs(value_of(root, values) - near))


def _back_substituted(
    field: Symbolic, steps: list[tuple[int, Symbolic, Symbolic]], values: dict[str, float]
) -> Iterator[tuple[Symbolic, Symbolic]]:
    known: dict[int, Symbolic] = {}
    for x, below, above in reversed(steps):
        for y, fraction in known.items():
            excess = max(above.degree(y), 0) - max(below.degree(y), 0)
            above, below = (eliminated(part, y, fraction.denom, -fraction.numer) for part in (above, below))
            above, below = above * fraction.denom ** max(-excess, 0), below * fraction.denom ** max(excess, 0)
        known[x] = field.new(-above, below)
    # The short ones first, in case the budget runs out.
    for x, fraction in sorted(known.items(), key=lambda item: len(item[1].numer) + len(item[1].denom)):
        formula = factored(fraction, values)
        yield field.symbols[x], fraction.as_expr() if formula is None else formula


@dataclass(frozen=True)
class Derivation:
    disease_free: dict[str, Symbolic]
    F: Rows
    V: Rows
    formula: Symbolic


def derive(near: Neighbourhood, F: Array, V: Array, value: float | None) -> Derivation | None:
    """At the disease-free state. The formulas must give these numbers."""
    model = near.system.model
    # A parameter that is zero can make the general formula singular; it is then left out.
    zeros = [name for name in model.parameter_names if model.values[name] == 0]
    found = _derive(replace(near, dropped=[name for name in zeros if _imports_infection(near, name)]), (F, V), value)
    if zeros and (found is None or (found.formula is None and value is not None and math.isfinite(value))):
        return _derive(replace(near, dropped=zeros), (F, V), value) or found
    return found


def _imports_infection(near: Neighbourhood, name: str) -> bool:
    """Whether there is a disease-free state only while this parameter is zero."""
    system = near.system
    gains = [system.derivatives[at] for at in np.flatnonzero(infection(system.model).infected)]
    return any(evaluate(gains, system.inputs(near.state) | {graph.parameter(name): np.float64(0.1)}, ABSORBING))


def _derive(local: Neighbourhood, expected: tuple[Array, Array], value: float | None) -> Derivation | None:
    model, state = local.system.model, solved_state(local)
    is_known = all(part in state for part in compress(local.system.states, ~local.laws.tallies))
    matrices = within_budget(lambda: _matrices(local, state), 2 * CALLS) if is_known else None
    if matrices is None:
        return None
    for rows, numbers in zip(matrices, expected, strict=True):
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


def _nonzero(rows: Rows) -> Mask:
    return np.array([[entry != 0 for entry in row] for row in rows], dtype=bool).reshape(len(rows), len(rows))


def _radius(F: Rows, V: Rows, values: dict[str, float]) -> Symbolic:
    new, moves = _nonzero(F), _nonzero(V)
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
    blocks = strong_components(_nonzero(K))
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
        finer = [[one[at] for at in part] for one in sets for part in strong_components(alike[np.ix_(one, one)])]
        if len(finer) == len(sets):
            return _summed(F, sets, values), _summed(V, sets, values)
        sets = sorted(finer)
    return F, V


def _summed(rows: Rows, sets: list[list[int]], values: dict[str, float]) -> Rows:
    return [[tidy(sympy.Add(*(rows[i][one[0]] for i in other)), values) for one in sets] for other in sets]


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


def _radical(radicand: Symbolic, degree: int) -> Symbolic:
    # Left to itself, SymPy would pull the numbers out: sqrt(10) * sqrt(a)/1000.
    return sympy.Pow(radicand, sympy.Rational(1, degree), evaluate=not radicand.free_symbols)


def _block_radius(K: Rows, values: dict[str, float]) -> Symbolic:
    size = len(K)
    trace = sympy.Add(*(K[at][at] for at in range(size)))
    if size == 1:
        return trace
    if (_nonzero(K).sum(axis=1) == 1).all():
        return _radical(tidy(sympy.Mul(*(entry for row in K for entry in row if entry != 0)), values), size)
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
        return _radical(tidy(crossed, values), 2)
    gap = (K[0][0] - K[1][1]) ** 2 if size == 2 else trace**2 - 4 * sympy.Add(*(K[i][i] * K[j][j] for i, j in pairs))
    return sympy.Mul(sympy.S.Half, trace + sympy.sqrt(gap + 4 * crossed), evaluate=False)
