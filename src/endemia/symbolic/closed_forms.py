"""Formulas for an equilibrium that is already known as numbers.

The numbers choose the way at every fork (which factor vanishes, which root, which branch of an `if`), so that only
one solution is ever worked out.
"""

import math
from collections.abc import Iterator, Sequence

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
    tidy,
    to_sympy,
    value_of,
)
from endemia.ir.graph import Node, in_order, replaced
from endemia.ir.operations import switches_in
from endemia.ir.symbolic_budget import TooHard, within_budget
from endemia.model.sojourn_times import SojournTime
from endemia.model.system import TRACE, System
from endemia.numerics.tolerances import EMPTY_STATE
from endemia.results import Array, Mask
from endemia.structure.conservation import ConservationLaws
from endemia.structure.infection import infection


class Neighbourhood:
    """The model near one state, at which the `empty` states and `dropped` parameters are exactly zero."""

    def __init__(self, system: System, state: Array, empty: Mask, dropped: Sequence[str] = ()) -> None:
        self.system, self.state, self.empty = system, state, empty
        self.values = system.start_values | dict(zip(system.model.state_names, state.tolist(), strict=True))
        self.setup = system.setup(system.model.parameter_names)
        inside = np.where(state == 0, TRACE * system.size, state)
        forks = switches_in(system.rates)
        self._fixed = dict(zip(forks, map(graph.constant, system.at(forks, inside)), strict=True))
        self._fixed |= {graph.parameter(name): graph.ZERO for name in dropped}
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
        self._survivals[sympy.Symbol(probability.name)], self.values[probability.name] = (
            formula,
            value_of(formula, self.values),
        )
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


def solved_state(local: Neighbourhood, laws: ConservationLaws, returning: Array | None = None) -> dict[Node, Symbolic]:
    """As many states as the budget allows, as formulas of the parameters. Totals are the start's, after `returning`."""
    system = local.system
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
        within_budget(solve)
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
        factors = (
            [bare] if is_linear and imbalance(bare) < 1e-9 else [factor for factor, _ in polynomial.factor_list()[1]]
        )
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
