"""Difference equations (`next` lines) read as flows, so that a map gets the same analysis of its structure.

However the terms are read, the flows add up to the next value minus the present one. Runs use the lines themselves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from endemia.ir.expression import Expr, Name, signed_sum
from endemia.language.monomials import MAX_PIECES, Algebra, Product, Term, terms_of
from endemia.model.definition import Model
from endemia.model.statements import Definition, Flow
from endemia.model.system import System
from endemia.structure.flow_graph import Probe


def update_flows(model: Model, updates: Sequence[Definition]) -> tuple[Flow, ...]:
    algebra, lets = Algebra(model), model.let_formulas
    terms = [replace(term, product=one) for term in terms_of(updates) for one in _pieces(algebra, lets, term.product)]
    gains, flows = [term for term in terms if term.product.sign > 0], []
    for loss in (term for term in terms if term.product.sign < 0):
        alike = [gain for gain in gains if algebra.key(gain.product) == algebra.key(loss.product)]
        gain = next((gain for gain in alike if gain.equation is not loss.equation), None)
        name, target = (None, None) if gain is None else (gain.name, gain.state)
        flows.append(_flow(replace(loss, name=loss.name or name), loss.state, target))
        gains = [other for other in gains if other is not gain]
    staying: dict[str, list[Expr]] = {update.name: [] for update in updates}
    for gain, source in zip(gains, _sources(model, gains, updates, any(flow.target for flow in flows)), strict=True):
        # A state without a `next` line loses nobody, however much others gain from it.
        if source not in staying or (source == gain.state and gain.name):
            source = None
        if source != gain.state:
            flows.append(_flow(gain, source, gain.state))
        if source is not None:
            staying[source].append(gain.product.size)
    for update in updates:
        if staying[update.name] != [Name(update.name)]:
            rest = signed_sum([(1, Name(update.name)), *((-1, term) for term in staying[update.name])])
            flows.append(Flow(update.name, None, rest, span=update.span))
    return tuple(flows)


def _flow(term: Term, source: str | None, target: str | None) -> Flow:
    return Flow(source, target, term.product.size, name=term.name, span=term.equation.span)


def _pieces(algebra: Algebra, lets: dict[str, Expr], whole: Product) -> list[Product]:
    """With sums multiplied out, but not probabilities such as 1 - exp(-x) or head counts such as S + I."""
    pending, done = [whole], list[Product]()
    while pending:
        product = algebra.opened(pending.pop(0))
        for at, factor in enumerate(product.above):
            summands = algebra.summands(factor)
            parts = [Product.of(term, sign) for sign, term in summands]
            are_names = all(isinstance(term, Name) and term.name not in lets for _, term in summands)
            is_count = are_names and len(product.above) > 1
            is_sum = len(parts) > 1 and not is_count and all(algebra.has_state(term) for _, term in summands)
            if is_sum and len(pending) + len(done) < MAX_PIECES:
                pending = [product.with_factor(at, Product(1)) * part for part in parts] + pending
                break
        else:
            done.append(product)
    return done


def _sources(model: Model, gains: list[Term], updates: Sequence[Definition], has_transfers: bool) -> list[str | None]:
    """For each gain, the state whose people it is: the one that it cannot do without. None stands for births."""
    names, size = model.state_names, len(model.states)
    system = System(replace(model, flows=tuple(_flow(gain, None, gain.state) for gain in gains)))
    probe, single = Probe(system, generic=True), np.eye(size, dtype=bool)
    needs = (probe.rates(~single) == 0) & (probe.rates(np.ones(size)) != 0)
    by_name = {update.name: update.formula for update in updates}
    following = [system.lower(by_name.get(name, Name(name))) for name in names]
    alone = np.diag(probe.values(following, single))
    sources: list[str | None] = []
    for at, gain in enumerate(gains):
        own, needed = names.index(gain.state), needs[:, at]
        others = np.flatnonzero(needed & ~single[own])
        # Of the two sides of a contact, the source is the one that the other depletes.
        with np.errstate(invalid="ignore"):
            left = probe.values(following, needed)[others] / np.where(alone[others] > 0, alone[others], np.nan)
        source = others[np.nan_to_num(left, nan=np.inf).argmin()] if len(others) else own if needed[own] else None
        sources.append(None if source is None else names[source])
    has_transfers |= any(source not in (None, gain.state) for gain, source in zip(gains, sources, strict=True))
    amounts = probe.amounts[:, None].clip(min=1e-290)
    few, more = (probe.rates(single * scale) / (scale * amounts) for scale in (1e-9, 1.0))
    remaining = np.zeros(size)
    for at in sorted(range(len(gains)), key=lambda at: gains[at].product.size != Name(gains[at].state)):
        own = names.index(gains[at].state)
        if sources[at] == names[own]:
            # More than all cannot stay; and with the susceptible only implied, a nonlinear gain is infection.
            is_linear = np.isclose(few[own, at], more[own, at], rtol=1e-9, atol=0)
            if remaining[own] + few[own, at] > 1 + 1e-9 or not (is_linear or has_transfers):
                sources[at] = None
            else:
                remaining[own] += few[own, at]
    return sources
