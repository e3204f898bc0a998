"""Equations to flows: a term that one state loses and another gains is a flow between them.

However the terms pair up, the flows add up to the equations exactly. Pairing decides only how the model is read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from endemia.errors import InputError
from endemia.language.terms import MAX_PIECES, Algebra, Product
from endemia.model.definition import Model
from endemia.model.expression import Expr, Labelled, Number, names_in, signed_sum, signed_terms, sum_of
from endemia.model.parts import Definition, Flow


@dataclass(eq=False)
class _Term:
    equation: Definition
    product: Product
    name: str | None = None
    paired: bool = False
    pieces: list["_Term"] = field(default_factory=list)

    @property
    def leaves(self) -> list["_Term"]:
        return [leaf for piece in self.pieces for leaf in piece.leaves] or [self]


def paired_flows(model: Model, equations: Sequence[Definition]) -> tuple[Flow, ...]:
    if not equations:
        return ()
    pairing = _Pairing(model, equations)
    # A tally of cases repeats the infection term, but nothing uses it: real compartments get first choice.
    used = {name.name for equation in equations for name in names_in(equation.formula)}
    pairing.match_equal([term for term in pairing.terms if term.equation.name in used])
    pieces = pairing.multiply_out()
    preferred = [term for term in pieces if term.equation.name in used]
    pairing.match_equal(preferred)
    pairing.match_shares(preferred, whole_sign=-1, only_all=True)
    pairing.match_equal(pieces)
    pairing.match_shares(pieces, whole_sign=-1)
    pairing.match_shares(pieces, whole_sign=1)
    pairing.send_the_rest_outside(pairing.terms)
    return tuple(pairing.flows)


class _Pairing:
    def __init__(self, model: Model, equations: Sequence[Definition]) -> None:
        self.algebra = Algebra(model)
        self.flows: list[Flow] = []
        self.terms = [
            _Term(
                equation, self.algebra.signed(Product.of(term, sign)), term.head if isinstance(term, Labelled) else None
            )
            for equation in equations
            for sign, term in signed_terms(equation.formula)
            if term != Number(0)
        ]

    def add(self, rate: Expr, *ends: _Term) -> None:
        by_sign = {end.product.sign: end.equation.name for end in ends}
        names = list(dict.fromkeys(end.name for end in ends if end.name))
        if len(names) > 1:
            message = f"one flow has two names, '{names[0]}' and '{names[1]}'"
            raise InputError("E208", message, "Keep one of them.", ends[-1].equation.span)
        name = names[0] if names else None
        self.flows.append(Flow(by_sign.get(-1), by_sign.get(1), rate, name=name, span=ends[-1].equation.span))
        for end in ends:
            end.paired = True

    def _partners(self, term: _Term, among: list[_Term]) -> list[_Term]:
        return [
            other
            for other in among
            if not other.paired and other.product.sign != term.product.sign and other.equation is not term.equation
        ]

    def match_equal(self, terms: list[_Term]) -> None:
        groups: dict[object, list[_Term]] = {}
        for term in terms:
            groups.setdefault(self.algebra.key(term.product), []).append(term)
        for group in groups.values():
            for loss in group:
                gains = self._partners(loss, group)
                if loss.product.sign < 0 and not loss.paired and gains:
                    self.add(loss.product.size, loss, gains[0])

    def multiply_out(self) -> list[_Term]:
        for term in self.terms:
            pending = [] if term.paired or term.name else [term]
            for part in pending:
                if len(pending) < MAX_PIECES:
                    part.pieces = [_Term(term.equation, piece) for piece in self.algebra.split(part.product)]
                    pending += part.pieces
        return [leaf for term in self.terms for leaf in term.leaves]

    def match_shares(self, terms: list[_Term], whole_sign: int, only_all: bool = False) -> None:
        """Pair sigma * E with p * sigma * E and (1 - p) * sigma * E; with `only_all`, only if nothing is left."""
        for whole in terms:
            if whole.paired or whole.product.sign != whole_sign or not self.algebra.has_state(whole.product.size):
                continue
            shares: list[Expr] = []
            parts = []
            for part in self._partners(whole, terms):
                share = self.algebra.share(part.product, whole.product)
                if share is None or (whole.name and part.name not in (None, whole.name)):
                    continue
                if self.algebra.value(sum_of([*shares, share])) <= 1 + 1e-12:
                    shares.append(share)
                    parts.append(part)
            is_all = self.algebra.add_to_one(shares)
            if only_all and not is_all:
                continue
            for part in parts:
                self.add(part.product.size, whole, part)
            if shares and not is_all:
                left = signed_sum([(1, Number(1)), *((-1, share) for share in shares)])
                self.add((Product(1, (left,)) * whole.product).size, whole)

    def send_the_rest_outside(self, terms: list[_Term]) -> None:
        """In the largest pieces that are plainly gains or losses."""
        for term in terms:
            one_sign = all(leaf.product.sign == term.product.sign for leaf in term.leaves)
            if not any(leaf.paired for leaf in term.leaves) and (one_sign or self.algebra.is_room_left(term.product)):
                self.add(term.product.size, term)
            else:
                self.send_the_rest_outside(term.pieces)
