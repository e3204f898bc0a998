"""The terms of an equation as products, in a form that ignores how they were spelt."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from fractions import Fraction

from endemia.ir.expression import Expr, Labelled, Name, Number, Operation, product_of, signed_terms
from endemia.model.definition import Model
from endemia.model.system import system_of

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

    @property
    def size(self) -> Expr:
        """The term without its sign."""
        return product_of(self.above) / product_of(self.below) if self.below else product_of(self.above)


class Algebra:
    """Compares and multiplies out the products of one model."""

    def __init__(self, model: Model) -> None:
        self._system = system_of(model)
        self._lets = {let.name: let.formula for let in model.lets}
        self._let_keys: dict[str, Hashable] = {}
        self._opened_lets: dict[str, Product] = {}

    def has_state(self, expr: Expr) -> bool:
        return self._system.lower(expr).has_state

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
            if terms := self._summands(factor, alone=len(product.above) == 1):
                before, after = replace(product, above=product.above[:at]), Product(1, product.above[at + 1 :])
                return [self.signed(before * term * after) for term in terms]
        return []

    def _summands(self, factor: Expr, alone: bool) -> list[Product]:
        named = isinstance(factor, Name) and factor.name in self._lets
        formula = self._lets[factor.name] if isinstance(factor, Name) and named else factor
        terms = [Product.of(term, sign) for sign, term in signed_terms(formula)]
        if len(terms) == 1:
            return []
        if named and not alone and all(self._is_amount(term) for term in terms):
            return []  # a head count, such as N = S + I + R or S = N - I
        mixed = len({term.sign for term in terms}) > 1
        is_share = mixed and not self.has_state(formula) and any(term.size == Number(1) for term in terms)
        return [] if is_share else terms

    @staticmethod
    def _is_amount(term: Product) -> bool:
        return len(term.above) <= 1 and not term.below

    def is_room_left(self, product: Product) -> bool:
        """Whether this is an inflow like beta * y * (1 - x): contact with those who are not yet in a state."""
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
        ratio = Product(1, tuple(rest[0]), tuple(rest[1])).size
        return ratio if not self._system.lower(ratio).varies and 0 <= self.value(ratio) <= 1 else None

    def value(self, expr: Expr) -> float:
        return self._system.value_of(expr)

    def add_to_one(self, shares: list[Expr]) -> bool:
        """Whether the shares make a whole for all parameter values, not just the present ones."""
        balance: defaultdict[Hashable, Fraction] = defaultdict(Fraction, {frozenset(): Fraction(-1)})
        pending = [Product.of(share) for share in shares]
        while pending:
            product = self.opened(pending.pop())
            sums = [at for at, factor in enumerate(product.above) if len(signed_terms(factor)) > 1]
            if sums and len(pending) < MAX_PIECES:
                others = replace(product, above=product.above[: sums[0]] + product.above[sums[0] + 1 :])
                pending += [others * Product.of(term, sign) for sign, term in signed_terms(product.above[sums[0]])]
            else:
                coefficient, powers = self.key(product)
                balance[powers] += product.sign * coefficient
        return not any(balance.values())
