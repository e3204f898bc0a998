"""Sums that share their terms, such as the force of infection on each group, as rows of a matrix product."""

from collections import Counter
from collections.abc import Sequence

from endemia.ir.graph import ONE, ZERO, Node, constant_and_rest, in_order, node, paired_total, replaced

_LINEAR = ("add", "sub", "neg")
_FEWEST_TERMS, _FEWEST_ROWS = 5, 3


def with_products(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """The same values. A `dot` node holds its varying terms, then a fixed weight for each."""
    nodes = in_order(outputs)
    uses = Counter([*outputs, *(arg for part in nodes for arg in part.args)])
    inner = {arg for part in nodes if part.op in _LINEAR for arg in part.args if arg.op in _LINEAR and uses[arg] == 1}
    sums = {part: _weights(part, inner) for part in nodes if part.op in _LINEAR and part.varies and part not in inner}
    sums = {part: weights for part, weights in sums.items() if len(weights) >= _FEWEST_TERMS}
    popularity = Counter(term for weights in sums.values() for term in weights if term is not ONE)
    shared = {
        part: frozenset(term for term in weights if popularity[term] >= _FEWEST_ROWS) for part, weights in sums.items()
    }
    rows = Counter(shared.values())
    new: dict[Node, Node] = {}
    columns: dict[frozenset[Node], tuple[list[Node], tuple[Node, ...]]] = {}
    for part, weights in sums.items():
        common = shared[part]
        product = ZERO
        if len(common) >= _FEWEST_TERMS and rows[common] >= _FEWEST_ROWS:
            if common not in columns:
                order = [term for term in weights if term in common]
                columns[common] = order, replaced(order, new)
            order, terms = columns[common]
            product = node("dot", *terms, *(weights.pop(term) for term in order))
        rest = zip(weights.values(), replaced(list(weights), new), strict=True)
        new[part] = product + paired_total([weight * term for weight, term in rest])
    return replaced(outputs, new)


def _weights(whole: Node, inner: set[Node]) -> dict[Node, Node]:
    found: dict[Node, list[Node]] = {}
    pending = [(whole, True)]
    while pending:
        part, is_added = pending.pop()
        if part is whole or (part in inner and part.varies):
            if part.op != "add":
                pending.append((part.args[-1], not is_added))
            pending += [(arg, is_added) for arg in reversed(part.args if part.op == "add" else part.args[:-1])]
        else:
            weight, term = constant_and_rest(part)
            found.setdefault(term, []).append(weight if is_added else -weight)
    return {term: paired_total(weights) for term, weights in found.items()}
