"""Equations multiplied out, so that terms can be compared however they were factored.

A monomial is a product of powers of atoms: names, calls, divisors, and the few sums that are kept whole.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from endemia.ir.expression import Expr, Labelled, Name, Number, as_expr, calls_in, signed_sum, signed_terms
from endemia.ir.graph import TIME, Node, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.language.terms import MAX_PIECES, Algebra, Product
from endemia.model.definition import Model
from endemia.model.statements import Definition
from endemia.model.system import system_of
from endemia.results import Array

Monomial: TypeAlias = frozenset[tuple[int, int]]  # each atom's number, with its power
Polynomial: TypeAlias = dict[Monomial, Fraction]
_LONGEST_SUM = 40  # that is multiplied out; a longer one, such as a force of infection over many strata, is an atom
_SAMPLES = 24


@dataclass(eq=False)
class Term:
    """A term of an equation, or a piece of one. Those without `pieces` are monomials."""

    equation: Definition
    product: Product
    name: str | None
    pieces: list["Term"] = field(default_factory=list)
    monomial: Monomial = frozenset()
    coefficient: Fraction = Fraction(0)

    @property
    def state(self) -> str:
        return self.equation.name

    @cached_property
    def leaves(self) -> list["Term"]:
        return [leaf for piece in self.pieces for leaf in piece.leaves] or [self]


def quotient(monomial: Monomial, divisor: Monomial) -> Monomial | None:
    """None unless every factor of the divisor is there."""
    powers = dict(monomial)
    for atom, power in divisor:
        if powers.get(atom, 0) / power < 1:
            return None
        powers[atom] -= power
    return frozenset(item for item in powers.items() if item[1])


class Expansion:
    """The `terms` of some equations, with what is known of their atoms."""

    def __init__(self, model: Model, equations: Sequence[Definition]) -> None:
        self.algebra, self.system = Algebra(model), system_of(model)
        self._lets = {let.name: let.formula for let in model.lets}
        self._numbers: dict[Hashable, int] = {}
        self._atoms: list[Expr] = []
        self._nodes: list[Node] = []
        self._needs: dict[tuple[int, str], bool] = {}
        self._values: dict[tuple[int, bool], Array] = {}
        written = [
            (equation, self.algebra.signed(Product.of(term, sign)), term.head if isinstance(term, Labelled) else None)
            for equation in equations
            for sign, term in signed_terms(equation.formula)
            if term != Number(0)
        ]
        self._totals = self._head_counts([(equation.name, product) for equation, product, _ in written])
        self.terms = [self._expanded(*term) for term in written]

    def _head_counts(self, terms: list[tuple[str, Product]]) -> set[Hashable]:
        """Sums such as S + I + R that stand for a population: rates are divided by them, or births come of them."""
        found, pending = set(), [(state, product, 0) for state, product in terms]
        for state, product, depth in pending:
            product = self.algebra.opened(product)
            found |= set(map(self.algebra.factor_key, product.below))
            for factor in product.above:
                summands = self._summands(factor)
                if (1, Name(state)) in summands and all(sign > 0 and isinstance(x, Name) for sign, x in summands):
                    found |= {self.algebra.factor_key(factor)} if product.sign > 0 else set()
                elif 1 < len(summands) <= _LONGEST_SUM and depth < 2:
                    pending += [(state, Product.of(term, sign * product.sign), depth + 1) for sign, term in summands]
        return found

    def _summands(self, factor: Expr) -> list[tuple[int, Expr]]:
        return signed_terms(self._lets.get(factor.name, factor) if isinstance(factor, Name) else factor)

    def _expanded(self, equation: Definition, product: Product, name: str | None) -> Term:
        pending = [Term(equation, product, name)]
        for term in pending:
            pieces = self._split(term.product) if len(pending) < 10 * MAX_PIECES else []
            term.pieces = [Term(equation, piece, name) for piece in pieces]
            pending += term.pieces
            if not pieces:
                size, powers = self.algebra.powers(term.product)
                term.coefficient = size * term.product.sign
                term.monomial = frozenset((self._number(key, atom), power) for key, (atom, power) in powers.items())
        return pending[0]

    def _split(self, product: Product) -> list[Product]:
        """With one bracket multiplied out. Shares such as 1 - p come last, since they are best left whole."""
        product = self.algebra.opened(product)
        sums = [at for at, factor in enumerate(product.above) if self._is_opened(factor, product)]
        if not sums:
            return []
        at = min(sums, key=lambda at: self.is_share(product.above[at]))
        before, after = replace(product, above=product.above[:at]), Product(1, product.above[at + 1 :])
        terms = [Product.of(term, sign) for sign, term in self._summands(product.above[at]) if term != Number(0)]
        return [self.algebra.signed(before * term * after) for term in terms]

    def _is_opened(self, factor: Expr, product: Product) -> bool:
        terms = self._summands(factor)
        if not 1 < len(terms) <= _LONGEST_SUM:
            return False
        varying = list(filter(self.algebra.has_state, product.above))
        if all(sign > 0 and isinstance(term, Name | Number) for sign, term in terms) and self.algebra.has_state(factor):
            return self.algebra.factor_key(factor) not in self._totals
        if self._is_room(factor) and (len(varying) > 1 or (isinstance(factor, Name) and len(product.above) > 1)):
            return False
        is_beside_room = factor in varying and all(other is factor or self._is_room(other) for other in varying)
        if (len(varying) == 1 or is_beside_room) and (1, Number(1)) in terms:
            # Apart, neither term of 1 - exp(-x) would vanish with x.
            nobody = dict.fromkeys(self.system.states, np.float64(0))
            return not self.algebra.has_state(factor) or bool(self._sampled(factor, self._arbitrary | nobody).any())
        return True

    def _is_room(self, factor: Expr) -> bool:
        """Whether it is the implied susceptible: what some states leave of a total, as N - I - R."""
        terms = self._summands(factor)
        is_plain = all(isinstance(term, Name | Number) for _, term in terms)
        return is_plain and any(self.system.lower(term).op == "state" for sign, term in terms if sign < 0)

    def is_share(self, factor: Expr) -> bool:
        """Whether it is a difference from 1 that is a constant, or that stays between 0 and 1."""
        terms = self._summands(factor)
        if (1, Number(1)) not in terms or all(sign > 0 for sign, _ in terms):
            return False
        return not self.algebra.has_state(factor) or is_probability(self._sampled(factor, self._feasible))

    def is_one_signed(self, term: Term) -> bool:
        """Whether it is plainly a gain or a loss, as (1 - p) * (a + b) is."""
        product = self.algebra.opened(term.product)
        if all(not self._is_opened(factor, product) or self.is_share(factor) for factor in product.above):
            return True
        return all(piece.product.sign == term.product.sign and self.is_one_signed(piece) for piece in term.pieces)

    def _number(self, key: Hashable, atom: Expr) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._atoms)
            self._atoms.append(atom)
            self._nodes.append(self.system.lower(atom))
        return self._numbers[key]

    def state_part(self, monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if self._nodes[item[0]].has_state)

    def constant_part(self, monomial: Monomial) -> Monomial:
        return monomial - self.state_part(monomial)

    def is_linear_in(self, monomial: Monomial, state: str) -> bool:
        return [(self._atoms[atom], power) for atom, power in self.state_part(monomial)] == [(Name(state), 1)]

    def needs(self, monomial: Monomial, state: str) -> bool:
        """Whether it vanishes with that state, as whatever leaves the state must. What left it earlier counts too."""
        return any(power > 0 and self._atom_needs(atom, state) for atom, power in self.state_part(monomial))

    def _atom_needs(self, atom: int, state: str) -> bool:
        formula = self._atoms[atom]
        if self._nodes[atom].op == "state" and isinstance(formula, Name):
            return self._nodes[atom].name == state
        if (atom, state) not in self._needs:
            without = self._arbitrary | {self.system.scope[state]: np.float64(0)}
            is_earlier = bool(calls_in([formula], "delay"))
            self._needs[atom, state] = is_earlier or not np.nan_to_num(self._sampled(formula, without)).any()
        return self._needs[atom, state]

    def has_room(self, monomial: Monomial) -> bool:
        """Whether a factor is the implied susceptible, N - I - R."""
        sums = (self._summands(self._atoms[atom]) for atom, power in self.state_part(monomial) if power > 0)
        return any(sign < 0 and isinstance(term, Name) for terms in sums for sign, term in terms)

    def is_cancelled_by(self, loss: Term, gain: Term) -> bool:
        """Whether the gain is the loss times something that is 1 when the states are empty."""
        factor = quotient(gain.monomial, loss.monomial)
        if not factor or gain.coefficient != -loss.coefficient:
            return False
        nobody = self._arbitrary | dict.fromkeys(self.system.states, np.float64(0))
        return bool((self._sampled(self.formula({factor: Fraction(1)}), nobody) == 1).all())

    def holds(self, monomial: Monomial, state: str) -> bool:
        """Whether it is raised by that state, as births mu * N are by S."""
        return self.system.scope[state] in in_order(self._nodes[atom] for atom, power in monomial if power > 0)

    def values(self, polynomial: Polynomial, is_arbitrary: bool = False) -> Array:
        """At many states and times: with the model's parameters, or with arbitrary ones, where only identities hold."""
        total = np.zeros(_SAMPLES)
        with np.errstate(all="ignore"):
            for monomial, coefficient in polynomial.items():
                product = np.full(_SAMPLES, float(coefficient))
                for atom, power in monomial:
                    if (atom, is_arbitrary) not in self._values:
                        inputs = self._arbitrary if is_arbitrary else self._feasible
                        self._values[atom, is_arbitrary] = self._sampled(self._atoms[atom], inputs)
                    product = product * self._values[atom, is_arbitrary] ** power
                total = total + product
        return total

    def formula(self, polynomial: Polynomial) -> Expr:
        def product(monomial: Monomial, size: Fraction) -> Expr:
            above, below = (
                tuple(self._atoms[atom] for atom, power in sorted(monomial) for _ in range(way * power))
                for way in (1, -1)
            )
            return Product(1, (as_expr(float(size)),) * (size != 1) + above, below).size

        terms = sorted(polynomial.items(), key=lambda item: (item[1] < 0, len(item[0])))
        return signed_sum((1 if size > 0 else -1, product(monomial, abs(size))) for monomial, size in terms if size)

    def _sampled(self, expr: Expr, inputs: dict[Node, Any]) -> Array:
        return np.full(_SAMPLES, evaluate([self.system.lower(expr)], inputs, ABSORBING)[0], dtype=float)

    @cached_property
    def _feasible(self) -> dict[Node, Any]:
        system, random = self.system, np.random.default_rng(0)
        states = system.size * 10 ** random.uniform(-6, 3, (len(system.states), _SAMPLES))
        return system.inputs(states, system.start_time + 10 ** random.uniform(-2, 3, _SAMPLES))

    @cached_property
    def _arbitrary(self) -> dict[Node, Any]:
        inputs = (*self.system.states, *self.system.parameters, TIME)
        return dict(zip(inputs, np.random.default_rng(0).uniform(0.1, 0.9, (len(inputs), _SAMPLES)), strict=True))


def polynomial_of(leaves: Iterable[Term], divisor: Monomial = frozenset()) -> Polynomial:
    found: Polynomial = {}
    for leaf in leaves:
        rest = quotient(leaf.monomial, divisor)
        assert rest is not None
        found[rest] = found.get(rest, Fraction(0)) + leaf.coefficient
    return {monomial: size for monomial, size in found.items() if size}


def is_probability(values: Array) -> bool:
    return bool(((values >= -1e-9) & (values <= 1 + 1e-9)).all())
