"""Difference equations (`next` lines) read as flows, so that a map gets the same analysis of its structure.

However the terms are read, the flows add up to the next value minus the present one. Runs use the lines themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from endemia.ir.expression import Expr, Labelled, Name, Number, signed_sum, signed_terms
from endemia.language.monomials import MAX_PIECES, Algebra, Product
from endemia.model.definition import Model
from endemia.model.statements import Definition, Flow
from endemia.model.system import System
from endemia.structure.flow_graph import Probe


@dataclass(frozen=True, eq=False)
class _Term:
    update: Definition
    product: Product
    name: str | None

    def flow(self, source: str | None, target: str | None) -> Flow:
        return Flow(source, target, self.product.size, name=self.name, span=self.update.span)


def update_flows(model: Model, updates: Sequence[Definition]) -> tuple[Flow, ...]:
    algebra, lets = Algebra(model), model.let_formulas
    terms = [
        _Term(update, piece, term.head if isinstance(term, Labelled) else None)
        for update in updates
        for sign, term in signed_terms(update.formula)
        if term != Number(0)
        for piece in _pieces(algebra, lets, Product.of(term, sign))
    ]
    gains, flows = [term for term in terms if term.product.sign > 0], []
    for loss in (term for term in terms if term.product.sign < 0):
        alike = [gain for gain in gains if algebra.key(gain.product) == algebra.key(loss.product)]
        gain = next((gain for gain in alike if gain.update is not loss.update), None)
        name, target = (None, None) if gain is None else (gain.name, gain.update.name)
        flows.append(replace(loss, name=loss.name or name).flow(loss.update.name, target))
        gains = [other for other in gains if other is not gain]
    staying: dict[str, list[Expr]] = {update.name: [] for update in updates}
    for gain, source in zip(gains, _sources(model, gains, updates, any(flow.target for flow in flows)), strict=True):
        # A state without a `next` line loses nobody, however much others gain from it.
        if source not in staying or (source == gain.update.name and gain.name):
            source = None
        if source != gain.update.name:
            flows.append(gain.flow(source, gain.update.name))
        if source is not None:
            staying[source].append(gain.product.size)
    for update in updates:
        if staying[update.name] != [Name(update.name)]:
            rest = signed_sum([(1, Name(update.name)), *((-1, term) for term in staying[update.name])])
            flows.append(Flow(update.name, None, rest, span=update.span))
    return tuple(flows)


def _pieces(algebra: Algebra, lets: dict[str, Expr], whole: Product) -> list[Product]:
    """With sums multiplied out, but not probabilities such as 1 - exp(-x) or head counts such as S + I."""
    pending, done = [whole], list[Product]()
    while pending:
        product = algebra.opened(pending.pop(0))
        for at, factor in enumerate(product.above):
            summands = signed_terms(lets.get(factor.name, factor) if isinstance(factor, Name) else factor)
            parts = [Product.of(term, sign) for sign, term in summands]
            is_count = len(product.above) > 1 and all(
                isinstance(term, Name) and term.name not in lets for _, term in summands
            )
            is_sum = len(parts) > 1 and not is_count and all(algebra.has_state(term) for _, term in summands)
            if is_sum and len(pending) + len(done) < MAX_PIECES:
                others = replace(product, above=product.above[:at] + product.above[at + 1 :])
                pending = [others * part for part in parts] + pending
                break
        else:
            done.append(product)
    return done


def _sources(model: Model, gains: list[_Term], updates: Sequence[Definition], has_transfers: bool) -> list[str | None]:
    """For each gain, the state whose people it is: the one that it cannot do without. None stands for births."""
    names, size = model.state_names, len(model.states)
    system = System(replace(model, flows=tuple(gain.flow(None, gain.update.name) for gain in gains)))
    probe, single = Probe(system, generic=True), np.eye(size, dtype=bool)
    needs = (probe.rates(~single) == 0) & (probe.rates(np.ones(size)) != 0)
    by_name = {update.name: update.formula for update in updates}
    following = [system.lower(by_name.get(name, Name(name))) for name in names]
    alone = np.diag(probe.values(following, single))
    sources: list[str | None] = []
    for at, gain in enumerate(gains):
        own, needed = names.index(gain.update.name), needs[:, at]
        others = np.flatnonzero(needed & ~single[own])
        # Of the two sides of a contact, the source is the one that the other depletes.
        with np.errstate(invalid="ignore"):
            left = probe.values(following, needed)[others] / np.where(alone[others] > 0, alone[others], np.nan)
        source = others[np.nan_to_num(left, nan=np.inf).argmin()] if len(others) else own if needed[own] else None
        sources.append(None if source is None else names[source])
    has_transfers |= any(source not in (None, gain.update.name) for gain, source in zip(gains, sources, strict=True))
    amounts = probe.amounts[:, None].clip(min=1e-290)
    few, more = (probe.rates(single * scale) / (scale * amounts) for scale in (1e-9, 1.0))
    remaining = np.zeros(size)
    for at in sorted(range(len(gains)), key=lambda at: gains[at].product.size != Name(gains[at].update.name)):
        own = names.index(gains[at].update.name)
        if sources[at] == names[own]:
            # More than all cannot stay; and with the susceptible only implied, a nonlinear gain is infection.
            is_linear = np.isclose(few[own, at], more[own, at], rtol=1e-9, atol=0)
            if remaining[own] + few[own, at] > 1 + 1e-9 or not (is_linear or has_transfers):
                sources[at] = None
            else:
                remaining[own] += few[own, at]
    return sources
