"""Every equilibrium of a model with rational rates, in exact arithmetic.

Epidemic equations factor, and are linear in most states, so splitting into cases and substituting ends in a single
polynomial whose real roots can be isolated. That proves the list complete, at far less cost than a Groebner basis.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from sympy import QQ
from sympy.polys.fields import field

from endemia.ir.computer_algebra import Symbolic, as_fraction, cheapest_linear, coefficients, eliminated
from endemia.ir.graph import Node, in_order
from endemia.ir.interpreter import FLOATS, evaluate
from endemia.ir.symbolic_budget import TooHard, within_budget
from endemia.model.system import System, net_changes
from endemia.numerics.digraphs import strong_components
from endemia.results import Array
from endemia.structure.conservation import ConservationLaws
from endemia.structure.flow_graph import transfers

_RATIONAL = ("add", "sub", "mul", "div", "neg")


def exact_equilibria(system: System, laws: ConservationLaws) -> list[Array] | None:
    """All the isolated ones and a point on each continuum, or None if that cannot be proven within the budget."""
    if system.coupled:  # its exits are made with rounded poles, which would prove nothing
        return None
    if any(part.has_state and part.op not in (*_RATIONAL, "state") for part in in_order(system.derivatives)):
        return None

    def solve() -> list[Array]:
        variables = np.flatnonzero(~laws.tallies).tolist()
        equations, denominators = _equations(system, laws)
        case = _Case(equations, denominators, frozenset(variables), frozenset(), (), {})
        return [point for solved in _solved_cases(case) for point in _points(solved, system)]

    try:
        return within_budget(solve)
    except ZeroDivisionError:
        return None


def _rational(value: float) -> Symbolic:
    if not math.isfinite(value):
        raise TooHard
    return QQ(*as_fraction(float(value)).as_integer_ratio())


def _exactly(outputs: list[Node], known: dict[Node, Symbolic]) -> list[Symbolic]:
    """In fractions as far as possible, so that p + (1 - p) is exactly 1."""

    def rounded(name: str) -> Symbolic:
        return lambda *args: _rational(FLOATS[name](*(np.float64(float(arg)) for arg in args)))

    arithmetic = {name: rounded(name) for name in FLOATS} | {name: FLOATS[name] for name in _RATIONAL}
    arithmetic |= {"div": lambda u, v: u / v, "select": lambda test, then, otherwise: then if test else otherwise}
    return evaluate(outputs, known, arithmetic)


def _equations(system: System, laws: ConservationLaws) -> tuple[list[Symbolic], list[Symbolic]]:
    fractions, *states = field([f"x{at}" for at in range(len(system.states))], QQ)
    setup = system.setup()
    at_start = dict(zip(setup, _exactly(list(setup.values()), {}), strict=True))
    nodes = in_order(system.derivatives)
    known = {part: at_start[part.name] for part in nodes if part.name and not part.has_state}
    constants = [arg for part in nodes if part.has_state for arg in part.args if not arg.has_state]
    for part, value in zip(constants, _exactly(constants, known), strict=True):
        # Factoring seeks primes above the coefficients, which takes seconds for the fractions of a long Erlang stay.
        known[part] = value if value.denominator < 10**60 else _rational(float(value))
    known |= dict(zip(system.states, states, strict=True))
    balances = [system.derivatives[at] for at in np.flatnonzero(laws.independent)]
    changes = _exactly([*_one_way_totals(system, laws), *balances], known)
    gains = [state - at_start[name] for state, name in zip(states, system.model.state_names, strict=True)]
    totals = [sum(_rational(weight) * gain for weight, gain in zip(row, gains, strict=True)) for row in laws.totals]
    equations = [fractions(equation) for equation in changes + totals]
    return [equation.numer for equation in equations], [equation.denom for equation in equations]


def _one_way_totals(system: System, laws: ConservationLaws) -> list[Node]:
    """The flows into sets of states that nothing leaves, such as the recovered of all patches.

    They follow from the other equations, but show at once that a closed epidemic has no endemic state.
    """
    found: list[Node] = []
    for block in map(list, strong_components(transfers(system.model))):
        changes = system.stoichiometry[block].sum(axis=0)
        if len(block) > 1 and changes.any() and (changes >= 0).all() and not laws.tallies[block].any():
            found += net_changes(changes[None], system.rates)
    return found


@dataclass(frozen=True)
class _Case:
    zero: list[Symbolic]  # polynomials that vanish
    nonzero: list[Symbolic]  # and those that do not
    unknown: frozenset[int]
    positive: frozenset[int]  # other unknowns may also be zero
    solved: tuple[tuple[int, Symbolic, Symbolic], ...]  # x, slope and rest, where slope * x + rest = 0
    factored: dict[Symbolic, list[Symbolic]]  # shared by all cases, since most equations pass to a branch unchanged

    def solving(self, x: int, leading: Symbolic, rest: Symbolic) -> "_Case":
        nonzero = [*self.nonzero, leading, *([rest] if x in self.positive else [])]
        zero, nonzero = ([eliminated(part, x, leading, rest) for part in parts] for parts in (self.zero, nonzero))
        solved = (*self.solved, (x, leading, rest))
        return replace(self, zero=zero, nonzero=nonzero, unknown=self.unknown - {x}, solved=solved)

    def factors(self, polynomial: Symbolic) -> list[Symbolic]:
        if polynomial not in self.factored:
            self.factored[polynomial] = found = [factor.monic() for factor, _ in polynomial.factor_list()[1]]
            self.factored.update({factor: [factor] for factor in found})
        return self.factored[polynomial]

    def cannot_vanish(self, polynomial: Symbolic) -> bool:
        has_positive_term = any(all(x in self.positive for x in _variables(powers)) for powers in polynomial)
        return has_positive_term and _has_one_sign(polynomial)


def _variables(powers: tuple[int, ...]) -> list[int]:
    return [x for x, power in enumerate(powers) if power]


def _has_one_sign(polynomial: Symbolic) -> bool:
    return len({coefficient > 0 for coefficient in polynomial.values()}) == 1


def _solved_cases(case: _Case) -> Iterator[_Case]:
    """Split until no equation is left, or one irreducible polynomial in one variable."""
    if not all(case.nonzero):
        return
    barred = [part.monic() for part in case.nonzero]
    options = []
    for polynomial in filter(None, case.zero):
        factors = [] if case.cannot_vanish(polynomial) else case.factors(polynomial)
        options.append(
            [part for part in factors if not case.cannot_vanish(part) and all(known % part for known in barred)]
        )
    if not all(options):
        return
    zero: list[Symbolic] = list(dict.fromkeys(math.prod(factors) for factors in options))
    case = replace(case, zero=zero)
    one_signed = [factor for factors in options for factor in factors if _has_one_sign(factor)]
    if one_signed:
        x = next(x for powers in one_signed[0] for x in _variables(powers) if x not in case.positive)
        yield from _solved_cases(case.solving(x, zero[0].ring.one, zero[0].ring.zero))
        yield from _solved_cases(replace(case, positive=case.positive | {x}))
    elif forks := [factors for factors in options if len(factors) > 1]:
        others = [part for part in zero if part != math.prod(forks[0])]
        for at, factor in enumerate(forks[0]):
            yield from _solved_cases(replace(case, zero=[*others, factor], nonzero=case.nonzero + forks[0][:at]))
    elif choice := cheapest_linear(zero, sorted(case.unknown)):
        rest, leading = coefficients(*choice)
        yield from _solved_cases(case.solving(choice[1], leading, rest))
        yield from _solved_cases(replace(case, zero=[leading, rest, *(part for part in zero if part is not choice[0])]))
    elif zero and len(case.unknown) > 1:
        raise TooHard
    elif len(zero) <= 1:  # two different irreducible polynomials share no root
        yield case


def _points(case: _Case, system: System) -> list[Array]:
    size = _rational(system.size)
    if case.zero:
        (x,) = case.unknown
        ring = case.zero[0].ring
        polynomial = case.zero[0].set_ring(ring.clone(symbols=[ring.symbols[x]]))
        roots = polynomial.ring.dup_isolate_real_roots_sqf(polynomial, eps=size / 10**50, inf=0)
        trials = [{x: high} for _, high in roots]
    else:
        shares = np.random.default_rng(0).uniform(0.1, 1, (24, len(system.states))) * np.logspace(0, -6, 24)[:, None]
        trials = [{x: size * _rational(row[x]) for x in case.unknown} for row in shares[: 24 if case.unknown else 1]]
    points = [point for trial in trials if (point := _completed(case, trial, system)) is not None]
    if case.unknown and not case.zero:
        if not points:  # a continuum with no feasible point in sight proves nothing
            raise TooHard
        return points[:1]
    return points


def _completed(case: _Case, known: dict[int, Symbolic], system: System) -> Array | None:
    values = defaultdict(lambda: QQ.zero, known)

    def at_point(polynomial: Symbolic) -> Symbolic:
        terms = (c * math.prod(values[x] ** powers[x] for x in _variables(powers)) for powers, c in polynomial.items())
        return sum(terms, QQ.zero)

    for x, leading, rest in reversed(case.solved):
        if not (divisor := at_point(leading)):
            return None
        values[x] = -at_point(rest) / divisor
    point = np.array([float(values[x]) for x in range(len(system.states))])
    point[np.abs(point) < 1e-35 * system.size] = 0
    return point if (point >= 0).all() else None
