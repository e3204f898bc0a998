"""Cumulative counts, joined to the flows that they count.

An equation such as C' = beta * S * I / N counts what a flow does, so in a stochastic run it must fire with it.
Only what the spelling proves is joined, and only for a state that no rate uses. No derivative changes.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from endemia.ir.expression import Expr, Number, signed_terms
from endemia.language.monomials import MAX_PIECES, Algebra, Product
from endemia.model.definition import Model
from endemia.model.reactions import by_reaction
from endemia.model.statements import Flow
from endemia.model.system import system_of

_ONE = Number(1)


def with_tallies(model: Model, written: int) -> Model:
    """All but the first `written` flows come from equations."""
    flows, sources = list(model.flows), {flow.source for flow in model.flows}
    inflows: dict[tuple[str, str | None], list[int]] = {}
    for at, flow in enumerate(flows[written:], written):
        if flow.source is None and flow.target not in sources:
            inflows.setdefault((str(flow.target), flow.name), []).append(at)
    if not inflows or model.continuum is not None:
        return model
    is_used = dict(zip(model.state_names, map(any, system_of(model).needs.T), strict=True))
    inflows = {key: members for key, members in inflows.items() if not is_used[key[0]]}
    matcher, joined = _Matcher(model, {at for members in inflows.values() for at in members}), set[int]()
    for (state, name), members in inflows.items():
        for chosen in [members] + [[at] for at in members] * (len(members) > 1):
            found = {} if joined.intersection(chosen) else matcher.repeated([flows[at] for at in chosen])
            # A reaction has one name, which counts its firings.
            if name and any(flows[at].name or flows[at].reaction or share != _ONE for at, share in found.items()):
                continue
            for at, share in found.items():
                leader = flows[at]
                flows[at] = replace(leader, name=leader.name or name, reaction=leader.reaction or f"tally {at}")
                rate = leader.total_rate if share == _ONE else share * leader.total_rate
                span = flows[chosen[0]].span
                flows.append(Flow(None, state, rate, reaction=flows[at].reaction, count=share, span=span))
            joined.update(chosen if found else ())
    if not joined:
        return model
    kept = [flow for at, flow in enumerate(flows) if at not in joined]
    return replace(model, flows=tuple(kept[at] for members in by_reaction(kept) for at in members))


class _Matcher:
    def __init__(self, model: Model, tallies: set[int]) -> None:
        self._algebra = Algebra(model)
        timed = {sojourn.flow for sojourn in system_of(model).sojourn_times}
        usable = [at for at, flow in enumerate(model.flows) if at not in tallies | timed and flow.count == _ONE]
        self._flows = {at: model.flows[at] for at in sorted(usable, key=lambda at: model.flows[at].source is None)}
        self._terms: dict[tuple[int, bool], list[Product]] = {}

    def repeated(self, inflows: Sequence[Flow]) -> dict[int, Expr]:
        """The flows that these add up to, each with the share of it that is counted. Empty if there are none."""
        for expand in (False, True) if len(self._flows) <= MAX_PIECES else (False,):
            left = [term for flow in inflows for term in self._terms_of(flow.rate, expand)]
            found: dict[int, Expr] = {}
            self._take_equal(left, found, expand)
            if len(left) * len(self._flows) <= MAX_PIECES**2:
                self._take_divided(left, found, expand)
                self._take_shares(left, found, expand)
            if not left:
                return found
        return {}

    def _terms_of(self, rate: Expr, expand: bool) -> list[Product]:
        done, pending = [], [self._algebra.signed(Product.of(term, sign)) for sign, term in signed_terms(rate)]
        for term in pending:
            pieces = self._algebra.split(term) if expand and len(pending) < MAX_PIECES else []
            pending += pieces
            done += [] if pieces else [term]
        return done

    def _candidates(self, found: dict[int, Expr], expand: bool) -> list[tuple[int, list[Product]]]:
        for at, flow in self._flows.items():
            if (at, expand) not in self._terms:
                self._terms[at, expand] = self._terms_of(flow.total_rate, expand)
        return [(at, self._terms[at, expand]) for at in self._flows if at not in found]

    def _key(self, term: Product) -> Hashable:
        return term.sign, self._algebra.key(term)

    def _remove(self, left: list[Product], terms: Sequence[Product]) -> bool:
        """All of the terms, or none."""
        rest = [(self._key(term), term) for term in left]
        for key in map(self._key, terms):
            if (at := next((at for at, (own, _) in enumerate(rest) if own == key), None)) is None:
                return False
            del rest[at]
        left[:] = [term for _, term in rest]
        return True

    def _take_equal(self, left: list[Product], found: dict[int, Expr], expand: bool) -> None:
        keys = set(map(self._key, left))
        for at, terms in self._candidates(found, expand):
            if self._key(terms[0]) in keys and self._is_distinctive(terms[0], 1) and self._remove(left, terms):
                found[at] = _ONE

    def _take_divided(self, left: list[Product], found: dict[int, Expr], expand: bool) -> None:
        """A tally of sigma * E, beside the flows p * sigma * E and (1 - p) * sigma * E."""
        for whole in [term for term in left if term.sign > 0 and self._is_distinctive(term, 2)]:
            shares = {
                at: share
                for at, (term, *others) in self._candidates(found, expand)
                if not others and term.sign > 0 and (share := self._algebra.share(term, whole)) is not None
            }
            if shares and self._algebra.add_to_one(list(shares.values())):
                self._remove(left, [whole])
                found.update(dict.fromkeys(shares, _ONE))

    def _take_shares(self, left: list[Product], found: dict[int, Expr], expand: bool) -> None:
        """Reported cases, as rho * sigma * E."""
        for at, terms in self._candidates(found, expand):
            for term in list(left) if self._is_distinctive(terms[0], 2) else ():
                share = self._algebra.share(term, terms[0])
                if share is not None and self._remove(left, [Product.of(share) * own for own in terms]):
                    found[at] = share
                    break

    def _is_distinctive(self, term: Product, least: int) -> bool:
        """Whether it has that many factors besides numbers. Any term in I would be a share of 0.1 * I."""
        return sum(not isinstance(factor, Number) for factor in self._algebra.opened(term).above) >= least
