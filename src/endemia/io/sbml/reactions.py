"""Reactions to flows. However the species pair up, the flows add up to the reaction exactly."""

from collections.abc import Iterator

from endemia.io.sbml.contents import Reaction
from endemia.io.sbml.functions import over, times, without
from endemia.io.sbml.roles import Roles
from endemia.ir.expression import Expr, Name, Operation, names_in, signed_terms, sum_of
from endemia.model.parts import Flow
from endemia.model.reactions import moves_of, reaction_flows


def flows_of(roles: Roles, names: dict[str, str] | None) -> Iterator[Flow]:
    """Flows are named after their reactions, unless `names` says otherwise."""
    reactions = roles.contents.reactions
    consumed = {species for reaction in reactions for species, sign, _ in reaction.changes if sign < 0}
    used = roles.inputs(reaction.rate for reaction in reactions)
    # People go to a real compartment, and a tally of cases that is filled beside it gets an inflow.
    rank = {name: (name not in consumed, name not in used) for name in roles.symbols}
    for reaction in reactions:
        name = (roles.fresh("t") if reaction.id == "t" else reaction.id) if names is None else names.get(reaction.id)
        changes = [change for change in reaction.changes if roles.symbols[change[0]].reacts]
        first_seen = [species for species, *_ in changes]
        changes.sort(key=lambda change: (rank[change[0]], first_seen.index(change[0])))
        for direction, rate in _directions(reaction, roles) if changes else ():
            reactants, products = (
                [
                    (roles.name(species), roles.now(times(count, roles.symbols[species].conversion)))
                    for species, sign, count in changes
                    if sign * direction == side
                ]
                for side in (-1, 1)
            )
            source = next(moves_of(reactants, products), [None])[0]
            reactants.sort(key=lambda reactant: reactant[0] != source)
            total = roles.change_by(changes[0][0], rate)
            each = without(total, Name(source)) if isinstance(source, str) else None
            own = name if direction > 0 else name and roles.fresh(f"{name}_back")
            whole = Flow(None, None, total if each is None else each, each is not None, own, note=reaction.note)
            yield from reaction_flows(reactants, products, whole, f"{reaction.id} {direction}")


def _directions(reaction: Reaction, roles: Roles) -> list[tuple[int, Expr]]:
    """A reversible reaction's rate is what goes forward less what comes back."""
    products = {species for species, sign, _ in reaction.changes if sign > 0}
    found = _difference(reaction.rate, roles) if reaction.is_reversible else None
    if found and any(name.name in products for name in names_in(found[1])):
        return [(1, found[0]), (-1, found[1])]
    return [(1, reaction.rate)]


def _difference(rate: Expr, roles: Roles) -> tuple[Expr, Expr] | None:
    """What is added and what is taken away, each with the constant factors and the denominator that they share."""
    match rate:
        case Operation("*", (factor, rest)) if not roles.inputs([factor]) and (found := _difference(rest, roles)):
            return times(factor, found[0]), times(factor, found[1])
        case Operation("*", (rest, factor)) if not roles.inputs([factor]) and (found := _difference(rest, roles)):
            return times(found[0], factor), times(found[1], factor)
        case Operation("/", (above, below)) if found := _difference(above, roles):
            return over(found[0], below), over(found[1], below)
    forward, back = ([term for sign, term in signed_terms(rate) if sign == side] for side in (1, -1))
    return (sum_of(forward), sum_of(back)) if forward and back else None
