"""The terms of equations as products, and multiplied out into monomials, so that their spelling does not matter.

A monomial is a product of powers of atoms: names, calls, divisors, and the few sums that are left whole.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from endemia.ir.expression import Expr, Labelled, Name, Number, Operation, calls_in, ratio_of, signed_sum, signed_terms
from endemia.ir.graph import TIME, Node, in_order
from endemia.ir.interpreter import ABSORBING, evaluate
from endemia.model.definition import Model
from endemia.model.statements import Definition
from endemia.model.system import system_of
from endemia.results import Array

Monomial: TypeAlias = frozenset[tuple[int, int]]  # each atom's number, with its power
Polynomial: TypeAlias = dict[Monomial, Fraction]
_LONGEST_SUM = 40  # that is multiplied out; a longer one, such as a force of infection over many strata, is an atom
_SAMPLES = 24
MAX_PIECES = 200


@dataclass(frozen=True)
class Product:
    sign: int
    above: tuple[Expr, ...] = ()
    below: tuple[Expr, ...] = ()

    @staticmethod
    def of(expr: Expr, sign: int = 1) -> "Product":
        match expr:
            case Operation("*", (left, right)):
                return Product.of(left, sign) * Product.of(right)
            case Operation("/", (left, right)):
                return Product.of(left, sign) * Product.of(right).inverse()
            case Operation("neg", (inner,)):
                return Product.of(inner, -sign)
            case Labelled(_, (inner,)):
                return Product.of(inner, sign)
            case Number(1):
                return Product(sign)
        return Product(sign, (expr,))

    def __mul__(self, other: "Product") -> "Product":
        return Product(self.sign * other.sign, self.above + other.above, self.below + other.below)

    def inverse(self) -> "Product":
        return Product(self.sign, self.below, self.above)

    def with_factor(self, at: int, other: "Product") -> "Product":
        """With another product in place of a factor of the numerator."""
        return replace(self, above=self.above[:at]) * other * Product(1, self.above[at + 1 :])

    @property
    def size(self) -> Expr:
        """The term without its sign."""
        return ratio_of(self.above, self.below)


class Algebra:
    """Compares and multiplies out the products of one model."""

    def __init__(self, model: Model) -> None:
        self.system = system_of(model)
        self._lets = model.let_formulas
        self._let_keys: dict[str, Hashable] = {}
        self._opened_lets: dict[str, Product] = {}

    def has_state(self, expr: Expr) -> bool:
        return self.system.lower(expr).has_state

    def summands(self, factor: Expr) -> list[tuple[int, Expr]]:
        """The signed terms of a factor, or of the formula that it names."""
        return signed_terms(self._lets.get(factor.name, factor) if isinstance(factor, Name) else factor)

    def opened(self, product: Product) -> Product:
        """With small whole powers, and `let` names that stand for products, written out."""
        parts = [*map(self._factors, product.above), *(self._factors(factor).inverse() for factor in product.below)]
        return math.prod(parts, start=Product(product.sign))

    def _factors(self, expr: Expr) -> Product:
        match expr:
            case Name(name) if name in self._lets and len(signed_terms(self._lets[name])) == 1:
                if name not in self._opened_lets:
                    self._opened_lets[name] = self.opened(Product.of(self._lets[name]))
                found = self._opened_lets[name]
            case Operation("^", (base, Number(power))) if power in (2, 3):
                found = math.prod([self.opened(Product.of(base))] * int(power), start=Product(1))
            case _:
                return Product(1, (expr,))
        # Products of products double at each level.
        return found if len(found.above) + len(found.below) <= MAX_PIECES else Product(1, (expr,))

    def signed(self, product: Product) -> Product:
        """With the minus sign that a name such as `let dS = -beta * S * I` hides, since `key` cannot see it."""
        opened = self.opened(product)
        return product if opened.sign == product.sign else opened

    def key(self, product: Product) -> tuple[Fraction, Hashable]:
        """Equal for products that differ only in sign, order and spelling."""
        coefficient, powers = self.powers(product)
        return coefficient, frozenset((key, power) for key, (_, power) in powers.items())

    def powers(self, product: Product) -> tuple[Fraction, dict[Hashable, tuple[Expr, int]]]:
        """Its numbers multiplied together, and each other factor with its power."""
        product = self.opened(product)
        coefficient, powers = Fraction(1), dict[Hashable, tuple[Expr, int]]()
        for factors, power in ((product.above, 1), (product.below, -1)):
            for factor in factors:
                if isinstance(factor, Number) and factor.value:
                    coefficient *= Fraction(repr(factor.value)) ** power
                else:
                    key = self.factor_key(factor)
                    powers[key] = factor, powers.get(key, (factor, 0))[1] + power
        return coefficient, {key: item for key, item in powers.items() if item[1]}

    def factor_key(self, factor: Expr) -> Hashable:
        if isinstance(factor, Name) and factor.name in self._lets:
            if factor.name not in self._let_keys:
                self._let_keys[factor.name] = self._sum_key(self._lets[factor.name])
            return self._let_keys[factor.name]
        if len(signed_terms(factor)) > 1:
            return self._sum_key(factor)
        return factor.with_children(()), tuple(map(self._sum_key, factor.children))

    def _sum_key(self, expr: Expr) -> Hashable:
        terms = [self.opened(Product.of(term, sign)) for sign, term in signed_terms(expr)]
        return frozenset(Counter((term.sign, self.key(term)) for term in terms).items())

    def split(self, product: Product) -> list[Product]:
        """With its first bracket multiplied out. A share such as (1 - p) stays whole: split, it would invent a flow."""
        product = self.opened(product)
        for at, factor in enumerate(product.above):
            terms = [Product.of(term, sign) for sign, term in self.summands(factor)]
            if len(terms) == 1:
                continue
            # A head count, such as N = S + I + R or S = N - I.
            is_count = isinstance(factor, Name) and all(len(term.above) <= 1 and not term.below for term in terms)
            is_share = len({term.sign for term in terms}) > 1 and any(term.size == Number(1) for term in terms)
            if not (is_count and len(product.above) > 1) and not (is_share and not self.has_state(factor)):
                return [self.signed(product.with_factor(at, term)) for term in terms]
        return []

    def is_density_limited(self, product: Product) -> bool:
        """Whether this is an inflow like beta * y * (1 - x / K): contact with the rest, or logistic growth."""
        varying = [factor for factor in self.opened(product).above if self.has_state(factor)]
        differences = [terms for terms in map(signed_terms, varying) if any(sign < 0 for sign, _ in terms)]
        # Unlike a force times (1 - n - x), (b - d - c * x) * x is only a net rate per head.
        is_per_head = len(self.opened(product).above) == 2 and any(isinstance(factor, Name) for factor in varying)
        enough = all if is_per_head else any
        return (
            product.sign > 0
            and len(varying) > 1
            and all(enough(self.has_state(term) for sign, term in terms if sign < 0) for terms in differences)
            and all(not self.has_state(term) for terms in differences for sign, term in terms if sign > 0)
        )

    def share(self, part: Product, whole: Product) -> Expr | None:
        """The constant q, between 0 and 1, for which part = q * whole, if the spelling shows one."""
        part, whole = self.opened(part), self.opened(whole)
        rest = [list(part.above), list(part.below)]
        for side, factors in enumerate((whole.above, whole.below)):
            for factor in factors:
                keys = [self.factor_key(own) for own in rest[side]]
                if self.factor_key(factor) in keys:
                    del rest[side][keys.index(self.factor_key(factor))]
                elif isinstance(factor, Number):
                    rest[1 - side].append(factor)
                else:
                    return None
        ratio = ratio_of(*rest)
        return ratio if not self.system.lower(ratio).varies and 0 <= self.system.value_of(ratio) <= 1 else None

    def add_to_one(self, shares: list[Expr]) -> bool:
        """Whether the shares make a whole for all parameter values, not just the present ones."""
        balance: defaultdict[Hashable, Fraction] = defaultdict(Fraction, {frozenset(): Fraction(-1)})
        pending = [Product.of(share) for share in shares]
        while pending:
            product = self.opened(pending.pop())
            sums = [at for at, factor in enumerate(product.above) if len(signed_terms(factor)) > 1]
            if sums and len(pending) < MAX_PIECES:
                others = product.with_factor(sums[0], Product(1))
                pending += [others * Product.of(term, sign) for sign, term in signed_terms(product.above[sums[0]])]
            else:
                coefficient, powers = self.key(product)
                balance[powers] += product.sign * coefficient
        return not any(balance.values())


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


def terms_of(equations: Sequence[Definition]) -> list[Term]:
    return [
        Term(equation, Product.of(term, sign), term.head if isinstance(term, Labelled) else None)
        for equation in equations
        for sign, term in signed_terms(equation.formula)
        if term != Number(0)
    ]


def quotient(monomial: Monomial, divisor: Monomial) -> Monomial | None:
    """None unless every factor of the divisor is there."""
    powers = dict(monomial)
    for atom, power in divisor:
        if powers.get(atom, 0) / power < 1:
            return None
        powers[atom] -= power
    return frozenset(item for item in powers.items() if item[1])


class Expansion(Algebra):
    """The `terms` of some equations, with what is known of their atoms."""

    def __init__(self, model: Model, equations: Sequence[Definition]) -> None:
        super().__init__(model)
        self._numbers: dict[Hashable, int] = {}
        self._atoms: list[Expr] = []
        self._nodes: list[Node] = []
        self._needs: dict[tuple[int, str], bool] = {}
        self._values: dict[tuple[int, bool], Array] = {}
        self.terms = [replace(term, product=self.signed(term.product)) for term in terms_of(equations)]
        self._totals = self._head_counts()
        for term in self.terms:
            self._expand(term)

    def _head_counts(self) -> set[Hashable]:
        """Sums such as S + I + R that stand for a population: rates are divided by them, or births come of them."""
        found, pending = set(), [(term.state, term.product, 0) for term in self.terms]
        for state, product, depth in pending:
            product = self.opened(product)
            found |= set(map(self.factor_key, product.below))
            for factor in product.above:
                summands = self.summands(factor)
                if (1, Name(state)) in summands and all(sign > 0 and isinstance(x, Name) for sign, x in summands):
                    found |= {self.factor_key(factor)} if product.sign > 0 else set()
                elif 1 < len(summands) <= _LONGEST_SUM and depth < 2:
                    pending += [(state, Product.of(term, sign * product.sign), depth + 1) for sign, term in summands]
        return found

    def _expand(self, whole: Term) -> None:
        pending = [whole]
        for term in pending:
            pieces = self._split(term.product) if len(pending) < 10 * MAX_PIECES else []
            term.pieces = [Term(whole.equation, piece, whole.name) for piece in pieces]
            pending += term.pieces
            if not pieces:
                size, powers = self.powers(term.product)
                term.coefficient = size * term.product.sign
                term.monomial = frozenset((self._number(key, atom), power) for key, (atom, power) in powers.items())

    def _split(self, product: Product) -> list[Product]:
        """With one bracket multiplied out. Shares such as 1 - p come last, since they are best left whole."""
        product = self.opened(product)
        sums = [at for at, factor in enumerate(product.above) if self._is_opened(factor, product)]
        if not sums:
            return []
        at = min(sums, key=lambda at: self.is_share(product.above[at]))
        terms = [Product.of(term, sign) for sign, term in self.summands(product.above[at]) if term != Number(0)]
        return [self.signed(product.with_factor(at, term)) for term in terms]

    def _is_opened(self, factor: Expr, product: Product) -> bool:
        terms = self.summands(factor)
        if not 1 < len(terms) <= _LONGEST_SUM:
            return False
        varying = list(filter(self.has_state, product.above))
        if all(sign > 0 and isinstance(term, Name | Number) for sign, term in terms) and self.has_state(factor):
            return self.factor_key(factor) not in self._totals
        if self._is_implied(factor) and (len(varying) > 1 or (isinstance(factor, Name) and len(product.above) > 1)):
            return False
        is_beside_implied = factor in varying and all(other is factor or self._is_implied(other) for other in varying)
        if (len(varying) == 1 or is_beside_implied) and (1, Number(1)) in terms:
            # Apart, neither term of 1 - exp(-x) would vanish with x.
            return not self.has_state(factor) or bool(self._sampled(factor, self._empty).any())
        return True

    def _is_implied(self, factor: Expr) -> bool:
        """Whether it is the implied susceptible: what some states leave of a total, as N - I - R."""
        terms = self.summands(factor)
        is_plain = all(isinstance(term, Name | Number) for _, term in terms)
        return is_plain and any(self.system.lower(term).op == "state" for sign, term in terms if sign < 0)

    def is_share(self, factor: Expr) -> bool:
        """Whether it is a difference from 1 that is a constant, or that stays between 0 and 1."""
        terms = self.summands(factor)
        if (1, Number(1)) not in terms or all(sign > 0 for sign, _ in terms):
            return False
        return not self.has_state(factor) or is_probability(self._sampled(factor, self._feasible))

    def is_one_signed(self, term: Term) -> bool:
        """Whether it is plainly a gain or a loss, as (1 - p) * (a + b) is."""
        product = self.opened(term.product)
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

    def has_difference(self, monomial: Monomial) -> bool:
        """Whether a factor that was left whole has a name taken off it, as the implied susceptible N - I - R has."""
        sums = (self.summands(self._atoms[atom]) for atom, power in self.state_part(monomial) if power > 0)
        return any(sign < 0 and isinstance(term, Name) for terms in sums for sign, term in terms)

    def is_cancelled_by(self, loss: Term, gain: Term) -> bool:
        """Whether the gain is the loss times something that is 1 when the states are empty."""
        factor = quotient(gain.monomial, loss.monomial)
        if not factor or gain.coefficient != -loss.coefficient:
            return False
        return bool((self._sampled(self.formula({factor: Fraction(1)}), self._empty) == 1).all())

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
            return ratio_of((Number(float(size)),) * (size != 1) + above, below)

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

    @cached_property
    def _empty(self) -> dict[Node, Any]:
        return self._arbitrary | dict.fromkeys(self.system.states, np.float64(0))


def polynomial_of(leaves: Iterable[Term], divisor: Monomial = frozenset()) -> Polynomial:
    found: Polynomial = {}
    for leaf in leaves:
        rest = quotient(leaf.monomial, divisor)
        assert rest is not None
        found[rest] = found.get(rest, Fraction(0)) + leaf.coefficient
    return {monomial: size for monomial, size in found.items() if size}


def is_probability(values: Array) -> bool:
    return bool(((values >= -1e-9) & (values <= 1 + 1e-9)).all())
